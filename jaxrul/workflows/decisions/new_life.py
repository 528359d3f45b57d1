"""The life of a new unit, such as B10, with confidence limits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure
from ...kernels.processes import Process
from ...kernels.processes.effects import LogLinear
from ..batching.backend import double_precision
from ..data.direction import check_direction, unit_thresholds
from ..data.fleet import Fleet, check_fleet
from ..data.limits import written
from ..data.stress import stress_histories
from ..errors import InputError
from ..fitting.destructive import is_destructive
from ..preprocessing.conditions import fit_condition
from ..progress import Progress, silent
from ..scoring.groups import refuse_groups, stresses_of
from ..scoring.measurement import check_measurement, restated
from ..scoring.questions import check_question
from ..scoring.stresses import check_planned_conditions, checked_stress, describe_effect
from ..scoring.systems import refuse_systems
from ..selection.options import covariate_names
from ..tables.labels import natural_order
from .averaged_life import followed_units, specimens
from .jackknife import named_kind, stress_effect
from .plug_in import plug_in_quantiles
from .question import LifeEstimate, LifeQuestion, one_threshold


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
    if fleet.times.min(initial=0.0) < 0:
        raise InputError(
            f"A new unit's life counts from age 0, but there is a reading at {fleet.times.min():g}."
        )
    if not 0 < confidence < 1:
        raise InputError(f"The confidence lies between 0 and 1, not at {confidence}.")
    fleet, threshold, at, model = _at_one_condition(fleet, threshold, at, model)
    names = covariate_names(fleet, covariates) if model is None else stresses_of(model)
    if threshold is not None and written(threshold) is None:
        threshold = one_threshold(unit_thresholds(fleet, threshold))
    groups = (
        natural_order(fleet.labels["group"].filter(fleet.lengths > 0))[0] if "group" in fleet.labels else None
    )
    shares = np.array(quantiles, float)
    asked = LifeQuestion(
        threshold,
        direction,
        names,
        laws,
        _planned(at, names),
        groups,
        shares,
        confidence,
        failure,
        anomalies,
        progress,
    )

    given = {name: value for name, value in fit_options.items() if value is not None}
    if model is None and is_destructive(fleet):
        refuse_groups(None, fleet, "Each unit is read once, and such a test")
        if set(given) - {"season"}:
            raise InputError(
                "Each unit is read once, and such a test takes no start or other option of a fit."
            )
        found = specimens(fleet, asked, kind, floor, ceiling)
    elif floor is not None or ceiling is not None:
        raise InputError("These units are read more than once, so give the floor and ceiling to read_fleet.")
    elif model is not None:
        note = "A saved model does not keep the error of its fit, so there are no confidence limits."
        found = LifeEstimate(plug_in_quantiles(model, fleet, asked), stress_effect(model), [note])
    elif kind != "auto" or groups is not None:
        found = named_kind(fleet, kind, asked, fit_options)
    else:
        others = set(given) - {"season", "start", "exposure"}
        if others:
            raise InputError(f"The kind 'auto' chooses the model itself. Name another to set {others.pop()}.")
        found = followed_units(fleet, asked, given.get("start"), given.get("season", "auto"))
    notes = (
        found.notes
        + describe_effect(found.effect, found.effect_errors)
        + _extrapolations(fleet, asked.planned)
    )
    return NewLife(_table(found, asked), found.effect, tuple(notes))


def _planned(at: Mapping[str, float] | None, names: tuple[str, ...]) -> dict[str, float]:
    planned = checked_stress(at, names)
    for name in names:
        if name not in planned:
            raise InputError(
                f"A new unit's life depends on its {name!r}. Give --at {name}=VALUE (in Python, at=)."
            )
    return planned


def _table(found: LifeEstimate, asked: LifeQuestion) -> pl.DataFrame:
    count = len(found.lives)
    low, high = np.full((2, count), np.nan) if found.limits is None else found.limits
    columns = {"quantile": np.resize(asked.shares, count), "life": found.lives, "low": low, "high": high}
    if asked.groups is not None:
        columns["group"] = asked.groups.gather(np.arange(count) // len(asked.shares))
    return pl.DataFrame(columns, nan_to_null=True)


def _at_one_condition(
    fleet: Fleet, threshold: Any, at: Mapping[str, float] | None, model: Process | None
) -> tuple[Fleet, Any, Mapping[str, float] | None, Process | None]:
    """The same four at the reference condition, which is a new unit's unless another is planned."""
    if fleet.sensors and model is None:
        raise InputError(
            "A health index forecasts units that have been read, so a new unit's life takes no sensors, "
            "unless you give the index's model."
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
