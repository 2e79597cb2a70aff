"""Tables as CSV that a spreadsheet can open safely."""

from __future__ import annotations

import csv
import re
from typing import Any

import pandas as pd

from hdcov_dask.storage.location import Location


def to_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and re.match(r"[\t\r\n]|\s*[-+=@＝＋－＠]", value)
        return f"'{value}" if is_formula else value

    # Quoted, so that a semicolon or tab inside a cell cannot start another.
    return frame.astype(object).map(inert).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)


def write_csv(frame: pd.DataFrame, target: Location) -> None:
    with target.explaining("write"):
        target.write(to_csv(frame).encode("utf-8-sig", "replace"))
