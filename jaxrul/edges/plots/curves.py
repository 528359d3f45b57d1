"""The numbers behind the plots: fans of future wear, and life distributions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl
from jaxtyping import Array
from scipy import special

from ...kernels.arrays import kernel
from ...kernels.failure import Direction, Failure, direction_sign
from ...kernels.processes import Process, bare
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.outlook import at_planned_stress
from ...kernels.state import State
from ...workflows.arrays import Floats, Indices
from ...workflows.batching.backend import double_precision
from ...workflows.batching.chunks import some
from ...workflows.data.fleet import Fleet, check_fleet
from ...workflows.data.limits import is_share, thresholds_before_fit, unit_limits
from ...workflows.data.observed import last_readings
from ...workflows.errors import InputError
from ...workflows.scoring.groups import with_group_rates
from ...workflows.scoring.measurement import as_wear
from ...workflows.scoring.questions import check_bound, check_model, check_question, model_direction
from ...workflows.scoring.snapshot import Snapshot, snapshot_of
from ...workflows.scoring.stresses import exposure_ages

Label = str | int

STEPS = 20
"""Every CDF is asked for at STEPS + 1 times to a row, so that all the plots compile one program."""

_CURVE_POINTS = 6 * (STEPS + 1)
_FAN_POINTS = 128
_FAN_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_NODES = (np.arange(1010) + 0.5) / 1010  # These hold the edges of the fan's bands exactly.
_HUGE = 1e200


class Subject(NamedTuple):
    """A model and a fleet that have been checked against each other, in one unit of time."""

    model: Process
    fleet: Fleet
    limits: Limits  # NaN if there are none.
    direction: Direction
    anomalies: bool = True

    @property
    def thresholds(self) -> Floats:
        return self.limits.level

    @property
    def sign(self) -> int:
        return direction_sign(self.direction)

    @double_precision()
    def filtered(self, units: Indices, until: Floats | None = None) -> Snapshot:
        """The states of these units, which may repeat, from their readings up to an age for each."""
        some = self.fleet.select(units)
        some = some if until is None else replace(some, earlier=None).until(until)
        state = snapshot_of(self.model, some, direction=self.direction, anomalies=self.anomalies)
        unusable = np.all([np.isnan(member.level) for member in state.states], axis=0)
        if unusable.any():
            raise InputError(
                f"Unit {some.units[int(np.argmax(unusable))]} has no forecast: it has no reading by "
                "that age, or one that the model cannot take, such as 0 under Box-Cox."
            )
        return state


@double_precision()
def subject(
    model: Process,
    fleet: Fleet,
    threshold: Any,
    direction: Direction | None,
    anomalies: bool,
    needs_threshold: bool = True,
) -> Subject:
    check_fleet(fleet)
    fleet = with_group_rates(model, fleet)[0]
    check_model(model, fleet)
    model, fleet, threshold, _ = as_wear(model, fleet, threshold)
    fleet = fleet.in_time_unit(model.time_unit)
    direction = direction or model_direction(model, fleet, thresholds_before_fit(fleet, threshold))
    limits = Limits(np.full(len(fleet), np.nan))
    learnt = model.limit
    if needs_threshold or any(one is not None for one in (threshold, fleet.thresholds, learnt)):
        starts = None
        if is_share(threshold):
            starts = snapshot_of(model, fleet, direction=direction, anomalies=anomalies).starts
        limits = unit_limits(fleet, threshold, direction, starts, learnt)
        check_bound(model, fleet, limits, direction)
    return Subject(model, fleet, limits, direction, anomalies)


def positions(fleet: Fleet, labels: Label | Sequence[Label]) -> Indices:
    """Where the units with these labels are in the fleet."""
    names = fleet.units.cast(pl.String)
    found = []
    for label in [labels] if isinstance(labels, str | int | np.integer) else labels:
        if not len(fleet.unit(label)[0]):
            raise InputError(f"Unit {label} has no readings.")
        found.append(names.index_of(str(label)))
    return np.array(found, np.int64)


@kernel
def _ahead(member: Process, state: State, ages: Array, stress: tuple[Any, Any] | None) -> tuple[Array, Array]:
    later = member.forecast(state if stress is None else at_planned_stress(member, state, *stress), ages)
    return later.level, later.level_var


@double_precision()
def level_quantiles(state: Snapshot, row: int, ages: Floats) -> Floats:
    """The 5, 25, 50, 75 and 95 % points of a unit's level at later ages, in the user's units.

    Members' scales differ, so a mixture's quantiles are read off their pooled, weighted quantiles.
    """
    model = state.model
    pooled = []
    weights = []
    state = state.select([row])
    likeliest = state.filtered.likeliest
    planned = dict(state.fleet.planned)
    ages = exposure_ages(model, likeliest, ages, planned)
    stress = None
    if planned and model.exposure is None:
        stress = likeliest.clock.covariates, jax.tree.map(np.asarray, planned)
    for (member, share), own in zip(model.components, state.states, strict=True):
        level, variance = (np.asarray(part)[:, None] for part in _ahead(bare(member), own, ages, stress))  # pyright: ignore[reportArgumentType]
        if np.isnan(level[0]) or not share:
            continue
        scores = special.ndtri(_NODES) if own.dof is None else special.stdtrit(own.dof, _NODES)
        with np.errstate(invalid="ignore"):  # A steep trend overflows far ahead.
            levels = level + np.sqrt(variance) * scores
        pooled.append(
            levels if member.box_cox is None else np.asarray(bare(member).reading(own.replace(level=levels)))
        )
        weights.append(np.full(len(_NODES), share))
    # Infinite levels would interpolate to NaN.
    values = np.clip(np.concatenate(pooled, axis=1), -_HUGE, _HUGE)
    weight = np.concatenate(weights)
    quantiles = []
    for at_one_age in values:
        order = np.argsort(at_one_age)
        middles = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
        quantiles.append(np.interp(_FAN_LEVELS, middles, at_one_age[order]))
    return np.transpose(quantiles)


def fan(
    state: Snapshot, row: int, limits: Limits, span: float, horizon: float | None
) -> tuple[Floats, Floats]:
    """Ages from a unit's last reading on, and `level_quantiles` at them.

    Without a horizon the fan ends once nearly all of it is past the threshold, or at twice the time that
    its median takes. `span` is the length of the fleet's history.
    """
    now = float(last_readings(state.fleet)[0][row])
    if horizon is None:
        waits = span * np.geomspace(0.1, 10, _FAN_POINTS)
        sign = direction_sign(state.direction)
        levels = level_quantiles(state, row, now + waits)
        past = sign * (levels - limits.level) >= 0
        past |= limits.opposite is not None and sign * (levels - limits.opposite) <= 0
        median, whole = (np.min(waits[reached], initial=np.inf) for reached in (past[2], past.all(axis=0)))
        horizon = min(1.05 * whole, 2 * median) if np.isfinite(median) else span / 2
    # A fan opens as the square root of time, so its points crowd at the start.
    ages = now + horizon * np.linspace(0, 1, _FAN_POINTS) ** 2
    return ages, level_quantiles(state, row, ages)


@double_precision()
def _cdf(state: Snapshot, limits: Limits, times: Floats, failure: Failure) -> Floats:
    scores = state.scores(limits, last_readings(state.fleet)[0], (), times, failure=failure)
    return np.asarray(scores.p_horizon)


class LifeCurve(NamedTuple):
    """A remaining life's CDF at ascending times that cover its density."""

    times: Floats
    cdf: Floats

    def density(self) -> tuple[Floats, Floats]:
        """The middles of the steps, and the mean density over each."""
        return (self.times[1:] + self.times[:-1]) / 2, np.maximum(np.diff(self.cdf), 0) / np.diff(self.times)

    def quantile(self, p: float) -> float:
        return float(np.interp(p, self.cdf, self.times, left=0.0, right=np.inf))

    def bulk(self, share: float) -> float:
        """The time by which this share of the density has passed, the masses at 0 and infinity aside."""
        return float(np.interp(self.cdf[0] + share * np.ptp(self.cdf), self.cdf, self.times))


