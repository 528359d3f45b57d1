"""A table of raw cells that knows where they came from, and the user's word on how to read it."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from ..notes import listed, option, shown
from . import clock

BATCH = 4_000_000  # Rows fetched at a time, so that a large file is never in memory twice.

ROW_BITS = 40  # The bits of a row's number. Higher ones give its place among a table's `files`.

MEMBERSHIPS = ("system", "group")
"""The roles of columns that say what each unit belongs to."""

Locator = Callable[[int], str]
"""Says where the cell at a position is, as in "wear.csv, row 7, column 'Hours'"."""


@dataclass(frozen=True)
class Layout:
    """What the user said about the columns. None leaves it to be inferred; `read_fleet` describes each."""

    unit: str | int | None = None
    time: str | int | None = None
    value: str | int | None = None
    threshold: str | int | None = None
    covariates: Sequence[str] = ()
    installed: str | int | None = None
    failed: str | int | None = None
    wide: bool | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    date_order: str | None = None
    epoch: str | None = None
    decimal: str | None = None
    where: Mapping[Any, Any] | None = None
    missing: Any = None
    repeats: str | None = None
    renewals: bool = True
    system: str | int | None = None
    group: str | int | None = None
    measure: str | None = None
    sensors: str | Sequence[str] = ()
    condition: str | Sequence[str] = ()
    floor: float | None = None
    ceiling: float | None = None

    def __post_init__(self) -> None:
        choices = {
            "date_order": ("dmy", "mdy", "ymd"),
            "epoch": ("s", "ms", "us", "ns", "no"),
            "decimal": ("point", "comma", ".", ","),
            "repeats": ("mean", "max", "min", "last"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"{option(name)} is one of {listed(allowed)}, not {getattr(self, name)!r}.")
        for name in ("unit", "time", "value", "threshold", "installed", "failed", *MEMBERSHIPS):
            given = getattr(self, name)
            if not isinstance(given, str | int | None):
                raise InputError(f"{option(name)} takes a column's name or position, not {shown(given)}.")
        if not isinstance(self.measure, str | None):
            raise InputError(f"measure= takes the name of one measure, not {shown(self.measure)}.")
        if not isinstance(self.where, Mapping | None) or not all(self.conditions.values()):
            raise InputError(
                f"where= maps each column to a value or several, as in {{'parameter': 'wear'}}, "
                f"not {shown(self.where)}."
            )
        for name in ("covariates", "sensors", "condition"):
            given = getattr(self, name)
            object.__setattr__(
                self, name, (given,) if isinstance(given, str) else tuple(() if given is None else given)
            )
        self._check_measurement()
        if self.decimal is not None:
            object.__setattr__(self, "decimal", {"point": ".", "comma": ","}.get(self.decimal, self.decimal))
        if self.time_unit is not None:
            object.__setattr__(self, "time_unit", clock.time_unit_named(self.time_unit))
        if self.time_zone is not None:
            try:
                pl.Series([0]).cast(pl.Datetime("us")).dt.replace_time_zone(self.time_zone)
            except pl.exceptions.PolarsError:
                raise InputError(
                    f"The time zone {self.time_zone!r} is unknown. "
                    f"Give {option('time_zone')} a name such as Europe/Berlin or UTC."
                ) from None

    def _check_measurement(self) -> None:
        ends = [end for end in (self.floor, self.ceiling) if end is not None]
        if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends) or ends != sorted(
            set(ends)
        ):
            raise InputError(
                "A gauge's floor and ceiling are finite numbers, and its floor is below its ceiling."
            )
        if self.sensors and (ends or self.wide or self.value is not None or self.measure is not None):
            raise InputError(
                f"{option('sensors')} names the readings, so it takes no value, measure, floor or ceiling."
            )

    @cached_property
    def conditions(self) -> dict[str | int, list[str]]:
        """For each column of `where`, the values to keep, as text."""
        return {name: _texts([None] if kept is None else kept) for name, kept in (self.where or {}).items()}

    @cached_property
    def gap_codes(self) -> list[str]:
        """The codes of `missing`, as text in lower case."""
        return [] if self.missing is None else [code.lower() for code in _texts(self.missing)]

    def is_missing(self, text: pl.Series) -> pl.Series:
        """Which cells of text are one of the user's codes for a gap."""
        if not self.gap_codes:
            return pl.repeat(False, len(text), eager=True)
        return text.str.strip_chars().str.to_lowercase().is_in(self.gap_codes).fill_null(False)


