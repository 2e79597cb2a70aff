"""A DataFrame as a table: which way round it is, and which column a sample sheet joins on."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdcov_dask.data.frames import find_column, from_frame, is_mostly_numeric
from hdcov_dask.data.labels import match_name
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import as_text, names_features, names_row_numbers
from hdcov_dask.data.tables.options import TableOptions
from hdcov_dask.data.tables.sheet import Sheet
from hdcov_dask.errors import DataError


def open_frame(frame: pd.DataFrame, options: TableOptions, sheet: Sheet | None) -> Data:
    id_column, labels = options.id_column, list(options.labels)
    transposed = _is_transposed(frame, sheet) if options.transpose is None else options.transpose
    if sheet is not None:
        header = as_text(frame.columns.to_numpy())
        labels = [n for n in labels if match_name(n, header) or not match_name(n, sheet.text)]
        if not transposed:
            id_column = id_column or _joining_column(frame, sheet)
            labels += [name for name in sheet.text if name != id_column and name in header]
    if transposed:
        return from_frame(_turned(frame, id_column), labels, None)
    return from_frame(frame, labels, id_column)


def _is_transposed(frame: pd.DataFrame, sheet: Sheet | None) -> bool:
    if frame.empty:
        return False
    if sheet is not None and frame.columns.dtype.kind != "i":
        across, down = (sheet.lists(as_text(axis.to_numpy())) for axis in frame.axes[::-1])
        if across != down:
            return across
    by_index, first = frame.index.dtype.kind != "i", frame.iloc[:, 0]
    rows = str(frame.index.name if by_index else first.name)
    if names_features(rows) and (by_index or first.dtype.kind not in "iuf"):
        raise DataError(
            f"The DataFrame's rows are named by {rows!r}. If they are features, use "
            "open_data(frame, transpose=True); if they are samples, transpose=False."
        )
    return False


def _joining_column(frame: pd.DataFrame, sheet: Sheet) -> str | None:
    """A column of the sheet's ids, unless the index holds ids of its own."""
    if frame.index.dtype.kind != "i" or frame.index.name:
        return None
    for name, column in frame.items():
        could_be = (
            column.dtype.kind != "f" and column.is_unique and not names_row_numbers(str(name))
        )
        if could_be and sheet.lists(as_text(column.to_numpy())):
            return str(name)
    return None


def _turned(frame: pd.DataFrame, id_column: str | None) -> pd.DataFrame:
    """A frame with features in rows, the other way round. Its text columns only describe them."""
    names = as_text(frame.columns.to_numpy())
    text = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind not in "iuf"]
    for at in text:
        is_mostly_numeric(frame.iloc[:, at], "a DataFrame")
    if id_column is not None:
        text.insert(0, find_column(id_column, names, "a DataFrame"))
    if text and (id_column is not None or frame.index.dtype.kind == "i"):
        frame = frame.set_axis(frame.iloc[:, text[0]])
    return frame.iloc[:, np.delete(np.arange(len(names)), text)].T
