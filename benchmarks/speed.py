"""Each sweep against the matrix product, or the reading, that bounds it."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import s3fs
import zarr
from threadpoolctl import threadpool_limits

import hdcov_dask as hd
from tests import servers

from .harness import Row, agree, centred, faster, noise, race, slower, store, timed


def gram(folder: Path) -> Iterator[Row]:
    path = store(folder, 2000, 100_000)
    x, lazy = zarr.open_array(path)[:].astype(np.float64), da.from_zarr(path).astype(np.float64)
    (ours, numpy), (found, expected) = race(lambda: hd.gram(path), lambda: x @ x.T)
    agree(found.matrix, centred(expected))
    work = "Gram matrix, 2,000 × 100,000 float32 store"
    yield slower(work, "NumPy's `x @ x.T` in memory, float64", ours, numpy, 1.1)
    with threadpool_limits(1):
        (theirs,), (expected,) = race((lazy @ lazy.T).compute, rounds=2)
    agree(found.matrix, centred(expected))
    yield faster(work, "`dask.array`'s `x @ x.T` in float64", ours, theirs, 1.7)

    x = x[:1000]
    product, matrix = race(lambda: x @ x.T, rounds=2)[0][0], hd.gram(x)
    groups, response = np.arange(1000) % 2, np.arange(1000.0)
    for name, test, values in [
        ("Homogeneity", hd.homogeneity_test, groups),
        ("Proportionality", hd.proportionality_test, groups),
        ("Constancy", hd.constancy_test, response),
    ]:
        seconds, _ = timed(lambda test=test, values=values: test(matrix, values))
        yield slower(
            f"{name} from a Gram, n = 1,000, 1,999 permutations",
            "that n × 100,000 product",
            seconds,
            product,
            20,
        )


def designs(folder: Path) -> Iterator[Row]:
    rng, matrix = np.random.default_rng(0), hd.gram(noise(1000, 5000))
    covariates, groups = rng.standard_normal((1000, 10)), np.arange(1000) // 500
    orders = [rng.permutation(1000) for _ in range(1999)]

    def gather() -> None:
        for order in orders:
            matrix.matrix[np.ix_(order, order)]

    def test(**design: np.ndarray) -> None:
        # One thread, as the gathering has.
        with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
            hd.homogeneity_test(matrix, groups, covariates=covariates, **design)

    (gathering, *ours), _ = race(
        gather, test, lambda: test(subjects=np.arange(1000) // 2), rounds=2
    )
    for more, seconds in zip(["", " and 500 subjects"], ours, strict=True):
        work = f"Homogeneity from a Gram with ten covariates{more}, n = 1,000, one thread"
        yield slower(work, "1,999 times `M[np.ix_(order, order)]`", seconds, gathering, 3)


def wide(folder: Path) -> Iterator[Row]:
    path = store(folder, 200, 1_000_000)
    array = zarr.open_array(path)

    def read() -> None:
        for start in range(0, array.shape[1], 40_000):
            array[:, start : start + 40_000]

    (ours, reading), _ = race(lambda: hd.gram(path), read, rounds=5)
    yield slower("Gram matrix, 200 × 1,000,000", "reading the store with zarr", ours, reading, 1.5)


def layouts(folder: Path) -> Iterator[Row]:
    for n, p in [(2000, 100_000), (200, 1_000_000)]:
        shapes = {"one row a chunk": (1, p), "100 × 100 chunks": (100, 100)}
        paths = [store(folder, n, p), *(store(folder, n, p, chunks=c) for c in shapes.values())]
        (best, *others), _ = race(
            *(lambda path=path: hd.gram(path) for path in paths), rounds=2 if n > 200 else 5
        )
        for name, seconds in zip(shapes, others, strict=True):
            yield slower(
                f"Gram matrix, {n:,} × {p:,}, {name}", "chunks of 2,000 features", seconds, best, 2
            )


def object_storage(folder: Path) -> Iterator[Row]:
    os.environ.update(servers.ENVIRONMENT)
    path = store(folder, 2000, 100_000, "int8")
    with servers.s3() as endpoint:
        url = f"{servers.make_bucket(endpoint)}/x.zarr"
        s3fs.S3FileSystem(**servers.s3_options(endpoint)).put(str(path), url, recursive=True)
        with servers.Proxy(endpoint, 0.05) as slow, servers.Proxy(endpoint) as quick:
            runs = [
                lambda proxy=proxy: hd.gram(
                    hd.open_data(url, storage_options=servers.s3_options(proxy.endpoint))
                )
                for proxy in (slow, quick)
            ]
            (delayed, direct), (first, second) = race(*runs)
    np.testing.assert_array_equal(first.matrix, second.matrix)
    yield slower(
        "A 2,000 × 100,000 int8 store on loopback S3, 50 ms a request",
        "no delay",
        delayed,
        direct,
        1.3,
    )


def pairs(folder: Path) -> Iterator[Row]:
    x = noise(100, 5000, "float64")
    compiling, _ = timed(lambda: hd.bandedness_test(x[:, :20], 1))
    (ours, product), (result, scatter) = race(lambda: hd.bandedness_test(x, 1), lambda: x.T @ x)
    covariance = (scatter - 100 * np.outer(x.mean(axis=0), x.mean(axis=0))) / 99
    agree(result.details["estimate"][0], 2 * np.triu(covariance, 2).sum())
    work = f"Bandedness, six exact orders, bandwidth 1, 100 × 5,000 (compiling: {compiling:.1f} s)"
    yield slower(work, "one `x.T @ x`", ours, product, 100)


def lags(folder: Path) -> Iterator[Row]:
    x, groups = noise(200, 20_000, "float64"), np.arange(200) // 100
    (ours, products), (result, _) = race(
        lambda: hd.superdiagonal_test(x, groups, max_lag=299),
        lambda: [x @ x.T for _ in range(300)],
    )
    alone = hd.superdiagonal_test(x, groups, max_lag=2, calibration="published")
    agree(result.details["estimate"][:3], alone.details["estimate"])
    yield slower(
        "Super-diagonals, 300 lags, 200 × 20,000", "300 products `x @ x.T`", ours, products, 1.5
    )


def _plain_ahmad(x: np.ndarray, y: np.ndarray) -> float:
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)

    def own(v: np.ndarray) -> float:
        g, n = v @ v.T, len(v)
        terms = (
            (n - 1) * (n - 2) * np.sum(g**2)
            + np.trace(g) ** 2
            - n * (n - 1) * np.sum(np.diag(g) ** 2)
        )
        return terms / (n * (n - 1) * (n - 2) * (n - 3))

    cross = np.sum((x @ y.T) ** 2) / ((len(x) - 1) * (len(y) - 1))
    return (own(x) + own(y) - 2 * cross) / (2 * cross * (1 / len(x) + 1 / len(y)))


def sets(folder: Path) -> Iterator[Row]:
    """The loop gets the data in memory, and is timed on every tenth set."""
    path, rng = store(folder, 200, 20_000), np.random.default_rng(0)
    listed = {f"{at:04}": rng.permutation(20_000)[:100] for at in range(5000)}
    values, groups, some = zarr.open_array(path)[:], np.arange(200) % 2, list(listed)[::10]
    (ours, loop), (scan, singles) = race(
        lambda: hd.scan(hd.homogeneity_test, path, groups, sets=listed),
        lambda: [hd.homogeneity_test(values[:, listed[name]], groups).estimate for name in some],
        rounds=2,
    )
    agree(scan.to_frame().set_index("set")["estimate"][some], singles)
    yield faster(
        "5,000 sets of 100, 200 × 20,000", "a loop over `homogeneity_test`", ours, 10 * loop, 5
    )


def overhead(folder: Path) -> Iterator[Row]:
    x, groups = noise(60, 2000, "float64"), np.arange(60) // 30
    (ours, plain), (result, expected) = race(
        lambda: hd.homogeneity_test(x, groups, calibration="published"),
        lambda: _plain_ahmad(x[:30], x[30:]),
        rounds=30,
    )
    agree(result.statistic, expected)
    measured = f"{1000 * ours:.1f} ms, {1000 * plain:.1f} ms"
    yield Row(
        "Ahmad, published, 60 × 2,000 (extra ms)",
        "the same sums in NumPy",
        1000 * (ours - plain),
        20,
        measured,
    )


def start_up(folder: Path) -> Iterator[Row]:
    table = pd.DataFrame(noise(200, 60)).add_prefix("f").assign(group=["a", "b"] * 100)
    table.to_csv(path := folder / "small.csv", index=False)
    # Both sides keep their bytecode, as an installation does.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    run = partial(subprocess.run, check=True, capture_output=True, env=environment)
    command = [Path(sys.executable).with_name("hdcov"), "homogeneity", path, "--groups", "group"]
    imports = "import pandas, scipy.special"
    (ours, theirs), _ = race(
        partial(run, command), partial(run, [sys.executable, "-c", imports]), rounds=25
    )
    yield slower("`hdcov homogeneity` on a 200 × 60 CSV", f"`{imports}`", ours, theirs, 2)


def appending(folder: Path) -> Iterator[Row]:
    data = hd.open_data(store(folder, 2100, 100_000))
    state = folder / "state" / "gram.npz"
    state.unlink(missing_ok=True)
    hd.gram(data.select(samples=slice(2000)), state.parent)
    before = state.read_bytes()

    def update() -> hd.Gram:
        state.write_bytes(before)
        return hd.gram(data, state.parent)

    (ours, fresh), (found, expected) = race(update, lambda: hd.gram(data), rounds=5)
    agree(found.matrix, expected.matrix)
    yield slower(
        "Adding 5% to a 2,000 × 100,000 cohort's saved state", "a fresh run", ours, fresh, 0.333
    )
