"""The Box-Cox transform T(y) = (y^ν − 1)/ν, which is log y at ν = 0."""

import jax.numpy as jnp
from jaxtyping import Array

from .arrays import epsilon


def _near_zero(x: Array) -> Array:
    return jnp.abs(x) < epsilon(x) ** 0.25


def box_cox(value: Array, power: Array) -> Array:
    """T(value). It is NaN below 0, and at 0 unless the power is positive."""
    positive = value > 0
    log = jnp.log(jnp.where(positive, value, 1.0))
    x = power * log
    # The series keeps the slope in the power right as it passes through 0.
    small = _near_zero(x)
    ratio = jnp.where(small, 1 + x / 2 + x**2 / 6 + x**3 / 24, jnp.expm1(x) / jnp.where(small, 1.0, x))
    at_zero = jnp.where((value == 0) & (power > 0), -1 / jnp.where(power > 0, power, 1.0), jnp.nan)
    return jnp.where(positive, log * ratio, at_zero)


def inverse_box_cox(level: Array, power: Array) -> Array:
    """T⁻¹(level). A level beyond the range of T gives the end of the range: 0 or infinity."""
    x = power * level
    small = _near_zero(x)
    beyond = x <= -1
    safe = jnp.where(small | beyond, 1.0, x)
    ratio = jnp.where(small, 1 - x / 2 + x**2 / 3 - x**3 / 4, jnp.log1p(safe) / safe)
    value = jnp.exp(jnp.where(beyond, 0.0, level) * ratio)
    return jnp.where(beyond, jnp.where(power > 0, jnp.zeros_like(value), jnp.inf), value)
