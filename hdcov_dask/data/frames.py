"""A pandas DataFrame: numeric columns are features, and the others are labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdcov_dask.data.arrays import InMemory
from hdcov_dask.data.labels import MISSING_TEXT, PLACEHOLDER, FrameIndex, match_name, sample_table
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import (
    Axis,
    FeatureNames,
    as_text,
    label_like_features,
    names_ids,
    names_row_numbers,
)
from hdcov_dask.errors import DataError, listing, shorten, suggestion


def find_column(name: str, names: list[str], origin: object) -> int:
    found = match_name(name, names)
    if found is None:
        raise DataError(
            f"{origin} has no column {shorten(name)}. Its columns are {listing(names)}."
            + suggestion(name, names)
        )
    if names.count(found) > 1:
        raise DataError(f"{origin} has {names.count(found)} columns named {shorten(found)}.")
    return names.index(found)


def is_mostly_numeric(column: pd.Series, origin: object) -> bool:
    """Whether a column of text holds numbers. A few words among them are an error."""
    text = column.dropna().astype(str).str.strip()
    text = text[~text.isin(MISSING_TEXT)]
    words = pd.to_numeric(text, errors="coerce").isna()
    if words.all() or (words & ~text.str.fullmatch(PLACEHOLDER)).mean() > 0.5:
        return False
    if words.any():
        at = int(words.to_numpy().argmax())
        raise DataError(
            f"In {origin}, column {shorten(column.name)} is numeric, but row "
            f"{shorten(text.index[at])} has {shorten(text.iloc[at])}. Mend the value, "
            "or name the column in labels= (--label) if it is not a feature."
        )
    return True


def from_frame(frame: pd.DataFrame, labels: Sequence[str], id_column: str | None) -> Data:
    origin, names = "a DataFrame", as_text(frame.columns.to_numpy())
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], bool)
    aside = {find_column(name, names, origin) for name in labels}
    id_like = [at for at, name in enumerate(names) if names_ids(name) and (name or not at)]
    ids = None if id_column is None else find_column(id_column, names, origin)
    if ids is None and frame.index.dtype.kind == "i" and frame.index.name is None:
        ranked = sorted(id_like, key=lambda at: names_row_numbers(names[at]))
        ids = next((at for at in ranked if frame.iloc[:, at].is_unique), None)
    aside |= {at for at in id_like if frame.dtypes.iloc[at].kind != "f"}
    aside |= set() if ids is None else {ids}
    frame = frame.copy(deep=False)
    for at in np.flatnonzero(~numeric).tolist():
        column = frame.iloc[:, at]
        if at not in aside and column.dtype == object:
            numeric[at] = is_mostly_numeric(column, origin)
        elif at not in aside and pd.api.types.is_string_dtype(column.dtype):
            # Text that the caller typed as text stays text, unless a stray word made it so.
            is_mostly_numeric(column, origin)
        if numeric[at]:
            frame.isetitem(at, pd.to_numeric(column, errors="coerce"))
    notes = [
        f"The column {shorten(names[at])} was taken as an id, not as a feature."
        for at in sorted(aside & set(id_like))
        if numeric[at]
    ]
    numeric[list(aside)] = False
    if not numeric.any() or frame.empty:
        raise DataError("The DataFrame has no rows or no numeric columns to test.")
    columns = {names[at]: frame.iloc[:, at] for at in np.flatnonzero(~numeric) if at != ids}
    if isinstance(frame.index, pd.MultiIndex):
        levels = frame.index.to_frame(index=False).rename(columns=str)
        columns = {str(name): level for name, level in levels.items()} | columns
    notes += label_like_features(name for name, used in zip(names, numeric, strict=True) if used)
    if ids is None:
        samples = sample_table(frame.index.to_numpy(), columns, str(frame.index.name or "sample"))
    else:
        samples = sample_table(frame.iloc[:, ids].to_numpy(), columns, names[ids])
        samples.attrs["frame_index"] = FrameIndex(samples.index.tolist(), frame.index)
    counts_rows = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    samples.attrs["default_index"] = ids is None and counts_rows
    features = frame if numeric.all() else frame.iloc[:, numeric]
    plain = all(isinstance(dtype, np.dtype) for dtype in set(features.dtypes))
    values = features.to_numpy() if plain else features.to_numpy(np.float64, na_value=np.nan)
    axis = Axis("feature", values.shape[1], InMemory(np.array(names, object)[numeric]))
    return Data.over(InMemory(values), samples, FeatureNames((axis,)), origin, notes)
