"""Timing side by side, peak memory, and the stores that the suites share."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hdcov_dask.data.source import spans


@dataclass(frozen=True)
class Row:
    """``value`` must be at most ``target``, or with ``at_least``, at least it."""

    work: str
    against: str
    value: float
    target: float | None
    measured: str
    at_least: bool = False

    def __str__(self) -> str:
        goal = ""
        if self.target is not None:
            met = self.value >= self.target if self.at_least else self.value <= self.target
            goal = f"{'≥' if self.at_least else '≤'} {self.target:g}{'' if met else ', **missed**'}"
        return f"| {self.work} | {self.against} | {self.measured} | {self.value:.3g} | {goal} |"


HEADER = "| work | against | measured | ratio | target |\n| --- | --- | --- | --- | --- |"


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def race(*actions: Callable[[], Any], rounds: int = 3) -> tuple[list[float], list[Any]]:
    """Each action's best time and its result. They take turns, so that drift hits all alike."""
    best, results = [np.inf] * len(actions), [None] * len(actions)
    for _ in range(rounds):
        for at, action in enumerate(actions):
            results[at] = None
            seconds, results[at] = timed(action)
            best[at] = min(best[at], seconds)
    return best, results


def slower(work: str, against: str, ours: float, theirs: float, target: float | None) -> Row:
    return Row(work, against, ours / theirs, target, f"{ours:.3g} s, {theirs:.3g} s")


def faster(work: str, against: str, ours: float, theirs: float, target: float | None) -> Row:
    return Row(
        f"{work} (speed-up)", against, theirs / ours, target, f"{ours:.3g} s, {theirs:.3g} s", True
    )


def peak_megabytes() -> float:
    """This process's highest resident memory so far (Linux)."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def _measure(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    return function(*arguments), peak_megabytes()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's result, and its process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, arguments).result()


def noise(n: int, p: int, dtype: str = "float32", seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if dtype == "int8":
        return rng.integers(0, 3, (n, p), np.int8)
    return rng.standard_normal((n, p), np.dtype(dtype))


def store(
    folder: Path, n: int, p: int, dtype: str = "float32", chunks: tuple[int, int] | None = None
) -> Path:
    """A store of noise with zarr's default codec (zstd), kept between runs."""
    chunks = chunks or (min(n, 500), min(p, 2000))
    path = folder / f"{n}x{p}-{dtype}-{chunks[0]}x{chunks[1]}.zarr"
    if not path.exists():
        draft = path.with_suffix(".partial")
        array = zarr.create_array(draft, shape=(n, p), dtype=dtype, chunks=chunks, overwrite=True)
        for rows in spans(n, max(2**26 // p // chunks[0], 1) * chunks[0]):
            array[rows] = noise(rows.stop - rows.start, p, dtype, rows.start)
        draft.rename(path)
    return path


def bed_file(folder: Path, n: int, p: int, missing: float = 0) -> Path:
    """PLINK's three files with random calls, kept between runs. 4 must divide n."""
    path, rng = folder / f"{n}x{p}-{round(100 * missing)}.bed", np.random.default_rng(0)
    if not path.exists():
        complete = [byte for byte in range(256) if all(byte >> at & 3 != 1 for at in (0, 2, 4, 6))]
        path.with_suffix(".fam").write_text("".join(f"f s{at} 0 0 0 -9\n" for at in range(n)))
        path.with_suffix(".bim").write_text("".join(f"1 v{at} 0 {at + 1} A G\n" for at in range(p)))
        with path.with_suffix(".partial").open("wb") as file:
            file.write(b"\x6c\x1b\x01")
            for part in spans(p * n // 4, 2**24):
                packed = rng.choice(np.array(complete, np.uint8), part.stop - part.start)
                for at in (0, 2, 4, 6) if missing else ():
                    lost = rng.random(len(packed)) < missing
                    packed[lost] = packed[lost] & ~np.uint8(3 << at) | 1 << at
                file.write(packed.data)
        path.with_suffix(".partial").rename(path)
    return path


def agree(first: Any, second: Any, tolerance: float = 1e-9) -> None:
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance * np.abs(second).max())


def centred(gram: np.ndarray) -> np.ndarray:
    return gram - gram.mean(axis=0) - gram.mean(axis=1, keepdims=True) + gram.mean()
