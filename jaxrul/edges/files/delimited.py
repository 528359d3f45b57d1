"""CSV and its relatives as a table of text. Nothing is inferred from types, so 007 and NA stay as typed."""

import csv
import io
import re
from itertools import islice
from typing import NamedTuple

import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import option, shown
from ...workflows.tables import Table, names
from . import limits, separators
from .decoding import count_lines
from .formulas import unescape
from .grids import body_table
from .header import SAMPLE_ROWS, Hints, find_header

_LONG_LINE = 100_000  # Characters. Longer lines are not cut before their columns are counted.


def read_delimited(data: bytes, source: str, separator: str | None, hints: Hints, notes: list[str]) -> Table:
    """The table in UTF-8 text whose lines end in newlines."""
    blank = found.start() if (found := re.search(rb"[^\n]", data)) else 0
    if declared := re.match(rb'"?sep=([^\w\n"])"?[,;\t]*\n', data):  # Excel's way to state the separator.
        separator, blank = separator or declared[1].decode(), 1
        data = data[declared.end() - 1 :]
    lines = _first_lines(data, source, blank + SAMPLE_ROWS + (hints.row or 0))
    if _rows_in_quotes(lines):
        data = re.sub(rb'(?m)^"((?:[^"\n]|"")*)"[,;\t ]*$', lambda row: row[1].replace(b'""', b'"'), data)
        lines = _first_lines(data, source, len(lines))
        notes.append("Took each row out of its quotes.")
    separator = separator or _separator(lines, hints, source)
    spaced = separator == separators.SPACE
    for line in lines:
        limits.check_shape(
            source, 0, len(line.split(None, limits.COLUMNS)) if spaced else line.count(separator) + 1
        )
    sample = separators.split(lines, separator)
    header = find_header(sample, hints, source)
    width = len(header.names) if header.names else _usual_width(sample[header.start :])
    if width < 2:
        raise InputError(
            f"{source} has one column, starting {shown(next(line for line in lines if line.strip()))}. "
            "Readings need a time and a value. If the cells are parted in an unusual way, "
            f"give {option('separator')}."
        )
    limits.check_shape(source, count_lines(data), width, len(data))
    if spaced:
        cells = _between_spaces(data, separators.spaced_pattern(lines), header.start, width, source)
    else:
        cells = _between_marks(data, separator, header.start, width, source)
    if len(beyond := (cells.to_series(width).str.strip_chars() != "").arg_true()):
        cause = (
            "a name or a number has a space in it"
            if spaced
            else f"a number or a name has {separator!r} in it"
        )
        raise InputError(
            f"{source}, row {header.start + beyond[0] + 1}: there are more than the {width} cells of the "
            f"{'header' if header.names else 'other rows'}. If {cause}, put it in double quotes."
        )
    _refuse_other_separators(cells, width, header.start, source)
    cells = cells.drop(cells.columns[width])
    if b"'" in data:
        cells = cells.with_columns(unescape(column) for column in cells)
    return body_table(cells, header, source, separator, notes)


def _separator(lines: list[str], hints: Hints, source: str) -> str:
    """The separator that the readings suggest, unless the header only makes sense with another."""
    likeliest = separators.sniff(lines)
    others = [mark for mark in separators.candidates(lines) if mark != likeliest]
    if not others or any(len(line) > _LONG_LINE for line in lines):
        return likeliest
    first = _header_fit(lines, likeliest, hints, source)
    if first.as_wide_as_rows and first.named == len(hints.names):
        return likeliest
    fits = {mark: _header_fit(lines, mark, hints, source) for mark in others}
    better = [mark for mark, fit in fits.items() if fit.overrules(first)]
    return max(better, key=lambda mark: fits[mark], default=likeliest)


class _HeaderFit(NamedTuple):
    """How well the header reads with one separator. Better ones compare as greater."""

    named: int = 0  # How many of the user's columns it has.
    as_wide_as_rows: bool = False
    roles: int = 0  # How many of unit, time and value its words suggest.

    def overrules(self, other: "_HeaderFit") -> bool:
        if not self.as_wide_as_rows or self.named < other.named or self.roles < other.roles:
            return False
        return self.named > other.named or (self.roles > 1 and not other.as_wide_as_rows)


def _header_fit(lines: list[str], separator: str, hints: Hints, source: str) -> _HeaderFit:
    sample = separators.split(lines, separator)
    try:
        header = find_header(sample, hints, source)
    except InputError:
        return _HeaderFit()
    if header.names is None:
        return _HeaderFit()
    return _HeaderFit(
        named=len(hints.names & {names.bare(name) for name in header.names}),
        as_wide_as_rows=len(header.names) == _usual_width(sample[header.start :]) > 1,
        roles=len({names.role_of(name) for name in header.names} & {"unit", "time", "value"}),
    )


