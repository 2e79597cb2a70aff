"""What the tests return."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.catalogue import HYPOTHESES
from hdcov_dask.display import Facts, Shown, Table, View, cell
from hdcov_dask.errors import listing
from hdcov_dask.result import plots, wording


def plain(value: Any) -> Any:
    """Strict JSON: no NaN or infinity, and no NumPy types."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcome(Shown):
    """What a test's result and a bandwidth's estimate share."""

    hypothesis: str
    method: str
    calibration: str
    n_samples: int
    n_features: int
    details: xr.Dataset
    notes: tuple[str, ...]
    arguments: dict[str, Any]
    source: str
    preparation: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: NaN and infinity become None. No credentials."""
        variables = self.details.variables
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        content["details"] = {name: variable.values for name, variable in variables.items()}
        content["dimensions"] = {name: variable.dims for name, variable in variables.items()}
        return plain(content)

    def plot(self, ax: Any = None) -> Any:
        """Draw what explains this result, and return the matplotlib axes."""
        return plots.plot_result(self, ax)

    def conclusion(self, level: float | None = None) -> str:
        """What was found, in a plain sentence; by default, at the 5% level."""
        raise NotImplementedError

    def _numbers(self) -> Facts:
        raise NotImplementedError

    def _data_facts(self) -> list[tuple[str, str]]:
        facts = [("data", f"{self.n_samples:,} samples × {self.n_features:,} features")]
        return facts + [("prepared", cell("; ".join(self.preparation)))] * bool(self.preparation)

    def view(self, rows: int = 10) -> View:
        method = ("method", f"{self.method}, {self.calibration} calibration")
        return View(
            HYPOTHESES[self.hypothesis].title,
            [method, *self._numbers(), *self._data_facts()],
            wording.tables(self.details, rows),
            self.notes,
            self.conclusion(),
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Outcome):
    """The result of a test.

    Attributes
    ----------
    statistic : float
        The standardised statistic that the paper compares with its null law.
    pvalue : float
        Under ``calibration``. For super-diagonals, the smallest FDR-adjusted p-value.
    estimate : float or None
        The effect size, where there is a single one.
    hypothesis, method, calibration : str
        What was run, and the calibration really used.
    n_samples, n_features : int
        What entered the test.
    details : xarray.Dataset
        Values by pair of groups, slice, order, lag or pair of features, and the diagnostics.
    notes : tuple of str
        Samples left out, and assumptions that these data break.
    arguments : dict
        The arguments that bear on the numbers.
    source, preparation
        Where the data came from, and the steps applied to them.
    """

    statistic: float
    pvalue: float
    estimate: float | None

    def conclusion(self, level: float | None = None) -> str:
        level = self.arguments.get("alpha", wording.LEVEL) if level is None else level
        record = HYPOTHESES[self.hypothesis]
        claim = (record.methods[self.method].claim or record.claim).format_map(self.arguments)
        return wording.conclusion(claim, self.pvalue, level, self.details)

    def _numbers(self) -> Facts:
        found = [("statistic", cell(self.statistic)), ("p-value", wording.pvalue_text(self.pvalue))]
        return found + [("estimate", cell(self.estimate))] * (self.estimate is not None)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BandwidthResult(Outcome):
    """An estimated bandwidth, with the descriptive fields of :class:`Result`.

    Attributes
    ----------
    bandwidth : int or None
        None if the search reached its end; a note then gives the lower bound.
    """

    bandwidth: int | None

    def conclusion(self, level: float | None = None) -> str:
        if self.bandwidth is None:
            return "The search found no bandwidth."
        return f"The estimated bandwidth is {self.bandwidth}."

    def _numbers(self) -> Facts:
        return [("bandwidth", cell(self.bandwidth))]


class Results(Shown, Sequence[Any]):
    """Several methods' results on the same data. Index it by position or by method."""

    def __init__(self, results: Sequence[Outcome]) -> None:
        self._results = tuple(results)

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._results[key]
        methods = [result.method for result in self]
        if key not in methods:
            raise KeyError(f"{key!r} is not among {listing(methods)}")
        return self._results[methods.index(key)]

    def to_frame(self) -> pd.DataFrame:
        """One row for each method."""
        wanted = ("method", "calibration", "statistic", "pvalue", "estimate", "bandwidth")
        rows = [{key: getattr(one, key) for key in wanted if hasattr(one, key)} for one in self]
        return pd.DataFrame(rows).set_index("method")

    def to_dict(self) -> dict[str, Any]:
        return {"results": [result.to_dict() for result in self]}

    def view(self, rows: int = 10) -> View:
        columns = {
            str(name): column.tolist() for name, column in self.to_frame().reset_index().items()
        }
        notes = wording.shared_notes({result.method: result.notes for result in self})
        title = HYPOTHESES[self[0].hypothesis].title
        return View(title, self[0]._data_facts(), [Table.of("Methods", columns)], notes)


def from_dict(content: Mapping[str, Any]) -> Outcome:
    """The inverse of ``to_dict``."""
    values = dict(content)
    details, dimensions = values.pop("details"), values.pop("dimensions")

    def restore(item: Any) -> np.ndarray:
        array = np.array(item)
        return array.astype(float) if array.dtype == object else array

    values["details"] = xr.Dataset({k: (dimensions[k], restore(v)) for k, v in details.items()})
    values |= {key: tuple(values[key]) for key in ("notes", "preparation")}
    return (BandwidthResult if "bandwidth" in values else Result)(**values)
