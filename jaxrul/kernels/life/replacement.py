"""When to replace a unit, so as to spend the least for each unit of time in service."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numeric, guarded_divide, kernel, leading
from .base import Life

RISKS = np.array([NormalDist().cdf(score) for score in np.linspace(-5.0, 3.5, 52)])
"""The chances of failure at whose quantiles the cost is worked out."""

# An uncertain drift has an infinite mean life, by which never replacing would always cost nothing.
_MOST_LIVES = 5.0


@kernel
def cheapest_wait(lives: Float[Array, "... risk"], p_failed: Array, age: Array, cost_ratio: Array) -> Array:
    """`replacement_wait` from a life's quantiles at `RISKS`."""
    age = jnp.maximum(age, 0.0)[..., None]
    risks = jnp.asarray(RISKS, lives.dtype)
    median = lives[..., int(np.searchsorted(RISKS, 0.5)), None]
    usable = jnp.isfinite(lives) & (age + lives <= _MOST_LIVES * (age + median))
    waits = jnp.concatenate([jnp.zeros_like(median), jnp.where(usable, lives, 0.0)], axis=-1)
    usable = jnp.concatenate([jnp.ones_like(usable[..., :1]), usable], axis=-1)
    failed = jnp.maximum(jnp.append(0 * risks[0], risks), p_failed[..., None])
    lasted = jnp.diff(waits, axis=-1) * (1 - (failed[..., 1:] + failed[..., :-1]) / 2)
    served = age + jnp.cumsum(jnp.concatenate([jnp.zeros_like(median), lasted], axis=-1), axis=-1)
    worth = jnp.where(usable, served / (1 + (cost_ratio[..., None] - 1) * failed), -1.0)

    best = jnp.argmax(worth, axis=-1, keepdims=True)
    around = jnp.clip(best + jnp.arange(-1, 2, dtype=best.dtype), 0, len(RISKS))
    (x0, x1, x2), (y0, y1, y2) = (
        jnp.moveaxis(jnp.take_along_axis(one, around, axis=-1), -1, 0) for one in (waits, worth)
    )
    # The top of the parabola through the best point and its neighbours.
    left = (x1 - x0) * (y1 - y2)
    right = (x2 - x1) * (y1 - y0)
    wait = x1 + guarded_divide((x2 - x1) * right - (x1 - x0) * left, 2 * (left + right))
    never = (best[..., 0] == len(RISKS)) | (y2 < 0) | jnp.isinf(median[..., 0])
    wait = jnp.where(p_failed >= 0.5, 0.0, jnp.where(never, jnp.inf, wait))
    return jnp.where(jnp.isnan(p_failed), jnp.nan, wait)


def replacement_wait(life: Life, age: Numeric, cost_ratio: Numeric) -> Float[Array, "..."]:
    """The wait w that minimises the cost rate (1 + (R − 1)·P(L ≤ w)) / (age + E[min(L, w)]).

    Waits that would take a unit past five times its median whole life are not considered.

    Args:
        life: The remaining life L.
        age: How long each unit has served so far.
        cost_ratio: R, what a failure costs in planned replacements. It is above 1.

    Returns:
        A wait for each unit: 0 if it has more likely than not failed, and infinite if it is cheapest to
        run it until it fails.
    """
    lives = jnp.moveaxis(life.quantile(leading(RISKS, life.p_failed)), 0, -1)
    age, ratio = (jnp.asarray(one, lives.dtype) for one in (age, cost_ratio))
    return cheapest_wait(lives, life.p_failed, age, ratio)
