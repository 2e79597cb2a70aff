"""Is the covariance matrix banded?"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from hdcov_dask.catalogue import BANDEDNESS
from hdcov_dask.data.design import Design
from hdcov_dask.data.reader import Reader
from hdcov_dask.engine.base import Sweep
from hdcov_dask.errors import DataError, check_choice, check_integer
from hdcov_dask.hypotheses import inputs, ordered, results
from hdcov_dask.inference import bandedness, laws
from hdcov_dask.inference.finding import Finding
from hdcov_dask.jobs.execute import perform
from hdcov_dask.jobs.job import Job, Needs, Planner, Prepared, Swept
from hdcov_dask.result import Result, Results
from hdcov_dask.summaries.sums import of_swept
from hdcov_dask.sweeps.ordered.bands import BandVarianceSweep, FarSweep, OffBandSweep, near_width
from hdcov_dask.sweeps.ordered.lags import LagPowerSweep
from hdcov_dask.sweeps.ordered.maxima import MaximumSweep

# Up to this many features, visiting all pairs is quick, and finds the leading ones.
ALL_PAIRS_UP_TO = 4096


@overload
def bandedness_test(data: Any, bandwidth: int, *, method: str = ..., **options: Any) -> Result: ...
@overload
def bandedness_test(
    data: Any, bandwidth: int, *, method: inputs.Methods, **options: Any
) -> Results: ...
def bandedness_test(  # type: ignore[misc]
    data: Any,
    bandwidth: int,
    *,
    method: str | inputs.Methods = "adaptive",
    orders: Sequence[int] = ordered.ORDERS,
    combine: str = "fisher",
    calibration: str = "robust",
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result | Results:
    """Test that features more than ``bandwidth`` apart are uncorrelated.

    Order a estimates the sum of σᵃ off the band: low orders find many weak covariances, and high
    orders a few strong ones. The samples must be independent and from one population, and the
    features weakly dependent along their order. The cost is np²·(bandwidth + 1)², but linear in p
    with orders 1 and 2 alone, or with ``"qiu-chen"``.

    Parameters
    ----------
    bandwidth
        From 0 (a diagonal matrix) to p − 2.
    method
        ``"adaptive"``, ``"qiu-chen"`` (a sum of squares) or ``"xiao-wu"`` (the largest entry).
        A list gives a table.
    orders
        Any of 1 to 6, for ``"adaptive"``. Order a needs 2a samples.
    combine
        ``"fisher"`` or ``"min"``: how the orders' p-values become one.
    calibration
        ``"robust"`` is the exact U-statistic, valid for any p. ``"published"`` centres by the
        sample mean, as the paper does, which biases the even orders from 4 on once p nears n².
    data, client, memory, missing, checkpoint, progress
        As for :func:`homogeneity_test`.

    Returns
    -------
    Result
        ``details`` has ``estimate``, ``z`` and ``pvalue`` along ``order``, and the largest
        covariances off the band along ``top_pair``.

    References
    ----------
    Wang, Xu and Zheng, "Adaptive tests for bandedness of high-dimensional covariance matrices".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> data = hd.simulate.wang(60, 300, band=[0.8, 0.6])  # bandwidth 2
    >>> hd.bandedness_test(data, 1).pvalue < 0.05 < hd.bandedness_test(data, 2).pvalue
    True
    """
    return perform(job, locals())


def job(
    data: Any,
    bandwidth: int,
    method: str | inputs.Methods,
    orders: Sequence[int],
    combine: str,
    calibration: str,
    missing: str,
) -> Job:
    methods = inputs.check_methods(method, BANDEDNESS, calibration)
    check_choice("combine", combine, ("fisher", "min"))
    data = ordered.ordered_data(data, "The bandedness test")
    k = check_integer("bandwidth", bandwidth, 0, data.shape[1] - 2)
    chosen = ordered.check_orders(orders, data.shape[0]) if "adaptive" in methods else ()
    own: dict[str, dict[str, Planner]] = {
        "adaptive": _adaptive_steps(k, chosen, calibration),
        "qiu-chen": {"qiu-chen": partial(LagPowerSweep.plan, max_lag=k)},
        "xiao-wu": {"xiao-wu": partial(MaximumSweep.plan, first=k + 1)},
    }
    steps = ordered.diagnostic_steps(data) | ordered.OUTLIER_STEP
    steps |= {key: _within(k, planner) for name in methods for key, planner in own[name].items()}
    used = {"bandwidth": k, "orders": chosen, "combine": combine}

    def finish(swept: Swept) -> Result | Results:
        found, sums = [], of_swept(swept, [])
        warnings = ordered.gross_outliers(swept) | results.design_warnings(
            BANDEDNESS, sums.data, Design()
        )
        for name in methods:
            if name == "adaptive":
                finding = _adaptive(swept, chosen, combine, calibration)
            elif name == "qiu-chen":
                z, outside = ordered.qiu_chen_path(swept, sums)
                finding = Finding(z[k], laws.upper_tail(z[k]), float(outside[k]))
            else:
                finding = _xiao_wu(swept)
            finding.notes += ordered.check_neighbours(data, swept.data)
            found.append(results.make_result(BANDEDNESS, name, finding, sums, used, warnings))
        return results.one_or_table(method, found)

    return Job(data, finish, steps, needs=Needs(missing, centre=True, robust=bool(chosen)))


def _within(k: int, planner: Planner) -> Planner:
    """Dropping features may leave too few for the bandwidth."""

    def plan(reader: Reader, budget: int) -> Sweep | None:
        check_integer("bandwidth", k, 0, reader.shape[1] - 2)
        return planner(reader, budget)

    return plan


def _adaptive_steps(k: int, orders: tuple[int, ...], calibration: str) -> dict[str, Planner]:
    """The statistic, its variance and, on the route that is linear in p, the far pairs."""
    exact = ordered.exact_orders(orders, calibration)

    def near(reader: Reader) -> int | None:
        (n, p), width = reader.shape, near_width(k)
        linear = orders[-1] <= 2 and p > max(ALL_PAIRS_UP_TO, 6 * width, n / (k + 1))
        return width if linear else None

    def off_band(reader: Reader, budget: int) -> Sweep:
        settings = {"orders": orders, "exact": exact, "first": k + 1, "last": k + 1}
        return OffBandSweep.plan(reader, budget, near=near(reader), **settings)

    def variance(reader: Reader, budget: int) -> Sweep:
        settings = {"top": max(orders[-1], 2), "least": k, "most": k}
        return BandVarianceSweep.plan(reader, budget, near=near(reader), **settings)

    def far(reader: Reader, budget: int) -> Sweep | None:
        width = near(reader)
        return None if width is None else FarSweep.plan(reader, budget, width, k)

    return {"off band": off_band, "variance": variance, "far": far}


def _adaptive(swept: Swept, orders: tuple[int, ...], combine: str, calibration: str) -> Finding:
    prepared, off_band, far = swept.prepared, swept.sums["off band"], swept.sums.get("far")
    profile, n, variance = prepared.profile, prepared.shape[0], swept.sums["variance"]
    by_lag, weighted, robust = off_band["by_lag"], variance["weighted"], calibration == "robust"
    if far:
        (products, squares), far_weighted = far["cross"]
        by_order = {1: products / (n - robust), 2: squares / (n * (n - 3))}
        by_lag = by_lag + [[by_order[a]] for a in orders]
        # Both orders of each pair, each with the full weight w = 4.
        weighted = weighted + 8 * far_weighted[:, None]
    estimates = bandedness.off_band(by_lag)
    z = bandedness.z_values(estimates, weighted, n, orders, robust)[:, 0]
    finding = bandedness.adaptive(z, orders, combine)
    finding.calibration = calibration
    with np.errstate(over="ignore"):
        finding.details["estimate"] = (
            "order",
            estimates[:, 0] * profile.unit ** (2.0 * np.array(orders)),
        )
    if far:
        finding.notes.append(
            "Orders 1 and 2 were summed without visiting each pair, so no leading pairs are "
            "listed. Add a higher order, or use method='xiao-wu', to find them."
        )
    leaders = off_band["leaders"][: 0 if far else None]
    finding.details |= _pairs(prepared, leaders, leaders[:, 3])
    return finding


def _xiao_wu(swept: Swept) -> Finding:
    prepared, sums = swept.prepared, swept.sums["xiao-wu"]
    if not sums["pairs"]:
        raise DataError("No pair of features off the band varies.")
    leaders = sums["leaders"]
    finding = bandedness.xiao_wu(leaders[:, 0].max(initial=0), int(sums["pairs"]))
    finding.details = _pairs(prepared, leaders, leaders[:, 3] * prepared.reader.shape[0])
    finding.details["score"] = ("top_pair", leaders[:, 0])
    return finding


def _pairs(prepared: Prepared, leaders: np.ndarray, products: np.ndarray) -> dict[str, Any]:
    """``products`` holds each pair's S_11."""
    profile, (first, second) = prepared.profile, leaders[:, 1:3].astype(int).T
    return results.pair_details(
        prepared.data,
        leaders,
        distance=second - first,
        covariance=products / (prepared.reader.shape[0] - 1) * profile.unit**2,
        correlation=products / np.sqrt(profile.scatter[0, first] * profile.scatter[0, second]),
    )
