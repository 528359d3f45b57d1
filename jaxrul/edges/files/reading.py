"""Reads a fleet from files as people save them. A file's content tells its format, not its name."""

import functools
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import polars as pl

from ...forks import check_not_forked
from ...workflows.data.fleet import Fleet
from ...workflows.data.large import LargeFleet
from ...workflows.errors import InputError
from ...workflows.notes import listed, option
from ...workflows.tables import Layout, Table
from ...workflows.tables.labels import shared_length
from ...workflows.tables.table import MEMBERSHIPS
from . import blocks, folders, limits
from .decoding import to_utf8
from .delimited import read_delimited
from .header import Hints
from .jsonlines import is_json, read_json
from .parquet import read_parquet
from .separators import separator_named
from .streams import PARQUET, ZIP, read_bytes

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

    Returns:
        The fleet, with its units in natural order and each unit's readings in order of time.

    Raises:
        InputError: The input is unreadable, ambiguous or past a limit.

    Examples:
        >>> jaxrul.read_fleet("examples/fleet.csv")
        Fleet(12 units, 179 readings)
    """
    return open_fleet(
        path,
        separator=separator,
        encoding=encoding,
        header_row=header_row,
        sheet=sheet,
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
    ).whole()


def open_fleet(
    path: Input | Sequence[Input],
    *,
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    **columns: Any,
) -> LargeFleet:
    """The files that `read_fleet` would read, from the same arguments, with no row read yet."""
    check_not_forked()
    layout = Layout(**columns)
    if header_row is not None and not (isinstance(header_row, int) and header_row >= 0):
        raise InputError(f"{option('header_row')} is a row number from 1, or 0 for none, not {header_row!r}.")
    roles = ("unit", "time", "value", "threshold", "installed", "failed", *MEMBERSHIPS)
    named = (*(getattr(layout, role) for role in roles), *layout.covariates, *layout.conditions)
    named += (*layout.condition, *(name for name in layout.sensors if name != "all"))
    hints = Hints(header_row, tuple(name for name in named if isinstance(name, str)))
    reader = _Reader(layout, hints, separator and separator_named(separator), encoding, sheet)
    notes: list[str] = []
    inputs = list(_inputs(path, notes))
    if not inputs:
        raise InputError("No file was given to read.")
    labels = _labels([item for item, _ in inputs])
    files = _file_names([item for item, _ in inputs])

    def tables(whole: bool) -> Iterator[Table]:
        for (item, keys), label, file in zip(inputs, labels, files, strict=True):
            for table in reader.tables(item, whole):
                yield replace(_with_keys(table, keys), label=label, file=file)

    return LargeFleet(
        tables, layout, functools.cache(lambda: _rough_rows([item for item, _ in inputs])), tuple(notes)
    )


def _rough_rows(inputs: list[Path | IO[Any]]) -> int:
    """About how many rows the files have. It is 0 if any of them can be read only once."""
    files = [item for item in inputs if isinstance(item, Path) and item.is_file()]
    if len(files) < len(inputs):
        return 0
    try:
        return sum(map(blocks.rough_rows, files))
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):  # Reading will say why.
        return 0


def _with_keys(table: Table, keys: folders.Keys) -> Table:
    """The table with the columns that its place in a partitioned folder gives it."""
    if table.names is None or not (keys := {k: v for k, v in keys.items() if k not in table.names}):
        return table
    cells = table.cells.with_columns(pl.lit(text, pl.String).alias(f"={key}") for key, text in keys.items())
    return replace(table, cells=cells, names=(*table.names, *keys))


def _inputs(given: Any, notes: list[str]) -> Iterator[tuple[Path | IO[Any], folders.Keys]]:
    """Each file or stream to read, with the columns that its place in a partitioned folder gives it."""
    if isinstance(given, str | os.PathLike):
        path = Path(os.path.expanduser(given))
        if str(path) == folders.STDIN:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped to standard input. Pipe the readings in, or name a file.")
            yield getattr(sys.stdin, "buffer", sys.stdin), {}
        elif os.path.isdir(path):
            files, others = folders.data_files(path)
            left_out = listed((other.relative_to(path).as_posix() for other in others), 5)
            if not files:
                rest = f" To read {left_out}, name the files themselves." if others else ""
                raise InputError(
                    f"The folder {path} has no data files ({', '.join(folders.SUFFIXES)}).{rest}"
                )
            if others:
                notes.append(f"Left out {left_out} in {path}.")
            if (path / "_delta_log").is_dir():
                notes.append(f"{path} is a Delta table. Its log is not read, so rows that it deleted may be.")
            yield from ((file, folders.partition(file, path)) for file in files)
        elif not os.path.exists(path) and (matches := _matches(path)):
            yield from ((match, {}) for match in matches)
        else:
            yield path, {}
    elif hasattr(given, "read"):
        yield given, {}
    elif isinstance(given, Sequence | Iterator) and not isinstance(given, bytes):
        for item in given:
            yield from _inputs(item, notes)
    else:
        raise InputError(
            f"Expected a path, not {type(given).__name__}. For a table in memory, use Fleet.from_frame."
        )


def _matches(pattern: Path) -> list[Path]:
    """The files that a name such as *.csv stands for. Windows shells leave that to the program."""
    return (
        sorted(pattern.parent.glob(pattern.name)) if "*" in pattern.name and "**" not in pattern.name else []
    )


def _labels(inputs: list[Path | IO[Any]]) -> list[str]:
    """What each input's unit is called if it has no unit column: the file, or for P7/log.csv the folder."""
    stems = [folders.stem(item) if isinstance(item, Path) else str(at) for at, item in enumerate(inputs, 1)]
    if len(stems) > 1 and len(set(stems)) == 1:
        return [folders.owner(item) for item in inputs if isinstance(item, Path)] or stems
    return stems


