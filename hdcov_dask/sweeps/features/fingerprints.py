"""A pass for each sample's fingerprint, where the storage cannot say whether values changed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from hdcov_dask.data.reader import Reader
from hdcov_dask.data.source import spans
from hdcov_dask.engine.base import Cost, Partial
from hdcov_dask.engine.budget import first_fit
from hdcov_dask.sweeps.features.panels import TALLEST, PanelSweep, panel_shapes


@dataclass(frozen=True, eq=False)
class FingerprintSweep(PanelSweep):
    title: ClassVar[str] = "Fingerprints"

    @classmethod
    def plan(cls, reader: Reader, budget: int) -> Self:
        return first_fit((cls(reader, *shape) for shape in panel_shapes(reader, TALLEST)), budget)

    def compute(self, tile: int, part: int) -> Partial:
        from hdcov_dask.kernels.fingerprint import add_fingerprints

        out = np.zeros(self.reader.shape[0], np.uint64)
        for columns in self.panels(part):
            for rows in spans(len(out), self.rows):
                add_fingerprints(out[rows], self.reader.read(rows, columns), columns.start)
        return {"fingerprints": out}

    def cost(self) -> Cost:
        n, p = self.reader.shape
        block = self.block_bytes(self.rows, self.width) + 8 * (self.rows + 2) * self.width
        return Cost(
            f"{self.rows:,} samples × {self.width:,} features",
            self.fixed_bytes + block + 24 * n,
            20.0 * n * p,
            *self.traffic(self.rows, self.width),
        )
