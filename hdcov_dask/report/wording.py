"""What a result says, in words and tables. The text and HTML views both draw on this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdcov_dask.result import BandwidthResult, Outcome, Result, Results

LEVEL = 0.05

TITLES = {
    "homogeneity": "Equality of covariance matrices",
    "proportionality": "Proportionality of covariance matrices",
    "constancy": "Constancy of covariance along a response",
    "superdiagonal": "Equality of covariance, lag by lag",
    "bandedness": "Bandedness of the covariance matrix",
    "bandwidth": "Bandwidth of the covariance matrix",
    "sphericity": "Sphericity of the covariance matrix",
    "identity": "Identity of the covariance matrix",
}
_CLAIMS = {
    "homogeneity": "the groups' covariance matrices differ",
    "proportionality": "the two covariance matrices are not proportional",
    "constancy": "the covariance changes with the response",
    "superdiagonal": "the two covariance matrices differ at some lags",
    "bandedness": "features more than {bandwidth} apart are correlated",
    "sphericity": "the covariance matrix is not a multiple of the identity",
    "identity": "the covariance matrix is not the identity",
}
_DIMENSIONS = {
    "group": "Groups",
    "pair": "Pairs of groups",
    "component": "Combined tests",
    "slice_size": "Slice sizes",
    "order": "Orders",
    "lag": "Lags",
    "top_pair": "Leading pairs of features",
}


@dataclass(frozen=True)
class Table:
    """Cells as text. ``numeric`` marks the columns to align on the right."""

    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]


def cell(value: Any) -> str:
    if value is None or value != value:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(cell, value))
    # Control characters in a label could drive a terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def pvalue_text(pvalue: float) -> str:
    return cell(float(f"{pvalue:.3g}")) if pvalue else "< 1e-300"


def ranges(numbers: np.ndarray, limit: int = 8) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return ", ".join(words[:limit]) + (" and others" if len(words) > limit else "")


def finding(result: Outcome, level: float | None = None) -> str:
    """The conclusion in a plain sentence."""
    if isinstance(result, BandwidthResult):
        if result.bandwidth is None:
            return "The search found no bandwidth."
        return f"The estimated bandwidth is {result.bandwidth}."
    assert isinstance(result, Result)
    level = result.arguments.get("alpha", LEVEL) if level is None else level
    claim = _CLAIMS[result.hypothesis].format(bandwidth=result.arguments.get("bandwidth"))
    at = f"At the {100 * level:.3g}% level"
    if np.isnan(result.pvalue):
        return "This method gives no p-value for these data."
    if result.pvalue > level:
        return f"{at}, there is no evidence that {claim}. That is not proof of the opposite."
    if result.hypothesis == "superdiagonal":
        lags = np.flatnonzero(result.details["pvalue_adjusted"].values <= level)
        claim = claim.replace("some lags", f"lag{'s' * (len(lags) > 1)} {ranges(lags)}")
    return f"{at}, there is evidence that {claim}."


def data_facts(result: Outcome) -> list[tuple[str, str]]:
    facts = [("data", f"{result.n_samples:,} samples × {result.n_features:,} features")]
    if result.preparation:
        facts.append(("prepared", cell("; ".join(result.preparation))))
    return facts


def facts(result: Outcome) -> list[tuple[str, str]]:
    found = [("method", f"{result.method}, {result.calibration} calibration")]
    if isinstance(result, Result):
        found += [("statistic", cell(result.statistic)), ("p-value", pvalue_text(result.pvalue))]
        found += [] if result.estimate is None else [("estimate", cell(result.estimate))]
    elif isinstance(result, BandwidthResult):
        found.append(("bandwidth", cell(result.bandwidth)))
    return found + data_facts(result)


def _table(title: str, columns: dict[str, list[Any]]) -> Table:
    rows = [[cell(value) for value in row] for row in zip(*columns.values(), strict=True)]
    numeric = [not any(isinstance(value, str) for value in values) for values in columns.values()]
    return Table(title, [name.replace("_", " ") for name in columns], rows, numeric)


def tables(result: Outcome, limit: int) -> list[Table]:
    """The details by group, order, lag and so on. A long table keeps its smallest p-values."""
    details, found = result.details, []
    for dim, title in _DIMENSIONS.items():
        size = details.sizes.get(dim, 0)
        if size < (2 if dim in ("pair", "slice_size") else 1):
            continue
        names = [str(name) for name, v in details.variables.items() if v.dims == (dim,)]
        rows = np.arange(size)
        if size > limit:
            order = (
                np.argsort(details["pvalue"].values, kind="stable") if "pvalue" in names else rows
            )
            rows, title = np.sort(order[:limit]), f"{title} ({limit} of {size:,})"
        names.sort(key=lambda name: (name != dim, name != "estimate" or dim == "pair"))
        found.append(_table(title, {name: details[name].values[rows].tolist() for name in names}))
    return found


def comparison(results: Results) -> Table:
    frame = results.to_frame().reset_index()
    return _table("Methods", {str(name): column.tolist() for name, column in frame.items()})


def shared_notes(results: Results) -> list[str]:
    """Each note once, with the methods it concerns unless it concerns them all."""
    notes = []
    for note in dict.fromkeys(note for result in results for note in result.notes):
        methods = [result.method for result in results if note in result.notes]
        notes.append(note if len(methods) == len(results) else f"{', '.join(methods)}: {note}")
    return notes


def run_table(entries: list[dict[str, Any]]) -> Table:
    """Each test's current look."""
    results = [entry.get("result", {}) for entry in entries]

    def outcome(entry: dict[str, Any], result: dict[str, Any]) -> str:
        if "error" in entry:
            return "failed"
        return entry.get("decision") or f"bandwidth {cell(result['bandwidth'])}"

    columns = {key: [entry.get(key) for entry in entries] for key in ("test", "look")}
    columns |= {key: [result.get(key) for result in results] for key in ("n_samples", "pvalue")}
    columns["threshold"] = [e["threshold"] if "decision" in e else None for e in entries]
    return _table("Tests", columns | {"decision": list(map(outcome, entries, results))})


def history_table(frame: Any) -> Table:
    shown = frame.assign(time=frame["time"].dt.strftime("%Y-%m-%d %H:%M"))
    outcome = shown["decision"].astype(object).where(shown["error"].isna(), "failed")
    widths = "bandwidth " + shown["bandwidth"].astype("string").fillna("-")
    shown["decision"] = outcome.where(outcome.notna(), widths)
    shown["threshold"] = shown["threshold"].where(shown["pvalue"].notna())
    names = ["run", "time", "test", "look", "n_samples", "pvalue", "threshold", "decision"]
    cells = shown[names].astype(object)
    return _table("History (times in UTC)", cells.where(cells.notna(), None).to_dict("list"))