def _file_names(inputs: list[Path | IO[Any]]) -> list[str]:
    """What tells each input from the others: its name, with as many of its folders as differ."""
    paths = [
        (*item.absolute().parent.parts, folders.stem(item)) if isinstance(item, Path) else (str(at),)
        for at, item in enumerate(inputs, 1)
    ]
    shared = shared_length([path[:-1] for path in paths])
    return ["/".join(path[shared:]) for path in paths]


@dataclass(frozen=True)
class _Reader:
    layout: Layout
    hints: Hints
    separator: str | None
    encoding: str | None
    sheet: str | int | None

    def tables(self, item: Path | IO[Any], whole: bool) -> Iterator[Table]:
        """The input's table. Unless it is wanted `whole`, a large text file gives one for each block."""
        piped = item is getattr(sys.stdin, "buffer", sys.stdin)
        source = str(item) if isinstance(item, Path) else "Standard input" if piped else "The open file"
        try:
            if isinstance(item, Path):
                yield from self._open(item, source, whole)
            else:
                yield self._parse(read_bytes(item, source), source)
        except FileNotFoundError:
            raise InputError(f"There is no file {source}.") from None
        except (OSError, UnicodeError, pl.exceptions.PolarsError) as error:
            cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
            raise InputError(f"{source} cannot be read: {cause}.") from None

    def _open(self, path: Path, source: str, whole: bool) -> Iterator[Table]:
        with path.open("rb") as file:
            if file.peek(4)[:4] == PARQUET and path.is_file():
                table = read_parquet(path.absolute(), source)
                limits.check_shape(source, table.height if whole else 0, table.width)
                yield table
            elif not whole and blocks.is_divisible(file):
                yield from blocks.tables_of(
                    file,
                    source,
                    lambda data, mark: replace(self, separator=mark or self.separator)._parse(data, source),
                )
            else:
                limits.check_size(source, path.stat().st_size)
                yield self._parse(read_bytes(file, source), source)

    def _parse(self, data: bytes, source: str) -> Table:
        if data.startswith(PARQUET):
            table = read_parquet(data, source)
            limits.check_shape(source, table.height, table.width)
            return table
        if data.startswith(ZIP):
            from .workbooks import read_workbook

            return read_workbook(data, source, self.sheet, self.hints, self.layout)
        notes: list[str] = []
        data = to_utf8(data, source, self.encoding, notes)
        if is_json(data):
            return read_json(data, source, notes)
        return read_delimited(data, source, self.separator, self.hints, notes)
