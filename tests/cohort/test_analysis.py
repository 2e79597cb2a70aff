import csv
import io
import os

import numpy as np
import pytest

import hdcov_dask as hd
from hdcov_dask.cohort.looks import Looks
from hdcov_dask.errors import Busy
from hdcov_dask.formats.arrays.zarr_array import ZarrArray
from hdcov_dask.jobs import execute
from hdcov_dask.result.spreadsheet import to_csv
from hdcov_dask.storage.location import Location
from hdcov_dask.storage.locks import locked
from tests.kills import every_write, killed_at

COHORT = hd.simulate.groups([20, 20], 60, scale=[1, 3]).with_labels(age=np.arange(40.0) % 17)
COHORT = COHORT.select(samples=np.arange(40).reshape(2, 20).T.ravel())
HOMOGENEITY = '[[tests]]\ntest = "homogeneity"\ngroups = "group"\n'


@pytest.fixture
def analysis(tmp_path):
    hd.convert(COHORT.select(samples=slice(24)), tmp_path / "cohort.zarr")

    def write(text):
        (tmp_path / "a.toml").write_text(f'[data]\npath = "cohort.zarr"\n{text}')
        return tmp_path / "a.toml"

    return write


@pytest.fixture
def sweeps(monkeypatch):
    titles, run = [], execute.run_sweep
    monkeypatch.setattr(
        execute, "run_sweep", lambda s, *rest: titles.append(s.title) or run(s, *rest)
    )
    return titles


def grow(tmp_path, stop):
    hd.append(tmp_path / "cohort.zarr", COHORT.select(samples=slice(stop)))


def test_sweeps_are_shared_and_nothing_is_done_twice(analysis, tmp_path, sweeps):
    file = analysis(
        f'[looks]\nplanned_looks = 2\n{HOMOGENEITY}method = ["ahmad", "schott"]\n'
        '[[tests]]\ntest = "constancy"\nresponse = "age"\n[[tests]]\ntest = "sphericity"'
    )
    assert hd.run_analysis(file).new == [
        "homogeneity",
        "homogeneity (schott)",
        "constancy",
        "sphericity",
    ]
    first = (tmp_path / "a.hdcov/ledger/000001.json").read_bytes()
    again = hd.run_analysis(file)
    assert "Nothing has changed" in repr(again)
    assert sweeps == ["Gram matrix"]

    os.utime(tmp_path / "cohort.zarr/X/c/0/0", (0, 0))
    assert not hd.run_analysis(file).new
    grow(tmp_path, 30)
    second = hd.run_analysis(file).results["homogeneity"]
    assert sweeps[1:] == ["Fingerprints", "New rows of the Gram matrix"]
    assert second.statistic == pytest.approx(
        hd.homogeneity_test(tmp_path / "cohort.zarr", "group").statistic
    )
    grow(tmp_path, 40)
    hd.run_analysis(file)
    rows = hd.history(file).query("test == 'homogeneity'")
    assert rows[["look", "n_samples", "threshold"]].to_numpy().tolist() == [
        [1, 24, 0.025],
        [2, 30, 0.025],
        [3, 40, 0],
    ]
    decisions = np.where(rows["pvalue"][:2] <= 0.025, "reject", "do not reject")
    assert rows["decision"].tolist() == [*decisions, "no alpha left"]
    assert (tmp_path / "a.hdcov/ledger/000001.json").read_bytes() == first


def test_maximum_methods_in_separate_entries_share_their_sweep(analysis, sweeps):
    hd.run_analysis(
        analysis(f'{HOMOGENEITY}method = "fisher"\n{HOMOGENEITY}method = "cai-liu-xia"')
    )
    assert sweeps.count("Largest entries") == 1


def test_a_run_lists_the_store_once(analysis, monkeypatch):
    file, listed, survey = (
        analysis(f'{HOMOGENEITY}method = ["ahmad", "fisher"]'),
        [],
        ZarrArray.survey,
    )
    monkeypatch.setattr(ZarrArray, "survey", lambda self: listed.append(self.path) or survey(self))
    assert len(hd.run_analysis(file).results) == 2
    assert listed.count("X") == 1


