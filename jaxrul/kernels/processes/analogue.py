"""Gaussian-process regression of the life left on age, level and slope, trained on units that failed.

The formulas take NumPy or JAX arrays alike, so that fitting needs no program of its own.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import cast, guarded_divide, kernel
from ..failure import FailureRule
from ..future import FuturePath
from ..parameters import Checked, Numbers, Parameter, declared, measured
from ..readings import Readings
from ..state import State
from .wiener import Wiener

FORGETTING = (0.0, 3.0, 10.0, 30.0)
"""Lines are fitted to a unit's n readings with weights (i/n)^k for each of these k: all to the last few."""

POINTS = 400
"""Every regression is padded to as many, so that all share their compiled programs."""


class AnalogueState(State):
    """A Wiener state, with weighted least-squares lines through the unit's readings.

    Attributes:
        marks: The number of readings, the first value, and the last time and value.
        lines: For each weighting: the total weight, the mean time and value, and about those,
            Σ time² and Σ time·value.
    """

    marks: Float[Array, "... 4"]
    lines: Float[Array, "... weighting 5"]


def _with_lines(state: State, marks: Any, lines: Any) -> AnalogueState:
    fields = {field.name: getattr(state, field.name) for field in dataclasses.fields(State)}
    return AnalogueState(**fields, marks=marks, lines=lines)


def _extend(marks: Array, lines: Array, time: Array, value: Array, stepped: Array) -> tuple[Array, Array]:
    """Take in a reading by Welford's update. Where the level has `stepped`, the past moves with it."""
    count, first, then, last = jnp.unstack(marks, axis=-1)
    weight, at, mean, tt, ty = jnp.unstack(lines, axis=-1)
    used = ~jnp.isnan(value + time) & ((count == 0) | (time > then))
    time = jnp.where(used, time, then)
    value = jnp.where(used, value, last)
    shift = jnp.where(stepped, value - last - guarded_divide(ty[..., 2], tt[..., 2]) * (time - then), 0.0)
    kept = (count / (count + 1))[..., None] ** jnp.asarray(FORGETTING, lines.dtype)
    weight = kept * weight + 1
    mean = mean + shift[..., None]
    early = time[..., None] - at
    below = value[..., None] - mean
    share = 1 - 1 / weight
    sums = (
        weight,
        at + early / weight,
        mean + below / weight,
        kept * tt + share * early**2,
        kept * ty + share * early * below,
    )
    moved = jnp.stack([count + 1, jnp.where(count == 0, value, first + shift), time, value], axis=-1)
    return jnp.where(used[..., None], moved, marks), jnp.where(
        used[..., None, None], jnp.stack(sums, axis=-1), lines
    )


class Situation(NamedTuple):
    """What the regression knows of a unit."""

    features: Any  # (..., feature)
    gap: Any  # The distance to the threshold, kept above 0.
    age: Any
    running: Any  # Whether it is short of the threshold, with readings enough for a slope.


def situation(state: AnalogueState, threshold: Any, sign: Any, reach: Any) -> Situation:
    """`reach` is the distance from a new unit to the threshold."""
    xp = state.lines.__array_namespace__()
    count, first, then, last = (state.marks[..., i] for i in range(4))
    _, at, mean, tt, ty = (state.lines[..., i] for i in range(5))
    slopes = ty / xp.where(tt > 0, tt, xp.inf)
    short = sign * (threshold[..., None] - mean - slopes * (then[..., None] - at))
    running = (count > 1) & (then > 0) & (short[..., 2] > 0) & (sign * (threshold - last) > 0)
    age = xp.where(then > 0, then, 1.0)
    gap = xp.maximum(short[..., 2], 0.0) + 0.02 * reach
    rates = 2 * sign * slopes * (age / gap)[..., None]
    bends = short[..., 2] - short[..., 1], sign * (threshold - last) - short[..., 2]
    worn = (sign * (threshold - first) - short[..., 2]) / reach
    columns = [xp.log(age), xp.log(gap), gap / reach, worn, *(xp.arcsinh(rates[..., i]) for i in range(4))]
    columns += [xp.arcsinh(bend / gap) for bend in bends]
    return Situation(xp.stack(xp.broadcast_arrays(*columns), axis=-1), gap, age, running)


