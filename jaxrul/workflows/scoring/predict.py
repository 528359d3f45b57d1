"""`predict`: from readings or a state to the table of remaining lives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure, Method
from ...kernels.processes import Process
from ...kernels.scoring.anomalies import AnomalyRates
from ..batching.backend import double_precision
from ..data.fleet import Fleet, check_fleet
from ..data.rereading import reread
from ..errors import InputError, ModelContradicted
from ..fitting.line import NO_INTERVAL
from ..notes import Caution, warn
from ..progress import Progress, silent
from .advancing import FleetState, check_state, with_more_events
from .questions import Question
from .rate_factor import UNMOVED, given_rate, has_moved, refuse_to_check
from .reading_history import reading_snapshots
from .schedules import check_units, shared_schedule
from .snapshot import Snapshot, snapshot_of
from .status import Status, status_codes, with_status
from .systems import refuse_systems, systems_table
from .table import Answer, ready_to_score, table_of


def predict(
    model: Process,
    fleet: Fleet | FleetState,
    threshold: Any = None,
    *,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    horizon: float | Sequence[float] | None = None,
    as_of: Any = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    method: Method = "accurate",
    at: Mapping[str, float] | None = None,
    cost_ratio: float | None = None,
    anomalies: bool | AnomalyRates = True,
    history: bool = False,
    rate_factor: float | None = None,
    check: bool = False,
    events: Any = None,
    schedule: Any = None,
    progress: Progress = silent,
) -> pl.DataFrame:
    """A row for each unit, in the fleet's order, with its level and the quantiles of its remaining life.

    A unit that cannot be scored has empty cells, and a warning names it.

    Args:
        model: From `fit` or `load`, or made by hand.
        fleet: The readings, or a state from `advance`.
        threshold: The failure level in the user's units, or one for each unit. "80%" is that share of
            each unit's starting level, and "-0.5:0.5" is a lower and an upper limit. By default the fleet's,
            or else the limit that the model learnt from known failures.
        failure: "first-passage" or "last-exit".
        direction: By default, the model's.
        horizon: Adds `p_horizon`, the probability of having failed by this much later. Several, such as
            [30, 90], add `p_horizon_30` and `p_horizon_90`.
        as_of: A date, or for plain ages an age, from which all lives run. Later readings are left out.
            A unit is not assumed to have lasted since its last reading: that chance is in `p_failed`.
        quantiles: The probabilities of the `rul_q` columns.
        method: For curved trends, "accurate" or the papers' "tangent".
        at: The value of each covariate from the last reading on. By default, each unit's last.
        cost_ratio: What a failure costs in planned replacements. It adds `replace_in`, the wait that makes
            the cost for each unit of time least, which is infinite if it is best to run to failure.
        anomalies: False takes every reading for wear, even a fault code or a renewal.
        history: Give a row for every reading, from the readings up to it alone, and add the `rate` of wear.
            A renewed unit's earlier lives have rows too. With `as_of`, later readings have none.
        rate_factor: How many times as fast as the model has it every unit wears from now on. By default it
            follows the fleet's readings, and is 1 until they show beyond doubt that it has moved.
        check: Raise `ModelContradicted`, which holds the table, if they do show that.
        events: A file or a table of `unit`, `time` and `event`: "failed", "replaced", "removed" or
            "adjusted". They join any that the fleet was read with.
        schedule: A file or a table of `time`, covariates and any `unit`: the stress from that time on.
        progress: Called with the task's name and the share done.

    Returns:
        The columns unit, time, level, rul_q05, rul_q50, rul_q95, p_failed, p_never and first_crossed; then
        any p_horizon and dates; the threshold for a share, side and p_upper for two limits, and replace_in;
        a note on each unit that has had an anomaly; any rate and several horizons; and the `status`: "in
        service", "failed", "removed" or "silent". A fleet that was read with
        `system` has a row for each system, which ends with its likeliest `cause` and `p_cause`.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> table = jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, threshold=10.0)
        >>> table["unit"][2], round(table["rul_q50"][2])
        ('pump-03', 990)
    """
    question = Question(
        failure,
        method,
        quantiles,
        horizon,
        as_of,
        at,
        cost_ratio,
        progress,
        schedule,
        given_rate(rate_factor),
    )
    if check:
        refuse_to_check(anomalies, history or rate_factor is not None)
    fleet = with_more_events(fleet, events)
    table, notes = answer(model, fleet, threshold, question, direction, anomalies, history)
    warn(notes)
    if check and has_moved(notes):
        raise ModelContradicted("The whole fleet's rate of wear is no longer the model's.", table)
    return table


@double_precision()
def answer(
    model: Process,
    fleet: Fleet | FleetState,
    threshold: Any,
    question: Question,
    direction: Direction | None = None,
    anomalies: bool | AnomalyRates = True,
    history: bool = False,
) -> Answer:
    """`predict`, with every note that it has."""
    question.check(threshold)
    if question.rate not in (None, UNMOVED) and (history or isinstance(fleet, FleetState)):
        raise InputError(
            "A state follows its own rate factor, and a history has none. Leave out rate_factor."
        )
    if history:
        if isinstance(fleet, FleetState):
            raise InputError("A state keeps no past forecasts, so a history needs the readings themselves.")
        fleet = as_known(model, fleet, question.as_of)
        refuse_systems(fleet, "A history")
        snapshots = reading_snapshots(model, fleet, threshold, direction, anomalies)
        check_units(question.schedule, fleet.units, fleet.decided)
        question = question._replace(as_of=None, schedule=shared_schedule(question.schedule))
        parts = [tabulate(known, limits, question, history=True) for known, limits in snapshots]
        notes = [note for part in parts for note in part.notes if isinstance(note, Caution)]
        return Answer(pl.concat([part.table for part in parts]), list(dict.fromkeys(notes)))
    known = known_of(model, fleet, threshold, question, direction, anomalies)
    found = tabulate(known, threshold, question)
    if question.horizon is not None:
        vars(found.table)["_source"] = known, threshold, question._replace(progress=silent)
    return found


def source_of(table: pl.DataFrame) -> tuple[Snapshot, Any, Question] | None:
    """What a table with a horizon was made from, which a count of its failures needs. No copy has it."""
    return vars(table).get("_source")


def as_known(model: Process, fleet: Fleet, as_of: Any) -> Fleet:
    """The fleet in the model's unit of time, without any later reading."""
    check_fleet(fleet)
    fleet = reread(fleet, getattr(model, "columns", None)).in_time_unit(getattr(model, "time_unit", None))
    return fleet if as_of is None else fleet.until(fleet.age_at(as_of))


