"""Tests on buckets: large n, donors with many cells, and correlations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np

import hdcov_dask as hd

from .cases import Case, means_of
from .cells import PERMUTATIONS
from .scans import innovations, real_table
from .tables import markdown

N, P = 1500, 100


def _neighbours(kind: str, rng: Any, weight: np.ndarray, p: int = P) -> np.ndarray:
    """Unit variances. Each sample's ``weight`` sets the correlation between adjacent features."""
    z, weight = innovations(kind, rng, (len(weight), p + 1)), weight.reshape(len(weight), -1)
    return (z[:, 1:] + weight * z[:, :-1]) / np.sqrt(1 + weight**2)


def _step(n: int) -> float:
    """A change of that weight which is about as hard to find at any n."""
    return 0.11 * np.sqrt(N / n)


def _rejected(*results: Any) -> list[float]:
    return [one.pvalue <= 0.05 for one in results]


def _options(rng: Any) -> dict[str, Any]:
    return {"n_resamples": PERMUTATIONS, "rng": int(rng.integers(2**31))}


def groups(kind: str, design: str, n: int, differs: bool, rng: Any) -> list[float]:
    group, study = np.arange(n) >= n * 7 // 15, dict[str, Any]()
    if design == "pairs":
        group = np.arange(n) >= n // 2
    step = _step(n) * (1 + 2 * (design in ("pairs", "two samples a subject")))
    x = _neighbours(kind, rng, 0.3 - differs * step * group)
    if design == "five covariates":
        study["covariates"] = rng.standard_normal((n, 5)) * (1 + group[:, None]) + group[:, None]
        x += study["covariates"] @ rng.standard_normal((5, P))
    elif design == "strata that also scale":
        study["strata"] = rng.binomial(2, 0.35 + 0.3 * group)
        x = x * (1 + study["strata"][:, None] / 4) + rng.standard_normal((3, P))[study["strata"]]
    elif design:
        study["subjects"] = np.arange(n) % (n // 2) if design == "pairs" else np.arange(n) // 2
        x += _neighbours(kind, rng, np.zeros(n // 2))[study["subjects"]]
    methods = ["ahmad", "shape", "scale"]
    found = hd.homogeneity_test(
        x, group, method=methods, calibration="buckets", **study, **_options(rng)
    )
    if design:
        return [np.nan, *_rejected(*found)]
    # Without room for the n × n matrix, the same p-value comes several times as fast.
    with dask.config.set({"hdcov.client-memory": "1kB"}):
        return _rejected(hd.homogeneity_test(x, group, calibration="published"), *found)


def response(kind: str, design: str, differs: bool, rng: Any) -> list[float]:
    y, study = rng.uniform(-1, 1, N), dict[str, Any]()
    x = _neighbours(kind, rng, 0.3 + differs * 0.15 * y)
    if design:
        y = (10 * y).round() / 10
        study = {"covariates": y + rng.standard_normal(N), "strata": rng.random(N) < 0.5 + y / 4}
        x = x * (1 + study["strata"][:, None] / 4) + np.outer(study["covariates"], rng.random(P))
    x += np.outer(np.sin(6 * y), 2 * rng.standard_normal(P))
    methods = ["leave-out", "linear"]
    return _rejected(
        *hd.constancy_test(x, y, method=methods, calibration="buckets", **study, **_options(rng))
    )


def donors(kind: str, design: str, differs: bool, rng: Any) -> list[float]:
    """8 + 12 donors, each with a mean, variances and correlations of its own."""
    p, group, who = 30, np.arange(20) >= 8, np.arange(20)
    cells, own = rng.integers(50, 501, 20), design != "the same, and all donors alike"
    if design == "ten donors in both groups":
        group, who = who >= 10, who % 10
    elif design:
        cells = np.where(group, rng.integers(300, 501, 20), rng.integers(50, 101, 20))
    weight = 0.3 + own * rng.normal(0, 0.15, (20, p))[who] + differs * 0.12 * group[:, None]
    bucket = np.repeat(np.arange(20), cells)
    x = (
        _neighbours(kind, rng, weight[bucket], p)
        * rng.lognormal(0, own * 0.1, (20, p))[who[bucket]]
    )
    given = x + rng.standard_normal((20, p))[bucket], group[bucket]
    options = {"within": who[bucket], **_options(rng)}
    return _rejected(
        *hd.homogeneity_test(*given, method=["ahmad", "shape", "scale"], **options),
        hd.correlation_test(*given, **options),
    )


Values = Callable[[np.ndarray, bool, Any], np.ndarray]


def _simulated(kind: str, group: np.ndarray, differs: bool, rng: Any) -> np.ndarray:
    return _neighbours(kind, rng, 0.3 - differs * _step(len(group)) * (group == 1))


def _real(folder: Path, name: str, where: Any, group: np.ndarray, differs: bool, rng: Any) -> Any:
    """Under the alternative, each of half the features is shuffled within one group."""
    table = real_table(folder, name, **where)
    x = table[
        np.ix_(rng.permutation(len(table))[: len(group)], rng.permutation(table.shape[1])[:P])
    ]
    if differs:
        x[group == 1, : P // 2] = rng.permuted(x[group == 1, : P // 2], axis=0)
    return x


def correlations(values: Values, sizes: list[int], design: bool, differs: bool, rng: Any) -> Any:
    """Each feature has a standard deviation of its own in each group."""
    group, study = np.repeat(np.arange(len(sizes)), sizes), dict[str, Any]()
    x, options = values(group, differs, rng), _options(rng)
    if design:
        study = {"covariates": rng.normal(group, 1 + group), "strata": rng.random(len(x)) < 0.5}
        x += np.outer(study["strata"] * rng.standard_normal(len(x)), np.full(P, 0.3))
    # After the stratum's own factor, or the groups' correlations would really differ.
    x = x * rng.lognormal(0, 0.3, (len(sizes), P))[group]
    if design:
        x += np.outer(study["covariates"], rng.standard_normal(P))
    found = hd.correlation_test(x, group, method=["pearson", "spearman"], **study, **options)
    if design or len(x) > 200:
        return [np.nan, *_rejected(*found)]
    return _rejected(hd.homogeneity_test(hd.open_data(x).standardize(), group, **options), *found)


COLUMNS = {
    "Large n": ["published", "ahmad", "shape", "scale"],
    "Large n, along a response": ["leave-out", "linear"],
    "Donors": ["ahmad", "shape", "scale", "pearson"],
    "Correlations": ["homogeneity, standardised", "pearson", "spearman"],
}
# Shown for comparison, and not held to the level.
_OTHERS = ("published", "homogeneity, standardised")


def cases(runs: int, folder: Path | None) -> list[Case]:
    large, along, within, correlated = COLUMNS
    kinds, rows = ("normal", "t3", "log-normal"), list[tuple[str, str, Any]]()
    rows += [(large, kind, partial(groups, kind, "", N)) for kind in kinds]
    designs = ("five covariates", "strata that also scale", "two samples a subject", "pairs")
    rows += [(large, f"{one}; t3", partial(groups, "t3", one, N)) for one in designs]
    rows += [(large, "n = 60; t3", partial(groups, "t3", "", 60))]
    rows += [(along, kind, partial(response, kind, "")) for kind in kinds[1:]]
    tied = "ties, a covariate and strata"
    rows += [(along, f"{tied}; t3", partial(response, "t3", tied))]
    rows += [(within, kind, partial(donors, kind, "")) for kind in kinds[1:]]
    uneven = "50 to 100 cells in the smaller group, 300 to 500 in the other"
    for one in (uneven, "the same, and all donors alike", "ten donors in both groups"):
        rows.append((within, f"{one}; normal", partial(donors, "normal", one)))
    sources = [(kind, partial(_simulated, kind), [40, 60], False) for kind in kinds]
    t3 = partial(_simulated, "t3")
    sources += [("three groups; t3", t3, [20, 30, 50], False), ("t3", t3, [700, 800], False)]
    sources += [("a covariate and strata; t3", t3, [80, 120], True)]
    sources += [("the same; log-normal", partial(_simulated, "log-normal"), [700, 800], True)]
    for name, file, where in [
        ("leukaemia", "all_leukaemia", {"lineage": "B"}),
        ("breast", "tcga_brca_paired", {"tissue": "tumour"}),
    ] * bool(folder):
        sources.append((name, partial(_real, folder, file, where), [35, 45], False))
    for name, values, sizes, design in sources:
        run = partial(correlations, values, sizes, design)
        rows.append((correlated, f"{name}, n = {' + '.join(map(str, sizes))}", run))
    return [
        Case(
            table + " power" * differs,
            name,
            partial(run, differs),
            max(runs // (1 + 3 * differs), 1),
        )
        for table, name, run in rows
        for differs in (False, True)
    ]


def render(runs: int, folder: Path | None, results: Path, client: Any) -> str:
    means = means_of(cases(runs, folder), "buckets", results, client)

    def cell(column: str, size: float, power: float) -> str:
        mark = "**" * (column not in _OTHERS and not 2 <= round(100 * size, 1) <= 8)
        return "" if np.isnan(size) else f"{mark}{100 * size:.1f}{mark} / {100 * power:.0f}"

    parts = ["## Buckets\n"]
    for table, columns in COLUMNS.items():
        rows = [
            [name, *map(cell, columns, sizes, means[f"{table} power", name])]
            for (own, name), sizes in means.items()
            if own == table
        ]
        parts.append(f"### {table}\n\n{markdown(['data', *columns], rows)}")
    return "\n".join(parts)
