"""The sums behind the adaptive bandedness test: U(a) by lag, and its variance by bandwidth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import factorial, perm
from typing import ClassVar, Self

import numpy as np

from hdcov_dask.data.reader import Reader
from hdcov_dask.data.source import length, spans
from hdcov_dask.engine.base import (
    Cost,
    Partial,
    Sweep,
    block_pair,
    halvings,
    n_pairs,
    share,
    task_count,
)
from hdcov_dask.engine.budget import first_fit
from hdcov_dask.kernels import far_pairs
from hdcov_dask.kernels.leaders import add_leaders, no_leaders
from hdcov_dask.sweeps.features.profile import Profile
from hdcov_dask.sweeps.ordered.pairs import TILE, PairSweep, Panel

_CHEAPER = (
    "orders 1 and 2 alone or method='qiu-chen', whose costs are linear in p; a smaller bandwidth"
)
_TERMS = (0, 1, 4, 12, 38, 108, 312)


@dataclass(frozen=True, eq=False)
class OffBandSweep(PairSweep):
    """Gives ``by_lag``: each order's estimates of σᵃ, summed over the pairs j1 < j2 at each lag
    from ``first`` on, the last entry taking all from ``last`` on. Orders in ``exact`` are
    unbiased; the others are the centred U_c. ``leaders`` holds the largest covariances."""

    orders: tuple[int, ...]
    exact: tuple[int, ...]
    first: int
    last: int
    title: ClassVar[str] = "Sums off the band"
    cheaper: ClassVar[str] = _CHEAPER

    def compute(self, tile: int, part: int) -> Partial:
        from hdcov_dask.kernels.symmetric import add_by_lag

        by_lag, leaders = np.zeros((len(self.orders), self.last - self.first + 1)), no_leaders(1)
        if opened := self.open(part):
            left, right, tiles = opened
            for x, y in tiles:
                skip = self.first - (y.start - x.start)
                if skip < length(y):
                    values, products = self._estimates(left, right, x, y, skip)
                    add_by_lag(by_lag, values, y.start - x.start, self.first)
                    size = np.abs(np.triu(products, skip) if skip > -length(x) else products)
                    leaders = add_leaders(leaders, size, np.r_[x], np.r_[y], products)
        return {"by_lag": by_lag, "leaders": leaders}

    def _estimates(
        self, left: Panel, right: Panel, x: slice, y: slice, skip: int
    ) -> tuple[np.ndarray, np.ndarray]:
        from hdcov_dask.kernels.exact import exact_estimates
        from hdcov_dask.kernels.symmetric import symmetric_polynomials

        def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            return zip(left.blocks(x), right.blocks(y), strict=True)

        n, median, spread = self.reader.shape[0], self.profile.median, self.profile.spread
        if self.exact:
            centres, scales = (median[x], median[y]), (spread[x], spread[y])
            exact, products = exact_estimates(blocks, n, self.exact, centres, scales, skip)
            if self.exact == self.orders:
                return exact, products
        e = symmetric_polynomials(blocks(), max(self.orders), skip)
        values = [
            exact[self.exact.index(a)]
            if a in self.exact
            else e[a - 1] * (factorial(a) / perm(n, a))
            for a in self.orders
        ]
        return np.stack(values), e[0]

    def cost(self) -> Cost:
        n, top = self.reader.shape[0], max(self.exact, default=0)
        flops = 2 * top**2 * n + 10 * _TERMS[top] + 150 * len(self.orders)
        if self.exact != self.orders:
            flops += (16 if max(self.orders) > 2 else 8) * n
        results = 24 * len(self.orders) * (self.last - self.first + 1)
        # The slow route for outliers holds up to 141 coefficients for 64 pairs or more.
        fallback = 2 * 8 * 141 * 64 * (top > 2)
        return self.pair_cost(
            3 * top**2 + 5 * len(self.orders) + 20, 4 * top + 4, flops, results + fallback
        )

    def miniature(self, reader: Reader) -> Self:
        return replace(super().miniature(reader), first=1, last=1)


@dataclass(frozen=True, eq=False)
class BandVarianceSweep(PairSweep):
    """Gives ``weighted``: Σw·e_a over ordered pairs of product columns x_s·x_(s+d), for each
    order up to ``top`` and each bandwidth from ``least`` to ``most``. One sweep serves them all,
    since a pair of product columns counts for a range of bandwidths."""

    top: int
    least: int
    most: int
    title: ClassVar[str] = "Variance of the sums"
    cheaper: ClassVar[str] = _CHEAPER

    @property
    def halo(self) -> int:
        return self.most

    @property
    def _splits(self) -> int:
        """A wide band makes even one tile long, so tasks also share out the first lag d."""
        wanted = task_count(self.cost().seconds)
        return min(self.most + 1, -(-wanted // self.n_panel_pairs))

    @property
    def n_parts(self) -> int:
        return self.n_panel_pairs * self._splits

    def compute(self, tile: int, part: int) -> Partial:
        from hdcov_dask.kernels.symmetric import add_by_lag, symmetric_polynomials

        weighted = np.zeros((self.top, self.most - self.least + 1))
        index, split = divmod(part, self._splits)
        if not (opened := self.open(index)):
            return {"weighted": weighted}
        (left, right, tiles), p = opened, self.reader.shape[1]
        for d, e in (
            (d, e) for d in range(split, self.most + 1, self._splits) for e in range(self.most + 1)
        ):
            # The two terms of w count while u exceeds k + max(d − e, 0), and k + d.
            k = np.arange(max(d, e, self.least), self.most + 1)
            first = int(k[0]) + 1 + max(d - e, 0)
            by_lag = np.zeros((self.top, self.most + d + 2 - first))
            for x, y in tiles:
                x, y = slice(x.start, min(x.stop, p - d)), slice(y.start, min(y.stop, p - e))
                skip = first - (y.start - x.start)
                if length(x) > 0 and length(y) > max(skip, 0):
                    blocks = zip(_products(left, x, d), _products(right, y, e), strict=True)
                    values = symmetric_polynomials(blocks, self.top, skip)
                    add_by_lag(by_lag, values, y.start - x.start, first)
            beyond = np.cumsum(by_lag[:, ::-1], axis=1)[:, ::-1]
            terms = beyond[:, k - k[0]] + beyond[:, k + d + 1 - first]
            weighted[:, k - self.least] += 4 * terms / ((1 + (d == 0)) * (1 + (e == 0)))
        return {"weighted": weighted}

    def cost(self) -> Cost:
        n, p = self.reader.shape
        flops: float = ((16 if self.top > 2 else 8) * n + 60 * self.top) * (self.most + 1) ** 2
        # A band near the matrix's own width leaves fewer pairs.
        flops *= max(1 - self.most / p, 0.25) ** 2
        return self.pair_cost(13, 6, flops, 100 * self.top * (self.most + 1))

    def miniature(self, reader: Reader) -> Self:
        most = min(self.most, 2, reader.shape[1] - 2)
        return replace(super().miniature(reader), least=most, most=most)


def _products(panel: Panel, columns: slice, lag: int) -> Iterator[np.ndarray]:
    shifted = slice(columns.start + lag, columns.stop + lag)
    return map(np.multiply, panel.blocks(columns), panel.blocks(shifted))


def near_width(bandwidth: int) -> int:
    """Blocks so wide that pairs in non-adjacent ones have their full weight in the variance."""
    return -(-(2 * bandwidth + 1) // TILE) * TILE


@dataclass(frozen=True, eq=False)
class FarSweep(Sweep):
    """Orders 1 and 2 for the pairs that a sweep with ``near`` leaves out, from Gram matrices.

    Gives ``cross``: ΣS_11 and n(n−3)·Σσ̂² over pairs j1 < j2, then Σe_1 and Σe_2 over pairs of
    product columns, where each square x_s² counts half.
    """

    rows: int
    near: int
    bandwidth: int
    profile: Profile = field(compare=False)
    title: ClassVar[str] = "Sums far from the band"
    cheaper: ClassVar[str] = "method='qiu-chen'; a smaller bandwidth"

    @classmethod
    def plan(cls, reader: Reader, budget: int, near: int, bandwidth: int) -> Self:
        profile, sizes = Profile.unknown(reader), halvings(min(reader.shape[0], 512), 2)
        return first_fit((cls(reader, rows, near, bandwidth, profile) for rows in sizes), budget)

    def knowing(self, profile: Profile) -> Self:
        return replace(self, profile=profile)

    @property
    def n_tiles(self) -> int:
        return n_pairs(self.reader.shape[0], self.rows)

    @property
    def n_parts(self) -> int:
        wanted = -(-task_count(self.cost().seconds) // self.n_tiles)
        return min(wanted, -(-self.reader.shape[1] // self._panel))

    @property
    def _panel(self) -> int:
        return self.near * max(min(self.rows * 32, 2048) // self.near, 1)

    def compute(self, tile: int, part: int) -> Partial:
        reader, (n, p) = self.reader, self.reader.shape
        down, across = block_pair(tile, self.rows, n)
        linear = length(down) if down == across else 1
        run, mine = None, share(p, self._panel, part, self.n_parts)
        for panel in spans(mine.stop, self._panel, mine.start):
            columns = slice(panel.start, min(panel.stop + self.bandwidth, p))
            left = reader.read(down, columns)
            right = left if down == across else reader.read(across, columns)
            for own in spans(length(panel), self.near):
                trace = self.profile.scatter[0, panel][own].sum()
                x = left[:, own.start : own.stop + self.bandwidth]
                y = x if left is right else right[:, own.start : own.stop + self.bandwidth]
                new = far_pairs.single(
                    far_pairs.signature(x, y, length(own), self.bandwidth, n, trace)
                )
                run = new if run is None else far_pairs.join(run, new, linear)
        assert run is not None
        return run | {"linear": np.array(linear)}

    def merge(self, first: Partial, second: Partial) -> Partial:
        return far_pairs.join(first, second, int(first["linear"])) | {"linear": first["linear"]}

    def close(self, tile: int, merged: Partial) -> Partial:
        return {"cross": merged["cross"]}

    def absorb(self, total: Partial, tile: int, closed: Partial) -> None:
        total["cross"] = total.get("cross", 0) + closed["cross"]

    def cost(self) -> Cost:
        n, p = self.reader.shape
        blocks, width = -(-n // self.rows), min(self._panel + self.bandwidth, p)
        panels = 2 * self.block_bytes(self.rows, width) + 32 * self.rows * self.near
        return Cost(
            f"{self.rows:,} × {self.rows:,} samples, {self.near:,} features at a time",
            self.fixed_bytes + panels + 8 * 36 * (self.rows + 1) ** 2,
            float(n * (self.bandwidth + 6) + 300 * blocks) * n * p,
            *self.traffic(self.rows, width, blocks),
        )

    def miniature(self, reader: Reader) -> Self:
        small = {"bandwidth": min(self.bandwidth, 8), "near": TILE}
        return replace(self, reader=reader, profile=Profile.unknown(reader), **small)