def test_other_arguments_on_the_same_data_are_the_same_look(analysis):
    for extra in ("", "rng = 5"):
        run = hd.run_analysis(analysis(f"[looks]\nplanned_looks = 50\n{HOMOGENEITY}{extra}"))
        assert (run.new, run.entries[0]["look"]) == (["homogeneity"], 1)
        assert run.results["homogeneity"].arguments["n_resamples"] == 9999
    run = hd.run_analysis(analysis(f"[looks]\nplanned_looks = 50\n{HOMOGENEITY}n_resamples = 99"))
    assert "cannot be reached" in run.entries[0]["notes"][0]


def test_a_designs_columns_are_part_of_a_look_and_another_design_reads_no_data(
    analysis, tmp_path, sweeps
):
    def look(design):
        text = f'[[tests]]\ntest = "proportionality"\ngroups = "group"\n{design}'
        (entry,) = hd.run_analysis(analysis(f'samples = "sheet.csv"\n{text}')).entries
        return entry["test"], entry["look"], entry["result"]["method"], entry["result"]["n_samples"]

    sheet = COHORT.samples[[]].assign(lot=np.arange(40) // 2 % 3.0)
    sheet.to_csv(tmp_path / "sheet.csv")
    assert look("") == ("proportionality", 1, "spatial-rank", 24)
    assert look('covariates = ["age", "lot"]') == ("proportionality", 2, "shape", 24)
    assert look('covariates = ["lot", "age"]')[1] == 2
    sheet.assign(lot=sheet["lot"].mask(sheet.index == "s01")).to_csv(tmp_path / "sheet.csv")
    assert look('covariates = ["lot", "age"]\ndrop_unlabelled = true')[1::2] == (3, 23)
    assert sweeps.count("Gram matrix") == 1


def test_preparation_gives_what_a_direct_call_does(analysis, tmp_path):
    steps = '[prepare]\nexclude = ["s01"]\nfeature_range = "5:50"\nstandardize = true\n'
    run = hd.run_analysis(
        analysis(f'{steps}{HOMOGENEITY}[[tests]]\ntest = "bandwidth"\nmethod = "qiu-chen"')
    )
    data = COHORT.select(samples=slice(1, 24), features=slice(5, 50)).standardize()
    assert run.results["homogeneity"].statistic == pytest.approx(
        hd.homogeneity_test(data, "group").statistic
    )
    assert "s01" not in (tmp_path / "a.hdcov/ledger/000001.json").read_text()


def test_one_failure_does_not_lose_the_others(analysis):
    run = hd.run_analysis(
        analysis(
            '[[tests]]\ntest = "constancy"\nresponse = "agee"\n'
            f'{HOMOGENEITY}method = ["x", "ahmad"]'
        )
    )
    assert "Did you mean 'age'" in run.errors["constancy"]
    assert "Unknown method 'x'" in run.errors["homogeneity (x)"]
    assert list(run.results) == ["homogeneity"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"{HOMOGENEITY}calibraton = 'robust'",
            "'calibraton' in test 1. Did you mean 'calibration'",
        ),
        (f"[prepar]\n{HOMOGENEITY}", "Did you mean 'prepare'"),
        (f"log = true\n{HOMOGENEITY}", r"belongs in \[prepare\]"),
        (f"[prepare]\nlog = 'yes'\n{HOMOGENEITY}", "must be a bool"),
        ("[[tests]]\ntest = 'homogenity'", "Did you mean 'homogeneity'"),
        ("[[tests]]\ntest = 'bandedness'", "'bandwidth' is missing"),
        (HOMOGENEITY * 2, "own 'name'"),
        ("", "at least one"),
        ("[[tests", "Cannot read"),
    ],
)
def test_mistakes_in_the_file(analysis, text, message):
    with pytest.raises(hd.DataError, match=message):
        hd.run_analysis(analysis(text))


