"""A batch of histories."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import Numeric, floating, kernel
from .precision import check_times
from .tiles import on_device


class Readings(eqx.Module):
    """Ages and values of shape (..., reading). NaN marks a gap or padding, and 1-D is one unit.

    Args:
        times: Each unit's ages, in order. A reading that is older than one before it is skipped. They
            broadcast against the values. In float32, times as large as seconds since 1970 are refused.
        values: The readings, in the user's units. Their dtype is that of everything computed from them.
    """

    times: Float[Array, "... reading"]
    given: Float[Array, "... reading"]  # The values, those that the filter skips included.

    def __init__(self, times: Numeric, values: Numeric) -> None:
        values = floating(on_device(values))
        check_times(times, values.dtype)
        times = jnp.asarray(on_device(times), values.dtype)
        if values.ndim == 0 or times.shape[-1:] != values.shape[-1:]:
            raise ValueError(
                f"times and values need a last axis of one length; got {times.shape} and {values.shape}"
            )
        # Broadcasting copies even an array that has the full shape.
        shape = jnp.broadcast_shapes(times.shape, values.shape)
        self.times, self.given = (
            array if array.shape == shape else jnp.broadcast_to(array, shape) for array in (times, values)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.given.shape[:-1]

    @property
    def dtype(self) -> np.dtype:
        """The values' dtype."""
        return self.given.dtype

    @property
    def values(self) -> Float[Array, "... reading"]:
        """The values that count, with NaN elsewhere."""
        return _in_order(self.times, self.given)

    def _by_reading(self) -> tuple[Float[Array, "reading ..."], Float[Array, "reading ..."]]:
        """The times and the values with readings on the first axis, as a scan takes them."""
        return jnp.moveaxis(self.times, -1, 0), jnp.moveaxis(self.given, -1, 0)


@kernel
def _in_order(times: Array, values: Array) -> Array:
    known = jnp.where(jnp.isnan(values) | jnp.isnan(times), -jnp.inf, jax.lax.stop_gradient(times))
    return jnp.where(times >= jax.lax.cummax(known, axis=times.ndim - 1), values, jnp.nan)
