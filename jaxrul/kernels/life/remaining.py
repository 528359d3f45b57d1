"""From a state and a threshold to a life."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import kernel
from ..model import Direction, Model, Wiener, direction_sign
from ..state import AnyState, State, components, initial_state
from ..trends import Linear
from .base import Life
from .curved import curved_life
from .horizon import horizon_life
from .linear import linear_life
from .mixture import mixture_life
from .outlook import Outlook, outlook

Failure = Literal["first-passage", "last-exit"]
Method = Literal["accurate", "tangent"]

_passage = kernel(Outlook.passage)


def check_choices(failure: str, method: str) -> None:
    if failure not in ("first-passage", "last-exit"):
        raise ValueError(f'failure must be "first-passage" or "last-exit"; got {failure!r}')
    if method not in ("accurate", "tangent"):
        raise ValueError(f'method must be "accurate" or "tangent"; got {method!r}')


def remaining_life(
    model: Model,
    state: AnyState,
    threshold: Any,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    *,
    method: Method = "accurate",
    horizon: Any = None,
) -> Life:
    """The law of the time from each unit's state until it fails, in the state's dtype.

    Args:
        threshold: The failure level in the user's units; it broadcasts against the state.
        failure: "first-passage" is the first time the level reaches the threshold. "last-exit" is the
            last time it is short of it.
        direction: "up" or "down"; by default the model's own, or else up.
        method: For curved trends. "accurate" solves the integral equation; "tangent" is the papers'
            faster approximation. Linear trends are exact either way.
        horizon: T_max, for last exit under a linear trend: the last crossing before that time.
    """
    check_choices(failure, method)
    if not (isinstance(model, Wiener) and isinstance(state, State)):
        lives = [
            remaining_life(*part, threshold, failure, direction, method=method, horizon=horizon)
            for part in components(model, state)  # pyright: ignore[reportArgumentType]
        ]
        return mixture_life(lives, state.weights)  # pyright: ignore[reportAttributeAccessIssue]

    dtype, linear = state.level.dtype, isinstance(model.trend, Linear)
    sign = jnp.asarray(direction_sign(model, direction), dtype)
    ahead = outlook(model, state, jnp.asarray(threshold, dtype), sign)
    if horizon is not None:
        if failure != "last-exit" or not linear:
            raise ValueError(
                'horizon needs failure="last-exit" and a linear trend; otherwise simulate_lives has it'
            )
        return horizon_life(_passage(ahead), jnp.asarray(horizon, dtype))
    if linear:
        return linear_life(_passage(ahead), failure == "last-exit")
    # A NaN unit is solved with a stand-in distance, because its gradient would spoil the shared trend.
    unknown, ahead = _stand_in(ahead)
    life = curved_life(ahead, failure == "last-exit", method == "tangent")
    return eqx.tree_at(
        lambda it: (it.table.p_failed, it.table.p_never), life, _blanked(unknown, life.p_failed, life.p_never)
    )


@kernel
def _stand_in(ahead: Outlook) -> tuple[Array, Outlook]:
    unknown = jnp.isnan(ahead.distance)
    return unknown, eqx.tree_at(lambda it: it.distance, ahead, jnp.where(unknown, 1.0, ahead.distance))


@kernel
def _blanked(unknown: Array, *masses: Array) -> tuple[Array, ...]:
    return tuple(jnp.where(unknown, jnp.nan, mass) for mass in masses)


def exit_delay(model: Wiener, direction: Direction | None = None, *, horizon: Any = None) -> Life:
    """T₀: the last exit of a new unit that starts on the threshold.

    With a known, linear drift it is the time from first passage to last exit, and without a horizon it is
    Gamma(1/2, scale 2σ²/λ²).
    """
    model = eqx.tree_at(lambda it: it.margin, model, None, is_leaf=lambda leaf: leaf is None)
    return remaining_life(model, initial_state(model, 1.0), 1.0, "last-exit", direction, horizon=horizon)
