"""Files as each format version wrote them. Add to these; never change or regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd

X = np.arange(40.0).reshape(10, 4) ** 2 % 17
FRAME = pd.DataFrame(X, pd.Index([f"{i:02}" for i in range(10)], name="id"), list("abcd")).assign(
    **{
        "study arm": ["x", "y"] * 5,
        "age": [np.nan, *range(9)],
        "seen": pd.date_range("2026", periods=10),
    }
)


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1")


@pytest.mark.parametrize("name", ["cohort.zarr", "interrupted.zarr"])
def test_store(v1, name):
    assert hd.open_data(v1 / name).shape == (8, 4)
    data = hd.append(v1 / name, FRAME)
    np.testing.assert_array_equal(data.to_numpy(), X)
    assert data.feature_names() == list("abcd")
    pd.testing.assert_frame_equal(
        data.samples, FRAME.iloc[:, 4:], check_names=False, check_dtype=False
    )


def test_state(v1):
    found = hd.gram(FRAME.iloc[:, :4], v1 / "analysis.hdcov/state")
    assert (found.n_computed, found.notes) == (2, ())
    np.testing.assert_allclose(found.matrix, hd.gram(X).matrix, atol=1e-10)


def test_ledger(v1):
    assert hd.history(v1 / "analysis.toml")["threshold"].tolist() == [0.0125]
    assert not hd.run_analysis(v1 / "analysis.toml").new
    hd.append(v1 / "cohort.zarr", FRAME)
    assert hd.run_analysis(v1 / "analysis.toml").history["look"].tolist() == [1, 2]


def test_checkpoint(v1):
    before = sorted((v1 / "checkpoint").iterdir())
    found = hd.gram(X, checkpoint=v1 / "checkpoint")
    np.testing.assert_allclose(found.matrix, hd.gram(X).matrix)
    assert (sorted((v1 / "checkpoint").iterdir()), found.notes) == (before, ())
