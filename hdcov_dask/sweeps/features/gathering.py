"""One pass that brings a selection of features, small enough to hold, to the client."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from hdcov_dask.data.arrays import InMemory
from hdcov_dask.data.reader import Reader
from hdcov_dask.data.source import block
from hdcov_dask.engine.base import FLOP_RATE, READ_RATE, Cost, Partial, Sweep
from hdcov_dask.engine.budget import first_fit
from hdcov_dask.sweeps.features.staging import blocks_along_chunks


@dataclass(frozen=True, eq=False)
class GatherSweep(Sweep):
    """Gives ``values``, read along the chunks."""

    rows: int
    width: int
    title: ClassVar[str] = "Gathering the features"

    @classmethod
    def plan(cls, reader: Reader, budget: int) -> Self:
        return first_fit((cls(reader, *shape) for shape in blocks_along_chunks(reader)), budget)

    @property
    def n_tiles(self) -> int:
        n, p = self.reader.shape
        return -(-n // self.rows) * -(-p // self.width)

    @property
    def n_parts(self) -> int:
        return 1

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(np.float64) if self.reader.is_prepared else self.reader.source.dtype

    def _box(self, tile: int) -> tuple[slice, slice]:
        n, p = self.reader.shape
        down, across = divmod(tile, -(-p // self.width))
        return block(down, self.rows, n), block(across, self.width, p)

    def compute(self, tile: int, part: int) -> Partial:
        return {"values": np.array(self.reader.read(*self._box(tile)))}

    def absorb(self, total: Partial, tile: int, closed: Partial) -> None:
        if tile == 0:
            total["values"] = np.zeros(self.reader.shape, self._dtype)
        total["values"][self._box(tile)] = closed["values"]

    def cost(self) -> Cost:
        needed, read = self.traffic(self.rows, self.width)
        return Cost(
            f"{self.rows:,} samples × {self.width:,} features",
            self.fixed_bytes + self.block_bytes(self.rows, self.width),
            needed * FLOP_RATE / READ_RATE,
            needed,
            read,
        )

    def staged(self, reader: Reader, sums: Partial | None = None) -> Reader:
        """Over the gathered values or, for a plan, over a stand-in."""
        n, p = reader.shape
        values = sums["values"] if sums else np.broadcast_to(np.zeros(1, self._dtype), (n, p))
        return replace(reader, source=InMemory(values), rows=range(n), columns=range(p))
