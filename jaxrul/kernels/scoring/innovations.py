"""How a reading differs from each member's forecast of it, and the screen that watches for large ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..elementary import rsqrt
from .members import Ensemble
from .settings import SETTINGS
from .state import WINDOW, Screen, alarm_of

_FARTHEST = 1e9  # Its square is finite in float32.


class Innovation(NamedTuple):
    """Arrays with members on the last axis. Where a member has no forecast, its share is 0."""

    score: Float[Array, "... member"]  # The error over its standard deviation, positive toward failure.
    sd: Float[Array, "... member"]  # In the user's units.
    rise: Float[Array, "... member"]  # The wear that the unit's own drift gives, in standard deviations,
    usual_rise: Float[Array, "... member"]  # and that of the fleet's mean drift.
    shares: Float[Array, "... member"]

    def mean(self, values: Array) -> Array:
        """The weighted mean over members."""
        return jnp.sum(self.shares * values, axis=-1)


def ramp(x: Array, start: float, end: float) -> Array:
    """0 up to `start`, 1 from `end` on, and straight between."""
    return jnp.clip((x - start) / (end - start), 0.0, 1.0)


def mean_drift(member: Any, state: Any) -> Array:
    """The drift of a new unit, in the shape of the state's."""
    zero = jnp.zeros_like(state.level)
    return member.first_state(zero, None, zero).drift


def widened(member: Any, state: Any, variance: Array, rounding: Array) -> Array:
    """The variance by which a reading is judged: its forecast's, with room for long tails and rounding."""
    if state.dof is not None:
        variance *= (
            1 + SETTINGS.student_widening / state.dof
        ) ** 2  # So that a Student-t's tail passes for wear.
    if not member.is_brownian:
        variance *= SETTINGS.skew_inflation  # So that the long tail of a skewed step does.
    return variance + (rounding / 2) ** 2


def _compare(
    member: Any, state: Any, age: Array, value: Array, sign: Array, resolution: Array
) -> tuple[Array, ...]:
    """One member's part of an `Innovation`; whether it has a forecast; and whether it can take the value."""
    forecasts = jnp.isfinite(state.level)
    # NaN must not reach a product, or gradients turn NaN.
    state = state.replace(
        level=jnp.where(forecasts, state.level, 0.0), time=jnp.where(forecasts, state.time, age)
    )
    later = member.forecast(state, age)
    usual = member.forecast(state.replace(drift=mean_drift(member, state)), age)
    level, slope = jax.jvp(member.transform, (value,), (jnp.ones_like(value),))
    takes = jnp.isfinite(level)
    variance = later.level_var + later.scale * member.noise**2
    variance = widened(member, later, variance, jnp.where(takes, slope, 0.0) * resolution)
    forecasts &= (variance > 0) & jnp.isfinite(variance + later.level + usual.level)
    precision = rsqrt(jnp.where(forecasts, variance, 1.0))
    sd = 1 / (precision * jnp.where(takes & (slope > 0), slope, 1.0))
    takes &= forecasts
    score = sign * jnp.where(takes, level - later.level, 0.0) * precision
    rises = (sign * jnp.where(forecasts, one.level - state.level, 0.0) * precision for one in (later, usual))
    return jnp.clip(score, -_FARTHEST, _FARTHEST), sd, *rises, forecasts, takes


def innovate(
    ensemble: Ensemble,
    states: Any,
    age: Array,
    value: Array,
    sign: Array,
    resolution: Array,
    established: Array,
) -> Innovation:
    """Compare a reading with the forecasts from some states.

    Args:
        ensemble: The members.
        states: A state for each of its groups, whose batch shape is that of `age`.
        age: The unit's age at the reading.
        value: The reading, which is finite.
        sign: 1 if wear goes up, and −1 if it goes down.
        resolution: The step of any rounding of the readings.
        established: Whether two readings back the state. Then a value that no member can take is wild.
    """
    score, sd, rise, usual_rise, forecasts, takes = ensemble.measure(
        lambda member, state: _compare(member, state, age, value, sign, resolution), states, age.ndim
    )
    impossible = (established & ~jnp.any(takes & (ensemble.weights > 0), axis=-1))[..., None]
    shares = ensemble.shares(jnp.where(impossible, forecasts, takes))
    return Innovation(jnp.where(impossible, -sign * _FARTHEST, score), sd, rise, usual_rise, shares)


def screened(screen: Screen, score: Array) -> Screen:
    """The screen after one more standardised innovation. The CUSUM is Crosier's, which has a sign."""
    cusum = screen.cusum + jnp.clip(score, -SETTINGS.alarm_innovation[1], SETTINGS.alarm_innovation[1])
    cusum -= jnp.clip(cusum, -SETTINGS.cusum_allowance, SETTINGS.cusum_allowance)
    alarm = jnp.maximum(
        ramp(jnp.abs(score), *SETTINGS.alarm_innovation), ramp(jnp.abs(cusum), *SETTINGS.alarm_cusum)
    )
    screen = screen._replace(cusum=cusum, alarm=jnp.maximum(screen.alarm, alarm))
    if screen.calm is None:
        return screen
    calm = jnp.where(alarm_of(screen) > 0, 0.0, jnp.minimum(screen.calm + 1, WINDOW))
    span = jnp.where(calm < WINDOW, screen.span + 1, jnp.minimum(screen.span + 1, WINDOW))
    return screen._replace(calm=calm, span=span)
