"""What a caller can say about how an input is to be read."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from hdcov_dask.errors import DataError, check_choice, shorten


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

    def __post_init__(self) -> None:
        kinds = dict.fromkeys(("id_column", "variable", "sample_dim"), str | Integral)
        for name, kind in (
            kinds | dict.fromkeys(("transpose", "header"), Integral | np.bool_)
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
        names = ("variable", "sample_dim", "id_column", "header", "decimal")
        found = {name: getattr(self, name) for name in names} | {
            "transpose": self.transpose or None
        }
        return {name: value for name, value in found.items() if value is not None}

    @property
    def identity(self) -> bytes:
        """The options that decide a table's values, spelt as stored checkpoints hash them."""
        names = ("labels", "id_column", "transpose", "header", "decimal", "variable")
        return f"TableOptions({', '.join(f'{k}={getattr(self, k)!r}' for k in names)})".encode()
