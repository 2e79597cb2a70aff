"""Converting large tables, against ``pandas.read_csv``."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import hdcov_dask as hd

from .harness import Row, in_fresh_process, noise, slower, timed


def _table(folder: Path, n: int, p: int) -> Path:
    path = folder / f"{n}x{p}.csv"
    if not path.exists():
        cells = np.array([f"{value:.6f}" for value in noise(1, p + n, "float64")[0]], object)
        with path.open("w") as file:
            file.write(",".join(["id", "label", *(f"g{j}" for j in range(p))]) + "\n")
            for i in range(n):
                file.write(f"s{i},{'ab'[i % 2]},{','.join(cells[i : i + p])}\n")
    return path


def _convert(path: Path) -> tuple[float, float]:
    convert = hd.convert
    seconds, data = timed(lambda: convert(path, path.with_suffix(".zarr"), overwrite=True))
    return seconds, data.select(samples=[-1], features=[-1]).to_numpy().item()


def _pandas(path: Path) -> tuple[float, float]:
    seconds, frame = timed(lambda: pd.read_csv(path))
    return seconds, frame.iloc[-1, -1]


def conversion(folder: Path) -> Iterator[Row]:
    for n, p in [(5500, 20_000), (8, 1_000_000)]:
        path = _table(folder, n, p)
        (ours, found), peak = in_fresh_process(_convert, path)
        (theirs, expected), _ = in_fresh_process(_pandas, path)
        assert found == expected
        work = f"Converting a {n:,} × {p:,} CSV of {path.stat().st_size / 1e6:,.0f} MB"
        yield slower(work, "`pandas.read_csv`", ours, theirs, 2)
        yield Row(f"{work}: peak memory", "1 GB", peak / 1000, 1, f"{peak:.0f} MB")
