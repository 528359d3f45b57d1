"""The normal-gamma model of Li and others (2024), in the paper's letters, and its EM algorithm.

A unit's precision is w = 1/σ² ~ Gamma(a, rate b), and its drift is λ | w ~ N(c, d/w).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.state import State
from ...kernels.trends import Linear
from ..arrays import Floats
from ..batching.devices import Devices
from ..data.fleet import Fleet, check_fleet
from ..data.observed import steps
from ..errors import InputError
from .data import box_cox_obstacle, measure, with_start
from .plan import Plan
from .result import Fit
from .straightness import regression_box_cox

_TOLERANCE = 1e-4  # The paper's, on the sum of the four relative changes.
_MOST_STEPS = 50_000
_OTHERWISE = "Use the method 'gradient'."


class NormalGamma(NamedTuple):
    """The paper's hyperparameters: numbers for a model, and one for each unit for a state."""

    a: Any
    b: Any
    c: Any
    d: Any


def from_normal_gamma(a: Any, b: Any, c: Any, d: Any, **options: Any) -> Wiener:
    """The model with 1/σ² ~ Gamma(a, rate b) and λ | σ ~ N(c, d·σ²).

    It has dof = 2a, diffusion² = b/a, drift = c and drift_cov = d·b/a.

    Args:
        a: The shape of the law of 1/σ².
        b: Its rate, in level² per time.
        c: The mean drift, in level per time.
        d: The variance of the drift over σ², per time.
        options: The other arguments of `Wiener`, such as `box_cox`.

    Returns:
        The same model as a `Wiener`.
    """
    a, b, c, d = _checked((a, b, c, d))
    variance = b / a
    return Wiener(c[..., None], np.sqrt(variance), (d * variance)[..., None, None], dof=2 * a, **options)


def to_normal_gamma(model: Wiener, state: State | None = None) -> NormalGamma:
    """A model's (a, b, c, d), or with a state, each unit's posterior (a*, b*, c*, d*).

    Args:
        model: A `Wiener` with `dof` and one trend term.
        state: The units' states under that model, from the filter.

    Returns:
        The named tuple (a, b, c, d), as `from_normal_gamma` takes them.
    """
    if not isinstance(model, Wiener) or model.dof is None or model.n_terms != 1:
        raise InputError(
            "Only a single Wiener model with dof and one trend term is normal-gamma. Fit with "
            "free=['dof'] or method='em'. A fit has no dof if its units share one diffusion, which is the "
            "limit of large a."
        )
    variance = np.asarray(model.diffusion, np.float64) ** 2
    if not np.all(variance > 0):
        raise InputError("A model with a diffusion of 0 has no normal-gamma form.")
    if state is None:
        dof = model.dof
        scale = 1.0
        mean = model.drift
        cov = model.drift_cov
    elif isinstance(state, State) and state.dof is not None:
        dof = state.dof
        scale = state.scale
        mean = state.drift
        cov = state.drift_spread
    else:
        raise InputError("The state was not made by this model. Get one from kalman_filter.")
    a = np.asarray(dof, np.float64) / 2
    scale = np.asarray(scale, np.float64)
    c = np.atleast_1d(np.asarray(mean, np.float64))[..., 0]
    cov = np.atleast_2d(np.asarray(cov))[..., 0, 0]
    return NormalGamma(a, a * variance * scale, c[()], cov / variance)


def fit_em(fleet: Fleet, plan: Plan, kind: str) -> Fit:
    """EM for a plan of `fit`, if the normal-gamma model is near enough to what the plan asks for."""
    _check_plan(plan, kind)
    notes = []
    power = plan.fixed.get("box_cox")
    if "noise" in plan.free:
        notes.append("EM fits no measurement noise, so noise is 0.")
    if "dof" not in plan.free:
        notes.append("EM gives each unit its own diffusion, so dof is fitted too.")
    if "box_cox" in plan.free:
        powers = regression_box_cox(fleet)["box_cox"].drop_nulls().to_numpy()
        if not len(powers):
            raise InputError(
                "EM takes the Box-Cox power from a regression, which needs a unit with four readings above "
                f"0 that differ. Hold the power with fixed={{'box_cox': ...}}. {_OTHERWISE}"
            )
        power = float(powers.mean())
        notes.append("box_cox is the mean of the units' regression estimates, not the likeliest value.")
    found = normal_gamma_em(fleet, box_cox=power, start=plan.start)
    count = found.n_parameters + ("box_cox" in plan.free)
    return replace(found, kind=kind, n_parameters=count, notes=(*notes, *found.notes))


