"""What a backtest forecasts: units, or the first failure among a system's parts or a unit's measures.

Both kinds of subject know their true lives, fit a model to some of themselves, and forecast others.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import direction_sign
from ...kernels.processes import Process
from ...kernels.scoring.limits import Limits
from ..arrays import Floats, Indices, Mask
from ..batching.chunks import some
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.limits import first_reading_outside, thresholds_before_fit, unit_limits, written
from ..data.observed import ends
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..preprocessing.seasons import with_season
from ..progress import Progress
from ..scoring.histories import read_histories
from ..scoring.measures import predict_measures
from ..scoring.predict import predict
from ..scoring.snapshot import snapshot_of
from ..scoring.systems import clock_offsets
from ..scoring.table import quantile_name
from ..selection.fit import fit
from ..selection.measures import fit_measures
from ..selection.wear import recorded_lives
from ..tables.labels import natural_order
from .scores import LEVELS


class Forecasts(NamedTuple):
    rows: Indices  # Which of the questions each answers.
    labels: pl.Series
    now: Floats  # The age at the last reading that it saw.
    quantiles: Floats  # At `LEVELS`.
    pit: Floats  # The forecast CDF at the truth.


class Units(NamedTuple):
    """A unit for each life. Forecasts meet its outliers, but those do not end it."""

    fleet: Fleet
    threshold: str | None  # A share or a band. Any other is in the fleet.
    limits: Limits | None  # None if each fit learns its own.
    lives: Floats  # NaN for one that is still running.
    options: dict[str, Any]  # For `fit`.

    @staticmethod
    def of(fleet: Fleet, threshold: Any, order: Indices, options: dict[str, Any]) -> "Units":
        fleet = replace(fleet, thresholds=thresholds_before_fit(fleet, threshold), planned={})
        histories, direction, _ = read_histories(
            recorded_lives(fleet.select(order), None),
            options["direction"],
            options["anomalies"],
            options["season"],
            Devices(),
        )
        truth = histories.lives(shifts=True)
        stated = threshold if written(threshold) else None
        limits = None
        lives = truth.failed
        if stated or truth.thresholds is not None or lives is None:
            limits = unit_limits(truth, stated, direction)
            if lives is None:
                lives = first_reading_outside(truth, limits, direction_sign(direction), interpolate=True)
        seen = with_season(histories.lives(outliers=True, shifts=True), histories.season, 1)
        return Units(seen, stated, limits, lives, options | {"direction": direction})

    @property
    def ages(self) -> Floats:
        """At the first and the last reading, as two rows."""
        return ends(self.fleet, self.fleet.times)

    def fit(self, training: Mask, today: float, progress: Progress) -> Process:
        known = self.fleet.select(training)
        known = known if today == np.inf else known.until(today)
        model = fit(known, threshold=self.threshold, progress=progress, **self.options).model
        if model.basis is not None:
            raise InputError(f"{NO_INTERVAL}.")
        return model

    def forecast(self, model: Any, units: Indices, ages: Floats) -> Forecasts:
        seen = self.fleet.select(units).until(ages)
        now = ends(seen, seen.times)[1]
        direction = self.options["direction"]
        limits = some(self.limits, units) or unit_limits(seen, None, direction, learnt=model.limit)
        found = snapshot_of(model, seen, None, direction, self.options["anomalies"]).scores(
            limits._replace(starts=None), now, LEVELS, (self.lives[units] - now)[:, None]
        )
        return Forecasts(
            np.arange(len(units)),
            seen.units,
            now,
            np.asarray(found.quantiles),
            np.asarray(found.p_horizon)[:, 0],
        )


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

    @staticmethod
    def of(fleets: Mapping[Any, Fleet], thresholds: Mapping[Any, Any], options: dict[str, Any]) -> "Systems":
        if any(fleet.channels is not None for fleet in fleets.values()):
            raise InputError("A backtest of first failures takes no sensors or conditions.")
        units = {
            name: Units.of(fleet, thresholds[name], np.arange(len(fleet)), options)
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
        return Systems(labels, parts, {name: one.threshold for name, one in units.items()}, lives, options)

    @property
    def ages(self) -> Floats:
        return _ages(self.parts, len(self.lives))

    def fit(self, training: Mask, today: float, progress: Progress) -> Any:
        fleets = {name: one.fleet.select(training[one.owners]) for name, one in self.parts.items()}
        if None in fleets:
            return fit(fleets[None], threshold=self.thresholds[None], progress=progress, **self.options).model
        fits = fit_measures(fleets, self.thresholds, progress=progress, **self.options)
        return {name: one.model for name, one in fits.items()}

    def forecast(self, model: Any, units: Indices, ages: Floats) -> Forecasts:
        """A table has one row for each owner, so one that is asked at several ages takes several."""
        turns = np.arange(len(units)) - np.searchsorted(units, units)
        found = [
            self._forecast(model, units, ages, np.flatnonzero(turns == turn)) for turn in np.unique(turns)
        ]
        rows, labels, *columns = zip(*found, strict=True)
        return Forecasts(np.concatenate(rows), pl.concat(labels), *map(np.concatenate, columns))

    def _forecast(self, model: Any, units: Indices, ages: Floats, rows: Indices) -> Forecasts:
        until = np.full(len(self.lives), np.nan)
        until[units[rows]] = ages[rows]
        parts = {name: one.until(until) for name, one in self.parts.items()}
        fleets = {name: one.fleet for name, one in parts.items()}
        levels = LEVELS.round(6)
        question = {"quantiles": np.unique(levels), "anomalies": self.options["anomalies"]}
        if None in fleets:
            table = predict(model, fleets[None], self.thresholds[None], **question)
        else:
            table = predict_measures(model, fleets, self.thresholds, **question)
        table = table.drop_nulls("time")
        rows = table["unit"].cast(pl.String).replace_strict(self.labels.gather(units[rows]), rows).to_numpy()
        quantiles = np.column_stack([table[f"rul_{quantile_name(p)}"].to_numpy() for p in levels])
        now = _ages(parts, len(until))[1, units[rows]]
        pit = np.mean(quantiles[:, 3:] <= (self.lives[units[rows]] - now)[:, None], axis=1)
        return Forecasts(rows, table["unit"], now, quantiles, pit)
