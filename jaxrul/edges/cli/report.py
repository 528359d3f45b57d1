"""`jaxrul report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import options
from .console import progress, say
from .measures import Measures, daily_reader, models_and_measures, refuse_with_measures
from .models import ModelFile, model_and_fleet
from .predict import AsOf, Restart, StateFile, check_state_flags
from .reading import Source, reads_data

_page = options.panel("The page")


@reads_data
def report(
    source: Source,
    fitting: options.Fitting,
    threshold: options.Threshold = None,
    measure: Measures = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .html file to write.")] = Path("report.html"),
    failure: options.Failure = "first-passage",
    horizon: Annotated[
        float | None,
        typer.Option(
            metavar="H", help="Count demand within this time. By default, about a quarter of a life."
        ),
    ] = None,
    as_of: AsOf = None,
    at: options.At = None,
    schedule: options.Schedule = None,
    quantiles: options.Quantiles = None,
    cost_ratio: options.CostRatio = None,
    model: ModelFile = None,
    state: StateFile = None,
    restart: Restart = None,
    backtest: Annotated[
        bool,
        _page(
            "--backtest/--no-backtest", help="Test forecasts on held-out units, which takes five more fits."
        ),
    ] = True,
    most_units: Annotated[
        int | None,
        _page(metavar="N", min=2, help="Backtest on a sample of this size. Large fleets are sampled anyway."),
    ] = None,
    title: Annotated[str | None, _page(metavar="TEXT", help="The heading.")] = None,
    time_label: Annotated[
        str | None, _page(metavar="WORD", help="What plain ages count, such as hours or cycles.")
    ] = None,
) -> None:
    """Write one HTML page: the units to attend to, the parts needed, and the evidence for them."""
    from ...workflows.scoring.questions import Question
    from ..files.writing import refuse_overwrite
    from ..html.page import check_request
    from ..html.page import report as write
    from .job import Job

    refuse_overwrite(out, [*source.inputs, model, state, schedule])
    check_request(out, failure, horizon)
    check_state_flags(source, model, state, restart)
    if measure:
        refuse_with_measures(source, threshold=threshold, cost_ratio=cost_ratio)
    stress, fitting = options.scheduled(schedule, fitting, model)
    limits: Any = threshold
    fleet: Any = None
    result = None
    read = None
    if model is not None and state is not None:
        fitted, limits, read = daily_reader(source, threshold, measure, model, fitting)
    elif measure:
        fitted, (fleet, limits) = models_and_measures(source, measure, model, fitting, at, as_of)
    else:
        fitted, fleet, result = model_and_fleet(source, threshold, model, fitting, at, as_of)

    def write_page(fleet: Any) -> None:
        write(
            fleet,
            limits,
            out,
            model=result or fitted,
            kind=result.kind if result else None,
            failure=failure,
            direction=fitting.direction,
            horizon=horizon,
            as_of=as_of,
            at=options.planned(at),
            schedule=stress,
            cost_ratio=cost_ratio,
            **options.quantiles(quantiles),
            anomalies=fitting.anomalies,
            season=fitting.season,
            backtest=backtest,
            most_units=most_units,
            title=title,
            time_label=time_label,
            progress=shown,
        )

    with progress() as shown:
        if state is not None and read is not None:
            job = Job(fitted, limits, fitting.direction, fitting.anomalies, False, Question(progress=shown))
            job.go_on(state, read, restart or [], write_page)
        else:
            write_page(fleet)
    say(f"Wrote the report to {out}.")
