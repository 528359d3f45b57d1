"""Scoring as a function from table to table, for engines that map over partitions."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...kernels.processes import Process
from ..data.fleet import Fleet, fleet_from
from ..errors import InputError
from ..notes import option
from ..tables import Layout, Table, labels, table_from_frame
from ..tables.batches import (
    ROWS,
    Batch,
    Indivisible,
    Scattered,
    SeenUnits,
    consecutive_batches,
    hashed_batches,
    stacked,
    with_roles,
)
from ..tables.columns import assign_roles
from ..tables.contents import Contents
from ..tables.filters import picked_rows
from ..tables.spool import Spool
from ..threads import map_in_order, share_the_gpu
from .groups import refuse_groups
from .measurement import reader_options
from .table import predict

_BUCKETS = 256
_Score = Callable[[Table, Layout], pl.DataFrame]


def predict_table(
    table: Any,
    model: Process,
    threshold: float | None = None,
    *,
    columns: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """`predict` on one partition of a table, as Dask, Spark and Ray map it.

    A unit that cannot be read or scored has empty cells and the reason in `note`. Only a mistake in the
    call raises, such as a column that is not there. The result's columns and types follow from the table's
    and never from its rows, so an empty table gives the schema that those engines ask for.

    Args:
        table: A pandas, Polars or Arrow table that holds whole units.
        model: From `fit` or `load`, or made by hand with a direction.
        threshold: The failure level in the user's units. By default, the column that `columns` names.
        columns: Arguments of `Fleet.from_frame`, such as `{"unit": "asset"}`.
        options: Any other arguments of `predict`.

    Returns:
        A table of the same library, with a row for each unit and the columns of `predict`. Where times are
        text, dates are datetimes in the `time_zone` of `columns`, or without a zone: in UTC if the text
        has offsets.
    """
    share_the_gpu()
    layout = _layout_for(model, columns, options)
    library, cells = type(table).__module__.partition(".")[0], table_from_frame(table)
    # An object column of pandas takes its type from its rows, so only the declared types count.
    header = Contents(_pandas_header(table) if library == "pandas" else cells, layout)
    return _in_library(_predict_cells(cells, header, model, threshold, options), library)


def predict_batches(
    batches: Any,
    model: Process,
    threshold: Any = None,
    *,
    columns: Mapping[str, Any] | None = None,
    grouped: bool = True,
    **options: Any,
) -> Iterator[pl.DataFrame]:
    """`predict_table` on readings that need not fit in memory, a few million rows at a time.

    Args:
        batches: A Polars `LazyFrame`, an Arrow `RecordBatchReader`, or any iterable of pandas, Polars or
            Arrow tables with the same columns and types. A unit may run on from one to the next.
        model, threshold, columns, options: As for `predict_table`.
        grouped: Whether each unit's rows are together. If not, as in a log, give False: all the rows then
            wait in a temporary file before the first table comes.

    Returns:
        An iterator of Polars tables with one schema, which between them have a row for each unit.

    Raises:
        InputError: While iterating, if `grouped` is true and a unit's rows are apart. The tables that came
            before are then wrong for that unit.

    Examples:
        >>> import polars as pl
        >>> model = jaxrul.fit(jaxrul.read_fleet("examples/fleet.csv"), "linear").model
        >>> pl.concat(jaxrul.predict_batches(pl.scan_csv("examples/fleet.csv"), model, 10.0)).height
        12
    """
    layout = _layout_for(model, columns, options)

    def score(batch: Batch) -> pl.DataFrame:
        cells, *others = stacked(batch())
        if others:
            raise InputError("The batches differ in their columns or types. Give them all one schema.")
        return _predict_cells(cells, Contents(cells, layout), model, threshold, options)

    def results() -> Iterator[pl.DataFrame]:
        tables, seen = with_roles(_numbered(batches), layout), SeenUnits()
        try:
            with Spool() as spool:
                parts = (
                    consecutive_batches(tables) if grouped else hashed_batches(tables, _BUCKETS, spool, [])
                )
                for lives in map_in_order(score, parts):
                    seen.add(lives["unit"].drop_nulls().unique(maintain_order=True))
                    yield lives
            seen.in_order()
        except Scattered:
            spelling = "Spell each label in one way, with no stray spaces."
            raise InputError(
                f"A unit's rows are in different places. {'Give grouped=False.' if grouped else spelling}"
            ) from None
        except Indivisible as error:
            raise error.__cause__ or InputError(
                f"Batches need a row for each reading, and a column of labels. Name it with {option('unit')}."
            ) from None

    return results()


def _numbered(batches: Any) -> Iterator[Table]:
    """Each batch as a table whose rows are numbered on from the last's."""
    if isinstance(batches, pl.LazyFrame):
        batches = batches.collect_batches(chunk_size=ROWS // 4)
    elif hasattr(batches, "columns"):
        batches = [batches]
    start = 0
    for batch in batches:
        yield (table := replace(table_from_frame(batch), rows=start))
        start += table.height


def _layout_for(model: Process, columns: Mapping[str, Any] | None, options: dict[str, Any]) -> Layout:
    if model.direction is None and options.get("direction") is None:
        raise InputError(
            "Partitions must agree on the direction of wear, and the model has none. Give direction=."
        )
    refuse_groups(model, None, "predict_table")
    layout = Layout(**{"covariates": model.covariates, **reader_options(model), **(columns or {})})
    if layout.system is not None:
        raise InputError("A system's parts may lie in different partitions. Use predict for systems.")
    return layout


def _predict_cells(
    cells: Table, header: Contents, model: Process, threshold: Any, options: dict[str, Any]
) -> pl.DataFrame:
    """A row for each unit, in the schema that follows from the `header`."""
    layout = header.layout
    nobody = _no_units(header, model, options.get("as_of"))
    if not cells.height or layout.threshold is not None:
        nobody = replace(nobody, thresholds=np.zeros(0))
    empty = predict(model, nobody, threshold, **options)

    def score(part: Table, layout: Layout) -> pl.DataFrame:
        fleet = fleet_from([part], layout)
        if fleet.time_unit not in (None, "days") and not (model.time_unit or layout.time_unit):
            raise InputError(
                "The model has no unit of time for partitions to agree on. Give time_unit in columns=."
            )
        return _with_reasons(predict(model, fleet, threshold, **options))

    parts = list(_scored(score, cells, layout)) if cells.height else []
    result = pl.concat([empty, *(_in_schema(part, empty.schema) for part in parts)], rechunk=True)
    if len(parts) > 1:
        result = result[np.argsort(labels.natural_order(result["unit"])[1])]
    return result


def _scored(score: _Score, table: Table, layout: Layout) -> Iterator[pl.DataFrame]:
    """The table's lives. If it is refused, those of each half of its units, down to the units at fault."""
    try:
        yield score(table, layout)
        return
    except InputError as error:
        refusal = error
    if not isinstance(picked := picked_rows(table, layout), InputError):
        table = picked
    layout = _with_roles(table, layout)
    if layout.unit is None:
        raise refusal
    if layout.unit == "none":
        units, codes = pl.Series([table.label]), np.zeros(table.height, np.int32)
    else:
        found, codes = labels.encode(
            table.batches(Contents(table, layout).find(layout.unit, "")), table.height
        )
        units, positions = labels.natural_order(labels.tidy(found))
        codes = positions[codes]  # Rows with no label are -1, and go together.
    if codes.min() == codes.max():
        label = units.gather(pl.Series([None if codes[0] < 0 else int(codes[0])], dtype=pl.Int64))
        yield pl.DataFrame({"unit": label, "note": [f"not scored: {refusal}"]})
        return
    early = codes <= (codes.min() + codes.max()) // 2
    for half in (early, ~early):
        yield from _scored(score, table.gather(np.flatnonzero(half)), layout)


def _with_roles(table: Table, layout: Layout) -> Layout:
    """The layout with the unit and value columns stated, since fewer rows might suggest others."""
    try:
        roles = table.roles or assign_roles(table, layout, [])
    except InputError:
        named = [at for at, hint in enumerate(Contents(table, layout).hints) if hint == "unit"]
        return replace(layout, unit=layout.unit or (named[0] + 1 if len(named) == 1 else None))
    if roles.wide:
        return layout
    value = None if roles.surveys or layout.sensors else roles.values[0] + 1
    return replace(layout, unit="none" if roles.unit is None else roles.unit + 1, value=value)


def _with_reasons(lives: pl.DataFrame) -> pl.DataFrame:
    unread = pl.when(pl.col("time").is_null()).then(pl.lit("not scored: it has no usable reading"))
    reason = unread.when(pl.col("p_failed").is_null()).then(
        pl.lit("not scored: its times or values are outside the model's range")
    )
    both = pl.concat_str(reason, "note", separator="; ")
    return lives.with_columns(note=pl.coalesce(both, reason, "note"))


def _pandas_header(frame: Any) -> Table:
    header = table_from_frame(frame := frame.iloc[:0])
    levels = header.width - frame.shape[1]  # Those of the index that count as columns.
    types = [getattr(dtype, "categories", None) for dtype in frame.dtypes]
    types = [dtype if own is None else own.dtype for dtype, own in zip(frame.dtypes, types, strict=True)]
    kinds = {"i": pl.Int64(), "u": pl.Int64(), "f": pl.Float64(), "m": pl.Duration(), "M": pl.Datetime()}
    known = [
        pl.nth(at).cast(kinds.get(dtype.kind, pl.String()))
        for at, dtype in enumerate(types, levels)
        if header.types[at] == pl.Null
    ]
    return replace(header, cells=header.cells.with_columns(known))


def _types_for(role: str, header: Contents) -> list[pl.DataType]:
    """The types of the columns that could have this role, to judge by their names alone."""
    layout, types = header.layout, header.table.types
    given = [
        layout.unit,
        layout.time,
        layout.value,
        layout.threshold,
        layout.installed,
        layout.failed,
        *layout.covariates,
        *layout.sensors,
        *layout.condition,
    ]
    taken = {name: header.find(name, "columns=") for name in given if name not in (None, "none")}
    if (name := getattr(layout, role)) is not None:
        return [types[taken[name]]] if name in taken else []
    free = [at for at in range(len(types)) if at not in taken.values()]
    found = [at for at in free if header.names[at] == role] or [at for at in free if header.hints[at] == role]
    return [types[at] for at in found or [at for at in free if header.hints[at] is None]]


def _no_units(header: Contents, model: Process, as_of: Any) -> Fleet:
    """A fleet whose table has the columns and types that every partition's will."""
    layout, nothing = header.layout, np.zeros(0)
    units = {
        pl.Int64 if one.is_integer() else pl.Float64 if one.is_float() else pl.String
        for one in _types_for("unit", header)
    }
    times = _types_for("time", header)
    times = [one for one in times if one in (pl.Date, pl.Datetime, pl.Time, pl.Duration)] or times
    stamps, numeric = (
        [one for one in times if one in (pl.Date, pl.Datetime)],
        all(t.is_numeric() for t in times),
    )
    epoch = layout.epoch != "no" and any((layout.epoch, layout.time_unit, model.time_unit))
    dated = bool(stamps) or (epoch if numeric else not any(one.is_temporal() for one in times))
    dated &= not isinstance(as_of, numbers.Real)
    zone = getattr(stamps[0], "time_zone", None) if stamps else "UTC" if numeric else None
    return Fleet(
        pl.Series("unit", [], units.pop() if len(units) == 1 else pl.String),
        np.zeros(1, np.int64),
        nothing,
        nothing,
        origins=np.zeros(0, np.int64) if dated else None,
        time_unit=(model.time_unit or layout.time_unit or "days") if dated else None,
        covariates=dict.fromkeys(layout.covariates, nothing),
        time_zone=layout.time_zone or zone,
        whole_days=set(times) == {pl.Date},
        sensors=tuple(layout.sensors),
        conditions=tuple(layout.condition),
    )


def _in_schema(part: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    if part["unit"].dtype == pl.String and schema["unit"] == pl.Int64 and part["unit"].count():
        raise InputError(
            f"Partitions must agree on the column of unit labels. Name it with {option('unit')}."
        )
    return part.select(
        (pl.col(name) if name in part.columns else pl.repeat(None, pl.len())).cast(dtype).alias(name)
        for name, dtype in schema.items()
    )


def _in_library(result: pl.DataFrame, library: str) -> Any:
    texts = [name for name, dtype in result.schema.items() if dtype == pl.String]
    if library == "pandas":
        # An engine cannot tell the type of an object column that is all null.
        frame = result.to_pandas()
        return frame.astype({name: "string" for name in texts if frame[name].dtype == object})
    if library != "pyarrow":
        return result
    table = result.to_arrow()
    for name in texts:  # Spark takes large strings only if it is set to.
        table = table.set_column(result.columns.index(name), name, table[name].cast("string"))
    return table
