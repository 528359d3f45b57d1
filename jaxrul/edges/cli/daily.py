"""`jaxrul predict --state` for one model, with only a shard of the units in memory at a time."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from ...workflows.notes import merged
from ...workflows.scoring.advancing import FleetState
from ...workflows.scoring.sharding import Shard, shards
from ...workflows.scoring.table import Answer
from ...workflows.tables.rows import Rows
from ..files.states import VERSION, StateFile, save_shards
from .job import Job, waiting_for


def go_on_in_shards(
    job: Job, path: Path, read: Callable[[None, Mapping[str, Any]], Rows], restart: list[str]
) -> tuple[Answer, str | None]:
    """As `Job.go_on`, for the table of lives."""
    with waiting_for(path):
        saved = StateFile(path, job.model) if path.exists() else None
        rows = read(None, {} if saved is None else saved.header.get("decided", {}))
        found = None
        # A schedule is checked against the whole fleet.
        if job.question.schedule is None and (saved is None or saved.header["version"] == VERSION):
            found = _in_turn(job, path, saved, shards(saved and saved.units, rows), restart)
        # Where shards disagree, as on a change in the fleet's rate, all units must decide together.
        found = found or _in_turn(job, path, saved, [Shard(slice(None), rows)], restart)
    assert found is not None
    return found


def _in_turn(
    job: Job, path: Path, saved: StateFile | None, cut: Iterable[Shard], restart: list[str]
) -> tuple[Answer, str | None] | None:
    answers: list[Answer] = []
    time_units = []

    def advanced(shard: Shard) -> FleetState:
        own = restart
        if saved and restart:  # A label that no shard has goes to the first, which refuses it.
            labels = saved.units.cast(pl.String)
            own = [label for label in restart if label in labels[shard.known] or label not in labels]
        state = job.advanced(job.model, shard.rows, saved and saved.state(shard.known), job.threshold, own)
        answers.append(job.score(state))
        time_units.append(state._rows.time_unit)
        return state

    if not save_shards(map(advanced, cut), path):
        return None
    if len(answers) == 1:
        return answers[0], time_units[0]
    table = pl.concat([one.table for one in answers], how="diagonal_relaxed")
    return Answer(table, merged(note for one in answers for note in one.notes)), time_units[0]
