"""From findings to the public results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hdcov_dask.data.matrix import Data
from hdcov_dask.hypotheses.sums import Sums
from hdcov_dask.inference import advice
from hdcov_dask.result import Finding, Outcome, Result, Results, plain
from hdcov_dask.sweeps.session import Session


def description(
    hypothesis: str,
    method: str,
    finding: Finding,
    sums: Sums,
    session: Session,
    arguments: dict[str, Any],
    warnings: dict[str, str],
) -> dict[str, Any]:
    """The fields that every kind of result has. ``warnings`` are notes by their cause."""
    details = finding.details | sums.diagnostics.details()
    details["warning"] = ("warning", np.array(list(warnings), str))
    return {
        "hypothesis": hypothesis,
        "method": method,
        "calibration": finding.calibration,
        "n_samples": sums.diagnostics.n,
        "n_features": sums.data.shape[1],
        "details": xr.Dataset(details),
        "notes": (*warnings.values(), *finding.notes, *sums.data.notes, *session.notes),
        "arguments": plain({key: value for key, value in arguments.items() if value is not None}),
        "source": sums.data.origin,
        "preparation": sums.data.preparation,
    }


def make_result(
    hypothesis: str,
    method: str,
    finding: Finding,
    sums: Sums,
    session: Session,
    arguments: dict[str, Any],
    warnings: dict[str, str] | None = None,
) -> Result:
    found = (warnings or {}) | advice.warnings(sums.diagnostics, method, finding.calibration)
    return Result(
        statistic=float(finding.statistic),
        pvalue=float(finding.pvalue),
        estimate=finding.estimate,
        **description(hypothesis, method, finding, sums, session, arguments, found),
    )


def one_or_table(method: Any, results: Sequence[Outcome]) -> Any:
    return results[0] if isinstance(method, str) else Results(results)


def group_details(names: Sequence[str], sums: Sums) -> dict[str, Any]:
    return {
        "group": ("group", list(names)),
        "size": ("group", sums.traces.sizes.astype(int)),
        "trace": ("group", sums.traces.trace * sums.unit),
    }


def resampling_arguments(
    finding: Finding, n_resamples: int, rng: Any, seeded: bool = False
) -> dict[str, Any]:
    """``seeded`` says that the seed matters even without permutations."""
    seed = {"rng": rng if isinstance(rng, int | np.integer) else None}
    if "null_count" in finding.details:
        return {"n_resamples": n_resamples} | seed
    return seed if seeded else {}


def pair_details(data: Data, leaders: np.ndarray, **columns: np.ndarray) -> dict[str, Any]:
    """The leading pairs of features, by name."""
    positions = leaders[:, 1:3].astype(int)
    names = np.array(data.feature_names(positions.ravel()), str).reshape(-1, 2)
    table = {"feature_1": names[:, 0], "feature_2": names[:, 1]} | columns
    return {name: ("top_pair", values) for name, values in table.items()}
