"""Genotypes as bit planes, against float64 products."""

import tracemalloc
from dataclasses import replace

import dask
import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.data.arrays import InMemory
from hdcov_dask.data.reader import Reader
from hdcov_dask.kernels import call_tile, popcount
from hdcov_dask.kernels.calls import Calls
from hdcov_dask.sweeps.features import calls
from hdcov_dask.sweeps.samples.gram import GramRowsSweep, GramSweep
from tests.sweeps.test_tiling import sweep

N, P = 75, 1500
GROUPS = np.arange(N) % 3


@pytest.fixture(autouse=True)
def multiplied(monkeypatch):
    """Small data take the bits too, on any processor. Lists the words that were multiplied."""
    words = []

    def add_products(out, left, right, weight):
        words.append(len(left))
        popcount.add_products(out, left, right, weight)

    for name in ("LEAST_WORK", "LEAST_ROWS", "LEAST_WIDTH"):
        monkeypatch.setattr(calls, name, 0)
    monkeypatch.setattr(popcount, "beats_blas", lambda: True)
    monkeypatch.setattr(call_tile, "add_products", add_products)
    return words


def genotypes(rng, missing=0.0, shape=(N, P)):
    x = rng.binomial(2, rng.random(shape[1]), shape).astype(float)
    return np.where(rng.random(shape) < missing, np.nan, x)


def bed(folder, x):
    n, p = x.shape
    codes = np.array([0b11, 0b10, 0b00, 0b01])[np.nan_to_num(x, nan=3).astype(int)].T
    fours = np.pad(codes, ((0, 0), (0, -n % 4))).reshape(p, -1, 4)
    (folder / "x.bed").write_bytes(
        b"\x6c\x1b\x01" + (fours @ [1, 4, 16, 64]).astype("u1").tobytes()
    )
    (folder / "x.bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(p)))
    (folder / "x.fam").write_text("".join(f"f s{i} 0 0 0 -9\n" for i in range(n)))
    return hd.open_data(folder / "x.bed")


def centred_gram(x):
    return (x - x.mean(axis=0)) @ (x - x.mean(axis=0)).T


def by_blas(monkeypatch, call):
    with monkeypatch.context() as patch:
        patch.setattr(calls, "LEAST_WORK", np.inf)
        return call()


@pytest.mark.parametrize("shape", [(1, 1), (7, 63), (64, 512), (131, 1025)])
def test_the_kernel_equals_the_float64_product(rng, shape):
    x, y = genotypes(rng, shape=shape), genotypes(rng, 0.2, (9, shape[1]))
    x[0], y[0], y[1] = 2, 0, 2
    left, right, out = Calls.of(x).planes, Calls.of(y).planes, np.zeros((shape[0], 9))
    popcount.add_products(out, left, right, 1.0)
    np.testing.assert_array_equal(out, (x - 1) @ np.nan_to_num(y - 1).T)
    popcount.add_products(out := np.zeros((shape[0],) * 2), left, left, 1.0)
    np.testing.assert_array_equal(np.tril(out), np.tril((x - 1) @ (x - 1).T))


@pytest.mark.parametrize("intruder", [3, -1, 0.5, 1 + 1e-12, 257, np.inf])
def test_one_other_value_is_no_genotype(rng, intruder):
    x = genotypes(rng, shape=(5, 70))
    x[4, 69] = intruder
    assert Calls.of(x) is None


@pytest.mark.parametrize("source", ["bed", "int8", "float32", ">u2"])
@pytest.mark.parametrize(("rows", "width"), [(N, P), (N, 70), (22, 333)])
def test_gram_is_exact(rng, tmp_path, multiplied, source, rows, width):
    x = genotypes(rng)
    data = bed(tmp_path, x) if source == "bed" else x.astype(source)
    sweeps = [
        lambda reader, _, bits=bits, kind=kind, more=more: kind(
            reader, rows, width, bits=bits, **more
        )
        for bits in (True, False)
        for kind, more in [(GramSweep, {}), (GramRowsSweep, {"new": 30, "fingerprint": True})]
    ]
    whole, last, *plain = sweep(data, *sweeps)
    shifted = x - np.median(x[:3], axis=0)
    assert multiplied
    np.testing.assert_array_equal(whole["gram"], shifted @ shifted.T)
    for found, expected in zip((whole, last), plain, strict=True):
        np.testing.assert_allclose(found.pop("largest"), expected.pop("largest"))
        np.testing.assert_equal(found, expected)


def test_blocks_of_other_values_go_to_blas(rng, multiplied):
    x = genotypes(rng)
    x[40, 700], x[1, 1400] = 0.5, 7
    (found,) = sweep(x, lambda reader, _: GramSweep(reader, 30, 200, bits=True))
    shifted = x - np.median(x[:3], axis=0)
    assert multiplied
    np.testing.assert_array_equal(found["gram"], shifted @ shifted.T)


def test_a_processor_that_multiplies_faster_gives_the_same_bits(rng, monkeypatch, multiplied):
    x = genotypes(rng)
    expected = hd.gram(x).matrix
    assert multiplied
    multiplied.clear()
    monkeypatch.setattr(popcount, "beats_blas", lambda: False)
    np.testing.assert_array_equal(hd.gram(x).matrix, expected)
    assert not multiplied


def test_a_selection_of_a_bed(rng, tmp_path, multiplied):
    x = genotypes(rng)
    samples, features = rng.permutation(N)[:50], rng.permutation(P)[:900]
    for rows, columns in [(samples, features), (np.r_[5:70], np.r_[3:P:2])]:
        chosen = bed(tmp_path, x).select(samples=rows, features=columns)
        expected = centred_gram(x[rows][:, columns])
        np.testing.assert_allclose(hd.gram(chosen, memory="300kB").matrix, expected, atol=1e-9)
    assert multiplied


@pytest.mark.parametrize("source", ["bed", "array"])
@pytest.mark.parametrize("memory", [None, "250kB"])
def test_missing_calls_take_the_mean(rng, tmp_path, multiplied, source, memory):
    x = genotypes(rng, 0.02)
    x[:, 900:1000][rng.random((N, 100)) < 0.7] = np.nan
    x[0, :800] = np.nan
    found = hd.gram(bed(tmp_path, x) if source == "bed" else x, missing="mean", memory=memory)
    expected = centred_gram(np.where(np.isnan(x), np.nanmean(x, axis=0), x))
    np.testing.assert_allclose(found.matrix, expected, atol=1e-10)
    assert multiplied


@pytest.mark.parametrize(
    ("missing", "share"), [("raise", 0), ("mean", 0.01), ("drop-features", 0.002)]
)
@pytest.mark.parametrize("client_memory", ["1GB", "1kB"])
def test_a_test_gives_the_same(
    rng, tmp_path, monkeypatch, multiplied, missing, share, client_memory
):
    data = bed(tmp_path, genotypes(rng, share))

    def test():
        with dask.config.set({"hdcov.client-memory": client_memory}):
            return hd.homogeneity_test(data, GROUPS, missing=missing, calibration="published")

    found, expected = test(), by_blas(monkeypatch, test)
    assert multiplied
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-10)
    assert (found.notes, found.n_features) == (expected.notes, expected.n_features)


