import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd

X = np.random.default_rng(0).standard_normal((16, 20))
G, Y = np.repeat(["a", "b"], 8), np.arange(16.0)


def changed(row, column, value):
    x = X.copy()
    x[row, column] = value
    return pd.DataFrame(x, [f"s{i}" for i in range(16)], [f"f{j}" for j in range(20)])


CALLS = {
    "homogeneity": lambda x, **o: hd.homogeneity_test(x, G, **o),
    "proportionality": lambda x, **o: hd.proportionality_test(x, G, **o),
    "constancy": lambda x, **o: hd.constancy_test(x, Y, **o),
    "superdiagonal": lambda x, **o: hd.superdiagonal_test(x, G, **o),
    "bandedness": lambda x, **o: hd.bandedness_test(x, 1, **o),
    "bandwidth": hd.estimate_bandwidth,
    "sphericity": hd.sphericity_test,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed(9, 7, np.nan), "'s9', feature 'f7' is missing"),
        (changed(0, 0, np.nan), "'s0', feature 'f0' is missing"),
        (changed(1, 19, -np.inf), "'s1', feature 'f19' is infinite"),
        (changed(4, 4, 1e200), "'s4', feature 'f4' is 1e\\+200, too large"),
        (hd.open_data(changed(3, 2, 0).abs()).log(), "'s3', feature 'f2' is 0, which has no log"),
        (np.full((16, 20), 0.1), "no variance"),
        (X * 1e-160, "too small"),
        (X[0], "two axes"),
        (X.astype(complex), "real numbers"),
        (X[:, :0], "empty"),
        ("absent.zarr", "no file or store"),
    ],
)
def test_bad_data(call, data, message):
    with pytest.raises(hd.DataError, match=message):
        call(data)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": "robst"}, "'robust', 'published'. Did you mean 'robust'"),
        ({"missing": "drop"}, "'drop-features'"),
        ({"memory": "lots"}, "such as '500MB'"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
    ],
)
def test_bad_options(call, options, message):
    with pytest.raises(hd.DataError, match=message):
        call(X, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hd.homogeneity_test(X, G[:-1]), "15 values, but the data have 16"),
        (lambda: hd.homogeneity_test(X, [*G[:5], None, *G[6:]]), "missing for sample '5'"),
        (lambda: hd.homogeneity_test(X, [*Y[:15] // 8, np.nan]), "missing for sample '15'"),
        (lambda: hd.homogeneity_test(X, ["a"] * 16), "only one group"),
        (lambda: hd.homogeneity_test(X, ["a"] * 13 + ["b"] * 3), "'b' has 3 samples"),
        (lambda: hd.homogeneity_test(X, ["Tumour"] * 8 + ["tumour "] * 8), "case or padding"),
        (lambda: hd.homogeneity_test(X, G, compare=("a", "c")), "No sample has 'c'.*'a', 'b'"),
        (lambda: hd.homogeneity_test(X, G, method="box"), "'ahmad', 'li-chen'"),
        (lambda: hd.homogeneity_test(X, G, n_resamples=0), "n_resamples"),
        (lambda: hd.homogeneity_test(X, G, rng="x"), "rng"),
        (lambda: hd.homogeneity_test(X, Y // 4, method="li-chen"), "two groups.*compare"),
        (lambda: hd.homogeneity_test(X * (G == "a")[:, None], G), "'b' has no variance"),
        (
            lambda: hd.homogeneity_test(hd.simulate.groups([5, 5], 9), "grop"),
            "Did you mean 'group'",
        ),
        (lambda: hd.homogeneity_test(hd.gram(X), G, method="fisher"), "not their Gram"),
        (lambda: hd.proportionality_test(changed(5, 3, 1e9), G, missing="mean"), "too few digits"),
        (lambda: hd.open_data(X, labels="age"), "No label column 'age'"),
        (lambda: hd.proportionality_test(X, Y // 4), "two groups"),
        (lambda: hd.constancy_test(X, np.ones(16)), "one value only"),
        (lambda: hd.constancy_test(X, [*Y[1:], np.inf]), "infinite for sample '15'"),
        (lambda: hd.constancy_test(X, [*map(str, Y[1:]), "high"]), "sample '15' has 'high'"),
        (lambda: hd.constancy_test(X, Y, slice_size=3), "at least 4"),
        (lambda: hd.constancy_test(X, Y, slice_size=9), "two slices of 9"),
        (lambda: hd.constancy_test(X, G, method="kernel"), "numeric response"),
        (lambda: hd.bandedness_test(X, 19), "from 0 to 18"),
        (lambda: hd.bandedness_test(X, 1.5), "whole number"),
        (lambda: hd.bandedness_test(X[:9], 1), r"would work: \(1, 2, 3, 4\)"),
        (lambda: hd.bandedness_test(X, 1, orders=[7]), "from 1 to 6"),
        (lambda: hd.bandedness_test(hd.gram(X), 1), "not their Gram"),
        (lambda: hd.superdiagonal_test(X, G, max_lag=20), "from 0 to 19"),
        (lambda: hd.superdiagonal_test(X, G, alpha=5), "between 0 and 1"),
        (lambda: hd.estimate_bandwidth(X, theta=0), "theta"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(hd.DataError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda data: hd.homogeneity_test(data, [[1], 2, [3, 4]]),
        lambda data: hd.homogeneity_test(data, "group", compare=[["A"], "B"]),
        lambda data: hd.homogeneity_test(data, "group", n_resamples=10**12),
        lambda data: hd.constancy_test(data, "group", slice_size=[[4], 5]),
        lambda data: hd.open_data(data, storage_options=[1]),
        lambda data: hd.write_report(hd.covariance_image(data), "unwritten.html"),
        lambda data: hd.plot_history(None),
        lambda data: data.where(1),
        lambda data: data.select(features=slice(0.5, 2)),
        lambda data: data.select(features=[[1], 2]),
        lambda data: data.feature_names([99]),
    ],
)
def test_an_argument_of_the_wrong_kind(call):
    with pytest.raises(hd.DataError):
        call(hd.simulate.groups([8, 8], 6))
