"""Does the covariance matrix change with a response?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from hdcov_dask.catalogue import CONSTANCY
from hdcov_dask.data.design import Design, Response
from hdcov_dask.errors import DataError, check_integer, count, listing
from hdcov_dask.hypotheses import inputs, results
from hdcov_dask.inference import constancy, laws, slicing
from hdcov_dask.inference.centring import canonical_order
from hdcov_dask.inference.finding import Finding
from hdcov_dask.inference.permutation import Resampling, calibrate
from hdcov_dask.inference.trend import remove_trend, slice_mean_shift
from hdcov_dask.jobs.execute import perform
from hdcov_dask.jobs.job import Job, Needs
from hdcov_dask.jobs.preparing import check_variance
from hdcov_dask.result import Result, Results
from hdcov_dask.summaries import sums as shared
from hdcov_dask.summaries.gram import Gram, check_separation, gram_job, require_matrix

_COPIES = 14
# The z of the slices' means beyond which a moving mean can pass for covariance.
_MOVING_MEAN = 4.0


@overload
def constancy_test(data: Any, response: Any, *, method: str = ..., **options: Any) -> Result: ...
@overload
def constancy_test(
    data: Any, response: Any, *, method: inputs.Methods, **options: Any
) -> Results: ...
def constancy_test(  # type: ignore[misc]
    data: Any,
    response: Any,
    *,
    slice_size: int | Sequence[int] | None = None,
    method: str | inputs.Methods = "leave-out",
    trend: int = 3,
    n_points: int | None = None,
    calibration: str = "robust",
    n_resamples: int = 1999,
    rng: Any = 0,
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result | Results:
    """Test that the covariance matrix does not vary with a response: cov(X | Y) = Σ₀.

    The samples are sorted into slices along the response, and the slices' covariances compared.
    They must be independent. The mean may move with the response: the robust p-value first takes
    out a polynomial trend, and a note says when that was not enough. The cost is n²p for the
    sweep and n² a permutation (n³ for ``"kernel"``); the n × n matrix must fit in this process.

    Parameters
    ----------
    response
        One or more columns' names, or n values, or n × d. Text, booleans and categorical types
        are sliced within their levels.
    slice_size
        Samples in a slice, at least 4; by default about 2·n^(1/3). Samples that fill no slice are
        left out and named. Several sizes share the sweep and are combined by Bonferroni's rule.
    method
        ``"leave-out"`` (the paper's T′), ``"unbiased"`` (its eq. 2.6) or ``"kernel"`` (its
        section 4, always by permutation). A list gives a table.
    trend
        The degree of the polynomial that the robust p-value removes; 0 for none.
    n_points
        For ``"kernel"``, how many samples' covariances are compared; by default, n/slice_size.
    rng
        Seeds the permutations, and breaks ties in the response.
    data, calibration, n_resamples, client, memory, missing, checkpoint, progress
        As for :func:`homogeneity_test`.

    Returns
    -------
    Result
        ``statistic`` is the paper's z on the data as given, for the slice size with the smallest
        p-value. ``details`` has each size along ``slice_size``, and that size's slices along
        ``slice``.

    References
    ----------
    Deng, Zou, Wang and Chen, "Testing constancy of conditional variance in high dimension".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> data = hd.simulate.deng(120, 2_000, theta=0.5)  # the covariance doubles along y
    >>> hd.constancy_test(data, "y").pvalue < 0.05
    True
    """
    return perform(job, locals())


def job(
    data: Any,
    response: Any,
    slice_size: int | Sequence[int] | None,
    method: str | inputs.Methods,
    trend: int,
    n_points: int | None,
    calibration: str,
    n_resamples: int,
    rng: Any,
    missing: str,
) -> Job:
    methods = inputs.check_methods(method, CONSTANCY, calibration)
    resampling, trend = Resampling(n_resamples, rng), check_integer("trend", trend, 0)
    data, given = inputs.with_response(data, response)
    n, categorical = data.shape[0], given.levels is not None
    sizes = _slice_sizes(slice_size, given)
    if "kernel" in methods and categorical:
        raise DataError("Method 'kernel' needs a numeric response.")
    if n_points is not None:
        check_integer("n_points", n_points, 2, n)
        if "kernel" not in methods:
            raise DataError("n_points applies only to method='kernel'.")
    require_matrix(n, _COPIES, "The constancy test")

    design, degree = Design(response=given), trend if calibration == "robust" else 0
    used = {"response": inputs.column_argument(response), "slice_size": sizes, "n_points": n_points}
    used |= {"trend": None if categorical else degree} | results.seed_used(resampling)

    def finish(gram: Gram, unit: float) -> Result | Results:
        # Ties are broken at random, from an order that owes nothing to the file's.
        codes = np.zeros(n, int) if design.codes is None else design.codes
        shuffled = resampling.apart(0).permutation(canonical_order(gram.matrix, codes))
        cuts = [_Cut.make(gram, unit, given, size, shuffled) for size in sizes]
        return results.one_or_table(method, [result(name, cuts) for name in methods])

    def result(name: str, cuts: list[_Cut]) -> Result:
        trials = [
            cut.by_kernel(degree, calibration, n_points, resampling)
            if name == "kernel"
            else cut.by_slices(name, degree, resampling if calibration == "robust" else None)
            for cut in cuts
        ]
        best = min(range(len(cuts)), key=lambda at: (trials[at].pvalue, -trials[at].statistic))
        finding, sums = _combine(trials, best, sizes), cuts[best].sums(whole=name == "kernel")
        own = used | results.permutations_used(finding, resampling)
        warnings = _moving_mean(finding, categorical)
        return results.make_result(CONSTANCY, name, finding, sums, own, warnings)

    work = (4.0 * n * ("kernel" in methods) + 30) * n_resamples * len(sizes) * n**2
    return gram_job(data, design, Needs(missing), finish, work)


def _slice_sizes(wanted: Any, response: Response) -> list[int]:
    categorical = response.levels is not None
    if wanted is None:
        wanted = slicing.default_slice_size(response.values, categorical)
    listed = list(wanted) if np.ndim(wanted) == 1 and len(wanted) else [wanted]
    sizes = sorted({check_integer("slice_size", size, slicing.MIN_SLICE) for size in listed})
    slicing.check_slice_size(sizes[-1], response.values, categorical)
    return sizes


@dataclass(frozen=True, eq=False)
class _Cut:
    """The samples at one slice size. ``matrix`` holds those in ``kept``, slice after slice."""

    gram: Gram
    unit: float
    response: Response
    size: int
    shuffled: np.ndarray
    kept: np.ndarray
    matrix: np.ndarray
    scale: float

    @classmethod
    def make(
        cls, gram: Gram, unit: float, response: Response, size: int, shuffled: np.ndarray
    ) -> _Cut:
        slices = slicing.make_slices(response.values, response.levels is not None, size, shuffled)
        check_variance(np.array([not gram.matrix.any()]), [])
        if response.levels is None:
            check_separation(
                gram.matrix, list(slices), "Remove gross outliers, or the trend, beforehand.", True
            )
        matrix, scale = shared.normalised(gram.matrix, slices.ravel())
        if gram.imputed and response.levels is None:
            centred, _ = remove_trend(matrix, response.values[slices.ravel()], 0)
            if slice_mean_shift(centred, size) > _MOVING_MEAN:
                raise DataError(
                    "The mean moves with the response, so filling in the overall mean would pass "
                    "for a change in covariance. Use missing='drop-features', or impute beforehand."
                )
        return cls(gram, unit, response, size, shuffled, slices.ravel(), matrix, scale)

    def _detrended(
        self, matrix: np.ndarray, rows: np.ndarray, degree: int
    ) -> tuple[np.ndarray, Finding]:
        """F (for degree 0, the matrix itself), and a finding on what is left of the mean."""
        finding = Finding(np.nan, np.nan)
        if self.response.levels is not None:
            return matrix, finding
        detrended, used = remove_trend(matrix, self.response.values[rows], degree)
        at = np.argsort(rows)[np.searchsorted(np.sort(rows), self.kept)]
        finding.details["mean_shift"] = slice_mean_shift(detrended[np.ix_(at, at)], self.size)
        if used < degree:
            finding.notes.append(
                f"The trend's degree was lowered to {used}, to suit the responses."
            )
        return (detrended if used else matrix), finding

    def by_slices(self, method: str, degree: int, resampling: Resampling | None) -> Finding:
        detrended, finding = self._detrended(self.matrix, self.kept, degree)
        finding.statistic = constancy.published_z(
            method, constancy.observed_sums(self.matrix, self.size)
        )
        finding.pvalue = laws.upper_tail(finding.statistic)
        if resampling is not None:
            calibrate(finding, *constancy.permuted(method, detrended, self.size, resampling))
        finding.details |= self._slice_details(detrended)
        finding.notes += self._left_out()
        return finding

    def by_kernel(
        self, degree: int, calibration: str, n_points: int | None, resampling: Resampling
    ) -> Finding:
        rows, n = self.shuffled, len(self.shuffled)
        matrix, finding = self._detrended(
            shared.normalised(self.gram.matrix, rows)[0], rows, degree
        )
        ranks = (np.argsort(self.response.values[rows], 0, kind="stable").argsort(0) + 1) / n
        points = resampling.apart(1).permutation(n)[: n_points or n // self.size]
        statistic = constancy.kernel_statistic(ranks, self.size, points)

        def statistics(orders: np.ndarray) -> np.ndarray:
            return np.array([statistic(matrix[order][:, order]) for order in orders])

        calibrate(finding, statistic(matrix), resampling.null(statistics, n, n))
        finding.statistic, finding.calibration = finding.details["permutation_z"], calibration
        finding.details |= self._slice_details(self.matrix)
        return finding

    def _slice_details(self, matrix: np.ndarray) -> dict[str, Any]:
        traces = constancy.observed_sums(matrix, self.size).traces[0] * self.scale * self.unit
        values = self.response.values[self.kept].reshape(len(traces), self.size, -1)
        details: dict[str, Any] = {"trace": ("slice", traces)}
        if self.response.levels is not None:
            return details | {"level": ("slice", np.array(self.response.levels)[values[:, 0, 0]])}
        details["column"] = ("column", self.response.names)
        return details | {"response": (("slice", "column"), values.mean(axis=1))}

    def _left_out(self) -> list[str]:
        spare = np.setdiff1d(self.shuffled, self.kept)
        notes = []
        if len(spare):
            names = listing(self.gram.samples.index[spare].tolist(), 20)
            notes.append(f"{count(len(spare), 'sample')} filled no slice of {self.size}: {names}.")
        if self.response.levels is not None:
            used = set(self.response.values[self.kept, 0].tolist())
            if small := [name for at, name in enumerate(self.response.levels) if at not in used]:
                notes.append(f"Levels smaller than a slice were left out: {listing(small)}.")
        return notes

    def sums(self, whole: bool) -> shared.Sums:
        """Diagnostics within the slices, where the mean moves least."""
        codes = np.arange(len(self.kept)) // self.size
        sums = shared.of_gram(self.gram.take_samples(self.kept), self.unit, codes, [])
        if whole:
            return replace(sums, diagnostics=replace(sums.diagnostics, n=len(self.shuffled)))
        return sums


def _combine(trials: list[Finding], best: int, sizes: list[int]) -> Finding:
    finding = replace(trials[best], pvalue=min(1.0, len(trials) * trials[best].pvalue))
    finding.notes = list(dict.fromkeys(note for trial in trials for note in trial.notes))
    finding.details = finding.details | {
        "slice_size": ("slice_size", sizes),
        "z": ("slice_size", [trial.statistic for trial in trials]),
        "pvalue": ("slice_size", [trial.pvalue for trial in trials]),
    }
    return finding


def _moving_mean(finding: Finding, categorical: bool) -> dict[str, str]:
    if categorical or finding.details["mean_shift"] <= _MOVING_MEAN:
        return {}
    robust = finding.calibration == "robust"
    remedy = "Raise trend, or remove it beforehand." if robust else "Use calibration='robust'."
    return {
        "moving mean": f"The mean {'still ' * robust}moves with the response "
        f"(z = {finding.details['mean_shift']:,.1f}), and a trend within slices can pass for "
        f"covariance. {remedy}"
    }
