import numpy as np
import pandas as pd
import pytest
import zarr

import hdcov_dask as hd
from hdcov_dask.storage import archive
from tests.kills import every_write, killed_at

X = np.random.default_rng(0).lognormal(size=(30, 50)) + 1e6
FRAME = pd.DataFrame(X, [f"s{i}" for i in range(30)])


def edited(frame, *rows):
    frame = frame.copy()
    frame.iloc[list(rows), 7] += 1e-6
    return frame


def assert_fresh(found, data):
    expected = hd.gram(data).matrix
    np.testing.assert_allclose(found.matrix, expected, atol=1e-12 * expected.max())


@pytest.mark.parametrize("memory", [None, "21kB"])
@pytest.mark.parametrize(
    ("later", "computed", "note"),
    [
        (FRAME, 6, None),
        (FRAME[:24].assign(label="new"), 0, None),
        (edited(FRAME[:24], 0), 1, "1 sample have changed .* 's0'"),
        (edited(FRAME, 1, 20), 8, "'s1', 's20'"),
        (FRAME[2:], 6, "Removed .* 2 samples"),
        (FRAME[::-1], 6, "reordered"),
        (FRAME.iloc[:, ::-1], 30, "24 samples have changed"),
        (FRAME.iloc[:, 1:], 30, "other preparation"),
        (hd.open_data(FRAME).log(), 30, r"other preparation \(log\)"),
    ],
)
def test_whatever_changed_is_recomputed_and_reported(tmp_path, later, computed, note, memory):
    hd.gram(FRAME[:24], tmp_path)
    found = hd.gram(later, tmp_path, memory=memory)
    assert_fresh(found, later)
    assert found.n_computed == computed
    assert pd.Series(found.notes, dtype=str).str.contains(note).any() if note else not found.notes
    assert hd.gram(later, tmp_path).n_computed == 0


def test_standardised_data_follow_the_new_samples(tmp_path):
    hd.gram(hd.open_data(FRAME[:24]).standardize(), tmp_path)
    later = hd.open_data(FRAME).standardize()
    assert_fresh(hd.gram(later, tmp_path), later)


def test_a_store_that_another_program_extends(tmp_path, client):
    stored = zarr.create_array(tmp_path / "x", data=X[:24], chunks=(5, 20))
    hd.gram(tmp_path / "x", tmp_path / "state", client=client)
    stored.append(X[24:])
    found = hd.gram(tmp_path / "x", tmp_path / "state", client=client)
    assert found.n_computed == 6
    assert_fresh(found, X)


def test_a_bad_new_sample_is_named_and_the_state_survives(tmp_path):
    hd.gram(FRAME[6:], tmp_path)
    with pytest.raises(hd.DataError, match="'s2', feature '0' is missing"):
        hd.gram(FRAME.mask(X[2, 0] == FRAME), tmp_path)
    assert hd.gram(FRAME, tmp_path).n_computed == 6


def test_a_forgotten_sample_leaves_no_trace(tmp_path):
    hd.gram(FRAME, tmp_path / "a")
    hd.gram(FRAME[1:], tmp_path / "b")
    hd.forget(tmp_path / "a", "s0")
    (header, arrays), (_, never) = (
        archive.unpack((tmp_path / n / "gram.npz").read_bytes()) for n in "ab"
    )
    assert "s0" not in header["ids"]
    np.testing.assert_allclose(arrays["distances"], never["distances"])
    with pytest.raises(hd.DataError, match="no sample 's0'"):
        hd.forget(tmp_path / "a", "s0")


def test_damaged_and_newer_states(tmp_path):
    (tmp_path / "gram.npz").write_bytes(b"rubbish")
    assert "damaged" in hd.gram(FRAME, tmp_path).notes[0]
    (tmp_path / "gram.npz").write_bytes(archive.pack({"format_version": 2}, {}))
    with pytest.raises(hd.DataError, match="Upgrade"):
        hd.gram(FRAME, tmp_path)


def test_a_kill_at_every_write(place):
    folder, options = place
    old, new = (hd.open_data(frame, storage_options=options) for frame in (FRAME[:24], FRAME))

    def attempt(k):
        hd.gram(old, f"{folder}/{k}")
        with killed_at(k) as killed:
            hd.gram(new, f"{folder}/{k}")
        found = hd.gram(new, f"{folder}/{k}")
        assert found.n_computed in ((0, 6) if killed else (0,))
        assert_fresh(found, new)
        return killed

    assert every_write(attempt, 2 if options else 1) >= 1


def test_a_checkpoint_never_serves_other_rows(tmp_path):
    for forgotten in (FRAME.index[:0], FRAME.index[:20], FRAME.index[:5]):
        hd.gram(FRAME, tmp_path / "state", checkpoint=tmp_path / "saved")
        hd.forget(tmp_path / "state", forgotten)
        assert_fresh(hd.gram(FRAME, tmp_path / "state", checkpoint=tmp_path / "saved"), FRAME)
