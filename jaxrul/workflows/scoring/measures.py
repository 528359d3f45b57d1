"""Several measures of each unit, each with its own model and limit. A unit fails at the first."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Failure, direction_sign
from ...kernels.processes import Process
from ...kernels.scoring.arguments import columns_of
from ...kernels.scoring.limits import Limits
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..data.fleet import Fleet, check_fleet
from ..errors import InputError
from ..fitting.dependence import MOST_PARTS, error_rows, intraclass_correlation
from ..fitting.line import NO_INTERVAL
from ..progress import Progress, silent
from ..tables import clock
from ..tables.labels import natural_order
from ..threads import MOST_BATCHES, map_in_order
from .advancing import snapshot_of
from .competing import first_failures
from .fleet_state import FleetState, check_same_model
from .groups import with_group_rates
from .histories import sound_lives
from .part_lives import Parts
from .questions import check_model, check_question
from .snapshot import Snapshot
from .stresses import checked_stress
from .systems import first_rows, refuse_systems, with_first_life
from .table import ready_to_score, table_of


class _Measure(NamedTuple):
    known: Snapshot
    limits: Limits
    owners: Indices  # Each unit's position among those of all measures.


@double_precision()
def predict_measures(
    models: Mapping[str, Process],
    fleets: Mapping[str, Any],
    thresholds: Mapping[str, Any],
    *,
    failure: Failure = "first-passage",
    horizon: float | Sequence[float] | None = None,
    as_of: Any = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    at: Mapping[str, float] | None = None,
    anomalies: bool = True,
    progress: Progress = silent,
) -> pl.DataFrame:
    """A row for each unit, with the time until the first of its measures reaches its limit.

    Measures may be read at different times, and a life runs from the unit's latest reading of any. How far
    they wear together is saved with models from `fit_measures`, and is otherwise measured on these fleets.

    Args:
        models: By the name of each measure, its model.
        fleets: By the same names, the readings, as `read_fleet` gives them with `measure=`, or their
            states from `advance`.
        thresholds: By the same names, the limits, in any form that `predict` takes.
        failure, horizon, as_of, quantiles, at, anomalies, progress: As for `predict`.

    Returns:
        The columns of `predict`, and then the likeliest `cause` of failure and its chance, `p_cause`. The
        `level` is that of the cause.
    """
    fleets = _checked(models, fleets, thresholds, as_of)
    checked_stress(at, tuple(dict.fromkeys(name for model in models.values() for name in columns_of(model))))
    for threshold in thresholds.values():
        check_question(failure, "accurate", quantiles, horizon, threshold)
    units, measures = _measures(models, fleets, thresholds, as_of, at, anomalies, progress)
    owners, edges = (
        np.concatenate([one.owners for one in measures]),
        np.cumsum([len(one.owners) for one in measures])[:-1],
    )
    for name, one in zip(fleets, measures, strict=True):
        for note in one.known.notes if isinstance(fleets[name], Fleet) else ():
            warnings.warn(f"{name}: {note}", stacklevel=3)

    nows = _common_now(measures, len(units), as_of)
    unread = np.isnan(np.concatenate(nows))
    unread &= np.bincount(owners, ~unread)[owners] > 0

    parts = [
        Parts.of(one.known, one.limits, now, one.owners, blank, failure=failure, horizon=horizon)
        for one, now, blank in zip(measures, nows, np.split(unread, edges), strict=True)
    ]
    correlation = _saved_correlation(measures, list(fleets.values()), len(units), anomalies)
    each, first = first_failures(parts, quantiles, correlation, progress)
    tables, waits = [], []
    for one, now, scores, p_cause in zip(measures, nows, each, np.split(first.p_cause, edges), strict=True):
        scores = with_first_life(scores, first, one.owners)
        tables.append(table_of(one.known, one.limits, now, scores, quantiles, horizon, np.isnan(p_cause)))
        waits.append(now - one.known.now())
    return _rows(
        dict(zip(fleets, tables, strict=True)), measures, units, np.concatenate(waits), first.p_cause
    )


def check_names(*given: Any) -> None:
    if not all(isinstance(one, Mapping) and one and set(one) == set(given[0]) for one in given):
        raise InputError("The models, fleets and thresholds are mappings with the same names of measures.")


def _checked(models: Any, fleets: Any, thresholds: Any, as_of: Any) -> dict[str, Any]:
    """The states, or the fleets in their models' unit of time and without any later reading."""
    check_names(models, fleets, thresholds)
    found, clocks = {}, set()
    for name, given in fleets.items():
        model = models[name]
        if isinstance(given, FleetState):
            check_same_model(model, given)
            fleet = given.fleet
        else:
            check_fleet(given)
            check_model(model, with_group_rates(model, given)[0])
            fleet = given.in_time_unit(model.time_unit)
            given = fleet if as_of is None else fleet.until(fleet.age_at(as_of))
        refuse_systems(fleet, "A forecast of several measures")
        if fleet.failed is not None:
            raise InputError("A recorded failure does not say which measure failed. Leave out --failed.")
        if model.basis is not None:
            raise InputError(f"{NO_INTERVAL}, and whether {name!r} fails first depends on the scatter.")
        found[name] = given
        clocks.add((fleet.time_unit, fleet.time_zone))
    if len(clocks) > 1:
        raise InputError("The measures must have one kind of time. Read and fit them all with one time_unit.")
    return found


