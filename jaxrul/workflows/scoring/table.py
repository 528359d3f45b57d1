"""The columns of the table of remaining lives."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.processes import GrowingProcess, Process, heaviest, members_of
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scores import Scores
from ..arrays import Floats, Mask
from ..notes import Caution
from .notes import unit_notes
from .questions import Question, check_thresholds, limits_under
from .schedules import with_schedule
from .snapshot import Snapshot
from .stresses import with_plan

_NO_THRESHOLD = (
    "The state was built with no threshold, so first_crossed may miss earlier crossings. To find them, give "
    "advance the threshold and the whole history."
)


class Answer(NamedTuple):
    table: pl.DataFrame
    notes: list[str]


def quantile_name(p: float) -> str:
    """q05 for 0.05, q50 for 0.5, q975 for 0.975."""
    return "q" + np.format_float_positional(p)[2:].ljust(2, "0")


def horizon_name(horizon: float) -> str:
    """The column of one of several horizons: p_horizon_30 for 30."""
    return "p_horizon_" + np.format_float_positional(float(horizon), trim="-")


def ready_to_score(known: Snapshot, threshold: Any, question: Question) -> tuple[Snapshot, Limits]:
    """What is known at the question's moment, with its planned stress; and each unit's limits."""
    model = known.model
    units = with_plan(model, known.fleet, question.at)
    if question.as_of is not None and units.failed is not None:
        failed = np.where(units.failed <= units.age_at(question.as_of), units.failed, np.nan)
        units = replace(units, failed=failed)
    limits = limits_under(model, units, known.filtered.likeliest, threshold, known.direction)
    check_thresholds(model, limits)
    return with_schedule(known._replace(fleet=units), question.schedule), limits


def table_of(
    known: Snapshot,
    limits: Limits,
    now: Floats,
    scores: Scores,
    question: Question,
    rate: bool = False,
    unscored: Mask | None = None,
) -> Answer:
    """A row for each unit, with these scores. A note names those that have none, or are `unscored`."""
    units = known.fleet
    events = known.events
    line = known.model.basis is not None
    lives = {
        quantile_name(p): now * np.nan if line and p != 0.5 else scores.quantiles[:, index]
        for index, p in enumerate(question.quantiles)
    }
    cautions = []
    crossed = known.failures
    if limits.spread is None:
        crossed = known.crossings(limits).earliest(limits, events.first_time)
        unwatched = ~np.isnan(known.log.until + limits.level) & np.isnan(known.log.crossings.limit[:, 0])
        cautions += [Caution(_NO_THRESHOLD)] * bool(unwatched.any())
    columns: dict[str, Any] = {
        "time": now - events.birth,
        "level": scores.level,
        **{f"rul_{name}": life for name, life in lives.items()},
        "p_failed": scores.p_failed,
        "p_never": scores.p_never,
        "first_crossed": crossed - events.birth,
    }
    later: dict[str, Any] = {"rate": scores.rate} if rate else {}
    if scores.p_horizon is not None and np.size(question.horizon) == 1:
        columns["p_horizon"] = scores.p_horizon.ravel()
    elif scores.p_horizon is not None:
        later |= dict(zip(map(horizon_name, question.horizon), scores.p_horizon.T, strict=True))
    if scores.p_sudden is not None and unscored is None:  # A system's row has its parts for causes.
        sudden = np.where(np.isnan(known.failures), scores.p_sudden, np.nan)
        later |= {"p_wear": 1 - sudden, "p_sudden": sudden}
    if units.origins is not None:
        columns["date"] = units.dates(now)
        columns |= {f"date_{name}": units.dates(now + life) for name, life in lives.items()}
        columns["first_crossed_date"] = units.dates(crossed)
    if scores.p_upper is not None:
        upper = np.asarray(scores.p_upper)
        columns["side"] = pl.Series(["lower", "upper", None]).gather(
            np.where(np.isnan(upper), 2, upper >= 0.5)
        )
        columns["p_upper"] = upper
    elif limits.starts is not None:
        columns["threshold"] = limits.level
    if scores.replace_in is not None:
        columns["replace_in"] = scores.replace_in
        if units.origins is not None:
            columns["replace_date"] = units.dates(now + scores.replace_in)

    column, notes = unit_notes(known)
    unscored = (np.isnan(scores.p_failed) if unscored is None else unscored) & (units.lengths > 0)
    if unscored.any():
        labels = units.units.filter(unscored).unique(maintain_order=True).to_list()
        cause = _cause(known.model, limits.level[unscored])
        notes.append(Caution("No life for unit {units:names}. {cause}", units=labels, cause=cause))
    table = pl.DataFrame({"unit": units.units, **columns, "note": column, **later}, nan_to_null=True)
    return Answer(table, [*known.notes, *cautions, *notes])


def _cause(model: Process, levels: Floats) -> str:
    """Why units with these limits have no life."""
    if np.isnan(levels).all():
        return "Its starting level is 0, or on the other side of 0 from the rest, so it has no such share."
    if isinstance(heaviest(model), GrowingProcess):
        return "One of its readings goes backwards, which wear that only grows cannot. Correct the reading."
    if any(member.box_cox is not None for member in members_of(model)):
        return (
            "Box-Cox cannot take a value at or below 0. Correct the reading, or add a constant to the values "
            "and the threshold and fit again."
        )
    return "Its times or values are outside the range of the model's trend."
