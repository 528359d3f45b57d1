"""Units that are unlike their fleet, in size or in course. None of them may steer the fit for the rest."""

from dataclasses import replace

import numpy as np

from ...kernels.processes import Mixture, Process, Wiener
from ...kernels.processes.service import Season, UsualSteps
from ..arrays import Floats, Indices, Mask
from ..data.fleet import Fleet
from ..data.observed import ends
from ..data.sampling import spread_sample
from ..fitting.data import SMALL
from .settings import SETTINGS

_STEPS = 32  # A unit's size is read off its first steps, before its wear has had time to grow.
_KNOTS = 8  # Its course is its mean level in so many spans of age.
_LEAST_UNITS = 4


def without_idle(fleet: Fleet) -> Fleet:
    """Leave out units that never moved, where others would have many times. They say nothing of wear."""
    first, last = ends(fleet, np.append(0, np.cumsum(np.diff(fleet.values) != 0)))
    moves = last - first
    steps = fleet.lengths - 1
    share = np.nansum(moves) / max(steps[moves > 0].sum(), 1)
    idle = (moves == 0) & (share * steps > _KNOTS)
    return fleet.select(~idle) if idle.any() else fleet


def _first_rows(fleet: Fleet) -> Indices:
    """The rows of each unit's first readings. A short history repeats its last."""
    return np.clip(
        np.minimum(fleet.offsets[:-1, None] + np.arange(_STEPS + 1), fleet.offsets[1:, None] - 1), 0, None
    )


def _step_sizes(fleet: Fleet) -> Floats:
    """The upper quartile of the sizes of each unit's first steps; or if that is 0, the largest."""
    rows = _first_rows(fleet)
    moves = np.sort(np.abs(np.diff(fleet.values[rows])), axis=1)
    sizes = moves[np.arange(len(fleet)), -1 - (rows[:, -1] - rows[:, 0]) // 4]
    return np.where(sizes > 0, sizes, moves[:, -1])


def _first_rates(fleet: Fleet) -> Floats:
    """The median slope between each unit's first readings and those half of them later."""
    rows = _first_rows(fleet)
    half = (rows[:, -1:] - rows[:, :1] + 1) // 2
    later = np.minimum(rows + half, rows[:, -1:])
    with np.errstate(all="ignore"):
        slopes = (fleet.values[later] - fleet.values[rows]) / (fleet.times[later] - fleet.times[rows])
    return np.nanmedian(np.where(np.arange(_STEPS + 1) < half, slopes, np.nan), axis=1)


def unit_sizes(fleet: Fleet) -> Floats | None:
    """The size of each unit's steps, if units differ severalfold in both that and their rate."""
    sample = spread_sample(fleet, SMALL)
    long = sample.select(sample.lengths > _KNOTS)
    if len(long) < max(2, len(sample) / 2):
        return None
    ways = np.ones(1) if long.thresholds is None else long.thresholds - ends(long, long.values)[0]
    # Units that have as far to go share more than a shape, unless their rates are very far apart.
    needed = SETTINGS.unlike_sizes ** (1 if _spread(ways) > SETTINGS.unlike_sizes else 2)
    steps = _step_sizes(long)
    if min(_spread(steps), _spread(_first_rates(long))) < needed and not _has_odd_size(steps, np.abs(ways)):
        return None
    sizes = _step_sizes(fleet)
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]))


def _has_odd_size(steps: Floats, ways: Floats) -> bool:
    """Whether some unit's steps and its way to the threshold are both far from the median's, on one side."""
    with np.errstate(all="ignore"):
        ratios = np.broadcast_arrays(steps / np.median(steps), ways / np.median(ways))
    low = np.min(ratios, axis=0)
    high = np.max(ratios, axis=0)
    return bool(np.any((low > SETTINGS.odd_size) | ((high < 1 / SETTINGS.odd_size) & (low > 0))))


def _spread(numbers: Floats) -> float:
    """The typical factor by which they differ from their median. Of four or more, the oddest is left out."""
    logs = np.log(np.abs(numbers[numbers != 0]))
    if len(logs) < 2:
        return 1.0
    apart = np.sort(np.abs(logs - np.median(logs)))
    return float(np.exp(np.mean(apart[:-1] if len(apart) >= _LEAST_UNITS else apart)))


