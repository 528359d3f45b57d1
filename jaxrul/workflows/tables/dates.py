"""A column of time: plain ages, durations, epoch times, or dates."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import option, shown
from . import clock, names
from .cells import kind_of, usual_kind
from .numbers import Numbers, without_gaps
from .spellings import Stamps, parse_stamps
from .table import Layout, Locator, Table
from .zones import localise

NO_TIME = np.iinfo(np.int64).min
_EPOCHS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}  # Ticks in a second.
_YEARS_2000_TO_2100 = (946_684_800, 4_102_444_800)
_ORDER_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


@dataclass
class Times:
    """A column of time, read.

    Attributes:
        cells: Floats with NaN for gaps if `kind` is "numbers", otherwise microseconds with `NO_TIME`.
        kind: "numbers", "durations" or "dates".
        time_unit: The unit that the column itself counted in, if it did.
        date_order: The order of day, month and year that the column settled.
    """

    cells: NDArray[Any]
    kind: str = "numbers"
    time_unit: str | None = None
    time_zone: str | None = None
    whole_days: bool = False
    date_order: str | None = None

    @property
    def dated(self) -> bool:
        return self.kind == "dates"

    def take(self) -> NDArray[Any]:
        """Hands the cells over, so that their memory is freed when the taker has done with them."""
        cells, self.cells = self.cells, self.cells[:0].copy()
        return cells

    def settled(self, layout: Layout) -> Layout:
        """The layout for another column of times from the same rows."""
        epoch = layout.epoch if self.dated else "no"
        return replace(
            layout, time_zone=self.time_zone, date_order=self.date_order or layout.date_order, epoch=epoch
        )


def is_missing(cells: NDArray[Any]) -> NDArray[np.bool_]:
    """Where an array of numbers or of microseconds has gaps."""
    return cells == NO_TIME if cells.dtype.kind == "i" else np.isnan(cells)


def time_cells(
    table: Table, column: int, time_of_day: int | None, numbers: Numbers
) -> NDArray[np.float64] | pl.Series:
    """A column of numbers as an array, and any other as a series for `read_times`."""
    sample = table.column(column, 0, 10_000).drop_nulls().head(30)
    textual = sample.dtype in (pl.String, pl.Categorical, pl.Enum)
    if sample.dtype == pl.Boolean:  # As words, they get the same error as they would in a file.
        return table.column(column).cast(pl.String)
    if not sample.dtype.is_temporal() and not (textual and usual_kind(sample) not in ("number", "gap")):
        return numbers.read(column)
    cells = table.column(column)
    if textual:
        cells = without_gaps(cells.cast(pl.String))
        cells = cells.set(numbers.layout.is_missing(cells), None)
    if time_of_day is None:
        return cells
    days = cells.cast(pl.String).str.replace(r"[T ]0?0:00(:00(\.0+)?)?$", "")
    hours = table.column(time_of_day)
    if hours.dtype == pl.Duration:
        hours = (hours.dt.total_microseconds() * 1000).cast(pl.Time, strict=False)
    hours = hours.dt.to_string("%H:%M:%S%.f") if hours.dtype == pl.Time else hours.cast(pl.String)
    return days + " " + without_gaps(hours)


def read_times(
    cells: NDArray[np.float64] | pl.Series,
    locate: Locator,
    layout: Layout,
    name: str,
    notes: list[str],
    owner: NDArray[np.int32] | None = None,
    role: str = "time",
) -> Times:
    """What a column of time means. `name` is its header, `owner` each row's unit and `role` its option."""
    if not isinstance(cells, pl.Series):
        if (written := _dates_as_numbers(cells, layout, name, notes)) is None:
            return _from_numbers(cells, locate, layout, name, notes)
        cells = written
    if cells.dtype == pl.Duration:
        return Times(_filled(cells.dt.total_microseconds()), "durations")
    if cells.dtype == pl.Time:
        cells = cells.dt.to_string("%H:%M:%S%.f")
    if cells.dtype == pl.String and usual_kind(cells.drop_nulls().head(30)) == "clock":
        return Times(_filled(_durations(cells, locate, layout)), "durations")
    if zone := getattr(cells.dtype, "time_zone", None):
        return Times(_in_range(cells.dt.epoch("us"), locate), "dates", time_zone=layout.time_zone or zone)
    if cells.dtype == pl.String:
        if len(first := cells.is_not_null().arg_true()) and kind_of(cells[first[0]]) == "word":
            _refuse_words(cells, first[0], locate, layout, role)
        stamps = parse_stamps(cells, locate, layout.date_order, layout.time_zone)
    else:
        stamps = Stamps(cells)
    if stamps.order is not None and layout.date_order is None:
        notes.append(f"Read dates as {_ORDER_WORDS[stamps.order]}, the only order that fits.")
    instants, zone = localise(stamps, layout.time_zone, owner, locate, notes)
    whole_days = stamps.wall.dtype == pl.Date
    if zone is None and not whole_days:
        notes.append(
            "The times have no zone, so a change of clocks is ignored. To count it, "
            f"give {option('time_zone')}."
        )
    time_unit = "days" if whole_days else None
    return Times(_in_range(instants, locate), "dates", time_unit, zone, whole_days, stamps.order)


