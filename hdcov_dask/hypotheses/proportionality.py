"""Is one group's covariance matrix a multiple of the other's?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from hdcov_dask.catalogue import PROPORTIONALITY
from hdcov_dask.data.design import Design
from hdcov_dask.errors import DataError
from hdcov_dask.hypotheses import inputs, results
from hdcov_dask.inference import proportionality
from hdcov_dask.inference.permutation import Resampling
from hdcov_dask.jobs.execute import perform
from hdcov_dask.jobs.job import Job, Needs
from hdcov_dask.result import Result, Results
from hdcov_dask.summaries.gram import check_separation, require_matrix
from hdcov_dask.summaries.sums import Sums, sums_job

_COPIES = 16


@overload
def proportionality_test(
    data: Any, groups: Any, *, method: str = ..., **options: Any
) -> Result: ...
@overload
def proportionality_test(
    data: Any, groups: Any, *, method: inputs.Methods, **options: Any
) -> Results: ...
def proportionality_test(  # type: ignore[misc]
    data: Any,
    groups: Any,
    *,
    method: str | inputs.Methods = "spatial-rank",
    compare: Sequence[Any] | None = None,
    calibration: str = "robust",
    n_resamples: int = 1999,
    rng: Any = 0,
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result | Results:
    """Test that two groups' covariance matrices are proportional: Σ₁ = cΣ₂ for some c.

    The test compares directions between samples, so heavy tails and outliers matter little. It
    assumes independent samples, at least four in each group. For elliptical data, equal
    directions mean proportional covariances; for other data it also sees differences in shape.
    The cost is n²p for the sweep and n³ after it, and the n × n matrix must fit in this process.

    Parameters
    ----------
    method
        ``"spatial-rank"``, or ``"spatial-sign"``, which has only its published p-value and loses
        its level beyond p = n². A list gives a table.
    data, groups, compare, calibration, n_resamples, rng
        As for :func:`homogeneity_test`.
    client, memory, missing, checkpoint, progress
        As for :func:`homogeneity_test`.

    Returns
    -------
    Result
        ``estimate`` is T: p times the squared distance between the groups' spatial sign
        covariance matrices. ``details["trace"]`` gives each group's trΣ, whose ratio estimates c.

    References
    ----------
    Feng, Zhang and Liu, "High-dimensional proportionality test of two covariance matrices and
    its application to gene expression data".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> scaled = hd.simulate.groups([30, 30], 2_000, scale=[1, 3], distribution="t3")
    >>> hd.proportionality_test(scaled, "group").pvalue > 0.05
    True
    >>> reshaped = hd.simulate.groups([30, 30], 2_000, rho=[0.3, 0.7], distribution="t3")
    >>> hd.proportionality_test(reshaped, "group").pvalue < 0.05
    True
    """
    return perform(job, locals())


def job(
    data: Any,
    groups: Any,
    method: str | inputs.Methods,
    compare: Sequence[Any] | None,
    calibration: str,
    n_resamples: int,
    rng: Any,
    missing: str,
) -> Job:
    methods = inputs.check_methods(method, PROPORTIONALITY, calibration)
    resampling = Resampling(n_resamples, rng)
    data, design = inputs.grouped(data, groups, compare)
    design.require_two("The proportionality test")
    n = data.shape[0]
    require_matrix(n, _COPIES, "The proportionality test")
    if data.shape[1] < 2:
        raise DataError("With one feature, any two variances are proportional.")

    def finish(sums: Sums) -> Result | Results:
        assert sums.matrix is not None
        # The directions between ordinary samples matter, and an outlier can drag a mean far off.
        members = np.split(np.arange(n), design.sizes[:1])
        check_separation(sums.matrix, members, "Check the data for grossly wrong values.")
        found, p = [], sums.data.shape[1]
        for name in methods:
            if name == "spatial-rank":
                permuting = resampling if calibration == "robust" else None
                finding = proportionality.spatial_rank(sums.matrix, design.sizes, p, permuting)
            else:
                finding = proportionality.spatial_sign(sums.matrix, design.sizes, p)
            finding.details |= results.group_details(design.names, sums)
            used = {"groups": inputs.column_argument(groups)}
            used |= results.permutations_used(finding, resampling)
            found.append(results.make_result(PROPORTIONALITY, name, finding, sums, used))
        return results.one_or_table(method, found)

    work = (20.0 * n + 2 * n_resamples) * n**2
    return sums_job(data, Design(design), Needs(missing), finish, client_work=work)
