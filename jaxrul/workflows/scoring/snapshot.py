"""What is known of a fleet at one moment: enough to forecast it, though not to go on filtering."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...kernels.failure import Direction
from ...kernels.processes import Process
from ...kernels.processes.measurement import Sensors
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scores import Scores
from ...kernels.scoring.state import OUTLIER, Events, ScorerState, posterior
from ..arrays import Floats
from ..batching.chunks import some
from ..data.fleet import Fleet
from ..data.observed import ends
from ..errors import InputError
from ..preprocessing.forward_fill import Repeats
from ..preprocessing.sensors import memory_size
from ..progress import Progress, silent
from .filtering import Filtered
from .lives import score
from .questions import scorer_for

FAILED = {"quantiles": 0.0, "p_failed": 1.0, "p_never": 0.0, "p_horizon": 1.0, "replace_in": 0.0}
NEVER = {"quantiles": np.inf, "p_failed": 0.0, "p_never": 1.0, "p_horizon": 0.0}


class Log(NamedTuple):
    """What each unit's rows have shown that is no part of its filter. NaN is none."""

    repeats: Repeats
    gap: Floats  # The time between its last two rows.
    seen: Floats  # The time of its last row that a quality flag marks as bad.
    crossed: Floats  # (unit, 3): the time of the first reading past each of
    limits: Floats  # the latest threshold, the one before it, and the opposite limit of a band.
    sensors: Floats  # (unit, number): the memory of a health index.

    @staticmethod
    def blank(count: int, sensors: Sensors | None = None) -> "Log":
        memory = np.full((count, memory_size(sensors)), np.nan)
        (gap, seen), (crossed, limits) = np.full((2, count), np.nan), np.full((2, count, 3), np.nan)
        return Log(Repeats.blank(count), gap, seen, crossed, limits, memory)


class Snapshot(NamedTuple):
    model: Process
    fleet: Fleet  # The units, each with only its last row.
    direction: Direction
    filtered: Filtered
    log: Log
    notes: tuple[str, ...] = ()

    @property
    def events(self) -> Events:
        """The anomalies of each unit's likeliest hypothesis."""
        return some(self.filtered.likeliest.hypotheses.events, (slice(None), 0))

    @property
    def failures(self) -> Floats:
        """The time at which each unit's present life is recorded to have ended, or NaN."""
        if self.fleet.failed is None:
            return np.full(len(self.fleet), np.nan)
        return np.where(self.fleet.failed > self.events.birth, self.fleet.failed, np.nan)

    def undecided(self) -> tuple[Floats, Floats]:
        """Since when each unit's last readings may be outliers, or NaN; and the probability that they are."""
        found = np.full((2, len(self.fleet)), np.nan)
        if len(self.filtered.contested):
            found[:, self.filtered.contested] = undecided(self.filtered.rivals)
        return found[0], found[1]

    def now(self, as_of: Any = None) -> Floats:
        """The time from which each unit's life runs: that of its last row, or this date or age."""
        last = ends(self.fleet, self.fleet.times)[1]
        now = np.fmax(last, self.log.seen) if as_of is None else self.fleet.age_at(as_of)
        if np.any(early := now < last):
            unit = self.fleet.units[int(np.argmax(early))]
            raise InputError(f"The state has readings of unit {unit} from after {as_of}.")
        return np.where(np.isnan(last), np.nan, now)

    def scores(
        self,
        limits: Limits,
        now: Floats,
        quantiles: Sequence[float] | Floats,
        times: Floats | None = None,
        progress: Progress = silent,
        **question: Any,
    ) -> Scores:
        """Each unit's scores. One that is recorded as failed has no life left.

        Args:
            limits: Each unit's.
            now: The time from which each life runs.
            quantiles: Their probabilities.
            times: A row of times for each unit, at which `p_horizon` is the CDF.
            progress: Called with the task's name and the share done.
            question: Other arguments of `Scorer`.
        """
        scorer = scorer_for(self.model, self.fleet, limits, quantiles, direction=self.direction, **question)
        scores = score(scorer, self.filtered, now, times, progress)
        return as_certain(scores, ~np.isnan(self.failures), FAILED)


def as_certain(scores: Scores, marked: Any, values: dict[str, float]) -> Scores:
    """Write `FAILED` or `NEVER` into the scores of the marked units."""
    units = np.flatnonzero(marked)
    for name, value in values.items():
        if len(units) and (column := getattr(scores, name)) is not None:
            column[units] = value
    return scores


def undecided(state: ScorerState) -> tuple[Floats, Floats]:
    """As `Snapshot.undecided`, from a state with every hypothesis."""
    probability = np.asarray(posterior(state))[:, OUTLIER]
    since = np.where(probability > 0, state.hypotheses.events.outlier_time[:, OUTLIER], np.nan)
    return since, probability