def first_guesses(features: Any, usual: Any) -> tuple[Any, Any]:
    """log(life left / age) at the fleet's rate, whose log(time / distance) is `usual`, and at its own."""
    xp = features.__array_namespace__()
    at_fleet_rate = features[..., 1] - features[..., 0] + usual
    return at_fleet_rate, -xp.log(
        xp.maximum(xp.sinh(features[..., 4]), 0.0) / 2 + 0.3 * xp.exp(-at_fleet_rate)
    )


def likeness(points: Any, others: Any) -> tuple[Any, Any]:
    """Between standardised features: the regression's covariance, and the weight of a neighbour's error."""
    xp = others.__array_namespace__()
    count = others.shape[-1]
    inner = sum(points[..., i, None] * others[:, i] for i in range(count)) / count
    square = xp.maximum(
        xp.mean(points**2, axis=-1)[..., None] + xp.mean(others**2, axis=-1) - 2 * inner, 1e-12
    )
    near = xp.sqrt(3 * square) / 0.8
    return 0.1 * inner + 0.5 * (1 + near) * xp.exp(-near), xp.exp(-square / 0.32)


def blank_precedents() -> "Precedents":
    """A training set with the shapes of any other."""
    shapes = {
        "points": (POINTS, 10),
        "weights": POINTS,
        "errors": POINTS,
        "centre": 10,
        "spread": 10,
        "thresholds": 2,
    }
    return Precedents(*(np.ones(shapes.get(name, ())) for name in declared(Precedents)))


class Precedents(Checked):
    """A Gaussian-process regression of log(life left / age) on the features of past units."""

    points: Numbers = measured("The training set's features, standardised", axes=2)
    weights: Numbers = Parameter("Its coefficient", axes=1).field()
    errors: Numbers = measured("The size of its error with its unit held out, or −1 for padding", axes=1)
    centre: Numbers = measured("The features' means", axes=1)
    spread: Numbers = measured("Their standard deviations", axes=1)
    offset: Numbers = Parameter("The constant term").field()
    usual: Numbers = measured("The log of the time that the fleet takes for a unit of distance")
    own_share: Numbers = measured("The weight of a unit's own rate in the first guess")
    pooling: Numbers = measured("The neighbours that the mean error counts as")
    width: Numbers = Parameter("The factor from the local error to a standard deviation").field()
    reach: Numbers = measured("The signed distance from a new unit to the threshold")
    thresholds: Numbers = measured("The least and the greatest threshold", axes=1)

    def forecast(self, features: Any, weights: Any = None) -> tuple[Any, Any, Any]:
        """The mean and standard deviation of log(life left / age), and whether there is any precedent."""
        xp = features.__array_namespace__()
        real = self.errors >= 0
        point = (features - self.centre) / self.spread
        low = self.points.min(axis=0)
        high = self.points.max(axis=0)
        covariance, near = likeness(xp.clip(point, low - 1, high + 1), self.points)
        fleet, own = first_guesses(features, self.usual)
        mean = self.offset + fleet + self.own_share * (own - fleet)
        mean = mean + xp.sum(covariance * (self.weights if weights is None else weights), axis=-1)
        errors = xp.maximum(self.errors, 0.0)
        near = xp.where(real, near, 0.0)
        pooled = self.pooling * xp.sum(errors) / xp.sum(xp.where(real, xp.ones_like(errors), 0.0))
        sd = self.width * (xp.sum(near * errors, axis=-1) + pooled) / (xp.sum(near, axis=-1) + self.pooling)
        return mean, sd, xp.all((point > low - 3) & (point < high + 3), axis=-1)


