"""What a Brownian path with a straight mean does between two known points, or after the last one.

Levels are measured from the threshold. A bridge from a to b over a unit of time is, in the clock
s = t/(1 − t), a free path from a with drift b, so one hitting time serves both.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..arrays import guarded_divide


def crosses(start: Array, end: Array, spread: Array, exponential: Array) -> Bool[Array, "..."]:
    """Whether a bridge meets 0, which has probability min(1, exp(−2·start·end/spread²)).

    For a free path, `end` is its drift and `spread` is σ.
    """
    return 2 * start * end <= spread * spread * exponential


def _hitting_time(start: Array, drift: Array, spread: Array, normal: Array, uniform: Array) -> Array:
    """When a free path meets 0, given that it does: an inverse Gaussian, by Michael, Schucany and Haas.

    The two roots are written without a subtraction, so they hold when drift or spread is 0.
    """
    distance = jnp.abs(start)
    speed = jnp.abs(drift)
    shake = spread * jnp.abs(normal)
    pull = 2 * jnp.sqrt(distance * speed)
    q = shake + jnp.sqrt(shake * shake + pull * pull)
    early = uniform * (1 + guarded_divide(pull, q) ** 2) <= 1
    return jnp.where(distance == 0, 0.0, jnp.where(early, 2 * distance / q, q / (2 * speed)) ** 2)


def bridge_crossings(
    start: Array, end: Array, spread: Array, normals: tuple[Array, Array], uniform: Array
) -> tuple[Array, Array]:
    """The first and last zero of a bridge that has one, as shares of its duration."""
    s = _hitting_time(start, end, spread, normals[0], uniform)
    first = 1 / (1 + 1 / s)
    rest = 1 / (1 + s)
    # What remains is a bridge from 0. Run backwards, it hits 0 as a path with no drift does.
    wander = rest * (spread * normals[1]) ** 2
    return first, first + rest * guarded_divide(wander, wander + end * end)


def free_crossings(
    start: Array, drift: Array, diffusion: Array, normals: tuple[Array, Array], uniform: Array
) -> tuple[Array, Array]:
    """The first and last zero of a free path that has one: the limit of an ever longer bridge."""
    first = _hitting_time(start, drift, diffusion, normals[0], uniform)
    return first, first + jnp.where(drift == 0, jnp.inf, (diffusion * normals[1] / drift) ** 2)


def first_long_excursion(
    length: Array, dwell: Array, normals: Callable[[Array], Array], attempts: int
) -> Array:
    """When a bridge from 0 to 0 begins its first stay above 0 that lasts `dwell`; inf if it has none.

    Such a stay that begins within `dwell` of a zero covers the time `dwell` after that zero. So look
    there, draw the zeros on both sides, and go on from the later one. About a third of looks succeed.

    Args:
        normals: Gives three normals for each path, from the number of the look.
    """

    def open_to(search: tuple[Array, Array, Array]) -> Array:
        _, zero, found = search
        return jnp.isinf(found) & (length - zero > dwell)

    def look(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, zero, found = search
        height, back, forth = normals(count)
        left = jnp.maximum(length - zero - dwell, 0.0)
        square = height**2 * dwell / (1 + dwell / left)
        before = jnp.where(dwell > 0, 1 / (1 / dwell + back**2 / square), 0.0)
        after = jnp.where(dwell > 0, 1 / (1 / left + forth**2 / square), 0.0)
        success = open_to(search) & (height > 0) & (before + after >= dwell)
        later = zero + dwell + jnp.where(left > 0, after, 0.0)
        return count + 1, later, jnp.where(success, zero + dwell - before, found)

    start = jnp.int32(0), jnp.zeros_like(length), jnp.full_like(length, jnp.inf)
    return jax.lax.while_loop(lambda now: jnp.any(open_to(now)) & (now[0] < attempts), look, start)[2]
