"""True nulls that are hard on the limit laws, and an alternative beside each kind of data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import hdcov_dask as hd
from hdcov_dask import simulate
from hdcov_dask.catalogue import HOMOGENEITY

from . import cells
from .cells import Cell, with_values

KINDS: dict[str, dict[str, Any]] = {
    "normal": {},
    "t3": {"distribution": "t3"},
    "mixture": {"distribution": "mixture"},
    "log-normal": {"distribution": "lognormal"},
    "spiked": {"spike": 0.5},
}
REAL_GROUPS = {
    "colon, tumour": ("alon_colon", "tumour"),
    "SRBCT, EWS": ("khan_srbct", "EWS"),
    "prostate, healthy": ("adam_prostate_218", "healthy"),
    "sonar, rock": ("sonar", "rock"),
}
# The mean along a response of mean 0 and variance 1, in noise standard deviations.
TRENDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda y: y,
    "quadratic": lambda y: y**2 / 2,
    "exponential": lambda y: np.exp(y / 2),
    "sine": lambda y: np.sin(4 * y),
    "step": lambda y: 2.0 * (y > 0),
}


@cache
def real_group(folder: Path, name: str, label: str) -> np.ndarray:
    return hd.open_data(folder / f"{name}.csv.gz").where(label=label).to_numpy()


def _groups(sizes: list[int], p: int, **model: Any) -> cells.Draw:
    return lambda seed: simulate.groups(sizes, p, mean=range(len(sizes)), seed=seed, **model)


def _along(
    n: int,
    p: int,
    trend: str = "linear",
    response: str = "normal",
    theta: float = 0.0,
    **model: Any,
) -> cells.Draw:
    def draw(seed: int) -> hd.Data:
        rng, noise = np.random.default_rng([seed, 9]), simulate.groups([n], p, seed=seed, **model)
        y = rng.standard_exponential(n) - 1 if response == "skewed" else rng.standard_normal(n)
        labels: dict[str, Any] = {"y": y}
        if response == "two columns":
            labels["y2"] = rng.standard_normal(n)
        if response == "categorical":
            y = np.digitize(y, [-0.4, 0.4]) - 1.0
            labels["y"] = y.astype(str)
        mean = TRENDS[trend](y) + labels.get("y2", 0)
        values = noise.to_numpy() * np.exp(theta * y / 2)[:, None] + mean[:, None]
        return with_values(noise, values, **labels)

    return draw


def _real(source: tuple[Path, str, str], task: str, seed: int) -> hd.Data:
    values, rng = real_group(*source), np.random.default_rng(seed)
    if task == "halves":
        return hd.open_data(values).with_labels(group=rng.permutation(len(values)) % 2)
    if task == "response":
        return hd.open_data(values[:96]).with_labels(y=rng.standard_normal(len(values[:96])))
    # Shuffling each feature on its own keeps the real margins and leaves a diagonal covariance.
    return hd.open_data(rng.permuted(values[:, :200], axis=0))


def study(runs: int, folder: Path | None) -> Iterator[Cell]:
    fewer = runs // 2
    two = cells.together(
        cells.homogeneity(*(name for name, one in HOMOGENEITY.methods.items() if one.papers)),
        cells.proportionality(),
        cells.superdiagonal(20),
    )
    sliced, cheap = (
        cells.constancy("leave-out", "unbiased", "kernel"),
        cells.constancy("leave-out", "unbiased"),
    )
    banded = cells.bandedness(1, "adaptive", "qiu-chen", "xiao-wu")
    for kind, model in KINDS.items():
        yield Cell("groups", kind, _groups([25, 35], 400, **model), two, runs)
        yield Cell("response", kind, _along(60, 400, **model), sliced, runs)
        yield Cell(
            "groups power", kind, _groups([25, 35], 400, rho=[0.3, 0.6], **model), two, fewer
        )
        yield Cell("response power", kind, _along(60, 400, theta=0.3, **model), sliced, fewer)
        if kind != "spiked":  # which is neither banded nor spherical
            yield Cell(
                "band", kind, lambda s, m=model: simulate.wang(50, 200, seed=s, **m), banded, runs
            )
            wider = lambda s, m=model: simulate.wang(50, 200, [1, 0.45], seed=s, **m)
            yield Cell("band power", kind, wider, banded, fewer)
            yield Cell("sphere", kind, _groups([50], 400, rho=0, **model), cells.sphericity, runs)
            tilted = _groups([50], 400, rho=0.2, **model)
            yield Cell("sphere power", kind, tilted, cells.sphericity, fewer)

    three = cells.homogeneity("ahmad", "schott")
    yield Cell(
        "groups", "three groups, t3", _groups([15, 20, 25], 400, distribution="t3"), three, runs
    )
    yield Cell("groups", "n = 20, p = 2,000", _groups([10, 10], 2000), two, runs)
    yield Cell(
        "lags", "n = 20 + 20, p = 5,000", _groups([20, 20], 5000), cells.superdiagonal(20), runs
    )
    yield Cell("response", "n = 36, p = 20,000", _along(36, 20_000), cheap, runs)
    for trend, response in [
        ("quadratic", "normal"),
        ("exponential", "normal"),
        ("sine", "normal"),
        ("step", "normal"),
        ("linear", "skewed"),
        ("linear", "two columns"),
        ("linear", "categorical"),
    ]:
        name = f"{trend} mean" if response == "normal" else f"{response} response"
        yield Cell("response", name, _along(60, 400, trend, response), cheap, runs)
    wide = cells.bandedness(0, "adaptive", "qiu-chen", "xiao-wu")
    yield Cell(
        "band", "n = 30, p = 1,500", lambda s: simulate.wang(30, 1500, [], seed=s), wide, runs
    )
    yield Cell("sphere", "n = 20, p = 5,000", _groups([20], 5000, rho=0), cells.sphericity, runs)

    for name, group in REAL_GROUPS.items() if folder else ():
        real = partial(_real, (folder, *group))
        yield Cell("groups", name, partial(real, "halves"), two, runs)
        yield Cell("response", name, partial(real, "response"), cheap, runs)
        yield Cell("band", name, partial(real, "shuffled"), wide, runs)
