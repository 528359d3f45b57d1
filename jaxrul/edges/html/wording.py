"""The findings in plain words."""

from typing import Any

import numpy as np
import polars as pl

from ...kernels.processes import GrowingProcess, heaviest
from ...kernels.processes.analogue import Analogue
from ...kernels.trends import Curve, parts
from ...workflows.data.fleet import Fleet
from ...workflows.data.limits import written
from ...workflows.evaluation.backtest import SCORE_LABELS, Backtest
from ...workflows.fitting.line import NO_INTERVAL
from ...workflows.fitting.result import described_parameters
from ...workflows.notes import Note, counted
from ...workflows.preprocessing.seasons import describe_season
from ...workflows.preprocessing.standstills import STANDSTILL_NOTE
from ...workflows.scoring.groups import stresses_of
from ...workflows.scoring.notes import COUNTED
from ...workflows.scoring.rate_factor import MOVED
from ...workflows.tables import clock
from ..display import number
from .findings import Findings

_FEW_UNITS = 5
_POOR_COVERAGE = 0.75
_MOST_MEMBERS = 8
_ROUTINE = ("a renewal", "a recorded failure", "an adjustment")

_SCORES = {
    "error": "The median's miss, as a share of the unit's whole life. Lower is better",
    "coverage": "How often the interval held the true life. Near 90% is right",
    "width": "Narrower is better, if the coverage holds",
    "crps": "The miss of the whole distribution, in time. Lower is better",
    "rmse": "The root mean square miss of the median",
    "relative_error": "The median's miss, as a share of the life that was left",
    "mse": "The squared miss, averaged over the distribution",
    "alpha_lambda": "How often the median was close to the life that was left",
}


def expected(count: float) -> str:
    """An expected count, with a decimal only while that matters."""
    return f"{count:,.0f}" if count >= 100 else f"{count:.1f}".removesuffix(".0")


