"""Preparation given as plain settings, as the command line and analysis files give it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError, listing


def storage_settings(anonymous: bool = False, endpoint: str | None = None) -> dict[str, Any]:
    return ({"anon": True} if anonymous else {}) | ({"endpoint_url": endpoint} if endpoint else {})


def prepared(
    data: Data,
    where: Mapping[str, Any] | None = None,
    exclude: Sequence[str] = (),
    features: Sequence[str] = (),
    feature_range: str | None = None,
    log: bool = False,
    standardize: bool = False,
    ignore_absent: bool = False,
    log1p: bool = False,
    per_million: bool = False,
) -> Data:
    if exclude:
        ids = [str(name) for name in exclude]
        if unknown := [name for name in ids if name not in data.samples.index]:
            raise DataError(f"There is no sample {listing(unknown)} to exclude.")
        # Not by name: the id of someone who withdrew should not reach the results.
        kept = np.flatnonzero(~data.samples.index.isin(ids))
        if not len(kept):
            raise DataError("Every sample is excluded.")
        data = data.take_samples(kept, f"{len(set(ids))} sample(s) excluded")
    if where:
        data = data.where(where)
    # A library's size is that of all its features.
    data = data.per_million() if per_million else data
    if feature_range is not None:
        data = data.select(features=_range(feature_range))
    if features:
        if not all(isinstance(name, str | int) for name in features):
            raise DataError("features must be one flat list of names.")
        # As an Index, numbers are names if they can be, as on the command line.
        data = data.select(features=pd.Index(features), ignore_absent=ignore_absent)
    data = data.log() if log else data
    data = data.log1p() if log1p else data
    return data.standardize() if standardize else data


def _range(text: str) -> slice:
    """``100:200`` is positions, as in Python; ``first..last`` is names, both included."""
    if ".." in text:
        return slice(*(name or None for name in text.split("..", 1)))
    ends = text.split(":")
    if len(ends) != 2 or not all(end.isdecimal() or not end for end in ends):
        raise DataError(f"A feature range is START:STOP or FIRST..LAST (names), not {text!r}.")
    return slice(*(int(end) if end else None for end in ends))
