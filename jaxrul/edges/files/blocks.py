"""A large text file as a run of tables, each from a block of whole rows."""

import io
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ...workflows.tables import Table
from ...workflows.tables.batches import Indivisible
from . import limits
from .decoding import count_lines
from .jsonlines import is_json
from .streams import GZIP, PARQUET, ZIP

BLOCK_BYTES = 12 << 20
_HEAD_BYTES = 1 << 16
_PACKED_ROW_BYTES = 8


def rough_rows(path: Path) -> int:
    """About how many rows a file has, from its footer or its first lines."""
    with path.open("rb") as file:
        head, size = file.read(_HEAD_BYTES), os.fstat(file.fileno()).st_size
    if head.startswith(PARQUET):
        return pl.scan_parquet(path, glob=False, hive_partitioning=False).select(pl.len()).collect().item()
    if head.startswith((GZIP, ZIP)):
        return size // _PACKED_ROW_BYTES
    return head.count(b"\n") * size // max(len(head), 1)


def is_divisible(file: io.BufferedReader) -> bool:
    """Whether it is delimited text of more than a block, in which a newline is one byte."""
    head = file.peek(_HEAD_BYTES)
    plain = b"\n" in head and b"\0" not in head and not head.startswith((GZIP, ZIP)) and not is_json(head)
    return plain and os.fstat(file.fileno()).st_size > BLOCK_BYTES


def tables_of(
    file: io.BufferedReader, source: str, parse: Callable[[bytes, str | None], Table]
) -> Iterator[Table]:
    """The file's tables. `parse` takes text with its header, and the separator if that is known."""
    blocks = _blocks(file, source)
    text = next(blocks)
    first = parse(text, None)
    if not first.height:
        raise Indivisible
    yield first
    above = first.row_numbers()[0] - 1
    header, skipped = b"".join(itertools.islice(io.BytesIO(text), above)), count_lines(text) - above
    for text in blocks:
        table = parse(header + text, first.separator)
        if table.names != first.names or (table.height and table.row_numbers()[0] <= above):
            raise Indivisible
        yield replace(table, rows=table.rows + skipped)
        skipped += count_lines(text)


def _blocks(file: io.BufferedReader, source: str) -> Iterator[bytes]:
    """Runs of whole lines that end outside any quoted cell."""
    while text := file.read(BLOCK_BYTES):
        end = file.readline(limits.LINE_BYTES + 1)
        limits.check(source, "bytes in one line", len(end), limits.LINE_BYTES)
        inside = (b'"' in text or b'"' in end) and (text.count(b'"') + end.count(b'"')) % 2
        while inside and (line := file.readline(limits.LINE_BYTES)):
            if len(end := end + line) > 4 * limits.CELL_CHARACTERS:  # The quote is an inch mark, or a slip.
                raise Indivisible
            inside ^= line.count(b'"') % 2
        yield text + end
