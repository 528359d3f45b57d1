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
from ..data.observed import positions, steps
from ..data.sampling import spread_sample
from ..errors import InputError
from ..progress import Progress
from .data import Block, box_cox_obstacle, lay_out, measure, with_start
from .errors import plan_covariance
from .layout import Layout
from .lbfgs import minimise
from .objective import LEAST_DIFFUSION
from .plan import Plan
from .result import STOPPED_SHORT, Fit
from .search import Objective, Problem, build_model, user_units
from .space import Space

Penalty = float | Literal["cv"]

_PILOT_READINGS = 8_000
_PILOT_UNITS = 30
_PENALTIES = (0.0, 0.3, 3.0, 30.0)
_FOLDS = 5
_EXACT = (
    "The readings lie exactly on the trend, so the likelihood has no maximum and intervals have no width."
)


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
    fleet = with_start(fleet, plan.start)
    if plan.start is not None and not plan.uses("noise"):
        # The filter skips a reading at a zero step that has no noise.
        fleet = fleet.where((fleet.times > 0) | (positions(fleet) == 0))
    reason = obstacle(fleet, plan)
    if devices.total(reason is not None):
        raise InputError(reason or "Another process has readings that this kind cannot take.")
    scales = measure(fleet, plan.covariates, devices)
    space = Space(plan, Layout([plan], penalised=l1 != 0), scales)
    problem, pilot = _problems(fleet, space, scales, devices)

    objective = Objective(space, l1=0.0 if l1 == "cv" else l1, l2=0.0 if l2 == "cv" else l2)
    if isinstance(plan.trend, Linear) and not (plan.free or plan.covariates or plan.fixed or l1 or l2):
        theta = _plain_optimum(fleet, space, scales, devices)
        converged = True
    else:
        report = functools.partial(progress, f"Fitting {kind}")
        found = pilot.search(objective, report, 1e-9 if pilot is problem else 1e-3)
        if "cv" in (l1, l2):
            objective = _cross_validate(pilot, objective, found.point[0], l1, l2, progress)
            found = pilot.search(objective, report)
        if pilot is not problem:
            found = problem.polish(objective, pilot, found.point[0], report)
        theta = found.point[0]
        converged = bool(found.converged[0])

    vector, outcome = problem.settle(objective, theta)
    if not np.isfinite(outcome.log_likelihood):
        raise InputError(
            f"The kind {kind!r} gives these readings no finite likelihood. Look for wild values."
        )
    pieces = space.layout.split(vector)
    scatter = np.hypot(pieces["diffusion"][0], pieces["noise"][0])
    exact = "diffusion" not in plan.fixed and scatter < 10 * LEAST_DIFFUSION
    return Fit(
        model=build_model(space, user_units(space, vector, outcome), scales),
        kind=kind,
        log_likelihood=float(outcome.log_likelihood),
        converged=converged and not exact,
        n_parameters=space.n_parameters,
        n_units=scales.units,
        n_readings=scales.readings,
        notes=(_EXACT,) if exact else _boundary_notes(space, vector) + (STOPPED_SHORT,) * (not converged),
        penalties=(objective.l1, objective.l2),
        _errors=functools.partial(plan_covariance, problem, objective, vector, outcome),
    )


def _problems(fleet: Fleet, space: Space, scales: Scales, devices: Devices) -> tuple[Problem, Problem]:
    """The fleet's, and that on which several starts are tried: the same, or for a large fleet a sample's."""

    def blocks(some: Fleet) -> tuple[Block, ...]:
        folds = (np.cumsum(some.lengths > 1) % _FOLDS).astype(float)
        return lay_out(some, space.plan.covariates, scales, devices, folds, space.plan.uses("box_cox"))

    starts = 16 if space.layout.shapes > 1 else 4
    sampled = max(_PILOT_UNITS * starts // 4, _PILOT_READINGS * scales.units // scales.readings)
    if scales.units <= 4 * sampled:
        problem = Problem(blocks(fleet), scales, devices, starts)
        return problem, problem
    sample = spread_sample(fleet, sampled)
    readings = int(devices.total(len(sample.times) - len(sample)))
    pilot = Problem(blocks(sample), replace(scales, readings=readings), devices, starts)
    return Problem(blocks(fleet), scales, devices, 1), pilot


def _plain_optimum(fleet: Fleet, space: Space, scales: Scales, devices: Devices) -> Floats:
    """The closed form: drift = ΣΔx / ΣΔt, and σ² = the mean of (Δx − drift·Δt)² / Δt."""
    dt = steps(fleet, fleet.times)
    dx = steps(fleet, fleet.values)
    drift = np.divide(*devices.total([dx.sum(), dt.sum()]))
    variance = devices.total(np.sum((dx - drift * dt) ** 2 / dt)) / scales.readings
    vector = np.array([axis.starts[0] for axis in space.axes])
    vector[space.layout.slices["diffusion"]] = np.sqrt(variance * scales.step) / scales.rise
    return space.coordinates(vector[None])[0]


def _cross_validate(
    problem: Problem, objective: Objective, theta: Floats, l1: Penalty, l2: Penalty, progress: Progress
) -> Objective:
    """The penalties under which held-out units are likeliest."""
    if problem.scales.units < 2:
        raise InputError(
            "Cross-validation holds out whole units, so it needs two. Give the penalties as numbers."
        )
    grid = list(itertools.product(*(_PENALTIES if weight == "cv" else (weight,) for weight in (l1, l2))))
    objectives = [Objective(objective.space, fold, a, b) for a, b in grid for fold in range(_FOLDS)]
    starts = np.tile(theta, (len(objectives), 1))
    found = minimise(
        problem.loss(objectives), starts, 200, 1e-5, functools.partial(progress, "Cross-validating")
    )
    scores = np.asarray(problem.evaluator(objectives)(objective.space.vectors(found.point)[0]).held_out)
    best = grid[int(np.argmax(np.nan_to_num(scores, nan=-np.inf).reshape(len(grid), _FOLDS).sum(axis=1)))]
    return Objective(objective.space, l1=best[0], l2=best[1])


def _boundary_notes(space: Space, vector: Floats) -> tuple[str, ...]:
    p = space.layout.split(vector)
    notes = []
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
    return tuple(notes)
