"""Forecasts for units whose lives are known, made without their future or their help."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Direction, direction_sign
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.chunks import some
from ..batching.devices import Devices
from ..data.direction import check_direction
from ..data.fleet import Fleet, check_fleet
from ..data.limits import first_reading_outside, thresholds_before_fit, unit_limits, written
from ..data.lives import every_life, until_failure
from ..data.observed import ends
from ..data.stress import changing
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..preprocessing.conditions import describe_reference, fit_condition
from ..preprocessing.seasons import SeasonChoice, check_season, with_season
from ..progress import Progress, silent
from ..scoring.advancing import snapshot_of
from ..scoring.histories import read_histories
from ..scoring.measurement import restated
from ..selection.fit import fit
from ..tables.labels import natural_order
from .first_failures import first_failure_forecasts
from .scores import LEVELS, age_only_quantiles, score_forecasts, summarise_scores

_FRACTIONS, _LONE_FRACTIONS = (0.5, 0.7, 0.9), (0.6, 0.85)
_MOST_LONE_UNITS = 30  # Each forecast takes a fit of its own.
_LEAST_LONE_READINGS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` found.

    Attributes:
        predictions: A row for each forecast: unit, fraction, time, life, true_rul, rul_q05, rul_q50,
            rul_q95, `pit` (the forecast CDF at the truth) and that forecast's scores.
        baseline: The same for forecasts from the other units' lives and this unit's age alone.
        scores: A row for the model and one for the baseline. docs/backtest.md defines the columns.
        n_units: The units in the backtest.
        n_never_crossed: Units whose readings never reach the threshold. They only train.
        notes: What was sampled or left out, and any reason to doubt the scores.
    """

    predictions: pl.DataFrame
    baseline: pl.DataFrame
    scores: pl.DataFrame
    n_units: int
    n_never_crossed: int
    notes: tuple[str, ...] = ()

    @property
    def error(self) -> float:
        """The mean of min(1, |median − true remaining life| / true life)."""
        return self.scores["error"][0]

    @property
    def coverage(self) -> float:
        """The share of true remaining lives inside the 5 to 95 % interval."""
        return self.scores["coverage"][0]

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
        return "\n".join([*lines, "", *self.notes]).rstrip()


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

    training: Any  # Whether each unit is fitted,
    today: float  # and up to what age.
    units: Indices
    shares: Floats  # Of each forecast unit's life, at which it is forecast.


def _fold_rounds(fleet: Fleet, lives: Floats, fractions: Sequence[float], folds: int) -> list[_Round]:
    fold, rounds = np.arange(len(fleet)) % folds, []
    for held in range(fold.max() + 1):
        units = np.flatnonzero((fold == held) & ~np.isnan(lives))
        rounds.append(
            _Round(fold != held, np.inf, units.repeat(len(fractions)), np.tile(fractions, len(units)))
        )
    return rounds


def _young_round(fleet: Fleet, lives: Floats) -> _Round:
    if not np.isfinite(today := 0.6 * float(np.median(np.where(np.isnan(lives), np.inf, lives)))):
        raise InputError(
            "The young protocol cuts at a share of the median life, so most units must reach the threshold. "
            "Try a nearer threshold."
        )
    training = fleet.until(today).lengths >= 2
    units = np.flatnonzero(training & (lives > today))
    return _Round(training, today, units, today / lives[units])


