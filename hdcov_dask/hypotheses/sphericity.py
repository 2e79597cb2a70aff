"""Is the covariance matrix the identity, or a multiple of it?"""

from __future__ import annotations

from typing import Any

from hdcov_dask.errors import DataError, check_choice
from hdcov_dask.hypotheses import inputs, results
from hdcov_dask.hypotheses.sums import obtain_sums, wants_matrix
from hdcov_dask.inference import sphericity
from hdcov_dask.result import Result
from hdcov_dask.sweeps.session import Session


def sphericity_test(
    data: Any,
    *,
    calibration: str = "robust",
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result:
    """Test that the covariance matrix is a multiple of the identity: Σ = cI.

    It assumes independent samples with light tails, and many features. Only the published
    p-value exists. The cost is n²p, or np² for tall data, and n may be of any size.

    Parameters
    ----------
    data, calibration, client, memory, missing, checkpoint, progress
        As for :func:`homogeneity_test`.

    Returns
    -------
    Result
        ``estimate`` is that of p·trΣ²/(trΣ)² − 1.

    References
    ----------
    Chen, Zhang and Zhong, "Tests for high-dimensional covariance matrices".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> hd.sphericity_test(hd.simulate.groups([50], 2_000, rho=0.4)).pvalue < 0.001
    True
    """
    session = Session(client, memory, missing, checkpoint, progress)
    return _test("sphericity", data, calibration, session)


def identity_test(
    data: Any,
    *,
    calibration: str = "robust",
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Result:
    """Test that the covariance matrix is the identity: Σ = I.

    The assumptions, cost and parameters are those of :func:`sphericity_test`.

    Returns
    -------
    Result
        ``estimate`` is that of ‖Σ − I‖²/p.

    References
    ----------
    Chen, Zhang and Zhong, "Tests for high-dimensional covariance matrices".

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> round(hd.identity_test(hd.simulate.groups([100], 2_000, rho=0, scale=2)).estimate)
    1
    """
    session = Session(client, memory, missing, checkpoint, progress)
    return _test("identity", data, calibration, session)


def _test(hypothesis: str, data: Any, calibration: str, session: Session) -> Result:
    check_choice("calibration", calibration, inputs.CALIBRATIONS)
    data = inputs.one_sample(data)
    if hypothesis == "sphericity" and data.shape[1] < 2:
        raise DataError("With one feature, any variance is spherical.")
    with session:
        sums = obtain_sums(session, data, None, collect=wants_matrix(data.shape, False))
    finish = sphericity.sphericity if hypothesis == "sphericity" else sphericity.identity
    finding = finish(sums.traces, sums.data.shape[1], sums.unit)
    return results.make_result(hypothesis, "chen-zhang-zhong", finding, sums, session, {})
