"""Tests on buckets, on two workers of 1 GB: their time, and the client's memory as n grows."""

from __future__ import annotations

import gc
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hdcov_dask as hd
from hdcov_dask.engine.cluster import connect

from .harness import Row, peak_megabytes, race, slower, store

TESTS = {
    "Homogeneity": (hd.homogeneity_test, "group"),
    "Proportionality": (hd.proportionality_test, "group"),
    "Constancy": (hd.constancy_test, "dose"),
    "Correlations": (hd.correlation_test, "group"),
}


def _labelled(path: Path) -> hd.Data:
    data, rng = hd.open_data(path), np.random.default_rng(0)
    n = data.shape[0]
    return data.with_labels(group=np.arange(n) % 2, age=rng.random(n), dose=rng.random(n))


def any_n(folder: Path) -> Iterator[Row]:
    for n, p, chunks in [(200_000, 100, (10_000, 100)), (30_000, 2000, (500, 2000))]:
        data, shape = _labelled(store(folder, n, p, chunks=chunks)), f"{n:,} × {p:,}"
        with connect(workers=2, worker_memory="1GB") as client:
            workers = set(client.nthreads())
            (published, *seconds), (_, *results) = race(
                partial(hd.homogeneity_test, data, "group", calibration="published", client=client),
                *(
                    partial(f, data, by, covariates="age", client=client)
                    for f, by in TESTS.values()
                ),
                rounds=2,
            )
            peak = max(client.run(peak_megabytes).values())
            assert set(client.nthreads()) == workers, "a worker restarted"
        assert {result.calibration for result in results} == {"buckets"}
        for name, own in zip(TESTS, seconds, strict=True):
            work = f"{name} with a covariate, {shape}"
            yield slower(work, "published homogeneity, without it", own, published, 5)
        yield Row(
            f"All of these, {shape}: a worker's peak",
            "its limit of 1 GB",
            peak / 1000,
            1,
            f"{peak:.0f} MB",
        )


def client_memory(folder: Path) -> Iterator[Row]:
    """What the call allocates in this process, beyond the data's labels, which it is given."""
    sets = [_labelled(store(folder, n, 100, chunks=(10_000, 100))) for n in (20_000, 200_000)]
    labels = np.ptp([data.samples.memory_usage(deep=True).sum() for data in sets])
    with connect(workers=2, worker_memory="1GB") as client:
        for name, (test, by) in TESTS.items():
            peaks = []
            # The first two runs warm up whatever is loaded once.
            for data in sets * 2:
                gc.collect()
                tracemalloc.start()
                test(data, by, covariates="age", client=client)
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
            growth = peaks[3] - peaks[2]
            measured = f"{peaks[2] / 1e6:.0f} to {peaks[3] / 1e6:.0f} MB, {labels / 1e6:.0f} MB"
            work = f"{name}, 20,000 to 200,000 × 100: growth of the client's peak"
            yield Row(work, "that of the ids and three labels", growth / labels, 1, measured)
