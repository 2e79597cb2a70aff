import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdcov_dask as hd
from hdcov_dask.errors import Busy
from hdcov_dask.storage.location import Location
from tests.kills import every_write, killed_at

X = np.random.default_rng(0).integers(0, 100, (70, 6))
NAMES = [f"g{j}" for j in range(6)]
FRAME = pd.DataFrame(X, pd.Index([f"s{i}" for i in range(70)], name="id"), NAMES)
FRAME = FRAME.assign(arm=np.tile(["a", "b"], 35), age=np.arange(70) + 0.5)
OLD, NEW = FRAME[:20], FRAME[20:]


def assert_holds(data, frame):
    np.testing.assert_array_equal(data.to_numpy(), frame[NAMES])
    assert (
        data.samples.reset_index().to_numpy().tolist()
        == frame.drop(columns=NAMES).reset_index().to_numpy().tolist()
    )


def test_features_in_any_order_and_batches_twice(place, tmp_path):
    folder, options = place
    store = f"{folder}/s.zarr"
    hd.convert(OLD, store, labels="age", storage_options=options)
    FRAME[15:].iloc[:, ::-1].to_csv(tmp_path / "batch.csv")
    assert_holds(hd.append(store, tmp_path / "batch.csv", storage_options=options), FRAME)
    data_files = lambda: {
        k: v for k, v in Location.of(store, options).files().items() if "lock" not in k
    }
    before = data_files()
    assert (
        "Added 0 samples; 55 were already"
        in hd.append(store, tmp_path / "batch.csv", storage_options=options).notes[-1]
    )
    assert data_files() == before


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (NEW.rename(columns={"g2": "h"}), "Missing: 'g2'. Extra: 'h'"),
        (FRAME.assign(g3=FRAME["g3"] + (FRAME.index == "s4")), "'s4' is already .* feature 'g3'"),
        (FRAME.assign(arm="b"), "'s0' is already .* 'arm'"),
        (NEW.assign(g1=0.5), "int8, cannot hold 0.5"),
        (NEW.assign(g1=200), "cannot hold 200"),
        (NEW.assign(g1=np.nan), "cannot hold nan"),
        (NEW.assign(age="old"), "holds numbers"),
        (NEW.iloc[[0, 0, 1]], "repeated"),
        (NEW.reset_index(drop=True), "no ids"),
        (X[20:], "no names"),
    ],
)
def test_a_bad_batch_changes_nothing(tmp_path, batch, message):
    hd.convert(OLD, tmp_path / "s", labels="age", dtype="int8")
    with pytest.raises(hd.DataError, match=message):
        hd.append(tmp_path / "s", batch)
    assert_holds(hd.open_data(tmp_path / "s"), OLD)


def test_arrays_without_ids(tmp_path):
    hd.convert(X[:20], tmp_path / "s")
    for _ in range(2):
        np.testing.assert_array_equal(hd.append(tmp_path / "s", X[20:]).to_numpy(), X)


@pytest.mark.parametrize(("where", "step"), [("disk", 1), ("memory", 1), ("s3", 13)])
def test_a_kill_at_every_write(request, tmp_path, where, step):
    """fsspec's memory takes the same route as S3, whose test server is slow."""
    places = {"disk": (tmp_path, {}), "memory": (f"memory://{tmp_path.name}", {})}
    folder, options = places.get(where) or request.getfixturevalue("bucket")
    batch, whole = NEW.assign(site="x"), FRAME.assign(site=[np.nan] * 20 + ["x"] * 50)

    def attempt(k):
        store = f"{folder}/{k}.zarr"
        hd.convert(OLD, store, labels="age", storage_options=options)
        with killed_at(k) as killed:
            hd.append(store, batch, storage_options=options)
        left = hd.open_data(store, storage_options=options)
        assert_holds(left, OLD if left.shape[0] == 20 else whole)
        # Recovery must not depend on the same batch coming again.
        other = FRAME[:30] if k % 2 and left.shape[0] == 20 else batch
        assert_holds(
            hd.append(store, other, storage_options=options), whole if other is batch else other
        )
        if where == "disk":
            assert xr.open_zarr(store, consolidated=False).sizes["sample"] in (30, 70)
        return killed

    assert every_write(attempt, step) >= 12


def test_two_appends_at_once(place):
    folder, options = place
    store, done = f"{folder}/s.zarr", []
    hd.convert(OLD, store, labels="age", storage_options=options)

    def add(batch):
        try:
            hd.append(store, batch, storage_options=options)
            done.append(batch)
        except Busy:
            pass

    threads = [threading.Thread(target=add, args=(batch,)) for batch in (NEW[:25], NEW[25:])]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert done
    assert_holds(hd.open_data(store, storage_options=options), pd.concat([OLD, *done]))


def test_real_data_in_five_uneven_batches(reference_data, tmp_path):
    whole = pd.read_csv(reference_data / "alon_colon.csv.gz", index_col=0)
    for start, stop in [(0, 17), (17, 18), (18, 41), (41, 48), (48, 62)]:
        whole[start:stop].to_csv(tmp_path / "batch.csv")
        if start:
            hd.append(tmp_path / "s", tmp_path / "batch.csv")
        else:
            hd.convert(tmp_path / "batch.csv", tmp_path / "s")
        gram = hd.gram(tmp_path / "s", tmp_path / "state")
        for test in (hd.homogeneity_test, hd.proportionality_test):
            kept, fresh = test(gram, "label"), test(whole[:stop], "label")
            assert (kept.statistic, kept.pvalue) == (
                pytest.approx(fresh.statistic, 1e-9),
                fresh.pvalue,
            )


def test_labels_that_come_late_are_stored_even_through_a_kill():
    before = OLD.assign(arm=OLD["arm"].mask(OLD["age"] > 10), note=np.nan)
    after = FRAME[:22].assign(note="haemolysed")

    def attempt(k):
        store = f"memory://late-{k}.zarr"
        hd.convert(before, store, labels=["age", "note"])
        with killed_at(k) as killed:
            hd.append(store, after)
        left = hd.open_data(store).samples
        assert left.count().tolist() in ([10, 20, 0], [22, 22, 22])
        assert_holds(hd.append(store, after), after)
        arrays = {name.partition("/")[0] for name in Location.of(store).files()}
        assert len(arrays) == 7
        assert killed or {"arm", "note"} <= arrays
        return killed

    assert every_write(attempt, 5) >= 20
