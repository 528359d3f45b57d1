"""Draws of a life, behind the life interface."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int32

from ..arrays import epsilon, guarded_divide, guarded_log, kernel
from ..life.base import Life, Times


class SampledLife(Life):
    """The empirical law of some draws, with the standard errors of what it reports.

    The CDF, quantiles and moments are those of the draws. The density is the slope of the CDF over the
    nearest draws, about n^(2/3) of them, so it is smoothed and has no standard error. A sample's mean is
    finite even where the law's is not, as with an uncertain drift: give a horizon there.
    """

    draws: Float[Array, "unit n"]  # In ascending order.
    row: Int32[Array, "..."]
    elapsed: Float[Array, "..."]
    # Positions in a row: of the first draw that counts, the first positive one and the first infinite one.
    first: Int32[Array, "..."]
    positive: Int32[Array, "..."]
    infinite: Int32[Array, "..."]
    p_failed: Float[Array, "..."]
    p_never: Float[Array, "..."]

    @property
    def count(self) -> Float[Array, "..."]:
        """The number of draws behind the law."""
        return (self.draws.shape[1] - self.first).astype(self.draws.dtype)

    def _share(self, draws: Array) -> Array:
        return guarded_divide(draws.astype(self.draws.dtype), self.count)

    def _draw(self, position: Array) -> Array:
        """The positive, finite draw nearest to this position."""
        position = jnp.clip(position, self.positive, self.infinite - 1)
        return jnp.where(self.infinite > self.positive, self.draws[self.row, position] - self.elapsed, 1.0)

    def _position(self, time: Array) -> Array:
        return jnp.clip(_rank(self.draws, self.row, self.elapsed + time), self.positive, self.infinite)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        position = self._position(time)
        return self._share(position - self.positive), self._share(self.infinite - position)

    def _log_density(self, time: Array) -> Array:
        position = self._position(time)
        # The window narrows toward the ends, where the density changes quickly with position.
        edge = jnp.minimum(position - self.positive, self.infinite - position)
        reach = jnp.ceil(edge.astype(time.dtype) ** (2 / 3)).astype(jnp.int32)
        low = jnp.maximum(position - reach - 1, self.positive)
        high = jnp.minimum(position + reach, self.infinite - 1)
        density = guarded_divide(self._share(high - low), self._draw(high) - self._draw(low))
        return guarded_log(jnp.where(edge > 0, density, 0.0))

    def _typical(self) -> tuple[Array, Array]:
        size = self.infinite - self.positive
        low, middle, high = (self._draw(self.positive + k) for k in (size // 6, size // 2, size - size // 6))
        return middle, jnp.clip(jnp.log(high / low) / 2, 1e-6, 1.0)

    def _solve(self, below: Array, above: Array) -> Array:
        # The tolerance keeps a share that is a whole number of draws from rounding up to the next draw.
        rank = jnp.ceil((below - 2 * epsilon(below) * (below + self.p_failed)) * self.count)
        return self._draw(self.positive + rank.astype(jnp.int32) - 1)

    def mean(self, horizon: Times | None = None) -> Float[Array, "..."]:
        """The mean of min(L, horizon) over the draws."""
        return _moments(self, self._array(jnp.inf if horizon is None else horizon))[0]

    def variance(self, horizon: Times | None = None) -> Float[Array, "..."]:
        """The variance of min(L, horizon) over the draws."""
        return _moments(self, self._array(jnp.inf if horizon is None else horizon))[1]

    def given_survival(self, time: Times) -> "SampledLife":
        """The law of L − time, from the draws above `time`. Where there are none, the unit has failed."""
        return _survivors(self, self._array(time))

    def cdf_error(self, time: Times) -> Float[Array, "..."]:
        """The standard error of `cdf` and `survival`: of `p_failed` at 0, and of `p_never` at infinity."""
        return _share_error(self, self.cdf(time))

    def quantile_error(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The standard error of `quantile`: half the span of the quantiles one standard error around p."""
        return _quantile_error(self, self._array(p))

    def mean_error(self, horizon: Times | None = None) -> Float[Array, "..."]:
        """The standard error of `mean`."""
        return _mean_error(self, self.variance(horizon))


