import numpy as np
import pytest

import hdcov_dask as hd

GROUPS = np.arange(40) >= 20


@pytest.mark.parametrize(
    ("shares", "warns"),
    [
        ((0.1, 0.1), False),
        ((0.0, 0.2), True),
        ((np.arange(200) % 2 * 0.3, np.arange(1, 201) % 2 * 0.3), True),
    ],
)
def test_filling_warns_if_it_shrinks_the_groups_unevenly(rng, shares, warns):
    x = rng.standard_normal((40, 200))
    x[rng.random(x.shape) < np.where(GROUPS[:, None], *shares)] = np.nan
    result = hd.homogeneity_test(x, GROUPS, missing="mean", n_resamples=1)
    assert ("uneven filling" in result.details["warning"]) == warns
    shared = hd.homogeneity_test(hd.gram(x, missing="mean"), GROUPS, n_resamples=1)
    assert "filled values" in shared.details["warning"]


@pytest.mark.parametrize("test", [hd.sphericity_test, hd.identity_test])
def test_standardising_warns_where_it_biases(rng, test):
    data = hd.open_data(rng.standard_normal((30, 100)))
    assert "standardised" not in test(data).details["warning"]
    assert "standardised" in test(hd.gram(data.standardize())).details["warning"]


@pytest.mark.parametrize("method", ["ahmad", "shape"])
def test_tied_genotypes_give_one_pvalue_in_any_order(rng, method):
    x = rng.integers(0, 3, (40, 12))
    orders = (rng.permutation(40) for _ in range(4))
    results = (hd.homogeneity_test(x[o], GROUPS[o], method=method, n_resamples=299) for o in orders)
    assert len({result.pvalue for result in results}) == 1
