"""What a caller can say about how an input is to be read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from hdcov_dask.data.labels import MISSING_TEXT, label_text
from hdcov_dask.errors import DataError, check_choice, shorten

_LONG = ("feature_column", "value_column")


@dataclass(frozen=True)
class Reading:
    """The options of ``open_data``. ``as_text`` names label columns that keep their spelling."""

    labels: tuple[str, ...] = ()
    id_column: str | None = None
    transpose: bool | None = None
    header: bool | None = None
    decimal: str | None = None
    variable: str | None = None
    sample_dim: str | int | None = None
    as_text: tuple[str, ...] = ()
    feature_column: str | None = None
    value_column: str | None = None
    na_values: tuple[str, ...] | None = None
    keep_all: bool = False

    def __post_init__(self) -> None:
        if self.na_values is not None:
            object.__setattr__(self, "na_values", _spelt(self.na_values))
        kinds = dict.fromkeys(("id_column", "variable", "sample_dim", *_LONG), str | Integral)
        for name, kind in (
            kinds | dict.fromkeys(("transpose", "header", "keep_all"), Integral | np.bool_)
        ).items():
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):  # type: ignore[arg-type]
                wanted = "a name" if name in kinds else "True or False"
                raise DataError(f"{name} must be {wanted}, not {shorten(value)}.")
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))

    @property
    def given(self) -> dict[str, object]:
        """The options that only some formats use, where they ask for anything."""
        names = ("variable", "sample_dim", "id_column", "header", "decimal", *_LONG)
        found = {name: getattr(self, name) for name in names} | {
            "transpose": self.transpose or None
        }
        return {name: value for name, value in found.items() if value is not None}

    @property
    def missing(self) -> frozenset[str]:
        """The cells that are missing in a column of numbers."""
        return MISSING_TEXT.union(self.na_values or ())

    @property
    def identity(self) -> bytes:
        """The options that decide a table's values, spelt as stored checkpoints hash them."""
        names: tuple[str, ...] = (
            "labels",
            "id_column",
            "transpose",
            "header",
            "decimal",
            "variable",
        )
        names += tuple(name for name in (*_LONG, "na_values") if getattr(self, name) is not None)
        return f"TableOptions({', '.join(f'{k}={getattr(self, k)!r}' for k in names)})".encode()


def _spelt(given: object) -> tuple[str, ...]:
    """As labels are, so that −9 and −9.0 are one code."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[call-overload]
    if isinstance(given, Mapping) or not all(isinstance(one, str | Real) for one in values):
        raise DataError(f"na_values must be a list of words or numbers, not {shorten(given)}.")
    stripped = pd.Series(
        [one.strip() if isinstance(one, str) else one for one in values], dtype=object
    )
    return tuple(sorted(set(label_text(stripped).dropna())))
