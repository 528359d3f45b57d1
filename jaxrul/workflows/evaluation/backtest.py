"""Forecasts for units whose lives are known, made without their future or their help."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure
from ...kernels.processes import Process
from ..arrays import Floats, Indices, Mask
from ..batching.backend import double_precision
from ..data.adjustments import until_adjusted
from ..data.direction import check_direction
from ..data.fleet import Fleet, check_fleet
from ..data.stress import changing
from ..errors import InputError
from ..preprocessing.conditions import describe_reference, fit_condition
from ..preprocessing.seasons import SeasonChoice, check_season
from ..progress import Progress, silent
from ..scoring.measurement import restated
from ..scoring.measures import check_names
from ..scoring.questions import check_question
from ..scoring.systems import refuse_systems
from ..selection.options import covariate_names
from ..tables.labels import natural_order
from .known_lives import Method, OwnMethod, Systems, Units
from .scores import FollowUp, age_only_quantiles, paired_differences, score_forecasts, summarise_scores

_FRACTIONS = (0.5, 0.7, 0.9)
_LONE_FRACTIONS = (0.6, 0.85)
_YOUNG_FRACTIONS = (0.6,)  # Of the median life.
_MOST_LONE_UNITS = 30  # Each forecast takes a fit of its own.
_LEAST_LONE_READINGS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` found.

    Attributes:
        predictions: A row for each forecast of a unit that failed: unit, fraction, time, life, true_rul,
            rul_q05, rul_q50, rul_q95, `pit` (the forecast CDF at the truth), its scores, and its `fold`.
        baseline: The same for forecasts from the other units' lives and this unit's age alone.
        scores: A row for the model and one for the baseline. docs/backtest.md defines the columns.
        n_units: The units in the backtest.
        n_never_crossed: Units whose readings never reach the threshold.
        notes: What was sampled or left out, and any reason to doubt the scores.
        censored, baseline_censored: The forecasts of those units. Their `life` and `true_rul` run to the last
            reading, and so are lower bounds.
    """

    predictions: pl.DataFrame
    baseline: pl.DataFrame
    scores: pl.DataFrame
    n_units: int
    n_never_crossed: int
    notes: tuple[str, ...]
    censored: pl.DataFrame
    baseline_censored: pl.DataFrame

    @property
    def error(self) -> float:
        """The mean of min(1, |median − true remaining life| / true life), allowing for censoring."""
        return self.scores["error"][0]

    @property
    def coverage(self) -> float:
        """The share of true remaining lives inside the 5 to 95 % interval."""
        return self.scores["coverage"][0]

    def compare(self, other: "Backtest | None" = None, confidence: float = 0.95) -> pl.DataFrame:
        """How much more this method loses than another on the same forecasts. Below 0, it is the better.

        The interval takes units as independent, and allows for the forecasts of one unit erring together.

        Args:
            other: A backtest of the same fleet, threshold and protocol. By default, the age-only baseline.
            confidence: That of the interval.

        Returns:
            A row for each `score`, with the paired `difference` and its `low` and `high` limits.
        """
        if not isinstance(other, Backtest | None):
            raise InputError(f"A backtest is compared with another, not with {type(other).__name__}.")
        if not 0 < confidence < 1:
            raise InputError(f"The confidence must be between 0 and 1, such as 0.95, not {confidence}.")
        own = _every_forecast(self.predictions, self.censored)
        if other is None:
            theirs = _every_forecast(self.baseline, self.baseline_censored)
        else:
            theirs = _every_forecast(other.predictions, other.censored)
        pairs = own.join(theirs, ["unit", "fraction", "life", "running"])
        if pairs["running"].all():
            raise InputError(
                "These backtests share no known life. Give both one fleet, threshold and protocol."
            )
        return paired_differences(pairs, confidence)

    def __repr__(self) -> str:
        return f"Backtest(error={self.error:.1%}, coverage={self.coverage:.0%})"

    def summary(self) -> str:
        """The scores as a few lines of text."""
        lines = [
            f"{self.predictions.height:,} forecasts of held-out units. "
            f"{self.n_never_crossed:,} of {self.n_units:,} units never crossed the threshold.",
            "",
            f"{'':24}" + "".join(f"{name:>14}" for name in self.scores["forecast"]),
        ]
        for column, (label, share) in SCORE_LABELS.items():
            cells = (
                "-" if value is None else f"{value:.1%}" if share else f"{value:.4g}"
                for value in self.scores[column]
            )
            lines.append(f"{label:24}" + "".join(f"{cell:>14}" for cell in cells))
        _, difference, low, high = self.compare().row(0)
        lines += ["", f"Error less that of age alone: {difference:+.1%} of a life"]
        lines[-1] += f" (95 % interval {low:+.1%} to {high:+.1%})." if np.isfinite(low) else "."
        return "\n".join([*lines, *self.notes])


