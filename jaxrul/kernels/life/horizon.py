"""Last exit as Zhang and others (2022) define it: the last crossing before a horizon T_max."""

import math

import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float

from ..arrays import Numeric, floating, frozen, gauss_legendre, kernel, leading, tiny
from .base import Life
from .linear import LinearLife, linear_life
from .passage import Passage


class HorizonLife(Life):
    """The last crossing before `horizon`. Paths that stay above count as failed; below, as never.

    In the time u = 1/l − 1/horizon the path runs backwards from the horizon and is again Brownian, so
    this is a first passage from either side: `sides` has both, on its last axis.
    """

    sides: LinearLife
    horizon: Array
    p_failed: Array
    p_never: Array

    def _backward(self, time: Array) -> tuple[Array, Array]:
        within = time < self.horizon
        time = jnp.where(within, time, self.horizon / 2)
        return within, ((self.horizon - time) / self.horizon / time)[..., None]

    def _tails(self, time: Array) -> tuple[Array, Array]:
        within, u = self._backward(time)
        after, before = (jnp.sum(tail, axis=-1) for tail in self.sides._tails(u))
        return jnp.where(within, before, before + after), jnp.where(within, after, 0.0)

    def _log_density(self, time: Array) -> Array:
        within, u = self._backward(time)
        both = self.sides._log_density(u)
        return jnp.where(within, jnp.logaddexp(both[..., 0], both[..., 1]) - 2 * jnp.log(time), -1e30)

    def _typical(self) -> tuple[Array, Array]:
        centre, width = self.sides._typical()
        return 1 / (centre[..., 0] + 1 / frozen(self.horizon)), width[..., 0]


@kernel
def horizon_life(law: Passage, horizon: Array) -> HorizonLife:
    def both(value: Array, sign: float = 1.0) -> Array:
        value = value + jnp.zeros_like(horizon)
        return jnp.stack([value, sign * value], axis=-1)

    backward = Passage(
        distance=both(law.drift - law.distance / horizon, -1.0),
        drift=both(law.distance, -1.0),
        distance_var=both(law.variance(horizon) / horizon / horizon),
        drift_var=both(law.distance_var),
        cross=both(law.distance_var / horizon + law.cross),
        det=both(law.distance_var * law.diffusion_var / horizon + law.det),
        diffusion_var=both(law.diffusion_var),
        dof=None if law.dof is None else both(law.dof),
    )
    sides = linear_life(backward, False)
    failed = sides.p_never[..., 0]
    never = sides.p_never[..., 1]
    return HorizonLife(sides=sides, horizon=horizon + jnp.zeros_like(failed), p_failed=failed, p_never=never)


def last_exit_convolution(
    time: Numeric, distance: Numeric, drift: Numeric, diffusion: Numeric, horizon: Numeric = math.inf
) -> Float[Array, "..."]:
    """The paper's density of the last crossing, ∫ f_T₀(l − τ; horizon − τ)·f_FPT(τ) dτ, by quadrature.

    It is a second route to `remaining_life(..., failure="last-exit", horizon=horizon).pdf(time)` for a
    known distance to the threshold, of either sign, and a known drift. Arguments broadcast.

    Args:
        time: The remaining lives l at which to take the density.
        distance: The threshold less the level.
        drift: λ, in level per time.
        diffusion: σ, in level per √time.
        horizon: T_max, the time after which crossings do not count.

    Returns:
        The density at each time, in the shape to which the arguments broadcast.
    """
    at = floating(time)
    return _convolve(at, *(jnp.asarray(value, at.dtype) for value in (distance, drift, diffusion, horizon)))


@kernel
def _convolve(time: Array, d: Array, mu: Array, sigma: Array, horizon: Array) -> Array:
    time, d, mu, sigma, horizon = jnp.broadcast_arrays(time, d, mu, sigma, horizon)
    inside = (time > 0) & (time < horizon)
    open_ended = horizon == jnp.inf
    left = jnp.where(inside & ~open_ended, horizon - time, 1.0)
    time = jnp.where(inside, time, 1.0)
    ratio = mu / sigma
    stay = jnp.sqrt(2 / (math.pi * left)) * jnp.exp(-(ratio**2) * left / 2) + ratio * erf(
        ratio * jnp.sqrt(left / 2)
    )
    stay = jnp.where(open_ended, jnp.maximum(ratio, 0.0), stay)

    def delay(t: Array) -> Array:  # f_T₀(t; horizon − τ), for t = l − τ
        return stay * jnp.exp(-(ratio**2) * t / 2) / jnp.sqrt(2 * math.pi * t)

    def first_passage(t: Array) -> Array:
        peak = jnp.exp(-((d - mu * t) ** 2) / (2 * sigma**2 * t))
        return jnp.abs(d) / (sigma * t * jnp.sqrt(2 * math.pi * t)) * peak

    # With τ = l / (1 + w²) both ends are smooth, and the integrand falls as exp(−d²w²/(2σ²l)).
    gap = jnp.maximum(jnp.abs(d) / (sigma * jnp.sqrt(time)), tiny(d) ** 0.25)
    nodes, weights = (leading(part, time) for part in gauss_legendre(48))
    w = 9 / gap * nodes
    tau = time / (1 + w * w)
    integral = jnp.sum(
        weights * 9 / gap * delay(tau * w * w) * first_passage(tau) * 2 * w * tau / (1 + w * w), axis=0
    )
    return jnp.where(inside, jnp.where(d == 0, delay(time), integral), 0.0)
