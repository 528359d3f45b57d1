"""log, log1p and expm1 to rounding, for hot loops. In float64 XLA's own are several times slower on a CPU."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import is_double

_SMALL = 0.35  # Beyond this, exp(x) − 1 loses under two bits.


def _split(x: Array) -> tuple[Array, Array]:
    """x as 2^exponent times a mantissa between √½ and √2."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    return exponent.astype(jnp.int32).astype(x.dtype), mantissa


def _log_from(x: Array, exponent: Array, s: Array) -> Array:
    """log x, where its mantissa is (1 + s)/(1 − s), by the series of artanh."""
    series = 2 / 21
    for order in range(19, 0, -2):
        series = series * (s * s) + 2 / order
    value = exponent * math.log(2) + s * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    if not is_double(x):
        return jnp.log(x)
    exponent, mantissa = _split(x)
    return _log_from(x, exponent, (mantissa - 1) / (mantissa + 1))


@jax.custom_jvp
def fast_log1p(x: Array) -> Array:
    if not is_double(x):
        return jnp.log1p(x)
    exponent, mantissa = _split(1 + x)
    excess = jnp.where(exponent == 0, x, mantissa - 1)
    return _log_from(1 + x, exponent, excess / (excess + 2))


@jax.custom_jvp
def fast_expm1(x: Array) -> Array:
    if not is_double(x):
        return jnp.expm1(x)
    series = 1 / math.factorial(13)
    for order in range(12, 0, -1):
        series = series * x + 1 / math.factorial(order)
    return jnp.where(jnp.abs(x) < _SMALL, x * series, jnp.exp(x) - 1)


fast_log.defjvps(lambda x_dot, _, x: x_dot / x)
fast_log1p.defjvps(lambda x_dot, _, x: x_dot / (1 + x))
fast_expm1.defjvps(lambda x_dot, value, _: x_dot * (value + 1))