def _refuse_words(cells: pl.Series, at: int, locate: Locator, layout: Layout, role: str) -> None:
    """Raises unless the cell is a date after all, in a spelling that sniffing does not know."""
    try:
        parse_stamps(cells.slice(at, 1), locate, layout.date_order or "dmy", "UTC")
    except InputError:
        raise InputError(
            f"{locate(at)}: {shown(cells[at])} is neither a number nor a date such as 2024-01-31 14:30. "
            f"Correct it, or name another column with {option(role)}."
        ) from None


def _filled(microseconds: pl.Series) -> NDArray[np.int64]:
    return microseconds.fill_null(NO_TIME).to_numpy(writable=True)


def _in_range(instants: pl.Series, locate: Locator) -> NDArray[np.int64]:
    if len(outside := (~instants.is_between(clock.EARLIEST, clock.LATEST)).arg_true()):
        raise InputError(
            f"{locate(outside[0])}: the date is outside the years 1 to 9999. Correct or clear it."
        )
    return _filled(instants)


def _from_numbers(
    cells: NDArray[np.float64], locate: Locator, layout: Layout, name: str, notes: list[str]
) -> Times:
    """Plain ages, unless they are epoch times."""
    epoch = layout.epoch
    if epoch is None and not names.COUNTS & set(names.words(name)):
        low, high = np.fmin.reduce(cells), np.fmax.reduce(cells)
        start, end = _YEARS_2000_TO_2100
        epoch = next((e for e, ticks in _EPOCHS.items() if start * ticks <= low and high < end * ticks), None)
        if epoch is not None:
            notes.append(
                f"Read times as epoch times ({epoch} since 1970). If they are ages, "
                f"give {option('epoch', 'no')}."
            )
    if epoch is None or epoch == "no":
        return Times(cells)
    if (outside := np.abs(cells) >= clock.LATEST / 1e6 * _EPOCHS[epoch]).any():
        at = int(outside.argmax())
        raise InputError(
            f"{locate(at)}: {cells[at]:.0f} is past the year 9999 with {option('epoch', epoch)}."
        )
    gaps = np.isnan(cells)
    cells[gaps] = 0.0
    if epoch == "ns":
        cells /= 1e3
    counted_in = clock.time_unit_named("us" if epoch == "ns" else epoch)
    instants = clock.to_elapsed(cells, counted_in)
    instants[gaps] = NO_TIME
    return Times(instants, "dates", counted_in if epoch in ("s", "ms") else None, layout.time_zone or "UTC")