def _measures(
    models: Any, fleets: Any, thresholds: Any, as_of: Any, at: Any, anomalies: bool, progress: Progress
) -> tuple[pl.Series, list[_Measure]]:
    """The labels of the units of all measures, and what is known of each measure."""

    @double_precision()
    def prepared(name: str) -> tuple[Snapshot, Limits]:
        model, given, threshold = models[name], fleets[name], thresholds[name]
        planned = {stress: value for stress, value in (at or {}).items() if stress in columns_of(model)}
        if isinstance(given, FleetState):
            known = given._snapshot()
        else:
            known = snapshot_of(model, given, threshold, None, anomalies)
        return ready_to_score(known, threshold, as_of, planned)

    ready = []
    for one in map_in_order(prepared, fleets, min(len(fleets), MOST_BATCHES)):
        ready.append(one)
        progress("Filtering", len(ready) / len(fleets))
    labels = [known.fleet.units for known, _ in ready]
    labels = [one.cast(pl.String) for one in labels] if len({one.dtype for one in labels}) > 1 else labels
    if all(one.equals(labels[0]) for one in labels):
        units, owners = natural_order(labels[0])
        each = [owners.astype(np.int64)] * len(labels)
    else:
        units, owners = natural_order(pl.concat(labels))
        each = np.split(owners.astype(np.int64), np.cumsum([len(one) for one in labels])[:-1])
    return units, [_Measure(known, limits, own) for (known, limits), own in zip(ready, each, strict=True)]


def measured_correlation(models: Any, fleets: Any, thresholds: Any, anomalies: bool) -> float:
    fleets = _checked(models, fleets, thresholds, None)
    units, measures = _measures(models, fleets, thresholds, None, None, anomalies, silent)
    return _correlation(measures, list(fleets.values()), len(units), anomalies)


def _saved_correlation(measures: list[_Measure], fleets: list[Any], count: int, anomalies: bool) -> float:
    """That which the models saved, or else that of these readings."""
    saved = [one.known.model.dependence for one in measures]
    if all(one is not None for one in saved):
        return float(saved[0].correlation)
    if all(isinstance(fleet, Fleet) for fleet in fleets):
        return _correlation(measures, fleets, count, anomalies)
    warnings.warn(
        "The models are not from fit_measures, so the measures are taken as independent.", stacklevel=4
    )
    return 0.0


def clock_offsets(fleets: list[Fleet]) -> list[Floats]:
    """What takes each unit's ages to a clock that all share."""
    origins = [fleet.origins for fleet in fleets if fleet.origins is not None]
    if (time_unit := fleets[0].time_unit) is None or not origins:
        return [np.zeros(len(fleet)) for fleet in fleets]
    earliest = min(own.min() for own in origins)
    return [clock.to_ages(own - earliest, time_unit) for own in origins]


def _common_now(measures: list[_Measure], count: int, as_of: Any) -> list[Floats]:
    """Each unit's time, on each measure's clock, at its latest reading of any."""
    nows, latest = [one.known.now(as_of) for one in measures], np.full(count, np.nan)
    offsets = clock_offsets([one.known.fleet for one in measures])
    for one, now, offset in zip(measures, nows, offsets, strict=True):
        np.fmax.at(latest, one.owners, now + offset)
    return [
        now + (latest[one.owners] - (now + offset))
        for one, now, offset in zip(measures, nows, offsets, strict=True)
    ]


def _correlation(measures: list[_Measure], fleets: list[Fleet], count: int, anomalies: bool) -> float:
    """That of the measures' errors toward their limits, in each unit's present life."""
    step, rows = 1 + count * len(fleets) // MOST_PARTS, []
    for index, (one, fleet, offset) in enumerate(zip(measures, fleets, clock_offsets(fleets), strict=True)):
        model, picked = one.known.model, np.flatnonzero((one.owners % step == 0) & (fleet.lengths > 2))
        if not len(picked) or one.limits.opposite is not None:  # With two limits, no way is the worse.
            continue
        lives = sound_lives(model, with_group_rates(model, fleet.select(picked))[0], anomalies)
        lives = lives.select(slice(len(picked)))
        births = one.known.events.birth[picked]
        found = error_rows(model, lives, one.owners[picked], offset[picked] + births)
        rows.append(
            found.with_columns(part=index, error=direction_sign(one.known.direction) * pl.col("error"))
        )
    return (intraclass_correlation(pl.concat(rows)) if len(rows) == len(fleets) else None) or 0.0


def _rows(
    tables: dict[str, pl.DataFrame],
    measures: list[_Measure],
    units: pl.Series,
    waits: Floats,
    p_cause: Floats,
) -> pl.DataFrame:
    """A row for each unit. A measure that it lacks is one with no reading."""
    lacking = [np.flatnonzero(np.bincount(one.owners, minlength=len(units)) == 0) for one in measures]
    owners = [*(one.owners for one in measures), *lacking]
    causes = pl.Series(2 * list(tables)).gather(np.repeat(np.arange(len(owners)), list(map(len, owners))))
    blank = np.full(sum(map(len, lacking)), np.nan)
    parts = [one.with_columns(pl.col("unit").cast(units.dtype)) for one in tables.values()]
    table = pl.concat([*parts, parts[0].clear(len(blank))], how="diagonal_relaxed").select(
        pl.exclude("note"), "note"
    )
    return first_rows(
        table,
        units,
        np.concatenate(owners),
        causes,
        np.append(waits, blank),
        np.append(p_cause, np.zeros(len(blank))),
    )