def test_a_second_run_is_refused(analysis, tmp_path):
    with locked(Location.of(tmp_path / "a.hdcov/lock"), "it"), pytest.raises(Busy):
        hd.run_analysis(analysis(HOMOGENEITY))


def test_a_lost_or_newer_record_is_refused(analysis, tmp_path):
    file, ledger = analysis(HOMOGENEITY), tmp_path / "a.hdcov/ledger"
    hd.run_analysis(file)
    for name, message in [("000003.json", "lost the record of run 2"), ("000002.json", "Upgrade")]:
        (ledger / name).write_text('{"format_version": 2}')
        with pytest.raises(hd.DataError, match=message):
            hd.history(file)


def test_a_kill_at_every_write(analysis, tmp_path, place):
    folder, options = place
    endpoint = f'endpoint = "{options["endpoint_url"]}"\n' if options else ""
    hd.convert(COHORT, tmp_path / "later.zarr")

    def attempt(k):
        file = analysis(
            f'{endpoint}[output]\nfolder = "{folder}/out{k}"\n'
            f"[looks]\nplanned_looks = 4\n{HOMOGENEITY}"
        )
        hd.run_analysis(file)
        file.write_text(file.read_text().replace("cohort.zarr", "later.zarr"))
        with killed_at(k) as killed:
            hd.run_analysis(file)
        rows = hd.run_analysis(file).history
        assert rows[["look", "n_samples"]].to_numpy().tolist() == [[1, 24], [2, 40]]
        return killed

    # The test server is slow.
    assert every_write(attempt, 4 if options else 1) >= 4


@pytest.mark.parametrize("looks", [Looks(planned_looks=20), Looks(0.01, planned_samples=500)])
def test_thresholds_never_sum_past_alpha(looks, rng):
    spent = 0
    for n in np.cumsum(rng.integers(-5, 50, 60)):
        spent += looks.threshold(spent, n)
        assert spent <= looks.alpha * (1 + 1e-9)
    assert spent == pytest.approx(looks.alpha)


def test_text_stays_text_in_a_spreadsheet(analysis):
    file = analysis(f'{HOMOGENEITY}name = "=1+1;@x"')
    hd.run_analysis(file)
    (row,) = csv.DictReader(io.StringIO(to_csv(hd.history(file).assign(statistic=-1.5))))
    assert (row["test"], row["statistic"]) == ("'=1+1;@x", "-1.5")


def test_samples_that_a_test_does_not_see_spend_nothing(analysis, tmp_path, sweeps):
    file = analysis(f'[looks]\nplanned_looks = 2\n{HOMOGENEITY}compare = ["A", "B"]')
    hd.run_analysis(file)
    hd.append(tmp_path / "cohort.zarr", COHORT.select(samples=[30]).with_labels(group=["C"]))
    assert not hd.run_analysis(file).new
    sweeps.clear()
    file.write_text(file.read_text().replace("planned_looks = 2", "planned_looks = 9"))
    run = hd.run_analysis(file)
    assert (run.new, sweeps, run.entries[0]["threshold"]) == ([], [], 0.025)
    assert "plan in [looks] has changed" in repr(run)


def test_a_withdrawn_id_does_not_reach_the_ledger(analysis, tmp_path):
    for steps in ("", '[prepare]\nexclude = ["s07"]\n'):
        hd.run_analysis(analysis(steps + HOMOGENEITY))
    assert "s07" not in (tmp_path / "a.hdcov/ledger/000002.json").read_text()


def test_a_scan_is_run_again_only_for_new_data_or_new_sets(analysis, tmp_path):
    def write_sets(stop):
        (tmp_path / "s.csv").write_text("".join(f"{j // 15}x,{j}\n" for j in range(stop)))

    file = analysis(f'[looks]\nplanned_looks = 2\n{HOMOGENEITY}sets = "s.csv"\nn_resamples = 99')
    for change, look in [
        (lambda: write_sets(30), 1),
        (lambda: write_sets(45), 1),
        (lambda: grow(tmp_path, 40), 2),
    ]:
        change()
        assert hd.run_analysis(file).new == ["homogeneity scan"]
        again = hd.run_analysis(file)
        options = {"sets": tmp_path / "s.csv", "n_resamples": 99, "alpha": 0.025}
        fresh = hd.scan(hd.homogeneity_test, tmp_path / "cohort.zarr", "group", **options)
        assert (again.new, again.entries[0]["look"]) == ([], look)
        assert again.results["homogeneity scan"].to_dict() == fresh.to_dict()
    assert again.history["pvalue"].iloc[-1] == fresh.pvalue
    assert again.entries[0]["decision"] == "reject"


