"""The front door to fitting."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import GROWTH_KINDS, Mixture, members_of
from ..batching.backend import double_precision
from ..batching.devices import Devices
from ..data.direction import check_direction
from ..data.fleet import Fleet, check_fleet
from ..data.limits import is_band, is_share, thresholds_before_fit, thresholds_to_judge
from ..data.lives import every_life, until_failure
from ..data.stress import Exposure, changing, checked_laws, on_scale, with_laws
from ..errors import InputError
from ..fitting.data import borrowed_ages, covariate_matrix, wild_readings, with_start
from ..fitting.em import fit_em
from ..fitting.exposure import fit_exposure
from ..fitting.growth import check_one_way, fit_growth
from ..fitting.line import fit_line, has_one_step
from ..fitting.maximum import Penalty, fit_plan
from ..fitting.plan import make_plans
from ..fitting.result import Fit
from ..preprocessing.reversion import block_means, find_reversion
from ..preprocessing.seasons import SeasonChoice, check_season
from ..preprocessing.standstills import describe_standstill
from ..progress import Progress, silent
from ..scoring.histories import outruns, read_histories
from ..scoring.known_failures import check_failures, learn_limit
from ..scoring.stresses import describe_effect, effect_of
from .auto import fit_auto
from .hosts import agreed_between_hosts
from .measurement import learns_measurement
from .memberships import learns_memberships


@double_precision()
@learns_measurement
@learns_memberships
@agreed_between_hosts
def fit(
    fleet: Fleet,
    kind: str | None = None,
    *,
    threshold: Any = None,
    direction: Direction | None = None,
    trend: Any = None,
    free: Iterable[str] = (),
    fixed: Mapping[str, Any] | None = None,
    covariates: Iterable[str] | None = None,
    laws: Mapping[str, str] | None = None,
    exposure: bool = False,
    start: float | None = None,
    l1: Penalty = 0.0,
    l2: Penalty = 0.0,
    method: Literal["gradient", "em"] = "gradient",
    distributed: bool = False,
    anomalies: bool = True,
    season: SeasonChoice = "auto",
    progress: Progress = silent,
) -> Fit:
    """Fit a model to a fleet by maximum likelihood.

    Args:
        fleet: The readings.
        kind: plain, random-drift, noisy, linear, box-cox, power, exponential, multimode, gamma,
            inverse-gaussian or auto. The default is auto, which chooses the model itself. If you set the
            trend, the start, parameters, penalties, the method or a distributed fit, it is linear.
        threshold: The failure level, by which `auto` judges forecasts. It also helps to tell the direction.
            It takes any form that `predict` does. Without one, the fleet's known failures teach the limit.
        direction: "up" or "down". By default it is inferred, and either way it is saved with the model.
        trend: Replaces the kind's trend. Its parameters are fitted, with its own values as one start.
        free: More parameters to estimate: drift_cov, noise, dof or box_cox.
        fixed: Parameters to hold, by name and in the user's units. None removes dof or box_cox.
        covariates: The fleet's covariates that scale the drift. By default, all of them. If one changes
            within a unit, they set the pace of its clock instead, by cumulative exposure.
        laws: For a covariate, "arrhenius" (in °C), "arrhenius-kelvin" or "power" in place of "log-linear".
        exposure: Let the covariates set the pace of the clock, scatter and all, even if none changes.
        start: The known level at age 0.
        l1, l2: Penalty weights on the drifts, or "cv" to choose them on held-out units.
        method: "em" is the Box-Cox paper's algorithm, for its normal-gamma model.
        distributed: Fit the units of every `jax.distributed` process together. Each must make this call.
        anomalies: False takes every reading for wear, even a fault code or a renewal.
        season: With dates, "auto" looks for a yearly or a daily swing. "yearly" and "daily" fit that one
            whatever the evidence, and "none" fits none.
        progress: Called with the task's name and the share done.

    Returns:
        A `Fit`, with the `model`, its likelihood and notes on what was found.

    Examples:
        >>> fit = jaxrul.fit(jaxrul.read_fleet("examples/fleet.csv"), "linear")
        >>> round(float(fit.model.drift), 4)
        0.0022
    """
    check_fleet(fleet)
    check_direction(direction)
    check_season(season)
    for name, weight in (("l1", l1), ("l2", l2)):
        if weight != "cv" and not (isinstance(weight, int | float) and 0 <= weight < np.inf):
            raise InputError(f"{name} must be a number of at least 0, or 'cv'; not {weight!r}.")
    if method not in ("gradient", "em"):
        raise InputError(f"The method is 'gradient' or 'em', not {method!r}.")
    by_hand = (
        trend is not None or start is not None or any((free, fixed, l1, l2, method == "em", distributed))
    )
    kind = kind or ("linear" if by_hand else "auto")
    devices, fixed = Devices(distributed), dict(fixed or {})
    covariates = [covariates] if isinstance(covariates, str) else covariates
    names = tuple(fleet.covariates if covariates is None else covariates)
    chosen_laws, growing = checked_laws(laws, names), kind in GROWTH_KINDS
    exposed = bool(names if growing or exposure else changing(fleet, names))
    if growing and (trend is not None or start is not None or any((l1, l2, method == "em", distributed))):
        raise InputError(f"The kind {kind!r} takes no trend, start, penalties, EM or distributed fit.")
    scaling = () if exposed else names
    plans = [] if kind == "auto" or growing else make_plans(kind, trend, free, fixed, scaling, start)
    recorded = fleet = until_failure(every_life(fleet, thresholds_before_fit(fleet, threshold)))
    if learning := threshold is None and fleet.thresholds is None and fleet.failed is not None:
        check_failures(fleet)
    pace = None
    if exposed:
        if season not in ("auto", "none"):
            raise InputError("A season cannot be fitted together with exposure to stress.")
        straight = kind != "auto" and all(plan.is_straight for plan in plans)
        sound = _without_outliers(fleet, anomalies)
        sound = sound if start is None else with_start(sound, start)
        pace = fit_exposure(sound, names, chosen_laws, False if straight else kind == "power" or None)
        fleet, season = replace(Exposure(pace, fleet).readings(fleet), failed=None, seen=None), "none"
    elif chosen_laws:
        stresses = on_scale(covariate_matrix(fleet, names), names, chosen_laws)
        fleet = replace(fleet, covariates=dict(zip(names, stresses.T, strict=True)), stress=None)
    histories, direction, reason = read_histories(fleet, direction, anomalies, season, devices)
    unbroken = histories.as_unbroken()
    reversion = None if distributed or not anomalies else find_reversion(unbroken.lives())
    if reversion is not None and kind == "auto":
        histories = unbroken
    fleet = histories.lives()
    fleet = replace(fleet, thresholds=thresholds_to_judge(fleet, threshold, direction))

    if has_one_step(fleet) and not (distributed or names or fixed or start is not None):
        if kind != "auto" and not all(plan.is_straight for plan in plans):
            raise InputError(f"Two readings show no curve, so they are too few for the kind {kind!r}.")
        result = fit_line(fleet)
    elif growing:
        # The message gives the ages that were read, and not exposures.
        check_one_way(histories._replace(fleet=recorded).lives() if exposed else fleet, kind, direction)
        result = fit_growth(fleet, kind, free, fixed)
    elif kind == "auto":
        if by_hand:
            raise InputError(
                "The kind 'auto' chooses the model itself. Name another kind to set the trend, the start, "
                "free or fixed parameters, penalties, the method or a distributed fit."
            )
        block = 1 if reversion is None else reversion.block
        result = fit_auto(
            block_means(fleet, block) if block > 1 else fleet,
            direction,
            scaling,
            progress,
            block,
            is_share(threshold),
        )
    elif method == "em":
        if l1 or l2 or distributed:
            raise InputError("EM takes no penalties and runs in one process. Use the method 'gradient'.")
        result = fit_em(fleet, plans[0], kind)
    else:
        fits, refusal = [], None
        for plan in plans:
            try:
                fits.append(fit_plan(fleet, plan, kind, l1, l2, devices, progress))
            except InputError as error:
                refusal = refusal or error
        if refusal and not fits:
            raise refusal
        result = max(fits, key=lambda one: one.log_likelihood)
    learnt = {"time_unit": fleet.time_unit, "usual_steps": histories.usual, "season": histories.season}
    learnt = {name: value for name, value in learnt.items() if value is not None}
    model = _with_laws(result.model, chosen_laws).replace(direction=direction, exposure=pace, **learnt)
    notes = [] if is_band(threshold) else [f"Wear goes {direction}: {reason}."]
    notes += [*result.notes, *histories.notes(), *wild_readings(fleet), *borrowed_ages(fleet)]
    if reversion is not None:
        notes.append(reversion.describe(kind == "auto"))
    if exposed:
        notes.append(
            "Wear follows each unit's exposure to stress, whose effect a unit's interval takes as known."
        )
    else:
        notes += describe_standstill(fleet, None if is_band(threshold) else direction_sign(direction))
    if exposed or chosen_laws:
        notes += describe_effect(effect_of(model))
    # A mixture has chosen its shape, and hosts must agree on the model.
    wear = result.model.replace(direction=direction, usual_steps=histories.usual)
    if kind != "auto" and not distributed and outruns(wear, fleet):
        model = model.replace(usual_steps=model.usual_steps.replace(outrun=1.0))
        notes.append(
            f"Most units come to wear faster than the kind {kind!r} expects. Each life allows for that, with "
            "no note, but a curved kind or auto would forecast better."
        )
    if learning:
        limit, found = learn_limit(model, recorded, anomalies)
        model, notes = model.replace(limit=limit), notes + found
    count = result.n_parameters + exposed * len(names)
    return replace(result, model=model, notes=tuple(notes), n_parameters=count)


def _without_outliers(fleet: Fleet, anomalies: bool) -> Fleet:
    """Each life with its level shifts left in, since a change of stress looks like one at first."""
    return read_histories(replace(fleet, thresholds=None), None, anomalies, "none", Devices())[0].lives(
        shifts=True
    )


def _with_laws(model: Any, laws: tuple[str, ...] | None) -> Any:
    if laws is None:
        return model
    members = [
        member.replace(effect=with_laws(member.effect, laws)) if member.covariates else member
        for member in members_of(model)
    ]
    return model.replace(members=members) if isinstance(model, Mixture) else members[0]
