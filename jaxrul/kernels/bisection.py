"""Bisection over a batch, which the lives and the simulator both use."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def bisect(is_below: Callable[[Array], Array], low: Array, width: float, steps: int) -> Array:
    """The last point at which `is_below` holds, from `low` to `low + width`, to within width / 2^steps.

    It is exactly `low` if there is none. It has no gradient.
    """

    def halve(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
        x, stride = search
        return jnp.where(is_below(x + stride), x + stride, x), stride / 2

    return jax.lax.fori_loop(0, steps, halve, (low, jnp.asarray(width / 2, low.dtype)))[0]
