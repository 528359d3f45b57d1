"""The model of a command that forecasts: from `--model`, or fitted to its data."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...workflows.errors import InputError
from . import options
from .console import say
from .reading import Source

if TYPE_CHECKING:
    from ...kernels.processes import Process
    from ...workflows.data.large import LargeFleet

ModelFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A saved model. Without one, the data are fitted.")
]


def columns_for(model: "Process", source: Source, decided: Any = None) -> dict[str, Any]:
    """The arguments of the reader that give a saved model its columns, and any that a state has `decided`."""
    from ...workflows.scoring.groups import stresses_of
    from ...workflows.scoring.measurement import reader_options

    decided = json.loads(model.columns or "{}") | dict(decided or {})
    columns: dict[str, Any] = {"covariates": stresses_of(model), "decided": decided, **reader_options(model)}
    if model.groups is not None:
        columns["group"] = source.options.get("group", model.groups.column)
    return columns


def load_model(path: Path, fitting: options.Fitting) -> Any:
    from ..files.models import load

    if fitting.kind is not None or fitting.covariate or fitting.law or fitting.season != "auto":
        raise InputError(
            "--model is already fitted, so it takes neither --kind, --covariate, --law nor --season."
        )
    return load(path)


def files_for(
    model: Any, source: Source, threshold: str | None, anomalies: bool, decided: Any = None
) -> "LargeFleet":
    """The files, with the columns that a saved model needs."""
    if isinstance(model, dict):
        raise InputError(
            f"The model has the measures {', '.join(model)}. Give each its limit with --measure."
        )
    files = options.opened(
        source, threshold, model.limit is None, anomalies, **columns_for(model, source, decided)
    )
    if source.options.get("time_unit") and model.time_unit:
        say(f"Ages and lives are in the model's unit, {model.time_unit}, whatever --time-unit says.")
    return files


def model_and_fleet(
    source: Source,
    threshold: str | None,
    model: Path | None,
    fitting: options.Fitting,
    at: list[str] | None,
    as_of: str | None,
    in_batches: bool = False,
) -> tuple["Process", Any, Any]:
    """Load or fit the model, and read the data for it. The last part is the fit, if there was one.

    With `in_batches`, a large fleet is left unread as a `LargeFleet`, and any fit is to a sample of it.
    """
    if model is not None:
        loaded = load_model(model, fitting)
        files = files_for(loaded, source, threshold, fitting.anomalies)
        return loaded, files if in_batches and files.is_large else options.read(files, loaded.time_unit), None
    settings = fitting.arguments(source, at)
    files = options.to_fit(source, threshold, settings)
    # A sample could miss the few failures, or a small group.
    sampled = in_batches and files.is_large and not {"failed", "events", "group"} & set(source.options)
    fleet = files.sample() if sampled else options.read(files)
    if sampled:
        say(f"The model is fitted to {len(fleet):,} units that were picked at random.")
    result = options.fitted(fleet if as_of is None else fleet.until(fleet.age_at(as_of)), threshold, settings)
    say(result.notes if result.members else [f"Fitted the kind {result.kind}.", *result.notes])
    return result.model, files if sampled else fleet, result
