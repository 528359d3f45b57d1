"""Where paths begin: the law of the level, the drift and the diffusion, and draws from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..arrays import cholesky, guarded_sqrt
from ..future import FuturePath
from ..trends import increments


class Origin(NamedTuple):
    """λ = drift + root·z and X = level + couplingᵀ(λ − drift) + level_sd·z₀, for standard normals z, z₀."""

    level: Float[Array, "..."]
    level_sd: Float[Array, "..."]
    drift: Float[Array, "... k"]
    root: Float[Array, "... k k"]
    coupling: Float[Array, "... k"]
    diffusion: Float[Array, "..."]

    def draw(self, normals: Float[Array, "k+1 ..."], size: Array) -> tuple[Array, list[Array], Array]:
        """The level, each term's drift and σ, when every standard deviation is multiplied by `size`."""
        level = self.level + size * self.level_sd * normals[0]
        drift = []
        for i in range(self.drift.shape[-1]):
            offset = size * sum(self.root[..., i, j] * normals[j + 1] for j in range(i + 1))
            level = level + self.coupling[..., i] * offset
            drift.append(self.drift[..., i] + offset)
        return level, drift, size * self.diffusion


def origin_of(path: FuturePath) -> Origin:
    level_sd = guarded_sqrt(path.level_var)
    diffusion = guarded_sqrt(path.diffusion_var)
    return Origin(-path.distance, level_sd, path.drift, cholesky(path.drift_cov), path.coupling, diffusion)


def sample_levels(
    key: PRNGKeyArray,
    path: FuturePath,
    noise: Array,
    ages: Float[Array, "reading ..."],
    read: Callable[[Array], Array],
) -> Array:
    """`read` of the path's level plus noise. An age before the path's, or an earlier one's, is NaN."""
    shape = ages.shape[1:]
    dtype = ages.dtype
    count, k = (len(ages), path.drift.shape[-1])
    mixing_key, normal_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (2 * count + k + 1, *shape), dtype)
    size = jnp.ones(shape, dtype)
    if path.dof is not None:
        half = path.dof / 2 * size
        size = jnp.exp((jnp.log(half) - jax.random.loggamma(mixing_key, half, dtype=dtype)) / 2)
    level, drift, diffusion = origin_of(path).draw(normals[2 * count :], size)

    now = path.time
    ahead = jnp.where(ages >= now, ages - now, 0.0)
    reached = jax.lax.cummax(ahead, axis=0)
    steps = jnp.diff(reached, axis=0, prepend=jnp.zeros_like(reached[:1]))
    level = level + diffusion * jnp.cumsum(guarded_sqrt(steps) * normals[:count], axis=0)
    for weight, growth in zip(drift, increments(path.trend, now, ahead), strict=True):
        level += weight * growth
    level += size * noise * normals[count : 2 * count]
    return jnp.where((ages >= now) & (ahead >= reached), read(level), jnp.nan)


def choose(weights: Float[Array, "... part"], uniform: Array) -> Array:
    """The part that each uniform on (0, 1] picks. A part of weight 0 is never picked."""
    edges = jnp.cumsum(weights, axis=-1)
    return jnp.sum(uniform[..., None] * edges[..., -1:] > edges[..., :-1], axis=-1, dtype=jnp.int32)


def pick(part: Array, options: list[Array] | Array) -> Array:
    """Each path's own entry among the parts' `options`."""
    chosen = options[0]
    for index in range(1, len(options)):
        chosen = jnp.where(part == index, options[index], chosen)
    return chosen
