"""Nothing is written over an input or a stranger's file, and open data do not outlive theirs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from typer.testing import CliRunner

import hdcov_dask as hd
from hdcov_dask.cli import app

X = np.random.default_rng(0).lognormal(size=(12, 5))
FRAME = pd.DataFrame(X, pd.Index([f"s{i:02}" for i in range(12)], name="id")).add_prefix("g")
FRAME["arm"] = ["a", "b"] * 6


def dataset(frame):
    labels = {
        "sample": frame.index.to_numpy(object),
        "arm": ("sample", frame["arm"].to_numpy(object)),
    }
    return xr.Dataset({"v": (("sample", "gene"), frame.iloc[:, :5].to_numpy())}, labels)


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != "lock")
    return {file: file.read_bytes() for file in files}


@pytest.mark.parametrize(
    "command",
    [
        "sphericity t.csv --report t.csv",
        "sphericity t.csv --report link.html",
        "sphericity c.zarr --report c.zarr/r.html",
        "sphericity t.csv --report a.toml",
        "run a.toml --report t.csv",
        "history a.toml --csv t.csv",
        "history a.hdcov --csv t.csv",
        "history a.toml --csv a.hdcov/ledger/000001.json",
        "convert x.zarr x.zarr --overwrite",
        "convert x.zarr x.zarr/v --overwrite",
        "convert t.csv notes.zarr --overwrite",
    ],
)
def test_what_would_be_lost_is_refused(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv")
    (tmp_path / "link.html").symlink_to("t.csv")
    (tmp_path / "a.toml").write_text('data.path = "t.csv"\ntests = [{test = "sphericity"}]')
    if "history" in command:
        hd.run_analysis("a.toml")
    if "x.zarr" in command:
        dataset(FRAME).to_zarr("x.zarr")
    elif ".zarr" in command:
        hd.convert(FRAME, "c.zarr"), hd.convert(FRAME, "notes.zarr")
        (tmp_path / "notes.zarr/README.txt").write_text("mine")
    before = contents(tmp_path)
    assert CliRunner().invoke(app, command.split()).exit_code == 2
    assert contents(tmp_path) == before


def test_a_strangers_archive_is_not_taken_for_damaged_state(tmp_path):
    np.savez(tmp_path / "gram.npz", mine=X)
    with pytest.raises(hd.DataError, match="will not be replaced"):
        hd.gram(FRAME, tmp_path)


WRITERS = {
    "ours": lambda frame, path: hd.convert(frame, path, overwrite=True),
    "zarr": lambda frame, path: dataset(frame).to_zarr(path, mode="w"),
    "netcdf": lambda frame, path: dataset(frame).to_netcdf(path),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_old_labels_never_meet_new_rows(tmp_path, write):
    write(FRAME, tmp_path / "a")
    data = hd.open_data(tmp_path / "a")
    write(FRAME.sort_values("arm"), tmp_path / "a")
    for use in (data.to_numpy, lambda: hd.homogeneity_test(data, "arm")):
        with pytest.raises(hd.DataError, match="replaced since"):
            use()


def test_but_they_outlive_an_append(tmp_path):
    ours = hd.convert(FRAME[:8], tmp_path / "ours")
    dataset(FRAME[:8]).to_zarr(tmp_path / "theirs")
    theirs = hd.open_data(tmp_path / "theirs")
    hd.append(tmp_path / "ours", FRAME)
    dataset(FRAME[8:]).to_zarr(tmp_path / "theirs", append_dim="sample")
    assert ours.to_numpy().tolist() == theirs.to_numpy().tolist() == X[:8].tolist()
    with pytest.raises(hd.DataError, match="were added"):
        hd.convert(ours, tmp_path / "ours", overwrite=True)


def test_the_log_scale_survives_a_copy(tmp_path):
    hd.convert(hd.open_data(FRAME[:6]).log(), tmp_path / "logged")
    hd.convert(tmp_path / "logged", tmp_path / "copy")
    hd.convert(FRAME[6:], tmp_path / "raw")
    for store, batch in [("copy", "raw"), ("raw", "logged")]:
        with pytest.raises(hd.DataError, match="scale"):
            hd.append(tmp_path / store, tmp_path / batch)
    grown = hd.append(tmp_path / "copy", hd.open_data(tmp_path / "raw").log())
    np.testing.assert_allclose(grown.to_numpy(), np.log(X))


def test_what_others_added_to_a_store_stays(tmp_path):
    hd.convert(FRAME[:8], tmp_path / "s")
    zarr.create_array(tmp_path / "s/age", data=np.arange(3))
    grown = hd.append(tmp_path / "s", FRAME.assign(age=50.5), labels="age")
    assert grown.samples["age"].tolist() == [50.5] * 12
    with pytest.raises(hd.DataError, match="Others have added 'age'"):
        hd.forget(tmp_path / "s", "s01")
    assert zarr.open_array(tmp_path / "s/age")[:].tolist() == [0, 1, 2]


def test_an_input_is_known_behind_xarray(tmp_path):
    dataset(FRAME).to_zarr(tmp_path)
    with pytest.raises(hd.DataError, match="overwrite the input"):
        hd.convert(xr.open_zarr(tmp_path)["v"], tmp_path, overwrite=True)


def test_a_label_in_the_batchs_own_table_keeps_its_spelling(tmp_path):
    hd.convert(FRAME[:9].assign(arm=["1.1", "1.10", "control"] * 3), tmp_path / "s", labels="arm")
    FRAME[9:].assign(arm="1.10").to_csv(tmp_path / "t.csv")
    assert hd.append(tmp_path / "s", tmp_path / "t.csv").samples["arm"][9:].tolist() == ["1.10"] * 3
