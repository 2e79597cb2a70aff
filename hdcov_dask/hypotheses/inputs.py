"""From the caller's arguments to data, groups and responses that have been checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.catalogue import Hypothesis
from hdcov_dask.data import design, labels
from hdcov_dask.data.design import MIN_GROUP, Groups, Response
from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError, check_choice, count, shorten
from hdcov_dask.formats.opening import open_data
from hdcov_dask.summaries.gram import Gram

CALIBRATIONS = ("robust", "published")

Methods = list[str] | tuple[str, ...]


def check_methods(method: str | Methods, hypothesis: Hypothesis, calibration: str) -> list[str]:
    check_choice("calibration", calibration, CALIBRATIONS)
    methods = list(method) if isinstance(method, list | tuple) and method else [method]
    for name in methods:
        check_choice("method", name, hypothesis.methods)
    return list(dict.fromkeys(map(str, methods)))


def raw_data(data: Data | Gram, what: str) -> Data:
    if isinstance(data, Gram):
        raise DataError(f"{what} needs the features themselves: pass the data, not their Gram.")
    return data


def one_sample(data: Any) -> Data | Gram:
    data = data if isinstance(data, Gram) else open_data(data)
    if data.shape[0] < MIN_GROUP:
        raise DataError(f"There are {count(data.shape[0], 'sample')}; at least 4 are needed.")
    return data


def _with_values(data: Any, values: Any, role: str) -> tuple[Data | Gram, pd.DataFrame]:
    """The data, and a table of ``values``. A column used for these is never also a feature."""
    if isinstance(data, Gram):
        hint = " A numeric column must be set aside before gram(): open_data(..., labels=[name])."
        return data, design.per_sample(values, data.samples, role, hint)
    data = open_data(data, labels=design.column_names(values, 2 * MIN_GROUP))
    table = design.per_sample(values, data.samples, role)
    if isinstance(values, pd.Series | pd.DataFrame):
        for name, column in table.items():
            data = _without_copy_of(data, str(name), column)
    return data, table


def _without_copy_of(data: Data, name: str, column: pd.Series) -> Data:
    if column.dtype.kind not in "iuf" or labels.match_name(name, data.samples.columns):
        return data
    moved = data.as_label(name)
    if moved is data:
        return data
    same = np.allclose(labels.column(moved.samples, name), column.astype(float), 1e-6, 0, True)
    return moved if same else data


def grouped(data: Any, groups: Any, compare: Sequence[Any] | None) -> tuple[Data | Gram, Groups]:
    data, table = _with_values(data, groups, "groups")
    found = design.resolve_groups(table, compare)
    if isinstance(data, Gram):
        data = replace(data, notes=(*data.notes, *_pooling_notes(data, found)))
    if compare is not None:
        data = data.take_samples(found.kept, f"compare {', '.join(map(shorten, found.names))}")
    return data, found


def _pooling_notes(gram: Gram, groups: Groups) -> Iterator[str]:
    if gram.imputed:
        yield (
            "This Gram was filled with the means of all samples, which passes for covariance if "
            "the groups' means differ. Pass the data to the test, to fill within each group."
        )
    if gram.standardized and len(groups.kept) < gram.shape[0]:
        yield "This Gram was standardised over all its samples, not just the groups compared."


def with_response(data: Any, response: Any) -> tuple[Data | Gram, Response]:
    data, table = _with_values(data, response, "response")
    return data, design.resolve_response(table)


def column_argument(values: Any) -> list[str] | str | None:
    """What a result records of ``groups`` or ``response``: column names, never the values."""
    return values if isinstance(values, str) else design.column_names(values, 2 * MIN_GROUP) or None
