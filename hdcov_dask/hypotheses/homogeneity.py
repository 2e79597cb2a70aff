"""Do the groups share one covariance matrix?"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from hdcov_dask.catalogue import HOMOGENEITY
from hdcov_dask.data.design import Design, Groups
from hdcov_dask.errors import DataError
from hdcov_dask.hypotheses import inputs, results
from hdcov_dask.inference import homogeneity
from hdcov_dask.inference.finding import Finding
from hdcov_dask.inference.permutation import Resampling
from hdcov_dask.jobs.execute import perform
from hdcov_dask.jobs.job import Job, Needs, Swept
from hdcov_dask.result import Result, Results
from hdcov_dask.summaries import sums as shared
from hdcov_dask.summaries.gram import require_matrix
from hdcov_dask.summaries.sums import Sums
from hdcov_dask.sweeps.ordered.maxima import MaximumSweep

_PERMUTED = ("ahmad", "li-chen")


@overload
def homogeneity_test(data: Any, groups: Any, *, method: str = ..., **options: Any) -> Result: ...
@overload
def homogeneity_test(
    data: Any, groups: Any, *, method: inputs.Methods, **options: Any
) -> Results: ...
def homogeneity_test(  # type: ignore[misc]
    data: Any,
    groups: Any,
    *,
    method: str | inputs.Methods = "ahmad",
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
    """Test that the groups have equal covariance matrices: Σ₁ = … = Σ_g.

    The samples must be independent, with at least four in each group. The groups' means may
    differ. The default p-value permutes the labels of mean-free inner products, so it assumes
    that under the null the groups differ in little but their means; it needs neither normal data
    nor a bound on p. The cost is n²p, or np² for the two maximum methods.

    Parameters
    ----------
    data
        Anything that :func:`open_data` accepts, with samples in rows; or a :class:`Gram`.
    groups
        A column's name, several names to cross, or one label for each sample. A Series or a
        labelled DataArray is matched by sample id.
    method
        ``"ahmad"`` or ``"schott"`` for any number of groups. For two: ``"li-chen"``,
        ``"srivastava-yanagihara"``, ``"cai-liu-xia"`` (the largest entry of the difference) or
        ``"fisher"`` (Li-Chen with Cai-Liu-Xia). A list shares the sweeps and gives a table.
    compare
        The groups to keep, such as ``("normal", "tumour")``.
    calibration
        ``"robust"`` permutes, for Ahmad and Li-Chen, if the n × n matrix fits in this process.
        ``"published"`` is the paper's limit law. The result says which was used.
    n_resamples, rng
        The number of permutations and their seed. The p-value is at least 1/(n_resamples + 1).
    client
        A ``distributed.Client``. By default Dask's current one, or else local threads.
    memory
        The budget of one task, such as ``"500MB"``. By default, from the workers' limits.
    missing
        ``"raise"``, ``"drop-features"``, or ``"mean"`` to fill in the group's mean.
    checkpoint
        A directory or URL from which a killed run resumes.
    progress
        Whether to show progress; by default, at a terminal or in a notebook.

    Returns
    -------
    Result
        ``estimate`` is the unbiased estimate of Σ‖Σ_i − Σ_j‖² over pairs of groups. ``details``
        has each pair of groups along ``pair`` (with Holm's adjustment), or for the maximum
        methods the features that differ most along ``top_pair``.

    References
    ----------
    Ahmad, "A homogeneity test of large dimensional covariance matrices under non-normality".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> data = hd.simulate.groups([30, 30, 30], 2_000, rho=[0.2, 0.2, 0.7])
    >>> result = hd.homogeneity_test(data, "group")
    >>> result.pvalue
    0.0005
    >>> (result.details["pvalue_adjusted"] < 0.05).values  # A-B, A-C, B-C
    array([False,  True,  True])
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
    methods = inputs.check_methods(method, HOMOGENEITY, calibration)
    resampling = Resampling(n_resamples, rng)
    data, design = inputs.grouped(data, groups, compare)
    for name in methods:
        if name not in ("ahmad", "schott"):
            design.require_two(f"Method {name!r}")
    n, permute = data.shape[0], calibration == "robust" and any(m in _PERMUTED for m in methods)
    if "srivastava-yanagihara" in methods:
        require_matrix(n, shared.COPIES, "Method 'srivastava-yanagihara'")
    collect = shared.wants_matrix(n, permute or "srivastava-yanagihara" in methods)
    work = homogeneity.permutation_work(design.sizes) * n_resamples * (permute and collect)

    def finish(sums: Sums, maximum: Maximum | None = None) -> Result | Results:
        found = []
        for name in methods:
            permuting = resampling if calibration == "robust" and name in _PERMUTED else None
            finding = _finding(name, sums, design, maximum, permuting)
            # In a table, one method without an answer must not take the others with it.
            if np.isnan(finding.pvalue) and len(methods) == 1:
                raise DataError(finding.notes[0])
            finding.details |= results.group_details(design.names, sums)
            used = {"groups": inputs.column_argument(groups)}
            used |= results.permutations_used(finding, resampling)
            found.append(results.make_result(HOMOGENEITY, name, finding, sums, used))
        return results.one_or_table(method, found)

    if all(HOMOGENEITY.methods[name].sums == "gram" for name in methods):
        needs = Needs(missing)
        return shared.sums_job(
            data, Design(design), needs, finish, collect=collect, client_work=work
        )
    return Job(
        inputs.raw_data(data, "The largest entry of the difference"),
        lambda swept: finish(shared.of_swept(swept, design.names), _maximum(swept, design)),
        shared.trace_steps(collect) | {"maximum": partial(MaximumSweep.plan, first=0)},
        Design(design),
        Needs(missing, centre=True),
        work,
    )


Maximum = tuple[float, int, dict[str, Any]]


def _maximum(swept: Swept, design: Groups) -> Maximum:
    """The largest standardised difference, the features that vary, and the leading pairs."""
    profile, leaders = swept.prepared.profile, swept.sums["maximum"]["leaders"]
    varying = int(np.count_nonzero(profile.scatter.any(axis=0)))
    if varying < 2:
        raise DataError("The largest entry of the difference needs two features that vary.")
    first, second = (leaders[:, 3:] * profile.unit**2 * design.sizes / (design.sizes - 1)).T
    details = results.pair_details(
        swept.data, leaders, score=leaders[:, 0], covariance_1=first, covariance_2=second
    )
    return float(leaders[:, 0].max(initial=0)), varying, details


def _finding(
    method: str, sums: Sums, design: Groups, maximum: Maximum | None, resampling: Resampling | None
) -> Finding:
    if method in homogeneity.TRACE_METHODS:
        finding = homogeneity.trace_test(
            method, sums.traces, design.names, sums.unit, sums.matrix, resampling
        )
        if resampling is not None and sums.matrix is None:
            n = len(design.codes)
            finding.notes.append(
                f"The {n:,} × {n:,} matrix that permutations need does not fit in this process, "
                "so this is the published p-value."
            )
        return finding
    if HOMOGENEITY.methods[method].sums == "features":
        assert maximum is not None
        largest, p, details = maximum
        if method == "fisher":
            finding = homogeneity.li_chen_with_cai_liu_xia(sums.traces, largest, p)
        else:
            finding = homogeneity.cai_liu_xia(largest, p)
        finding.details |= details
    else:
        assert sums.matrix is not None
        finding = homogeneity.srivastava_yanagihara(sums.matrix, sums.traces, sums.data.shape[1])
    finding.estimate = homogeneity.distance(sums.traces) * sums.unit * sums.unit
    return finding
