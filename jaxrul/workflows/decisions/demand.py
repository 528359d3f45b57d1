"""`demand`: how many parts a fleet will need, and when."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr

from ...kernels.failure import Direction, Failure
from ...kernels.processes import Process
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.limits import Limits
from ...kernels.simulation.renewals import MOST_RENEWALS, Endings
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.chunks import some
from ..data.fleet import Fleet
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..notes import Caution, Note, warn
from ..progress import Progress, silent
from ..scoring.advancing import FleetState, with_more_events
from ..scoring.predict import known_of
from ..scoring.questions import Question
from ..scoring.snapshot import Snapshot
from ..scoring.status import Status, status_codes
from ..scoring.stresses import exposure_ages
from ..scoring.table import ready_to_score
from .futures import FUTURES, Futures, draw_futures, loadings, seed_of, under
from .replacements import new_levels, replacements

_WAITS = np.linspace(0, 1, 13)[:-1] ** 1.5  # Knots besides the horizons. Early ends matter most to renewals.
_RISKS = ndtr(np.linspace(-3, 3, 21))  # A new part's knots are its quantiles at these.
_SURELY_FAILED = 0.999
_LEFT_OUT = {Status.FAILED: "recorded as failed and not yet replaced", Status.SILENT: "that fell silent"}


@dataclass(frozen=True, eq=False)
class Demand:
    """The futures of a fleet, whose counts are of the parts needed from now on. Batches add theirs."""

    futures: Futures
    question: Question

    def __add__(self, other: "Demand") -> "Demand":
        return replace(self, futures=self.futures + other.futures)

    def table(self, periods: int = 0) -> pl.DataFrame:
        """The count until each horizon. With `periods`, that from each of so many horizons to the next."""
        futures = self.futures
        parts = futures.parts[:, 1:]
        planned = futures.weights @ futures.planned[:, 1:]
        horizons = np.array(self.question.horizon, float).ravel()
        if periods:
            horizons = horizons[:periods]
            parts = np.diff(parts[:, :periods], prepend=0.0)
            planned = np.diff(planned[:periods], prepend=0.0)
        columns = {"horizon": horizons, **futures.summary(parts)}
        if self.question.cost_ratio is not None:
            columns |= {"failures": np.maximum(columns["expected"] - planned, 0.0), "planned": planned}
        return pl.DataFrame(columns)


def demand(
    model: Process,
    fleet: Fleet | FleetState,
    threshold: Any = None,
    horizon: float | Sequence[float] | None = None,
    *,
    as_of: Any = None,
    at: Mapping[str, float] | None = None,
    events: Any = None,
    schedule: Any = None,
    cost_ratio: float | None = None,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    anomalies: bool | AnomalyRates = True,
    futures: int = FUTURES,
    progress: Progress = silent,
) -> pl.DataFrame:
    """The parts that will be needed from now until each horizon, from joint draws of the fleet's future.

    A part that fails is replaced at once by a new one, which may fail in turn. What is uncertain for the
    whole fleet, such as the shape of wear, is drawn once for each future. Only units in service count.

    Args:
        model, fleet, threshold, at, events, schedule: As for `predict`.
        failure, direction, anomalies, progress: Likewise.
        horizon: A time from now, or several.
        as_of: The date or age that is now. By default a dated fleet's latest, or each unit's last reading.
        cost_ratio: What a failure costs in planned replacements. Each part is then replaced when that is
            cheapest, and those replacements count too.
        futures: About how many to draw. The same arguments always give the same draws.

    Returns:
        The columns horizon, expected, and low, median and high, which are the 5, 50 and 95 % points. With
        `cost_ratio`, failures and planned are the two parts of expected.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> model = jaxrul.fit(fleet, "linear").model
        >>> jaxrul.demand(model, fleet, 10.0, [500.0, 2000.0])["median"].to_list()
        [1, 7]
    """
    question = Question(
        failure,
        horizon=horizon,
        as_of=as_of,
        at=at,
        cost_ratio=cost_ratio,
        progress=progress,
        schedule=schedule,
    )
    check_demand(question, threshold, futures)
    with double_precision():
        known = known_of(
            model, with_more_events(fleet, events), threshold, question, direction, anomalies, opening=True
        )
    found, notes = demand_of(known, threshold, question, futures)
    warn(notes)
    return found.table()


def check_demand(question: Question, threshold: Any, futures: int = FUTURES) -> None:
    if question.horizon is None:
        raise InputError("Demand is counted up to a horizon. Give --horizon (in Python, horizon=).")
    if not isinstance(futures, int | np.integer) or futures < 1:
        raise InputError(f"The number of futures is a whole number from 1 up, not {futures!r}.")
    question.check(threshold)


def _endings(times: Floats, failed: Floats, sudden: Floats, waits: Floats, loading: Floats) -> Endings:
    """From each unit's chances of failure until each time, or until its planned replacement if sooner."""
    due = times >= waits
    planned = np.where(np.diff(due, prepend=False), 1 - failed, 0.0)
    widths = np.diff(times, prepend=0.0)
    left = np.divide(times - waits, widths, out=np.zeros_like(planned), where=due & (widths > 0))
    return Endings(times, np.where(due, 1.0, failed), sudden * ~due, planned, planned * left, loading)


def _waits(known: Snapshot, limits: Limits, now: Floats, question: Question) -> Floats:
    """Until each unit's planned replacement, which the whole model decides."""
    if question.cost_ratio is None:
        return np.full(len(now), np.inf)
    scores = known.scores(limits, now, (), failure=question.failure, cost_ratio=question.cost_ratio)
    return np.nan_to_num(np.asarray(scores.replace_in), nan=np.inf, posinf=np.inf)


