"""The process interface. A new model of wear gives four methods; the rest follows here."""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import kalman
from ..arrays import finite_or, floating, frozen, kernel
from ..failure import Direction, FailureRule, Method, direction_sign
from ..future import FuturePath
from ..life.base import Life
from ..parameters import Checked, unit_shape
from ..precision import spoiled_by_rounding
from ..readings import Readings
from ..state import State
from ..tiles import over_units
from ..trends import Linear
from .effects import LogLinear
from .hazard import Hazard
from .measurement import Condition, Sensors
from .service import Dependence, FitSize, Groups, LearntLimit, Season, ThresholdBound, UsualSteps

MaybeNone = Any
"""None, where callers know from the fit whether a part is there. Type checkers then ask for no test."""

_ABSENT = {
    **dict.fromkeys(("box_cox", "dof", "start", "margin", "effect")),
    **dict.fromkeys(("noise", "diffusion"), 0.0),
    "n_terms": 1,
    "trend": Linear(),
    "transform": floating,
}
"""What workflows take a `Wiener`'s parts to be in a process that lacks them."""


class Process(Checked):
    """A model of how a unit wears and is read. Subclass it for one of your own.

    Declare its parameters with `Parameter`, and define `first_state`, `forecast`, `life` and `sample` on a
    `State`. Arrays broadcast over units. A parameter called `noise` is the standard deviation of a reading,
    and `step` is the Kalman update unless you replace it. Filters, fits, `Scorer` and workflows then follow.

    Args:
        direction, time_unit, usual_steps, season, limit, exposure, basis: As for `Wiener`. `fit` sets them.
        dependence, groups, condition, sensors, threshold_bound, columns, hazard, fit_size: Likewise.
    """

    _: KW_ONLY
    direction: Direction | None = eqx.field(static=True, default=None)
    time_unit: str | None = eqx.field(static=True, default=None)
    usual_steps: UsualSteps | MaybeNone = eqx.field(default=None, metadata={"since": 2})
    season: Season | MaybeNone = eqx.field(default=None, metadata={"since": 2})
    limit: LearntLimit | MaybeNone = eqx.field(default=None, metadata={"since": 2})
    exposure: LogLinear | MaybeNone = eqx.field(default=None, metadata={"since": 2})
    basis: str | None = eqx.field(static=True, default=None, metadata={"since": 2})
    dependence: Dependence | MaybeNone = eqx.field(default=None, metadata={"since": 4})
    groups: Groups | MaybeNone = eqx.field(default=None, metadata={"since": 4})
    condition: Condition | MaybeNone = eqx.field(default=None, metadata={"since": 4})
    sensors: Sensors | MaybeNone = eqx.field(default=None, metadata={"since": 4})
    threshold_bound: ThresholdBound | MaybeNone = eqx.field(default=None, metadata={"since": 5})
    columns: str | None = eqx.field(static=True, default=None, metadata={"since": 5})
    hazard: Hazard | MaybeNone = eqx.field(default=None, metadata={"since": 5})
    fit_size: FitSize | MaybeNone = eqx.field(default=None, metadata={"since": 5})

    def __check_init__(self) -> None:
        direction_sign(self.direction)

    _absent: ClassVar[Mapping[str, object]] = _ABSENT

    if not TYPE_CHECKING:  # Class attributes would become the defaults of a subclass's fields.

        def __getattr__(self, name: str) -> object:
            return self._absent[name] if name in self._absent else object.__getattribute__(self, name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes along which parameters differ from unit to unit."""
        return unit_shape(self)

    @property
    def is_straight(self) -> bool:
        """Whether wear goes at a steady rate, so that its lives are exact."""
        return True

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates that `at` needs."""
        return () if self.exposure is None else self.exposure.names

    # What a process defines.

    @abc.abstractmethod
    def first_state(self, time: Array, level: Array | None, level_sd: Array) -> Any:
        """The state of units at this age and level. Without a level, its time and level are NaN."""

    @abc.abstractmethod
    def forecast(self, state: Any, time: Array) -> Any:
        """The state at a later age, with no new reading. At an earlier one it is unchanged."""

    @abc.abstractmethod
    def life(self, state: Any, rule: FailureRule, method: Method, horizon: Array | None) -> Life:
        """The law of the time from the state until the rule says that the unit has failed."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, state: Any, ages: Float[Array, "reading ..."]) -> Array:
        """Readings drawn from the state, step by step to each of these ages."""

    # What a process may improve on.

    def step(self, state: Any, time: Array, value: Array) -> tuple[Any, Array]:
        """The state after one more reading, and its log density. NaN, or an older one, is skipped."""
        return _kalman_step(self, state, time, value)[:2]

    def mean_rate(self, youngest: float, oldest: float) -> float:
        """The average unit's rate of wear between these ages, on the scale of its level."""
        span = (oldest - youngest) or 1.0
        age = jnp.asarray(youngest, float)
        return float(self.forecast(self.first_state(age, 0 * age, 0 * age), age + span).level) / span

    def _run(self, readings: Readings, state: Any, history: bool) -> tuple[Any, Array]:
        """The state and the log-likelihood: after the last reading, or after each on a new last axis."""
        blank = jnp.full(readings.shape, jnp.nan, readings.dtype)
        state, _ = self.step(
            self.unread(readings) if state is None else state, blank, blank
        )  # This gives it the full batch shape.

        def visit(carry: tuple[Any, Array], reading: tuple[Array, Array]) -> tuple[Any, Any]:
            state, density = self.step(carry[0], *reading)
            return (state, carry[1] + density), (state, carry[1] + density) if history else None

        last, trail = jax.lax.scan(visit, (state, jnp.zeros_like(state.level)), readings._by_reading())
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, len(state.shape)), trail) if history else last

    def filter(self, readings: Readings, state: Any, history: bool) -> Any:
        return self._over_units(_states, readings, state, history)

    def log_likelihood(self, readings: Readings, state: Any, history: bool) -> Array:
        return self._over_units(_evidence, readings, state, history)

    def _over_units(self, run: Any, readings: Readings, state: Any, history: bool) -> Any:
        apart = (
            len(readings.shape) == 1 and self.shape == () and (state is None or state.shape == readings.shape)
        )
        if apart and not history:
            return over_units(run, (self, history), (readings, state), self._is_elementwise)
        return run((self, history), (readings, state))

    @property
    def _is_elementwise(self) -> bool:
        """Whether its filter is known to be elementwise arithmetic alone, as that of every built-in is."""
        return type(self).__module__.startswith(f"{__package__}.")

    def blank_state(self, count: int) -> Any:
        """A NumPy state of NaN for this many units, which workflows fill in."""
        form = eqx.filter_eval_shape(type(self).first_state, self, np.zeros(()), None, np.zeros(()))
        return jax.tree.map(lambda leaf: np.full((count, *leaf.shape), np.nan), form)

    def unread(self, readings: Readings) -> Any:
        """The state of these units before their first reading."""
        zero = jnp.zeros(readings.shape, readings.dtype)
        return self.first_state(zero, None, zero)

    def innovations(self, readings: Readings) -> Array:
        """Each reading's standardised forecast error."""
        return _innovations(self, readings)

    @property
    def is_brownian(self) -> bool:
        """Whether it has `paths`."""
        return type(self).paths is not Process.paths

    def paths(self, state: Any, rule: FailureRule) -> tuple[list[FuturePath], Array]:
        """The Brownian paths that a unit may follow to failure, and their weights on a last axis."""
        raise ValueError(f"{type(self).__name__} has no Brownian paths")

    def reading(self, state: Any) -> Array:
        """The state's level in the user's units."""
        return state.level

    @property
    def components(self) -> tuple[tuple[Any, Any], ...]:
        """The single processes that make this one, each with its weight."""
        return ((self, 1.0),)

    def join(self, states: Any) -> Any:
        """One state from a state for each of the components."""
        return states[0]

    def at(self, covariates: Mapping[str, Any]) -> Self:
        """The model of units with these covariates.

        Args:
            covariates: By name, one value or an array with one for each unit.

        Returns:
            A model with no covariates left. Without this, a bare kernel warns and takes them to be at
            `effect.centre`.
        """
        return self


