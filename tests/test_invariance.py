"""What must not change a result."""

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import hdcov_dask as hd

N, P = 26, 45
TESTS = {
    "homogeneity": lambda x, g, y, **o: hd.homogeneity_test(x, g, n_resamples=99, **o),
    "maximum": lambda x, g, y, **o: hd.homogeneity_test(x, g, method="fisher", **o),
    "proportionality": lambda x, g, y, **o: hd.proportionality_test(x, g, n_resamples=99, **o),
    "constancy": lambda x, g, y, **o: hd.constancy_test(x, y, n_resamples=99, **o),
    "kernel": lambda x, g, y, **o: hd.constancy_test(x, y, method="kernel", n_resamples=19, **o),
    "superdiagonal": lambda x, g, y, **o: hd.superdiagonal_test(x, g, max_lag=30, **o),
    "bandedness": lambda x, g, y, **o: hd.bandedness_test(x, 2, **o),
    "sphericity": lambda x, g, y, **o: hd.sphericity_test(x, **o),
}
every_test = pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
seeds = st.integers(0, 2**32 - 1)


def case(seed):
    rng = np.random.default_rng(seed)
    # Multiples of 2⁻¹², so that adding 1e8 rounds nothing.
    x = np.round(rng.lognormal(size=(N, P)) * 4096) / 4096
    return x, rng.permutation(N) % 2, rng.integers(0, 12, N).astype(float)


def assert_same(first, second):
    assert second.statistic == pytest.approx(first.statistic, rel=1e-6, abs=1e-7)
    assert second.pvalue == pytest.approx(first.pvalue, rel=1e-5)


@every_test
@settings(max_examples=4)
@given(seed=seeds, rows=st.integers(3, N), columns=st.integers(5, P), memory=st.integers(250, 900))
def test_chunks_and_budget(test, seed, rows, columns, memory):
    x, g, y = case(seed)
    stored = zarr.create_array({}, data=x, chunks=(rows, columns))
    assert_same(test(x, g, y), test(stored, g, y, memory=f"{memory}kB"))


@every_test
@settings(max_examples=4)
@given(seed=seeds, power=st.integers(-70, 70))
def test_order_shift_and_scale(test, seed, power):
    x, g, y = case(seed)
    order, plain = np.random.default_rng(seed).permutation(N), test(x, g, y)
    assert_same(plain, test(x[order], g[order], y[order]))
    assert_same(plain, test(x + 1e8, g, y))
    assert_same(plain, test(x * 10.0**power, g, y))


@every_test
def test_scheduler(test, client, tmp_path):
    x, g, y = case(1)
    stored = zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(7, 9))
    threads = test(stored, g, y, memory="250kB")
    with dask.config.set(scheduler="synchronous"):
        assert test(stored, g, y, memory="250kB").to_dict() == threads.to_dict()
    assert_same(threads, test(stored, g, y, memory="250kB", client=client))


def test_dask_arrays_on_a_cluster(client):
    x, g, y = case(2)
    lazy, expected = da.from_array(x, (10, 20)) + 0, TESTS["homogeneity"](x, g, y)
    assert_same(expected, TESTS["homogeneity"](lazy, g, y, client=client))
    with client.as_current():
        assert_same(expected, TESTS["homogeneity"](client.persist(lazy), g, y, client=client))


@pytest.mark.parametrize("name", ["homogeneity", "maximum", "proportionality", "superdiagonal"])
@pytest.mark.parametrize("gap", [1e2, 1e4, 1e6, 1e9])
def test_distant_group_means(name, gap):
    x, g, y = case(3)
    assert_same(TESTS[name](x, g, y), TESTS[name](x + gap * g[:, None], g, y))


def test_a_gram_with_too_few_digits_is_refused():
    x, g, _ = case(3)
    with pytest.raises(hd.DataError, match="Pass the data to the test"):
        hd.homogeneity_test(hd.gram(x + 1e8 * g[:, None]), g)


@pytest.mark.parametrize("name", ["homogeneity", "proportionality", "constancy", "sphericity"])
def test_a_gram_reads_nothing(name, tmp_path):
    x, g, y = case(4)
    gram = hd.gram(hd.convert(x, tmp_path / "x.zarr"))
    (tmp_path / "x.zarr").rename(tmp_path / "gone")
    centred = x - x.mean(axis=0)
    np.testing.assert_allclose(gram.matrix, centred @ centred.T, atol=1e-10)
    assert_same(TESTS[name](x, g, y), TESTS[name](gram, g, y))


def test_one_call_gives_each_method_its_own_result():
    x, g, _ = case(5)
    methods = ["ahmad", "li-chen", "schott", "srivastava-yanagihara", "cai-liu-xia", "fisher"]
    table = hd.homogeneity_test(x, g, method=methods)
    assert table.to_frame().index.tolist() == methods
    for method in methods:
        assert_same(hd.homogeneity_test(x, g, method=method), table[method])
    sweeps = [step.title for step in hd.plan(hd.homogeneity_test, x, g, method=methods).steps]
    assert sweeps == ["Feature means", "Gram matrix", "Largest entries"]
