"""The permutations that a study design allows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from math import lgamma

import numpy as np


class Exchange:
    """Whole subjects move onto subjects with as many samples in each stratum, and a subject's
    samples are shuffled within each stratum.

    The draws depend on the order of the samples, never on the codes that name their classes.
    """

    def __init__(self, strata: np.ndarray, subjects: np.ndarray) -> None:
        seen: dict[int, int] = {}
        self.strata = np.array([seen.setdefault(code, len(seen)) for code in strata.tolist()])
        members: dict[int, list[int]] = {}
        for sample in np.argsort(self.strata, kind="stable").tolist():
            members.setdefault(subjects[sample], []).append(sample)
        alike: dict[tuple[int, ...], list[list[int]]] = {}
        for own in members.values():
            alike.setdefault(tuple(self.strata[own]), []).append(own)
        # Each class has a row for each of its subjects.
        self.classes = [np.array(rows) for rows in alike.values()]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Orders of the samples, one a row."""
        orders = np.empty((count, len(self.strata)), np.intp)
        for rows in self.classes:
            moved = rows[rng.permuted(np.tile(np.arange(len(rows)), (count, 1)), axis=1)]
            if rows.shape[1] > 1:
                keys = rng.random(moved.shape) + self.strata[rows[0]]
                moved = np.take_along_axis(moved, keys.argsort(axis=2), axis=2)
            orders[:, rows] = moved
        return orders

    def relabellings(self, labels: np.ndarray) -> float:
        """How many different assignments of these labels the permutations make; capped at 1e18."""
        log = 0.0
        for rows in self.classes:
            strata = self.strata[rows[0]].tolist()
            patterns = [
                tuple(sorted(zip(strata, own, strict=True))) for own in labels[rows].tolist()
            ]
            log += _log_arrangements(patterns)
            # Within a subject, the labels are arranged in each stratum apart.
            log += sum(_log_arrangements(own) - _log_arrangements(strata) for own in patterns)
        return float(np.round(np.exp(min(log, np.log(1e18)))))


def _log_arrangements(items: Iterable[object]) -> float:
    counts = Counter(items).values()
    return lgamma(sum(counts) + 1) - sum(lgamma(count + 1) for count in counts)
