"""The first exit from a band, from the first passages to each of its limits."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import special
from ..arrays import checkpointed_cond, frozen, guarded_divide, guarded_sqrt, kernel, leading, tiny
from ..future import FuturePath
from .mixture import Group, MixtureLife, mixture_life
from .table import TableLife, table_life

_IMAGES = 6
_NEGLIGIBLE = 1e-4
# Knots at these quantiles follow a life however sharp it is.
_GUIDES = np.array([NormalDist().cdf(score) for score in np.linspace(-3.75, 3.75, 21)])
_EVEN_KNOTS = 64
LONGEST = 2.5
"""Nearly every path has left the band once σ²l is this many times its squared width."""


def untouched_share(distance: Array, width: Array, variance: Array) -> Array:
    """Of the Brownian paths that first reach one limit at a time l, the share that never met the other.

    By the method of images it is Σₖ (1 + 2kw/d)·exp(−2kw(kw + d)/σ²l), whatever the drift.

    Args:
        distance: d, from the start to the limit that is reached.
        width: w, from one limit to the other.
        variance: σ²l.
    """
    near = jnp.maximum(distance / width, 1e-3)
    spread = jnp.clip(variance / width**2, 1e-12, LONGEST)
    total = jnp.ones_like(near * spread)
    for k in (*range(-_IMAGES, 0), *range(1, _IMAGES + 1)):
        total += (1 + 2 * k / near) * jnp.exp(-2 * k * (k + near) / spread)
    return jnp.where(spread < LONGEST, jnp.clip(total, 0.0, 1.0), 0.0)


def distance_inside(path: FuturePath) -> Array:
    """The mean distance to the limit of the paths that start short of it."""
    sd = guarded_sqrt(path.level_var + path.covariance(path.coupling, path.coupling))
    score = jnp.where(sd > 0, guarded_divide(path.distance, sd), jnp.sign(path.distance) * 30)
    safe = jnp.clip(score, -8.0, 8.0)
    ratio = jnp.exp(special.log_density(safe) - special.log_cdf(safe))
    return jnp.maximum(jnp.maximum(path.distance, -8 * sd) + sd * ratio, tiny(sd))


class Side(NamedTuple):
    """The first passages to one limit, as if the other were not there. Members are on the last axis."""

    groups: list[Group]
    distances: Float[Array, "unit member"]  # From `distance_inside`, and NaN for wear that only grows.
    diffusion_var: Float[Array, "unit member"]


@kernel
def band_life(first: Side, second: Side, exits: bool) -> tuple[MixtureLife, Array, Array]:
    """The first exit from between two limits.

    Most units can only reach one limit, and their life is the passage to it. The others get a table. It is
    exact for a straight trend, a known level and any law of the drift, up to the spacing of its knots. An
    uncertain level enters the correction for the other limit by its mean.

    Args:
        first, second: The passages to each limit.
        exits: False compiles no table, and is then right only for the units that need none.

    Returns:
        The life, the probability that it ends at the first limit, and whether each unit needs the table.
    """
    one = mixture_life(first.groups)
    other = mixture_life(second.groups)
    nearer = ~(one.p_never > other.p_never) & ~jnp.isnan(one.p_never)
    nearer = jnp.where(jnp.fmax(one.p_failed, other.p_failed) >= 0.5, one.p_failed >= 0.5, nearer)
    near = jax.tree.map(lambda a, b: jnp.where(nearer.reshape(-1, *[1] * (a.ndim - 1)), a, b), one, other)
    either = jnp.maximum(one.p_never, other.p_never) < 1 - _NEGLIGIBLE
    either &= (near.p_failed < 1 - _NEGLIGIBLE) & jnp.any(first.distances > 0, axis=-1)
    at_first = nearer.astype(one.p_never.dtype)
    if not exits:
        return near, at_first, either

    def solved() -> tuple[TableLife, Array]:
        return _exit_table((one, other), (first, second), either)

    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solved))
    table, share = checkpointed_cond(jnp.any(either), solved, lambda: blank)
    groups = [(life, jnp.where(either[:, None], 0.0, weights)) for life, weights in near.groups]
    groups.append(jax.tree.map(lambda leaf: leaf[:, None], (table, either.astype(share.dtype))))
    return mixture_life(groups), jnp.where(either, share, at_first), either


def _knots(lives: tuple[MixtureLife, ...], settled: Array, needed: Array) -> Float[Array, "knot unit"]:
    """The sooner side's quantiles, and even steps in log time until the band is surely left."""
    guides = jnp.where(needed, leading(_GUIDES, settled), jnp.nan)
    sooner = jnp.fmin(*(life.quantile(guides) for life in lives))
    inner = (sooner > 0) & jnp.isfinite(sooner)
    rough = jnp.where(jnp.isfinite(settled) & (settled > 0), settled, 1.0)
    guided = jnp.any(inner, axis=0)
    first = jnp.where(guided, jnp.min(sooner, axis=0, where=inner, initial=jnp.inf), 1e-4 * rough)
    last = jnp.where(guided, jnp.max(sooner, axis=0, where=inner, initial=0.0), rough)
    end = jnp.maximum(jnp.fmin(jnp.where(inner[-1], last, 1e4 * last), settled), 2 * first)
    start = jnp.minimum(first, end / 10) / 2
    even = start * (end / start) ** leading(np.linspace(0, 1, _EVEN_KNOTS), start)
    spare = start * leading(np.linspace(0.2, 0.95, len(_GUIDES)), start)
    return jnp.sort(jnp.concatenate([jnp.where(inner, sooner, spare), even]), axis=0)


