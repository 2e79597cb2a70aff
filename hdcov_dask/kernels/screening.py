"""Ruling out, in float32, the pairs whose standardised square cannot reach a bar.

Nearly all pairs are far below the leaders, and float32 shows that at half the cost. The few that
are left are computed in float64, so the screen changes no result.
"""

from __future__ import annotations

import numpy as np


class Side:
    """Some columns by group, in float32 at unit scale, which the score does not depend on."""

    def __init__(self, values: np.ndarray, codes: np.ndarray, sizes: np.ndarray) -> None:
        scale = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
        unit = values / np.where(scale > 0, scale, 1)
        # Weighted so that a product of two sides is a mean, and of their squares Σ(xy)²/n².
        parts = [(unit[codes == code] / n**0.5).astype(np.float32) for code, n in enumerate(sizes)]
        self.groups, self.squares = parts, np.concatenate(parts) ** 2


def contenders(x: Side, y: Side, sizes: np.ndarray, bar: float) -> np.ndarray:
    """A mask that includes every pair whose score reaches ``bar`` or is undefined.

    With Q = Σ(xy)²/n² and a relative error γ in a float32 sum of N terms, the difference errs by
    at most 2γ√(NQ) and its variance by 5γQ. Then use (a + b)² ≤ 1.01a² + 101b².
    """
    total = float(sizes.sum())
    gamma = (total + 16) * 2.0**-24
    room = x.squares.T @ y.squares
    room *= bar * (1 - 5 * gamma) - 404 * gamma**2 * total
    means = [left.T @ right for left, right in zip(x.groups, y.groups, strict=True)]
    reach = np.square(means[0] - means[1] if len(means) == 2 else means[0])
    reach *= 1.01
    for mean, n in zip(means, sizes.tolist(), strict=True):
        np.square(mean, out=mean)
        mean *= bar / n
        reach += mean
    return reach >= room
