"""`Data`: what `open_data` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.data import labels
from hdcov_dask.data.conditions import holds, parse_conditions
from hdcov_dask.data.names import FeatureNames, as_text, label_like_features
from hdcov_dask.data.reader import BadValue, Reader
from hdcov_dask.data.source import Source, Survey
from hdcov_dask.display import Shown, View
from hdcov_dask.errors import DataError, listing, shorten

Selection = range | np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Data(Shown):
    """A lazy samples × features matrix with per-sample labels.

    Each method returns a new view and reads no values. A test takes logs first, then handles
    missing values, then standardises, always over the samples that it is given.

    Attributes
    ----------
    samples : pandas.DataFrame
        The label columns, indexed by sample id.
    origin : str
        Where the data are, without credentials.
    preparation : tuple of str
        The steps applied so far, as results record them.
    notes : tuple of str
        What was assumed in reading the data.
    """

    source: Source
    samples: pd.DataFrame
    names: FeatureNames
    rows: Selection
    columns: Selection
    origin: str
    preparation: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    logged: bool = False
    standardized: bool = False
    # Whether missing values were filled in.
    imputed: bool = False
    # Also used for a checkpoint or saved state at a URL.
    storage_options: Mapping[str, Any] | None = None
    # A listing of the storage that several jobs share.
    listing: Survey | None = None

    @classmethod
    def over(
        cls,
        source: Source,
        samples: pd.DataFrame,
        names: FeatureNames,
        origin: object,
        notes: Sequence[str] = (),
    ) -> Data:
        n, p = source.shape
        return cls(source, samples, names, range(n), range(p), str(origin), notes=tuple(notes))

    @property
    def shape(self) -> tuple[int, int]:
        """Samples and features."""
        return len(self.rows), len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        """The samples and features that the storage reads as one piece."""
        return self.source.chunks

    def feature_names(self, positions: Sequence[int] | np.ndarray | None = None) -> list[str]:
        """The names of the features at these positions, or of all."""
        chosen = np.arange(self.shape[1]) if positions is None else np.asarray(positions, int)
        return self.names.at(np.asarray(_take(self.columns, chosen), int))

    def where(self, conditions: Mapping[str, Any] | str | None = None, /, **more: Any) -> Data:
        """Keep the samples whose columns have these values; a list means any of its values.

        A column's name may end in ``!=``, ``<``, ``<=``, ``>`` or ``>=``, and a condition may be
        one string. A sample without a value meets no condition.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> hd.simulate.groups([5, 7], 100).where(group="B").shape
        (7, 100)
        >>> hd.simulate.groups([9], 100).with_labels(age=range(9)).where("age >= 6").shape
        (3, 100)
        """
        keep, steps = np.ones(self.shape[0], bool), list[str]()
        given = parse_conditions([conditions]) if isinstance(conditions, str) else conditions
        for key, value in {**(given or {}), **more}.items():
            meets, step = holds(self.samples, key, value)
            keep, steps = keep & meets, [*steps, step]
        if not keep.any():
            raise DataError(f"No sample is left after: {'; '.join(steps)}.")
        return self.take_samples(np.flatnonzero(keep), *steps)

    def select(self, *, samples: Any = None, features: Any = None) -> Data:
        """Keep some samples or features: by name, by position, by a boolean mask or by a slice.

        A slice of positions leaves out its end, as in Python. A slice of names includes it.

        Examples
        --------
        >>> import hdcov_dask as hd
        >>> hd.simulate.groups([5, 7], 100).select(features=slice(10, 30)).shape
        (12, 20)
        """
        data = self
        if samples is not None:
            if isinstance(samples, pd.Series) and samples.dtype == bool:
                samples = labels.align(samples, self.samples, "the mask").iloc[:, 0].to_numpy()
            rows = _resolve(samples, self.shape[0], self.samples.index.tolist, "sample")
            data = data.take_samples(rows, _describe(rows, self.shape[0], "samples"))
        if features is not None:
            columns = _resolve(features, self.shape[1], self.feature_names, "feature")
            data = data.take_features(columns, _describe(columns, self.shape[1], "features"))
        return data

    def log(self) -> Data:
        """Take natural logarithms. A test then refuses any value that is not positive."""
        if self.logged or self.standardized:
            raise DataError("log() can be applied once, and only before standardize().")
        return replace(self, logged=True, preparation=(*self.preparation, "log"))

    def standardize(self) -> Data:
        """Give each feature mean 0 and variance 1 over the samples that enter the test."""
        if self.standardized:
            return self
        return replace(self, standardized=True, preparation=(*self.preparation, "standardize"))

    def with_labels(self, **columns: Any) -> Data:
        """Add label columns: a Series is matched by sample id, anything else by position."""
        samples = self.samples.copy()
        for name, values in columns.items():
            samples[name] = labels.align(values, self.samples, name).iloc[:, 0].array
        return replace(self, samples=samples)

    def to_numpy(self) -> np.ndarray:
        """Read all the values, prepared, as float64. For data that fit in memory."""
        n, p = self.shape
        try:
            values = np.array(self.reader().read(slice(0, n), slice(0, p)), np.float64)
        except BadValue as error:
            raise self.explain(error) from None
        if self.standardized:
            values -= np.nanmean(values, axis=0)
            spread = np.nanstd(values, axis=0, ddof=1)
            values /= np.where(spread > 0, spread, np.inf)
        return values

    def to_dask(self) -> Any:
        """The selected values as a lazy Dask array of float64."""
        import dask.array as da

        if self.standardized:
            raise DataError("to_dask() does not standardise: call it before standardize().")
        reader = self.reader()
        chunks = da.core.normalize_chunks(
            1024 if self.chunks == (1, 1) else self.chunks, self.shape
        )

        def read(block_info: Any) -> np.ndarray:
            box = (slice(*ends) for ends in block_info[None]["array-location"])
            return np.array(reader.read(*box), np.float64)

        return da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0)))

    def survey(self) -> Survey:
        return self.listing or self.source.survey()

    def reader(self) -> Reader:
        return Reader(self.source, self.rows, self.columns, log=self.logged)

    def explain(self, error: BadValue) -> DataError:
        """The error of a task, with names in place of positions."""
        sample, feature = self.samples.index[error.row], self.feature_names([error.column])[0]
        return DataError(error.describe(shorten(sample), shorten(feature)))

    def take_samples(self, positions: Selection, *steps: str) -> Data:
        samples = self.samples.iloc[np.asarray(positions)]
        samples.attrs["whole"] = False
        rows, preparation = _take(self.rows, positions), self.preparation + steps
        return replace(self, rows=rows, samples=samples, preparation=preparation)

    def take_features(self, positions: Selection, *steps: str) -> Data:
        columns = _take(self.columns, positions)
        return replace(self, columns=columns, preparation=self.preparation + steps)

    def noting(self, *notes: str) -> Data:
        return replace(self, notes=self.notes + notes)

    def as_label(self, name: str) -> Data:
        """Move the feature of this name, if there is one, among the label columns."""
        if self.names.are_positions or labels.match_name(name, self.samples.columns):
            return self
        names = self.feature_names()
        found = labels.match_name(name, names)
        if found is None:
            return self
        if names.count(found) > 1:
            raise DataError(f"{names.count(found)} columns are named {shorten(found)}.")
        at = names.index(found)
        values = Reader(self.source, self.rows, self.columns).read(
            slice(0, self.shape[0]), slice(at, at + 1)
        )
        if self.shape[1] == 1:
            raise DataError(f"Without the column {shorten(found)}, no feature is left.")
        data = self.with_labels(**{found: values[:, 0].astype(np.float64)})
        # The warning that it might be a label no longer applies to this column.
        rest = label_like_features(other for other in names if other != found)
        stale = label_like_features(names)
        notes = [new for note in data.notes for new in (rest if note in stale else [note])]
        data = replace(data, notes=tuple(notes))
        return data.take_features(np.delete(np.arange(self.shape[1]), at)).noting(
            f"The numeric column {shorten(found)} was taken as a label, not as a feature."
        )

    def doubting_features(self) -> Data:
        """With a note, if features are named like labels. In a very wide matrix, only its ends."""
        p = self.shape[1]
        ends = np.r_[:1000, p - 1000 : p] if p > 50_000 else None
        doubts = [] if self.names.are_positions else label_like_features(self.feature_names(ends))
        return self.noting(*(note for note in doubts if note not in self.notes))

    def setting_aside(self, names: Sequence[str]) -> Data:
        """With these among the label columns, where they must be or can be moved."""
        data = self
        for name in names:
            data = data.as_label(name)
            labels.column(data.samples, name)
        return data

    def summary(self) -> list[tuple[str, str]]:
        n, p = self.shape
        facts = [("source", self.origin), ("shape", f"{n:,} samples × {p:,} features")]
        facts.append(("type", str(self.dtype)))
        if self.chunks != (1, 1):
            facts.append(("chunks", "{:,} × {:,}".format(*self.chunks)))
        facts.append(("columns", ", ".join(self.samples.columns) or "none"))
        if self.preparation:
            facts.append(("prepared", "; ".join(self.preparation)))
        return facts

    def view(self, rows: int = 10) -> View:
        return View("Data", self.summary())


def _take(selection: Selection, positions: Selection) -> Selection:
    if isinstance(positions, range):
        return selection[positions.start : positions.stop]
    if isinstance(selection, range):
        return positions + selection.start
    return selection[positions]


def _describe(positions: Selection, total: int, noun: str) -> str:
    if isinstance(positions, range):
        return f"{noun} {positions.start}:{positions.stop}"
    return f"{len(positions):,} of {total:,} {noun} selected"


def _resolve(wanted: Any, total: int, names: Any, noun: str) -> Selection:
    """Positions for a selection. ``names`` is called only if the selection uses names."""
    if isinstance(wanted, slice | range):
        positions = _resolve_range(wanted, total, names, noun)
    else:
        chosen = np.atleast_1d(np.asarray(wanted))
        if chosen.dtype == bool:
            if chosen.shape != (total,):
                raise DataError(f"The mask has {chosen.size:,} values for {total:,} {noun}s.")
            positions = np.flatnonzero(chosen)
        elif chosen.dtype.kind in "iu":
            if (outside := chosen[(chosen < -total) | (chosen >= total)]).size:
                raise DataError(f"There is no {noun} {outside[0]}: there are {total:,}.")
            positions = chosen.astype(int) % total
        else:
            positions = _find(as_text(chosen), pd.Index(names()), noun)
        if len(np.unique(positions)) < len(positions):
            raise DataError(f"A {noun} is selected more than once.")
    if len(positions) == 0:
        raise DataError(f"The selection leaves no {noun}.")
    return positions


def _resolve_range(wanted: slice | range, total: int, names: Any, noun: str) -> Selection:
    start, stop = wanted.start, wanted.stop
    if isinstance(start, str):
        start = int(_find([start], pd.Index(names()), noun)[0])
    if isinstance(stop, str):
        stop = int(_find([stop], pd.Index(names()), noun)[-1]) + 1
    if stop is not None and stop > total:
        raise DataError(f"The range ends at {noun} {stop:,}, but there are only {total:,}.")
    positions = range(total)[start : stop : wanted.step]
    return positions if positions.step == 1 else np.array(positions)


def _find(wanted: list[str], names: pd.Index, noun: str) -> np.ndarray:
    """A repeated name selects each of its columns."""
    positions, unknown = names.get_indexer_non_unique(pd.Index(wanted))
    if len(unknown):
        folded = pd.Index([labels.fold(name) for name in names])
        close = {labels.fold(wanted[at]) for at in unknown}
        if absent := [wanted[at] for at in unknown if labels.fold(wanted[at]) not in folded]:
            raise DataError(f"No {noun} is named {listing(absent)}.")
        known = names[folded.isin(close)].tolist()
        wanted = [labels.match_name(name, known) or name for name in wanted]
        positions, _ = names.get_indexer_non_unique(pd.Index(wanted))
    return positions
