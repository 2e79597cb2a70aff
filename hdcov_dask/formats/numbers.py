"""Cells to numbers: the decimal mark, missing values, and fast parsing."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hdcov_dask.data.labels import MISSING_TEXT
from hdcov_dask.errors import DataError, shorten

_NUMBER = re.compile(r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?|[iI]nf(inity)?)", re.ASCII)
# Cells that are meant as numbers, even though they are not read as such.
_NUMBER_LIKE = re.compile(
    r"[-+−(<>]?[$€£]? ?[-+−]?\d{1,3}([ .,'’\xa0\u202f]?\d{3})*([.,]\d+)? ?[%$€£)]?"
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def looks_numeric(cell: str) -> bool:
    return is_number(cell) or bool(_NUMBER_LIKE.fullmatch(cell))


def decimal_mark(cells: Iterable[str], separator: str, origin: object) -> str:
    """The mark that these cells use. 1,234 alone could be either of two numbers."""
    numbers = [cell for cell in cells if is_number(cell)]
    usual = "," if separator == ";" else "."
    marked = {mark: [cell for cell in numbers if mark in cell] for mark in ".,"}
    sure = {mark: sum(not _GROUPED.fullmatch(cell) for cell in marked[mark]) for mark in ".,"}
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    other = "." if usual == "," else ","
    if marked[other]:
        raise DataError(
            f"In {origin}, {shorten(marked[other][0])} could have a decimal mark or a thousands "
            f"separator. For a decimal mark use decimal='{other}' (--decimal); "
            "thousands separators must be removed."
        )
    return usual


def parse_cell(cell: str, decimal: str, missing: frozenset[str] = MISSING_TEXT) -> float | None:
    """A cell's number, NaN if it is missing, and None if it is anything else."""
    cell = cell.strip()
    if cell in missing:
        return np.nan
    if not is_number(cell) or ("," if decimal == "." else ".") in cell:
        return None
    return float(cell.replace(",", ".").replace("−", "-"))


def parse_column(text: str, count: int, decimal: str, missing: frozenset[str]) -> np.ndarray | None:
    """``count`` numbers, one a line; None if any needs a closer look.

    As one long column, pandas parses a table a million columns wide as fast as a narrow one.
    """
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    try:
        # The zeros keep missing values at either end, and stop a column of words being booleans.
        frame = pd.read_csv(
            io.BytesIO(f"0\n{text}\n0".encode()),
            header=None,
            dtype=np.float64,
            na_values=missing,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE,
            low_memory=False,
        )
    except ValueError:
        return None
    return frame.to_numpy()[1:-1, 0] if frame.shape == (count + 2, 1) else None
