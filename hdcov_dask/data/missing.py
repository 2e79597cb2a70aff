"""Labels that stand for "no label", though the file did not leave the cell empty."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from hdcov_dask.data.labels import MISSING_TEXT, label_text

# In a table of samples' ``attrs``: the user has said which values are missing.
DECLARED = "na_values"

_BRACKETED = re.compile(r"\[[^\W\d][\w /-]*\]")
_MARKS = re.compile(r"'?--+|\.|#(VALUE!|DIV/0!|REF!|NAME\?|NUM!|NULL!)")
_DOUBTFUL = re.compile(
    r"unk(nown)?|missing\b.*|not[ _](available|applicable|reported|collected|provided|evaluated|"
    r"known|done|determined|specified)|un(determined|specified|available)|indeterminate|none|"
    r"n[./]?[adk]\.?|\?+",
    re.IGNORECASE,
)


def is_declared(samples: pd.DataFrame) -> bool:
    return bool(samples.attrs.get(DECLARED))


def replaces_defaults(na_values: Collection[str] | None) -> bool:
    """Whether these take the place of the usual words. Numbers alone are added to them."""
    if na_values is None:
        return False
    return not na_values or bool(pd.to_numeric(pd.Series(list(na_values)), "coerce").isna().any())


def is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"9+(\.9+)?|32767|32768", f"{abs(value):.10g}"))


def _levels(column: pd.Series) -> tuple[list[str], np.ndarray]:
    """The words, and the numbers in rising order."""
    if column.dtype.kind in "iuf":
        return [], np.unique(column.dropna().to_numpy(float))
    levels = pd.Series(
        label_text(column).dropna().unique() if column.dtype.kind not in "bMm" else []
    )
    numbers = pd.to_numeric(levels, errors="coerce")
    return levels[numbers.isna()].tolist(), np.unique(numbers.dropna().to_numpy(float))


def certain(column: pd.Series) -> list[str]:
    """Such as ``[Not Available]`` among plain labels, or −9 among values that are not negative."""
    words, numbers = _levels(column)
    found = [word for word in words if _BRACKETED.fullmatch(word) or _MARKS.fullmatch(word)]
    if len(found) == len(words) and not len(numbers):
        return []
    if len(numbers) and numbers[0] < 0 and is_nines(low := numbers[0]):
        rest = numbers[1:]
        is_alone = rest.min(initial=0) >= 0 or -low > 5 * np.abs(rest).max()
        # Among few values, −9 could be a time before the start.
        if is_alone and len(rest) + len(words) - len(found) >= 2:
            found.append(f"{low:.10g}")
    return found


def doubtful(column: pd.Series) -> list[str]:
    """Those that are as often meant as they are written."""
    words, numbers = _levels(column)
    found = [word for word in words if word in MISSING_TEXT or _DOUBTFUL.fullmatch(word)]
    found += ["-"] * ("-" in words and "+" not in words)
    if len(numbers) > 2 and numbers[0] == -1 and numbers[1] >= 0 and numbers[-1] > 1:
        found.append("-1")
    if len(numbers) > 2 and is_nines(high := numbers[-1]) and high > 4 * np.abs(numbers[:-1]).max():
        found.append(f"{high:.10g}")
    return found


def without(column: pd.Series, codes: list[str] | tuple[str, ...]) -> pd.Series:
    """With these as missing. If only numbers are left, it becomes a column of numbers."""
    text = label_text(column)
    if not (coded := text.isin(codes).to_numpy()).any():
        return column
    if column.dtype.kind in "iuf":
        return column.astype(float).mask(coded)
    text = text.mask(coded)
    numbers = pd.to_numeric(text, errors="coerce")
    is_spelt = text.dropna().astype(str).str.match(r"0\d").any()
    return numbers if numbers.count() == text.count() and not is_spelt else text
