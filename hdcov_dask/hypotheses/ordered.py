"""What the tests on ordered features share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError, check_integer, listing
from hdcov_dask.hypotheses import inputs
from hdcov_dask.hypotheses import sums as shared
from hdcov_dask.inference import bandedness
from hdcov_dask.sweeps.lags import LagPowerSweep
from hdcov_dask.sweeps.session import Planner, Prepared, Session
from hdcov_dask.sweeps.traces import NormSweep

ORDERS = (1, 2, 3, 4, 5, 6)
# A sample is gross when its fourth powers sum to this many times the median sample's.
_GROSS = 200

outlier_planner: Planner = partial(NormSweep.plan, power=4)


def ordered_data(data: Any, what: str) -> Data:
    data = inputs.raw_data(inputs.one_sample(data), what)
    if data.shape[1] < 2:
        raise DataError(f"{what} needs at least two features.")
    return data


def check_orders(orders: Any, n: int) -> tuple[int, ...]:
    listed = list(orders) if np.ndim(orders) == 1 or isinstance(orders, set) else [orders]
    if not listed:
        raise DataError("orders must hold at least one of 1 to 6.")
    found = tuple(sorted({check_integer("An order", order, 1, 6) for order in listed}))
    if 2 * found[-1] > n:
        raise DataError(
            f"Order {found[-1]} needs {2 * found[-1]} samples, and there are {n}. "
            f"These orders would work: {ORDERS[: n // 2]}."
        )
    return found


def exact_orders(orders: tuple[int, ...], calibration: str) -> tuple[int, ...]:
    """The paper computes only order 2 exactly."""
    return tuple(a for a in orders if calibration == "robust" or a == 2)


def diagnostic_planners(shape: tuple[int, int]) -> list[Planner]:
    """The traces cost no more than one lag, or one order, of the test itself."""
    return shared.trace_planners(shape, shared.wants_matrix(shape, False))


def diagnostic_sums(session: Session, prepared: Prepared, names: Sequence[str] = ()) -> shared.Sums:
    collect = shared.wants_matrix(prepared.data.shape, False)
    return shared.of_prepared(session, prepared, collect, names)


def gross_outliers(session: Session, prepared: Prepared) -> dict[str, str]:
    fourth = session.run(outlier_planner(prepared.reader, session.budget))["norms"]
    # In few features, a normal sample's fourth powers stand out by chance.
    bar = _GROSS * (1 + (30 / np.count_nonzero(prepared.profile.scatter)) ** 2)
    gross = np.flatnonzero(fourth > bar * np.median(fourth))
    if not len(gross):
        return {}
    names = prepared.data.samples.index[gross[np.argsort(-fourth[gross])]].tolist()
    return {
        "gross outlier": f"Gross outliers, the worst first: sample {listing(names, 5)}. They "
        "inflate the variances and drive z towards 0. Check them, and rerun without them."
    }


def check_neighbours(given: Data, prepared: Data) -> list[str]:
    if given.shape[1] == prepared.shape[1]:
        return []
    return ["Lags count the features that are left, so dropped ones bring others closer."]


def qiu_chen_path(
    session: Session, prepared: Prepared, sums: shared.Sums, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """z and the estimate off the band, in the data's scale, for each bandwidth up to ``most``."""
    n, unit = prepared.reader.shape[0], prepared.profile.unit**2
    powers = session.run(LagPowerSweep.plan(prepared.reader, session.budget, most))["powers"]
    diagonals = bandedness.diagonal_squares(powers, prepared.profile.scatter[0], n)
    square = sums.traces.squares[0] * (sums.unit / unit) ** 2
    z, outside = bandedness.qiu_chen_path(diagonals, square, n)
    return z, outside * unit * unit
