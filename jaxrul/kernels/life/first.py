"""The first of several lives, which a Gaussian copula with one common factor may tie together."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import special
from ..arrays import epsilon, frozen, guarded_log, guarded_sqrt, kernel, leading, tiny
from ..vectorised import fast_expm1, fast_log
from .base import Life

MOST_CORRELATION = 0.95
"""Above this, the trapezoid rule over the common factor is too coarse for many parts."""

_NODES = 81
_FAR = 100.0  # The normal score of a certain event.
_CAUSE_SCORES = np.linspace(-4.0, 4.0, 65)

Parts = Float[Array, "... part"]


def nodes_for(correlation: float) -> int:
    """How many nodes the rule needs. The weaker the common factor, the smoother the integrand."""
    return 21 if correlation <= 0.25 else 41 if correlation <= 0.65 else _NODES


def _cumulative_hazard(cdf: Array, survival: Array) -> Array:
    """−log(survival), from whichever side has the digits. It is finite even where failure is certain."""
    series = cdf * (1 + cdf * (1 / 2 + cdf * (1 / 3 + cdf * (1 / 4 + cdf / 5))))
    slight = cdf < epsilon(cdf) ** (1 / 6)
    return jnp.where(slight, series, -fast_log(jnp.maximum(survival, tiny(survival))))


def factor_average(
    measure: Callable[[Array], Any],
    cdf: Array,
    survival: Array,
    correlation: Array | None,
    count: int,
    reach: float = 7.0,
) -> Any:
    """The mean, over the common factor, of a function of the parts' cumulative hazards given it.

    The trapezoid rule has `count` nodes, from −`reach` to `reach`.
    """
    if correlation is None:
        return measure(_cumulative_hazard(cdf, survival))
    early = cdf < 0.5
    tail = jnp.where(early, cdf, survival)
    certain = tail < tiny(tail)
    score = ndtri(jnp.where(certain, 0.5, tail))
    score = jnp.where(certain, -_FAR, score) * jnp.where(early, 1.0, -1.0)
    loading = guarded_sqrt(correlation)[..., None]
    rest = jnp.sqrt(1 - correlation)[..., None]

    def given(factor: Array) -> Any:
        own = (score - loading * factor) * (1 / rest)
        smaller = special.cdf(-special.magnitude(own))
        failed = jnp.where(own < 0, smaller, 1 - smaller)
        alive = jnp.where(own < 0, 1 - smaller, smaller)
        return measure(_cumulative_hazard(failed, alive))

    def add(sums: PyTree, node: tuple[Array, Array]) -> tuple[Any, None]:
        return jax.tree.map(lambda total, term: total + node[1] * term, sums, given(node[0])), None

    factors = np.linspace(-reach, reach, count)
    weights = np.exp(-(factors**2) / 2)
    nodes = jnp.asarray(factors, cdf.dtype), jnp.asarray(weights / weights.sum(), cdf.dtype)
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(given, nodes[0][0])), nodes)[0]


@kernel
def first_probabilities(
    cdf: Parts, survival: Parts, correlation: Array | None, nodes: int = _NODES
) -> tuple[Array, Array]:
    """P(some part has failed) and P(none has), from each part's own."""

    def measure(hazards: Array) -> tuple[Array, Array]:
        total = hazards.sum(axis=-1)
        return 0.0 - fast_expm1(-total), jnp.exp(-total)

    failed, alive = factor_average(measure, cdf, survival, correlation, nodes)
    ended = jnp.any(survival <= 0, axis=-1)
    return jnp.where(ended, 1.0, jnp.minimum(failed, 1.0)), jnp.where(ended, 0.0, jnp.minimum(alive, 1.0))


def total_along(terms: Array, axis: int) -> Array:
    """The sum along an axis. XLA adds a few slices twice as fast as it reduces them."""
    return reduce(jnp.add, jnp.unstack(terms, axis=axis)) if terms.shape[axis] <= 16 else terms.sum(axis)


def cause_shares(hazards: Array, axis: int) -> Array:
    """P(each part fails first, between the first time and the last). Times are on the first axis.

    The failures between two times are shared among the parts in proportion to their hazards.
    """
    total = jnp.expand_dims(total_along(hazards, axis), axis)
    alive = jnp.exp(-total)
    rise = jnp.diff(total, axis=0)
    # The failures for each unit of hazard are the mean of `alive` over the gap.
    slight = rise < epsilon(rise) ** (1 / 3)
    mean = jnp.where(
        slight, (alive[:-1] + alive[1:]) / 2, -jnp.diff(alive, axis=0) / jnp.where(slight, 1, rise)
    )
    return total_along(jnp.maximum(jnp.diff(hazards, axis=0), 0.0) * mean, 0)


