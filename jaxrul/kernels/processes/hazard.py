"""The rate of failures that come short of the limit."""

from types import ModuleType
from typing import Any

import numpy as np

from ..parameters import Checked, Numbers, measured

_YOUNGEST = 0.02  # Added to ages, as a share of the oldest, which keeps the hazard of a new unit finite.
_KNOTS = 2 * np.linspace(0, 1, 25) ** 2  # In oldest ages.


class Hazard(Checked):
    """rate·(0.02 + age/oldest)^age_power·exp(level_slope·(level − lowest)), for each unit of exposure.

    Beyond the ages and levels that the fit saw, it stays as it is at their edge.
    """

    rate: Numbers = measured("Sudden failures for each unit of time, when old but unworn", "positive")
    age_power: Numbers = measured("The power of age that the hazard follows")
    level_slope: Numbers = measured("The change in the log of the hazard for each unit of the level")
    oldest: Numbers = measured("The greatest age that the fit saw", "positive")
    lowest: Numbers = measured("The least level that it saw")
    highest: Numbers = measured("The greatest")
    failures: Numbers = measured("The sudden failures that it saw, which set the rate's error", "positive")

    @property
    def waits(self) -> Any:
        """The times ahead at which a life takes the hazard."""
        return self.oldest * _KNOTS.astype(self.oldest.dtype)

    def terms(self, xp: ModuleType, age: Any, level: Any) -> tuple[Any, Any]:
        """What `age_power` and `level_slope` multiply, by NumPy or by `jax.numpy`."""
        worn = xp.clip(xp.nan_to_num(level), self.lowest, self.highest) - self.lowest
        return xp.log(_YOUNGEST + xp.clip(age / self.oldest, 0.0, 1.0)), worn

    def at(self, xp: ModuleType, age: Any, level: Any) -> Any:
        """The hazard of units of this age and level, in the user's units."""
        aged, worn = self.terms(xp, age, level)
        return self.rate * xp.exp(self.age_power * aged + self.level_slope * worn)
