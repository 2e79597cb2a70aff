"""`run_analysis`: run what is new in an analysis file, and record it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask import __version__
from hdcov_dask.cohort import looks
from hdcov_dask.cohort.ledger import Ledger, Record
from hdcov_dask.cohort.locks import locked
from hdcov_dask.cohort.specification import Analysis, Test, read_analysis
from hdcov_dask.data import design, labels
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.opening import open_data
from hdcov_dask.data.preparation import prepared
from hdcov_dask.data.source import digest
from hdcov_dask.errors import ClusterError, DataError
from hdcov_dask.hypotheses.gram import Gram, gram
from hdcov_dask.hypotheses.homogeneity import MAXIMUM_METHODS
from hdcov_dask.hypotheses.sums import TooFewDigits
from hdcov_dask.result import Outcome, Result, from_dict, plain
from hdcov_dask.sweeps.cluster import connect
from hdcov_dask.sweeps.session import Session

_FROM_GRAM = ("homogeneity", "proportionality", "constancy", "sphericity", "identity")


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The state of each test after a run.

    Attributes
    ----------
    entries : list of dict
        Each test's current ledger entry: its look, threshold, decision, and result or error.
    new : list of str
        The tests that this run computed or tried to. Empty if nothing had changed.
    history : pandas.DataFrame
        The whole ledger.
    """

    name: str
    entries: list[Record]
    new: list[str]
    history: pd.DataFrame
    notes: list[str]

    @property
    def results(self) -> dict[str, Outcome]:
        return {e["test"]: from_dict(e["result"]) for e in self.entries if "result" in e}

    @property
    def errors(self) -> dict[str, str]:
        return {entry["test"]: entry["error"] for entry in self.entries if "error" in entry}

    def to_dict(self) -> dict[str, Any]:
        return {"analysis": self.name, "new": self.new, "tests": self.entries, "notes": self.notes}

    def __repr__(self) -> str:
        from hdcov_dask.report.text import run_text

        return run_text(self)


def run_analysis(file: Any, *, client: Any = None, progress: bool | None = None) -> Run:
    """Run the tests of an analysis file on the data as they are now.

    A test whose data and arguments are unchanged is not run again, and one that fails does not
    stop the others. See :func:`history` for an example.

    Parameters
    ----------
    file
        The path of a TOML file.
    client
        A ``distributed.Client`` to use in place of the file's cluster.
    progress
        As for :func:`homogeneity_test`.
    """
    analysis = read_analysis(file)
    with ExitStack() as stack:
        with analysis.folder.explaining("write"):
            check = stack.enter_context(locked(analysis.folder / "lock", str(analysis.folder)))
        ledger = Ledger(analysis.folder)
        work = _Work(analysis, ledger, stack, client, progress)
        entries, new = work.run()
        notes = work.plan_notes()
        if new or work.learnt_something:
            check()
            ledger.add(work.record([entry for entry in entries if entry["test"] in new]))
        if not any("error" in entry for entry in entries):
            with suppress(OSError):
                (analysis.folder / "checkpoints").remove()
    return Run(analysis.name, entries, new, ledger.frame(), notes)


@dataclass(frozen=True)
class _Look:
    """``key`` stands for the values and labels that a test sees: a new key is a new look."""

    test: Test
    key: str
    number: int
    threshold: float
    arguments: dict[str, Any]


