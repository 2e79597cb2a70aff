"""Time and peak memory at ten times the size, against the design's costs."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdcov_dask as hd

from .harness import Row, in_fresh_process, store, timed

CALLS = {
    "Gram matrix": lambda data: hd.gram(data),
    "Bandedness, six orders": lambda data: hd.bandedness_test(data, 1),
    "Bandedness, orders 1 and 2": lambda data: hd.bandedness_test(data, 1, orders=(1, 2)),
    "Super-diagonals, 21 lags": lambda data: hd.superdiagonal_test(
        data, np.arange(data.shape[0]) % 2, max_lag=20
    ),
}
# The usual size, and the powers of n and p in the cost.
CASES = {
    "Gram matrix": (200, 100_000, 2, 1),
    "Bandedness, six orders": (50, 1000, 1, 2),
    "Bandedness, orders 1 and 2": (50, 30_000, 2, 1),
    "Super-diagonals, 21 lags": (100, 20_000, 2, 1),
}


def _run(name: str, path: Path) -> float:
    data = hd.open_data(path)
    CALLS[name](data.select(samples=slice(20), features=slice(30)))  # imports and compiles
    times: list[float] = []
    while sum(times) < 5:  # short runs are noisy, so take the best of several
        times.append(timed(lambda: CALLS[name](data))[0])
    return min(times)


def tenfold(folder: Path) -> Iterator[Row]:
    for name, (n, p, in_n, in_p) in CASES.items():
        usual, usual_peak = in_fresh_process(_run, name, store(folder, n, p))
        for axis, shape, exponent in [("p", (n, 10 * p), in_p), ("n", (10 * n, p), in_n)]:
            seconds, peak = in_fresh_process(_run, name, store(folder, *shape))
            work, against = f"{name}, ten times {axis}", f"{n:,} × {p:,}"
            yield Row(
                f"{work}: time",
                against,
                seconds / usual,
                10**exponent,
                f"{seconds:.3g} s, {usual:.3g} s",
            )
            flat = 1.2 if (name, axis) == ("Gram matrix", "p") else None
            yield Row(
                f"{work}: peak memory",
                against,
                peak / usual_peak,
                flat,
                f"{peak:.0f} MB, {usual_peak:.0f} MB",
            )