def _rank(draws: Array, row: Array, time: Array) -> Array:
    """How many of a row's draws are at most `time`."""
    n = draws.shape[1]

    def halve(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, stride = search
        fits = (stride <= n - rank) & (draws[row, rank + jnp.minimum(stride, n - rank) - 1] <= time)
        return jnp.where(fits, rank + stride, rank), stride // 2

    none = jnp.zeros(jnp.broadcast_shapes(row.shape, time.shape), jnp.int32)
    return jax.lax.fori_loop(0, n.bit_length(), halve, (none, jnp.int32(1 << n.bit_length() - 1)))[0]


def _build(draws: Array, row: Array, elapsed: Array, first: Array, unknown: Array) -> SampledLife:
    n = draws.shape[1]
    dtype = draws.dtype
    positive, infinite = (_rank(draws, row, t) for t in (elapsed, jnp.asarray(jnp.finfo(dtype).max, dtype)))
    infinite = jnp.maximum(infinite, positive)
    count = (n - first).astype(dtype)
    failed = jnp.where(first == n, 1.0, guarded_divide((positive - first).astype(dtype), count))
    never = guarded_divide((n - infinite).astype(dtype), count)
    masses = (jnp.where(unknown, jnp.nan, mass) for mass in (failed, never))
    fields: Any = jnp.broadcast_arrays(row, elapsed, first, positive, infinite, *masses)
    return SampledLife(draws, *fields)


@kernel
def sampled_life(draws: Float[Array, "n ..."]) -> SampledLife:
    shape = draws.shape[1:]
    ordered = jnp.sort(draws.reshape(len(draws), -1).T, axis=-1)
    row = jnp.arange(len(ordered), dtype=jnp.int32).reshape(shape)
    return _build(ordered, row, jnp.zeros(shape, draws.dtype), row * 0, jnp.isnan(ordered[row, -1]))


@kernel
def _survivors(life: SampledLife, time: Array) -> SampledLife:
    elapsed = life.elapsed + jnp.clip(time, 0.0, jnp.finfo(time.dtype).max)
    unknown = jnp.isnan(life.p_failed) | jnp.isnan(time)
    return _build(life.draws, life.row, elapsed, _rank(life.draws, life.row, elapsed), unknown)


@eqx.filter_jit
def _moments(life: SampledLife, horizon: Array) -> tuple[Array, Array]:
    def one(case: tuple[Array, ...]) -> tuple[Array, Array]:
        row, elapsed, first, count, horizon = case
        counted = jnp.arange(life.draws.shape[1], dtype=jnp.int32) >= first
        values = jnp.minimum(life.draws[row] - elapsed, jnp.maximum(horizon, 0.0))
        mean = guarded_divide(jnp.sum(values, where=counted), count)
        variance = guarded_divide(jnp.sum((values - mean) ** 2, where=counted), count)
        return mean, jnp.where(mean == jnp.inf, jnp.inf, variance)

    # One case at a time, since many horizons would each take a copy of the draws.
    cases = jnp.broadcast_arrays(life.row, life.elapsed, life.first, life.count, horizon)
    mean, variance = (m.reshape(cases[0].shape) for m in jax.lax.map(one, tuple(c.ravel() for c in cases)))
    unknown = jnp.broadcast_to(jnp.isnan(life.p_failed), mean.shape)
    return jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.nan, variance)


@kernel
def _share_error(life: SampledLife, p: Array) -> Array:
    return jnp.sqrt(guarded_divide(p * (1 - p), life.count))


@kernel
def _quantile_error(life: SampledLife, p: Array) -> Array:
    error = _share_error(life, p)
    low = life.quantile(jnp.maximum(p - error, 0.0))
    high = life.quantile(jnp.minimum(p + error, 1.0))
    return jnp.where(low == high, 0.0, (high - low) / 2)


@kernel
def _mean_error(life: SampledLife, variance: Array) -> Array:
    return jnp.sqrt(guarded_divide(variance, life.count))
