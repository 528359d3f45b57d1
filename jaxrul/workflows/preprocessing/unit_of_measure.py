"""Stretches of readings on another scale than the fleet's: a changed unit of measure, or a broken sensor."""

import numpy as np

from ...kernels.processes.service import UsualSteps
from ..arrays import Floats, Indices
from ..data.fleet import Fleet
from ..data.sampling import spread_sample
from ..errors import InputError
from ..notes import Note
from .step_scale import OUTLYING, is_rescaled

# In the usual standard deviations: the leap that begins such a stretch, and its median scatter.
_LEAP = 15.0
_SCATTER = 2.5
_UNITS = 100
_LEAST_FACTOR = 2.1
_WINDOW = 8  # Steps that show such scatter,
_CALM = 5  # and that show its end.


def _stretch(times: Floats, values: Floats, usual: UsualSteps) -> slice | None:
    """Scatter that begins at once and lasts. Wear that speeds up does so by degrees, and smoothly."""
    gaps = np.diff(times)
    changes = np.diff(values)
    sizes = np.abs(changes - usual.slope * gaps) / usual.sd(gaps)
    for at in np.flatnonzero(sizes[: -_WINDOW // 2] > _LEAP):
        before = sizes[max(at - _WINDOW, 0) : at]
        after = slice(at + 1, min(at + 1 + _WINDOW, len(gaps)))
        misses = changes[after] - np.median(changes[after] / gaps[after]) * gaps[after]
        since = times[after] - times[at]
        away = np.abs(values[after] - values[at] - usual.slope * since) > OUTLYING * usual.sd(since)
        abrupt = sizes[at] > 6 * before.max(initial=0.0) and np.count_nonzero(~away) < 2
        scatter = np.median(np.abs(misses) / usual.sd(gaps[after]))
        if abrupt and scatter > _SCATTER and is_rescaled(sizes[at], scatter):
            calm = np.flatnonzero(np.convolve(sizes[at:] < _SCATTER, np.ones(_CALM), "valid") == _CALM)
            return slice(at + 1 if at else 0, at + calm[0] if len(calm) else len(times))
    return None


def check_one_unit_of_measure(fleet: Fleet) -> None:
    """Raises if over a third of the units have their readings, and their steps, multiplied alike."""
    sample = spread_sample(fleet, _UNITS)
    near = np.arange(-_WINDOW // 2, _WINDOW // 2 + 1)
    with np.errstate(all="ignore"):
        logs = np.diff(np.log(np.abs(sample.values)))
        leaps = np.flatnonzero(np.abs(logs) > np.log(_LEAST_FACTOR))
        units = np.searchsorted(sample.offsets, leaps, "right") - 1
        inside = (leaps + near[0] >= sample.offsets[units]) & (
            leaps + near[-1] + 1 < sample.offsets[units + 1]
        )
        leaps = leaps[inside]
        units = units[inside]
        alone = np.sum(~(np.abs(logs[leaps[:, None] + near]) < 0.25), axis=1) == 1
        # A renewal multiplies them too, but back to where the unit began.
        alone &= np.abs(np.log(np.abs(sample.values[leaps + 1] / sample.values[sample.offsets[units]]))) > 0.4
        leaps = leaps[alone]
        units = units[alone]
        if not len(leaps):
            return
        factor = np.quantile(logs[leaps], 0.5, method="lower")
        alike = np.abs(logs[leaps] - factor) < 0.1
        sizes = np.abs(np.diff(sample.values))[leaps[alike, None] + near]
        # A recalibration leaves the steps as large as they were.
        scaled = abs(np.log(sizes[:, near > 0].mean() / sizes[:, near < 0].mean()) / factor - 1) < 0.3
    count = len(set(units[alike]))
    if scaled and count > max(len(sample) / 3, 1):
        unit = sample.units[int(units[alike][0])]
        row = leaps[alike][0] + 1
        raise InputError(
            f"The unit of measure seems to change: readings of {count} of {len(sample)} units are multiplied "
            f"by about {np.exp(factor):.3g}, as unit {unit} goes from {sample.values[row - 1]:g} to "
            f"{sample.values[row]:g} at age {sample.times[row]:g}. Put all readings on the threshold's "
            "scale. If that is wear, give --no-anomalies (in Python, anomalies=False)."
        )


def on_one_scale(fleet: Fleet, usual: UsualSteps, unusual: Indices) -> tuple[Fleet, list[str]]:
    """The fleet without such stretches, and a note on them. If a third of units have one, they are wear."""
    units, counts = np.unique(np.searchsorted(fleet.offsets, unusual, "right") - 1, return_counts=True)
    found: dict[int, slice] = {}
    for unit in units[counts > 2].tolist():
        rows = slice(*fleet.offsets[unit : unit + 2])
        with np.errstate(over="ignore", invalid="ignore"):
            stretch = _stretch(fleet.times[rows], fleet.values[rows], usual)
            if stretch:
                found[unit] = slice(rows.start + stretch.start, rows.start + stretch.stop)
    if not 0 < 3 * len(found) <= len(fleet):
        return fleet, []
    keep = np.ones(len(fleet.times), bool)
    for rows in found.values():
        keep[rows] = False
    kind = (
        "Check the sensor and the unit of measure of unit {units:names}: {count:reading} scatter far more "
        "than the fleet's. The fit leaves them out, but the unit's own life rests on them."
    )
    return fleet.where(keep), [
        Note(kind, units=fleet.units.gather(list(found)).to_list(), count=np.sum(~keep))
    ]
