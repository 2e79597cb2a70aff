"""Where features lie on a genome: as the source declares it, or as their names spell it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import Axis, FeatureNames
from hdcov_dask.data.source import Source, spans
from hdcov_dask.errors import DataError

_CONTIG = ("contig", "chrom", "chromosome", "chromosome_name", "chr", "seqnames", "seqname")
_POSITION = ("position", "pos", "bp", "start", "start_position", "chromstart")
_CONTIG_NAME = r"(?:chr|scaffold|contig|ctg|N[CTW]_)[\w.]*|\d{1,2}[ABDLR]?|[XYZW]|MT?|[IVX]{1,4}"
_SPELT = re.compile(
    rf"(?:({_CONTIG_NAME}):|(chr[^\W_]+)[_-])([1-9]\d{{0,11}})(?:[:_-].*)?", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Loci:
    """Each feature's index in ``contigs`` and, if all have one, its position."""

    contigs: list[str]
    codes: np.ndarray
    positions: np.ndarray | None
    from_names: bool


def located(
    names: FeatureNames, annotations: Collection[str], read: Callable[[str], Source]
) -> FeatureNames:
    """With the contig and the position, if they are among the features' ``annotations``."""
    known = {re.sub("^(variant|feature)[_-]", "", one.lower()): one for one in annotations}
    found = [
        next((known[n] for n in wanted if n in known), None) for wanted in (_CONTIG, _POSITION)
    ]
    if found[0] is None or len(names.axes) > 1:
        return names
    try:
        contig, position = (
            None if one is None else Axis(one, len(names), read(one)) for one in found
        )
    except DataError:
        # An annotation that cannot be read must not keep the values from being tested.
        return names
    if any(one and one.labels and one.labels.shape != (len(names),) for one in (contig, position)):
        return names
    return replace(names, contig=contig, position=position)


def loci_of(data: Data) -> Loci | None:
    p, contigs = data.shape[1], dict[str, int]()
    codes, positions, done = np.empty(p, np.int32), np.zeros(p, np.int64), 0
    for names, places in _declared(data) if data.names.contig else _spelt(data):
        part = slice(done, done := done + len(names))
        local, met = pd.factorize(np.asarray(names, object), use_na_sentinel=False)
        codes[part] = np.array([contigs.setdefault(one, len(contigs)) for one in met])[local]
        numbers = pd.to_numeric(places, errors="coerce")
        positions[part] = np.where((numbers >= 0) & (numbers < 2**53), numbers, -1)
    if done < p:
        return None
    known = positions if positions.min() >= 0 else None
    return Loci(list(contigs), codes, known, not data.names.contig)


def _declared(data: Data) -> Iterator[tuple[list[str], np.ndarray]]:
    contig, position = data.names.contig, data.names.position
    assert contig is not None
    for part in spans(data.shape[1], 2**16):
        at = np.asarray(data.columns[part])
        yield contig.at(at), position.values(at) if position else np.full(len(at), -1)


def _spelt(data: Data) -> Iterator[tuple[list[str], np.ndarray]]:
    """Ends early, unless every name is a locus."""
    for part in () if data.names.are_positions else spans(data.shape[1], 2**16):
        names = data.feature_names(np.r_[part])
        found = [match for name in names if (match := _SPELT.fullmatch(name))]
        if len(found) < len(names):
            return
        yield [one[1] or one[2] for one in found], np.array([int(one[3]) for one in found])
