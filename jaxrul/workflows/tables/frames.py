"""Tables from arrays and data frames. Neither pandas nor PyArrow is ever imported."""

import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from ...forks import check_not_forked
from ..errors import InputError
from .table import ROW, Block, Table, keyed

BLOCK_ROWS = 2**20

_LABEL_BYTES = 256  # Longer cells are images, waveforms and the like.
_EMPTY_TYPES = {"i": pl.Int64, "u": pl.Int64, "f": pl.Float64, "m": pl.Duration, "M": pl.Datetime}
_CONVERSION_ERRORS = (
    TypeError,
    ValueError,
    OverflowError,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)


def table_of(
    cells: pl.LazyFrame,
    header: Iterable[str],
    height: int,
    source: str = "",
    first: int = 0,
    unreadable: Mapping[str, str] | None = None,
) -> Table:
    """A table of typed columns, whose rows are numbered from `first`. Odd types are refused only if used."""
    unreadable = dict(unreadable or {})
    columns = {}
    for key, dtype in keyed(cells.collect_schema().dtypes()).items():
        column = pl.nth(int(key) - 1)
        if hasattr(dtype, "ext_name") and "pandas.period" in str(dtype):
            unreadable[key] = "it holds pandas' periods. Convert them with .dt.to_timestamp()."
        elif hasattr(dtype, "ext_name"):
            column = column.ext.storage()
            dtype = cells.select(column).collect_schema().dtypes()[0]
        if dtype in (pl.Categorical, pl.Enum):
            column = column.cast(pl.String)
        elif dtype == pl.Binary:
            if cells.head(10).select(column.bin.size().max() > _LABEL_BYTES).collect().item():
                unreadable[key] = f"it holds binary data, of over {_LABEL_BYTES} bytes in a cell."
            column = column.map_batches(_decoded, pl.String, is_elementwise=True)
        elif dtype.is_nested() or dtype.is_object() or _is_too_long(dtype):
            unreadable[key] = f"its type, {dtype}, cannot be read. Save it as numbers, text or timestamps."
        columns[key] = pl.lit(None) if key in unreadable else column
    cells = cells.with_columns(pl.lit(None).alias("")).select(pl.nth(-1), **columns).drop("")

    def blocks() -> Iterator[Block]:
        for start in range(0, max(height, 1), BLOCK_ROWS):
            yield Block(cells.slice(start, BLOCK_ROWS).with_row_index(ROW, first + start))

    return Table(keyed(header), cells.collect_schema(), blocks, height, source, unreadable=unreadable)


def _is_too_long(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Decimal) and dtype.precision > 38


def _decoded(cells: pl.Series) -> pl.Series:
    """Text that was stored without saying so, or else UUIDs, or else hexadecimal digits."""

    def spelt(cell: bytes) -> str:
        text = cell.decode(errors="replace")
        if text.isprintable() and "\ufffd" not in text:
            return text
        return str(uuid.UUID(bytes=cell)) if len(cell) == 16 else cell.hex()

    distinct = cells.drop_nulls().unique()
    return cells.replace_strict(distinct, list(map(spelt, distinct)), default=None, return_dtype=pl.String)


def table_from_arrays(columns: Mapping[str, Any]) -> Table:
    """A table of named columns of one length. A scalar is repeated for every row."""
    check_not_forked()
    series = {name: as_series(name, column) for name, column in columns.items()}
    lengths = {name: len(series[name]) for name, column in columns.items() if not _is_scalar(column)}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The columns need one entry for each reading, but {found}.")
    height = next(iter(lengths.values()), 1)
    cells = (own if name in lengths else own.new_from_index(0, height) for name, own in series.items())
    return table_of(pl.LazyFrame(keyed(cells)), series, height)


def table_from_frame(frame: Any, first: int = 0) -> Table:
    """A table of a Polars, pandas or Arrow frame, or of a mapping from names to columns."""
    check_not_forked()
    if isinstance(frame, Mapping):
        return table_from_arrays({str(name): column for name, column in frame.items()})
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        index = frame.index
        timed = index.dtype.kind in "Mm" or str(index.dtype).startswith("period")
        if timed or any(name is not None and name not in frame.columns for name in index.names):
            frame = frame.rename_axis("timestamp") if index.names == [None] else frame
            frame = frame.reset_index(allow_duplicates=True)
        unnamed = list(frame.columns) == list(range(frame.shape[1]))
        columns = [("" if unnamed else str(name), column) for name, column in frame.items()]
    elif isinstance(frame, pl.DataFrame):
        columns = list(frame.to_dict().items())
    elif hasattr(frame, "column_names") and hasattr(frame, "columns"):
        columns = list(zip(frame.column_names, frame.columns, strict=True))
    elif _is_arrow(frame):  # As Arrow's own table if possible, since Polars refuses some of its types.
        return table_from_frame(getattr(sys.modules.get("pyarrow"), "table", pl.DataFrame)(frame), first)
    else:
        raise InputError(
            f"Expected a pandas, Polars or Arrow table, not {type(frame).__name__}. "
            "Use read_fleet for a file and Fleet.from_arrays for arrays."
        )
    cells = {}
    unreadable = {}
    for key, (name, column) in keyed(columns).items():
        try:
            cells[key] = as_series(name, column)
        except _CONVERSION_ERRORS as error:
            cells[key] = pl.repeat(None, len(frame), eager=True)
            unreadable[key] = str(error).partition("\n")[0]
    return table_of(pl.LazyFrame(cells), (name for name, _ in columns), len(frame), "", first, unreadable)