def _every_forecast(failed: pl.DataFrame, running: pl.DataFrame) -> pl.DataFrame:
    both = pl.concat([failed.with_columns(running=False), running.with_columns(running=True)])
    return both.cast({"unit": pl.String})


SCORE_LABELS = {
    "error": ("Error, share of life", True),
    "coverage": ("90 % interval coverage", True),
    "width": ("Median interval width", False),
    "crps": ("CRPS", False),
    "rmse": ("RMSE", False),
    "relative_error": ("Relative error", True),
    "mse": ("Density-weighted MSE", False),
    "alpha_lambda": ("Alpha-lambda accuracy", True),
}
"""Each score's name for people, and whether it is a share."""


class _Round(NamedTuple):
    """One fit, and the forecasts that it makes."""

    training: Mask  # Whether each unit is fitted,
    today: float  # and up to what age.
    units: Indices
    shares: Floats  # Of each forecast unit's life or record, at which it is forecast.


def _fold_rounds(tested: Mask, fractions: Sequence[float], folds: int) -> list[_Round]:
    fold = (np.cumsum(tested) - 1) % folds
    rounds = []
    for held in range(fold[tested].max() + 1):
        units = np.flatnonzero(tested & (fold == held))
        shares = np.tile(fractions, len(units))
        rounds.append(_Round(tested & (fold != held), np.inf, units.repeat(len(fractions)), shares))
    return rounds


def _young_round(subjects: Units, share: float) -> _Round:
    today = share * float(np.median(np.nan_to_num(subjects.lives, nan=np.inf)))
    if not np.isfinite(today):
        raise InputError(
            "The young protocol cuts at a share of the median life, so most units must reach the threshold. "
            "Try a nearer threshold."
        )
    training = subjects.fleet.until(today).lengths >= 2
    ends = _ends(subjects)
    units = np.flatnonzero(training & (ends > today))
    return _Round(training, today, units, today / ends[units])


def _ends(subjects: Units | Systems) -> Floats:
    """The age at failure, or else at the last reading."""
    return np.where(np.isnan(subjects.lives), subjects.ages[1], subjects.lives)