def _usual_width(rows: list[list[str]]) -> int:
    widths = [len(row) for row in rows if any(row)] or [1]
    return max(set(widths), key=widths.count)


def _rows_in_quotes(lines: list[str]) -> bool:
    """Whether each row is one quoted cell, as when a spreadsheet saves CSV that it never split."""
    last = [line for line in lines if line.strip()]
    last = last[len(last) // 2 :][-20:]
    rows = (re.fullmatch(r'"((?:[^"]|"")*)"[,;\t ]*', line) for line in last)
    return 2 * sum(bool(row and re.search(r"[,;|\t ]", row[1])) for row in rows) > len(last)


def _refuse_other_separators(cells: pl.DataFrame, width: int, start: int, source: str) -> None:
    """A row pasted from a file with another separator would pass for a unit with no reading."""
    if not cells.to_series(1).has_nulls():
        return
    row = rf"^[^#]([^,;|\t]*[,;|\t]){{{min(width - 1, 20)},}}\s*[+-]?[0-9]"
    for at in (cells.to_series(1).is_null() & cells.to_series().str.contains(row)).arg_true():
        raise InputError(
            f"{source}, row {start + at + 1}: the cells of {shown(cells[at, 0])} are parted differently "
            "from the others. Use one separator in the whole file."
        )


def _first_lines(data: bytes, source: str, count: int) -> list[str]:
    lines, size = [], 0
    for line in islice(io.BytesIO(data), min(count, 100_000)):
        lines.append(line.decode().rstrip("\n"))
        if (size := size + len(line)) > 1_000_000 and len(lines) > 5:
            break
    if not any(line.strip() for line in lines):
        raise InputError(f"{source} is empty.")
    return lines


def _schema(width: int) -> dict[str, type[pl.String]]:
    """One column more than the header has, to catch rows that are too long."""
    return dict.fromkeys(map(str, range(width + 1)), pl.String)


def _between_marks(data: bytes, separator: str, start: int, width: int, source: str) -> pl.DataFrame:
    # Polars leaves malformed quoting undefined, and takes "x^" at the start for a zlib stream.
    if data.startswith(b"x^") or (b'"' in data and not _well_quoted(data, separator)):
        return _leniently(data, separator, start, width, source)
    return pl.read_csv(
        data,
        has_header=False,
        separator=separator,
        schema=_schema(width),
        missing_columns="insert",
        extra_columns="ignore",
        truncate_ragged_lines=True,
        raise_if_empty=False,
    ).slice(start)


def _well_quoted(data: bytes, separator: str) -> bool:
    mark = f"\\x{ord(separator):02x}"
    cell = rf'(?:"(?:[^"]|"")*"|[^"\n{mark}]*)'
    return pl.Series([data]).cast(pl.String).str.contains(rf"\A(?:{cell}[\n{mark}])*{cell}\z").item()


def _leniently(data: bytes, separator: str, start: int, width: int, source: str) -> pl.DataFrame:
    """Reads inch marks in cells and spaces around quotes, and refuses a quote that is never closed."""
    lines = io.StringIO(re.sub(rf'" +(?={re.escape(separator)}|\n|\Z)', '"', data.decode()))
    for _ in islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), start):
        pass
    rows: list[list[str | None]] = []
    parts = []
    row_number = start
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
            row_number += 1
            rows.append([*row[:width], *[None] * (width - len(row)), "".join(row[width:])])
            if len(rows) == 100_000:
                parts.append(pl.DataFrame(rows, schema=_schema(width), orient="row"))
                rows.clear()
    except csv.Error:
        raise InputError(
            f"{source}, row {row_number + 1}: a double quote opens a cell and does not close it, "
            "or the cell is "
            f"past the limit of {limits.CELL_CHARACTERS:,} characters. Remove the quote or add its partner."
        ) from None
    cells = pl.concat([*parts, pl.DataFrame(rows, schema=_schema(width), orient="row")])
    return cells.select(pl.all().replace("", None))


def _between_spaces(data: bytes, pattern: str, start: int, width: int, source: str) -> pl.DataFrame:
    lines = pl.Series([data]).cast(pl.String).str.split("\n").explode().slice(start).str.strip_chars()
    rows = lines.set(lines.str.starts_with("#").fill_null(False), "").str.extract_all(pattern)
    # Spaces cannot mark an empty cell. Among three, any that is missing leaves no reading to misplace.
    if width > 3 and len(short := rows.list.len().is_between(2, width - 1).arg_true()):
        raise InputError(
            f"{source}, row {start + short[0] + 1}: there are fewer than {width} cells, "
            "and spaces do not show "
            "which is missing. Write NaN for an empty cell, and put names with spaces in double quotes."
        )
    return pl.DataFrame(
        {name: rows.list.get(int(name), null_on_oob=True).str.strip_chars('"') for name in _schema(width)}
    )
