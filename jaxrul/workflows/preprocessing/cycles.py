"""Finds a swing that recurs in each unit's readings, at any period and in any shape, and takes it out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.processes.cycle import Cycle
from ...kernels.scoring.cycles import unread_phases, without_cycle
from ..arrays import Floats, Indices
from ..batching.chunks import map_units
from ..batching.padding import length_classes
from ..data.fleet import Fleet
from ..data.observed import ends, steps
from ..data.padded import rectangle
from ..data.sampling import spread_sample

_PHASES = 64  # The most that a shape has. As many units are looked at, and filtered at a time.
_GRID = 50_000  # The most even steps in all their histories together.
_LEAST_CYCLES = 2.5
_EVIDENCE = 3.0
_RARE = 0.02  # The share of readings at either end that may be wild.
_LEAST_SHARE = (
    0.2  # Of a history, for a lag to span; and of a size or a rate, for the next unit's to differ by.
)


class _Unit(NamedTuple):
    times: Floats  # Since its first reading.
    values: Floats  # With wild ones drawn in.
    residuals: Floats  # From a parabola.


class _Period(NamedTuple):
    time: float
    steps: int  # The usual number of readings in it.


def _fenced(values: Floats) -> Floats:
    low, high = np.quantile(values, [_RARE, 1 - _RARE], method="nearest")
    return np.clip(values, low - (high - low) / 2, high + (high - low) / 2)


def _unit(times: Floats, values: Floats) -> _Unit:
    parabola = np.polynomial.Polynomial.fit(times, _fenced(values), 2)(times)
    residuals = _fenced(values - parabola)
    return _Unit(times - times[0], parabola + residuals, residuals)


def _robust_sd(values: Floats) -> float:
    return float(1.5 * np.median(np.abs(values - np.median(values)))) if len(values) else 0.0


def _dissimilarity(places: Indices, values: Floats, count: int) -> Floats:
    """The variogram at each of `count` lags from 0, over its mean at shorter ones, as YIN has it for pitch.

    That is 2 for a random walk, 1 for noise, and near 0 at the period of a cycle. It is NaN for no pairs.
    """
    size = 1 << (2 * count).bit_length()
    ones, totals, squares = (np.fft.rfft(np.bincount(places, values**n), size) for n in (0, 1, 2))
    pairs = np.fft.irfft(np.abs(ones) ** 2)[:count]
    sums = np.fft.irfft(2 * (ones.conj() * squares).real - 2 * np.abs(totals) ** 2)[:count]
    # A lag that only a few readings span, as a weekend's, would dip by chance.
    known = (pairs > len(places) * _LEAST_SHARE) & (np.arange(count) > 0)
    with np.errstate(all="ignore"):
        variogram = np.where(known, np.maximum(sums, 0.0) / pairs, np.nan)
        return variogram / (np.nancumsum(variogram) / np.cumsum(known))


def _period(units: list[_Unit], gap: float) -> _Period | None:
    """The shortest lag after which most units repeat themselves.

    Few cycles of a slow swing could be a random walk's, so steps that repeat too count as further evidence.
    """
    places = [np.rint(unit.times / gap).astype(int) for unit in units]
    lags = np.maximum(np.arange(max(own[-1] for own in places)), 1)
    curves = [
        [
            _dissimilarity(own, unit.residuals, len(lags)),
            _dissimilarity(own[1:], np.diff(unit.residuals), len(lags)),
        ]
        for own, unit in zip(places, units, strict=True)
    ]
    medians = np.ma.median(np.ma.masked_invalid(curves), axis=0).filled(2.0)
    curve, of_steps = np.maximum(medians, np.finfo(float).eps)
    span = np.median([own[-1] for own in places])
    evidence = -np.log(curve * np.minimum(of_steps, 1.0)) * np.sqrt(len(units) * span / lags)
    evidence *= np.maximum(1 - 2 / lags, 0.0) ** 2  # A few readings are easily matched by chance.
    clear = (curve < 0.5) & (lags * _LEAST_CYCLES <= span) & (evidence > _EVIDENCE)
    if not clear.any():
        return None
    # Multiples of the period dip as deeply, give or take the rounding of lags.
    first = int(np.argmax(clear & (curve <= np.sqrt(curve[clear].min()))))
    lag = first + np.argmin(curve[first : first + first // 2])
    most = int((1 - _LEAST_SHARE) * span / lag)
    for multiple in np.geomspace(2, most, most.bit_length()).round():  # Each gives one more binary digit.
        near = np.abs(lags - multiple * lag) < lag / 2
        best = np.argmin(np.where(near, curve, np.inf))
        lag = best / multiple if curve[best] < 1 else lag
    return _Period(float(lag * gap), round(lag))


def _swing_of(unit: _Unit, period: float) -> tuple[Floats, Floats]:
    """The times that have half a period on both sides, and the readings then less that period's mean."""
    areas = np.diff(unit.times) * (unit.residuals[1:] + unit.residuals[:-1]) / 2
    inner = (unit.times >= period / 2) & (unit.times <= unit.times[-1] - period / 2)
    times = unit.times[inner]
    before, after = (
        np.interp(times + side * period / 2, unit.times, np.append(0.0, np.cumsum(areas))) for side in (-1, 1)
    )
    return times, unit.residuals[inner] - (after - before) / period


def _median_shape(knots: Indices, swings: Floats, count: int) -> Floats:
    """The median swing at each knot, with straight lines across those that have none."""
    from scipy.ndimage import median

    seen = np.unique(knots)
    shape = np.interp(np.arange(count), seen, median(swings, knots, seen), period=count)
    return shape - shape.mean()


