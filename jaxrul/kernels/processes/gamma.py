"""The gamma process, with a random rate for each unit."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array, PRNGKeyArray

from ..special import log_ratio
from .growth import GrowingProcess, GrowthLife

_SHIFT = 8  # The saddlepoint formula is good from this shape on, so a recurrence adds it to every shape.


def _bend(e: Array) -> Array:
    """m, where e − log(1 + e) = (1 − e·m)·e²/2."""
    small = jnp.abs(e) < 0.1
    safe = jnp.where(small, 1.0, jnp.maximum(e, jnp.finfo(e.dtype).eps - 1))
    series = sum(2 * (-jnp.where(small, e, 0.0)) ** k / (k + 3) for k in range(9))
    return jnp.where(small, series, (1 - 2 * (safe - jnp.log1p(safe)) / safe**2) / safe)


def _scaled(wear: Array, rate: Array, rate_var: Array, regularity: Array) -> tuple[Array, Array]:
    """The wear in units of the scale, and k: one over the shape of the gamma law of 1/scale."""
    k = rate_var / (rate**2 + 2 * rate_var)
    return wear * regularity / rate / (1 - k), k


def _log_term(s: Array, y: Array, k: Array) -> Array:
    """The log of P(wear < y) at shape s, less that at s + 1. It is yˢe⁻ʸ/Γ(s + 1) for a known rate."""
    late = k / (1 + k * s)
    # Stirling's series for Γ(s + 1/k)/Γ(1/k), which stays exact as k tends to 0.
    rising = (
        s * (log_ratio(k * s) - 1) + (s - 0.5) * jnp.log1p(k * s) + (late - k) / 12 - (late**3 - k**3) / 360
    )
    return s * (jnp.log(y) - jnp.log1p(k * y)) - y * log_ratio(k * y) + rising - gammaln(s + 1)


def _normal_score(s: Array, y: Array, k: Array) -> Array:
    """Barndorff-Nielsen's r*, for which P(wear < y) is nearly Φ(r*)."""
    gap = (y - s) / (1 + k * y)
    precision = 1 / s + k
    skew = (_bend(gap / s) / s**2 - _bend(-gap * k) * k**2) / precision
    ratio = jnp.maximum(1 - gap * skew, jnp.finfo(s.dtype).eps)
    slope = jnp.sqrt(precision * ratio)
    return gap * slope + skew * log_ratio(ratio - 1) / (2 * slope)


class GammaLife(GrowthLife):
    @staticmethod
    def chances(
        time: Array, distance: Array, rate: Array, rate_var: Array, regularity: Array
    ) -> tuple[Array, Array]:
        # JAX's incomplete beta function has no gradient in its shapes, which the density of a life needs.
        s, y, k = jnp.broadcast_arrays(regularity * time, *_scaled(distance, rate, rate_var, regularity))
        shifted = y < (1 + k * y) * (_SHIFT + 4 * jnp.sqrt(s)) + s  # Beyond, the sum would cancel.
        term = jnp.where(shifted, jnp.exp(_log_term(s, y, k)), 0.0)
        total = jnp.zeros_like(s)
        # Where the terms are 0, powers of a large y would still overflow in their gradient.
        pull = jnp.where(shifted, y / (1 + k * y), 0.0)
        for index in range(_SHIFT):
            total = total + term
            term = term * (pull * (1 + k * (s + index)) / (s + index + 1))
        score = _normal_score(jnp.where(shifted, s + _SHIFT, s), y, k) / 2**0.5
        tail = erfc(jnp.where(score > 0, score, -score)) / 2
        more = jnp.where(score > 0, tail, 1 - tail)
        less = jnp.where(score > 0, 1 - tail, tail)
        return jnp.maximum(more - total, 0.0), jnp.minimum(less + total, 1.0)


class Gamma(GrowingProcess):
    """The wear in a time Δt is gamma, with shape (drift/diffusion)²·Δt and a scale that is the unit's own.

    One over the scale is gamma between units. Readings are exact, and never go back. A life's CDF is within
    1e-4 of the incomplete gamma or beta function, or 2e-3 while the rate is hardly known.

    Args:
        drift: The mean rate of wear, in level per time. Negative for falling values.
        diffusion: The standard deviation of the wear in one unit of time, at that rate.
        drift_cov: The variance of the rate between units.
        direction, time_unit, usual_steps, season, limit, exposure, basis: As for `Wiener`.
        dependence, groups, condition, sensors, threshold_bound, columns, hazard, fit_size: Likewise.
    """

    kind = "gamma"
    lives = GammaLife

    @property
    def regularity(self) -> Array:
        """The shape for each unit of time."""
        return (self.drift / self.diffusion) ** 2

    def absorb(self, rate: Array, rate_var: Array, step: Array, wear: Array) -> tuple[Array, Array, Array]:
        s = self.regularity * step
        y, k = _scaled(wear, rate, rate_var, self.regularity)
        after = rate * (1 - k) * (1 + k * y) / (1 - k + k * s)
        return after, after**2 * k / (1 - 2 * k + k * s), _log_term(s, y, k) + jnp.log(s / wear)

    def draw_rates(self, key: PRNGKeyArray, rate: Array, rate_var: Array) -> Array:
        shape = 2 + rate**2 / jnp.where(rate_var > 0, rate_var, rate**2)
        return rate * jnp.where(
            rate_var > 0, (shape - 1) / jax.random.gamma(key, shape, dtype=rate.dtype), 1.0
        )

    def draw_wear(self, key: PRNGKeyArray, rate: Array, step: Array) -> Array:
        return rate / self.regularity * jax.random.gamma(key, self.regularity * step, dtype=rate.dtype)
