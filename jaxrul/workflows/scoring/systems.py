"""Systems that fail with their first part: their scores, and their rows of the table."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scores import Scores
from ..arrays import Floats, Indices
from ..data.fleet import Fleet
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..tables import clock
from ..tables.labels import natural_order
from .competing import FirstFailures, first_failures
from .part_lives import Parts
from .snapshot import Snapshot

_STALE = 0.2  # A part gets a note if it has gone unread for this share of its system's age.
_MOST_NOTES = 5


def refuse_systems(fleet: Fleet, task: str) -> None:
    if "system" in fleet.labels:
        raise InputError(
            f"{task} does not take systems. Leave out --system (in Python, system=) to have it for the parts."
        )


def _systems(fleet: Fleet) -> tuple[pl.Series, Indices]:
    """The systems' labels in natural order, as integers if they all are; and each part's system."""
    labels = fleet.labels["system"]
    runs = labels.rle().struct.unnest()  # A system's parts are mostly together.
    labels, whole = runs["value"], runs["value"].cast(pl.Int64, strict=False)
    names, owners = natural_order(whole if whole.cast(pl.String).eq_missing(labels).all() else labels)
    return names, owners.astype(np.int64).repeat(runs["len"].to_numpy())


def system_now(known: Snapshot, now: Floats) -> Floats:
    """Each part's time at the latest of these times in its system."""
    fleet, events, instants = known.fleet, known.events, now
    names, owners = _systems(fleet)
    if fleet.origins is not None and fleet.time_unit is not None:
        instants = now + clock.to_ages(fleet.origins - fleet.origins.min(), fleet.time_unit)
    else:  # A meter that has restarted is no longer the system's clock.
        instants = np.where((events.renewals > 0) & (events.birth == 0), np.nan, now)
    return now + np.nan_to_num(_greatest(instants, owners, len(names))[owners] - instants)


def system_scores(
    known: Snapshot, limits: Limits, now: Floats, quantiles: Sequence[float], horizon: Any, **question: Any
) -> tuple[Scores, Floats]:
    """Each part's scores with its system's life in place of its own, and its chance of failing first."""
    progress = question.pop("progress")
    if question.pop("cost_ratio") is not None:
        raise InputError("A time to replace is for one part. Give --cost-ratio or --system, not both.")
    if known.model.basis is not None:
        raise InputError(f"{NO_INTERVAL}, and which part fails first depends on the scatter.")
    (names, owners), dependence = _systems(known.fleet), known.model.dependence
    if dependence is None and len(names) < len(owners):
        warnings.warn(
            "The model was not fitted to systems, so their parts are taken to wear independently. To "
            "measure that, fit with --system (in Python, read the fleet with system=).",
            stacklevel=6,
        )
    unread = np.isnan(now)
    unread &= np.bincount(owners, ~unread)[owners] > 0
    parts = Parts.of(known, limits, now, owners, unread, horizon=horizon, **question)
    correlation = 0.0 if dependence is None else float(dependence.correlation)
    (scores,), first = first_failures([parts], quantiles, correlation, progress)
    return with_first_life(scores, first, owners), first.p_cause


def with_first_life(scores: Scores, first: FirstFailures, owners: Indices) -> Scores:
    """Parts' scores, with the lives of their systems, which are at these positions."""
    return scores._replace(
        quantiles=first.quantiles[owners],
        p_failed=first.p_failed[owners],
        p_never=first.p_never[owners],
        p_horizon=None if first.p_horizon is None else first.p_horizon[owners],
    )


def system_rows(table: pl.DataFrame, known: Snapshot, now: Floats, p_cause: Floats) -> pl.DataFrame:
    """A row for each system, from a table of its parts that has `system_scores`."""
    names, owners = _systems(known.fleet)
    parts = known.fleet.labels.get("part", known.fleet.units)
    return first_rows(table, names, owners, parts, now - known.now(), p_cause)


