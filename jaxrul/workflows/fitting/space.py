"""The unconstrained coordinates of one plan's parameters, and where searches start."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.parameters import Scales
from ..arrays import Floats
from .layout import SCALARS, Layout
from .plan import PARAMETERS, Plan, TrendParameter, trend_parameters

SPREADS = ("drift_cov", "diffusion", "noise")
_REACH = 1e6  # A positive parameter that declares no search is sought within this factor of its start.


@dataclass(frozen=True)
class Axis:
    """One parameter as a function of its coordinate θ.

    Unbounded ones are `size`·sinh θ, which passes smoothly through a standard deviation of 0 and is
    logarithmic far from it. Bounded ones follow a sine, so that an optimum on a bound is stationary too.
    """

    name: str
    starts: tuple[float, ...]
    size: float = 1.0
    bounds: tuple[float, float] | None = None
    logarithmic: bool = False
    free: bool = True
    in_user_units: bool = False

    def _range(self) -> tuple[float, float]:
        assert self.bounds is not None
        low, high = np.log(self.bounds) if self.logarithmic else self.bounds
        return (low + high) / 2, (high - low) / 2

    def value(self, theta: Floats) -> tuple[Floats, Floats]:
        """The parameter, and its slope in θ."""
        if not self.free:
            return np.full_like(theta, self.starts[0]), np.zeros_like(theta)
        if self.bounds is None:
            theta = np.clip(theta, -50, 50)
            return self.size * np.sinh(theta), self.size * np.cosh(theta)
        middle, half = self._range()
        angle = theta * self.size / half
        value = middle + half * np.sin(angle)
        slope = self.size * np.cos(angle)
        return (np.exp(value), np.exp(value) * slope) if self.logarithmic else (value, slope)

    def coordinate(self, value: Floats) -> Floats:
        """θ for a value, kept off the bounds, where a search could not move."""
        if not self.free:
            return np.zeros_like(value)
        if self.bounds is None:
            return np.arcsinh(value / self.size)
        middle, half = self._range()
        inner = np.log(np.clip(value, *self.bounds)) if self.logarithmic else value
        return np.arcsin(np.clip((inner - middle) / half, -0.995, 0.995)) * half / self.size

    def on_bound(self, value: float) -> bool:
        if not self.free or self.bounds is None:
            return False
        middle, half = self._range()
        return bool(abs((np.log(value) if self.logarithmic else value) - middle) > half * (1 - 1e-4))


def held(name: str, value: float, in_user_units: bool = False) -> Axis:
    return Axis(name, (float(value),), free=False, in_user_units=in_user_units)


def _trend_axis(parameter: TrendParameter, plan: Plan, scales: Scales) -> Axis:
    name, value, declaration = parameter
    positive = declaration is not None and declaration.domain != "real"
    if name in plan.fixed or (declaration and not declaration.trained):
        return held(name, plan.fixed.get(name, value))
    if declaration and declaration.search:
        starts, size, bounds, logarithmic = declaration.search(scales)
        return Axis(name, (*starts, value) if plan.seeded else starts, size, bounds, logarithmic)
    if not positive:
        return Axis(name, (value,), abs(value) or 1.0)
    start = value or 1.0
    return Axis(name, (start,), 1.0, (start / _REACH, start * _REACH), logarithmic=True)


def _drift_axes(plan: Plan, k: int) -> list[Axis]:
    """The mean drift is never a coordinate: it is profiled out, or held."""
    mean = np.broadcast_to(plan.fixed.get("drift", 0.0), k)
    axes = [held("drift", value, "drift" in plan.fixed) for value in mean]
    cov = np.asarray(plan.fixed.get("drift_cov", 0.0), float)
    cov = cov if cov.ndim else cov * np.eye(k)
    size = np.sqrt(np.diag(cov))
    scale = np.where(size > 0, size, 1.0)
    root = size[:, None] * np.linalg.cholesky(
        np.tril(cov / scale / scale[:, None], -1) * (1 - 1e-12) + np.eye(k)
    )
    for i, j in zip(*np.tril_indices(k), strict=True):
        free = Axis("drift_cov", (0.2 if i == j else 0.0,), 0.1)
        axes.append(free if "drift_cov" in plan.free else held("drift_cov", root[i, j], True))
    return axes


class Axes:
    """Maps between the optimiser's coordinates and a vector of parameters."""

    def __init__(self, axes: list[Axis]) -> None:
        self.axes = axes

    def vectors(self, thetas: Floats) -> tuple[Floats, Floats]:
        """Parameter vectors, and their slopes in the coordinates."""
        both = np.array([axis.value(theta) for axis, theta in zip(self.axes, thetas.T, strict=True)])
        return both[:, 0].T, both[:, 1].T

    def coordinates(self, vectors: Floats) -> Floats:
        return np.stack(
            [axis.coordinate(column) for axis, column in zip(self.axes, vectors.T, strict=True)], axis=1
        )


class Space(Axes):
    """The axes of the vector that `evaluate` takes."""

    def __init__(self, plan: Plan, layout: Layout, scales: Scales) -> None:
        self.plan = plan
        self.layout = layout
        if not plan.uses("noise"):  # Then the scatter is all diffusion.
            scales = replace(
                scales, diffusion=np.hypot(scales.diffusion, scales.noise * (2 / scales.step) ** 0.5)
            )
        super().__init__(_drift_axes(plan, layout.k))
        for name, absent in SCALARS.items():
            declaration = PARAMETERS[name]
            if plan.fixed.get(name) is not None:
                self.axes.append(held(name, plan.fixed[name], True))
            elif (absent is None or name in plan.free) and declaration.search:
                unit = scales.rise**declaration.level * scales.step**declaration.time
                starts, size, bounds, logarithmic = declaration.search(scales)
                self.axes.append(Axis(name, tuple(np.divide(starts, unit)), size / unit, bounds, logarithmic))
            else:
                self.axes.append(held(name, absent or 0.0))
        self.axes += [_trend_axis(one, plan, scales) for one in trend_parameters(plan.trend)]
        self.axes += [Axis(name, (0.0,), 0.3) for name in plan.covariates]

    @property
    def n_parameters(self) -> int:
        return sum(axis.free for axis in self.axes) + self.layout.k * ("drift" not in self.plan.fixed)

    def loosened(self, theta: Floats) -> Floats:
        """A start near θ. A standard deviation at 0, or a parameter on its bound, would never move."""
        theta = self.coordinates(self.vectors(theta[None])[0])[0]
        spreads = [axis.free and axis.name in SPREADS for axis in self.axes]
        return np.where(spreads & (np.abs(theta) < 0.1), 0.1, theta)

    def starts(self, most: int = 256) -> Floats:
        """Every combination of the parameters' starting values, or a fixed sample of them."""
        options = [axis.starts for axis in self.axes]
        if np.prod([float(len(values)) for values in options]) <= most:
            return self.coordinates(np.array(list(itertools.product(*options)), float))
        random = np.random.default_rng(0)
        sample = np.stack([random.choice(values, most) for values in options], axis=1)
        sample[0] = [values[-1] for values in options]
        return self.coordinates(sample.astype(float))
