"""Any sequence of a cohort's events leaves `run` equal to a fresh test of a plain array."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import hdcov_dask as hd
from tests.kills import killed_at

GENES = [f"g{j}" for j in range(6)]
KILLS = st.none() | st.integers(0, 14)
PICK = st.integers(0, 99)


class Cohort(RuleBasedStateMachine):
    """``frame`` is what the store should hold."""

    @initialize(seed=PICK)
    def begin(self, seed):
        self.rng, self.folder = np.random.default_rng(seed), Path(tempfile.mkdtemp())
        self.store, self.file = self.folder / "c.zarr", self.folder / "a.toml"
        self.made, self.excluded = 0, set()
        self.frame = self.batch(14)
        hd.convert(self.frame, self.store)

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder)

    def batch(self, size):
        numbers, self.made = range(self.made, self.made + size), self.made + size
        ids = pd.Index([f"person{number:03}" for number in numbers], name="id")
        frame = pd.DataFrame(self.rng.standard_normal((size, 6)), ids, GENES)
        return frame.assign(arm=["ab"[number % 2] for number in numbers])

    def change(self, action, kill, after):
        """A kill leaves the old cohort or the new."""
        with killed_at(10**9 if kill is None else kill) as killed:
            action()
        if not killed or hd.open_data(self.store).samples.index.equals(after.index):
            self.frame = after

    def tested(self):
        return self.frame.drop(list(self.excluded))

    def write_file(self):
        self.file.write_text(
            f'data.path = "c.zarr"\nprepare.exclude = {sorted(self.excluded)}\n'
            'looks.planned_looks = 3\n[[tests]]\ntest = "homogeneity"\ngroups = "arm"\n'
            "n_resamples = 99"
        )

    @rule(size=st.integers(1, 3), again=st.integers(0, 2), kill=KILLS)
    def append(self, size, again, kill):
        after = pd.concat([self.frame, self.batch(size)])
        self.change(lambda: hd.append(self.store, after[-size - again :]), kill, after)

    @rule(kill=KILLS)
    def convert(self, kill):
        after = self.frame.sample(frac=1, random_state=self.rng)
        self.change(lambda: hd.convert(after, self.store, overwrite=True), kill, after)

    @rule(row=st.integers(0, 3), rows=st.integers(1, 2), value=st.sampled_from([0.5, 40.0, 1e5]))
    def edit(self, row, rows, value):
        self.frame = self.frame.copy()
        self.frame.iloc[row : row + rows, 2] = value
        zarr.open_array(self.store / "X", mode="r+")[row : row + rows, 2] = value

    @precondition(lambda self: self.tested()["arm"].value_counts().min() > 4)
    @rule(pick=PICK, forget=st.booleans())
    def exclude(self, pick, forget):
        name = self.tested().index[pick % len(self.tested())]
        self.excluded.add(name)
        if forget:
            hd.forget(self.file, name)
            files = (file for file in (self.folder / "a.hdcov").rglob("*") if file.is_file())
            assert not [file for file in files if name.encode() in file.read_bytes()]

    @precondition(lambda self: self.excluded)
    @rule()
    def include(self):
        self.excluded.clear()

    @rule(size=st.integers(0, 1), kill=st.integers(0, 6))
    def killed_run(self, size, kill):
        if size:
            self.append(size, 0, None)
        self.write_file()
        with killed_at(kill):
            hd.run_analysis(self.file)

    @invariant()
    def a_run_is_fresh(self):
        assert hd.open_data(self.store).to_numpy().tolist() == self.frame[GENES].to_numpy().tolist()
        self.write_file()
        run, frame = hd.run_analysis(self.file), self.tested()
        served = run.results["homogeneity"]
        fresh = hd.homogeneity_test(frame[GENES].to_numpy(), list(frame["arm"]), n_resamples=99)
        assert (served.n_samples, served.pvalue) == (fresh.n_samples, fresh.pvalue)
        assert served.statistic == pytest.approx(fresh.statistic, rel=1e-5, abs=1e-6)
        assert served.details["largest_feature"] == f"g{fresh.details['largest_feature'].item()}"
        outliers = frame.index[fresh.details["outlier"].values.astype(int)]
        assert set(served.details["outlier"].values) == set(outliers)
        assert run.history.drop_duplicates("look")["threshold"].sum() <= 0.05 + 1e-12


TestCohort = Cohort.TestCase
TestCohort.settings = settings(max_examples=4, stateful_step_count=10, phases=[Phase.generate])
