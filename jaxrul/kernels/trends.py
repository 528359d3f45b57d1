"""Trends f(t): the shapes that a unit's mean path λᵀf(t) can take.

Any Equinox module that maps a scalar age to a scalar, or to a vector of k terms, is a trend too.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .arrays import cast, floating, guarded_divide
from .parameters import Declared, Numbers, Parameter, Scales, Search, unit_shape
from .vectorised import fast_expm1, fast_log, fast_log1p


class Trend(Declared):
    """A trend that adds with `+`. Subclass it and define `__call__` for a scalar age."""

    words: ClassVar[str | None] = None
    """What the report calls it. Only built-in trends have this, and only they can be saved."""

    @abc.abstractmethod
    def __call__(self, t: Any) -> Array:
        """f(t)."""

    def __add__(self, other: Any) -> "Sum":
        return Sum(parts(self) + parts(other))

    def __radd__(self, other: Any) -> "Sum":
        return Sum(parts(other) + parts(self))


class Elementary(Trend):
    """A single term whose parameters broadcast against age, so they may differ from unit to unit."""

    def increment(self, t: Array, step: Array) -> Array:
        """f(t + step) − f(t). A built-in trend has a form that does not cancel when the step is small."""
        return self.value(t + step) - self.value(t)

    @abc.abstractmethod
    def value(self, t: Array) -> Array:
        """f(t), for an age in the parameters' dtype."""

    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        age = floating(t)
        with jax.numpy_rank_promotion("allow"):
            return cast(self, age.dtype).value(age)


class Linear(Elementary):
    """f(t) = t: wear at a steady rate."""

    words = "a steady rate"

    def value(self, t: Array) -> Array:
        return t

    def increment(self, t: Array, step: Array) -> Array:
        return step


# Bounds keep a trend, and the drift that offsets it, well inside the range of float64.


def _exponents(data: Scales) -> Search:
    return Search((1.0, 2.0, 0.5, 5.0), 0.3, (0.02, min(30.0, 300 / max(abs(np.log(data.age)), 1.0))), True)


def _rates(data: Scales) -> Search:
    most = min(60 / data.span, 300 / data.age)
    return Search(
        tuple(np.array([1.0, 4.0, -2.0, 12.0]) / data.span), min(1 / data.span, most), (-most, most)
    )


def _midpoints(data: Scales) -> Search:
    starts = tuple(data.youngest + data.span * np.linspace(0.05, 0.95, 10))
    return Search(starts, 0.05 * data.span, (data.youngest - data.span / 2, data.oldest + data.span / 2))


EXPONENT = Parameter("Above 1 wear speeds up with age, and below 1 it slows", "positive", search=_exponents)
RATE = Parameter("How fast wear speeds up, per unit of time", time=-1, search=_rates)


class Power(Elementary):
    """f(t) = t^exponent, for ages t ≥ 0.

    Args:
        exponent: Above 1 wear speeds up, and below 1 it slows down.
    """

    words = "a power of age"
    exponent: Numbers = EXPONENT.field()

    def value(self, t: Array) -> Array:
        return jnp.where(t == 0, 0.0, jnp.exp(self.exponent * fast_log(jnp.where(t == 0, 1.0, t))))

    def increment(self, t: Array, step: Array) -> Array:
        far = step >= t
        growth = fast_log1p(jnp.where(far, 0.0, step) / jnp.where(far, 1.0, t))
        now = self.value(t)
        return jnp.where(far, self.value(t + step) - now, now * fast_expm1(self.exponent * growth))


class Exponential(Elementary):
    """f(t) = exp(rate·t).

    Args:
        rate: Per unit of time. A negative rate gives wear that levels off.
    """

    words = "an exponential in age"
    rate: Numbers = RATE.field()

    def value(self, t: Array) -> Array:
        return jnp.exp(self.rate * t)

    def increment(self, t: Array, step: Array) -> Array:
        return self.value(t) * fast_expm1(self.rate * step)


