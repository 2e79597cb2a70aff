"""At which lags do two groups' covariance matrices differ?"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from hdcov_dask.errors import check_choice, check_integer, check_probability
from hdcov_dask.hypotheses import inputs, results
from hdcov_dask.hypotheses.ordered import check_neighbours, diagnostic_planners, diagnostic_sums
from hdcov_dask.inference import superdiagonal
from hdcov_dask.result import Result
from hdcov_dask.sweeps.lags import LagGramSweep
from hdcov_dask.sweeps.session import Session


def superdiagonal_test(
    data: Any,
    groups: Any,
    *,
    max_lag: int | None = None,
    alpha: float = 0.05,
    fdr: str = "auto",
    compare: Sequence[Any] | None = None,
    calibration: str = "robust",
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result:
    """Test, for each lag q, that two groups' covariances agree on the q-th super-diagonal.

    The features must have a meaningful order, with dependence that fades along it, and the
    samples must be independent. The cost is n²p for each lag.

    Parameters
    ----------
    max_lag
        The last lag, from 0 to p − 1; by default ⌊p^0.7⌋.
    alpha
        The false discovery rate at which lags are rejected.
    fdr
        ``"bh"`` (Benjamini and Hochberg) or ``"storey"``. ``"auto"`` takes the first for the
        robust calibration, and the paper's choice, Storey's, for the published one.
    calibration
        ``"robust"`` uses a variance that holds for any p, and a skewed null law. It needs each
        lag's n × n matrix in this process, and falls back on ``"published"`` otherwise.
    data, groups, compare, client, memory, missing, checkpoint, progress
        As for :func:`homogeneity_test`.

    Returns
    -------
    Result
        ``statistic`` is the largest z, and ``pvalue`` the smallest adjusted p-value. Along
        ``lag``, ``details`` has ``estimate`` (of the sum of squared differences), ``z``,
        ``pvalue``, ``pvalue_adjusted`` and ``rejected``.

    References
    ----------
    He and Chen, "High-dimensional two-sample covariance matrix testing via super-diagonals".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> data = hd.simulate.he_chen([80, 80], 2_000, alternative=True)  # differs at lags 0 to 5
    >>> rejected = hd.superdiagonal_test(data, "group", max_lag=20).details["rejected"]
    >>> bool(rejected.sel(lag=5))
    True
    """
    check_choice("calibration", calibration, inputs.CALIBRATIONS)
    check_choice("fdr", fdr, ("auto", "bh", "storey"))
    check_probability("alpha", alpha)
    opened, design = inputs.grouped(data, groups, compare)
    data = inputs.raw_data(opened, "The super-diagonal test")
    design.require_two("The super-diagonal test")
    robust = calibration == "robust"

    def planner(p: int) -> Any:
        last = min(int(p**0.7 + 1e-9), p - 1) if max_lag is None else max_lag
        return partial(
            LagGramSweep.plan,
            max_lag=check_integer("max_lag", last, 0, p - 1),
            of_matrix=superdiagonal.robust_summary if robust else superdiagonal.published_summary,
            of_sums=superdiagonal.summary_of_sums,
            variant=calibration,
        )

    with Session(client, memory, missing, checkpoint, progress) as session:
        planners = [*diagnostic_planners(data.shape), planner(data.shape[1])]
        prepared = session.prepare(data, planners, design.codes, centre=True)
        sums = diagnostic_sums(session, prepared, design.names)
        sweep = planner(prepared.reader.shape[1])(prepared.reader, session.budget)
        summary = session.run(sweep)["summary"]

    used = calibration if sweep.collect else "published"
    fdr = fdr if fdr != "auto" else "bh" if used == "robust" else "storey"
    profile = prepared.profile
    finding = superdiagonal.lag_test(
        summary, profile.scatter, design.sizes, profile.unit, alpha, fdr
    )
    finding.calibration = used
    finding.details |= results.group_details(design.names, sums)
    finding.notes += check_neighbours(data, prepared.data)
    if used != calibration:
        finding.notes.append(
            "A lag's n × n matrix does not fit in this process, so this is the published p-value."
        )
    arguments = {"groups": inputs.column_argument(groups), "max_lag": sweep.max_lag}
    arguments |= {"alpha": alpha, "fdr": fdr}
    return results.make_result("superdiagonal", "he-chen", finding, sums, session, arguments)
