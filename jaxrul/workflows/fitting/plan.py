"""What to fit: a trend, and which parameters are free."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...kernels.parameters import Parameter, declared, require
from ...kernels.processes import GROWTH_KINDS, Wiener
from ...kernels.trends import Curve, Elementary, Exponential, Linear, Power, Sigmoid, parts
from ..errors import InputError

PARAMETERS = declared(Wiener)
OPTIONAL = ("drift_cov", "noise", "dof", "box_cox")
_LINEAR = ("drift_cov", "noise")
_KINDS: dict[str, tuple[tuple[Any, ...], tuple[str, ...]]] = {
    "plain": ((Linear(),), ()),
    "random-drift": ((Linear(),), ("drift_cov",)),
    "noisy": ((Linear(),), ("noise",)),
    "linear": ((Linear(),), _LINEAR),
    "box-cox": ((Linear(),), (*_LINEAR, "dof", "box_cox")),
    "power": ((Power(1.0),), _LINEAR),
    "exponential": ((Exponential(1.0),), _LINEAR),
    "multimode": ((Sigmoid(1.0, 0.0) + Exponential(1.0), Sigmoid(1.0, 0.0) + Power(1.0)), _LINEAR),
}
KINDS = (*_KINDS, *GROWTH_KINDS, "auto")

MOST_TREND_PARAMETERS = 12
"""A user's trend with more is held as given: networks train better with `TrainableWiener`."""


@dataclass(frozen=True)
class Plan:
    """Attributes:
    free: The optional parameters to estimate. Drift, diffusion and the trend's own are, unless fixed.
    fixed: Values in the user's units.
    seeded: Whether the trend's own values are worth a start.
    """

    trend: Any
    free: frozenset[str]
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    start: float | None = None
    seeded: bool = False

    @property
    def is_straight(self) -> bool:
        return isinstance(self.trend, Linear) and not self.uses("box_cox")

    def uses(self, name: str) -> bool:
        """Whether the model has this optional part at all."""
        held = self.fixed.get(name)
        return name in self.free or (held is not None and (name == "box_cox" or bool(np.any(held))))


class TrendParameter(NamedTuple):
    name: str
    value: float
    declaration: Parameter | None


def is_fitted(part: object) -> bool:
    """Whether a fit moves the numbers of this term of a trend."""
    size = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(part, eqx.is_inexact_array)))
    return not isinstance(part, Curve) and (isinstance(part, Elementary) or size <= MOST_TREND_PARAMETERS)


def trend_parameters(trend: object) -> list[TrendParameter]:
    """Each number that is fitted. A declared name that recurs gets a number, and others are trend[i]."""
    seen = list(PARAMETERS)
    found = []
    for part in filter(is_fitted, parts(trend)):
        for path, leaf in jax.tree.leaves_with_path(eqx.filter(part, eqx.is_inexact_array)):
            field = jax.tree_util.keystr(path, simple=True, separator=".")
            declaration = declared(part).get(field)
            name = f"{field}{seen.count(field) + 1}" if field in seen else field
            seen.append(field)
            for at, value in enumerate(np.ravel(leaf)):
                own = f"{name}[{at}]" if leaf.size > 1 else name
                found.append(
                    TrendParameter(own if declaration else f"trend[{len(found)}]", value, declaration)
                )
    return found


def make_plans(
    kind: str,
    trend: Any,
    free: Iterable[str],
    fixed: Mapping[str, Any],
    covariates: Iterable[str],
    start: float | None,
) -> list[Plan]:
    """The plans of a kind, of which the likeliest is kept."""
    if kind not in _KINDS:
        raise InputError(f"There is no kind {kind!r}. Choose from {', '.join(KINDS)}.")
    trends, estimated = _KINDS[kind]
    free = set(free)
    unknown = free - set(OPTIONAL)
    if unknown:
        raise InputError(f"Cannot free {unknown.pop()!r}. Choose from {', '.join(OPTIONAL)}.")
    both = free & set(fixed)
    if both:
        raise InputError(f"{both.pop()} cannot be both free and fixed.")
    if start is not None and not np.isfinite(start):
        raise InputError(f"The start must be a finite level, not {start}.")
    plans = []
    known = []
    for candidate in trends if trend is None else (trend,):
        names = ["drift", "diffusion", *OPTIONAL, *(one.name for one in trend_parameters(candidate))]
        known += [name for name in names if name not in known]
        if set(fixed) <= set(names):
            _check_fixed(candidate, fixed)
            chosen = frozenset((free | set(estimated)) - set(fixed))
            plans.append(Plan(candidate, chosen, dict(fixed), tuple(covariates), start, trend is not None))
    if not plans:
        wrong = sorted(set(fixed) - set(known) or fixed)
        raise InputError(f"Cannot fix {' with '.join(wrong)}. This model has {', '.join(known)}.")
    return plans


def _check_fixed(trend: Any, fixed: Mapping[str, Any]) -> None:
    """Let the model's own checks judge the values."""
    try:
        for name, value in fixed.items():
            if name not in ("drift", "drift_cov") and np.ndim(value):
                raise ValueError(f"{name} must be one number")
        for name, _, declaration in trend_parameters(trend):
            require(name, fixed.get(name), declaration.domain if declaration else "real")
        own = {name: fixed[name] for name in ("drift", "diffusion", *OPTIONAL) if name in fixed}
        if Wiener(**{"drift": 0.0, "diffusion": 1.0, **own}, trend=trend).shape != ():
            raise ValueError("the parameters must be the same for every unit")
    except (TypeError, ValueError) as error:
        raise InputError(f"Impossible parameter: {error}.") from None