def known_of(
    model: Process,
    fleet: Fleet | FleetState,
    threshold: Any,
    question: Question,
    direction: Direction | None,
    anomalies: bool | AnomalyRates,
    opening: bool = False,
) -> Snapshot:
    """What is known of a fleet, from its readings or from its state. `opening` is `snapshot_of`'s."""
    if isinstance(fleet, FleetState):
        check_state(fleet, model, direction)
        return fleet._snapshot._replace(notes=fleet.notes or fleet._snapshot.notes)
    fleet = as_known(model, fleet, question.as_of)
    return snapshot_of(
        model,
        fleet,
        threshold,
        direction,
        anomalies,
        question.progress,
        opening=opening,
        rate=question.rate or UNMOVED,
        following=question.rate is None,
    )


def tabulate(known: Snapshot, threshold: Any, question: Question, history: bool = False) -> Answer:
    """The table of `predict`, from what is known of a fleet. In a `history`, a unit is one reading."""
    known, limits = ready_to_score(known, threshold, question)
    if "system" in known.fleet.labels and len(known.fleet):
        return systems_table(known, limits, question)
    if known.model.basis is not None and question.cost_ratio is not None:
        raise InputError(f"{NO_INTERVAL}, and the best time to replace depends on the scatter.")
    status = status_codes(known, question.as_of)
    if history:
        status[status == Status.SILENT] = Status.IN_SERVICE
    now = np.where(status > Status.SILENT, known.now(question.as_of), known.now())
    scores = known.scores(limits, now, question.quantiles, None, question.progress, **question.of_scorer())
    table, notes = table_of(known, limits, now, scores, question, history)
    return Answer(with_status(table, status, question.as_of), notes)
