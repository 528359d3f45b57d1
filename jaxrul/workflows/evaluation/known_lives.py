"""What a backtest forecasts: units, or the first failure among a system's parts or a unit's measures.

Both kinds of subject know their true lives, fit a model to some of themselves, and forecast others.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ...kernels.failure import Failure, direction_sign
from ...kernels.processes import Process
from ...kernels.scoring.limits import Limits
from ..arrays import Floats, Indices, Mask
from ..batching.backend import double_precision
from ..batching.chunks import some
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.limits import first_reading_outside, thresholds_before_fit, unit_limits, written
from ..data.lives import clock_offsets
from ..data.observed import ends, last_exit
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..progress import Progress
from ..scoring.histories import read_histories
from ..scoring.measures import predict_measures
from ..scoring.predict import predict
from ..scoring.snapshot import snapshot_of
from ..scoring.table import quantile_name
from ..selection.fit import fit
from ..selection.measures import fit_measures
from ..selection.wear import recorded_lives
from ..tables.labels import natural_order
from ..tables.records import ragged
from .scores import LEVELS, quantiles_cdf

Method = Callable[[Fleet, Fleet, Any, Floats], ArrayLike]
"""A user's forecaster: from training units, asked units, the threshold and probabilities, to lives."""

_PROBABILITIES, _PLACES = np.unique(LEVELS.round(6), return_inverse=True)


class Forecasts(NamedTuple):
    rows: Indices  # Which of the questions each answers.
    labels: pl.Series
    now: Floats  # The age at the last reading that it saw.
    quantiles: Floats  # At `LEVELS`.
    pit: Floats  # The forecast CDF at the end of the life, or of the readings of a unit that still runs.


def _in_turns(units: Indices, forecast: Callable[[Indices], Forecasts]) -> Forecasts:
    """Ask of each unit once at a time, so that no forecast sees the readings of a later one."""
    turns = np.arange(len(units)) - np.searchsorted(units, units)
    found = [forecast(np.flatnonzero(turns == turn)) for turn in np.unique(turns)]
    rows, labels, *columns = zip(*found, strict=True)
    return Forecasts(np.concatenate(rows), pl.concat(labels), *map(np.concatenate, columns))


def _until(fleet: Fleet, ages: Floats) -> Fleet:
    """The fleet as it was known, with no later row of its sensors either."""
    fleet = fleet.until(ages)
    if fleet.channels is None:
        return fleet
    own = zip(fleet.channels, ages, strict=True)
    return replace(fleet, channels=ragged(rows[rows[:, 0] <= age] for rows, age in own))


class Units(NamedTuple):
    """A unit for each life. Forecasts meet its outliers, but those do not end it."""

    fleet: Fleet
    threshold: str | None  # A share or a band. Any other is in the fleet.
    limits: Limits | None  # None if each fit learns its own.
    lives: Floats  # NaN for one that is still running.
    options: dict[str, Any]  # For `fit`.
    failure: Failure

    @staticmethod
    def of(
        fleet: Fleet, threshold: Any, order: Indices, options: dict[str, Any], failure: Failure
    ) -> "Units":
        fleet = replace(fleet, thresholds=thresholds_before_fit(fleet, threshold), planned={})
        histories, direction, _ = read_histories(
            recorded_lives(fleet.select(order), None),
            options["direction"],
            options["anomalies"],
            options["season"],
            Devices(),
        )
        truth = histories.as_read().lives(shifts=True)
        stated = threshold if written(threshold) else None
        limits = None
        lives = truth.failed
        if stated or truth.thresholds is not None or lives is None:
            limits = unit_limits(truth, stated, direction)
            if lives is None and failure == "last-exit":
                lives = last_exit(truth, limits.level, direction_sign(direction), interpolate=True)
            elif lives is None:
                lives = first_reading_outside(truth, limits, direction_sign(direction), interpolate=True)
        seen = histories.as_read().lives(outliers=True, shifts=True)
        return Units(seen, stated, limits, lives, options | {"direction": direction}, failure)

    @property
    def ages(self) -> Floats:
        """At the first and the last reading, as two rows."""
        return ends(self.fleet, self.fleet.times)

    def known(self, training: Mask, today: float) -> Fleet:
        known = self.fleet.select(training)
        return known if today == np.inf else _until(known, np.full(len(known), today))

    def fit(self, training: Mask, today: float, progress: Progress) -> Process:
        model = fit(
            self.known(training, today), threshold=self.threshold, progress=progress, **self.options
        ).model
        if model.basis is not None:
            raise InputError(f"{NO_INTERVAL}.")
        return model

    @double_precision()
    def forecast(self, model: Any, units: Indices, ages: Floats, until: Floats) -> Forecasts:
        seen = self.fleet.select(units).until(ages)
        now = ends(seen, seen.times)[1]
        direction = self.options["direction"]
        limits = some(self.limits, units) or unit_limits(seen, None, direction, learnt=model.limit)
        found = snapshot_of(model, seen, None, direction, self.options["anomalies"]).scores(
            limits._replace(starts=None), now, LEVELS, (until - now)[:, None], failure=self.failure
        )
        return Forecasts(
            np.arange(len(units)),
            seen.units,
            now,
            np.asarray(found.quantiles),
            np.asarray(found.p_horizon)[:, 0],
        )