def _dates_as_numbers(
    cells: NDArray[np.float64], layout: Layout, name: str, notes: list[str]
) -> pl.Series | None:
    """Dates that look like numbers: 20240131, 20240131143000, or a spreadsheet's 45322 under "Date"."""
    found = set(names.words(name))
    if layout.epoch is not None or found & names.COUNTS:
        return None
    low, high = np.fmin.reduce(cells), np.fmax.reduce(cells)
    way_out = f"If they are ages, give {option('epoch', 'no')}."
    if found & names.DATES and low >= 25_569 and high < 73_051:  # 1970 to 2100
        notes.append(
            f"Read times as a spreadsheet's day numbers, which count from 30 December 1899. {way_out}"
        )
        days = pl.Series(cells, nan_to_null=True) - 25_569
        moments = (days * 86_400_000).round().cast(pl.Int64).cast(pl.Datetime("ms"))
        return moments.dt.date() if (days % 1 == 0).all() else moments
    if found & {"time", "timestamp"} and low >= 36_526 and high < 54_789:  # 2000 to 2050
        notes.append(
            f"Read times such as {low:.0f} as ages. If they are a spreadsheet's day numbers, format them as "
            "dates or name their column 'Date'."
        )
    for scale, spelling in ((1, "%Y%m%d"), (10**4, "%Y%m%d%H%M"), (10**6, "%Y%m%d%H%M%S")):
        if low >= 19_700_101 * scale and high < 21_000_101 * scale:
            numbers = pl.Series(cells, nan_to_null=True)
            moments = numbers.cast(pl.Int64).cast(pl.String).str.to_datetime(spelling, strict=False)
            if moments.null_count() == numbers.null_count() and (numbers % 1 == 0).all():
                notes.append(f"Read times such as {low:.0f} as dates. {way_out}")
                return moments.dt.date() if scale == 1 else moments
    return None


def _durations(text: pl.Series, locate: Locator, layout: Layout) -> pl.Series:
    """Hours:minutes:seconds as microseconds."""
    parts = text.str.replace(",", ".").str.extract_groups(
        r"^([0-9]{1,7}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?$"
    )
    hours, minutes, seconds = (part.cast(pl.Float64) for part in parts.struct.unnest())
    if layout.time_unit is None and not (hours >= 24).any():
        at = text.is_not_null().arg_true()[0]
        raise InputError(
            f"{locate(at)}: {shown(text[at])} could be a time of day, "
            "which needs a column of dates beside it. "
            f"If it is hours:minutes:seconds of age, give {option('time_unit')}."
        )
    if len(wrong := (hours.is_null() & text.is_not_null()).arg_true()):
        raise InputError(f"{locate(wrong[0])}: {shown(text[wrong[0]])} is not a duration such as 125:30:00.")
    return ((hours * 60 + minutes) * 60).cast(pl.Int64) * 10**6 + (seconds.fill_null(0) * 1e6).round().cast(
        pl.Int64
    )


def instant_of(when: Any, time_zone: str | None) -> int:
    """A date, datetime, text or epoch time as microseconds since 1970 UTC, local to `time_zone`."""
    text = when.isoformat() if isinstance(when, datetime.date) else str(when).strip()
    cells: Any = pl.Series([text])
    if (number := cells.cast(pl.Float64, strict=False)).is_finite().any():
        cells = number.to_numpy(writable=True)
    try:
        times = read_times(cells, lambda _: "", Layout(time_zone=time_zone), "", [])
    except InputError:
        times = None
    if times is None or not times.dated:
        raise InputError(
            f"The fleet is dated, and {shown(text)} does not name one moment. "
            "Write it like 2024-01-31 or 2024-01-31T14:30."
        )
    if times.time_zone is not None and time_zone is None and isinstance(cells, pl.Series):
        raise InputError(
            f"{shown(text)} has a zone but the readings have none. Leave it out, "
            f"or give {option('time_zone')}."
        )
    return int(times.cells[0])
