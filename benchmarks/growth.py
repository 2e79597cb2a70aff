"""Time and peak memory at ten times the size, against the design's costs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hdcov_dask as hd

from .harness import Row, in_fresh_process, race, slower, store, timed

CALLS = {
    "Gram matrix": lambda data: hd.gram(data),
    "Bandedness, six orders by pairs": lambda data: hd.bandedness_test(data, 1, route="pairs"),
    "Bandedness, orders 1 and 2": lambda data: hd.bandedness_test(data, 1, orders=(1, 2)),
    "Super-diagonals, 21 lags": lambda data: hd.superdiagonal_test(
        data, np.arange(data.shape[0]) % 2, max_lag=20
    ),
}
# The usual size, and the powers of n and p in the cost.
CASES = {
    "Gram matrix": (200, 100_000, 2, 1),
    "Bandedness, six orders by pairs": (50, 1000, 1, 2),
    "Bandedness, orders 1 and 2": (50, 30_000, 2, 1),
    "Super-diagonals, 21 lags": (100, 20_000, 2, 1),
}


def _run(name: str, path: Path) -> None:
    CALLS[name](hd.open_data(path))


def _times(name: str, usual: Path, large: Path) -> tuple[float, float]:
    """The usual size is repeated until it lasts as long as the large one. The best of many short
    runs would find a quiet moment of the machine, which a long run never gets."""
    few, many = (partial(CALLS[name], hd.open_data(path)) for path in (usual, large))
    (short,), _ = race(few, rounds=2)
    long, _ = timed(many)
    repeats = max(round(long / short), 1)
    rounds = 7 if long < 3 else 2

    def repeat() -> None:
        for _ in range(repeats):
            few()

    (repeated, long), _ = race(repeat, many, rounds=rounds)
    return repeated / repeats, long


def tenfold(folder: Path) -> Iterator[Row]:
    for name, (n, p, in_n, in_p) in CASES.items():
        _, usual_peak = in_fresh_process(_run, name, store(folder, n, p))
        for axis, shape, exponent in [("p", (n, 10 * p), in_p), ("n", (10 * n, p), in_n)]:
            usual, seconds = _times(name, store(folder, n, p), store(folder, *shape))
            _, peak = in_fresh_process(_run, name, store(folder, *shape))
            work, against = f"{name}, ten times {axis}", f"{n:,} × {p:,}"
            yield slower(f"{work}: time", against, seconds, usual, 10**exponent)
            flat = 1.2 if (name, axis) == ("Gram matrix", "p") else None
            yield Row(
                f"{work}: peak memory",
                against,
                peak / usual_peak,
                flat,
                f"{peak:.0f} MB, {usual_peak:.0f} MB",
            )
