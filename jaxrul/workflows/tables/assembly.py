"""From rows in any order to a `Fleet`: gaps dropped, repeats merged, dates turned into ages."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError, NoReadings
from ..notes import counted, listed, option, shown
from . import clock, labels, ordering, records, series
from .bounds import pile_notes, settle_bounds
from .channels import CONDITION, SENSOR, channel_table
from .dates import is_missing, read_times
from .filters import picked_rows
from .lives import constant_per_life, lives_of
from .measures import measure_layout
from .memberships import memberships_of, parts_apart
from .parsing import Rows, join_rows, rows_of
from .table import Layout, Table


def assemble(tables: Iterable[Table], layout: Layout) -> dict[str, Any]:
    """The fields of the `Fleet` that one or more tables hold between them, `earlier` likewise."""
    rows = _all_rows(tables, layout)
    notes = rows.notes
    units, positions = labels.natural_order(rows.labels)
    units, codes = parts_apart(rows, units, positions.take(rows.take("unit")))
    if len(alike := labels.lookalikes(units)):
        notes.append(
            f"Kept as separate units, though they differ only in how they are typed: {listed(alike, 6)}."
        )
    axis = read_times(rows.take("time"), rows.locators["time"], layout, rows.time_name, notes, codes)
    times, values = axis.take(), rows.take("value")
    keep = _usable(codes, times, values, rows, notes)
    if rows.spare or len(rows.files) > 1:
        units, codes = _series_apart(rows, layout, units, codes, series.sample_of(codes, times, values, keep))

    memberships = memberships_of(rows, units, codes)
    lives = lives_of(rows, layout, axis, units, codes, times, values, keep)
    codes, owners, starts = lives.codes, lives.owners, lives.starts
    off_scale = settle_bounds(rows, layout, codes, times, values, keep)
    logged = [role for mark in (SENSOR, CONDITION) for role in rows.columns if role.startswith(mark)]
    channels = None
    if logged:
        channels = channel_table(
            {role: (rows.take(role), rows.locators[role]) for role in logged}, codes, times, keep
        )

    thresholds = failed = stress = None
    if layout.threshold is not None:
        thresholds = constant_per_life(
            rows.take("threshold"), codes, owners, units, rows.locators["threshold"]
        )
    if layout.failed is not None:
        failed = records.failure_times(rows, layout, axis, units, owners, codes, times)
    covariates, stretches = records.covariates_of(
        {str(name): (rows.take(f"+{name}"), rows.locators[f"+{name}"]) for name in layout.covariates},
        *(units, owners, codes, times),
    )
    flagged = rows.flagged[(codes[rows.flagged] >= 0) & ~is_missing(times[rows.flagged])]
    flagged = np.append(flagged, off_scale)
    flagged_lives, flagged_times = codes[flagged], times[flagged]
    del lives

    # One array at a time, so that only one is ever in memory twice.
    if not keep.all():
        codes = codes[keep]
        times = times[keep]
        values = values[keep]
    order = ordering.grouping(codes)
    if order is None:
        offsets = np.searchsorted(codes, np.arange(len(owners) + 1, dtype=np.int32))
    else:
        offsets = np.append(0, np.cumsum(np.bincount(codes, minlength=len(owners))))
    codes = codes[:0].copy()
    if order is not None:
        times = times.take(order)
        values = values.take(order)
    del order, keep
    if layout.repeats is None:
        series.refuse_sweeps(offsets, times, values)
    back = ordering.rare_steps_back(offsets, times)
    if layout.renewals and not axis.dated and len(young := ordering.young_endings(offsets, times, back)):
        notes.append(
            f"The last rows of {listed(units.gather(owners[young]), 5)} go back to a young age, and "
            "are taken as late rows of the same life. A third reading will show if a part was replaced."
        )
    if len(stray := ordering.strays(offsets, times, back)):
        whose = units.gather(owners[np.searchsorted(offsets, stray, "right") - 1])
        notes.append(
            f"Left out {counted(len(stray), 'reading')} of {listed(whose, 5)}, whose time is out of order "
            "and far from all the unit's others. If it is right, sort the rows by time."
        )
        offsets, times, values = (
            offsets - np.searchsorted(stray, offsets),
            *(np.delete(one, stray) for one in (times, values)),
        )
    ordering.sort_by_time(offsets, times, values, stable=layout.repeats == "last")

    time_unit = None
    if axis.dated or starts is not None:
        firsts = _first_times(offsets, times)
        starts = firsts if starts is None else np.where(is_missing(starts), firsts, starts)
    if starts is not None:
        times -= np.repeat(starts, np.diff(offsets))
        flagged_times -= starts[flagged_lives]
    if times.dtype.kind == "i":
        time_unit = layout.time_unit or axis.time_unit or clock.time_unit_for(int(times.max()))
        times, flagged_times = (clock.to_ages(one, time_unit) for one in (times, flagged_times))
        origin = "first reading" if layout.installed is None else "installation"
        since = f", and ages count from each unit's {origin}" if axis.dated else ""
        notes.append(f"Ages and lives are in {time_unit}{since}.")
    elif layout.time_unit is not None:
        notes.append(
            f"The times are plain numbers, so they keep their own unit and {option('time_unit')} is idle."
        )

    if failed is not None:
        failed = records.as_ages(failed, np.arange(len(owners)), starts, time_unit)
    if stretches is not None:
        lives, ends, stresses = stretches
        stress = records.stress_of(
            lives, records.as_ages(ends, lives, starts, time_unit), stresses, covariates
        )
    if channels is not None:
        lives, moments, cells = channels
        cells = np.column_stack([records.as_ages(moments, lives, starts, time_unit), cells])
        channels = records.ragged(np.split(cells, np.searchsorted(lives, np.arange(1, len(owners)))))

    offsets, times, values = _without_repeats(offsets, times, values, layout.repeats, notes)
    if not layout.sensors:
        notes += pile_notes(offsets, values, layout)
    count, lengths, seen = len(units), np.diff(offsets), np.full(len(owners), np.nan)
    np.fmax.at(seen, flagged_lives, flagged_times)
    earlier = count + np.flatnonzero(lengths[count:])
    if len(earlier):
        renewed = units.gather(np.unique(owners[earlier]))
        sign = "The time starts again" if layout.installed is None else "There is a later installation"
        notes.append(
            f"{sign} for {counted(len(renewed), 'unit')} ({listed(renewed, 5)}): "
            f"{counted(len(earlier), 'renewal')}, with {counted(int(lengths[count:].sum()), 'reading')} "
            "kept apart as earlier lives."
        )
    if len(unread := np.flatnonzero(lengths[:count] == 0)):
        notes.append(
            f"No usable reading for {counted(len(unread), 'unit')}: {listed(units.gather(unread), 5)}."
        )

    def fields(
        names: pl.Series, picked: slice | NDArray[np.int64], edges: NDArray[np.int64]
    ) -> dict[str, Any]:
        return {
            "units": names,
            "offsets": edges - edges[0],
            "times": times[edges[0] : edges[-1]],
            "values": values[edges[0] : edges[-1]],
            "origins": starts[picked] if axis.dated and starts is not None else None,
            "time_unit": time_unit,
            "thresholds": None if thresholds is None else thresholds[picked],
            "covariates": {name: column[picked] for name, column in covariates.items()},
            "time_zone": axis.time_zone,
            "whole_days": axis.whole_days,
            "installed": layout.installed is not None,
            "seen": seen[picked] if len(flagged) else None,
            "failed": None if failed is None else failed[picked],
            "stress": None if stress is None else stress[picked],
            "channels": None if channels is None else channels[picked],
            "sensors": tuple(role[1:] for role in logged if role.startswith(SENSOR)),
            "conditions": tuple(role[1:] for role in logged if role.startswith(CONDITION)),
            "labels": {role: column.gather(owners[picked]) for role, column in memberships.items()},
        }

    fleet = fields(units, slice(count), offsets[: count + 1]) | {"notes": tuple(dict.fromkeys(notes))}
    if len(earlier):
        fleet["earlier"] = fields(units.gather(owners[earlier]), earlier, offsets[np.append(earlier, -1)])
    return fleet


def _all_rows(tables: Iterable[Table], layout: Layout) -> Rows:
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
    rows: Rows, layout: Layout, units: pl.Series, codes: labels.Codes, sample: pl.DataFrame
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


def _without_repeats(
    offsets: NDArray[np.int64],
    times: NDArray[Any],
    values: NDArray[np.float64],
    rule: str | None,
    notes: list[str],
) -> tuple[NDArray[np.int64], NDArray[Any], NDArray[np.float64]]:
    spare, copies, merged = ordering.merge_repeats(offsets, times, values, rule or "mean")
    if copies:
        notes.append(f"Dropped {counted(copies, 'row')} identical to another.")
    if merged:
        how = "Averaged" if rule in (None, "mean") else f"Kept the {rule} of"
        notes.append(f"{how} the different values of one unit at {counted(merged, 'repeated time')}.")
    if rule is None and 2 * merged > len(times) - len(spare):
        notes.append(
            "Most times repeat. If the rows mix quantities, such as two sensors, keep only one of them with "
            f"{option('where')}. For the largest, smallest or last value, give {option('repeats')}."
        )
    if not len(spare):
        return offsets, times, values
    return offsets - np.searchsorted(spare, offsets), np.delete(times, spare), np.delete(values, spare)


def _usable(
    codes: labels.Codes, times: NDArray[Any], values: NDArray[np.float64], rows: Rows, notes: list[str]
) -> NDArray[np.bool_]:
    """Which rows are readings. The others are counted in the notes, unless they are wholly blank."""
    no_unit, no_time, no_value = codes < 0, is_missing(times), np.isnan(values)
    if (orphans := no_unit & ~no_value).any():
        raise InputError(
            f"{rows.locators['unit'](int(orphans.argmax()))}: the reading has no unit. "
            "Write the label on every row, or remove the row."
        )
    for skipped, what in ((no_value & ~(no_unit & no_time), "value"), (no_time & ~no_value, "time")):
        if count := int(np.count_nonzero(skipped)):
            place = rows.locators[what](int(skipped.argmax()))
            notes.append(f"Skipped {counted(count, 'reading')} with no {what} (first: {place}).")
    keep = ~(no_time | no_value)
    if not keep.any():
        why = "".join(f" {note}" for note in notes if " for gaps " in note)
        raise NoReadings(f"{rows.title} has no readings: no row has both a time and a value.{why}")
    return keep


def _first_times(offsets: NDArray[np.int64], instants: NDArray[Any]) -> NDArray[Any]:
    """When each unit was first read. A unit with no reading takes the fleet's last instant."""
    read = np.diff(offsets) > 0
    return np.where(read, instants[np.where(read, offsets[:-1], 0)], instants.max())
