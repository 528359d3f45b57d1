"""What a unit's own record adds to its life: its scatter, a rate that keeps growing, and a life in doubt."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import guarded_divide
from ..failure import FailureRule
from ..future import FuturePath
from ..processes.analogue import Analogue
from .anomalies import quietness
from .hypotheses import select
from .innovations import mean_drift, ramp
from .settings import SETTINGS
from .stacking import namespace
from .state import Hypothesis


def former_shares(hypotheses: Hypothesis, sign: Any) -> Float[Array, "unit hypothesis"]:
    """The share of each hypothesis that goes to the life before its latest renewal or level shift.

    A jump away from failure may be a dead gauge. One toward failure is believed, unless the readings after it
    scatter as if they were in another unit of measure.
    """
    xp = namespace((hypotheses, sign))
    departure = hypotheses.departure
    away = xp.asarray(sign * (departure.level_after - departure.level_before) < 0)
    low, high = SETTINGS.rescaled
    rescaled = xp.clip((xp.asarray(hypotheses.scale) - low) / (high - low), 0.0, 1.0)
    return SETTINGS.former_life * xp.asarray(departure.doubt) * xp.where(away, 1.0, rescaled)


def own_state(member: Any, state: Any, branch: Hypothesis, exposure: Array, sign: Array) -> Any:
    """A member's state at this exposure and at the unit's own scale; or for a branch in doubt, its former."""
    departure = branch.departure
    scale = quietness(branch.scale) * jnp.maximum(branch.scale / SETTINGS.ordinary_scales[1], 1.0)
    age = departure.jump_exposure - departure.former_birth
    former = member.first_state(age, departure.level_before, jnp.zeros_like(age))
    in_doubt = departure.doubt > 0
    birth = jnp.where(in_doubt, departure.former_birth, branch.birth_exposure)
    state = member.forecast(select(in_doubt, former, state), exposure - birth)
    state = state.replace(scale=state.scale * jnp.where(in_doubt, 1.0, scale))
    return _relapsed(member, state, branch, sign)


def _since_onset(member: Any, state: Any, branch: Hypothesis, drift: Array) -> tuple[Array, Array]:
    """The wear since a unit left its fleet's path, and what this drift would have given. 0 if it has not."""
    departure = branch.departure
    changed = (departure.changed > 0) & (departure.doubt == 0) & jnp.isfinite(state.level)
    start = member.transform(jnp.where(changed, departure.change_level, 1.0))
    changed &= jnp.isfinite(start)
    since = jnp.where(changed, departure.change_exposure - branch.birth_exposure, 1.0)
    then = state.replace(time=since, level=jnp.zeros_like(since), drift=drift)
    expected = member.forecast(then, jnp.where(changed, state.time, 1.0)).level
    return jnp.where(changed, state.level - jnp.where(changed, start, 0.0), 0.0), expected


def _relapsed(member: Any, state: Any, branch: Hypothesis, sign: Array) -> Any:
    """A unit that has jumped or turned again and again is not healed by a lull. Its mean rate goes on."""
    worn, expected = _since_onset(member, state, branch, state.drift)
    usual = mean_drift(member, state)
    by_usual = _since_onset(member, state, branch, usual)[1]
    lacking = jnp.where(sign * worn > 0, sign * jnp.maximum(sign * (worn - expected), 0.0), 0.0)
    erratic = ramp(jnp.maximum(branch.events.shifts, branch.volatility), *SETTINGS.erratic)
    factor = branch.departure.changed * erratic * guarded_divide(lacking, by_usual)
    return state.replace(drift=state.drift + factor[..., None] * usual)


def own_future(member: Any, state: Any, past: Any, branch: Hypothesis, rule: FailureRule) -> FuturePath:
    """A member's path to failure, with the unit's own bend. A regression on past units has allowed for it.

    `past` is the state at the stress so far, so that a planned one does not pass for growth.
    """
    path = member.future(state, rule)
    if isinstance(member, Analogue):
        return path
    least = SETTINGS.least_growing_wear * jnp.nan_to_num(jnp.abs(path.distance), posinf=0.0)
    return path.bent(_own_bend(member, past, branch, rule, least))


def _own_bend(member: Any, state: Any, branch: Hypothesis, rule: FailureRule, least: Array) -> Array:
    """The share of itself by which the rate grows for each unit of wear, as it has since it first changed.

    A rate that has grown by exp(x) is ρ = x/(1 − exp(−x)) times its mean, and 1 − exp(−x) is within 0.04 of
    1 − 1/ρ². After a single change ρ is 1, and there is no bend. The wear counts as at least `least`,
    or a trace of it would promise a runaway.
    """
    worn, at_present_rate = (rule.sign * one for one in _since_onset(member, state, branch, state.drift))
    grown = (worn > 0) & (at_present_rate > worn)
    ratio = jnp.where(grown, at_present_rate, 1.0) / jnp.where(grown, worn, 1.0)
    growth = (1 - ratio**-2) * ramp(ratio, *SETTINGS.growing)
    return branch.departure.changed * guarded_divide(growth, jnp.where(grown, jnp.maximum(worn, least), 0.0))
