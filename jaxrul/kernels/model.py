"""The degradation model, and weighted mixtures of it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .arrays import cast, floating, kernel, parameter
from .boxcox import box_cox, inverse_box_cox
from .trends import Curve, Elementary, Linear, Power, parts, term_count, trend_shape

Direction = Literal["up", "down"]


def _optional(value: Any) -> Any:
    return None if value is None else parameter(value)


def _require(name: str, value: Any, rule: str, holds: Callable[[np.ndarray], Any] | None = None) -> None:
    """Check a parameter whose numbers are at hand. Traced ones pass, and fail later as NaN."""
    if value is None or isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return
    numbers = np.asarray(value)
    if not (np.all(np.isfinite(numbers)) and (holds is None or np.all(holds(numbers)))):
        raise ValueError(f"{name} must be {rule}; got {np.array2string(numbers, threshold=8)}")


def _is_covariance(matrix: np.ndarray) -> bool:
    if matrix.ndim == 0 or matrix.shape[-1] == 1:
        return bool(np.all(matrix >= 0))
    variance = np.diagonal(matrix, axis1=-2, axis2=-1)
    if np.any(variance < 0):
        return False
    size = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = matrix / size[..., :, None] / size[..., None, :]
    symmetric = np.allclose(correlation, np.swapaxes(correlation, -1, -2), atol=1e-5)
    return symmetric and bool(np.all(np.linalg.eigvalsh(correlation) > -1e-5))


class LogLinear(eqx.Module):
    """The effect of a unit's covariates x on its drift: a factor exp(coefficientsᵀ(x − centre))."""

    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    coefficients: Float[Array, " covariate"] = eqx.field(converter=parameter)
    centre: Float[Array, " covariate"] = eqx.field(converter=parameter)

    def __check_init__(self) -> None:
        for name in ("coefficients", "centre"):
            if jnp.shape(getattr(self, name)) != (len(self.names),):
                raise ValueError(f"{name} must have one number for each of {self.names}")
            _require(name, getattr(self, name), "finite")

    @kernel
    def __call__(self, covariates: Float[Array, "... covariate"]) -> Float[Array, "..."]:
        effect = cast(self, covariates.dtype)
        return jnp.exp(jnp.sum((covariates - effect.centre) * effect.coefficients, axis=-1))


