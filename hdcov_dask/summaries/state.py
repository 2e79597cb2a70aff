"""A Gram matrix kept between runs. ``docs/formats.md`` describes the file.

It is stored as squared distances between samples. These do not depend on the sweep's shift, so
rows from different runs fit together, and dropping a sample's row leaves no trace of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from hdcov_dask.data.labels import check_unique
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.reader import Reader
from hdcov_dask.data.source import contiguous
from hdcov_dask.engine.base import Sweep
from hdcov_dask.errors import DataError, check_version, count, listing
from hdcov_dask.jobs.job import Job, Needs, Planner, Swept
from hdcov_dask.storage import archive
from hdcov_dask.storage.location import Location
from hdcov_dask.summaries.gram import Gram, labelled
from hdcov_dask.sweeps.features.fingerprints import FingerprintSweep
from hdcov_dask.sweeps.samples.gram import GramRowsSweep, GramSweep

FORMAT_VERSION = 1
FILE = "gram.npz"


@dataclass(frozen=True, eq=False)
class State:
    ids: pd.Index
    fingerprints: np.ndarray
    distances: np.ndarray
    # What, if it differs, changes every value.
    recipe: dict[str, Any]
    largest_feature: tuple[str, float]

    def save(self, folder: Location) -> None:
        header = {"format_version": FORMAT_VERSION, "ids": self.ids.tolist(), "recipe": self.recipe}
        header["largest_feature"] = self.largest_feature
        arrays = {
            "fingerprints": self.fingerprints,
            "distances": squareform(self.distances, checks=False),
        }
        with folder.explaining("write"):
            (folder / FILE).write(archive.pack(header, arrays))
            # A killed save may have left its draft, with samples since forgotten.
            for name in folder.files():
                if name.startswith(f".{FILE}.partial-"):
                    (folder / name).remove()

    @classmethod
    def load(cls, folder: Location) -> State | None:
        with folder.explaining():
            content = (folder / FILE).read()
        if content is None:
            return None
        header, arrays = archive.unpack(content)
        check_version(header.get("format_version"), FORMAT_VERSION, f"The saved state {folder}")
        ids, largest = pd.Index(header["ids"], dtype="str"), tuple(header["largest_feature"])
        square = squareform(arrays["distances"], checks=False)[: len(ids), : len(ids)]
        return cls(ids, arrays["fingerprints"], square, header["recipe"], largest)


def update_job(data: Data, folder: Location, needs: Needs, finish: Callable[[Gram], Any]) -> Job:
    """``finish`` gets the matrix as −Δ/2, which centring turns into it. The state is renewed."""
    ids = data.samples.index
    check_unique(ids, data.origin)
    steps = {"log": data.logged, "standardize": data.standardized, "missing": needs.missing}
    recipe = {"features": data.shape[1], **steps}
    saved, notes = _usable_state(folder, recipe)
    at = np.full(len(ids), -1) if saved is None else saved.ids.get_indexer(ids)
    if saved is not None:
        notes += _changes_of_membership(saved, ids, at)

    stale = at < 0
    if (
        saved is not None
        and data.standardized
        and not saved.ids.sort_values().equals(ids.sort_values())
    ):
        notes.append("Standardising over other samples changes every value: all were recomputed.")
        saved, stale = None, np.ones(len(ids), bool)

    def after_new(swept: Swept) -> Any:
        rows = _Rows.of(swept, stale, np.zeros((len(ids), len(ids))))
        if saved is None:
            return renew(swept, rows, notes)
        edited = ~stale & (saved.fingerprints[at] != rows.fingerprints)
        changes = notes + _changes_of_values(ids[edited])

        def after_edited(again: Swept) -> Any:
            more = _Rows.of(again, edited, rows.distances)
            if (more.fingerprints != rows.fingerprints).any():
                raise DataError("The data changed while they were being read. Run this again.")
            return renew(again, replace(more, computed=more.computed | rows.computed), changes)

        if (edited & ~rows.computed).any():
            return Job(swept.prepared, after_edited, {"rows": _planner(edited)})
        return renew(swept, rows, changes)

    def renew(swept: Swept, rows: _Rows, changes: list[str]) -> Any:
        if saved is not None:
            reused = np.flatnonzero(~rows.computed)
            rows.distances[_square(reused)] = saved.distances[_square(at[reused])]
        found = labelled(rows.distances * -0.5, swept.data.noting(*changes), rows.largest)
        if rows.largest is None and saved is not None:
            found = replace(found, largest_feature=saved.largest_feature)
        if saved is None or rows.computed.any() or not ids.equals(saved.ids):
            State(ids, rows.fingerprints, rows.distances, recipe, found.largest_feature).save(
                folder
            )
        computed = int(rows.computed.sum())
        return finish(replace(found, fingerprints=rows.fingerprints, n_computed=computed))

    return Job(data, after_new, {"rows": _planner(stale)}, needs=needs, purpose="saved state")


def _square(positions: np.ndarray) -> Any:
    span = contiguous(positions)
    return (span, span) if span else np.ix_(positions, positions)


def _usable_state(folder: Location, recipe: dict[str, Any]) -> tuple[State | None, list[str]]:
    try:
        saved = State.load(folder)
    except archive.Damaged:
        return None, [f"The saved state {folder} was damaged, so everything was recomputed."]
    if saved is not None and saved.recipe != recipe:
        what = ", ".join(key for key in recipe if saved.recipe.get(key) != recipe[key])
        return None, [f"The state had other preparation ({what}), so everything was recomputed."]
    return (saved if saved is not None and len(saved.ids) else None), []


def _changes_of_membership(saved: State, ids: pd.Index, at: np.ndarray) -> list[str]:
    notes = []
    # Counted, not named: these notes reach the ledger, and a sample may have been withdrawn.
    if gone := int(np.sum(~saved.ids.isin(ids))):
        notes.append(f"Removed from the data, and so from the state: {count(gone, 'sample')}.")
    if (np.diff(at[at >= 0]) < 0).any():
        notes.append("The samples were reordered since the state was saved, and matched by id.")
    return notes


def _changes_of_values(edited: pd.Index) -> list[str]:
    note = (
        f"The values of {count(len(edited), 'sample')} have changed since the state was saved, "
        f"and were recomputed: {listing(edited.tolist())}."
    )
    return [note] * bool(len(edited))


def _planner(stale: np.ndarray) -> Planner:
    """A sweep with the stale samples last. Beyond half, the product of them all is cheaper."""
    order, new = np.argsort(stale, kind="stable"), int(stale.sum())

    def plan(reader: Reader, budget: int) -> Sweep:
        if not contiguous(order):
            reader = replace(reader, rows=np.asarray(reader.rows)[order])
        if not new:
            return FingerprintSweep.plan(reader, budget)
        if 2 * new > len(stale):
            return GramSweep.plan(reader, budget, fingerprint=True)
        return GramRowsSweep.plan(reader, budget, fingerprint=True, new=new)

    return plan


@dataclass(frozen=True, eq=False)
class _Rows:
    """What that sweep gives, in the data's order. ``distances`` has the ``computed`` rows."""

    fingerprints: np.ndarray
    distances: np.ndarray
    computed: np.ndarray
    largest: np.ndarray | None

    @classmethod
    def of(cls, swept: Swept, stale: np.ndarray, distances: np.ndarray) -> _Rows:
        sums, order = swept.sums["rows"], np.argsort(stale, kind="stable")
        back = contiguous(order) or np.argsort(order)
        if "gram" not in sums:
            return cls(sums["fingerprints"][back], distances, stale, None)
        rows, norms = order[-len(sums["gram"]) :], sums["norms"]
        new = (norms[-len(rows) :, None] + norms - 2 * sums["gram"])[:, back]
        distances[rows], distances[:, rows] = new, new.T
        np.fill_diagonal(distances, 0)
        computed = np.isin(np.arange(len(order)), rows)
        return cls(sums["fingerprints"][back], distances, computed, sums["largest"])
