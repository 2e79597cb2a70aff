"""A table file as `Data`, parsed once into memory or, if it is large, into a temporary file."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hdcov_dask.data.arrays import InMemory
from hdcov_dask.data.flat_file import FlatFile
from hdcov_dask.data.labels import check_unique, sample_table
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import Axis, FeatureNames, label_like_features
from hdcov_dask.data.source import Matrix, Source, Survey
from hdcov_dask.errors import DataError, count, listing, shorten
from hdcov_dask.formats.reading import Reading
from hdcov_dask.formats.tables.files import open_grid
from hdcov_dask.formats.tables.grid import refuse_strays
from hdcov_dask.formats.tables.roles import assign_roles, labels_in_rows
from hdcov_dask.formats.tables.sheet import Sheet, distinct_names, typed_columns
from hdcov_dask.storage.location import Location
from hdcov_dask.storage.scratch import Scratch

IN_MEMORY_BYTES = 2**26
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average|median|__\w+", re.IGNORECASE)


class Parsed(InMemory):
    def __init__(self, values: np.ndarray, listed: Survey) -> None:
        super().__init__(values)
        self.listed = listed

    def survey(self) -> Survey:
        return self.listed


class Spool(FlatFile):
    """Parsed numbers in a temporary file, which lasts as long as this object."""

    def __init__(self, scratch: Scratch, shape: tuple[int, int], listed: Survey) -> None:
        super().__init__(Location.of(scratch.path / "values"), shape, np.dtype(np.float64))
        self.scratch, self.listed = scratch, listed

    def survey(self) -> Survey:
        return self.listed


def _collect(batches: Iterator[np.ndarray], listed: Survey, origin: object) -> Source:
    held, size = [], 0
    for values in batches:
        held.append(values)
        size += values.nbytes
        if size > IN_MEMORY_BYTES:
            break
    else:
        if not held:
            raise DataError(f"{origin} has a header but no rows.")
        return Parsed(np.concatenate(held), listed)
    scratch, width = Scratch(), held[0].shape[1]
    with (scratch.path / "values").open("wb") as file:
        while held:
            file.write(np.ascontiguousarray(held.pop(0)).data)
        for values in batches:
            file.write(np.ascontiguousarray(values).data)
        return Spool(scratch, (file.tell() // (8 * width), width), listed)


def open_table(location: Location, reading: Reading, sheet: Sheet | None) -> Data:
    # Before the file is opened, so that a change meanwhile shows as one next time.
    listed = Survey.of_file(location)
    with open_grid(location, reading) as grid:
        roles = assign_roles(grid, reading, sheet, location)
        if len(roles.aside) == len(grid.names):
            raise DataError(
                f"{location} has no numeric columns to test. Its columns are {listing(grid.names)}."
            )
        grid.head.clear()
        cells: dict[int, list[str]] = {at: [] for at in roles.aside}

        def batches() -> Iterator[np.ndarray]:
            for rows, values in grid.batches(roles.aside):
                for column, new in zip(cells.values(), zip(*rows, strict=True), strict=True):
                    column += new
                yield values

        source = _collect(batches(), listed.read_as(reading.identity, roles), location)
    n = source.shape[0]
    row_names = None if roles.ids is None else np.array(cells.pop(roles.ids), object)
    for at in roles.guessed:
        # The first rows may have been the only words in a column of numbers.
        text = pd.Series(cells[at], range(1, n + 1) if row_names is None else row_names)
        refuse_strays(text.str.replace(",", ".").rename(grid.names[at]), location)
    cells = {at: column for at, column in cells.items() if grid.names[at] or any(column)}
    column_names = np.delete(np.array(grid.names, object), roles.aside)
    named_columns = None if reading.header is False else column_names
    aside = distinct_names([grid.names[at] for at in cells])
    key = "no column" if roles.ids is None else f"column {shorten(grid.names[roles.ids] or 1)}"
    if roles.transposed:
        source, ids, features = Matrix(source, 1), named_columns, row_names
        labels = {}
        note = f"Features are in rows, named by {key}; the header gives the sample ids."
        note += f" Not used: {listing(aside)}." if aside else ""
    else:
        ids, features = row_names, named_columns
        labels = typed_columns(dict(zip(aside, cells.values(), strict=True)), grid.decimal, reading)
        ends = " to ".join(shorten(name) for name in column_names[[0, -1]])
        note = (
            f"Samples are in rows. Ids: {key}. Labels: {listing(aside) or 'none'}. "
            f"Features: {count(len(column_names), 'column')}, {ends}."
        )
    samples = sample_table(source.shape[0] if ids is None else ids, labels)
    if "" in samples.index:
        raise DataError(f"Sample {samples.index.tolist().index('') + 1:,} of {location} has no id.")
    check_unique(samples.index, str(location))
    axis = Axis("feature", source.shape[1], None if features is None else InMemory(features))
    notes = [*grid.notes, *([] if roles.transposed else label_like_features(column_names)), note]
    data = Data.over(source, samples, FeatureNames((axis,)), location, notes)
    if row_names is not None:
        data = _without_summaries(data, row_names, roles.transposed)
    return data.setting_aside(labels_in_rows(grid, reading, sheet))


def _without_summaries(data: Data, row_names: np.ndarray, transposed: bool) -> Data:
    """Drop a spreadsheet's totals, and HTSeq's counters, from the end of the table."""
    end = len(row_names)
    while end > 1 and _SUMMARY.fullmatch(row_names[end - 1]):
        end -= 1
    if end == len(row_names):
        return data
    kept = data.take_features(range(end)) if transposed else data.take_samples(range(end))
    return kept.noting(f"The closing rows {listing(row_names[end:].tolist())} were left out.")
