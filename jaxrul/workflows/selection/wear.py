"""Fits a model to plain readings of wear, once their stress, anomalies and season are taken out."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import GROWTH_KINDS, Mixture, Process, members_of
from ...kernels.processes.effects import LogLinear
from ...kernels.processes.service import FitSize
from ..batching.devices import Devices
from ..data.adjustments import unadjusted
from ..data.fleet import Fleet
from ..data.limits import is_band, is_share, thresholds_before_fit, thresholds_to_judge
from ..data.lives import every_life, until_failure
from ..data.observed import ends
from ..data.sampling import spread_sample
from ..data.stress import Exposure, changing, checked_laws, on_scale, with_laws
from ..errors import InputError
from ..fitting.data import SMALL, borrowed_ages, covariate_matrix, wild_readings, with_start
from ..fitting.em import fit_em
from ..fitting.exposure import fit_exposure
from ..fitting.general import fit_process
from ..fitting.growth import check_one_way, fit_growth
from ..fitting.line import fit_line, has_one_step
from ..fitting.maximum import fit_plan
from ..fitting.plan import Plan, make_plans
from ..fitting.result import Fit, extended
from ..preprocessing.reversion import block_means, find_reversion
from ..preprocessing.standstills import describe_standstill
from ..scoring.histories import outruns, read_histories
from ..scoring.stresses import describe_effect, effect_of
from .auto import fit_auto
from .learnt_limit import check_failures, learn_limit
from .options import FitOptions, covariate_names
from .sudden import learn_hazard
from .unlike import in_own_sizes, keep_course, of_any_size, unit_sizes, without_idle

_EXPOSED = "Wear follows each unit's exposure to stress, whose effect a unit's interval takes as known."
_OWN_SIZES = "Units differ up to {:,.0f} times in size, so each has its own scale and its own rate."
_OUTRUN = (
    "Most units come to wear faster than the kind {kind!r} expects. Each life allows for that, with no note, "
    "but a curved kind or auto would forecast better."
)


def recorded_lives(fleet: Fleet, threshold: object) -> Fleet:
    """A unit for each life, with its threshold, and its readings up to any recorded failure."""
    return until_failure(every_life(fleet, thresholds_before_fit(fleet, threshold)))


def learns_limit(fleet: Fleet, threshold: object) -> bool:
    return threshold is None and fleet.thresholds is None and fleet.failed is not None


def fit_wear(fleet: Fleet, options: FitOptions) -> Fit:
    """Covariates scale the drift, unless they set the pace of a clock of exposure."""
    recorded = recorded_lives(fleet, options.threshold)
    learning = learns_limit(recorded, options.threshold)
    if learning:
        check_failures(recorded)
    names = covariate_names(fleet, options.covariates)
    laws = checked_laws(options.laws, names)
    if names and (options.exposure or options.is_general or changing(fleet, names)):
        result = _fit_on_exposure(recorded, names, laws, options)
    elif laws:
        stresses = on_scale(covariate_matrix(recorded, names), names, laws)
        scaled = replace(recorded, covariates=dict(zip(names, stresses.T, strict=True)), stress=None)
        result = _fit_lives(scaled, names, options)
        model = with_effects(result.model, lambda effect: with_laws(effect, laws))
        result = extended(result, model, describe_effect(effect_of(model)))
    elif options.kind == "auto" and not names:
        result = _fit_any_sizes(without_idle(recorded), options)
    else:
        result = _fit_lives(recorded, names, options)
    if learning:
        limit, notes = learn_limit(result.model, recorded, options.anomalies)
        result = extended(result, result.model.replace(limit=limit), notes)
    hazard, notes = learn_hazard(result.model, recorded, options.threshold, options.anomalies)
    return extended(result, result.model.replace(hazard=hazard, fit_size=FitSize(result.n_units)), notes)


def _fit_any_sizes(fleet: Fleet, options: FitOptions) -> Fit:
    """Where units differ severalfold in size, the fleet shares only the shape of their wear."""
    sizes = unit_sizes(fleet) if options.season in ("auto", "none") else None
    if sizes is None:
        return _fit_lives(fleet, (), options)
    # Without dates, a season is sought as a cycle, whose size is each unit's own.
    sized = replace(in_own_sizes(fleet, sizes), origins=None)
    result = _fit_lives(sized, (), options._replace(threshold=None))
    result = replace(result, log_likelihood=result.log_likelihood - result.n_readings * np.log(sizes).mean())
    return extended(result, of_any_size(result.model, sizes), [_OWN_SIZES.format(sizes.max() / sizes.min())])


def with_effects(model: Process, change: Callable[[LogLinear], LogLinear]) -> Process:
    """The model with this change to the effect of each member that has covariates."""
    members = [one.replace(effect=change(one.effect)) if one.covariates else one for one in members_of(model)]
    return model.replace(members=members) if isinstance(model, Mixture) else members[0]


def _plans(options: FitOptions, covariates: tuple[str, ...]) -> list[Plan]:
    if options.kind == "auto" or options.is_general:
        return []
    return make_plans(options.kind, options.trend, options.free, options.fixed, covariates, options.start)


def _is_straight(options: FitOptions) -> bool:
    return options.kind != "auto" and all(plan.is_straight for plan in _plans(options, ()))


def _fit_on_exposure(
    recorded: Fleet, names: tuple[str, ...], laws: tuple[str, ...] | None, options: FitOptions
) -> Fit:
    """First the effect of stress, and then the kind, on the clock that it sets."""
    if options.season not in ("auto", "none"):
        raise InputError("A season cannot be fitted together with exposure to stress.")
    recorded = unadjusted(recorded)
    trends = ["power"] if options.kind == "power" else ["linear", "power", "exponential"]
    trends = ["linear"] if _is_straight(options) else trends
    histories = read_histories(
        replace(recorded, thresholds=None), None, options.anomalies, "none", Devices()
    )[0]
    sound = histories.lives(shifts=True)  # A change of stress looks like a level shift at first.
    effect = fit_exposure(with_start(sound, options.start), names, laws, trends)
    fleet = replace(Exposure(effect, recorded).readings(recorded), seen=None)
    if fleet.failed is not None:  # The fit asks only which lives have ended.
        fleet = replace(fleet, failed=fleet.failed * 0 + ends(fleet, fleet.times)[1])
    result = _fit_lives(fleet, (), options._replace(season="none"), recorded)
    result = replace(result, n_parameters=result.n_parameters + len(names))
    return extended(result, result.model.replace(exposure=effect), [_EXPOSED, *describe_effect(effect)])


def _fit_lives(
    fleet: Fleet, covariates: tuple[str, ...], options: FitOptions, as_read: Fleet | None = None
) -> Fit:
    """Where the fleet's times are exposures, `as_read` has the same readings at their ages."""
    kind = options.kind
    plans = _plans(options, covariates)
    devices = Devices(options.distributed)
    histories, direction, reason = read_histories(
        fleet, options.direction, options.anomalies, options.season, devices
    )
    cycle = None if histories.season is None else histories.season.cycle
    reversion = None
    if options.anomalies and not options.distributed and cycle is None:
        sample = spread_sample(histories.as_unbroken().lives(), SMALL)
        reversion = find_reversion(sample.select(keep_course(sample, direction_sign(direction))))
    if reversion and kind == "auto":
        histories = histories.as_unbroken()
    lives = histories.lives()
    lives = replace(lives, thresholds=thresholds_to_judge(lives, options.threshold, direction))

    informed = options.distributed or covariates or as_read or options.fixed or options.start is not None
    if options.process is not None:
        result = fit_process(
            lives, options.process, options.fixed, partial(options.progress, f"Fitting {kind}")
        )
    elif has_one_step(lives) and not informed:
        if kind != "auto" and not _is_straight(options):
            raise InputError(f"Two readings show no curve, so they are too few for the kind {kind!r}.")
        result = fit_line(lives)
    elif kind in GROWTH_KINDS:
        check_one_way(histories._replace(fleet=as_read).lives() if as_read else lives, kind, direction)
        result = fit_growth(lives, kind, options.free, options.fixed)
    elif kind == "auto":
        block = reversion.block if reversion else 1
        means = block_means(lives, block) if block > 1 else lives
        period = None if cycle is None else float(cycle.period)
        result = fit_auto(
            means, direction, covariates, options.progress, block, is_share(options.threshold), period
        )
    elif options.method == "em":
        result = fit_em(lives, plans[0], kind)
    else:
        result = _likeliest(lives, plans, options, devices)

    notes = [*direction_notes(direction, reason, options.threshold), *result.notes, *histories.notes()]
    notes += wild_readings(lives) + borrowed_ages(lives)
    if reversion:
        notes.append(reversion.describe(kind == "auto"))
    if not as_read:
        notes += describe_standstill(lives, None if is_band(options.threshold) else direction_sign(direction))
    usual = histories.usual or result.model.usual_steps
    model = result.model.replace(direction=direction, usual_steps=histories.usual)
    # A mixture has chosen its shape, and hosts must agree on the model.
    if kind != "auto" and not options.distributed and outruns(model, lives):
        usual = usual.replace(outrun=1.0)
        notes.append(_OUTRUN.format(kind=kind))
    model = model.replace(usual_steps=usual, time_unit=lives.time_unit, season=histories.season)
    return replace(result, model=model, notes=tuple(notes))


def direction_notes(direction: Direction, reason: str, threshold: object) -> list[str]:
    return [] if is_band(threshold) else [f"Wear goes {direction}: {reason}."]


def _likeliest(lives: Fleet, plans: list[Plan], options: FitOptions, devices: Devices) -> Fit:
    """The best of the plans that can take these readings."""
    fits = []
    refusals = []
    for plan in plans:
        try:
            fits.append(
                fit_plan(lives, plan, options.kind, options.l1, options.l2, devices, options.progress)
            )
        except InputError as error:
            refusals.append(error)
    if not fits:
        raise refusals[0]
    return max(fits, key=lambda one: one.log_likelihood)
