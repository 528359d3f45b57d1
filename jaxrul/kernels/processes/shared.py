"""One form for many models, in which the kind is data. Small fleets then share their compiled programs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..parameters import Numbers, Parameter
from ..trends import EXPONENT, RATE, Curve, Elementary, Exponential, Linear, Power
from ..vectorised import fast_log
from .wiener import Wiener

CURVE_POINTS = 26


class Growth(Elementary):
    """t^exponent·exp(rate·t), which is a line, a power or an exponential as its parameters are held."""

    exponent: Numbers = EXPONENT._replace(domain="non-negative").field()
    rate: Numbers = RATE.field()

    def value(self, t: Array) -> Array:
        curved = jnp.exp(self.exponent * fast_log(jnp.where(t > 0, t, 1.0)) + self.rate * t)
        return jnp.where((t > 0) | (self.exponent == 0), curved, t)

    def increment(self, t: Array, step: Array) -> Array:
        near = step < t
        growth = self.exponent * jnp.log1p(step / jnp.where(near, t, jnp.inf)) + self.rate * step
        now = self.value(t)
        return jnp.where(near | (self.exponent == 0), now * jnp.expm1(growth), self.value(t + step) - now)


class SharedTrend(Curve):
    """A `Curve` where `measured` is 1, and otherwise a `Growth`."""

    growth: Growth  # pyright: ignore[reportGeneralTypeIssues]
    measured: Numbers = Parameter("1 for the curve", trained=False).field()

    def __call__(self, t: Any) -> Array:
        return jnp.where(self.measured > 0, super().__call__(t), self.growth(t))

    def increment(self, t: Array, step: Array) -> Array:
        now, later = super().__call__(jnp.stack(jnp.broadcast_arrays(t, t + step)))
        return jnp.where(self.measured > 0, later - now, self.growth.increment(t, step))


class SharedWiener(Wiener):
    """A Wiener model with a `SharedTrend`, every option of its lives, and a switch for its transform."""

    transformed: Numbers = Parameter("1 where the transform is on", trained=False).field(default=1.0)

    def transform(self, value: Any) -> Array:
        return jnp.where(self.transformed > 0, super().transform(value), value)

    def untransform(self, level: Any) -> Array:
        return jnp.where(self.transformed > 0, super().untransform(level), level)

    def takes(self, value: Array) -> Array:
        return super().takes(value) | (self.transformed == 0)


def growth_of(trend: Any) -> Growth | None:
    if type(trend) not in (Linear, Power, Exponential):
        return None
    return Growth(getattr(trend, "exponent", float(type(trend) is Linear)), getattr(trend, "rate", 0.0))


def shared_form(model: Any) -> Any:
    """The model as a `SharedWiener`, or as it is if it has no such form."""
    if type(model) is not Wiener or model.dof is not None or model.start is not None:
        return model
    if growth := growth_of(model.trend):
        trend = SharedTrend(np.arange(CURVE_POINTS), np.arange(CURVE_POINTS), growth, 0.0)
    elif type(model.trend) is Curve and len(model.trend.ages) == CURVE_POINTS:
        trend = SharedTrend(model.trend.ages, model.trend.values, Growth(1.0, 0.0), 1.0)
    else:
        return model
    fields: Any = {field.name: getattr(model, field.name) for field in dataclasses.fields(Wiener)}
    fields.update({name: 0.0 for name in ("margin", "skew", "bend") if fields[name] is None})
    fields.update(
        drift=np.reshape(model.drift, 1), drift_cov=np.reshape(model.drift_cov, (1, 1)), trend=trend
    )
    fields["box_cox"] = 1.0 if model.box_cox is None else model.box_cox
    return SharedWiener(**fields, transformed=float(model.box_cox is not None))
