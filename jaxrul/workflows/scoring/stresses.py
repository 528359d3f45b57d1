"""Lives at another stress than the one that units have had."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.processes import Process
from ...kernels.processes.effects import LogLinear
from ...kernels.processes.measurement import Condition
from ...kernels.scoring.arguments import columns_of
from ...kernels.scoring.state import ScorerState
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.stress import changing, on_scale
from ..errors import InputError
from ..notes import Note


def effect_of(model: Process) -> LogLinear | None:
    """How stress sets the pace in the model, or in its heaviest member that has an effect."""
    members = sorted(model.components, key=lambda component: -component[1])
    effects = (member.exposure or getattr(member, "effect", None) for member, _ in members)
    return next((effect for effect in effects if effect is not None), None)


def checked_stress(at: Mapping[str, Any] | None, names: tuple[str, ...]) -> dict[str, float]:
    if not isinstance(at, Mapping | None):
        raise InputError(f"at= maps each covariate to its value, as in {{'load': 2.0}}; not {at!r}.")
    planned = {}
    for name, value in (at or {}).items():
        if name not in names:
            known = f"It depends on {', '.join(names)}." if names else "Fit it with --covariate."
            raise InputError(f"The model does not depend on {name!r}, so it has no life at another. {known}")
        try:
            planned[name] = float(value)
        except (TypeError, ValueError):
            planned[name] = np.nan
        if not np.isfinite(planned[name]):
            raise InputError(f"The stress {name!r} must be a finite number, not {value!r}.")
    return planned


def with_plan(model: Process, fleet: Fleet, at: Mapping[str, Any] | None) -> Fleet:
    """The fleet with this stress planned for every unit."""
    if not (planned := checked_stress(at, columns_of(model))):
        return fleet
    if model.condition is not None:
        check_planned_conditions(model.condition, planned)
    if (effect := effect_of(model)) is not None:
        on_scale(np.array([[planned.get(name, np.nan) for name in effect.names]]), effect.names, effect.laws)
    return replace(fleet, planned=planned)


def check_planned_conditions(condition: Condition, planned: Mapping[str, float]) -> None:
    for name, (low, high), logarithmic in zip(
        condition.names, condition.seen.T, condition.logarithmic, strict=True
    ):
        if name in planned and logarithmic and planned[name] <= 0:
            raise InputError(f"The reading follows a power of {name!r}, which must be above 0.")
        if name in planned and not low <= planned[name] <= high:
            warnings.warn(
                f"The fit saw {name!r} from {low:g} to {high:g}, so {planned[name]:g} is an extrapolation.",
                stacklevel=2,
            )


def check_steady(model: Process, fleet: Fleet) -> None:
    if model.exposure is None and (names := changing(replace(fleet, earlier=None), model.covariates)):
        raise InputError(
            f"The covariate {names[0]!r} changes within a unit, but the model was fitted on units that each "
            "kept one value. Fit it on readings that include such changes, or if the unit was replaced, give "
            "--restart (in Python, restart=)."
        )


def exposure_ages(model: Process, state: ScorerState, times: Floats, planned: Mapping[str, float]) -> Floats:
    """The age, on the clock of exposure, that each unit will have at a time from its last reading on.

    The state has one hypothesis, and `times` has units on its last axis.
    """
    clock = state.clock
    age = clock.exposure - state.hypotheses.birth_exposure[:, 0]
    pace = 1.0 if clock.rate is None else clock.rate.factor
    if clock.pace is not None:
        return age + pace * clock.pace.since(np, clock.time).exposure(np, times - clock.time)
    if (effect := model.exposure) is not None:
        stress = np.broadcast_arrays(*({**clock.covariates, **planned}[name] for name in effect.names))
        pace = pace * effect.factor(np, np.stack(stress, axis=-1))
    return age + pace * (times - clock.time)


EFFECT_NOTE = "{coefficient}, for {name!r}, is {value:.4g}{error}."


def describe_effect(effect: LogLinear | None, errors: Floats | None = None) -> list[str]:
    """A note on each covariate's law."""
    if effect is None:
        return []
    return [
        Note(
            EFFECT_NOTE,
            coefficient=effect.law(index).coefficient,
            name=name,
            value=effect.coefficients[index],
            error="" if errors is None else f", with a standard error of {errors[index]:.2g}",
        )
        for index, name in enumerate(effect.names)
    ]
