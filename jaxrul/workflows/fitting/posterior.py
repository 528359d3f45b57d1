"""Draws from a posterior whose prior is standard normal, and its marginal likelihood.

Laplace's approximation proposes them. Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006) then tempers
that proposal into the posterior, which matters where a variance may be 0 or a shape is poorly known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .lbfgs import curvature, minimise

PARTICLES = 512
_TAIL_DOF = 5.0  # Of the Student-t proposal.
_MOVES = 4  # Metropolis steps after each resampling.
_MOST_STAGES = 40
_NUDGE = 1e-5

LogLikelihood = Callable[[Floats], Floats]
"""From a row of parameters for each draw to its log-likelihood."""

Loss = Callable[[Floats], tuple[Floats, Floats]]
"""From such rows to the negative log-likelihoods and their gradients."""


class Laplace(NamedTuple):
    mode: Floats
    root: Floats  # R, with R·Rᵀ the covariance.
    log_evidence: float


class Posterior(NamedTuple):
    draws: Floats  # (draw, parameter), of equal weight.
    log_evidence: float


def laplace(loss: Loss, starts: Floats) -> Laplace:
    """The normal approximation at the highest mode that these starts lead to."""

    def with_prior(points: Floats) -> tuple[Floats, Floats]:
        value, gradient = loss(points)
        return value + np.sum(points**2, axis=1) / 2, gradient + points

    found = minimise(with_prior, starts, 150, 1e-2)
    best = int(np.argmin(found.loss))
    mode = found.point[best]
    hessian = curvature(lambda points: with_prior(points)[1], mode, _NUDGE * np.eye(len(mode))) / _NUDGE**2
    precisions, axes = np.linalg.eigh(np.nan_to_num(hessian))
    precisions = np.maximum(precisions, 1.0)  # No direction is taken to be less known than it is a priori.
    return Laplace(mode, axes / np.sqrt(precisions), float(-found.loss[best] - np.log(precisions).sum() / 2))


def _next_step(log_ratios: Floats, most: float) -> float:
    """The largest rise in temperature, in halvings of `most`, that keeps a third of the effective sample."""
    from scipy.special import softmax

    steps = most * 0.5 ** np.arange(0, 30, 0.5)
    effective = 1 / np.sum(softmax(steps[:, None] * log_ratios, axis=1) ** 2, axis=1)
    return float(steps[np.argmax(np.append(effective[:-1] >= len(log_ratios) / 3, True))])


def sample_posterior(log_likelihood: LogLikelihood, near: Laplace, random: np.random.Generator) -> Posterior:
    from scipy.special import gammaln, logsumexp, softmax

    size = len(near.mode)
    power = (_TAIL_DOF + len(near.mode)) / 2
    # Points are in the coordinates that make Laplace's approximation standard. Both densities omit 2π.
    constant = gammaln(power) - gammaln(_TAIL_DOF / 2) - size / 2 * np.log(_TAIL_DOF / 2)
    constant -= np.linalg.slogdet(near.root)[1]

    def log_densities(points: Floats) -> Floats:
        """Two rows: that of the proposal, and the log of the posterior's ratio to it."""
        proposal = constant - power * np.log1p(np.sum(points**2, axis=1) / _TAIL_DOF)
        draws = near.mode + points @ near.root.T
        posterior = log_likelihood(draws) - np.sum(draws**2, axis=1) / 2
        return np.stack([proposal, np.where(np.isfinite(posterior), posterior - proposal, -1e300)])

    points = random.normal(size=(PARTICLES, size))
    points /= np.sqrt(random.chisquare(_TAIL_DOF, (PARTICLES, 1)) / _TAIL_DOF)
    densities = log_densities(points)
    temperature = 0.0
    log_evidence = 0.0
    for stage in range(_MOST_STAGES):
        left = 1 - temperature
        step = left if stage == _MOST_STAGES - 1 else _next_step(densities[1], left)
        temperature += step
        log_evidence += float(logsumexp(step * densities[1]) - np.log(PARTICLES))  # pyright: ignore[reportOperatorIssue]
        kept = resampled(softmax(step * densities[1]), PARTICLES)
        points = points[kept]
        densities = densities[:, kept]
        for _ in range(_MOVES):
            # Differences between particles have the scale and the correlations of their target.
            jumps = points[random.permutation(PARTICLES)] - points[random.permutation(PARTICLES)]
            moved = points + jumps * random.uniform(0, 2 / np.sqrt(size), (PARTICLES, 1))
            there = log_densities(moved)
            taken = np.log(random.random(PARTICLES)) < np.array([1, temperature]) @ (there - densities)
            points = np.where(taken[:, None], moved, points)
            densities = np.where(taken, there, densities)
        if step == left:
            break
    return Posterior(near.mode + points @ near.root.T, log_evidence)


def resampled(weights: Floats, count: int) -> np.ndarray:
    """`count` indices in order, each as often as its weight calls for. The weights sum to 1."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count)
