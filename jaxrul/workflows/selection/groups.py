"""Fits a mean rate for each group, with partial pooling. docs/machines.md describes the method."""

import numpy as np
import polars as pl

from ...kernels.processes import Process, Wiener
from ...kernels.processes.effects import LogLinear
from ...kernels.processes.service import GROUP_COVARIATES, GROUP_RATE, GROUP_VARIANCE, Groups
from ..arrays import Floats, Indices
from ..data.fleet import Fleet
from ..errors import InputError
from ..fitting.filtering import filter_fleet
from ..fitting.pooling import Pooled, pool
from ..fitting.result import Fit, extended
from ..notes import listed
from ..scoring.groups import with_covariates
from ..scoring.histories import sound_lives
from ..tables.labels import natural_order
from .options import FitOptions, covariate_names
from .wear import fit_wear, with_effects

_VAGUE = 100.0  # A prior this many times as wide as the mean rate leaves each unit's own estimate.
_MOST_LISTED = 20


def _unit_rates(model: Process, lives: Fleet) -> tuple[Floats, Floats, Wiener]:
    """Each life's own rate over the model's mean, its variance, and the member that gave them."""
    ranked = sorted(model.components, key=lambda one: (type(one[0]) is not Wiener, -one[1]))
    member = ranked[0][0]
    if not isinstance(member, Wiener) or member.n_terms != 1 or member.basis is not None:
        raise InputError("Groups need a Wiener model with one rate for each unit. Try --kind linear or auto.")
    mean = float(np.ravel(member.drift)[0])
    if not mean:
        raise InputError("The mean rate of wear is 0, so a group's cannot be a multiple of it.")
    state = filter_fleet(member.replace(drift_cov=(_VAGUE * mean) ** 2), lives)[0]
    variances = np.asarray(state.scale * state.drift_spread[:, 0, 0])
    return np.asarray(state.drift[:, 0]) / mean, variances / mean**2, member


def fit_groups(fleet: Fleet, options: FitOptions) -> Fit:
    """Pool the units' rates from a plain fit. If groups differ, fit again with theirs as a covariate."""
    if covariate_names(fleet, options.covariates) or options.laws:
        raise InputError("Groups cannot be fitted together with covariates. Give --group or --covariate.")
    if options.method == "em":
        raise InputError("EM cannot fit groups. Use the method 'gradient'.")
    options = options._replace(covariates=None, exposure=False)
    result = fit_wear(with_covariates(fleet, {}), options)
    lives = sound_lives(result.model, fleet, options.anomalies)
    rates, variances, member = _unit_rates(result.model, lives)
    useful = np.flatnonzero((lives.lengths > 1) & np.isfinite(rates + variances))
    names, owners = natural_order(lives.labels["group"].gather(useful))
    if len(useful) < len(names) + 2:
        raise InputError(
            "Too few groups have more than one unit with two readings, so how groups differ cannot be told "
            "from how units do. Leave out --group."
        )
    pooled = pool(rates[useful], variances[useful], owners.astype(np.int64))
    if pooled.mean <= 0 or np.any(pooled.rates <= 0):
        raise InputError(
            f"Group {listed(names.filter(pooled.rates <= 0))} does not wear the way that the fleet does, so "
            "its rate is no multiple of the fleet's. Score it apart, with --where."
        )
    # The spread between units will be fitted about rates that have errors of this size already.
    absorbed = float(np.median(pooled.other_variances / pooled.rates[owners] ** 2))
    groups = Groups(
        column=fleet.labels["group"].name,
        labels=names.to_list(),
        rates=pooled.rates / pooled.mean,
        errors=np.sqrt(pooled.variances) / pooled.mean,
        spread=np.sqrt(pooled.new_variance) / pooled.mean,
        absorbed=absorbed,
    )
    if pooled.differ:
        # With its own readings in its covariate, a unit would seem closer to its group than a new one is.
        held_out = np.log(np.maximum(pooled.others, pooled.rates[owners] / 10) / pooled.mean)
        own = pl.Series(groups.covariates(fleet.labels["group"].to_list())[GROUP_RATE])
        found = pl.DataFrame({"unit": lives.units.gather(useful), "rate": held_out})
        found = found.unique("unit", keep="first")
        logs = fleet.units.replace_strict(found["unit"], found["rate"], default=own).to_numpy()
        result = fit_wear(with_covariates(fleet, {GROUP_RATE: logs}), options)
    model = with_effects(result.model, _with_variance).replace(groups=groups)
    return extended(result, model, _describe(groups, pooled, np.bincount(owners), member))


def _with_variance(effect: LogLinear) -> LogLinear:
    """The effect with a second covariate, which widens the prior of a unit whose group is little known."""
    coefficients = np.append(effect.coefficients, 0.0)
    return LogLinear(GROUP_COVARIATES, coefficients, np.append(effect.centre, 0.0), variance=GROUP_VARIANCE)


def _describe(groups: Groups, pooled: Pooled, sizes: Indices, member: Wiener) -> list[str]:
    from scipy.special import stdtrit

    verdict = (
        "differ in their mean rate" if pooled.differ else "show no clear difference, so all share one rate"
    )
    average = ""
    if member.is_straight and member.box_cox is None:
        average = f", {pooled.mean * float(np.ravel(member.drift)[0]):.4g} for each unit of time"
    notes = [f"The groups of {groups.column!r} {verdict}. As multiples of the average group's rate{average}:"]
    reach = stdtrit(sizes.sum() - len(sizes), 0.95) * groups.errors
    for label, size, rate, gap in zip(groups.labels[:_MOST_LISTED], sizes, groups.rates, reach, strict=False):
        lives = f"{size:,} {'life' if size == 1 else 'lives'}"
        notes.append(
            f"Group {label}: {rate:.3g} (90 % limits {rate - gap:.3g} to {rate + gap:.3g}), from {lives}."
        )
    if len(sizes) > _MOST_LISTED:
        notes.append(f"The model has the rates of {len(sizes) - _MOST_LISTED:,} more groups.")
    return notes
