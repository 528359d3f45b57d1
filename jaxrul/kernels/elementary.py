"""Division, the logarithm and 1/√x, with derivatives that stay in range.

JAX's own rules square the argument. In float32 that overflows below 1e-19, and 0 times infinity then
turns a gradient or a Hessian into NaN, even for a unit that the loss leaves out.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .backends import settings


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    return top / bottom


@jax.custom_jvp
def log(x: Array) -> Array:
    return jnp.log(x)


@jax.custom_jvp
def rsqrt(x: Array) -> Array:
    # On a CPU without AVX-512, XLA's own in float64 keeps the whole loop around it from vectorising.
    # XLA turns a division by a square root into the same.
    return jnp.sqrt(1 / x) if x.dtype == jnp.float64 and settings().tiled else jax.lax.rsqrt(x)


def _over(tangent: Array, x: Array) -> Array:
    """tangent / x, as a division by a constant, and a factor of 1 that carries the derivative in x."""
    constant = jax.lax.stop_gradient(jnp.where(jnp.isinf(x), 1.0, x))
    return tangent / constant * divide(constant, x)


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    top, bottom = primals
    top_dot, bottom_dot = tangents
    with jax.numpy_rank_promotion("allow"):
        ratio = divide(top, bottom)
        return ratio, _over(top_dot - ratio * bottom_dot, bottom)


log.defjvps(lambda x_dot, _, x: _over(x_dot, x))
rsqrt.defjvps(lambda x_dot, _, x: -0.5 * rsqrt(x) * _over(x_dot, x))