def first_rows(
    table: pl.DataFrame, names: pl.Series, owners: Indices, parts: pl.Series, waits: Floats, p_cause: Floats
) -> pl.DataFrame:
    """The row of each system's likeliest cause, with the system's age, first crossing and notes.

    Args:
        table: A row for each part, with its system's life.
        names: The systems' labels.
        owners: Each part's position among them.
        parts: What each part is called as a cause.
        waits: The time since each part was read.
        p_cause: Each part's chance of failing first.
    """
    time, crossed = (table[name].cast(pl.Float64).to_numpy() for name in ("time", "first_crossed"))
    age, ago = _greatest(time, owners, len(names)), time - crossed
    # Of parts that have all failed, the cause is the one that crossed first.
    chosen = _best(owners, len(names), [p_cause.round(6), ago, 1.0 * ~np.isnan(waits)])
    whole = {
        "time": age,
        "first_crossed": age - _greatest(ago, owners, len(names)),
        "p_cause": p_cause[chosen],
    }
    rows = table[chosen].with_columns(
        cause=parts.gather(chosen), **pl.DataFrame(whole, nan_to_null=True).to_dict(), unit=names
    )
    if "first_crossed_date" in table:
        dates = (
            table.group_by(system=pl.Series(owners)).agg(pl.col("first_crossed_date").min()).sort("system")
        )
        rows = rows.with_columns(dates["first_crossed_date"])
    return rows.with_columns(
        note=_notes(table["note"], parts, owners, age, waits, np.isnan(p_cause)),
        cause=pl.when(pl.col("p_cause") > 0).then("cause"),
        p_cause=pl.when(pl.col("p_failed").is_not_null()).then("p_cause"),
    )


def _greatest(values: Floats, owners: Indices, count: int) -> Floats:
    """The greatest of each system's values, or NaN if it has none."""
    found = np.full(count, np.nan)
    np.fmax.at(found, owners, values)
    return found


def _best(owners: Indices, count: int, keys: list[Floats]) -> Indices:
    """The first of each system's parts that are greatest by each key in turn. NaN is least."""
    left = np.arange(len(owners))
    for key in keys:
        values = np.nan_to_num(key[left], nan=-np.inf)
        left = left[values == _greatest(values, owners[left], count)[owners[left]]]
    return -_greatest(-left.astype(np.float64), owners[left], count).astype(np.int64)


def _notes(
    notes: pl.Series, parts: pl.Series, owners: Indices, ages: Floats, waits: Floats, unscored: Any
) -> pl.Series:
    """Each system's note, which joins its parts' and names those that are unread, stale or `unscored`."""
    stale = waits + _greatest(-waits, owners, len(ages))[owners] > _STALE * ages[owners]
    noted = np.flatnonzero(stale | unscored | np.isnan(waits) | notes.is_not_null().to_numpy())
    columns = {"system": owners, "part": parts, "wait": waits, "stale": stale, "unscored": unscored}
    table = pl.DataFrame({name: column[noted] for name, column in columns.items()}, nan_to_null=True)
    wait = pl.col("wait")
    note = pl.concat_str(
        notes.gather(noted),
        pl.when(wait.is_null()).then(pl.lit("no reading, so it is left out")),
        pl.when(wait.is_not_null() & pl.col("unscored")).then(pl.lit("cannot be scored")),
        pl.when("stale").then(
            pl.format("not read for {}, and taken to have worn on since", wait.round_sig_figs(4))
        ),
        separator="; ",
        ignore_nulls=True,
    )
    more = pl.when(pl.len() > _MOST_NOTES).then(pl.format("notes on {} more", pl.len() - _MOST_NOTES))
    shown = pl.col("note").head(_MOST_NOTES).str.join("; ")
    table = table.with_columns(note=pl.format("{}: {}", "part", note))
    joined = table.group_by("system").agg(note=pl.concat_str(shown, more, separator="; ", ignore_nulls=True))
    return pl.repeat(None, len(ages), dtype=pl.String, eager=True).scatter(joined["system"], joined["note"])
