"""`open_data`: recognise what the user gave, and hand it to the right reader."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError
from hdcov_dask.formats.reading import Reading
from hdcov_dask.formats.registry import FORMATS
from hdcov_dask.formats.request import Request, examine, locate
from hdcov_dask.formats.tables.sheet import join_sheet, read_sheet


def open_data(
    data: Any,
    variable: str | None = None,
    sample_dim: str | int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    *,
    samples: Any = None,
    labels: str | Sequence[str] = (),
    id_column: str | None = None,
    transpose: bool | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Data:
    """Open a store, file or array as a lazy samples × features matrix.

    Stores and arrays are read later, a block at a time. A table is parsed now, into a
    temporary file if it is large: :func:`convert` one that you will use again.

    Parameters
    ----------
    data
        A path or URL (Zarr, AnnData, VCF Zarr, NetCDF, ``.npy``, CSV, TSV, xlsx, Parquet), a
        Zarr array, group or store, a NumPy, SciPy or Dask array, or an xarray or pandas object.
    variable
        Which matrix to take, if there are several: an array, an AnnData layer or a worksheet.
    sample_dim
        The name or position of the sample axis, if the names do not tell.
    storage_options
        Passed to fsspec, such as ``{"anon": True}``. They appear in no result or message.
    samples
        A sample sheet (a table file or a DataFrame), joined by sample id.
    labels
        Numeric columns that are labels, not features.
    id_column
        The column of a table that identifies its rows.
    transpose
        True if features are in rows. By default, the sample sheet tells.
    header, decimal
        Whether a text table has a header, and its decimal mark, where the file leaves it open.

    Raises
    ------
    DataError
        If the input cannot be read, could be read in more than one way, or is given an option
        that its format does not use.

    Examples
    --------
    >>> import pandas as pd, hdcov_dask as hd
    >>> hd.open_data(pd.DataFrame({"arm": ["a", "b"], "g1": [1.0, 2.0], "g2": [0.5, 0.1]}))
    Data
      source   a DataFrame
      shape    2 samples × 2 features
      type     float64
      columns  arm
    """
    reading = reading_of(
        labels,
        variable=variable,
        sample_dim=sample_dim,
        id_column=id_column,
        transpose=transpose,
        header=header,
        decimal=decimal,
    )
    return open_source(data, reading, samples, storage_options)


def reading_of(labels: str | Sequence[str] | None = None, **options: Any) -> Reading:
    return Reading(
        (labels,) if isinstance(labels, str) else tuple(() if labels is None else labels), **options
    )


def open_source(
    data: Any, reading: Reading, samples: Any, storage_options: Mapping[str, Any] | None
) -> Data:
    sheet = None if samples is None else read_sheet(samples, storage_options, reading)
    location = locate(data, storage_options)
    with location.explaining() if location else nullcontext():
        request = examine(Request(data, reading, sheet, location))
        chosen = next(one for one in FORMATS if one.sniff(request))
        for name, value in reading.given.items():
            if name not in chosen.options:
                which = f" ({location})" if location else ""
                raise DataError(f"{name}={value!r} does not apply to {chosen.name}{which}.")
        opened = chosen.open(request)
    opened = opened if sheet is None else join_sheet(opened, sheet)
    opened = opened if "labels" in chosen.options else opened.setting_aside(reading.labels)
    own = location.options if location else opened.storage_options
    return replace(opened, storage_options=storage_options or own)
