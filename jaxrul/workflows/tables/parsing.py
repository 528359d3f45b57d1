"""From tables to `Rows`, all at once or for a batch of whole units. Either way, all is decided once."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError, NoRows
from ..notes import Caution, listed, merged, option, shown
from ..threads import map_in_order
from . import dates, labels, series
from .columns import COLUMN, Parsed, Parser, place
from .events import Declared, read_events
from .layout import MEMBERSHIPS, REMEMBERED, Layout
from .rows import COVARIATE, SENSOR, Rows
from .series import SPARE
from .table import ROW, SAMPLE_ROWS, Block, Table, scan
from .times import in_repeated_hour
from .timetables import Timetable

_ORDER_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


class Reader:
    """What some tables mean between them. A label that two tables share is one unit.

    Attributes:
        files: Each table that is read, with its parser. `Rows.cells["file"]` is a position here, from 1.
        times: How the first table with rows writes its times. The others' are of the same kind.
        label_type: Int64 if every label is stored as a whole number, and otherwise text.
        apart: Whether the files mean other units by the same labels. None until some rows have shown it.
    """

    def __init__(self, tables: Iterable[Table], layout: Layout, notes: Sequence[str] = ()) -> None:
        self.layout = layout
        self.given_notes = notes
        tables = list(tables)
        alike: dict[Any, list[Table]] = {}
        for table in tables:
            alike.setdefault((*table.header.values(), *table.types.values()), []).append(table)
        self.parsers: list[Parser] = []
        found = {}
        refusals = []
        for group in alike.values():
            try:
                parser = Parser(group, layout)
            except NoRows as error:  # Another file may have the measure.
                refusals.append(error)
                continue
            self.parsers.append(parser)
            found |= {table: (own, parser) for table, own in zip(group, parser.tables, strict=True)}
        if not found:
            raise refusals[0]
        self.files = [found[table] for table in tables if table in found]
        self.title = tables[0].title if len(tables) == 1 else "The data"
        self.height = sum(table.height for table in tables)
        self.parser = self._agreed()
        self.times = self.parser.times["time"]
        self.label_type = pl.Int64 if all(map(_has_whole_labels, self.parsers)) else pl.String
        self.time_unit = layout.time_unit or self.times.time_unit
        self.forget_files()
        self._orders: list[str] = []

    def _agreed(self) -> Parser:
        """The first parser that has rows, if the others agree with it."""
        first, *others = [parser for parser in self.parsers if parser.roles.sample.height] or self.parsers
        for parser in others:
            for own, usual in zip(_traits(parser), _traits(first), strict=True):
                if own and usual and own != usual:
                    raise InputError(
                        f"{parser.table.title} has {own} but {first.table.title} has {usual}. "
                        "Write every file in one way."
                    )
        return first

    def orders(self) -> list[str]:
        """The orders of day, month and year that the user, all the dates, or an earlier batch leave."""
        if not self._orders and self.layout.date_order is None:
            fitting = dates.possible_orders(text for parser in self.parsers for text in parser.dates())
            earlier = self.layout.decided.get("date_order")
            self._orders = [earlier] if earlier in fitting else fitting
        return self._orders or [str(self.layout.date_order)]

    @functools.cached_property
    def events(self) -> Declared | None:
        """Those that were declared. They are read once some rows have shown how dates are written."""
        if self.layout.events is None:
            return None
        table = Timetable(self.layout.events, "events", self._decided())
        events = read_events(table, self.times.kind, self.times.zone)
        return events._replace(of_others=bool(self.parser.layout.where))

    def check_events(self, units: pl.Series) -> None:
        """Raises if an event is of none of these units."""
        if self.events is not None:
            self.events.check_units(units)

    def blocks(self) -> Iterator[tuple[int, Block]]:
        """Each block, with the position of its file."""
        return ((file, block) for file, (table, _) in enumerate(self.files) for block in table.blocks())

    def labelled(self, file: int, block: Block) -> pl.DataFrame:
        """A block's raw cells, with one reading and its `unit` on each row."""
        table, parser = self.files[file]
        frame = parser.long(table.fetch(block, parser.keys))
        found = parser.labels(table, frame)
        return frame.with_columns(
            unit=found.cast(pl.Int64) if self.label_type == pl.Int64 else labels.as_text(found)
        )

    def parse(self, file: int, frame: pl.DataFrame, notes: Sequence[str] = ()) -> Parsed:
        """Some `labelled` rows of a file."""
        table, parser = self.files[file]
        cells, own = parser.parse(table, frame, self.orders)
        if len(self.files) > 1:
            cells = cells.with_columns(file=pl.lit(file + 1, pl.UInt32))
        return Parsed(cells, [*notes, *own])

    def parsed(self) -> Iterator[tuple[int, Parsed]]:
        """Each block, with the position of its file. Polars uses every core for typed cells by itself."""

        def parse(item: tuple[int, Block]) -> tuple[int, Parsed]:
            return item[0], self.parse(item[0], self.labelled(*item), item[1].notes)

        many = self.parser.table.separator and self.parser.table.height > SAMPLE_ROWS
        return map_in_order(parse, self.blocks(), None if many else 1)

    def forget_files(self) -> None:
        self.apart = False if len(self.files) == 1 or self.layout.repeats else None

    def settle_files(self, cells: pl.DataFrame) -> None:
        """Decide from parsed rows of whole units whether the files mean other units by the same labels."""
        coded = cells.with_columns(unit=labels.encode(cells["unit"])[1])
        self.apart = series.files_hold_other_series(series.sample_of(coded))

    def refusal(self) -> InputError:
        """Why there are no rows."""
        if self.parser.layout.where:
            return self.parser.no_rows
        return InputError(f"{self.title} has no readings: there are no rows below the header.")

    def notes(self) -> list[str]:
        """What was decided, once the rows have been parsed."""
        notes = [*self.given_notes, *(note for table, _ in self.files for note in table.notes)]
        notes += [note for parser in self.parsers for note in parser.notes()]
        if len(self._orders) == 1:
            notes.append(f"Read dates as {_ORDER_WORDS[self._orders[0]]}.")
        return notes

    def whole(self) -> Rows:
        """All the rows."""
        notes = []
        heights = [0] * len(self.files)

        def frames() -> Iterator[pl.DataFrame]:
            for file, parsed in self.parsed():
                notes.extend(parsed.notes)
                heights[file] += parsed.cells.height
                if parsed.cells.height:
                    yield parsed.cells
            if not any(heights):
                raise self.refusal()

        columns = _stacked(frames()) if self.height > SAMPLE_ROWS else joined(frames()).to_dict()
        empty = [
            own for own, height in zip(self.files, heights, strict=True) if not (height or own[0].picked)
        ]
        notes += [f"{table.title} has no rows." for table, _ in empty]
        unread = [table.label for table, parser in empty if not parser.is_labelled]
        return replace(self.rows(columns, [*self.notes(), *notes], unread), events=self.events)

    def rows(
        self, columns: dict[str, pl.Series], notes: Iterable[str] = (), unread: Sequence[str] = ()
    ) -> Rows:
        """Parsed rows of whole units, if they are the right series. Units that are `unread` have none.

        The columns are taken out one by one, so that only one is ever in memory twice.
        """
        notes = list(notes)
        if not self.parser.is_labelled and self.layout.unit is None:
            self._label_by_stress(columns, notes)
        units, codes = labels.encode(columns.pop("unit"), unread)
        cells = pl.DataFrame({"unit": codes} | {name: columns.pop(name).rechunk() for name in list(columns)})
        places = cells.select(name for name in (ROW, COLUMN, "file") if name in cells)
        sources = [(replace(table, blocks=tuple), parser.roles.columns) for table, parser in self.files]
        locate = functools.partial(_locate, sources, places)
        if codes.has_nulls():
            for at in (codes.is_null() & cells["value"].is_not_null()).arg_true():
                raise InputError(
                    f"{locate('unit', at)}: the reading has no unit. "
                    "Write the label on every row, or remove the row."
                )
        if "later" in cells and (cells["later"] > 0).any():
            cells = cells.with_columns(in_repeated_hour(cells, functools.partial(locate, "time"), notes))
        spare = [name for name in cells.columns if name.startswith(SPARE)]
        if spare:
            series.refuse_mixed_series(series.sample_of(cells), spare, self.layout, self.title)
        if self.apart is None:
            self.settle_files(cells)
        if self.apart:
            units, codes = labels.within_files(units, cells, [table.file for table, _ in self.files])
            cells = cells.with_columns(unit=codes)
            kind = (
                "The files hold different readings under the same labels, so each label starts with its "
                "file, as in {first}. If they are the same units, give {flag}."
            )
            notes.append(Caution(kind, first=shown(units[0]), flag=option("repeats", "mean")))
        if self.layout.repeats is None and self.events is None and "left" not in cells:
            series.refuse_places(cells, self.title)
        idle = [name for name in ("bound", "bad") if name in cells and not cells[name].any()]
        keys = self.parser.roles.columns
        return Rows(
            units,
            cells.drop(ROW, COLUMN, "later", *spare, *idle, strict=False),
            dated=self.times.kind == "dates",
            time_unit=self.time_unit,
            time_zone=self.times.zone if self.times.kind == "dates" else None,
            whole_days=all(parser.times["time"].whole_days for parser in self.parsers),
            names={role: self.parser.table.name(keys[role]) for role in MEMBERSHIPS if role in keys},
            locate=locate,
            title=self.title,
            notes=tuple(merged(notes + labels.lookalike_notes(units))),
            decided=self._decided(),
            events=self.events and self.events._replace(of_others=True),
        )

    def _label_by_stress(self, columns: dict[str, pl.Series], notes: list[str]) -> None:
        stresses = {name[1:]: cells for name, cells in columns.items() if name.startswith(COVARIATE)}
        found = (
            series.units_by_stress(columns["time"], stresses) if stresses and len(self.files) == 1 else None
        )
        whose = (
            "a file's rows are one unit, named after it"
            if self.parser.table.source
            else "the rows are one unit"
        )
        if found is not None:
            columns["unit"] = found
            whose = f"the rows at each value of {listed(stresses)} are one unit"
        notes.append(f"There is no unit column, so {whose}.")

    def _decided(self) -> dict[str, Any]:
        parser = self.parser
        roles = ("unit", "time") if self.layout.measure else ("unit", "time", "value")
        header = {role: parser.table.header[key] for role, key in parser.roles.columns.items()}
        decided = {name: getattr(self.layout, name) for name in REMEMBERED} | {
            "columns": {role: header[role] for role in roles if header.get(role)},
            "wide": parser.roles.wide or None,
            "opc": sorted({name for own in self.parsers for name in own.opc}),
            "date_order": self.layout.date_order or (self._orders[0] if len(self._orders) == 1 else None),
            "decimal": {
                str(one.separator): mark
                for (one, role), mark in dict(parser.marks).items()
                if role == "value"
            },
        }
        return {
            **self.layout.decided,
            **{name: one for name, one in decided.items() if one not in (None, [], {})},
        }


