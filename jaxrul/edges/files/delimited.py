"""CSV and its relatives as a table of text. Nothing is inferred from types, so 007 and NA stay as typed."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO

import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import option, shown
from ...workflows.tables import names
from ...workflows.tables.cells import CLOCK
from ...workflows.tables.table import Table, keyed
from . import limits
from .formulas import unescape
from .grids import grid_table
from .header import HEAD_ROWS, Header, find_header
from .text import Content

BLOCK_CHARACTERS = 8 << 20

_SPACE = " "
_SEPARATORS = "\t;|\x01, "  # Those that seldom occur inside cells come first. Hive writes \x01.
_NAMES = {"tab": "\t", "\\t": "\t", "space": _SPACE, "comma": ",", "semicolon": ";"}
_QUOTED = r'"[^"]*"'
_WORD = r"\S+(?: [(\[][^)\]]*[)\]])?"  # "Wear (mm)" is one name.
_TIMESTAMP = rf"[0-9]+[-/.][0-9]+[-/.][0-9]+ {CLOCK}\S*"
# Cells between spaces: with timestamps whole, with date and time apart, and in aligned columns.
_SPACED = (f"{_QUOTED}|{_TIMESTAMP}|{_WORD}", f"{_QUOTED}|{_WORD}", rf"{_QUOTED}|\S+(?: \S+)*")
_QUOTED_ROW = re.compile(r'(?m)^"((?:[^"\n]|"")*)"[,;\t ]*$')
_HEAD_CHARACTERS = 1 << 20
_GLANCE = 20  # Lines that are surely below the header.


def separator_named(name: str) -> str:
    """The character that the user means."""
    separator = _NAMES.get(name.lower(), name)
    if len(separator.encode()) != 1 or separator in '"\n\r' or separator.isalnum():
        raise InputError(f"{option('separator')} is one punctuation mark, 'tab' or 'space', not {name!r}.")
    return separator


def read_delimited(content: Content, encoding: str, separator: str | None, header_row: int | None) -> Table:
    """The table in some text. Its first lines settle how all the others are cut."""
    source = content.source
    with content.text(encoding) as file:
        lines = _tidy(file.read(_HEAD_CHARACTERS) + file.readline()).split("\n")
    blank = next((at for at, line in enumerate(lines) if line.strip()), 0)
    lines = lines[: blank + HEAD_ROWS + (header_row or 0)]
    if declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t]*', lines[0]):  # Excel's way to state the separator.
        separator = separator or declared[1]
        lines[0] = ""
    lower = list(filter(str.strip, lines))
    lower = lower[len(lower) // 2 :][-_GLANCE:]
    # A spreadsheet saves each row as one quoted cell if it never split them.
    wrapped = [line for line in lower if _QUOTED_ROW.match(line) and re.search("[,;|\t ]", _unquoted(line))]
    in_quotes = 2 * len(wrapped) > len(lower)
    if in_quotes:
        lines = list(map(_unquoted, lines))
    marks = separator or [
        mark for mark in _SEPARATORS if 2 * sum(mark in line for line in lower) >= len(lower)
    ]
    options = []
    for mark in marks or _SPACE:
        limits.check_shape(
            source, 0, max(len(line.split(mark.strip(" ") or None, limits.COLUMNS)) for line in lines)
        )
        pattern = _spaced_pattern(lines) if mark == _SPACE else None
        header = find_header(_split(lines, mark, pattern), header_row, source)
        options.append(_Dialect(source, mark, pattern, header, in_quotes))
        if options[-1].merit() == (True, True):
            break
    dialect = max(options, key=_Dialect.merit)
    header = dialect.header
    if len(header.names) < 2:
        raise InputError(
            f"{source} has one column, starting {shown(lines[blank])}. Readings need a time and a value. "
            f"If the cells are parted in an unusual way, give {option('separator')}."
        )
    told = separator or header_row or {"time", "value"} <= set(map(names.role_of, header.names))
    if header.numeric < (1 if any(header.names) else 2) and len(lower) > 2 and not told:
        raise InputError(
            f"{source} is not a table of readings: its lines, such as {shown(lower[0])}, do not each hold "
            "a time and a value. Write a row for each reading, with commas between the cells."
        )
    limits.check_shape(source, content.lines, len(header.names), content.size)
    table = grid_table(lambda: dialect.frames(content, encoding), header, content.lines, source)
    notes = ["Took each row out of its quotes."] * in_quotes
    return replace(table, separator=dialect.separator, notes=(*notes, *table.notes))


def _tidy(text: str) -> str:
    """Files joined end to end have a mark at each seam. DOS ends a file with a mark, and loggers pad it."""
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _unquoted(text: str) -> str:
    return _QUOTED_ROW.sub(lambda row: row[1].replace('""', '"'), text)


def _split(lines: list[str], separator: str, pattern: str | None) -> Iterable[list[str]]:
    """Some lines as rows of cells, leniently, for sniffing."""
    if pattern:
        cells = (re.finditer(pattern, re.sub(r"^\s*#\s+", "#", line)) for line in lines)
        return [[cell[0].strip('"') for cell in row] for row in cells]
    try:
        return list(csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in lines]


def _spaced_pattern(lines: list[str]) -> str:
    """The pattern of a cell that gives the most lines, the header among them, one number of cells."""

    def agreement(pattern: str) -> int:
        widths = [len(row) for row in _split(lines[:40], _SPACE, pattern) if len(row) > 1]
        return max(map(widths.count, widths), default=0)

    return max(_SPACED, key=agreement)


@dataclass(frozen=True)
class _Dialect:
    """How a file's lines are cut: at a separator, or if that is a space, into the matches of a pattern."""

    source: str
    separator: str
    pattern: str | None
    header: Header
    in_quotes: bool

    def merit(self) -> tuple[bool, bool]:
        return any(self.header.names) and self.header.numeric > 0, self.header.numeric > 1

    def frames(self, content: Content, encoding: str) -> Iterator[pl.DataFrame]:
        """All the rows from the top, a block at a time."""
        # One column more than the header has, to catch rows that are too long.
        schema = keyed([pl.String] * (len(self.header.names) + 1))
        done = 0
        with content.text(encoding) as file:
            while text := _tidy(file.read(BLOCK_CHARACTERS) + file.readline()):
                text = _unquoted(text) if self.in_quotes else text
                if self.pattern:
                    frame = self._between_spaces(text, list(schema))
                # Polars leaves malformed quoting undefined, and takes "x^" at the start for a zlib stream.
                elif text.startswith("x^") or ('"' in text and not self._is_well_quoted(text)):
                    frame = pl.DataFrame(list(self._leniently(text, file, done)), schema, orient="row")
                else:
                    frame = pl.read_csv(
                        text.encode(),
                        has_header=False,
                        separator=self.separator,
                        schema=schema,
                        missing_columns="insert",
                        extra_columns="ignore",
                        truncate_ragged_lines=True,
                        raise_if_empty=False,
                    )
                self._check(frame, done)
                done += frame.height
                frame = frame.drop(frame.columns[-1])
                yield frame.with_columns(map(unescape, frame)) if "'" in text else frame

    def _is_well_quoted(self, text: str) -> bool:
        mark = f"\\x{ord(self.separator):02x}"
        cell = rf'(?:"(?:[^"]|"")*"|[^"\n{mark}]*)'
        return pl.Series([text]).str.contains(rf"\A(?:{cell}[\n{mark}])*{cell}\z").item()

    def _leniently(self, text: str, rest: IO[str], done: int) -> Iterator[list[str | None]]:
        """Reads inch marks and spaces around quotes. A quoted cell may run on into the `rest` of the file."""
        width = len(self.header.names)
        text = re.sub(rf'" +(?={re.escape(self.separator)}|\n|\Z)', '"', text)
        block = io.StringIO(text)
        lines = itertools.chain(block, iter(rest.readline, ""))
        while block.tell() < len(text):
            done += 1
            strict = done > self.header.start
            try:
                row = next(csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict))
            except csv.Error:
                raise InputError(
                    f"{self.source}, row {done}: a double quote opens a cell and does not close it, "
                    f"or the cell is past the limit of {limits.CELL_CHARACTERS:,} characters. "
                    "Remove the quote or add its partner."
                ) from None
            yield [cell or None for cell in (row + [""] * width)[:width]] + ["".join(row[width:])]

    def _between_spaces(self, text: str, keys: list[str]) -> pl.DataFrame:
        lines = pl.Series(text.removesuffix("\n").split("\n")).str.replace(r"^\s*#(\s.*|\S+\s+\pL.*)?$", "")
        rows = lines.str.extract_all(str(self.pattern))
        return pl.DataFrame(
            {key: rows.list.get(int(key) - 1, null_on_oob=True).str.strip_chars('"') for key in keys}
        )

    def _check(self, frame: pl.DataFrame, done: int) -> None:
        width = len(self.header.names)

        def refuse(wrong: pl.Series, fault: str) -> None:
            for at in wrong.arg_true():
                if done + at >= self.header.start:
                    raise InputError(f"{self.source}, row {done + at + 1}: {fault}")

        refuse(
            frame[:, -1].str.strip_chars() != "",
            f"there are more than the {width} cells of the other rows. If a number or a name has "
            f"{'a space' if self.pattern else repr(self.separator)} in it, put it in double quotes.",
        )
        # Among three cells, any that is missing leaves no reading to misplace.
        if self.pattern and width > 3:
            refuse(
                frame["2"].is_not_null() & frame[:, -2].is_null(),
                f"there are fewer than {width} cells, and spaces do not show which is missing. "
                "Write NaN for an empty cell, and put names with spaces in double quotes.",
            )
        # A row pasted from a file with another separator would pass for a unit with no reading.
        if frame["2"].has_nulls():
            pasted = rf"^[^#]([^,;|\t]*[,;|\t]){{{min(width - 1, _GLANCE)},}}\s*[+-]?[0-9]"
            refuse(
                frame["2"].is_null() & frame["1"].str.contains(pasted),
                "its cells are parted differently from the others. Use one separator in the whole file.",
            )
