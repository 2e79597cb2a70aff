"""What interrupted writes and other programs' copies leave behind."""

import numpy as np
import pytest
import xarray as xr
import zarr

import hdcov_dask as hd
from hdcov_dask.formats.store import growing

COHORT = hd.simulate.groups([10, 10], 30, mean=9)
FIRST, LATER = (COHORT.select(samples=part) for part in (slice(12), slice(12, 20)))


@pytest.fixture
def store(tmp_path):
    hd.convert(FIRST, tmp_path / "s")
    return tmp_path / "s"


def test_a_logged_batch_without_ids_is_added_once(tmp_path):
    first, later = (hd.open_data(one.to_numpy()).log() for one in (FIRST, LATER))
    hd.convert(first, tmp_path / "s")
    assert [hd.append(tmp_path / "s", later).shape[0] for _ in range(2)] == [20, 20]


@pytest.mark.parametrize(
    "opener", [lambda at: xr.open_zarr(at, consolidated=False), lambda at: at / "X"]
)
def test_another_programs_view_of_a_store_keeps_its_scale(tmp_path, opener):
    hd.convert(FIRST.log(), tmp_path / "logged")
    hd.convert(opener(tmp_path / "logged"), tmp_path / "copy")
    with pytest.raises(hd.DataError, match="store's scale"):
        hd.append(tmp_path / "copy", LATER)


def test_a_label_in_another_case_is_not_appended(store):
    with pytest.raises(hd.DataError, match="batch has 'b' where the store has 'B'"):
        hd.append(store, LATER.with_labels(group=["b"] * 8))
    assert hd.open_data(store).shape[0] == 12


def test_a_replacement_that_was_cut_off_is_undone_or_finished(store, tmp_path):
    store.rename(tmp_path / ".s.replaced-0123abcd")
    hd.convert(FIRST, tmp_path / "other")
    (tmp_path / "other").rename(tmp_path / ".s.discarded-0123abcd")
    assert hd.append(store, LATER).shape[0] == 20
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


@pytest.mark.parametrize("then", ["forget", "append"])
def test_no_row_of_a_killed_append_stays(store, monkeypatch, then):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(growing, "_commit", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        hd.append(store, LATER)
    if then == "forget":
        hd.forget(store, "s20")
    else:
        hd.append(store, LATER.select(samples=[0]))
    values, ids = (zarr.open_array(store / name, mode="r+") for name in ("X", "sample"))
    values.resize((20, 30)), ids.resize((20,))
    assert not np.any(values[13:]) and set(ids[13:]) == {""}


def test_a_store_that_is_written_anew_keeps_its_modes(store):
    store.chmod(0o775), (store / "zarr.json").chmod(0o664)
    hd.forget(store, "s01")
    assert [(store / name).stat().st_mode & 0o777 for name in ("X/c", "X/c/0/0")] == [0o775, 0o664]
