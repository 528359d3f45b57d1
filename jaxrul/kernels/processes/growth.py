"""What processes share whose wear only grows and is read without error."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from ..arrays import cast, epsilon, finite_or, floating, guarded_log, guarded_sqrt, kernel, leading
from ..failure import FailureRule, Method
from ..life.base import Life
from ..parameters import Numbers, Parameter
from ..readings import Readings
from ..state import State
from .base import Process

_SCORES = np.linspace(-4.5, 4.5, 91)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class GrowthLife(Life):
    """The time that wear takes to cover a distance, which may itself be normal. Every array has one shape."""

    distance: Array
    distance_sd: Array
    rate: Array  # The unit's own, above 0, with its variance.
    rate_var: Array
    regularity: Array  # The process's own measure of how even its steps are.
    diffusion: Array
    p_failed: Array
    p_never: Array

    @staticmethod
    @abc.abstractmethod
    def chances(
        time: Array, distance: Array, rate: Array, rate_var: Array, regularity: Array
    ) -> tuple[Array, Array]:
        """P(the wear in this time is at least the distance), and its complement. Both are above 0."""

    def _tails(self, time: Array) -> tuple[Array, Array]:
        def given(distance: Array) -> tuple[Array, ...]:
            ahead = (distance > 0) & (self.p_never == 0)
            both = self.chances(
                time, jnp.where(ahead, distance, 1.0), self.rate, self.rate_var, self.regularity
            )
            return tuple(jnp.where(ahead, chance, 0.0) for chance in both)

        def averaged() -> tuple[Array, ...]:
            like = time + self.distance
            both = given(self.distance + self.distance_sd * leading(_SCORES, like))
            return tuple(jnp.sum(leading(_WEIGHTS, like) * chance, axis=0) for chance in both)

        return jax.lax.cond(jnp.any(self.distance_sd > 0), averaged, lambda: given(self.distance))  # pyright: ignore[reportReturnType]

    def _density(self, time: Array) -> Array:
        return jnp.maximum(
            jax.jvp(lambda time: self._tails(time)[0], (time,), (jnp.ones_like(time),))[1], 0.0
        )

    def _log_density(self, time: Array) -> Array:
        return guarded_log(self._density(time))

    def _typical(self) -> tuple[Array, Array]:
        jump = self.diffusion**2 / self.rate
        reach = jnp.maximum(jnp.nan_to_num(self.distance), self.distance_sd) + jump / 3
        spread = jump / reach + self.rate_var / self.rate**2 + (self.distance_sd / reach) ** 2
        return reach / self.rate, jnp.minimum(jnp.sqrt(spread), 1.0)


class GrowingProcess(Process):
    """Wear in independent steps that all go one way. A reading that goes back makes its unit's level NaN."""

    drift: Numbers = Parameter("The average unit's rate of wear", level=1, time=-1).field()
    diffusion: Numbers = Parameter(
        "How far such a unit strays from its line, per square root of time", "positive", level=1, time=-0.5
    ).field()
    drift_cov: Numbers = Parameter(
        "The variance of the rate of wear between units", "non-negative", level=2, time=-2
    ).field(default=0.0)

    kind: ClassVar[str]
    lives: ClassVar[type[GrowthLife]]

    def __check_init__(self) -> None:
        if isinstance(self.drift, np.ndarray) and not self.drift.all():
            raise ValueError("drift must not be 0, since its sign is the way that wear goes")

    @property
    @abc.abstractmethod
    def regularity(self) -> Array:
        """The parameter that all units share, whatever their rate."""

    @abc.abstractmethod
    def absorb(self, rate: Array, rate_var: Array, step: Array, wear: Array) -> tuple[Array, Array, Array]:
        """The rate and its variance after this much wear in this time, and the wear's log density."""

    @abc.abstractmethod
    def draw_rates(self, key: PRNGKeyArray, rate: Array, rate_var: Array) -> Array:
        """A unit's true rate, for each entry."""

    @abc.abstractmethod
    def draw_wear(self, key: PRNGKeyArray, rate: Array, step: Array) -> Array:
        """The wear in each step of time, all above 0, at a true rate."""

    def transform(self, value: Any) -> Array:
        """From the user's units to the scale of the level, which are the same.

        Args:
            value: Readings or thresholds, of any shape.
        """
        return floating(value)

    @kernel
    def first_state(self, time: Array, level: Any, level_sd: Array) -> State:
        model = cast(self, time.dtype)
        time, level = (time * jnp.nan,) * 2 if level is None else (time, level)
        zero = jnp.zeros(
            jnp.broadcast_shapes(self.shape, time.shape, level.shape, level_sd.shape), time.dtype
        )
        drift = (model.drift + zero)[..., None]
        spread = (model.drift_cov + zero)[..., None, None]
        return State(time + zero, level + zero, drift, level_sd**2 + zero, 0 * drift, spread, zero + 1, None)

    def _belief(self, state: State) -> tuple[Array, Array]:
        return jnp.abs(state.drift[..., 0]), state.drift_spread[..., 0, 0]

    @kernel
    def step(self, state: State, time: Array, value: Array) -> tuple[State, Array]:
        model = cast(self, state.dtype)
        present = ~jnp.isnan(value) & ~jnp.isnan(time)
        first = present & jnp.isnan(state.time)
        later = present & (time > state.time)
        sign = jnp.sign(model.drift)
        wear = sign * (value - state.level)
        finite = jnp.isfinite(value) & jnp.isfinite(time)
        spoiled = ((first | later) & ~finite) | (later & ~(wear >= 0))
        grew = later & ~spoiled & (wear > 0)
        rate, rate_var = self._belief(state)
        # A reading that repeats the last says that wear is slow, but has no density.
        step = jnp.where(later, finite_or(time - state.time, 1.0), 1.0)
        wear = jnp.where(grew, wear, epsilon(rate) * rate)
        new_rate, new_var, density = model.absorb(rate, rate_var, step, wear)
        level = jnp.where(spoiled, jnp.nan, jnp.where(first | later, value, state.level))
        drift = (sign * jnp.where(later, new_rate, rate))[..., None]
        zero = jnp.zeros_like(density)
        after = State(
            jnp.where(first | later, time, state.time) + zero,
            level + zero,
            drift,
            jnp.where(first | later, zero, state.level_spread),
            0 * drift,
            jnp.where(later, new_var, rate_var)[..., None, None],
            zero + 1,
            None,
        )
        return after, jnp.where(spoiled, jnp.nan, jnp.where(grew, density, 0.0))

    @kernel
    def forecast(self, state: State, time: Array) -> State:
        model = cast(self, state.dtype)
        rate, rate_var = self._belief(state)
        step = jnp.where(time > state.time, time - state.time, 0.0)
        scatter = (model.diffusion * rate / model.drift) ** 2 * step + rate_var * step**2
        zero = jnp.zeros_like(scatter)
        return State(
            state.time + step + zero,
            state.level + state.drift[..., 0] * step + zero,
            state.drift + zero[..., None],
            state.level_spread + scatter,
            state.coupling + zero[..., None],
            state.drift_spread + zero[..., None, None],
            zero + 1,
            None,
        )

    @kernel
    def innovations(self, readings: Readings) -> Array:
        model = cast(self, readings.dtype)
        states = self._run(readings, None, True)[0]
        before = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, len(readings.shape)), states)
        step = states.time - before.time
        wear = jnp.sign(model.drift) * (states.level - before.level)
        used = (step > 0) & (wear > 0)
        safe = jnp.where(used, step, 1.0), jnp.where(used, wear, 1.0)
        more, less = self.lives.chances(*safe, *self._belief(before), model.regularity)
        return jnp.where(used, jnp.where(less < more, ndtri(less), -ndtri(more)), jnp.nan)

    def life(self, state: State, rule: FailureRule, method: Method, horizon: Array | None) -> Life:
        if horizon is not None:
            raise ValueError("wear that only grows crosses once, so it takes no horizon")
        return self._life(state, rule)

    @kernel
    def _life(self, state: State, rule: FailureRule) -> GrowthLife:
        model = cast(self, state.dtype)
        sd = guarded_sqrt(state.level_spread)
        parts = (
            rule.sign * (rule.threshold - state.level),
            sd,
            *self._belief(state),
            model.regularity,
            model.diffusion,
        )
        distance, sd, *rest = jnp.broadcast_arrays(*parts)
        past = distance + sd * leading(_SCORES, distance) <= 0
        failed = jnp.where(
            past.all(axis=0), 1.0, jnp.sum(jnp.where(past, leading(_WEIGHTS, distance), 0.0), axis=0)
        )
        failed = jnp.where(jnp.isnan(distance), jnp.nan, failed)
        away = rule.sign * model.drift < 0
        if rule.last_exit:  # A level that moves away from the threshold comes back short of it for good.
            failed = jnp.where(away, 0 * failed, failed)
        return self.lives(
            distance=distance,
            distance_sd=sd,
            **dict(zip(("rate", "rate_var", "regularity", "diffusion"), rest, strict=True)),
            p_failed=failed,
            p_never=jnp.where(away, 1 - failed, 0 * failed),
        )

    def sample(self, key: PRNGKeyArray, state: State, ages: Array) -> Array:
        model = cast(self, ages.dtype)
        keys = jax.random.split(key, 3)
        zero = jnp.zeros_like(ages[0])
        rates = model.draw_rates(keys[0], *(part + zero for part in self._belief(state)))
        ahead = jnp.where(ages >= state.time, ages - state.time, 0.0)
        reached = jax.lax.cummax(ahead, axis=0)
        steps = jnp.diff(reached, axis=0, prepend=zero[None])
        wear = jnp.where(steps > 0, model.draw_wear(keys[1], rates, jnp.where(steps > 0, steps, 1.0)), 0.0)
        start = state.level + guarded_sqrt(state.level_spread) * jax.random.normal(
            keys[2], zero.shape, ages.dtype
        )
        levels = start + jnp.sign(model.drift) * jnp.cumsum(wear, axis=0)
        return jnp.where((ages >= state.time) & (ahead >= reached), levels, jnp.nan)
