"""Sample sheets: read one, and join it to data by id."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from hdcov_dask.data.labels import check_unique, fold, has_ids, label_text, match_name, sample_table
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import names_ids, names_row_numbers
from hdcov_dask.errors import DataError, count, listing, shorten
from hdcov_dask.formats import columns as codec
from hdcov_dask.formats.reading import Reading
from hdcov_dask.formats.tables.files import open_grid
from hdcov_dask.storage.location import Location


@dataclass(frozen=True)
class Sheet:
    """Each column as text, in case it holds the ids, and as the labels that it may hold."""

    text: dict[str, pd.Index]
    values: dict[str, Any]
    origin: str
    notes: tuple[str, ...] = ()

    @property
    def n_rows(self) -> int:
        return len(next(iter(self.text.values())))

    @cached_property
    def id_columns(self) -> list[str]:
        """The likeliest first. Row numbers count only if nothing else could be the ids."""
        numbering = [
            name
            for name, text in self.text.items()
            if names_row_numbers(name) and text.str.isdigit().all()
        ]
        others = sorted(
            (name for name in self.text if name not in numbering),
            key=lambda name: not names_ids(name),
        )
        return others if any(map(names_ids, others)) else others + numbering

    def lists(self, ids: Collection[str]) -> bool:
        """Whether most of these are the sheet's ids, or most of the sheet's are among them."""
        return 2 * self.best_match(set(ids))[1] > min(len(ids), self.n_rows)

    def best_match(self, ids: Collection[str]) -> tuple[str, int]:
        """The column that holds the most of these ids, and how many."""
        found = {name: len(set(self.text[name]).intersection(ids)) for name in self.id_columns}
        name = max(found, key=found.__getitem__)
        return name, found[name]


def distinct_names(names: list[str]) -> list[str]:
    """Label columns need names of their own: a second ``a`` becomes ``a.1``."""
    seen: dict[str, None] = {}
    for name in names:
        options = (f"{name}.{number}" if number else name for number in range(len(names) + 1))
        seen[next(option for option in options if option not in seen)] = None
    return list(seen)


def typed_columns(cells: dict[str, list[str]], decimal: str, reading: Reading) -> dict[str, Any]:
    spelt = set(map(fold, reading.as_text))
    return {name: codec.parse(text, decimal, fold(name) in spelt) for name, text in cells.items()}


def read_sheet(sheet: Any, storage_options: Mapping[str, Any] | None, reading: Reading) -> Sheet:
    if isinstance(sheet, pd.Series):
        sheet = sheet.to_frame()
    if isinstance(sheet, pd.DataFrame):
        frame = sheet.rename(columns=str)
        if frame.index.name is not None or frame.index.dtype.kind != "i":
            frame = frame.rename_axis(frame.index.name or "").reset_index(allow_duplicates=True)
        frame = frame.set_axis(distinct_names(list(frame.columns)), axis=1)
        text = {name: pd.Index(label_text(frame[name]).fillna("")) for name in frame.columns}
        return Sheet(text, {name: frame[name].array for name in text}, "the sample sheet")
    location = Location.of(sheet, storage_options)
    with open_grid(location, Reading(header=True)) as grid:
        everything = list(range(len(grid.names)))
        rows = [row for labels, _ in grid.batches(everything) for row in labels]
    cells = dict(zip(distinct_names(grid.names), map(list, zip(*rows, strict=True)), strict=False))
    if not cells:
        raise DataError(f"The sample sheet {location} has no rows.")
    values = typed_columns(cells, grid.decimal, reading)
    text = {name: pd.Index(column) for name, column in cells.items()}
    return Sheet(text, values, str(location), tuple(grid.notes))


def join_sheet(data: Data, sheet: Sheet) -> Data:
    ids, data = data.samples.index, data.noting(*sheet.notes)
    if not has_ids(data.samples):
        return _join_in_order(data, sheet)
    key, _ = sheet.best_match(set(ids))
    given = sheet.text[key]
    check_unique(given, sheet.origin)
    check_unique(ids, data.origin)
    positions = given.get_indexer(ids)
    if (positions < 0).any():
        raise DataError(
            f"{sheet.origin} has no row for {listing(ids[positions < 0].tolist())}. "
            f"Its column {shorten(key)} begins {listing(given[:3].tolist())}. Leave out "
            "columns that are not samples with labels= (--label)."
        )
    samples = data.samples.copy()
    for name, values in sheet.values.items():
        if name == key or name not in sheet.id_columns:
            continue
        column = pd.Series(values[positions], ids)
        if (same := match_name(name, samples.columns)) is not None:
            ours, theirs = label_text(samples[same]), label_text(column)
            differs = ours.notna() & theirs.notna() & (ours != theirs)
            if differs.any():
                raise DataError(
                    f"{sheet.origin} and {data.origin} disagree on {shorten(name)} "
                    f"for sample {shorten(ids[differs.to_numpy()][0])}."
                )
            column, name = column.where(theirs.notna(), samples[same]), same
        samples[name] = column.array
    notes = [f"Labels were joined from {sheet.origin} by its column {shorten(key)}."]
    if unused := given[~given.isin(ids)].tolist():
        notes.append(
            f"{count(len(unused), 'row')} of the sheet match no sample: {listing(unused)}."
        )
    return replace(data, samples=samples).noting(*notes)


def _join_in_order(data: Data, sheet: Sheet) -> Data:
    key = next(filter(names_ids, sheet.id_columns), None)
    n, rows = data.shape[0], sheet.n_rows
    if rows != n:
        raise DataError(
            f"The data have no sample ids, so {sheet.origin} needs a row for each of their "
            f"{n:,} samples, in order. It has {rows:,}."
        )
    columns = {name: values for name, values in sheet.values.items() if name != key}
    own = {str(name): values for name, values in data.samples.items()}
    samples = sample_table(n if key is None else sheet.text[key].to_numpy(), own | columns)
    check_unique(samples.index, sheet.origin)
    note = f"The data have no sample ids, so the rows of {sheet.origin} were taken in order."
    return replace(data, samples=samples).noting(note)
