"""The CDF of a curved life at its knots, by the integral equation for each drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import special
from ..arrays import frozen, kernel, leading
from ..elementary import divide, rsqrt
from ..future import FuturePath
from .nodes import lattices, place_nodes
from .volterra import Path, passage_cdf


class Samples(NamedTuple):
    """The trend at each knot, and in the middle of the cell before it, in the order of solving."""

    step: Float[Array, "knot ..."]
    growth: Float[Array, "knot ... k"]
    slope: Float[Array, "knot ... k"]
    cell_step: Float[Array, "knot ..."]
    cell_growth: Float[Array, "knot ... k"]


def sample_trend(ahead: FuturePath, step: Array, backward: bool) -> Samples:
    step = step[::-1] if backward else step
    first = step[:1] if backward else step[:1] / 4
    # Halfway in √l is near the middle in log time for close knots, and stays near the later end for far ones.
    # Backward the clock is 1/l, and the same rule holds there.
    early = jnp.sqrt(step[:-1])
    late = jnp.sqrt(step[1:])
    root = 2 / (1 / early + 1 / late) if backward else (early + late) / 2
    middle = jnp.concatenate([first, root**2])
    return Samples(step, *ahead.growth_and_slope(step), middle, ahead.growth(middle))


def _crossed_given_drift(
    ahead: FuturePath, at: Samples, offset: Array, scale: Array, backward: bool
) -> Array:
    """Solve for each node. Arrays are (knot, node, ...)."""
    drift = ahead.drift + offset

    def along(vector: Array) -> Array:
        return sum(
            (vector[:, None, ..., j] * drift[..., j] for j in range(1, drift.shape[-1])),
            vector[:, None, ..., 0] * drift[..., 0],
        )

    start = jnp.sum(ahead.coupling * offset, axis=-1) - ahead.distance
    rise = along(at.growth)
    cell_rise = along(at.cell_growth)
    speed = along(at.slope)
    step = at.step[:, None]
    cell_step = at.cell_step[:, None]
    p = ahead.level_var
    sigma2 = ahead.diffusion_var
    size = jnp.sqrt(scale)

    def brownian_sd(late: Array, early: Array) -> Array:
        return jnp.sqrt(sigma2 * jnp.maximum(late - early, 1e-7 * late))

    if not backward:
        level_sd = jnp.where(p > 0, jnp.sqrt(jnp.where(p > 0, p, 1.0)), 0.0)
        path = Path(start, level_sd * size, rise, jnp.sqrt(sigma2 * step) * size, speed / (sigma2 * scale))

        def forward(knot: tuple[Array, Array], cells: tuple[Array, Array]) -> tuple[Array, Array]:
            return knot[1] - cells[1], brownian_sd(knot[0], cells[0]) * size

        return passage_cdf(path, (step, rise), (cell_step, cell_rise), forward)

    # With v = p + σ²l, the path −Y/v is Brownian in the clock 1/v, and first passage there is last exit.
    def inverted(knot: tuple[Array, Array], cells: tuple[Array, Array]) -> tuple[Array, Array]:
        near = p + sigma2 * knot[0]
        far = p + sigma2 * cells[0]
        sd = brownian_sd(cells[0], knot[0]) * rsqrt(near) * rsqrt(far)
        return divide(cells[1] - knot[1], far) - (start + knot[1]) * sd * sd, sd * size

    v = p + sigma2 * step
    slope = (v * speed / sigma2 - (start + rise)) / scale
    path = Path(
        -divide(start + rise[0], v[0]),
        size * rsqrt(v[0]),
        *inverted((step, rise), (step[0], rise[0])),
        slope,
    )
    return passage_cdf(path, (step, rise), (cell_step, cell_rise), inverted)


def _in_own_units(ahead: FuturePath, at: Samples) -> tuple[FuturePath, Samples]:
    """The same paths with a gap, a diffusion and drifts near 1, so that powers of them stay in range."""
    still = frozen(ahead)
    gap = jnp.sqrt(still.distance**2 + still.level_var)
    level = jnp.where(gap > 0, gap, jnp.sqrt(still.diffusion_var * frozen(at.step[len(at.step) // 2])))
    time = level**2 / still.diffusion_var
    drift = jnp.abs(still.drift) + jnp.sqrt(jnp.abs(jnp.diagonal(still.drift_cov, axis1=-2, axis2=-1)))
    drift = jnp.where(drift > 0, drift, 1.0)
    per_term = drift / level[..., None]
    scaled = ahead.replace(
        distance=ahead.distance / level,
        drift=ahead.drift / drift,
        level_var=ahead.level_var / level**2,
        coupling=ahead.coupling * per_term,
        drift_cov=ahead.drift_cov / drift[..., :, None] / drift[..., None, :],
        diffusion_var=ahead.diffusion_var / still.diffusion_var,
    )
    samples = Samples(
        step=at.step / time,
        growth=at.growth * per_term,
        slope=at.slope * per_term * time[..., None],
        cell_step=at.cell_step / time,
        cell_growth=at.cell_growth * per_term,
    )
    return scaled, samples


@kernel
def crossed(ahead: FuturePath, at: Samples, backward: bool) -> Array:
    """P(L ≤ l) at each knot for first passage; with `backward`, P(L > l) for last exit.

    Most of it is P(Y(l) is past a shifted threshold), whose mean over λ is a closed form. Only the
    remainder, which is small and smooth, is averaged by quadrature. `ahead.trend` is not used.
    """
    ahead, at = _in_own_units(ahead, at)
    sign = -1.0 if backward else 1.0
    mean, variance = ahead.marginal(at.step, at.growth)
    loading = ahead.coupling + at.growth
    own = ahead.level_var + ahead.diffusion_var * at.step
    speed = ahead.along(at.slope) - ahead.covariance(at.slope, loading) * divide(mean, variance)
    reach = jnp.sqrt(own if backward else ahead.diffusion_var * at.step)
    closeness = 1 / jnp.hypot(2 * jnp.maximum(speed, 0.0) * reach / ahead.diffusion_var, 1.2)
    shifted = sign * mean + reach * closeness
    z = shifted * rsqrt(variance)

    # A path that has crossed stays counted, so each knot takes the best one so far.
    index = leading(jnp.arange(len(z)), ahead.distance)
    best = jax.lax.cummax(jnp.where(frozen(z) >= jax.lax.cummax(frozen(z), axis=0), index, 0.0), axis=0)
    best = best.astype(jnp.int32)
    priority = jnp.exp(special.log_density(z, ahead.dof)) * closeness * reach * rsqrt(variance)
    priority += 0.1 * jnp.exp(special.log_density(z, ahead.dof)) * closeness
    grazing = sign * loading, z, own, priority
    z, shifted, own = (jnp.take_along_axis(column, best, axis=0) for column in (z, shifted, own))
    loading = jnp.take_along_axis(loading, best[..., None], axis=0)
    cubes, doubtful = lattices(ahead)

    def remainder(lattice: Array) -> Array:
        nodes = place_nodes(ahead, lattice, *grazing)
        moved = shifted[:, None] + sign * jnp.sum(loading[:, None] * nodes.offset, axis=-1)
        control = special.cdf(moved * rsqrt(own[:, None] * nodes.scale))
        exact = _crossed_given_drift(ahead, at, nodes.offset, nodes.scale, backward)
        return jnp.sum(nodes.weight * (exact - control), axis=1)

    # Without the checkpoint, a gradient would keep room for every copy, solved or not.
    @jax.checkpoint
    def if_needed(copy: tuple[Array, Array]) -> Array:
        return jax.lax.cond(copy[0], remainder, lambda _: jnp.zeros_like(z), copy[1])

    remainders = jax.lax.map(if_needed, ((jnp.arange(len(cubes)) == 0) | jnp.any(doubtful), cubes))
    return special.cdf(z, ahead.dof) + jnp.where(doubtful, jnp.mean(remainders, axis=0), remainders[0])
