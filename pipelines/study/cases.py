"""A case of the study that records a few numbers a run, and their means over all runs."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from distributed import as_completed

from hdcov_dask.storage.location import Location

BATCH = 25


@dataclass(frozen=True)
class Case:
    table: str
    name: str
    run: Callable[[np.random.Generator], list[float]]
    runs: int

    @property
    def key(self) -> int:
        return zlib.crc32(f"{self.table}/{self.name}".encode())


def replicate(case: Case, start: int) -> list[list[float]]:
    seeds = range(start, min(start + BATCH, case.runs))
    return [list(map(float, case.run(np.random.default_rng([case.key, seed])))) for seed in seeds]


def means_of(
    every: list[Case], prefix: str, results: Path, client: Any
) -> dict[tuple[str, str], np.ndarray]:
    """By table and name. Batches that are in ``results`` already are not run again."""

    def file(case: Case, start: int) -> Location:
        return Location.of(results / f"{prefix}-{case.key:08x}-{start}-{case.runs}.json")

    # Breadth first, so that an interrupted study has seen every case.
    starts = range(0, max(case.runs for case in every), BATCH)
    jobs = [(case, start) for start in starts for case in every if start < case.runs]
    missing = {
        client.submit(replicate, *job, pure=False, priority=-rank): file(*job)
        for rank, job in enumerate(jobs)
        if not file(*job).exists()
    }
    for future in as_completed(list(missing)):
        missing.pop(future).write(json.dumps(future.result()).encode())
    return {
        (case.table, case.name): np.vstack(
            [json.loads(file(case, at).read()) for at in range(0, case.runs, BATCH)]
        ).mean(axis=0)
        for case in every
    }
