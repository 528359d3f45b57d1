"""What a command does with a fleet, or with one batch of it. It imports JAX, so it is loaded late."""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

from ...kernels.failure import Direction
from ...workflows.batching.backend import double_precision
from ...workflows.data.fleet import Fleet
from ...workflows.data.large import LargeFleet, Outcome, Outcomes
from ...workflows.data.limits import thresholds_before_fit
from ...workflows.decisions.demand import Demand, demand_of
from ...workflows.decisions.spares import failure_counts
from ...workflows.errors import NoRows
from ...workflows.notes import Note
from ...workflows.progress import silent
from ...workflows.scoring.advancing import FleetState, advance
from ...workflows.scoring.measures import measures_table
from ...workflows.scoring.predict import answer, known_of
from ...workflows.scoring.questions import Question, model_direction
from ...workflows.scoring.rate_factor import has_moved
from ...workflows.scoring.schedules import check_units, shared_schedule
from ...workflows.scoring.table import Answer
from ...workflows.tables.batches import Spool
from ...workflows.tables.rows import Rows
from ..files.locking import locked
from ..files.states import load_state, save_state
from .console import say

Result = TypeVar("Result")


def waiting_for(path: Path) -> AbstractContextManager[None]:
    """The lock on a state file."""
    return locked(path, lambda: say(f"Waiting for another run that is using {path}."))


class Job(NamedTuple):
    """What the command asks. With `--measure`, the model, the threshold and the fleet are by name."""

    model: Any
    threshold: Any
    direction: Direction | None
    anomalies: bool
    history: bool
    question: Question

    def score(self, fleet: Any) -> Answer:
        if isinstance(self.model, dict):
            table, notes = measures_table(self.model, fleet, self.threshold, self.question, self.anomalies)
        else:
            table, notes = answer(
                self.model, fleet, self.threshold, self.question, self.direction, self.anomalies, self.history
            )
        horizons = self.question.horizon
        if horizons is not None and not self.history:
            kind = "Within {horizon:g}: {count}" if len(horizons) > 1 else "{count}"
            counts = zip(horizons, failure_counts(table)[1:], strict=True)
            notes = [*notes, *(Note(kind, horizon=horizon, count=count) for horizon, count in counts)]
        return Answer(table.clone(), notes)  # A copy lets go of the readings.

    def settled(self, files: LargeFleet) -> "Job":
        """The job with the direction that a sample shows, if nothing else says, so that no batch decides."""
        if self.direction or self.model.direction:
            return self
        sample = files.sample().in_time_unit(self.model.time_unit)
        levels = thresholds_before_fit(sample, self.threshold)
        with double_precision():
            return self._replace(direction=model_direction(self.model, sample, levels))

    def for_batches(self, files: LargeFleet) -> Self:
        """The job as each batch of a large fleet has it."""
        question = self.question._replace(progress=silent, schedule=shared_schedule(self.question.schedule))
        return type(self)(*self.settled(files)._replace(question=question))

    def map(self, files: LargeFleet, work: Callable[[Fleet], Outcome], spool: Spool) -> Outcomes:
        """Apply `work` to each batch."""
        schedule = self.question.schedule
        check = (
            None
            if schedule is None
            else functools.partial(check_units, schedule, decided=files.layout.decided)
        )
        return files.map(work, spool, self.question.progress, self.model.time_unit, check)

    def at_one_rate(self, files: LargeFleet) -> Self:
        """The job at the rate factor that a sample shows, so that no batch decides."""
        with double_precision():
            known = known_of(
                self.model, files.sample(), self.threshold, self.question, self.direction, self.anomalies
            )
        return self._replace(question=self.question._replace(rate=known.rate))

    def score_in_batches(self, files: LargeFleet, spool: Spool) -> Outcomes:
        """`score` for a large fleet. A sample costs a pass, so it waits until a batch's rate has moved."""
        job = self.for_batches(files)
        found = self.map(files, job.score_batch, spool)
        return self.map(files, job.at_one_rate(files).score_batch, spool) if has_moved(found.notes) else found

    def score_batch(self, fleet: Fleet) -> Outcome:
        """`score` for a part of a large fleet, with the reader's notes too."""
        fleet = fleet.in_time_unit(self.model.time_unit)
        table, notes = self.score(fleet)
        return Outcome(table, (*fleet.notes, *notes), fleet.time_unit)

    def advanced(
        self, model: Any, rows: Rows, state: FleetState | None, threshold: Any, restart: list[str]
    ) -> FleetState:
        """The state of one model after these rows."""
        return advance(
            model,
            rows,
            state,
            threshold=threshold,
            direction=self.direction,
            restart=restart,
            anomalies=self.anomalies,
            progress=self.question.progress,
        )

    def go_on(
        self,
        path: Path,
        read: Callable[[str | None, Mapping[str, Any]], Rows],
        restart: list[str],
        use: Callable[[Any], Result],
    ) -> tuple[Result, str | None]:
        """Go on from a state file, which is replaced once `use` has its result. Also gives the time unit.

        Args:
            path: The file, which need not exist.
            read: Gives the new rows of a measure, or of None, from what the state's columns mean.
            restart: The units that were replaced.
            use: Takes the new state.
        """
        several = isinstance(self.model, dict)
        models = self.model if several else {None: self.model}
        thresholds = self.threshold if several else {None: self.threshold}
        with waiting_for(path):
            states: dict[Any, FleetState] = {}
            if path.exists():
                saved = load_state(path, self.model)
                states = saved if several else {None: saved}
            for name, model in models.items():
                try:
                    rows = read(name, states[name]._rows.decided if name in states else {})
                except NoRows:
                    if not (several and name in states):
                        raise
                    say(f"{name}: The batch has none of this measure, which stays as it was.")
                    continue
                states[name] = self.advanced(model, rows, states.get(name), thresholds[name], restart)
            found = use(states if several else states[None])
            save_state(states if several else states[None], path)
        return found, next(iter(states.values()))._rows.time_unit


class DemandJob(Job):
    """The same for `jaxrul demand`, whose table has a row for each horizon."""

    def _demand(self, fleet: Any, today: Any = None) -> tuple[Demand, list[str]]:
        with double_precision():
            known = known_of(
                self.model, fleet, self.threshold, self.question, self.direction, self.anomalies, opening=True
            )
        return demand_of(known, self.threshold, self.question, today=today)

    def score(self, fleet: Any) -> Answer:
        found, notes = self._demand(fleet)
        return Answer(found.table(), notes)

    def in_batches(self, files: LargeFleet) -> tuple[Answer, str | None]:
        """`score` for a large fleet, and the time unit. Each batch's futures travel as a note, and add up."""
        job = self.for_batches(files).at_one_rate(files)
        today = files.sample().latest

        def work(fleet: Fleet) -> Outcome:
            fleet = fleet.in_time_unit(self.model.time_unit)
            found, notes = job._demand(fleet, today)
            labels = fleet.units.gather([0, -1]).to_frame("unit")
            return Outcome(labels, (Note("", count=found), *fleet.notes, *notes), fleet.time_unit)

        with Spool() as spool:
            _, notes, time_unit = self.map(files, work, spool)
        found = next(note.values["count"] for note in notes if isinstance(note, Note) and not note)
        return Answer(found.table(), [note for note in notes if note]), time_unit
