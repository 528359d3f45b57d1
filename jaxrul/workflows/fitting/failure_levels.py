"""The law of the level at failure: one normal, or two where there are two fault modes.

Limits are at the levels of the units that failed, and above those of the rest. Each level has an error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask

_LEAST_IN_CLUSTER = 4


class Clusters(NamedTuple):
    """Two normals of one standard deviation."""

    low: float
    high: float
    p_high: float
    sd: float
    gain: float  # In log-likelihood, over one normal.


def _standardised(levels: Floats, variances: Floats, failed: Mask) -> tuple[Floats, Floats, float, float]:
    centre = levels[failed].mean()
    size = np.sqrt(levels[failed].var() + variances[failed].mean()) or 1e-9 * (abs(centre) or 1.0)
    return (levels - centre) / size, variances / size**2 + 1e-12, centre, size


def _log_likelihoods(levels: Floats, variances: Floats, failed: Mask, mean: float, sd: float) -> Floats:
    from scipy.special import log_ndtr

    total = np.sqrt(sd**2 + variances)
    z = (levels - mean) / total
    return np.where(failed, -z * z / 2 - np.log(total), log_ndtr(-z))


def _minimised(loss: Callable[[Floats], float], start: list[float]) -> Floats:
    from scipy.optimize import minimize

    return minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}).x


def censored_normal(levels: Floats, variances: Floats, failed: Mask) -> tuple[float, float]:
    """The likeliest mean and standard deviation."""
    levels, variances, centre, size = _standardised(levels, variances, failed)
    mean, sd = _minimised(
        lambda theta: -_log_likelihoods(levels, variances, failed, *theta).mean(), [0.0, 1.0]
    )
    return centre + size * mean, size * abs(sd)


def censored_clusters(levels: Floats, variances: Floats, failed: Mask) -> Clusters | None:
    """The likeliest two normals, if they have two modes and beat one normal by more than BIC asks."""
    from scipy.special import expit, log_expit

    count = int(failed.sum())
    if count < 3 * _LEAST_IN_CLUSTER:
        return None
    levels, variances, centre, size = _standardised(levels, variances, failed)
    data = (levels, variances, failed)
    ended = levels[failed]
    if not ended.min() < 0 < ended.max():
        return None

    def loss(theta: Floats) -> float:
        low, high, odds, sd = theta
        first = log_expit(-odds) + _log_likelihoods(*data, low, sd)
        second = log_expit(odds) + _log_likelihoods(*data, high, sd)
        return -float(np.logaddexp(first, second).mean())

    found = _minimised(loss, [ended[ended < 0].mean(), ended[ended >= 0].mean(), 0.1, 0.5])
    low, high, odds, sd = found
    gain = -len(levels) * loss(found) - _log_likelihoods(*data, *censored_normal(*data)).sum()
    in_high = int(np.sum(ended > (low + high) / 2))
    # Two normals have two modes only if their means are over two standard deviations apart.
    apart = high - low > 2 * np.sqrt(sd**2 + variances[failed].mean())
    if min(in_high, count - in_high) < _LEAST_IN_CLUSTER or not apart or 2 * gain < 3 * np.log(count):
        return None
    return Clusters(centre + size * low, centre + size * high, float(expit(odds)), size * abs(sd), gain)


def short_of_limit(levels: Floats, variances: Floats, start: float) -> Mask:
    """Which of these levels at failure are of sudden failures, which fall evenly from the start to the limit.

    None are, unless a normal with such a part beats both one normal and two by more than BIC asks.
    """
    from scipy.special import log_expit

    failed = np.ones(len(levels), bool)
    if len(levels) < 2 * _LEAST_IN_CLUSTER:
        return ~failed
    clusters = censored_clusters(levels, variances, failed)
    levels, variances, centre, size = _standardised(levels, variances, failed)
    data = (levels, variances, failed)
    # On the scale of `_log_likelihoods`, which leaves out the normal's constant.
    even = np.log(2 * np.pi) / 2 - np.log(levels.max() - min((start - centre) / size, levels.min()))

    def parts(theta: Floats) -> tuple[Floats, Floats]:
        mean, sd, odds = theta
        sudden = np.where(levels < mean, log_expit(odds) + even, -np.inf)
        return log_expit(-odds) + _log_likelihoods(*data, mean, sd), sudden

    found = _minimised(
        lambda theta: -np.logaddexp(*parts(theta)).mean(), [np.quantile(levels, 0.75), 0.2, -1]
    )
    wear, sudden = parts(found)
    gain = np.logaddexp(wear, sudden).sum() - _log_likelihoods(*data, *censored_normal(*data)).sum()
    price = np.log(len(levels)) / 2  # Of a parameter.
    short = sudden > wear
    wins = gain > 3 * price and gain + price > (clusters.gain if clusters else 0.0)
    return short & (wins and np.sum(~short) >= _LEAST_IN_CLUSTER)