def _chances(known: Snapshot, limits: Limits, now: Floats, times: Floats, question: Question) -> Any:
    """What gives each unit's CDF at its times, under a model like the known one."""

    def chances(model: Process) -> Floats:
        scores = known._replace(model=model).scores(limits, now, (), times, failure=question.failure)
        return np.asarray(scores.p_horizon)

    return chances


def _given_survival(failed: Floats) -> Floats:
    """CDFs whose first column is at 0, without the mass there, unless that is past all doubt."""
    past = np.where(failed[:, :1] < _SURELY_FAILED, failed[:, :1], 0.0)
    return (failed - past) / (1 - past)


def _new_endings(new: Snapshot, limits: Limits, member: Process, reach: float, question: Question) -> Endings:
    """The laws of new parts up to the exposure `reach`. One that would have failed when new never ends."""
    now = np.zeros(len(new.fleet))
    weights = [weight for _, weight in member.components]
    member = new.model.replace(weights=weights) if weights[1:] else new.model
    waits = _waits(new, limits, now, question)[:, None]

    def quantiles(model: Process) -> Floats:
        return np.asarray(
            new._replace(model=model).scores(limits, now, _RISKS, failure=question.failure).quantiles
        )

    lives = under(member.replace(hazard=None), new.model.replace(hazard=None), quantiles)[0]
    # A hazard acts all the while, and not only where wear-out does.
    early = np.fmin(lives[:, :1], reach) * np.linspace(0, 1, 6, endpoint=False)
    knots = np.hstack([early, lives, waits, np.full_like(waits, reach)])
    times = np.sort(np.fmin(knots, reach), axis=1)
    failed, sudden = under(member, new.model, _chances(new, limits, now, np.minimum(times, waits), question))
    usable = failed[:, :1] < 0.5
    if np.any(usable & (np.minimum(lives[:, [len(_RISKS) // 2]], waits) * MOST_RENEWALS < 2 * reach)):
        raise InputError(f"The horizon is over {MOST_RENEWALS // 2} lives of a new part. Give a nearer one.")
    failed, sudden = np.where(usable, [_given_survival(failed), sudden], 0.0)
    return _endings(times, failed, sudden, np.where(usable, waits, np.inf), loadings(new.model, now + 1))


@double_precision()
def demand_of(
    known: Snapshot, threshold: Any, question: Question, futures: int = FUTURES, today: Any = None
) -> tuple[Demand, list[str]]:
    """`demand` from what is known of a fleet, and notes. For a batch, `today` is the whole fleet's latest."""
    known, limits = ready_to_score(known, threshold, question)
    model = known.model
    fleet = known.fleet
    if model.basis is not None and question.cost_ratio is not None:
        raise InputError(f"{NO_INTERVAL}, and the best time to replace depends on the scatter.")
    now = known.now(question.as_of)
    if question.as_of is None and fleet.origins is not None and len(fleet.times):
        now = np.maximum(now, fleet.age_at(today or fleet.latest))
    status = status_codes(known, question.as_of)
    serving = (status == Status.IN_SERVICE) & ~np.isnan(now)

    horizons = np.append(0.0, question.horizon)
    grid = np.sort(np.append(horizons[1:], horizons.max() * _WAITS))
    waits = _waits(known, limits, now, question)[:, None]
    chances = _chances(known, limits, now, np.minimum(grid, waits), question)
    ages = exposure_ages(model, known.filtered.likeliest, now + grid[:, None], fleet.planned).T
    exposures = ages - ages[:, :1]
    ahead = exposures[:, -1] / np.maximum(np.abs(ages[:, 0]) + exposures[:, -1], np.finfo(float).tiny)
    levels = new_levels(known, limits) if serving.any() else now
    # Where failures are recorded, a unit with no record has lasted until now.
    recorded = fleet.failed is not None
    scored = np.zeros(len(fleet), bool)

    def present(member: Process) -> Endings:
        failed, sudden = under(member, model, chances)
        scored[:] = serving & ~np.isnan(failed[:, 0])
        failed = _given_survival(failed) if recorded else failed
        law = _endings(grid, failed, sudden, waits, loadings(model, ahead))._replace(times=exposures)
        return law if scored.all() else some(law, scored)

    def new(member: Process, rows: Indices) -> Endings:
        units = np.flatnonzero(scored)[rows]
        parts, own_limits, which = replacements(known, limits, levels, units)
        return some(_new_endings(parts, own_limits, member, exposures[units, -1].max(), question), which)

    question.progress("Drawing futures", 0.0)
    drawn = draw_futures(
        model, present, new, np.searchsorted(grid, horizons), futures, seed_of(fleet.units), known.rate.error
    )
    notes: list[str] = []
    if not recorded:
        past = drawn.parts[:, :1] - drawn.planned[:, :1]
        drawn = replace(drawn, parts=drawn.parts - past)
        kind = "The count leaves out about {count:unit} past the limit already, taken to be replaced now."
        notes.append(Note(kind, count=round(float(drawn.weights @ past[:, 0]))))
    for code, why in _LEFT_OUT.items():
        notes.append(Note("The count leaves out {count:unit} {why}.", count=np.sum(status == code), why=why))
    notes = [*known.notes, *(note for note in notes if not isinstance(note, Note) or note.values["count"])]
    unscored = fleet.units.filter(serving & ~scored)
    if len(unscored):
        notes.append(
            Caution("No life for unit {units:names}, which is in no count.", units=unscored.to_list())
        )
    if model.basis is not None:
        notes.append(
            Caution(f"{NO_INTERVAL}, so the counts follow straight lines, and their interval is none.")
        )
    return Demand(drawn, question._replace(progress=silent)), notes
