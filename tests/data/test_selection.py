import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.data.preparation import prepared

FRAME = pd.DataFrame(np.arange(40.0).reshape(8, 5) ** 2, list("abcdefgh"), [9, 4, 3, 2, 1])
DATA = hd.open_data(FRAME)


@pytest.mark.parametrize(
    ("wanted", "names", "note"),
    [
        ([1, 2], ["4", "3"], "taken as positions"),
        (slice(1, 3), ["4", "3"], "taken as positions"),
        (FRAME.columns[3:], ["2", "1"], "taken as names"),
        ([0, 1], ["9", "4"], None),
        ([9, 1], ["9", "1"], None),
        (["1", "2"], ["1", "2"], None),
        (pd.Series([True, True, False, False, False], [1, 2, 3, 4, 9]), ["2", "1"], None),
        (pd.Series([True, True, False, False, False]), ["9", "4"], None),
    ],
)
def test_integers_and_masks(wanted, names, note):
    found = DATA.select(features=wanted)
    added = found.notes[len(DATA.notes) :]
    assert found.feature_names() == names
    assert note in added[0] if note else not added


@pytest.mark.parametrize(
    "dress", [lambda m: m, lambda m: m.astype("boolean"), lambda m: m.astype(object), xr.DataArray]
)
def test_a_mask_of_samples_is_matched_by_id(dress):
    mask = pd.Series(FRAME.index.isin(["a", "c"]), FRAME.index)[::-1]
    assert DATA.select(samples=dress(mask)).samples.index.tolist() == ["a", "c"]


def test_numbers_in_an_analysis_file_are_names_if_they_can_be():
    assert prepared(DATA, features=[1, 2]).feature_names() == ["1", "2"]
    assert prepared(DATA, features=[0, 2]).feature_names() == ["9", "3"]


def test_a_short_list_of_labels_is_not_taken_for_columns():
    with pytest.raises(hd.DataError, match="at least 4"):
        hd.homogeneity_test(FRAME[:6], list("aaabbb"))
