"""The life of a new unit, such as B10, with confidence limits."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure
from ...kernels.processes import Process
from ...kernels.processes.effects import LogLinear
from ...kernels.scoring.limits import Limits
from ..arrays import Floats
from ..batching.backend import double_precision
from ..data.direction import check_direction, unit_thresholds
from ..data.fleet import Fleet, check_fleet
from ..data.limits import written
from ..data.stress import checked_laws, stress_histories
from ..errors import InputError
from ..fitting.destructive import is_destructive
from ..preprocessing.conditions import fit_condition
from ..progress import Progress, silent
from ..scoring.advancing import advance
from ..scoring.fleet_state import FleetState
from ..scoring.groups import refuse_groups, stresses_of
from ..scoring.measurement import check_measurement, restated
from ..scoring.new_units import check_ages, check_planned, new_unit_quantiles, shared_limits
from ..scoring.questions import check_question
from ..scoring.stresses import check_planned_conditions, checked_stress, describe_effect, effect_of
from ..scoring.systems import refuse_systems
from ..selection.fit import fit
from ..tables.labels import natural_order
from .averaged_life import Averaged, LifeQuestion, followed_units, specimens

_GROUPS, _GROUPS_IF_MANY, _MANY, _LEAST_UNITS = 30, 10, 1000, 3
_GROUPED_KINDS = ("linear", "power", "exponential")
_TOO_FEW = f"It takes {_LEAST_UNITS} units to show how they differ, so there are no confidence limits."

Estimate = Callable[[Any], tuple[Floats, Floats]]
"""The quantiles of life, and the effects of the covariates, from the units that a mask keeps."""


@dataclass(frozen=True, eq=False, repr=False)
class NewLife:
    """What `new_life` found.

    Attributes:
        table: A row for each quantile: quantile, life, and its confidence limits low and high, which are
            null where the data can give none.
        effect: How the covariates set the pace. Under Arrhenius's law a coefficient is an activation energy.
        notes: The model that was used, and reasons for care.
    """

    table: pl.DataFrame
    effect: LogLinear | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        lives = ", ".join(f"B{100 * p:g}={life}" for p, life in self.table.select("quantile", "life").rows())
        return f"NewLife({lives})"


class _Found(NamedTuple):
    lives: Floats
    limits: Floats | None  # The lower and the upper, as rows.
    effect: LogLinear | None
    effect_errors: Floats | None
    notes: list[str]


@double_precision()
def new_life(
    fleet: Fleet,
    threshold: Any = None,
    kind: str = "auto",
    *,
    at: Mapping[str, float] | None = None,
    quantiles: Sequence[float] = (0.1, 0.5),
    confidence: float = 0.9,
    model: Process | None = None,
    covariates: Iterable[str] | None = None,
    laws: Mapping[str, str] | None = None,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    anomalies: bool = True,
    floor: float | None = None,
    ceiling: float | None = None,
    progress: Progress = silent,
    **fit_options: Any,
) -> NewLife:
    """The ages by which given shares of new units will have failed, with confidence limits.

    With "auto", the shape of wear, the effect of stress and the starting level are fitted together, and the
    limits are those of the posterior over every shape. So they are for a destructive test, in which each unit
    was read once. A named kind is taken to be right, and its limits are the jackknife's.

    Args:
        fleet: The readings.
        threshold: As `predict` takes it. Without one, the fleet's known failures teach the limit.
        kind: As for `fit`. "auto" averages a line, a power, an exponential, a run-in and a late onset.
        at: The new unit's value of each covariate, such as the temperature of use.
        quantiles: The shares of units failed. 0.1 gives B10.
        confidence: The chance that the limits hold the true quantile.
        model: A model to use as it is, which gives no limits. The fleet then only shows where units start.
        covariates, laws: As for `fit`. Here stress always sets the pace of the clock, as `exposure` does.
        failure: "first-passage" or "last-exit".
        direction: "up" or "down". By default it is inferred.
        anomalies: False takes every reading for wear.
        floor, ceiling: In a destructive test, the gauge's range. A reading at either end is only a bound.
        progress: Called with the task's name and the share done.
        fit_options: Passed to `fit`. "auto" takes only `start` and `season`.

    Returns:
        A `NewLife`, whose `table` has the columns quantile, life, low and high. A fleet that was read with
        `group` has rows for each group, which a last column names.
    """
    check_fleet(fleet)
    refuse_systems(fleet, "The life of a new unit")
    check_direction(direction)
    check_question(failure, "accurate", quantiles, None, threshold)
    check_ages(fleet)
    if not 0 < confidence < 1:
        raise InputError(f"The confidence lies between 0 and 1, not at {confidence}.")
    fleet, threshold, at, model = _at_one_condition(fleet, threshold, at, model)
    covariates = [covariates] if isinstance(covariates, str) else covariates
    names = (
        stresses_of(model)
        if model is not None
        else tuple(fleet.covariates if covariates is None else covariates)
    )
    check_planned(names, planned := checked_stress(at, names))
    shares = np.array(quantiles, float)
    if threshold is not None and written(threshold) is None:
        threshold = float(shared_limits(Limits(unit_thresholds(fleet, threshold))).level[0])
    destructive = model is None and is_destructive(fleet)
    if not destructive and (floor is not None or ceiling is not None):
        raise InputError("These units are read more than once, so give the floor and ceiling to read_fleet.")

    groups = None
    if destructive:
        refuse_groups(None, fleet, "Each unit is read once, and such a test")
    elif "group" in fleet.labels:
        groups = natural_order(fleet.labels["group"].filter(fleet.lengths > 0))[0]

    def lives_under(model: Process, some: Fleet) -> Floats:
        state = advance(model, some, direction=direction, anomalies=anomalies)
        if groups is None:
            lives = new_unit_quantiles(state, threshold, planned, shares, failure)
        else:
            lives = _group_quantiles(state, some.labels["group"], groups, threshold, shares, failure)
        if np.isnan(lives).any():
            raise InputError(
                "The model gives a new unit no life. Check the threshold, and that ages start near 0."
            )
        return lives

    if model is not None:
        note = "A saved model does not keep the error of its fit, so there are no confidence limits."
        found = _Found(lives_under(model, fleet), None, _stress_effect(model), None, [note])
    elif destructive or (kind == "auto" and groups is None):
        asked = LifeQuestion(
            threshold, direction, names, checked_laws(laws, names), planned, shares, failure == "last-exit"
        )
        given = {name: value for name, value in fit_options.items() if value is not None}
        if destructive and set(given) - {"season"}:
            raise InputError(
                "Each unit is read once, and such a test takes no start or other option of a fit."
            )
        if others := set(given) - {"season", "start", "exposure"}:
            raise InputError(f"The kind 'auto' chooses the model itself. Name another to set {others.pop()}.")
        if destructive:
            averaged = specimens(fleet, asked, progress, kind, floor, ceiling)
        else:
            start, season = given.get("start"), given.get("season", "auto")
            averaged = followed_units(fleet, asked, progress, anomalies, start, season)
        found = _from_posterior(averaged, fleet, confidence)
    else:
        options = {
            "threshold": threshold,
            "direction": direction,
            "covariates": names,
            "laws": laws,
            "anomalies": anomalies,
            # If stress scaled the drift alone, the scatter of a harsh test would end lives at a mild stress.
            "exposure": True,
            **fit_options,
        }
        found = _named_kind(fleet, kind, options, lives_under, confidence, progress)

    count = len(found.lives)
    low, high = np.full((2, count), np.nan) if found.limits is None else found.limits
    columns = {"quantile": np.resize(shares, count), "life": found.lives, "low": low, "high": high}
    table = pl.DataFrame(columns, nan_to_null=True)
    if groups is not None:
        table = table.with_columns(group=groups.gather(np.arange(count) // len(shares)))
    notes = found.notes + describe_effect(found.effect, found.effect_errors) + _extrapolations(fleet, planned)
    return NewLife(table, found.effect, tuple(notes))


def _at_one_condition(fleet: Fleet, threshold: Any, at: Any, model: Process | None) -> tuple[Any, ...]:
    """The same four at the reference condition, which is a new unit's unless another is planned."""
    if fleet.sensors:
        raise InputError(
            "A health index forecasts units that have been read, so a new unit's life takes no sensors."
        )
    if model is not None:
        check_measurement(model, fleet)
    condition = (fit_condition(fleet) if fleet.conditions else None) if model is None else model.condition
    if condition is None:
        return fleet, threshold, at, model
    at = dict(at or {})
    usual = zip(condition.names, condition.reference, strict=True)
    planned = checked_stress({name: at.pop(name, value) for name, value in usual}, condition.names)
    check_planned_conditions(condition, planned)
    return *restated(condition, fleet, threshold, planned), at, model and model.replace(condition=None)


