"""The commands that run a test, one for each record of the catalogue."""

import inspect
from functools import partial
from typing import Annotated, Any

from hdcov_dask.catalogue import HYPOTHESES, REQUIRED, Hypothesis, Option
from hdcov_dask.cli.app import command, show
from hdcov_dask.cli.options import Preparing, Reading, Running, Source, flag, progress, text
from hdcov_dask.errors import DataError


def _parameter(option: Option) -> inspect.Parameter:
    default = option.default
    if default is REQUIRED:
        default = inspect.Parameter.empty
    elif isinstance(default, tuple):
        default = ",".join(map(str, default))
    elif option.type == list[str] | None:
        default = None
    flags = (option.flag, *option.aliases)
    shown = (
        flag(option.flag, option.help)
        if option.type is bool
        else text(option.help, *flags, metavar=option.metavar)
    )
    kind = Annotated[option.type, shown]  # type: ignore[name-defined]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
    )


def _parsed(option: Option, given: Any) -> Any:
    try:
        return option.parse(given) if option.parse else given
    except ValueError as wanted:
        raise DataError(f"{option.flag} takes {wanted}, not {given!r}.") from None


def _register(hypothesis: Hypothesis) -> None:
    options = {name: one for name, one in hypothesis.parameters.items() if one.type is not None}

    def run(
        source: Source, preparing: Preparing, reading: Reading, running: Running, **given: Any
    ) -> None:
        from hdcov_dask.engine.cluster import connect
        from hdcov_dask.hypotheses.planning import function_of, plan
        from hdcov_dask.report.page import check_report, write_report
        from hdcov_dask.storage.location import Location

        if running.report is not None:
            if running.plan:
                raise DataError("--plan computes nothing, so there is nothing for --report.")
            lists = [name[1:] for name in preparing.features or () if name.startswith("@")]
            inputs = filter(None, (source, reading.samples, *lists))
            at = partial(Location.of, options=reading.options)
            check_report(at(running.report), map(at, inputs))
        arguments = {k: _parsed(options[k], v) for k, v in given.items() if v is not None}
        if "checkpoint" in arguments:
            arguments["checkpoint"] = Location.of(given["checkpoint"], reading.options)
        data = preparing.open(source, reading, *hypothesis.columns(arguments))
        test = function_of(hypothesis.call)
        with connect(running.scheduler, running.workers, running.worker_memory) as client:
            if running.plan:
                outcome = plan(test, data, client=client, **arguments)
            else:
                outcome = test(data, client=client, progress=progress(running.quiet), **arguments)
            show(outcome, running.json)
        if running.report is not None:
            write_report(outcome, running.report, storage_options=reading.options)

    run.__doc__ = hypothesis.question
    own = [_parameter(option) for option in options.values()]
    command(f"{hypothesis.name} {hypothesis.example}", hypothesis.name, own)(run)


for _hypothesis in HYPOTHESES.values():
    _register(_hypothesis)
