"""The readings on which `auto` fits and tests its candidates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.failure import Direction
from ..arrays import Indices
from ..data.fleet import Fleet
from ..data.observed import ends, first_reading_past, positions
from .settings import SETTINGS
from .validation import Validation, level_validation, life_validation


def until_failed(fleet: Fleet, sign: int) -> Fleet:
    """Each unit's readings up to its first at the threshold."""
    if fleet.thresholds is None:
        return fleet
    ends = first_reading_past(fleet, fleet.thresholds, sign)
    if np.all(np.isnan(ends)):
        return fleet
    kept = fleet.until(np.nan_to_num(ends, nan=np.inf)).lengths
    # A unit that fails within its first few readings would leave nothing to learn from.
    return fleet.until(np.where((kept > 3) & ~np.isnan(ends), ends, np.inf))


def thinned(fleet: Fleet, most: int) -> tuple[Fleet, int]:
    """At most `most` evenly spaced readings of each unit, and how many each is the mean of.

    A dense history is averaged in blocks, so that its noise does not hide its wear. A block is a quarter of
    the gap between readings, since the mean of a whole gap would hide a third of the diffusion.
    """
    lengths = fleet.lengths
    strides = -(-(lengths - 1) // (most - 1))
    width = max(int(np.median(strides)) // 4, 1)
    width = width if np.all(lengths >= 3 * width) else 1
    position = positions(fleet)
    last = np.repeat(lengths - width, lengths)
    stride = np.repeat(np.maximum(strides, width), lengths)
    kept = ((position % stride == 0) & (position + width <= last)) | (position == last)
    rows = np.flatnonzero(kept)[:, None] + np.arange(width)
    times = fleet.times[rows].mean(axis=1)
    return replace(fleet.where(kept), times=times, values=fleet.values[rows].mean(axis=1)), width


class Split(NamedTuple):
    """A sample, its validation forecasts, and what is held out of the fits that forecast them.

    Where most units have failed, that is a fold of units. Otherwise lives lie beyond every age that was
    seen, so it is the later ages: fit 0 has every reading, and fit 1 only those up to `early`.
    A lone unit has nothing held out, and no forecasts.
    """

    sample: Fleet
    dense: Fleet  # The same units, with every reading.
    sign: int
    crossed: int  # The units that reach their threshold.
    censored: bool  # Whether most units have yet to fail.
    validation: Validation
    fits: Indices  # The fit that makes each forecast.
    folds: int = 0  # If any are held out, unit i is in fold i mod this.
    early: float | None = None

    @property
    def lone(self) -> bool:
        return len(self.sample) == 1

    @property
    def extrapolates(self) -> bool:
        """Whether lives lie beyond what other units have shown."""
        return self.censored or self.lone

    @property
    def length(self) -> float:
        """From 0 to 1, how far there are readings enough to show that wear is straight."""
        return (
            float(np.interp(len(self.dense.times), SETTINGS.readings_for_line, [0, 1])) if self.lone else 1.0
        )

    @property
    def validation_units(self) -> int:
        """The number of units that have validation forecasts."""
        return min(len(self.sample), SETTINGS.validation_units)

    @property
    def variance_inflation(self) -> float:
        if self.lone:
            return SETTINGS.lone_inflation
        return SETTINGS.young_inflation if self.censored else SETTINGS.inflation

    @property
    def direction(self) -> Direction:
        return "up" if self.sign > 0 else "down"

    @property
    def unit_folds(self) -> Indices:
        return np.arange(len(self.sample)) % max(self.folds, 1)

    @property
    def unseen(self) -> float:
        """The share of the way to the threshold that even the most worn tenth of the units have yet to go."""
        first, last = ends(self.sample, self.sample.values)
        limits = self.sample.thresholds
        way = self.sign * (limits - first)
        worn = np.divide(self.sign * (last - first), way, out=np.ones_like(way), where=way > 0)
        return float(1 - np.clip(np.quantile(worn, 0.9), 0, 1))


def _spaced(dense: Fleet) -> Fleet:
    """Forecasts meet readings as they are, so these are spaced out but not averaged."""
    most = int(np.clip(16_384 // len(dense), 128, 2048))
    from_last = np.repeat(dense.offsets[1:] - 1, dense.lengths) - np.arange(len(dense.times))
    return dense.where(from_last % np.repeat(-(-dense.lengths // most), dense.lengths) == 0)


def _validation(sample: Fleet, sign: int, crossed: int) -> Validation:
    """Forecasts of some units' lives, or where there are none, of their last readings."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(sample))[: SETTINGS.validation_units])
    units = sample.select(chosen)
    origins = SETTINGS.forecast_origins
    validation = None
    if units.thresholds is not None and len(sample) > 1:
        validation = life_validation(
            units, units.thresholds, sign, origins if 2 * crossed < len(sample) else origins[1:]
        )
    if validation is None or not len(validation.units):
        validation = level_validation(units, sign, origins if len(sample) > 1 else ())
    return validation._replace(units=chosen[validation.units])


def split(dense: Fleet, sign: int) -> Split:
    limits = dense.thresholds
    crossed = 0 if limits is None else int(np.sum(~np.isnan(first_reading_past(dense, limits, sign))))
    recorded = 0 if dense.failed is None else int(np.sum(~np.isnan(dense.failed)))
    censored = 2 * max(crossed, recorded) < len(dense)
    sample = _spaced(dense)
    validation = _validation(sample, sign, crossed)
    count = len(validation.units)
    found = Split(sample, dense, sign, crossed, censored, validation, np.zeros(count, np.int64))
    if found.lone:
        return found
    if censored:
        fits, rows = np.divmod(np.arange(2 * count), count)
        early = dense.times.min() + SETTINGS.training_ages * np.ptp(dense.times)
        return found._replace(validation=validation.select(rows), fits=fits, early=early)
    if len(sample) > SETTINGS.most_units_for_folds:
        return found
    folds = min(SETTINGS.folds, len(sample))
    return found._replace(fits=validation.units % folds, folds=folds)
