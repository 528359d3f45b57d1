"""`jaxrul life`."""

import sys
from typing import Annotated, Any

import typer

from ...workflows.errors import InputError
from . import options
from .console import progress, say
from .models import ModelFile, model_and_fleet
from .reading import Source, reads_data


@reads_data
def life(
    source: Source,
    fitting: options.Fitting,
    threshold: options.Threshold = None,
    at: options.At = None,
    quantiles: options.Quantiles = None,
    confidence: Annotated[
        float,
        typer.Option(metavar="P", help="The chance that the limits hold the true quantile, such as B10."),
    ] = 0.9,
    failure: options.Failure = "first-passage",
    out: options.TableFile = None,
    model: ModelFile = None,
    start: Annotated[
        float | None, options.panel("The model")(metavar="X", help="The known level at age 0.")
    ] = None,
) -> None:
    """Give the life of a new unit, such as B10 and the median, with confidence limits."""
    from ...workflows.decisions.new_life import new_life
    from ...workflows.fitting.destructive import is_destructive
    from ..files.writing import check_table_path, refuse_overwrite, write_table

    check_table_path(out)
    refuse_overwrite(out, [*source.inputs, model])
    asked: dict[str, Any] = {
        "at": options.planned(at),
        "confidence": confidence,
        **options.quantiles(quantiles),
    }
    if model is None:
        asked |= {"start": start, **fitting.arguments(source, at)}
        fleet = options.read(options.to_fit(source, threshold, asked))
        if is_destructive(fleet):
            asked |= {end: source.options.get(end) for end in ("floor", "ceiling")}
    elif start is not None:
        raise InputError("--model is already fitted, so it takes no --start.")
    else:
        asked["model"], fleet, _ = model_and_fleet(source, threshold, model, fitting, at, None)
        asked |= {"direction": fitting.direction, "anomalies": fitting.anomalies}
    with progress() as report:
        found = new_life(fleet, threshold, failure=failure, progress=report, **asked)
    say(found.notes)
    if out is None and sys.stdout.isatty():
        from .terminal import show_new_life

        show_new_life(found.table, confidence, fleet.time_unit)
    else:
        write_table(found.table, out)
