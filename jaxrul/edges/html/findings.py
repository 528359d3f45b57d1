"""Works out everything that the report says, apart from how it is said."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ...kernels.processes import GrowingProcess, Mixture, Process, Wiener
from ...workflows.data.fleet import Fleet
from ...workflows.data.limits import first_reading_outside
from ...workflows.data.observed import last_readings
from ...workflows.decisions.demand import Demand, demand_of
from ...workflows.decisions.new_life import NewLife, new_life
from ...workflows.errors import InputError
from ...workflows.evaluation.backtest import Backtest, backtest
from ...workflows.evaluation.residuals import FitCheck
from ...workflows.fitting.plan import OPTIONAL
from ...workflows.fitting.result import Fit
from ...workflows.scoring.groups import stresses_of
from ...workflows.scoring.predict import tabulate
from ...workflows.scoring.questions import Question
from ...workflows.scoring.snapshot import Snapshot
from ...workflows.scoring.stresses import effect_of
from ..display import most_urgent_first
from ..plots.curves import Subject
from .periods import Periods, periods_until

_PLOTTED = np.linspace(0, 1, 9)[:-1]  # Shares of the horizon.
_ENOUGH_CROSSED = 100
_SAMPLE_LIMITS = (200, 2000)


@dataclass(frozen=True, eq=False)
class Findings:
    """All that the page shows.

    Attributes:
        about: The model, and the readings up to the question's `as_of`.
        table: From `predict`, most urgent first, with each unit's threshold, position and last_read.
        demand: Its first horizons are the ends of the `periods`, and the rest are for the plot.
        backtest, new_life: The result, or a sentence on why there is none.
        restated: If the readings were restated at one condition, a sentence that says so.
        from_state: Whether the readings are only those that a state remembers.
    """

    about: Subject
    threshold: Any
    question: Question
    fit: Fit | None
    table: pl.DataFrame
    periods: Periods
    demand: Demand
    notes: tuple[str, ...]
    check: FitCheck
    backtest: Backtest | str
    new_life: NewLife | str
    restated: str | None
    from_state: bool

    @property
    def horizon(self) -> float:
        return float(self.periods.ends[-1])

    def having(self, *statuses: str) -> pl.DataFrame:
        return self.table.filter(pl.col("status").is_in(statuses))

    @property
    def past(self) -> pl.DataFrame:
        """The units that have failed, or are more likely than not past the threshold."""
        return self.having("in service", "failed").filter(pl.col("p_failed") >= 0.5)

    @property
    def running(self) -> pl.DataFrame:
        units = self.having("in service").filter(pl.col("p_failed") < 0.5)
        return units.sort("replace_in", maintain_order=True) if "replace_in" in units else units

    @property
    def unscored(self) -> pl.DataFrame:
        return self.having("in service").filter(pl.col("p_failed").is_null())


def forecasts(
    known: Snapshot, limits: Any, question: Question
) -> tuple[pl.DataFrame, Periods, Demand, tuple[str, ...]]:
    """The `table`, `periods`, `demand` and `notes` of the findings."""
    fleet = known.fleet
    horizon = question.horizon
    table, found = tabulate(known, limits, question)
    if table["p_failed"].null_count() == table.height:
        raise InputError("The model can score none of the units, so there is nothing to report.")
    if horizon is None:
        horizon = default_horizon(table)
        table = tabulate(known, limits, question._replace(horizon=horizon)).table
    periods = periods_until(fleet, question.as_of, horizon)
    demand = demand_of(known, limits, question._replace(horizon=[*periods.ends, *horizon * _PLOTTED]))[0]
    last = last_readings(fleet)[0]
    table = table.with_columns(
        threshold=pl.Series(np.array(limits.level)),
        position=pl.int_range(pl.len()),
        last_read=pl.Series(last, nan_to_null=True) if fleet.origins is None else fleet.dates(last),
    )
    return most_urgent_first(table), periods, demand, (*fleet.notes, *found)


def try_new_life(
    fleet: Fleet, threshold: Any, model: Process, fit: Fit | None, season: str, **options: Any
) -> NewLife | str:
    """What `jaxrul life` gives, or why not. A model not just fitted by `auto` is taken as right."""
    if fit is not None and fit.kind == "auto":
        options |= _refit_options(model, "auto") | {"season": season}
    else:
        options["model"] = model
    try:
        return new_life(fleet, threshold, **options)
    except InputError as error:
        return str(error)


def default_horizon(table: pl.DataFrame) -> float:
    """A round number near a quarter of the typical whole life, or more if nothing would fail that soon."""
    whole = (
        table.select(pl.coalesce("first_crossed", pl.col("time") + pl.col("rul_q50"))).to_series().to_numpy()
    )
    ages = table["time"].drop_nulls().to_numpy()
    left = table["rul_q50"].to_numpy()
    whole = whole[np.isfinite(whole) & (whole > 0)]
    left = left[np.isfinite(left) & (left > 0)]
    quarter = float(np.median(whole) if len(whole) else np.abs(ages).max()) / 4 or 1.0
    steps = 10.0 ** math.floor(math.log10(quarter)) * np.array([1, 2, 5, 10, 20, 50])
    nearest = int(np.argmin(np.abs(np.log(steps / quarter))))
    reaching = int(np.searchsorted(steps, left.min())) if len(left) else 0
    return float(steps[np.clip(reaching, nearest, nearest + 2)])


def _refit_options(model: Any, kind: str | None) -> dict[str, Any]:
    """How to fit a model like this one again."""
    options: dict[str, Any] = {"covariates": stresses_of(model)}
    effect = effect_of(model)
    if effect is not None and effect.laws:
        options["laws"] = dict(zip(effect.names, effect.laws, strict=True))
    options["exposure"] = model.exposure is not None
    if isinstance(model, GrowingProcess):
        return {"kind": kind or model.kind, "free": ["drift_cov"] if model.drift_cov else [], **options}
    if kind is not None or isinstance(model, Mixture):
        return {"kind": kind or "auto", **options}
    if not isinstance(model, Wiener):  # A user's process is fitted again from its values.
        return {"kind": model, **options}
    present = {name: getattr(model, name) for name in OPTIONAL if getattr(model, name) is not None}
    free = [name for name, value in present.items() if name == "box_cox" or np.any(value)]
    start = None if model.start is None else float(model.start)
    return {"kind": "plain", "trend": model.trend, "free": free, "start": start, **options}


def try_backtest(
    about: Subject, threshold: Any, kind: str | None, most_units: int | None, **options: Any
) -> Backtest | str:
    """The backtest of the kind, or without one of the model's own form; or why there can be none."""
    model, fleet, limits, direction, anomalies = about
    if model.sensors is not None:
        return "A backtest would learn the health index five more times, so it is left to jaxrul backtest."
    if fleet.failed is None and limits.spread is not None:
        return "These data record no failures, so there is no known life to test forecasts against."
    ended = first_reading_outside(fleet, limits, about.sign) if fleet.failed is None else fleet.failed
    crossed = np.count_nonzero(~np.isnan(ended))
    if len(fleet) < 2:
        return (
            "There is only one unit, and a backtest needs others to fit the model on while one is held out."
        )
    if not crossed:
        return (
            "No unit has crossed the threshold yet, so there is no known life to test forecasts against. "
            "A backtest with a nearer threshold, one that some units have passed, is the next best evidence."
        )
    # Only units that crossed are forecast, so the rarer they are, the larger the sample must be.
    most_units = most_units or int(np.clip(_ENOUGH_CROSSED * len(fleet) / crossed, *_SAMPLE_LIMITS))
    options |= _refit_options(model, kind) | {"anomalies": anomalies}
    try:
        return backtest(fleet, threshold, direction=direction, most_units=most_units, **options)
    except InputError as error:
        sample = f" on a sample of {most_units:,} units" if len(fleet) > most_units else ""
        return f"The backtest could not be run{sample}. {error}"
