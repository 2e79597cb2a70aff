"""The package's exceptions, and the wording that its messages share."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from types import ModuleType


class DataError(ValueError):
    """The data or an argument cannot be used. The message names the cause."""


class NewerFormat(DataError):
    """Something was stored by a later release."""


class Busy(DataError):
    """Another process is writing to the same place."""


class ClusterError(RuntimeError):
    """The cluster could not finish the work, for a reason other than the data."""


def shorten(text: object, limit: int = 60) -> str:
    """Quote a user's text, cut to a length that suits a message."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listing(items: Collection[object], limit: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    shown = ", ".join(shorten(item) for item in islice(items, limit))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(word: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word), list(islice(known, 10_000)), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(
            f"Unknown {name} {value!r}. The choices are {listing(choices, 40)}."
            + suggestion(value, choices)
        )


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise DataError(f"{name} must be a whole number {span}, not {value!r}.")


def check_probability(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}.")


def check_version(found: object, supported: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise DataError(f"{what} is damaged: it has no format version.")
    if found > supported:
        raise NewerFormat(
            f"{what} has format version {found}, and this release reads up to {supported}. "
            "Upgrade hdcov-dask."
        )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{purpose} needs {module.partition('.')[0]}. Install hdcov-dask's '{extra}' extra: "
            f'pip install ".[{extra}]" in its checkout.'
        ) from None
