"""From a fleet to the finished file."""

import base64
import hashlib
import os
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import jinja2
from markupsafe import Markup

from ... import __version__
from ...kernels.failure import Direction, Failure
from ...kernels.processes import Process
from ...workflows.batching.backend import double_precision
from ...workflows.data.direction import check_direction, unit_thresholds
from ...workflows.data.fleet import Fleet, check_fleet
from ...workflows.errors import InputError
from ...workflows.evaluation.backtest import Backtest
from ...workflows.evaluation.residuals import check_fit
from ...workflows.fitting.result import Fit
from ...workflows.notes import counted
from ...workflows.preprocessing.conditions import describe_reference
from ...workflows.preprocessing.seasons import SeasonChoice
from ...workflows.progress import Progress, silent
from ...workflows.scoring.advancing import FleetState
from ...workflows.scoring.groups import with_group_rates
from ...workflows.scoring.measurement import as_wear
from ...workflows.scoring.predict import known_of, predict
from ...workflows.scoring.questions import Question, check_model, check_question
from ...workflows.scoring.snapshot import snapshot_of
from ...workflows.scoring.stresses import with_plan
from ...workflows.scoring.table import ready_to_score
from ...workflows.selection.fit import fit
from ..display import chance, number
from ..files.reading import small_table
from ..files.writing import atomic_path, check_writable
from ..plots.curves import Subject, check_horizon, moment, subject
from . import units, wording
from .causes import Causes, as_parts, measure_causes, readings_of
from .figures import draw_figures
from .findings import Findings, forecasts, try_backtest, try_new_life

_SKIPPED = "The backtest was skipped, so these forecasts have not been tested against known lives."
_NO_HISTORY = "This needs whole histories, which a state does not keep. Write the report without --state."


def check_request(out: str | os.PathLike[str], failure: str, horizon: float | None) -> None:
    """Raises now what `report` would raise after the work is done."""
    check_horizon(horizon)
    check_question(failure, "accurate", (), horizon)
    # No file of readings and no model ends so, which keeps a slip from overwriting one.
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so end its name in .html; not {out}.")
    check_writable(out)


