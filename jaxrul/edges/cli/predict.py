"""`jaxrul predict`."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...workflows.errors import InputError
from . import options
from .console import progress, say
from .measures import Measures, daily_reader, models_and_measures, refuse_with_measures
from .models import ModelFile, model_and_fleet
from .reading import Source, reads_data

if TYPE_CHECKING:
    import polars as pl


_CONTRADICTED = 3  # The exit code of --check.

Horizon = Annotated[
    str | None,
    typer.Option(metavar="H", help="Also give the chance of failure within this time, or several: 30,90."),
]
History = Annotated[
    bool, typer.Option("--history", help="Give a row for every reading, from the readings up to it alone.")
]
AsOf = Annotated[str | None, typer.Option(metavar="WHEN", help="Count every life from this date or age.")]
StateFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Carry each unit's past in this Parquet file. Needs --model."),
]
Restart = Annotated[
    list[str] | None,
    typer.Option(metavar="UNIT", help="Forget the past of a unit that was replaced. Repeatable."),
]


def check_state_flags(
    source: Source, model: Path | None, state: Path | None, restart: list[str] | None
) -> None:
    from ..files.writing import refuse_overwrite

    if state is not None and model is None:
        raise InputError(
            "--state needs --model, since a state belongs to one model. Make one with `jaxrul fit`."
        )
    if restart and state is None:
        raise InputError("--restart needs --state.")
    refuse_overwrite(state, [*source.inputs, model])


@reads_data
def predict(
    source: Source,
    fitting: options.Fitting,
    threshold: options.Threshold = None,
    measure: Measures = None,
    failure: options.Failure = "first-passage",
    horizon: Horizon = None,
    as_of: AsOf = None,
    history: History = False,
    at: options.At = None,
    schedule: options.Schedule = None,
    quantiles: options.Quantiles = None,
    cost_ratio: options.CostRatio = None,
    out: options.TableFile = None,
    model: ModelFile = None,
    state: StateFile = None,
    restart: Restart = None,
    check: Annotated[
        bool, typer.Option("--check", help="Exit 3 if the fleet's rate of wear is no longer the model's.")
    ] = False,
) -> None:
    """Give each unit's remaining life, with a 90 % interval."""
    from ...workflows.data.large import LargeFleet
    from ...workflows.scoring.questions import Question
    from ...workflows.scoring.rate_factor import has_moved, refuse_to_check
    from ...workflows.tables.batches import Spool
    from ..files.writing import check_table_path, refuse_overwrite, write_parts, write_table
    from .daily import go_on_in_shards
    from .job import Job

    if measure:
        refuse_with_measures(source, threshold=threshold, cost_ratio=cost_ratio, history=history or None)
    check_state_flags(source, model, state, restart)
    if check and model is None:
        raise InputError("--check needs --model, which it tests against the readings.")
    if check:
        refuse_to_check(fitting.anomalies, history)
    if history and state is not None:
        raise InputError("A state keeps no past forecasts, so --history needs the whole file and no --state.")
    stress, fitting = options.scheduled(schedule, fitting, model)
    question = Question(
        failure,
        horizon=options.horizons(horizon),
        as_of=as_of,
        at=options.planned(at),
        cost_ratio=cost_ratio,
        schedule=stress,
        **options.quantiles(quantiles),
    )
    question.check(threshold)
    check_table_path(out)
    refuse_overwrite(out, [*source.inputs, model, state, schedule])

    if history and model is None:
        from ...workflows.selection.history import refitted_history

        settings = fitting.arguments(source, at)
        fleet = options.read(options.to_fit(source, threshold, settings))
        with progress() as report:
            table, notes = refitted_history(fleet, threshold, settings, question._replace(progress=report))
        say(notes)
        return write_table(table, out)

    limits: Any = threshold
    fitted: Any
    fleet: Any = None
    read = None
    if model is not None and state is not None:
        fitted, limits, read = daily_reader(source, threshold, measure, model, fitting)
    elif measure:
        fitted, (fleet, limits) = models_and_measures(source, measure, model, fitting, at, as_of)
    else:
        fitted, fleet, _ = model_and_fleet(source, threshold, model, fitting, at, as_of, in_batches=True)
    with Spool() as spool:
        with progress() as report:
            job = Job(
                fitted,
                limits,
                fitting.direction,
                fitting.anomalies,
                history,
                question._replace(progress=report),
            )
            if isinstance(fleet, LargeFleet):
                parts, notes, time_unit = job.score_in_batches(fleet, spool)
            elif state is not None and read is not None:
                (table, notes), time_unit = (
                    job.go_on(state, read, restart or [], job.score)
                    if measure
                    else go_on_in_shards(job, state, read, restart or [])
                )
                parts = [lambda: table]
            else:
                table, notes = job.score(fleet)
                time_unit = (next(iter(fleet.values())) if measure else fleet).time_unit
                parts = [lambda: table]
        say(notes)
        if history:
            write_parts(parts, out)
        else:
            _hand_over(parts, out, time_unit)
    if check and has_moved(notes):
        raise typer.Exit(_CONTRADICTED)


def _hand_over(
    parts: Sequence[Callable[[], "pl.DataFrame"]], out: Path | None, time_unit: str | None
) -> None:
    """Show or write the table. For a person, the most urgent unit comes first."""
    import polars as pl

    from ..display import most_urgent_first
    from ..files.writing import write_parts, write_table

    if out is None and sys.stdout.isatty():
        from .terminal import show_lives

        show_lives(pl.concat([part() for part in parts]), time_unit)
    elif out is not None and out.suffix.lower() == ".xlsx":
        write_table(most_urgent_first(pl.concat([part() for part in parts])), out)
    else:
        write_parts(parts, out)
