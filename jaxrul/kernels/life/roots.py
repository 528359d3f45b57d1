"""Quantiles by Newton's method in log time: a few plain steps from a good start, or a safeguarded search."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import epsilon, is_double, varying
from ..backends import settings
from ..elementary import rsqrt
from ..special import rough_deviate
from ..vectorised import fast_log

_MOST_STEPS = 200
_LONGEST_STEP = 4.0  # In log time.
_LONGEST_FACTOR = 55  # About as far.
_NEWTON_STEPS = 12  # Before every other one bisects.
_PLAIN_STEPS = 3

Tails = Callable[[Array], tuple[Array, Array, Array]]


def _is_close(gap: Array) -> Array:
    """Whether a step from this relative error in a tail's mass is the last. That step squares it."""
    return jnp.abs(gap) < (2e-5 if is_double(gap) else 1e-3)


def newton(tails: Tails, below: Array, above: Array, start: Array) -> tuple[Array, Array]:
    """As `invert`, by a fixed number of steps with no safeguard; and where those were enough."""
    early = below < above
    target = jnp.minimum(below, above)

    def step(time: Array) -> tuple[Array, Array]:
        before, after, density = tails(time)
        excess = jnp.where(early, before - below, above - after)
        return time * jnp.exp(-excess / density), excess

    time = start
    for _ in range(_PLAIN_STEPS - 1):
        time = step(time)[0]
    last, excess = step(time)
    last = jnp.where(_is_close(excess / target), last, jnp.nan)
    return last, (last > 0) & (last < jnp.inf)


def invert(
    tails: Tails,
    below: Array,
    above: Array,
    centre: Array,
    width: Array,
    start: Array | None = None,
) -> Array:
    """The time l that splits a density's mass into `below` and `above`.

    Args:
        tails: Gives the mass before l, the mass after l, and l times the density.
        centre, width: A rough median, and a rough standard deviation of log l.
        start: A better first guess, or NaN where there is none.
    """
    # Follow the smaller tail, whose logarithm is nearly straight and keeps its digits.
    early = below < above
    target = jnp.minimum(below, above)
    idle = ~(target > 0)
    eps = epsilon(target)
    limit = 1e150 if is_double(target) else 1e30
    offset = width * rough_deviate(jnp.where(idle, 0.5, target / (below + above)))
    # Solving (l − 1)/√l = offset fits a passage time better than a log-normal law does.
    stretch = (offset / 2 + jnp.sqrt(1 + offset**2 / 4)) ** 2
    guess = centre * jnp.where(early, 1 / stretch, stretch)
    if start is not None:
        guess = jnp.where((start * _LONGEST_FACTOR > guess) & (start < guess * _LONGEST_FACTOR), start, guess)
    depth = -2 * fast_log(target)

    def improve(search: tuple[Array, ...]) -> tuple[Array, ...]:
        count, time, low, high = search
        before, after, density = tails(time)
        mass = jnp.maximum(jnp.where(early, before, after), 0.0)
        gap = fast_log(mass / target)
        # The step is Newton's for √(−2 log mass), which is straighter still.
        bend = 2 / (1 + rsqrt(jnp.maximum(1 - 2 * gap / depth, 0.1)))
        step = jnp.where(early, -gap, gap) * bend * mass / density
        short = (gap < 0) == early
        new_low = jnp.where(short, time, low)
        new_high = jnp.where(short, high, time)
        newton = time * jnp.exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        # Newton can cycle between the modes of a mixture, so a long search bisects every other step.
        trusted = (newton >= new_low) & (newton <= new_high) & ((count < _NEWTON_STEPS) | (count % 2 == 0))
        halfway = jnp.clip(
            jnp.sqrt(new_low) * jnp.sqrt(new_high), time / _LONGEST_FACTOR, time * _LONGEST_FACTOR
        )
        halfway = jnp.where(jnp.isinf(new_high), time * _LONGEST_FACTOR, halfway)
        close = _is_close(gap)
        moved = jnp.where(trusted, newton, jnp.where(close, time, halfway))
        stuck = (
            ~(jnp.abs(moved - time) > 2 * eps * time) | jnp.isnan(gap) | (moved > limit) | (moved * limit < 1)
        )
        # A search that has ended is marked by a closed bracket, and stays where it is.
        moved = jnp.where(low == high, time, moved)
        done = close | stuck | (low == high)
        return count + 1, moved, jnp.where(done, 1.0, new_low), jnp.where(done, 1.0, new_high)

    def unfinished(search: tuple[Array, ...]) -> Array:
        count, _, low, high = search
        return (count < _MOST_STEPS) & jnp.any(low != high)

    def improve_several(search: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.lax.fori_loop(0, steps, lambda _, now: improve(now), search)

    steps = settings().newton_steps_per_check
    zero = jnp.zeros_like(guess)
    first = varying((jnp.asarray(0), guess, zero, jnp.where(idle, zero, jnp.inf)))
    return jax.lax.while_loop(unfinished, improve if steps == 1 else improve_several, first)[1]
