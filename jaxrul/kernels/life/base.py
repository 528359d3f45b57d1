"""The life interface. A new family gives its masses, tails and density; the rest follows here."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..arrays import (
    LOG_ZERO,
    checkpointed_cond,
    epsilon,
    finite_or,
    guarded_divide,
    guarded_log,
    kernel,
    log_add,
    log_subtract,
)
from .moments import restricted_moments
from .roots import invert

Times = Float[ArrayLike, "..."]


class Life(eqx.Module):
    """The law of a remaining life L: mass `p_failed` at 0, a density, and mass `p_never` at infinity.

    Methods broadcast their argument against the batch shape, as NumPy does.
    """

    if TYPE_CHECKING:  # A type checker would take abstract variables for the first fields of every family.
        p_failed: Any = dataclasses.field(init=False)
        p_never: Any = dataclasses.field(init=False)
    else:
        p_failed: eqx.AbstractVar[Array]
        p_never: eqx.AbstractVar[Array]

    # What a family defines. Times are positive and finite here.

    @abc.abstractmethod
    def _tails(self, time: Array) -> tuple[Array, Array]:
        """P(0 < L ≤ time) and P(time < L < ∞)."""

    @abc.abstractmethod
    def _log_density(self, time: Array) -> Array:
        """The log density, or about `LOG_ZERO`."""

    @abc.abstractmethod
    def _typical(self) -> tuple[Array, Array]:
        """A rough median of the density, positive and finite, and a rough standard deviation of log L."""

    # What a family may improve on.

    def _density(self, time: Array) -> Array:
        return jnp.exp(self._log_density(time))

    def _log_masses(self) -> tuple[Array, Array]:
        return guarded_log(self.p_failed), guarded_log(self.p_never)

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        before, after = self._tails(time)
        return guarded_log(before), guarded_log(after)

    def _search_terms(self, time: Array) -> tuple[Array, Array, Array]:
        """`_tails`, and the time times the density."""
        return *self._tails(time), time * self._density(time)

    def _rough_quantile(self, below: Array, above: Array) -> Array | None:
        """A better first guess for `_solve` than `_typical` gives, which may be NaN."""
        return None

    def _solve(self, below: Array, above: Array) -> Array:
        """The time at which `_tails` gives these masses."""
        return invert(self._search_terms, below, above, *self._typical(), self._rough_quantile(below, above))

    def _has_moment(self, order: int) -> Array:
        """Whether E[L^order] is finite."""
        return self.p_never == 0

    def _moments(self) -> tuple[Array, Array]:
        """The mean and variance, wherever they are finite."""
        return restricted_moments(self, jnp.full_like(self.p_failed, jnp.inf))

    def _compact(self) -> "Life":
        """The least that serves `_tails` and `_density`. Mixtures stack those that are alike."""
        return self

    # The interface.

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.p_failed.shape

    def _array(self, value: Any) -> Array:
        return jnp.asarray(value, self.p_failed.dtype)

    def cdf(self, time: Times) -> Float[Array, "..."]:
        """P(L ≤ time). It is `p_failed` at 0 and tends to 1 − `p_never`.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _probabilities(self, self._array(time))[0]

    def survival(self, time: Times) -> Float[Array, "..."]:
        """P(L > time). It tends to `p_never`.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _probabilities(self, self._array(time))[1]

    def log_cdf(self, time: Times) -> Float[Array, "..."]:
        """log P(L ≤ time), which stays finite where the probability underflows.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _log_probabilities(self, self._array(time))[0]

    def log_survival(self, time: Times) -> Float[Array, "..."]:
        """log P(L > time), which stays finite where the probability underflows.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _log_probabilities(self, self._array(time))[1]

    def pdf(self, time: Times) -> Float[Array, "..."]:
        """The density, whose integral is 1 − `p_failed` − `p_never`. It is 0 at and before time 0.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _pdf(self, self._array(time))

    def log_prob(self, time: Times) -> Float[Array, "..."]:
        """The log density; at 0 and at infinity, the log of the mass there.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _log_prob(self, self._array(time))

    def hazard(self, time: Times) -> Float[Array, "..."]:
        """The density over the survival probability: the failure rate of units that have lasted.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _hazard(self, self._array(time))

    def quantile(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The least time with cdf ≥ p: 0 up to `p_failed`, and infinite from 1 − `p_never` on.

        Args:
            p: Probabilities from 0 to 1. They broadcast with the batch.
        """
        return _quantile(self, self._array(p))

    def mean(self, horizon: Times | None = None) -> Float[Array, "..."]:
        """E[min(L, horizon)]. Without a horizon it is infinite whenever the drift is uncertain.

        Args:
            horizon: The time at which lives are cut off. It broadcasts with the batch.
        """
        return _moments(self, None if horizon is None else self._array(horizon))[0]

    def variance(self, horizon: Times | None = None) -> Float[Array, "..."]:
        """The variance of min(L, horizon). Without a horizon it may be infinite.

        Args:
            horizon: The time at which lives are cut off. It broadcasts with the batch.
        """
        return _moments(self, None if horizon is None else self._array(horizon))[1]

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draws of shape `shape` + the batch shape, differentiable in the parameters.

        Args:
            key: A JAX random key.
            shape: Of the draws for each unit.
        """
        size = ((shape,) if isinstance(shape, int) else tuple(shape)) + self.shape
        least = epsilon(self.p_failed) / 4
        return self.quantile(jnp.maximum(jax.random.uniform(key, size, self.p_failed.dtype), least))

    def given_survival(self, time: Times) -> "Life":
        """The law of L − time given L > time. Where that cannot happen, the unit has failed.

        Args:
            time: Counted from the state, in the model's unit of time. It broadcasts with the batch.
        """
        return _given_survival(self, self._array(time))


def _inside(life: Life, time: Array) -> tuple[Array, Array]:
    """Where the time is positive and finite, and a stand-in that is harmless elsewhere."""
    inside = (time > 0) & (time < jnp.inf)
    return inside, jnp.where(inside, time, jax.lax.stop_gradient(finite_or(life._typical()[0], 1.0)))


def _unless_unknown(life: Life, time: Array, value: Array) -> Array:
    return jnp.where(jnp.isnan(time) | jnp.isnan(life.p_failed), jnp.nan, value)


def _true_log(value: Array) -> Array:
    return jnp.where(value < LOG_ZERO / 2, -jnp.inf, value)


@kernel
def _probabilities(life: Life, time: Array) -> tuple[Array, Array]:
    inside, safe = _inside(life, time)
    before, after = life._tails(safe)
    low = jnp.clip(life.p_failed + jnp.maximum(before, 0.0), max=1.5)
    high = jnp.clip(life.p_never + jnp.maximum(after, 0.0), max=1.5)
    # The smaller side has the digits, and the other is its complement.
    early = low < high
    low = jnp.where(early, low, 1 - high)
    high = jnp.where(early, 1 - low, high)
    # Rounding must not carry the CDF outside the values that it takes at its two ends.
    top = jnp.maximum(1 - life.p_never, life.p_failed)
    low = jnp.where(low < life.p_failed, life.p_failed, jnp.where((low > top) & (low > 1e-3), top, low))
    ends = jnp.where(time < 0, 0.0, jnp.where(time == 0, life.p_failed, top))
    high = jnp.where(inside, high, jnp.where(time == jnp.inf, life.p_never, 1 - ends))
    return _unless_unknown(life, time, jnp.where(inside, low, ends)), _unless_unknown(life, time, high)


def _floored_log_probabilities(life: Life, time: Array) -> tuple[Array, Array]:
    inside, safe = _inside(life, time)
    failed, never = life._log_masses()
    before, after = life._log_tails(safe)
    whole = log_add(before, after)
    before = jnp.where(inside, before, jnp.where(time > 0, whole, LOG_ZERO))
    after = jnp.where(inside, after, jnp.where(time > 0, LOG_ZERO, whole))
    low = log_add(failed, before)
    high = log_add(never, after)
    total = log_add(low, high)  # 0 but for quadrature error, which would swamp the side that is near 1.
    return jnp.where(time < 0, LOG_ZERO, low - total), jnp.where(time < 0, 0.0, high - total)


@kernel
def _log_probabilities(life: Life, time: Array) -> tuple[Array, Array]:
    low, high = _floored_log_probabilities(life, time)
    return _unless_unknown(life, time, _true_log(low)), _unless_unknown(life, time, _true_log(high))


@kernel
def _pdf(life: Life, time: Array) -> Array:
    inside, safe = _inside(life, time)
    return _unless_unknown(life, time, jnp.where(inside, life._density(safe), 0.0))


@kernel
def _log_prob(life: Life, time: Array) -> Array:
    inside, safe = _inside(life, time)
    blank = jnp.zeros_like(life.p_failed)
    failed, never = checkpointed_cond(~jnp.all(inside), lambda: life._log_masses(), lambda: (blank, blank))
    ends = jnp.where(time < 0, LOG_ZERO, jnp.where(time == 0, failed, never))
    return _unless_unknown(life, time, _true_log(jnp.where(inside, life._log_density(safe), ends)))


@kernel
def _hazard(life: Life, time: Array) -> Array:
    inside, safe = _inside(life, time)
    _, alive = _floored_log_probabilities(life, safe)
    possible = inside & (alive > LOG_ZERO / 2)
    return _unless_unknown(
        life, time, jnp.exp(jnp.where(possible, life._log_density(safe) - alive, LOG_ZERO))
    )


@eqx.filter_custom_jvp
def _root(life: Life, p: Array) -> Array:
    below = p - life.p_failed
    above = (1 - p) - life.p_never
    with jax.numpy_rank_promotion("allow"):
        time = life._solve(below, above)
    return jnp.where((below <= 0) | (life.p_failed >= 1), 0.0, jnp.where(above <= 0, jnp.inf, time))


@_root.def_jvp
def _root_jvp(primals: tuple[Life, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # Differentiating cdf(time) = p gives pdf·d(time) = dp − d(cdf).
    life, p = primals
    life_dot, p_dot = tangents
    with jax.numpy_rank_promotion("allow"):
        time = _root(life, p)
        inside, safe = _inside(life, time)
        gap_dot = eqx.filter_jvp(
            lambda life, p: p - _probabilities(life, safe)[0], primals, (life_dot, p_dot)
        )[1]
        return time, gap_dot * guarded_divide(1.0, jnp.where(inside, life._density(safe), 0.0))


@kernel
def _quantile(life: Life, p: Array) -> Array:
    p = jnp.broadcast_to(p, jnp.broadcast_shapes(p.shape, life.shape))
    return _unless_unknown(life, jnp.where((p < 0) | (p > 1), jnp.nan, p), _root(life, p))


@kernel
def _moments(life: Life, horizon: Array | None) -> tuple[Array, Array]:
    if horizon is None:
        horizon = jnp.full_like(life.p_failed, jnp.inf)
        mean, variance = life._moments()
    else:
        mean, variance = restricted_moments(life, horizon)
    bounded = horizon < jnp.inf
    return (
        _unless_unknown(life, horizon, jnp.where(bounded | life._has_moment(1), mean, jnp.inf)),
        _unless_unknown(life, horizon, jnp.where(bounded | life._has_moment(2), variance, jnp.inf)),
    )


class SurvivorLife(Life):
    """What is left of a life that has lasted for `elapsed`."""

    whole: Life
    elapsed: Array
    alive: Array  # The log of the chance of lasting for `elapsed`,
    ahead: Array  # and of the density's mass after it.
    p_failed: Array
    p_never: Array

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        after = self.whole._log_tails(self.elapsed + time)[1]
        return self._rescaled(log_subtract(self.ahead, after)), self._rescaled(after)

    def _rescaled(self, log_mass: Array) -> Array:
        return jnp.where(self.p_failed == 1, LOG_ZERO, log_mass - self.alive)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        before, after = self._log_tails(time)
        return jnp.exp(before), jnp.exp(after)

    def _log_density(self, time: Array) -> Array:
        return self._rescaled(self.whole._log_density(self.elapsed + time))

    def _typical(self) -> tuple[Array, Array]:
        centre, width = self.whole._typical()
        return jnp.maximum(centre - self.elapsed, centre * width), jnp.ones_like(self.p_failed)

    def _has_moment(self, order: int) -> Array:
        return self.whole._has_moment(order) | (self.p_failed == 1)


@kernel
def _given_survival(life: Life, time: Array) -> SurvivorLife:
    inside, safe = _inside(life, time)
    _, never = life._log_masses()
    before, after = life._log_tails(safe)
    ahead = jnp.where(inside, after, jnp.where(time > 0, LOG_ZERO, log_add(before, after)))
    alive = log_add(never, ahead)
    gone = alive < LOG_ZERO / 2
    failed = _unless_unknown(life, time, gone.astype(alive.dtype))
    elapsed = jnp.where(inside, safe, 0.0)
    never = jnp.where(gone, 0.0, jnp.exp(never - alive))
    return SurvivorLife(whole=life, elapsed=elapsed, alive=alive, ahead=ahead, p_failed=failed, p_never=never)
