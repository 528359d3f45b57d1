"""A Parquet file as a table that stays on disk until its columns are asked for."""

import base64
import io
import re
from pathlib import Path
from typing import IO, Any

import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import option
from ...workflows.tables import Table
from ...workflows.tables.storage import with_plain_types
from . import limits
from .streams import PARQUET

_INT96 = 3  # The physical type of Spark's and Hive's timestamps.
_DECIMAL_DIGITS = 38  # The most that Polars decodes.
_ARROW_SCHEMA = re.compile(rb"ARROW:schema\x18[\x80-\xff]*[\x00-\x7f]([A-Za-z0-9+/]+=*)")
_ODD_OFFSET = re.compile(rb"(?<=\x06\0\0\0)[+-][0-9]{2}:(?!00)[0-9]{2}(?=\0)")


def read_parquet(file: Path | bytes, source: str) -> Table:
    """The table in a file, or in its content."""
    damaged = InputError(f"{source} is a Parquet file that is cut short or damaged. Copy it again.")
    try:
        with file.open("rb") if isinstance(file, Path) else io.BytesIO(file) as stream:
            size, footer = _footer(stream)
        physical = _physical_types(io.BytesIO(footer))
        mended = _ARROW_SCHEMA.sub(_in_utc, footer)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise damaged from None
    notes = []
    if mended != footer:
        content = file.read_bytes() if isinstance(file, Path) else file
        file = b"".join([memoryview(content)[: -8 - len(footer)], mended, content[-8:]])
        notes.append(f"Dates are shown in UTC. For local time, give {option('time_zone')}.")
    cells = pl.scan_parquet(file, glob=False, hive_partitioning=False)
    try:
        schema, height = cells.collect_schema(), cells.select(pl.len()).collect().item()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        if cause := re.search(
            r"(?i)unable to parse time zone: '.*?'|not (yet )?(supported|implemented).*", str(error)
        ):
            raise InputError(
                f"{source} has a column of a type that cannot be read ({cause[0]}). Save it without that "
                "column, or with timestamps in UTC."
            ) from None
        raise damaged from None
    limits.check_shape(source, 0, len(schema))
    limits.check(source, "rows for its size", height, max(limits.SMALL_CELLS, limits.ROWS_PER_BYTE * size))

    # INT96 has no mark for a zone. Arrow writes one beside it, and Impala stores wall times.
    instants = b"org.apache.spark" in footer or not re.search(rb"ARROW:schema|impala version", footer)
    unreadable = {}
    for at, (name, dtype) in enumerate(schema.items()):
        if (
            instants
            and physical.get(name) == _INT96
            and isinstance(dtype, pl.Datetime)
            and not dtype.time_zone
        ):
            cells = cells.with_columns(pl.nth(at).dt.replace_time_zone("UTC"))
        elif isinstance(dtype, pl.Decimal) and (dtype.precision or 0) > _DECIMAL_DIGITS:
            unreadable[at] = (
                f"its type is DECIMAL({dtype.precision}, {dtype.scale}), and a decimal of more than "
                f"{_DECIMAL_DIGITS} digits cannot be read. Save it as DOUBLE."
            )
    table = Table(cells, tuple(schema), height, source, rows=1, notes=tuple(notes), unreadable=unreadable)
    return with_plain_types(table)


def _footer(stream: IO[bytes]) -> tuple[int, bytes]:
    """The size of the file, and the description of it that is at its end."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(max(size - 8, 0))
    length = int.from_bytes(stream.read(4), "little")
    if stream.read(4) != PARQUET or length + 12 > size:
        raise ValueError("There is no footer.")
    stream.seek(size - 8 - length)
    return size, stream.read(length)


def _in_utc(found: re.Match[bytes]) -> bytes:
    """Arrow's schema with UTC for offsets such as +05:30, at which Polars panics. The instants stay."""
    schema, changes = _ODD_OFFSET.subn(b"+00:00", base64.b64decode(found[1]))
    return found[0].replace(found[1], base64.b64encode(schema)) if changes else found[0]


def _physical_types(footer: IO[bytes]) -> dict[str, int | None]:
    """How each column is stored, which Polars does not tell. Fields go by their number in parquet.thrift."""
    types, inside = {}, 0
    for element in _struct(footer, until=2)[2][1:]:
        if not inside:
            types[element[4].decode()] = element.get(1)
        inside = max(inside - 1, 0) + element.get(5, 0)
    return types


def _struct(stream: IO[bytes], until: int | None = None) -> dict[int, Any]:
    """The fields of a struct in Thrift's compact protocol, up to the one numbered `until`."""
    fields, number = {}, 0
    while until not in fields and (head := stream.read(1)[0]):
        number = number + (head >> 4) if head >> 4 else _value(stream, 4)
        kind = head & 15
        fields[number] = kind == 1 if kind in (1, 2) else _value(stream, kind)
    return fields


def _value(stream: IO[bytes], kind: int) -> Any:
    if kind in (1, 2, 3):  # A byte, or a boolean in a list.
        return stream.read(1)[0]
    if kind in (4, 5, 6):  # An integer, with its sign in the lowest bit.
        number = _varint(stream)
        return (number >> 1) ^ -(number & 1)
    if kind in (7, 8):  # A double, or text.
        return stream.read(8 if kind == 7 else _varint(stream))
    if kind in (9, 10):  # A list or a set.
        head = stream.read(1)[0]
        return [_value(stream, head & 15) for _ in range(head >> 4 if head >> 4 < 15 else _varint(stream))]
    if kind == 12:
        return _struct(stream)
    raise ValueError("No schema holds this kind of value.")


def _varint(stream: IO[bytes]) -> int:
    number = 0
    for shift in range(0, 63, 7):
        byte = stream.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise ValueError("The number is too long.")