def life_curves(about: Subject, unit: int, ages: Floats, failure: Failure) -> list[LifeCurve]:
    """A unit's remaining life as it was forecast at each of these ages of its readings."""
    check_question(failure, "accurate", (), None, about.limits)
    state = about.filtered(np.full(len(ages), unit), ages)
    rows = np.repeat(np.arange(len(ages)), _CURVE_POINTS // (STEPS + 1))
    state = state.select(rows)
    limits = some(about.limits, np.full(len(rows), unit))

    def cdf(times: Floats) -> Floats:
        found = _cdf(state, limits, times.reshape(len(rows), -1), failure)
        return np.maximum.accumulate(found.reshape(times.shape), axis=1)

    span = float(np.ptp(about.fleet.times)) or 1.0
    coarse = span * np.geomspace(1e-5, 1e4, _CURVE_POINTS)
    reached = cdf(np.tile(coarse, (len(ages), 1)))
    if np.isnan(reached).any():
        raise InputError(f"The model gives unit {about.fleet.units[unit]} no life. Check the threshold.")
    gained = reached - reached[:, :1]
    first = np.maximum(np.argmax(gained > 2e-4 * gained[:, -1:], axis=1) - 1, 0)
    last = np.maximum(np.argmax(gained >= 0.9995 * gained[:, -1:], axis=1), first + 1)
    times = np.geomspace(coarse[first], coarse[last], _CURVE_POINTS, axis=1)
    return [LifeCurve(*curve) for curve in zip(times, cdf(times), strict=True)]


def check_horizon(horizon: float | None) -> None:
    if horizon is not None and not 0 < horizon < np.inf:
        raise InputError(f"The horizon must be finite and above 0, not {horizon}.")


def moment(fleet: Fleet, as_of: Any) -> tuple[Fleet, Any]:
    """The readings up to `as_of`, and that moment: for a dated fleet, its latest by default."""
    if as_of is None:
        return fleet, None if fleet.origins is None else fleet.latest
    known = fleet.until(fleet.age_at(as_of))
    if not len(known.times):
        raise InputError(f"There is no reading at or before {as_of}.")
    return known, as_of
