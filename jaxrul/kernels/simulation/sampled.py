"""The CDFs of any process's lives, from paths of its own `sample` and no formula.

A path that is seen only every h misses crossings, with an error in proportion to √h where it diffuses, and
less where it does not. So twice the CDF on a grid, less that on every fourth point, errs by the order of h.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..arrays import kernel
from ..failure import FailureRule
from ..processes import Process
from ..state import AnyState

SAMPLED_STEPS = 512
REFINEMENT = 4
_PATHS = 1024  # At a time.


@kernel
def sampled_cdfs(
    key: PRNGKeyArray,
    model: Process,
    state: AnyState,
    rule: FailureRule,
    times: Float[Array, " time"],
    n: int,
) -> Float[Array, "2 time+2"]:
    """Those of one unit's first passage and last exit: at 0, at these ascending times, and at infinity."""
    coarse = jnp.append(jnp.zeros(1, times.dtype), times)
    places = jnp.arange(len(coarse), dtype=times.dtype)
    fine = jnp.interp(jnp.arange(REFINEMENT * len(times) + 1, dtype=times.dtype) / REFINEMENT, places, coarse)
    ages = jnp.broadcast_to((state.time + fine)[:, None], (len(fine), _PATHS))

    def counts(past: Array, counted: Array) -> Array:
        """How many paths have failed by each row, under each definition."""
        first = jnp.where(past.any(axis=0), past.argmax(axis=0), len(past))
        last = jnp.where(past.all(axis=0), 0, len(past) - past[::-1].argmin(axis=0))
        return jnp.stack([jnp.bincount(rows, counted, length=len(past)).cumsum() for rows in (first, last)])

    def piece(index: Array) -> Array:
        past = rule.sign * (model.sample(jax.random.fold_in(key, index), state, ages) - rule.threshold) >= 0
        counted = (index * _PATHS + jnp.arange(_PATHS) < n).astype(times.dtype)
        return 2 * counts(past, counted)[:, ::REFINEMENT] - counts(past[::REFINEMENT], counted)

    shares = jax.lax.map(piece, jnp.arange(-(-n // _PATHS))).sum(axis=0) / n
    return jnp.concatenate([shares, shares[:, -1:]], axis=1)
