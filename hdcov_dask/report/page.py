"""The report: one HTML page that loads nothing and runs nothing."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from hdcov_dask._version import __version__
from hdcov_dask.catalogue import HYPOTHESES
from hdcov_dask.cohort.analysis import Run
from hdcov_dask.cohort.tables import history_table, run_table
from hdcov_dask.display import cell
from hdcov_dask.errors import DataError, require
from hdcov_dask.report.plots import plot_history
from hdcov_dask.result import Outcome, Results, drawing, from_dict, plots
from hdcov_dask.storage.location import Location, refuse_overwriting

_DIAGNOSTICS = {
    "effective_rank": "effective rank",
    "leading_share": "leading eigenvalue's share",
    "norm_spread": "spread of the norms (1 for normal data)",
    "largest_feature_share": "largest feature's share of the variance",
    "outlier": "outlying samples",
}


def check_report(target: Location, inputs: Iterable[Location] = ()) -> None:
    """Fail now, rather than after the long work."""
    for module in ("matplotlib", "jinja2"):
        require(module, "plot", "The report")
    if target.is_local and (not Path(target.parent.url).is_dir() or Path(target.url).is_dir()):
        raise DataError(f"Cannot write the report to {target}: check its folder.")
    refuse_overwriting(target, inputs)
    if not target.name.lower().endswith((".html", ".htm")) and _holds_other_than_a_page(target):
        raise DataError(f"{target} is not a report, and will not be replaced. Name an .html file.")


def _holds_other_than_a_page(file: Location) -> bool:
    with file.explaining("write"):
        if not (file.info() or {}).get("size"):
            return False
        with file.open() as content:
            return not content.read(15).lower().startswith((b"<!doctype html", b"<html"))


def write_report(
    outcome: Any, path: Any, *, storage_options: Mapping[str, Any] | None = None
) -> None:
    """Write a self-contained HTML page: the finding, plots, tables, notes and what to cite.

    Parameters
    ----------
    outcome
        What a test, :func:`estimate_bandwidth` or :func:`run_analysis` returned.
    path, storage_options
        A file's path or URL.

    Examples
    --------
    >>> import pathlib, tempfile, hdcov_dask as hd
    >>> result = hd.homogeneity_test(hd.simulate.groups([20, 20], 500), "group")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hd.write_report(result, f"{folder}/report.html")
    ...     "no evidence" in pathlib.Path(folder, "report.html").read_text("utf-8")
    True
    """
    target = Location.of(path, storage_options)
    if not isinstance(outcome, Outcome | Results | Run):
        raise DataError(
            f"A report is of a test's result or of a run, not of a {type(outcome).__name__}."
        )
    each = (
        outcome.results.values()
        if isinstance(outcome, Run)
        else [outcome]
        if isinstance(outcome, Outcome)
        else outcome
    )
    # The variable of a Zarr group follows its path, in brackets.
    check_report(target, [Location(re.sub(r" \(.*\)$", "", result.source)) for result in each])
    if isinstance(outcome, Outcome | Results):
        results = [outcome] if isinstance(outcome, Outcome) else list(outcome)
        several = len(results) > 1
        title = outcome.view().title
        overview = list(outcome.view().tables) if isinstance(outcome, Results) else []
        sections = [_section(result, result.method if several else "") for result in results]
        closing = []
    else:
        title, overview = f"Analysis: {outcome.name}", [run_table(outcome.entries)]
        sections = [_look_section(entry, outcome.history) for entry in outcome.entries]
        closing = [history_table(outcome.history)]
    source = files(__package__).joinpath("page.html").read_text("utf-8")
    template = require("jinja2", "plot", "The report").Template(source, autoescape=True)
    page = template.render(
        title=title,
        overview=overview,
        sections=sections,
        closing=closing,
        version=__version__,
        time=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )
    with target.explaining("write"):
        target.write(page.encode("utf-8", "replace"))


def _figure(paint: Callable[[Any], Any]) -> dict[str, str]:
    """An SVG inside an image tag, where no markup in it can act."""
    import matplotlib
    from matplotlib.figure import Figure

    figure, content = Figure(**drawing.FIGURE), io.BytesIO()  # type: ignore[arg-type]
    ax = drawing.axes(figure.subplots())
    # The browser draws the text, with fonts for scripts that matplotlib lacks.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        paint(ax)
        figure.savefig(content, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return {"svg": base64.b64encode(content.getvalue()).decode(), "alt": ax.get_title("left")}


def _section(result: Outcome, heading: str, level: float | None = None) -> dict[str, Any]:
    ran = [("source", result.source), *((k, cell(v)) for k, v in result.arguments.items())]
    checks = [(text, result.details[key].values.tolist()) for key, text in _DIAGNOSTICS.items()]
    view = result.view(20)
    return {
        "heading": heading,
        "finding": result.conclusion(level),
        "facts": list(view.facts),
        "notes": list(result.notes),
        "figures": [_figure(partial(paint, result)) for paint in plots.painters(result)],
        "tables": view.tables,
        "diagnostics": [(text, cell(value) or "none") for text, value in checks],
        "ran": ran,
        "citations": HYPOTHESES[result.hypothesis].citations(result.method, result.calibration),
    }


def _look_section(entry: dict[str, Any], history: Any) -> dict[str, Any]:
    if "error" in entry:
        return {"heading": entry["test"], "finding": "This test failed.", "notes": [entry["error"]]}
    section = _section(from_dict(entry["result"]), entry["test"], entry["threshold"])
    section["notes"] = entry["notes"] + section["notes"]
    if "decision" in entry:
        section["facts"].append(
            ("look", f"{entry['look']}, at the threshold {entry['threshold']:.3g}")
        )
        section["figures"].insert(0, _figure(partial(plot_history, history, entry["test"])))
        if not entry["threshold"]:
            section["finding"] = "No α is left for this look, so it makes no decision."
    return section
