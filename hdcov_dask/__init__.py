"""Hypothesis tests on covariance matrices too large to form."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that `hdcov --help` does not wait for Dask, pandas and SciPy.
_EXPORTS = {
    "BandwidthResult": "result",
    "ClusterError": "errors",
    "Data": "data.matrix",
    "DataError": "errors",
    "Gram": "hypotheses.gram",
    "Plan": "sweeps.planning",
    "Result": "result",
    "Results": "result",
    "append": "cohort.appending",
    "bandedness_test": "hypotheses.bandedness",
    "constancy_test": "hypotheses.constancy",
    "convert": "data.conversion",
    "covariance_image": "hypotheses.image",
    "estimate_bandwidth": "hypotheses.bandwidth",
    "forget": "cohort.state",
    "gram": "hypotheses.gram",
    "history": "cohort.ledger",
    "homogeneity_test": "hypotheses.homogeneity",
    "identity_test": "hypotheses.sphericity",
    "open_data": "data.opening",
    "plan": "sweeps.planning",
    "plot_history": "report.plots",
    "proportionality_test": "hypotheses.proportionality",
    "run_analysis": "cohort.analysis",
    "sphericity_test": "hypotheses.sphericity",
    "superdiagonal_test": "hypotheses.superdiagonal",
    "write_report": "report.page",
}
_MODULES = ("power", "simulate")
__all__ = [*_EXPORTS, *_MODULES]

if TYPE_CHECKING:
    from hdcov_dask import power as power
    from hdcov_dask import simulate as simulate
    from hdcov_dask.cohort.analysis import run_analysis as run_analysis
    from hdcov_dask.cohort.appending import append as append
    from hdcov_dask.cohort.ledger import history as history
    from hdcov_dask.cohort.state import forget as forget
    from hdcov_dask.data.conversion import convert as convert
    from hdcov_dask.data.matrix import Data as Data
    from hdcov_dask.data.opening import open_data as open_data
    from hdcov_dask.errors import ClusterError as ClusterError
    from hdcov_dask.errors import DataError as DataError
    from hdcov_dask.hypotheses.bandedness import bandedness_test as bandedness_test
    from hdcov_dask.hypotheses.bandwidth import estimate_bandwidth as estimate_bandwidth
    from hdcov_dask.hypotheses.constancy import constancy_test as constancy_test
    from hdcov_dask.hypotheses.gram import Gram as Gram
    from hdcov_dask.hypotheses.gram import gram as gram
    from hdcov_dask.hypotheses.homogeneity import homogeneity_test as homogeneity_test
    from hdcov_dask.hypotheses.image import covariance_image as covariance_image
    from hdcov_dask.hypotheses.proportionality import proportionality_test as proportionality_test
    from hdcov_dask.hypotheses.sphericity import identity_test as identity_test
    from hdcov_dask.hypotheses.sphericity import sphericity_test as sphericity_test
    from hdcov_dask.hypotheses.superdiagonal import superdiagonal_test as superdiagonal_test
    from hdcov_dask.report.page import write_report as write_report
    from hdcov_dask.report.plots import plot_history as plot_history
    from hdcov_dask.result import BandwidthResult as BandwidthResult
    from hdcov_dask.result import Result as Result
    from hdcov_dask.result import Results as Results
    from hdcov_dask.sweeps.planning import Plan as Plan
    from hdcov_dask.sweeps.planning import plan as plan


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