def _check_plan(plan: Plan, kind: str) -> None:
    held = [name for name in plan.fixed if name != "box_cox" and (name != "noise" or plan.uses("noise"))]
    if not isinstance(plan.trend, Linear):
        raise InputError(f"EM fits only a linear trend, with the kind 'linear' or 'box-cox'. {_OTHERWISE}")
    if plan.covariates:
        raise InputError(f"EM cannot fit covariates, and covariates=[] leaves them out. {_OTHERWISE}")
    if held:
        raise InputError(f"EM can hold box_cox fixed, but not {held[0]}. {_OTHERWISE}")
    if "drift_cov" not in plan.free:
        raise InputError(f"EM fits a random drift, which the kind {kind!r} does not have. {_OTHERWISE}")


def normal_gamma_em(
    fleet: Fleet,
    *,
    box_cox: float | None = None,
    start: float | None = None,
    initial: Sequence[float] | None = None,
    steps: int | None = None,
) -> Fit:
    """The paper's EM, (25) to (30), for units of any lengths and times.

    No step lowers the likelihood. Where the best d is 0, or the best a infinite, EM only creeps towards it,
    so the answer depends on when it stops. The model has no direction: `fit(..., method="em")` adds it.

    Args:
        fleet: The readings.
        box_cox: ν, which is held.
        start: The known level at age 0.
        initial: (a, b, c, d) to start from. By default they come from the units' slopes and scatter.
        steps: Take exactly this many. By default, stop when the relative changes add up to under 1e-4.

    Returns:
        A `Fit`, whose `trace` has the log-likelihood after each step.
    """
    check_fleet(fleet)
    if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
        raise InputError(f"steps must be a whole number of at least 1, not {steps!r}.")
    if start is not None:
        fleet = with_start(fleet.where(fleet.times != 0), start)
    reason = box_cox is not None and box_cox_obstacle(fleet, box_cox)
    if reason:
        raise InputError(reason)
    scales = measure(fleet, (), Devices())
    # Far from 1, y^ν would lose its digits beside the 1 that the transform subtracts from it.
    reference = scales.typical if abs((box_cox or 0.0) * np.log(scales.typical)) > 10 else 1.0
    paths = _summarise(fleet, box_cox, reference)
    prior = _moments(paths) if initial is None else NormalGamma(*map(float, _checked(initial)))
    prior, trace, converged = _iterate(paths, prior, steps)

    notes = [f"EM took {len(trace):,} steps. It gives no standard errors."]
    if not converged:
        notes.append("EM was still moving when it stopped. The method 'gradient' gets there sooner.")
    if _log_likelihood(paths, prior._replace(d=0.0)) > trace[-1]:
        notes.append("The best value of drift_cov is 0, which EM only approaches.")
    if converged and _log_likelihood(paths, prior._replace(a=2 * prior.a, b=2 * prior.b)) > trace[-1]:
        notes.append("The units share one diffusion, so dof would grow for as long as EM ran.")
    return Fit(
        model=from_normal_gamma(*prior, box_cox=box_cox, box_cox_scale=reference, start=start),
        kind="random-drift" if box_cox is None else "box-cox",
        log_likelihood=trace[-1],
        converged=converged,
        n_parameters=4,
        n_units=scales.units,
        n_readings=scales.readings,
        notes=tuple(notes),
        trace=tuple(trace),
    )


def _checked(values: Sequence[Any]) -> list[Floats]:
    try:
        a, b, c, d = arrays = [np.asarray(value, np.float64) for value in values]
        sound = np.all((a > 0) & (b > 0) & (d >= 0) & np.isfinite(a + b + c + d))
    except (TypeError, ValueError):
        sound = False
        arrays = []
    if not sound:
        raise InputError(f"(a, b, c, d) must be finite, with a and b above 0 and d at least 0; got {values}.")
    return arrays


class _Paths(NamedTuple):
    """All that the likelihood needs of each unit, so that a step costs nothing per reading."""

    n: Floats  # The number of steps.
    span: Floats
    slope: Floats  # ΣΔx / ΣΔt
    scatter: Floats  # Σ (Δx − slope·Δt)² / Δt
    constant: float  # The part of the log-likelihood that has no parameter in it.


