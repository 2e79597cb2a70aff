import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd

X = np.random.default_rng(0).lognormal(size=(18, 10))
IDS, NAMES = [f"s{i}" for i in range(18)], [f"g{j}" for j in range(10)]
ARMS = pd.Series(np.tile(["a", "b", "c"], 6), IDS, name="arm")
FRAME = pd.DataFrame(X, IDS, NAMES).assign(arm=ARMS)
TESTS = {
    "gram": lambda x, g, **o: hd.homogeneity_test(x, g, **o),
    "pairs": lambda x, g, **o: hd.homogeneity_test(x, g, method="cai-liu-xia", **o),
    "lags": lambda x, g, **o: hd.superdiagonal_test(x, g, **o),
}
every_sweep = pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)


@every_sweep
def test_steps_equal_numpy_and_are_recorded(test):
    data = (
        hd.open_data(FRAME)
        .where(ARM=["a", "C"])
        .select(features=slice("g2", "g8"))
        .log()
        .standardize()
    )
    logs = np.log(X[ARMS != "b", 2:9])
    found, expected = (
        test(data, "arm"),
        test(logs / logs.std(axis=0, ddof=1), ARMS[ARMS != "b"].to_numpy()),
    )
    assert found.statistic == pytest.approx(expected.statistic)
    assert found.estimate == pytest.approx(expected.estimate)
    assert found.preparation == ("where arm = a or C", "features 2:9", "log", "standardize")


@every_sweep
def test_missing_values(test):
    holed, filled, kept = X.copy(), X.copy(), (ARMS != "c").to_numpy()
    holed[0, 3] = holed[4, 6] = holed[2, 1] = np.nan
    filled[0, 3], filled[4, 6] = np.nanmean(holed[0::3, 3]), np.nanmean(holed[1::3, 6])
    arms, options = ARMS.to_numpy(), {"compare": ("a", "b")}
    found = test(holed, arms, missing="mean", **options)
    assert found.statistic == pytest.approx(test(filled[kept], arms[kept]).statistic)
    assert "2 missing values (1.7% of all)" in " ".join(found.notes)
    found = test(holed, arms, missing="drop-features", **options)
    assert found.statistic == pytest.approx(
        test(np.delete(X[kept], [3, 6], 1), arms[kept]).statistic
    )
    assert (found.n_features, found.preparation[-1]) == (8, "missing = drop-features")


def test_a_constant_feature_stays_out_of_a_standardised_test():
    padded = hd.open_data(np.c_[X, np.full(18, 0.1)]).standardize()
    np.testing.assert_allclose(
        hd.gram(padded).matrix, hd.gram(hd.open_data(X).standardize()).matrix
    )


def test_labelled_values_are_matched_by_id():
    expected, shuffled = (
        hd.homogeneity_test(FRAME, "arm").statistic,
        ARMS.sample(frac=1, random_state=0),
    )
    for groups in (shuffled, xr.DataArray(shuffled), shuffled.to_dict()):
        assert hd.homogeneity_test(FRAME, groups).statistic == expected
    flat = FRAME.rename_axis("sample_id").reset_index()
    assert hd.homogeneity_test(flat, flat["arm"][::-1]).statistic == expected
    for data, groups in [(FRAME, ARMS[1:]), (X, ARMS), (FRAME, ARMS.reset_index(drop=True))]:
        with pytest.raises(hd.DataError, match="matched to the samples by id"):
            hd.homogeneity_test(data, groups)


def test_selections():
    data = hd.open_data(FRAME)
    assert data.select(features=["G7", "g1"]).feature_names() == ["g7", "g1"]
    nested = data.select(samples=slice(2, None)).select(samples=["s9", "s3"], features=[-1, 0])
    np.testing.assert_array_equal(nested.to_dask().compute(), X[[9, 3]][:, [9, 0]])
    for wanted, message in [
        (["g11"], "named 'g11'"),
        ([10], "no feature 10"),
        (slice(3, 3), "leaves no"),
        ([1, 1], "more than once"),
    ]:
        with pytest.raises(hd.DataError, match=message):
            data.select(features=wanted)


def test_a_dataframe_with_genes_in_rows_asks():
    genes = FRAME[NAMES].T.rename_axis("gene")
    with pytest.raises(hd.DataError, match="transpose=True"):
        hd.open_data(genes)
    np.testing.assert_array_equal(hd.open_data(genes.reset_index(), transpose=True).to_numpy(), X)


def test_a_stray_word_in_a_dataframe_is_an_error():
    frame = FRAME.astype({"g4": object})
    frame.loc["s5", "g4"] = "low"
    with pytest.raises(hd.DataError, match="'g4' is numeric, but row 's5' has 'low'"):
        hd.open_data(frame)
