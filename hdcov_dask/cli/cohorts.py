"""The commands for scheduled reanalysis."""

import json as jsonlib
import sys
from typing import Annotated

import typer

from hdcov_dask.cli.app import ALARM, FAILED, command, show
from hdcov_dask.cli.options import Json, Quiet, Report, Storage, flag, progress, text


@command("run weekly.toml --report weekly.html")
def run(
    analysis: Annotated[str, typer.Argument(metavar="ANALYSIS.toml")],
    alarm: Annotated[bool, flag("--alarm", "Exit with 4 if a new look rejects.")] = False,
    json: Json = False,
    report: Report = None,
    quiet: Quiet = False,
) -> None:
    """Run what is new in an analysis file, and record it in the ledger.

    Exits with 0 if all went well or nothing had changed, 1 if a test failed, 2 for bad input,
    and 3 if another run is under way.
    """
    from hdcov_dask.cohort.analysis import run_analysis
    from hdcov_dask.report.page import check_report, write_report
    from hdcov_dask.storage.location import Location

    if report is not None:
        check_report(Location.of(report))
    outcome = run_analysis(analysis, progress=progress(quiet))
    show(outcome, json)
    for name, error in outcome.errors.items():
        print(f"Error in test {name!r}: {error}", file=sys.stderr)
    if report is not None:
        write_report(outcome, report)
    fresh = [entry for entry in outcome.entries if entry["test"] in outcome.new]
    # A rejection is announced once, so it must not hide behind a failure that will recur.
    if alarm and any(entry.get("decision") == "reject" for entry in fresh):
        raise typer.Exit(ALARM)
    if outcome.errors:
        raise typer.Exit(FAILED)


@command("history weekly.toml --csv history.csv")
def history(
    analysis: Annotated[str, typer.Argument(help="An analysis file, or its output folder.")],
    storage: Storage,
    csv: Annotated[
        str | None, text("Write it as CSV; - for standard output.", metavar="FILE")
    ] = None,
    json: Json = False,
) -> None:
    """Print the ledger of an analysis."""
    from hdcov_dask.cohort.ledger import history, to_csv
    from hdcov_dask.cohort.tables import history_table
    from hdcov_dask.result import plain
    from hdcov_dask.storage.location import Location

    frame = history(analysis, storage_options=storage.options)
    if csv == "-":
        print(to_csv(frame), end="")
        return
    if csv is not None:
        target = Location.of(csv, storage.options)
        with target.explaining("write"):
            target.write(to_csv(frame).encode("utf-8-sig"))
    if json:
        rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
        print(jsonlib.dumps(plain(rows)))
    else:
        print(history_table(frame).text())


@command("forget weekly.hdcov/state s017")
def forget(
    state: Annotated[str, typer.Argument(help="The folder of saved state.")],
    samples: Annotated[list[str], typer.Argument(metavar="ID...")],
    storage: Storage,
) -> None:
    """Erase samples from saved state."""
    from hdcov_dask.cohort.state import forget

    forget(state, samples, storage_options=storage.options)
    print("Erased. Exclude them from the analysis too, or the next run will add them again.")
