"""Each life of each unit: its rows, its installation, and the columns that are constant over it."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import option, shown
from . import labels, renewals
from .dates import NO_TIME, Times, is_missing, read_times
from .parsing import Rows
from .renewals import Lives
from .table import Layout, Locator


def lives_of(
    rows: Rows,
    layout: Layout,
    axis: Times,
    units: pl.Series,
    codes: labels.Codes,
    times: NDArray[Any],
    values: NDArray[np.float64],
    keep: NDArray[np.bool_],
) -> Lives:
    """Which life each row belongs to. Without renewals, a unit has one."""
    lives = Lives(codes, np.arange(len(units)))
    if layout.installed is None:
        seek = layout.renewals and not axis.dated
        return renewals.at_restarts(codes, len(units), times, values) if seek else lives
    installed, locate = _installations(rows, axis, layout), rows.locators["installed"]
    if layout.renewals:
        _refuse_blanks(
            np.bincount(codes[~is_missing(installed)] + 1, minlength=len(units) + 1)[1:] == 0,
            codes,
            units,
            locate,
        )
        found = renewals.at_installations(codes, len(units), times, installed)
        assert found.starts is not None
        dated = ~is_missing(found.starts)
        # A column that changes on most rows, or lies after every reading, holds something else.
        changes = np.count_nonzero(dated[len(units) :])
        if 2 * (changes - 1) < np.count_nonzero(keep) - len(units) and (keep & dated[found.codes]).any():
            return found
    starts = constant_per_life(installed, codes, lives.owners, units, locate)
    if (early := keep & (times < starts[codes])).any():
        at = int(early.argmax())
        advice = "Correct one or remove the row."
        if np.count_nonzero(early) == np.count_nonzero(keep):
            advice = f"So is every other, so check the column given to {option('installed')}."
        raise InputError(
            f"{rows.locators['time'](at)}: the reading is from before unit {shown(units[int(codes[at])])} "
            f"was installed. {advice}"
        )
    return Lives(codes, lives.owners, starts)


def constant_per_life(
    cells: NDArray[Any], codes: labels.Codes, owners: NDArray[np.int64], units: pl.Series, locate: Locator
) -> NDArray[Any]:
    """The one value that each life has in a column. It may be written on only some of the unit's rows."""
    filled = ~is_missing(cells) & (codes >= 0)
    constants = np.full(len(owners), NO_TIME if cells.dtype.kind == "i" else np.nan, cells.dtype)
    constants[codes[filled][::-1]] = cells[filled][::-1]
    if (differs := filled & (cells != constants[codes])).any():
        at = int(differs.argmax())
        raise InputError(
            f"{locate(at)}: this differs from another row of unit {shown(units[int(owners[codes[at]])])}. "
            "The column must hold one value for each unit."
        )
    # A life with nothing written takes what its unit had last.
    known, latest = ~is_missing(constants), constants[: len(units)].copy()
    lent = np.flatnonzero(known & ~known[owners])
    latest[owners[lent]] = constants[lent]
    _refuse_blanks(is_missing(latest), codes, units, locate)
    return np.where(known, constants, latest[owners])


def _refuse_blanks(blank: NDArray[np.bool_], codes: labels.Codes, units: pl.Series, locate: Locator) -> None:
    if blank.any():
        unit = int(blank.argmax())
        raise InputError(
            f"{locate(int((codes == unit).argmax()))}: unit {shown(units[unit])} has nothing in this column. "
            "Fill it in on at least one of the unit's rows."
        )


def _installations(rows: Rows, axis: Times, layout: Layout) -> NDArray[Any]:
    """The installation column, on the same clock as the readings."""
    locate = rows.locators["installed"]
    installed = read_times(rows.take("installed"), locate, axis.settled(layout), "date", [], role="installed")
    if installed.time_zone is not None and axis.dated and axis.time_zone is None:
        raise InputError(
            f"{locate(0)}: this time has a zone but the readings have none. Give {option('time_zone')}."
        )
    if is_missing(installed.cells).all():
        raise InputError(f"{locate(0)}: the installation column is empty. Fill it in for each unit.")
    if installed.kind != axis.kind:
        raise InputError(
            f"{locate(0)}: the installation column holds {installed.kind} but the time column holds "
            f"{axis.kind}. Give both as dates, or both as numbers."
        )
    return installed.take()
