"""What the release stored resumes without rework, a repeated alarm or a spent look."""

import json

import pytest
from typer.testing import CliRunner

import hdcov_dask as hd
from hdcov_dask.cli import app
from tests.release import scenarios
from tests.release.scenarios import PINNED, ROOT, STORE, counting_tasks

EXPECTED = json.loads((PINNED / "expected.json").read_text())


@pytest.fixture(autouse=True)
def files():
    with scenarios.served(PINNED / "files"):
        yield


@pytest.mark.parametrize("name", scenarios.CALLS)
def test_a_half_finished_checkpoint(name):
    expected = EXPECTED[name]
    with counting_tasks() as tasks:
        outcome = scenarios.CALLS[name](checkpoint=f"{ROOT}/checkpoints/{name.replace(' ', '-')}")
    assert 0 < len(tasks) == expected["tasks_left"] < expected["tasks"]
    assert scenarios.numbers(outcome) == pytest.approx(expected["numbers"], rel=1e-9)


def test_the_store_and_the_state():
    stored, frame = hd.open_data(STORE), scenarios.cohort(24)
    assert stored.to_numpy().tolist() == frame.iloc[:, :90].to_numpy().tolist()
    assert stored.samples.to_dict() == frame[["arm", "age"]].to_dict()
    assert hd.gram(stored, f"{ROOT}/state").n_computed == 4


def test_an_unchanged_cohort_is_not_read_and_raises_no_second_alarm(tmp_path):
    file = scenarios.analysis(tmp_path, "finished")
    before = hd.history(file)
    assert "reject" in before["decision"].tolist()
    with counting_tasks() as tasks:
        done = CliRunner().invoke(app, ["run", str(file), "--alarm"])
    assert (done.exit_code, tasks) == (0, [])
    assert hd.history(file).equals(before)
    assert len(hd.history(f"{ROOT}/finished")["run"].unique()) == 1


def test_a_grown_cohort_takes_its_second_look(tmp_path):
    hd.append(STORE, scenarios.cohort(28))
    history = hd.run_analysis(scenarios.analysis(tmp_path, "finished")).history
    assert history["error"].isna().all()
    assert history.groupby("test")["look"].agg(tuple).unique().tolist() == [(1, 2)]
    assert history["threshold"].unique().tolist() == [0.0125]


def test_a_killed_analysis(tmp_path):
    expected = EXPECTED["analysis"]
    with counting_tasks() as tasks:
        run = hd.run_analysis(scenarios.analysis(tmp_path, "killed"))
    assert 0 < len(tasks) == expected["tasks_left"] < expected["tasks"]
    assert run.history["look"].unique().tolist() == [1]
    for name, result in run.results.items():
        assert scenarios.numbers(result) == pytest.approx(expected["numbers"][name], rel=1e-9)
    assert run.results.keys() == expected["numbers"].keys()
