"""Runs the optimiser on the likelihood, and turns its answers into models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from ...kernels.parameters import Scales
from ...kernels.processes.effects import LogLinear
from ...kernels.processes.wiener import MOST_DOF, Wiener
from ..arrays import Floats
from ..batching.devices import Devices
from .data import Block
from .layout import Layout
from .lbfgs import Minimum, curvature, minimise
from .objective import LEAST_DIFFUSION, NORMAL_DOF, Outcome, Sizes, Switches, evaluate
from .space import SPREADS, Space

_NUDGE = 1e-4
_NEAR_ZERO = 0.3  # A standard deviation whose coordinate is smaller is tried at 0.


class Objective(NamedTuple):
    """What one search minimises: a plan's loss, with a fold left out and penalties."""

    space: Space
    held_out: int = -1
    l1: float = 0.0
    l2: float = 0.0
    profile: bool = True

    def switches(self) -> Switches:
        plan = self.space.plan
        flags = (self.profile and "drift" not in plan.fixed, plan.uses("dof"), plan.uses("box_cox"))
        numbers = (float(self.held_out), float(self.l1), float(self.l2))
        return Switches(
            *map(np.asarray, ([axis.in_user_units for axis in self.space.axes], *flags, *numbers))
        )


@dataclass(frozen=True)
class Problem:
    """Data on devices. Objectives go `width` at a time, so that any number of them compiles once."""

    blocks: tuple[Block, ...]
    scales: Scales
    devices: Devices
    width: int
    _latest: dict[bytes, Outcome] = field(default_factory=dict, init=False)

    def _evaluate(self, layout: Layout, vectors: Floats, switches: Switches) -> Outcome:
        """A search ends on a point that it has just tried, so the latest answer is kept."""
        key = b"".join(array.tobytes() for array in (vectors, *switches))
        if key not in self._latest:
            sizes = Sizes(*(np.asarray(getattr(self.scales, name)) for name in Sizes._fields))
            self._latest.clear()
            self._latest[key] = evaluate(layout, vectors, switches, self.blocks, sizes, self.devices)
        return self._latest[key]

    def evaluator(self, objectives: Sequence[Objective]) -> Callable[[Floats], Outcome]:
        """A function from one parameter vector for each objective to their outcomes, in NumPy."""
        layout = objectives[0].space.layout
        count = len(objectives)
        batches = np.resize(np.arange(count), (-(-count // self.width), self.width))
        every = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(objective.switches() for objective in objectives)
        )
        switches = [jax.tree.map(lambda leaf, rows=rows: leaf[rows], every) for rows in batches]
        seen: dict[int, tuple[Floats, Outcome]] = {}

        def run(vectors: Floats) -> Outcome:
            for index, rows in enumerate(batches):
                # A batch whose searches have all ended is not worked out again.
                if index not in seen or not np.array_equal(seen[index][0], vectors[rows]):
                    seen[index] = vectors[rows], self._evaluate(layout, vectors[rows], switches[index])
            columns = zip(*(outcome for _, outcome in seen.values()), strict=True)
            return Outcome(*(np.concatenate(column)[:count] for column in columns))

        return run

    def loss(self, objectives: Sequence[Objective]) -> Callable[[Floats], tuple[Floats, Floats]]:
        """A function from one row of coordinates for each objective to the losses and their gradients."""
        run = self.evaluator(objectives)
        groups: dict[Space, list[int]] = {}
        for index, objective in enumerate(objectives):
            groups.setdefault(objective.space, []).append(index)

        def function(thetas: Floats) -> tuple[Floats, Floats]:
            vectors = np.empty_like(thetas)
            slopes = np.empty_like(thetas)
            for space, rows in groups.items():
                vectors[rows], slopes[rows] = space.vectors(thetas[rows])
            outcome = run(vectors)
            gradient = np.where(slopes != 0, np.nan_to_num(outcome.gradient, nan=np.inf), 0.0)
            return outcome.loss, gradient * slopes

        return function

    def best_starts(self, objective: Objective, count: int, most: int = 256) -> Floats:
        """The `count` likeliest starts; if there are fewer, they recur with noise and diffusion traded."""
        starts = objective.space.starts(most)
        if len(starts) > count:
            losses = np.nan_to_num(self.loss([objective] * len(starts))(starts)[0], nan=np.inf)
            return starts[np.argsort(losses, kind="stable")[:count]]
        chosen = np.resize(starts, (count, starts.shape[1]))
        lean = np.resize([1.0, 0.3, 2.0, 0.6], count)[np.arange(count) // len(starts)][:, None]
        slices = objective.space.layout.slices
        chosen[:, slices["diffusion"]] *= lean
        chosen[:, slices["noise"]] /= lean
        return chosen

    def search(
        self, objective: Objective, report: Callable[[float], None], tolerance: float = 1e-9
    ) -> Minimum:
        """The best of `width` searches."""
        found = minimise(
            self.loss([objective] * self.width),
            self.best_starts(objective, self.width),
            600,
            tolerance,
            report,
        )
        # Of searches that reach the same optimum, prefer one that knows it has.
        best = [int(np.argmin(found.loss - 1e-6 * found.converged))]
        return Minimum(found.point[best], found.loss[best], found.converged[best])

    def polish(
        self, objective: Objective, pilot: "Problem", theta: Floats, report: Callable[[float], None]
    ) -> Minimum:
        """Go on from the optimum of a sample, in coordinates that the sample's curvature makes round."""
        theta = objective.space.loosened(theta)
        free = np.flatnonzero([axis.free for axis in objective.space.axes])
        sample_loss = pilot.loss([objective] * (2 * len(free)))
        hessian = np.eye(len(theta))
        hessian[np.ix_(free, free)] = (
            curvature(lambda points: sample_loss(points)[1], theta, _NUDGE * hessian[free]) / _NUDGE**2
        )
        stiffness, axes = np.linalg.eigh(np.nan_to_num(hessian))
        stiffness = np.maximum(np.abs(stiffness) * self.scales.readings / pilot.scales.readings, 1.0)
        # One unit is ten standard errors, about as far as the sample's optimum can be from the fleet's.
        basis = 10 * axes / np.sqrt(stiffness)
        loss = self.loss([objective])

        def rounded(point: Floats) -> tuple[Floats, Floats]:
            value, gradient = loss(theta + point @ basis.T)
            return value / 100, gradient @ basis / 100

        found = minimise(rounded, np.zeros((1, len(theta))), 300, 1e-6, report, patience=1)
        return Minimum(theta + found.point @ basis.T, found.loss * 100, found.converged)

    def settle(self, objective: Objective, theta: Floats) -> tuple[Floats, Outcome]:
        """The parameter vector, with exactly 0 for each standard deviation that is no better than 0."""
        space = objective.space
        run = self.evaluator([objective])
        vector = space.vectors(theta[None])[0]
        dof = space.layout.slices["dof"].start
        if space.axes[dof].free and vector[0, dof] > MOST_DOF / 10:
            vector[0, dof] = NORMAL_DOF
        outcome = run(vector)
        for index, axis in enumerate(space.axes):
            if axis.free and axis.name in SPREADS and abs(theta[index]) < _NEAR_ZERO:
                simpler = vector.copy()
                simpler[0, index] = 0.0
                tried = run(simpler)
                if tried.loss[0] <= outcome.loss[0] + 1e-8:
                    vector = simpler
                    outcome = tried
        return vector[0], outcome_at(outcome, 0)


def outcome_at(outcome: Outcome, index: int) -> Outcome:
    return Outcome(*(column[index] for column in outcome))


def user_units(space: Space, vector: Floats, outcome: Outcome) -> dict[str, Floats]:
    """The pieces of a parameter vector in the user's units, with the profiled drift."""
    factor = np.asarray(outcome.to_scaled)
    scaled = np.where([axis.in_user_units for axis in space.axes], vector * factor, vector)
    slices = space.layout.slices
    scaled[slices["drift"]] = outcome.drift
    if "diffusion" not in space.plan.fixed:
        scaled[slices["diffusion"]] = np.hypot(scaled[slices["diffusion"]], LEAST_DIFFUSION)
    held = [axis.in_user_units for axis in space.axes]
    return space.layout.split(np.where(held, vector, scaled / factor))


def build_model(space: Space, pieces: dict[str, Floats], scales: Scales) -> Wiener:
    plan = space.plan
    layout = space.layout
    power = float(pieces["box_cox"][0]) if plan.uses("box_cox") else None
    dof = float(pieces["dof"][0])
    # Far from 1, y^ν would lose its digits beside the 1 that T subtracts from it.
    lossy = power is not None and abs(power * np.log(scales.typical)) > 10
    held = any(np.any(plan.fixed.get(name, 0.0)) for name in ("drift", "drift_cov", "diffusion", "noise"))
    reference = scales.typical if lossy and not held else 1.0
    shrink = reference ** -(power or 0.0)
    root = layout.root(pieces["drift_root"]) * shrink
    effect = LogLinear(plan.covariates, pieces["effect"] / scales.spread, scales.centre)
    return Wiener(
        drift=np.squeeze(pieces["drift"]) * shrink,
        diffusion=abs(pieces["diffusion"][0]) * shrink,
        drift_cov=np.squeeze(root @ root.T),
        noise=abs(pieces["noise"][0]) * shrink,
        trend=layout.trend(pieces["shape"]),
        dof=dof if plan.uses("dof") and dof < NORMAL_DOF else None,
        box_cox=power,
        box_cox_scale=reference,
        start=plan.start,
        effect=effect if plan.covariates else None,
    )
