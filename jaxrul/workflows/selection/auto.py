"""`kind="auto"`: weighs models by their forecasts of held-out units, and mixes the best.

docs/default-model.md describes the method, and `settings.py` has its constants.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import Mixture
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import steps
from ..data.sampling import spread_sample
from ..errors import InputError
from ..fitting.data import SMALL, measure
from ..fitting.filtering import fleet_log_likelihood
from ..fitting.result import Candidate, Fit
from ..notes import Note
from ..progress import Progress
from . import no_wear
from .compiling import compiling_ahead
from .cross_validation import REFIT_UNITS, FittedKind, fitted_kinds
from .members import Member, threshold_bound, with_changes_of_rate, with_precedents, with_wide
from .samples import Split, split
from .settings import SETTINGS
from .uncertainty import with_misfit, with_reversion
from .unlike import keep_course
from .weights import fullest_line, weigh, without_weak_curves

_WHOLE_UNITS = 48  # Above this many, the likelihood reported is that of every reading.
_STRAYS = "The fit leaves out unit {units:names}, whose course is unlike the fleet's."


def fit_auto(
    fleet: Fleet,
    direction: Direction,
    covariates: tuple[str, ...],
    progress: Progress,
    block: int,
    is_share: bool,
    period: float | None,
) -> Fit:
    """Each of the fleet's readings may be the mean of a `block`, which hides a reverting part.

    `period` is that of any cycle that was taken out of them.
    """
    whole = measure(fleet, covariates, Devices())
    large = whole.units > SMALL
    with compiling_ahead(not large and not covariates):
        held = split(spread_sample(fleet, SMALL), direction_sign(direction))
        usual = spread_sample(fleet, REFIT_UNITS) if large else fleet
        units = whole.units
        strays = []
        # Where most units have failed, each course is a precedent.
        if held.censored and not covariates and not (kept := keep_course(usual, held.sign)).all():
            strays = [Note(_STRAYS, units=usual.units.filter(~kept).to_list())]
            usual = usual.select(kept)
            units -= int(np.sum(~kept))
            held = split(spread_sample(usual, SMALL), held.sign)
        fitted = fitted_kinds(held, fleet, covariates, progress)
        if not fitted:
            raise InputError("No model gives these readings a finite likelihood. Look for wild values.")
        tried = [kind for kind in fitted if held.lone or kind.probabilities is not None]
        if block > 1 and held.lone:  # A long swing near either end passes for a curve.
            tried = without_weak_curves(tried, SETTINGS.strong_evidence)
        if period is not None and held.extrapolates:
            # What is left of a cycle is alike within a period, whose readings count as one.
            readings = period / np.median(steps(fleet, fleet.times))
            tried = without_weak_curves(tried, SETTINGS.evidence * readings)
        # Where there is no wear to see, a curve could only be fitted to the noise.
        null = no_wear.best_null(held, fitted) if tried and held.censored else None
        if null:
            tried = [fullest_line(tried)]
        # With too few readings to hold any out, the simplest kind stands untested.
        chosen = weigh(tried, held, large) if tried else [(fitted[0], 1.0)]
        if large:
            chosen = [(kind.on_whole(usual, covariates, progress), weight) for kind, weight in chosen]
        elif null:
            chosen = no_wear.weighted_lines(chosen[0][0], null)
        members = [Member.of(kind, weight) for kind, weight in chosen]
        best = max(members, key=lambda one: one.weight)
        if held.extrapolates:
            members = with_changes_of_rate(members, fullest_line(fitted), held)
        elif tried and held.validation.of_life and not covariates:
            members = with_precedents(members, fullest_line(tried), held, large)

    if held.lone:
        members = [one._replace(model=with_misfit(one.model, held.sample.times)) for one in members]
    elif whole.units <= SETTINGS.most_units_for_wide:
        # One new unit in m + 1 is quicker than all m that were seen, which validation cannot show.
        members = with_wide(members, best, 0.5 / (whole.units + 1) if tried else 0.5, held)
    if block > 1:
        members = [one._replace(model=with_reversion(one.model, block, fleet)) for one in members]

    kind = best.kind
    model = Mixture([one.model for one in members], [one.weight for one in members])
    result = Fit(
        model=model.replace(threshold_bound=threshold_bound(held, fleet, is_share)),
        kind="auto",
        log_likelihood=kind.estimate.log_likelihood,
        converged=kind.converged,
        n_parameters=kind.n_parameters,
        n_units=len(kind.training.fleet),
        n_readings=kind.training.steps,
        notes=(
            *_explain(members, held, units, len(kind.training.fleet)),
            *strays,
            *[no_wear.NOTE] * bool(null),
        ),
        members=_candidates(members, fitted),
    )
    if whole.units <= _WHOLE_UNITS or result.n_readings == whole.readings:
        return result
    likelihood = fleet_log_likelihood(kind.estimate.model, fleet)
    return replace(result, log_likelihood=likelihood, n_units=whole.units, n_readings=whole.readings)


def _candidates(members: list[Member], fitted: list[FittedKind]) -> tuple[Candidate, ...]:
    """A row for each member and for each other kind, heaviest first."""
    chosen = {one.name for one in members}
    rest = [Member.of(kind, 0.0) for kind in fitted if not (kind.training.cut or kind.name in chosen)]
    rows = [
        Candidate(one.name, float(one.weight), one.error, one.kind.estimate.log_likelihood, one.kind.aic)
        for one in members + rest
    ]
    return tuple(sorted(rows, key=lambda row: (-row.weight, np.nan_to_num(row.forecast_error, nan=np.inf))))


def _explain(members: list[Member], held: Split, units: int, refitted: int) -> tuple[str, ...]:
    shares = defaultdict(float)
    for one in members:
        shares[one.shape] += one.weight
    chosen = ", ".join(
        f"{name} {shares[name]:.0%}" for name in sorted(shares, key=lambda name: -shares[name])
    )
    of_life = held.validation.of_life
    judged = "last readings" if not of_life else "later wear" if held.censored else "lives"
    judged = f"forecasts of the {judged} of {held.validation_units} {'held-out ' * bool(held.folds)}units"
    notes = [f"Chose {chosen}, by {'their likelihood for this one unit' if held.lone else judged}."]
    if units > len(held.sample):
        fitted = f"all {units:,}" if refitted >= units else f"{refitted:,} of the {units:,}"
        notes.append(f"The choice was made on a sample, then fitted to {fitted} units.")
    if held.lone and held.censored:
        notes.append("With no other unit to learn from, the life rests on extending this one's trend.")
    elif of_life and held.censored:
        some = f"Only {held.crossed}" if held.crossed else "None"
        unseen = "" if held.crossed else ": a shape that no unit has yet shown"
        notes.append(
            f"{some} of these {len(held.sample)} reached the threshold, so lives rest on extending "
            f"the trend{unseen}."
        )
    if any(one.model.margin for one in members):
        notes.append(
            "These noisy readings reach the threshold before the true level does, and lives end then."
        )
    return tuple(notes)