def in_own_sizes(fleet: Fleet, sizes: Floats) -> Fleet:
    """Each unit's readings and threshold in its own size, and from the mean of its first and last."""
    centres = np.mean(ends(fleet, fleet.values), axis=0)
    values = (fleet.values - centres.repeat(fleet.lengths)) / sizes.repeat(fleet.lengths)
    thresholds = None if fleet.thresholds is None else (fleet.thresholds - centres) / sizes
    return replace(fleet, values=values, thresholds=thresholds)


def of_any_size(model: Process, sizes: Floats) -> Mixture:
    """From a fit to readings in their own sizes, the model in which each unit's readings tell its size.

    That is the normal-gamma prior, whose scale starts from the smallest unit's and has next to no weight.
    A unit's rate is then its own: the prior says only that it is not far beyond the unit's scatter.
    """
    least = sizes.min()
    dof = least / sizes.max() / SETTINGS.odd_size

    def sized(member: Wiener) -> Wiener:
        return Wiener(
            drift=least * member.drift,
            diffusion=least * member.diffusion,
            drift_cov=least**2 * SETTINGS.wide_variance * (member.drift_cov + member.drift**2),
            noise=least * member.noise,
            trend=member.trend,
            dof=dof,
            skew=member.skew,
            bend=None if member.bend is None else member.bend / least,
            direction=member.direction,
            time_unit=member.time_unit,
            season=season,
            usual_steps=usual and UsualSteps(0, 0, 0, 0, noisy=usual.noisy, held=usual.held),
        )

    usual = model.usual_steps
    season = None
    if model.season is not None and (cycle := model.season.cycle) is not None:
        most = sizes.max() / least
        cycle = cycle.replace(
            shape=least * cycle.shape,
            size_sd=most,
            slope=least * cycle.slope,
            slope_sd=sizes.max() * np.hypot(cycle.slope, cycle.slope_sd),
            diffusion=least * cycle.diffusion,
            noise=least * cycle.noise,
        )
        season = Season([], [], [], cycle)
    kept = [(one, weight) for one, weight in model.components if type(one) is Wiener]
    weights = np.array([weight for _, weight in kept])
    return Mixture([sized(one) for one, _ in kept], weights / weights.sum())


def keep_course(fleet: Fleet, sign: int) -> Mask:
    """False for the few units that stray far further from the fleet's median path than the others do.

    Each is compared with its own multiple of that path, over the ages that most units were read at. One that
    has had large steps from the start may stray in proportion. Where several speed up, they show what the
    rest may do, and are kept.
    """
    kept = np.ones(len(fleet), bool)
    if len(fleet) < _LEAST_UNITS:
        return kept
    first, last = np.nanmedian(ends(fleet, fleet.times), axis=1)
    inside = (fleet.times >= first) & (fleet.times <= last) & (last > first)
    spans = np.minimum((fleet.times[inside] - first) / (last - first or 1) * _KNOTS, _KNOTS - 1).astype(int)
    cells = np.repeat(_KNOTS * np.arange(len(fleet)), fleet.lengths)[inside] + spans
    counts, ages, levels = (
        np.bincount(cells, column, _KNOTS * len(fleet)).reshape(-1, _KNOTS)
        for column in (None, fleet.times[inside], fleet.values[inside])
    )
    read = np.flatnonzero(np.all(counts > 0, axis=1))
    if len(read) < _LEAST_UNITS:
        return kept
    ages = ages[read] / counts[read]
    rates = np.diff(levels[read] / counts[read]) / np.diff(ages)
    paths = np.cumsum(np.pad(rates * np.diff(np.median(ages, axis=0)), [(0, 0), (1, 0)]), axis=1)
    paths -= paths.mean(axis=1, keepdims=True)
    shapes = np.column_stack([np.median(paths, axis=0), np.arange(_KNOTS) - (_KNOTS - 1) / 2])
    misses = paths - paths @ shapes @ np.linalg.pinv(shapes)
    steps = _step_sizes(fleet)[read]
    sizes = np.linalg.norm(misses, axis=1) / np.maximum(steps / (np.median(steps) or np.inf), 1.0)
    kept[read] = sizes <= SETTINGS.straying * np.median(sizes) + np.finfo(float).eps ** 0.5 * np.ptp(paths)
    speeding = ~kept[read] & (sign * misses[:, -1] > 0)
    kept[read[speeding]] = np.count_nonzero(speeding) > max(2, SETTINGS.rare_share * len(read))
    return kept
