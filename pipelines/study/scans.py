"""Scans, drivers and effects: false discoveries, planted sets and modules, and coverage."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

import hdcov_dask as hd

from .cases import Case, means_of
from .tables import markdown

N, P = 60, 1500
# A planted set has a module of 20 among its 50 features. That for the drivers stands among all.
SETS, PLANTED, MODULE, DRIVING = 40, 4, 20, 75
GROUP = np.arange(N) >= 25

Values = Callable[[np.random.Generator], np.ndarray]


def innovations(kind: str, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    z = rng.standard_normal(shape)
    if kind == "log-normal":
        return (np.exp(z) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    freedom = {"t3": 3, "t7": 7}.get(kind)
    return z * np.sqrt((freedom - 2) / rng.chisquare(freedom, (shape[0], 1))) if freedom else z


def _simulated(kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind == "rare genotypes":
        return rng.binomial(2, 0.01, (N, P)).astype(float)
    z = innovations(kind, rng, (N, P + 1))
    return 0.9 * z[:, 1:] + 0.44 * z[:, :-1] + (kind == "spiked") * rng.standard_normal((N, 1))


@cache
def real_table(folder: Path, name: str, **where: str) -> np.ndarray:
    data = hd.open_data(folder / f"{name}.csv.gz", labels=["age"] * (name == "all_leukaemia"))
    return data.where(where).to_numpy()


def _real(folder: Path, name: str, where: dict[str, str], rng: np.random.Generator) -> np.ndarray:
    """Samples in random order, so that made-up groups do not differ."""
    values = real_table(folder, name, **where)
    return values[np.ix_(rng.permutation(len(values))[:N], rng.permutation(values.shape[1])[:P])]


def _with_module(rng: Any, x: np.ndarray, samples: np.ndarray, features: np.ndarray) -> None:
    """Half of these features' variance becomes shared; their variances stay."""
    own = x[:, features]
    factor = rng.standard_normal((len(x), 1)) * own.std(axis=0)
    mixed = own.mean(axis=0) + (own - own.mean(axis=0) + factor) / np.sqrt(2)
    x[np.ix_(samples, features)] = mixed[samples]