def test_preparations_are_applied(rng, tmp_path):
    x = genotypes(rng)
    x[:2] = [[0], [2]]
    for data, values in [
        (bed(tmp_path, x).standardize(), x / x.std(axis=0, ddof=1)),
        (bed(tmp_path, x).log1p(), np.log1p(x)),
    ]:
        np.testing.assert_allclose(hd.gram(data).matrix, centred_gram(values), atol=1e-9)


def test_a_missing_call_is_named(rng, tmp_path):
    x = genotypes(rng)
    x[61, 1234] = np.nan
    with pytest.raises(hd.DataError, match="'s61', feature 'v1234' is missing"):
        hd.gram(bed(tmp_path, x))


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("budget", [2_500_000, 8_000_000])
def test_a_task_keeps_to_the_budget(rng, multiplied, share, budget):
    x = genotypes(rng, share, (400, 6000)).astype("f4" if share else "i1")
    reader = Reader(InMemory(x), range(400), range(6000))
    reader = replace(reader, centre=np.nanmean(x, axis=0)[None], fill=True) if share else reader
    planned = GramSweep.plan(reader, budget)
    for tile in range(min(planned.n_tiles, 2)):
        planned.compute(tile, 0)  # compiles the kernels
        tracemalloc.start()
        planned.compute(tile, 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= planned.cost().memory <= budget
    assert multiplied
