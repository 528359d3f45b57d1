"""The loop over a history's readings, in the shape that suits the backend."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.export
import jax.numpy as jnp
from jaxtyping import Array, Float

from .backends import settings

Carry = TypeVar("Carry")


def fold_readings(
    read: Callable[[Carry, Array, Array], Carry],
    carry: Carry,
    times: Float[Array, "... reading"],
    values: Float[Array, "... reading"],
) -> Carry:
    """`carry = read(carry, time, value)` for each reading in turn. A NaN reading must change nothing."""
    count = times.shape[-1]
    size = settings().readings_per_pass

    def scan(carry: Carry, readings: Any, unroll: bool = False) -> tuple[Carry, None]:
        return jax.lax.scan(lambda now, reading: (read(now, *reading), None), carry, readings, unroll=unroll)

    readings = [jnp.moveaxis(array, -1, 0) for array in (times, values)]
    if size == 1 or jax.export.is_symbolic_dim(count) or count < size:
        return scan(carry, readings)[0]

    def in_passes(array: Array) -> Array:
        padding = [(0, -count % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, constant_values=jnp.nan).reshape(
            -(-count // size), size, *array.shape[1:]
        )

    one_pass = jax.checkpoint(lambda now, some: scan(now, some, True), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.scan(one_pass, carry, [in_passes(array) for array in readings])[0]
