"""Maximum likelihood for one plan."""

import functools
import itertools
from dataclasses import replace
from typing import Literal

import numpy as np

from ...kernels.parameters import Scales
from ...kernels.trends import Linear, Power, parts
from ..arrays import Floats
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import steps
from ..data.sampling import spread_sample
from ..errors import InputError
from ..progress import Progress
from .data import box_cox_obstacle, lay_out, measure, with_start
from .errors import standard_errors
from .general import maximise
from .layout import SCALARS, Layout
from .lbfgs import minimise
from .objective import LEAST_DIFFUSION
from .plan import OPTIONAL, PARAMETERS, Plan
from .result import Fit
from .search import Lane, Problem, build_model, user_units
from .space import Space

Penalty = float | Literal["cv"]

_PILOT_READINGS = 8_000
_PILOT_UNITS = 30
_PENALTIES = (0.0, 0.3, 3.0, 30.0)
_FOLDS = 5


def obstacle(fleet: Fleet, plan: Plan) -> str | None:
    """Why the plan cannot apply to these data, or None."""
    if any(isinstance(part, Power) for part in parts(plan.trend)) and fleet.times.min(initial=0.0) < 0:
        return (
            f"A power trend needs ages of 0 or more, but there is a reading at time {fleet.times.min():g}. "
            "Count time from installation, or use the kind 'exponential'."
        )
    return box_cox_obstacle(fleet, plan.fixed.get("box_cox")) if plan.uses("box_cox") else None


