"""A column of time: plain ages, durations, epoch times, or dates."""

import datetime
from collections.abc import Callable

import numpy as np
import polars as pl

from ..errors import InputError
from ..notes import Note, option, shown
from . import clock, dates, names
from .cells import Cells, usual_kind, without_gaps
from .dates import HOUR, SECOND
from .layout import Layout
from .numbers import Numbers, rough

_EPOCHS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # Ticks in a second.
_YEARS_2000_TO_2100 = (946_684_800, 4_102_444_800)
_SHEET_1970, _SHEET_2000, _SHEET_2050, _SHEET_2100 = 25_569, 36_526, 54_789, 73_051  # A sheet's day numbers.
_COMPACT = {"%Y%m%d": 1, "%Y%m%d%H%M": 1e4, "%Y%m%d%H%M%S": 1e6}
_DURATION = r"^([0-9]{1,7}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?$"
_GLANCE = 30  # Cells from all over the sample, which show how they are all written.
_AS_AGES = f"If they are ages, give {option('epoch', 'no')}."


class Times:
    """How a column's times are written, as its first cells show.

    Attributes:
        kind: "numbers", "durations" or "dates".
        code: If numbers stand for dates: the tick of an epoch time, "sheet", or a format.
        time_unit: The unit that the column itself counts in, if it does.
        zone: The zone that its dates are shown in, if they have one.
        whole_days: Whether no date has a time of day.
        notes: What was inferred.
    """

    def __init__(self, sample: pl.Series, name: str, layout: Layout) -> None:
        self.layout = layout
        self.kind = "dates"
        self.code = self.time_unit = None
        self.zone = layout.time_zone or getattr(sample.dtype, "time_zone", None)
        self.whole_days = sample.dtype == pl.Date
        self.notes: list[str] = []
        self.numbers = None
        self.of_day = False
        if sample.dtype == pl.Duration:
            self.kind = "durations"
        elif sample.dtype not in (pl.Date, pl.Datetime):
            self._infer(sample, set(names.words(name)))
        if self.whole_days:
            self.time_unit = "days"
        elif self.kind == "dates" and self.zone is None:
            self.notes.append(
                "The times have no zone, so a change of clocks is ignored. To count it, "
                f"give {option('time_zone')}."
            )

    def _infer(self, sample: pl.Series, words: set[str]) -> None:
        filled = sample.drop_nulls()
        glance = filled.gather_every(len(filled) // _GLANCE + 1).cast(pl.String)
        if self.layout.missing:
            glance = without_gaps(glance, self.layout.missing).drop_nulls()
        kind = "number" if sample.dtype.is_numeric() else usual_kind(glance)
        if kind in ("number", "gap"):
            self.numbers = Numbers.inferred(sample, self.layout.missing)
            numbers = rough(sample)
            self.code = self._code(numbers.filter(numbers.is_finite()), words)
            self.kind = "dates" if self.code else "numbers"
        elif kind == "clock":
            self.kind = "durations"
            self.of_day = not (
                self.layout.time_unit or (rough(filled.cast(pl.String).str.extract("([0-9]+)")) >= 24).any()
            )
        else:
            self.whole_days = not filled.cast(pl.String).str.contains(":|[0-9][T ][0-9]{4}[0-9Z+-]").any()
            offsets = [] if self.whole_days else dates.offsets_of(glance.str.strip_chars()).to_list()
            if self.zone is None and len(offsets):
                hours, rest = divmod(offsets[0], HOUR)
                # The zone database counts westwards.
                named = len(offsets) == 1 and hours and not rest and -12 <= hours <= 14
                self.zone = f"Etc/GMT{-hours:+d}" if named else "UTC"
                if not named and any(offsets):
                    self.notes.append(f"Dates are shown in UTC. For local time, give {option('time_zone')}.")

    def _code(self, numbers: pl.Series, words: set[str]) -> str | None:
        """How numbers stand for dates, if they do: as epoch times, as 20240131, or as 45322 under "Date"."""
        epoch = self.layout.epoch
        if epoch is None and len(numbers) and not words & names.COUNTS:
            least, most = np.quantile(numbers, [0, 1])

            def within(low: float, high: float) -> bool:
                return low <= least and most < high

            whole = not np.any(numbers.to_numpy() % 1)
            if words & names.DATES and within(_SHEET_1970, _SHEET_2100):
                self.notes.append(
                    f"Read times as a spreadsheet's day numbers, from 30 December 1899. {_AS_AGES}"
                )
                self.whole_days = whole
                return "sheet"
            if words & {"time", "timestamp"} and within(_SHEET_2000, _SHEET_2050):
                self.notes.append(
                    f"Read times such as {least:.0f} as ages. If they are a spreadsheet's day numbers, "
                    "format them as dates or name their column 'Date'."
                )
            for spelling, scale in _COMPACT.items():
                fits = whole and within(19_700_101 * scale, 21_000_101 * scale)
                if fits and not _compact(numbers, spelling).has_nulls():
                    self.notes.append(f"Read times such as {least:.0f} as dates. {_AS_AGES}")
                    self.whole_days = scale == 1
                    return spelling
            for tick, ticks in _EPOCHS.items():
                if within(*(end * ticks for end in _YEARS_2000_TO_2100)):
                    self.notes.append(f"Read times as epoch times ({tick} since 1970). {_AS_AGES}")
                    epoch = tick
        if epoch in (None, "no"):
            return None
        self.zone = self.zone or "UTC"
        self.time_unit = {"s": "seconds", "ms": "milliseconds"}.get(epoch)
        return epoch

    def read(self, cells: Cells) -> tuple[pl.Series, pl.Series | None]:
        """The times as `Rows` has them, and if they are local, how much later each is if it came twice."""
        values = cells.values
        offsets = None
        if self.numbers:
            wall = self.numbers.read(cells)
            if self.code is None:
                return wall, None
            if self.code in _EPOCHS:
                return _in_range(cells, _since_1970(wall, self.code)), None
            if self.code == "sheet":
                milliseconds = ((wall - _SHEET_1970) * (24 * HOUR / 1e3)).round()
                wall = _since_1970(milliseconds, "ms")
            else:
                wall = _compact(wall, self.code).dt.epoch("us")
                cells.refuse(wall.is_null() & rough(values).is_not_null(), "is not a date like the others.")
        elif values.dtype == pl.Duration:
            return values.dt.total_microseconds(), None
        elif self.kind == "durations":
            return self._durations(cells), None
        elif values.dtype in (pl.Date, pl.Datetime):
            wall = values.dt.epoch("us")
            if getattr(values.dtype, "time_zone", None):
                return _in_range(cells, wall), None
        else:
            text = without_gaps(values, self.layout.missing)
            wall, offsets = dates.read_stamps(cells, text, self.layout.time_zone)
        return self._instants(cells, _in_range(cells, wall), offsets)

    def _instants(
        self, cells: Cells, wall: pl.Series, offsets: pl.Series | None
    ) -> tuple[pl.Series, pl.Series | None]:
        zone = self.layout.time_zone
        if offsets is None:
            offsets = wall.clear(len(wall))
        if zone is None:
            cells.refuse(
                wall.is_not_null() & (offsets.is_null() != (self.zone is None)),
                f"has {'no' if self.zone else 'an'} offset from UTC, unlike other times. "
                f"Say where those without one were taken with {option('time_zone')}.",
            )
            return wall - offsets if self.zone else wall, None
        local = wall.set(offsets.is_not_null(), None).cast(pl.Datetime("us"))
        first, second = (
            local.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").dt.epoch("us")
            for which in ("earliest", "latest")
        )
        cells.refuse(
            first.is_null() & local.is_not_null(),
            f"never happened in {zone}, because the clocks went forward. "
            f"If the logger ignores daylight saving, leave out {option('time_zone')}.",
        )
        return first.fill_null(wall - offsets), second - first

    def _durations(self, cells: Cells) -> pl.Series:
        text = without_gaps(cells.values, self.layout.missing)
        if self.of_day:
            cells.refuse(
                text.is_not_null(),
                "could be a time of day, which needs a column of dates beside it. "
                f"If it is hours:minutes:seconds of age, give {option('time_unit')}.",
            )
        hours, minutes, seconds = map(rough, text.str.extract_groups(_DURATION).struct.unnest())
        cells.refuse(hours.is_null() & text.is_not_null(), "is not a duration such as 125:30:00.")
        return _since_1970((hours * 60 + minutes) * 60, "s") + _since_1970(seconds.fill_null(0), "s")


def _compact(numbers: pl.Series, spelling: str) -> pl.Series:
    return numbers.cast(pl.Int64, strict=False).cast(pl.String).str.to_datetime(spelling, strict=False)


def _since_1970(ticks: pl.Series, tick: str) -> pl.Series:
    """Microseconds. Scaling the whole part in integers avoids a second rounding."""
    if tick == "ns":
        return _since_1970(ticks / 1e3, "us")
    step = round(SECOND / _EPOCHS[tick])
    ticks = ticks.clip(2 * clock.EARLIEST / step, 2 * clock.LATEST / step)
    whole = ticks.floor()
    return whole.cast(pl.Int64) * step + ((ticks - whole) * step).round().cast(pl.Int64)


def _in_range(cells: Cells, instants: pl.Series) -> pl.Series:
    outside = ~instants.is_between(clock.EARLIEST, clock.LATEST)
    cells.refuse(outside, "is before the year 1 or past the year 9999. Correct or clear it.")
    return instants


def with_time_of_day(days: pl.Series, hours: pl.Series) -> pl.Series:
    """A column of dates and one of times as one of timestamps."""
    if hours.dtype == pl.Duration:
        hours = hours.dt.total_nanoseconds().cast(pl.Time, strict=False)
    if hours.dtype == pl.Time:
        hours = hours.dt.to_string("%H:%M:%S%.f")
    return without_gaps(days, ()).str.replace(r"[T ]0?0:00(:00(\.0+)?)?$", "") + " " + without_gaps(hours, ())


def in_repeated_hour(rows: pl.DataFrame, place: Callable[[int], str], notes: list[str]) -> pl.Series:
    """The times of whole units, moved by `later` where they follow a step back of the unit's clock."""
    time = pl.col("time")
    rising = time.drop_nulls().diff().sign().sum().over("unit") >= 0
    twice = rows.with_row_index().with_columns(way=2 * rising - 1).filter(pl.col("later") > 0)
    steps = (time.diff() <= 0).fill_null(False).cum_sum().over("unit", time // (7 * 24 * HOUR))
    twice = twice.sort(pl.col("index") * pl.col("way")).with_columns(steps=steps)
    for at in twice.filter(pl.col("steps") > 1)["index"]:
        raise InputError(
            f"{place(at)}: this time happened twice, because the clocks went back, and the rows "
            "are not in an order that tells which is meant. Write the offset, as in 02:30+01:00."
        )
    notes.append(
        Note(
            "Placed {count:time} in the hour that repeats when the clocks go back by row order: "
            "before the change, unless the unit's clock has stepped back.",
            count=twice.height,
        )
    )
    return rows["time"].clone().scatter(twice["index"], twice["time"] + twice["later"] * twice["steps"])


def instant_of(when: object, time_zone: str | None) -> int:
    """A date, datetime, text or epoch time as microseconds since 1970 UTC, local to `time_zone`."""
    text = pl.Series([when.isoformat() if isinstance(when, datetime.date) else str(when)])
    times = Times(text, "", Layout(time_zone=time_zone))
    refusal = InputError(
        f"The fleet is dated, and {shown(text[0])} does not name one moment. "
        "Write it like 2024-01-31 or 2024-01-31T14:30."
    )
    if times.kind != "dates":
        raise refusal
    if times.zone and not (time_zone or times.code):
        raise InputError(
            f"{shown(text[0])} has a zone but the readings have none. Leave it out, "
            f"or give {option('time_zone')}."
        )
    try:
        return times.read(Cells(text, str, lambda: ".", lambda: dates.possible_orders([text])))[0][0]
    except InputError:
        raise refusal from None
