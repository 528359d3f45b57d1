"""Tails of the normal and Student-t laws, accurate with their derivatives far from the centre.

JAX's own `erfcx` has holes, `log_ndtr` loses its derivatives in the tail, and it has no Student-t
CDF that is differentiable in the degrees of freedom. Everywhere here, `dof=None` is the normal law.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import gauss_legendre, is_double, leading
from .vectorised import fast_log

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# Chebyshev fits of (a + 5)·mean_excess(a), as polynomials in (a − 5)/(a + 5), highest power first.
_SINGLE = (
    0.00166793765, -0.00378949331, -0.00411022371, 0.0212492476,
    -0.0160751264, -0.0399574068, 0.113408979, -0.0864805846,
    -0.184999248, 0.738649908, -1.40460342, 1.86503946,
)  # fmt: skip
_DOUBLE = (
    6.518298339179853e-08, -1.7176002904866972e-07, -3.954128891446794e-07, 1.659931777096505e-06,
    8.23370328648332e-08, -7.022722617145764e-06, 8.231653393999628e-06, 1.2821520542922187e-05,
    -4.4286638394073616e-05, 2.304412859553926e-05, 0.00010909378019678742, -0.0002369232354576834,
    -3.7995032224832368e-06, 0.0007603041828120961, -0.0010813220777327094, -0.0007880557216475592,
    0.004398055696113869, -0.004041601765265638, -0.006933591804814905, 0.02223241133187009,
    -0.014677291898301711, -0.04060626213472945, 0.11308979128397195, -0.08631347402150004,
    -0.1849722441526999, 0.7386350010143911, -1.404603790452801, 1.865039671258421,
)  # fmt: skip

# Least-squares rational fits of dawson(y)/y in y², good to 1e-6 and 3e-14. Highest power first.
_DAWSON_SINGLE = (
    (
        2.25845788e-07, 1.42377609e-06, 5.95029509e-05, 0.000766095193,
        0.0106228949, 0.0463109537, 1.0,
    ),
    (
        2.25845788e-07, 1.19823422e-06, 5.74959861e-05, 0.000720076994,
        0.00852139219, 0.0704737609, 0.379651939, 1.0,
    ),
)  # fmt: skip
_DAWSON_DOUBLE = (
    (
        3.760506071909361e-20, 4.487052108573449e-19, 9.644994609453843e-17, 3.2878424885314125e-15,
        1.6186214766091905e-13, 5.836497091697447e-12, 1.9261701940465354e-10, 5.48943550865327e-09,
        1.360058605017692e-07, 2.858646849902747e-06, 5.256583053141804e-05, 0.0006921106390676175,
        0.010855906804733065, 0.0328852687216165, 1.0,
    ),
    (
        3.760506071909361e-20, 4.1110015015149082e-19, 9.592603070739285e-17, 3.190119161134005e-15,
        1.5837407690936554e-13, 5.667060480958004e-12, 1.8640898472692228e-10, 5.284586307123402e-09,
        1.2987097092018847e-07, 2.727251223953889e-06, 4.8098848502287494e-05, 0.0006942590838326048,
        0.007888715866665775, 0.06626210748640914, 0.366218602055296, 1.0,
    ),
)  # fmt: skip


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
@jax.jit
def mean_excess(a: Array) -> Array:
    """E[Z − a | Z > a] for a standard normal Z and a ≥ 0."""
    shifted = a + 5
    return _polynomial(_DOUBLE if is_double(a) else _SINGLE, 1 - 10 / shifted) / shifted


@mean_excess.defjvp
def _mean_excess_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,) = primals
    (a_dot,) = tangents
    excess = mean_excess(a)
    # The exact slope cancels for large a, where it is −excess² to second order.
    far = a > (3e3 if is_double(a) else 25.0)
    return excess, jnp.where(far, -(excess**2), excess * (excess + a) - 1) * a_dot


@jax.custom_jvp
@jax.jit
def dawson(y: Array) -> Array:
    """∫₀ʸ exp((t² − y²)/2) dt: Dawson's integral, which is Mills' ratio on the imaginary axis."""
    (top, bottom), limit = (_DAWSON_DOUBLE, 1e8) if is_double(y) else (_DAWSON_SINGLE, 300.0)
    square = jnp.minimum(y * y, limit**2)
    near = jnp.abs(y) < limit
    ratio = _polynomial(top, square) / _polynomial(bottom, square)
    return ratio * jnp.where(near, y, square / jnp.where(near, 1.0, y))  # Beyond the limit it falls as 1/y.


@dawson.defjvp
def _dawson_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (y,) = primals
    (y_dot,) = tangents
    value = dawson(y)
    # The exact slope cancels for large y.
    far = jnp.abs(y) > (200.0 if is_double(y) else 10.0)
    return value, jnp.where(far, -(value**2) * (1 + value**2), 1 - jnp.where(far, 0.0, y) * value) * y_dot


def magnitude(z: Array) -> Array:
    """|z|, with slope +1 at 0, to match the `z < 0` tests that choose a branch beside it."""
    return jnp.where(z < 0, -z, z)


def mills_ratio(a: Array, dof: Array | None = None) -> Array:
    """Upper tail over density at a ≥ 0."""
    return 1 / (a + mean_excess(a)) if dof is None else _student_mills_ratio(a, dof)


@jax.jit
def _student_mills_ratio(a: Array, dof: Array) -> Array:
    # In w = √(dof·log(1 + t²/dof)) the density is a normal one times a smooth factor.
    a, dof = jnp.broadcast_arrays(a, dof)
    spread = a * a / dof
    small = spread < 1e-5
    shrink = jnp.where(
        small, 1 - spread / 2 + spread**2 / 3, jnp.log1p(spread) / jnp.where(small, 1.0, spread)
    )
    start = a * jnp.sqrt(shrink)
    count, depth = (24, 54.0) if is_double(a) else (12, 30.0)
    reach = depth / (start + jnp.sqrt(start**2 + depth))
    nodes, weights = (leading(part, a) for part in gauss_legendre(count))
    step = reach[None] * nodes
    y = (start[None] + step) ** 2 / dof[None]
    terms = jnp.exp(-step * (start[None] + step / 2)) * jnp.sqrt(y / -jnp.expm1(-y))
    return reach * jnp.sum(weights * terms, axis=0) * jnp.sqrt(1 + spread)


@jax.jit
def _log_gamma_half_step(x: Array) -> Array:
    """log(Γ(x + ½) / (Γ(x) √x)), without the cancellation of two log-gammas."""
    shift = 12
    far = 1 / (x + shift)
    series = far * (-1 / 8 + far**2 * (1 / 192 + far**2 * (-1 / 640 + far**2 * 17 / 14336)))
    steps = jnp.log1p(0.5 / (x[None] + leading(jnp.arange(shift), x)))
    return series + 0.5 * jnp.log1p(shift / x) - jnp.sum(steps, axis=0)


def log_density(z: Array, dof: Array | None = None) -> Array:
    """The log of the standard density."""
    if dof is None:
        return -0.5 * z * z - LOG_ROOT_TWO_PI
    return _log_gamma_half_step(dof / 2) - LOG_ROOT_TWO_PI - (dof + 1) / 2 * jnp.log1p(z * z / dof)


def cdf(z: Array, dof: Array | None = None) -> Array:
    """The standard CDF."""
    tail = jnp.exp(log_density(z, dof)) * mills_ratio(magnitude(z), dof)
    return jnp.where(z < 0, tail, 1 - tail)


def log_cdf(z: Array, dof: Array | None = None) -> Array:
    """The log of the standard CDF."""
    log_tail = log_density(z, dof) + jnp.log(mills_ratio(magnitude(z), dof))
    return jnp.where(z < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def overshoot_ratio(a: Array, dof: Array | None = None) -> Array:
    """E[(Z − a)⁺] over the density at a ≥ 0. It needs dof > 1."""
    if dof is None:
        excess = mean_excess(a)
        return excess / (a + excess)
    leading_term = (dof + a * a) / (dof - 1)
    # The ratio of the result to its leading term is at least this, which rounding must not undercut.
    least = leading_term * 0.5 / (1 + jnp.minimum(dof, 2 + a * a))
    return jnp.maximum(leading_term - a * mills_ratio(a, dof), least)


def rough_deviate(tail: Array) -> Array:
    """The normal deviate with this upper tail, at most ½, to 5e-4 (Abramowitz and Stegun, 26.2.23)."""
    t = jnp.sqrt(-2 * fast_log(tail))
    return t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )


def log_ratio(z: Array) -> Array:
    """log(1 + z)/z."""
    small = jnp.abs(z) < 1e-4
    return jnp.where(
        small, 1 - z / 2 + z * z / 3, jnp.log1p(jnp.where(small, 1.0, z)) / jnp.where(small, 1.0, z)
    )
