"""The power formulas against their printed forms. The study compares them with simulation."""

import numpy as np
import pytest
from scipy import stats

import hdcov_dask as hd
from hdcov_dask import power


@pytest.mark.parametrize(
    "formula",
    [
        lambda effect: power.homogeneity([20, 30, 25], effect, 0.01),
        lambda effect: power.proportionality([20, 30], effect, 0.01),
        lambda effect: power.constancy(200, effect, 500, alpha=0.01),
        lambda effect: power.constancy(200, effect, 500, 40, "unbiased", 0.01),
        lambda effect: power.bandedness(50, 100, 3, 40, effect, [0.5], 0.01),
        lambda effect: power.superdiagonal([30, 40], 100, effect, alpha=0.01),
    ],
)
def test_power_is_alpha_under_the_null_and_grows(formula):
    assert formula(0) == pytest.approx(0.01)
    assert formula(0) < formula(0.3) < formula(0.5)


def test_homogeneity_against_a_simulation():
    runs, r = 150, 0.3 / 1.09
    weights = [[1], np.array([1, 0.3]) / np.hypot(1, 0.3)]
    draws = (hd.simulate.moving_average([40, 40], 200, weights, seed=seed) for seed in range(runs))
    rejected = sum(
        hd.homogeneity_test(d, "group", calibration="published").pvalue < 0.05 for d in draws
    )
    assert (
        stats.binomtest(rejected, runs, power.homogeneity([40, 40], 2 * r**2 / (1 + r**2))).pvalue
        > 0.001
    )


def test_sample_size_is_the_least_that_reaches_the_target():
    n = power.sample_size(lambda n: power.superdiagonal([n, n], 500, 0.05), 0.9)
    assert (
        power.superdiagonal([n - 1] * 2, 500, 0.05) < 0.9 <= power.superdiagonal([n, n], 500, 0.05)
    )
    with pytest.raises(hd.DataError, match="No sample size"):
        power.sample_size(lambda n: power.homogeneity([n, n], 0))
