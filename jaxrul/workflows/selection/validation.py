"""Validation forecasts of held-out units, on which candidate models are compared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels import special
from ...kernels.arrays import kernel
from ...kernels.failure import FailureRule
from ...kernels.life.tangent import tangent_cdf
from ...kernels.parameters import Numbers
from ...kernels.processes import Wiener
from ...kernels.processes.shared import shared_form
from ...kernels.state import State
from ..arrays import Floats, Indices, Mask
from ..batching.chunks import SMALL_SHAPE, put, take
from ..batching.programs import unoptimised
from ..data.fleet import Fleet
from ..data.observed import ends, first_reading_past
from ..fitting.filtering import filter_fleet
from .uncertainty import on_scale

_POINTS = 96


class Validation(NamedTuple):
    """Each forecast asks of one unit, from part of its history, a row of yes-or-no questions.

    For a life they are "has it crossed `targets` by `steps` from now?", and for a level "is the reading
    at `steps` past `targets`?". The weighted sum of squared errors is the forecast's CRPS.
    """

    units: Indices
    seen: Fleet
    steps: Floats  # (forecast, point)
    targets: Floats
    answers: Floats
    weights: Floats
    of_life: bool

    def select(self, rows: Indices) -> "Validation":
        questions = (one[rows] for one in (self.steps, self.targets, self.answers, self.weights))
        return Validation(self.units[rows], self.seen.select(rows), *questions, of_life=self.of_life)

    def crps(self, probabilities: Floats, rows: Mask | slice = slice(None)) -> float:
        """The mean CRPS of these rows: as a share of life, or of a typical range of readings."""
        return float(np.mean(np.sum((probabilities - self.answers) ** 2 * self.weights, axis=1)[rows]))


def life_validation(fleet: Fleet, thresholds: Floats, sign: int, shares: tuple[float, ...]) -> Validation:
    """A unit that never reaches its threshold is asked when it reaches the furthest level that it did."""
    born, _ = ends(fleet, fleet.times)
    furthest = sign * np.maximum.reduceat(sign * fleet.values, fleet.offsets[:-1])
    targets = np.where(sign * thresholds < sign * furthest, thresholds, furthest)
    failed = first_reading_past(fleet, targets, sign, interpolate=True)
    units, share = (
        grid.ravel() for grid in np.meshgrid(np.flatnonzero(failed > born), shares, indexing="ij")
    )
    life = (failed - born)[units]
    seen = fleet.select(units).until(born[units] + share * life)
    truth = failed[units] - ends(seen, seen.times)[1]
    # An error counts up to a whole life, so that one wild forecast does not decide everything.
    edges = (truth + life)[:, None] * np.linspace(0, 1, _POINTS + 1) ** 1.5
    answers = np.clip((edges[:, 1:] - truth[:, None]) / np.diff(edges), 0, 1)
    steps = (edges[:, 1:] + edges[:, :-1]) / 2
    weights = np.diff(edges) / life[:, None]
    targets = np.repeat(targets[units, None], _POINTS, 1)
    return Validation(units, seen, steps, targets, answers, weights, True)


def level_validation(fleet: Fleet, sign: int, shares: tuple[float, ...]) -> Validation:
    """Each unit is asked for its last reading."""
    born, end = ends(fleet, fleet.times)
    _, final = ends(fleet, fleet.values)
    units, share = (grid.ravel() for grid in np.meshgrid(np.arange(len(fleet)), shares, indexing="ij"))
    seen = fleet.select(units).until(born[units] + share * (end - born)[units])
    steps = np.repeat((end[units] - ends(seen, seen.times)[1])[:, None], _POINTS, 1)
    ranges = np.subtract(*(f.reduceat(fleet.values, fleet.offsets[:-1]) for f in (np.maximum, np.minimum)))
    even = np.linspace(-1, 1, _POINTS + 1)
    edges = even * np.abs(even)
    offsets = (edges[1:] + edges[:-1]) / 2
    targets = final[units, None] + sign * np.sqrt(np.mean(ranges**2)) * offsets
    answers = np.tile(offsets < 0, (len(units), 1)).astype(float)
    weights = np.tile(np.diff(edges), (len(units), 1)).astype(float)
    return Validation(units, seen, steps, targets, answers, weights, False)


@kernel
def _level_probabilities(model: Wiener, state: State, steps: Floats, targets: Floats, sign: Numbers) -> Array:
    later = model.forecast(state, state.time + steps[:, 0])
    sd = jnp.sqrt(later.level_var + model.noise**2)
    return special.cdf(sign * (later.level - model.transform(targets.T)) / sd).T


@unoptimised()
def forecast_probabilities(validation: Validation, models: list[Wiener], which: Indices, sign: int) -> Floats:
    """The answers' probabilities, with forecast i made by `models[which[i]]`."""
    probabilities = np.empty(validation.steps.shape)
    size = SMALL_SHAPE[0]
    way = np.asarray(float(sign))
    for index, model in enumerate(models):
        rows = np.flatnonzero(which == index)
        (states,) = filter_fleet(model, validation.seen.select(rows))
        shared = shared_form(model)
        for start in range(0, len(rows), size):
            at = np.arange(len(rows))[start : start + size]
            state = take(states, at, size)
            steps, targets = take((validation.steps, validation.targets), rows[at], size)
            if validation.of_life:
                found = tangent_cdf(shared.future(state, FailureRule(targets[:, 0], way)), steps)  # pyright: ignore[reportArgumentType]
            else:
                found = _level_probabilities(shared, state, steps, targets, way)
            put(probabilities, rows[at], found)
    return np.nan_to_num(probabilities, nan=0.0)


def lognormal_probabilities(validation: Validation, medians: Floats, spreads: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(np.log(validation.steps / medians[:, None]) / spreads[:, None])


def crossing_gaps(fleet: Fleet, model: Wiener, sign: int) -> Floats:
    """How far short of its threshold each unit's filtered level is, when its readings first reach it."""
    assert fleet.thresholds is not None
    crossing = first_reading_past(fleet, fleet.thresholds, sign, interpolate=True)
    units = np.flatnonzero(crossing > ends(fleet, fleet.times)[0])
    after = first_reading_past(fleet, fleet.thresholds, sign)[units]
    seen = fleet.select(np.tile(units, 2)).until(np.append(np.nextafter(after, -np.inf), after))
    ages = ends(seen, seen.times)[1]
    values = ends(seen, seen.values)[1]
    early, late = sign * (on_scale(model, values) - filter_fleet(model, seen)[0].level).reshape(2, -1)
    share = (after - crossing[units]) / (after - ages[: len(units)])
    return share * early + (1 - share) * late
