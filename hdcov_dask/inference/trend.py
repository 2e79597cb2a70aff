"""Taking a mean that moves with the response out of a Gram matrix."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from hdcov_dask.inference.centring import double_centre, u_centre

# A sample that the polynomial fits almost exactly keeps no residual to rescale.
_LEAST_RESIDUAL = 1e-6


def _basis(response: np.ndarray, degree: int) -> np.ndarray:
    """An orthonormal basis of a constant and a polynomial in each column."""
    spread = np.ptp(response, axis=0)
    scaled = 2 * (response - response.min(axis=0)) / np.where(spread > 0, spread, 1) - 1
    terms = np.polynomial.legendre.legvander(scaled, degree)[..., 1:].reshape(len(response), -1)
    return linalg.orth(np.column_stack([np.ones(len(response)), terms]), rcond=1e-10)


def remove_trend(gram: np.ndarray, response: np.ndarray, degree: int) -> tuple[np.ndarray, int]:
    """F, and the degree used: lowered until there are at most n/3 terms and no exact fit.

    Plain AGA would smear each squared norm, of size p, over off-diagonal entries of size √p. So
    estimate the norms v, project only the rest, and put them back.
    """
    n, d = response.shape
    degree = min(degree, max((n // 3 - 1) // d, 0))
    while (1 - np.square(basis := _basis(response, degree)).sum(axis=1)).min() < _LEAST_RESIDUAL:
        degree -= 1
    annihilator = np.eye(n) - basis @ basis.T

    def project(matrix: np.ndarray) -> np.ndarray:
        matrix = matrix - basis @ (basis.T @ matrix)
        return matrix - (matrix @ basis) @ basis.T

    projected = project(double_centre(gram, np.array([n])))
    norms = linalg.lstsq(annihilator**2, np.diagonal(projected), lapack_driver="gelsy")[0]
    kept = np.sqrt(np.diagonal(annihilator))
    rest = (projected - project(np.diag(norms))) / np.outer(kept, kept)
    return rest + np.diag(norms), degree


def slice_mean_shift(detrended: np.ndarray, size: int) -> float:
    """A z for the slices' means still differing: samples of one slice would then point alike."""
    count = len(detrended) // size
    slices = np.arange(count)
    own = detrended.reshape(count, size, count, size)[slices, :, slices]
    together = own.sum() - np.trace(own, axis1=1, axis2=2).sum()
    variance = 2 * np.square(u_centre(own)).sum() * (size - 1) / (size - 3)
    return float(together / np.sqrt(variance)) if variance > 0 else 0.0
