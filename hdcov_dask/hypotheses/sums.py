"""The sums that several methods share: the Gram matrix or its traces, and the diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError, shorten
from hdcov_dask.hypotheses.gram import Gram, matrix_fits, sweep_gram
from hdcov_dask.inference import diagnostics
from hdcov_dask.inference.centring import canonical_order, mean_separation
from hdcov_dask.inference.diagnostics import Diagnostics
from hdcov_dask.inference.traces import Traces
from hdcov_dask.sweeps import planning
from hdcov_dask.sweeps.gram import GramSweep
from hdcov_dask.sweeps.session import Planner, Prepared, Session, no_variance
from hdcov_dask.sweeps.traces import NormSweep, TallTraceSweep, WideTraceSweep

# Working copies of the n × n matrix that the trace methods and their permutations make.
COPIES = 6
# Squared distances between means, in units of the spread, that cost a sweep or an answer.
_SWEEP_AGAIN, _REFUSE = 1e5, 1e10
# Up to here the matrix is cheap enough to compute for its diagnostics alone.
_SMALL = 2000


@dataclass(frozen=True, eq=False)
class Sums:
    """``matrix``, where there is one, has its samples in ``order``, which sorts them by group.

    Multiply it, or a trace, by ``unit`` for the data's scale. ``data`` has the notes and steps.
    """

    data: Data | Gram
    traces: Traces
    diagnostics: Diagnostics
    unit: float
    matrix: np.ndarray | None = None
    order: np.ndarray | None = None


class TooFewDigits(DataError):
    """A shared Gram matrix cannot serve this test, though the data themselves may."""


def check_separation(
    matrix: np.ndarray, groups: list[np.ndarray], remedy: str, pooled: bool = False
) -> None:
    if mean_separation(matrix, groups, pooled) > _REFUSE:
        raise TooFewDigits(
            "Some samples have no variance among them, or lie over 100,000 standard deviations "
            f"from the rest, which leaves their Gram matrix too few digits. {remedy}"
        )


def _members(codes: np.ndarray | None) -> list[np.ndarray]:
    return [] if codes is None else [np.flatnonzero(codes == code) for code in np.unique(codes)]


def obtain_gram(
    session: Session, data: Data | Gram, codes: np.ndarray | None, finishing: float = 0.0
) -> tuple[Gram, float]:
    """The matrix and its unit. Groups with distant means are swept again, each about its own."""
    groups = [members for members in _members(codes) if len(members) >= 4]
    if isinstance(data, Gram):
        if planning.is_on():
            planning.stop_if_on(data.shape, [], session.budget, session.backend, finishing)
        check_separation(data.matrix, groups, "Pass the data to the test, not their Gram.")
        return data, 1.0
    prepared = session.prepare(data, [GramSweep.plan], codes, finishing=finishing)
    found = sweep_gram(session, prepared)
    if prepared.reader.centre is None and mean_separation(found.matrix, groups) > _SWEEP_AGAIN:
        prepared = session.prepare(data, [GramSweep.plan], codes, centre=True)
        found = sweep_gram(session, prepared)
    return found, prepared.profile.unit**2


def normalised(matrix: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float]:
    """The matrix reordered and scaled by a power of two, so that its fourth powers are safe."""
    scale = 2.0 ** np.frexp(np.diagonal(matrix)[order].max())[1]
    matrix = matrix[np.ix_(order, order)]
    matrix /= scale
    return matrix, float(scale)


def _check_variance(traces: Traces, rounding: np.ndarray | float, names: Sequence[str]) -> None:
    flat = traces.trace <= rounding
    if flat.all():
        raise no_variance(len(flat) > 1)
    if flat.any() and names:
        name = shorten(names[int(flat.argmax())])
        raise DataError(f"Group {name} has no variance: its samples are all the same.")


def of_gram(found: Gram, unit: float, codes: np.ndarray | None, names: Sequence[str] = ()) -> Sums:
    codes = np.zeros(found.shape[0], int) if codes is None else codes
    order = canonical_order(found.matrix, codes)
    matrix, scale = normalised(found.matrix, order)
    traces = Traces.of_matrix(matrix, np.bincount(codes))
    offsets = [np.diagonal(matrix)[members].min() for members in _members(codes[order])]
    _check_variance(traces, 1e-14 * np.array(offsets), names)
    checks = diagnostics.of_matrix(matrix, traces, found.samples.index[order], found.n_features)
    checks.largest_feature, checks.largest_feature_share = found.largest_feature
    return Sums(found, traces, checks, unit * scale, matrix, order)


def wants_matrix(shape: tuple[int, int], needed: bool) -> bool:
    """Whether to collect the matrix, where trace sums would do unless it is ``needed``."""
    return matrix_fits(shape[0], COPIES) and (needed or shape[0] <= _SMALL)


def trace_planners(shape: tuple[int, int], collect: bool) -> list[Planner]:
    if collect:
        return [GramSweep.plan]
    return [(TallTraceSweep if shape[0] > shape[1] else WideTraceSweep).plan, NormSweep.plan]


def of_prepared(
    session: Session, prepared: Prepared, collect: bool, names: Sequence[str] = ()
) -> Sums:
    """From a centred reader, through the sweeps of ``trace_planners``."""
    data, reader, profile = prepared.data, prepared.reader, prepared.profile
    if collect:
        sums = of_gram(sweep_gram(session, prepared), profile.unit**2, reader.codes, names)
        return replace(sums, data=data)
    first, second = (
        session.run(planner(reader, session.budget))
        for planner in trace_planners(data.shape, False)
    )
    traces = Traces.of_sums(first["squares"], second["norms"], reader.groups)
    _check_variance(traces, 0.0, names)
    m = traces.sizes[reader.groups]
    norms = (m * second["norms"] - traces.trace[reader.groups]) / (m - 2)
    checks = diagnostics.of_norms(norms, reader.groups, traces, data.samples.index, data.shape[1])
    scatter = profile.scatter.sum(axis=0)
    checks.largest_feature = data.feature_names([int(scatter.argmax())])[0]
    checks.largest_feature_share = scatter.max() / scatter.sum()
    return Sums(data, traces, checks, profile.unit**2)


def obtain_sums(
    session: Session,
    data: Data | Gram,
    codes: np.ndarray | None,
    names: Sequence[str] = (),
    *,
    collect: bool = True,
    finishing: float = 0.0,
) -> Sums:
    if collect or isinstance(data, Gram):
        return of_gram(*obtain_gram(session, data, codes, finishing), codes, names)
    prepared = session.prepare(data, trace_planners(data.shape, False), codes, centre=True)
    return of_prepared(session, prepared, False, names)
