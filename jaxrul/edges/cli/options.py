"""Options that several commands share, and the fit that they ask for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ...workflows.errors import InputError
from .console import progress, say
from .reading import Source

if TYPE_CHECKING:
    from ...workflows.data.fleet import Fleet
    from ...workflows.data.large import LargeFleet
    from ...workflows.fitting.result import Fit


Way = Literal["up", "down"]


def panel(name: str) -> Callable[..., Any]:
    """Makes the options that `--help` shows under this heading."""
    return partial(typer.Option, rich_help_panel=name)


Threshold = Annotated[
    str | None,
    typer.Option(
        metavar="X",
        help="The level at which a unit has failed, a share of its starting level such as 80%, or two limits "
        "such as --threshold=-0.5:0.5.",
    ),
]
At = Annotated[
    list[str] | None,
    typer.Option("--at", metavar="COLUMN=VALUE", help="The stress or condition from now on. Repeatable."),
]
Schedule = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A table of time, covariates and any unit: the stress from then on."),
]
Quantiles = Annotated[
    str | None,
    typer.Option(metavar="P,P,...", help="The quantiles of life to give, such as 0.1,0.5."),
]
CostRatio = Annotated[
    float | None,
    typer.Option(metavar="R", help="Say when to replace, if a failure costs R planned replacements."),
]
TableFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a .csv, .xlsx, .parquet or .json file.")
]
Failure = Annotated[
    Literal["first-passage", "last-exit"],
    typer.Option(help="Fail on first reaching the threshold, or on leaving it for good."),
]
Kind = Annotated[
    str | None,
    typer.Option(
        "--kind",
        metavar="KIND",
        help="auto (the default), plain, random-drift, noisy, linear, box-cox, power, exponential, "
        "multimode, gamma or inverse-gaussian.",
    ),
]
Direction = Annotated[Way | None, typer.Option(help="The way wear goes. Inferred by default.")]
Covariates = Annotated[
    list[str] | None,
    typer.Option(
        "--covariate",
        metavar="COLUMN",
        help="A column, such as load, that sets a unit's rate of wear. Repeatable.",
    ),
]
Laws = Annotated[
    list[str] | None,
    typer.Option(
        "--law",
        metavar="COLUMN=LAW",
        help="How a covariate acts: log-linear (the default), power, arrhenius (in Celsius) or "
        "arrhenius-kelvin. Repeatable.",
    ),
]
Anomalies = Annotated[
    bool,
    typer.Option(
        help="Tell outliers, level shifts, renewals and change points from wear, which is the default."
    ),
]
Season = Annotated[
    Literal["auto", "yearly", "daily", "none"],
    typer.Option(help="With dates: look for a swing in the readings (auto), or fit this one."),
]


@dataclass(frozen=True)
class Fitting:
    """The flags that say how to fit, which every command that takes data has."""

    kind: Kind = None
    direction: Direction = None
    covariate: Covariates = None
    law: Laws = None
    anomalies: Anomalies = True
    season: Season = "auto"

    def arguments(self, source: Source, at: list[str] | None = None) -> dict[str, Any]:
        """The same, as `fit` takes them."""
        return {
            "kind": self.kind or "auto",
            "direction": self.direction,
            "anomalies": self.anomalies,
            "season": self.season,
            **stresses(source, self.covariate, self.law, at),
        }


class _Scheduled(Fitting):
    """A fit for a schedule, which needs a clock of exposure."""

    def arguments(self, source: Source, at: list[str] | None = None) -> dict[str, Any]:
        return super().arguments(source, at) | {"exposure": True}


def scheduled(schedule: Path | None, fitting: Fitting, model: Path | None) -> tuple[Any, Fitting]:
    """The table of --schedule, and the flags of a fit that has its covariates unless there is a model."""
    if schedule is None:
        return None, fitting
    from ...workflows.scoring.schedules import stress_columns
    from ...workflows.tables.timetables import Timetable
    from ..files.reading import small_table

    table = small_table(schedule)
    if model is not None:
        return table, fitting
    names = fitting.covariate or list(stress_columns(Timetable(table, "schedule", {})))
    return table, _Scheduled(**vars(replace(fitting, covariate=names)))


def pairs(flag: str, settings: list[str] | None, example: str) -> dict[str, Any]:
    """What a flag that repeats says of each column."""
    found = {}
    for setting in settings or ():
        column, _, value = (part.strip() for part in setting.rpartition("="))
        if not column or not value:
            raise InputError(f"{flag} takes a column and a value, such as {example}; not {setting!r}.")
        found[column] = value
    return found


def stresses(
    source: Source, covariates: list[str] | None, laws: list[str] | None, at: list[str] | None = None
) -> dict[str, Any]:
    """A fit's `covariates` and `laws`. --law names a covariate, as does --at unless it is a condition."""
    named = pairs("--law", laws, "celsius=arrhenius")
    others = [name for name in planned(at) if name not in source.options.get("condition", ())]
    return {"covariates": list(dict.fromkeys([*(covariates or ()), *named, *others])), "laws": named}


def planned(at: list[str] | None) -> dict[str, Any]:
    return pairs("--at", at, "load=2")


def quantiles(text: str | None) -> dict[str, Any]:
    """The argument `quantiles`, if the flag was given."""
    try:
        return {} if text is None else {"quantiles": list(dict.fromkeys(map(float, text.split(","))))}
    except ValueError:
        raise InputError(
            f"--quantiles takes numbers between 0 and 1, such as 0.1,0.5; not {text!r}."
        ) from None


def horizons(text: str | None) -> list[float] | None:
    """The argument `horizon`, if the flag was given."""
    try:
        return None if text is None else list(dict.fromkeys(map(float, text.split(","))))
    except ValueError:
        raise InputError(f"--horizon takes a time, or several such as 30,90; not {text!r}.") from None


def opened(
    source: Source, threshold: str | None, needs_threshold: bool, anomalies: bool, **overrides: Any
) -> "LargeFleet":
    """Check that there is one threshold, and find the files."""
    if threshold is not None and source.threshold_column is not None:
        raise InputError("Give --threshold or --threshold-column, not both.")
    if needs_threshold and threshold is None and not {"threshold", "failed", "events"} & set(source.options):
        raise InputError(
            "A failure threshold is needed: give --threshold or --threshold-column, or --failed to learn one."
        )
    from ...workflows.data.limits import written

    written(threshold)
    return source.open(renewals=anomalies, **overrides)


def read(files: "LargeFleet", time_unit: str | None = None) -> "Fleet":
    """Read all the data and print its notes. Dated readings are restated in `time_unit`."""
    fleet = files.whole().in_time_unit(time_unit)
    say(fleet.notes)
    return fleet


def to_fit(
    source: Source, threshold: str | None, settings: dict[str, Any], needs_threshold: bool = True
) -> "LargeFleet":
    """The files, with the columns that these arguments of `fit` need."""
    return opened(
        source, threshold, needs_threshold, settings["anomalies"], covariates=settings["covariates"]
    )


def fitted(fleet: "Fleet", threshold: str | None, settings: dict[str, Any]) -> "Fit":
    from ...workflows.selection.fit import fit

    with progress() as report:
        return fit(fleet, threshold=threshold, progress=report, **settings)
