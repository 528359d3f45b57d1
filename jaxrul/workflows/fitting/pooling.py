"""Partial pooling of groups' mean rates: a normal hierarchical model, integrated over its spread."""

from typing import NamedTuple, cast

import numpy as np

from ..arrays import Floats, Indices

_SIGNIFICANCE = 0.05
_PRIOR_SPREAD = 0.5  # The scale of the half-normal prior on the spread between groups, over the mean rate.
_SPREADS = 2.5 * np.linspace(0.0, 1.0, 201)[1:] ** 2
_ROUNDS = 8
_LOG_RANGE = 9.0  # Of the spread within groups.


class Pooled(NamedTuple):
    """Rates, and variances of their errors, in the units of the estimates that were pooled."""

    mean: float  # Of the groups' rates.
    rates: Floats
    variances: Floats
    new_variance: float  # Of the rate of a group that has not been seen.
    others: Floats  # For each unit, its group's rate as the other units show it,
    other_variances: Floats  # and the variance of that.
    differ: bool  # By the F test of a weighted analysis of variance.


def pool(rates: Floats, variances: Floats, groups: Indices) -> Pooled:
    """Pool units' rates, which vary within a group in proportion to its mean.

    Args:
        rates: An estimate from each unit's own readings, on a scale where the fleet's is about 1.
        variances: Those of their errors.
        groups: Each unit's, numbered from 0 with no gaps. One has two units or more.
    """
    means = np.ones(groups.max() + 1)
    differ = _differ(rates, _weights(rates, variances, groups, means), groups)
    for _ in range(_ROUNDS - 1):
        means = _pooled(rates, variances, groups, means, differ).rates
    return _pooled(rates, variances, groups, means, differ)


def _pooled(rates: Floats, variances: Floats, groups: Indices, means: Floats, differ: bool) -> Pooled:
    """One round, in which these group means set the units' weights."""
    weights = _weights(rates, variances, groups, means)
    precisions, totals = (np.bincount(groups, one).astype(np.float64) for one in (weights, weights * rates))
    probabilities, centres, centre_variances = _hyperposterior(totals / precisions, 1 / precisions)
    means, errors = _posterior(probabilities, centres, centre_variances, totals, precisions)

    mean = float(probabilities @ centres)
    new_variance = float(probabilities @ (_SPREADS**2 + centre_variances + (centres - mean) ** 2))
    left = np.maximum(precisions[groups] - weights, 0.0) + 1 / new_variance
    others = (totals[groups] - weights * rates + mean / new_variance) / left
    return Pooled(mean, means, errors, new_variance, others, 1 / left, differ)


def _residual_squares(rates: Floats, weights: Floats, groups: Indices) -> float:
    means = np.bincount(groups, weights * rates) / np.bincount(groups, weights)
    return float(weights @ (rates - means[groups]) ** 2)


def _weights(rates: Floats, variances: Floats, groups: Indices, means: Floats) -> Floats:
    """Each unit's precision, with the spread within groups that Paule and Mandel's equation gives."""
    from scipy.optimize import brentq

    def weights(log_spread: float) -> Floats:
        return 1 / (variances + np.exp(2 * log_spread) * np.maximum(means[groups], 0.05) ** 2)

    def excess(log_spread: float) -> float:
        return _residual_squares(rates, weights(log_spread), groups) - (len(rates) - len(means))

    if excess(-_LOG_RANGE) <= 0:
        return weights(-_LOG_RANGE)
    return weights(
        _LOG_RANGE if excess(_LOG_RANGE) >= 0 else cast(float, brentq(excess, -_LOG_RANGE, _LOG_RANGE))
    )


def _differ(rates: Floats, weights: Floats, groups: Indices) -> bool:
    from scipy.special import fdtrc

    between = int(groups.max())
    if not between:
        return False
    within = _residual_squares(rates, weights, groups)
    freedom = len(rates) - between - 1
    explained = _residual_squares(rates, weights, 0 * groups) - within
    return bool(fdtrc(between, freedom, explained / between / max(within / freedom, 1e-12)) < _SIGNIFICANCE)


def _hyperposterior(means: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The probability of each of `_SPREADS`, and given it the mean and variance of the groups' centre."""
    precisions = 1 / (_SPREADS[:, None] ** 2 + variances)
    total = precisions.sum(axis=1)
    centres = precisions @ means / total
    misfit = np.sum(precisions * (means - centres[:, None]) ** 2 - np.log(precisions), axis=1) + np.log(total)
    logs = -(misfit + (_SPREADS / _PRIOR_SPREAD) ** 2) / 2 + np.log(np.gradient(_SPREADS))
    probabilities = np.exp(logs - logs.max())
    return probabilities / probabilities.sum(), centres, 1 / total


def _posterior(
    probabilities: Floats, centres: Floats, centre_variances: Floats, totals: Floats, precisions: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of each group's rate."""
    prior = 1 / _SPREADS[:, None] ** 2
    means = (totals + prior * centres[:, None]) / (precisions + prior)
    variances = 1 / (precisions + prior) + (prior / (precisions + prior)) ** 2 * centre_variances[:, None]
    mean = probabilities @ means
    return mean, probabilities @ (variances + (means - mean) ** 2)
