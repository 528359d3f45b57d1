"""From tables of raw cells to `Rows`."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from ..errors import InputError
from ..notes import listed, option, shown
from . import labels, series
from .dates import NO_TIME, is_missing, read_times
from .filters import NO, YES, picked_rows
from .measures import measure_layout
from .parsed_columns import Rows as Columns
from .parsed_columns import join_rows, rows_of
from .rows import Rows
from .table import Layout, Table


def parse_tables(tables: Iterable[Table], layout: Layout) -> Rows:
    """The rows that one or more tables hold between them."""
    rows = _all_rows(tables, layout)
    notes = rows.notes
    units, positions = labels.natural_order(rows.labels)
    codes = positions.take(rows.take("unit"))
    if len(alike := labels.lookalikes(units)):
        notes.append(
            f"Kept as separate units, though they differ only in how they are typed: {listed(alike, 6)}."
        )
    axis = read_times(rows.take("time"), rows.locators["time"], layout, rows.time_name, notes, codes)
    times, values = axis.take(), rows.take("value")
    if (orphans := (codes < 0) & ~np.isnan(values)).any():
        raise InputError(
            f"{rows.locators['unit'](int(orphans.argmax()))}: the reading has no unit. "
            "Write the label on every row, or remove the row."
        )
    keep = ~is_missing(times) & ~np.isnan(values)
    if keep.any() and (rows.spare or len(rows.files) > 1) and "system" not in rows.columns:
        units, codes = _series_apart(rows, layout, units, codes, series.sample_of(codes, times, values, keep))
    if layout.repeats is None and keep.any():
        first = keep & (codes == codes[keep].min())
        series.refuse_sweeps(np.array([0, first.sum()]), times[first], values[first])
    bound, bad = np.zeros((2, len(codes)), bool)
    bound[rows.bounds], bad[rows.flagged] = True, True
    if layout.floor is not None or layout.ceiling is not None:
        values = np.clip(values, layout.floor, layout.ceiling)
        bound |= (values == layout.floor) | (values == layout.ceiling)
    files = np.repeat(np.arange(1, len(rows.files) + 1, dtype=np.uint32), [count for _, count in rows.files])
    cells = {"unit": pl.Series(codes).replace(-1, None), "time": times, "value": values, "file": files}
    cells |= {name: column for name, column in {"bound": bound, "bad": bad}.items() if column.any()}
    for role, column in rows.columns.items():
        if role in ("installed", "failed"):
            locate = rows.locators[role]
            if isinstance(column, pl.Series) and column.dtype == pl.String and column.count():
                flags = column.str.to_lowercase().is_in(YES + NO)
                if flags.all():
                    raise InputError(f"{locate(flags.arg_true()[0])}: this column is a flag.")
            if not pl.Series(column, nan_to_null=True).count():
                cells[role] = np.full(len(times), NO_TIME if times.dtype.kind == "i" else np.nan)
                continue
            read = read_times(column, locate, axis.settled(layout), "date", [], role=role)
            if read.time_zone is not None and axis.dated and axis.time_zone is None:
                raise InputError(
                    f"{locate(0)}: this time has a zone but the readings have none. "
                    f"Give {option('time_zone')}."
                )
            if read.kind != axis.kind:
                raise InputError(
                    f"{locate(0)}: the {role} column "
                    f"holds {read.kind} but the time column holds "
                    f"{axis.kind}. Give both as dates, or both as numbers."
                )
            column = read.take()
        cells[role] = column
    frame = pl.DataFrame(cells, nan_to_null=True).with_columns(pl.col(pl.Int64).replace(NO_TIME, None))
    locators = rows.locators
    return Rows(
        units,
        frame,
        axis.dated,
        layout.time_unit or axis.time_unit,
        axis.time_zone,
        axis.whole_days,
        {role: rows.columns[role].name for role in ("system", "group") if role in cells},
        lambda column, row: locators[column](row),
        rows.title,
        tuple(notes),
        {name: one for name in ("floor", "ceiling", "repeats") if (one := getattr(layout, name)) is not None},
    )


def _all_rows(tables: Iterable[Table], layout: Layout) -> Columns:
    parts, refusal = [], None
    for table in tables:
        if isinstance(own := measure_layout(table, layout), InputError):
            refusal = refusal or own
            continue
        picked = picked_rows(table, own) if own.where else table
        if isinstance(picked, InputError):
            refusal = refusal or picked
        else:
            parts.append(rows_of(picked, own))
    if refusal is not None and not parts:
        raise refusal
    return join_rows(parts)


def _series_apart(
    rows: Columns, layout: Layout, units: pl.Series, codes: labels.Codes, sample: pl.DataFrame
) -> tuple[pl.Series, labels.Codes]:
    """The labels and each row's unit, once no unit mixes the series of several files or of a column."""
    series.refuse_mixed_series(rows, sample, layout)
    rows.spare.clear()
    if len(rows.files) < 2 or layout.repeats is not None:
        return units, codes
    names, heights = zip(*rows.files, strict=True)
    files = np.searchsorted(np.cumsum(heights), sample["row"].to_numpy(), side="right")
    if not series.files_hold_other_series(sample, files):
        return units, codes
    units, codes = labels.within_files(units, codes, names, heights)
    rows.notes.append(
        "The files hold different readings under the same labels, so each label starts with its file, as in "
        f"{shown(units[0])}. If they are the same units, give {option('repeats', 'mean')}."
    )
    return units, codes