def _study(
    rng: Any, x: np.ndarray, design: str, size: Any
) -> tuple[np.ndarray, Any, dict[str, Any]]:
    """The values with a design's effects, the groups or the response, and that design."""
    if design == "batches":
        batch = np.where(GROUP, np.arange(N) % 3, np.arange(N) % 5 // 4)
        return (
            x + (rng.standard_normal((3, x.shape[1])) * size)[batch],
            GROUP,
            {"covariates": batch},
        )
    if design == "pairs":
        subject = np.r_[:25, :25, 25:35]
        return (
            x + (rng.standard_normal((35, x.shape[1])) * size)[subject],
            GROUP,
            {"subjects": subject},
        )
    if design == "response":
        y = np.linspace(-1, 1, N)
        return x + np.outer(y, rng.standard_normal(x.shape[1]) * size), y, {}
    return x, GROUP, {}


def scan(
    values: Values, test: str, method: str, design: str, planted: bool, rng: Any
) -> list[float]:
    """Whether any discovery is false, the share of them that are, and of planted sets found."""
    x, sets = values(rng), {}
    for at in range(SETS):
        if planted and at < PLANTED:
            sets[at] = np.arange(50 * at, 50 * at + 50)
            _with_module(rng, x, GROUP, sets[at][:MODULE])
        else:
            sets[at] = 50 * PLANTED + rng.permutation(P - 50 * PLANTED)[: rng.integers(10, 150)]
    x, labels, options = _study(rng, x, design, x.std(axis=0))
    found = hd.scan(test, x, labels, sets=sets, method=method, rng=rng, **options).to_frame()
    hits = found["set"][found["qvalue"] <= 0.05].astype(int)
    true = int((hits < PLANTED * planted).sum())
    return [len(hits) > true, (len(hits) - true) / max(len(hits), 1), true / PLANTED]


def drivers(values: Values, rng: Any) -> list[float]:
    """For each method, the share of a planted module among as many leading features."""
    x = values(rng)
    _with_module(rng, x, GROUP, np.arange(DRIVING))
    found = (
        hd.drivers(x, GROUP, top=DRIVING, method=one, n_resamples=1) for one in ("ahmad", "shape")
    )
    return [(one.to_frame()["feature"].astype(int) < DRIVING).mean() for one in found]


def _true_effect(matrices: list[np.ndarray], weights: np.ndarray) -> float:
    """From each class's matrix and its number of groups, slices or samples."""
    products = np.array([[np.vdot(a, b) for a in matrices] for b in matrices])
    own, total = weights @ np.diagonal(products), weights.sum()
    between = (weights @ products @ weights - own) / (total * (total - 1))
    return float(2 - 2 * between * total / own)


@cache
def _factor(p: int, rho: float) -> np.ndarray:
    return linalg.cholesky(linalg.toeplitz(rho ** np.arange(p)))


def covered(kind: str, p: int, test: str, method: str, design: str, rng: Any) -> list[float]:
    """Whether the interval holds the true effect, if that is 0 and if not; and its width."""
    found = []
    for rho in (0.3, 0.8):
        factors, z = (_factor(p, 0.3), _factor(p, rho)), innovations(kind, rng, (N, p))
        matrices, second, weights = [f.T @ f for f in factors], GROUP, np.ones(2)
        x, options = z @ factors[0], {}
        if method == "linear":
            share = np.linspace(0, 1, N)[:, None]
            x = (
                np.sqrt(1 - share) * x
                + np.sqrt(share) * innovations(kind, rng, (N, p)) @ factors[1]
            )
            matrices = [(1 - one) * matrices[0] + one * matrices[1] for one in share.ravel()]
            weights = np.ones(N)
        else:
            if design == "response":
                second, weights, options = np.arange(N) >= 30, np.array([3, 3]), {"slice_size": 10}
            x[second] = z[second] @ factors[1]
        x, labels, own = _study(rng, x, design, 1.0)
        if design == "pairs":
            # The subjects' share of the variance is part of both matrices.
            matrices = [one + np.eye(p) for one in matrices]
        result = getattr(hd, f"{test}_test")(
            x, labels, method=method, n_resamples=1, **own, **options
        )
        low, high = result.effect_interval
        found.append(low <= _true_effect(matrices, weights) <= high)
    return [*found, high - low]


def covered_in_tissues(folder: Path, rng: Any) -> list[float]:
    """The table is the population, from which samples are drawn with replacement."""
    tumour, normal = (
        real_table(folder, "tcga_brca_paired", tissue=one) for one in ("tumour", "normal")
    )
    features, found = rng.permutation(tumour.shape[1])[:100], []
    for tables in ((tumour, tumour), (tumour, normal)):
        own = [table[:, features] for table in tables]
        x = np.vstack([rng.choice(table, size) for table, size in zip(own, (25, 35), strict=True)])
        low, high = hd.homogeneity_test(x, GROUP, n_resamples=1).effect_interval
        found.append(low <= _true_effect([np.cov(t.T, bias=True) for t in own], np.ones(2)) <= high)
    return [*found, high - low]


def cases(runs: int, folder: Path | None) -> list[Case]:
    data = {kind: partial(_simulated, kind) for kind in ("normal", "t3", "log-normal", "spiked")}
    if folder:
        data["leukaemia"] = partial(_real, folder, "all_leukaemia", {"lineage": "B"})
        data["breast"] = partial(_real, folder, "tcga_brca_paired", {"tissue": "tumour"})
        data["colon, not logged"] = partial(_real, folder, "alon_colon", {})
    data["rare genotypes"] = partial(_simulated, "rare genotypes")
    real, found = "leukaemia" if folder else "spiked", []
    for kind, test, method, design in [
        *((kind, "homogeneity", "ahmad", "") for kind in data),
        (real, "homogeneity", "ahmad", "batches"),
        ("rare genotypes", "homogeneity", "ahmad", "batches"),
        ("normal", "homogeneity", "ahmad", "pairs"),
        ("t3", "homogeneity", "shape", ""),
        (real, "proportionality", "spatial-rank", ""),
        (real, "constancy", "leave-out", "response"),
        (real, "constancy", "linear", "response"),
    ]:
        name, run = (
            "; ".join(filter(None, (kind, method, design))),
            partial(scan, data[kind], test, method, design),
        )
        found += [
            Case("null", name, partial(run, False), runs),
            Case("planted", name, partial(run, True), runs // 8),
        ]
    found += [Case("drivers", kind, partial(drivers, one), runs // 8) for kind, one in data.items()]
    for given in [
        *(
            (kind, p, "homogeneity", "ahmad", "")
            for kind in ("normal", "t7", "t3", "log-normal")
            for p in (20, 400)
        ),
        ("t7", 100, "homogeneity", "ahmad", "batches"),
        ("normal", 100, "homogeneity", "ahmad", "pairs"),
        ("t3", 400, "homogeneity", "shape", ""),
        ("t3", 400, "proportionality", "spatial-rank", ""),
        ("normal", 100, "constancy", "leave-out", "response"),
        ("normal", 100, "constancy", "linear", "response"),
    ]:
        name = "; ".join(filter(None, (f"{given[0]}, p = {given[1]}", *given[3:])))
        found.append(Case("coverage", name, partial(covered, *given), runs))
    if folder:
        found.append(
            Case("coverage", "breast, p = 100; ahmad", partial(covered_in_tissues, folder), runs)
        )
    return found


def tabulate(means: dict[tuple[str, str], np.ndarray]) -> str:
    def rows(table: str, cells: Callable[[str, np.ndarray], list[str]]) -> list[list[str]]:
        return [
            [name, *cells(name, 100 * own)] for (kind, name), own in means.items() if kind == table
        ]

    def judged(value: float, misses: bool) -> str:
        return f"**{value:.1f}**" if misses else f"{value:.1f}"

    def discoveries(name: str, null: np.ndarray) -> list[str]:
        _, false, found = 100 * means["planted", name]
        return [judged(null[0], null[0] > 8), f"{found:.0f}", f"{false:.1f}"]

    def coverage(_: str, own: np.ndarray) -> list[str]:
        return [*(judged(one, one < 93) for one in own[:2]), f"{own[2] / 100:.2f}"]

    tables = {
        "Scans": (
            ["data", "any discovery, all null", "planted sets found", "false among discoveries"],
            rows("null", discoveries),
        ),
        "Drivers": (
            ["data", "ahmad", "shape"],
            rows("drivers", lambda _, own: [f"{one:.0f}" for one in own]),
        ),
        "Effects": (
            ["data", "covers a null", "covers an effect", "width"],
            rows("coverage", coverage),
        ),
    }
    return "\n".join(f"### {title}\n\n{markdown(*table)}" for title, table in tables.items())


def render(runs: int, folder: Path | None, results: Path, client: Any) -> str:
    means = means_of(cases(runs, folder), "scans", results, client)
    return f"## Where, and how much\n\n{tabulate(means)}"
