import numpy as np
import pytest

import hdcov_dask as hd


def causes(data, **options):
    return (
        hd.homogeneity_test(data, np.arange(60) % 2, **options).details["warning"].values.tolist()
    )


def test_values_match_the_model():
    data = hd.simulate.groups([200, 200], 300, rho=0.5, mean=[0, 9])
    details, x = (
        hd.homogeneity_test(data, "group", calibration="published").details,
        data.to_numpy(),
    )
    assert details["effective_rank"].item() == pytest.approx(300 * 0.75 / 1.25, rel=0.05)
    assert details["norm_spread"].item() == pytest.approx(1, abs=0.25)
    singular = np.linalg.svdvals(np.vstack([half - half.mean(axis=0) for half in np.split(x, 2)]))
    assert details["leading_share"].item() == pytest.approx(
        singular[0] ** 2 / np.sum(singular**2), rel=1e-3
    )


def test_only_a_calibration_at_risk_gets_a_warning():
    normal, heavy = (
        [hd.simulate.groups([60], 300, distribution=d, seed=s) for s in range(20)]
        for d in ("normal", "t3")
    )
    assert sum(bool(causes(data, calibration="published")) for data in normal) <= 1
    assert all(causes(data, calibration="published") == ["calibration"] for data in heavy)
    assert not any(causes(data, n_resamples=9) for data in heavy)
    assert causes(hd.simulate.groups([60], 300, spike=1), calibration="published") == [
        "calibration"
    ]


def test_few_samples_far_from_normal_get_a_warning_by_default():
    for distribution, expected in [("normal", []), ("t3", ["few samples"])]:
        data = hd.simulate.groups([14, 14], 300, distribution=distribution)
        assert hd.superdiagonal_test(data, "group").details["warning"].values.tolist() == expected


def test_outliers_duplicates_and_a_dominant_feature_are_named(rng):
    x = rng.standard_normal((60, 300))
    x[7] *= 5
    x[40] = x[11]
    result = hd.homogeneity_test(x, np.arange(60) % 2)
    assert result.details["outlier"].values.tolist() == ["7"]
    assert sorted(result.details[f"duplicate_{side}"].item() for side in (1, 2)) == ["11", "40"]
    assert "identical" in result.notes[0]
    x[:, 5] *= 100
    assert "Feature '5' holds 9" in " ".join(hd.homogeneity_test(x, np.arange(60) % 2).notes)


def test_the_floor_of_a_permutation_pvalue_is_stated():
    result = hd.homogeneity_test(
        hd.simulate.groups([30, 30], 100, rho=[0, 0.8]), "group", n_resamples=99
    )
    assert result.pvalue == 0.01
    assert "floor" in result.notes[0]
