"""The inverse Gaussian process, with a random rate for each unit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import special
from ..arrays import guarded_sqrt
from ..elementary import divide, log
from .growth import GrowingProcess, GrowthLife


class InverseGaussianLife(GrowthLife):
    @staticmethod
    def chances(
        time: Array, distance: Array, rate: Array, rate_var: Array, regularity: Array
    ) -> tuple[Array, Array]:
        # In ratios, since powers of the rate itself can leave the range of float32.
        travel = distance / rate
        variation = divide(rate_var, rate**2)
        sd = jnp.sqrt(divide(distance, regularity) + variation * travel**2)
        z = (time - travel) / sd
        peak = jnp.exp(special.log_density(z))
        tail = peak * special.mills_ratio(special.magnitude(z))
        gain = variation * (regularity / rate) * travel
        mirror = peak * special.mills_ratio((time + travel + 2 * gain * time) / sd)
        return jnp.maximum(jnp.where(z < 0, tail, 1 - tail) - mirror, 0.0), jnp.where(
            z < 0, 1 - tail, tail
        ) + mirror


class InverseGaussian(GrowingProcess):
    """The wear in a time Δt is inverse Gaussian, with mean rate·Δt and shape Δt²·drift³/diffusion².

    One over the rate is normal between units, with mean 1/drift and variance drift_cov/drift⁴. Readings are
    exact, and never go back.

    Args:
        drift: The median rate of wear, in level per time. Negative for falling values.
        diffusion: The standard deviation of the wear in one unit of time, at that rate.
        drift_cov: The variance of the rate between units, to first order. Keep it below (drift/3)².
        direction, time_unit, usual_steps, season, limit, exposure, basis: As for `Wiener`.
        dependence, groups, condition, sensors, threshold_bound, columns, hazard, fit_size: Likewise.
    """

    kind = "inverse-gaussian"
    lives = InverseGaussianLife

    @property
    def regularity(self) -> Array:
        """The shape of the wear in one unit of time."""
        return jnp.abs(self.drift) * (self.drift / self.diffusion) ** 2

    def absorb(self, rate: Array, rate_var: Array, step: Array, wear: Array) -> tuple[Array, Array, Array]:
        travel = wear / rate
        variation = divide(rate_var, rate**2)
        sd = jnp.sqrt(divide(wear, self.regularity) + variation * travel**2)
        density = special.log_density(divide(step - travel, sd)) + log(step) - log(wear) - log(sd)
        gain = variation * self.regularity / rate
        change = (1 + gain * travel) / (1 + gain * step)
        return rate * change, rate_var / (1 + gain * travel) * change**4, density

    def draw_rates(self, key: PRNGKeyArray, rate: Array, rate_var: Array) -> Array:
        share = 1 + guarded_sqrt(rate_var) / rate * jax.random.normal(key, rate.shape, rate.dtype)
        return rate / jnp.maximum(share, 1e-3)

    def draw_wear(self, key: PRNGKeyArray, rate: Array, step: Array) -> Array:
        # Michael, Schucany and Haas's method, with the smaller root written so that it does not cancel.
        keys = jax.random.split(key)
        mean = rate * step
        half = jax.random.normal(keys[0], mean.shape, mean.dtype) ** 2 * rate / (2 * self.regularity * step)
        root = 1 + half + jnp.sqrt(half * (2 + half))
        return mean * jnp.where(
            jax.random.uniform(keys[1], mean.shape, mean.dtype) * (1 + root) < root, 1 / root, root
        )
