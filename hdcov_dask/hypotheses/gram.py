"""`gram`: one pass over the data, after which the Gram tests read nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.data.matrix import Data
from hdcov_dask.data.opening import open_data
from hdcov_dask.errors import DataError
from hdcov_dask.inference.centring import double_centre
from hdcov_dask.sweeps.budget import client_memory, size
from hdcov_dask.sweeps.gram import GramSweep
from hdcov_dask.sweeps.session import Prepared, Session, check_range


@dataclass(frozen=True, eq=False, repr=False)
class Gram:
    """The inner products of the samples, with their labels. Pass it as ``data`` to a Gram test.

    Attributes
    ----------
    matrix : numpy.ndarray
        XXᵀ in float64, after centring each feature, which changes no test.
    samples : pandas.DataFrame
        The label columns, indexed by sample id, in the matrix's order.
    n_features : int
    """

    matrix: np.ndarray
    samples: pd.DataFrame
    n_features: int
    origin: str
    preparation: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    imputed: bool = False
    standardized: bool = False
    # The feature with the most variance, and its share of all.
    largest_feature: tuple[str, float] = ("", np.nan)
    # With saved state: each sample's fingerprint, and how many rows had to be computed.
    fingerprints: np.ndarray | None = None
    n_computed: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The samples and features of the data behind the matrix."""
        return len(self.matrix), self.n_features

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype, copy=copy)

    def take_samples(self, positions: np.ndarray, *steps: str) -> Gram:
        matrix, samples = self.matrix[np.ix_(positions, positions)], self.samples.iloc[positions]
        return replace(self, matrix=matrix, samples=samples, preparation=self.preparation + steps)

    def summary(self) -> list[tuple[str, str]]:
        n, p = self.shape
        facts = [("source", self.origin), ("shape", f"{n:,} × {n:,}, over {p:,} features")]
        return [*facts, ("columns", ", ".join(self.samples.columns) or "none")]

    def __repr__(self) -> str:
        return "\n".join(["Gram", *(f"  {key:9}{value}" for key, value in self.summary())])

    def _repr_html_(self) -> str:
        from hdcov_dask.report import html

        return html.summary_view("Gram", self.summary())


def matrix_fits(n: int, copies: int) -> bool:
    return 8 * copies * n**2 <= client_memory()


def require_matrix(n: int, copies: int, what: str) -> None:
    if not matrix_fits(n, copies):
        raise DataError(
            f"{what} needs the {n:,} × {n:,} matrix of inner products in this process: about "
            f"{size(8 * copies * n**2)} with its working copies, and the limit is "
            f"{size(client_memory())}. Use fewer samples, or a larger machine (the limit is half "
            "its memory, or Dask's setting hdcov.client-memory)."
        )


def labelled(matrix: np.ndarray, data: Data, largest: np.ndarray | None = None) -> Gram:
    """``largest`` is a feature's scatter, its position, and the scatter of all."""
    check_range(max(matrix.max(), -matrix.min()))
    found = Gram(matrix, data.samples, data.shape[1], data.origin, data.preparation, data.notes)
    found = replace(found, imputed=data.imputed, standardized=data.standardized)
    if largest is None or not largest[2] > 0:
        return found
    name = data.feature_names([int(largest[1])])[0]
    return replace(found, largest_feature=(name, float(largest[0] / largest[2])))


def sweep_gram(session: Session, prepared: Prepared) -> Gram:
    """The matrix as the sweep leaves it: shifted, and in the reader's unit."""
    sums = session.run(GramSweep.plan(prepared.reader, session.budget))
    return labelled(sums["gram"], prepared.data, sums["largest"])


def gram(
    data: Any,
    state: Any = None,
    *,
    client: Any = None,
    memory: str | int | None = None,
    missing: str = "raise",
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Gram:
    """Compute the n × n Gram matrix in one pass, at a cost of n²p.

    Homogeneity (but for its maximum methods), proportionality, constancy, sphericity and identity
    accept the result in place of the data.

    Parameters
    ----------
    data
        Anything that :func:`open_data` accepts.
    state
        A directory or URL that keeps the matrix between calls, so that only new samples' rows
        are computed. The old samples are still read, and checked against their fingerprints:
        whatever changed is recomputed, and reported in ``notes``.
    client, memory, missing, checkpoint, progress
        As for :func:`homogeneity_test`. There are no groups yet, so ``missing="mean"`` fills
        in the mean of all samples.

    Examples
    --------
    >>> import hdcov_dask as hd
    >>> g = hd.gram(hd.simulate.groups([20, 20], 5_000, scale=[1, 2]))
    >>> g.matrix.shape
    (40, 40)
    >>> hd.homogeneity_test(g, "group").pvalue < 0.05 < hd.proportionality_test(g, "group").pvalue
    True
    """
    if isinstance(data, Gram):
        raise DataError("gram() needs the data, and this is a Gram already.")
    data = open_data(data)
    require_matrix(data.shape[0], 4, "gram()")
    with Session(client, memory, missing, checkpoint, progress) as session:
        if state is None:
            found = sweep_gram(session, session.prepare(data, [GramSweep.plan]))
        else:
            from hdcov_dask.cohort.state import updated_gram

            found = updated_gram(session, data, state)
    matrix = double_centre(found.matrix, np.array([len(found.matrix)]))
    return replace(found, matrix=matrix, notes=found.notes + tuple(session.notes))
