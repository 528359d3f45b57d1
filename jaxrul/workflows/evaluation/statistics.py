"""Tests that scores are independent and standard normal. Each gives None where it cannot tell."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices

LEAST_SCORES = 8
_MOST_FOR_SHAPIRO = 5000  # Royston's approximation of the p-value ends here.
_MOST_LAGS = 10
_SPAN = 4


class Verdict(NamedTuple):
    statistic: float
    p_value: float
    kinds: str  # Which kind to try, for a model that `auto` did not choose.
    meaning: str  # What a failure says.


class Correlogram(NamedTuple):
    """Autocorrelations at lags 1, 2, …, with their variances if the scores are independent."""

    values: Floats
    variances: Floats


def _usable(scores: Floats) -> bool:
    return len(scores) >= LEAST_SCORES and bool(np.ptp(scores) > 1e-9)


def shapiro_wilk(scores: Floats) -> Verdict | None:
    """Whether the scores have a normal shape, whatever their mean and variance."""
    from scipy import stats

    scores = scores[:: -(-len(scores) // _MOST_FOR_SHAPIRO) or 1]
    if not _usable(scores):
        return None
    statistic, p_value = stats.shapiro(scores)
    if stats.kurtosis(scores) > 0:
        meaning = "Large jumps come more often than the model allows, so look for outliers or repairs."
    else:
        meaning = (
            "The forecast errors are not bell-shaped, so look for coarse rounding or for groups of units "
            "that wear differently."
        )
    return Verdict(float(statistic), float(p_value), "the kind 'box-cox'", meaning)


def kolmogorov_smirnov(scores: Floats) -> Verdict | None:
    """Whether the scores are N(0, 1). It is cautious on the data that the model was fitted to."""
    from scipy import stats

    if len(scores) < LEAST_SCORES:
        return None
    statistic, p_value = stats.kstest(scores, "norm")
    bias = scores.mean()
    spread = scores.std()
    # The two terms are about how far a shift and a stretch would each move the CDF.
    shifted = 0.4 * abs(bias)
    stretched = 0.24 * abs(np.log(max(spread, 1e-12)))
    if max(shifted, stretched) < statistic / 2:
        fault = "Forecast errors are not spread as the model says"
        remedy = "look for outliers"
    elif shifted > stretched:
        fault = f"Readings run {'above' if bias > 0 else 'below'} their forecasts"
        remedy = "fit again"
    else:
        fault = f"Forecast errors are {spread:.2g} times the size that the model says"
        remedy = "fit again"
    return Verdict(float(statistic), float(p_value), "the kind 'auto'", f"{fault}, so {remedy}.")


def correlogram(scores: Floats, owners: Indices) -> Correlogram:
    """rₖ = Σ zᵢzᵢ₊ₖ / Σ zᵢ², over the nₖ pairs within units, of variance nₖ/(n(n + 2)). z is centred."""
    values = []
    variances = []
    n = len(scores)
    if _usable(scores):
        centred = scores - scores.mean()
        for lag in range(1, min(_MOST_LAGS, n // 5) + 1):
            paired = owners[lag:] == owners[:-lag]
            if paired.sum() < LEAST_SCORES - 1:
                break
            values.append(np.sum(centred[lag:] * centred[:-lag], where=paired) / (centred @ centred))
            variances.append(paired.sum() / n / (n + 2))
    return Correlogram(np.array(values), np.array(variances))


def ljung_box(lags: Correlogram) -> Verdict | None:
    """Q = Σ rₖ² / Var rₖ against χ². For one unit it is the usual n(n + 2) Σ rₖ²/(n − k)."""
    from scipy import stats

    if not len(lags.values):
        return None
    deviates = lags.values / np.sqrt(lags.variances)
    statistic = float(deviates @ deviates)
    if deviates[np.argmax(np.abs(deviates))] < 0:
        kinds = "a kind with noise, such as 'linear'"
        meaning = (
            "One step tends to undo another, as sensor noise or a cycle would make it. Remove any cycle."
        )
    else:
        kinds = "a curved kind or 'auto'"
        meaning = (
            "Forecast errors come in runs: the trend misses something, or the readings were smoothed or "
            "interpolated."
        )
    return Verdict(statistic, float(stats.chi2.sf(statistic, len(deviates))), kinds, meaning)


def variance_against_step(scores: Floats, steps: Floats, lags: Correlogram) -> Verdict | None:
    """Whether variance grows with the time step as the model says. The statistic is about N(0, 1).

    Where steps differ it is Koenker's score test, √n·corr(z², log step). Where they are all about equal
    it is the variance ratio: a sum of four scores in a row should have four times the variance of one.
    """
    from scipy import stats

    timed = steps > 0
    squares = scores[timed] ** 2
    logs = np.log(steps[timed])
    if not _usable(squares):
        return None
    if np.count_nonzero(np.abs(logs - np.median(logs)) > 0.1) >= max(4, len(logs) // 20):
        statistic = np.sqrt(len(logs)) * np.corrcoef(squares, logs)[0, 1]
    elif len(lags.values):
        values, variances = (column[: _SPAN - 1] for column in lags)
        weights = _SPAN - 1 - np.arange(len(values))
        statistic = weights @ values / np.sqrt(weights**2 @ variances)
    else:
        return None
    if statistic > 0:
        kinds = "a random drift, a curved kind or 'auto'"
        meaning = (
            "Long steps scatter more than the model says, so intervals for distant failures are too narrow."
        )
    else:
        kinds = "a kind with noise, such as 'linear'"
        meaning = (
            "Long steps scatter less than the model says, so intervals for distant failures are too wide."
        )
    return Verdict(float(statistic), float(2 * stats.norm.sf(abs(statistic))), kinds, meaning)
