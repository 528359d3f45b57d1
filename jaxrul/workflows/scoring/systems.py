"""Systems that fail with their first part, and their rows of the table. A unit's measures are such parts."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.scoring.limits import Limits
from ..arrays import Floats, Indices, Mask
from ..data.fleet import Fleet
from ..data.lives import clock_offsets
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..notes import Caution, merged
from ..tables.labels import natural_order
from .competing import first_failures
from .part_lives import Parts
from .questions import Question
from .snapshot import Snapshot
from .status import Status, last_instants, status_codes, with_status
from .table import Answer, table_of

_STALE = 0.2  # A part gets a note if it has gone unread for this share of its system's age.
_MOST_NOTES = 5


class PartFleet(NamedTuple):
    """Parts that share a model."""

    known: Snapshot
    limits: Limits
    owners: Indices  # Each one's system.
    names: pl.Series  # What each is called as a cause.


def refuse_systems(fleet: Fleet, task: str) -> None:
    if "system" in fleet.labels:
        raise InputError(
            f"{task} does not take systems. Leave out --system (in Python, system=) to have it for the parts."
        )


def systems_table(known: Snapshot, limits: Limits, question: Question) -> Answer:
    """A row for each system of a fleet that was read with `system`."""
    if question.cost_ratio is not None:
        raise InputError("A time to replace is for one part. Give --cost-ratio or --system, not both.")
    fleet = known.fleet
    runs = fleet.labels["system"].rle().struct.unnest()  # A system's parts are mostly together.
    whole = runs["value"].cast(pl.Int64, strict=False)
    systems, owners = natural_order(
        whole if whole.cast(pl.String).eq_missing(runs["value"]).all() else runs["value"]
    )
    owners = owners.astype(np.int64).repeat(runs["len"].to_numpy())
    dependence = known.model.dependence
    if dependence is None and len(systems) < len(owners):
        caution = Caution(
            "The model was not fitted to systems, so their parts are taken to wear independently. To "
            "measure that, fit with --system (in Python, read the fleet with system=)."
        )
        known = known._replace(notes=(*known.notes, caution))
    parts = PartFleet(known, limits, owners, fleet.labels.get("part", fleet.units))
    return first_table(
        [parts], systems, 0.0 if dependence is None else float(dependence.correlation), question
    )


def _statuses(fleets: list[PartFleet], count: int, as_of: Any) -> Indices:
    """Each part's `Status`. One that is alone in not being read is silent, even on plain ages."""
    latest = None
    if len(fleets) == 1:
        latest = _greatest(last_instants(fleets[0].known), fleets[0].owners, count)[fleets[0].owners]
    return np.concatenate([status_codes(one.known, as_of, latest) for one in fleets])


