"""The papers' tangent approximation: at each time, the mean path is replaced by its tangent there.

It is exact for a straight trend, and far cheaper than the integral equation for a curved one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import special
from ..arrays import LOG_ZERO, gauss_legendre, guarded_log, kernel, leading
from ..elementary import divide, log, rsqrt
from ..future import FuturePath
from .passage import positive_part


def log_past(ahead: FuturePath, on_threshold: bool = True) -> Array:
    """The log probability that the level is past the threshold now."""
    variance = ahead.level_var + ahead.covariance(ahead.coupling, ahead.coupling)
    known = variance <= 0
    z = jnp.clip(-ahead.distance * rsqrt(jnp.where(known, 1.0, variance)), -1e8, 1e8)
    past = ahead.distance <= 0 if on_threshold else ahead.distance < 0
    return jnp.where(known, jnp.where(past, jnp.zeros_like(z), LOG_ZERO), special.log_cdf(z, ahead.dof))


class Tangent(NamedTuple):
    """The tangent density at l, which is exp(exponent)·factor / (l·√variance)."""

    exponent: Array
    factor: Array
    variance: Array  # That of Y(l),
    score: Array  # and its mean over its standard deviation.


def tangent_log_density(ahead: FuturePath, step: Array, last_exit: bool) -> Array:
    step = step + jnp.zeros_like(ahead.distance)
    found = tangent_at(ahead, step, *ahead.growth_and_slope(step), last_exit)
    return found.exponent + guarded_log(found.factor) - log(found.variance) / 2 - log(step)


def tangent_at(ahead: FuturePath, step: Array, growth: Array, slope: Array, last_exit: bool) -> Tangent:
    """p(l) times the mean, given Y(l) = 0, of the positive part of a rate.

    The rate is η′(l) for last exit, and (d − η(l))/l + η′(l) for first passage.
    """
    mean, variance = ahead.marginal(step, growth)
    loading = ahead.coupling + growth
    if last_exit:
        rate = ahead.along(slope) * step
        rate_loading = slope * step[..., None]
        own = 0.0
        shared = 0.0
    else:
        bend = slope * step[..., None] - growth
        rate = ahead.distance + ahead.along(bend)
        rate_loading = bend - ahead.coupling
        own = ahead.level_var
        shared = -ahead.level_var
    gain = divide(shared + ahead.covariance(rate_loading, loading), variance)
    # The conditional variance, as that of rate − gain·Y, which is a sum of squares.
    rest = rate_loading - gain[..., None] * loading
    level = gain**2 * ahead.level_var if last_exit else (1 + gain) ** 2 * own
    spread = level + gain**2 * ahead.diffusion_var * step + ahead.covariance(rest, rest)
    z = mean * rsqrt(variance)
    dof = ahead.dof
    if dof is not None:
        spread *= (dof + z * z) / (dof + 1)
    exponent, factor = positive_part(rate - gain * mean, spread, None if dof is None else dof + 1)
    return Tangent(special.log_density(z, dof) + exponent, factor, variance, z)


@kernel
def tangent_masses(ahead: FuturePath, step: Array, last_exit: bool) -> Array:
    """The integral of the tangent density up to each knot."""
    edges = jnp.concatenate([step[:1] * 1e-4, step])
    span = jnp.log(edges[1:] / edges[:-1])
    nodes, weights = (leading(part, span) for part in gauss_legendre(4))
    times = edges[:-1] * jnp.exp(span * nodes)
    density = jnp.exp(tangent_log_density(ahead, times, last_exit))
    return jnp.cumsum(span * jnp.sum(weights * times * density, axis=0), axis=0)


@kernel
def tangent_cdf(ahead: FuturePath, steps: Float[Array, "unit time"]) -> Float[Array, "unit time"]:
    """The CDF of the first passage at each unit's ascending times, by the trapezoid rule over those alone.

    It is rough, but close enough to rank models. A path that is past the threshold has crossed it, which
    bounds the result from below, and four times that probability bounds it from above.
    """
    steps = steps.T
    mean, variance = ahead.marginal(steps, ahead.growth(steps))
    mass = jnp.exp(tangent_log_density(ahead, steps, False)) * jnp.asarray(jnp.gradient(steps, axis=0))
    past = jax.lax.cummax(special.cdf(mean * rsqrt(variance)), axis=0)
    crossed = jnp.exp(log_past(ahead)) + jnp.cumsum(mass, axis=0) - mass / 2
    return jnp.clip(crossed, past, jnp.minimum(4 * past, 1.0)).T
