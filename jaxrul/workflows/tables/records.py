"""What rows record of each life besides its readings: a threshold, a failure, stress and sensors."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..errors import InputError
from ..notes import option, shown
from .arranging import Arranged
from .rows import CONDITION

_WANTED = "the age or date at which the unit failed, and is empty for one that has not"


def ragged(arrays: Iterable[Floats]) -> NDArray[np.object_]:
    """An array of arrays, which can be indexed by unit as any other column is."""
    return np.fromiter(arrays, object)


def flattened(histories: NDArray[Any]) -> tuple[Floats, Indices]:
    """The rows of a `ragged` array, one unit's after another's, and how many each unit has."""
    return np.concatenate(list(histories)), np.fromiter(map(len, histories), np.int64)


def retimed(stress: NDArray[Any] | None, convert: Callable[[Floats, int], Floats]) -> NDArray[Any] | None:
    """Histories of stress whose ages are `convert(ages, unit)`."""
    if stress is None:
        return None
    return ragged(
        np.column_stack([convert(rows[:, 0], unit), rows[:, 1:]]) for unit, rows in enumerate(stress)
    )


def stress_at(stress: NDArray[Any], index: int, offsets: Indices, ages: Floats) -> Floats:
    """One covariate at each reading."""
    pairs = zip(stress, np.split(ages, offsets[1:-1]), strict=False)
    return np.concatenate(
        [ages[:0], *(rows[np.searchsorted(rows[:-1, 0], run), 1 + index] for rows, run in pairs)]
    )


def stated(found: Arranged, column: str, rule: str = "one value for each unit") -> pl.Series:
    """The one value that each life has in a column, or null. A batch's value replaces a state's."""
    names = "owner", "file", "row", column
    cells = pl.concat([found.cells.select(names), found.untimed.select(names)]).drop_nulls(column)
    cells = cells.with_columns(new=pl.col("file") > 0).unique(["owner", "new", column], keep="first")
    cells = cells.sort("row")
    if len(second := cells.filter("new").filter(~pl.col("owner").is_first_distinct())):
        raise InputError(
            f"{found.rows.locate(column, second['row'][0])}: this differs from another row of unit "
            f"{shown(found.labels_of(second['owner'][:1])[0])}. The column must hold {rule}."
        )
    cells = cells.unique("owner", keep="last")
    return cells[column].clear(len(found.owners)).scatter(cells["owner"], cells[column])


def lent(found: Arranged, column: str, values: pl.Series) -> pl.Series:
    """Each life's value, where one with none takes what its unit had last. Every unit must have had one."""
    if not values.has_nulls():
        return values
    count = len(found.units)
    lives = pl.DataFrame({"unit": found.owners, "value": values})
    latest = pl.concat([lives[count:], lives[:count]]).drop_nulls().unique("unit", keep="last")
    values = values.fill_null(lives.join(latest, "unit", "left", maintain_order="left")["value_right"])
    if values.has_nulls():
        unit = values.is_null().arg_true()[0]
        rows = pl.concat([one.filter(unit=unit)["row"] for one in (found.cells, found.untimed)])
        raise InputError(
            f"{found.rows.locate(column, rows[-1] if len(rows) else 0)}: unit {shown(found.units[unit])} has "
            "nothing in this column. Fill it in on at least one of the unit's rows."
        )
    return values


def failures(found: Arranged) -> pl.Series:
    """When each life ended, on the readings' clock. It may be written on only some of the life's rows."""
    cells = found.cells.drop_nulls("failed")
    flags = cells["failed"].dtype.is_float() and cells.height and cells["failed"].is_in([0.0, 1.0]).all()
    if flags and (found.cells["time"] > 1).sum() > len(found.owners):
        place = found.rows.locate("failed", cells["row"][0])
        raise InputError(f"{place}: this column is a flag. Name one that holds {_WANTED}.")
    failed = stated(found, "failed", _WANTED)
    # The rows of a later life may repeat the failure that ended an earlier one.
    repeated = (failed == failed.gather(found.owners)).arg_true()
    return failed.scatter(found.owners[repeated.filter(repeated >= len(found.units)).to_numpy()], None)


def filled(cells: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """The cells, where an empty one of these columns repeats the one before it, or else the one after."""
    gaps = [name for name in names if cells[name].has_nulls()]
    return cells.with_columns(pl.col(gaps).forward_fill().backward_fill().over("owner")) if gaps else cells


def stress_of(found: Arranged, names: list[str]) -> tuple[list[Floats], pl.DataFrame | None]:
    """Each life's last covariates; and if any changes, the row that ends each stretch of constant stress.

    A row gives the stress since the row before it.
    """
    cells = found.cells.filter(aside=0)
    moment = (pl.col("owner").diff() == 0) & (pl.col("time").diff() == 0)
    changes = pl.any_horizontal(pl.col(names).diff() != 0)
    if len(twice := cells.filter("reading", pl.col("file") > 0).filter(moment & changes)):
        raise InputError(
            f"Unit {shown(found.labels_of(twice['owner'][:1])[0])} has two values of a covariate at one "
            f"time. If its rows are separate series, name the column that parts them, which may be the "
            f"covariate's own, with {option('unit')}, or keep one of them with {option('where')}."
        )
    cells = filled(cells.select("owner", "time", *names), names)
    cells = cells.filter(~moment.shift(-1).fill_null(False))
    ending = ((pl.col("owner").diff() != 0) | changes).shift(-1).fill_null(True)
    ends = cells.filter(ending)
    latest = pl.concat([found.untimed.select("owner", *names), ends.drop("time")])
    last = []
    for name in names:
        own = latest.drop_nulls(name).unique("owner", keep="last")
        values = own[name].clear(len(found.owners)).scatter(own["owner"], own[name])
        last.append(lent(found, name, values).to_numpy(writable=True))
    if not ends["owner"].is_duplicated().any():
        return last, None
    lives = pl.DataFrame(dict(zip(names, last, strict=True))).with_columns(
        owner=pl.int_range(pl.len(), dtype=pl.Int32), time=pl.lit(None, cells["time"].dtype)
    )
    ends = ends.drop_nulls(names)
    ends = pl.concat([ends, lives.join(ends, "owner", "anti")], how="diagonal")
    return last, ends.sort("owner", maintain_order=True)


def channels_of(found: Arranged, names: list[str]) -> pl.DataFrame:
    """The sensors and conditions at each reading. An empty condition repeats the last."""
    cells = found.cells.filter("reading").group_by("owner", "time", maintain_order=True).agg(pl.mean(*names))
    conditions = [name for name in names if name.startswith(CONDITION)]
    cells = filled(cells, conditions)
    for name in conditions:
        if len(blank := cells.filter(pl.col(name).is_null())):
            row = found.cells.filter(owner=blank["owner"][0])["row"][-1]
            raise InputError(
                f"{found.rows.locate(name, row)}: the unit has no value of this condition. "
                "Fill it in on at least one of its rows."
            )
    return cells
