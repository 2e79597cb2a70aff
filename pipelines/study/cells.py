"""A cell of the study: how to draw data, which tests to run, and what is recorded of them."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import hdcov_dask as hd
from hdcov_dask.result import plain

# With 399 permutations, both 5% and 1% are p-values that can occur.
PERMUTATIONS = 399
DIAGNOSTICS = ("effective_rank", "norm_spread", "norm_excess", "spike_share")

Draw = Callable[[int], hd.Data]
Tests = Callable[[hd.Data, int], Iterator[Any]]


@dataclass(frozen=True)
class Cell:
    """``paper`` holds the paper's figure for a method, where it gives one."""

    table: str
    name: str
    draw: Draw
    tests: Tests
    runs: int
    paper: dict[str, float] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return f"{zlib.crc32(f'{self.table}/{self.name}'.encode()):08x}"


def replicate(cell: Cell, runs: range) -> list[dict[str, Any]]:
    """Seeds follow from the cell's name and the run's number alone."""
    records = []
    for run in runs:
        seed = int(cell.key, 16) * 10**6 + run
        drawn = cell.draw(seed)
        # Drawn once, rather than again by each sweep.
        data = hd.open_data(drawn.to_numpy()).with_labels(
            **{name: column.to_numpy() for name, column in drawn.samples.items()}
        )
        records += [record(result) | {"run": run} for result in cell.tests(data, seed)]
    return records


def record(result: Any) -> dict[str, Any]:
    details = result.details
    found = {name: getattr(result, name) for name in ("hypothesis", "method", "calibration")}
    found |= {name: getattr(result, name, None) for name in ("pvalue", "bandwidth")}
    if result.hypothesis in ("bandedness", "superdiagonal") and "z" in details:
        found["z"] = details["z"].values.round(4)
    sizes = (details[name].min().item() for name in ("size", "slice_size") if name in details)
    smallest = next(sizes, result.n_samples)
    found["diagnostics"] = {
        "n": result.n_samples,
        "p": result.n_features,
        "smallest_group": smallest,
    }
    found["diagnostics"] |= {name: details[name].item() for name in DIAGNOSTICS}
    found["warnings"] = details["warning"].values
    return plain(found)


def resampled(seed: int) -> dict[str, int]:
    return {"n_resamples": PERMUTATIONS, "rng": seed}


def homogeneity(*methods: str, robust: bool = True) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        yield from hd.homogeneity_test(data, "group", method=methods, calibration="published")
        if robust:  # Li-Chen's permutations are Ahmad's.
            yield hd.homogeneity_test(data, "group", **resampled(seed))

    return tests


def proportionality(robust: bool = True) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        methods = ["spatial-rank", "spatial-sign"]
        yield from hd.proportionality_test(data, "group", method=methods, calibration="published")
        if robust:
            yield hd.proportionality_test(data, "group", **resampled(seed))

    return tests


def superdiagonal(max_lag: int | None, *calibrations: str) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        for calibration in calibrations or ("published", "robust"):
            yield hd.superdiagonal_test(data, "group", max_lag=max_lag, calibration=calibration)

    return tests


def constancy(*methods: str, robust: bool = True, slice_size: int | None = None) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        response, gram = [name for name in data.samples if name.startswith("y")], hd.gram(data)
        options = {"method": methods, "slice_size": slice_size} | resampled(seed)
        for calibration in ("published", "robust")[: 1 + robust]:
            yield from hd.constancy_test(gram, response, calibration=calibration, **options)
        if robust and gram.samples[response[0]].dtype.kind == "f":
            # It refuses the odd run in which a jump drives the trend's degree too high.
            with suppress(hd.DataError):
                yield hd.constancy_test(gram, response, method="linear", **resampled(seed))

    return tests


def bandedness(bandwidth: int, *methods: str, robust: bool = True) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        yield from hd.bandedness_test(data, bandwidth, method=methods, calibration="published")
        if robust:
            yield hd.bandedness_test(data, bandwidth)

    return tests


def bandwidth(most: int, *methods: str) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        options = {"max_bandwidth": most, "calibration": "published", "rng": seed}
        yield from hd.estimate_bandwidth(data, method=methods, **options)

    return tests


def sphericity(data: hd.Data, seed: int) -> Iterator[Any]:
    yield hd.sphericity_test(data)
    yield hd.identity_test(data)


def together(*several: Tests) -> Tests:
    return lambda data, seed: (result for tests in several for result in tests(data, seed))


def with_values(data: hd.Data, values: np.ndarray, **labels: Any) -> hd.Data:
    own = {name: column.to_numpy() for name, column in data.samples.items()}
    return hd.open_data(values).with_labels(**(own | labels))
