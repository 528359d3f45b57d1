"""Fits the `Analogue` member: a regression of the life left on the situations that failed units were in."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...kernels.processes.analogue import (
    POINTS,
    Analogue,
    AnalogueState,
    Precedents,
    Situation,
    first_guesses,
    likeness,
    situation,
)
from ..arrays import Floats, Indices
from ..data.fleet import Fleet
from ..data.observed import ends
from ..fitting.filtering import filter_fleet
from .settings import SETTINGS

_LEAST_UNITS = 3
_CONSTANT_VARIANCE = 100.0  # A vague prior on the regression's constant term.


def _situations(base: Analogue, seen: Fleet, sign: int, reach: float) -> Situation:
    (state,) = filter_fleet(base, seen)
    assert isinstance(state, AnalogueState)
    return situation(state, seen.thresholds, sign, reach)


class Learnt(NamedTuple):
    model: Analogue
    held_out: Floats  # (unit, point): the weights with each unit left out,
    offsets: Floats  # and the change in the constant.

    def held_out_lives(self, seen: Fleet, units: Indices) -> tuple[Floats, Floats]:
        """The median and log spread of lives forecast without their own unit, or NaN with no precedent."""
        past = self.model.precedents
        now = _situations(self.model, seen, int(np.sign(past.reach)), abs(past.reach))
        mean, sd, known = past.forecast(now.features, self.held_out[units])
        return np.where(known & now.running, now.age * np.exp(mean + self.offsets[units]), np.nan), sd


def _regression(
    covariance: Floats, targets: Floats, guesses: Floats, units: Indices, fleet_size: int
) -> tuple[Floats, Floats, Floats, float]:
    """The average over noise levels and prior means, weighted by their leave-one-unit-out errors.

    Returns:
        The coefficients; each row's error and each unit's coefficients, with that unit left out; and the
        weight of the second prior mean.
    """
    # Early in a life less can be known, so those rows count for less.
    weight = (1 + np.exp(-targets)) * np.mean(1 / (1 + np.exp(-targets)))
    groups = [np.flatnonzero(units == unit) for unit in np.unique(units)]
    scores = []
    fits = []
    for noise in SETTINGS.regression_noises:
        inverse = np.linalg.inv(covariance + _CONSTANT_VARIANCE + np.diag(noise / weight**2))
        solved = inverse @ (targets[:, None] - guesses)
        error = np.empty_like(solved)
        held = np.tile(solved, (fleet_size, 1, 1))
        for rows in groups:  # Leaving a unit out has a closed form.
            error[rows] = np.linalg.solve(inverse[np.ix_(rows, rows)], solved[rows])
            held[units[rows[0]]] -= inverse[:, rows] @ error[rows]
        penalty = SETTINGS.flexibility_penalty * np.log1p(1 / noise)
        scores.append(-2 * len(groups) * np.log(weight @ np.abs(error) + 1e-12) - penalty)
        fits.append((solved, error, held))
    shares = np.exp(np.array(scores) - np.max(scores))
    shares /= shares.sum()
    solved, error, held = (np.einsum("ng,n...g->...", shares, one) for one in zip(*fits, strict=True))
    return solved, error, held, shares[:, 1].sum()


def learn(base: Analogue, fleet: Fleet, lives: Floats, sign: int) -> Learnt | None:
    """Regress on situations from all through each unit's life. `lives` are the ages at failure, or NaN."""
    born, first = (ends(fleet, column)[0] for column in (fleet.times, fleet.values))
    known = np.flatnonzero(lives > born)
    if len(known) < _LEAST_UNITS or born.min() < 0 or fleet.thresholds is None:
        return None
    each = min(POINTS // len(known), 16)
    # From 10 to 97 % of each life, staggered between units by the golden ratio.
    shares = 0.1 + 0.87 * (np.arange(each) + (0.618 * known[:, None]) % 1) / each
    units = known.repeat(each)
    reach = float(np.median(np.abs(fleet.thresholds - first)[known]))
    seen = fleet.select(units).until((born[known, None] + shares * (lives - born)[known, None]).ravel())
    now = _situations(base, seen, sign, reach)
    kept = now.running & np.append(True, (np.diff(now.age) != 0) | (np.diff(units) != 0))
    features = now.features[kept]
    units = units[kept]
    count = len(np.unique(units))
    if count < _LEAST_UNITS:
        return None
    targets = np.log(lives[units] / now.age[kept] - 1)
    centre = features.mean(axis=0)
    spread = features.std(axis=0) + 1e-6
    usual = np.median(targets - features[:, 1] + features[:, 0])
    points = (features - centre) / spread
    covariance, near = likeness(points, points)
    guesses = np.stack(first_guesses(features, usual), axis=1)
    solved, error, held, own_share = _regression(covariance, targets, guesses, units, len(fleet))

    sizes = np.abs(error) + 1e-6
    pooling = 0.5 * len(targets) / count
    near = np.where(units[:, None] == units, 0.0, near)
    local = (near @ sizes + pooling * sizes.mean()) / (near.sum(axis=1) + pooling)
    # The standard deviation of the normal law that holds 90 % of the errors where they do.
    sd = np.quantile(sizes / local, 0.9) / NormalDist().inv_cdf(0.95)
    width = SETTINGS.regression_width * sd * (1 + 1 / count)
    spare = POINTS - len(targets)
    limits = fleet.thresholds[known]
    precedents = Precedents(
        points=np.pad(points, [(0, spare), (0, 0)]),
        weights=np.pad(solved, (0, spare)),
        errors=np.pad(sizes, (0, spare), constant_values=-1),
        centre=centre,
        spread=spread,
        offset=_CONSTANT_VARIANCE * solved.sum(),
        usual=usual,
        own_share=own_share,
        pooling=pooling,
        width=width,
        reach=sign * reach,
        thresholds=[limits.min(), limits.max()],
    )
    model = base.replace(precedents=precedents)
    return Learnt(
        model, np.pad(held, [(0, 0), (0, spare)]), _CONSTANT_VARIANCE * (held.sum(axis=1) - solved.sum())
    )
