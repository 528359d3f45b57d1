"""`Scorer`: all that `predict` computes for a unit, as pure functions of a state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..arrays import Numeric, parameter
from ..failure import Direction, Failure, Method, check_choices
from ..life.base import Life
from ..parameters import require
from ..processes import Process, members_of, sign_of
from ..time_units import MICROSECONDS
from .anomalies import AnomalyRates, FleetSteps
from .arguments import check_model, check_threshold_bound, checked_rows, columns_of, limits_of
from .clock import accumulate_exposure, exposure_at_rate, hold_covariates, without_condition, without_season
from .cycles import unread_phases, without_cycle
from .forecast import Route
from .forecaster import Forecaster, scores_of
from .limits import Limits
from .members import grouped
from .schedule import scheduled
from .scores import Scores
from .stacking import namespace
from .state import (
    HYPOTHESES,
    OPENING,
    Hypothesis,
    RateChange,
    Rows,
    ScorerState,
    new_state,
    with_hypotheses,
    with_recent,
)
from .switching import Filtering, Setting, run_filter
from .waking import filter_waking


class Scorer(eqx.Module):
    """Scores units under a fitted model, with all that the fit learnt.

    It is a pytree, and its methods are pure. One call of `step` on a history equals many calls on its
    parts, and both equal `predict`, which adds only preprocessing, labels, dates and notes.

    Args:
        model: From `fit` or `load`, or made by hand.
        threshold: The failure level in the user's units, or one for each unit. "80%" is that share of each
            unit's starting level, and "-0.5:0.5" is a band. By default, the limit that the model learnt.
        quantiles: The probabilities at which to give the remaining life.
        failure: "first-passage" or "last-exit".
        direction: "up" or "down". By default the model's, or else the way that its mean path goes.
        horizon: A time, or several, within which to give the probability of failure.
        method: For curved trends, "accurate" or the papers' "tangent".
        at: The value of each covariate or condition from the last reading on. By default, each unit's last.
        schedule: For a model with exposure, "time" and covariates, each of shape (step,) or (unit, step): the
            stress from each time on. Times are in order. Before the first, and for NaN, it is as `at` says.
        cost_ratio: What a failure costs in planned replacements, for the cheapest time to replace.
        anomalies: False takes every reading for wear. `AnomalyRates` replace the usual prior rates.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> scorer = jaxrul.Scorer(jaxrul.Wiener(drift=1.0, diffusion=0.1, noise=0.1), threshold=10.0)
        >>> times, values = jnp.array([[0.0, 1, 2, 3, 4]]), jnp.array([[0.0, 1, 2, -9999, 4]])
        >>> state, scores = jax.jit(scorer.step)(scorer.init(1), times, values)
        >>> round(float(scores.quantiles[0, 1]), 1)
        6.0
    """

    model: Process
    limits: Limits | None  # The threshold as numbers.
    _probabilities: Any
    _horizon: Any
    _planned: dict[str, Any]
    _schedule: dict[str, Any]
    _cost_ratio: Any
    rates: AnomalyRates | None  # None where every reading is taken for wear.
    _sign: Any
    _route: Route = eqx.field(static=True)

    def __init__(
        self,
        model: Process,
        threshold: Any = None,
        quantiles: Sequence[float] | np.ndarray = (0.05, 0.5, 0.95),
        *,
        failure: Failure = "first-passage",
        direction: Direction | None = None,
        horizon: Numeric | None = None,
        method: Method = "accurate",
        at: Mapping[str, Any] | None = None,
        schedule: Mapping[str, Any] | None = None,
        cost_ratio: Numeric | None = None,
        anomalies: bool | AnomalyRates = True,
    ) -> None:
        check_choices(failure, method)
        check_model(model)
        unknown = [name for name in at or {} if name not in columns_of(model)]
        if unknown:
            raise ValueError(f"the model does not depend on {unknown[0]!r}, so it has no life at another")
        scheduled_names = {"time", *(() if model.exposure is None else model.exposure.names)}
        if schedule and not {"time"} < set(schedule) <= scheduled_names:
            raise ValueError(
                'a schedule has "time", and covariates that set the pace of the model\'s exposure'
            )
        self._schedule = {name: parameter(steps) for name, steps in (schedule or {}).items()}
        self.model = model
        self._sign = sign_of(model, direction)
        self.limits = limits_of(model, threshold, self._sign)
        if self.limits is not None and not isinstance(threshold, Limits):
            check_threshold_bound(model, self.limits, self._sign)
        if failure == "last-exit" and self.limits is not None and self.limits.opposite is not None:
            raise ValueError(
                "with two limits a life ends at the first exit from the band, so there is no last exit"
            )
        self._probabilities = parameter(quantiles).reshape(-1)
        self._horizon = None if horizon is None else parameter(horizon)
        self._planned = {name: parameter(value) for name, value in (at or {}).items()}
        self._cost_ratio = None if cost_ratio is None else parameter(cost_ratio)
        # Neither a line through two readings nor a health index has scatter for an anomaly to stand out from.
        rates = anomalies if isinstance(anomalies, AnomalyRates) else AnomalyRates()
        self.rates = rates if anomalies and model.basis is None and model.sensors is None else None
        self._route = Route(failure == "last-exit", method)

    def __hash__(self) -> int:
        return id(self)  # So that `jax.jit(scorer.step)` can key its cache, though arrays have no hash.

    def init(self, units: int, origins: Any = None) -> ScorerState:
        """The state of units that have not been read.

        Args:
            units: How many there are. Every later array has as many rows.
            origins: For a model with a yearly or daily swing, the date at which each unit's time is 0: as
                `numpy.datetime64`, or as `Fleet.origins` has them.

        Returns:
            A pytree of arrays with units on the first axis.
        """
        state = self.watching(self.plain_state(units, origins))
        return state if self.rates is None else with_hypotheses(state, HYPOTHESES)

    def step(
        self,
        state: ScorerState,
        times: Numeric,
        values: Numeric,
        covariates: Mapping[str, Any] | None = None,
        now: Numeric | None = None,
    ) -> tuple[ScorerState, Scores]:
        """Take in more readings, and score every unit. It is `update` and then `scores`.

        Args:
            state: From `init` or an earlier step.
            times: Ages of shape (unit, reading), in order. One that is older than the state is skipped.
            values: The readings, of that shape. NaN is a gap or padding. Their dtype is the result's.
            covariates: By name, those that the model needs: one number, one for each unit, or one for each
                reading, which is the stress since the row before. A model's conditions go here too.
            now: As for `life`.

        Returns:
            The new state, and the `Scores`.
        """
        state = self.update(state, times, values, covariates)
        return state, self.scores(state, now)

    def update(
        self, state: ScorerState, times: Numeric, values: Numeric, covariates: Mapping[str, Any] | None = None
    ) -> ScorerState:
        """Take in more readings, without working out any life.

        Args:
            state, times, values, covariates: As for `step`.

        Returns:
            The new state.
        """
        return self.filter(state, times, values, covariates).state

    def with_rate_factor(
        self, state: ScorerState, factor: Numeric, error: Numeric = 0.0, since: Numeric | None = None
    ) -> ScorerState:
        """Let wear go faster or slower than the model has it, as when a whole fleet's load has changed.

        Later readings and all lives follow the factor. The state gains its fields at the first call.

        Args:
            state: From `init` or a step.
            factor: How many times as fast, for all units or for each. It is above 0.
            error: Its standard error as a share of itself, which widens the lives.
            since: The time from which it holds, if that is after the unit's last reading.

        Returns:
            The state with this factor.
        """
        clock = state.clock
        require("factor", factor, "positive")
        xp = namespace((state, factor, error, since))
        since = xp.nan_to_num(clock.time) if since is None else since
        before = 1.0 if clock.rate is None else clock.rate.factor
        each = (xp.zeros_like(clock.time) + parameter(one) for one in (factor, error, before, since))
        return state._replace(clock=clock._replace(rate=RateChange(*each)))

    def life(self, state: ScorerState, now: Numeric | None = None) -> Life:
        """Each unit's remaining life: the mixture over the model's members and the anomalies it may have had.

        Args:
            state: From `step` or `update`.
            now: The time from which lives run, for all units or for each. By default, the last reading's.

        Returns:
            A `Life` of shape (unit,), which is differentiable in the model and the readings.
        """
        return self.forecaster().forecast(self._scheduled(state), now, self._known_limits()).life

    def scores(self, state: ScorerState, now: Numeric | None = None) -> Scores:
        """Score every unit, with no new reading.

        Args:
            state, now: As for `life`.

        Returns:
            The `Scores`.
        """
        return scores_of(self.forecaster(), self._scheduled(state), now, self._known_limits())

    # The parts of those, for callers that take a large fleet in chunks.

    def plain_state(self, units: int, origins: Any = None, opening: int = OPENING) -> ScorerState:
        """As `init`, in NumPy and with one hypothesis, from which the plain Kalman filter runs alone.

        Args:
            units, origins: As for `init`.
            opening: The first readings that it keeps of each life, for a threshold that is a share.
        """
        blanks = [member.blank_state(units) for member in members_of(self.model)]
        state = new_state(blanks, columns_of(self.model), opening)
        season = self.model.season
        if season is not None and season.cycle is not None:
            state = state._replace(clock=state.clock._replace(phases=unread_phases(season.cycle, units)))
        if season is None or not season.is_dated:
            return state
        if origins is None or self.model.time_unit is None:
            raise ValueError(
                "the model has a seasonal swing, so it needs a time_unit, and init needs origins="
            )
        days = np.asarray(origins, "datetime64[us]").astype(np.int64) / MICROSECONDS["days"]
        return state._replace(clock=state.clock._replace(origin=np.broadcast_to(days, units).copy()))

    def watching(self, state: ScorerState) -> ScorerState:
        """A NumPy state that from now on keeps the recent readings, if anomalies are looked for.

        Args:
            state: Such as a `plain_state`.
        """
        return state if self.rates is None else with_recent(state)

    def filter(
        self,
        state: ScorerState,
        times: Numeric,
        values: Numeric,
        covariates: Mapping[str, Any] | None = None,
        history: bool = False,
        *,
        shared: bool = False,
        screening: bool = False,
    ) -> Filtering:
        """As `update`, with what the filter found at each reading.

        Args:
            state, times, values, covariates: As for `step`.
            history: Also give the state after every reading.
            shared: Pad the model to the form in which all usual models share their compiled programs.
            screening: A quicker first pass from a `plain_state`, over whole histories in order and with no
                gaps. A unit whose alarm it raises must be filtered again.

        Returns:
            The new `state`; the hypotheses' `trail`, if every unit switches throughout; and any `history`.
        """
        model = self.model
        clock = state.clock
        exposures = None
        ages, readings, stress = checked_rows(model, len(clock.time), times, values, covariates or {})
        if model.condition is not None:
            clock, readings = without_condition(model.condition, clock, ages, readings, stress)
        if model.season is not None and model.season.is_dated:
            assert model.time_unit is not None
            readings = without_season(model.season, model.time_unit, clock.origin, ages, readings)
        phases = past_phases = None
        if clock.phases is not None:
            assert model.season is not None and model.season.cycle is not None
            phases, readings, past_phases = without_cycle(
                model.season.cycle, clock.phases, ages, readings, history
            )
        if model.exposure is not None:
            clock, exposures = accumulate_exposure(model.exposure, clock, ages, readings, stress)
        elif model.covariates:
            clock = hold_covariates(clock, {name: stress[name] for name in model.covariates})
        if exposures is None and clock.rate is not None:
            exposures = exposure_at_rate(clock, ages)

        grouping = grouped(model, shared, False)
        steps = FleetSteps.of(model.usual_steps, namespace(model.usual_steps))
        setting = Setting(grouping.ensemble, steps, self.rates or AnomalyRates(), self._sign)
        steady = {name: clock.covariates[name] for name in model.covariates if model.exposure is None}
        given = _regrouped(
            state._replace(clock=clock), grouping.stacked, 2, covariates=steady, phases=None, rate=None
        )
        if state.recent is None:
            found = run_filter(setting, given, ages, exposures, readings, history, screening)
        else:
            rows = Rows(ages, ages if exposures is None else exposures, readings)
            found = filter_waking(setting, given, rows, history)
        after = _regrouped(
            found.state, grouping.unstacked, 2, covariates=clock.covariates, phases=phases, rate=clock.rate
        )
        past = found.history and _regrouped(
            found.history, grouping.unstacked, 3, covariates=stress, phases=past_phases
        )
        return Filtering(after, found.trail, past)

    def forecaster(self, *, shared: bool = False, quick: bool = False) -> Forecaster:
        """What `life` and `scores` take from the model and the question, and no more.

        Args:
            shared: As for `filter`.
            quick: Use closed forms and quick tables, and say for which units those are not accurate.
        """
        learnt = self.limits is not None and self.limits.spread is not None
        return Forecaster(
            grouping=grouped(self.model, shared, True),
            covariates=self.model.covariates,
            exposure=self.model.exposure,
            hazard=self.model.hazard,
            condition=self.model.condition,
            season=self.model.season,
            day=np.asarray(MICROSECONDS["days"] / MICROSECONDS[self.model.time_unit or "days"]),
            learnt_limit=self.model.limit if learnt else None,
            sign=self._sign,
            planned=self._planned,
            probabilities=self._probabilities,
            horizon=self._horizon,
            cost_ratio=self._cost_ratio,
            route=self._route._replace(shared=shared, quick=quick),
        )

    def _scheduled(self, state: ScorerState) -> ScorerState:
        if not self._schedule or self.model.exposure is None:
            return state
        return scheduled(state, self.model.exposure, self._planned, self._schedule, relative=False)

    def _known_limits(self) -> Limits:
        if self.limits is None:
            raise ValueError("a threshold is needed, since the model has learnt no limit from known failures")
        return self.limits


def _regrouped(state: ScorerState, regroup: Callable[..., Any], batch: int, **of_clock: Any) -> ScorerState:
    """The state with these fields of its clock, and with its members' states stacked or unstacked."""

    def regrouped(hypotheses: Hypothesis) -> Hypothesis:
        return hypotheses._replace(members=regroup(hypotheses.members, batch))

    recent = state.recent and state.recent._replace(hypotheses=regrouped(state.recent.hypotheses))
    return state._replace(
        clock=state.clock._replace(**of_clock),
        hypotheses=regrouped(state.hypotheses),
        recent=recent,
    )
