"""Reads a fleet from files as people save them. A file's content tells its format, not its name."""

import io
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

import polars as pl

from ...forks import check_not_forked
from ...workflows.data.fleet import Fleet
from ...workflows.data.large import LargeFleet
from ...workflows.errors import InputError
from ...workflows.notes import listed, option
from ...workflows.tables.layout import Layout
from ...workflows.tables.table import Block, Table, keyed
from . import folders, limits
from .delimited import read_delimited, separator_named
from .jsonlines import read_json
from .parquet import read_parquet
from .text import PARQUET, ZIP, inspect, read_stream

Input = str | os.PathLike[str] | IO[Any]


def read_fleet(
    path: Input | Sequence[Input],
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
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    missing: Any = None,
    repeats: str | None = None,
    renewals: bool = True,
    events: Any = None,
) -> Fleet:
    """Read wear readings from delimited text, .xlsx, Parquet or JSON Lines, gzipped or not.

    What is left as None is inferred where only one reading of the file is possible, and reported
    in `Fleet.notes`. Columns and sheets go by name, or by position from 1.

    Args:
        path: A file, a folder of files, "-" for standard input, an open file, or several of these.
        unit: The column of unit labels, or "none" if each file holds one unit.
        time: The column of ages, dates or epoch times.
        value: The column of readings.
        threshold: A column with each unit's failure threshold.
        covariates: Columns of stress. One that changes gives the stress since the reading before.
        installed: A column with each unit's age 0, which with dates is otherwise its first reading.
        failed: A column with the age or date at which a unit failed, which is empty if it has not.
            "none" ignores a column that is named like one.
        system: A column whose label is shared by the parts of a system. `predict` then scores systems.
        group: A column with each unit's batch, site or make. `fit` then gives each a mean rate.
        measure: The one of several measures to read: a column, or a name that a long table's rows have.
        sensors: Columns to fuse into a health index in place of `value`, or "all" for every other number.
        condition: Columns that move the readings at once and reversibly, such as a speed.
        floor, ceiling: The gauge's range. A reading at or beyond either end is only a bound.
        wide: Whether there is a column for each unit, and not a row for each reading.
        time_unit: The unit of ages made from dates, from "microseconds" to "years".
        time_zone: The zone of timestamps that state none, such as "Europe/Berlin".
        date_order: "dmy", "mdy" or "ymd".
        epoch: "s", "ms", "us" or "ns" if numeric times count from 1970, and "no" if they are ages.
        decimal: "point" or "comma".
        separator: The character between cells, "tab" or "space".
        encoding: The text encoding, such as "cp1251".
        header_row: The row of column names, from 1, or 0 if there is none.
        sheet: The sheet of a workbook.
        where: The rows to keep, as a value or a list of them for each column: `{"parameter": "wear"}`.
        missing: A number or word that stands for no reading, such as -9999, or a list of them.
        repeats: What different values of a unit at one time become: "mean", "max", "min", or the
            "last" in row order. By default they are averaged, unless they are separate series.
        renewals: Whether a meter that restarts, or a new installation, begins a new life of the unit.
            The lives before it go to `Fleet.earlier`.
        events: A file or a table of `unit`, `time` and `event`: "failed", "replaced", "removed" or
            "adjusted". Its times are written as the readings' are.

    Returns:
        The fleet, with its units in natural order and each unit's readings in order of time.

    Raises:
        InputError: The input is unreadable, ambiguous or past a limit.

    Notes:
        **What settles each question.** All of a file's bytes settle its encoding, its first 200 rows the
        separator and the header, and the first 50,000 the columns' roles and the kind of time. The decimal
        mark is that of the first cell that can be read in only one way: in the column, else in the file,
        else in the other files. The first dates that leave only one order settle day and month. `where`
        matches a value to the letter if any cell has it, and otherwise another case or the same number; an
        empty value matches empty cells. `Quality` holds OPC codes if any cell is 192. A model and a state
        remember the three columns, the quality codes, `floor`, `ceiling`, `missing`, `repeats`, the order
        of dates and the decimal mark. An argument wins over them.

        **Files.** In a folder, names that start with `_` are left out, and a file with no extension counts
        if it is Parquet or a Hive part. If all files have one name, their folders name the units. A
        byte-order mark wins over `encoding`. Text with under six different characters that could be
        Chinese or Korean needs `encoding`.

        **Columns.** One unknown name is found by elimination. With no header, columns are unit, time and
        value, or time and value, if the cells rule out another order. Stresses that ran side by side with
        no unit column give a unit each. Integer labels stay integers, except in text and workbooks. A
        column whose values take turns within a unit, with readings that stand well apart, is refused
        unless `where` names it. Above 200,000 rows, that is looked for in a sample of units.

        **Numbers.** Cells like `1.234` alone are decimals, except between semicolons, and `1,234` only
        between semicolons; otherwise `decimal` is needed. Readings that are mostly words are refused,
        unless `missing` names the words. The spread of repeats is not taken for noise.

        **Time.** Dates are kept to the microsecond, a year is 365.25 days, and two-digit years run from
        1969 to 2068. Numbers are not epoch times under a header that says cycles, revolutions or distance.
        Text like `12:30:00` that never reaches 24 hours needs `time_unit`, and CST, IST and BST need
        `time_zone`. With a zone, a time that the clocks skipped is refused, and one in the repeated hour
        is the first unless the unit's clock steps back. Dates come back in the zone given, else in the
        file's one whole-hour offset, else in UTC. An installation column that lies after every reading,
        or changes on most rows, is refused.

        **Parquet.** Lists, maps, structs, decimals of over 38 digits and pandas' periods are refused if
        they are used. Bytes that are not text become hexadecimal. Nanoseconds with no zone are in UTC if
        Spark or Hive wrote them.

    Examples:
        >>> jaxrul.read_fleet("examples/fleet.csv")
        Fleet(12 units, 179 readings)
    """
    return open_fleet(**locals()).whole()


