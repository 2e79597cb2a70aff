"""Each power formula beside a simulation of the published test that it describes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import hdcov_dask as hd
from hdcov_dask import power, simulate

from . import cells
from .cells import Cell

P = 400


def _step(seed: int) -> hd.Data:
    data = simulate.groups([100, 100], 1000, rho=0, scale=[1, 1.2], seed=seed)
    return data.with_labels(y=np.arange(200.0))


def _one_order(order: int) -> cells.Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        yield hd.bandedness_test(data, 0, orders=[order], calibration="published")

    return tests


def _one_lag(data: hd.Data, seed: int) -> Iterator[Any]:
    result = hd.superdiagonal_test(data, "group", max_lag=1, calibration="published")
    yield hd.Result(**vars(result) | {"pvalue": result.details["pvalue"][1].item()})


def study(runs: int) -> Iterator[Cell]:
    def cell(
        name: str, text: str, draw: cells.Draw, tests: cells.Tests, **predicted: float
    ) -> Cell:
        figures = {method.replace("_", "-"): 100 * value for method, value in predicted.items()}
        return Cell(f"Formula: {name}", text, draw, tests, runs, figures)

    # I against an MA(1) of unit variance and lag-1 correlation r.
    for weight in (0.3, 0.4):
        r, filters = weight / (1 + weight**2), [[1], np.array([1, weight]) / np.hypot(1, weight)]
        draw = lambda s, f=filters: simulate.moving_average([40, 40], P, f, seed=s)
        text, distance = f"40 + 40, correlation {r:.2f}", 2 * r**2 / (1 + r**2)
        tests = cells.homogeneity("ahmad", robust=False)
        yield cell("homogeneity", text, draw, tests, ahmad=power.homogeneity([40, 40], distance))
        predicted = power.proportionality([40, 40], distance)
        yield cell(
            "proportionality", text, draw, cells.proportionality(False), spatial_rank=predicted
        )

    tests = cells.constancy("leave-out", "unbiased", robust=False, slice_size=10)
    predicted = {
        m.replace("-", "_"): power.constancy(200, 0.2, 1000, method=m)
        for m in ("leave-out", "unbiased")
    }
    yield cell("constancy", "n = 200, p = 1,000, θ = 0.2", _step, tests, **predicted)

    for order, weight in [(1, 0.01), (2, 0.15)]:
        draw = lambda s, w=weight: simulate.wang(100, 200, [w], seed=s)
        predicted = power.bandedness(100, 200, order, 199, weight / (1 + weight**2))
        text = f"n = 100, p = 200, order {order}, correlation {weight}"
        yield cell("bandedness", text, draw, _one_order(order), adaptive=predicted)

    draw = lambda s: simulate.moving_average([50, 50], 1001, [[1], [1, 0.06]], seed=s)
    predicted = power.superdiagonal([50, 50], 1000, 0.06)
    yield cell("one lag", "50 + 50, p = 1,001, difference 0.06", draw, _one_lag, he_chen=predicted)
