"""Tables with one header: what their cells mean is decided once, and every block is parsed by that."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from ..errors import InputError
from ..notes import Note, option, shown
from . import filters, labels, names, series
from .cells import NO, YES, Cells, folded, survey_time, without_gaps
from .layout import MEMBERSHIPS, Layout
from .numbers import Numbers, proven_mark, rough, usual_mark
from .roles import Roles
from .rows import SENSOR
from .series import SPARE
from .table import ROW, Table, first_rows, scan
from .times import Times, with_time_of_day

COLUMN = "column"
"""Where several columns hold readings, the key of each reading's."""

_EVENTS = ("installed", "failed")
_OPC_GOOD, _OPC_UNCERTAIN = 192, 64  # OPC's quality codes are bad below 64 and good from 192.


class Parsed(NamedTuple):
    """Rows with the columns of `Rows.cells`, but with labels in `unit`. They keep `ROW` and spare columns."""

    cells: pl.DataFrame
    notes: list[str]


def place(table: Table, columns: dict[str, str], frame: pl.DataFrame, role: str, at: int) -> str:
    """Where a role's cell of a row is. The frame has `ROW`, and `COLUMN` if several hold readings."""
    key = columns.get(role) or (frame[COLUMN][at] if COLUMN in frame else columns.get("value"))
    return table.place(frame[ROW][at], key or columns["time"])


