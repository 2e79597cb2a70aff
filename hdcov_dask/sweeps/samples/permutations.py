"""Permutations of a matrix that the client already holds, in batches on the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from hdcov_dask.data.source import length, spans
from hdcov_dask.engine.base import FLOP_RATE, Cost, Partial, Sweep, share, task_count

# Each batch has a random stream of its own, so the draws do not depend on the tasks.
_BATCH = 64


@dataclass(frozen=True, eq=False)
class PermutationSweep(Sweep):
    """Gives ``null``, a row for each permutation. Nothing is read: ``reader`` has no features.

    ``batch(rng, count)`` draws and evaluates some. One costs ``work`` operations, and the
    function holds ``held`` bytes.
    """

    count: int
    seed: int
    work: float
    held: int
    batch: Callable[[np.random.Generator, int], np.ndarray] = field(compare=False)
    title: ClassVar[str] = "Permutations"

    @property
    def held_bytes(self) -> int:
        return self.held

    @property
    def n_parts(self) -> int:
        return min(task_count(self.count * self.work / FLOP_RATE), -(-self.count // _BATCH))

    def compute(self, tile: int, part: int) -> Partial:
        mine = share(self.count, _BATCH, part, self.n_parts)
        batches = [
            self.batch(np.random.default_rng([self.seed, one.start]), length(one))
            for one in spans(mine.stop, _BATCH, mine.start)
        ]
        return {"null": np.concatenate(batches)}

    def merge(self, first: Partial, second: Partial) -> Partial:
        return {"null": np.concatenate([first["null"], second["null"]])}

    def cost(self) -> Cost:
        return Cost(f"{_BATCH} permutations", self.held, self.count * self.work, 0, 0)