def _group_quantiles(
    state: FleetState, labels: pl.Series, groups: pl.Series, threshold: Any, shares: Floats, failure: Failure
) -> Floats:
    """The quantiles of each group in turn, for a unit that starts as those of its group did."""
    found = []
    for group in groups:
        own = (labels == group).to_numpy() & (state.fleet.lengths > 0)
        rates = state.model.groups.covariates([group])
        planned = {name: float(rates[name][0]) for name in state.model.covariates}
        members = state.select(own) if own.any() else state
        found.append(new_unit_quantiles(members, threshold, planned, shares, failure))
    return np.concatenate(found)


def _stress_effect(model: Process) -> LogLinear | None:
    """The effect of the covariates. That of groups is reported as their rates."""
    return effect_of(model) if model.groups is None else None


def _named_kind(
    fleet: Fleet,
    kind: str,
    options: dict[str, Any],
    lives_under: Callable[[Process, Fleet], Floats],
    confidence: float,
    progress: Progress,
) -> _Found:
    """The lives under one kind, with the jackknife's limits. With groups, "auto" is the best by BIC."""
    kinds = _GROUPED_KINDS if kind == "auto" else (kind,)
    first, *others = (fit(fleet, one, progress=progress, **options) for one in kinds)
    whole = min([first, *(one for one in others if one.converged)], key=lambda one: one.bic)
    kind = whole.kind
    lives, effect = lives_under(whole.model, fleet), _stress_effect(whole.model)
    described = describe_effect(effect)
    notes = [f"Fitted the kind {whole.kind}.", *(one for one in whole.notes if one not in described)]

    def refitted(keep: Any) -> tuple[Floats, Floats]:
        again = fit(some := fleet.select(keep), kind, **{**options, "direction": whole.direction}).model
        own = _stress_effect(again)
        return lives_under(again, some), np.zeros(0) if own is None else own.coefficients

    limits, errors = _jackknife(refitted, lives, fleet.lengths > 0, confidence, notes, progress)
    return _Found(lives, limits, effect, errors, notes)


