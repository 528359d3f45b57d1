"""First passage of a Brownian motion with a curved mean, from an integral equation for its CDF.

For any function g that is 0 below the threshold, E g(Y(l)) = ∫ E[g(Y(l)) | Y(s) = 0] dF(s). With
g(y) = 1 + exp(−2θy) and θ the mean's slope at l, the kernel is exactly 1 for a straight mean. So only
the effect of curvature is discretised, and knots need not resolve a narrow density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import special
from ..arrays import gauss_legendre, leading
from ..elementary import divide

_WINDOW = 4.5
_BLOCKS = 2
_FARTHEST = 1e12  # A normal score whose square is well within the range of float32.


class Path(NamedTuple):
    """A Brownian motion in the clock of its own variance. All but the start have knots on axis 0."""

    start_mean: Array
    start_sd: Array
    rise: Array  # The change in the mean since the start.
    elapsed_sd: Array  # The standard deviation gained since the start.
    slope: Array  # d(mean)/d(variance)


def expected_g(a: Array, t: Array) -> Array:
    """E g(Y) for a normal Y, where a = mean/sd and t = θ·sd."""
    w = 2 * t - a
    peak = jnp.exp(special.log_density(a))
    tail, mirror = (peak * special.mills_ratio(special.magnitude(value)) for value in (a, w))
    tilt = jnp.exp(jnp.minimum(2 * t * (t - a), 20.0))
    return jnp.where(a < 0, tail, 1 - tail) + jnp.where(w < 0, tilt - mirror, mirror)


def _from_above(path: Path, slope: Array) -> Array:
    """E[g(Y(l)); Y(0) > 0]: quadrature over the starts for which g is partly on, and a closed form above."""
    mean = path.start_mean
    sd = path.start_sd
    s = path.elapsed_sd
    top = jnp.maximum(_WINDOW * s - path.rise, 0.0)
    high = jnp.clip((top - mean) / sd, -_WINDOW, _WINDOW)
    low = jnp.clip((jnp.maximum(-_WINDOW * s - path.rise, 0.0) - mean) / sd, -_WINDOW, high)
    nodes, weights = (leading(part, high) for part in gauss_legendre(14))
    z = low + (high - low) * nodes
    values = expected_g((mean + sd * z + path.rise) / s, slope * s)
    window = (high - low) * jnp.sum(weights * jnp.exp(special.log_density(z)) * values, axis=0)
    # Above the window g is 1 + exp(−2θy), and the second term dies at once if θ is large.
    edge = (top - mean) / sd
    t = slope * s
    tilt = jnp.exp(jnp.minimum(2 * t * (t - (top + path.rise) / s), 20.0))
    above = special.cdf(-edge)
    return window + above + jnp.where(t < _WINDOW / 2, tilt * (expected_g(-edge, slope * sd) - above), 0.0)


def passage_cdf(
    path: Path, at_knots: PyTree, at_cells: PyTree, between: Callable[[Any, Any], tuple[Array, Array]]
) -> Array:
    """The probability of having crossed by each knot.

    Args:
        at_knots, at_cells: Pytrees that describe each knot, and the middle of the cell that ends there.
        between: Gives the rise of the mean and the standard deviation from earlier cells to one knot.
    """
    total_sd = jnp.hypot(path.start_sd, path.elapsed_sd)
    # A falling mean makes g grow without bound, so its slope is followed only a little way.
    slope = jnp.maximum(path.slope, -0.5 / total_sd)
    known = path.start_sd <= 1e-9 * path.elapsed_sd[0]
    path = path._replace(start_sd=jnp.where(known, path.elapsed_sd[0], path.start_sd))
    start_z = jnp.clip(path.start_mean / path.start_sd, -30.0, 30.0)
    started = jnp.where(known, (path.start_mean >= 0).astype(slope.dtype), special.cdf(start_z))
    doubtful = ~known & (jnp.abs(start_z) < _WINDOW)

    def from_above() -> Array:
        def one(knot: tuple[Array, Array, Array]) -> Array:
            return _from_above(path._replace(rise=knot[0], elapsed_sd=knot[1]), knot[2])

        return jnp.where(doubtful, jax.lax.map(one, (path.rise, path.elapsed_sd, slope)), 0.0)

    source = expected_g((path.start_mean + path.rise) / total_sd, slope * total_sd)
    source -= jax.lax.cond(jnp.any(doubtful), from_above, lambda: jnp.zeros_like(source))

    def solve_rows(masses: Array, first: int, last: int) -> Array:
        cells = jax.tree.map(lambda leaf: leaf[:last], at_cells)

        def row(masses: Array, knot: tuple[Array, Any, Array, Array]) -> tuple[Array, None]:
            index, here, theta, wanted = knot
            rise, sd = between(here, cells)
            kernel = expected_g(jnp.clip(divide(rise, sd), -_FARTHEST, _FARTHEST), theta * sd)
            new = (wanted - jnp.sum(kernel * masses, axis=0)) / jnp.maximum(kernel[index], 0.2)
            left = jnp.maximum(1 - started - jnp.sum(masses, axis=0), 0.0)
            return masses.at[index].set(jnp.clip(new, 0.0, left)), None

        rows = jax.tree.map(lambda leaf: leaf[first:last], (jnp.arange(last), at_knots, slope, source))
        return jax.lax.scan(row, jnp.concatenate([masses, jnp.zeros_like(source[first:last])]), rows)[0]

    # Early rows see few cells, so blocks of growing width skip much of the kernel's empty triangle.
    masses = source[:0]
    edges = np.linspace(0, len(source), _BLOCKS + 1).astype(int).tolist()
    for first, last in zip(edges[:-1], edges[1:], strict=True):
        masses = solve_rows(masses, first, last)
    return started + jnp.cumsum(masses, axis=0)