@double_precision()
def report(
    fleet: Fleet | FleetState | Mapping[str, Fleet | FleetState],
    threshold: Any = None,
    out: str | os.PathLike[str] = "report.html",
    *,
    model: Fit | Process | Mapping[str, Any] | None = None,
    kind: str | None = None,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    horizon: float | None = None,
    as_of: Any = None,
    at: Mapping[str, float] | None = None,
    schedule: Any = None,
    cost_ratio: float | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    anomalies: bool = True,
    season: SeasonChoice = "auto",
    backtest: bool | Backtest = True,
    most_units: int | None = None,
    title: str | None = None,
    time_label: str | None = None,
    progress: Progress = silent,
) -> Path:
    """Write one self-contained HTML page on a fleet, whole or not at all, and give its path.

    It opens with a plan that prints on one page: the units to attend to, the parts needed in each period, and
    whether the model still fits. A backtest, the model and its checks follow.
    Without Matplotlib it has everything but the plots.

    Args:
        fleet: The readings; or a state from `advance`, which leaves out what needs whole histories. For
            several measures, give mappings here and as the threshold and any model.
        threshold, at, schedule, cost_ratio: As for `predict`.
        out: The HTML file, which is replaced if it exists.
        model: A model, or better its fit, which says why it was chosen. By default the fleet is fitted.
        kind: The kind to fit and to backtest. By default "auto", or with a `Wiener`, that model's own form.
        failure: "first-passage" or "last-exit".
        direction: "up" or "down". By default the model's, or else as the readings go.
        horizon: Count demand within this time. By default, a round number near a quarter of a life.
        as_of: The date or age that is now; later readings are left out. By default a dated fleet's latest,
            or else each unit's last reading.
        quantiles: The shares of new units for which the page gives a life.
        anomalies, season: As for `fit`.
        backtest: False skips it, and a result from `backtest` is shown as it is.
        most_units: Backtest on a sample of this size. By default 200, or up to 2,000 if few have crossed.
        title: The page's heading.
        time_label: What plain ages count, such as "hours".
        progress: Called with the task's name and the share done.

    Returns:
        The path of the page.
    """
    check_direction(direction)
    check_request(out, failure, horizon)
    reading: dict[str, Any] = {"direction": direction, "anomalies": anomalies}
    schedule = small_table(schedule)
    causes = None
    if isinstance(fleet, Mapping):
        fitting = reading | {"kind": kind, "season": season}
        causes, model, fleet, threshold = measure_causes(
            model,
            fleet,
            threshold,
            fitting,
            failure=failure,
            as_of=as_of,
            at=at,
            schedule=schedule,
            anomalies=anomalies,
        )
    state = fleet if isinstance(fleet, FleetState) else None
    if state is not None and model is None:
        raise InputError("A state belongs to one model, so its report needs that model.")
    fleet = readings_of(fleet)
    check_fleet(fleet)
    check_question(failure, "accurate", quantiles, horizon, threshold, cost_ratio)
    if not len(fleet.times):
        raise InputError("The fleet has no readings, so there is nothing to report.")
    if most_units is not None and most_units < 2:
        raise InputError(f"A backtest needs a sample of at least 2 units, not {most_units}.")
    if model is None:
        if fleet.failed is None and threshold is None:
            unit_thresholds(fleet, threshold)  # It refuses before the fit what would be refused after it.
        kind = kind or "auto"
        model = fit(
            moment(fleet, as_of)[0], kind, threshold=threshold, season=season, progress=progress, **reading
        )
    result = model if isinstance(model, Fit) else None
    model = cast(Process, result.model if result else model)
    check_model(model, with_group_rates(model, fleet)[0])
    known, as_of = moment(fleet.in_time_unit(model.time_unit), as_of)
    if "system" in known.labels:
        asked = {"failure": failure, "as_of": as_of, "at": at, "schedule": schedule}
        causes = Causes.of(predict(model, known if state is None else state, threshold, **asked, **reading))
        known = as_parts(known)
    question = Question(
        failure, horizon=horizon, as_of=as_of, cost_ratio=cost_ratio, progress=progress, schedule=schedule
    )
    tested = backtest if isinstance(backtest, Backtest) else _SKIPPED
    if state is None:
        plain, wear, limit, planned = as_wear(model, known, threshold, at)
        about = subject(plain, with_plan(plain, wear, planned), limit, direction, anomalies)
        snapshot = snapshot_of(
            about.model, about.fleet, limit, about.direction, anomalies, progress, following=True
        )
        found = forecasts(snapshot, about.limits, question)
        if backtest is True:
            # The backtest learns the groups' rates again, from their labels.
            labelled = about if model.groups is None else about._replace(fleet=wear)
            kind = kind or ("auto" if result and result.members else None)
            tested = try_backtest(
                labelled, limit, kind, most_units, season=season, failure=failure, progress=progress
            )
        asked = {"at": at, "quantiles": quantiles, "failure": failure, "progress": progress}
        life = try_new_life(known, threshold, model, result, season, **asked, **reading)
    else:
        snapshot = known_of(model, state, threshold, question, direction, anomalies)
        snapshot = snapshot._replace(fleet=as_parts(snapshot.fleet))
        snapshot, limits = ready_to_score(snapshot, threshold, question._replace(at=at))
        about = Subject(model, snapshot.fleet, limits, snapshot.direction, snapshot.anomalies)
        found = forecasts(snapshot, limits, question)
        limit = threshold
        life = _NO_HISTORY
        tested = _NO_HISTORY if backtest is True else tested
    progress("Checking the model", 0.0)
    check = check_fit(about.model, about.fleet, anomalies=anomalies)
    restated = None
    if model.condition is not None and state is None:
        restated = f"{describe_reference(model.condition)} So are the limits."
    findings = Findings(
        about, limit, question, result, *found, check, tested, life, restated, state is not None
    )
    page = _render(
        findings, causes, title or "Remaining life report", known.time_unit or time_label, progress
    )
    with atomic_path(out) as temporary:
        # A title from the command line may hold bytes that are not text.
        temporary.write_bytes(page.encode("utf-8", "replace"))
    return Path(out)


def _render(
    findings: Findings, causes: Causes | None, title: str, time_unit: str | None, progress: Progress
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxrul.edges.html"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "chance": chance,
        "count": "{:,}".format,
        "counted": counted,
        "expected": wording.expected,
        "interval": wording.interval,
    }
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    folder = files("jaxrul.edges.html") / "templates"
    style, script = (Markup((folder / name).read_text("utf-8")) for name in ("report.css", "units.js"))
    return environment.get_template("report.html").render(
        title=title,
        version=__version__,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        time_unit=time_unit,
        findings=findings,
        causes=causes,
        scope=wording.scope(findings, time_unit),
        demand=wording.demand(findings),
        evidence=wording.evidence(findings),
        new_life=wording.new_life(findings),
        misfit=wording.misfit(findings),
        cautions=wording.cautions(findings),
        model=wording.model(findings),
        first=units.first_units(findings),
        everyone=units.all_units(findings),
        figures=draw_figures(findings, time_unit, progress),
    )
