"""A table's columns in their roles, a row per reading, and several tables' rows joined."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import listed, option, shown
from . import labels, names
from .cells import survey_time
from .channels import SENSOR
from .columns import Roles, assign_roles
from .conditions import series_by_stress
from .contents import Contents
from .dates import time_cells
from .filters import bad_rows
from .numbers import Numbers, mixed_measures
from .table import BATCH, MEMBERSHIPS, Layout, Locator, Table

ONE_UNIT_A_FILE = "There is no unit column, so a file's rows are one unit, named after it."


@dataclass(frozen=True)
class Spare:
    """A column that is not in use, but might tell series apart.

    Attributes:
        cells: Fetches the text at some rows, which are in ascending order.
        numeric: Whether it holds numbers.
    """

    cells: Callable[[NDArray[np.int64]], pl.Series]
    numeric: bool


@dataclass
class Rows:
    """Columns of equal length, by role.

    Attributes:
        labels: The labels that the "unit" column points into. They may repeat or be null.
        columns: "unit", "time", "value", perhaps "threshold", "installed" and "failed", and "+name" for a
            covariate. Numbers are arrays. Dates are still series, to be judged over all tables at once.
        locators: Where each column's cells came from.
        time_name: The header of the time column.
        title: What a message calls the source.
        notes: What has been inferred so far.
        files: Each file's name and number of rows.
        bounds: The rows whose value is only a bound, as in <0.05.
        flagged: The rows that a quality flag marks as bad.
        measures: The units of measure in the cells of readings, and where each is first seen.
        spare: Other columns, by name.
    """

    labels: pl.Series
    columns: dict[str, Any]
    locators: dict[str, Locator]
    time_name: str
    title: str
    notes: list[str]
    files: list[tuple[str, int]]
    bounds: NDArray[np.int64]
    flagged: NDArray[np.int64]
    measures: dict[str, str]
    spare: dict[str, Spare] = field(default_factory=dict)

    def take(self, role: str) -> Any:
        """Hands a column over, so that its memory is freed as soon as the taker has done with it."""
        return self.columns.pop(role)


def rows_of(table: Table, layout: Layout) -> Rows:
    """The readings in a table. Several columns of them, one for each unit or time, go end to end."""
    notes = list(table.notes)
    roles = table.roles or assign_roles(table, layout, notes)
    numbers, contents = Numbers(table, layout, roles.numeric, notes), Contents(table, layout)
    height, count = table.height, len(roles.values)
    columns: dict[str, Any] = {}
    locators: dict[str, Locator] = {}

    def add(role: str, cells: Any, column: int) -> None:
        """Puts the cells beside each column of readings."""
        if count > 1:
            cells = pl.concat([cells] * count) if isinstance(cells, pl.Series) else np.tile(cells, count)
        locate = table.locator(column)
        columns[role], locators[role] = cells, lambda at: locate(at % height)

    in_values = [table.locator(column) for column in roles.values]
    locators["value"] = locators["unit"] = lambda at: in_values[at // height](at % height)
    if roles.wide:
        units = pl.Series([table.name(column) for column in roles.values])
        columns["unit"] = np.repeat(np.arange(count, dtype=np.int32), height)
    elif roles.unit is None:
        units, columns["unit"] = pl.Series([table.label]), np.zeros(height * count, np.int32)
    else:
        units, codes = labels.encode(table.batches(roles.unit), height)
        add("unit", codes, roles.unit)
    if roles.surveys:
        columns["time"], locators["time"] = _survey_times(table, roles, layout)
    else:
        add("time", time_cells(table, roles.time, roles.time_of_day, numbers), roles.time)
    sensors = {role: column for role, column in roles.constants.items() if role.startswith(SENSOR)}
    columns["value"] = numbers.readings(list(sensors.values()) or roles.values)
    if sensors:  # Their mean stands for the reading until a model fuses them.
        cells = columns["value"].reshape(len(sensors), height)
        for (role, column), own in zip(sensors.items(), cells, strict=True):
            add(role, own, column)
        counts = np.sum(~np.isnan(cells), axis=0)
        columns["value"] = np.nansum(cells, axis=0) / np.where(counts > 0, counts, np.nan)
    flagged = (height * np.arange(count)[:, None] + bad_rows(contents, list(roles.spare), notes)).ravel()
    columns["value"][flagged] = np.nan
    for role, column in roles.constants.items():
        if role in sensors:
            continue
        if role in MEMBERSHIPS:
            spelt, codes = labels.encode(table.batches(column), height)
            add(role, labels.tidy(spelt).cast(pl.String).gather(codes).rename(table.name(column)), column)
            continue
        timed = role in ("installed", "failed")
        add(role, time_cells(table, column, None, numbers) if timed else numbers.read(column), column)
    if roles.unit is None and layout.unit is None and not (roles.wide or roles.surveys):
        stresses = {str(name): columns[f"+{name}"] for name in layout.covariates}
        if stresses and (series := series_by_stress(columns["time"], stresses)):
            units, columns["unit"] = series
            notes.append(
                f"There is no unit column, so the rows at each value of {listed(stresses)} are one unit."
            )
        else:
            notes.append(
                ONE_UNIT_A_FILE if table.source else "There is no unit column, so the rows are one unit."
            )
    bounds = [
        numbers.bounds[c] + np.int64(at * height)
        for at, c in enumerate(roles.values)
        if c in numbers.bounds and not sensors
    ]
    return Rows(
        labels.tidy(units),
        columns,
        locators,
        time_name="time" if roles.surveys else table.name(roles.time),
        title=table.title,
        notes=notes,
        files=table.file_heights() if count == 1 else [(table.file, height * count)],
        bounds=np.concatenate([np.zeros(0, np.int64), *bounds]),
        flagged=flagged,
        measures=numbers.measures,
        spare={table.name(at): spare for at in roles.spare if (spare := _spare(contents, at))},
    )


def columns_in_use(contents: Contents, roles: Roles) -> set[int]:
    """The columns that `rows_of` reads: those with a role, and those that may flag or part the readings."""
    flags = (at for at in roles.spare if names.quality_meaning(contents.names[at]) or _spare(contents, at))
    used = {roles.unit, roles.time, roles.time_of_day, *roles.values, *roles.constants.values(), *flags}
    return {at for at in used if at is not None}


def _survey_times(table: Table, roles: Roles, layout: Layout) -> tuple[Any, Locator]:
    """The times in the header, each as often as there are rows."""
    given, title, height = [table.name(column) for column in roles.values], table.title, table.height
    header = Table(pl.DataFrame({"time": map(survey_time, given)}), ("time",), len(given), f"{title}, header")
    header = replace(header, separator=table.separator)
    times = time_cells(header, 0, None, Numbers(header, layout, [0], []))
    return times[
        np.repeat(np.arange(len(given)), height)
    ], lambda at: f"{title}, column {shown(given[at // height])}"


def _spare(contents: Contents, column: int) -> Spare | None:
    """The column, if it holds words or whole numbers that could name a series or flag a reading."""
    table, name = contents.table, contents.names[column]
    if contents.hints[column] == "time" or names.names_replicates(name):
        return None
    kind = contents.kind(column)
    if kind in ("date", "clock") or (kind == "number" and not contents.is_whole(column)):
        return None
    # A table of its own lets the other columns be freed.
    own = replace(table, cells=table.cells.select(pl.nth(column)), names=(name,), unreadable={})

    def cells(rows: NDArray[np.int64]) -> pl.Series:
        rows, found = rows % own.height, pl.Series([None] * len(rows), dtype=pl.String)
        for start in np.unique(rows // BATCH) * BATCH:
            at = np.flatnonzero((rows >= start) & (rows < start + BATCH))
            found.scatter(at, own.column(0, int(start), BATCH).gather(rows[at] - start).cast(pl.String))
        return found

    return Spare(cells, kind == "number")


def join_rows(parts: list[Rows]) -> Rows:
    """The rows of several tables as one. A label that two tables share is one unit."""
    filled = [part for part in parts if len(part.columns["unit"])]
    if not filled:
        raise InputError(f"{parts[0].title} has no readings: there are no rows below the header.")
    measures = list(
        {measure: place for part in parts[::-1] for measure, place in part.measures.items()}.items()
    )
    if len(measures) > 1:
        raise mixed_measures(measures[1][1], measures[1][0], measures[0][0])
    notes = [note for part in parts for note in part.notes]
    empty = [part for part in parts if not len(part.columns["unit"])]
    notes += [f"{part.title} has no rows." for part in empty]
    parts, first = filled, filled[0]
    if len(parts) == 1 and not empty:
        first.notes = notes
        return first
    starts = np.cumsum([0, *(len(part.columns["unit"]) for part in parts)])

    def locator(role: str) -> Locator:
        def locate(at: int) -> str:
            part = int(np.searchsorted(starts, at, side="right")) - 1
            return parts[part].locators[role](at - int(starts[part]))

        return locate

    def spare(name: str) -> Spare:
        def cells(rows: NDArray[np.int64]) -> pl.Series:
            pieces = zip(parts, starts, np.split(rows, np.searchsorted(rows, starts[1:-1])), strict=False)
            return pl.concat(
                part.spare[name].cells(some - start)
                if name in part.spare and len(some)
                else pl.Series([None] * len(some), dtype=pl.String)
                for part, start, some in pieces
            )

        return Spare(cells, all(part.spare[name].numeric for part in parts if name in part.spare))

    seen = 0
    for part in parts:
        part.columns["unit"] += seen
        seen += len(part.labels)
    units = [part.labels for part in (*parts, *empty) if len(part.labels)]
    if len({some.dtype for some in units}) > 1:
        units = [some.cast(pl.String) for some in units]
    if any(part.columns.keys() != first.columns.keys() for part in parts):
        raise InputError(
            f"The files have different sensors. Name those that all have with {option('sensors')}."
        )
    columns = {role: _joined(role, parts) for role in list(first.columns)}
    locators = {role: locator(role) for role in columns}
    return Rows(
        pl.concat(units),
        columns,
        locators,
        first.time_name,
        title="The data",
        notes=notes,
        files=[file for part in parts for file in part.files],
        bounds=np.concatenate([part.bounds + start for part, start in zip(parts, starts, strict=False)]),
        flagged=np.concatenate([part.flagged + start for part, start in zip(parts, starts, strict=False)]),
        measures=dict(measures),
        spare={name: spare(name) for part in parts for name in part.spare},
    )


def _joined(role: str, parts: list[Rows]) -> Any:
    cells = [part.take(role) for part in parts]
    dated = [isinstance(column, pl.Series) for column in cells]
    if not any(dated):
        return np.concatenate(cells)
    for at, column in enumerate(cells):
        if not dated[at]:
            if not np.isnan(column).all():
                raise InputError(
                    f"{parts[at].title} has numbers for its {role} but {parts[dated.index(True)].title} "
                    "has dates. Give every file the same kind of time."
                )
            cells[at] = pl.Series([None] * len(column), dtype=cells[dated.index(True)].dtype)
    if len({column.dtype for column in cells}) > 1:
        cells = [c.dt.to_string("iso") if c.dtype.is_temporal() else c for c in cells]
    return pl.concat(cells)
