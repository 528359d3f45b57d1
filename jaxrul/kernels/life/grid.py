"""Where to put the knots of a curved life. Every function here takes one unit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import frozen, guarded_divide, is_double
from ..elementary import divide, log, rsqrt
from ..future import FuturePath

_PILOT = 96
_REACH = 66.0  # Times within e^±66 of the diffusion time are searched.
_SPENT = 1e7  # Once the trend is this many times all else, it has settled the outcome.
_AT_REST = 1e-6


class Grid(NamedTuple):
    unit: Float[Array, ""]
    knots: Float[Array, " knot"]  # log(l / unit)
    last_time: Float[Array, ""]  # The trend is finite up to here.
    far_z: Float[Array, ""]  # The limit of mean(Y) / sd(Y).
    escapes: Array  # Whether the trend outgrows √t, so that a path leaves the threshold for good.


def normal_score(z: Array, dof: Array | None) -> Array:
    """The normal deviate with about the tail probability that z has under Student's t."""
    if dof is None:
        return z
    spread = z * z / dof + 1e-12
    return z * jnp.sqrt(jnp.log1p(spread) / spread)


def _standing(ahead: FuturePath, step: Array) -> tuple[Array, Array]:
    """z = mean(Y)/sd(Y), and the Brownian share of that sd."""
    mean, variance = ahead.marginal(step, ahead.growth(step))
    inverse_sd = rsqrt(variance)
    return jnp.clip(mean * inverse_sd, -1e8, 1e8), jnp.sqrt(ahead.diffusion_var * step) * inverse_sd


def _effort(ahead: FuturePath, unit: Array, x: Array, backward: bool) -> Array:
    """Accumulates the need for knots: change in z, and log time in which crossings happen."""
    z, brownian = _standing(ahead, unit * jnp.exp(x))
    z = jnp.clip(normal_score(z, ahead.dof), -40.0, 40.0)
    size = jnp.diff(x) + 1e-12
    peak = 0.4 * jnp.exp(-z * z / 2) * brownian
    wander = (peak[1:] + peak[:-1]) / 2
    travel = jnp.abs(jnp.diff(jax.nn.sigmoid(z * (1.6 + 0.07 * z * z))))

    # Knots are wasted once nearly every path has crossed.
    short = jax.nn.sigmoid((z if backward else -z) * (1.6 + 0.07 * z * z))
    short = jax.lax.cummin(short, reverse=backward)
    exposure = jax.lax.cumsum(wander * size, reverse=backward) - wander * size
    matters = jnp.minimum(8 * (short[1:] if backward else short[:-1]) * jnp.exp(-exposure), 1.0)

    def cube_root(value: Array) -> Array:
        return jnp.exp(log(value + 1e-24) / 3)

    need = cube_root(matters) * jnp.abs(jnp.diff(jnp.tanh(z / 2.3)))
    need += 0.4 * cube_root(matters * (travel / size + 0.3 * wander)) * size + 1e-7 * size
    need *= _grading(x, need / size)
    return jnp.concatenate([jnp.zeros_like(need[:1]), jnp.cumsum(need)])


def _grading(x: Array, density: Array) -> Array:
    """A factor on each cell's need, so that knots thin out gradually between a peak and a long tail."""
    middle = (x[1:] + x[:-1]) / 2
    spacing = 1 / density
    graded = jnp.min(spacing[None] + 2 * jnp.abs(middle[:, None] - middle[None]), axis=1)
    return jnp.minimum(spacing / graded, 4.0)


def _spread(ahead: FuturePath, unit: Array, x: Array, backward: bool, count: int, margin: float) -> Array:
    """Knots that share the effort evenly, with a share `margin` left out at each end."""
    effort = _effort(ahead, unit, x, backward)
    even = jnp.linspace(0.0, 1.0, count, dtype=x.dtype)
    # Knots crowd toward the ends, where a little effort spans a long time.
    even -= 0.3 * jnp.sin(2 * jnp.pi * even) / (2 * jnp.pi) * jnp.abs(2 * even - 1) ** 3
    wanted = effort[-1] * (margin + (1 - 2 * margin) * even)
    cell = jnp.clip(jnp.sum(effort[None] <= wanted[:, None], axis=1) - 1, 0, len(x) - 2)
    share = jnp.clip(guarded_divide(wanted - effort[cell], effort[cell + 1] - effort[cell]), 0.0, 1.0)
    return x[cell] + share * (x[cell + 1] - x[cell])


def _sizes(ahead: FuturePath, growth: Array) -> Array:
    sd = jnp.sqrt(jnp.abs(jnp.diagonal(ahead.drift_cov)))
    return jnp.sum((jnp.abs(ahead.drift) + sd) * jnp.abs(growth), axis=-1)


def _first_motion(ahead: FuturePath, unit: Array, x: Array) -> Array:
    """The last of the log times x at which the path has yet to move by a share `_AT_REST` of its gap.

    A unit that has failed, or never will, needs knots nowhere. Left to spread further, they would lie where
    variances underflow in float32, and derivatives are NaN.
    """
    gap = jnp.sqrt(ahead.diffusion_var * unit)
    motion = _sizes(ahead, ahead.growth(unit * jnp.exp(x))) / gap + jnp.exp(x / 2)
    return x[jnp.maximum(jnp.argmax(motion > _AT_REST) - 1, 0)]


def place_knots(ahead: FuturePath, backward: bool, count: int) -> Grid:
    """Knots for first passage, or with `backward` for last exit."""
    gap = ahead.distance**2 + ahead.level_var
    unit = jnp.where(gap > 0, divide(gap, ahead.diffusion_var), jnp.where(ahead.time > 0, ahead.time, 1.0))
    still, still_unit = frozen((ahead, unit))
    limit = 300.0 if is_double(unit) else 40.0
    low, high = (
        jnp.clip(jnp.log(still_unit) + end, -limit, limit) - jnp.log(still_unit) for end in (-_REACH, _REACH)
    )
    even = jnp.linspace(0.0, 1.0, _PILOT, dtype=unit.dtype)

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """Close in on the time at which the trend is spent, which keeps an exponential from overflowing."""
        x = ends[0] + (ends[1] - ends[0]) * even
        step = still_unit * jnp.exp(x)
        scale = jnp.sqrt(frozen(gap) + still.diffusion_var * step)
        sound = _sizes(still, still.growth(step)) <= _SPENT * scale
        first = jnp.where(jnp.all(sound), _PILOT, jnp.argmin(sound))
        return x[jnp.maximum(first - 1, 0)], x[jnp.minimum(first, _PILOT - 1)]

    high, _ = jax.lax.fori_loop(0, 2, narrow, (low, high))
    if not is_double(unit):
        low = _first_motion(still, still_unit, low + (high - low) * even)
    end = still_unit * jnp.exp(high)
    growth, slope = still.growth_and_slope(end)
    escapes = end * _sizes(still, slope) > 0.501 * _sizes(still, growth)

    # Each pass resolves a peak some fifty times narrower than the one before.
    pilot = jax.lax.fori_loop(
        0, 4, lambda _, x: _spread(still, still_unit, x, backward, _PILOT, 1e-4), low + (high - low) * even
    )
    pilot += jnp.log(still_unit / unit)  # The pilot's times stay put when parameters move.
    return Grid(
        unit, _spread(ahead, unit, pilot, backward, count, 1e-2), end, _standing(ahead, end)[0], escapes
    )