def fit_plan(
    fleet: Fleet, plan: Plan, kind: str, l1: Penalty, l2: Penalty, devices: Devices, progress: Progress
) -> Fit:
    if others := {*plan.free, *plan.fixed} & set(OPTIONAL) - {"drift_cov", *SCALARS}:
        return _fit_others(fleet, plan, others, kind, progress)
    if plan.start is not None:
        fleet = with_start(fleet, plan.start)
        if not plan.uses("noise"):  # The filter skips a reading at a zero step that has no noise.
            keep = fleet.times > 0
            keep[fleet.offsets[:-1]] = True
            fleet = fleet.where(keep)
    reason = obstacle(fleet, plan)
    if devices.total(reason is not None):
        raise InputError(reason or "Another process has readings that this kind cannot take.")
    scales = measure(fleet, plan.covariates, devices)
    layout = Layout([plan], penalised=l1 != 0)
    space = Space(plan, layout, scales)

    report = functools.partial(progress, f"Fitting {kind}")
    folds = (np.cumsum(fleet.lengths > 1) % _FOLDS).astype(float)
    width, curved = 16 if layout.shapes > 1 else 4, not isinstance(plan.trend, Linear)
    problem = Problem(
        lay_out(fleet, plan.covariates, scales, devices, folds, plan.uses("box_cox")), scales, devices, width
    )
    # Several starts on a large fleet would be costly, so they run on a sample.
    sampled = max(_PILOT_UNITS * width // 4, _PILOT_READINGS * scales.units // scales.readings)
    pilot = problem
    if scales.units > 4 * sampled:
        sample = spread_sample(fleet, sampled)
        folds = (np.arange(len(sample)) % _FOLDS).astype(float)
        blocks = lay_out(sample, plan.covariates, scales, devices, folds)
        readings = int(devices.total(len(sample.times) - len(sample)))
        pilot = replace(problem, blocks=blocks, scales=replace(scales, readings=readings))
        problem = replace(problem, width=1)

    lane = Lane(space, l1=0.0 if l1 == "cv" else l1, l2=0.0 if l2 == "cv" else l2)
    if not (curved or plan.free or plan.covariates or plan.fixed or l1 or l2):
        theta, converged = _plain_optimum(fleet, space, scales, devices), True
    else:
        found = pilot.search(lane, report, 1e-9 if pilot is problem else 1e-3)
        if "cv" in (l1, l2):
            lane = _cross_validate(pilot, lane, found.point[0], l1, l2, progress)
            found = pilot.search(lane, report)
        if pilot is not problem:
            found = problem.polish(lane, pilot, found.point[0], report)
        theta, converged = found.point[0], bool(found.converged[0])

    vector, outcome = problem.settle(lane, theta, 0.3)
    if not np.isfinite(outcome.log_likelihood):
        raise InputError(
            f"The kind {kind!r} gives these readings no finite likelihood. Look for wild values."
        )
    notes = _boundary_notes(space, vector)
    p = layout.split(vector)
    if "diffusion" not in plan.fixed and np.hypot(p["diffusion"][0], p["noise"][0]) < 10 * LEAST_DIFFUSION:
        converged = False
        notes = [
            "The readings lie exactly on the trend, so the likelihood has no maximum "
            "and intervals have no width."
        ]
    elif not converged:
        notes.append("The search stopped short of a maximum. Try a simpler kind, or fix a parameter.")
    return Fit(
        model=build_model(space, user_units(space, vector, outcome), scales),
        kind=kind,
        log_likelihood=float(outcome.log_likelihood),
        converged=converged,
        n_parameters=space.n_parameters,
        n_units=scales.units,
        n_readings=scales.readings,
        notes=tuple(notes),
        penalties=(lane.l1, lane.l2),
        _errors=functools.partial(standard_errors, problem, lane, vector, outcome),
    )


def _fit_others(fleet: Fleet, plan: Plan, others: set[str], kind: str, progress: Progress) -> Fit:
    """Fit without the parameters that the fast likelihood lacks, and go on by the general route."""
    fixed = {name: value for name, value in plan.fixed.items() if name not in others}
    first = fit_plan(
        fleet, replace(plan, free=plan.free - others, fixed=fixed), kind, 0, 0, Devices(), progress
    )
    scales = measure(fleet, plan.covariates, Devices())
    starts = {name: one.search(scales).starts[0] for name, one in PARAMETERS.items() if one.search}
    start = first.model.replace(**{name: plan.fixed.get(name, starts[name]) for name in others})
    model, likelihood, converged = maximise(start, {*plan.fixed, "start"}, fleet)
    count = first.n_parameters + len(others & plan.free)
    return Fit(model, kind, likelihood, converged, count, first.n_units, first.n_readings)


def _plain_optimum(fleet: Fleet, space: Space, scales: Scales, devices: Devices) -> Floats:
    """The closed form: drift = ΣΔx / ΣΔt, and σ² = the mean of (Δx − drift·Δt)² / Δt."""
    dt, dx = steps(fleet, fleet.times), steps(fleet, fleet.values)
    drift = np.divide(*devices.total([dx.sum(), dt.sum()]))
    variance = devices.total(np.sum((dx - drift * dt) ** 2 / dt)) / scales.readings
    vector = np.array([axis.starts[0] for axis in space.axes])
    vector[space.layout.slices["diffusion"]] = np.sqrt(variance * scales.step) / scales.rise
    return space.coordinates(vector[None])[0]


def _cross_validate(
    problem: Problem, lane: Lane, theta: Floats, l1: Penalty, l2: Penalty, progress: Progress
) -> Lane:
    """The penalties under which held-out units are likeliest."""
    if problem.scales.units < 2:
        raise InputError(
            "Cross-validation holds out whole units, so it needs two. Give the penalties as numbers."
        )
    grid = list(itertools.product(*(_PENALTIES if weight == "cv" else (weight,) for weight in (l1, l2))))
    lanes = [Lane(lane.space, fold, a, b) for a, b in grid for fold in range(_FOLDS)]
    starts = np.tile(theta, (len(lanes), 1))
    found = minimise(problem.loss(lanes), starts, 200, 1e-5, functools.partial(progress, "Cross-validating"))
    scores = np.asarray(problem.evaluator(lanes)(lane.space.vectors(found.point)[0]).held_out)
    best = grid[int(np.argmax(np.nan_to_num(scores, nan=-np.inf).reshape(len(grid), _FOLDS).sum(axis=1)))]
    return Lane(lane.space, l1=best[0], l2=best[1])


def _boundary_notes(space: Space, vector: Floats) -> list[str]:
    p, notes = space.layout.split(vector), []
    for name, piece in (("drift_cov", "drift_root"), ("diffusion", "diffusion"), ("noise", "noise")):
        free = space.axes[space.layout.slices[piece].start].free
        if free and not p[piece].any():
            notes.append(f"The best value of {name} is 0.")
    for axis, value in zip(space.axes, vector, strict=True):
        if axis.on_bound(value):
            normal = axis.name == "dof" and value > 1
            notes.append(
                "The units share one diffusion, so dof is left out."
                if normal
                else f"{axis.name} is at the end of the range searched, {value:.4g}. The fit may be "
                "following a single jump, so backtest it before trusting its forecasts."
            )
    return notes
