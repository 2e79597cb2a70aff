"""Codes for missing among the values, and raw counts of uneven depth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hdcov_dask.data import missing
from hdcov_dask.data.doubts import CODE, DEPTHS, Doubt
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.source import Box, Derived, Source, Survey, spans
from hdcov_dask.errors import shorten
from hdcov_dask.formats.numbers import parse_cell

_MOST_NAMED = 100


class WithoutCodes(Derived):
    def __init__(self, base: Source, numbers: list[float]) -> None:
        super().__init__(base)
        self.dtype, self.stride = np.promote_types(base.dtype, np.float32), base.stride
        # As the stored type rounds them: −99.9 is another number in float32.
        self.numbers = np.array(numbers, base.dtype if base.dtype.kind == "f" else float)

    def read(self, box: Box) -> np.ndarray:
        values = self.base.read(box)
        coded = np.isin(values, self.numbers)
        return np.where(coded, self.dtype.type(np.nan), values) if coded.any() else values

    def survey(self) -> Survey:
        return self.base.survey().read_as(self.numbers)


def with_missing(data: Data, na_values: tuple[str, ...]) -> Data:
    """These become missing, among the labels and among the values."""
    samples = data.samples.copy()
    for name, column in data.samples.items():
        samples[name] = missing.without(column, na_values)
    samples.attrs[missing.DECLARED] = True
    doubts = tuple(doubt for doubt in data.doubts if doubt.kind != CODE)
    data = replace(data, samples=samples, doubts=doubts)
    parsed = (parse_cell(word, ".") for word in na_values)
    if numbers := [number for number in parsed if number is not None and number == number]:
        data = data.through(partial(WithoutCodes, numbers=numbers))
    return data


def corner(data: Data, most: int, width: int | None = None) -> np.ndarray:
    """The first samples' values, as stored."""
    n, p = data.shape
    width = min(width or p, p)
    rows = min(n, max(most // width, 8))
    return np.asarray(data.stored().read(slice(0, rows), slice(0, width)), np.float64)


def _blocks(data: Data) -> Iterator[tuple[int, np.ndarray]]:
    (n, p), reader = data.shape, data.stored()
    height = min(n, max(2**20 // p, 1024))
    for columns in spans(p, 2**20 // height + 1):
        for rows in spans(n, height):
            yield columns.start, reader.read(rows, columns)


def coded(data: Data, first: np.ndarray, *, everywhere: bool, declared: bool) -> Data:
    """A value of nines that stands apart is a doubt. So is −1 among genotypes, but only a note.

    Beyond the ``first`` values, it is sought only ``everywhere``.
    """

    def blocks() -> Iterator[tuple[int, np.ndarray]]:
        return _blocks(data) if everywhere else iter([(0, first)])

    low = min(float(np.fmin.reduce(values, None, initial=0)) for _, values in blocks())
    are_calls = first.size >= 200 and np.isin(first[first == first], (0, 1, 2, 9, low)).all()
    code = low if low < 0 or not are_calls or not (first == 9).any() else 9.0
    if not (missing.is_nines(code) or (code == -1 and are_calls and (first == 2).any())):
        return data
    columns, least, most = set[int](), 0.0, 0.0
    for start, values in blocks():
        is_code = values == code
        columns.update((start + np.flatnonzero(is_code.any(axis=0))[: _MOST_NAMED + 1]).tolist())
        rest = values[~is_code].astype(float)
        least, most = np.fmin.reduce(rest, initial=least), np.fmax.reduce(rest, initial=most)
    if least < 0 and -code < 5 * max(-least, most):
        return data
    name = shorten(data.feature_names([min(columns)])[0])
    found = (
        f"The value {code:g} (first in feature {name}) stands apart, as a code for missing would."
    )
    remedy = f"If it is one, give na_values={code:g} (--na-values={code:g})."
    if declared or code == -1:
        return data.noting(f"{found} It was read as a number. {remedy}")
    named = sorted(columns) if len(columns) <= _MOST_NAMED and everywhere else []
    message = f"{found} {remedy} If it is a real value, give na_values=[] (--na-values '')."
    return data.doubting(Doubt(CODE, message, tuple(int(data.columns[at]) for at in named)))


def uneven(data: Data, first: np.ndarray) -> Data:
    """A note for the test, if these are counts and the samples' totals differ widely."""
    present = first[first == first]
    are_counts = present.size and present.min() >= 0 and present.max() > 9
    # Programs that share reads out among genes give fractions, but leave many whole numbers.
    if first.shape[1] < 20 or not are_counts or np.mean(present == present.round()) < 0.9:
        return data
    low, high = np.quantile(np.nansum(first, axis=1), [0.05, 0.95])
    if high < max(2 * low, 200):
        return data
    message = (
        "These look like raw counts whose library sizes differ widely"
        + (f" (about {high / low:,.1f}-fold)" if low else "")
        + ". Depth then passes for covariance. Use per_million() and log1p() "
        "(--per-million --log1p), or normalise beforehand."
    )
    return data.doubting(Doubt(DEPTHS, message))
