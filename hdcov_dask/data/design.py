"""Groups and responses, resolved against the samples and checked before any long work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.data import labels
from hdcov_dask.errors import DataError, count, listing, shorten

MIN_GROUP = 4


@dataclass(frozen=True, eq=False)
class Groups:
    """``codes`` indexes ``names``, for each of the samples at the positions ``kept``."""

    names: list[str]
    codes: np.ndarray
    kept: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.names))

    def require_two(self, what: str) -> None:
        if len(self.names) != 2:
            raise DataError(
                f"{what} compares two groups, and there are {len(self.names)}: "
                f"{listing(self.names)}. Pick two with compare=(a, b) (--compare A --compare B)."
            )


def column_names(values: Any, n_samples: int) -> list[str]:
    """The names, if ``values`` names columns rather than gives a value for each sample."""
    if isinstance(values, str):
        return [values]
    few = isinstance(values, list | tuple) and 0 < len(values) < min(n_samples, 2 * MIN_GROUP)
    return list(values) if few and all(isinstance(value, str) for value in values) else []


def per_sample(values: Any, samples: pd.DataFrame, role: str, hint: str = "") -> pd.DataFrame:
    if names := column_names(values, len(samples)):
        columns = [labels.column(samples, name, hint) for name in names]
        return pd.DataFrame({column.name: column.array for column in columns}, samples.index)
    return labels.align(values, samples, role)


def _crossed(table: pd.DataFrame) -> pd.Series:
    """One label a sample; several columns are crossed."""
    text = labels.label_text(table.iloc[:, 0])
    for position in range(1, table.shape[1]):
        text = text.str.cat(labels.label_text(table.iloc[:, position]).to_numpy(), sep=" / ")
    return text


def _role(table: pd.DataFrame) -> str:
    return " / ".join(shorten(name) for name in table.columns)


def resolve_groups(table: pd.DataFrame, compare: Sequence[Any] | None = None) -> Groups:
    text, role = _crossed(table), _role(table)
    names = sorted(text.dropna().unique(), key=_natural)
    if compare is None:
        labels.check_present(text, role)
        labels.check_distinct(names, role)
    else:
        wanted = list(compare) if pd.api.types.is_list_like(compare) else [compare]
        names = [labels.find_level(value, names, role) for value in wanted]
        if len(set(names)) < max(len(names), 2):
            raise DataError(f"compare needs two or more different groups, not {listing(wanted)}.")
    if len(names) < 2:
        raise DataError(f"There is only one group, {listing(names)}: nothing to compare it with.")
    codes = pd.Index(names, dtype=object).get_indexer(text)
    groups = Groups(names, codes[codes >= 0], np.flatnonzero(codes >= 0))
    for name, size in zip(names, groups.sizes, strict=True):
        if size < MIN_GROUP:
            many = len(names) > len(text) / MIN_GROUP
            raise DataError(
                f"Group {shorten(name)} has {count(size, 'sample')}, and a group needs at least "
                f"{MIN_GROUP}. "
                + (
                    f"{role} has {len(names):,} values: for a continuous one, test constancy."
                    if many
                    else "Pick the other groups with compare= (--compare)."
                )
            )
    return groups


def _natural(label: str) -> tuple[int, float, str]:
    """Numbers in numeric order, then text."""
    try:
        return (0, float(label), label) if label.lower() != "nan" else (1, 0, label)
    except ValueError:
        return (1, 0, label)


@dataclass(frozen=True, eq=False)
class Response:
    """Numeric ``values`` (n × d); or, with ``levels``, a single column of indices into them."""

    names: list[str]
    values: np.ndarray
    levels: list[str] | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """What a test knows of its samples."""

    groups: Groups | None = None
    response: Response | None = None

    @property
    def codes(self) -> np.ndarray | None:
        """The classes of samples that each have a mean of their own, if there are any."""
        if self.groups is not None:
            return self.groups.codes
        categorical = self.response is not None and self.response.levels is not None
        return self.response.values[:, 0] if self.response and categorical else None

    @property
    def names(self) -> list[str]:
        return [] if self.groups is None else self.groups.names


def resolve_response(table: pd.DataFrame) -> Response:
    table, role = table.infer_objects(), _role(table)
    columns = [table.iloc[:, position] for position in range(table.shape[1])]
    numeric = [column.dtype.kind in "iufMm" for column in columns]
    if not any(numeric):
        text = _crossed(table)
        labels.check_present(text, role)
        levels = sorted(text.unique(), key=_natural)
        labels.check_distinct(levels, role)
        if len(levels) < 2:
            raise DataError(f"The response {role} has one value only, {listing(levels)}.")
        _refuse_stray_words(text, role)
        codes = pd.Index(levels, dtype=object).get_indexer(text)
        return Response(list(table.columns), codes[:, None], levels)
    if not all(numeric):
        raise DataError(f"The response {role} mixes numeric and categorical columns.")
    values = np.column_stack([_numbers(column) for column in columns])
    return Response(list(table.columns), values)


def _refuse_stray_words(text: pd.Series, role: str) -> None:
    """Measurements with a word among them are not categories."""
    words = pd.to_numeric(text, errors="coerce").isna()
    if 0 < words.sum() < len(text) / 2 and text.nunique() > len(text) / MIN_GROUP:
        at = int(words.to_numpy().argmax())
        raise DataError(
            f"The response {role} is numeric, but sample {shorten(text.index[at])} "
            f"has {shorten(text.iloc[at])}."
        )


def _numbers(column: pd.Series) -> np.ndarray:
    role = f"The response {shorten(column.name)}"
    labels.check_present(column, role)
    if column.dtype.kind in "Mm":
        column = (column - column.min()) / pd.Timedelta(days=1)
    values = column.to_numpy(np.float64)
    if np.isinf(values).any():
        sample = column.index[np.isinf(values).argmax()]
        raise DataError(f"{role} is infinite for sample {shorten(sample)}.")
    if np.ptp(values) == 0:
        raise DataError(f"{role} has one value only, {values[0]:g}.")
    return values
