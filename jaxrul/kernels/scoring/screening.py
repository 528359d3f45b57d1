"""The first pass over a large fleet: the plain Kalman filter and the screen, with no guards.

Whatever a guard would have caught turns a unit's screen to NaN. That raises its alarm, and so sends it to the
switching filter, which has them all.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..elementary import rsqrt
from ..processes import Wiener
from .anomalies import stalling
from .hypotheses import select
from .innovations import screened, widened
from .members import Ensemble
from .state import LEADER, ScorerState


def can_screen(ensemble: Ensemble) -> bool:
    """Whether every member has a step without guards."""
    return all(type(group) is Wiener for group in ensemble.groups)


def screen_units(
    ensemble: Ensemble,
    state: ScorerState,
    times: Float[Array, "unit reading"],
    values: Float[Array, "unit reading"],
    sign: Array,
    resolution: Array,
) -> ScorerState:
    """The state after more readings. It cannot be differentiated.

    Args:
        ensemble: The members.
        state: With one hypothesis, after each unit's first reading and any opening.
        times: Ages that only grow.
        values: The readings, and then NaN.
        sign: 1 if wear goes up, and −1 if it goes down.
        resolution: The step of any rounding of the readings.
    """

    def visit(carry: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
        members, screen, last_value = carry
        time, value = row

        def step(member: Wiener, before: Any) -> tuple[Any, Array]:
            after, innovation = member._step_in_order(before, time, value)
            slope = jax.jvp(member.transform, (value,), (jnp.ones_like(value),))[1]
            variance = widened(member, before, before.scale * innovation.variance, slope * resolution)
            return after, jnp.where(innovation.used, innovation.error * rsqrt(variance), jnp.nan)

        members, scores = zip(*map(eqx.filter_vmap(step), ensemble.groups, members), strict=True)
        rows = [score for group in scores for score in group]
        score = sign * sum(weight * score for weight, score in zip(ensemble.weights, rows, strict=True))
        score -= stalling(value, last_value, resolution)
        screen, last_value = select(~jnp.isnan(value), (screened(screen, score), value), (screen, last_value))
        return (members, screen, last_value), None

    # With members on the first axis, the loops run along units, and so vectorise.
    members = jax.tree.map(lambda leaf: jnp.swapaxes(leaf[:, LEADER], 0, 1), state.hypotheses.members)
    start = members, state.screen, state.clock.value
    members, screen, value = jax.lax.scan(visit, start, (times.T, values.T))[0]
    time = jnp.where(jnp.isnan(value), jnp.nan, members[0].time[0])
    members = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1)[:, None], members)
    return ScorerState(
        state.clock._replace(time=time, exposure=time, value=value),
        screen._replace(alarm=jnp.where(jnp.isnan(screen.cusum), 1.0, screen.alarm)),
        state.hypotheses._replace(members=members),
    )
