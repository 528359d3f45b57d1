"""`--measure`: the fleets, models and states of several measures."""

import io
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ...workflows.errors import InputError
from . import options
from .console import progress, say
from .models import columns_for, files_for, load_model
from .reading import Source

if TYPE_CHECKING:
    from ...workflows.data.fleet import Fleet
    from ...workflows.fitting.result import Fit
    from ...workflows.tables.rows import Rows

Measures = Annotated[
    list[str] | None,
    typer.Option(
        "--measure",
        metavar="COLUMN=LIMIT",
        help="One of several measures, with its own limit. A unit fails at the first. Repeatable.",
    ),
]


class Measured(NamedTuple):
    """By the name of each measure, its readings and its limit."""

    fleets: dict[str, "Fleet"]
    limits: dict[str, str]

    def fitted(self, settings: dict[str, Any], as_of: str | None = None) -> dict[str, "Fit"]:
        from ...workflows.selection.measures import fit_measures

        known = {
            name: one if as_of is None else one.until(one.age_at(as_of)) for name, one in self.fleets.items()
        }
        with progress() as report:
            return fit_measures(known, self.limits, progress=report, **settings)


def refuse_with_measures(source: Source, **flags: Any) -> None:
    flags |= {"threshold_column": source.threshold_column}
    if given := [name for name, value in flags.items() if value is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for one measure, so it cannot go with --measure."
        )
    for name in ("system", "failed", "sensors"):
        if name in source.options:
            raise InputError(f"Give --measure or --{name}, not both.")


def _limits(settings: list[str], models: Any) -> dict[str, str]:
    from ...workflows.data.limits import written

    limits = options.pairs("--measure", settings, "wear=10")
    if len({name.casefold() for name in limits}) < len(settings):
        raise InputError("A measure is given twice. For two limits, write --measure COLUMN=LOW:HIGH.")
    if models is not None and not (isinstance(models, dict) and set(limits) <= set(models)):
        raise InputError(
            "The saved model is not one of these measures. Fit it with the same --measure flags."
        )
    for limit in limits.values():
        written(limit)
    return limits


def _rereadable(source: Source) -> Callable[[], Source]:
    """Standard input can be read only once, and each measure reads the data."""
    from ..files.folders import STDIN

    if STDIN not in map(str, source.paths) or sys.stdin is None or sys.stdin.isatty():
        return lambda: source
    content = sys.stdin.buffer.read()

    def again() -> Source:
        paths: Any = tuple(io.BytesIO(content) if str(one) == STDIN else one for one in source.paths)
        return replace(source, paths=paths)

    return again


def read_measures(
    source: Source, settings: list[str], anomalies: bool, models: Any = None, **columns: Any
) -> Measured:
    """Read each measure, with the columns that any saved `models` need, and print its notes."""
    limits = _limits(settings, models)
    again = _rereadable(source)
    fleets = {}
    time_unit = None
    for name in limits:
        if models is not None:
            columns = columns_for(models[name], source)
            time_unit = models[name].time_unit
        fleets[name] = again().read(measure=name, renewals=anomalies, **columns).in_time_unit(time_unit)
        time_unit = fleets[name].time_unit
        say([f"{name}: {note}" for note in fleets[name].notes])
    return Measured(fleets, limits)


def models_and_measures(
    source: Source,
    measures: list[str],
    model: Path | None,
    fitting: options.Fitting,
    at: list[str] | None,
    as_of: str | None,
) -> tuple[dict[str, Any], Measured]:
    """Load or fit a model of each measure, and read the data for them."""
    if model is not None:
        models = load_model(model, fitting)
        measured = read_measures(source, measures, fitting.anomalies, models)
        return {name: models[name] for name in measured.limits}, measured
    settings = fitting.arguments(source, at)
    measured = read_measures(source, measures, fitting.anomalies, covariates=settings["covariates"])
    fits = measured.fitted(settings, as_of)
    say([f"{name}: {note}" for name, result in fits.items() for note in result.notes])
    return {name: result.model for name, result in fits.items()}, measured


def daily_reader(
    source: Source, threshold: str | None, settings: list[str] | None, model: Path, fitting: options.Fitting
) -> tuple[Any, Any, Callable[[Any, Any], "Rows"]]:
    """The saved model and the limit, by name with measures; and what reads a batch for `Job.go_on`."""
    loaded = load_model(model, fitting)
    if not settings:
        return (
            loaded,
            threshold,
            lambda _, decided: files_for(loaded, source, threshold, fitting.anomalies, decided).rows(),
        )
    limits = _limits(settings, loaded)
    again = _rereadable(source)

    def read(name: str, decided: Any) -> "Rows":
        return again().open(measure=name, **columns_for(loaded[name], source, decided)).rows()

    return {name: loaded[name] for name in limits}, limits, read