def open_fleet(
    path: Input | Sequence[Input],
    *,
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    events: Any = None,
    **columns: Any,
) -> LargeFleet:
    """The files that `read_fleet` would read, from the same arguments, with none opened yet."""
    check_not_forked()
    layout = Layout(events=small_table(events), **columns)
    if header_row is not None and not (isinstance(header_row, int) and header_row >= 0):
        raise InputError(f"{option('header_row')} is a row number from 1, or 0 for none, not {header_row!r}.")
    formats = _Formats(layout, separator and separator_named(separator), encoding, header_row, sheet)
    notes: list[str] = []
    inputs = list(_inputs(path, notes))
    if not inputs:
        raise InputError("No file was given to read.")
    paths = [item if isinstance(item, Path) else Path(key) for key, (item, _) in keyed(inputs).items()]
    # A file with no unit column is a unit, named after the file, or for P7/log.csv after its folder.
    labels = list(map(folders.stem, paths))
    if len(labels) > 1 and len(set(labels)) == 1:
        labels = list(map(folders.owner, paths))
    parents = [path.absolute().parent.parts for path in paths]
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*parents, strict=False))))
    files = ["/".join([*path.absolute().parent.parts[shared:], folders.stem(path)]) for path in paths]

    def tables(whole: bool) -> Iterator[Table]:
        for (item, keys), label, file in zip(inputs, labels, files, strict=True):
            yield replace(formats.table(item, keys, whole), label=label, file=file)

    return LargeFleet(tables, layout, notes)


def small_table(given: Any) -> Any:
    """The table in a file of events or of a schedule. Anything else is taken for a table already."""
    if not (isinstance(given, str | os.PathLike) or hasattr(given, "read")):
        return given
    inputs = list(_inputs(given, []))
    if len(inputs) > 1:
        raise InputError(f"{given} is several files. Put their rows in one.")
    table = _Formats(Layout(), None, None, None, None).table(*inputs[0], whole=True)
    return replace(table, blocks=list(table.blocks()).copy)


