"""Study designs: false alarms and power with and without them, and the notes on undeclared ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hdcov_dask as hd
from hdcov_dask import simulate

from .cells import Cell, Tests, resampled

N, P = 60, 400
KINDS = {"normal": "normal", "t3": "t3", "log-normal": "lognormal"}
OURS = ["ahmad", "shape", "scale", "shape-scale"]

# From a generator and a mask of the samples whose covariance differs, to values of variance near 1.
Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]
# From a generator, noise and whether the alternative holds, to values and labels.
Model = Callable[[np.random.Generator, Noise, bool], tuple[np.ndarray, dict[str, Any]]]


@cache
def _real(folder: Path, name: str) -> tuple[np.ndarray, pd.DataFrame]:
    data = hd.open_data(folder / f"{name}.csv.gz", labels=["age"] * (name == "all_leukaemia"))
    return data.to_numpy(), data.samples


def _simulated(
    distribution: str, rng: np.random.Generator, changed: np.ndarray, **model: Any
) -> np.ndarray:
    settings = {"distribution": distribution, "seed": int(rng.integers(2**31))} | model
    sizes = [size for size in np.bincount(changed, minlength=2) if size]
    rho = [0.3, 0.6][: len(sizes)]
    values = simulate.groups(sizes, P, rho=rho, **settings).to_numpy()
    return values[np.argsort(np.argsort(changed, kind="stable"))]


def _rewired(rng: np.random.Generator, values: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """The changed samples have a fifth of their features shuffled among themselves."""
    values, some = values.copy(), rng.permutation(values.shape[1])[: values.shape[1] // 5]
    values[np.ix_(changed, some)] = values[np.ix_(changed, rng.permutation(some))]
    return values


def _tumours(folder: Path, rng: np.random.Generator, changed: np.ndarray) -> np.ndarray:
    values, samples = _real(folder, "tcga_brca_paired")
    values = values[samples["tissue"] == "tumour"]
    values = values - values.mean(axis=0)
    return _rewired(rng, rng.permutation(values)[: len(changed)] / values.std(), changed)


def _effects(rng: np.random.Generator, columns: np.ndarray, p: int, size: float) -> np.ndarray:
    return size * columns.reshape(len(columns), -1) @ rng.standard_normal((columns[0].size, p))


def _by_hand(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    model = np.column_stack([np.ones(len(values)), columns])
    return values - model @ np.linalg.lstsq(model, values)[0]


def batches(
    rng: Any, noise: Noise, power: bool, by_hand: bool = False, scaled: bool = False
) -> Any:
    group = np.arange(N) >= 25
    batch = np.where(group, np.arange(N) % 6 // 2, np.arange(N) % 5 // 4)
    x = noise(rng, group & power) * np.sqrt(1 + scaled * batch / 2)[:, None]
    x += _effects(rng, np.c_[np.eye(3)[batch], group], x.shape[1], 0.5)
    return _by_hand(x, np.eye(3)[batch]) if by_hand else x, {"group": group, "batch": batch}


def covariates(rng: Any, noise: Noise, power: bool, groups: int = 2) -> Any:
    group = np.digitize(np.arange(N), [25] if groups == 2 else [15, 35])
    columns = rng.standard_normal((N, 8)) + 0.5 * (group == 1)[:, None]
    x = noise(rng, (group == 1) & power)
    x = _by_hand(x + _effects(rng, np.c_[columns, group], x.shape[1], 0.5), columns)
    return x, {"group": group} | {f"c{at}": column for at, column in enumerate(columns.T)}


def subjects(rng: Any, noise: Noise, power: bool, paired: bool = False) -> Any:
    """Half of the variance is the subject's."""
    subject = np.arange(N) // 2
    group = np.arange(N) % 2 == 1 if paired else subject >= 12
    x = noise(rng, np.r_[group, group[::2]] & power)
    x = (x[:N] + x[N:][subject]) / np.sqrt(2) + _effects(rng, group, x.shape[1], 0.5)
    return x, {"group": group, "subject": subject}