def _lone_rounds(fleet: Fleet, lives: Floats, fractions: Sequence[float]) -> list[_Round]:
    failed, rounds = np.flatnonzero(~np.isnan(lives)), []
    for unit in failed[:: -(-len(failed) // _MOST_LONE_UNITS)]:
        for share in fractions:
            today, training = float(share * lives[unit]), np.arange(len(fleet)) == unit
            if len(fleet.select(training).until(today).times) >= _LEAST_LONE_READINGS:
                rounds.append(_Round(training, today, np.array([unit]), np.array([share])))
    if not rounds:
        raise InputError(
            f"The lone protocol needs a unit with {_LEAST_LONE_READINGS} readings before its forecast. "
            "Try a later share of life."
        )
    return rounds


@double_precision()
def backtest(
    fleet: Fleet | Mapping[str, Fleet],
    threshold: Any = None,
    kind: str = "auto",
    *,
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
    """Score a kind on units that it was not fitted on.

    In label order, unit i is in fold i mod `folds`, and each fold is forecast by a fit to the others. A
    unit's true life is the age at which its readings, joined by lines, first cross the threshold; or
    where the fleet records failures, the age of its failure.

    Args:
        fleet: The readings, with time as each unit's age. If they were read with `system`, whole systems are
            held out and forecast. For several measures, give mappings here and as the threshold.
        threshold: As `predict` takes it. A share is of each life's first sound reading. Without one, each
            fold learns the limit from the failures of the others.
        kind: The kind of model, as `fit` takes it.
        direction: "up" or "down". By default it is inferred.
        fractions: Forecast from the readings up to these shares of the true life: by default 0.5, 0.7
            and 0.9, or with `lone`, 0.6 and 0.85.
        folds: How many groups of units are held out in turn; at least 2.
        alpha: The tolerance of α-λ accuracy, as a share of the true remaining life.
        most_units: Test on a random sample of this many units, the same every time.
        anomalies: As for `fit`.
        season: As for `fit`.
        young: Test a fleet that has hardly begun to fail. Every history is cut at 60 % of the median life,
            and one fit to those readings forecasts the units then running. `fractions` and `folds` go unused.
        lone: Test a unit that has no fleet. Each of up to 30 failed units is forecast by a fit to its own
            earlier readings alone. `folds` goes unused, and one unit is enough.
        progress: Called with the task's name and the share done.
        fit_options: Passed to `fit`.

    Returns:
        A `Backtest`, with the `error`, the `coverage` and every forecast.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> jaxrul.backtest(fleet, 6.0, "linear")
        Backtest(error=5.3%, coverage=93%)
    """
    if not isinstance(fleet, Mapping):
        check_fleet(fleet)
    check_direction(direction)
    if young and lone:
        raise InputError("A backtest follows one protocol, so give young or lone, not both.")
    if fractions is None:
        fractions = _LONE_FRACTIONS if lone else _FRACTIONS
    if not len(fractions) or not all(0 < share < 1 for share in fractions):
        raise InputError(f"The fractions of life lie between 0 and 1; got {list(fractions)}.")
    if isinstance(fleet, Mapping) or "system" in fleet.labels:
        if young or lone or folds < 2:
            raise InputError(
                "A backtest of systems or measures takes two folds or more, and is not young or lone."
            )
        options = fit_options | {"direction": direction, "anomalies": anomalies, "season": season}
        predictions, baseline, lives = first_failure_forecasts(
            fleet, threshold, kind, fractions, folds, most_units, alpha, options, progress
        )
        return _summarised(
            kind, predictions, baseline, lives, ["A life ends at the first failure of a part or a measure."]
        )
    if not lone and (folds < 2 or len(fleet) < 2):
        raise InputError(
            "A backtest holds out whole units, so it needs at least two units and two folds. "
            "For one unit, give --lone (in Python, lone=True)."
        )
    if fleet.times.min(initial=0.0) < 0:
        raise InputError(
            f"A backtest takes shares of age, so no time may be negative; got {fleet.times.min():g}."
        )
    order, notes = np.argsort(natural_order(fleet.units)[1]), []
    if most_units is not None and len(fleet) > most_units:
        order = order[np.sort(np.random.default_rng(0).choice(len(fleet), most_units, replace=False))]
        notes.append(f"The backtest used a random {most_units:,} of the {len(fleet):,} units.")
    check_season(season)
    if fleet.sensors:
        anomalies, season, direction = False, "none", "up"
    elif fleet.conditions:
        fleet, threshold = restated(condition := fit_condition(fleet), fleet, threshold, {})
        notes.append(f"{describe_reference(condition)} Lives are those at each unit's last condition.")
    rough = thresholds_before_fit(fleet, threshold)
    fleet = until_failure(every_life(fleet.select(order), None if rough is None else rough[order]))
    fleet = replace(fleet, planned={})
    histories, direction, _ = read_histories(fleet, direction, anomalies, season, Devices())
    # Each life is a unit. Forecasts meet its outliers, but those do not end it.
    fleet = with_season(histories.lives(outliers=True, shifts=True), histories.season, 1)
    truth, stated, limits = histories.lives(shifts=True), threshold if written(threshold) else None, None
    if stated or truth.thresholds is not None or truth.failed is None:
        limits = unit_limits(truth, stated, direction)
    if truth.failed is not None:
        lives = truth.failed
        notes.append(
            "The true lives are the recorded failures. A unit that never crossed is one still running."
        )
    else:
        assert limits is not None
        lives = first_reading_outside(truth, limits, direction_sign(direction), interpolate=True)
    fit_options |= {"direction": direction, "anomalies": anomalies, "season": season, "threshold": stated}
    read, (first, last) = fleet.lengths > 0, ends(fleet, fleet.times)
    if np.all(np.isnan(lives)):
        raise InputError(
            "No unit's readings reach the threshold, so no life is known. Try a nearer threshold."
            if truth.failed is None
            else "No unit is recorded as failed, so no life is known."
        )

    if lone:
        rounds = _lone_rounds(fleet, lives, fractions)
        # One unit can show the effect of a stress only if it changes.
        names = fit_options.get("covariates")
        names = changing(fleet, fleet.covariates if names is None else np.atleast_1d(names).tolist())
        laws = {name: law for name, law in (fit_options.get("laws") or {}).items() if name in names}
        fit_options |= {"covariates": names, "laws": laws}
        notes.append("Each forecast is by a fit to that unit's own earlier readings alone.")
    else:
        rounds = [_young_round(fleet, lives)] if young else _fold_rounds(fleet, lives, fractions, folds)
    model_rows, baseline_rows, refusals = [], [], []
    for index, (training, today, units, shares) in enumerate(rounds):

        def report(_: str, done: float, index: int = index) -> None:
            progress("Backtesting", (index + done) / len(rounds))

        usable = (first[units] <= shares * lives[units]) & (first[units] < lives[units])
        units, shares = units[usable], shares[usable]
        if not len(units):
            continue
        seen = fleet.select(units).until(today if young else shares * lives[units])
        now = ends(seen, seen.times)[1]
        known = fleet.select(training).until(today) if young or lone else fleet.select(training)
        try:
            model = fit(known, kind, progress=report, **fit_options).model
            if model.basis is not None:
                raise InputError(f"{NO_INTERVAL}.")
        except InputError as error:
            refusals.append(error)
            continue
        cases = {"unit": seen.units, "fraction": shares, "time": now, "life": lives[units]}
        own = some(limits, units) or unit_limits(seen, None, direction, learnt=model.limit)
        found: Any = snapshot_of(model, seen, None, direction, anomalies).scores(
            own._replace(starts=None), now, LEVELS, (lives[units] - now)[:, None]
        )
        model_rows.append(score_forecasts(cases, found.quantiles, found.p_horizon[:, 0], alpha))
        past, until = np.where(lives <= today, lives, np.nan), np.minimum(last, today)
        forecasts = age_only_quantiles(past[training & read], until[training & read], now, lives[units] - now)
        baseline_rows.append(score_forecasts(cases, *forecasts, alpha))
    if refusals and not model_rows:
        cause = (
            "No unit can be fitted alone" if lone else "With some units held out, the rest cannot be fitted"
        )
        raise InputError(f"{cause}. {refusals[0]}")
    cause = (
        "A fit to a lone unit failed"
        if lone
        else "A fold was left out, since the other units cannot be fitted"
    )
    notes += [f"{cause}. {error}" for error in refusals[:1]]
    if not model_rows:
        raise InputError(
            "Every unit that crosses the threshold has no reading early enough in its life. "
            "Time must be a unit's age: from a year or a shared counter, subtract each unit's start."
        )

    predictions, baseline = (pl.concat(rows) for rows in (model_rows, baseline_rows))
    if missing := sum(len(one.units) for one in rounds) - predictions.height:
        notes.append(f"{missing:,} forecasts were not made, for want of a fit or of an early enough reading.")
    if young:
        notes.append(
            f"What was held out is every reading after age {rounds[0].today:.4g}, 60 % of the median life."
        )
    return _summarised(kind, predictions, baseline, lives, notes)


def _summarised(
    kind: str, predictions: pl.DataFrame, baseline: pl.DataFrame, lives: Floats, notes: list[str]
) -> Backtest:
    if 2 * np.isnan(lives).sum() > len(lives):
        notes.append(
            "Only the quickest units have known lives, so even a right model seems late and too sure."
        )
    if unscored := predictions["rul_q50"].null_count():
        notes.append(
            f"{unscored:,} forecasts count as misses, since the model could not take the unit's readings."
        )
    scores = pl.concat([summarise_scores(kind, predictions), summarise_scores("age only", baseline)])
    return Backtest(predictions, baseline, scores, len(lives), int(np.isnan(lives).sum()), tuple(notes))
