"""The kinds that `auto` weighs, fitted side by side as settings of one trend, so that they compile once."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.trends import Exponential, Growth, Linear, Power, QuickGrowth
from ..arrays import Floats, Indices, Mask
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..fitting.data import box_cox_obstacle, lay_out, measure
from ..fitting.layout import Layout
from ..fitting.lbfgs import minimise
from ..fitting.objective import Outcome
from ..fitting.plan import Plan
from ..fitting.search import Objective, Problem, build_model, outcome_at, user_units
from ..fitting.space import Space
from .samples import Split
from .settings import SETTINGS
from .uncertainty import Estimate, hidden_diffusion

_TREND_PARAMETERS = {"linear": 0, "power": 1, "exponential": 1, "run-in": 2, "late onset": 2}


class Option(NamedTuple):
    name: str
    growth: str  # linear, power, exponential, curve, run-in or late onset.
    free: tuple[str, ...] = ("drift_cov", "noise")
    logarithmic: bool = False  # Whether the trend is that of the log of the reading.

    @property
    def in_family(self) -> bool:
        """Whether `CandidateFitter` fits it. The others become a `Curve`."""
        return self.growth in ("linear", "power", "exponential")

    def family_plan(self, covariates: tuple[str, ...]) -> Plan:
        held = {
            "linear": {"exponent": 1.0, "rate": 0.0},
            "power": {"rate": 0.0},
            "exponential": {"exponent": 0.0},
        }
        fixed = held[self.growth] | ({"box_cox": 0.0} if self.logarithmic else {})
        return Plan(QuickGrowth(1.0, 0.0), frozenset(self.free), fixed, covariates)

    def n_parameters(self, covariates: int) -> int:
        return 2 + len(self.free) + _TREND_PARAMETERS[self.growth] + covariates

    def for_one_unit(self) -> "Option":
        return self._replace(free=tuple(name for name in self.free if name != "drift_cov"))

    def own_model(self, family: Wiener) -> Wiener:
        """A fit of the family's trend, with this option's own in its place."""
        trend = family.trend
        if not isinstance(trend, Growth):
            return family
        own = {"linear": Linear(), "power": Power(trend.exponent), "exponential": Exponential(trend.rate)}
        return family.replace(trend=own[self.growth])


_BOX_COX = ("drift_cov", "noise", "box_cox")
OPTIONS = (
    Option("plain", "linear", ()),
    Option("linear", "linear"),
    Option("box-cox", "linear", _BOX_COX),
    Option("plain power", "power", ()),
    Option("power", "power"),
    Option("exponential", "exponential"),
)
"""From simple to elaborate. The plain ones have neither noise nor differences in drift."""

EXTRAPOLATING_OPTIONS = (
    Option("log-linear", "linear", logarithmic=True),  # Each unit grows at its own exponential rate.
    Option("run-in", "run-in"),
    Option("late onset", "late onset"),
    Option("log late onset", "late onset", logarithmic=True),
)
"""For a young fleet or a lone unit. Where most units have failed, their measured curve shows the shape."""

CURVES = (Option("plain curve", "curve", ()), Option("curve", "curve", ("drift_cov",)))
"""The fleet's own mean path."""


def inverse_root(information: Floats) -> Floats:
    """R with R·Rᵀ the pseudo-inverse. Rounding can make the precision of a term barely seen negative."""
    precisions, axes = np.linalg.eigh(information)
    seen = precisions > 1e-10 * max(precisions[-1], 0.0)
    return axes[:, seen] / np.sqrt(precisions[seen])


