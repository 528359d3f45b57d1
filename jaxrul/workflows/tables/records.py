"""What a table records of each life besides its readings: its failure, and stress that changes."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import listed, option, shown
from . import clock, labels
from .dates import NO_TIME, Times, is_missing, read_times
from .filters import NO, YES
from .lives import constant_per_life
from .parsing import Rows
from .table import Layout, Locator

_WANTED = "the age or date at which the unit failed, and is empty for one that has not"


def ragged(arrays: Iterable[NDArray[np.float64]]) -> NDArray[Any]:
    """An array of arrays, which can be indexed by unit as any other column is."""
    return np.fromiter(arrays, object)


def retimed(stress: NDArray[Any] | None, convert: Callable[[Any, int], Any]) -> NDArray[Any] | None:
    """Histories of stress whose ages are `convert(ages, unit)`."""
    if stress is None:
        return None
    return ragged(
        np.column_stack([convert(rows[:, 0], unit), rows[:, 1:]]) for unit, rows in enumerate(stress)
    )


def stress_at(stress: NDArray[Any], index: int, offsets: NDArray[np.int64], ages: NDArray[np.float64]) -> Any:
    """One covariate at each reading."""
    pairs = zip(stress, np.split(ages, offsets[1:-1]), strict=False)
    return np.concatenate(
        [ages[:0], *(rows[np.searchsorted(rows[:-1, 0], run), 1 + index] for rows, run in pairs)]
    )


def as_ages(
    times: NDArray[Any], lives: NDArray[Any], starts: Any, time_unit: str | None
) -> NDArray[np.float64]:
    """Times of these lives on the readings' clock, as ages. NaN for a gap."""
    elapsed = times if starts is None else times - starts[lives]
    return np.where(is_missing(times), np.nan, clock.to_ages(elapsed, time_unit) if time_unit else elapsed)


def _flag_error(place: str) -> InputError:
    return InputError(f"{place}: this column is a flag. Name one that holds {_WANTED}.")


def failure_times(
    rows: Rows,
    layout: Layout,
    axis: Times,
    units: pl.Series,
    owners: NDArray[np.int64],
    codes: labels.Codes,
    times: NDArray[Any],
) -> NDArray[Any]:
    """When each life ended, on the readings' clock. It may be written on only some of the life's rows."""
    locate, cells = rows.locators["failed"], rows.take("failed")
    failed = np.full(len(owners), NO_TIME if times.dtype.kind == "i" else np.nan, times.dtype)
    if (cells.null_count() == len(cells)) if isinstance(cells, pl.Series) else np.isnan(cells).all():
        return failed
    if isinstance(cells, pl.Series) and cells.dtype == pl.String:
        flags = cells.str.to_lowercase().is_in(YES + NO)
        if flags.all():
            raise _flag_error(locate(int(flags.arg_true()[0])))
    read = read_times(cells, locate, axis.settled(layout), "date", [], role="failed")
    if read.time_zone is not None and axis.dated and axis.time_zone is None:
        raise InputError(
            f"{locate(0)}: this time has a zone but the readings have none. Give {option('time_zone')}."
        )
    if read.kind != axis.kind:
        raise InputError(
            f"{locate(0)}: the column of failures holds {read.kind} but the time column holds {axis.kind}. "
            "Give both as dates, or both as numbers."
        )
    cells = read.take()
    filled, timed = ~is_missing(cells) & (codes >= 0), ~is_missing(times) & (codes >= 0)
    if (
        cells.dtype.kind == "f"
        and np.isin(cells[filled], (0, 1)).all()
        and np.sum(times[timed] > 1) > len(owners)
    ):
        raise _flag_error(locate(int(filled.argmax())))
    failed[codes[filled][::-1]] = cells[filled][::-1]
    if (differs := filled & (cells != failed[codes])).any():
        at = int(differs.argmax())
        raise InputError(
            f"{locate(at)}: this differs from another row of unit {shown(units[int(owners[codes[at]])])}. "
            f"The column holds {_WANTED}."
        )
    # The rows of a later life may repeat the failure that ended an earlier one.
    ended = len(units) + np.flatnonzero(~is_missing(failed[len(units) :]))
    repeated = owners[ended][failed[ended] == failed[owners[ended]]]
    failed[repeated] = NO_TIME if times.dtype.kind == "i" else np.nan
    alive = np.bincount(codes[timed & (times <= failed[codes])], minlength=len(owners)) > 0
    if len(early := np.unique(owners[~is_missing(failed) & ~alive])):
        rows.notes.append(
            f"The failure is from before the first reading of {listed(units.gather(early), 5)}."
        )
    return failed


def covariates_of(
    columns: dict[str, tuple[NDArray[np.float64], Locator]],
    units: pl.Series,
    owners: NDArray[np.int64],
    codes: labels.Codes,
    times: NDArray[Any],
) -> tuple[dict[str, NDArray[np.float64]], list[NDArray[Any]] | None]:
    """Each life's last covariates, and if any changes, the life, end and values of each stretch of stress.

    A row gives the stress since the row before it. An empty cell repeats the one before.
    """

    def varies(cells: NDArray[np.float64]) -> bool:
        filled, one = ~np.isnan(cells) & (codes >= 0), np.zeros(len(owners))
        one[codes[filled]] = cells[filled]
        return bool(np.any(filled & (cells != one[codes])))

    if not any(varies(cells) for cells, _ in columns.values()):
        found = {
            name: constant_per_life(cells, codes, owners, units, at) for name, (cells, at) in columns.items()
        }
        return found, None
    usable, names = (codes >= 0) & ~is_missing(times), [f"+{name}" for name in columns]
    cells = {f"+{name}": column[usable] for name, (column, _) in columns.items()}
    frame = (
        pl.DataFrame({"life": codes[usable], "time": times[usable], **cells}, nan_to_null=True)
        .sort("life", "time", maintain_order=True)
        .with_columns(pl.col(names).forward_fill().backward_fill().over("life"))
    )
    lives, ends, values = frame["life"].to_numpy(), frame["time"].to_numpy(), frame.select(names).to_numpy()
    if np.any(
        twice := (np.diff(lives) == 0)
        & (np.diff(ends) == 0)
        & (np.abs(np.diff(values, axis=0)) > 0).any(axis=1)
    ):
        raise InputError(
            f"Unit {shown(units[int(owners[lives[twice.argmax()]])])} has two values of a covariate at one "
            f"time. If its rows are separate series, name the column that parts them, which may be the "
            f"covariate's own, with {option('unit')}, or keep one of them with {option('where')}."
        )
    latest, last = np.full((len(owners), len(names)), np.nan), {}
    latest[lives] = values
    for index, (name, (_, locate)) in enumerate(columns.items()):
        last[name] = constant_per_life(
            np.append(latest[:, index], np.nan)[codes], codes, owners, units, locate
        )
    values = np.where(np.isnan(values), np.column_stack(list(last.values()))[lives], values)
    ending = np.append((np.diff(lives) != 0) | (values[1:] != values[:-1]).any(axis=1), True)
    return last, [lives[ending], ends[ending], values[ending]]


def stress_of(
    lives: NDArray[Any], ages: NDArray[np.float64], values: NDArray[np.float64], last: dict[str, Any]
) -> NDArray[Any]:
    """Each life's history of stress, from all the stretches. One with none has its last covariates."""
    constants = np.column_stack(list(last.values()))
    runs = np.split(np.column_stack([ages, values]), np.searchsorted(lives, np.arange(1, len(constants))))
    return ragged(
        run if len(run) else np.append(0.0, own)[None] for run, own in zip(runs, constants, strict=True)
    )
