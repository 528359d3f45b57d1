"""A quadrature rule over the drift λ and the variance factor 1/u, fitted to each unit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import cholesky, frozen, guarded_divide, leading
from ..bisection import bisect
from ..future import FuturePath
from .grid import normal_score

_EDGE = 4.8  # Normal scores beyond this are left out.
_SURE = 2.0  # Standard deviations between a drift and 0, below which its sign is in doubt.


class Nodes(NamedTuple):
    offset: Float[Array, "node ... k"]  # λ − E[λ]
    scale: Float[Array, "node ..."]  # 1/u
    weight: Float[Array, "node ..."]


@functools.cache
def _lattices(dimensions: int, copies: int) -> np.ndarray:
    """Shifted copies of the best Korobov lattice in the unit cube, which together make a finer one.

    The shape is (copy, point, dimension). An odd number of copies keeps every point off the cube's faces.
    """
    count = {1: 24, 2: 89, 3: 151}.get(dimensions, 307)

    def points(generator: int, size: int) -> np.ndarray:
        return np.arange(size)[:, None] * [pow(generator, d, size) for d in range(dimensions)] % size / size

    def best(generators: range, size: int) -> int:
        def worst_error(generator: int) -> float:
            u = points(generator, size)
            return float(np.prod(1 + 2 * np.pi**2 * (u * u - u + 1 / 6), axis=1).mean())

        return min(generators, key=worst_error)

    total = copies * count
    generator = best(range(best(range(1, count // 2 + 1), count), total, count), total)
    return ((points(generator, total) + 0.5 / count) % 1).reshape(count, copies, dimensions).swapaxes(0, 1)


def lattices(ahead: FuturePath) -> tuple[Float[Array, "copy node dimension"], Array]:
    """The lattices for `place_nodes`, and which units need more than the first.

    They are those with a drift whose sign is in doubt. Paths then graze the threshold at different times
    for very different drifts, and nodes can cluster across only one such set.
    """
    k = ahead.drift.shape[-1]
    cov = jnp.diagonal(ahead.drift_cov, axis1=-2, axis2=-1)
    cubes = _lattices(k + (ahead.dof is not None), 3 if k == 1 else 5)
    return jnp.asarray(cubes, ahead.drift.dtype), jnp.any(ahead.drift**2 < _SURE**2 * cov, axis=-1)


def _clustered(uniform: Array, centre: Array, width: Array) -> tuple[Array, Array]:
    """Spread points as a wide normal law with a cluster at `centre`. Gives them and their density."""
    low, high = (jnp.arcsinh((end - centre) / width) for end in (-_EDGE, _EDGE))
    share = 0.5 * jnp.exp(-(centre**2) / 16) / (1 + (2 * width) ** 2)

    def cdf(w: Array) -> Array:
        broad = (1 + jnp.tanh(w / 2.6) / float(np.tanh(_EDGE / 2.6))) / 2
        return (1 - share) * broad + share * (jnp.arcsinh((w - centre) / width) - low) / (high - low)

    start = jnp.full_like(uniform + centre, -_EDGE)
    w = (
        bisect(lambda w: cdf(w) < uniform, start, 2 * _EDGE, 14) + _EDGE / 2**14
    )  # The middle of the last bracket.
    value, slope = jax.jvp(cdf, (w,), (jnp.ones_like(w),))
    return w - jnp.clip((value - uniform) / slope, -1e-3, 1e-3), slope


def _logistic(uniform: Array) -> tuple[Array, Array]:
    """Points whose tails are wider than a normal law's, so weights vanish at the lattice's edges."""
    return 0.85 * jnp.log(uniform / (1 - uniform)), uniform * (1 - uniform)


def place_nodes(
    ahead: FuturePath, lattice: Array, loading: Array, z: Array, spread: Array, priority: Array
) -> Nodes:
    """Nodes that are densest across the set of drifts whose paths graze the threshold.

    Args:
        loading, z, spread: At each knot: dY/dλ; mean(Y)/sd(Y); and the variance of Y given λ.
        priority: How much of the life at each knot is left to this rule.
    """
    k = ahead.drift.shape[-1]
    dof = ahead.dof
    root = cholesky(ahead.drift_cov)
    loading, z, spread, priority = frozen((loading, z, spread, priority))
    pull = jnp.sum(frozen(root) * loading[..., :, None], axis=-2)
    size = jnp.sum(pull**2, axis=-1)
    narrowness = size / (size + spread)
    best = jnp.argmax(priority * narrowness**2, axis=0)[None]
    pull = jnp.take_along_axis(pull, best[..., None], axis=0)[0]
    z, narrowness = (jnp.take_along_axis(column, best, axis=0)[0] for column in (z, narrowness))
    narrowness = jnp.clip(narrowness, 1e-4, 1 - 1e-4)
    centre = jnp.clip(normal_score(-z / jnp.sqrt(narrowness), frozen(dof)), -_EDGE, _EDGE)

    cube = [leading(column, z) for column in lattice.T]
    w, density = _clustered(cube[0], centre, jnp.sqrt(1 / narrowness - 1))
    log_weight = -w * w / 2 - jnp.log(density)
    scale = jnp.ones_like(w)
    if dof is not None:
        # The first coordinate is Student-t, and given it u is Gamma((dof + 1)/2, (dof + t²)/2).
        y = w * w / dof + 1e-12
        log_weight += jnp.log(y / -jnp.expm1(-y)) / 2
        w = w * jnp.sqrt(jnp.expm1(jnp.minimum(y, 30.0)) / y)
        shape = (dof + 1) / 2
        score, density = _logistic(cube.pop())
        log_u = score / jnp.sqrt(shape - 0.4) - 0.3 / shape
        log_weight += shape * (log_u - jnp.expm1(log_u)) - jnp.log(density)
        scale = (dof + w * w) / (dof + 1) * jnp.exp(-log_u)
    coordinates = [w]
    for uniform in cube[1:]:
        score, density = _logistic(uniform)
        log_weight += -score * score / 2 - jnp.log(density)
        coordinates.append(score * jnp.sqrt(scale))
    standard = jnp.stack(coordinates, axis=-1)

    # A Householder reflection turns the first axis onto the direction that matters most.
    length = jnp.sqrt(jnp.sum(pull**2, axis=-1, keepdims=True))
    first = jnp.asarray(np.eye(k)[0], pull.dtype)
    mirror = first - jnp.where(length > 0, guarded_divide(pull, length), first)
    norm = jnp.sum(mirror**2, axis=-1, keepdims=True)
    overlap = jnp.sum(standard * mirror, axis=-1, keepdims=True)
    standard -= mirror * guarded_divide(2 * overlap, jnp.where(norm > 1e-8, norm, 0.0))
    return Nodes(jnp.sum(root * standard[..., None, :], axis=-1), scale, jax.nn.softmax(log_weight, axis=0))
