"""A fleet: labelled units, each with its own run of readings, held on the host."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Indices
from ..errors import InputError
from ..notes import Note
from ..tables import Layout, Table, clock, instant_of, table_from_arrays, table_from_frame
from ..tables.arranging import Arranged, arrange
from ..tables.assembly import AGES, assemble, check_readings
from ..tables.parsing import parse_tables
from ..tables.records import retimed, stress_at
from ..tables.rows import Rows
from .cutting import cut
from .padded import rectangle

_PER_UNIT = (
    "origins",
    "thresholds",
    "seen",
    "failed",
    "stress",
    "channels",
    "aside",
    "removed",
    "births",
    "adjusted",
)


@dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """Wear readings of many units. Build one with `read_fleet`, `from_arrays` or `from_frame`.

    The readings of unit `i` are `times[offsets[i]:offsets[i + 1]]` and the same slice of `values`.

    Attributes:
        units: The labels, in natural order (2 before 10).
        offsets: Where each unit's readings start, and at the end their total.
        times: Ages, strictly ascending within a unit.
        values: Readings, all finite.
        origins: Each unit's age 0 in microseconds since 1970 UTC, if time was dates or epoch times.
        time_unit: The unit of `times`, such as "days". None if time was plain numbers.
        thresholds: Each unit's failure threshold, if the data gave them.
        covariates: Named numbers of each unit, such as its load. Of one that changes, the last.
        notes: What was inferred, skipped or averaged on the way in.
        time_zone: The zone that dates are shown in. None if the data had none.
        whole_days: Whether time was dates with no time of day.
        installed: Whether the origins came from an installation column.
        earlier: The earlier lives of units that were renewed, each as a unit with its own ages and its
            unit's label, oldest first. None if there are none. The rest holds only present lives.
        seen: The age of each unit's last row that a quality flag marks as bad, or NaN. The unit was still
            in service then. None if no row is marked.
        failed: The age at which each unit failed, or NaN, if the data record failures.
        stress: If a covariate changes, each unit's array of rows: an age, and the covariates until then.
        planned: Covariates that every unit will have from its last reading on, where they are not its last.
        labels: What each unit belongs to, as text: its "group" and "system". Where systems share labels for
            their parts, "part" is the unit's own.
        sensors, conditions: The names of these columns. With sensors, `values` are only their mean, until a
            model fuses them.
        channels: If there are any, each unit's array of rows: an age, its sensors and its conditions.
        aside: If rows were set aside, as for a mistyped time, each unit's reasons as bits.
        decided: What the columns were taken to mean. A model and a state keep it for later batches.
        removed: With events, the age at which each life left service, by removal or replacement, or NaN.
        births: With events, the time on the readings' clock of the replacement that began each life, or NaN.
            It is 0 where ages count from a date or an installation.
        adjusted: If any unit was adjusted, each one's array of rows: an age from which its level is another.
    """

    units: pl.Series
    offsets: NDArray[np.int64]
    times: NDArray[np.float64]
    values: NDArray[np.float64]
    origins: NDArray[np.int64] | None = None
    time_unit: str | None = None
    thresholds: NDArray[np.float64] | None = None
    covariates: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    time_zone: str | None = None
    whole_days: bool = False
    installed: bool = False
    earlier: Fleet | None = None
    seen: NDArray[np.float64] | None = None
    failed: NDArray[np.float64] | None = None
    stress: NDArray[Any] | None = None
    planned: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[str, pl.Series] = field(default_factory=dict)
    sensors: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    channels: NDArray[Any] | None = None
    aside: NDArray[np.int8] | None = None
    decided: Mapping[str, Any] = field(default_factory=dict)
    removed: NDArray[np.float64] | None = None
    births: NDArray[np.float64] | None = None
    adjusted: NDArray[Any] | None = None
    # The rows as they came, where the fleet does not show all that they did. No copy inherits them.
    _rows: Rows | None = field(default=None, init=False)

    @staticmethod
    def from_arrays(
        unit: Any,
        time: Any,
        value: Any,
        *,
        threshold: Any = None,
        covariates: Mapping[str, Any] | None = None,
        installed: Any = None,
        failed: Any = None,
        system: Any = None,
        group: Any = None,
        time_unit: str | None = None,
        time_zone: str | None = None,
        date_order: str | None = None,
        epoch: str | None = None,
        decimal: str | None = None,
        missing: Any = None,
        repeats: str | None = None,
        renewals: bool = True,
        events: Any = None,
    ) -> Fleet:
        """Build a fleet from columns of equal length, a row per reading, in any row order.

        `unit`, `threshold`, `installed` and each covariate may also be one value for all rows.

        Args:
            unit: Labels, as text or integers.
            time: Ages, dates, durations or epoch times.
            value: Readings. NaN and None are gaps.
            threshold: Each unit's failure threshold, in the unit of the readings.
            covariates: Named stresses. One that changes gives the stress since the reading before.
            installed: Each unit's age 0, as a date or a meter reading like `time`.
            failed: The age or date at which the unit failed, and NaN or None if it has not.
            system: The label of the system that the unit is a part of. `predict` then scores systems.
            group: The unit's batch, site or make. `fit` then gives each a mean rate.
            time_unit: The unit of ages made from dates, from "microseconds" to "years".
            time_zone: The zone of timestamps that state none, such as "Europe/Berlin".
            date_order: "dmy", "mdy" or "ymd", for dates that are text.
            epoch: "s", "ms", "us" or "ns" if numeric times count from 1970, and "no" if they are ages.
            decimal: "point" or "comma", for numbers that are text.
            missing: A number or word that stands for no reading, such as -9999, or a list of them.
            repeats: What different values of a unit at one time become: "mean", "max", "min" or "last".
            renewals: Whether a meter that restarts, or a new installation, begins a new life.
            events: A table of `unit`, `time` and `event`: "failed", "replaced", "removed" or "adjusted".

        Returns:
            The fleet. Its `notes` say what was inferred, skipped or averaged.
        """
        extras = {"threshold": threshold, "installed": installed, "failed": failed}
        extras |= {"system": system, "group": group}
        extras = {name: column for name, column in extras.items() if column is not None}
        columns = {"unit": unit, "time": time, "value": value, **extras}
        if taken := set(columns) & set(covariates or {}):
            raise InputError(f"A covariate cannot be named {taken.pop()!r}. Give it another name.")
        layout = Layout(
            unit="unit",
            time="time",
            value="value",
            threshold=None if threshold is None else "threshold",
            installed=None if installed is None else "installed",
            failed=None if failed is None else "failed",
            system=None if system is None else "system",
            group=None if group is None else "group",
            covariates=tuple(covariates or ()),
            time_unit=time_unit,
            time_zone=time_zone,
            date_order=date_order,
            epoch=epoch,
            decimal=decimal,
            missing=missing,
            repeats=repeats,
            renewals=renewals,
            events=events,
        )
        return fleet_from([table_from_arrays({**columns, **(covariates or {})})], layout)

    @staticmethod
    def from_frame(
        frame: Any,
        *,
        unit: str | int | None = None,
        time: str | int | None = None,
        value: str | int | None = None,
        threshold: str | int | None = None,
        covariates: Sequence[str] = (),
        installed: str | int | None = None,
        failed: str | int | None = None,
        system: str | int | None = None,
        group: str | int | None = None,
        measure: str | None = None,
        sensors: str | Sequence[str] = (),
        condition: str | Sequence[str] = (),
        floor: float | None = None,
        ceiling: float | None = None,
        wide: bool | None = None,
        time_unit: str | None = None,
        time_zone: str | None = None,
        date_order: str | None = None,
        epoch: str | None = None,
        decimal: str | None = None,
        where: Mapping[Any, Any] | None = None,
        missing: Any = None,
        repeats: str | None = None,
        renewals: bool = True,
        events: Any = None,
    ) -> Fleet:
        """Build a fleet from a pandas, Polars or Arrow table.

        Columns go by name, or by position from 1. What is left as None is inferred.

        Args:
            frame: The table, or a mapping from names to columns.
            unit: The column of unit labels, or "none" if the rows are one unit.
            time: The column of ages, dates or epoch times.
            value: The column of readings.
            threshold: A column with each unit's failure threshold.
            covariates: Columns of stress. One that changes gives the stress since the reading before.
            installed: A column with each unit's age 0, which with dates is otherwise its first reading.
            failed: A column with the age or date at which a unit failed, which is empty if it has not.
            system: A column whose label is shared by the parts of a system. `predict` then scores systems.
            group: A column with each unit's batch, site or make. `fit` then gives each a mean rate.
            measure: The one of several measures to read: a column, or a name that a long table's rows have.
            sensors: Columns to fuse into a health index in place of `value`, or "all" for every other number.
            condition: Columns that move the readings at once and reversibly, such as a speed.
            floor, ceiling: The gauge's range. A reading at or beyond either end is only a bound.
            wide: Whether there is a column for each unit, and not a row for each reading.
            time_unit: The unit of ages made from dates, from "microseconds" to "years".
            time_zone: The zone of timestamps that state none, such as "Europe/Berlin".
            date_order: "dmy", "mdy" or "ymd", for dates that are text.
            epoch: "s", "ms", "us" or "ns" if numeric times count from 1970, and "no" if they are ages.
            decimal: "point" or "comma", for numbers that are text.
            where: The rows to keep, as a value or a list of them for each column.
            missing: A number or word that stands for no reading, such as -9999, or a list of them.
            repeats: What different values of a unit at one time become: "mean", "max", "min" or "last".
            renewals: Whether a meter that restarts, or a new installation, begins a new life.
            events: A table of `unit`, `time` and `event`: "failed", "replaced", "removed" or "adjusted".

        Returns:
            The fleet. Its `notes` say what was inferred, skipped or averaged.
        """
        layout = Layout(
            unit=unit,
            time=time,
            value=value,
            threshold=threshold,
            covariates=covariates,
            installed=installed,
            failed=failed,
            system=system,
            group=group,
            measure=measure,
            sensors=sensors,
            condition=condition,
            floor=floor,
            ceiling=ceiling,
            wide=wide,
            time_unit=time_unit,
            time_zone=time_zone,
            date_order=date_order,
            epoch=epoch,
            decimal=decimal,
            where=where,
            missing=missing,
            repeats=repeats,
            renewals=renewals,
            events=events,
        )
        return fleet_from([table_from_frame(frame)], layout)

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        ages = f", ages in {self.time_unit}" if self.time_unit else ""
        return f"Fleet({len(self):,} units, {len(self.times):,} readings{ages})"

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The number of readings of each unit."""
        return np.diff(self.offsets)

    def unit(self, label: str | int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The readings of one unit.

        Args:
            label: Its label. 7 and "7" are the same.

        Returns:
            Its ages and its values, as views of `times` and `values`.
        """
        index = self.units.cast(pl.String).index_of(str(label))
        if index is None:
            first = ", ".join(map(str, self.units.head(5)))
            raise InputError(f"There is no unit {label!r}. The fleet starts with {first}.")
        span = slice(self.offsets[index], self.offsets[index + 1])
        return self.times[span], self.values[span]

    def select(self, units: ArrayLike | slice) -> Fleet:
        """Pick some units.

        Args:
            units: Positions from 0, a slice, or a true or false for each unit.

        Returns:
            A fleet of those units in that order, with their earlier lives.
        """
        if not isinstance(units, slice):
            units = np.asarray(units) if np.size(units) else np.zeros(0, np.int64)
        try:
            picked = np.atleast_1d(np.arange(len(self))[units])
        except IndexError as error:
            raise InputError(f"Select from {len(self)} units by position or by a mask: {error}.") from None
        lengths = self.lengths[picked]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.repeat(self.offsets[picked] - offsets[:-1], lengths) + np.arange(offsets[-1])
        return replace(
            self,
            units=self.units[picked],
            offsets=offsets,
            times=self.times[rows],
            values=self.values[rows],
            covariates={name: column[picked] for name, column in self.covariates.items()},
            earlier=self._earlier_lives(picked),
            labels={role: column.gather(picked) for role, column in self.labels.items()},
            **{name: column[picked] for name in _PER_UNIT if (column := getattr(self, name)) is not None},
        )

    def _earlier_lives(self, picked: Indices) -> Fleet | None:
        if self.earlier is None:
            return None
        lives = self.earlier.units.to_frame("unit").with_row_index()
        found = self.units.gather(picked).to_frame("unit").join(lives, on="unit", maintain_order="left_right")
        return self.earlier.select(found["index"].to_numpy()) if len(found) else None

    def where(self, keep: ArrayLike) -> Fleet:
        """Keep some readings.

        Args:
            keep: A true or false for each of `values`.

        Returns:
            A fleet of every unit, even those left with no reading. Earlier lives stay whole.
        """
        keep = np.asarray(keep)
        if keep.shape != self.times.shape or (keep.size and keep.dtype != bool):
            raise InputError(f"The mask needs a true or false for each of the {len(self.times)} readings.")
        rows = np.flatnonzero(keep)
        offsets = np.searchsorted(rows, self.offsets)
        return replace(self, offsets=offsets, times=self.times[rows], values=self.values[rows])

    def until(self, ages: ArrayLike) -> Fleet:
        """Cut each history short.

        Args:
            ages: The last age to keep: one for all units, or one for each.

        Returns:
            A fleet of every unit, even those left with no reading. Later stress and failures are unknown to
            it. With dates, a unit that was renewed later has its former life as its present one.
        """
        return cut(self, self._per_unit(ages))

    def to_arrays(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The readings as `Readings` takes them.

        Returns:
            Times and values, each of shape (unit, reading) and padded with NaN.
        """
        return rectangle(self, np.arange(len(self)), len(self), int(self.lengths.max(initial=0)))

    def to_frame(self) -> pl.DataFrame:
        """The readings as a Polars frame.

        Returns:
            A row per reading: unit, time (the age) and value, then any date and other columns.
        """
        owner = np.repeat(np.arange(len(self), dtype=np.uint32), self.lengths)
        columns: dict[str, Any] = {"unit": self.units.gather(owner), "time": self.times, "value": self.values}
        if self.origins is not None:
            columns["date"] = self._calendar(self.origins[owner] + self._elapsed(self.times))
        if self.thresholds is not None:
            columns["threshold"] = self.thresholds[owner]
        if self.failed is not None:
            columns["failed"] = pl.Series(self.failed[owner], nan_to_null=True)
        columns |= {role: column.gather(owner) for role, column in self.labels.items()}
        return pl.DataFrame(
            columns
            | {name: own for name, own in self._covariates_at_readings().items() if name not in columns}
        )

    def _covariates_at_readings(self) -> dict[str, Floats]:
        if self.stress is None:
            return {name: np.repeat(column, self.lengths) for name, column in self.covariates.items()}
        return {
            name: stress_at(self.stress, at, self.offsets, self.times)
            for at, name in enumerate(self.covariates)
        }

    def in_time_unit(self, time_unit: str | None) -> Fleet:
        """Restate the ages, those of earlier lives too.

        Args:
            time_unit: From "microseconds" to "years". None changes nothing.

        Returns:
            The fleet in that unit, or as it is if its times are plain numbers.
        """
        if time_unit is None or self.time_unit is None:
            return self
        time_unit = clock.time_unit_named(time_unit)
        if time_unit == self.time_unit:
            return self
        return replace(
            self,
            times=clock.to_ages(self._elapsed(self.times), time_unit),
            time_unit=time_unit,
            notes=tuple(
                note.replaced(time_unit=time_unit) if isinstance(note, Note) and note.kind == AGES else note
                for note in self.notes
            ),
            earlier=None if self.earlier is None else self.earlier.in_time_unit(time_unit),
            **self._records_in(time_unit, np.zeros(len(self), np.int64)),
        )

    def with_origins(self, origins: ArrayLike) -> Fleet:
        """Count a dated fleet's ages from other instants.

        Args:
            origins: Each unit's new age 0, in whole microseconds since 1970 UTC.

        Returns:
            The fleet with the same dates and other ages. Earlier lives keep their own origins.
        """
        if self.origins is None or self.time_unit is None:
            raise InputError("The times are plain ages, so they cannot be counted from dates.")
        origins = np.asarray(origins)
        if origins.shape != self.origins.shape or origins.dtype.kind not in "iu":
            raise InputError(f"Origins are whole microseconds, one for each of the {len(self)} units.")
        origins = origins.astype(np.int64)
        elapsed = self._elapsed(self.times) + np.repeat(self.origins - origins, self.lengths)
        records = self._records_in(self.time_unit, self.origins - origins)
        return replace(self, times=clock.to_ages(elapsed, self.time_unit), origins=origins, **records)

    def dates(self, ages: ArrayLike) -> pl.Series:
        """When each unit of a dated fleet reaches an age.

        Args:
            ages: In `time_unit`: one for all units, or one for each.

        Returns:
            A date or datetime for each unit. Null where the age is not finite or the year is past 9999.
        """
        if self.origins is None or self.time_unit is None:
            raise InputError("The times are plain ages, so the fleet has no dates.")
        ages = self._per_unit(ages)
        step = clock.MICROSECONDS[self.time_unit]
        known = (ages > (clock.EARLIEST - self.origins) / step) & (
            ages < (clock.LATEST - self.origins) / step
        )
        dates = self._calendar(self.origins + self._elapsed(np.where(known, ages, 0.0)))
        return dates.scatter(np.flatnonzero(~known), None)

    def age_at(self, when: datetime.date | np.datetime64 | str | float) -> NDArray[np.float64]:
        """How old each unit is at one moment.

        Args:
            when: A date or datetime, or its text, if the fleet is dated. Otherwise a time on the readings'
                clock, which is the age itself until a unit is replaced.

        Returns:
            An age for each unit.
        """
        if self.origins is not None and self.time_unit is not None:
            return clock.to_ages(instant_of(when, self.time_zone) - self.origins, self.time_unit)
        try:
            age = float(when) if not isinstance(when, datetime.date | np.datetime64) else np.nan
        except (TypeError, ValueError):
            age = np.nan
        if not np.isfinite(age):
            raise InputError(f"The times are plain ages, so give an age as a number, not {str(when)!r}.")
        return age - self._shifts()

    @property
    def latest(self) -> datetime.date | float:
        """The date or datetime of the fleet's last reading, or without dates its greatest age."""
        if not len(self.times):
            raise InputError("The fleet has no readings, so it has no latest time.")
        read = self.lengths > 0
        last = self.times[self.offsets[1:][read] - 1]
        if self.origins is None:
            return float((last + self._shifts()[read]).max())
        return self._calendar((self.origins[read] + self._elapsed(last)).max(keepdims=True)).item()

    def _per_unit(self, ages: ArrayLike) -> NDArray[np.float64]:
        try:
            return np.broadcast_to(np.asarray(ages, dtype=np.float64), len(self))
        except (TypeError, ValueError):
            raise InputError(f"Give one age as a number, or one for each of the {len(self)} units.") from None

    def _elapsed(self, ages: NDArray[np.float64]) -> NDArray[np.int64]:
        assert self.time_unit is not None
        return clock.to_elapsed(ages, self.time_unit)

    def _shifts(self) -> Floats:
        """What takes each unit's ages back to the readings' times, where those are plain numbers."""
        return np.zeros(len(self)) if self.births is None else np.nan_to_num(self.births)

    def _events(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("seen", "failed", "removed")}
        return {name: ages for name, ages in found.items() if ages is not None}

    def _records_in(self, time_unit: str, shifts: NDArray[np.int64]) -> dict[str, Any]:
        def convert(ages: Floats, units: Any) -> Floats:
            elapsed = self._elapsed(np.nan_to_num(ages)) + shifts[units]
            return np.where(np.isnan(ages), np.nan, clock.to_ages(elapsed, time_unit))

        events = {name: convert(ages, slice(None)) for name, ages in self._events().items()}
        if self.births is not None and self.origins is None:
            events["births"] = convert(self.births, slice(None))
        histories = "stress", "channels", "adjusted"
        return events | {name: retimed(getattr(self, name), convert) for name in histories}

    def _calendar(self, instants: NDArray[np.int64]) -> pl.Series:
        # A reading from before an adjustment is a microsecond before that day.
        return clock.to_calendar(instants + self.whole_days, self.time_zone, self.whole_days)


def fleet_from(tables: Iterable[Table], layout: Layout) -> Fleet:
    """The fleet that one or more tables hold between them."""
    return fleet_from_rows(parse_tables(tables, layout), layout)


def fleet_from_rows(rows: Rows, layout: Layout) -> Fleet:
    found = arrange(rows, layout.renewals)
    check_readings(found)
    fleet = fleet_of(found, layout.repeats)
    if (
        len(fleet.times) < found.rows.cells.height
        or "came" in found.cells
        or fleet.stress is not None
        or fleet.installed
        or found.events is not None
    ):
        vars(fleet)["_rows"] = found.rows
    return fleet


def fleet_of(found: Arranged, repeats: str | None) -> Fleet:
    fields = assemble(found, repeats)
    earlier = fields.pop("earlier", None)
    return Fleet(**fields, earlier=earlier and Fleet(**earlier))


def check_fleet(fleet: Any) -> None:
    if not isinstance(fleet, Fleet):
        raise InputError(
            f"Expected a Fleet, not {type(fleet).__name__}. Make one with read_fleet, Fleet.from_frame or "
            "Fleet.from_arrays."
        )
