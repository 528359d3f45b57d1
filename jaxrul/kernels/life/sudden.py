"""The first of wear-out and a sudden failure."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import frozen, guarded_log, kernel, leading, log_add
from .base import Life
from .restated import RestatedLife

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class HazardPath(NamedTuple):
    """A hazard that is 0 before the first knot, linear between knots, and steady after the last."""

    knots: Float[Array, "... knot"]
    rates: Float[Array, "... knot"]

    def at(self, time: Array) -> tuple[Array, Array]:
        """The hazard at this time, and its integral until then."""
        widths = jnp.diff(self.knots, axis=-1)
        spent = jnp.clip(time[..., None] - self.knots[..., :-1], 0.0, widths)
        rises = jnp.diff(self.rates, axis=-1) * spent / widths
        within = jnp.sum(spent * (self.rates[..., :-1] + rises / 2), axis=-1)
        beyond = self.rates[..., -1] * jnp.maximum(time - self.knots[..., -1], 0.0)
        rate = self.rates[..., 0] + jnp.sum(rises, axis=-1)
        return jnp.where(time < self.knots[..., 0], 0.0, rate), within + beyond


class SuddenLife(Life):
    """P(L > l) = P(the `wear` life > l)·exp(−∫₀ˡ hazard)."""

    wear: Life
    path: HazardPath
    p_failed: Array
    p_never: Array

    def _compact(self) -> "SuddenLife":
        return dataclasses.replace(self, wear=self.wear._compact())

    def _search_terms(self, time: Array) -> tuple[Array, Array, Array]:
        before, after, density = self.wear._search_terms(time)
        rate, total = self.path.at(time)
        unworn = after + self.wear.p_never
        spared = jnp.exp(-total)
        return before - unworn * jnp.expm1(-total), unworn * spared, (density + time * rate * unworn) * spared

    def _tails(self, time: Array) -> tuple[Array, Array]:
        before, after = self.wear._tails(time)
        total = self.path.at(time)[1]
        unworn = after + self.wear.p_never
        return before - unworn * jnp.expm1(-total), unworn * jnp.exp(-total)

    def _log_unworn(self, time: Array) -> Array:
        return log_add(self.wear._log_tails(time)[1], self.wear._log_masses()[1])

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        return guarded_log(self._tails(time)[0]), self._log_unworn(time) - self.path.at(time)[1]

    def _log_density(self, time: Array) -> Array:
        rate, total = self.path.at(time)
        return log_add(self.wear._log_density(time), guarded_log(rate) + self._log_unworn(time)) - total

    def _typical(self) -> tuple[Array, Array]:
        centre, width = self.wear._typical()
        total = frozen(self.path).at(centre)[1]
        return centre / (1 + total), width - (1 - width) * jnp.expm1(-total)

    def _has_moment(self, order: int) -> Array:
        return jnp.ones(self.shape, bool)


@kernel
def sudden_life(wear: Life, path: HazardPath) -> SuddenLife:
    """The life of units that wear out by `wear`, unless the hazard ends them first."""
    return SuddenLife(wear=wear, path=path, p_failed=wear.p_failed, p_never=0 * wear.p_never)


@kernel
def sudden_chance(restated: Life) -> Array:
    """The chance that the sudden failure comes first: E[1 − exp(−∫ hazard until wear-out)]."""
    left = cast(RestatedLife, restated)
    life = cast(SuddenLife, left.whole)
    wear = life.wear
    mass = 1 - wear.p_failed - wear.p_never
    shares = jax.scipy.special.ndtr(leading(_SCORES, mass))
    times = jnp.minimum(wear.quantile(wear.p_failed + mass * shares), jnp.finfo(mass.dtype).max ** 0.5)
    chances = -jnp.expm1(-life.path.at(times)[1])
    mean = jnp.sum(leading(_WEIGHTS / _WEIGHTS.sum(), mass) * chances, axis=0)
    return (wear.p_never + mass * mean) / (1 - left.excluded)