def _lone_rounds(fleet: Fleet, lives: Floats, fractions: Sequence[float]) -> list[_Round]:
    failed = np.flatnonzero(~np.isnan(lives))
    rounds = []
    for unit in failed[:: -(-len(failed) // _MOST_LONE_UNITS)]:
        for share in fractions:
            today = float(share * lives[unit])
            if len(fleet.select([unit]).until(today).times) >= _LEAST_LONE_READINGS:
                rounds.append(
                    _Round(np.arange(len(fleet)) == unit, today, np.array([unit]), np.array([share]))
                )
    if not rounds:
        raise InputError(
            f"The lone protocol needs a unit with {_LEAST_LONE_READINGS} readings before its forecast. "
            "Try a later share of life."
        )
    return rounds


def backtest(
    fleet: Fleet | Mapping[str, Fleet],
    threshold: Any = None,
    kind: str | Process | Method = "auto",
    *,
    method: Method | str | None = None,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    fractions: Sequence[float] | None = None,
    folds: int = 5,
    alpha: float = 0.2,
    most_units: int | None = None,
    anomalies: bool = True,
    season: SeasonChoice = "auto",
    young: bool = False,
    lone: bool = False,
    progress: Progress = silent,
    **fit_options: Any,
) -> Backtest:
    """Score a kind, or a method of your own, on units that it was not fitted on.

    In label order, unit i is in fold i mod `folds`, and each fold is forecast by a fit to the others. A
    unit's true life is the age at which its readings, joined by lines, first cross the threshold; or
    where the fleet records failures, the age of its failure. A unit that is still running is forecast too,
    and counts against a forecast as far as it has outlived it.

    Args:
        fleet: The readings, with time as each unit's age. If they were read with `system`, whole systems are
            held out and forecast. For several measures, give mappings here and as the threshold.
        threshold: As `predict` takes it. A share is of each life's first sound reading. Without one, each
            fold learns the limit from the failures of the others.
        kind: The kind of model, as `fit` takes it; or in its place, your `method`.
        method: Your own `method(training, asked, threshold, probabilities)`. From two `Fleet`s, it gives the
            quantiles of each asked unit's life after its last reading, of shape (unit, probability). It is
            called once for each fold and fraction. NaN counts as a miss. Text goes to `fit`.
        failure: "first-passage", or "last-exit": the age from which the readings stay past the threshold.
        direction: "up" or "down". By default it is inferred.
        fractions: Forecast from the readings up to these shares of the true life: by default 0.5, 0.7
            and 0.9, or with `lone`, 0.6 and 0.85. With `young`, shares of the median life: by default 0.6.
        folds: How many groups of units are held out in turn; at least 2.
        alpha: The tolerance of α-λ accuracy, as a share of the true remaining life.
        most_units: Test on a random sample of this many units, the same every time.
        anomalies: As for `fit`.
        season: As for `fit`.
        young: Test a fleet that has hardly begun to fail. Every history is cut at a share of the median
            life, and one fit to those readings forecasts the units then running. `folds` goes unused.
        lone: Test a unit that has no fleet. Each of up to 30 failed units is forecast by a fit to its own
            earlier readings alone. `folds` goes unused, and one unit is enough.
        progress: Called with the task's name and the share done.
        fit_options: Passed to `fit`.

    Returns:
        A `Backtest`, with the `error`, the `coverage` and every forecast.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> jaxrul.backtest(fleet, 6.0, "linear")
        Backtest(error=5.2%, coverage=93%)
    """
    check_direction(direction)
    check_season(season)
    check_question(failure, "accurate", (), None, threshold)
    if young and lone:
        raise InputError("A backtest follows one protocol, so give young or lone, not both.")
    if fractions is None:
        fractions = _LONE_FRACTIONS if lone else _YOUNG_FRACTIONS if young else _FRACTIONS
    if not len(fractions) or not all(0 < share < 1 for share in fractions):
        raise InputError(f"The fractions of life lie between 0 and 1; got {list(fractions)}.")
    fractions = sorted(set(fractions))
    own = kind if callable(kind) and not isinstance(kind, Process) else method if callable(method) else None
    if own is not None and (fit_options or kind not in ("auto", own)):
        raise InputError("A method of your own does its own fitting, so it takes no kind or option of fit.")
    options = fit_options | {"kind": kind, "direction": direction, "anomalies": anomalies, "season": season}
    if isinstance(method, str):
        options["method"] = method
    if not isinstance(fleet, Mapping):
        check_fleet(fleet)
    if isinstance(fleet, Mapping) or "system" in fleet.labels:
        if young or lone or folds < 2 or own is not None:
            raise InputError(
                "A backtest of systems or measures takes a kind and several folds, and is not young or lone."
            )
        systems = _systems(fleet, threshold, options, failure)
        tested = _sample(len(systems.lives), most_units)
        if tested.sum() < 2 or np.isnan(systems.lives[tested]).all():
            raise InputError("A backtest needs two systems or units, and a failure. Try a nearer threshold.")
        notes = ["A life ends at the first failure of a part or a measure."]
        return _run(systems, systems, tested, _fold_rounds(tested, fractions, folds), alpha, notes, progress)

    if not lone and (folds < 2 or len(fleet) < 2):
        raise InputError(
            "A backtest holds out whole units, so it needs at least two units and two folds. "
            "For one unit, give --lone (in Python, lone=True)."
        )
    units, notes = _units(fleet, threshold, most_units, options, failure)
    tested = np.ones(len(units.lives), bool)
    if lone:
        rounds = _lone_rounds(units.fleet, units.lives, fractions)
        # One unit can show the effect of a stress only if it changes.
        names = changing(units.fleet, covariate_names(fleet, options.get("covariates")))
        laws = {name: law for name, law in (options.get("laws") or {}).items() if name in names}
        units.options.update(covariates=names, laws=laws)
        notes.append("Each forecast is by a fit to that unit's own earlier readings alone.")
    elif young:
        rounds = [_young_round(units, share) for share in fractions]
        notes += [
            f"What was held out is every reading after age {one.today:.4g}, "
            f"{100 * share:g} % of the median life."
            for one, share in zip(rounds, fractions, strict=True)
        ]
    else:
        rounds = _fold_rounds(tested, fractions, folds)
    # Thresholds that differ between units, or were restated at one condition, are in the fleets.
    stated = units.threshold or (None if np.ndim(threshold) or fleet.conditions else threshold)
    forecaster = units if own is None else OwnMethod(units, own, stated)
    return _run(units, forecaster, tested, rounds, alpha, notes, progress, lone)


def _sample(count: int, most: int | None) -> Mask:
    """At random, but the same every time."""
    return np.isin(
        np.arange(count), np.random.default_rng(0).choice(count, min(most or count, count), replace=False)
    )


@double_precision()
def _systems(
    fleet: Fleet | Mapping[str, Fleet], threshold: Any, options: dict[str, Any], failure: Failure
) -> Systems:
    if isinstance(fleet, Fleet):
        return Systems.of({None: fleet}, {None: threshold}, options, failure)
    check_names(fleet, threshold)
    for one in fleet.values():
        refuse_systems(one, "A backtest of several measures")
    time_unit = next(iter(fleet.values())).time_unit
    fleets = {name: one.in_time_unit(time_unit) for name, one in fleet.items()}
    return Systems.of(fleets, threshold, options, failure)


@double_precision()
def _units(
    fleet: Fleet, threshold: Any, most_units: int | None, options: dict[str, Any], failure: Failure
) -> tuple[Units, list[str]]:
    """The lives of a sample in label order, and notes on them."""
    if fleet.times.min(initial=0.0) < 0:
        raise InputError(
            f"A backtest takes shares of age, so no time may be negative; got {fleet.times.min():g}."
        )
    order = np.argsort(natural_order(fleet.units)[1])[_sample(len(fleet), most_units)]
    notes = []
    if len(order) < len(fleet):
        notes.append(f"The backtest used a random {most_units:,} of the {len(fleet):,} units.")
    if fleet.sensors:
        options = options | {"anomalies": False, "season": "none", "direction": "up"}
    elif fleet.conditions:
        condition = fit_condition(fleet)
        fleet, threshold = restated(condition, fleet, threshold, {})
        notes.append(f"{describe_reference(condition)} Lives are those at each unit's last condition.")
    units = Units.of(until_adjusted(fleet), threshold, order, options, failure)
    if np.all(np.isnan(units.lives)):
        raise InputError(
            "No unit's readings reach the threshold, so no life is known. Try a nearer threshold."
            if units.fleet.failed is None
            else "No unit is recorded as failed, so no life is known."
        )
    if units.fleet.failed is not None:
        notes.append(
            "The true lives are the recorded failures. A unit that never crossed is one still running."
        )
    return units, notes


def _run(
    subjects: Units | Systems,
    forecaster: Units | Systems | OwnMethod,
    tested: Mask,
    rounds: list[_Round],
    alpha: float,
    notes: list[str],
    progress: Progress,
    lone: bool = False,
) -> Backtest:
    """Fit and forecast in each round, beside the baseline that knows only ages."""
    lives = subjects.lives
    first, last = subjects.ages
    ends = _ends(subjects)
    read = tested & ~np.isnan(ends)
    follow_up = None if lone else FollowUp.of(ends[read], np.isnan(lives[read]))
    model_rows = []
    baseline_rows = []
    refusals = []
    for index, (training, today, units, shares) in enumerate(rounds):

        def report(_: str, done: float, index: int = index) -> None:
            progress("Backtesting", (index + done) / len(rounds))

        ages = shares * ends[units] if today == np.inf else np.full(len(units), today)
        usable = np.flatnonzero((first[units] <= ages) & (first[units] < ends[units]))
        if not len(usable):
            continue
        try:
            model = forecaster.fit(training, today, report)
        except InputError as error:
            refusals.append(error)
            continue
        found = forecaster.forecast(model, units[usable], ages[usable], ends[units[usable]])
        asked = usable[found.rows]
        cases = {
            "unit": found.labels,
            "fraction": shares[asked],
            "time": found.now,
            "life": ends[units[asked]],
            "fold": np.full(len(asked), index),
            "running": np.isnan(lives[units[asked]]),
        }
        model_rows.append(score_forecasts(cases, found.quantiles, found.pit, alpha, follow_up))
        known = training & ~np.isnan(last)
        ended = np.where(lives <= today, lives, np.nan)[known]
        by_age = age_only_quantiles(
            ended, np.minimum(last, today)[known], found.now, cases["life"] - found.now
        )
        baseline_rows.append(score_forecasts(cases, *by_age, alpha, follow_up))

    scored = any(not rows["running"].all() for rows in model_rows)
    if refusals and not scored:
        cause = (
            "No unit can be fitted alone" if lone else "With some units held out, the rest cannot be fitted"
        )
        raise InputError(f"{cause}. {refusals[0]}")
    if not scored:
        raise InputError(
            "Every unit that crosses the threshold has no reading early enough in its life. "
            "Time must be a unit's age: from a year or a shared counter, subtract each unit's start."
        )
    if refusals:
        cause = (
            "A fit to a lone unit failed"
            if lone
            else "A fold was left out, since the other units cannot be fitted"
        )
        notes.append(f"{cause}. {refusals[0]}")
    rows = pl.concat(model_rows)
    planned = sum(np.count_nonzero(~np.isnan(lives[one.units])) for one in rounds)
    missing = planned - (~rows["running"]).sum()
    if missing:
        notes.append(f"{missing:,} forecasts were not made, for want of a fit or of an early enough reading.")
    kind = forecaster.method if isinstance(forecaster, OwnMethod) else subjects.options["kind"]
    name = kind if isinstance(kind, str) else getattr(kind, "__name__", type(kind).__name__)
    return _summarised(name, rows, pl.concat(baseline_rows), lives[tested], notes)


def _summarised(
    kind: str, rows: pl.DataFrame, baseline: pl.DataFrame, lives: Floats, notes: list[str]
) -> Backtest:
    running = int(np.isnan(lives).sum())
    if rows["running"].any():
        notes.append(
            f"The scores also take {rows['running'].sum():,} forecasts of units that were still running. "
            "A miss counts as far as the records go, and the total is shared among the forecasts of failures."
        )
    elif 2 * running > len(lives):
        notes.append(
            "Only the quickest units have known lives, so even a right model seems late and too sure."
        )
    unscored = rows["rul_q50"].null_count()
    if unscored:
        notes.append(
            f"{unscored:,} forecasts count as misses, since the model could not take the unit's readings."
        )
    return Backtest(
        predictions=rows.remove("running").drop("running"),
        baseline=baseline.remove("running").drop("running"),
        scores=pl.concat([summarise_scores(kind, rows), summarise_scores("age only", baseline)]),
        n_units=len(lives),
        n_never_crossed=running,
        notes=tuple(notes),
        censored=rows.filter("running").drop("running"),
        baseline_censored=baseline.filter("running").drop("running"),
    )
