"""A Gram matrix kept between runs. ``docs/formats.md`` describes the file.

It is stored as squared distances between samples. These do not depend on the sweep's shift, so
rows from different runs fit together, and dropping a sample's row leaves no trace of it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from hdcov_dask.data import archive
from hdcov_dask.data.labels import check_unique
from hdcov_dask.data.location import Location
from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError, check_version, count, listing
from hdcov_dask.hypotheses.gram import Gram, labelled
from hdcov_dask.sweeps.fingerprints import FingerprintSweep
from hdcov_dask.sweeps.gram import GramRowsSweep, GramSweep
from hdcov_dask.sweeps.session import Planner, Prepared, Session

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


def forget(
    state: Any, samples: str | Sequence[str], *, storage_options: Mapping[str, Any] | None = None
) -> None:
    """Erase samples from saved state, such as those of someone who withdraws. No data are read.

    Leave them out of the data too, or the next :func:`gram` will compute them again.

    Examples
    --------
    >>> import tempfile, hdcov_dask as hd
    >>> data = hd.simulate.groups([10, 10], 100)
    >>> with tempfile.TemporaryDirectory() as state:
    ...     _ = hd.gram(data, state)
    ...     hd.forget(state, ["s20"])
    ...     hd.gram(data.select(samples=slice(0, 19)), state).n_computed
    0
    """
    folder = Location.of(state, storage_options)
    ids = [samples] if isinstance(samples, str) else [str(name) for name in samples]
    try:
        saved = State.load(folder)
    except archive.Damaged:
        raise DataError(f"The saved state {folder} is damaged. Delete it to erase them.") from None
    if saved is None:
        raise DataError(f"There is no saved state at {folder}.")
    if unknown := [name for name in ids if name not in saved.ids]:
        raise DataError(f"The saved state has no sample {listing(unknown)}.")
    keep = ~saved.ids.isin(ids)
    kept = saved.distances[np.ix_(keep, keep)]
    State(saved.ids[keep], saved.fingerprints[keep], kept, saved.recipe, ("", np.nan)).save(folder)


def updated_gram(session: Session, data: Data, state: Any) -> Gram:
    """The matrix (as −Δ/2, which centring turns into it), reusing and then renewing the state."""
    folder, ids = Location.of(state, data.storage_options), data.samples.index
    check_unique(ids, data.origin)
    steps = {"log": data.logged, "standardize": data.standardized, "missing": session.missing}
    recipe = {"features": data.shape[1], **steps}
    saved, notes = _usable_state(folder, recipe)
    at = np.full(len(ids), -1) if saved is None else saved.ids.get_indexer(ids)
    if saved is not None:
        notes += _changes_of_membership(saved, ids, at)

    stale, session.purpose = at < 0, "saved state"
    if (
        saved is not None
        and data.standardized
        and not saved.ids.sort_values().equals(ids.sort_values())
    ):
        notes.append("Standardising over other samples changes every value: all were recomputed.")
        saved, stale = None, np.ones(len(ids), bool)
    prepared = session.prepare(data, [_planner(stale)])
    squared = np.zeros((len(ids), len(ids)))
    prints, largest, computed = _compute(session, prepared, stale, squared)
    if saved is not None:
        edited = ~stale & (saved.fingerprints[at] != prints)
        if edited.any():
            notes.append(
                f"The values of {count(int(edited.sum()), 'sample')} have changed since the state "
                f"was saved, and were recomputed: {listing(ids[edited].tolist())}."
            )
        if (edited & ~computed).any():
            again, largest, more = _compute(session, prepared, edited, squared)
            if (again != prints).any():
                raise DataError("The data changed while they were being read. Run this again.")
            computed |= more
        reused = np.flatnonzero(~computed)
        squared[_square(reused)] = saved.distances[_square(at[reused])]

    found = labelled(squared * -0.5, prepared.data, largest)
    if largest is None and saved is not None:
        found = replace(found, largest_feature=saved.largest_feature)
    if saved is None or computed.any() or not ids.equals(saved.ids):
        State(ids, prints, squared, recipe, found.largest_feature).save(folder)
    found = replace(found, fingerprints=prints, n_computed=int(computed.sum()))
    return replace(found, notes=(*found.notes, *notes))


def _square(positions: np.ndarray) -> Any:
    """An index for these rows and columns; slices where possible, which copy much faster."""
    if len(positions) and (np.diff(positions) == 1).all():
        return (slice(positions[0], positions[-1] + 1),) * 2
    return np.ix_(positions, positions)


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


def _planner(stale: np.ndarray) -> Planner:
    """Beyond half the rows, the symmetric product of them all is cheaper."""
    if not stale.any():
        return FingerprintSweep.plan
    if 2 * stale.sum() > len(stale):
        return partial(GramSweep.plan, fingerprint=True)
    return partial(GramRowsSweep.plan, fingerprint=True, new=int(stale.sum()))


def _compute(
    session: Session, prepared: Prepared, stale: np.ndarray, squared: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Fill in the stale samples' distances.

    Returns every sample's fingerprint, the largest feature, and which rows were filled.
    """
    reader, order = prepared.reader, np.argsort(stale, kind="stable")
    if (np.diff(order) != 1).any():
        reader = replace(reader, rows=np.asarray(reader.rows)[order])
    session.data = prepared.data.take_samples(order)
    sums, prints = (
        session.run(_planner(stale)(reader, session.budget)),
        np.empty(len(order), np.uint64),
    )
    prints[order] = sums["fingerprints"]
    if "gram" not in sums:
        return prints, None, stale.copy()
    rows, norms = order[-len(sums["gram"]) :], sums["norms"]
    new = norms[-len(rows) :, None] + norms - 2 * sums["gram"]
    new = new[:, np.argsort(order)] if reader is not prepared.reader else new
    squared[rows], squared[:, rows] = new, new.T
    np.fill_diagonal(squared, 0)
    return prints, sums["largest"], np.isin(np.arange(len(order)), rows)
