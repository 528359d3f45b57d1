"""The Wiener process with a trend, random drift, reading noise and a Box-Cox scale."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import kalman
from ..arrays import cast, finite_or, floating, frozen, kernel
from ..boxcox import box_cox, inverse_box_cox
from ..failure import FailureRule, Method
from ..future import FuturePath
from ..life.base import Life
from ..life.brownian import path_life
from ..parameters import Numbers, Parameter, Search, check_parameters, require, unit_shape
from ..readings import Readings
from ..scans import fold_readings
from ..simulation.origin import sample_levels
from ..state import State
from ..trends import Linear, built_in_trends, increments, parts, term_count, trend_shape
from .base import Process
from .effects import LogLinear

MOST_DOF = 1e6


def _drift_size(model: Any) -> Any:
    """A drift may well start at 0, and then its spread gives the size."""
    cov = np.asarray(model.drift_cov)
    variance = np.diagonal(cov, axis1=-2, axis2=-1) if cov.ndim else cov
    typical = variance.reshape((-1, *variance.shape[-1:])).mean(axis=0)
    return np.hypot(model.drift, np.sqrt(typical if model.drift.ndim else typical.mean()))


class Wiener(Process):
    """X(t) = X(t₀) + λᵀ(f(t) − f(t₀)) + σB(t − t₀), read as T(reading) = X(t) + N(0, γ²).

    Leading axes let any parameter differ from unit to unit.

    Args:
        drift: The mean of λ, in level per unit of trend: 0-d or (..., k). Negative for falling values.
        diffusion: σ, in level per √time.
        drift_cov: The covariance of λ between units: 0-d (times the identity) or (..., k, k).
        noise: γ, the standard deviation of a reading, in level.
        trend: f, with k terms.
        dof: Divides σ², γ² and `drift_cov` by a Gamma(dof/2, rate dof/2) variable, drawn once per unit.
        box_cox: ν, which makes T(y) = ((y / box_cox_scale)^ν − 1)/ν. Without it T is the identity.
        box_cox_scale: Keeps the digits of T where y^ν is far from 1.
        start: The known level at age 0, in the user's units. Without it the first reading sets the level.
        margin: How far short of the threshold the level is when noisy readings first reach it, on the
            transformed scale. A last exit comes when the level is as far past. Only `auto` estimates it.
        skew: From 0 to 1, how far lives take the uncertainty of a unit's rate to be log-normal rather than
            normal. Only `auto` sets it.
        bend: Lives take the rate to grow by this share of itself for each unit of further wear, on the
            transformed scale. Filtering ignores it. Only `auto` sets it.
        effect: How covariates scale a unit's drift; see `at`.
        direction: The way wear goes, which lives take unless told otherwise.
        time_unit: The unit of age, where times were dates.
        usual_steps, season: What `fit` saw of the readings, by which `Scorer` tells anomalies and seasons
            from wear. Bare kernels ignore them.
        limit: The level at failure, as `fit` learnt it from known failures. It serves as the threshold.
        exposure: How changing stress sets the speed of the model's clock. Only `Scorer` applies it.
        basis: "two readings" for a line through so few that workflows give its lives no interval.
        dependence: How the parts of a system wear together, as `fit` measured it. Only `predict` uses it.
        groups: The mean rates of batches, sites or makes, which workflows turn into covariates of `effect`.
        condition: How operating conditions move the readings. Only `Scorer` applies it.
        sensors: The health index whose values are the readings. Workflows work it out from a fleet's sensors.
        threshold_bound: For a member of `auto`, the furthest threshold that it was chosen for.
        columns: What the fit took its table's columns to mean, as JSON. Later batches are read likewise.
        hazard: The rate of sudden failures, if `fit` saw any short of the limit. Only `Scorer` applies it.
        fit_size: How many lives were fitted, by which `demand` knows the error that all units share.
    """

    drift: Numbers = Parameter(
        "The average unit's rate of wear along the trend", level=1, time=-1, axes=1, size=_drift_size
    ).field()
    diffusion: Numbers = Parameter(
        "How far a unit strays from its trend, per square root of time",
        "non-negative",
        level=1,
        time=-0.5,
        search=lambda data: Search((data.diffusion,), data.diffusion / 2),
    ).field()
    drift_cov: Numbers = Parameter(
        "How the rate of wear differs between units",
        "covariance",
        level=2,
        time=-2,
        search=lambda data: Search(((0.2 * data.rise / data.span) ** 2,)),
        axes=2,
    ).field(default=0.0)
    noise: Numbers = Parameter(
        "The error of one reading",
        "non-negative",
        level=1,
        search=lambda data: Search((data.noise,), max(data.noise, data.diffusion * data.step**0.5) / 2),
    ).field(default=0.0)
    trend: Any = eqx.field(default=None, converter=lambda trend: Linear() if trend is None else trend)
    dof: Numbers = Parameter(
        "The lower, the more units differ in how erratic they are",
        "positive",
        search=lambda data: Search((20.0,), 1.0, (0.2, MOST_DOF), logarithmic=True),
    ).field(default=None)
    box_cox: Numbers = Parameter(
        "The power that straightens the readings; 0 is the logarithm",
        search=lambda data: Search((1.0, 0.3), 0.3, (0.02 if data.has_zero else -8.0, 8.0)),
        size=lambda model: 1.0,
    ).field(default=None)
    _: KW_ONLY
    start: Numbers = Parameter("The known level at age 0", level=1).field(default=None)
    margin: Numbers = Parameter(
        "How far short of the threshold the true level is when noisy readings reach it", level=1, since=1
    ).field(default=None)
    effect: LogLinear | None = None
    skew: Numbers = Parameter(
        "At 1, uncertainty about the rate is log-normal, so a unit that is wearing goes on wearing",
        trained=False,
        since=2,
    ).field(default=None)
    bend: Numbers = Parameter(
        "How much the rate will grow for each unit of further wear",
        "non-negative",
        level=-1,
        trained=False,
        since=3,
    ).field(default=None)
    box_cox_scale: float = eqx.field(static=True, default=1.0, converter=float)

    def __check_init__(self) -> None:
        k = self.n_terms
        if self.drift.ndim and self.drift.shape[-1] != k:
            raise ValueError(f"drift must be 0-d or (..., {k}) for this trend; got shape {self.drift.shape}")
        if self.drift_cov.ndim and self.drift_cov.shape[-2:] != (k, k):
            raise ValueError(
                f"drift_cov must be 0-d or (..., {k}, {k}) for this trend; got shape {self.drift_cov.shape}"
            )
        check_parameters(*parts(self.trend))
        require("box_cox_scale", self.box_cox_scale, "positive")

    @property
    def n_terms(self) -> int:
        """k, the number of trend terms."""
        return term_count(self.trend)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together."""
        return jnp.broadcast_shapes(unit_shape(self), trend_shape(self.trend))

    @property
    def is_straight(self) -> bool:
        return isinstance(self.trend, Linear)

    @property
    def _is_elementwise(self) -> bool:
        built_in = built_in_trends().values()
        return super()._is_elementwise and all(type(part) in built_in for part in parts(self.trend))

    @property
    def covariates(self) -> tuple[str, ...]:
        return super().covariates if self.effect is None else self.effect.names

    def drift_prior(self) -> tuple[Float[Array, "... k"], Float[Array, "... k k"]]:
        """`drift` and `drift_cov` with their term axes, whichever way they were given."""
        k = self.n_terms
        mean = jnp.asarray(self.drift)
        cov = jnp.asarray(self.drift_cov)
        return mean if mean.ndim else jnp.full(k, mean), cov if cov.ndim else jnp.diag(jnp.full(k, cov))

    def transform(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """From the user's units to the scale of the level.

        Args:
            value: Readings or thresholds, of any shape.
        """
        y = floating(value)
        if self.box_cox is None:
            return y
        return box_cox(*jnp.broadcast_arrays(y / self.box_cox_scale, jnp.asarray(self.box_cox, y.dtype)))

    def untransform(self, level: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """From the scale of the level to the user's units.

        Args:
            level: Levels such as a state's, of any shape.
        """
        x = floating(level)
        if self.box_cox is None:
            return x
        power = jnp.asarray(self.box_cox, x.dtype)
        unknown = jnp.isnan(x)  # NaN comes in last, which spares the power's gradient.
        value = inverse_box_cox(*jnp.broadcast_arrays(jnp.where(unknown, 0.0, x), power))
        return jnp.where(unknown, jnp.nan, self.box_cox_scale * value)

    def accelerated(self, factor: Float[ArrayLike, "..."]) -> Self:
        """The model of units whose drift λ is `factor` times this one's.

        Args:
            factor: One number, or an array with one for each unit.
        """
        scale = floating(factor)
        mean, cov = cast(self.drift_prior(), scale.dtype)
        with jax.numpy_rank_promotion("allow"):
            scaled = (mean * scale[..., None], cov * scale[..., None, None] ** 2)
        return eqx.tree_at(lambda model: (model.drift, model.drift_cov), self, scaled)

    def at(self, covariates: Mapping[str, Any]) -> Self:
        if self.effect is None:
            return self
        missing = [name for name in self.effect.names if name not in covariates]
        if missing:
            raise ValueError(f"the model needs the covariate {missing[0]!r}")
        columns = jnp.broadcast_arrays(*(floating(covariates[name]) for name in self.effect.names))
        model = self.replace(effect=None).accelerated(self.effect(jnp.stack(columns, axis=-1)))
        if self.effect.variance is None:
            return model
        variance = columns[self.effect.names.index(self.effect.variance)][..., None, None]
        squares = model.drift[..., :, None] * model.drift[..., None, :] + model.drift_cov
        return eqx.tree_at(lambda one: one.drift_cov, model, model.drift_cov + variance * squares)

    def mean_rate(self, youngest: float, oldest: float) -> float:
        """The average unit's rate of wear between these ages, on the scale of its level."""
        span = (oldest - youngest) or 1.0
        rises = increments(cast(self.trend, float), jnp.asarray(youngest), jnp.asarray(span))
        return float(np.asarray(self.drift_prior()[0]) @ np.array(rises) / span)

    @kernel
    def reading(self, state: State) -> Array:
        return self.untransform(state.level)

    @kernel
    def first_state(self, time: Array, level: Any, level_sd: Array) -> State:
        model = cast(self, time.dtype)
        if level is None:
            time = jnp.full_like(time, jnp.nan if model.start is None else 0.0)
            level = time if model.start is None else model.start
            level_sd = jnp.zeros_like(time)
        zero = jnp.zeros(
            jnp.broadcast_shapes(model.shape, time.shape, level.shape, level_sd.shape), time.dtype
        )
        mean, cov = model.drift_prior()
        return State(
            time=time + zero,
            level=model.transform(level) + zero,
            drift=mean + zero[..., None],
            level_spread=level_sd**2 + zero,
            coupling=jnp.zeros_like(mean) + zero[..., None],
            drift_spread=cov + zero[..., None, None],
            scale=zero + 1,
            dof=None if model.dof is None else model.dof + zero,
        )

    def blank_state(self, count: int) -> State:
        k = self.n_terms
        axes = [(), (), (k,), (), (k,), (k, k), (), None if self.dof is None else ()]
        arrays: list[Any] = [None if shape is None else np.full((count, *shape), np.nan) for shape in axes]
        return State(*arrays)

    def _check(self, state: Any) -> None:
        alike = isinstance(state, State) and state.drift.shape[-1] == self.n_terms
        if not alike or (state.dof is None) != (self.dof is None):
            raise ValueError("the state was made by a model with another trend or another use of dof")

    def _open(self, state: State, *shapes: tuple[int, ...]) -> tuple[Self, kalman.Run]:
        """The model in the state's dtype, and the filter's carry."""
        self._check(state)
        model = cast(self, state.dtype)
        shape = jnp.broadcast_shapes(state.shape, self.shape, *shapes)
        return model, kalman.open_run(state, shape)

    def _takes(self, value: Array) -> Array:
        """Whether the Box-Cox transform can take a value."""
        return (value > 0) | ((value == 0) & (self.box_cox > 0))

    def _log_value(self, used: Array, reading: Array) -> Array:
        """The logarithm in the transform's Jacobian, and 0 for a reading that is not used."""
        return jnp.log(jnp.where(used, reading / self.box_cox_scale, 1.0))

    def _screen(self, value: Array) -> tuple[Array, Array]:
        """Where a value is finite and can be transformed, and a harmless stand-in for it elsewhere."""
        valid = jnp.isfinite(value) if self.box_cox is None else jnp.isfinite(value) & self._takes(value)
        return valid, value if self.box_cox is None else jnp.where(valid, value, 1.0)

    def _advance(
        self, run: kalman.Run, step: Array, reading: Array, present: Array
    ) -> tuple[kalman.Run, kalman.Innovation]:
        """Move on by `step`, and take in a screened reading where it is present."""
        # An unknown time or level must not reach a product, or every unit's gradient turns NaN.
        growth = increments(self.trend, finite_or(run.time, 0.0), step)
        belief, innovation = kalman.absorb(
            run.belief,
            growth,
            self.diffusion**2 * step,
            self.noise**2,
            self.transform(reading),
            present & jnp.isfinite(run.belief.level),
        )
        log_scale = jnp.log(innovation.variance) / 2
        if self.box_cox is not None:
            log_value = self._log_value(innovation.used, reading)
            jacobian = (self.box_cox - 1) * log_value - math.log(self.box_cox_scale)
            log_scale -= jnp.where(innovation.used, jacobian, 0.0)
        after = kalman.Run(
            run.time + step,
            belief,
            run.used + innovation.used.astype(step.dtype),
            run.misfit + innovation.error**2 * innovation.precision,
            run.log_scale + log_scale,
        )
        return after, innovation

    def _read(self, run: kalman.Run, time: Array, value: Array) -> tuple[kalman.Run, Array]:
        """Read one value at any age, perhaps a unit's first. An invalid one makes its level NaN for good."""
        present = ~jnp.isnan(value) & ~jnp.isnan(time)
        first = present & jnp.isnan(run.time)
        later = present & (time >= run.time)
        valid, reading = self._screen(value)
        valid &= jnp.isfinite(time)
        step = jnp.where(later, finite_or(time - run.time, 0.0), 0.0)
        after, innovation = self._advance(run, step, reading, later & valid)

        taken = first | later
        level = jnp.where(first, self.transform(reading), after.belief.level)
        level = jnp.where(taken & ~valid, jnp.nan, level)
        level_spread = jnp.where(first, self.noise**2, after.belief.level_spread)
        after = after._replace(
            time=jnp.where(taken, time, run.time),
            belief=after.belief._replace(level=level, level_spread=level_spread),
            log_scale=jnp.where(taken & ~jnp.isfinite(level), jnp.nan, after.log_scale),
        )
        return after, jnp.where(innovation.used, innovation.error * jnp.sqrt(innovation.precision), jnp.nan)

    def _step_in_order(self, state: State, time: Array, value: Array) -> tuple[State, kalman.Innovation]:
        """`step` with no guards, for a unit that has a level. The reading is a later one, or NaN."""
        model, run = self._open(state)
        present = ~jnp.isnan(value)
        after, innovation = model._advance(run, jnp.where(present, time - run.time, 0.0), value, present)
        after = after._replace(time=jnp.where(present, time, run.time))
        return kalman.close_run(after, state)[0], innovation

    @kernel
    def step(self, state: State, time: Array, value: Array) -> tuple[State, Array]:
        model, run = self._open(state, time.shape, value.shape)
        return kalman.close_run(model._read(run, time, value)[0], state)

    @kernel
    def forecast(self, state: State, time: Array) -> State:
        model, run = self._open(state, time.shape)
        step = jnp.where(time > run.time, time - run.time, 0.0)
        run, _ = model._advance(run, step, jnp.ones_like(step), jnp.zeros(step.shape, bool))
        return kalman.close_run(run, state)[0]

    def _run(self, readings: Readings, state: State | None, history: bool) -> tuple[State, Array]:
        if history:
            return super()._run(readings, state, history)
        before: Any = self.unread(readings) if state is None else state
        model, run = self._open(before, readings.shape)
        run = fold_readings(lambda *now: model._read(*now)[0], run, readings.times, readings.given)
        return kalman.close_run(run, before)

    @kernel
    def innovations(self, readings: Readings) -> Array:
        state = self.unread(readings)
        model, run = self._open(state)

        def visit(run: kalman.Run, reading: tuple[Array, Array]) -> tuple[kalman.Run, Array]:
            after, innovation = model._read(run, *reading)
            return after, innovation / jnp.sqrt(kalman.close_run(run, state)[0].scale)

        return jnp.moveaxis(jax.lax.scan(visit, run, readings._by_reading())[1], 0, -1)

    @kernel
    def future(self, state: State, rule: FailureRule | None = None) -> FuturePath:
        """The path from a state, as seen from the rule's failure level, or else from a level of 0."""
        self._check(state)
        model = cast(self, state.dtype)
        limit, sign = (0.0, 1.0) if rule is None else (rule.level(model.transform, model.margin), rule.sign)
        unknown = jnp.isnan(limit - state.level) | jnp.zeros(model.shape, bool)

        def shielded(value: Array, term_axes: int = 0) -> Array:
            """The full batch shape. A NaN unit's gradient stops here, short of the shared parameters."""
            return jnp.where(unknown.reshape(unknown.shape + (1,) * term_axes), frozen(value), value)

        path = FuturePath(
            trend=model.trend,
            time=shielded(finite_or(state.time, 0.0)),
            distance=shielded(sign * (limit - state.level)),
            drift=shielded(jnp.expand_dims(sign, -1) * state.drift, 1),
            level_var=shielded(state.scale * state.level_spread),
            coupling=shielded(state.coupling, 1),
            drift_cov=shielded(state.drift_cov, 2),
            diffusion_var=shielded(state.scale * model.diffusion**2),
            dof=None if state.dof is None else shielded(state.dof),
        )
        if rule is None:
            return path
        if model.bend is not None:  # Under `dof`, wear is measured in the unit's own scale.
            path = path.bent(
                model.bend if state.dof is None else model.bend / jnp.sqrt(shielded(state.scale))
            )
        return path if model.skew is None else path.skewed(model.skew)

    def paths(self, state: State, rule: FailureRule) -> tuple[list[FuturePath], Array]:
        return [self.future(state, rule)], jnp.ones(1, state.dtype)

    def life(self, state: State, rule: FailureRule, method: Method, horizon: Array | None) -> Life:
        return path_life(self.future(state, rule), rule.last_exit, method, horizon)

    def sample(self, key: PRNGKeyArray, state: State, ages: Array) -> Array:
        noise = jnp.sqrt(state.scale) * jnp.asarray(self.noise, ages.dtype)
        return sample_levels(jax.random.split(key)[1], self.future(state), noise, ages, self.untransform)
