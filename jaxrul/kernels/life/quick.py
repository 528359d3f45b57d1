"""First passage under a curved trend where the integral equation hardly matters, at a small part of its cost.

The tangent density is exact for a straight path. Curvature κ at a slope v makes it too large by about
κσ²/(2v³), and scaling it to its known mass takes out all of that but the part that varies. Each unit gets an
estimate of what is left, by which the caller sends it to the full solver or not.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import special
from ..arrays import guarded_divide, kernel
from ..bisection import bisect
from ..elementary import rsqrt
from ..future import FuturePath
from ..vectorised import fast_expm1
from .curved import KNOTS
from .grid import normal_score
from .table import TableLife, table_life
from .tangent import log_past, tangent_at

_EDGE = 4.5  # The normal score at which the knots begin.


def _score(ahead: FuturePath, time: Array) -> Array:
    mean, variance = ahead.marginal(time, ahead.growth(time))
    return jnp.nan_to_num(normal_score(mean * rsqrt(variance), ahead.dof), nan=1e8)


def _first_knot(ahead: FuturePath, unit: Array) -> Array:
    """The log time at which paths begin to arrive, or near the threshold, one far shorter than any life."""
    settled = jnp.maximum(_score(ahead, unit * 1e-30) + 0.003, -_EDGE)
    x = bisect(lambda x: _score(ahead, unit * jnp.exp(x)) < settled, jnp.full_like(unit, -50.0), 64.0, 18)
    # Paths that start near the threshold reach it by diffusion before the mean has moved.
    return jnp.where(
        settled > -_EDGE, jnp.minimum(x, jnp.log(ahead.level_var / ahead.diffusion_var / unit + 1e-12) - 6), x
    )


@kernel
def quick_table(ahead: FuturePath) -> tuple[TableLife, Array]:
    """Each unit's life, and an estimate of the largest error in its CDF."""
    unit = jnp.where(ahead.time > 0, ahead.time, (ahead.distance**2 + ahead.level_var) / ahead.diffusion_var)
    past = jnp.exp(log_past(ahead))
    start = _first_knot(ahead, unit)

    scale = jnp.sqrt(ahead.distance**2 + ahead.level_var + ahead.diffusion_var * unit)

    def sampled(x: Array) -> tuple[Array, Array, Array]:
        """At these log times: the density of log time, the score and the slope of the mean."""
        time = unit * jnp.exp(x)
        growth, slope = ahead.growth_and_slope(time)
        found = tangent_at(ahead, time, growth, slope, False)
        density = jnp.exp(found.exponent) * jnp.maximum(found.factor, 0.0) * rsqrt(found.variance)
        score = jnp.nan_to_num(normal_score(found.score, ahead.dof), nan=1e8)
        return jnp.nan_to_num(density), score, ahead.along(slope)

    def walk(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """One step by Simpson's rule. Steps are about a quarter in the score, and longer in the tails."""
        x, size, z, low, slope = carry
        (middle, high), (_, later), (_, steeper) = sampled(jnp.stack([x + size / 2, x + size]))
        span = unit * jnp.exp(x) * fast_expm1(size)
        mean = jnp.abs(steeper + slope) / 2
        excess = guarded_divide((steeper - slope) / span * ahead.diffusion_var / 2, mean**3)
        wanted = (0.2 + 0.012 * jnp.minimum(later * later, 40.0)) / (jnp.abs(later - z) / size + 1e-9)
        # Once the trend dwarfs the distance, all is settled, and an exponential would soon overflow.
        wanted = jnp.where(mean * span > 1e7 * scale, 1e-6, wanted)
        carry = x + size, jnp.minimum(jnp.minimum(wanted, 1.6 * size), 0.8), later, high, steeper
        return carry, (
            x + size,
            size * (low + 4 * middle + high) / 6,
            jnp.clip(jnp.nan_to_num(excess), -1.0, 1.0),
        )

    low, z, speed = sampled(start)
    size = jnp.minimum(4e-4 / jnp.abs(_score(ahead, unit * jnp.exp(start + 1e-3)) - z), 0.8)
    (*_, z, _, _), (knots, masses, excess) = jax.lax.scan(walk, (start, size, z, low, speed), length=KNOTS)
    before = jnp.where(past > special.cdf(jnp.asarray(-_EDGE, unit.dtype)), 2 * low, 0.0)
    total = before + jnp.sum(masses, axis=0)
    # Paths that are short at the last knot have yet to cross, unless their drift is away from the threshold.
    last = unit * jnp.exp(knots[-1])
    growth = ahead.growth(last)
    far = ahead.along(growth) * rsqrt(ahead.covariance(growth, growth) + 1e-300)
    short = special.cdf(-z)
    away = special.cdf(-normal_score(jnp.clip(far, -1e8, 1e8), ahead.dof))
    whole = jnp.maximum(jnp.clip(total, 1 - past - short, 1 - past), 0.0)
    typical = guarded_divide(jnp.sum(masses * excess, axis=0), total)
    error = jnp.sum(masses * jnp.abs(excess - typical), axis=0) / 2 + jnp.abs(total - whole) / 5
    wander = jnp.sqrt(ahead.diffusion_var * last / ahead.marginal(last, growth)[1])
    error += (
        jnp.abs(short - away)
        + 10 * short * wander
        + jnp.minimum(short, jnp.abs(total + past + short - 1)) / 4
    )
    masses = jnp.cumsum(jnp.concatenate([before[None], masses]), axis=0) * guarded_divide(whole, total)
    unknown = jnp.isnan(ahead.distance)
    ends = (jnp.where(unknown, jnp.nan, mass) for mass in (past, jnp.maximum(1 - past - whole, 0.0)))
    table = table_life(
        unit, jnp.moveaxis(jnp.concatenate([start[None], knots]), 0, -1), jnp.moveaxis(masses, 0, -1), *ends
    )
    return table, jnp.where(unknown | (past > 1 - 1e-5), 0.0, jnp.nan_to_num(error, nan=1.0))