class Analogue(Wiener):
    """A straight Wiener model of the readings, whose drift and diffusion from now on follow precedent.

    They are those that give the life the median and spread that past units had from a like situation. Where
    there is no precedent, as for another threshold, the life is NaN, and a `Mixture` passes the weight on.
    """

    precedents: Precedents = eqx.field(kw_only=True, default=None, metadata={"since": 2})

    @classmethod
    def like(cls, line: Wiener) -> "Analogue":
        """One that filters as this straight model does, and has no precedents yet."""
        return cls(line.drift, line.diffusion, line.drift_cov, line.noise)

    def blank_state(self, count: int) -> AnalogueState:
        return _with_lines(
            super().blank_state(count), *(np.full((count, *axes), np.nan) for axes in ((4,), (4, 5)))
        )

    @kernel
    def first_state(self, time: Array, level: Any, level_sd: Array) -> AnalogueState:
        state = super().first_state(time, level, level_sd)
        return _with_lines(state, *(jnp.zeros((*state.shape, *axes), time.dtype) for axes in ((4,), (4, 5))))

    def _check(self, state: Any) -> None:
        super()._check(state)
        if not isinstance(state, AnalogueState):
            raise ValueError("the state was made by another kind of model")

    def _lines(self, state: AnalogueState, after: State) -> tuple[Array, Array]:
        zero = jnp.zeros_like(after.level)[..., None]
        return state.marks + zero, state.lines + zero[..., None]

    @kernel
    def step(self, state: Any, time: Array, value: Array) -> tuple[AnalogueState, Array]:
        after, density = super().step(state, time, value)
        return _with_lines(
            after, *_extend(*self._lines(state, after), time, value, jnp.isnan(state.time))
        ), density

    @kernel
    def forecast(self, state: Any, time: Array) -> AnalogueState:
        after = super().forecast(state, time)
        return _with_lines(after, *self._lines(state, after))

    def _run(self, readings: Readings, state: Any, history: bool) -> tuple[Any, Array]:
        state = self.unread(readings) if state is None else state
        after, evidence = super()._run(readings, state, history)
        if history:
            return after, evidence

        def visit(carry: tuple[Array, Array], reading: tuple[Array, Array]) -> tuple[Any, None]:
            return _extend(
                *carry, *reading, jnp.isnan(state.time) & (carry[0][..., 0] == state.marks[..., 0])
            ), None

        return _with_lines(
            after, *jax.lax.scan(visit, self._lines(state, after), readings._by_reading())[0]
        ), evidence

    @kernel
    def future(self, state: Any, rule: FailureRule | None = None) -> FuturePath:
        path = super().future(state, rule)
        if rule is None:
            return path
        past, state = cast((self.precedents, state), state.dtype)
        reach = jnp.abs(past.reach)
        threshold = rule.threshold + jnp.zeros_like(path.time)
        now = situation(state, threshold, rule.sign, reach)
        mean, sd, known = past.forecast(jnp.where(now.running[..., None], now.features, past.centre))
        known &= now.running & (rule.sign * past.reach > 0) & ~jnp.isnan(path.distance)
        known &= jnp.abs(threshold - jnp.clip(threshold, *past.thresholds)) <= 0.1 * reach
        # An inverse Gaussian life with the mean and variance of that log-normal one.
        variation = jnp.expm1(jnp.minimum(sd, 1.6) ** 2)
        drift = now.gap / (now.age * jnp.exp(mean) * jnp.sqrt(1 + variation))
        diffusion_var = variation * now.gap * drift
        idle = path.time - state.marks[..., 2]
        return path.replace(
            distance=jnp.where(known, now.gap - drift * idle, jnp.nan),
            drift=drift[..., None],
            level_var=jnp.where(known, diffusion_var * idle, 0.0),
            coupling=jnp.zeros_like(path.coupling),
            drift_cov=jnp.zeros_like(path.drift_cov),
            diffusion_var=diffusion_var,
        )
