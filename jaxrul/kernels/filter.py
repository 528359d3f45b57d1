"""The filter over whole histories or single readings, and the likelihood that it gives."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .arrays import Numeric, cast, check_range, floating
from .parameters import require
from .precision import check_step
from .processes import MixedStart, Mixture, Process, members_of, process_of
from .readings import Readings
from .state import AnyState


def initial_state(
    model: Process,
    level: Numeric | None = None,
    level_sd: Numeric = 0.0,
    *,
    time: Numeric = 0.0,
    weights: Numeric | None = None,
) -> Any:
    """The state of units not yet read: a point, a Gaussian, or a Gaussian mixture.

    Args:
        model: The fleet's model.
        level: The starting level in the user's units. Without it: the model's `start`, or else unknown,
            so that the first reading given to `update` sets it.
        level_sd: Its standard deviation, on the transformed scale. With `dof` it is a Student-t scale.
        time: The age at which the level holds.
        weights: Makes a mixture, whose parts lie along the last axis of `level` and `level_sd`.

    Returns:
        A state for `update`, `remaining_life` or the simulator.
    """
    model = process_of(model)
    mean = floating(0.0 if level is None else level)
    sd = jnp.asarray(level_sd, mean.dtype)
    age = jnp.asarray(time, mean.dtype)
    if weights is not None and isinstance(model, Mixture):
        raise ValueError("a mixture start needs a single model, since a Mixture's members are its parts")
    if level is None:
        return model.first_state(mean, None, mean)
    check_range(model, mean.dtype)
    if weights is None:
        return model.first_state(age, mean, sd)
    require("weights", weights, "weights")
    mean, sd = jnp.broadcast_arrays(mean, sd)
    count = np.size(weights)
    if mean.shape[-1:] != (count,):
        raise ValueError(f"level needs a last axis of {count}, one for each weight; got {mean.shape}")
    states = [model.first_state(age, mean[..., part], sd[..., part]) for part in range(count)]
    return MixedStart((model,) * count, weights).join(states)


def new_units(model: Process, dtype: DTypeLike) -> Any:
    """The state at age 0. Members that have no `start` share a level that each of them can transform."""
    members = members_of(model)
    level = next((member.box_cox_scale for member in members if member.box_cox is not None), 0.0)
    starts = [jnp.asarray(level if member.start is None else member.start, dtype) for member in members]
    return model.join(list(map(initial_state, members, starts)))


def kalman_filter(
    model: Process, readings: Readings, *, state: AnyState | None = None, history: bool = False
) -> Any:
    """What the readings say of each unit's level and drift.

    Args:
        model: The fleet's model.
        readings: Histories of shape (..., reading). Their dtype is the result's.
        state: Where to start, from `initial_state` or an earlier run. Older readings are skipped.
        history: Give the state after every reading, on a new last batch axis.

    Returns:
        Each unit's `State` after its last reading; for a mixture, a `MixtureState`.

    Examples:
        >>> model = jaxrul.Wiener(drift=1.0, diffusion=0.5)
        >>> readings = jaxrul.Readings([0.0, 1.0, 2.0], [0.0, 1.0, 2.0])
        >>> float(jaxrul.kalman_filter(model, readings).level)
        2.0
    """
    check_range(model, readings.dtype)
    return process_of(model, state).filter(readings, cast(state, readings.dtype), history)


def log_likelihood(
    model: Process, readings: Readings, *, state: AnyState | None = None
) -> Float[Array, "..."]:
    """The log density of each unit's readings, in the user's units.

    Args:
        model: The fleet's model.
        readings: Histories of shape (..., reading).
        state: Where units start. Without it, or a `start` in the model, the first reading is taken as given.

    Returns:
        One number for each unit.

    Examples:
        >>> model = jaxrul.Wiener(drift=1.0, diffusion=0.5)
        >>> readings = jaxrul.Readings([0.0, 1.0, 2.0], [0.0, 1.0, 2.0])
        >>> round(float(jaxrul.log_likelihood(model, readings)), 3)
        -0.452
    """
    check_range(model, readings.dtype)
    return process_of(model, state).log_likelihood(readings, cast(state, readings.dtype), False)


def update(model: Process, state: AnyState, time: Numeric, value: Numeric) -> Any:
    """Take in one more reading for each unit, at constant cost.

    Args:
        model: The model that made the state.
        state: What was known before.
        time: Each reading's age. One that is older than the state changes nothing.
        value: Each reading, in the user's units. NaN changes nothing.

    Returns:
        The new state.
    """
    check_step(state.time, time, state.dtype)
    reading = jnp.asarray(time, state.dtype), jnp.asarray(value, state.dtype)
    return process_of(model, state).step(state, *reading)[0]


def forecast(model: Process, state: AnyState, time: Numeric) -> Any:
    """Move a state on in time, with no new reading.

    Args:
        model: The model that made the state.
        state: What is known now.
        time: A later age, which broadcasts against the state.

    Returns:
        The state at that age.
    """
    check_step(state.time, time, state.dtype)
    return process_of(model, state).forecast(state, jnp.asarray(time, state.dtype))


def innovations(model: Process, readings: Readings) -> Float[Array, "... reading"]:
    """Each reading's one-step forecast error over its standard deviation.

    Under the model they are independent and standard normal. With `dof`, the one that follows n others
    is Student-t with dof + n degrees of freedom.

    Args:
        model: The fleet's model. A mixture is judged by its heaviest member.
        readings: Histories of shape (..., reading).

    Returns:
        An array of that shape, with NaN where a reading has no forecast.
    """
    return process_of(model).innovations(readings)
