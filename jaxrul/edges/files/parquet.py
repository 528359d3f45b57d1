"""A Parquet file as a table that stays on disk until its rows are asked for."""

import base64
import io
import re
from pathlib import Path

import polars as pl

from ...workflows.errors import InputError
from ...workflows.tables.frames import table_of
from ...workflows.tables.table import Table
from . import limits

_TAIL = 8  # The footer's length and the format's mark.
_ARROW_SCHEMA = re.compile(rb"(ARROW:schema\x18[\x80-\xff]*[\x00-\x7f])([A-Za-z0-9+/]+=*)")
_ODD_OFFSET = re.compile(rb"(?<=\x06\0\0\0)[+-][0-9]{2}:(?!00)[0-9]{2}(?=\0)")


def read_parquet(file: Path | bytes, source: str) -> Table:
    """The table in a file, or in its content."""
    try:
        with file.open("rb") if isinstance(file, Path) else io.BytesIO(file) as stream:
            size = stream.seek(-_TAIL, io.SEEK_END)
            start = stream.seek(size - int.from_bytes(stream.read(4), "little"))
            footer = stream.read()
            mended = _ARROW_SCHEMA.sub(_in_utc, footer)
            if mended != footer:
                stream.seek(0)
                file = stream.read(start) + mended
        cells = pl.scan_parquet(file, glob=False, hive_partitioning=False)
        header = cells.collect_schema().names()
        height = cells.select(pl.len()).collect().item()
        limits.check_shape(source, 0, len(header))
        limits.check(
            source, "rows for its size", height, max(limits.SMALL_CELLS, limits.ROWS_PER_BYTE * size)
        )
        # Spark and Hive write instants as INT96, which has no mark for a zone and is read as nanoseconds.
        # Arrow records a zone if there is one, and Impala stores wall times.
        if b"org.apache.spark" in footer or not re.search(rb"ARROW:schema|impala version|DuckDB", footer):
            cells = cells.with_columns(pl.col(pl.Datetime("ns", None)).dt.replace_time_zone("UTC"))
        return table_of(cells, header, height, source, first=1)
    except InputError:
        raise
    except (OSError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        if cause := re.search(
            r"(?i)unable to parse time zone: '.*?'|not (yet )?(supported|implemented).*", str(error)
        ):
            raise InputError(
                f"{source} has a column of a type that cannot be read ({cause[0]}). Save it without that "
                "column, or with timestamps in UTC."
            ) from None
        raise InputError(f"{source} is a Parquet file that is cut short or damaged. Copy it again.") from None


def _in_utc(found: re.Match[bytes]) -> bytes:
    """Arrow's schema with UTC for offsets such as +05:30, at which Polars panics. The instants stay."""
    return found[1] + base64.b64encode(_ODD_OFFSET.sub(b"+00:00", base64.b64decode(found[2])))
