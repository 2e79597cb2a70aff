"""The commands that run a test."""

from dataclasses import dataclass
from typing import Annotated, Any

import hdcov_dask as hd
from hdcov_dask.cli.app import command, show
from hdcov_dask.cli.options import Preparing, Reading, Running, Source, progress, text
from hdcov_dask.errors import DataError

Groups = Annotated[list[str], text("The column of groups; repeat it to cross.", metavar="COLUMN")]
Compare = Annotated[list[str] | None, text("Keep these groups: A,B or repeated.", metavar="GROUP")]
Calibration = Annotated[str, text("robust, or the paper's: published.")]
Orders = Annotated[str, text("Any of 1 to 6, with commas.", metavar="LIST")]
Seed = Annotated[int, text("The seed.", "--rng", "--seed", metavar="N")]


def _methods(*choices: str) -> Any:
    return text(f"{', '.join(choices)}. Several, with commas, share their sweeps.", metavar="NAME")


@dataclass
class Permuting:
    calibration: Calibration = "robust"
    n_resamples: Annotated[int, text("The number of permutations.", metavar="N")] = 1999
    rng: Seed = 0


def _split(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",")]


def _integers(option: str, values: list[str] | None) -> list[int] | None:
    try:
        return [int(part) for part in _split(values)] or None
    except ValueError:
        raise DataError(f"{option} takes whole numbers with commas, not {values}.") from None


def _run(
    test: str,
    source: str,
    reading: Reading,
    preparing: Preparing,
    running: Running,
    **arguments: Any,
) -> None:
    from hdcov_dask.data.location import Location
    from hdcov_dask.report.page import check_report
    from hdcov_dask.sweeps.cluster import connect

    if running.report is not None:
        if running.plan:
            raise DataError("--plan computes nothing, so there is nothing for --report.")
        check_report(Location.of(running.report, reading.options))
    if methods := _split(arguments.pop("method", None)):
        arguments["method"] = methods[0] if len(methods) == 1 else methods
    if len(arguments.get("compare") or ()) == 1:
        arguments["compare"] = _split(arguments["compare"])
    columns = arguments.get("groups") or arguments.get("response") or []
    data, function = preparing.open(source, reading, *columns), getattr(hd, test)
    arguments |= {"memory": running.memory, "missing": running.missing}
    if running.checkpoint is not None:
        arguments["checkpoint"] = Location.of(running.checkpoint, reading.options)
    with connect(running.scheduler, running.workers, running.worker_memory) as client:
        if running.plan:
            outcome = hd.plan(function, data, client=client, **arguments)
        else:
            outcome = function(data, client=client, progress=progress(running.quiet), **arguments)
        show(outcome, running.json)
    if running.report is not None:
        hd.write_report(outcome, running.report, storage_options=reading.options)


@command("homogeneity cohort.zarr --groups label --workers 2")
def homogeneity(
    source: Source,
    groups: Groups,
    permuting: Permuting,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    method: Annotated[
        list[str] | None,
        _methods(
            "ahmad (default)", "li-chen", "schott", "srivastava-yanagihara", "cai-liu-xia", "fisher"
        ),
    ] = None,
    compare: Compare = None,
) -> None:
    """Do the groups have equal covariance matrices?"""
    own: dict[str, Any] = {"groups": groups, "method": method, "compare": compare}
    _run("homogeneity_test", source, reading, preparing, running, **own, **vars(permuting))


@command("proportionality cohort.zarr --groups label --compare normal,tumour")
def proportionality(
    source: Source,
    groups: Groups,
    permuting: Permuting,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    method: Annotated[list[str] | None, _methods("spatial-rank (default)", "spatial-sign")] = None,
    compare: Compare = None,
) -> None:
    """Is one group's covariance matrix a multiple of the other's?"""
    own: dict[str, Any] = {"groups": groups, "method": method, "compare": compare}
    _run("proportionality_test", source, reading, preparing, running, **own, **vars(permuting))


