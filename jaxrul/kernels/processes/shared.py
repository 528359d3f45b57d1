"""One form for many models, in which the kind is data. Small fleets then share their compiled programs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..parameters import Numbers, Parameter
from ..trends import Curve, Growth, SharedTrend, growth_of
from .wiener import Wiener

CURVE_POINTS = 26


class SharedWiener(Wiener):
    """A Wiener model with a `SharedTrend`, every option of its lives, and a switch for its transform."""

    transformed: Numbers = Parameter("1 where the transform is on", trained=False).field(default=1.0)

    def transform(self, value: Any) -> Array:
        return jnp.where(self.transformed > 0, super().transform(value), value)

    def untransform(self, level: Any) -> Array:
        return jnp.where(self.transformed > 0, super().untransform(level), level)

    def _log_value(self, used: Array, reading: Array) -> Array:
        return super()._log_value(used & (self.transformed > 0), reading)

    def _takes(self, value: Array) -> Array:
        return super()._takes(value) | (self.transformed == 0)


def shared_form(model: Any) -> Any:
    """The model as a `SharedWiener`, or as it is if it has no such form."""
    if type(model) is not Wiener or model.dof is not None or model.start is not None:
        return model
    growth = growth_of(model.trend)
    if growth:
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