def _exit_table(
    lives: tuple[MixtureLife, ...], sides: tuple[Side, ...], needed: Array
) -> tuple[TableLife, Array]:
    """Each unit's life, and the probability that it ends at the first limit."""
    weights = jnp.concatenate([weights for _, weights in lives[0].groups], axis=-1)

    def counted(numbers: Array, otherwise: Any) -> Array:
        return jnp.where((weights > 0) & ~jnp.isnan(numbers), numbers, otherwise)

    distances = [counted(side.distances, 1.0) for side in sides]
    width = distances[0] + distances[1]
    diffusion_var = counted(sides[0].diffusion_var, 1.0)
    settled = jnp.max(counted(LONGEST * width**2 / diffusion_var, 0.0), axis=-1)
    knots = _knots(*frozen((lives, settled)), needed)
    times = jnp.concatenate([jnp.zeros_like(knots[:1]), knots])[..., None]
    middles = (times[1:] + times[:-1]) / 2
    reached = [
        counted(jnp.concatenate([life.cdf(times) for life, _ in side.groups], axis=-1), 0.0) for side in lives
    ]

    failed = []
    gained = []
    for own, opposite, distance in zip(reached, reached[::-1], distances, strict=True):
        share = untouched_share(distance, width, diffusion_var * middles)
        steps = jnp.maximum(jnp.diff(own, axis=0), 0.0) * share * (1 - opposite[0])
        failed.append(jnp.sum(weights * own[0], axis=-1))
        gained.append(jnp.cumsum(jnp.sum(weights * steps, axis=-1), axis=0))

    # Where every path leaves, what the sum lacks or exceeds is the error of its steps.
    past = jnp.minimum(failed[0] + failed[1], 1.0)
    whole = gained[0][-1] + gained[1][-1]
    certain = (whole > 0.97 * (1 - past)) & (whole > 0)
    factor = jnp.where(certain, guarded_divide(1 - past, whole), 1.0)
    never = jnp.where(certain, 0.0, jnp.maximum(1 - past - whole, 0.0))
    masses = factor * (gained[0] + gained[1])
    table = table_life(jnp.ones_like(past), jnp.log(knots).T, masses.T, past, never)
    return table, guarded_divide(failed[0] + factor * gained[0][-1], past + masses[-1])
