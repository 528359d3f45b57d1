"""Proper scores of a life against what happened. Lower is better, and NaN outcomes are padding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import (
    LOG_ZERO,
    finite_or,
    frozen,
    gauss_legendre,
    guarded_log,
    is_double,
    kernel,
    leading,
    log_add,
    log_subtract,
)
from ..life.base import Life, Times
from ..life.moments import panels


def life_nll(life: Life, observed: Times, upper: Times | None = None) -> Float[Array, "..."]:
    """The negative log-likelihood of each unit's remaining life L, seen exactly or censored.

    One batch may mix all of these:

        upper is None, or equals observed   L = observed           −log density
        upper is infinite                   L > observed           −log survival, with `p_never`
        otherwise                           observed < L ≤ upper   −log probability

    An exact life of 0 or infinity scores the mass there, and an interval that starts below 0 takes in
    `p_failed`. Far in the tails the loss stays finite and sloped. It is infinite only for what the model
    rules out, such as more life for a unit that is past the threshold and read without noise.

    Args:
        life: The forecast, from `remaining_life`.
        observed: Times from each unit's state. NaN is padding, whose loss is 0 and has no gradient.
        upper: Where each interval ends. One that ends before it starts gives NaN.

    Returns:
        Each unit's loss, in the shape to which the life and the times broadcast.
    """
    time = jnp.asarray(observed, life.p_failed.dtype)
    if upper is None:
        return _exact_nll(life, time)
    return _censored_nll(life, time, jnp.asarray(upper, time.dtype))


def crps(life: Life, observed: Times, *, horizon: Times) -> Float[Array, "..."]:
    """The continuous ranked probability score, ∫₀^horizon (cdf(l) − [observed ≤ l])² dl, in units of time.

    It scores min(L, horizon) against min(observed, horizon), and for a point forecast it is the absolute
    error. It grows only linearly with a miss, so outliers sway it less than they do `life_nll`. But it
    has no slope once all the mass lies beyond the horizon, and it costs a few hundred values of the CDF.

    Args:
        life: The forecast, from `remaining_life`.
        observed: Times from each unit's state. For a unit that outlasted the horizon, any time from the
            horizon on will do. NaN is padding, whose score is 0 and has no gradient.
        horizon: Keeps the score finite when a unit may never fail, as any with an uncertain drift may.

    Returns:
        Each unit's score, in the shape to which the life and the times broadcast.
    """
    dtype = life.p_failed.dtype
    return _crps(life, jnp.asarray(observed, dtype), jnp.asarray(horizon, dtype))


def _stand_in(life: Life, time: Array, keep: Array) -> Array:
    """The time where it is kept, and elsewhere one at which the life's gradient is finite."""
    return jnp.where(keep, time, frozen(finite_or(life._typical()[0], 1.0)))


@kernel
def _exact_nll(life: Life, time: Array) -> Array:
    present = ~jnp.isnan(time)
    return jnp.where(present, -life.log_prob(_stand_in(life, time, present)), 0.0)


@kernel
def _censored_nll(life: Life, lower: Array, upper: Array) -> Array:
    lower, upper, _ = jnp.broadcast_arrays(lower, upper, life.p_failed)
    censored = lower < upper
    exact = _exact_nll(life, jnp.where(lower == upper, lower, jnp.nan))
    log_mass = _log_interval(life, jnp.where(censored, lower, 0.0), jnp.where(censored, upper, jnp.inf))
    loss = jnp.where(censored, jnp.where(log_mass < LOG_ZERO / 2, jnp.inf, -log_mass), exact)
    sound = (lower <= upper) & ~jnp.isnan(life.p_failed)
    return jnp.where(jnp.isnan(lower), 0.0, jnp.where(sound, loss, jnp.nan))


def _log_interval(life: Life, lower: Array, upper: Array) -> Array:
    """log P(lower < L ≤ upper), from the density's own tails, which `p_failed` and `p_never` would swamp."""
    ends = jnp.stack([lower, upper])
    inside = (ends > 0) & (ends < jnp.inf)
    ends = _stand_in(life, ends, inside)
    before, after = life._log_tails(ends)
    whole = log_add(before, after)
    late = jnp.stack([lower, upper]) > 0
    before = jnp.where(inside, before, jnp.where(late, whole, LOG_ZERO))
    after = jnp.where(inside, after, jnp.where(late, LOG_ZERO, whole))

    early = before[1] < after[0]
    more = jnp.where(early, before[1], after[0])
    less = jnp.where(early, before[0], after[1])
    # The two tails of a short interval cancel, and across it the density is nearly constant.
    short = jnp.all(inside, axis=0) & (more - less < (1e-3 if is_double(more) else 0.1))
    between = jnp.where(
        short, _log_integral(life, ends[0], ends[1]), log_subtract(more, jnp.where(short, LOG_ZERO, less))
    )

    failed, never = life._log_masses()
    with_zero = (lower < 0) & (upper >= 0)
    with_infinity = upper == jnp.inf
    atoms = log_add(jnp.where(with_zero, failed, LOG_ZERO), jnp.where(with_infinity, never, LOG_ZERO))
    # The total is 1 but for quadrature error, which would make a certain event's loss negative.
    return log_add(between, atoms) - log_add(whole[0], log_add(failed, never))


def _log_integral(life: Life, start: Array, end: Array) -> Array:
    nodes, weights = (leading(part, start) for part in gauss_legendre(3))
    terms = life._log_density(start + (end - start) * nodes) + jnp.log(weights)
    return jax.nn.logsumexp(terms, axis=0) + guarded_log(end - start)


@kernel
def _crps(life: Life, observed: Array, horizon: Array) -> Array:
    present = ~jnp.isnan(observed)
    horizon = jnp.maximum(horizon, 0.0)
    outcome = jnp.where(present, jnp.where(observed < horizon, observed, horizon), 0.0)
    ends = jnp.stack(jnp.broadcast_arrays(outcome, horizon, life.p_failed)[:2])
    times, sizes = panels(life, ends)
    # A last node of no width gives the gradient in each end.
    finite = jnp.where(ends < jnp.inf, jnp.maximum(ends, 0.0), 0.0)
    times = jnp.concatenate([times, frozen(finite)[None]])
    sizes = jnp.concatenate([sizes, (finite - frozen(finite))[None]])

    # The score is ∫cdf² up to the outcome, plus ∫survival² up to the horizon less the same up to the
    # outcome. Panels before the outcome are the same in both, so node by node they cancel exactly.
    early = sizes * life.cdf(times) ** 2
    late = sizes * life.survival(times) ** 2
    score = jnp.sum(early[:, 0] + (late[:, 1] - late[:, 0]), axis=0) - jnp.minimum(outcome, 0.0)
    endless = (horizon == jnp.inf) & jnp.where(outcome == jnp.inf, life.p_never < 1, life.p_never > 0)
    score = jnp.where(jnp.isnan(horizon), jnp.nan, jnp.where(endless, jnp.inf, score))
    return jnp.where(present, score, 0.0)
