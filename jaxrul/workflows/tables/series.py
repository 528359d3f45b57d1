"""Finds a column, or a set of files, that parts one unit's rows into series which must not be mixed."""

import re
import shlex
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import listed, option, shown
from . import names
from .labels import Codes
from .parsed_columns import Rows
from .table import Layout

_SAMPLE = 200_000  # Readings looked at, from whole units all over the fleet.
_CONDITION = r"(?i)alarm|alert|warn|critical|danger|trip|high|low"  # Says how the unit is, not the reading.

_unit, _time, _value, _level = (pl.col(name) for name in ("unit", "time", "value", "level"))


def sample_of(
    codes: Codes, times: NDArray[Any], values: NDArray[np.float64], keep: NDArray[np.bool_]
) -> pl.DataFrame:
    """The readings of some units, each with its `row`."""
    step = -(-len(codes) // _SAMPLE)
    rows = np.flatnonzero(keep if step == 1 else keep & (codes % step == codes[keep.argmax()] % step))
    rows = rows[: 2 * _SAMPLE]
    ticks = (times[rows] - times[rows[0]]).astype(np.float64)
    return pl.DataFrame({"row": rows, "unit": codes[rows], "time": ticks, "value": values[rows]})


def refuse_mixed_series(rows: Rows, sample: pl.DataFrame, layout: Layout) -> None:
    """Raises if a column that is not in use tells series apart, or marks readings that are not wear."""
    one_unit = sample["unit"].n_unique() == 1
    # Names of measures first, then words, since they make the best advice.
    for name in sorted(
        rows.spare, key=lambda name: (not names.names_measures(name), rows.spare[name].numeric)
    ):
        numeric = rows.spare[name].numeric
        cells = rows.spare[name].cells(sample["row"].to_numpy()).str.strip_chars().fill_null("")
        readings = sample.with_columns(level=cells)
        series = readings.select("unit", "level").n_unique()
        if series == sample["unit"].n_unique():
            continue
        levels = cells.unique(maintain_order=True).to_list()
        readings = readings.sort("unit", "time", "level")
        if names.is_flag(name):
            if wrong := _fault_marks(readings):
                sound = [level for level in levels if level not in wrong]
                raise InputError(
                    f"{rows.title}: the readings that column {shown(name)} marks {listed(wrong, 5)} are far "
                    f"from the others. To leave them out, give {_where(name, sound)}. "
                    f"To keep them, add {_where(name, wrong, python=False)}."
                )
            if any(re.search(_CONDITION, level) for level in levels):
                continue
        if 2 * series > len(sample):
            continue
        named = readings.filter(_level != "")
        if (
            numeric
            or not names.names_measures(name)
            or named.select(_level.n_unique().over("unit").max()).item() == 1
        ):
            turns = _turns(readings)
            together = turns["together"].sum() > 0.3 * len(turns)
            # A number that changes over time is a condition, such as the load, unless it is named as a label.
            condition = numeric and not together and not names.names_series(name)
            settled = layout.unit == "none" or (layout.repeats is not None and together)
            if condition or settled or not _stand_apart(turns):
                continue
        best = next((level for level in levels if names.role_of(level) == "value"), levels[0])
        advice = f", or give --unit {shlex.quote(name)} if each is a unit" if one_unit else ""
        raise InputError(
            f"{rows.title}: column {shown(name)} parts a unit's rows into separate series, "
            f"{listed(levels, 6)}. Keep one with {_where(name, [best])}{advice}. "
            "To mix them, give --where for each."
        )


def files_hold_other_series(sample: pl.DataFrame, files: NDArray[np.int64]) -> bool:
    """Whether files that use the same labels mean other things by them. `files` is each reading's file."""
    readings = sample.with_columns(level=files).filter(_level.n_unique().over("unit") > 1)
    turns = _turns(readings.sort("unit", "time", "level"))
    if 2 * turns["unit"].n_unique() <= readings["unit"].n_unique():
        return False
    # Exports that overlap agree. One export that is cut into parts at random repeats times inside them too.
    pairs = turns.filter("together")
    differing = pairs.filter(pl.col("jump") > 0.5 * pl.col("own").median().over("unit"))
    inside = len(readings.unique(["unit", "time", "level", "value"])) - readings.n_unique(
        ["unit", "time", "level"]
    )
    return 2 * len(differing) > max(len(pairs), len(turns) / 4, 20 * inside) or _stand_apart(turns)


def _residual(*keys: str) -> pl.Expr:
    """How far each reading is from the line through its neighbours among rows with the same `keys`."""
    before, after = _value.shift(1), _value.shift(-1)
    share = ((_time - _time.shift(1)) / (_time.shift(-1) - _time.shift(1))).fill_nan(0.5)
    return (_value - pl.coalesce(before + share * (after - before), before, after)).abs().over(*keys)


def _turns(readings: pl.DataFrame) -> pl.DataFrame:
    """The readings at which the level changes, in units where it goes back and forth."""
    readings = readings.with_columns(turn=(_level != _level.shift(1)) & (_unit == _unit.shift(1)))
    readings = readings.filter(pl.col("turn").sum().over("unit") >= _level.n_unique().over("unit"))
    return readings.with_columns(
        mixed=_residual("unit"),
        own=_residual("unit", "level"),
        jump=_value.diff().abs(),
        together=_time.diff() == 0,
        span=(_value.max() - _value.min()).over("unit"),
    ).filter("turn")


def _stand_apart(turns: pl.DataFrame) -> bool:
    """Whether readings follow their own series much better than the mixture, and by enough to matter."""
    turns = turns.drop_nulls("own")
    if len(turns) < 3:
        return False
    mixed, margin = pl.col("mixed"), 2 * (1 + 12 / len(turns))  # Few readings need a wider one.
    apart = mixed.median() > margin * pl.col("own").quantile(0.75)
    return turns.select(apart & (mixed.median() > 0.02 * pl.col("span").median())).item()


def _fault_marks(readings: pl.DataFrame) -> list[str]:
    """The flags whose readings lie far from those that have the usual flag."""
    usual = _value.filter(_level == readings["level"].mode().min())
    sound = pl.when(_level == readings["level"].mode().min()).then(_value)
    before, after = sound.forward_fill().over("unit"), sound.backward_fill().over("unit")
    span = (usual.max() - usual.min()).over("unit")
    # At the end of a history, a large jump can be a real failure.
    limit = pl.when(after.is_null()).then(5 * span).otherwise(span / 2)
    far = pl.min_horizontal((_value - before).abs(), (_value - after).abs()) > limit
    marks = readings.with_columns(far=far & (span > 0)).group_by("level").agg(pl.col("far").mean(), pl.len())
    marks = marks.filter(pl.col("len") < 0.3 * len(readings))
    return sorted(
        level for level in marks.filter(pl.col("far") >= 0.5)["level"] if not re.search(_CONDITION, level)
    )


def _where(name: str, levels: list[str], python: bool = True) -> str:
    flags = " ".join(f"--where {shlex.quote(f'{name}={level}')}" for level in levels[:8])
    wanted = levels[0] if len(levels) == 1 else levels[:8]
    return f"{flags} (where={ {name: wanted}!r} in Python)" if python else flags


def refuse_sweeps(offsets: NDArray[np.int64], times: NDArray[Any], values: NDArray[np.float64]) -> None:
    """Raises if the values at each time sweep a range, as a cycler's charge does, so that no mean is wear.

    The readings are grouped by unit and otherwise in row order.
    """
    end = min(int(offsets[np.argmax(offsets > 0)]), _SAMPLE)  # The first unit stands for all.
    same = times[1:end] == times[: end - 1]
    if np.count_nonzero(same) < max(20, 0.7 * end):
        return
    steps = np.sign(np.diff(values[:end])[same])
    at_times = pl.DataFrame({"time": times[:end], "value": values[:end]}).group_by("time")
    sweeps = at_times.agg(mean=_value.mean(), span=_value.max() - _value.min())
    means, spans = sweeps["mean"].to_numpy(), sweeps["span"].to_numpy()
    if len(sweeps) > 2 and abs(steps.mean()) > 0.5 and np.median(spans) > 2 * np.ptp(means):
        raise InputError(
            f"There are about {end // len(sweeps)} rows at each time, and their values sweep a range, as the "
            f"charge within a cycle does. Say which one is the reading: {option('repeats', 'max')}, min, "
            "last or mean."
        )