@command("constancy cohort.zarr --response age --slice-size 6,10")
def constancy(
    source: Source,
    response: Annotated[list[str], text("Its column; repeat it for more.", metavar="COLUMN")],
    permuting: Permuting,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    method: Annotated[
        list[str] | None, _methods("leave-out (default)", "unbiased", "kernel")
    ] = None,
    slice_size: Annotated[list[str] | None, text("Samples in a slice.", metavar="LIST")] = None,
    trend: Annotated[int, text("The degree of the trend removed.", metavar="N")] = 3,
    n_points: Annotated[int | None, text("Points of the kernel method.", metavar="N")] = None,
) -> None:
    """Does the covariance matrix change with a response?"""
    own: dict[str, Any] = {
        "response": response,
        "method": method,
        "trend": trend,
        "n_points": n_points,
    }
    own["slice_size"] = _integers("--slice-size", slice_size)
    _run("constancy_test", source, reading, preparing, running, **own, **vars(permuting))


@command("superdiagonal spectra.zarr --groups label --max-lag 50")
def superdiagonal(
    source: Source,
    groups: Groups,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    max_lag: Annotated[int | None, text("The last lag; by default p^0.7.", metavar="N")] = None,
    alpha: Annotated[float, text("The false discovery rate.", metavar="RATE")] = 0.05,
    fdr: Annotated[str, text("auto, bh or storey.")] = "auto",
    compare: Compare = None,
    calibration: Calibration = "robust",
) -> None:
    """At which lags do two groups' covariances differ?"""
    own: dict[str, Any] = {
        "groups": groups,
        "max_lag": max_lag,
        "alpha": alpha,
        "fdr": fdr,
        "compare": compare,
    }
    _run("superdiagonal_test", source, reading, preparing, running, calibration=calibration, **own)


@command("bandedness spectra.zarr --where label=healthy --bandwidth 5 --orders 1,2")
def bandedness(
    source: Source,
    bandwidth: Annotated[int, text("The bandwidth to test.", metavar="K")],
    preparing: Preparing,
    reading: Reading,
    running: Running,
    method: Annotated[
        list[str] | None, _methods("adaptive (default)", "qiu-chen", "xiao-wu")
    ] = None,
    orders: Orders = "1,2,3,4,5,6",
    combine: Annotated[str, text("fisher or min.")] = "fisher",
    calibration: Calibration = "robust",
) -> None:
    """Are features further apart than the bandwidth uncorrelated?"""
    own: dict[str, Any] = {
        "bandwidth": bandwidth,
        "method": method,
        "orders": _integers("--orders", [orders]),
    }
    own |= {"combine": combine, "calibration": calibration}
    _run("bandedness_test", source, reading, preparing, running, **own)


@command("bandwidth spectra.zarr --where label=healthy --max-bandwidth 30")
def bandwidth(
    source: Source,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    method: Annotated[
        list[str] | None, _methods("adaptive (default)", "qiu-chen", "bickel-levina")
    ] = None,
    max_bandwidth: Annotated[int | None, text("Where the search ends.", metavar="K")] = None,
    orders: Orders = "1,2,3,4,5,6",
    delta: Annotated[float, text("The rule's exponent.", metavar="X")] = 0.5,
    theta: Annotated[float, text("The rule's threshold.", metavar="X")] = 0.06,
    calibration: Calibration = "robust",
    rng: Seed = 0,
) -> None:
    """Estimate the bandwidth of the covariance matrix."""
    own: dict[str, Any] = {
        "method": method,
        "max_bandwidth": max_bandwidth,
        "delta": delta,
        "theta": theta,
    }
    own |= {"orders": _integers("--orders", [orders]), "calibration": calibration, "rng": rng}
    _run("estimate_bandwidth", source, reading, preparing, running, **own)


@command("sphericity cohort.zarr --where label=normal")
def sphericity(
    source: Source,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    calibration: Calibration = "robust",
) -> None:
    """Is the covariance matrix a multiple of the identity?"""
    _run("sphericity_test", source, reading, preparing, running, calibration=calibration)


@command("identity residuals.zarr")
def identity(
    source: Source,
    preparing: Preparing,
    reading: Reading,
    running: Running,
    calibration: Calibration = "robust",
) -> None:
    """Is the covariance matrix the identity?"""
    _run("identity_test", source, reading, preparing, running, calibration=calibration)
