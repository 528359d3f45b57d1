"""`jaxrul report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import options
from .console import progress, say
from .measures import Measures, models_and_measures, refuse_with_measures
from .models import ModelFile, model_and_fleet
from .predict import AsOf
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
            metavar="H", help="Count failures within this time. By default, about a quarter of a life."
        ),
    ] = None,
    as_of: AsOf = None,
    at: options.At = None,
    quantiles: options.Quantiles = None,
    cost_ratio: options.CostRatio = None,
    model: ModelFile = None,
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
    """Write one HTML page: the units to attend to, the fleet forecast, and the evidence for them."""
    from ..files.writing import refuse_overwrite
    from ..html.page import check_request
    from ..html.page import report as write

    refuse_overwrite(out, [*source.paths, model])
    check_request(out, failure, horizon)
    limits: Any = threshold
    if measure:
        refuse_with_measures(source, threshold=threshold, cost_ratio=cost_ratio)
        fitted, (fleet, limits) = models_and_measures(source, measure, model, fitting, at, as_of)
        result = None
    else:
        fitted, fleet, result = model_and_fleet(source, threshold, model, fitting, at, as_of)
    with progress() as shown:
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
    say(f"Wrote the report to {out}.")
