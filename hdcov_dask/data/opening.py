"""`open_data`: recognise what the user gave, and hand it to the right reader."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from scipy import sparse
from zarr.abc.store import Store

from hdcov_dask.data import anndata, axes, labelled, store
from hdcov_dask.data.arrays import DaskArray, InMemory, SparseInMemory
from hdcov_dask.data.flat_file import open_npy
from hdcov_dask.data.genotypes import from_vcf
from hdcov_dask.data.labels import column
from hdcov_dask.data.location import Location, retrying
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.tables.frame import open_frame
from hdcov_dask.data.tables.options import TableOptions
from hdcov_dask.data.tables.sheet import Sheet, join_sheet, read_sheet
from hdcov_dask.data.tables.table import open_table
from hdcov_dask.data.zarr_array import Guard, ZarrArray, location_of, store_at
from hdcov_dask.errors import DataError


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
        If the input cannot be read, or could be read in more than one way.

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
    labels = (labels,) if isinstance(labels, str) else tuple(labels)
    options = TableOptions(labels, id_column, transpose, header, decimal, variable)
    opened = open_source(data, sample_dim, storage_options, samples, options)
    return replace(opened, storage_options=storage_options or opened.storage_options)


def open_source(
    data: Any,
    sample_dim: str | int | None,
    storage_options: Mapping[str, Any] | None,
    samples: Any,
    options: TableOptions,
) -> Data:
    sheet = None if samples is None else read_sheet(samples, storage_options)
    is_table = isinstance(data, pd.DataFrame)
    if isinstance(data, str | os.PathLike | Location):
        location = Location.of(data, storage_options)
        with location.explaining():
            kind = _kind(location)
            if is_table := kind == "table":
                _refuse_unused(str(location), sample_dim=sample_dim)
                opened = open_table(location, options, sheet)
            else:
                _refuse_unused(str(location), id_column=options.id_column)
                opened = _open_file(location, kind, options.variable, _axis(sample_dim, options))
        opened = replace(opened, storage_options=location.options)
    else:
        opened = _open_object(data, sample_dim, options, sheet)
    opened = opened if sheet is None else join_sheet(opened, sheet)
    # A table's reader has set its labels aside already.
    for name in () if is_table else options.labels:
        opened = opened.as_label(name)
        column(opened.samples, name)
    return opened


def _axis(sample_dim: str | int | None, options: TableOptions) -> str | int | None:
    return 1 if options.transpose and sample_dim is None else sample_dim


def _refuse_unused(what: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise DataError(f"{name}={value!r} does not apply to {what}.")


def _open_object(
    data: Any, sample_dim: str | int | None, options: TableOptions, sheet: Sheet | None
) -> Data:
    axis = _axis(sample_dim, options)
    if isinstance(data, Data):
        _refuse_unused("data that are already open", variable=options.variable, sample_dim=axis)
        return data
    if isinstance(data, pd.DataFrame):
        _refuse_unused("a DataFrame", variable=options.variable, sample_dim=sample_dim)
        return open_frame(data, options, sheet)
    if isinstance(data, xr.Dataset | xr.DataArray):
        return labelled.from_xarray(data, options.variable, axis)
    if isinstance(data, zarr.Array | zarr.Group | Store):
        is_node = isinstance(data, zarr.Array | zarr.Group)
        holder, path = (data.store, data.path) if is_node else (data, "")  # type: ignore[union-attr]
        origin = location_of(holder) or Location("a Zarr store")
        with origin.explaining():
            return _open_zarr(Guard(holder), path, options.variable, axis, origin)
    _refuse_unused("an array", variable=options.variable, id_column=options.id_column)
    if hasattr(data, "__dask_graph__") and hasattr(data, "chunksize"):
        if np.isnan(data.shape).any():
            raise DataError("The Dask array has unknown chunk sizes: call compute_chunk_sizes().")
        return labelled.from_source(DaskArray(data), "a Dask array", axis)
    if sparse.issparse(data):
        return labelled.from_source(SparseInMemory(data), "a sparse array", axis)
    try:
        values = np.asanyarray(data)
    except ValueError:
        raise DataError("The rows of the data have different lengths.") from None
    if values.ndim == 0:
        raise DataError(f"A {type(data).__name__} cannot be read as data.")
    return labelled.from_source(InMemory(values), "a NumPy array", axis)


def _kind(location: Location) -> str:
    """The format, by content: files are often misnamed."""
    if location.is_local:
        if not location.exists():
            raise DataError(f"There is no file or store at {location}.")
        is_file = not Path(location.url).is_dir()
    else:
        if any((location / name).read() for name in ("zarr.json", ".zgroup", ".zarray")):
            return "zarr"
        if not location.exists():
            raise DataError(_absent(location))
        is_file = retrying(lambda: location.fs.info(location.path))["type"] == "file"
    if not is_file or location.name.endswith(".zarr.zip"):
        return "zarr"
    with location.open() as file:
        start = retrying(lambda: file.read(8))
    marks = {b"\x89HDF": "hdf5", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf", b"\x93NUM": "npy"}
    return marks.get(start[:4], "table")


def _absent(location: Location) -> str:
    if location.url.startswith("s3"):
        bucket = location.path.partition("/")[0]
        try:
            retrying(lambda: location.fs.call_s3("head_bucket", Bucket=bucket))
        except FileNotFoundError:
            return f"The bucket {bucket!r} does not exist. Check its name and the endpoint."
    return f"There is no file or store at {location}."


def _open_file(
    location: Location, kind: str, variable: str | None, sample_dim: str | int | None
) -> Data:
    if kind == "zarr":
        return _open_zarr(store_at(location), "", variable, sample_dim, location)
    if kind == "npy":
        _refuse_unused(str(location), variable=variable)
        return labelled.from_source(open_npy(location), location, sample_dim)
    if kind == "hdf5":
        with anndata.open_hdf5(location) as root:
            if anndata.is_anndata(root):
                _refuse_unused("AnnData", sample_dim=sample_dim)
                source_of = partial(anndata.Hdf5Array, location)
                return anndata.from_anndata(root, source_of, variable, location)
    return labelled.open_netcdf(location, kind == "netcdf", variable, sample_dim)


def _open_zarr(
    holder: Any, path: str, variable: str | None, sample_dim: str | int | None, origin: Location
) -> Data:
    # Consolidated metadata go stale after an append, so each array speaks for itself.
    try:
        node = zarr.open(holder, path=path, mode="r", use_consolidated=False)
    except FileNotFoundError:
        raise DataError(f"{origin} is not a Zarr store: it has no Zarr metadata.") from None
    if isinstance(node, zarr.Array):
        _refuse_unused("a bare array", variable=variable)
        return labelled.from_zarr(node, {}, sample_dim, origin)
    if store.KEY in node.attrs and variable in (None, "X") and sample_dim in (None, "sample"):
        return store.read_store(node, origin)
    if anndata.is_anndata(node):
        _refuse_unused("AnnData", sample_dim=sample_dim)
        return anndata.from_anndata(node, ZarrArray, variable, origin)
    if variable and "/" in variable.strip("/"):
        subgroup, _, name = variable.strip("/").rpartition("/")
        return _open_zarr(holder, f"{path}/{subgroup}".strip("/"), name, sample_dim, origin)
    arrays = _arrays(node, origin)
    if "call_genotype" in arrays and variable in (None, "call_genotype"):
        return from_vcf(arrays, origin)
    auxiliary = " ".join(str(array.attrs.get("coordinates", "")) for array in arrays.values())
    ranks = {
        name: array.ndim
        for name, array in arrays.items()
        if array.dtype.kind in "biuf" and name not in auxiliary.split()
    }
    name = axes.choose_variable(ranks, variable, origin)
    data = labelled.from_zarr(arrays[name], arrays, sample_dim, origin)
    return replace(data, origin=f"{origin} ({name})")


def _arrays(group: Any, origin: Location) -> dict[str, Any]:
    if not origin.url.startswith("http"):
        return dict(group.arrays())
    # HTTP cannot list a folder: the names must come from the consolidated metadata.
    listed = zarr.open_group(group.store, path=group.path, mode="r", use_consolidated=True)
    return {name: group[name] for name in listed.array_keys()}
