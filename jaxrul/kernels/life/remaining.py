"""From a state and a threshold to a life."""

import jax.numpy as jnp

from ..arrays import Numeric
from ..failure import Direction, Failure, FailureRule, Method, check_choices
from ..filter import initial_state
from ..processes import Process, process_of, sign_of
from ..state import AnyState
from .base import Life


def remaining_life(
    model: Process,
    state: AnyState,
    threshold: Numeric,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    *,
    method: Method = "accurate",
    horizon: Numeric | None = None,
) -> Life:
    """The law of the time from each unit's state until it fails, in the state's dtype.

    Args:
        model: The model that made the state.
        state: From the filter or `initial_state`.
        threshold: The failure level in the user's units; it broadcasts against the state.
        failure: "first-passage" is the first time the level reaches the threshold. "last-exit" is the
            last time it is short of it.
        direction: "up" or "down"; by default the model's own, or else the way that its drift goes.
        method: For curved trends. "accurate" solves the integral equation; "tangent" is the papers'
            faster approximation. Linear trends are exact either way.
        horizon: T_max, for last exit under a linear trend: the last crossing before that time.

    Returns:
        A `Life` with the state's batch shape.

    Examples:
        >>> model = jaxrul.Wiener(drift=1.0, diffusion=0.5)
        >>> life = jaxrul.remaining_life(model, jaxrul.initial_state(model, 0.0), 10.0)
        >>> round(float(life.cdf(10.0)), 2)
        0.53
    """
    check_choices(failure, method)
    model = process_of(model, state)
    rule = FailureRule.of(threshold, sign_of(model, direction), failure, state.dtype)
    return model.life(state, rule, method, None if horizon is None else jnp.asarray(horizon, state.dtype))


def exit_delay(model: Process, direction: Direction | None = None, *, horizon: Numeric | None = None) -> Life:
    """T₀: the last exit of a new unit whose level starts on the threshold.

    With a known, linear drift it is the time from first passage to last exit, and without a horizon it is
    Gamma(1/2, scale 2σ²/λ²).

    Args:
        model: The fleet's model. Its margin plays no part.
        direction: "up" or "down"; by default the model's own, or else the way that its drift goes.
        horizon: T_max, for the last crossing before that time.

    Returns:
        The delay, as a `Life`.
    """
    model = process_of(model).replace(margin=None)
    return remaining_life(model, initial_state(model, 1.0), 1.0, "last-exit", direction, horizon=horizon)
