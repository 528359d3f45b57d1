"""From a point estimate to a model that allows for its own error."""

from typing import NamedTuple

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.processes.shared import CURVE_POINTS, growth_of
from ...kernels.trends import Curve
from ..data.buckets import Floats

_BEND = 2.0  # After a bend, the log of the pace grows by this over as long as the fleet has been watched.
_WIDE_VARIANCE = 3.0
UNKNOWN_PACE = 0.25  # The spread of paces where a kind has none of its own, or units are too few to show it.


class Estimate(NamedTuple):
    """A fitted model, and what is known of its error."""

    model: Wiener
    mean_cov: Floats  # The covariance of the estimated mean drift.
    log_likelihood: float
    hidden_diffusion: float = 0.0  # The σ/γ that these readings could not tell from 0.
    hidden_pace: float = 0.0  # The spread of the units' paces, where the fit took them all to be alike.


def with_uncertainty(estimate: Estimate, units: int, readings: int, margin: float, averaged: int) -> Wiener:
    """The model for a new unit, allowing for the error in its estimated mean drift and variances.

    With m units, a Student-t interval for a new unit's drift is wider than the plug-in one by about four
    times the variance of the estimated mean. The other variances get the Student-t factor of n readings.
    `margin` is in standard deviations of the noise, and the estimate is from means of `averaged` readings.
    """
    model, spare = estimate.model, max(readings - 2, 1)
    rough, noise = (1 + 0.93 / (spare - 0.8)) * (readings / spare) ** 0.5, model.noise * averaged**0.5
    return model.replace(
        drift_cov=model.drift_cov
        + (4.0 if units > 1 else 10.0) * estimate.mean_cov
        + (estimate.hidden_pace * model.drift) ** 2,
        diffusion=np.hypot(model.diffusion, model.noise * estimate.hidden_diffusion) * rough,
        noise=noise * rough,
        margin=margin * noise if margin else None,
        skew=1.0,
    )


def widened(model: Wiener) -> Wiener:
    """For a unit unlike the few that were seen."""
    cov, rough = _WIDE_VARIANCE * model.drift_cov + (UNKNOWN_PACE * model.drift) ** 2, _WIDE_VARIANCE**0.5
    return model.replace(drift_cov=cov, diffusion=model.diffusion * rough, noise=model.noise * rough)


def curvature(model: Wiener, age: float) -> float:
    """How fast the log of a line's, a power's or an exponential's pace grows with the log of this age."""
    return float(getattr(model.trend, "rate", 0.0) * age + getattr(model.trend, "exponent", 1.0) - 1)


def bent(model: Wiener, youngest: float, oldest: float) -> Wiener | None:
    """The same wear up to the greatest age seen, and after it a bend that has not yet shown."""
    if (growth := growth_of(model.trend)) is None:
        return None
    span, half = oldest - youngest, CURVE_POINTS // 2
    ages = np.append(
        youngest + span * np.linspace(0, 1, half) ** 2, oldest + span * np.geomspace(0.1, 5, half)
    )
    clock = np.where(ages > oldest, oldest + span * np.expm1(_BEND * (ages - oldest) / span) / _BEND, ages)
    with np.errstate(over="ignore"):
        values = clock**growth.exponent * np.exp(np.minimum(growth.rate * clock, growth.rate * oldest + 40))
    spread = np.maximum(model.drift_cov, (0.1 * model.drift) ** 2)
    return (
        model.replace(trend=Curve(ages, values), drift_cov=spread) if np.abs(values).max() < 1e100 else None
    )
