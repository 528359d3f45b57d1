"""Scoring as a function from table to table, for engines that map over partitions."""

import itertools
import numbers
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...kernels.processes import Process
from ..data.fleet import Fleet, fleet_from_rows
from ..errors import InputError
from ..notes import option, warn
from ..tables import Layout, Table, labels, table_from_frame
from ..tables import batches as grouping
from ..tables.parsing import Reader, joined
from ..tables.table import ROW, SAMPLE_ROWS, Block, scan
from ..threads import map_in_order, share_the_gpu
from .groups import refuse_groups
from .measurement import reader_options
from .predict import predict
from .schedules import shared_schedule

_PILES = 256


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
        options: Any other arguments of `predict`. The `rate_factor` is 1 unless it is given.

    Returns:
        A table of the same library, with a row for each unit and the columns of `predict`. Where times are
        text, dates are datetimes in the `time_zone` of `columns`, or without a zone: in UTC if the text
        has offsets. Dates and timestamps keep their type and zone, and epoch times give timestamps in UTC.
        Labels come back as 64-bit integers, floats or text.
    """
    share_the_gpu()
    layout = _layout_for(model, columns, options)
    library = type(table).__module__.partition(".")[0]
    cells = table_from_frame(table)
    # An object column of pandas takes its type from its rows, so only the declared types count.
    types = table_from_frame(table.iloc[:0]).types if library == "pandas" else cells.types
    partition = _Partitions(Reader([cells], layout), types, model, threshold, options)
    return _in_library(partition.lives(joined(partition.labelled(cells))), library)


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
        batches: A Polars `LazyFrame`, an Arrow stream, or any iterable of pandas, Polars or Arrow tables
            with the same columns. A unit may run on from one to the next. What the columns mean is
            decided from the first 50,000 rows.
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

    def results() -> Iterator[pl.DataFrame]:
        tables = _tables(batches)
        first = []
        for table in tables:
            first.append(table)
            if sum(one.height for one in first) >= SAMPLE_ROWS:
                break
        if not first:
            return
        cells = joined(scan(first, [ROW, *first[0].header]))
        head = replace(first[0], types=cells.drop(ROW).schema, blocks=[Block(cells.lazy())].copy)
        partitions = _Partitions(Reader([head], layout), head.types, model, threshold, options)
        if "unit" not in partitions.parser.roles.columns:
            raise InputError(f"Batches need a column of labels. Name it with {option('unit')}.")
        frames = (frame for table in itertools.chain([head], tables) for frame in partitions.labelled(table))
        with grouping.Spool() as spool:
            cut = grouping.consecutive(frames) if grouped else grouping.dealt(frames, _PILES, spool)
            try:
                yield from map_in_order(lambda batch: partitions.lives(batch()), cut)
            except grouping.Scattered:
                raise InputError("A unit's rows are in different places. Give grouped=False.") from None

    return results()


def _tables(batches: Any) -> Iterator[Table]:
    """Each batch as a table whose rows are numbered on from the last's."""
    if isinstance(batches, pl.LazyFrame):
        batches = batches.collect_batches(chunk_size=grouping.ROWS // 4)
    elif hasattr(batches, "columns"):
        batches = [batches]
    elif not hasattr(batches, "__iter__"):
        arrow = sys.modules.get("pyarrow")
        batches = arrow.RecordBatchReader.from_stream(batches) if arrow else [batches]
    start = 0
    header = None
    for batch in batches:
        table = table_from_frame(batch, start)
        start += table.height
        header = header or table.header
        if table.header != header:
            raise InputError("The batches differ in their columns. Give them all one schema.")
        yield table


def _layout_for(model: Process, columns: Mapping[str, Any] | None, options: dict[str, Any]) -> Layout:
    if model.direction is None and options.get("direction") is None:
        raise InputError(
            "Partitions must agree on the direction of wear, and the model has none. Give direction=."
        )
    refuse_groups(model, None, "predict_table")
    events = options.pop("events", None)
    layout = Layout(
        **{"covariates": model.covariates, "events": events, **reader_options(model), **(columns or {})}
    )
    if layout.system is not None:
        raise InputError("A system's parts may lie in different partitions. Use predict for systems.")
    return layout


class _Partitions:
    """Scores rows of whole units, as one table shows them to be meant, and always in one schema."""

    def __init__(
        self,
        reader: Reader,
        types: Mapping[str, pl.DataType],
        model: Process,
        threshold: Any,
        options: dict[str, Any],
    ) -> None:
        self.reader = reader
        self.table, self.parser = self.reader.files[0]
        self.model = model
        options = {"rate_factor": 1.0, **options, "schedule": shared_schedule(options.get("schedule"))}
        self.predict = lambda fleet: predict(model, fleet, threshold, **options)
        self.empty = self.predict(self._no_units(types, options.get("as_of")))
        _ = reader.events  # A wrong one is a mistake in the call, and not a unit's.
        warn(self.reader.notes())

    def labelled(self, table: Table) -> Iterator[pl.DataFrame]:
        """The raw cells that are used, with each row's `unit`."""
        return (self.reader.labelled(0, block) for block in table.blocks())

    def lives(self, rows: pl.DataFrame) -> pl.DataFrame:
        parts = [
            part.select(
                (pl.col(name) if name in part else pl.repeat(None, pl.len())).cast(dtype).alias(name)
                for name, dtype in self.empty.schema.items()
            )
            for part in (self._scored(rows) if rows.height else ())
        ]
        return pl.concat([self.empty, *parts], rechunk=True)

    def _scored(self, rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """The rows' lives. If they are refused, those of each half of the units, down to those at fault."""
        reader = self.reader
        try:
            cells, notes = reader.parse(0, rows)
            fleet = fleet_from_rows(reader.rows(cells.to_dict(), notes), reader.layout)
            if fleet.time_unit not in (None, "days") and not (
                self.model.time_unit or reader.layout.time_unit
            ):
                raise InputError(
                    "The model has no unit of time for partitions to agree on. Give time_unit in columns=."
                )
            lives = _with_reasons(self.predict(fleet))
        except InputError as refusal:
            codes = labels.encode(rows["unit"])[1].fill_null(-1).to_numpy()  # Rows with no label go together.
            early = codes <= (codes.min() + codes.max()) // 2
            if early.all():
                yield rows.head(1).select("unit", note=pl.lit(f"not scored: {refusal}"))
            else:
                yield from self._scored(rows.filter(early))
                yield from self._scored(rows.filter(~early))
        else:
            warn(fleet.notes)
            yield lives

    def _no_units(self, declared: Mapping[str, pl.DataType], as_of: Any) -> Fleet:
        """A fleet whose table has the columns and types that every partition's will, whatever its rows."""
        layout = self.reader.layout
        nothing = np.zeros(0)
        types = {role: declared[key] for role, key in self.parser.roles.columns.items()}
        unit, time = (types.get(role, pl.String()) for role in ("unit", "time"))
        dated = time not in (pl.Time, pl.Duration) and not isinstance(as_of, numbers.Real)
        if time.is_numeric():
            dated &= layout.epoch != "no" and any((layout.epoch, layout.time_unit, self.model.time_unit))
        return Fleet(
            pl.Series(
                "unit", [], pl.Int64 if unit.is_integer() else pl.Float64 if unit.is_float() else pl.String
            ),
            np.zeros(1, np.int64),
            nothing,
            nothing,
            origins=np.zeros(0, np.int64) if dated else None,
            time_unit=(self.model.time_unit or layout.time_unit or "days") if dated else None,
            thresholds=nothing if layout.threshold is not None or not self.table.height else None,
            covariates=dict.fromkeys(layout.covariates, nothing),
            time_zone=layout.time_zone or getattr(time, "time_zone", "UTC" if time.is_numeric() else None),
            whole_days=time == pl.Date and "clock" not in types,
            sensors=tuple(layout.sensors),
            conditions=tuple(layout.condition),
        )


def _with_reasons(lives: pl.DataFrame) -> pl.DataFrame:
    unread = pl.when(pl.col("time").is_null()).then(pl.lit("not scored: it has no usable reading"))
    reason = unread.when(pl.col("p_failed").is_null(), status="in service").then(
        pl.lit("not scored: its times or values are outside the model's range")
    )
    both = pl.concat_str(reason, "note", separator="; ")
    return lives.with_columns(note=pl.coalesce(both, reason, "note"))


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