class Sigmoid(Elementary):
    """f(t) = 1 / (1 + exp(−steepness·(t − midpoint))): one stage of wear.

    Args:
        steepness: How abrupt the stage is, per unit of time.
        midpoint: The age at its middle.
    """

    words = "an S-shaped stage"
    steepness: Numbers = Parameter(
        "How abrupt the S-shaped stage is",
        time=-1,
        search=lambda data: Search(
            (10 / data.span, 40 / data.span), 0.5, (1 / data.span, 500 / data.span), True
        ),
    ).field()
    midpoint: Numbers = Parameter(
        "The age at the middle of the S-shaped stage",
        time=1,
        search=_midpoints,
        size=lambda trend: 1 / (np.abs(np.asarray(trend.steepness)).mean() or np.inf),
    ).field()

    def value(self, t: Array) -> Array:
        return jax.nn.sigmoid(self.steepness * (t - self.midpoint))

    def increment(self, t: Array, step: Array) -> Array:
        start = self.steepness * (t - self.midpoint)
        change = self.steepness * step
        sign = jnp.where(change < 0, -jnp.ones_like(change), 1.0)
        ends = jax.nn.sigmoid(sign * (start + change)) * jax.nn.sigmoid(-sign * start)
        return -sign * ends * fast_expm1(-sign * change)


class Curve(Trend):
    """A measured shape: a monotone cubic through points, and beyond them the line through the nearest two.

    It is shared by all units, and fitting leaves it as it is.

    Args:
        ages: Two or more, in rising order.
        values: f at each of them.
    """

    words = "a curve through given points"
    ages: Numbers = Parameter("Its ages", "rising", time=1, axes=1, trained=False).field()
    values: Numbers = Parameter("Its values", axes=1, trained=False).field()

    def __check_init__(self) -> None:
        if self.ages.ndim != 1 or self.ages.shape != self.values.shape or len(self.ages) < 2:
            raise ValueError("a Curve needs two ages or more, and a value for each")

    def increment(self, t: Array, step: Array) -> Array:
        now, later = self(jnp.stack(jnp.broadcast_arrays(t, t + step)))  # So that its slopes are traced once.
        return later - now

    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        age = floating(t)
        x, y = cast((self.ages, self.values), age.dtype)
        sizes = jnp.diff(x)
        secants = jnp.diff(y) / jnp.diff(x)
        # Fritsch and Butland's harmonic mean keeps the cubic from overshooting its points.
        left = secants[:-1]
        right = secants[1:]
        share = (2 - sizes[1:] / (sizes[:-1] + sizes[1:])) / 3
        same_way = jnp.sign(left) == jnp.sign(right)
        inner = left * guarded_divide(right, jnp.where(same_way, share * left + (1 - share) * right, 0.0))
        slopes = jnp.concatenate([secants[:1], inner, secants[-1:]])

        cell = jnp.searchsorted(x[1:-1], age, method="compare_all")
        table = jnp.stack([x[:-1], sizes, y[:-1], secants, slopes[:-1], slopes[1:]])
        start, size, value, secant, a, b = table[:, cell]
        # The cubic's bulge over its chord vanishes at both ends, so outside them the chord is left.
        s = (age - start) / size
        s = jnp.where((s < 0) | (s > 1), 0.0, s)
        return (
            value + secant * (age - start) + size * s * (1 - s) * ((a - secant) * (1 - s) - (b - secant) * s)
        )


class Growth(Elementary):
    """t^exponent·exp(rate·t), which is a line, a power or an exponential as its parameters are held."""

    exponent: Numbers = EXPONENT._replace(domain="non-negative").field()
    rate: Numbers = RATE.field()

    def value(self, t: Array) -> Array:
        curved = jnp.exp(self.exponent * fast_log(jnp.where(t > 0, t, 1.0)) + self.rate * t)
        return jnp.where((t > 0) | (self.exponent == 0), curved, t)

    def increment(self, t: Array, step: Array) -> Array:
        near = step < t
        growth = self.exponent * jnp.log1p(step / jnp.where(near, t, jnp.inf)) + self.rate * step
        now = self.value(t)
        return jnp.where(near | (self.exponent == 0), now * jnp.expm1(growth), self.value(t + step) - now)


class QuickGrowth(Growth):
    """A `Growth` whose increment is cheaper, and exact enough between readings."""

    increment = Elementary.increment