def _of_parts(parts: Life | tuple[Life, ...], measure: Callable[[Life, Any], Any], time: Any = None) -> Any:
    """`measure(life, time)`, with the parts on a last axis."""
    if isinstance(parts, Life):
        return measure(parts, None if time is None else time[..., None])
    found = [measure(part, time) for part in parts]
    return jax.tree.map(lambda *each: jnp.stack(jnp.broadcast_arrays(*each), axis=-1), *found)


class FirstLife(Life):
    """The least of several lives."""

    parts: Life | tuple[Life, ...]
    correlation: Array | None
    p_failed: Array
    p_never: Array

    def _part_probabilities(self, time: Array) -> tuple[Parts, Parts]:
        return _of_parts(self.parts, lambda life, time: (life.cdf(time), life.survival(time)), time)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        failed, alive = first_probabilities(*self._part_probabilities(time), self.correlation)
        return failed - self.p_failed, alive - self.p_never

    def _density(self, time: Array) -> Array:
        densities = _of_parts(self.parts, lambda life, time: life.pdf(time), time)
        return jax.jvp(
            lambda cdf, survival: -first_probabilities(cdf, survival, self.correlation)[1],
            self._part_probabilities(time),
            (densities, -densities),
        )[1]

    def _log_density(self, time: Array) -> Array:
        return guarded_log(self._density(time))

    def _typical(self) -> tuple[Array, Array]:
        centres, widths = _of_parts(self.parts, lambda life, _: life._typical())
        zero = jnp.zeros_like(self.p_failed)
        return centres.min(axis=-1) + zero, widths.mean(axis=-1) + zero

    def _has_moment(self, order: int) -> Array:
        return _of_parts(self.parts, lambda life, _: life._has_moment(order)).any(axis=-1)

    def p_cause(self) -> Parts:
        """The probability that each part is the first to fail. They sum to 1 − `p_never`."""
        return _p_cause(self)


@kernel
def _p_cause(life: FirstLife) -> Parts:
    still = frozen(life)
    shares = ndtr(leading(_CAUSE_SCORES, still.p_failed))
    times = still.quantile(still.p_failed + shares * (1 - still.p_failed - still.p_never))
    zero = jnp.zeros_like(times[:1])
    times = jnp.concatenate([zero - 1, zero, times, zero + jnp.inf])
    return factor_average(
        partial(cause_shares, axis=-1), *life._part_probabilities(times), life.correlation, _NODES
    )


@kernel
def _first_life(parts: Life | tuple[Life, ...], correlation: Array | None) -> FirstLife:
    failed, never = _of_parts(parts, lambda life, _: (life.p_failed, life.p_never))
    unknown = jnp.isnan(failed).any(axis=-1)
    if correlation is not None:
        correlation = correlation.astype(failed.dtype)
        unknown = unknown | ~((correlation >= 0) & (correlation <= MOST_CORRELATION))
    p_failed = first_probabilities(failed, 1 - failed, correlation)[0]
    p_never = first_probabilities(1 - never, never, correlation)[1]
    return FirstLife(
        parts=parts,
        correlation=correlation,
        p_failed=jnp.where(unknown, jnp.nan, p_failed),
        p_never=jnp.where(unknown, jnp.nan, p_never),
    )


def first_failure(
    lives: Life | Sequence[Life], correlation: Float[ArrayLike, "..."] | None = None
) -> FirstLife:
    """The life of a system that fails with its first part: P(L > t) = Π P(Lᵢ > t), if they are independent.

    Args:
        lives: A life whose last batch axis runs over the parts, or a list of lives, one for each part.
            All count from the same moment.
        correlation: That of the normal scores of any two parts' lives, from 0 to 0.95: one number, or one
            for each system. Any other gives NaN. By default the parts are independent.

    Returns:
        A `Life` for each system. Its method `p_cause()` gives the probability that each part fails first,
        on a last axis. Parts that have already failed share theirs.

    Examples:
        >>> model = jaxrul.Wiener(drift=1.0, diffusion=0.5)
        >>> cells = jaxrul.remaining_life(model, jaxrul.initial_state(model, [0.0, 1.0, 3.0]), 10.0)
        >>> int(jaxrul.first_failure(cells).p_cause().argmax())
        2
    """
    parts = lives if isinstance(lives, Life) else tuple(lives)
    if not isinstance(parts, Life) and not (parts and all(isinstance(part, Life) for part in parts)):
        raise TypeError("lives must be a Life, or a list of at least one")
    if isinstance(parts, Life) and parts.shape[-1:] in ((), (0,)):
        raise ValueError(f"the last batch axis must run over the parts; got shape {parts.shape}")
    return _first_life(parts, None if correlation is None else jnp.asarray(correlation))
