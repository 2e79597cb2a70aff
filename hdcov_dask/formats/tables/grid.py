"""One view of every table, file or DataFrame, from which its columns' roles are guessed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hdcov_dask.data.labels import MISSING_TEXT, PLACEHOLDER
from hdcov_dask.errors import DataError, shorten
from hdcov_dask.formats.numbers import looks_numeric
from hdcov_dask.formats.tables.layouts import Declared

Batch = tuple[list[list[str]], np.ndarray]


class Grid(ABC):
    names: list[str]
    # Columns whose stored type says that they are not features.
    typed: set[int]
    # The names only number the columns.
    headless = False
    # The rows' own labels, if any. No column is then taken for ids by its looks.
    row_labels: pd.Index | None = None
    # The column that those labels are shown as, if they are more than row numbers.
    index: int | None = None
    declared: Declared | None = None
    # The cells that are missing in a column of numbers.
    missing = MISSING_TEXT

    @abstractmethod
    def cells(self, at: int) -> list[str]:
        """A column as text: all of it, or its first rows."""

    @abstractmethod
    def first_row(self) -> list[str]: ...

    @abstractmethod
    def text_columns(self) -> set[int]:
        """Those with more words than numbers."""


class FileGrid(Grid):
    """A table that is judged by its first rows, and then read in batches."""

    head: list[list[str]]
    notes: list[str]
    decimal = "."

    @abstractmethod
    def batches(self, aside: list[int], unread: Sequence[int] = ()) -> Iterator[Batch]:
        """For some rows at a time: the text of the columns set aside, and the others' numbers."""

    def take_word_rows(self, numeric: np.ndarray, share: float) -> list[list[str]]:
        """The rows under the header that are no data: this share of these columns is words."""
        return []

    def cells(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.head]

    def first_row(self) -> list[str]:
        return self.head[0]

    def text_columns(self) -> set[int]:
        width = len(self.names)
        words, placeholders, filled = np.zeros((3, width), int)
        for row in self.head:
            cells = np.array(row[:width], object)
            present = np.array([cell not in self.missing for cell in cells], bool)
            doubtful = present & pd.isna(pd.to_numeric(cells, errors="coerce"))
            found = [at for at in np.flatnonzero(doubtful).tolist() if not looks_numeric(row[at])]
            words[found] += 1
            placeholders[[at for at in found if PLACEHOLDER.fullmatch(row[at])]] += 1
            filled[: len(cells)] += present
        blank = {at for at in np.flatnonzero(filled == 0).tolist() if not self.names[at]}
        return set(np.flatnonzero(_is_text(words, placeholders, filled)).tolist()) | blank


def _is_text(words: np.ndarray, placeholders: np.ndarray, filled: np.ndarray | int) -> np.ndarray:
    # Beside any number, "<LOD" is a stray cell of a numeric column, however common.
    return 2 * (words - placeholders * (filled > words)) > filled


def strays(column: pd.Series, missing: frozenset[str]) -> pd.Series | None:
    """The words among a whole column's numbers. None if it is a column of text."""
    text = column.dropna().astype(str).str.strip()
    text = text[~text.isin(missing)]
    words = text[pd.to_numeric(text, errors="coerce").isna().to_numpy()]
    counts = np.array([len(words), words.str.fullmatch(PLACEHOLDER).sum()])
    return None if text.empty or _is_text(counts[0], counts[1], len(text)) else words


def refuse_strays(column: pd.Series, origin: object, missing: frozenset[str]) -> None:
    words = strays(column, missing)
    if words is not None and len(words):
        raise DataError(
            f"In {origin}, column {shorten(column.name)} is numeric, but row "
            f"{shorten(words.index[0])} has {shorten(words.iloc[0])}. Mend the value, name it "
            "in na_values= (--na-values) if it stands for missing, or name the column in labels= "
            "(--label) if it is not a feature."
        )
