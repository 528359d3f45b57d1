"""A parameter is declared once, on its field. Checks, fitting, training, saving and summaries read that."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from .arrays import is_traced, parameter

Numbers = Any
"""A parameter: given as a number, a list or an array, and kept as an array."""

Domain = Literal["real", "non-negative", "positive", "covariance", "rising", "weights"]


@dataclasses.dataclass(frozen=True)
class Scales:
    """The sizes of a fleet's readings in the user's units, and rough parameters from their moments."""

    youngest: float
    oldest: float
    step: float  # The mean time between readings.
    rise: float  # The typical change over a unit's history.
    typical: float  # The geometric mean of the positive values.
    has_zero: bool
    diffusion: float
    noise: float
    centre: np.ndarray  # Of the covariates, as is `spread`.
    spread: np.ndarray
    units: int
    readings: int  # Those that enter the likelihood.

    @property
    def span(self) -> float:
        return self.oldest - self.youngest

    @property
    def age(self) -> float:
        return max(abs(self.oldest), abs(self.youngest))


class Search(NamedTuple):
    """Where a fit starts a parameter, a change in it that matters, and its range, in the user's units."""

    starts: tuple[float, ...]
    size: float = 1.0
    bounds: tuple[float, float] | None = None
    logarithmic: bool = False


class Parameter(NamedTuple):
    """A parameter's declaration: `scale: Array = Parameter("Its meaning", "positive").field()`.

    Attributes:
        meaning: What it is, in words for the report.
        domain: "real", "positive", "non-negative" or "covariance". It is checked, and fits keep to it.
        level, time: Its unit, as powers of the units of the level and of time.
        search: How to fit it, from the data's scales. Without one, `fit` starts from its value.
        axes: How many of its last axes are its own. Any others are units.
        size: A change in it that matters to training, from its owner. By default, its own size.
        trained: Whether a fit or training may move it.
        since: The file format that added it. It is then saved only where it is set.
    """

    meaning: str
    domain: Domain = "real"
    level: float = 0.0
    time: float = 0.0
    search: Callable[[Scales], Search] | None = None
    axes: int = 0
    size: Callable[[Any], Any] | None = None
    trained: bool = True
    since: int | None = None

    def field(self, **options: Any) -> Any:
        """The field that holds it.

        Args:
            options: Those of `dataclasses.field`. The default may be None.
        """
        optional = options.get("default", 0) is None

        def convert(value: Any) -> Any:
            return None if optional and value is None else parameter(value)

        return eqx.field(converter=convert, metadata={"parameter": self}, **options)


def declared(owner: Any) -> dict[str, Parameter]:
    """The parameters of a module or of its class, by name."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}


def _is_covariance(matrix: np.ndarray) -> bool:
    if matrix.ndim < 2 or matrix.shape[-1] == 1 or matrix.shape[-1] != matrix.shape[-2]:
        return bool(np.all(matrix >= 0))
    variance = np.diagonal(matrix, axis1=-2, axis2=-1)
    size = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = matrix / size[..., :, None] / size[..., None, :]
    symmetric = np.allclose(correlation, np.swapaxes(correlation, -1, -2), atol=1e-5)
    return symmetric and bool(np.all(variance >= 0) and np.all(np.linalg.eigvalsh(correlation) > -1e-5))


_DOMAINS: dict[Domain, tuple[str, Callable[[np.ndarray], Any]]] = {
    "real": ("finite", np.isfinite),
    "non-negative": ("finite and at least 0", lambda x: x >= 0),
    "positive": ("finite and above 0", lambda x: x > 0),
    "covariance": ("finite, symmetric and positive semi-definite", _is_covariance),
    "rising": ("finite and rising", lambda x: np.diff(np.ravel(x)) > 0),
    "weights": ("at least 0 and sum to 1", lambda x: (x >= 0) & (abs(x.sum() - 1) < 1e-5)),
}


def require(name: str, value: Any, domain: Domain) -> None:
    """Check a parameter whose numbers are at hand. Traced ones pass, and fail later as NaN."""
    if value is None or is_traced(value):
        return
    numbers = np.asarray(value)
    rule, holds = _DOMAINS[domain]
    if not (np.all(np.isfinite(numbers)) and np.all(holds(numbers))):
        raise ValueError(f"{name} must be {rule}; got {np.array2string(numbers, threshold=8)}")


def check_parameters(*owners: Any) -> None:
    for owner in owners:
        for name, declaration in declared(owner).items():
            require(name, getattr(owner, name), declaration.domain)


def _shown(value: Any) -> str:
    if not isinstance(value, np.ndarray | jax.Array) or is_traced(value):
        return repr(value)
    digits: Any = {"float_kind": "{:.6g}".format}
    return " ".join(np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=digits).split())


class Declared(eqx.Module):
    """A module that prints its numbers, and can be copied with changes."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            changes: New values, by name.

        Returns:
            The copy, which is checked as a new one is.
        """
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        fields = sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
        values = {field.name: getattr(self, field.name) for field in fields}
        shown = [f"{name}={_shown(value)}" for name, value in values.items() if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"


class Checked(Declared):
    """A module whose parameters are held to their domains when it is made."""

    def __check_init__(self) -> None:
        check_parameters(self)


def measured(
    meaning: str, domain: Domain = "real", axes: int = 0, since: int | None = None, **options: Any
) -> Numbers:
    """The field of a number that training leaves alone. One that a later format added is optional."""
    if since is not None:
        options["default"] = None
    return Parameter(meaning, domain, axes=axes, trained=False, since=since).field(**options)


def unit_shape(owner: Any) -> tuple[int, ...]:
    """The leading axes along which a module's parameters differ from unit to unit."""
    shapes = [(np.shape(getattr(owner, name)), one.axes) for name, one in declared(owner).items()]
    return np.broadcast_shapes(*(shape[: max(len(shape) - axes, 0)] for shape, axes in shapes))
