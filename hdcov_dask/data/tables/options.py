"""What a caller can say about a table, and the limits on one."""

from __future__ import annotations

from dataclasses import dataclass

from hdcov_dask.errors import check_choice

MAX_LINE = 2**28
MAX_COLUMNS = 10_000_000
# A packed file is refused once it has expanded past the floor and by more than the ratio.
EXPANSION_FLOOR = 2**25
MAX_EXPANSION = 500
MAX_WORKBOOK = 2**32


@dataclass(frozen=True)
class TableOptions:
    labels: tuple[str, ...] = ()
    id_column: str | None = None
    transpose: bool | None = None
    header: bool | None = None
    decimal: str | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
