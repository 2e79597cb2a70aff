"""False alarms over 20 looks at a growing cohort in which nothing differs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

import hdcov_dask as hd
from hdcov_dask.cohort.looks import Looks, decision, resamples_for
from hdcov_dask.storage.location import Location

from .tables import markdown

SIZES = range(16, 96, 4)
PLANS = {
    "uncorrected": Looks(),
    "`planned_looks = 20`": Looks(planned_looks=len(SIZES)),
    f"`planned_samples = {SIZES[-1]}`": Looks(planned_samples=SIZES[-1]),
}


def pvalues(seed: int) -> list[float]:
    gram = hd.gram(hd.simulate.groups([SIZES[-1]], 200, distribution="t7", seed=seed))
    options = {"n_resamples": resamples_for(0.05 / len(SIZES)), "rng": seed}
    cohorts = (gram.take_samples(np.arange(n)) for n in SIZES)
    return [hd.homogeneity_test(c, np.arange(c.shape[0]) % 2, **options).pvalue for c in cohorts]


def alarms(plan: Looks, path: list[float]) -> bool:
    spent = 0.0
    for n, pvalue in zip(SIZES, path, strict=True):
        threshold = plan.threshold(spent, n)
        if decision(pvalue, threshold) == "reject":
            return True
        spent += threshold
    return False


def render(runs: int, results: Path, client: Any) -> str:
    saved = Location.of(results / f"looks-{runs}.json")
    if not saved.exists():
        saved.write(json.dumps(client.gather(client.map(pvalues, range(runs)))).encode())
    paths, rows = json.loads(saved.read()), []
    for name, plan in PLANS.items():
        rate = 100 * np.mean([alarms(plan, path) for path in paths])
        rows.append([name, f"{rate:.1f} ± {np.sqrt(rate * (100 - rate) / runs):.1f}"])
    return f"## Repeated looks\n\n{markdown(['rule', 'any false alarm in 20 looks (%)'], rows)}"
