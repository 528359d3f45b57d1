"""A life whose CDF is known at knots, with a monotone cubic in log time between them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import frozen, guarded_divide, guarded_log, kernel
from ..vectorised import fast_log
from .base import Life

_SWEEPS = 6


class TableLife(Life):
    """Before the first knot the mass falls as √l, and after the last there is none but `p_never`."""

    unit: Float[Array, "..."]
    knots: Float[Array, "... knot"]  # log(l / unit)
    masses: Float[Array, "... knot"]  # P(0 < L ≤ l)
    slopes: Float[Array, "... knot"]
    p_failed: Float[Array, "..."]
    p_never: Float[Array, "..."]

    def _interpolate(self, time: Array) -> tuple[Array, Array]:
        """The mass before this time, and its slope in log time."""
        x = fast_log(jnp.clip(time / self.unit, 1e-36, 1e36))
        count = self.knots.shape[-1]
        cell = jnp.clip(jnp.sum(self.knots <= x[..., None], axis=-1, dtype=jnp.int32) - 1, 0, count - 2)
        # One gather from the flat table, which is not copied for each time asked.
        index = cell + count * jnp.arange(self.unit.size, dtype=jnp.int32).reshape(self.unit.shape)
        (x0, x1), (y0, y1), (s0, s1) = (
            (column.ravel()[index], column.ravel()[index + 1])
            for column in (self.knots, self.masses, self.slopes)
        )
        size = x1 - x0
        rise = y1 - y0
        t = jnp.clip(guarded_divide(x - x0, size), 0.0, 1.0)
        a = s0 * size
        b = s1 * size
        value = y0 + t * (a + t * (3 * rise - 2 * a - b + t * (a + b - 2 * rise)))
        slope = guarded_divide(a + t * (6 * rise - 4 * a - 2 * b + 3 * t * (a + b - 2 * rise)), size)
        first = self.knots[..., 0]
        last = self.knots[..., -1]
        early = self.masses[..., 0] * jnp.exp(jnp.minimum(x - first, 0.0) / 2)
        value = jnp.where(
            x < first, early, jnp.where(x >= last, self.masses[..., -1], jnp.clip(value, y0, y1))
        )
        return value, jnp.where(x < first, early / 2, jnp.where(x >= last, 0.0, jnp.maximum(slope, 0.0)))

    def _tails(self, time: Array) -> tuple[Array, Array]:
        before, _ = self._interpolate(time)
        return before, self.masses[..., -1] - before

    def _density(self, time: Array) -> Array:
        return self._interpolate(time)[1] / time

    def _log_density(self, time: Array) -> Array:
        return guarded_log(self._interpolate(time)[1]) - jnp.log(time)

    def _typical(self) -> tuple[Array, Array]:
        knots, masses = frozen((self.knots, self.masses))
        low, middle, high = (
            jnp.min(jnp.where(masses >= share * masses[..., -1:], knots, knots[..., -1:]), axis=-1)
            for share in (0.16, 0.5, 0.84)
        )
        return frozen(self.unit) * jnp.exp(middle), jnp.clip((high - low) / 2, 1e-6, 1.0)


def table_life(unit: Array, knots: Array, masses: Array, p_failed: Array, p_never: Array) -> TableLife:
    """Fit the cubic: a spline's slopes, limited so that it never falls.

    A spline's density has no kinks, so the gradient of its logarithm barely notices knots that move.
    """
    sizes = jnp.diff(knots, axis=-1)
    secants = guarded_divide(jnp.diff(masses, axis=-1), sizes)
    left = secants[..., :-1]
    right = secants[..., 1:]
    share = guarded_divide(sizes[..., 1:], sizes[..., 1:] + sizes[..., :-1])
    parabola = share * left + (1 - share) * right
    ceiling = 3 * jnp.minimum(left, right)

    def limited(inner: Array) -> Array:
        return jnp.concatenate([secants[..., :1], jnp.clip(inner, 0.0, ceiling), secants[..., -1:]], axis=-1)

    def sweep(_: int, slopes: Array) -> Array:
        """One Jacobi sweep of the spline's equations, which at least halves their error."""
        return limited((3 * parabola - share * slopes[..., :-2] - (1 - share) * slopes[..., 2:]) / 2)

    slopes = jax.lax.fori_loop(0, _SWEEPS, sweep, limited(parabola))
    return TableLife(unit, knots, masses, slopes, p_failed, p_never)


@kernel
def tabulated_life(
    times: Float[Array, "... time"],
    cdf: Float[Array, "... time"],
    p_failed: Float[Array, "..."] | float = 0.0,
) -> Life:
    """A `Life` from its CDF at some times, for a process of your own. It is smooth and rising between them.

    Args:
        times: Ascending and above 0, on a last axis. What has not failed by the last never does.
        cdf: P(L ≤ time) at each, which includes `p_failed`.
        p_failed: The mass at 0.

    Returns:
        A `Life`, whose batch shape is that of the other axes.
    """
    times, cdf = jnp.broadcast_arrays(times, cdf)
    failed = jnp.asarray(p_failed, cdf.dtype) + 0 * cdf[..., 0]
    cdf = jax.lax.cummax(jnp.clip(cdf, failed[..., None], 1.0), axis=cdf.ndim - 1)
    unit = times[..., times.shape[-1] // 2]
    return table_life(
        unit, jnp.log(times / unit[..., None]), cdf - failed[..., None], failed, 1 - cdf[..., -1]
    )
