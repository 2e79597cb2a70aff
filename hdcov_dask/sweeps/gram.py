"""The gram sweep: sample-block pairs × feature panels, reduced to the n × n Gram matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from hdcov_dask.data.reader import Reader, refuse
from hdcov_dask.data.source import length, spans
from hdcov_dask.kernels.blas import mirror
from hdcov_dask.kernels.gram import GramTile, column_scatter, shift_of
from hdcov_dask.sweeps.base import Cost, Partial, ahead, block_pair, n_pairs
from hdcov_dask.sweeps.budget import first_fit
from hdcov_dask.sweeps.panels import PanelSweep, panel_shapes

TALLEST = 4096
LARGEST_VALUE = 1e150


@dataclass(frozen=True, eq=False)
class ProductSweep(PanelSweep):
    """What the sweeps of products between sample blocks share."""

    @property
    def depth(self) -> int:
        """Features cast at a time: about a second-level cache of them, but deep enough for BLAS."""
        return min(self.width, max(2**17 // self.rows, 512))

    @property
    def least_run(self) -> int:
        # Merging a tile costs as much as a few hundred features.
        return 4 * self.rows

    def multiply(
        self, tile: GramTile, down: slice, across: slice, panels: Iterable[slice]
    ) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
        """Accumulate ``tile``, yielding each step's first column, right side and shifted sides."""
        reader, first = self.reader, slice(0, min(3, self.reader.shape[0]))

        def read(columns: slice) -> tuple[slice, np.ndarray, np.ndarray, np.ndarray]:
            right = reader.read(across, columns)
            left = right if tile.symmetric else reader.read(down, columns)
            if reader.centre is not None:
                return columns, left, right, np.zeros((1, length(columns)))
            at_hand = across.start == 0 and across.stop >= first.stop
            return columns, left, right, right[first] if at_hand else reader.read(first, columns)

        for columns, left, right, reference in ahead(read, panels, reader.source.remote):
            shift = shift_of(reference)
            for step in spans(length(columns), self.depth):
                shifted = tile.add(left[:, step], right[:, step], shift[step])
                yield columns.start + step.start, right[:, step], shifted
            if not tile.is_finite():
                for values, rows in ((reference, first), (right, across), (left, down)):
                    refuse(values, ~(np.abs(values, dtype=float) < LARGEST_VALUE), rows, columns)

    def tile_bytes(self, down: int, across: int) -> int:
        """With ``down`` = 0 for a symmetric tile. A merge holds three tiles."""
        rows = down + across
        panels = self.block_bytes(rows + 3, self.width) + 8 * (rows + 8) * self.depth
        return self.fixed_bytes + panels + 24 * (down or across) * across


@dataclass(frozen=True, eq=False)
class GramSweep(ProductSweep):
    """Gives ``gram``, and in ``largest`` the scatter, position and total of the widest feature."""

    title: ClassVar[str] = "Gram matrix"

    @classmethod
    def plan(cls, reader: Reader, budget: int) -> Self:
        return first_fit((cls(reader, *shape) for shape in panel_shapes(reader, TALLEST)), budget)

    @property
    def n_tiles(self) -> int:
        return n_pairs(self.reader.shape[0], self.rows)

    def compute(self, tile: int, part: int) -> Partial:
        across, down = block_pair(tile, self.rows, self.reader.shape[0])
        sums = GramTile(length(down), length(across), self.depth, down == across)
        largest = np.zeros(3)
        for start, _, shifted in self.multiply(sums, down, across, self.panels(part)):
            if tile == 0:
                scatter = column_scatter(shifted[0])
                here = np.array([scatter.max(), start + scatter.argmax(), scatter.sum()])
                largest = _larger(largest, here)
        return {"gram": sums.total(), "largest": largest}

    def merge(self, first: Partial, second: Partial) -> Partial:
        largest = _larger(first["largest"], second["largest"])
        return {"gram": first["gram"] + second["gram"], "largest": largest}

    def absorb(self, total: Partial, tile: int, closed: Partial) -> None:
        n = self.reader.shape[0]
        if tile == 0:
            total.update(gram=np.zeros((n, n)), largest=closed["largest"])
        across, down = block_pair(tile, self.rows, n)
        total["gram"][down, across] = closed["gram"]
        if tile == self.n_tiles - 1:
            mirror(total["gram"])

    def cost(self) -> Cost:
        n, p = self.reader.shape
        blocks = -(-n // self.rows)
        return Cost(
            f"{self.rows:,} × {self.rows:,} samples, {self.width:,} features at a time",
            self.tile_bytes(self.rows if blocks > 1 else 0, self.rows),
            # Casting a value costs about as much as 40 operations of a product.
            float(n + 40 * blocks) * n * p,
            *self.traffic(self.rows, self.width, blocks),
        )


def _larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    winner = first if first[0] >= second[0] else second
    return np.array([winner[0], winner[1], first[2] + second[2]])
