"""Other programs' values and the papers' tables, on real data."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import hdcov_dask as hd

FOLDER = os.environ.get("HDCOV_REFERENCE_DATA")
ENTRIES = json.loads(Path(FOLDER, "reference.json").read_text()) if FOLDER else []
GROUPED = ("homogeneity_test", "proportionality_test", "superdiagonal_test")


@cache
def load(folder, name):
    return hd.open_data(folder / f"{name}.csv.gz")


@pytest.mark.parametrize(
    "entry", ENTRIES, ids=lambda e: f"{e['data']}-{e.get('method', e['function'])}"
)
def test_reference_value(entry, reference_data):
    data = load(reference_data, entry["data"])
    data = data.where(label=entry["where"]) if "where" in entry else data
    data = data.standardize() if "transform" in entry else data
    arguments = entry.get("arguments", {}) | {"calibration": "published"}
    arguments |= {"method": entry["method"]} if "method" in entry else {}
    arguments |= {"groups": "label"} if entry["function"] in GROUPED else {}
    result = getattr(hd, entry["function"])(data, **arguments)

    expected = {key: entry[key] for key in ("statistic", "pvalue", "bandwidth") if key in entry}
    found = {key: getattr(result, key) for key in expected}
    for key, values in entry.get("details", {}).items():
        expected[key], found[key] = values, result.details[key].values
    assert expected
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], rtol=entry["rtol"])


def test_constancy_of_the_ro1_data(reference_data):
    data = load(reference_data, "segal_ro1").standardize()
    result = hd.constancy_test(data, "Ro1", slice_size=[5, 10], calibration="published")
    assert result.n_features == 6319
    np.testing.assert_allclose(result.details["pvalue"], [0.083, 0.006], atol=5e-4)


def test_the_tie_in_ro1_is_broken_by_the_seed(reference_data):
    gram = hd.gram(load(reference_data, "segal_ro1").as_label("Ro1").standardize())
    options = {"slice_size": 6, "calibration": "published"}
    found = {round(hd.constancy_test(gram, "Ro1", rng=s, **options).pvalue, 3) for s in range(12)}
    assert found == {0.02, 0.002}
