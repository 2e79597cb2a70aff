"""Conditions on label columns, such as ``site=A`` and ``age>=18``."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.data import labels, missing
from hdcov_dask.errors import DataError, shorten

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# A plain "=" wins, so that names and values may hold the other signs, as in "band=>60".
_EQUALS = re.compile(r"([^=]*[^=!<>])=(.*)", re.DOTALL)
_OTHER = re.compile(r"(.+?)(!=|<=|>=|<|>)(.+)", re.DOTALL)
_KEY = re.compile(r"(.+?)\s*(!=|<=|>=|<|>)\s*", re.DOTALL)


def parse_conditions(conditions: Iterable[str]) -> dict[str, list[str]]:
    """From ``age>=18`` to ``{"age >=": ["18"]}``."""
    found: dict[str, list[str]] = {}
    for condition in conditions:
        if match := _EQUALS.fullmatch(condition):
            found.setdefault(match[1], []).append(match[2])
        elif match := _OTHER.fullmatch(condition):
            found.setdefault(f"{match[1].strip()} {match[2]}", []).append(match[3].strip())
        else:
            raise DataError(
                f"A condition is COLUMN=VALUE, or has !=, <, <=, > or >=; not {condition!r}."
            )
    return found


def split_key(key: str, known: Iterable[str] = ()) -> tuple[str, str]:
    """A key's column and sign. A column that is ``known`` keeps a sign that ends its name."""
    match = _KEY.fullmatch(key)
    return (match[1], match[2]) if match and not labels.match_name(key, known) else (key, "=")


def holds(samples: pd.DataFrame, key: str, value: Any) -> tuple[np.ndarray, str]:
    """Which samples meet a condition, and its wording. One without a value meets none."""
    name, sign = split_key(key, samples.columns)
    wanted = list(value) if pd.api.types.is_list_like(value) else [value]
    column = labels.column(samples, name)
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        # 0.3, not 0.30000001192
        column = column.astype(str).astype(float)
    if sign != "=" and not missing.is_declared(samples):
        asked = labels.label_text(pd.Series(wanted, dtype=object)).tolist()
        column = missing.without(
            column, [one for one in missing.certain(column) if one not in asked]
        )
    role = f"column {shorten(column.name)}"
    present = labels.label_text(column).notna().to_numpy()
    if sign in _ORDERS:
        meets = np.all([_compare(column, sign, bound, role) for bound in wanted], axis=0)
    else:
        meets = labels.has_value(column, wanted, role) == (sign == "=")
    joined = (" or " if sign == "=" else " and ").join(map(str, wanted))
    return meets & present, f"where {column.name} {sign} {joined}"


def _compare(column: pd.Series, sign: str, bound: Any, role: str) -> np.ndarray:
    """Numbers or times, also where they are stored as text."""
    text = pd.concat([labels.label_text(column), labels.label_text(pd.Series([bound]))])
    values = pd.to_numeric(text, errors="coerce")
    if values.count() < text.count():
        times = pd.to_datetime(text, errors="coerce", format="ISO8601", utc=True)
        values = times if times.count() > values.count() else values
    if values.count() < text.count() or pd.isna(values.iloc[-1]):
        odd = text[values.isna() & text.notna()].tolist() or [bound]
        raise DataError(f"{sign} compares numbers or times, and {role} meets {shorten(odd[0])}.")
    return _ORDERS[sign](values.iloc[:-1], values.iloc[-1]).to_numpy()