def options_for(steps: int, whole: Fleet, covariates: int, split: Split) -> list[Option]:
    """Those that so many `steps` are enough for, and that suit the `whole` fleet."""
    positive = box_cox_obstacle(whole) is None
    aged = whole.times.min() >= 0
    positive &= whole.thresholds is None or bool(whole.thresholds.min() > 0)
    growing = positive and whole.values.min() > 0 and split.sign > 0

    def suits(option: Option) -> bool:
        count = option.n_parameters(covariates)
        if steps < (count + 1 if split.lone else SETTINGS.readings_per_parameter * count):
            return False
        if whole.lengths.max() < 3:  # Two readings show no shape.
            return option.name == "linear"
        if "box_cox" in option.free:  # Its likelihood follows the scatter, so it must pass validation.
            return positive and not split.lone
        if option.logarithmic and not growing:
            return False
        if option.growth == "power":
            return aged
        return option.in_family or not covariates

    plain, *others = OPTIONS + EXTRAPOLATING_OPTIONS * split.extrapolates
    return [plain, *filter(suits, [one.for_one_unit() if split.lone else one for one in others])]


class CandidateFitter:
    """Fits options to a fleet, and again with each fold left out."""

    def __init__(
        self, options: list[Option], fleet: Fleet, folds: Indices, covariates: tuple[str, ...], has_zero: bool
    ) -> None:
        self.options = options
        devices = Devices()
        scales = measure(fleet, covariates, devices)
        blocks = lay_out(fleet, covariates, scales, devices, folds.astype(float))
        self.problem = Problem(blocks, scales, devices, 4)
        layout = Layout([option.family_plan(covariates) for option in OPTIONS])
        scales = replace(scales, has_zero=has_zero)
        self.spaces = [Space(option.family_plan(covariates), layout, scales) for option in options]

    def search(self, report: Callable[[float], None]) -> tuple[Floats, Mask, list[Estimate | None]]:
        """Each option's best coordinates from two starts, whether its search converged, and its estimate."""
        objectives = [Objective(space) for space in self.spaces]
        starts = np.concatenate([self.problem.best_starts(objective, 2, 40) for objective in objectives])
        found = minimise(
            self.problem.loss([objective for objective in objectives for _ in range(2)]),
            starts,
            100,
            1e-3,
            report,
        )
        best = 2 * np.arange(len(objectives)) + np.argmin(found.loss.reshape(-1, 2), axis=1)
        return found.point[best], found.converged[best], self._estimates(objectives, found.point[best])

    def refit(
        self, thetas: Floats, folds: int, report: Callable[[float], None]
    ) -> list[list[Estimate | None]]:
        """From those coordinates, each option's estimates with each fold left out."""
        objectives = [Objective(space, fold) for space in self.spaces for fold in range(folds)]
        starts = [space.loosened(theta) for space, theta in zip(self.spaces, thetas, strict=True)]
        found = minimise(self.problem.loss(objectives), np.repeat(starts, folds, axis=0), 25, 1e-2, report)
        estimates = self._estimates(objectives, found.point)
        return [estimates[at : at + folds] for at in range(0, len(objectives), folds)]

    def _estimates(self, objectives: list[Objective], thetas: Floats) -> list[Estimate | None]:
        """The model at each point, or None where the likelihood is not finite."""
        vectors = np.concatenate(
            [
                objective.space.vectors(theta[None])[0]
                for objective, theta in zip(objectives, thetas, strict=True)
            ]
        )
        outcomes = self.problem.evaluator(objectives)(vectors)
        return [
            self._estimate(objective.space, vectors[i], outcome_at(outcomes, i))
            for i, objective in enumerate(objectives)
        ]

    def _estimate(self, space: Space, vector: Floats, outcome: Outcome) -> Estimate | None:
        if not all(np.all(np.isfinite(part)) for part in (outcome.loss, outcome.drift, outcome.information)):
            return None
        pieces = user_units(space, vector, outcome)
        scales = self.problem.scales
        try:
            model = self.options[self.spaces.index(space)].own_model(build_model(space, pieces, scales))
        except ValueError:
            return None
        factor = model.box_cox_scale ** -(model.box_cox or 0.0) / np.asarray(outcome.to_scaled)[:1]
        root = np.asarray(factor)[:, None] * inverse_root(outcome.information)
        return Estimate(
            model,
            np.squeeze(root @ root.T),
            float(outcome.log_likelihood),
            hidden_diffusion(scales.units, scales.readings, scales.step),
            "drift_cov" not in space.plan.free,
        )