def _from_posterior(found: Averaged, fleet: Fleet, confidence: float) -> _Found:
    """The posterior's median and its central interval."""
    levels = [0.5, (1 - confidence) / 2, (1 + confidence) / 2]
    lives, *limits = np.quantile(found.lives, levels, axis=0, method="inverted_cdf")
    if np.count_nonzero(fleet.lengths) < _LEAST_UNITS:
        return _Found(lives, None, found.effect, None, [*found.notes, _TOO_FEW])
    return _Found(lives, np.array(limits), found.effect, found.effect_errors, found.notes)


def _jackknife(
    estimate: Estimate, lives: Floats, read: Any, confidence: float, notes: list[str], progress: Progress
) -> tuple[Floats, Floats | None]:
    """The lower and upper limits, or NaN with a note on why; and the standard errors of the effects."""
    from scipy.special import stdtrit

    units, blank = int(read.sum()), np.full((2, len(lives)), np.nan)
    if units < _LEAST_UNITS:
        notes.append(_TOO_FEW)
        return blank, None
    count, others = min(units, _GROUPS if units <= _MANY else _GROUPS_IF_MANY), []
    groups = np.where(read, np.cumsum(read) % count, -1)
    for group in range(count):
        progress("Finding confidence limits", group / count)
        try:
            others.append(estimate(groups != group))
        except InputError as error:
            notes.append(
                f"There are no confidence limits, since the fit needs every unit. Without one: {error}"
            )
            return blank, None
    others, effects = zip(*others, strict=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs, centre = np.log(others), np.log(lives)
        reach = stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt((count - 1) * logs.var(axis=0))
        # The bias of the estimate, but never so much of it that the limits would leave the estimate out.
        centre -= np.clip((count - 1) * (logs.mean(axis=0) - centre), -reach / 2, reach / 2)
    if np.isnan(reach).any():
        notes.append(
            "A life that is 0 or infinite, with every unit or without one, has no confidence limits."
        )
    return np.exp([centre - reach, centre + reach]), np.sqrt((count - 1) * np.var(effects, axis=0))


def _extrapolations(fleet: Fleet, planned: Mapping[str, float]) -> list[str]:
    notes = []
    for name, value in planned.items():
        tried = np.concatenate(list(stress_histories(replace(fleet, earlier=None), [name])))[:, 1]
        if not tried.min() <= value <= tried.max():
            notes.append(
                f"The data have {name!r} from {tried.min():g} to {tried.max():g}. The life at {value:g} "
                "rests on its law, and the confidence limits take that law to be right."
            )
    return notes
