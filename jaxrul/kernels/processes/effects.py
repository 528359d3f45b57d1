"""How a unit's covariates change its rate of wear."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import cast, kernel
from ..parameters import Checked, Numbers, Parameter, declared

_BOLTZMANN = 8.617333262e-5  # In eV per kelvin.


class Law(NamedTuple):
    """The scale on which the log of the rate is straight in a stress. `xp` is NumPy or `jax.numpy`."""

    scale: Callable[[Any, Any], Any]
    stress: Callable[[Any, Any], Any]  # The inverse of `scale`.
    least: float  # Every stress is above this.
    coefficient: str  # What the slope is called.


def _arrhenius(zero: float) -> Law:
    return Law(
        lambda xp, x: -1 / (_BOLTZMANN * (x - zero)),
        lambda xp, u: zero - 1 / (_BOLTZMANN * u),
        zero,
        "The activation energy in eV",
    )


LAWS = {
    "log-linear": Law(
        lambda xp, x: x,
        lambda xp, u: u,
        -float("inf"),
        "The change in the log of the rate for one unit of this covariate",
    ),
    "power": Law(lambda xp, x: xp.log(x), lambda xp, u: xp.exp(u), 0.0, "The exponent of the power law"),
    "arrhenius": _arrhenius(-273.15),
    "arrhenius-kelvin": _arrhenius(0.0),
}


class LogLinear(Checked):
    """The effect of a unit's covariates x on its rate: a factor exp(coefficientsᵀ(g(x) − g(centre))).

    Args:
        names: The covariates.
        coefficients: For each, the change in the log of the rate for one unit of g.
        centre: The values at which the factor is 1.
        laws: For each, its g. "log-linear", the default, is x, and "power" is log x. "arrhenius" for °C and
            "arrhenius-kelvin" are −1/kT, which makes the coefficient an activation energy in eV.
        variance: The one of them, if any, that is the factor's own variance over its square. As a model's
            `effect`, it then widens the law of the drift.
    """

    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    coefficients: Numbers = Parameter(LAWS["log-linear"].coefficient, axes=1).field()
    centre: Numbers = Parameter("Where the factor is 1", axes=1, trained=False).field()
    laws: tuple[str, ...] | None = eqx.field(
        static=True, default=None, converter=lambda laws: laws and tuple(laws), metadata={"since": 2}
    )
    variance: str | None = eqx.field(static=True, default=None, metadata={"since": 4})

    def __check_init__(self) -> None:
        for name in declared(self):
            if jnp.shape(getattr(self, name)) != (len(self.names),):
                raise ValueError(f"{name} must have one number for each of {self.names}")
        if self.variance not in (None, *self.names):
            raise ValueError(f"variance must be one of {self.names}")
        if self.laws is not None and (len(self.laws) != len(self.names) or not set(self.laws) <= set(LAWS)):
            raise ValueError(f"laws must have one of {', '.join(LAWS)} for each of {self.names}")

    def law(self, index: int) -> Law:
        """The law of the covariate at this position."""
        return LAWS[self.laws[index] if self.laws else "log-linear"]

    def factor(self, xp: ModuleType, covariates: Any) -> Any:
        """The factor, worked out by NumPy or by `jax.numpy`."""
        scales = [self.law(index).scale for index in range(len(self.names))]
        gaps = (g(xp, covariates[..., i]) - g(xp, self.centre[i]) for i, g in enumerate(scales))
        return xp.exp(sum(gap * self.coefficients[i] for i, gap in enumerate(gaps)))

    @kernel
    def __call__(self, covariates: Float[Array, "... covariate"]) -> Float[Array, "..."]:
        return cast(self, covariates.dtype).factor(jnp, covariates)