def _inputs(given: Any, notes: list[str]) -> Iterator[tuple[Path | IO[Any], folders.Keys]]:
    """Each file or stream to read, with the columns that its place in a partitioned folder gives it."""
    if hasattr(given, "read"):
        yield given, {}
    elif isinstance(given, str | os.PathLike):
        path = Path(os.path.expanduser(given))
        if str(path) == folders.STDIN:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped to standard input. Pipe the readings in, or name a file.")
            yield getattr(sys.stdin, "buffer", sys.stdin), {}
        elif os.path.isdir(path):
            folders.refuse_deleted(path)
            files, others = folders.data_files(path)
            left_out = listed((other.relative_to(path).as_posix() for other in others), 5)
            if not files:
                rest = f" To read {left_out}, name the files themselves." if others else ""
                raise InputError(
                    f"The folder {path} has no data files ({', '.join(folders.SUFFIXES)}).{rest}"
                )
            if others:
                notes.append(f"Left out {left_out} in {path}.")
            yield from ((file, folders.partition(file, path)) for file in files)
        else:  # Windows shells leave a name such as *.csv to the program.
            starred = "*" in path.name and "**" not in path.name and not os.path.exists(path)
            yield from ((file, {}) for file in starred and sorted(path.parent.glob(path.name)) or [path])
    elif isinstance(given, Sequence | Iterator) and not isinstance(given, bytes):
        for item in given:
            yield from _inputs(item, notes)
    else:
        raise InputError(
            f"Expected a path, not {type(given).__name__}. For a table in memory, use Fleet.from_frame."
        )


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"There is no file {source}.") from None
    except UnicodeDecodeError as error:
        cell = error.object[max(error.start - 20, 0) : error.end + 20]
        raise InputError(
            f"{source}: the text at {cell!r} is damaged or is not {error.encoding}. "
            f"Save it as UTF-8, or give {option('encoding')}."
        ) from None
    except (OSError, UnicodeError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(f"{source} cannot be read: {cause}.") from None


@dataclass(frozen=True)
class _Formats:
    """What the user said of how the files are written."""

    layout: Layout
    separator: str | None
    encoding: str | None
    header_row: int | None
    sheet: str | int | None

    def table(self, item: Path | IO[Any], keys: folders.Keys, whole: bool) -> Table:
        """An input's table, with the columns of its partition. If wanted `whole`, it must fit in memory."""
        piped = item is getattr(sys.stdin, "buffer", sys.stdin)
        source = str(item) if isinstance(item, Path) else "Standard input" if piped else "The open file"
        with _reading(source):
            table = self._table(item, source, whole)
        if whole:
            limits.check(
                source, "rows", table.height, limits.ROWS, "Split the fleet, and score each part on its own."
            )
        own = list(table.header.values())
        header = keyed([*own, *(name for name in keys if any(own) and name not in own)])
        added = {
            key: pl.lit(keys[name], pl.String) for key, name in header.items() if key not in table.header
        }

        def blocks() -> Iterator[Block]:
            with _reading(source):
                for cells, notes in table.blocks():
                    yield Block(cells.with_columns(**added), notes)

        return replace(
            table, header=header, types={**table.types, **dict.fromkeys(added, pl.String())}, blocks=blocks
        )

    def _table(self, item: Path | IO[Any], source: str, whole: bool) -> Table:
        if isinstance(item, Path) and item.is_file():
            with item.open("rb") as file:
                if file.read(len(PARQUET)) == PARQUET:
                    return read_parquet(item.absolute(), source)
            if whole:
                limits.check_size(source, item.stat().st_size)
            content = inspect(lambda: item.open("rb"), source)
        else:
            with item.open("rb") if isinstance(item, Path) else nullcontext(item) as stream:
                data = read_stream(stream, source)
            content = inspect(lambda: io.BytesIO(data), source)
        if content.start.startswith(PARQUET):
            return read_parquet(content.read(), source)
        if content.start.startswith(ZIP):
            from .workbooks import read_workbook

            return read_workbook(content.read(), source, self.sheet, self.header_row, self.layout)
        if whole or content.lines < limits.SMALL_CELLS:  # Too few rows to be read in batches.
            limits.check_size(source, content.size)
        notes: list[str] = []
        encoding = content.encoding(self.encoding, notes)
        if json := re.match(r'\s*(\[\s*)?\{\s*["}]', content.start.decode(encoding, "ignore")):
            table = read_json(content, encoding, is_array=bool(json[1]))
        else:
            table = read_delimited(content, encoding, self.separator, self.header_row)
        return replace(table, notes=(*notes, *table.notes))
