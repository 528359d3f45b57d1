"""JSON Lines, or one JSON array of objects, as a table.

The standard library parses it: unlike Polars, it takes Python's NaN and says which line is wrong.
"""

import json
from collections.abc import Iterator
from itertools import islice
from typing import IO

import polars as pl

from ...workflows.errors import InputError
from ...workflows.tables.frames import from_objects
from ...workflows.tables.table import ROW, Block, Table, keyed
from . import limits
from .text import Content

_BATCH = 50_000


def read_json(content: Content, encoding: str, is_array: bool) -> Table:
    """A row for each object and a column for each key."""
    source = content.source
    limits.check_size(source, content.size)
    if is_array:
        limits.check(
            source,
            "bytes in one JSON array",
            content.size,
            limits.LINE_BYTES,
            "Write an object on each line.",
        )
    names: dict[str, None] = {}
    parts = []
    with content.text(encoding) as file:
        records = _records(file, is_array, source)
        while batch := dict(islice(records, _BATCH)):
            for record in batch.values():
                names.update(dict.fromkeys(record))
            limits.check_shape(source, len(parts) * _BATCH + len(batch), len(names), content.size)
            columns = ([_flat(record.get(name)) for record in batch.values()] for name in names)
            parts.append(pl.DataFrame({ROW: list(batch), **keyed(map(from_objects, columns))}))
    cells = pl.concat(parts, how="diagonal_relaxed").cast({ROW: pl.UInt32})
    if not names:
        raise InputError(f"{source} is empty.")
    table = Table(keyed(names), cells.drop(ROW).schema, lambda: [Block(cells.lazy())], cells.height, source)
    limits.check_cells(cells, table)
    return table


def _flat(cell: object) -> object:
    return "(nested)" if isinstance(cell, dict | list) else cell


def _records(file: IO[str], is_array: bool, source: str) -> Iterator[tuple[int, dict[str, object]]]:
    for row, line in enumerate([file.read()] if is_array else file, 1):
        try:
            found = json.loads(line if is_array else f"[{line.strip()}]")
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{source}, row {row + getattr(error, 'lineno', 1) - 1}: this is not valid JSON. "
                "JSON Lines has one whole object on each line."
            ) from None
        if len(found) > 1 and not is_array:
            found = [found]
        for number, record in enumerate(found, row):
            if not isinstance(record, dict):
                raise InputError(
                    f'{source}, row {number}: expected an object such as {{"time": 0, "value": 1.5}}.'
                )
            yield number, record
