"""From a state to each unit's life and scores: the half of `Scorer` that follows the filter."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import kernel, parameter
from ..blocks import is_one_block, where_needed
from ..life.base import Life
from ..life.replacement import RISKS, cheapest_wait
from ..life.sudden import sudden_chance
from ..processes.effects import LogLinear
from ..processes.hazard import Hazard
from ..processes.measurement import Condition
from ..processes.service import LearntLimit, Season
from ..tiles import in_tiles
from .conditions import is_absolute, limits_at_reference, present_at
from .evaluation import evaluate
from .forecast import Forecast, Route, forecast, needs_tables
from .limits import Limits, fault_modes
from .members import Grouping
from .outlook import Outlook, Question, branches_of, look_ahead
from .scores import Scores
from .stacking import map_needed, namespace
from .state import Hypothesis, ScorerState, alarm_of, plain_part, without_recent
from .swings import swing_ahead


class Answer(NamedTuple):
    scores: Scores
    accurate: Any  # False for a unit that the quick route cannot serve.
    life: Life | None


class Forecaster(NamedTuple):
    """Only what lives take from a model and a question, so that models of one form share their programs."""

    grouping: Grouping
    covariates: tuple[str, ...]
    exposure: LogLinear | None
    hazard: Hazard | None
    condition: Condition | None
    season: Season | None
    day: np.ndarray  # In the model's unit of time.
    learnt_limit: LearntLimit | None
    sign: Any
    planned: dict[str, Any]
    probabilities: Any
    horizon: Any
    cost_ratio: Any
    route: Route

    def forecast(self, state: ScorerState, now: Any, limits: Limits) -> Forecast:
        """`now` and the `limits` are one for all units, or one for each."""
        count = len(state.clock.time)
        xp = namespace((limits, now))
        each = limits, parameter(np.nan if now is None else now)
        limits, now = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count,)), each)
        hypotheses = state.hypotheses._replace(
            members=self.grouping.stacked(state.hypotheses.members, 2),
            opening=None if limits.starts is None else state.hypotheses.opening,
        )
        ahead = state.clock.covariates | self.planned
        if self.condition is not None and is_absolute(limits):
            limits = limits_at_reference(self.condition, limits, ahead)
        planned = {name: value for name, value in self.planned.items() if name in self.covariates}
        covariates = {name: state.clock.covariates[name] for name in self.covariates}
        clock = state.clock._replace(covariates=covariates, phases=None)
        swing = self.season and swing_ahead(self.season, self.day, state.clock)
        branches = branches_of(state._replace(hypotheses=hypotheses), self.sign)

        def outlook(mode: Limits, branch: Hypothesis) -> Outlook:
            question = Question(mode, self.sign, planned, now, swing)
            ensemble = self.grouping.ensemble
            return look_ahead(
                ensemble, self.exposure, self.hazard, clock, branch, question, self.route.last_exit
            )

        modes = fault_modes(limits, self.learnt_limit)
        needed = (branches.weight > 0).any(axis=1)
        xp = namespace((branches.weight, modes))
        outlooks = []
        shares = []
        for mode, probability in modes:
            outlooks += map_needed(functools.partial(outlook, mode), branches, needed)
            shares.append(branches.weight * xp.asarray(probability, branches.weight.dtype))
        running = limits.spread is not None
        found = forecast(self.grouping, outlooks, xp.concatenate(shares), self.route, running)
        present = found.present
        if present.pace is not None:
            found = found._replace(life=dataclasses.replace(found.life, pace=present.pace))
        if len(modes) > 1:
            present = present._replace(threshold=limits.level.astype(present.threshold.dtype))
        if self.condition is not None:
            present = present_at(self.condition, present, ahead)
        return found._replace(present=present)

    def summarise(self, found: Forecast, times: Any = None) -> Scores:
        """`times`, of shape (unit, count), take the place of the horizon."""
        life = found.life
        present = found.present
        xp = namespace((found, self.probabilities, self.horizon))
        count = len(present.age)
        asked = len(self.probabilities)
        if times is not None:
            shape = times.shape[1:]
        elif self.horizon is None:
            times = xp.zeros((count, 0))
            shape = ()
        else:
            times = xp.tile(self.horizon.ravel(), (count, 1))
            shape = self.horizon.shape
        risks = [] if self.cost_ratio is None else [RISKS]
        probabilities = xp.concatenate([self.probabilities, *risks])
        # A NaN probability ends its search at once.
        wanted = xp.where(found.accurate[:, None], probabilities[None], np.nan)
        quantiles, cdf = evaluate(life, wanted, times, self.route.shared)
        scores = Scores(
            level=present.level,
            quantiles=quantiles[:, :asked],
            p_failed=life.p_failed,
            p_never=life.p_never,
            time=present.age,
            rate=present.rate,
            threshold=present.threshold,
            p_horizon=cdf.reshape(count, *shape) if cdf.shape[1] else None,
        )
        if found.p_ahead is not None:
            ahead = xp.asarray(found.p_ahead)
            failed = xp.asarray(life.p_failed)
            scores = scores._replace(p_upper=xp.where(self.sign > 0, ahead, 1 - ahead) + 0 * failed)
        if self.hazard is not None and asked:
            scores = scores._replace(p_sudden=sudden_chance(life))
        if self.cost_ratio is not None:
            ratio = self.cost_ratio.astype(quantiles.dtype)
            wait = cheapest_wait(quantiles[:, asked:], life.p_failed, present.age, ratio)
            scores = scores._replace(replace_in=wait)
        return scores


def scores_of(forecaster: Forecaster, state: ScorerState, now: Any, limits: Limits) -> Scores:
    """Every unit's scores. Among many units, only those whose alarm is raised pay for their alternatives."""
    count, hypotheses = state.hypotheses.weight.shape
    units = without_recent(state), None if now is None else parameter(now), limits, forecaster.planned
    return (_scores if hypotheses == 1 or is_one_block(count) else _screened_scores)(forecaster, units)


