"""What a fit learns about the readings rather than the wear. `Scorer` uses it, and bare kernels do not."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np

from ..life.first import MOST_CORRELATION
from ..parameters import Checked, Numbers, measured
from .cycle import Cycle


class UsualSteps(Checked):
    """The robust step scale: how readings usually change from one to the next, in the user's units.

    The change over a time Δt has mean slope·Δt and variance noise² + diffusion²·Δt + (slope_sd·Δt)².
    """

    slope: Numbers = measured("The mean change for each unit of time")
    slope_sd: Numbers = measured("How that differs between units and ages", "non-negative")
    diffusion: Numbers = measured("The scatter that grows with time", "non-negative")
    noise: Numbers = measured("The scatter of a step of no length", "non-negative")
    jump: Numbers = measured("The largest lasting jump that is wear", "non-negative", default=0.0)
    firsts: Numbers = measured("The range of units' starting levels, if known", axes=1, default=())
    setback: Numbers = measured(
        "The share of the scatter in steps against the slope", "positive", default=1.0
    )
    noisy: Numbers = measured("1 if readings never repeat unless their sensor is stuck", default=0.0)
    wander: Numbers = measured(
        "A long-run diffusion, which files of format 3 have and nothing uses", "non-negative", since=3
    )
    held: Numbers = measured("How long a value is held from row to row, where it is", "positive", since=3)
    resolution: Numbers = measured("The step of the rounding, where readings are coarse", "positive", since=4)
    outrun: Numbers = measured(
        "1 if most units outran the fitted model, so that a change point is no news", since=4
    )
    interpolated: Numbers = measured(
        "Where rows are interpolated: the last digit of the values, and 1 if lines were drawn against rows",
        axes=1,
        since=4,
    )
    repair: Numbers = measured("The mean size of repairs, where they recur", "positive", since=5)

    def stretched(self, misses: Any) -> Any:
        """Departures from a trend, with those against the slope enlarged as far as they are rarer."""
        return (
            misses if self.setback == 1 else np.where(misses * self.slope < 0, misses / self.setback, misses)
        )

    def sd(self, elapsed: Any) -> Any:
        """The standard deviation of the change over this time."""
        return np.sqrt(self.noise**2 + elapsed * (self.diffusion**2 + elapsed * self.slope_sd**2))


class Season(Checked):
    """The periodic part of the readings: waves that all units share, and a cycle that each has on its own.

    The waves follow the calendar, with time counted from 1970 UTC. There may be none.
    """

    days: Numbers = measured("Each wave's period, in days", "positive", 1)
    cosines: Numbers = measured("The size of each wave's cosine", axes=1)
    sines: Numbers = measured("The size of each wave's sine", axes=1)
    cycle: Cycle | None = eqx.field(default=None, metadata={"since": 5})

    def __check_init__(self) -> None:
        if self.days.ndim != 1 or not self.days.shape == self.cosines.shape == self.sines.shape:
            raise ValueError("a season needs a cosine and a sine for each period")

    @property
    def is_dated(self) -> bool:
        """Whether it has waves, and so needs the readings' dates."""
        return len(self.days) > 0

    def __call__(self, days: Any) -> Any:
        """The sum of the waves at these instants, in days since 1970."""
        return self.swing(np, days)

    def swing(self, xp: ModuleType, days: Any) -> Any:
        """The same, worked out by NumPy or by `jax.numpy`."""
        total = 0.0 * days
        for wave in range(len(self.days)):
            angle = 2 * np.pi / self.days[wave] * days
            total = total + self.cosines[wave] * xp.cos(angle) + self.sines[wave] * xp.sin(angle)
        return total


class LearntLimit(Checked):
    """The law of the level at which units fail, as known failures show it, in the user's units.

    It is normal. With two fault modes it is a mixture of two normals, which the first two fields summarise.
    """

    level: Numbers = measured("The level at which the average unit fails")
    spread: Numbers = measured("How that differs between units, with the doubt about it", "non-negative")
    low: Numbers = measured("The lower of two levels at which units fail", since=4)
    high: Numbers = measured("The higher of those", since=4)
    p_high: Numbers = measured("The share of units that fail at the higher", "non-negative", since=4)
    cluster_spread: Numbers = measured("The spread about either", "non-negative", since=4)

    def __check_init__(self) -> None:
        if len({one is None for one in (self.low, self.high, self.p_high, self.cluster_spread)}) > 1:
            raise ValueError("two clusters need all of low, high, p_high and cluster_spread")
        if isinstance(self.p_high, np.ndarray) and np.any(self.p_high > 1):
            raise ValueError("p_high must be at most 1")


class ThresholdBound(Checked):
    """The furthest threshold that a model was chosen for: offset + factor·(the unit's starting level)."""

    offset: Numbers = measured("In the user's units")
    factor: Numbers = measured("0 for a level, and 1 for an amount of wear")


class FitSize(Checked):
    """How much the fit had to learn from."""

    lives: Numbers = measured("The number of lives, whole or not", "positive")


class Dependence(Checked):
    """How the parts of a system wear together."""

    correlation: Numbers = measured("That of the normal scores of two parts' lives", "non-negative")

    def __check_init__(self) -> None:
        if isinstance(self.correlation, np.ndarray) and np.any(self.correlation > MOST_CORRELATION):
            raise ValueError(f"correlation must be at most {MOST_CORRELATION}")


GROUP_COVARIATES = GROUP_RATE, GROUP_VARIANCE = "group rate", "group variance"


class Groups(Checked):
    """The mean rates of batches, sites or makes, as multiples of the average group's."""

    column: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    rates: Numbers = measured("Each group's rate, partially pooled", "positive", 1)
    errors: Numbers = measured("The standard error of each", "non-negative", 1)
    spread: Numbers = measured("The standard deviation of a new group's rate", "non-negative")
    absorbed: Numbers = measured("The squared relative error that is part of drift_cov", "non-negative")

    def __check_init__(self) -> None:
        if not self.rates.shape == self.errors.shape == (len(set(self.labels)),) == (len(self.labels),):
            raise ValueError("groups need distinct labels, and a rate and an error for each")

    def covariates(self, labels: Iterable[Any]) -> dict[str, Any]:
        """The covariates of units in these groups, as `Scorer.step` takes them. A group may be new."""
        known = {label: place for place, label in enumerate(self.labels)}
        places = np.array([known.get(str(label), -1) for label in labels], np.int64)
        rates = np.append(self.rates, 1.0)[places]
        errors = np.append(self.errors, self.spread)[places]
        variances = np.maximum((errors / rates) ** 2 - self.absorbed, 0.0)
        return {GROUP_RATE: np.log(rates), GROUP_VARIANCE: variances}