def repeats(rng: Any, noise: Noise, power: bool) -> Any:
    """Before and after in 15 subjects, each measured twice."""
    tube, group = np.arange(N) // 2, np.arange(N) // 2 % 2 == 1
    x = noise(rng, np.r_[group, group[::2], np.zeros(N // 4, bool)] & power)
    return x[:N] / 2 + x[N + tube] + x[N + N // 2 + tube // 2], {
        "group": group,
        "subject": tube // 2,
    }


def visits(rng: Any, noise: Noise, power: bool) -> Any:
    """Ten subjects drift over six visits, with a correlation of 0.8 between neighbours."""
    y = np.arange(N) % 6
    x = noise(rng, (y >= 3) & power)
    for at in np.flatnonzero(y):
        x[at] = 0.8 * x[at - 1] + 0.6 * x[at]
    return x, {"y": y.astype(float), "subject": np.arange(N) // 6}


def _leukaemia(folder: Path, rng: Any, _: Noise, power: bool) -> Any:
    values, samples = _real(folder, "all_leukaemia")
    is_t = (samples["lineage"] == "T").to_numpy()
    group = rng.random(len(values)) < np.where(is_t, 0.8, 0.35)
    residual = _by_hand(values, is_t)
    x = values - residual + _rewired(rng, residual, group & power)
    return x, {"group": group, "lineage": is_t}


def _breast(folder: Path, within: bool, rng: Any, _: Noise, power: bool) -> Any:
    values, samples = _real(folder, "tcga_brca_paired")
    patient, tumour = (
        pd.factorize(samples["patient"])[0],
        (samples["tissue"] == "tumour").to_numpy(),
    )
    group = (rng.permutation(patient.max() + 1) % 2 == 1)[patient] ^ (tumour & within)
    residual = _by_hand(values, tumour)
    x = values - residual + _rewired(rng, residual, group & power)
    return x, {"group": group, "subject": patient, "tissue": tumour}


def along(rng: Any, noise: Noise, power: bool, part: str) -> Any:
    """A response that goes with three covariates, strata of their own scale, or subjects."""
    subject, x = np.arange(N) // 2, noise(rng, np.zeros(N + N // 2, bool))
    y, labels, own = rng.standard_normal(N), {}, x[:N]
    if part == "covariates":
        columns = np.c_[
            rng.standard_normal((N, 2)) + 0.5 * y[:, None], y + rng.standard_normal(N) > 0
        ]
        labels = {f"c{at}": column for at, column in enumerate(columns.T)}
    elif part == "strata":
        labels = {"batch": np.digitize(y + rng.standard_normal(N), [-0.6, 0.6])}
        columns, own = np.eye(3)[labels["batch"]], own * np.sqrt(1 + labels["batch"] / 2)[:, None]
    else:
        y, labels, columns = y[subject], {"subject": subject}, np.zeros(N)
        own = (own + x[N:][subject]) / np.sqrt(2)
    x = own * np.exp(0.3 * power * y / 2)[:, None] + _effects(
        rng, np.c_[columns, y], x.shape[1], 0.5
    )
    return x, labels | {"y": y}


def _wider(noise: Noise, rng: np.random.Generator, changed: np.ndarray) -> np.ndarray:
    return noise(rng, np.zeros_like(changed)) * np.sqrt(1 + 0.2 * changed)[:, None]


def _draw(model: Model, noise: Noise, power: bool, seed: int) -> hd.Data:
    values, labels = model(np.random.default_rng(seed), noise, power)
    return hd.open_data(values).with_labels(**labels)


def _groups(**design: Any) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        gram = hd.gram(data)
        yield hd.homogeneity_test(gram, "group", **resampled(seed))
        yield from hd.homogeneity_test(gram, "group", method=OURS, **design, **resampled(seed))

    return tests


def _constancy(*methods: str, **design: Any) -> Tests:
    def tests(data: hd.Data, seed: int) -> Iterator[Any]:
        gram = hd.gram(data)
        yield hd.constancy_test(gram, "y", **resampled(seed))
        yield from hd.constancy_test(gram, "y", method=methods, **design, **resampled(seed))

    return tests


def _plain(rng: Any, noise: Noise, power: bool, fault: str = "") -> Any:
    """Two groups, with labels that mean nothing unless ``fault`` says so."""
    group, x = np.arange(N) >= 25, noise(rng, (np.arange(N) >= 25) & power)
    labels = {
        "batch": rng.integers(0, 4, N),
        "age": rng.normal(50, 9, N),
        "sex": rng.random(N) < 0.4,
    }
    labels |= {"group": group, "patient": rng.permutation(N) // 2}
    if fault in ("batch", "age"):
        column = labels[fault] == 0 if fault == "batch" else (labels[fault] - 50) / 9
        x += _effects(rng, column, x.shape[1], 0.4)
    elif fault in ("subjects", "unnamed subjects"):
        x += noise(rng, np.zeros(N, bool))[labels["patient"]]
        labels = labels if fault == "subjects" else {"group": group}
    elif fault == "near duplicate":
        x[1] = x[0] + 0.2 * x[1]
    elif fault == "residualised":
        x = _by_hand(x, labels["age"]).round(3)
    return x, labels


def study(runs: int, folder: Path | None) -> Iterator[Cell]:
    noises: dict[str, Noise] = {name: partial(_simulated, kind) for name, kind in KINDS.items()}
    noises |= {"real": partial(_tumours, folder)} if folder else {}
    eight, sliced = [f"c{at}" for at in range(8)], ("leave-out", "unbiased", "kernel", "linear")
    grouped: dict[str, tuple[Model, Tests]] = {
        "no design": (_plain, _groups()),
        "unbalanced batches": (batches, _groups(covariates="batch")),
        "the same, residualised by hand": (
            partial(batches, by_hand=True),
            _groups(covariates="batch"),
        ),
        "batches that also scale, as strata": (
            partial(batches, scaled=True),
            _groups(strata="batch"),
        ),
        "eight covariates, residualised by hand": (covariates, _groups(covariates=eight)),
        "two samples a subject": (subjects, _groups(subjects="subject")),
        "pairs": (partial(subjects, paired=True), _groups(subjects="subject")),
    }
    responses: dict[str, tuple[Model, Tests]] = {
        "three covariates": (
            partial(along, part="covariates"),
            _constancy(*sliced, covariates=eight[:3]),
        ),
        "strata that also scale": (
            partial(along, part="strata"),
            _constancy(*sliced, strata="batch"),
        ),
        "two samples a subject": (
            partial(along, part="subjects"),
            _constancy("linear", subjects="subject"),
        ),
    }
    chosen = [
        (table, f"{name}; {kind}", model, noise, tests)
        for table, models in {"Designs: groups": grouped, "Designs: response": responses}.items()
        for name, (model, tests) in models.items()
        for kind, noise in noises.items()
    ]
    more = {
        "the same in three groups; t3": (partial(covariates, groups=3), _groups(covariates=eight))
    }
    if folder:
        by_patient = _groups(covariates="tissue", subjects="subject")
        more["leukaemia, uneven in lineage"] = (
            partial(_leukaemia, folder),
            _groups(covariates="lineage"),
        )
        more["breast, between patients"] = partial(_breast, folder, False), by_patient
        more["breast, within patients"] = partial(_breast, folder, True), by_patient
    chosen += [
        ("Designs: groups", name, one, noises["t3"], tests) for name, (one, tests) in more.items()
    ]
    by_subject, normal = {"subjects": "subject"}, noises["normal"]
    chosen += [
        (
            "Designs: groups",
            "pairs, each measured twice; normal",
            repeats,
            normal,
            _groups(**by_subject),
        ),
        (
            "Designs: response",
            "six visits; normal",
            visits,
            normal,
            _constancy("linear", **by_subject),
        ),
    ]
    wider = partial(_wider, normal)
    chosen.append(
        (
            "Designs: groups",
            "batches; normal, scale × 1.2",
            batches,
            wider,
            _groups(covariates="batch"),
        )
    )
    for table, name, model, noise, tests in chosen:
        yield Cell(table, name, partial(_draw, model, noise, False), tests, runs)
        yield Cell(f"{table} power", name, partial(_draw, model, noise, True), tests, runs // 4)

    def once(data: hd.Data, seed: int) -> Iterator[Any]:
        yield hd.homogeneity_test(data, "group", n_resamples=1)

    for kind, noise in (noises | {"spiked": partial(_simulated, "normal", spike=0.5)}).items():
        yield Cell(
            "Designs: notes", f"no fault; {kind}", partial(_draw, _plain, noise, False), once, runs
        )
    for fault in ("batch", "age", "subjects", "unnamed subjects", "near duplicate", "residualised"):
        for kind in [name for name in ("normal", "t3", "real") if name in noises]:
            draw = partial(_draw, partial(_plain, fault=fault), noises[kind], False)
            yield Cell("Designs: notes", f"{fault}; {kind}", draw, once, runs)
