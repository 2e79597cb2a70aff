"""One call's use of the machinery: plan its sweeps, prepare the data, and run them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdcov_dask.data.location import Location
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.reader import BadValue, Reader
from hdcov_dask.data.scratch import Scratch
from hdcov_dask.data.source import digest
from hdcov_dask.errors import DataError, check_choice, count, listing, shorten
from hdcov_dask.progress import Progress
from hdcov_dask.sweeps import planning, staging
from hdcov_dask.sweeps.backends import choose_backend
from hdcov_dask.sweeps.base import Partial, Sweep
from hdcov_dask.sweeps.budget import BudgetTooSmall, parse_memory, size
from hdcov_dask.sweeps.checkpoint import Checkpoint
from hdcov_dask.sweeps.fingerprints import FingerprintSweep
from hdcov_dask.sweeps.profile import Profile, ProfileSweep, centred
from hdcov_dask.sweeps.running import Batches, Fold, run_sweep

MISSING = ("raise", "drop-features", "mean")

Planner = Callable[[Reader, int], Sweep]


@dataclass(frozen=True, eq=False)
class Prepared:
    """``data`` holds the notes and the steps taken; ``reader`` is what tasks read."""

    data: Data
    reader: Reader
    profile: Profile


class Session:
    def __init__(
        self,
        client: Any = None,
        memory: str | int | None = None,
        missing: str = "raise",
        checkpoint: Any = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("missing", missing, MISSING)
        self.backend, self.missing = choose_backend(client), missing
        self.memory = None if memory is None else parse_memory(memory)
        self.progress = Progress(progress)
        self.checkpoint_at = checkpoint
        self.checkpoint: Checkpoint | None = None
        self.scratch: Scratch | None = None
        self.data: Data | None = None
        self.stages = 0
        # Names the work in a checkpoint, where its sweeps may differ from one attempt to the next.
        self.purpose: str | None = None

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        self.progress.__exit__()
        if self.scratch is not None:
            self.scratch.remove()

    @property
    def notes(self) -> list[str]:
        return self.checkpoint.notes if self.checkpoint else []

    @cached_property
    def budget(self) -> int:
        saved = self.checkpoint.budget if self.checkpoint else None
        if saved and self.memory and self.memory < saved:
            raise DataError(
                f"The checkpoint was made with a budget of {size(saved)}, which fixed its tiles. "
                "Resume with at least that, or use a new checkpoint."
            )
        if not (saved or self.memory or self.backend.threads()):
            self.progress.start("Waiting for workers")
        return saved or self.memory or self.backend.budget()

    def prepare(
        self,
        data: Data,
        planners: Sequence[Planner],
        codes: np.ndarray | None = None,
        *,
        centre: bool = False,
        robust: bool = False,
        finishing: float = 0.0,
    ) -> Prepared:
        """Check that all the sweeps fit, then make the passes that must come before them.

        With ``centre``, the reader centres each group and brings the data near unit scale, and
        the profile is real; ``robust`` adds medians to it. ``finishing`` is the arithmetic left
        for the client, which only the plan uses.
        """
        self.data, reader = data, replace(data.reader(), codes=codes)
        if self.checkpoint_at is not None and self.checkpoint is None and not planning.is_on():
            self.checkpoint = Checkpoint(Location.of(self.checkpoint_at, data.storage_options))
        centring = centre or data.standardized or self.missing == "mean"
        profiler = partial(ProfileSweep.plan, allow_missing=self.missing != "raise", robust=robust)
        first = [profiler] if centring or self.missing != "raise" else []

        def plan_all(reader: Reader) -> list[Sweep]:
            # Only the presence of a centre matters to a plan.
            later = replace(reader, centre=np.empty(0)) if centring else reader
            return self._fit([(one, reader) for one in first] + [(one, later) for one in planners])

        sweeps = plan_all(reader)
        stager = self._stager(reader, sweeps)
        if stager is not None:
            sweeps = [stager, *plan_all(stager.staged(reader))]
        planning.stop_if_on(data.shape, sweeps, self.budget, self.backend, finishing)

        survey = data.source.survey()
        data = data.noting(*survey.notes)
        if self.checkpoint is not None and self.stages == 0:
            self._bind(data, reader, survey.identity, sweeps[stager is not None :])
        if stager is not None:
            self.run(stager, saved=False)
            reader = stager.staged(reader)
        profile = Profile.unknown(reader)
        if first:
            sums = self.run(profiler(reader, self.budget))
            data, reader, sums = self._handle_missing(data, reader, sums)
            if not sums["scatter"].any():
                raise no_variance(codes is not None)
            check_range(sums["scatter"].max())
            if centring:
                reader, profile = centred(reader, sums, data.standardized, normalise=centre)
        self.data = data
        return Prepared(data, reader, profile)

    def _fit(self, jobs: list[tuple[Planner, Reader]]) -> list[Sweep]:
        """Plan every sweep. If some do not fit, name a budget that is enough for all."""
        sweeps, refusals = [], []
        for planner, reader in jobs:
            try:
                sweeps.append(planner(reader, self.budget))
            except BudgetTooSmall as error:
                refusals.append(error)
        if refusals:
            raise max(refusals, key=lambda error: error.least)
        return sweeps

    def _stager(self, reader: Reader, sweeps: list[Sweep]) -> staging.StagingSweep | None:
        if not staging.would_help(reader, sweeps):
            return None
        self.scratch = Scratch()
        if planning.is_on() or self.backend.sees(self.scratch.path):
            with suppress(BudgetTooSmall):
                stager = staging.StagingSweep.plan(reader, self.budget, self.scratch.path)
                # Sweeps that fit the stored chunks fit the staged files, if these need no more.
                if stager.staged(reader).source.overhead <= max(
                    reader.source.overhead, self.budget // 4
                ):
                    return stager
        return None

    def _bind(self, data: Data, reader: Reader, identity: str | None, sweeps: list[Sweep]) -> None:
        assert self.checkpoint is not None
        if identity is None:
            identity = digest(self.fingerprints(data))
        selection = digest(reader.rows, reader.columns, data.logged, data.standardized)
        work = self.purpose or [sweep.signature() for sweep in sweeps]
        arguments = digest(selection, self.missing, reader.codes, work)
        self.checkpoint.bind(identity, arguments, self.budget)

    def fingerprints(self, data: Data) -> np.ndarray:
        """One pass over the values as stored."""
        reader = Reader(data.source, data.rows, data.columns)
        return self.run(FingerprintSweep.plan(reader, self.budget), saved=False)["fingerprints"]

    def _handle_missing(
        self, data: Data, reader: Reader, sums: Partial
    ) -> tuple[Data, Reader, Partial]:
        (n, p), present = data.shape, sums["count"].sum(axis=0)
        if self.missing == "raise":
            return data, reader, sums
        data = replace(data, preparation=(*data.preparation, f"missing = {self.missing}"))
        incomplete = np.flatnonzero(present < n)
        if not len(incomplete):
            return data, reader, sums
        if self.missing == "mean":
            if not sums["count"].all():
                name = data.feature_names([int((sums["count"] == 0).any(axis=0).argmax())])[0]
                raise DataError(
                    f"Feature {shorten(name)} has no value "
                    f"{'at all' if reader.codes is None else 'in one of the groups'}, so there "
                    "is no mean to fill in. Use missing='drop-features'."
                )
            filled, whose = n * p - int(present.sum()), "group's " * (reader.codes is not None)
            note = (
                f"{count(filled, 'missing value')} ({100 * filled / (n * p):.2g}% of all) were "
                f"filled with their {whose}feature means, which shrinks the covariances."
            )
            return replace(data, imputed=True).noting(note), reader, sums
        keep = np.flatnonzero(present == n)
        if not len(keep):
            raise DataError("Every feature has a missing value, so dropping them leaves none.")
        first = listing(data.feature_names(incomplete[:3]))
        note = f"Dropped {len(incomplete):,} of {p:,} features for missing values, first {first}."
        reader = replace(reader, columns=np.asarray(reader.columns)[keep])
        sums = {key: values[..., keep] for key, values in sums.items()}
        return data.take_features(keep).noting(note), reader, sums

    def run(self, sweep: Sweep, *, saved: bool = True) -> Partial:
        checkpoint = self.checkpoint if saved else None
        self.stages += saved
        which = sweep.reader.rows, sweep.reader.columns, sweep.signature()
        stage = f"{self.stages}-{digest(*which)[:16]}" if checkpoint else ""
        fold = checkpoint.load(stage) if checkpoint else Fold()
        resumed_at, batches = fold.done, Batches(sweep)
        advance = self.progress.start(sweep.title, batches.share_done(fold.done))

        def after_batch(share: float) -> None:
            if checkpoint and fold.done < batches.count:
                checkpoint.save(stage, fold)
            advance(share)

        try:
            total = run_sweep(sweep, self.backend, fold, after_batch)
        except BadValue as error:
            assert self.data is not None
            raise self.data.explain(error) from None
        if checkpoint and fold.done > resumed_at:
            checkpoint.save(stage, fold, force=True)
        return total


def check_range(largest_square: float) -> None:
    if not np.isfinite(largest_square) or 0 < largest_square < 1e-280:
        extreme = "small" if largest_square < 1 else "large"
        raise DataError(f"The values are too {extreme} to square. Rescale the data.")


def no_variance(within_groups: bool) -> DataError:
    where = " within each group" if within_groups else ""
    return DataError(f"The data have no variance: every feature is constant{where}.")