def interval(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def dates_as_text(dates: pl.Series, fleet: Fleet) -> pl.Series:
    """Dates, with a time of day only if ages are counted in less than days."""
    step = clock.MICROSECONDS[fleet.time_unit or "days"]
    if dates.dtype == pl.Date or step >= clock.MICROSECONDS["days"]:
        return dates.dt.to_string("%Y-%m-%d")
    return dates.dt.to_string("%Y-%m-%d %H:%M" + ":%S" * (step < clock.MICROSECONDS["minutes"]))


def _dates_ahead(findings: Findings, waits: Any) -> list[str | None]:
    fleet = findings.about.fleet
    if fleet.origins is None:
        return [None] * len(waits)
    copies = fleet.select(np.full(len(waits), findings.table["position"][0]))
    return dates_as_text(copies.dates(copies.age_at(findings.question.as_of) + waits), fleet).to_list()


def _failure(findings: Findings) -> str:
    limits = findings.about.limits
    given = written(findings.threshold)
    level = "its own threshold" if np.ptp(limits.level) else f"{limits.level[0]:,.10g}"
    if given is not None:
        share = given.is_share
        level = " to ".join(f"{100 * one:g}%" if share else f"{one:,.10g}" for one in given.numbers)
        level += " of its starting level" * share
    if limits.opposite is not None:
        return f"first leaves the band from {level}"
    if findings.about.model.sensors is not None:
        level = "1, as a health index of its sensors"
    elif limits.spread is not None:
        level = f"its own limit, which known failures put at {limits.level[0]:.5g} ± {limits.spread[0]:.2g}"
    verb = "rises" if findings.about.direction == "up" else "falls"
    return (
        f"{verb} past {level} for good"
        if findings.question.failure == "last-exit"
        else f"first {verb} to {level}"
    )


def _stress(findings: Findings) -> str:
    names = stresses_of(findings.about.model)
    planned = findings.about.fleet.planned
    parts = [
        f"{name} at {planned[name]:g}" if name in planned else f"each unit's last {name}" for name in names
    ]
    then = ", until the schedule changes it" * (findings.question.schedule is not None)
    return f"Lives assume {' and '.join(parts)}{then}." if parts else ""


def scope(findings: Findings, time_unit: str | None) -> dict[str, str]:
    """What failure means here, when now is, and how far ahead the report looks."""
    fleet = findings.about.fleet
    if fleet.origins is not None:
        now = f"as of {_dates_ahead(findings, np.zeros(1))[0]}" + (
            f" ({fleet.time_zone})" if fleet.time_zone else ""
        )
    elif findings.question.as_of is not None:
        now = f"as of age {number(float(findings.question.as_of))}"
    else:
        now = "with lives counted from each unit's last reading"
    return {
        "failure": _failure(findings)
        + ", or suddenly before then" * (findings.about.model.hazard is not None),
        "stress": _stress(findings),
        "now": now,
        "horizon": f"{number(findings.horizon)} {time_unit or 'time units'}",
    }


def demand(findings: Findings) -> list[dict[str, Any]]:
    """For each period: its name, the parts needed in it, and under `total` those needed until its end."""
    names = findings.periods.names
    rows = zip(
        names, findings.demand.table(len(names)).to_dicts(), findings.demand.table().to_dicts(), strict=False
    )
    return [{"name": name, "total": total, **own} for name, own, total in rows]


def new_life(findings: Findings) -> list[list[dict[str, Any]]]:
    """The rows of `NewLife.table`, in a list for each group."""
    if isinstance(findings.new_life, str):
        return []
    table = findings.new_life.table
    return [one.to_dicts() for one in (table.partition_by("group") if "group" in table else [table])]


def evidence(findings: Findings) -> dict[str, Any] | None:
    """The backtest's scores beside the baseline's, if there is a backtest."""
    tested = findings.backtest
    if not isinstance(tested, Backtest):
        return None
    rows = []
    for column, (label, share) in SCORE_LABELS.items():
        cells = [
            f"{value:.1%}" if share and value is not None else number(value)
            for value in tested.scores[column]
        ]
        rows.append((label, *cells, _SCORES.get(column, "")))
    shares = [f"{100 * share:g}" for share in tested.predictions["fraction"].unique().sort()]
    return {
        "rows": rows,
        "units": tested.predictions["unit"].n_unique(),
        "shares": " and ".join(filter(None, [", ".join(shares[:-1]), shares[-1]])) + "%",
        "error": f"{tested.error:.1%}",
        "baseline_error": f"{tested.scores['error'][1]:.1%}",
        "coverage": f"{tested.coverage or 0:.0%}",
    }


def misfit(findings: Findings) -> str | None:
    """How the readings contradict the model, if they do."""
    for note in findings.notes:
        if isinstance(note, Note) and note.kind == MOVED:
            return note
    checks = findings.check.table
    failed = (~checks["passed"]).sum()
    return f"The model fails {failed} of its {checks.height} checks against the readings." if failed else None


def cautions(findings: Findings) -> list[str]:
    """Reasons to trust the forecasts less, which belong on the first page."""
    found = []
    tested = findings.backtest
    if findings.fit is not None and not findings.fit.converged:
        found.append("The fit did not converge, so the model may not be the best of its kind.")
    ended = findings.table["first_crossed"].is_not_null().any() or findings.about.fleet.earlier is not None
    if findings.about.model.limit is None and not (ended or findings.from_state or findings.past.height):
        found.append(
            "No unit has reached the threshold, so lives rest on a shape that no unit has yet shown."
        )
    if findings.about.model.basis is not None:
        found.append(f"{NO_INTERVAL}. Lives and counts follow a straight line, and no interval can be had.")
    if isinstance(tested, Backtest):
        if (tested.coverage or 0) < _POOR_COVERAGE:
            found.append(
                f"In the backtest, only {tested.coverage or 0:.0%} of the 90% intervals held the true life. "
                "Allow more margin than they show."
            )
        if tested.error > tested.scores["error"][1]:
            found.append("In the backtest, a unit's age alone forecast its life better than the model did.")
        units = tested.predictions["unit"].n_unique()
        if units < _FEW_UNITS:
            found.append(f"The backtest rests on only {counted(units, 'unit')}, so its scores are rough.")
    elif not findings.from_state:
        found.append("These forecasts have not been tested against known lives.")
    if findings.fit is not None:
        found += [
            note for note in findings.fit.notes if isinstance(note, Note) and note.kind == STANDSTILL_NOTE
        ]
    if findings.restated:
        found.append(findings.restated)
    for note in findings.notes:
        if isinstance(note, Note) and note.kind == COUNTED:
            kinds = note.values["count"].kinds.items()
            odd = [f"{counted(count, 'unit')} with {what}" for what, count in kinds if what not in _ROUTINE]
            found += [f"See the notes on {', '.join(odd)}."] * bool(odd)
    season = findings.about.model.season
    if season:
        found.append(describe_season(season))
    unscored = findings.unscored.height
    if unscored:
        found.append(f"The counts leave out {counted(unscored, 'unit')} that could not be scored.")
    return found


def _describe(member: Any, curve: str) -> str:
    if isinstance(member, Analogue):
        return "Wear goes on as it did in the units that failed, from a like age, level and slope."
    trend = " plus ".join(
        curve
        if isinstance(part, Curve)
        else getattr(part, "words", None) or f"the trend {type(part).__name__}"
        for part in parts(member.trend)
    )
    scale = "" if member.box_cox is None else ", on a Box-Cox scale"
    traits = [
        "Each unit has its own rate, learned from its readings."
        if np.any(member.drift_cov)
        else "All units share one rate.",
        f"The rate depends on {' and '.join(stresses_of(member)) or 'the group'}."
        if member.covariates
        else "",
        f"Every step goes the same way, as in the {member.kind} process."
        if isinstance(member, GrowingProcess)
        else "",
        "" if getattr(member, "bend", None) is None else "From now on, it speeds up as it wears.",
        "Readings carry measurement error."
        if np.any(getattr(member, "noise", 0))
        else "Readings are taken as exact.",
        ""
        if getattr(member, "dof", None) is None
        else "The scatter may be larger or smaller from unit to unit.",
    ]
    return " ".join(filter(None, [f"Wear follows {trend}{scale}, with random steps along the way.", *traits]))


def model(findings: Findings) -> dict[str, Any]:
    """The model in words, the candidates that it was chosen from, and its heaviest member's parameters."""
    chosen = findings.about.model
    fit = findings.fit
    forms: dict[str, float] = {}
    curve = (
        "the fleet's mean path, and beyond it a straight line" if fit and fit.members else Curve.words or ""
    )
    for member, weight in chosen.components:
        form = _describe(member, curve)
        forms[form] = forms.get(form, 0.0) + float(weight)
    fused = chosen.sensors
    groups = chosen.groups
    errors = fit.standard_errors if fit else {}
    main = heaviest(chosen)
    return {
        "forms": sorted(forms.items(), key=lambda form: -form[1])[:_MOST_MEMBERS],
        "mixed": len(chosen.components) > 1,
        "candidates": sorted(fit.members if fit else (), key=lambda one: -one.weight),
        "parameters": [
            (name, value, errors.get(name), meaning)
            for name, (value, meaning) in described_parameters(main).items()
        ],
        "sensors": []
        if fused is None
        else sorted(zip(fused.importance, fused.names, strict=True), reverse=True),
        "groups": []
        if groups is None
        else list(zip(groups.labels, groups.rates, 1.645 * groups.errors, strict=True)),
        "has_errors": bool(errors),
        "transformed": main.box_cox is not None,
    }
