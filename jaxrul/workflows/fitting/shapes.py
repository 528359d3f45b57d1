"""Bayesian model averaging over the shapes that a population's wear may have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import Floats
from ..batching.padding import padded
from ..errors import InputError
from ..progress import Progress
from .population import PARAMETERS, Design, Form, log_likelihoods, losses
from .posterior import laplace, sample_posterior

_STARTS = 4
_BATCH = 128
_NEGLIGIBLE = 7.0  # A shape whose log evidence is so far below the best, by Laplace, is not sampled.


class Shape(NamedTuple):
    """The form of the mean path."""

    trend: str
    logarithmic: bool = False  # Whether it is that of the log of the reading.

    def __str__(self) -> str:
        return self.trend + " in the log of the reading" * self.logarithmic


SHAPES = (
    Shape("linear"),
    Shape("power"),
    Shape("exponential"),
    Shape("run-in"),
    Shape("late onset"),
    Shape("linear", logarithmic=True),
    Shape("power", logarithmic=True),
)


class Study(NamedTuple):
    """The readings of a test or a fleet, in the user's units, and what is known of them beforehand."""

    design: Design
    sign: int
    start: float | None = None  # The known mean level at age 0,
    exact_start: bool = False  # and whether every unit has just that.
    fanning: bool = True

    @property
    def is_destructive(self) -> bool:
        return self.design.values.shape[1] == 1


class Scale(NamedTuple):
    """From the user's units to those in which wear goes up by about 1 from about 0."""

    logarithmic: bool
    origin: float
    size: float  # Negative where wear goes down.

    def level(self, value: Any) -> Any:
        with np.errstate(divide="ignore"):
            return ((np.log(np.maximum(value, 0.0)) if self.logarithmic else value) - self.origin) / self.size

    def value(self, level: Any) -> Any:
        value = self.origin + self.size * level
        return np.exp(value) if self.logarithmic else value


class FittedShape(NamedTuple):
    shape: Shape
    scale: Scale
    form: Form
    draws: Floats  # (draw, parameter), from the posterior.
    probability: float


def _scaled(study: Study, shape: Shape) -> tuple[Scale, Form, Design, float]:
    """The study on a shape's own scale, and the log Jacobian that makes likelihoods comparable."""
    plain = Scale(shape.logarithmic, 0.0, 1.0)
    read = ~np.isnan(study.design.values)
    values = plain.level(study.design.values)
    units = values[read.any(axis=1)]
    firsts = units[:, 0]
    if study.is_destructive:
        size = 3 * firsts.std()
    else:
        size = np.quantile(np.nanmax(units, axis=1) - np.nanmin(units, axis=1), 0.9) or np.ptp(values[read])
    origin = np.median(firsts) if study.start is None else plain.level(study.start)
    scale = Scale(shape.logarithmic, float(origin), float(study.sign * size))
    trends = (shape.trend == name for name in ("power", "exponential", "run-in", "late onset"))
    start_range = 0.0 if study.exact_start else max(1.0, 3 * firsts.std() / size)
    # Along a line or a power, a quicker clock is the same as a higher rate.
    own_clocks = shape.trend not in ("linear", "power") and not study.is_destructive
    form = Form(*map(np.asarray, (*trends, study.fanning, own_clocks, study.start is None, start_range)))
    design = study.design._replace(
        values=scale.level(study.design.values), bounds=study.sign * study.design.bounds
    )
    exact = values[read & (design.bounds == 0)]
    return scale, form, design, -len(exact) * np.log(size) - shape.logarithmic * exact.sum()


def _in_batches(function: Any, size: int, form: Form, design: Design) -> Callable[[Floats], Any]:
    """The kernel as a function of any number of rows, which go `size` at a time so that it compiles once."""

    def run(rows: Floats) -> Any:
        found = [
            function(padded(rows[at : at + size], size), form, design) for at in range(0, len(rows), size)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)

    return run


def fit_shapes(study: Study, shapes: tuple[Shape, ...], progress: Progress) -> list[FittedShape]:
    """Those shapes that the readings allow, likeliest first. A priori a line is as likely as the rest."""
    from scipy.special import softmax

    starts = np.zeros((_STARTS, PARAMETERS + study.design.stresses.shape[-1]))
    starts[:, 1] = 1 / 3  # Wear of 1.
    starts[:, 2] = np.linspace(-1.2, 1.2, _STARTS)  # The shape's own parameter.
    problems = [_scaled(study, shape) for shape in shapes]
    modes = []
    for index, (_, form, design, jacobian) in enumerate(problems):
        progress("Fitting shapes", index / len(shapes) / 2)
        mode = laplace(_in_batches(losses, _STARTS, form, design), starts)
        modes.append(mode._replace(log_evidence=mode.log_evidence + jacobian))
    best = max(mode.log_evidence for mode in modes)
    if not np.isfinite(best):
        raise InputError("No shape gives these readings a finite likelihood. Look for wild values.")

    line_odds = np.log(max(len(shapes) - 1, 1))
    found = []
    evidence = []
    random = np.random.default_rng(0)
    for index, (shape, mode, (scale, form, design, jacobian)) in enumerate(
        zip(shapes, modes, problems, strict=True)
    ):
        progress("Fitting shapes", (1 + index / len(shapes)) / 2)
        if mode.log_evidence > best - _NEGLIGIBLE:
            posterior = sample_posterior(_in_batches(log_likelihoods, _BATCH, form, design), mode, random)
            found.append((shape, scale, form, posterior.draws))
            evidence.append(posterior.log_evidence + jacobian + line_odds * (shape == Shape("linear")))
    fitted = [
        FittedShape._make((*one, float(share))) for one, share in zip(found, softmax(evidence), strict=True)
    ]
    return sorted(fitted, key=lambda one: -one.probability)
