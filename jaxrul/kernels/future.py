"""A state seen from its threshold, with signs turned so that wear goes up."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import frozen, guarded_sqrt
from .bisection import bisect
from .parameters import Declared
from .special import log_ratio
from .trends import increments


class FuturePath(Declared):
    """Y(l) = −distance + (coupling + Δf(l))ᵀλ − couplingᵀdrift + N(0, level_var + diffusion_var·l).

    λ is N(drift, drift_cov), and the unit fails when Y passes 0. Every array has the full batch shape.
    """

    trend: Any
    time: Float[Array, "..."]
    distance: Float[Array, "..."]
    drift: Float[Array, "... k"]
    level_var: Float[Array, "..."]  # Given λ.
    coupling: Float[Array, "... k"]
    drift_cov: Float[Array, "... k k"]
    diffusion_var: Float[Array, "..."]
    dof: Float[Array, "..."] | None

    def growth(self, step: Array) -> Float[Array, "... k"]:
        """Δf(step) = f(time + step) − f(time)."""
        columns = increments(self.trend, self.time, step)
        return jnp.stack(jnp.broadcast_arrays(*columns, step, self.time)[:-2], axis=-1)

    def growth_and_slope(self, step: Array) -> tuple[Float[Array, "... k"], Float[Array, "... k"]]:
        return jax.jvp(self.growth, (step,), (jnp.ones_like(step),))

    def covariance(self, left: Array, right: Array) -> Array:
        """cov(leftᵀλ, rightᵀλ)."""
        terms = range(self.drift.shape[-1])
        products = [left[..., i] * self.drift_cov[..., i, j] * right[..., j] for i in terms for j in terms]
        return sum(products[1:], products[0])

    def along(self, vector: Array) -> Array:
        """E[vectorᵀλ]."""
        return jnp.sum(vector * self.drift, axis=-1)

    def marginal(self, step: Array, growth: Array) -> tuple[Array, Array]:
        """The mean of Y(step) and its variance."""
        loading = self.coupling + growth
        spread = jnp.maximum(self.covariance(loading, loading), 0.0)
        return self.along(growth) - self.distance, self.level_var + self.diffusion_var * step + spread

    def arrival(self) -> Array:
        """When the mean path reaches 0, if it rises to it, and otherwise inf. It has no gradient."""
        path = frozen(self)
        unit = jnp.where(path.time > 0, path.time, 1.0)

        def is_short(x: Array) -> Array:
            return path.along(path.growth(unit * jnp.exp(x))) < path.distance

        x = bisect(is_short, jnp.full_like(unit, -24.0), 48.0, 16)
        return jnp.where((x > -24) & (x < 23), unit * jnp.exp(x), jnp.inf)

    def bent(self, bend: Array) -> "FuturePath":
        """The path whose rate is 1 + bend·x times its own after further wear x.

        It takes as long to reach 0 as at a steady z/log(1 + z) times its rate, where z = bend·distance. Its
        scatter grows alike, so readings that are flat so far do not promise a long life.
        """
        slowness = log_ratio(bend * jnp.where(self.distance > 0, self.distance, 0.0))[..., None]
        return self.replace(
            drift=self.drift / slowness,
            coupling=self.coupling * slowness,
            drift_cov=self.drift_cov / slowness[..., None] ** 2,
            diffusion_var=self.diffusion_var / slowness[..., 0] ** 2,
        )

    def skewed(self, skew: Array) -> "FuturePath":
        """The path with the uncertainty of its rate made nearly log-normal, by carrying it as diffusion.

        A normal drift may be 0, which makes late quantiles infinite. An inverse Gaussian life has about a
        log-normal's shape, and here the same median and early spread. A drift whose sign is in real doubt
        stays as it is.
        """
        time = self.arrival()
        arrives = time < jnp.inf
        time = jnp.where(arrives, time, jnp.where(self.time > 0, self.time, 1.0))
        distance = jnp.where(arrives, self.distance, 1.0)
        speed = time
        for _ in range(2):  # Newton's steps give the digits, and the gradient.
            growth, slope = self.growth_and_slope(time)
            arrives &= self.along(slope) > 0
            speed = jnp.where(arrives, self.along(slope), 1.0)
            step = jnp.where(arrives, (distance - self.along(growth)) / speed, 0.0)
            time += jnp.clip(step, -time / 100, time / 100)
        loading = self.coupling + self.growth(time)
        now = self.covariance(self.coupling, self.coupling)
        relative_sd = guarded_sqrt(self.covariance(loading, loading) - now) / distance
        share = jnp.where(arrives, skew / (1 + jnp.minimum(relative_sd / 1.5, 1e3) ** 6), 0.0)
        variation = share * jnp.expm1((0.94 * jnp.log1p(1.175 * jnp.minimum(relative_sd, 10.0))) ** 2)
        added = variation * distance**2 / time * jax.lax.rsqrt(1 + variation)
        # Diffusion brings a first passage forward by about σ²/(2·slope) of level, which the drift gives back.
        slowed = jax.lax.rsqrt(1 + added * jnp.sqrt(1 + variation) / (speed * distance))
        return self.replace(
            drift=self.drift * slowed[..., None],
            level_var=self.level_var + share * now,
            drift_cov=self.drift_cov * (1 - share)[..., None, None],
            diffusion_var=self.diffusion_var + added,
        )
