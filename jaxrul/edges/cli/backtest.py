"""`jaxrul backtest`."""

from pathlib import Path
from typing import Annotated

import typer

from . import options
from .console import progress
from .measures import Measures, read_measures, refuse_with_measures
from .reading import Source, reads_data


@reads_data
def backtest(
    source: Source,
    fitting: options.Fitting,
    threshold: options.Threshold = None,
    measure: Measures = None,
    fraction: Annotated[
        list[float] | None,
        typer.Option(
            metavar="SHARE", help="Forecast at this share of life; 0.5, 0.7 and 0.9 by default. Repeatable."
        ),
    ] = None,
    folds: Annotated[
        int, typer.Option(metavar="N", help="The number of groups that are held out in turn.")
    ] = 5,
    most_units: Annotated[
        int | None, typer.Option(metavar="N", min=2, help="Use a sample of the units.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write the forecasts of known lives to a .csv, .parquet or .json file."
        ),
    ] = None,
    failure: options.Failure = "first-passage",
    young: Annotated[
        bool,
        typer.Option("--young", help="Cut every history at 60 % of the median life, and forecast the rest."),
    ] = False,
    lone: Annotated[
        bool,
        typer.Option(
            "--lone", help="Fit each unit alone, up to 60 and 85 % of its life, and forecast the rest."
        ),
    ] = False,
) -> None:
    """Measure the error and coverage of forecasts on units that the fit did not see."""
    from ...workflows.evaluation.backtest import backtest as run
    from ..files.writing import check_table_path, refuse_overwrite, write_table

    check_table_path(out)
    refuse_overwrite(out, source.inputs)
    settings = fitting.arguments(source)
    if fraction:
        settings["fractions"] = fraction
    if measure:
        refuse_with_measures(source, threshold=threshold)
        fleet, limits = read_measures(source, measure, fitting.anomalies, covariates=settings["covariates"])
    else:
        fleet = options.read(options.to_fit(source, threshold, settings))
        limits = threshold
    settings |= {"failure": failure, "folds": folds, "most_units": most_units, "young": young, "lone": lone}
    with progress() as report:
        result = run(fleet, limits, progress=report, **settings)
    if out is not None:
        write_table(result.predictions, out)
    print(result.summary())
