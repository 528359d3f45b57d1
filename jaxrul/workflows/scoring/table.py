"""The table of remaining lives."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure, Method
from ...kernels.processes import GrowingProcess, Process, heaviest, members_of
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scores import Scores
from ..arrays import Floats
from ..batching.backend import double_precision
from ..data.fleet import Fleet, check_fleet
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..progress import Progress, silent
from ..tables.labels import named
from .advancing import snapshot_of
from .crossings import first_crossings
from .fleet_state import FleetState, check_same_direction, check_same_model
from .notes import unit_notes
from .questions import check_question, check_thresholds, limits_under
from .reading_history import reading_snapshots
from .snapshot import Snapshot
from .stresses import with_plan
from .systems import refuse_systems, system_now, system_rows, system_scores


def quantile_name(p: float) -> str:
    """q05 for 0.05, q50 for 0.5, q975 for 0.975."""
    return "q" + np.format_float_positional(p)[2:].ljust(2, "0")


@double_precision()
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
        progress: Called with the task's name and the share done.

    Returns:
        The columns unit, time, level, rul_q05, rul_q50, rul_q95, p_failed, p_never and first_crossed; then
        any p_horizon and dates; the threshold for a share, side and p_upper for two limits, and replace_in;
        a note on each unit that has had an anomaly; and last any rate and several horizons. A fleet that was
        read with `system` has a row for each system, which ends with its likeliest `cause` and `p_cause`.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> table = jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, threshold=10.0)
        >>> table["unit"][2], round(table["rul_q50"][2])
        ('pump-03', 990)
    """
    check_question(failure, method, quantiles, horizon, threshold, cost_ratio)
    asked = {"failure": failure, "horizon": horizon, "method": method, "at": at, "cost_ratio": cost_ratio}
    asked |= {"quantiles": quantiles, "progress": progress}
    if isinstance(fleet, FleetState):
        if history:
            raise InputError("A state keeps no past forecasts, so a history needs the readings themselves.")
        check_same_model(model, fleet)
        check_same_direction(direction, fleet)
        return tabulate(fleet._snapshot(), threshold, as_of=as_of, **asked)
    check_fleet(fleet)
    fleet = fleet.in_time_unit(getattr(model, "time_unit", None))
    fleet = fleet if as_of is None else fleet.until(fleet.age_at(as_of))
    if history:
        refuse_systems(fleet, "A history")
        parts = reading_snapshots(model, fleet, threshold, direction, anomalies)
        return pl.concat([tabulate(known, limits, rate=True, **asked) for known, limits in parts])
    known = snapshot_of(model, fleet, threshold, direction, anomalies, progress)
    return tabulate(known, threshold, as_of=as_of, **asked)


def tabulate(
    known: Snapshot,
    threshold: Any,
    *,
    as_of: Any = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    horizon: Any = None,
    at: Mapping[str, float] | None = None,
    cost_ratio: float | None = None,
    rate: bool = False,
    progress: Progress = silent,
    **question: Any,
) -> pl.DataFrame:
    """The table of `predict`, from what is known of a fleet. `rate` adds that column."""
    known, limits = ready_to_score(known, threshold, as_of, at)
    if known.model.basis is not None and cost_ratio is not None:
        raise InputError(f"{NO_INTERVAL}, and the best time to replace depends on the scatter.")

    now = known.now(as_of)
    question |= {"horizon": horizon, "cost_ratio": cost_ratio, "progress": progress}
    if "system" in known.fleet.labels and len(known.fleet):
        now = system_now(known, now)
        scores, p_cause = system_scores(known, limits, now, quantiles, **question)
    else:
        scores, p_cause = known.scores(limits, now, quantiles, **question), None
    unscored = np.isnan(scores.p_failed if p_cause is None else p_cause)
    table = table_of(known, limits, now, scores, quantiles, horizon, unscored, rate)
    return table if p_cause is None else system_rows(table, known, now, p_cause)


def ready_to_score(
    known: Snapshot, threshold: Any, as_of: Any, at: Mapping[str, float] | None
) -> tuple[Snapshot, Limits]:
    """What is known at that moment, with the planned stress; and each unit's limits."""
    model, units = known.model, with_plan(known.model, known.fleet, at)
    if as_of is not None and units.failed is not None:
        units = replace(units, failed=np.where(units.failed <= units.age_at(as_of), units.failed, np.nan))
    known = known._replace(fleet=units)
    limits = limits_under(model, units, known.filtered.likeliest, threshold, known.direction)
    check_thresholds(model, limits)
    return known, limits


def table_of(
    known: Snapshot,
    limits: Limits,
    now: Floats,
    scores: Scores,
    quantiles: Sequence[float],
    horizon: Any,
    unscored: Any,
    rate: bool = False,
) -> pl.DataFrame:
    """A row for each unit, with these scores. A warning names those that are `unscored`."""
    model, units, line = known.model, known.fleet, known.model.basis is not None
    lives = {
        quantile_name(p): now * np.nan if line and p != 0.5 else scores.quantiles[:, i]
        for i, p in enumerate(quantiles)
    }
    crossed = known.failures if limits.spread is not None else first_crossings(known, limits)
    columns: dict[str, Any] = {
        "time": now - known.events.birth,
        "level": scores.level,
        **{f"rul_{name}": life for name, life in lives.items()},
        "p_failed": scores.p_failed,
        "p_never": scores.p_never,
        "first_crossed": crossed - known.events.birth,
    }
    later: dict[str, Any] = {"rate": scores.rate} if rate else {}
    if scores.p_horizon is not None and np.size(horizon) == 1:
        columns["p_horizon"] = scores.p_horizon.ravel()
    elif scores.p_horizon is not None:
        later |= {horizon_name(time): scores.p_horizon[:, index] for index, time in enumerate(horizon)}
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
    _warn_of_unscored(model, units, unscored & (units.lengths > 0), limits)
    notes = unit_notes(known, "a straight line through two readings: no interval" if line else None)
    return pl.DataFrame({"unit": units.units, **columns, "note": notes, **later}, nan_to_null=True)


def horizon_name(horizon: float) -> str:
    """The column of one of several horizons: p_horizon_30 for 30."""
    return "p_horizon_" + np.format_float_positional(float(horizon), trim="-")


def _warn_of_unscored(model: Process, units: Fleet, unscored: Any, limits: Limits) -> None:
    if not unscored.any():
        return
    cause = "Its times or values are outside the range of the model's trend."
    if any(member.box_cox is not None for member in members_of(model)):
        cause = (
            "Box-Cox cannot take a value at or below 0. Correct the reading, or add a constant to the values "
            "and the threshold and fit again."
        )
    if isinstance(heaviest(model), GrowingProcess):
        cause = "One of its readings goes backwards, which wear that only grows cannot. Correct the reading."
    if np.isnan(limits.level[unscored]).all():
        cause = "Its starting level is 0, or on the other side of 0 from the rest, so it has no such share."
    warnings.warn(
        f"No life for unit {named(units.units.filter(unscored).unique(maintain_order=True))}. {cause}",
        stacklevel=6,
    )