def _is_arrow(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__")


def _is_scalar(column: Any) -> bool:
    return isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) == 0


def as_series(name: str, column: Any) -> pl.Series:
    """A list, a scalar, or a NumPy, JAX, pandas, Polars or Arrow array as a Polars series."""
    if isinstance(column, pl.Series):
        return column
    if hasattr(column, "isna") and getattr(column, "ndim", 0) == 1:
        return _from_pandas_column(name, column)
    if _is_arrow(column):
        return _from_arrow_column(name, column)
    if isinstance(column, np.ma.MaskedArray) and column.ndim == 1:
        return as_series(name, column.data).scatter(np.flatnonzero(np.ma.getmaskarray(column)), None)
    try:
        array = np.atleast_1d(np.asarray(column))
    except ValueError:
        raise InputError(f"{name} needs one entry for each reading, not a list of lists.") from None
    if array.ndim != 1:
        raise InputError(f"{name} needs one entry for each reading, but its shape is {array.shape}.")
    if array.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Give their real part or their magnitude.")
    if array.dtype.kind in "Mm":
        array = array.astype(f"{array.dtype.kind}8[us]") if array.dtype != "M8[D]" else array
    elif array.dtype.kind == "U" and isinstance(column, list | tuple):
        return from_objects(list(column))  # NumPy would turn a NaN among text into "nan".
    elif array.dtype.kind == "O":
        return from_objects(array.tolist())
    elif array.dtype.kind == "S":
        array = array.astype(str)
    return pl.Series(array)


def _from_arrow_column(name: str, column: Any) -> pl.Series:
    # Polars panics at wide decimals and at zones such as +05:30, also inside another type.
    kind = getattr(column, "type", None)
    if zone := getattr(kind, "tz", None):
        return _shown_in(pl.Series(column.cast("timestamp[us]", safe=False)), zone)
    if str(kind).startswith("decimal256"):
        return pl.Series(column.cast("float64"))
    if re.search("decimal256|tz=", str(kind)):
        raise InputError(f"{name} has the type {kind}, which cannot be read. Cast it to a simpler one.")
    return pl.Series(column)


def _shown_in(utc: pl.Series, zone: Any) -> pl.Series:
    moments = utc.dt.replace_time_zone("UTC")
    try:
        return moments.dt.convert_time_zone(str(zone))
    except pl.exceptions.PolarsError:  # A fixed offset or a zone object that has no IANA name.
        return moments


def _from_pandas_column(name: str, column: Any) -> pl.Series:
    zone = getattr(column.dtype, "tz", None)
    if zone is not None:
        return _shown_in(pl.Series(column.to_numpy(dtype="datetime64[us]")), zone)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return as_series(name, column.to_numpy())
    cells = from_objects(column.to_numpy(dtype=object, na_value=None).tolist())
    # Chunks and partitions of one table must have the same types, also where they have no cells.
    kind = getattr(column.dtype, "categories", column).dtype.kind
    return cells.cast(_EMPTY_TYPES.get(kind, pl.String)) if cells.dtype == pl.Null else cells


def from_objects(cells: list[Any]) -> pl.Series:
    """Cells of one type keep it. A mixture becomes text, which the readers of numbers and dates judge."""
    kinds = set(map(type, cells)) - {type(None)}
    if any(kind.__name__ == "Period" for kind in kinds):  # Polars would take pandas' count since 1970.
        # NaT and NaN are the cells that differ from themselves.
        starts = from_objects([cell.start_time if cell and cell == cell else None for cell in cells])
        return starts.dt.date() if (starts.dt.truncate("1d") == starts).all() else starts
    if len(kinds) <= 1:
        with suppress(*_CONVERSION_ERRORS):
            series = pl.Series(cells)
            if series.dtype != pl.Object:
                return series
    missing = (cell is None or (isinstance(cell, float) and cell != cell) for cell in cells)
    return pl.Series(
        [None if gap else str(c) for c, gap in zip(cells, missing, strict=True)], dtype=pl.String
    )
