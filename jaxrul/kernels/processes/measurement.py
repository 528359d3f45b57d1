"""How a reading follows from other columns: the operating condition, or many sensors."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np

from ..parameters import Checked, Numbers, measured
from .sensor_faults import SensorModel


class Condition(Checked):
    """Columns that move a reading at once and reversibly. The wear is the reading at their `reference`.

    With u = log(c/reference), or c − reference for a column that is not `logarithmic`, the effect is
    Σ linear·u + quadratic·u². It is added to the reading, or if it is `multiplicative`, to its logarithm.
    """

    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    reference: Numbers = measured("The usual value of each", axes=1)
    logarithmic: Numbers = measured("1 for a column that acts through its logarithm", axes=1)
    linear: Numbers = measured("Each one's coefficient", axes=1)
    quadratic: Numbers = measured("That of its square", axes=1)
    multiplicative: Numbers = measured("1 if the effect is a factor")
    seen: Numbers = measured("The least and the greatest of each in the fit", axes=2)

    def __check_init__(self) -> None:
        columns = self.reference, self.logarithmic, self.linear, self.quadratic
        if {one.shape for one in columns} != {(len(self.names),)} or self.seen.shape != (2, len(self.names)):
            raise ValueError("a condition needs a reference, coefficients and a range for each name")

    def departures(self, xp: ModuleType, columns: Mapping[str, Any]) -> list[Any]:
        """u for each column, by NumPy or by `jax.numpy`. It is NaN where a logarithm cannot be taken."""
        found = []
        for at, name in enumerate(self.names):
            logarithmic = self.logarithmic[at] > 0
            reference = self.reference[at]
            ratio = columns[name] / xp.where(logarithmic, reference, 1.0)
            logarithm = xp.where(ratio > 0, xp.log(xp.where(ratio > 0, ratio, 1.0)), xp.nan)
            found.append(xp.where(logarithmic, logarithm, columns[name] - reference))
        return found

    def moved(self, xp: ModuleType, values: Any, columns: Mapping[str, Any], way: float) -> Any:
        """Values taken from the reference to these conditions, or with a `way` of −1, back."""
        terms = enumerate(self.departures(xp, columns))
        effect = way * sum(u * (self.linear[at] + self.quadratic[at] * u) for at, u in terms)
        # A NaN must not reach a product, or gradients turn NaN.
        known = xp.isfinite(effect) & xp.isfinite(values)
        values = xp.where(known, values, 0.0)
        effect = xp.where(known, effect, 0.0)
        factor = xp.exp(self.multiplicative * effect)
        return xp.where(known, values * factor + (1 - self.multiplicative) * effect, xp.nan)


class Sensors(Checked):
    """A health index of several sensors, which reaches 1 at failure.

    Each sensor is standardised by a regression on the conditions, at the nearest of a few operating points.
    The index is the mean of several `HealthIndex` networks of the results, once any sensor that is not
    `sound` is left out.
    """

    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    conditions: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    spreads: Numbers = measured("The standard deviation of each condition", "positive", 1)
    points: Numbers = measured("The operating points, as rows of conditions", axes=2)
    coefficients: Numbers = measured("At each point: the sensors' means, then their slopes", axes=3)
    scales: Numbers = measured("At each point, the sensors' standard deviations", "positive", 2)
    life: Numbers = measured("The mean life, which is the networks' unit of time", "positive")
    weights: Numbers = measured("Each network's parameters, end to end", axes=2)
    importance: Numbers = measured("Each sensor's share of the change in the index", "non-negative", 1)
    sound: SensorModel | None = eqx.field(default=None, metadata={"since": 5})

    def __check_init__(self) -> None:
        shape = len(self.scales), 1 + len(self.conditions), len(self.names)
        if self.coefficients.shape != shape or self.importance.shape != shape[2:]:
            raise ValueError("sensors need coefficients and an importance for each name")
        if self.sound is not None and self.sound.noise.shape != shape[2:]:
            raise ValueError("sensors need a sensor model of as many as there are names")

    def nearest(self, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of conditions: the operating point, and 1 followed by the standardised offsets from it."""
        distances = [np.sum(((conditions - point) / self.spreads) ** 2, axis=1) for point in self.points]
        places = np.argmin(distances, axis=0)
        offsets = (conditions - self.points[places]) / self.spreads
        return places, np.column_stack([np.ones(len(places)), offsets])

    def standardised(self, sensors: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """Rows of sensors without the effect of their conditions, in standard deviations."""
        places, terms = self.nearest(conditions)
        scores = np.empty_like(sensors)
        for place, (coefficients, scales) in enumerate(zip(self.coefficients, self.scales, strict=True)):
            rows = places == place
            scores[rows] = (sensors[rows] - terms[rows] @ coefficients) / scales
        return scores
