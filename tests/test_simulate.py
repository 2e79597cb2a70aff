import numpy as np
import pytest

from hdcov_dask import simulate

LAGS = np.abs(np.subtract.outer(range(6), range(6)))
HALVES = np.repeat([1, 2], 3)


@pytest.mark.parametrize(
    ("data", "covariance"),
    [
        (simulate.groups([20_000], 6, rho=0.6, scale=2, spike=0.5), 2 * (0.6**LAGS + 0.5)),
        (simulate.groups([20_000], 6, distribution="mixture"), 0.5**LAGS),
        (simulate.groups([20_000], 6, distribution="t7"), 0.5**LAGS),
        (simulate.groups([20_000], 6, distribution="exponential"), 0.5**LAGS),
        (simulate.ahmad([20_000], 6, "CS"), np.eye(6) + 0.5),
        (simulate.feng([4, 20_000], 6, 0.7), 0.7**LAGS),
        (
            simulate.deng(20_000, 6, slope=0, distribution="gamma"),
            np.outer(HALVES, HALVES) * 0.5**LAGS,
        ),
        (simulate.wang(20_000, 6, [0.8, 0.6]), np.array([2, 1.28, 0.6, 0, 0, 0])[LAGS]),
        (
            simulate.he_chen([10_000] * 2, 6, structure="exponential"),
            4 * np.eye(6) + np.exp(-LAGS / 20),
        ),
    ],
)
def test_models_have_their_stated_covariance(data, covariance):
    # Five standard errors of a variance with kurtosis 9.
    tolerance = 5 * np.sqrt(8 / 20_000) * covariance.max()
    np.testing.assert_allclose(np.cov(data.to_numpy().T), covariance, atol=tolerance)


def test_signals_lie_beyond_the_band():
    covariance = np.cov(simulate.wang(5000, 12, [], signals=3, strength=0.5).to_numpy().T)
    assert np.sum(np.triu(covariance, 1) > 0.4) == 3


def test_blocks_depend_on_the_seed_alone_and_join_across_chunks():
    data = simulate.groups([400], 2100, rho=0.9, seed=4)
    whole = data.to_numpy()
    part = data.select(samples=slice(50, 70), features=slice(1000, 2060))
    np.testing.assert_array_equal(part.to_dask().compute(), whole[50:70, 1000:2060])
    assert np.corrcoef(whole[:, 1023], whole[:, 1024])[0, 1] > 0.8
    assert not np.allclose(simulate.groups([400], 2100, rho=0.9, seed=5).to_numpy(), whole)
