"""Moments of a life, from its CDF on panels that follow its quantiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import frozen, gauss_legendre, is_double, leading


def panels(life: Any, horizon: Array) -> tuple[Array, Array]:
    """Quadrature nodes and weights on (0, horizon), along a new first axis, that resolve the CDF.

    An infinite horizon ends where the density's mass is spent. No gradient passes through the nodes.
    """
    life, horizon = frozen((life, horizon))
    horizon = jnp.broadcast_to(horizon, jnp.broadcast_shapes(horizon.shape, life.shape))
    shares = np.array([1e-12, 1e-9, 1e-7, 1e-5, 3e-4, 5e-3, 0.04, 0.15, 0.32])
    shares = shares if is_double(horizon) else shares[3:]
    below = leading(np.concatenate([shares, [0.5], 1 - shares[::-1]]), horizon)
    above = leading(np.concatenate([1 - shares, [0.5], shares[::-1]]), horizon)
    mass = jnp.maximum(1 - life.p_failed - life.p_never, 0.0) + jnp.zeros_like(horizon)
    edges = jax.lax.cummax(jnp.nan_to_num(life._solve(below * mass, above * mass), nan=1.0), axis=0)
    end = jnp.where(horizon < jnp.inf, jnp.maximum(horizon, 0.0), edges[-1])
    edges = jnp.minimum(jnp.concatenate([edges, end[None]]), end)

    # Between edges the rule is in log time, which suits power-law tails; before the first it is in time.
    nodes, weights = (leading(part, edges) for part in gauss_legendre(10))
    left = edges[:-1]
    span = jnp.where(left > 0, jnp.log(edges[1:] / left), 0.0)
    times = left * jnp.exp(span * nodes)
    sizes = times * span * weights
    times = jnp.concatenate([edges[:1] * nodes, times], axis=1)
    sizes = jnp.concatenate([edges[:1] * weights, sizes], axis=1)
    return times.reshape((-1, *horizon.shape)), sizes.reshape((-1, *horizon.shape))


def restricted_moments(life: Any, horizon: Array) -> tuple[Array, Array]:
    """The mean and variance of min(L, horizon)."""
    times, sizes = panels(life, horizon)
    # The last node has no width: it gives the gradient in the horizon.
    end = jnp.where(horizon < jnp.inf, jnp.maximum(horizon, 0.0), 0.0) + jnp.zeros_like(times[0])
    times = jnp.concatenate([times, frozen(end)[None]])
    sizes = jnp.concatenate([sizes, (end - frozen(end))[None]])
    cdf = life.cdf(times)
    survival = life.survival(times)

    # Moments about a point near the median lose no digits when the law is narrow. The point is a
    # panel edge, because whole panels are counted as before it or after it.
    count = (len(times) - 1) // 10
    early = frozen(cdf[:-1].reshape((10, count, *end.shape))[5] < 0.5)
    early = jnp.concatenate([jnp.tile(early, (10,) + (1,) * end.ndim), jnp.zeros_like(early[:1])])
    pivot = jnp.sum(jnp.where(early, frozen(sizes), 0.0), axis=0)
    signed = sizes * jnp.where(early, -cdf, survival)
    shift = jnp.sum(signed, axis=0)
    return pivot + shift, jnp.maximum(2 * jnp.sum(signed * (times - pivot), axis=0) - shift**2, 0.0)