def _aligned(shape: Floats, knots: Indices, swings: Floats) -> tuple[int, float]:
    """The phase and the size at which a shape fits one unit's swings best."""
    count = len(shape)
    shifted = shape[np.add.outer(np.arange(count), np.arange(count)) % count]
    products = shifted @ np.bincount(knots, swings, count)
    squares = shifted**2 @ np.bincount(knots, minlength=count) + np.finfo(float).tiny
    phase = int(np.argmax(products / np.sqrt(squares)))
    return phase, products[phase] / squares[phase]


def _fit(units: list[_Unit], period: _Period) -> Cycle | None:
    """Align the units with one shape and average them, in turn."""
    # Readings that keep in step with the cycle show only so many of its phases.
    count = np.median([len(np.unique(np.rint(unit.times / period.time * _GRID) % _GRID)) for unit in units])
    count = int(np.clip(count, 2, _PHASES))

    def knots_at(times: Floats) -> Indices:
        return np.rint(times / period.time * count).astype(int) % count

    units = [unit for unit in units if len(_swing_of(unit, period.time)[0]) > 2]
    times, swings = zip(*(_swing_of(unit, period.time) for unit in units), strict=True)
    knots = list(map(knots_at, times))
    typical = np.argsort([np.var(one) * len(one) for one in swings])[len(units) // 2]
    shape = _median_shape(knots[typical], swings[typical], count)
    fits = []
    for _ in range(2):
        fits = [_aligned(shape, *own) for own in zip(knots, swings, strict=True)]
        usual = np.median([size for _, size in fits])
        fits = [(phase, size / usual) for phase, size in fits] if usual > 0 else []
        scaled = [
            ((knots[at] + phase) % count, swings[at] / size)
            for at, (phase, size) in enumerate(fits)
            if size > 0.5
        ]
        if not scaled:
            return None
        shape = _median_shape(*map(np.concatenate, zip(*scaled, strict=True)), count)

    if count > period.steps:  # Resets that come a little early or late interleave at their edge.
        shape = np.median([np.roll(shape, step) for step in (-1, 0, 1)], axis=0)

    rows = []
    for unit, own_times, own_swings, (phase, size) in zip(units, times, swings, fits, strict=True):
        wear = unit.values - size * shape[(knots_at(unit.times) + phase) % count]
        turn = ((own_times - own_times[0]) // period.time).astype(int)
        fitted = shape[(knots_at(own_times) + phase) % count]
        sizes = np.bincount(turn, fitted * own_swings) / (np.bincount(turn, fitted**2) + shape.var())
        over_period = np.interp(own_times + period.time / 2, unit.times, wear)
        over_period -= np.interp(own_times - period.time / 2, unit.times, wear)
        change = np.median(np.abs(np.diff(sizes[:-1]))) if len(sizes) > 2 else 0.0
        rows.append((size, np.mean(over_period), change, _robust_sd(over_period), _robust_sd(np.diff(wear))))
    sizes, rises = np.transpose(rows)[:2]
    change, wander, step = np.median(rows, axis=0)[2:]
    noise = max(step / np.sqrt(2), np.ptp(shape) / count**2)
    # Waves that the noise could have made would be a false pattern, and would add to the peak.
    waves = np.fft.rfft(shape)
    real = np.abs(waves) / count > _EVIDENCE * noise / np.sqrt(sum(map(len, swings)))
    return Cycle(
        period=period.time,
        shape=np.fft.irfft(waves * real, count),
        size_sd=np.hypot(sizes.std(), _LEAST_SHARE),
        size_change=change,
        slope=rises.mean() / period.time,
        slope_sd=np.hypot(rises.std(), _LEAST_SHARE * rises.mean()) / period.time,
        diffusion=wander / np.sqrt(period.time),
        noise=noise,
    )


def find_cycle(fleet: Fleet) -> Cycle | None:
    """The cycle that most units have gone through several times, or None."""
    sample = spread_sample(fleet.select(np.flatnonzero(fleet.lengths > 2 * _EVIDENCE)), _PHASES)
    if not len(sample) or not np.isfinite(np.abs(sample.values).max() ** 2):
        return None
    longest = np.ptp(ends(sample, sample.times), axis=0).max()
    gap = max(float(np.median(steps(sample, sample.times))), longest / _GRID)
    sample = spread_sample(sample, max(1, int(_GRID * gap / longest)))
    columns = (np.split(column, sample.offsets[1:-1]) for column in (sample.times, sample.values))
    units = list(map(_unit, *columns))
    period = _period(units, gap)
    cycle = period and _fit(units, period)
    moves = np.abs(steps(sample, sample.values))
    # Rounding makes a sawtooth of steady wear, too.
    return cycle if cycle and np.ptp(cycle.shape) > 2 * moves[moves > 0].min(initial=np.inf) else None


def without_swing_of(cycle: Cycle, fleet: Fleet) -> Fleet:
    """The readings less their swing, as `Scorer` takes it out."""
    values = fleet.values.copy()

    def work(units: Indices, rows: int) -> Indices:
        lengths = fleet.lengths[units]
        parts = -(-max(lengths.max(), 1) // _PHASES)
        state = unread_phases(cycle, rows)
        cleared = []
        for part in np.split(np.array(rectangle(fleet, units, rows, parts * _PHASES)), parts, axis=2):
            state, own, _ = without_cycle(cycle, state, part[0], part[1], False)
            cleared.append(own)
        own, places = np.nonzero(np.arange(parts * _PHASES) < lengths[:, None])
        values[fleet.offsets[units][own] + places] = np.hstack(cleared)[own, places]
        return lengths

    map_units(work, [(units, min(len(fleet), 16)) for units in length_classes(fleet.lengths)], len(fleet))
    return replace(fleet, values=values)
