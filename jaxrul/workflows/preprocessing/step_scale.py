"""The robust step scale: a fleet's usual steps, measured so that anomalies do not sway them."""

from typing import Any

import numpy as np

from ...kernels.processes.service import UsualSteps
from ..arrays import Floats, Indices, Mask
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import steps
from ..data.sampling import spread_sample

OUTLYING = 5.5
"""A step that is this many of the usual standard deviations off is left out of the scale."""

_COARSE = 0.25  # Readings are coarse if this share of the steps are 0.
_UNITS = 300
_STEPS = 100_000
_CHUNK = 1 << 15  # Steps at a time: few enough to stay in cache.


def measure_steps(fleet: Fleet, devices: Devices) -> UsualSteps | None:
    """The usual steps, or None where readings never change. Hosts agree on the median of theirs."""
    sample = _without_roughest(spread_sample(fleet, _UNITS))
    own = np.full(10, np.nan)
    gaps = steps(sample, sample.times)
    changes = steps(sample, sample.values)
    if len(gaps) > 1 and changes.any() and np.abs(changes).min() < 1e100:
        moves = changes[changes != 0]
        resolution = np.abs(moves).min()
        with np.errstate(over="ignore"):
            some = np.random.default_rng(0).permutation(_apart_from_spikes(gaps, changes, resolution))[
                :_STEPS
            ]
            usual = _from_steps(gaps[some], changes[some], resolution)
        fine = 30 * resolution < usual.noise and len(moves) > len(changes) / 2
        noisy = fine and min(np.mean(moves > 0), np.mean(moves < 0)) > 0.02
        scatter = usual.slope_sd, usual.diffusion, usual.noise
        own[:] = (
            usual.slope,
            *scatter,
            usual.jump,
            *_starting_range(sample, usual),
            usual.setback,
            noisy,
            resolution * (len(moves) < (1 - _COARSE) * len(changes)),
        )
    found = devices.gather(own)
    found = found[~np.isnan(found[:, 0])]
    if not len(found):
        return None
    agreed = np.median(found, axis=0)
    return UsualSteps(
        *agreed[:5],
        firsts=agreed[5:7],
        setback=agreed[7],
        noisy=np.floor(agreed[8]),
        resolution=agreed[9] or None,
    )


def _without_roughest(fleet: Fleet) -> Fleet:
    """A unit on another scale would pass its steps off as the fleet's heavy tail."""
    if len(fleet) < 3:
        return fleet
    rows = np.minimum(
        fleet.offsets[:-1, None] + np.arange(min(fleet.lengths.max(), 400)), fleet.offsets[1:, None] - 1
    )
    with np.errstate(all="ignore"):
        bends = np.sort(np.abs(np.diff(fleet.values[rows], 2)) / (np.diff(rows)[:, 1:] > 0), axis=1)
    if not bends.size:
        return fleet
    counts = np.minimum(fleet.lengths, rows.shape[1]) - 2
    rough = np.where(counts > 10, bends[np.arange(len(fleet)), (0.85 * counts).astype(int) - 1], np.nan)
    if np.count_nonzero(rough > 0) < 3:
        return fleet
    typical = np.quantile(rough[rough > 0], 0.8, method="lower")
    leaps = np.max(np.nan_to_num(bends, posinf=0.0), axis=1)
    return fleet.select(~((rough > 4 * typical) & is_rescaled(leaps / typical, rough / typical)))


def is_rescaled(leap: Any, scatter: Any) -> Any:
    """Whether rough readings cannot be wear. Both sizes are multiples of the fleet's scatter.

    A failing bearing grows rough too. But a new scale begins with a leap that dwarfs the scatter after it.
    """
    return (leap > 12 * scatter) | (scatter > 200)


def _apart_from_spikes(gaps: Floats, changes: Floats, resolution: float) -> Indices:
    """The steps but for those that go far out and straight back. Many such would pass for a heavy tail."""
    misses = changes - np.median(changes / gaps) * gaps
    far = OUTLYING * max(np.median(np.abs(misses)), resolution)
    spike = np.minimum(np.abs(misses[1:]), np.abs(misses[:-1])) > np.maximum(
        far, 2 * np.abs(misses[1:] + misses[:-1])
    )
    return np.flatnonzero(~(np.append(spike, False) | np.append(False, spike)))


