"""What the plans predict for large clusters: ``python -m benchmarks.predictions``."""

from __future__ import annotations

import numpy as np
import zarr

import hdcov_dask as hd
from hdcov_dask.engine.budget import size
from hdcov_dask.progress import duration

JOBS = {
    "Gram matrix, 2,000 × 10,000,000": (2000, 10**7, lambda x: hd.plan(hd.gram, x)),
    "Bandedness, six orders, k = 1, 100 × 1,000,000": (
        100,
        10**6,
        lambda x: hd.plan(hd.bandedness_test, x, 1),
    ),
    "Super-diagonals, 15,849 lags, 200 × 1,000,000": (
        200,
        10**6,
        lambda x: hd.plan(hd.superdiagonal_test, x, np.arange(200) % 2),
    ),
}


def main() -> None:
    print("| job | tasks | read | 100 cores | 1,000 cores |\n| --- | --- | --- | --- | --- |")
    for name, (n, p, planner) in JOBS.items():
        plan = planner(zarr.create_array({}, shape=(n, p), dtype="f4", chunks=(min(n, 500), 2048)))
        row = [name, f"{plan.tasks:,}", size(plan.bytes_read)]
        for cores in (100, 1000):
            seconds = sum(step.core_seconds / min(cores, step.tasks) for step in plan.steps)
            load = f"{plan.tasks / seconds:,.0f} tasks/s, {size(plan.bytes_read / seconds)}/s"
            row.append(f"{duration(seconds)}; {load}")
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
