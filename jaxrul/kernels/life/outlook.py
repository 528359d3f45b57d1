"""A state seen from its threshold, with signs turned so that wear goes up."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import cast, frozen, kernel
from ..model import Wiener
from ..state import State
from ..trends import increments
from .passage import Passage


class Outlook(eqx.Module):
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

    def passage(self) -> Passage:
        """The law of (d, λ), for a linear trend."""
        p, b, s = self.level_var, self.coupling[..., 0], self.drift_cov[..., 0, 0]
        return Passage(
            self.distance, self.drift[..., 0], p + b * s * b, s, b * s, p * s, self.diffusion_var, self.dof
        )


@kernel
def outlook(model: Wiener, state: State, threshold: Array, sign: Array) -> Outlook:
    model = cast(model, state.level.dtype)
    limit = model.failure_level(threshold, sign)
    unknown = jnp.isnan(limit - state.level) | jnp.zeros(model.shape, bool)

    def shielded(value: Array, term_axes: int = 0) -> Array:
        """The full batch shape. A NaN unit's gradient stops here, before it can spoil shared parameters."""
        return jnp.where(unknown.reshape(unknown.shape + (1,) * term_axes), frozen(value), value)

    return Outlook(
        trend=model.trend,
        time=shielded(jnp.nan_to_num(state.time)),
        distance=shielded(sign * (limit - state.level)),
        drift=shielded(sign * state.drift, 1),
        level_var=shielded(state.scale * state.level_spread),
        coupling=shielded(state.coupling, 1),
        drift_cov=shielded(state.drift_cov, 2),
        diffusion_var=shielded(state.scale * model.diffusion**2),
        dof=None if state.dof is None else shielded(state.dof),
    )
