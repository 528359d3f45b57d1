"""`jaxrul demand`."""

import sys
from typing import Annotated, Any

import typer

from . import options
from .console import progress, say
from .measures import daily_reader
from .models import ModelFile, model_and_fleet
from .predict import AsOf, Restart, StateFile, check_state_flags
from .reading import Source, reads_data


@reads_data
def demand(
    source: Source,
    fitting: options.Fitting,
    threshold: options.Threshold = None,
    horizon: Annotated[
        str | None, typer.Option(metavar="H", help="Count from now until this time ahead, or several: 13,26.")
    ] = None,
    as_of: AsOf = None,
    at: options.At = None,
    schedule: options.Schedule = None,
    cost_ratio: Annotated[
        float | None,
        typer.Option(metavar="R", help="Count planned replacements too, if a failure costs R of them."),
    ] = None,
    failure: options.Failure = "first-passage",
    out: options.TableFile = None,
    model: ModelFile = None,
    state: StateFile = None,
    restart: Restart = None,
) -> None:
    """Give the parts needed from now until each horizon, with a 90 % interval."""
    from ...workflows.data.large import LargeFleet
    from ...workflows.decisions.demand import check_demand
    from ...workflows.scoring.questions import Question
    from ..files.writing import check_table_path, refuse_overwrite, write_table
    from .job import DemandJob

    stress, fitting = options.scheduled(schedule, fitting, model)
    question = Question(
        failure,
        horizon=options.horizons(horizon),
        as_of=as_of,
        at=options.planned(at),
        cost_ratio=cost_ratio,
        schedule=stress,
    )
    check_demand(question, threshold)
    check_table_path(out)
    check_state_flags(source, model, state, restart)
    refuse_overwrite(out, [*source.inputs, model, state, schedule])

    fleet: Any = None
    read = None
    if model is not None and state is not None:
        fitted, _, read = daily_reader(source, threshold, None, model, fitting)
    else:
        fitted, fleet, _ = model_and_fleet(source, threshold, model, fitting, at, as_of, in_batches=True)
    with progress() as report:
        asked = question._replace(progress=report)
        job = DemandJob(fitted, threshold, fitting.direction, fitting.anomalies, False, asked)
        if state is not None and read is not None:
            (table, notes), time_unit = job.go_on(state, read, restart or [], job.score)
        elif isinstance(fleet, LargeFleet):
            (table, notes), time_unit = job.in_batches(fleet)
        else:
            table, notes = job.score(fleet)
            time_unit = fleet.time_unit
    say(notes)
    if out is None and sys.stdout.isatty():
        from .terminal import show_demand

        show_demand(table, time_unit)
    else:
        write_table(table, out)
