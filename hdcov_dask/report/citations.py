"""The paper behind each method."""

from __future__ import annotations

from hdcov_dask.result import Outcome

_LI_CHEN = "Li and Chen, Two sample tests for high-dimensional covariance matrices"
_CAI = (
    "Cai, Liu and Xia, Two-sample covariance matrix testing and support recovery in "
    "high-dimensional and sparse settings"
)
_DENG = "Deng, Zou, Wang and Chen, Testing constancy of conditional variance in high dimension"
_PAPERS = {
    "ahmad": "Ahmad, A homogeneity test of large dimensional covariance matrices under "
    "non-normality",
    "li-chen": _LI_CHEN,
    "schott": "Schott, A test for the equality of covariance matrices when the dimension is large "
    "relative to the sample sizes",
    "srivastava-yanagihara": "Srivastava and Yanagihara, Testing the equality of several "
    "covariance matrices with fewer observations than the dimension",
    "cai-liu-xia": _CAI,
    "spatial-rank": "Feng, Zhang and Liu, High-dimensional proportionality test of two covariance "
    "matrices and its application to gene expression data",
    "spatial-sign": "Cheng, Liu, Peng, Zhang and Zheng, Testing the equality of two "
    "high-dimensional spatial sign covariance matrices",
    **dict.fromkeys(("leave-out", "unbiased", "kernel"), _DENG),
    "he-chen": "He and Chen, High-dimensional two-sample covariance matrix testing via "
    "super-diagonals",
    "adaptive": "Wang, Xu and Zheng, Adaptive tests for bandedness of high-dimensional covariance "
    "matrices",
    "qiu-chen": "Qiu and Chen, Test for bandedness of high-dimensional covariance matrices and "
    "bandwidth estimation",
    "xiao-wu": "Xiao and Wu, Asymptotic theory for maximum deviations of sample covariance matrix "
    "estimates",
    "bickel-levina": "Bickel and Levina, Regularized estimation of large covariance matrices",
    "chen-zhang-zhong": "Chen, Zhang and Zhong, Tests for high-dimensional covariance matrices",
}


def citations(result: Outcome) -> list[str]:
    papers = [_LI_CHEN, _CAI] if result.method == "fisher" else [_PAPERS[result.method]]
    if result.calibration == "robust":
        papers.append("hdcov-dask, for the robust calibration, which is not the paper's")
    return papers
