"""The front door to fitting."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from ...kernels.failure import Direction
from ...kernels.processes import Process
from ...kernels.processes.service import Dependence
from ..batching.backend import double_precision
from ..data.fleet import Fleet, check_fleet
from ..data.rereading import meaning
from ..data.stress import changing
from ..errors import InputError
from ..fitting.dependence import part_correlation, sampled_systems
from ..fitting.maximum import Penalty
from ..fitting.result import Fit, extended
from ..preprocessing.conditions import describe_condition, fit_condition
from ..preprocessing.seasons import SeasonChoice
from ..progress import Progress, silent
from ..scoring.groups import with_group_rates
from ..scoring.histories import sound_lives
from ..scoring.measurement import restated
from .groups import fit_groups
from .hosts import fit_between_hosts
from .options import FitOptions, as_names
from .wear import fit_wear, recorded_lives


@double_precision()
def fit(
    fleet: Fleet,
    kind: str | Process | None = None,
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
            A `Process` of your own is fitted from its values, within the domains that it declares.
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
    options = FitOptions(
        type(kind).__name__ if isinstance(kind, Process) else kind or "auto",
        threshold,
        direction,
        trend,
        as_names(free),
        dict(fixed or {}),
        None if covariates is None else as_names(covariates),
        laws,
        exposure,
        start,
        l1,
        l2,
        method,
        distributed,
        anomalies,
        season,
        progress,
        kind if isinstance(kind, Process) else None,
    )
    if kind is None and options.needs_kind:
        options = options._replace(kind="linear")
    if distributed:
        return fit_between_hosts(fleet, options)
    check_fleet(fleet)
    options.check()
    if fleet.channels is None:
        result = _fit_labelled(fleet, options)
    else:
        result = _fit_sensors(fleet, options) if fleet.sensors else _fit_conditions(fleet, options)
    return extended(result, result.model.replace(columns=meaning(fleet)), [])


def _fit_sensors(fleet: Fleet, options: FitOptions) -> Fit:
    from ..fitting.sensors import fit_sensors

    if options.threshold is not None or fleet.thresholds is not None:
        raise InputError(
            "A health index learns its limit from the failures, so --sensors takes no threshold."
        )
    if "group" in fleet.labels or fleet.covariates:
        raise InputError(
            "--sensors takes no group or covariate. Give a load as a --condition or as a sensor."
        )
    if options.kind not in ("auto", "linear") or options.needs_kind or options.direction == "down":
        raise InputError(
            "A health index is learnt to rise in a straight line, so it takes no other kind or option."
        )
    return fit_sensors(recorded_lives(fleet, None), options.progress)


def _fit_conditions(fleet: Fleet, options: FitOptions) -> Fit:
    """First how the conditions move the readings, and then the wear at one condition."""
    if options.exposure or changing(fleet, fleet.covariates):
        raise InputError("A condition cannot be fitted together with a stress that changes.")
    condition = fit_condition(fleet)
    wear, threshold = restated(condition, fleet, options.threshold, {})
    result = _fit_labelled(wear, options._replace(threshold=threshold))
    if result.model.exposure is not None:
        raise InputError(f"The kind {result.kind!r} takes covariates or conditions, but not both.")
    # A threshold moves with the planned condition, so one bound cannot judge it.
    model = result.model.replace(condition=condition, threshold_bound=None)
    return extended(result, model, [describe_condition(condition)])


def _fit_labelled(fleet: Fleet, options: FitOptions) -> Fit:
    """The wear, and what can be learnt from the groups and the systems that units belong to."""
    result = (fit_groups if "group" in fleet.labels else fit_wear)(fleet, options)
    model = result.model
    if "system" not in fleet.labels or model.basis is not None:
        return result
    parts = sampled_systems(with_group_rates(model, fleet)[0])
    correlation = part_correlation(model, sound_lives(model, parts, options.anomalies))
    if correlation is None:
        note = "No two parts of a system were read side by side, so they are taken to wear independently."
    elif correlation:
        note = f"The parts of a system wear together, with a correlation of {correlation:.2f}."
    else:
        note = "The parts of a system show no sign of wearing together, so they are taken as independent."
    return extended(result, model.replace(dependence=Dependence(correlation or 0.0)), [note])
