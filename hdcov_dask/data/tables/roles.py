"""Which way round a table is, and which columns are ids, labels and features."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdcov_dask.data.frames import find_column
from hdcov_dask.data.labels import MISSING_TEXT, match_name
from hdcov_dask.data.names import names_features, names_ids
from hdcov_dask.data.tables.grid import Grid
from hdcov_dask.data.tables.numbers import looks_numeric
from hdcov_dask.data.tables.options import TableOptions
from hdcov_dask.data.tables.sheet import Sheet
from hdcov_dask.errors import DataError, shorten


@dataclass(frozen=True)
class Roles:
    """``aside`` lists the columns that are not numbers to test; ``guessed``, those not named."""

    transposed: bool
    ids: int | None
    aside: list[int]
    guessed: list[int]


def assign_roles(grid: Grid, options: TableOptions, sheet: Sheet | None, origin: object) -> Roles:
    names = grid.names
    text = _text_columns(grid)
    id_like = [at for at, name in enumerate(names) if name and names_ids(name)]
    named = {
        find_column(name, names, origin)
        for name in options.labels
        if sheet is None or match_name(name, names) or not match_name(name, sheet.text)
    }
    transposed = options.transpose
    if transposed is None:
        transposed = _is_transposed(grid, text, sheet, origin)
    ids: int | None
    if options.id_column is not None:
        ids = find_column(options.id_column, names, origin)
    elif transposed:
        unnamed = options.header is False or (sheet and sheet.best_match(names[:1])[1])
        ids = None if unnamed and 0 not in text else 0
    else:
        ids = _id_column(grid, text, sheet, named, id_like)
    if not transposed:
        named |= {at for at in id_like if _is_numeric_id(grid, at)}
        if sheet is not None:
            shared = (match_name(name, names) for name in sheet.text)
            named |= {names.index(name) for name in shared if name is not None}
    named |= set() if ids is None else {ids}
    return Roles(transposed, ids, sorted(named | text), sorted(text - named))


def _cells(grid: Grid, at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in grid.head]


def _text_columns(grid: Grid) -> set[int]:
    """Columns with more words than numbers in the first rows, and empty ones without a name."""
    width = len(grid.names)
    words, filled = np.zeros(width, int), np.zeros(width, int)
    for row in grid.head:
        cells = pd.Series(row[:width], dtype=object)
        present = ~cells.isin(MISSING_TEXT).to_numpy()
        doubtful = np.flatnonzero(present & pd.to_numeric(cells, errors="coerce").isna().to_numpy())
        words[[at for at in doubtful.tolist() if not looks_numeric(row[at])]] += 1
        filled[: len(cells)] += present
    blank = {at for at in np.flatnonzero(filled == 0).tolist() if not grid.names[at]}
    return set(np.flatnonzero(2 * words > filled).tolist()) | blank


def _is_transposed(grid: Grid, text: set[int], sheet: Sheet | None, origin: object) -> bool:
    corner = grid.names[0]
    across = down = False
    if sheet is not None:
        rows = len(next(iter(sheet.text.values())))
        columns = set(grid.names) - {grid.names[at] for at in text}
        across = 2 * sheet.best_match(columns)[1] > min(len(columns), rows)
        down = 2 * sheet.best_match(set(_cells(grid, 0)))[1] > min(len(grid.head), rows)
    if across and down and not names_features(corner):
        if corner and names_ids(corner):
            return False
        reason = "The sheet's ids match both the header and the first column of"
    elif not across and not down and names_features(corner) and _identifies(grid, 0, text):
        reason = f"Going by its first column, {shorten(corner)}, features may be in the rows of"
    else:
        return across
    raise DataError(
        f"{reason} {origin}. Say which way round it is: transpose=True (--transpose) "
        "if features are in rows, or transpose=False (--no-transpose)."
    )


def _identifies(grid: Grid, at: int, text: set[int]) -> bool:
    cells = _cells(grid, at)
    return at in text or (all(map(str.isdigit, cells)) and len(set(cells)) == len(cells))


def _is_numeric_id(grid: Grid, at: int) -> bool:
    name = grid.names[at]
    whole = all(re.fullmatch(r"\d*(\.0)?", cell) for cell in _cells(grid, at))
    return bool(name) and names_ids(name) and whole


def _id_column(
    grid: Grid, text: set[int], sheet: Sheet | None, named: set[int], id_like: list[int]
) -> int | None:
    names = grid.names
    candidates = [at for at in sorted({0, *id_like, *sorted(text)[:50]}) if at not in named]
    if sheet is not None:
        plausible = [at for at in candidates if at in text or at == 0 or names_ids(names[at])]
        found = {at: sheet.best_match(set(_cells(grid, at)))[1] for at in plausible}
        best = max(found, key=found.__getitem__, default=None)
        if best is not None and 2 * found[best] > len(grid.head):
            return best
    by_name = [
        at
        for at in candidates
        if names[at] and names_ids(names[at]) and (at in (0, *text) or _is_numeric_id(grid, at))
    ]
    unique = [at for at in by_name if len(set(_cells(grid, at))) == len(grid.head)]
    first = _cells(grid, 0)
    if unique or 0 in named:
        return next(iter(unique), None)
    if not names[0] and any(first):
        return 0
    if by_name:
        return by_name[0]
    if 0 in text:
        # A few repeats make bad ids, which are reported; many make a label.
        return 0 if len(set(first)) > 0.8 * len(first) else None
    if not all(map(str.isdigit, first)):
        return None
    padded = any(re.match(r"0\d", cell) for cell in first)
    counts_up = len(first) >= 8 and (np.diff([int(cell) for cell in first]) == 1).all()
    return 0 if padded or counts_up else None