class Parser:
    """What the columns of tables with one header mean, and how their cells are written.

    Attributes:
        tables: Less the rows that the user leaves out.
        no_rows: The refusal if the user leaves none.
        keys: The columns that are read.
        times, numbers: How the column of each role is written.
        bad_words: For each quality flag, the cells that mark a row as bad.
        opc: The names of the flags that hold OPC's codes.
    """

    def __init__(self, tables: Sequence[Table], layout: Layout) -> None:
        if layout.measure is not None:
            layout = filters.with_measure(tables, layout)
        self.layout = layout
        self.tables, self.no_rows = filters.picked(tables, layout)
        self.table = self.tables[0]
        self.roles = roles = Roles(self.tables, layout)
        self.is_labelled = "unit" in roles.columns or roles.wide
        self.opc = []
        self.bad_words = {key: words for key in roles.free if (words := self._bad_words(key))}
        self.spare = [key for key in roles.free if self._may_part_series(key)]
        self.keys = [ROW, *roles.columns.values(), *roles.values, *self.bad_words, *self.spare]
        sample = self.long(roles.sample)
        name = self.table.name(roles.columns["time"]) if "time" in roles.columns else "time"
        self.times = {"time": Times(self._column(sample, "time"), name, layout)}
        self.times |= {role: self._event_times(role) for role in _EVENTS if role in roles.columns}
        numeric = [
            role for role in roles.columns if role not in ("unit", "clock", "left", *self.times, *MEMBERSHIPS)
        ]
        self.numbers: dict[str, Numbers] = {}
        for role in numeric + ["value"] * bool(roles.values):
            cells = self._column(sample, role)
            numbers = Numbers.inferred(cells if cells.count() else self._filled(role), layout.missing)
            # A later batch may be one long outage.
            self.numbers[role] = replace(numbers, wordy=False) if layout.decided else numbers
        self.marks: dict[tuple[Table, str], str | None] = {}

    def notes(self) -> list[str]:
        """What was decided."""
        measures = [own.measure for own in (*self.numbers.values(), self.times["time"].numbers) if own]
        notes = [f"Read numbers without the {shown(one)} after them." for one in measures if one]
        if "," in self.marks.values() and not self.layout.decimal:
            notes.append("Read numbers with a decimal comma.")
        return [*self.roles.notes(), *series.swing_notes(self.roles), *notes, *self.times["time"].notes]

    def _bad_words(self, key: str) -> list[str]:
        name = self.table.name(key)
        meaning = names.quality_meaning(name)
        if meaning != "quality":
            return {"good": [*NO], "bad": [*YES]}.get(str(meaning), [])
        codes = ((rough(frame[key]) == _OPC_GOOD).any() for frame in scan(self.tables, [key]))
        if name in self.layout.decided.get("opc", ()) or (self.roles.kinds[key] != "word" and any(codes)):
            self.opc.append(name)
            return [f"{code}{point}" for code in range(_OPC_UNCERTAIN) for point in ("", ".0")]
        return ["false"]

    def _may_part_series(self, key: str) -> bool:
        """Whether a column holds words or whole numbers that could name a series or flag a reading."""
        roles = self.roles
        idle = roles.hints[key] == "time" or names.names_replicates(self.table.name(key))
        whole = roles.kinds[key] == "number" and roles.is_whole(key)
        return not (idle or key in self.table.unreadable) and (whole or roles.kinds[key] in ("word", "gap"))

    def _filled(self, role: str) -> pl.Series:
        """The first cells of a role's column that are not empty."""
        frames = (
            frame.unpivot().fill_nan(None).drop_nulls() for frame in scan(self.tables, self._keys(role))
        )
        return first_rows(frames)["value"]

    def _event_times(self, role: str) -> Times:
        time = self.times["time"]
        cells = self._filled(role)
        where = f"{self.table.title}, column {shown(self.table.name(self.roles.columns[role]))}"
        if cells.dtype in (pl.String, pl.Boolean):
            cells = without_gaps(cells, self.layout.missing).drop_nulls()
            if len(cells) and folded(cells).is_in(YES + NO).all() and rough(cells).has_nulls():
                raise InputError(f"{where}: this column is a flag. Name one that holds an age or a date.")
        epoch = self.layout.epoch if time.kind == "dates" else "no"
        own = Times(cells, "date", replace(self.layout, time_zone=time.zone, epoch=epoch))
        if len(cells) and own.kind != time.kind:
            raise InputError(
                f"{where}: this column holds {own.kind} but the time column holds {time.kind}. "
                "Give both as dates, or both as numbers."
            )
        if len(cells) and own.zone and not time.zone:
            raise InputError(
                f"{where}: its times have a zone but the readings have none. Give {option('time_zone')}."
            )
        return own

    def _mark(self, table: Table, role: str) -> str | None:
        """A column's decimal mark: by its own cells, its neighbours', other files', or the separator."""
        if (table, role) not in self.marks:
            self.marks[table, role] = self.layout.decimal or self._find_mark(table, role)
        return self.marks[table, role]

    def _find_mark(self, table: Table, role: str) -> str | None:
        numeric = [*self.numbers, *(own for own, times in self.times.items() if times.numbers)]
        own, every = (
            [key for one in roles for key in self._keys(one) if table.types[key] == pl.String]
            for roles in ([role], numeric)
        )
        if not own:
            return "."
        return (
            proven_mark(scan([table], own))
            or proven_mark(scan(dict.fromkeys([table, *self.tables]), every))
            or self.layout.decided.get("decimal", {}).get(str(table.separator))
            or usual_mark(scan([table], own), table.separator)
        )

    def _keys(self, role: str) -> list[str]:
        return [self.roles.columns[role]] if role in self.roles.columns else self.roles.values

    def dates(self) -> Iterator[pl.Series]:
        """Every date that is text."""
        columns = self.roles.columns
        for role, times in self.times.items():
            if times.kind != "dates" or times.numbers:
                continue
            if role in columns:
                frames = scan(self.tables, [columns[own] for own in (role, "clock") if own in columns])
            else:  # They are in the header, so one row has them all.
                frames = [self.long(self.roles.sample.head(1))]
            yield from (without_gaps(self._column(frame, role), ()) for frame in frames)

    def long(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The rows with one reading each."""
        values = self.roles.values
        if not values:
            return frame
        others = sorted(set(frame.columns) - set(values))
        return frame.unpivot(values, index=others, variable_name=COLUMN)

    def _column(self, frame: pl.DataFrame, role: str) -> pl.Series:
        columns = self.roles.columns
        if role == "time" and "clock" in columns:
            return with_time_of_day(frame[columns["time"]], frame[columns["clock"]])
        if role in columns or role == "value":
            return frame[columns.get(role, role)]
        header = {key: self.table.name(key) for key in self.roles.values}
        if role == "time":
            header = {key: survey_time(name) for key, name in header.items()}
        return frame[COLUMN].replace_strict(header, return_dtype=pl.String)

    def labels(self, table: Table, frame: pl.DataFrame) -> pl.Series:
        """The label of each row, once it has one reading."""
        if self.is_labelled:
            return labels.tidy(self._column(frame, "unit"))
        return pl.repeat(table.label, frame.height, eager=True)

    def parse(self, table: Table, frame: pl.DataFrame, orders: Callable[[], list[str]]) -> Parsed:
        """Some `long` rows of a table, with their `unit`. A cell that does not fit is refused."""
        notes: list[str] = []

        def cells(role: str) -> Cells:
            where = functools.partial(place, table, self.roles.columns, frame, role)
            return Cells(self._column(frame, role), where, functools.partial(self._mark, table, role), orders)

        parsed = {"unit": frame["unit"], ROW: frame[ROW]}
        for role, times in self.times.items():
            parsed[role], later = times.read(cells(role))
            if role != "time":
                parsed[role] = parsed[role].cast(parsed["time"].dtype)
            elif later is not None:
                parsed["later"] = later
        for role, numbers in self.numbers.items():
            if role == "value":
                parsed[role], parsed["bound"] = numbers.readings(cells(role), notes)
            elif role.startswith(SENSOR):
                parsed[role] = numbers.readings(cells(role), notes)[0]
            else:
                parsed[role] = numbers.read(cells(role))
        for role in set(MEMBERSHIPS) & set(self.roles.columns):
            parsed[role] = labels.as_text(labels.tidy(cells(role).values))
        if "left" in self.roles.columns:
            stages = folded(cells("left").values).str.extract(names.STAGE)
            parsed["left"] = stages == "left"
        parsed |= {SPARE + self.table.name(key): frame[key] for key in self.spare}
        if self.roles.values:
            parsed[COLUMN] = frame[COLUMN]
        rows = pl.DataFrame(parsed)
        if self.layout.sensors:
            rows = rows.with_columns(
                value=pl.mean_horizontal(rows[role] for role in self.numbers if role[0] == SENSOR)
            )
        if self.bad_words:
            rows = self._without_bad(table, frame, rows, notes)
        return Parsed(self._within_gauge(rows), notes)

    def _without_bad(
        self, table: Table, frame: pl.DataFrame, rows: pl.DataFrame, notes: list[str]
    ) -> pl.DataFrame:
        flags = []
        for key, words in self.bad_words.items():
            text = folded(frame[key])
            bad = (text.is_in(words) | text.str.contains("^(bad|invalid)")).fill_null(False)
            flags.append(bad)
            if bad.any():
                kind = "Took {count:row} that column {name!r} marks as bad for gaps (first: {first})."
                first = table.place(frame[ROW].filter(bad)[0], key)
                notes.append(Note(kind, count=bad.sum(), name=table.name(key), first=first))
        rows = rows.with_columns(bad=pl.any_horizontal(flags))
        return rows.with_columns(value=pl.when(~pl.col("bad")).then("value"))

    def _within_gauge(self, rows: pl.DataFrame) -> pl.DataFrame:
        ends = [self.layout.floor, self.layout.ceiling]
        if ends == [None, None]:
            return rows
        value = pl.col("value").clip(*ends)
        at_end = value.is_in([float(end) for end in ends if end is not None]).fill_null(False)
        return rows.with_columns(value, bound=pl.col("bound") | at_end)