ONSET_WIDTH = 0.05
"""The time scale of a late onset, as a share of the age at which it comes."""


def run_in(age: Numbers, duration: Numbers) -> Numbers:
    """A term whose slope decays exponentially from 1. It takes NumPy or JAX arrays alike."""
    return -duration * age.__array_namespace__().expm1(-age / duration)


def before_onset(age: Numbers, onset: Numbers) -> Numbers:
    """The lesser of the age and the onset, with its corner rounded."""
    corner = (ONSET_WIDTH * onset) ** 2
    return (age + (onset**2 + corner) ** 0.5 - ((onset - age) ** 2 + corner) ** 0.5) / 2


class FirstPhase(Elementary):
    """The first of two phases of wear: a run-in, or the time before a late onset."""

    time: Numbers = Parameter("The run-in's duration, or the age of the onset").field()
    late: Numbers = Parameter("1 for a late onset").field()

    def value(self, t: Array) -> Array:
        return jnp.where(self.late > 0, before_onset(t, self.time), run_in(t, self.time))


class SharedTrend(Curve):
    """A `Curve` where `measured` is 1, and otherwise a `Growth`. Small fleets share its programs."""

    words = None
    growth: Growth  # pyright: ignore[reportGeneralTypeIssues]
    measured: Numbers = Parameter("1 for the curve", trained=False).field()

    def __call__(self, t: Float[ArrayLike, "..."]) -> Array:
        return jnp.where(self.measured > 0, super().__call__(t), self.growth(t))

    def increment(self, t: Array, step: Array) -> Array:
        now, later = super().__call__(jnp.stack(jnp.broadcast_arrays(t, t + step)))
        return jnp.where(self.measured > 0, later - now, self.growth.increment(t, step))


def growth_of(trend: object) -> Growth | None:
    if type(trend) not in (Linear, Power, Exponential):
        return None
    return Growth(getattr(trend, "exponent", float(type(trend) is Linear)), getattr(trend, "rate", 0.0))


class Sum(Trend):
    """Several trends side by side, each term with its own drift. Build one with `a + b`."""

    terms: tuple[Any, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[Array, "... term"]:
        age = floating(t)
        columns = []
        for part in cast(self, age.dtype).terms:
            columns += [part(age)] if isinstance(part, Elementary | Curve) else _evaluate(part, age)
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


def built_in_trends() -> dict[str, Any]:
    """The trends of this module that have `words`, by name."""
    return {
        name: one for name, one in globals().items() if isinstance(one, type) and getattr(one, "words", None)
    }


def parts(trend: Any) -> tuple[Any, ...]:
    """The trends that were added to make this one."""
    if not callable(trend) or isinstance(trend, type):
        raise TypeError(f"a trend is a module that maps age to wear, such as Linear(); got {trend!r}")
    return trend.terms if isinstance(trend, Sum) else (trend,)


def _evaluate(trend: Any, t: Array) -> list[Array]:
    """Each term of a user's trend, at ages of any shape."""
    values = jax.vmap(lambda age: jnp.ravel(trend(age)))(t.ravel()).astype(t.dtype)
    return [values[:, term].reshape(t.shape) for term in range(values.shape[1])]


def term_count(trend: Any) -> int:
    """k, the number of drifts that the trend takes."""

    def count(part: Any) -> int:
        with jax.numpy_dtype_promotion("standard"):
            return eqx.filter_eval_shape(lambda module: jnp.ravel(module(jnp.ones(()))), part).size

    return sum(1 if isinstance(part, Elementary | Curve) else count(part) for part in parts(trend))


def trend_shape(trend: Any) -> tuple[int, ...]:
    """The leading axes of parameters that differ from unit to unit."""
    return jnp.broadcast_shapes(*map(unit_shape, parts(trend)))


def increments(trend: Any, t: Array, step: Array) -> list[Array]:
    """f(t + step) − f(t): one array for each term."""
    columns = []
    for part in parts(trend):
        if isinstance(part, Elementary | Curve):
            columns.append(part.increment(t, step))
        else:
            pairs = zip(_evaluate(part, t + step), _evaluate(part, t), strict=True)
            columns += [later - now for later, now in pairs]
    return columns
