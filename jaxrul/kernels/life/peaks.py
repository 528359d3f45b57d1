"""The life of a reading that swings about its wear, and so reaches its limit only near a peak."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import special
from ..arrays import guarded_log, kernel
from .base import Life

_BLUR = 1e-3  # The share of the failures that may come at any phase, so that every time has a density.


class Peaks(NamedTuple):
    """A swing's next cycle, at even steps from the last reading. Every later cycle is the same."""

    period: Float[Array, " unit"]
    first: Float[Array, " unit"]  # The time of the next peak.
    early: Float[Array, "unit step"]  # Of the failures by then, the share that have come by each step.
    clock: Float[Array, "unit step"]  # By each step after a peak, the time that has counted.


def peaks_of(period: Array, swing: Array, distance: Array, rate: Array, variances: Array) -> Peaks:
    """Wear w must reach the limit less the swing s, where both count toward failure.

    Until the first peak, failures come as the greatest P(w(τ) + s(τ) ≥ limit) so far does. After it, the
    reading at τ is where its peaks were at τ − (max s − s(τ))/rate, and the greatest of those is the clock.

    Args:
        period: Of the swing.
        swing: s at even steps from the last reading to one period on, of shape (unit, step).
        distance: From w to the limit.
        rate: That of w.
        variances: Those of w now and one period on, of shape (unit, 2).
    """
    count = swing.shape[1]
    steps = jnp.arange(count, dtype=jnp.int32)
    shares = jnp.linspace(0, 1, count, dtype=swing.dtype)
    times = period[:, None] * shares
    lack = swing.max(axis=1, keepdims=True) - swing
    first = jnp.argmin(lack, axis=1, keepdims=True).astype(jnp.int32)
    least = _BLUR * lack.max(axis=1, keepdims=True) + jnp.finfo(swing.dtype).eps * jnp.abs(distance)[:, None]
    sd = jnp.sqrt(variances[:, :1] * (1 - shares) + variances[:, 1:] * shares + least**2)

    scores = jax.lax.cummax((rate[:, None] * times + swing - distance[:, None]) / sd, axis=1)
    reached = special.log_cdf(scores)
    early = jnp.exp(jnp.minimum(reached - jnp.take_along_axis(reached, first, axis=1), 0.0))

    pace = jnp.maximum(rate[:, None], sd[:, -1:] / period[:, None])
    lack = jnp.take_along_axis(lack, (first + steps) % (count - 1), axis=1)
    clock = jax.lax.cummax(times - lack / pace, axis=1)
    first = jnp.take_along_axis(times, first, axis=1)[:, 0]
    return Peaks(period, first, early, clock + _BLUR * (times - clock))


def _between_steps(table: Float[Array, "unit step"], share: Array) -> Array:
    """Each unit's row by straight lines, at a share of the way along it."""
    last = table.shape[1] - 1
    place = jnp.clip(share * last, 0, last)
    step = jnp.clip(place.astype(jnp.int32), 0, last - 1)
    index = step + (last + 1) * jnp.arange(len(table), dtype=jnp.int32)
    return table.ravel()[index] + (place - step.astype(place.dtype)) * (
        table.ravel()[index + 1] - table.ravel()[index]
    )


class PeakLife(Life):
    """P(L ≤ t) = early(t)·P(T ≤ clock(t)), where T is the time until the peaks' level is at the limit."""

    envelope: Life  # The law of T.
    peaks: Peaks
    p_failed: Array
    p_never: Array

    def _terms(self, time: Array) -> tuple[Array, Array]:
        """early(t) and clock(t)."""
        period, first, early, clock = self.peaks
        turns = jnp.maximum(time - first, 0.0) / period
        counted = first + jnp.floor(turns) * period + _between_steps(clock, turns % 1)
        return _between_steps(early, time / period), jnp.maximum(counted, _BLUR**2 * period)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        early, clock = self._terms(time)
        before, after = self.envelope._tails(clock)
        failed = self.envelope.p_failed
        return early * before + (early * failed - self.p_failed), after + (1 - early) * (failed + before)

    def _density(self, time: Array) -> Array:
        (early, clock), (rising, pace) = jax.jvp(self._terms, (time,), (jnp.ones_like(time),))
        reached = self.envelope.p_failed + self.envelope._tails(clock)[0]
        return rising * reached + early * pace * self.envelope._density(clock)

    def _log_density(self, time: Array) -> Array:
        return guarded_log(self._density(time))

    def _typical(self) -> tuple[Array, Array]:
        centre, width = self.envelope._typical()
        return jnp.maximum(centre, self.peaks.first), width

    def _has_moment(self, order: int) -> Array:
        return self.envelope._has_moment(order)


@kernel
def peak_life(envelope: Life, sides: tuple[Peaks, ...], p_first: Array | None) -> PeakLife:
    """The life of units whose peaks are at a limit after a time with the law `envelope`.

    Of a band's two `sides`, the first is reached with probability `p_first`. The likelier sets the timing.
    """
    peaks = sides[0]
    if p_first is not None:
        peaks = jax.tree.map(lambda one, other: jnp.where(p_first >= 0.5, one.T, other.T).T, *sides)
    life = PeakLife(envelope=envelope, peaks=peaks, p_failed=0 * envelope.p_failed, p_never=envelope.p_never)
    reached = envelope.p_failed + envelope._tails(life._terms(0 * peaks.first)[1])[0]
    return dataclasses.replace(life, p_failed=peaks.early[:, 0] * reached)
