"""`jaxrul predict`."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...workflows.errors import InputError
from . import options
from .console import progress, say
from .measures import Measures, measures_table, models_and_measures, refuse_with_measures
from .models import ModelFile, model_and_fleet
from .reading import Source, reads_data

if TYPE_CHECKING:
    import polars as pl

_daily = options.panel("Daily use")

Horizon = Annotated[
    str | None,
    typer.Option(metavar="H", help="Also give the chance of failure within this time, or several: 30,90."),
]
History = Annotated[
    bool, typer.Option("--history", help="Give a row for every reading, from the readings up to it alone.")
]
AsOf = Annotated[str | None, typer.Option(metavar="WHEN", help="Count every life from this date or age.")]


@reads_data
def predict(
    source: Source,
    threshold: options.Threshold = None,
    measure: Measures = None,
    failure: options.Failure = "first-passage",
    horizon: Horizon = None,
    as_of: AsOf = None,
    history: History = False,
    at: options.At = None,
    quantiles: options.Quantiles = None,
    cost_ratio: options.CostRatio = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a .csv, .parquet or .json file.")
    ] = None,
    model: ModelFile = None,
    kind: options.Kind = None,
    direction: options.Direction = None,
    covariate: options.Covariates = None,
    law: options.Laws = None,
    anomalies: options.Anomalies = True,
    season: options.Season = "auto",
    state: Annotated[
        Path | None,
        _daily(metavar="FILE", help="Carry each unit's past in this Parquet file. Needs --model."),
    ] = None,
    restart: Annotated[
        list[str] | None,
        _daily(metavar="UNIT", help="Forget the past of a unit that was replaced. Repeatable."),
    ] = None,
) -> None:
    """Give each unit's remaining life, with a 90 % interval."""
    from ...workflows.data.large import LargeFleet
    from ...workflows.scoring.questions import check_question
    from ...workflows.tables.batches import Spool
    from ..files.writing import check_table_path, refuse_overwrite, write_parts
    from .job import Job

    if measure:
        refuse_with_measures(source, threshold=threshold, cost_ratio=cost_ratio, history=history or None)
    if state is not None and model is None:
        raise InputError(
            "--state needs --model, since a state belongs to one model. Make one with `jaxrul fit`."
        )
    if restart and state is None:
        raise InputError("--restart needs --state.")
    if history and state is not None:
        raise InputError("A state keeps no past forecasts, so --history needs the whole file and no --state.")
    horizons = options.horizons(horizon)
    question = {"at": options.planned(at), "cost_ratio": cost_ratio, **options.quantiles(quantiles)}
    check_question(failure, "accurate", question.get("quantiles", ()), horizons, threshold, cost_ratio)
    check_table_path(out)
    refuse_overwrite(out, [*source.paths, model, state])
    refuse_overwrite(state, [*source.paths, model])
    question |= {"failure": failure, "horizon": horizons, "as_of": as_of}
    if measure:
        fitting = {"direction": direction, "anomalies": anomalies, "season": season}
        fitting |= options.stresses(source, covariate, law, at)
        models, measured = models_and_measures(source, measure, model, kind, as_of, **fitting)
        del question["cost_ratio"]
        table = measures_table(models, measured, state, restart or [], anomalies=anomalies, **question)
        return _hand_over([lambda: table], out, next(iter(measured.fleets.values())).time_unit, horizons)
    stresses = covariate, law, at
    fitted, fleet, _ = model_and_fleet(
        source, threshold, model, kind, direction, stresses, as_of, anomalies, season, state is None
    )
    job = Job(fitted, threshold, direction, anomalies, history, question)
    with Spool() as spool:
        with progress() as report:
            if isinstance(fleet, LargeFleet):
                parts, notes, basis = fleet.map(job.score_batch, spool, report, fitted.time_unit)
            else:
                table, notes, basis = (
                    job.score(fleet, report) if state is None else job.advance(fleet, state, restart, report)
                )
                parts = [lambda: table]
        say(notes)
        if history:
            write_parts(parts, out)
        else:
            _hand_over(parts, out, basis[0], horizons)


def _hand_over(
    parts: Sequence[Callable[[], "pl.DataFrame"]], out: Path | None, time_unit: str | None, horizons: Any
) -> None:
    """Count the notes, show or write the table, and say how many failures to expect."""
    import polars as pl

    from ...workflows.scoring.notes import count_notes
    from ...workflows.scoring.table import horizon_name
    from ..files.writing import write_parts

    say(count_notes(part() for part in parts))
    if out is None and sys.stdout.isatty():
        from .terminal import show_lives

        show_lives(pl.concat([part() for part in parts]), time_unit)
    else:
        write_parts(parts, out)
    if horizons is not None:
        from ...workflows.decisions.spares import expected_failures

        table = pl.concat([part().select("^p_horizon.*$", "p_failed") for part in parts])
        if len(horizons) == 1:
            say(str(expected_failures(table)))
        for time in horizons if len(horizons) > 1 else ():
            say(f"Within {time:g}: {expected_failures(table.rename({horizon_name(time): 'p_horizon'}))}")