class Wiener(eqx.Module):
    """X(t) = X(t₀) + λᵀ(f(t) − f(t₀)) + σB(t − t₀), read as T(reading) = X(t) + N(0, γ²).

    Leading axes let any parameter differ from unit to unit.

    Attributes:
        drift: The mean of λ, in level per unit of trend: 0-d or (..., k). Negative for falling values.
        diffusion: σ, in level per √time.
        drift_cov: The covariance of λ between units: 0-d (times the identity) or (..., k, k).
        noise: γ, the standard deviation of a reading, in level.
        trend: f, with k terms.
        dof: Divides σ², γ² and `drift_cov` by a Gamma(dof/2, rate dof/2) variable, drawn once per unit.
        box_cox: ν, which makes T(y) = ((y / box_cox_scale)^ν − 1)/ν. Without it T is the identity.
        box_cox_scale: Keeps the digits of T where y^ν is far from 1.
        start: The known level at age 0, in the user's units. Without it the first reading sets the level.
        margin: How far short of the threshold the level is when the unit fails, on the transformed scale.
            Noisy readings reach a threshold before the level does, and `auto` sets this to allow for it.
        effect: How covariates scale a unit's drift; see `at`.
        direction: The way wear goes, which lives take unless told otherwise.
        time_unit: The unit of age, where times were dates.
    """

    drift: Float[Array, "..."]
    diffusion: Float[Array, "..."]
    drift_cov: Float[Array, "..."]
    noise: Float[Array, "..."]
    trend: Any
    dof: Float[Array, "..."] | None
    box_cox: Float[Array, "..."] | None
    start: Float[Array, "..."] | None
    margin: Float[Array, "..."] | None
    effect: LogLinear | None
    box_cox_scale: float = eqx.field(static=True)
    direction: Direction | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        drift_cov: Any = 0.0,
        noise: Any = 0.0,
        trend: Any = None,
        dof: Any = None,
        box_cox: Any = None,
        *,
        box_cox_scale: float = 1.0,
        start: Any = None,
        margin: Any = None,
        effect: LogLinear | None = None,
        direction: Direction | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.drift, self.diffusion = parameter(drift), parameter(diffusion)
        self.drift_cov, self.noise = parameter(drift_cov), parameter(noise)
        self.trend = Linear() if trend is None else trend
        self.dof, self.box_cox, self.start = _optional(dof), _optional(box_cox), _optional(start)
        self.margin, self.effect, self.box_cox_scale = _optional(margin), effect, float(box_cox_scale)
        self.direction, self.time_unit = direction, time_unit

    def __check_init__(self) -> None:
        k = self.n_terms
        if self.drift.ndim and self.drift.shape[-1] != k:
            raise ValueError(f"drift must be 0-d or (..., {k}) for this trend; got shape {self.drift.shape}")
        if self.drift_cov.ndim and self.drift_cov.shape[-2:] != (k, k):
            raise ValueError(
                f"drift_cov must be 0-d or (..., {k}, {k}) for this trend; got shape {self.drift_cov.shape}"
            )
        _require("drift", self.drift, "finite")
        _require("diffusion", self.diffusion, "finite and at least 0", lambda x: x >= 0)
        _require("noise", self.noise, "finite and at least 0", lambda x: x >= 0)
        _require("drift_cov", self.drift_cov, "finite, symmetric and positive semi-definite", _is_covariance)
        _require("dof", self.dof, "finite and above 0", lambda x: x > 0)
        _require("box_cox", self.box_cox, "finite")
        _require("box_cox_scale", self.box_cox_scale, "finite and above 0", lambda x: x > 0)
        _require("start", self.start, "finite")
        _require("margin", self.margin, "finite")
        for part in parts(self.trend):
            if isinstance(part, Power):
                _require("exponent", part.exponent, "finite and above 0", lambda x: x > 0)
            elif isinstance(part, Curve):
                _require("ages", part.ages, "finite and rising", lambda x: np.diff(x) > 0)
                _require("values", part.values, "finite")
            elif isinstance(part, Elementary):
                for field in dataclasses.fields(part):
                    _require(field.name, getattr(part, field.name), "finite")
        if self.direction is not None:
            direction_sign(self, self.direction)

    @property
    def n_terms(self) -> int:
        """k, the number of trend terms."""
        return term_count(self.trend)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together."""
        scalars = (self.diffusion, self.noise, self.dof, self.box_cox, self.start, self.margin)
        return jnp.broadcast_shapes(
            jnp.shape(self.drift)[:-1],
            jnp.shape(self.drift_cov)[:-2],
            trend_shape(self.trend),
            *(jnp.shape(scalar) for scalar in scalars if scalar is not None),
        )

    def drift_prior(self) -> tuple[Float[Array, "... k"], Float[Array, "... k k"]]:
        """`drift` and `drift_cov` with their term axes, whichever way they were given."""
        k, mean, cov = self.n_terms, jnp.asarray(self.drift), jnp.asarray(self.drift_cov)
        return mean if mean.ndim else jnp.full(k, mean), cov if cov.ndim else jnp.diag(jnp.full(k, cov))

    def replace(self, **changes: Any) -> "Wiener":
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)

    def transform(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """From the user's units to the scale of the level."""
        y = floating(value)
        if self.box_cox is None:
            return y
        return box_cox(*jnp.broadcast_arrays(y / self.box_cox_scale, jnp.asarray(self.box_cox, y.dtype)))

    def untransform(self, level: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """From the scale of the level to the user's units."""
        x = floating(level)
        if self.box_cox is None:
            return x
        power = jnp.asarray(self.box_cox, x.dtype)
        return self.box_cox_scale * inverse_box_cox(*jnp.broadcast_arrays(x, power))

    def failure_level(self, threshold: Float[ArrayLike, "..."], sign: ArrayLike) -> Float[Array, "..."]:
        """The level at which a unit fails, where `sign` is +1 if wear goes up and −1 if it goes down."""
        level = self.transform(threshold)
        return level if self.margin is None else level - sign * jnp.asarray(self.margin, level.dtype)

    def accelerated(self, factor: Float[ArrayLike, "..."]) -> "Wiener":
        """The model of units whose drift λ is `factor` times this one's."""
        scale = floating(factor)
        mean, cov = cast(self.drift_prior(), scale.dtype)
        with jax.numpy_rank_promotion("allow"):
            scaled = (mean * scale[..., None], cov * scale[..., None, None] ** 2)
        return eqx.tree_at(lambda model: (model.drift, model.drift_cov), self, scaled)

    def at(self, covariates: Mapping[str, Any]) -> "Wiener":
        """The model of units with these covariates, by name. Kernels alone take them as `effect.centre`."""
        if self.effect is None:
            return self
        if missing := [name for name in self.effect.names if name not in covariates]:
            raise ValueError(f"the model needs the covariate {missing[0]!r}")
        columns = jnp.broadcast_arrays(*(floating(covariates[name]) for name in self.effect.names))
        return self.replace(effect=None).accelerated(self.effect(jnp.stack(columns, axis=-1)))


class Mixture(eqx.Module):
    """Several models of the same fleet. A forecast is the weighted average of the members' forecasts.

    Readings update each member's state but not the weights, which say how well members forecast far
    ahead, a thing that one-step likelihoods judge badly.
    """

    members: tuple[Wiener, ...]
    weights: Float[Array, " member"]

    def __init__(self, members: Sequence[Wiener], weights: Any) -> None:
        self.members, self.weights = tuple(members), parameter(weights)
        if not self.members or self.weights.shape != (len(self.members),):
            raise ValueError("a mixture needs at least one member, and one weight for each")
        check_weights(self.weights)
        if len({(member.direction, member.time_unit) for member in self.members}) > 1:
            raise ValueError("the members of a mixture must share one direction and one time unit")

    @property
    def direction(self) -> Direction | None:
        return self.members[0].direction

    @property
    def time_unit(self) -> str | None:
        return self.members[0].time_unit

    def at(self, covariates: Mapping[str, Any]) -> "Mixture":
        """The mixture for units with these covariates."""
        return Mixture([member.at(covariates) for member in self.members], self.weights)


Model = Wiener | Mixture


def check_weights(weights: Any) -> None:
    _require("weights", weights, "at least 0 and sum to 1", lambda w: (w >= 0) & (abs(w.sum() - 1) < 1e-5))


def members_of(model: Model) -> tuple[Wiener, ...]:
    return model.members if isinstance(model, Mixture) else (model,)


def direction_sign(model: Model, direction: str | None) -> int:
    """+1 for "up" and −1 for "down". Without a direction: the model's own, or else up."""
    chosen = direction or model.direction or "up"
    if chosen not in ("up", "down"):
        raise ValueError(f'direction must be "up" or "down"; got {chosen!r}')
    return 1 if chosen == "up" else -1