def parse_tables(tables: Iterable[Table], layout: Layout) -> Rows:
    """The rows that one or more tables hold between them."""
    return Reader(tables, layout).whole()


def _locate(sources: list[tuple[Table, dict[str, str]]], places: pl.DataFrame, role: str, at: int) -> str:
    table, columns = sources[places["file"][int(at)] - 1 if "file" in places else 0]
    return place(table, columns, places, role, int(at))


def joined(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Parsed rows end to end. Files may differ in their spare columns."""
    first, *others = frames
    alike = all(frame.schema == first.schema for frame in others)  # Then nothing is copied.
    return pl.concat([first, *others], how="vertical" if alike else "diagonal_relaxed")


def _stacked(frames: Iterable[pl.DataFrame]) -> dict[str, pl.Series]:
    """The columns of `joined`. Those that every row has grow in place, since Polars would need them twice."""
    buffers = {name: bytearray() for name in ("time", "value", ROW)}
    types = {}
    rest = []
    for frame in frames:
        for name, buffer in buffers.items():
            numbers = frame[name].fill_null(0).to_numpy()
            buffer += numbers.data
            types[name] = numbers.dtype
        rest.append(
            pl.DataFrame([column.is_null() if column.name in buffers else column for column in frame])
        )
    columns = joined(rest).to_dict()
    for name, buffer in buffers.items():
        cells = pl.Series(np.frombuffer(buffer, types[name]))
        columns[name] = cells.set(columns[name], None) if columns[name].any() else cells
    return columns


def _traits(parser: Parser) -> tuple[str, ...]:
    """What files must agree on."""
    times = parser.times["time"]
    measure = parser.numbers["value"].measure if "value" in parser.numbers else None
    return (
        f"{times.kind} for its times",
        f"times {'with' if times.zone else 'without'} a zone",
        f"cells in {shown(measure)}" if measure else "",
        f"the sensors {listed(sorted(role[1:] for role in parser.numbers if role.startswith(SENSOR)))}",
    )


def _has_whole_labels(parser: Parser) -> bool:
    key = parser.roles.columns.get("unit")
    if key is None or not parser.table.types[key].is_numeric():
        return False
    if parser.table.types[key].is_signed_integer():
        return True
    found = (labels.tidy(frame[key].unique()) for frame in scan(parser.tables, [key]))
    return all(own.cast(pl.Int64, strict=False).eq_missing(own).all() for own in found)
