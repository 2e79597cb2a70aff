"""Seeded permutations, and the p-value that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdcov_dask.errors import DataError, check_integer
from hdcov_dask.inference.exchange import Exchange
from hdcov_dask.inference.finding import Finding
from hdcov_dask.limits import MAX_RESAMPLES

_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class Resampling:
    count: int
    seed: Any

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "count", check_integer("n_resamples", self.count, 1, MAX_RESAMPLES)
        )
        try:
            self.generator()
        except (TypeError, ValueError):
            raise DataError(f"rng must be a seed or a Generator, not {self.seed!r}.") from None

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def apart(self, purpose: int) -> np.random.Generator:
        """A stream of its own. ``spawn`` would change the caller's seed, if it has state."""
        return np.random.default_rng([purpose, int(self.generator().integers(2**62))])

    def null(
        self, statistics: Callable[[np.ndarray], np.ndarray], n: int, values_each: int
    ) -> np.ndarray:
        """``statistics`` of batches of permutations (one a row), sized by the values each needs."""
        rng, size = self.generator(), max(_BATCH_VALUES // values_each, 8)
        batches = (min(size, self.count - done) for done in range(0, self.count, size))
        orders = (rng.permuted(np.tile(np.arange(n), (rows, 1)), axis=1) for rows in batches)
        return np.concatenate([statistics(order) for order in orders])


@dataclass(frozen=True, eq=False)
class Trial:
    """``statistics`` takes orders of ``n`` samples, one a row: any, or those of an ``exchange``.

    One order costs ``work`` operations and ``values_each`` working values.
    """

    statistics: Callable[[np.ndarray], np.ndarray]
    n: int
    exchange: Exchange | None = None
    values_each: int = 1
    work: float = 0.0
    held_bytes: int = 0

    def batch(self, rng: np.random.Generator, count: int) -> np.ndarray:
        assert self.exchange is not None
        return self.statistics(self.exchange.draw(rng, count))


def permutation_pvalue(observed: float, null: np.ndarray) -> float:
    ties = 1e-9 * np.abs(null).mean()
    return (1 + np.count_nonzero(null >= observed - ties)) / (len(null) + 1)


def calibrate(
    finding: Finding, observed: float, null: np.ndarray, relabellings: float = np.inf
) -> Finding:
    """Give a finding the permutations' p-value, and their histogram in standard deviations.

    The p-value is no finer than the number of ``relabellings`` that they were drawn from.
    """
    finding.pvalue, finding.calibration = permutation_pvalue(observed, null), "robust"
    centre, spread = null.mean(), null.std() or 1.0
    counts, edges = np.histogram((null - centre) / spread, 30)
    finding.details |= {
        "null_bin": ("null_bin", (edges[:-1] + edges[1:]) / 2),
        "null_count": ("null_bin", counts),
        "permutation_z": (observed - centre) / spread,
    }
    if finding.pvalue < 1 / relabellings:
        finding.pvalue = 1 / relabellings
        finding.notes.append(
            f"The design allows only {relabellings:,.0f} relabellings, so the p-value "
            "cannot be smaller."
        )
    elif finding.pvalue == 1 / (len(null) + 1):
        finding.notes.append(
            f"The p-value is at the floor of {len(null):,} permutations, 1/{len(null) + 1:,}, and "
            "may be smaller. Raise n_resamples to resolve it."
        )
    return finding
