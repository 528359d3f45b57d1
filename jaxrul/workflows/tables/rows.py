"""Parsed rows in the order in which they came: all that a fleet and a state take from a file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from .events import Declared

COVARIATE = "+"
SENSOR = "~"
CONDITION = "@"
"""The marks of these columns, which the user's name for each follows."""


@dataclass(frozen=True)
class Rows:
    """A row for each reading, with every cell in its final type. Nothing is sorted, merged or left out.

    Attributes:
        units: The distinct labels in natural order, as text or Int64.
        cells: The columns below. A gap is null, never NaN. All but the first three may be absent.

            - `unit`: Int32, a position in `units`. Null only where `value` is.
            - `time`: Float64 for plain numbers. Int64 microseconds for durations, and for dates since 1970.
            - `value`: Float64. Of a bound, its limit. With sensors, their mean.
            - `bound`: whether the value is only a bound, from a cell such as <0.05 or an end of the gauge.
            - `bad`: whether a quality flag marks the row. Its value is then null.
            - `left`: whether the row is marked as left, and not as found, at a calibration.
            - `file`: UInt32, which grows at each file's first row.
            - `installed` and `failed`, in the type of `time`; `threshold`; `system` and `group`, as text.
            - `+name`, `~name` and `@name`: each covariate, sensor and condition, as Float64.
        dated: Whether times are dates.
        time_unit: The unit for ages that the user gave, or else that which an epoch time counts in.
        time_zone: The zone that dates are shown in. None if they have none, and are taken as UTC.
        whole_days: Whether no date has a time of day.
        names: The headers of the `system` and `group` columns.
        locate: Says where a column's cell of a row is, as in "wear.csv, row 7, column 'Hours'".
        title: What a message calls the source.
        notes: What was inferred or skipped in reading.
        decided: What the columns were taken to mean, in JSON's types. A model and a state keep it, and a
            later batch is read with it, so that no batch decides again.
        events: Those that were declared of the units.
    """

    units: pl.Series
    cells: pl.DataFrame
    dated: bool = False
    time_unit: str | None = None
    time_zone: str | None = None
    whole_days: bool = False
    names: Mapping[str, str] = field(default_factory=dict)
    locate: Callable[[str, int], str] = lambda column, row: f"Row {row}"
    title: str = "The table"
    notes: tuple[str, ...] = ()
    decided: Mapping[str, Any] = field(default_factory=dict)
    events: Declared | None = None


def flag(cells: pl.DataFrame, name: str) -> pl.Expr:
    """A column of true and false, which is false where it is null or absent."""
    return pl.col(name).fill_null(False) if name in cells else pl.lit(False)
