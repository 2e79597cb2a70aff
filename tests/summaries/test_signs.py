"""Notes on a design that was not declared. The validation study measures their rates."""

import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd

N, RNG = 40, np.random.default_rng(2)
X, EFFECT = RNG.standard_normal((N, 300)), RNG.standard_normal(300)
LABELS = {"arm": np.arange(N) // 20, "y": RNG.normal(size=N), "age": RNG.normal(size=N)}
LABELS |= {"lot": np.arange(N) % 3, "mouse": [f"m{i // 2}" for i in range(N)]}
REPEATED = X + RNG.standard_normal((20, 300))[np.arange(N) // 2]
MODEL = np.c_[np.ones(N), LABELS["age"]]
RESIDUALS = (X - MODEL @ np.linalg.lstsq(MODEL, X)[0]).astype("f4")
TESTS = {
    "homogeneity": lambda x, **o: hd.homogeneity_test(x, "arm", n_resamples=9, **o),
    "proportionality": lambda x, **o: hd.proportionality_test(x, "arm", n_resamples=9, **o),
    "constancy": lambda x, **o: hd.constancy_test(x, "y", n_resamples=9, **o),
}


def labelled(x, *dropped):
    return hd.open_data(x).with_labels(**{k: v for k, v in LABELS.items() if k not in dropped})


@pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
@pytest.mark.parametrize(
    ("data", "cause", "words", "design"),
    [
        (
            labelled(X + np.outer(LABELS["lot"] == 1, EFFECT)),
            "unadjusted column",
            ("'lot'", "covariates="),
            {"strata": "lot"},
        ),
        (
            labelled(X + np.outer(LABELS["age"], EFFECT)),
            "unadjusted column",
            ("'age'", "covariates="),
            {"covariates": "age"},
        ),
        (labelled(REPEATED), "repeated samples", ("'mouse'", "subjects="), {"subjects": "mouse"}),
        (
            labelled(REPEATED, "mouse"),
            "related samples",
            ("subjects=",),
            {"subjects": LABELS["mouse"]},
        ),
        (
            labelled(np.r_[X[1:2] + 0.01 * X[0], X[1:]], "mouse"),
            "related samples",
            ("subjects=",),
            {"subjects": LABELS["mouse"]},
        ),
        (
            labelled(RESIDUALS),
            "residualised",
            ("1 dimension", "covariates="),
            {"covariates": "age"},
        ),
    ],
)
def test_a_note_names_the_cause_and_the_option_and_then_goes(test, data, cause, words, design):
    result = test(data)
    note = dict(zip(result.details["warning"].values, result.notes, strict=False))[cause]
    assert all(word in note for word in words)
    assert not test(data, **design).details["warning"].size


@pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
def test_plain_data_get_none(test):
    assert not test(labelled(X)).details["warning"].size


def test_centring_by_group_is_harmless_but_residuals_break_an_ordered_test():
    centred = X - np.repeat([X[:20].mean(axis=0), X[20:].mean(axis=0)], 20, axis=0)
    assert not TESTS["homogeneity"](labelled(centred)).details["warning"].size
    notes = hd.bandedness_test(RESIDUALS, 1, method="qiu-chen").notes
    assert any("takes no design: use the data as measured" in note for note in notes)


def test_a_label_among_the_features_is_noted_even_from_a_store(tmp_path):
    frame = (
        pd.DataFrame(X).add_prefix("g").assign(arm=np.repeat(["a", "b"], 20), batch=LABELS["lot"])
    )
    hd.convert(frame, tmp_path / "s")
    for data in (frame, tmp_path / "s", hd.gram(tmp_path / "s")):
        (note,) = (
            note for note in TESTS["homogeneity"](data).notes if "'batch' are features" in note
        )
        assert "covariates=" in note
    assert "are features" not in str(TESTS["homogeneity"](tmp_path / "s", covariates="batch").notes)


@pytest.mark.parametrize(
    ("size", "calibration", "noted"),
    [(9, "published", True), (10, "published", False), (9, "robust", False)],
)
def test_small_groups(size, calibration, noted):
    result = hd.homogeneity_test(X, np.arange(N) < size, calibration=calibration)
    assert ("small group" in result.details["warning"]) == noted
