"""Maximum likelihood for any process, through its own filter.

`maximum.py` is the faster route for the parameters that it knows, and is tested against this one.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ...kernels.arrays import kernel
from ...kernels.learning.trainable import Bijection, TrainableWiener, bijections, constrained
from ...kernels.parameters import declared
from ...kernels.processes import Process, bare
from ...kernels.readings import Readings
from ..arrays import Floats
from ..batching.backend import double_precision
from ..data.fleet import Fleet
from ..data.rectangles import rectangles
from ..errors import InputError
from .errors import delta_method
from .lbfgs import curvature, minimise
from .result import STOPPED_SHORT, Covariance, Fit

_NUDGE = 1e-4
_FLAT = 1e-4  # A parameter whose offset has less curvature than this has run to a bound, such as 0.


@kernel
def _total(model: Process, times: Floats, values: Floats, covariates: dict[str, Floats]) -> Any:
    return model.at(covariates).log_likelihood(Readings(times, values), None, False).sum()


@kernel
def _loss(start: Process, maps: dict[str, Bijection], offsets: Any, *arrays: Any) -> tuple[Any, Any]:
    loss, gradient = jax.value_and_grad(lambda free: -_total(constrained(start, maps, free), *arrays))(
        offsets
    )
    return loss, ravel_pytree(gradient)[0]


class _Problem:
    """The negative log-likelihood, in the unconstrained offsets of the parameters from `start`."""

    def __init__(self, start: Process, held: Iterable[str], fleet: Fleet) -> None:
        trainable = TrainableWiener(start, held)
        origin, self._unravel = ravel_pytree(trainable)
        self.origin = np.asarray(origin)
        self._start = start
        self._maps = bijections(trainable)
        self._blocks = [arrays for _, *arrays in rectangles(fleet, start.covariates)]

    def model(self, point: Floats) -> Process:
        return jax.tree.map(np.asarray, self._unravel(jnp.asarray(point))())

    def loss(self, points: Floats) -> tuple[Floats, Floats]:
        """Its value and its gradient at each row."""
        losses = np.zeros(len(points))
        gradients = np.zeros_like(points)
        for row, arrays in itertools.product(range(len(points)), self._blocks):
            loss, gradient = _loss(self._start, self._maps, self._unravel(points[row]).offsets, *arrays)
            losses[row] += loss
            gradients[row] += gradient
        return losses, gradients


def maximise(
    start: Process, held: Iterable[str], fleet: Fleet, report: Callable[[float], None] | None = None
) -> tuple[Process, float, bool]:
    """The likeliest model near `start`, its log-likelihood, and whether the search converged."""
    problem = _Problem(start, held, fleet)
    found = minimise(problem.loss, problem.origin[None], 600, 1e-9, report)
    return problem.model(found.point[0]), -float(found.loss[0]), bool(found.converged[0])


@double_precision()
def general_covariance(model: Process, held: Iterable[str], fleet: Fleet) -> Covariance:
    """That of the estimates of a model from `maximise`."""
    problem = _Problem(model, held, fleet)
    nudges = _NUDGE * np.eye(len(problem.origin))
    hessian = curvature(lambda points: problem.loss(points)[1], problem.origin, nudges)
    inner = np.diag(hessian) > _FLAT * _NUDGE**2
    points = problem.origin + np.concatenate([nudges[inner], -nudges[inner]])
    return delta_method(hessian[np.ix_(inner, inner)], [problem.model(point) for point in points])


def fit_process(
    fleet: Fleet, start: Process, fixed: Mapping[str, Any], report: Callable[[float], None]
) -> Fit:
    """Fit a user's process, from its own values and within the domains that it declares."""
    name = type(start).__name__
    unknown = set(fixed) - set(declared(start))
    if unknown:
        raise InputError(f"Cannot fix {min(unknown)!r}. {name} declares {', '.join(declared(start))}.")
    try:
        start = bare(start).replace(**fixed)
    except (TypeError, ValueError) as error:
        raise InputError(f"Impossible parameter: {error}.") from None
    problem = _Problem(start, fixed, fleet)
    if not len(problem.origin):
        raise InputError(f"{name} has nothing left to fit. Declare its parameters with jaxrul.Parameter.")
    if not all(np.isfinite(one).all() for one in problem.loss(problem.origin[None])):
        raise InputError(
            f"At its starting values, {name} gives these readings no finite likelihood or gradient."
        )
    model, likelihood, converged = maximise(start, fixed, fleet, report)
    return Fit(
        model=model,
        kind=name,
        log_likelihood=likelihood,
        converged=converged,
        n_parameters=len(problem.origin),
        n_units=int(np.sum(fleet.lengths > 1)),
        n_readings=len(fleet.times) - int(np.sum(fleet.lengths > 0)),
        notes=() if converged else (STOPPED_SHORT,),
        _errors=functools.partial(general_covariance, model, tuple(fixed), fleet),
    )
