"""What counts as failure. It knows nothing of the process that wears."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .arrays import Numeric

Direction = Literal["up", "down"]
Failure = Literal["first-passage", "last-exit"]
Method = Literal["accurate", "tangent"]


def direction_sign(direction: str | None) -> int:
    """+1 for "up", which is the default, and −1 for "down"."""
    if direction not in (None, "up", "down"):
        raise ValueError(f'direction must be "up" or "down"; got {direction!r}')
    return -1 if direction == "down" else 1


def check_choices(failure: str, method: str) -> None:
    if failure not in ("first-passage", "last-exit"):
        raise ValueError(f'failure must be "first-passage" or "last-exit"; got {failure!r}')
    if method not in ("accurate", "tangent"):
        raise ValueError(f'method must be "accurate" or "tangent"; got {method!r}')


class FailureRule(eqx.Module):
    """A unit fails when its level first reaches the threshold, or with `last_exit` leaves it for good."""

    threshold: Float[Array, "..."]  # In the user's units.
    sign: Float[Array, "..."]  # An array, so that both directions share their compiled programs.
    last_exit: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, threshold: Numeric, sign: ArrayLike, failure: str, dtype: DTypeLike) -> "FailureRule":
        try:
            limit = jnp.asarray(threshold, dtype)
        except ValueError as error:
            raise ValueError(
                f"threshold must be a number or an array of numbers; got {threshold!r}. For a band such as "
                '"-2:10" or a share such as "80%", use jaxrul.Scorer(model, threshold).life(state), or '
                "jaxrul.predict"
            ) from error
        return cls(limit, jnp.asarray(sign, dtype), failure == "last-exit")

    def level(self, transform: Callable[[Array], Array], margin: Array | None) -> Array:
        """The true level at failure, on the transformed scale.

        Noisy readings first reach a threshold while the level is a `margin` short of it, and last fall short
        of it when the level is as far past.
        """
        level = transform(self.threshold)
        return level if margin is None else level + (1 if self.last_exit else -1) * self.sign * margin