def _texts(given: Any) -> list[str]:
    """One value or several, as a file would spell them."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes) and getattr(given, "ndim", 1)
    return ["" if item is None else str(item).strip() for item in (given if several else [given])]


@dataclass(frozen=True)
class Table:
    """The cells below a header. Columns go by position, because names may be blank or repeat.

    Attributes:
        cells: The columns, typed or as text. A lazy frame is fetched a column at a time.
        names: The header. None if there was none.
        height: The number of rows.
        source: The file, for messages. Empty for data in memory.
        label: The name of the unit, if the table turns out to hold only one.
        rows: Each row's number in the source, or the number of the first if they are consecutive.
        separator: What parted the cells in a text file, which hints at the decimal mark.
        notes: What was inferred in finding the cells.
        file: What tells the file from the others that are read with it.
        unreadable: For columns that cannot be fetched, why not.
        files: If the rows come from several tables, the `source` and `file` of each.
        roles: Those of the columns, if they are already settled.
    """

    cells: pl.DataFrame | pl.LazyFrame
    names: tuple[str, ...] | None
    height: int
    source: str = ""
    label: str = "1"
    rows: pl.Series | int = 0
    separator: str | None = None
    notes: tuple[str, ...] = ()
    file: str = ""
    unreadable: Mapping[int, str] = field(default_factory=dict)
    files: tuple[tuple[str, str], ...] = ()
    roles: Any = None

    @cached_property
    def types(self) -> list[pl.DataType]:
        return self.cells.collect_schema().dtypes()

    @property
    def width(self) -> int:
        return len(self.types)

    @property
    def title(self) -> str:
        """What a message calls the table."""
        return self.source or "The table"

    def name(self, column: int) -> str:
        """A column's name, or its position from 1 if it has none."""
        return self.names[column] if self.names and self.names[column] else str(column + 1)

    def column(self, column: int, start: int = 0, length: int | None = None) -> pl.Series:
        """The cells of a column, or a stretch of them."""
        if column in self.unreadable:
            raise InputError(f"{self.title}, column {shown(self.name(column))}: {self.unreadable[column]}")
        if isinstance(self.cells, pl.DataFrame):
            return self.cells.to_series(column).slice(start, length)
        try:
            return self.cells.select(pl.nth(column)).slice(start, length).collect().to_series()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            raise InputError(
                f"{self.title} is damaged in column {shown(self.name(column))}. Copy it again."
            ) from None

    def batches(self, column: int) -> Iterator[tuple[int, pl.Series]]:
        """A column in stretches, each with the position of its first cell."""
        for start in range(0, max(self.height, 1), BATCH):
            yield start, self.column(column, start, BATCH)

    def fetched(self) -> pl.DataFrame:
        """All the cells, in memory."""
        if isinstance(self.cells, pl.DataFrame):
            return self.cells
        try:
            return self.cells.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            return pl.DataFrame([self.column(at) for at in range(self.width)])  # This names the cause.

    def row_numbers(self) -> pl.Series:
        if isinstance(self.rows, int):
            return pl.Series(np.arange(self.rows, self.rows + self.height))
        return self.rows.head(self.height).cast(pl.Int64)

    def slice(self, start: int, length: int) -> "Table":
        """A stretch of the rows. Only one that starts at the top has the notes."""
        length = min(length, self.height - start)
        return replace(
            self,
            cells=self.cells.slice(start, length),
            height=length,
            rows=self.rows + start if isinstance(self.rows, int) else self.rows.slice(start, length),
            notes=() if start else self.notes,
        )

    def gather(self, positions: Any) -> "Table":
        """The rows at these positions, in memory."""
        kept = pl.Series(positions, dtype=pl.Int64)
        rows = kept + self.rows if isinstance(self.rows, int) else self.rows.gather(kept)
        return replace(self, cells=self.fetched()[kept], height=len(kept), rows=rows)

    def file_heights(self) -> list[tuple[str, int]]:
        """The `file` of each run of rows, and its length."""
        if len(self.files) < 2:
            return [(self.file, self.height)]
        runs = (self.row_numbers() // (1 << ROW_BITS)).rle().struct.unnest().select("value", "len")
        return [(self.files[place][1], length) for place, length in runs.rows()]

    def locator(self, column: int) -> Locator:
        """Names the cells of a column, without keeping them alive."""
        rows, name = self.rows, shown(self.name(column))
        sources = [source for source, _ in self.files] or [self.source]

        def locate(at: int) -> str:
            place, row = divmod(rows + at if isinstance(rows, int) else rows[int(at)], 1 << ROW_BITS)
            return f"{f'{sources[place]}, row' if sources[place] else 'Row'} {row}, column {name}"

        return locate