class _Work:
    def __init__(
        self, analysis: Analysis, ledger: Ledger, stack: ExitStack, client: Any, progress: Any
    ) -> None:
        self.analysis, self.ledger, self.stack = analysis, ledger, stack
        self.given_client, self.progress = client, progress
        self.data = _open(analysis)
        identity = self.data.source.survey().identity
        self.stamp = identity and digest(identity, self.data.rows, self.data.columns)
        # Keys already worked out for the whole cohort, so that an unchanged one is not read.
        self.keys = {k: v for record in ledger.records for k, v in record["keys"].items()}
        self.known_keys, self.used_keys = set(self.keys), dict[str, str]()

    @cached_property
    def options(self) -> dict[str, Any]:
        """The cluster starts only when there is work for it."""
        client = self.given_client or self.stack.enter_context(connect(**self.analysis.cluster))
        shared = {"memory": self.analysis.memory, "missing": self.analysis.missing}
        return shared | {"client": client, "progress": self.progress}

    def _shares_gram(self, test: Test) -> bool:
        """Filling by group, or standardising some groups only, gives a test data of its own."""
        own = self.analysis.missing != "raise" or self.data.standardized
        by_group = self.analysis.missing == "mean" and bool(test.columns)
        return (
            test.hypothesis in _FROM_GRAM
            and test.arguments.get("method") not in MAXIMUM_METHODS
            and not (by_group or (own and "compare" in test.arguments))
        )

    @cached_property
    def gram(self) -> Gram | None:
        """None if it cannot be had: each test then meets the cause, or avoids it, by itself."""
        if any(map(self._shares_gram, self.analysis.tests)):
            options = self.options | {"checkpoint": self._checkpoint("gram", self._state_stamp())}
            with suppress(DataError):
                return gram(self.data, self.analysis.folder / "state", **options)
        return None

    def _state_stamp(self) -> dict[str, str]:
        return (self.analysis.folder / "state").files()

    def _checkpoint(self, *purpose: Any) -> Any:
        settings = self.analysis.preparation, self.analysis.missing, self.analysis.memory
        name = digest(self.stamp, settings, purpose)
        return self.analysis.folder / "checkpoints" / name if self.stamp else None

    @cached_property
    def known_stamp(self) -> Record | None:
        """An earlier record of storage that has not been touched since."""
        same = (r for r in self.ledger.records if self.stamp and r["stamp"] == self.stamp)
        return next((r for r in same if r["ids"] == self.ids), None)

    @cached_property
    def ids(self) -> str:
        return digest(self.data.samples.index.tolist())

    @cached_property
    def prints(self) -> pd.Series:
        """Each sample's values as stored, in the order of the ids."""
        altered = self.data.logged or self.data.standardized or self.analysis.missing != "raise"
        prints = self.gram.fingerprints if not altered and self.gram else None
        if prints is None:
            with Session(**self.options) as session:
                prints = session.fingerprints(self.data)
        return pd.Series(prints, self.data.samples.index).sort_index(kind="stable")

    @cached_property
    def fingerprint(self) -> str:
        if self.known_stamp:
            return self.known_stamp["fingerprint"]
        return digest(self.prints.index.tolist(), self.prints.to_numpy())

    def _key(self, test: Test) -> tuple[str, int]:
        """A digest of the samples, values and labels that a test sees, and the samples' count."""
        samples = self.data.samples.sort_index(kind="stable")
        kept, used = np.arange(len(samples)), list[Any]()
        if "groups" in test.arguments:
            table = design.per_sample(test.columns, samples, "groups")
            groups = design.resolve_groups(table, test.arguments.get("compare"))
            # Who is with whom, whatever the groups are called.
            kept, used = groups.kept, pd.factorize(groups.codes)[0].tolist()
        else:
            used = [
                labels.label_text(labels.column(samples, name)).tolist() for name in test.columns
            ]
        whole = digest(self.fingerprint, kept, used)
        if whole not in self.keys:
            seen = self.prints.iloc[kept]
            self.keys[whole] = digest(seen.index.tolist(), seen.to_numpy(), used)
        self.used_keys[whole] = self.keys[whole]
        return self.keys[whole], len(kept)

    def _look(self, test: Test) -> _Look:
        (key, n), earlier = self._key(test), self.ledger.entries(test.name)
        thresholds = {entry["look"]: entry["threshold"] for entry in earlier}
        number = next((e["look"] for e in earlier if e["key"] == key), len(thresholds) + 1)
        threshold = thresholds.get(number)
        if threshold is None:
            threshold = self.analysis.looks.threshold(sum(thresholds.values()), n)
        arguments = dict(test.arguments)
        if "n_resamples" in test.parameters:
            sizes = np.size(arguments.get("slice_size", 1))
            arguments.setdefault("n_resamples", looks.resamples_for(threshold / max(sizes, 1)))
        return _Look(test, key, number, threshold, arguments)

    def _entry(self, test: Test, arguments: dict[str, Any]) -> Record:
        steps = {"prepare": self.analysis.preparation | {"missing": self.analysis.missing}}
        # Counted, not named: the id of someone who withdrew must not enter the ledger.
        steps["prepare"]["exclude"] = len(steps["prepare"].get("exclude", ()))
        return {
            "test": test.name,
            "arguments": plain({"test": test.hypothesis} | arguments | steps),
        }

    def run(self) -> tuple[list[Record], list[str]]:
        """Each test's current entry, and the names of those that are new."""
        entries: dict[str, Record] = {}
        pending: dict[str, list[_Look]] = {}
        kept = set()
        # A failure here is the whole run's, not one test's.
        _ = self.fingerprint
        for test in self.analysis.tests:
            try:
                look = self._look(test)
            except DataError as error:
                entries[test.name] = self._entry(test, test.arguments) | {"error": str(error)}
                continue
            wanted = self._entry(test, look.arguments)["arguments"]
            earlier = self.ledger.entries(test.name)
            if same := [e for e in earlier if (e["key"], e["arguments"]) == (look.key, wanted)]:
                entries[test.name] = same[-1]
                kept.add(test.name)
            else:
                # Tests that differ only in their method go into one call, and share its sweeps.
                call = json.dumps(wanted | {"method": self._shares_gram(test)}, sort_keys=True)
                pending.setdefault(call, []).append(look)
        for together in pending.values():
            entries |= {entry["test"]: entry for entry in self._attempt(together)}
        names = [test.name for test in self.analysis.tests]
        return [entries[name] for name in names], [name for name in names if name not in kept]

    def _attempt(self, together: list[_Look]) -> Iterator[Record]:
        try:
            results = self._compute(together)
            if any(np.isnan(getattr(result, "pvalue", 0)) for result in results):
                raise DataError("A method gave no p-value.")
        except Exception as error:
            if len(together) > 1:
                yield from (entry for look in together for entry in self._attempt([look]))
                return
            expected = isinstance(error, DataError | ClusterError)
            cause = self.analysis.source.scrub(str(error) if expected else repr(error))
            yield self._entry(together[0].test, together[0].arguments) | {"error": cause}
            return
        for look, result in zip(together, results, strict=True):
            entry = self._entry(look.test, look.arguments) | {"key": look.key, "look": look.number}
            entry |= {"threshold": look.threshold, "notes": self._notes(look, result)}
            if isinstance(result, Result):
                entry["decision"] = looks.decision(result.pvalue, look.threshold)
            yield entry | {"result": result.to_dict()}

    def _compute(self, together: list[_Look]) -> list[Outcome]:
        test, arguments = together[0].test, dict(together[0].arguments)
        if "method" in arguments:
            arguments["method"] = [look.arguments["method"] for look in together]

        def call(data: Data | Gram, **more: Any) -> list[Outcome]:
            found = test.function(data, **arguments, **self.options, **more)
            if "method" not in arguments:
                return [found] * len(together)
            return [found[method] for method in arguments["method"]]

        if self._shares_gram(test) and self.gram is not None:
            with suppress(TooFewDigits):
                return call(self.gram)
        return call(
            self.data, checkpoint=self._checkpoint(together[0].key, test.hypothesis, arguments)
        )

    def _notes(self, look: _Look, result: Outcome) -> list[str]:
        if not isinstance(result, Result):
            return []
        if not look.threshold:
            return ["No α is left for this look, so its p-value is only descriptive."]
        notes = []
        if "n_resamples" in result.arguments:
            floor = result.details.sizes.get("slice_size", 1) / (
                result.arguments["n_resamples"] + 1
            )
            if looks.decision(floor, look.threshold) != "reject":
                notes.append(
                    f"The threshold {look.threshold:.3g} cannot be reached: with these "
                    f"permutations the p-value is at least {floor:.3g}. Raise n_resamples."
                )
        if look.number > 1 and not self.analysis.looks.is_planned:
            notes.append(
                f"This is look {look.number}, and no look is corrected for the others, so false "
                "alarms add up. Set planned_looks or planned_samples in [looks]."
            )
        return notes

    @property
    def learnt_something(self) -> bool:
        """Whether a record without results would spare the next run from reading the data."""
        is_new = not self.known_stamp or not self.known_keys.issuperset(self.used_keys)
        return bool(self.stamp) and is_new

    def plan_notes(self) -> list[str]:
        if not self.ledger.records or self.ledger.records[-1]["looks"] == vars(self.analysis.looks):
            return []
        return [
            "The plan in [looks] has changed. Looks already made keep their thresholds and "
            "decisions, and those thresholds count against the new α."
        ]

    def record(self, entries: list[Record]) -> Record:
        libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "dask", "zarr")}
        return {
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "source": self.data.origin,
            "n_samples": self.data.shape[0],
            "n_features": self.data.shape[1],
            "fingerprint": self.fingerprint,
            "stamp": self.stamp,
            "ids": self.ids,
            "keys": self.used_keys,
            "looks": plain(vars(self.analysis.looks)),
            "versions": {"hdcov-dask": __version__} | libraries,
            "tests": entries,
        }


def _open(analysis: Analysis) -> Data:
    data = open_data(analysis.source, **analysis.reading)
    # A column that any test uses as a label is a feature in none, so that they can share a sweep.
    named = [name for test in analysis.tests for name in test.columns]
    for name in dict.fromkeys([*named, *analysis.preparation.get("where", ())]):
        data = data.as_label(name)
    return prepared(data, **analysis.preparation)
