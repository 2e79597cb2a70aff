"""What a run serves is fresh, α is never handed back, and what is forgotten is gone."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hdcov_dask as hd
from hdcov_dask.cli import app
from hdcov_dask.errors import Busy
from hdcov_dask.jobs import execute
from hdcov_dask.storage import archive
from hdcov_dask.storage.location import Location
from hdcov_dask.storage.locks import locked

X = np.random.default_rng(0).standard_normal((30, 25))
FRAME = pd.DataFrame(X, pd.Index([f"person{i:02}" for i in range(30)], name="id")).add_prefix("g")
FRAME["arm"] = ["a", "b"] * 15
TEST = '[[tests]]\ntest = "homogeneity"\ngroups = "arm"\nn_resamples = 199\n'


@pytest.fixture
def run(tmp_path):
    def run(frame, text=TEST):
        if frame is not None:
            frame.to_csv(tmp_path / "t.csv")
        (tmp_path / "a.toml").write_text(f'data.path = "t.csv"\n{text}')
        return hd.run_analysis(tmp_path / "a.toml")

    return run


@pytest.mark.parametrize(
    "entries",
    [
        ['name = "x"\nmethod = "li-chen"', 'name = "x"\nmethod = ["li-chen", "schott"]'],
        ['name = "x"\nmethod = ["li-chen", "schott"]', 'name = "x"\nmethod = "li-chen"'],
        ['name = "x"\nmethod = "li-chen"', 'name = "x"\nmethod = ["li-chen", "ahmad"]'],
        ['name = "x"', 'name = "y"'],
        ["", 'method = "schott"'],
        ['name = "x"', 'name = "y"\nmethod = "schott"'],
    ],
)
def test_alpha_is_not_handed_back(run, entries):
    texts = [f"looks.planned_looks = 2\n{TEST}{entries[at]}" for at in (0, 1, 0, 1)]
    looks = [run(FRAME[: 20 + n], text).entries[0] for n, text in enumerate(texts)]
    assert [look["threshold"] for look in looks] == [0.025, 0.025, 0, 0]


def test_an_alarm_is_raised_until_it_is_delivered(run, tmp_path, monkeypatch):
    def hdcov(*more):
        return CliRunner().invoke(app, ["run", str(tmp_path / "a.toml"), "--alarm", *more])

    def full_disk(*_):
        raise hd.DataError("The disk is full.")

    assert run(FRAME, '[[tests]]\ntest = "identity"').alarms == []
    assert len(run(FRAME.iloc[:, :25] * 3, '[[tests]]\ntest = "identity"').alarms) == 1
    monkeypatch.setattr("hdcov_dask.report.page.write_report", full_disk)
    codes = [
        hdcov("--report", str(tmp_path / "r.html")).exit_code,
        hdcov().exit_code,
        hdcov().exit_code,
    ]
    assert codes == [4, 4, 0]
    (tmp_path / "a.hdcov/ledger/000002.json").unlink()
    assert "lost the record of run 2" in hdcov().stderr


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.replace({"arm": {"a": "z"}}),
        lambda frame: frame.rename(columns=lambda name: name.replace("g", "h")),
        lambda frame: frame.assign(site=np.where(X[:, 0] > 0, "n", "s")),
    ],
)
def test_new_names_are_served_under_the_old_look(run, tmp_path, change):
    run(FRAME)
    again = run(change(FRAME))
    fresh, served = (
        hd.homogeneity_test(tmp_path / "t.csv", "arm", n_resamples=199),
        again.results["homogeneity"],
    )
    assert (again.new, again.entries[0]["look"], served.notes) == (["homogeneity"], 1, fresh.notes)
    for name in ("group", "largest_feature"):
        assert served.details[name].equals(fresh.details[name])


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("mend", [lambda coded: FRAME, lambda coded: coded[2:]])
def test_rounding_by_outliers_goes_with_them(tmp_path, mend, released):
    coded = FRAME.copy()
    coded.iloc[:2, 4] = 999_999_999
    hd.gram(coded, tmp_path)
    if released:
        header, arrays = archive.unpack((tmp_path / "gram.npz").read_bytes())
        del arrays["magnitudes"]
        (tmp_path / "gram.npz").write_bytes(archive.pack(header, arrays))
    served, fresh = hd.gram(mend(coded), tmp_path), hd.gram(mend(coded))
    np.testing.assert_allclose(served.matrix, fresh.matrix, atol=1e-9)
    assert served.largest_feature == pytest.approx(fresh.largest_feature)
    assert hd.gram(mend(coded), tmp_path).n_computed == 0


def test_a_change_behind_a_link_that_keeps_size_and_time(tmp_path):
    file, link = tmp_path / "x.npy", tmp_path / "link.npy"
    link.symlink_to(file)
    (tmp_path / "a.toml").write_text('data.path = "link.npy"\ntests = [{test = "identity"}]')
    for values in (X, 2 * X):
        np.save(file, values)
        os.utime(file, (1e9, 1e9))
        served = hd.run_analysis(tmp_path / "a.toml").results["identity"]
        resumed = hd.identity_test(link, checkpoint=tmp_path / "saved")
        assert [served.estimate, resumed.estimate] == pytest.approx(
            [hd.identity_test(values).estimate] * 2
        )


def test_another_design_on_untouched_data_sweeps_nothing(run, monkeypatch):
    run(FRAME.assign(site=list("nns") * 10))
    titles, sweep = [], execute.run_sweep
    monkeypatch.setattr(
        execute, "run_sweep", lambda s, *rest: titles.append(s.title) or sweep(s, *rest)
    )
    assert run(None, f'{TEST}strata = "site"').entries[0]["look"] == 2
    assert titles == ["Permutations"]


def holding(folder, name):
    return [f.name for f in folder.rglob("*") if f.is_file() and name.encode() in f.read_bytes()]


def test_a_forgotten_sample_is_in_no_file(run, tmp_path):
    frame, output = FRAME.copy(), tmp_path / "a.hdcov"
    frame.iloc[7, :25] *= 20
    run(frame)
    assert sorted(holding(output, "person07")) == ["000001.json", "gram.npz"]
    with locked(Location.of(output / "lock"), "it"), pytest.raises(Busy):
        hd.forget(output / "state", "person07")
    hd.forget(tmp_path / "a.toml", "person07")
    assert holding(output, "person07") == []
    back = run(None)
    assert (back.entries[0]["look"], back.results["homogeneity"].details["outlier"]) == (
        1,
        ["person07"],
    )
    hd.convert(frame, tmp_path / "s.zarr")
    hd.forget(tmp_path / "s.zarr", "person07")
    assert hd.open_data(tmp_path / "s.zarr").samples.equals(
        hd.open_data(frame.drop("person07")).samples
    )


def test_a_sample_that_leaves_the_data_leaves_the_state(run, tmp_path):
    for n in (29, 30, 29):
        run(FRAME[:n])
    assert holding(tmp_path / "a.hdcov", "person29") == []


def test_a_sample_forgotten_during_a_sweep_does_not_come_back(tmp_path, monkeypatch):
    hd.gram(FRAME[:20], tmp_path)
    sweep = execute.run_sweep
    monkeypatch.setattr(
        execute, "run_sweep", lambda *a: hd.forget(tmp_path, "person03") or sweep(*a)
    )
    assert "not saved" in hd.gram(FRAME, tmp_path).notes[-1]
    assert holding(tmp_path, "person03") == []


def test_a_run_removes_only_its_own_checkpoints(run, tmp_path):
    mine = [tmp_path / "checkpoints/model.pt", tmp_path / f"checkpoints/{'0' * 32}/notes.txt"]
    for file in mine:
        file.parent.mkdir(parents=True)
        file.write_text("mine")
    run(FRAME, f'output.folder = "."\n{TEST}')
    assert {file for file in (tmp_path / "checkpoints").rglob("*") if file.is_file()} == set(mine)


def test_a_damaged_result_is_computed_again_for_the_same_look(run, tmp_path):
    (before,), file = run(FRAME).entries, tmp_path / "a.hdcov/ledger/000001.json"
    record = json.loads(file.read_text())
    del record["tests"][0]["result"]["dimensions"]["trace"]
    file.write_text(json.dumps(record))
    assert run(None).entries == [before]
