"""Candidates whose wear is steady after a first phase: a run-in, or a late onset.

The mean path is a line plus a transient. Given the transient's time and the share of noise, it is linear
in its two rates, so it is fitted by generalised least squares on the steps between readings.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.processes.shared import CURVE_POINTS
from ...kernels.trends import ONSET_WIDTH, Curve, before_onset, run_in
from ..arrays import Floats
from ..data import observed
from ..data.fleet import Fleet
from ..preprocessing.whitening import whitened
from .candidates import Option
from .uncertainty import Estimate, hidden_diffusion


class _Transient(NamedTuple):
    """A first phase. Ages are shares of their span, and the steady phase must have shown within it."""

    term: Callable[[Floats, Floats], Floats]
    times: Floats  # Those that are tried.
    knots: Floats  # The ages at which it bends, as multiples of its time.
    speeds_up: bool = False  # Whether wear must be quicker after it.


_BENDING = np.linspace(-1, 1, CURVE_POINTS - 3)
TRANSIENTS = {
    "run-in": _Transient(run_in, np.geomspace(0.005, 0.2, 16), 8 * (0.55 + 0.45 * _BENDING) ** 2),
    "late onset": _Transient(
        before_onset, np.linspace(0.1, 0.9, 33), 1 + ONSET_WIDTH * np.sinh(3.5 * _BENDING), True
    ),
}

_SPREADS = np.append(0.0, np.geomspace(0.03, 1e5, 40))  # The variance of rates, over that of one's estimate.


class _Solution(NamedTuple):
    """The likeliest transient at one share of noise. Ages are shares of their span."""

    log_likelihood: float
    place: int
    rates: Floats  # Of the line and of the transient.
    variance: float  # σ²·(the mean step) + γ².
    drift_cov: float
    mean_cov: float


def _solve(fleet: Fleet, columns: Floats, noise_share: float, speeds_up: bool) -> _Solution:
    """`columns` has the steps of the readings, of age, and of each transient."""
    walk = (1 - noise_share) * columns[:, 1] / columns[:, 1].mean()
    white, log_det = whitened(fleet, columns, walk, noise_share)
    values = white[:, 0]
    line = white[:, 1]
    transients = white[:, 2:]
    overlap = line @ transients / (line @ line)
    own = transients - line[:, None] * overlap
    early = values @ own / np.maximum(np.sum(own**2, axis=0), 1e-12 * (line @ line))
    steady = values @ line / (line @ line) - early * overlap
    paths = line[:, None] * steady + transients * early

    # Each unit follows the path at its own rate, which is integrated out. Axes are (spread, unit, transient).
    heads = fleet.offsets[:-1] - np.arange(len(fleet))
    errors = values[:, None] - paths
    ee, fe, ff = (np.add.reduceat(one, heads) for one in (errors**2, paths * errors, paths**2))
    spreads = _SPREADS[: None if len(fleet) > 1 else 1, None, None] / np.maximum(ff.mean(axis=0), 1e-300)
    inflation = 1 + spreads * ff
    variances = np.sum(ee - spreads * fe**2 / inflation, axis=1) / len(values)
    variances = np.maximum(variances, 1e-14 * np.mean(values**2))
    deviances = len(values) * (np.log(2 * np.pi * variances) + 1) + np.log(inflation).sum(axis=1) + log_det
    if speeds_up:
        deviances[:, np.abs(steady + early) > np.abs(steady)] = np.inf
    at, index = np.unravel_index(np.argmin(deviances), deviances.shape)
    variance = variances[at, index]
    return _Solution(
        log_likelihood=-deviances[at, index] / 2,
        place=int(index),
        rates=np.array([steady[index], early[index]]),
        variance=variance,
        drift_cov=variance * spreads[at, 0, index],
        mean_cov=variance / np.sum(ff[:, index] / inflation[at, :, index]),
    )


def fit_phases(fleet: Fleet, option: Option) -> Estimate | None:
    """The likeliest model with one of the `TRANSIENTS`, or None where the readings show no wear."""
    from scipy.optimize import minimize_scalar
    from scipy.special import expit

    fleet = fleet.select(fleet.lengths > 1)
    log_jacobian = 0.0
    if option.logarithmic:
        fleet = replace(fleet, values=np.log(fleet.values))
        log_jacobian = -fleet.values[observed.positions(fleet) > 0].sum()
    if len(fleet.times) - len(fleet) < 4:
        return None
    changes = observed.steps(fleet, fleet.values)
    if not changes.any():
        return None
    youngest = fleet.times.min()
    span = np.ptp(fleet.times)
    transient = TRANSIENTS[option.growth]
    ages = (fleet.times - youngest) / span
    terms = [ages, *transient.term(ages, transient.times[:, None])]
    columns = np.column_stack([changes, *(observed.steps(fleet, term) for term in terms)])

    def loss(log_odds: float) -> float:
        return min(-_solve(fleet, columns, expit(log_odds), transient.speeds_up).log_likelihood, 1e100)

    search = minimize_scalar(loss, bounds=(-8.0, 14.0), method="bounded", options={"xatol": 0.05})
    noise_share = expit(search.x)  # pyright: ignore[reportAttributeAccessIssue]
    best = _solve(fleet, columns, noise_share, transient.speeds_up)
    if not np.isfinite(best.log_likelihood + best.mean_cov):
        return None
    time = transient.times[best.place]
    step = span * columns[:, 1].mean()
    bending = time * transient.knots
    knots = np.concatenate([[0.0], bending, bending[-1] + np.array([0.5, 1.0])])
    path = best.rates @ [knots, transient.term(knots, time)]
    model = Wiener(
        drift=1.0,
        diffusion=np.sqrt(best.variance * (1 - noise_share) / step),
        drift_cov=best.drift_cov,
        noise=np.sqrt(best.variance * noise_share),
        trend=Curve(youngest + span * knots, path),
        box_cox=0.0 if option.logarithmic else None,
    )
    hidden = hidden_diffusion(len(fleet), len(changes), step)
    shared_rate = "drift_cov" not in option.free
    return Estimate(
        model, np.asarray(best.mean_cov), float(best.log_likelihood + log_jacobian), hidden, shared_rate
    )
