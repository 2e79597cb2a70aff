"""What centring and filled-in means add to the inner products of genotypes.

The centred block is D + A: D holds the dosages less one, and A = S − U, where U has each sample's
group means and S has them only where a call is missing. With E = D + A/2, its Gram matrix is
DDᵀ + AEᵀ + EAᵀ. S is sparse and U has one row a group, so AEᵀ costs little beside DDᵀ.
"""

from __future__ import annotations

import numba
import numpy as np

from hdcov_dask.kernels.calls import missing_in
from hdcov_dask.kernels.popcount import ones_in

# A strip of E, so many samples by so many words, stays in the cache.
_LANES, _WORDS = 32, 16


class Filling:
    """AEᵀ, for A of the samples with ``codes`` and E of those with ``other_codes``."""

    def __init__(
        self, codes: np.ndarray, other_codes: np.ndarray, n_groups: int, width: int
    ) -> None:
        # A row of U is a row of S whose calls are all missing.
        self.n, self.codes = len(codes), np.r_[codes, :n_groups].astype(np.intp)
        self.other_codes = np.pad(other_codes, (0, -len(other_codes) % _LANES)).astype(np.intp)
        self.sums = np.zeros((len(self.other_codes) // _LANES, len(self.codes), _LANES))
        self.words = min(_WORDS, -(-width // 32))

    def add(self, calls: np.ndarray, others: np.ndarray, means: np.ndarray) -> None:
        """From two sides' planes. ``means`` is groups × the features of whole words, less one."""
        for first in range(0, len(calls), self.words):
            words = slice(first, first + self.words)
            missing = missing_in(calls[words])
            marks = np.pad(missing, ((0, 0), (0, len(means))), constant_values=2**64 - 1).T.copy()
            beyond = len(self.other_codes) - others.shape[2]
            planes = np.pad(others[words], ((0, 0), (0, 0), (0, beyond)))
            own = np.ascontiguousarray(means[:, 64 * words.start : 64 * words.stop])
            starts = np.r_[0, np.cumsum(np.bitwise_count(marks).sum(axis=1, dtype=int))]
            features = _positions(marks, starts[-1])
            _add(self.sums, starts, features, self.codes, planes, self.other_codes, own)

    def add_to(self, out: np.ndarray, weight: float, transposed: bool) -> None:
        _spread(out, self.sums, self.n + self.codes[: self.n], weight, transposed)


@numba.njit(nogil=True)
def _spread(
    out: np.ndarray, sums: np.ndarray, of_u: np.ndarray, weight: float, transposed: bool
) -> None:
    for strip in range(len(sums)):
        first = strip * _LANES
        for i in range(len(of_u)):
            for j in range(min(_LANES, out.shape[0 if transposed else 1] - first)):
                value = weight * (sums[strip, i, j] - sums[strip, of_u[i], j])
                out[(first + j, i) if transposed else (i, first + j)] += value


@numba.njit(nogil=True)
def _positions(marks: np.ndarray, count: int) -> np.ndarray:
    found, at, one = np.empty(count, np.uint16), 0, np.uint64(1)
    for row in range(len(marks)):
        for place in range(marks.shape[1]):
            word = marks[row, place]
            while word:
                found[at] = 64 * place + ones_in(~word & (word - one))
                word, at = word & (word - one), at + 1
    return found


@numba.njit(nogil=True, fastmath={"contract"})
def _add(
    sums: np.ndarray,
    starts: np.ndarray,
    features: np.ndarray,
    codes: np.ndarray,
    planes: np.ndarray,
    other_codes: np.ndarray,
    means: np.ndarray,
) -> None:
    e, lanes = np.empty((means.shape[1], sums.shape[2])), sums.shape[2]
    for strip in range(len(sums)):
        groups = other_codes[strip * lanes :]
        for f in range(len(e)):
            bit, row = np.uint64(1) << np.uint64(f % 64), e[f]
            nonzero, negative = (
                planes[f // 64, 0, strip * lanes :],
                planes[f // 64, 1, strip * lanes :],
            )
            for j in range(lanes):
                row[j] = means[np.uint64(groups[j]), f] / 2
            for j in range(lanes):
                homozygous, below = nonzero[j] & bit != 0, negative[j] & bit != 0
                call = (-1.0 if below else 1.0) if homozygous else (row[j] if below else 0.0)
                row[j] = call - row[j]
        for i in range(len(codes)):
            own, mean, at, end = sums[strip, i], means[codes[i]], starts[i], starts[i + 1]
            # Four at a time hide the sums' loads and stores.
            while at + 4 <= end:
                f0, f1, f2, f3 = features[at], features[at + 1], features[at + 2], features[at + 3]
                w0, w1, w2, w3 = mean[f0], mean[f1], mean[f2], mean[f3]
                for j in range(lanes):
                    own[j] += (w0 * e[f0, j] + w1 * e[f1, j]) + (w2 * e[f2, j] + w3 * e[f3, j])
                at += 4
            for rest in range(at, end):
                f0 = features[rest]
                w0 = mean[f0]
                for j in range(lanes):
                    own[j] += w0 * e[f0, j]
