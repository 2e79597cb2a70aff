"""Bandedness and the bandwidth search by tuples of samples, in time linear in p."""

from __future__ import annotations

import multiprocessing
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr
from distributed import Client

import hdcov_dask as hd
from hdcov_dask.engine.cluster import connect

from .harness import Row, agree, faster, in_fresh_process, peak_megabytes, slower, store, timed

CALLS = {
    "test": lambda data, **options: hd.bandedness_test(data, 1, **options),
    "search": lambda data, **options: hd.estimate_bandwidth(
        data, max_bandwidth=20, orders=(1, 2), **options
    ),
}


def _run(name: str, path: Path, route: str = "auto") -> tuple[float, np.ndarray]:
    """The best time within ten seconds, or of one run, and the z values."""
    data, times = hd.open_data(path), list[float]()
    CALLS[name](data.select(samples=slice(12), features=slice(300)), route="tuples")  # compiles
    while sum(times) < 10:
        seconds, result = timed(lambda: CALLS[name](data, route=route))
        times.append(seconds)
    return min(times), result.details["z"].to_numpy()


def against_pairs(folder: Path) -> Iterator[Row]:
    small = store(folder, 50, 20_000)
    (pairs, expected), (_, found) = _run("test", small, "pairs"), _run("test", small, "tuples")
    agree(found, expected, 1e-8)
    ours, _ = _run("test", store(folder, 50, 200_000))
    work = "Six orders, bandwidth 1, 50 × 200,000"
    yield faster(work, "the pairs sweep: 100 times 50 × 20,000", ours, 100 * pairs, 8)


def linear(folder: Path) -> Iterator[Row]:
    for name, work, n in [
        ("test", "Six orders, bandwidth 1", 24),
        ("search", "Bandwidth search to 20, orders 1 and 2", 100),
    ]:
        ((usual, _), usual_peak), ((seconds, _), peak) = (
            in_fresh_process(_run, name, store(folder, n, p)) for p in (20_000, 200_000)
        )
        work, against = f"{work}, {n} × 200,000", f"{n} × 20,000"
        yield slower(f"{work}: time", against, seconds, usual, 12)
        measured = f"{peak:.0f} MB, {usual_peak:.0f} MB"
        yield Row(f"{work}: peak memory", against, peak / usual_peak, 1.2, measured)


def _attempt(address: str, path: Path, saved: Path) -> None:
    hd.bandedness_test(path, 1, client=Client(address), checkpoint=saved, progress=True)


def million(folder: Path, n: int = 50, p: int = 1_000_000) -> Iterator[Row]:
    """The client is killed in the last sweep, and a new cluster resumes."""
    path, saved = store(folder, n, p), folder / "million.checkpoint"
    shutil.rmtree(saved, ignore_errors=True)
    with connect(workers=2, worker_memory="1GB") as client:
        plan, began = hd.plan(hd.bandedness_test, path, 1, client=client), time.perf_counter()
        arguments = client.scheduler.address, path, saved
        attempt = multiprocessing.get_context("spawn").Process(target=_attempt, args=arguments)
        attempt.start()
        last = max(at for at, step in enumerate(plan.steps, 1) if "tuples" in step.title)
        while attempt.is_alive() and not list(saved.glob(f"{last}-*.npz")):
            time.sleep(1)
        assert attempt.is_alive(), "the first attempt ended by itself"
        attempt.kill()
        first, peaks = time.perf_counter() - began, [*client.run(peak_megabytes).values()]
    with connect(workers=2, worker_memory="1GB") as client:
        workers = set(client.nthreads())
        second, result = timed(
            lambda: hd.bandedness_test(path, 1, client=client, checkpoint=saved, progress=True)
        )
        peak = max(*peaks, *client.run(peak_megabytes).values())
        assert set(client.nthreads()) == workers, "a worker restarted"
    x = zarr.open_array(path)[:].astype(float)
    x -= x.mean(axis=0)
    band = np.sum(x * x) + 2 * np.sum(x[:, 1:] * x[:, :-1])
    agree(result.details["estimate"][0], (np.sum(x.sum(axis=1) ** 2) - band) / (n - 1), 1e-8)
    work, minutes = f"Six orders, {n} × {p:,}", (first + second) / 60
    measured = f"{first / 60:.1f} min, killed, then {second / 60:.1f} min"
    yield Row(f"{work}, resumed from a checkpoint", "90 minutes", minutes / 90, 1, measured)
    yield Row(f"{work}: a worker's peak", "its limit of 1 GB", peak / 1000, 1, f"{peak:.0f} MB")
    factor = max(plan.seconds / 60 / minutes, minutes * 60 / plan.seconds)
    measured = f"{plan.seconds / 60:.1f} min, {minutes:.1f} min; {plan.tasks:,} tasks"
    yield Row(f"{work}: the plan's time (factor)", "the run's", factor, 2, measured)
    print(f"z by order, under a true null: {result.details['z'].to_numpy().round(2)}")