def _summarise(fleet: Fleet, power: float | None, reference: float) -> _Paths:
    from scipy.special import boxcox

    fleet = fleet.select(fleet.lengths > 1)
    count = fleet.lengths - 1
    heads = fleet.offsets[:-1]
    level = fleet.values if power is None else boxcox(fleet.values / reference, power)
    dt = steps(fleet, fleet.times)
    dx = steps(fleet, level)
    starts = heads - np.arange(len(fleet))
    span = np.add.reduceat(dt, starts)
    slope = np.add.reduceat(dx, starts) / span
    scatter = np.add.reduceat((dx - np.repeat(slope, count) * dt) ** 2 / dt, starts)
    constant = -np.log(2 * np.pi * dt).sum() / 2
    if power is not None:
        constant += np.sum(
            (power - 1) * np.log(np.delete(fleet.values, heads) / reference) - np.log(reference)
        )
    return _Paths(count.astype(float), span, slope, scatter, float(constant))


def _moments(paths: _Paths) -> NormalGamma:
    c = float(np.average(paths.slope, weights=paths.span))
    variance = np.sum(paths.scatter + paths.span * (paths.slope - c) ** 2) / paths.n.sum()
    return NormalGamma(2.0, 2 * variance, c, 1 / paths.span.mean())


def _posterior(paths: _Paths, prior: NormalGamma) -> NormalGamma:
    """The paper's (20), with b* as a sum of squares, which does not cancel when d is small."""
    a, b, c, d = prior
    shrink = 1 / (1 + d * paths.span)
    gap = paths.slope - c
    misfit = paths.scatter + shrink * paths.span * gap**2
    return NormalGamma(a + paths.n / 2, b + misfit / 2, c + d * paths.span * shrink * gap, d * shrink)


def _log_likelihood(paths: _Paths, prior: NormalGamma) -> float:
    from scipy.special import betaln, gammaln

    half = paths.n / 2
    b = _posterior(paths, prior).b
    gammas = gammaln(half) - betaln(prior.a, half)
    terms = gammas - prior.a * np.log(b / prior.b) - half * np.log(b) - np.log1p(prior.d * paths.span) / 2
    return paths.constant + float(terms.sum())


def _step(paths: _Paths, prior: NormalGamma) -> NormalGamma:
    from scipy.special import digamma, zeta

    own = _posterior(paths, prior)
    w = own.a / own.b
    # log(mean E w) − mean(E log w), which is above 0 by Jensen's inequality.
    gap = np.log(w.mean()) - np.mean(digamma(own.a) - np.log(own.b))
    # log a − ψ(a) = gap is nearly linear in 1/a, where Newton's method takes few steps.
    a = 1 / (2 * gap)
    for _ in range(6):
        a = 1 / (1 / a + (np.log(a) - digamma(a) - gap) / (a - a * a * zeta(2, a)))
    c = w @ own.c / w.sum()
    return NormalGamma(a, a / w.mean(), c, np.mean(w * (own.c - c) ** 2 + own.d))


def _iterate(paths: _Paths, prior: NormalGamma, steps: int | None) -> tuple[NormalGamma, list[float], bool]:
    if not prior.d > 0:
        raise InputError("EM cannot move c or d from a start with d = 0. Start d above 0.")
    trace = []
    converged = False
    # Below this, a unit's variance is rounding error in its readings.
    least = 1e-24 * np.mean(paths.scatter / paths.n + paths.span * paths.slope**2)
    straight = paths.n.max() > 1 and np.all(paths.scatter <= least)
    while len(trace) < (steps or _MOST_STEPS) and not (converged and steps is None):
        if straight or not prior.b > least * prior.a:
            raise InputError(
                "Some units' readings lie exactly on a line, so the likelihood has no maximum for EM to "
                "find. Leave out any stuck sensor, or use the method 'gradient' without dof."
            )
        before = np.array(prior)
        prior = _step(paths, prior)
        trace.append(_log_likelihood(paths, prior))
        change = np.abs(prior - before) / np.maximum(np.abs(before), np.finfo(float).tiny)
        converged = bool(change.sum() < _TOLERANCE)
    return prior, trace, converged