def _scores(forecaster: Forecaster, units: tuple[Any, ...]) -> Scores:
    *asked, planned = units
    forecaster = forecaster._replace(planned=planned)
    return forecaster.summarise(forecaster.forecast(*asked))


@kernel
def _screened_scores(forecaster: Forecaster, units: tuple[Any, ...]) -> Scores:
    state, *rest = jax.tree.map(jnp.atleast_1d, units)
    plain = _scores(forecaster, (plain_part(state), *rest))
    return where_needed(_scores, forecaster, (state, *rest), alarm_of(state.screen) > 0, plain)


def answer(
    forecaster: Forecaster, state: ScorerState, now: Any, limits: Limits, times: Any, with_life: bool
) -> Answer:
    """A workflow's chunk of units, by a chain of kernels that many models and questions share."""
    found = forecaster.forecast(state, now, limits)
    return Answer(forecaster.summarise(found, times), found.accurate, found.life if with_life else None)


@kernel
def answer_at_once(
    forecaster: Forecaster, state: ScorerState, now: Any, limits: Limits, times: Any, with_life: bool
) -> Answer:
    """The same as one program, for a large fleet."""

    def of_units(units: tuple[ScorerState, Any, Limits, Any]) -> Answer:
        return answer(forecaster, *units, with_life)

    # Only quick tables gain from tiles. Several hypotheses need a sort, which tiles cannot do.
    tables = forecaster.route.quick and needs_tables(forecaster.grouping, limits.spread is not None)
    units = state, now, limits, times
    tables = tables and forecaster.hazard is None  # Nor is its search known to compile in them.
    tables = tables and forecaster.season is None
    return in_tiles(of_units, units) if tables and state.hypotheses.weight.shape[1] == 1 else of_units(units)
