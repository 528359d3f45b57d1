"""Readings of simulated units."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..arrays import Numeric, floating, kernel
from ..filter import new_units
from ..processes import Process, process_of
from ..readings import Readings
from ..state import AnyState


def simulate_readings(
    key: PRNGKeyArray, model: Process, times: Numeric, n: int | None = None, *, state: AnyState | None = None
) -> Readings:
    """Readings of units that follow the model, exact at any spacing and differentiable in its parameters.

    The result's `values` have shape (n, *batch, reading), in the user's units. Under Box-Cox a level beyond
    the range of the transform reads as 0 or inf. The weights of a mixture have no gradient.

    Args:
        key: A JAX random key.
        model: From `fit` or `load`, or made by hand.
        times: Ascending ages, of shape (..., reading). NaN is padding. An age before the state's, or
            before an earlier reading's, reads as NaN.
        n: The number of units for each entry of the batch. Without it there is no such axis.
        state: Where units start, from `initial_state` or the filter. By default they start at age 0 from
            the model's `start`, or else from 0, or under Box-Cox from `box_cox_scale`.

    Returns:
        `Readings`, which the filter and `log_likelihood` take.
    """
    ages = floating(times) if state is None else jnp.asarray(times, state.dtype)
    if ages.ndim == 0 or (n is not None and n < 1):
        raise ValueError(
            f"times needs a last axis of readings, and n must be at least 1; got {ages.shape}, {n}"
        )
    state = new_units(process_of(model), ages.dtype) if state is None else state
    return Readings(ages, _read(key, process_of(model, state), state, ages, () if n is None else (n,)))


@kernel
def _read(key: PRNGKeyArray, model: Process, state: Any, ages: Array, extra: tuple[int, ...]) -> Array:
    shape = extra + jnp.broadcast_shapes(model.shape, state.shape, ages.shape[:-1])
    # Readings lead, so that parameters which differ from unit to unit broadcast against them.
    ages = jnp.moveaxis(jnp.broadcast_to(ages, (*shape, ages.shape[-1])), -1, 0)
    return jnp.moveaxis(model.sample(key, state, ages), 0, -1)
