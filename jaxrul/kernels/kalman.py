"""The Kalman filter on (X, λ), written out in scalars so that it vectorises over units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from .arrays import varying
from .state import State


class Belief(NamedTuple):
    """A `State` taken apart by term; the paper's letters are x, μ, p, b and Σ."""

    level: Array
    drift: list[Array]
    level_spread: Array
    coupling: list[Array]
    drift_spread: list[list[Array]] | None  # None holds the drift fixed.


class Innovation(NamedTuple):
    """How a reading differed from its forecast. Where it was not used, error is 0 and variance is 1."""

    error: Array
    variance: Array
    precision: Array
    loading: list[Array]  # The slope of the forecast in each drift.
    used: Array


def dot(left: list[Array], right: list[Array]) -> Array:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


def absorb(
    belief: Belief, growth: list[Array], diffusion_var: Array, noise_var: Array, value: Array, present: Array
) -> tuple[Belief, Innovation]:
    """Move on by a trend increment `growth` and a Brownian variance, then read `value`.

    A reading that is not `present`, or has no variance at all, is skipped.
    """
    x, mu, p, b, cov = belief
    b = [old + new for old, new in zip(b, growth, strict=True)]
    p = p + diffusion_var
    r = p + noise_var
    used = present & (r > 0)
    r = jnp.where(used, r, 1.0)
    forecast = x + dot(mu, growth)
    error = jnp.where(used, value - forecast, 0.0)
    kept = jnp.where(used, noise_var / r, 1.0)

    if cov is None:
        variance = r
        precision = 1 / r
    else:
        pull = [dot(row, b) for row in cov]
        variance = jnp.where(used, r + dot(pull, b), 1.0)
        precision = 1 / variance
        mu = [mean + gain * (error * precision) for mean, gain in zip(mu, pull, strict=True)]
        # Products are grouped so that none leaves the range of float32 on the way.
        if len(cov) == 1:
            cov = [[cov[0][0] * (r * precision)]]
        else:
            weight = jnp.where(used, precision, 0.0)
            terms = range(len(cov))
            cov = [[cov[i][j] - pull[i] * (pull[j] * weight) for j in terms] for i in terms]

    x = jnp.where(used, value - noise_var * precision * error, forecast)
    after = Belief(x, mu, kept * p, [kept * term for term in b], cov)
    return after, Innovation(error, variance, precision, b, used)


class Run(NamedTuple):
    """The filter's carry. XLA drops the sums that a caller does not use."""

    time: Array
    belief: Belief
    used: Array
    misfit: Array  # q = Σ innovation² / variance
    log_scale: Array  # Σ (log variance / 2 − log Jacobian). NaN once a reading was invalid.


def open_run(state: State, shape: tuple[int, ...]) -> Run:
    """A run from a state, with every array in the full batch `shape`."""
    k = state.drift.shape[-1]
    zero = jnp.zeros(shape, state.dtype)
    belief = Belief(
        state.level,
        [state.drift[..., i] for i in range(k)],
        state.level_spread,
        [state.coupling[..., i] for i in range(k)],
        [[state.drift_spread[..., i, j] for j in range(k)] for i in range(k)],
    )
    belief = jax.tree.map(lambda leaf: leaf + zero, belief)
    return varying(Run(state.time + zero, belief, zero, zero, zero))


def close_run(run: Run, before: State) -> tuple[State, Array]:
    """The state after a run, and the log-likelihood of the readings that it used."""
    x, mu, p, b, cov = run.belief
    n = run.used
    q = run.misfit
    assert cov is not None
    if before.dof is None:
        dof = None
        scale = jnp.ones_like(x)
        evidence = -(q + n * math.log(2 * math.pi)) / 2
    else:
        dof = before.dof + n
        total = before.dof * before.scale
        constant = gammaln(dof / 2) - gammaln(before.dof / 2) - n / 2 * jnp.log(math.pi * total)
        scale = (total + q) / dof
        evidence = constant - dof / 2 * jnp.log1p(q / total)
    spread = jnp.stack([jnp.stack(row, axis=-1) for row in cov], axis=-2)
    state = State(run.time, x, jnp.stack(mu, axis=-1), p, jnp.stack(b, axis=-1), spread, scale, dof)
    return state, jnp.where(jnp.isnan(run.log_scale), jnp.nan, evidence - run.log_scale)
