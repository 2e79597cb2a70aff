"""Taking the samples' means out of features, which lie in rows, before any product is formed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdcov_dask.kernels.gram import shift_of


@dataclass(frozen=True, eq=False)
class Means:
    """Each class of ``codes`` has its own. An orthonormal ``basis`` adds any others."""

    codes: np.ndarray
    basis: np.ndarray | None = None

    def shift(self, features: np.ndarray) -> np.ndarray:
        """In place, and by one value for all samples, which keeps their distances."""
        features -= shift_of(features.T[:3])[:, None]
        return features

    def remove(self, features: np.ndarray) -> None:
        """In place, after ``shift``. Without a basis, only as far as the digits need it."""
        if self.basis is not None:
            before = np.einsum("ji,ji->j", features, features)
            features -= (features @ self.basis) @ self.basis.T
            # What is left of a feature that the model fits exactly is rounding.
            features[np.einsum("ji,ji->j", features, features) <= 1e-26 * before] = 0
        elif self.codes.any():
            classes, codes = np.unique(self.codes, return_inverse=True)
            firsts = (np.flatnonzero(self.codes == one)[:3] for one in classes)
            features -= np.column_stack([shift_of(features.T[at]) for at in firsts])[:, codes]
