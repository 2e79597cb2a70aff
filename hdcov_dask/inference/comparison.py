"""The methods that take any design, from one Gram matrix and one list of permutations."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from hdcov_dask.errors import DataError
from hdcov_dask.inference import contrast, shape
from hdcov_dask.inference.adjustment import (
    FITTED,
    Layout,
    Projection,
    basis_of,
    dependence_biases_lengths,
    left_over,
    masked_pairs,
    plain_retention,
)
from hdcov_dask.inference.contrast import Quadratic, Question
from hdcov_dask.inference.exchange import LEAST_RELABELLINGS, Exchange
from hdcov_dask.inference.finding import Finding
from hdcov_dask.inference.permutation import Trial, calibrate

# The statistics that each method permutes.
PARTS = {
    "ahmad": ("distance",),
    "linear": ("distance",),
    "shape": ("shape",),
    "scale": ("scale",),
    "shape-scale": ("shape", "scale"),
}


def exchange_of(
    layout: Layout, basis: np.ndarray, question: Question
) -> tuple[Exchange, float, list[str]]:
    """The permutations, how many relabellings they make, and a note on what they assume."""
    # A sample that the model fits exactly has no residual, and must not take another's place.
    strata, labels = np.where(left_over(basis) > FITTED, layout.strata, -1), question.labels
    careful = Exchange(strata, layout.subjects, labels, ordered=question.codes is None)
    if (relabellings := careful.relabellings(labels)) >= LEAST_RELABELLINGS:
        return careful, relabellings, []
    free = Exchange(strata, layout.subjects)
    note = (
        "The design allows few relabellings, so each subject's samples were shuffled freely. If "
        "some of them are closer than others, as repeats or neighbouring visits are, the p-value "
        "is too small."
    )
    return free, free.relabellings(labels), [note]


class Comparison:
    """``trial`` is to be permuted, and ``finding`` makes a method's result of its null values.

    ``unit`` is the data's value of one unit of the Gram matrix.
    """

    def __init__(
        self,
        gram: np.ndarray,
        unit: float,
        layout: Layout,
        question: Question,
        methods: Collection[str],
        projection: Projection | None = None,
    ) -> None:
        wanted = {part for method in methods for part in PARTS[method]}
        basis = projection.basis if projection else basis_of(layout.nuisance, question.mean)
        self.unit, self.parts = unit, dict[str, Any]()
        lengths = shape.squared_lengths(gram, basis) if wanted - {"distance"} else np.empty(0)
        if wanted - {"scale"}:
            projection = projection or Projection(basis, layout.subjects)
            is_plain = layout.is_plain and question.codes is not None
            retention = plain_retention(question.labels) if is_plain else projection.retention()
            c = contrast.coefficients(question, layout) * np.isfinite(retention)
            if not c.any():
                raise DataError(
                    "The design leaves no pair of samples to compare. Fit fewer means: drop a "
                    "covariate, or lower trend."
                )
            if "distance" in wanted:
                self.parts["distance"] = Quadratic(gram, projection, retention, c)
            if "shape" in wanted:
                self.parts["shape"] = shape.shape(gram, lengths, basis, layout.subjects, c)
        if "scale" in wanted:
            if dependence_biases_lengths(basis, layout.subjects):
                alone = (projection or Projection(basis, layout.subjects)).as_independent(gram)
                lengths = shape.squared_lengths(alone, basis, least=lengths / 4)
            self.parts["scale"] = shape.Scale(lengths, basis, layout, question)
        exchange, self.relabellings, self.notes = exchange_of(layout, basis, question)
        parts = list(self.parts.values())
        each = contrast.work(len(gram), basis.shape[1], masked_pairs(layout.subjects))
        self.trial = Trial(
            lambda orders: np.column_stack([part(orders) for part in parts]),
            len(gram),
            exchange,
            work=each * max(len(wanted - {"scale"}), 0.01),
            held_bytes=sum(part.held_bytes for part in parts),
        )

    def finding(self, method: str, nulls: np.ndarray) -> Finding:
        names = PARTS[method]
        observed = np.array([self.parts[name].observed for name in names])
        null = nulls[:, [list(self.parts).index(name) for name in names]]
        finding = Finding(np.nan, np.nan)
        finding.notes += self.notes
        if method == "shape-scale":
            sums = shape.fisher_sums(observed, null)
            calibrate(finding, sums[0], sums[1:], self.relabellings).statistic = sums[0]
            each = [self.finding(name, nulls) for name in names]
            finding.details["component"] = ("component", list(names))
            finding.details["statistic"] = ("component", [one.statistic for one in each])
            finding.details["pvalue"] = ("component", [one.pvalue for one in each])
        else:
            calibrate(finding, observed[0], null[:, 0], self.relabellings)
            finding.statistic = (
                observed[0] if method == "scale" else finding.details["permutation_z"]
            )
        if "scale" in names:
            ratios = np.exp(self.parts["scale"].log_ratios)
            finding.details["relative_scale"] = ("group", ratios)
            finding.estimate = float(ratios[1]) if method == "scale" and len(ratios) == 2 else None
        else:
            finding.estimate = float(observed[0]) * (
                1 if method == "shape" else self.unit * self.unit
            )
        return finding