def test_a_test_has_its_own_samples_and_features(analysis, tmp_path):
    own = 'name = "young"\nwhere = {"age <" = 9}\nfeatures = [3, 4, 9]\n'
    file = analysis(f"{HOMOGENEITY}{HOMOGENEITY}{own}")
    found = hd.run_analysis(file).results
    data = hd.open_data(tmp_path / "cohort.zarr")
    young = hd.homogeneity_test(data.where("age < 9").select(features=[3, 4, 9]), "group")
    assert (found["young"].to_dict(), found["homogeneity"].n_features) == (young.to_dict(), 60)
    hd.append(tmp_path / "cohort.zarr", COHORT.select(samples=slice(24, 40)).where("age >= 9"))
    assert hd.run_analysis(file).new == ["homogeneity"]


def test_an_id_can_be_excluded_before_it_arrives(analysis, tmp_path):
    late = COHORT.samples.index[30]
    file = analysis(f'[prepare]\nexclude = ["{late}"]\n{HOMOGENEITY}')
    assert late in hd.run_analysis(file).notes[0]
    assert f"'{late}'" not in (tmp_path / "a.hdcov/ledger/000001.json").read_text()
    grow(tmp_path, 40)
    run = hd.run_analysis(file)
    assert (run.results["homogeneity"].n_samples, run.notes) == (39, [])
    for slip in (" S01", "s1", "s01,s02"):
        with pytest.raises(hd.DataError, match="Did you mean 's01'"):
            hd.run_analysis(analysis(f'[prepare]\nexclude = ["{slip}"]\n{HOMOGENEITY}'))


@pytest.mark.parametrize(
    "later",
    [
        'name = "new"\ncompare = ["B", "A"]',
        'name = "new"',
        'name = "new"\n[[tests]]\ntest = "homogeneity"\ngroups = "age"',
    ],
)
def test_a_question_keeps_what_it_spent_however_it_is_spelt(analysis, tmp_path, later):
    start = f"[looks]\nplanned_looks = 1\n{HOMOGENEITY}n_resamples = 9\n"
    hd.run_analysis(analysis(f'{start}compare = ["A", "B"]'))
    grow(tmp_path, 40)
    assert hd.run_analysis(analysis(start + later)).entries[0]["decision"] == "no alpha left"


def test_a_name_that_asks_anew_raises_its_own_alarm(analysis):
    for test in ("identity", "sphericity"):
        run = hd.run_analysis(analysis(f'[[tests]]\ntest = "{test}"\nname = "main"'))
        assert len(run.alarms) == 1
        run.acknowledge()


def test_the_loss_of_the_newest_record_is_noticed(analysis, tmp_path):
    hd.run_analysis(file := analysis(HOMOGENEITY))
    (tmp_path / "a.hdcov/ledger/000001.json").unlink()
    with pytest.raises(hd.DataError, match="lost the record of run 1"):
        hd.run_analysis(file)


def test_an_unknown_id_does_not_shield_one_that_a_condition_names(analysis, tmp_path):
    hd.convert(
        COHORT.with_labels(who=COHORT.samples.index), tmp_path / "cohort.zarr", overwrite=True
    )
    hd.run_analysis(file := analysis(f'[prepare]\nwhere = {{"who !=" = "s02"}}\n{HOMOGENEITY}'))
    with pytest.raises(hd.DataError, match="no sample 'gone'"):
        hd.forget(file, ["s02", "gone"])
    assert "s02" not in (tmp_path / "a.hdcov/ledger/000001.json").read_text()
