"""Each unit's time steps.

Within a step the mean is taken as straight. That is exact for a linear trend. For a curved one it moves
the CDF by about p(l)·|η″(l)|·step²/8, where p is the density of the level at the threshold, so steps are
spaced to make that even.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import guarded_divide, is_double
from ..bisection import bisect
from ..trends import Elementary, Sum, increments, parts
from .origin import Origin

_PILOT = 384
_ADDED = 128
_PASSES = 5
_NEGLECTED = 1e-5  # The chance of a crossing that is left before the first knot, or after the last.
_EVEN_SHARE = 0.2  # Of the steps, spread evenly in log time: a long chord can cross where the curve does not.
_GRADING = 64.0  # A step is longer than its neighbour by at most about this many times 1/steps.
_UNITS_AT_ONCE = 256

# By default, accelerators multiply float32 matrices to about three digits.
_product = functools.partial(jnp.matmul, precision="highest")


class Grid(NamedTuple):
    times: Float[Array, "knot unit"]  # From 0.
    rises: Float[Array, "step unit k"]  # The change of the trend over each step.
    tangent: Float[Array, "unit k"]  # The trend's slope at the last knot,
    secant: Float[Array, "unit k"]  # and its mean slope ever after. Both are 0 unless it outgrows √t.


def _shares(steps: Array, count: int, like: Array) -> Array:
    """`count` numbers that rise from 0 to exactly 1 in `steps` equal steps, and then stay there."""
    index = jnp.arange(count, dtype=like.dtype)
    last = steps.astype(like.dtype)
    return jnp.where(index < last, index / last, 1.0)


def straight_grid(origin: Origin, horizon: Array, steps: Array, rows: int) -> Grid:
    """Equal steps up to the horizon, or without one over a typical life."""
    gap = jnp.hypot(origin.level, origin.level_sd)
    sigma = origin.diffusion
    speed = jnp.hypot(origin.drift[:, 0], origin.root[:, 0, 0])
    span = 2 * (gap / speed + (sigma / speed) ** 2)
    span = jnp.where(jnp.isfinite(span), span, (gap / sigma) ** 2)
    span = jnp.where(jnp.isfinite(span) & (span > 0), span, 1.0)
    span = jnp.where(jnp.isfinite(horizon) & (horizon > 0), horizon, span)
    times = _shares(steps, rows + 1, span)[:, None] * span
    one = jnp.ones_like(origin.drift)
    return Grid(times, jnp.diff(times, axis=0)[..., None], one, one)


def curved_grid(
    trend: Any,
    age: Array,
    origin: Origin,
    dof: Array | None,
    horizon: Array,
    dwell: Array,
    steps: Array,
    rows: int,
) -> Grid:
    """Steps that follow the trend's curvature. The parameters of elementary trends have a unit axis."""
    terms = parts(trend)

    def one(unit: tuple[Any, ...]) -> Grid:
        own, age, *rest = unit
        mine = Sum(tuple(term if part is None else part for term, part in zip(terms, own, strict=True)))
        return _unit_grid(
            lambda step: jnp.stack(increments(mine, age, step), axis=-1), *rest, steps=steps, rows=rows
        )

    own = [term if isinstance(term, Elementary) else None for term in terms]
    # Whole batches only, so that one copy of the search is compiled.
    count = len(age)
    batch = min(len(age), _UNITS_AT_ONCE)
    padded = jnp.minimum(jnp.arange(-(-count // batch) * batch), count - 1)
    units = jax.tree.map(lambda leaf: leaf[padded], (own, age, origin, dof, horizon, dwell))
    grid = jax.tree.map(lambda leaf: leaf[:count], jax.lax.map(one, units, batch_size=batch))
    return grid._replace(times=grid.times.T, rises=jnp.swapaxes(grid.rises, 0, 1))


def _unit_grid(
    trend: Callable[[Array], Array],
    origin: Origin,
    dof: Array | None,
    horizon: Array,
    dwell: Array,
    *,
    steps: Array,
    rows: int,
) -> Grid:
    weight = jnp.abs(origin.drift) + jnp.sum(jnp.abs(origin.root), axis=-1)

    def growth(step: Array) -> tuple[Array, Array]:
        """Δf and its slope. A term that has no drift must not overflow."""
        pair = jax.jvp(trend, (step,), (jnp.ones_like(step),))
        return jnp.where(weight > 0, pair[0], 0.0), jnp.where(weight > 0, pair[1], 0.0)

    low, high = _sound_range(lambda step: _product(jnp.abs(growth(step)[0]), weight), weight)
    far = jnp.exp(high)
    far_growth, far_slope = growth(far)
    escapes = far * _product(jnp.abs(far_slope), weight) > 0.501 * _product(jnp.abs(far_growth), weight)
    horizon = jnp.where(jnp.isfinite(horizon), jnp.clip(horizon, 0.0, far), 0.0)
    watched = jnp.where(escapes, jnp.inf, jnp.maximum(horizon, 30 * dwell))

    def refine(count: Array, pilot: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Survey the points, and put spare ones, which wait at the far end, where they are needed."""
        x = jnp.sort(pilot[0])
        need, flux = _survey(origin, dof, x, *growth(jnp.exp(x)), watched)
        shares = (jnp.arange(_ADDED, dtype=x.dtype) + 1 / (2 + count.astype(x.dtype))) / _ADDED
        effort = need + jnp.where(count < _PASSES, 0.2 * jnp.sqrt(flux * jnp.minimum(flux, 1e-2)), 0.0)
        effort = _graded(x, guarded_divide(effort, jnp.sum(effort)))
        return x.at[-_ADDED:].set(_divide(x, effort, shares)), x, effort, flux

    x = jnp.concatenate([jnp.linspace(low, high, _PILOT), jnp.full(_ADDED * _PASSES, high)])
    _, x, need, flux = jax.lax.fori_loop(0, _PASSES + 1, refine, (x, x, x[1:], x[1:]))

    # The knots span the times at which paths cross, the horizon, and the time of diffusing across the gap.
    busy = (jnp.cumsum(flux) > _NEGLECTED) & (jax.lax.cumsum(flux, reverse=True) > _NEGLECTED)
    first = jnp.min(jnp.where(busy, x[:-1], high))
    last = jnp.max(jnp.where(busy, x[1:], low))
    diffused = 2 * jnp.log(jnp.hypot(origin.level, origin.level_sd) / (5 * origin.diffusion))
    first = jnp.where(diffused > low, jnp.minimum(first, diffused), first)
    last = jnp.maximum(jnp.maximum(last, first), jnp.log(horizon))
    inside = jnp.diff(jnp.clip(x, first, last))
    need = jnp.where(inside > 0, need, 0.0)
    effort = (1 - _EVEN_SHARE) * guarded_divide(need, jnp.sum(need))
    effort += _EVEN_SHARE * guarded_divide(inside, last - first)
    shares = _shares(steps - 1, rows, x)
    knots = jnp.exp(jnp.clip(_divide(jnp.clip(x, first, last), effort, shares), first, last))
    # The nearest knot moves onto the horizon.
    nearest = jnp.argmin(jnp.abs(knots - horizon)).astype(jnp.int32)
    knots = jnp.where(
        (horizon > 0) & (jnp.minimum(jnp.arange(rows, dtype=jnp.int32), steps - 1) == nearest), horizon, knots
    )
    times = jax.lax.cummax(jnp.concatenate([jnp.zeros_like(knots[:1]), knots]))

    total, slope = growth(times)
    secant = jnp.where(far > 2 * times[-1], (far_growth - total[-1]) / (far - times[-1]), far_slope)
    return Grid(times, jnp.diff(total, axis=0), *(jnp.where(escapes, s, 0.0) for s in (slope[-1], secant)))


def _sound_range(size: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The range of log time over which the trend's size can be squared."""
    reach, largest = (math.log(1e60), 1e100) if is_double(like) else (math.log(1e28), 1e16)
    low = jnp.full_like(like, -reach, shape=())
    return low, bisect(lambda x: size(jnp.exp(x)) < largest, low, 2 * reach, 20)


def _graded(x: Array, shares: Array) -> Array:
    """More effort beside cells that have much, so that a long step cannot begin inside a narrow peak."""
    width = jnp.diff(x)
    middle = _GRADING * (x[1:] + x[:-1]) / 2
    length = jnp.where(shares > 0, width / shares, jnp.inf)
    before = jax.lax.cummin(length - middle) + middle
    after = jax.lax.cummin(length + middle, reverse=True) - middle
    return jnp.maximum(
        shares, guarded_divide(width, jnp.maximum(jnp.minimum(before, after), _GRADING * width / 2))
    )


def _divide(x: Array, effort: Array, shares: Array) -> Array:
    """The points that have these shares of the cells' effort before them."""
    total = jnp.concatenate([jnp.zeros_like(x[:1]), jnp.cumsum(effort)])
    wanted = shares * total[-1]
    cell = jnp.clip(jnp.searchsorted(total, wanted) - 1, 0, len(effort) - 1)
    within = jnp.clip(guarded_divide(wanted - total[cell], effort[cell]), 0.0, 1.0)
    return x[cell] + within * (x[cell + 1] - x[cell])


def _survey(
    origin: Origin, dof: Array | None, x: Array, growth: Array, slope: Array, watched: Array
) -> tuple[Array, Array]:
    """For each cell between the log times x: √(chord error), and roughly the chance of a crossing.

    Args:
        watched: After this time only the first passage matters, so paths that have crossed are dropped.
    """
    time = jnp.exp(x)
    width = jnp.diff(x)
    mean = origin.level + _product(growth, origin.drift)
    pull = _product(origin.coupling + growth, origin.root)
    brownian = origin.diffusion * jnp.sqrt(time)
    own = jnp.maximum(jnp.hypot(origin.level_sd, brownian), 1e-5 * jnp.abs(origin.level))
    own = jnp.maximum(own, 1e-140 if is_double(x) else 1e-18)
    sd = jnp.hypot(own, jnp.linalg.norm(pull, axis=-1))
    z = jnp.clip(mean / sd, -1e6, 1e6)
    pull = pull / sd[:, None]

    # The nearest that the mean can come to the threshold in a cell, if each term is monotone there.
    rise = jnp.diff(growth, axis=0)
    least, most = (mean[:-1] + jnp.sum(f(rise * origin.drift, 0.0), -1) for f in (jnp.minimum, jnp.maximum))
    near = jnp.clip(jnp.maximum(least, -most) / jnp.maximum(sd[1:], sd[:-1]), 0.0, 1e6)

    def bell(score: Array) -> Array:
        """At least twice the tail beyond a score."""
        return jnp.exp(-(score**2 if dof is None else dof * jnp.log1p(score**2 / dof)) / 2)

    density = 0.4 * bell(near)

    def size(vector: Array) -> Array:
        """How large vectorᵀλ is, in standard deviations, for paths that end the cell on the threshold."""
        along = _product(vector, origin.root) / sd[1:, None]
        gain = jnp.sum(along * pull[1:], axis=-1)
        rest = jnp.linalg.norm(along - gain[:, None] * pull[1:], axis=-1) + jnp.abs(gain) * (own / sd)[1:]
        return jnp.abs(_product(vector, origin.drift) / sd[1:] - gain * z[1:]) + rest

    step = jnp.diff(time)[:, None]
    share = (brownian / sd)[1:]
    bend = size(rise - slope[:-1] * step) + size(slope[1:] * step - rise)
    wander = density * share * width
    # Paths that have not crossed are short of the threshold, and those near it thin out as 1/√l.
    short = jax.lax.cummin(bell(jnp.maximum(z[:-1], 0.0)))
    hazard = 0.3 * bell(jnp.minimum(z[1:], 0.0)) * share**2 * width
    alive = jnp.minimum(3 * short * jnp.exp(hazard - jnp.cumsum(hazard)), 1.0)
    alive = jnp.where(time[:-1] < watched, 1.0, alive)
    flux = wander + density * jnp.minimum(size(rise), 1.0) + jnp.abs(jnp.diff(jnp.tanh(z))) / 2
    need = jnp.sqrt(alive * density * jnp.minimum(bend, 1.0))
    return jnp.nan_to_num(need), jnp.nan_to_num(alive * flux)