def first_table(
    fleets: list[PartFleet], systems: pl.Series, correlation: float, question: Question
) -> Answer:
    """The row of each system's likeliest cause, with the system's life, age, first crossing and notes.

    Lives run from the latest reading of any of a system's parts. A part that is removed or silent leaves its
    system, but a unit's measure that is not read wears on.
    """
    if any(one.known.model.basis is not None for one in fleets):
        raise InputError(f"{NO_INTERVAL}, and which part fails first depends on the scatter.")
    owners = np.concatenate([one.owners for one in fleets])
    edges = np.cumsum([len(one.owners) for one in fleets])[:-1]
    own_status = _statuses(fleets, len(systems), question.as_of)
    status = _greatest(own_status.astype(float), owners, len(systems)).astype(np.int64)
    gone = (own_status <= Status.SILENT) & (own_status < status[owners]) & (len(fleets) == 1)
    last = np.concatenate([one.known.now() for one in fleets])
    now = np.concatenate([one.known.now(question.as_of) for one in fleets])
    now = np.where(gone | (status[owners] <= Status.SILENT), last, now)
    instants = now + np.concatenate(clock_offsets([one.known.fleet for one in fleets]))
    if len(fleets) == 1:  # A part's meter that has restarted is no longer the system's clock.
        instants[gone | np.isnan(last_instants(fleets[0].known))] = np.nan
    now = now + np.nan_to_num(_greatest(instants, owners, len(systems))[owners] - instants)
    unread = gone | (np.isnan(now) & (np.bincount(owners, ~np.isnan(now))[owners] > 0))

    asked = {"failure": question.failure, "method": question.method, "horizon": question.horizon}
    nows = np.split(now, edges)
    parts = [
        Parts.of(one.known, one.limits, own, one.owners, blank, **asked)
        for one, own, blank in zip(fleets, nows, np.split(unread, edges), strict=True)
    ]
    each, first = first_failures(parts, question.quantiles, correlation, question.progress)
    unscored = np.isnan(first.p_cause)
    answers = []
    for one, own, scores, blank in zip(fleets, nows, each, np.split(unscored, edges), strict=True):
        lives = first._asdict().items()
        scores = scores._replace(
            **{name: life[one.owners] for name, life in lives if name != "p_cause" and life is not None}
        )
        answers.append(table_of(one.known, one.limits, own, scores, question, unscored=blank))
    table = pl.concat([one.table.drop("unit") for one in answers], how="diagonal_relaxed")
    table = table.select(pl.exclude("note"), "note") if len(fleets) > 1 else table
    names = pl.concat([one.names for one in fleets])
    waits = np.where(gone, np.nan, now - last)
    absence = pl.Series(["removed", "silent", "no reading"]).gather(np.where(gone, own_status, -1))

    time, crossed = (table[name].cast(pl.Float64).to_numpy() for name in ("time", "first_crossed"))
    time = np.where(gone, np.nan, time)
    age = _greatest(time, owners, len(systems))
    # Of parts that have all failed, the cause is the one that crossed first.
    chosen = _best(owners, len(systems), [first.p_cause.round(6), time - crossed, 1.0 * ~np.isnan(waits)])
    whole = {
        "time": age,
        "first_crossed": age - _greatest(time - crossed, owners, len(systems)),
        "p_cause": first.p_cause[chosen],
    }
    rows = table[chosen].insert_column(0, systems.rename("unit"))
    rows = rows.with_columns(cause=names.gather(chosen), **pl.DataFrame(whole, nan_to_null=True).to_dict())
    if "first_crossed_date" in table:
        dates = table.select(pl.when(pl.Series(~gone)).then("first_crossed_date"))
        dates = dates.group_by(system=pl.Series(owners)).agg(pl.min("first_crossed_date")).sort("system")
        rows = rows.with_columns(dates["first_crossed_date"])
    rows = rows.with_columns(
        note=_notes(table["note"], names, owners, age, waits, unscored, absence),
        cause=pl.when(pl.col("p_cause") > 0).then("cause"),
        p_cause=pl.when(pl.col("p_failed").is_not_null()).then("p_cause"),
    )
    return Answer(
        with_status(rows, status, question.as_of), merged(note for one in answers for note in one.notes)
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
    notes: pl.Series,
    parts: pl.Series,
    owners: Indices,
    ages: Floats,
    waits: Floats,
    unscored: Mask,
    absence: pl.Series,
) -> pl.Series:
    """Each system's note, which joins its parts' and names those that are absent, stale or `unscored`."""
    stale = waits + _greatest(-waits, owners, len(ages))[owners] > _STALE * ages[owners]
    noted = np.flatnonzero(stale | unscored | np.isnan(waits) | notes.is_not_null().to_numpy())
    columns = {"system": owners, "part": parts, "wait": waits, "stale": stale, "unscored": unscored}
    table = pl.DataFrame({name: column[noted] for name, column in columns.items()}, nan_to_null=True)
    wait = pl.col("wait")
    note = pl.concat_str(
        notes.gather(noted),
        pl.when(wait.is_null()).then(absence.gather(noted) + ", so it is left out"),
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
