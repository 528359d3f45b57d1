"""Standard errors from the observed information."""

import numpy as np

from ..arrays import Floats
from ..batching.backend import double_precision
from .objective import Outcome
from .result import named_parameters
from .search import Objective, Problem, build_model, outcome_at, user_units
from .space import SPREADS


@double_precision()
def standard_errors(
    problem: Problem, objective: Objective, vector: Floats, outcome: Outcome
) -> dict[str, float]:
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
        return {}
    nudged = np.concatenate([vector + np.diag(steps)[free], vector - np.diag(steps)[free]])
    outcomes = problem.evaluator([objective._replace(profile=False)] * len(nudged))(nudged)
    ahead, behind = np.split(np.asarray(outcomes.gradient)[:, free], 2)
    hessian = (ahead - behind) * steps[free] / 2
    hessian = (hessian + hessian.T) / 2
    size = np.sqrt(np.abs(np.diag(hessian)))
    if not np.all(np.isfinite(hessian)) or np.any(size == 0):
        return {}
    stiffness, axes = np.linalg.eigh(hessian / size / size[:, None])
    if stiffness[0] <= 1e-9:
        return {}

    reported = [
        named_parameters(
            build_model(space, user_units(space, point, outcome_at(outcomes, i)), problem.scales)
        )
        for i, point in enumerate(nudged)
    ]
    errors = {}
    for name in reported[0]:
        slope = np.subtract(*np.split(np.array([named.get(name, np.nan) for named in reported]), 2)) / 2
        error = float(np.sqrt(np.sum(((slope / size) @ axes) ** 2 / stiffness)))
        if error > 1e-9 * abs(reported[0][name]):
            errors[name] = error
    return errors