def _starting_range(fleet: Fleet, usual: UsualSteps) -> Floats:
    """Where most units start. Wrong first readings do not count, nor a unit far from all the others."""
    heads = fleet.offsets[:-1]
    last = fleet.offsets[1:] - 1
    moved = np.append(np.flatnonzero(np.diff(fleet.values)), len(fleet.values)) + 1
    moved = np.minimum(moved[np.searchsorted(moved, heads, "right")], last)
    leap = np.abs(fleet.values[moved] - fleet.values[heads]) > 2 * OUTLYING * usual.sd(
        fleet.times[moved] - fleet.times[moved - 1]
    )
    rows = np.minimum(
        np.where(leap & (moved > heads + 1), moved, heads)[:, None] + np.arange(7), last[:, None]
    )
    ages = fleet.times[rows] - fleet.times[rows[:, :1]]
    first = fleet.values[rows[:, 0]]
    steady = np.median(fleet.values[rows] - usual.slope * ages, axis=1)
    step = usual.sd(ages[:, 1])
    starts = np.where(np.abs(first - steady) <= OUTLYING * step, first, steady)
    apart = np.abs(starts - np.median(starts))
    return np.quantile(starts[apart <= 6 * np.median(apart) + step], [0.1, 0.9], method="nearest")


def _from_steps(gaps: Floats, changes: Floats, resolution: float) -> UsualSteps:
    """Start from the smallest steps, and take in larger ones for as long as they are not outlying.

    That stops at a gap between wear and anomalies, but follows a heavy tail that has none.
    """
    step = np.median(gaps)
    slope = np.median(changes / gaps)
    length = np.sqrt((1 + gaps / step) / 2)
    scatter = 2.3 * np.quantile(np.abs(changes - slope * gaps) / length, 1 / 3)
    few = 1 + 10 / (len(gaps) - 1)
    usual = UsualSteps(0, 0, 0, 0)
    kept = np.zeros(len(gaps), bool)
    for _ in range(100):
        # Noise and diffusion each get most of the scatter, since either may be all of it.
        part = 0.87 * few * max(scatter, resolution / 2)
        usual = UsualSteps(slope, abs(slope) / 4, part / np.sqrt(step), part)
        # Wear that comes in bursts, or speeds up, strays far more with the slope than against it.
        behind = np.quantile(-np.sign(slope) * (changes - slope * gaps) / length, 0.9) / 1.28
        setback = np.clip((1 + 3 / len(gaps) ** 0.5) * max(behind, resolution / 2) / part * 0.87, 0.4, 1.0)
        usual = usual.replace(setback=setback)
        before = kept
        kept = np.abs(usual.stretched(changes - slope * gaps)) <= OUTLYING * usual.sd(gaps)
        if np.array_equal(before, kept):
            break
        slope = changes[kept].sum() / gaps[kept].sum()
        scatter = np.sqrt(np.mean(((changes - slope * gaps) / length)[kept] ** 2))
    # Wear that comes in bursts has larger ones than a normal law. An exponential tail allows for them.
    misses = np.abs(changes - slope * gaps)[kept]
    edge = np.quantile(misses, 0.95)
    return usual.replace(jump=edge + 9 * np.mean(misses[misses >= edge] - edge))


def are_unusual(fleet: Fleet, usual: UsualSteps, rows: Indices, limit: float = OUTLYING) -> Mask:
    """Whether the step to each of these readings is over `limit` standard deviations off."""
    with np.errstate(over="ignore", invalid="ignore"):
        gaps, changes = (column[rows] - column[rows - 1] for column in (fleet.times, fleet.values))
        return np.abs(usual.stretched(changes - float(usual.slope) * gaps)) > limit * usual.sd(gaps)


def unusual_steps(fleet: Fleet, usual: UsualSteps, limit: float) -> Indices:
    """The readings whose step from their unit's reading before is over `limit` standard deviations off."""
    found = [np.zeros(0, np.int64)]
    least = limit * float(usual.noise * usual.setback)
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(fleet.times) - 1, _CHUNK):
            gaps, changes = (
                np.diff(column[start : start + _CHUNK + 1]) for column in (fleet.times, fleet.values)
            )
            changes -= float(usual.slope) * gaps
            some = start + 1 + np.flatnonzero(np.abs(changes) > least)  # A cheap test first, which few pass.
            found.append(some[are_unusual(fleet, usual, some, limit)])
    rows = np.concatenate(found)
    return rows[fleet.offsets[np.searchsorted(fleet.offsets, rows)] != rows]
