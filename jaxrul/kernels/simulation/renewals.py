"""Futures of a fleet in which each part that ends is replaced, and its replacement may end in turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..arrays import kernel

MOST_RENEWALS = 1000
_AT_ONCE = 25  # Futures. Memory follows this, and not their number.


class Endings(NamedTuple):
    """The law of the time at which the part in each position ends. It is linear between knots.

    Attributes:
        times: Ascending from 0, on the position's clock. What has not ended by the last never does.
        ended: The chance that it has failed or been replaced by then.
        sudden: How much of that is owed to the hazard, and so follows the error in its rate.
        planned: The chance of a planned replacement within the cell that ends there.
        early: That, times the share of the cell that is left when it is due. So positions can be averaged.
        loading: The correlation of its life's normal score with the error that all units share.
    """

    times: Float[Array | np.ndarray, "position knot"]
    ended: Float[Array | np.ndarray, "position knot"]
    sudden: Float[Array | np.ndarray, "position knot"]
    planned: Float[Array | np.ndarray, "position knot"]
    early: Float[Array | np.ndarray, "position knot"]
    loading: Float[Array | np.ndarray, " position"]


def _draw(key: PRNGKeyArray, law: Endings, error: Array, hazard: Array) -> tuple[Array, Array]:
    """Each part's end, by inverting its law; and whether it is planned."""
    own = jax.random.normal(key, law.loading.shape, law.loading.dtype)
    score = law.loading * error + jnp.sqrt(1 - law.loading**2) * own
    chance = jnp.clip(jax.scipy.special.ndtr(score), jnp.finfo(own.dtype).tiny, 1 - jnp.finfo(own.dtype).eps)
    ended = law.ended + (hazard - 1) * law.sudden
    knot = jnp.sum(ended < chance[:, None], axis=1)
    cell = jnp.clip(jnp.stack([knot - 1, knot], axis=1), 0, ended.shape[1] - 1)

    def sides(column: Array | np.ndarray) -> Array:
        return jnp.take_along_axis(column, cell, axis=1).T

    start, end = sides(law.times)
    low, high = sides(law.ended) + (hazard - 1) * sides(law.sudden)
    planned = sides(law.planned)[1]
    is_planned = high - chance < planned
    left = jnp.where(
        is_planned, sides(law.early)[1] / planned, (high - planned - chance) / (high - planned - low)
    )
    time = jnp.where(knot > 0, end - (end - start) * left, 0.0)
    return jnp.where(knot < ended.shape[1], time, jnp.inf), is_planned.astype(time.dtype)


@kernel
def renewal_counts(
    seed: Array,
    present: Endings,
    new: Endings | None,
    horizons: Float[Array, "position horizon"],
    errors: Float[Array, " future"],
    hazards: Float[Array, " future"],
) -> Float[Array, "future 2 horizon"]:
    """In each future, the parts that end by each horizon, and the planned replacements among them.

    Args:
        seed: Of the draws that are each part's own.
        present: The parts in service.
        new: Their replacements, from installation. None if parts are not replaced.
        horizons: On each position's clock.
        errors: For each future, the standard normal error that all lives share,
        hazards: and the multiple of the fitted hazard.
    """

    def counted(time: Array, planned: Array) -> Array:
        within = time[:, None] <= horizons
        weights = jnp.stack([jnp.ones_like(planned), planned])
        return jnp.sum(jnp.where(within, weights[..., None], 0.0), axis=1)

    def future(drawn: tuple[PRNGKeyArray, Array, Array]) -> Array:
        key, error, hazard = drawn
        time, planned = _draw(key, present, error, hazard)
        counts = counted(time, planned)
        if new is None:
            return counts

        def renew(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            assert new is not None
            generation, time, counts = carry
            life, planned = _draw(jax.random.fold_in(key, generation), new, error, hazard)
            return generation + 1, time + life, counts + counted(time + life, planned)

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < MOST_RENEWALS) & jnp.any(carry[1] < horizons.max(axis=1))

        return jax.lax.while_loop(unfinished, renew, (jnp.asarray(0, jnp.uint32), time, counts))[2]

    keys = jax.random.split(jax.random.key(seed), len(errors))
    return jax.lax.map(future, (keys, errors, hazards), batch_size=_AT_ONCE)
