"""From a point estimate to a model that allows for its own error."""

from typing import NamedTuple

import numpy as np

from ...kernels.processes import Wiener
from ..data.buckets import Floats
from ..data.fleet import Fleet
from ..data.observed import ends

_BEND = 1.4  # In a bend, the pace grows by this many times itself over as much wear as a typical unit has.
_LEAST_WORN = 0.02  # The share of the way that a unit counts as having gone.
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


def on_scale(model: Wiener, values: Floats) -> Floats:
    """The model's transform in NumPy, which spares a compilation."""
    from scipy.special import boxcox

    return values if model.box_cox is None else boxcox(values / model.box_cox_scale, model.box_cox)


def bent(model: Wiener, fleet: Fleet, sign: int) -> Wiener:
    """The same wear so far, and from now on a bend that has not yet shown."""
    assert fleet.thresholds is not None
    (first, last), limits = on_scale(model, ends(fleet, fleet.values)), on_scale(model, fleet.thresholds)
    worn = max(np.median(sign * (last - first)), _LEAST_WORN * np.median(np.abs(limits - first)))
    return model.replace(bend=_BEND / worn)
