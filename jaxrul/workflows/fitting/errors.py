"""The covariance of estimates, from the observed information."""

from collections.abc import Sequence

import numpy as np

from ...kernels.processes import Process
from ..arrays import Floats
from ..batching.backend import double_precision
from .objective import Outcome
from .result import Covariance, named_parameters
from .search import Objective, Problem, build_model, outcome_at, user_units
from .space import SPREADS


@double_precision()
def plan_covariance(problem: Problem, objective: Objective, vector: Floats, outcome: Outcome) -> Covariance:
    """Difference the gradient for the Hessian, and the reported parameters for the delta method."""
    space = objective.space
    drift = objective.space.layout.slices["drift"]
    vector = vector.copy()
    steps = np.zeros(len(vector))
    slopes = space.vectors(space.coordinates(vector[None]))[1][0]
    for index, axis in enumerate(space.axes):
        at_zero = vector[index] == 0 and axis.name in SPREADS
        if axis.free and not at_zero and not axis.on_bound(vector[index]):
            steps[index] = 1e-5 * abs(slopes[index])
    if "drift" not in space.plan.fixed:
        vector[drift] = outcome.drift
        steps[drift] = 1e-3 / np.sqrt(np.maximum(np.diag(outcome.information), 1e-12))
    free = np.flatnonzero(steps)
    if not len(free):
        return Covariance()
    nudged = np.concatenate([vector + np.diag(steps)[free], vector - np.diag(steps)[free]])
    outcomes = problem.evaluator([objective._replace(profile=False)] * len(nudged))(nudged)
    ahead, behind = np.split(np.asarray(outcomes.gradient)[:, free], 2)
    hessian = (ahead - behind) * steps[free] / 2
    models = [
        build_model(space, user_units(space, point, outcome_at(outcomes, i)), problem.scales)
        for i, point in enumerate(nudged)
    ]
    return delta_method((hessian + hessian.T) / 2, models)


def delta_method(hessian: Floats, models: Sequence[Process]) -> Covariance:
    """J·H⁻¹·Jᵀ, from the Hessian along some nudges, and the models one nudge ahead and then one behind."""
    size = np.sqrt(np.abs(np.diag(hessian)))
    if not len(size) or not np.all(np.isfinite(hessian)) or np.any(size == 0):
        return Covariance()
    stiffness, axes = np.linalg.eigh(hessian / size / size[:, None])
    if stiffness[0] <= 1e-9:
        return Covariance()
    reported = [named_parameters(model) for model in models]
    names = np.array(list(reported[0]))
    values = np.array([[named.get(name, np.nan) for name in names] for named in reported])
    slopes = np.subtract(*np.split(values, 2)).T / 2
    root = (slopes / size) @ axes / np.sqrt(stiffness)
    varies = np.linalg.norm(root, axis=1) > 1e-9 * np.abs(values[0])
    return Covariance(tuple(names[varies].tolist()), root[varies] @ root[varies].T)
