"""The life of a unit that has not yet been read, under one fitted model that is taken as right."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.parameters import Numbers
from ...kernels.processes import Process, Wiener, bare, members_of
from ...kernels.scoring.state import new_state
from ...kernels.state import State
from ..arrays import Floats
from ..batching.chunks import chunk_size, take
from ..data.fleet import Fleet
from ..data.limits import unit_limits
from ..data.observed import ends, with_one_reading
from ..data.stress import Exposure
from ..errors import InputError
from ..fitting.filtering import filter_fleet
from ..scoring.filtering import Filtered
from ..scoring.groups import with_group_rates
from ..scoring.histories import histories_under
from ..scoring.lives import score
from ..scoring.questions import check_bound, check_model, model_direction, scorer_for
from ..scoring.stresses import with_plan
from .question import TWO_READINGS, LifeQuestion, one_threshold

_MOST_UNITS = 4096  # Enough to show where units start.


def plug_in_quantiles(model: Process, fleet: Fleet, asked: LifeQuestion) -> Floats:
    """For a unit that starts, at age 0, as this fleet's did; or for one of each group in turn."""
    labels = fleet.labels.get("group")
    fleet = with_group_rates(model, fleet)[0]
    check_model(model, fleet)
    if model.basis is not None:
        raise InputError(TWO_READINGS)
    read = fleet.lengths > 0
    if asked.groups is None or labels is None:
        lives = _quantiles(model, fleet.select(read), asked, with_plan(model, fleet, asked.planned).planned)
    else:
        each = []
        for group in asked.groups:
            own = read & (labels == group).to_numpy()
            rates = model.groups.covariates([group])
            planned = {name: float(rates[name][0]) for name in model.covariates}
            each.append(_quantiles(model, fleet.select(own if own.any() else read), asked, planned))
        lives = np.concatenate(each)
    if np.isnan(lives).any():
        raise InputError(
            "The model gives a new unit no life. Check the threshold, and that ages start near 0."
        )
    return lives


@kernel
def _at_age_zero(
    member: Wiener, state: State, first_ages: Numbers, first_values: Numbers
) -> tuple[Array, Array]:
    """Each first reading taken back along its unit's trend to age 0, and the variance of its error."""
    zero = 0 * first_ages
    blank = state.replace(time=zero, level=zero, level_spread=zero, coupling=0 * state.coupling)
    grown = member.forecast(blank, first_ages)
    return member.first_state(zero, first_values, zero).level - grown.level, grown.level_var + member.noise**2


@kernel
def _unread(
    member: Wiener, covariates: dict[str, Floats], level: Numbers, sd: Numbers
) -> tuple[State, Array]:
    state = member.at(covariates).first_state(0 * level, 0 * level + 1, sd).replace(level=level)
    return state, member.reading(state)


def _start(member: Wiener, lives: Fleet) -> tuple[float, float]:
    """The mean and the standard deviation of the level at age 0, on the member's scale."""
    if member.start is not None:
        return float(member.transform(member.start)), 0.0
    firsts = filter_fleet(member, lives)[0], ends(lives, lives.times)[0], ends(lives, lives.values)[0]
    taken = take(firsts, np.arange(len(lives)), chunk_size(len(lives), 2 * _MOST_UNITS))
    found = np.array(_at_age_zero(member, *taken))[:, : len(lives)]
    levels, errors = found[:, np.isfinite(found).all(axis=0)]
    if not len(levels):
        return np.nan, 0.0
    return levels.mean(), max(levels.var(ddof=int(len(levels) > 1)) - errors.mean(), 0.0) ** 0.5


def _quantiles(model: Process, fleet: Fleet, asked: LifeQuestion, planned: Mapping[str, float]) -> Floats:
    fleet = fleet.select(slice(None, None, 1 + len(fleet) // _MOST_UNITS))
    direction = asked.direction or model_direction(model, fleet, fleet.thresholds)
    lives = histories_under(model, replace(fleet, earlier=None), None, asked.anomalies).lives()
    lives = Exposure(model.exposure, lives).readings(lives).select(slice(len(fleet)))
    limits = unit_limits(fleet, asked.threshold, direction, ends(lives, lives.values)[0], model.limit)
    kept = 1.0
    if limits.starts is None:
        one_threshold(limits.level)
    else:  # The limit moves with the start, which leaves less of the spread between starts.
        kept = abs(1 - np.nanmean(limits.level / limits.starts))

    covariates = {name: np.array([value]) for name, value in planned.items()}
    states = []
    starts = []
    for member in members_of(bare(model)):
        level, sd = _start(member, lives)
        if planned and not member.covariates and model.exposure is None:
            level = np.nan  # It cannot tell one stress from another, so the other members take its weight.
        state, start = jax.device_get(_unread(member, covariates, np.array([level]), np.array([kept * sd])))
        states.append(state)
        starts.append(start)
    start = starts[int(np.argmax([weight for _, weight in model.components]))]
    unit = replace(with_one_reading(fleet.select([0]), np.zeros(1), start), planned=planned)
    limits = unit_limits(unit, asked.threshold, direction, start, model.limit)
    check_bound(model, unit, limits, direction)
    new = new_state(states, opening=0)
    new = new._replace(clock=new.clock._replace(covariates=covariates))
    scorer = scorer_for(
        model, unit, limits._replace(starts=None), asked.shares, failure=asked.failure, direction=direction
    )
    return np.asarray(score(scorer, Filtered.of(new)).quantiles[0])
