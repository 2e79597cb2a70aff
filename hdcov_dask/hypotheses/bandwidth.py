"""How wide is the band of the covariance matrix?"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from hdcov_dask.errors import DataError, check_integer, check_probability
from hdcov_dask.hypotheses import inputs, ordered, results
from hdcov_dask.hypotheses.sums import Sums
from hdcov_dask.inference import bandedness
from hdcov_dask.inference.permutation import Resampling
from hdcov_dask.result import BandwidthResult, Finding, Results
from hdcov_dask.sweeps.bands import BandVarianceSweep, OffBandSweep
from hdcov_dask.sweeps.lags import LagPowerSweep
from hdcov_dask.sweeps.maxima import BandRiskSweep
from hdcov_dask.sweeps.session import Planner, Prepared, Session

METHODS = ("adaptive", "qiu-chen", "bickel-levina")
_SPLITS = 50
_STILL_REJECTED = 5.0
# Lags that one sweep of the statistic keeps apart: more than most searches ever reach.
_HORIZON = 256


@overload
def estimate_bandwidth(data: Any, *, method: str = ..., **options: Any) -> BandwidthResult: ...
@overload
def estimate_bandwidth(data: Any, *, method: inputs.Methods, **options: Any) -> Results: ...
def estimate_bandwidth(  # type: ignore[misc]
    data: Any,
    *,
    method: str | inputs.Methods = "adaptive",
    max_bandwidth: int | None = None,
    orders: Sequence[int] = ordered.ORDERS,
    delta: float = 0.5,
    theta: float = 0.06,
    calibration: str = "robust",
    rng: Any = 0,
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> BandwidthResult | Results:
    """Estimate the bandwidth of a banded covariance matrix.

    Each order's z falls as the bandwidth k takes in more of the band, and then levels off. An
    order's estimate is the first k at which z moves by less than ``theta``·n^(1 − ``delta``), and
    the result is the largest of these. It assumes what :func:`bandedness_test` does, and that no
    diagonal inside the band is zero. One sweep serves every k up to K, at a cost of np²·(K + 1)².

    Parameters
    ----------
    method
        ``"adaptive"``; ``"qiu-chen"``, whose cost is linear in p; or ``"bickel-levina"``, which
        minimises a risk over 50 random splits. A list gives a table.
    max_bandwidth
        The largest bandwidth to consider. By default the search widens until it stops; for
        ``"bickel-levina"``, it goes to n.
    delta, theta
        The paper's tuning constants.
    rng
        Seeds the splits of ``"bickel-levina"``.
    data, orders, calibration, client, memory, missing, checkpoint, progress
        As for :func:`bandedness_test`.

    Returns
    -------
    BandwidthResult
        ``bandwidth`` is None if the search reached its end. ``details`` has each order's
        ``bandwidth``, and the path of ``z`` (or ``risk``) along ``k``.

    References
    ----------
    Wang, Xu and Zheng, "Adaptive tests for bandedness of high-dimensional covariance matrices".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> hd.estimate_bandwidth(hd.simulate.wang(100, 200, band=[0.8, 0.6])).bandwidth
    2
    """
    methods = inputs.check_methods(method, METHODS, calibration)
    data = ordered.ordered_data(data, "The bandwidth estimate")
    check_probability("delta", delta)
    if not isinstance(theta, int | float | np.number) or not theta > 0:
        raise DataError(f"theta must be a positive number, not {theta!r}.")
    if max_bandwidth is not None:
        max_bandwidth = check_integer("max_bandwidth", max_bandwidth, 0, data.shape[1] - 2)
    chosen = ordered.check_orders(orders, data.shape[0]) if "adaptive" in methods else ()
    if "bickel-levina" in methods and data.shape[0] < 6:
        raise DataError("Method 'bickel-levina' needs at least 6 samples.")
    splits = Resampling(_SPLITS, rng).null(lambda rows: rows < data.shape[0] // 3, data.shape[0], 1)
    search = _Search(max_bandwidth, chosen, calibration, delta, theta, splits)
    wanted = [*ordered.diagnostic_planners(data.shape), ordered.outlier_planner]
    wanted += [planner for name in methods for planner in search.first_planners(name, data.shape)]

    found = []
    with Session(client, memory, missing, checkpoint, progress) as session:
        prepared = session.prepare(data, wanted, centre=True, robust=bool(chosen))
        ordered.ordered_data(prepared.data, "The bandwidth estimate")
        sums = ordered.diagnostic_sums(session, prepared)
        outliers = ordered.gross_outliers(session, prepared)
        for name in methods:
            bandwidth, finding = search.run(name, session, prepared, sums)
            finding.notes += ordered.check_neighbours(data, prepared.data)
            arguments: dict[str, Any] = {"max_bandwidth": max_bandwidth}
            if name != "bickel-levina":
                arguments |= {"delta": delta, "theta": theta}
            fields = results.description(
                "bandwidth", name, finding, sums, session, arguments, outliers
            )
            found.append(BandwidthResult(bandwidth=bandwidth, **fields))
    return results.one_or_table(method, found)


@dataclass(frozen=True, eq=False)
class _Search:
    limit: int | None
    orders: tuple[int, ...]
    calibration: str
    delta: float
    theta: float
    splits: np.ndarray

    def reaches(self, p: int, start: int) -> Iterator[int]:
        """How far each round's path goes. A stop at k shows only in the step to k + 1."""
        if self.limit is not None:
            yield min(self.limit + 1, p - 2)
            return
        while 2 * start < p:
            yield start
            start = 2 * start + 1
        yield p - 2

    def first_planners(self, method: str, shape: tuple[int, int]) -> list[Planner]:
        if method == "adaptive":
            most = next(self.reaches(shape[1], 3))
            return [self._statistic(most, shape[1]), self._variance(most)]
        if method == "qiu-chen":
            return [partial(LagPowerSweep.plan, max_lag=next(self.reaches(shape[1], 15)))]
        return [self._risk(shape)]

    def _statistic(self, most: int, p: int) -> Callable[..., Any]:
        exact = ordered.exact_orders(self.orders, self.calibration)
        last = min(max(_HORIZON, most + 1), p - 1)
        return partial(OffBandSweep.plan, orders=self.orders, exact=exact, first=1, last=last)

    def _variance(self, most: int) -> Planner:
        return partial(BandVarianceSweep.plan, top=self.orders[-1], least=0, most=most)

    def _risk(self, shape: tuple[int, int]) -> Planner:
        most = min((shape[0] if self.limit is None else self.limit) + 1, shape[1] - 1)
        return partial(BandRiskSweep.plan, fitting=self.splits, most=most)

    def run(
        self, method: str, session: Session, prepared: Prepared, sums: Sums
    ) -> tuple[int | None, Finding]:
        finding = Finding(np.nan, np.nan)
        if method == "bickel-levina":
            sweep = self._risk(prepared.reader.shape)(prepared.reader, session.budget)
            path = session.run(sweep)["risk"].mean(axis=0) * prepared.profile.unit**2
            stops = np.array([path.argmin() if path.argmin() < len(path) - 1 else np.nan])
            finding.details = {"risk": ("k", path)}
        elif method == "qiu-chen":
            path, stops = self._qiu_chen(session, prepared, sums)
            finding.details = {"z": ("k", path)}
        else:
            path, stops = self._adaptive(session, prepared)
            finding.calibration = self.calibration
            finding.details = {"order": ("order", list(self.orders)), "bandwidth": ("order", stops)}
            finding.details["z"] = (("order", "k"), path)
        end = path.shape[-1] - 1
        finding.details["k"] = ("k", np.arange(end + 1))
        if not np.isnan(stops).any():
            best = int(stops.max())
            if "z" in finding.details and (largest := np.nanmax(path[..., best])) > _STILL_REJECTED:
                finding.notes.append(
                    f"At this bandwidth z has levelled off, but at up to {largest:,.1f}: "
                    "covariance remains beyond it, so the matrix is only roughly banded."
                )
            return best, finding
        late = [str(a) for a, stop in zip(self.orders, stops, strict=False) if np.isnan(stop)]
        which = f" for order {', '.join(late)}" if method == "adaptive" else ""
        finding.notes.append(
            f"The search reached its end without stopping{which}: the bandwidth is at least "
            f"{end}, or the matrix is not banded."
        )
        return None, finding

    def _adaptive(self, session: Session, prepared: Prepared) -> tuple[np.ndarray, np.ndarray]:
        reader, (n, p) = prepared.reader, prepared.reader.shape
        estimates = np.empty((len(self.orders), 0))
        for most in self.reaches(p, 3):
            if estimates.shape[1] <= most:
                sweep = self._statistic(most, p)(reader, session.budget, profile=prepared.profile)
                estimates = bandedness.off_band(session.run(sweep)["by_lag"])
            weighted = session.run(self._variance(most)(reader, session.budget))["weighted"]
            robust = self.calibration == "robust"
            z = bandedness.z_values(estimates[:, : most + 1], weighted, n, self.orders, robust)
            stops = bandedness.first_plateau(z, n, self.delta, self.theta)
            if not np.isnan(stops).any():
                break
        return z, stops

    def _qiu_chen(
        self, session: Session, prepared: Prepared, sums: Sums
    ) -> tuple[np.ndarray, np.ndarray]:
        n, p = prepared.reader.shape
        for most in self.reaches(p, 15):
            z, _ = ordered.qiu_chen_path(session, prepared, sums, most)
            # Their rule is on W/V, which is 2z/n.
            stops = bandedness.first_plateau(2 * z[None], n, self.delta, self.theta)
            if not np.isnan(stops).any():
                break
        return z, stops
