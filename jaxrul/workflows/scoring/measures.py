"""Several measures of each unit, each with its own model and limit. A unit fails at the first."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ...kernels.failure import Failure, direction_sign
from ...kernels.processes import Process
from ...kernels.scoring.arguments import columns_of
from ...kernels.scoring.limits import Limits
from ..batching.backend import double_precision
from ..data.lives import clock_offsets
from ..errors import InputError
from ..fitting.dependence import MOST_PARTS, error_rows, intraclass_correlation
from ..notes import Caution, Note, warn
from ..progress import Progress, silent
from ..tables.labels import natural_order
from ..threads import MOST_BATCHES, map_in_order
from .advancing import FleetState
from .histories import sound_lives
from .predict import known_of
from .questions import Question
from .schedules import check_units, shared_schedule
from .snapshot import Snapshot
from .stresses import checked_stress
from .systems import PartFleet, first_table, refuse_systems
from .table import Answer, ready_to_score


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
    schedule: Any = None,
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
        schedule: A table, as for `predict`.

    Returns:
        The columns of `predict`, and then the likeliest `cause` of failure and its chance, `p_cause`. The
        `level` is that of the cause.
    """
    question = Question(
        failure,
        quantiles=quantiles,
        horizon=horizon,
        as_of=as_of,
        at=at,
        progress=progress,
        schedule=schedule,
    )
    table, notes = measures_table(models, fleets, thresholds, question, anomalies)
    warn(notes)
    return table


@double_precision()
def measures_table(
    models: Mapping[str, Process],
    fleets: Mapping[str, Any],
    thresholds: Mapping[str, Any],
    question: Question,
    anomalies: bool,
) -> Answer:
    """`predict_measures`, with every note that it has."""
    units, measures = _measures(models, fleets, thresholds, question, anomalies)
    saved = [model.dependence for model in models.values()]
    notes = []
    if all(one is not None for one in saved):
        correlation = float(saved[0].correlation)
    elif any(isinstance(fleet, FleetState) for fleet in fleets.values()):
        correlation = 0.0
        notes = [Caution("The models are not from fit_measures, so the measures are taken as independent.")]
    else:
        correlation = _correlation(measures, len(units), anomalies)
    table, found = first_table(measures, units, correlation, question)
    lacking = [
        pl.when(pl.Series(np.bincount(one.owners, minlength=len(units)) == 0)).then(
            pl.lit(f"{name}: no reading, so it is left out")
        )
        for name, one in zip(fleets, measures, strict=True)
    ]
    note = pl.concat_str("note", *lacking, separator="; ", ignore_nulls=True).replace("", None)
    return Answer(table.with_columns(note), notes + found)


def check_names(*given: Any) -> None:
    if not all(isinstance(one, Mapping) and one and set(one) == set(given[0]) for one in given):
        raise InputError("The models, fleets and thresholds are mappings with the same names of measures.")


def of_measure(name: str, note: str) -> str:
    """A note that starts with the name of its measure."""
    if isinstance(note, Note):
        return type(note)("{measure}: " + note.kind, measure=name, **note.values)
    return f"{name}: {note}"


def _measures(
    models: Any, fleets: Any, thresholds: Any, question: Question, anomalies: bool
) -> tuple[pl.Series, list[PartFleet]]:
    """The labels of the units of all measures, and what is known of each measure."""
    check_names(models, fleets, thresholds)
    names = [name for model in models.values() if isinstance(model, Process) for name in columns_of(model)]
    at = checked_stress(question.at, tuple(dict.fromkeys(names)))

    @double_precision()
    def prepared(name: str) -> tuple[Snapshot, Limits]:
        question.check(thresholds[name])
        own = question._replace(progress=silent, schedule=shared_schedule(question.schedule))
        known = known_of(models[name], fleets[name], thresholds[name], own, None, anomalies)
        refuse_systems(known.fleet, "A forecast of several measures")
        if known.fleet.failed is not None and known.fleet.removed is None:
            raise InputError("A recorded failure does not say which measure failed. Leave out --failed.")
        known = known._replace(notes=tuple(of_measure(name, note) for note in known.notes))
        planned = {stress: value for stress, value in at.items() if stress in columns_of(known.model)}
        return ready_to_score(known, thresholds[name], own._replace(at=planned))

    ready = []
    for one in map_in_order(prepared, fleets, min(len(fleets), MOST_BATCHES)):
        ready.append(one)
        question.progress("Filtering", len(ready) / len(fleets))
    if len({(known.fleet.time_unit, known.fleet.time_zone) for known, _ in ready}) > 1:
        raise InputError("The measures must have one kind of time. Read and fit them all with one time_unit.")
    labels = [known.fleet.units.to_frame("unit") for known, _ in ready]
    shared = all(one.equals(labels[0]) for one in labels)
    units, owners = natural_order(pl.concat(labels[:1] if shared else labels, how="vertical_relaxed")["unit"])
    check_units(question.schedule, units, ready[0][0].fleet.decided)
    each = np.split(
        np.tile(owners, len(labels) if shared else 1).astype(np.int64),
        np.cumsum([len(one) for one in labels])[:-1],
    )
    return units, [
        PartFleet(known, limits, own, pl.repeat(name, len(own), eager=True))
        for name, (known, limits), own in zip(fleets, ready, each, strict=True)
    ]


@double_precision()
def measured_correlation(models: Any, fleets: Any, thresholds: Any, anomalies: bool) -> float:
    units, measures = _measures(models, fleets, thresholds, Question(), anomalies)
    return _correlation(measures, len(units), anomalies)


def _correlation(measures: list[PartFleet], count: int, anomalies: bool) -> float:
    """That of the measures' errors toward their limits, in each unit's present life."""
    step = 1 + count * len(measures) // MOST_PARTS
    rows = []
    for (known, limits, owners, _), offset in zip(
        measures, clock_offsets([one.known.fleet for one in measures]), strict=True
    ):
        picked = np.flatnonzero((owners % step == 0) & (known.fleet.lengths > 2))
        if not len(picked) or limits.opposite is not None:  # With two limits, no way is the worse.
            return 0.0
        lives = sound_lives(known.model, known.fleet.select(picked), anomalies).select(slice(len(picked)))
        found = error_rows(known.model, lives, owners[picked], offset[picked] + known.events.birth[picked])
        rows.append(
            found.with_columns(part=len(rows), error=direction_sign(known.direction) * pl.col("error"))
        )
    return intraclass_correlation(pl.concat(rows)) or 0.0