@kernel
def _kalman_step(model: Any, state: State, time: Array, value: Array) -> tuple[State, Array, Array]:
    """The state after a reading with normal noise; its log density; and its standardised error, or NaN."""
    present = jnp.isfinite(time) & jnp.isfinite(value)
    first = present & jnp.isnan(state.time)
    later = present & (time >= state.time)
    noise_var = jnp.asarray(model.noise, state.dtype) ** 2
    # NaN must not reach a product, or every unit's gradient turns NaN.
    known = state.replace(time=finite_or(state.time, 0.0), level=finite_or(state.level, 0.0))
    ahead = model.forecast(known, jnp.where(later, time, known.time))
    run = kalman.open_run(ahead, np.broadcast_shapes(ahead.shape, later.shape))
    zero = jnp.zeros_like(run.time)
    growth = [zero] * len(run.belief.drift)
    belief, innovation = kalman.absorb(run.belief, growth, zero, noise_var, finite_or(value, 0.0), later)
    level = jnp.where(jnp.isnan(state.level), jnp.nan, belief.level)
    belief = belief._replace(
        level=jnp.where(first, value, level), level_spread=jnp.where(first, noise_var, belief.level_spread)
    )
    run = kalman.Run(
        jnp.where(first | later, time, state.time),
        belief,
        innovation.used.astype(zero.dtype),
        innovation.error**2 * innovation.precision,
        jnp.log(innovation.variance) / 2,
    )
    score = innovation.error * jnp.sqrt(innovation.precision)
    return *kalman.close_run(run, state), jnp.where(innovation.used, score, jnp.nan)