class OwnMethod(NamedTuple):
    """Units that a user's function forecasts. Its model is the training fleet itself."""

    units: Units
    method: Method
    threshold: Any

    def fit(self, training: Mask, today: float, progress: Progress) -> Fleet:
        progress("Backtesting", 0.0)
        return self.units.known(training, today)

    def forecast(self, model: Any, units: Indices, ages: Floats, until: Floats) -> Forecasts:
        def forecast(rows: Indices) -> Forecasts:
            asked = _until(self.units.fleet.select(units[rows]), ages[rows])
            now = ends(asked, asked.times)[1]
            given = self.method(model, asked, self.threshold, _PROBABILITIES.copy())
            quantiles = _checked_quantiles(given, len(asked))[:, _PLACES]
            return Forecasts(rows, asked.units, now, quantiles, quantiles_cdf(quantiles, until[rows] - now))

        return _in_turns(units, forecast)


def _checked_quantiles(given: ArrayLike, count: int) -> Floats:
    """Quantiles that cross are sorted, one below 0 is 0, and a row with a NaN is no forecast."""
    shape = count, len(_PROBABILITIES)
    try:
        quantiles = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The method must give an array of remaining lives: {error}.") from None
    if quantiles.shape != shape:
        raise InputError(
            f"The method must give lives of shape (unit, probability), here {shape}; got {quantiles.shape}."
        )
    quantiles = np.sort(np.maximum(quantiles, 0.0), axis=1)
    return np.where(np.isnan(quantiles[:, -1:]), np.nan, quantiles)


class _Parts(NamedTuple):
    """The present lives of a fleet of parts, or of one measure."""

    fleet: Fleet
    owners: Indices  # Each one's system, or unit.
    born: Floats  # Its age 0, as an age of its owner.

    def until(self, ages: Floats) -> "_Parts":
        """The parts of the owners whose age is not NaN, as they were then."""
        own = ages[self.owners] - self.born
        kept = ~np.isnan(own)
        return _Parts(self.fleet.select(kept).until(own[kept]), self.owners[kept], self.born[kept])


def _ages(parts: Mapping[str | None, _Parts], count: int) -> Floats:
    """Each owner's age at its first and its last reading, as two rows."""
    found = np.full((2, count), np.nan)
    for one in parts.values():
        first, last = one.born + ends(one.fleet, one.fleet.times)
        np.fmin.at(found[0], one.owners, first)
        np.fmax.at(found[1], one.owners, last)
    return found


class Systems(NamedTuple):
    """Owners of parts, or of measures, that fail with the first."""

    labels: pl.Series
    parts: dict[Any, _Parts]  # By the name of each measure, or under None.
    thresholds: dict[Any, str | None]
    lives: Floats
    options: dict[str, Any]
    failure: Failure

    @staticmethod
    def of(
        fleets: Mapping[Any, Fleet], thresholds: Mapping[Any, Any], options: dict[str, Any], failure: Failure
    ) -> "Systems":
        if any(fleet.channels is not None for fleet in fleets.values()):
            raise InputError("A backtest of first failures takes no sensors or conditions.")
        units = {
            name: Units.of(fleet, thresholds[name], np.arange(len(fleet)), options, failure)
            for name, fleet in fleets.items()
        }
        present = [units[name].fleet.select(slice(len(fleet))) for name, fleet in fleets.items()]
        labels, every = natural_order(
            pl.concat([one.labels.get("system", one.units).cast(pl.String) for one in present])
        )
        owners = np.split(every.astype(np.int64), np.cumsum(list(map(len, present)))[:-1])
        offsets = clock_offsets(present)
        earliest, lives = np.full((2, len(labels)), np.nan)
        np.fmin.at(earliest, every, np.concatenate(offsets))
        parts = {}
        for name, fleet, own, offset in zip(fleets, present, owners, offsets, strict=True):
            parts[name] = _Parts(fleet, own, offset - earliest[own])
            np.fmin.at(lives, own, parts[name].born + units[name].lives[: len(fleet)])
        stated = {name: one.threshold for name, one in units.items()}
        return Systems(labels, parts, stated, lives, options, failure)

    @property
    def ages(self) -> Floats:
        return _ages(self.parts, len(self.lives))

    def fit(self, training: Mask, today: float, progress: Progress) -> Any:
        fleets = {name: one.fleet.select(training[one.owners]) for name, one in self.parts.items()}
        if None in fleets:
            return fit(fleets[None], threshold=self.thresholds[None], progress=progress, **self.options).model
        fits = fit_measures(fleets, self.thresholds, progress=progress, **self.options)
        return {name: one.model for name, one in fits.items()}

    def forecast(self, model: Any, units: Indices, ages: Floats, until: Floats) -> Forecasts:
        return _in_turns(units, lambda rows: self._forecast(model, units, ages, until, rows))

    def _forecast(self, model: Any, units: Indices, ages: Floats, until: Floats, rows: Indices) -> Forecasts:
        today = np.full(len(self.lives), np.nan)
        today[units[rows]] = ages[rows]
        parts = {name: one.until(today) for name, one in self.parts.items()}
        fleets = {name: one.fleet for name, one in parts.items()}
        question: dict[str, Any] = {
            "quantiles": _PROBABILITIES,
            "anomalies": self.options["anomalies"],
            "failure": self.failure,
        }
        if None in fleets:
            table = predict(model, fleets[None], self.thresholds[None], **question)
        else:
            table = predict_measures(model, fleets, self.thresholds, **question)
        table = table.drop_nulls("time")
        rows = table["unit"].cast(pl.String).replace_strict(self.labels.gather(units[rows]), rows).to_numpy()
        quantiles = table.select(f"rul_{quantile_name(p)}" for p in _PROBABILITIES).to_numpy()[:, _PLACES]
        now = _ages(parts, len(today))[1, units[rows]]
        return Forecasts(rows, table["unit"], now, quantiles, quantiles_cdf(quantiles, until[rows] - now))
