"""What the tests return."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.errors import listing


@dataclass
class Finding:
    """What a method makes of its sums. ``details`` holds xarray variables as (dims, values)."""

    statistic: float
    pvalue: float
    estimate: float | None = None
    calibration: str = "published"
    details: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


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
class Outcome:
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
        from hdcov_dask.report.plots import plot_result

        return plot_result(self, ax)

    def __repr__(self) -> str:
        from hdcov_dask.report.text import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from hdcov_dask.report import html

        return html.result_view(self)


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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BandwidthResult(Outcome):
    """An estimated bandwidth, with the descriptive fields of :class:`Result`.

    Attributes
    ----------
    bandwidth : int or None
        None if the search reached its end; a note then gives the lower bound.
    """

    bandwidth: int | None


class Results(Sequence[Any]):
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

    def __repr__(self) -> str:
        from hdcov_dask.report.text import results_text

        return results_text(self)

    def _repr_html_(self) -> str:
        from hdcov_dask.report import html

        return html.results_view(self)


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