@kernel
def _innovations(model: Process, readings: Readings) -> Array:
    def visit(state: State, reading: tuple[Array, Array]) -> tuple[State, Array]:
        return model.step(state, *reading)[0], _kalman_step(model, state, *reading)[2]

    return jnp.moveaxis(jax.lax.scan(visit, model.unread(readings), readings._by_reading())[1], 0, -1)


@kernel
def _states(setting: tuple[Process, bool], units: tuple[Readings, Any]) -> Any:
    model, history = setting
    return spoiled_by_rounding(model._run(*units, history)[0], units[0].times)


@kernel
def _evidence(setting: tuple[Process, bool], units: tuple[Readings, Any]) -> Array:
    model, history = setting
    return spoiled_by_rounding(model._run(*units, history)[1], units[0].times)


def bare(model: Process) -> Any:
    """The model without what kernels ignore, so that it shares their compiled programs with its like."""
    return model.replace(**dict.fromkeys(field.name for field in dataclasses.fields(Process)))


def members_of(model: Process) -> list[Any]:
    return [member for member, _ in model.components]


def heaviest(model: Process) -> Any:
    return max(model.components, key=lambda component: component[1])[0]


def sign_of(model: Process, direction: Direction | None) -> Array | np.ndarray:
    """1 if wear goes up and −1 if down: as given, or else as the model says, or else as its drift goes."""
    if direction or model.direction:
        return np.asarray(float(direction_sign(direction or model.direction)))
    return _sign_of_mean_path(model)


@kernel
def _sign_of_mean_path(model: Process) -> Array:
    """The way that a new unit goes in its first unit of time. It is up for no drift at all."""
    zero = floating(0.0)
    votes = zero
    for member, weight in frozen(model).components:
        state = member.first_state(zero, None, zero).replace(time=zero, level=zero)
        rise = member.forecast(state, zero + 1).level
        # A late stage of wear has not begun by then.
        votes += jnp.asarray(weight, zero.dtype) * jnp.sign(
            jnp.where(rise == 0, state.drift.sum(axis=-1), rise)
        )
    return jnp.where(votes < 0, zero - 1, zero + 1)
