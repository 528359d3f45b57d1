"""`kind="auto"`: weighs models by their forecasts of held-out units, and mixes the best.

docs/models.md describes the method.
"""

from collections import Counter

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import Mixture
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.sampling import spread_sample
from ..errors import InputError
from ..fitting.data import SMALL, measure
from ..fitting.filtering import fleet_log_likelihood
from ..fitting.result import Candidate, Fit
from ..progress import Progress
from . import no_wear
from .compiling import compiling_ahead
from .cross_validation import FittedKind, fitted_kinds
from .members import Member, threshold_bound, with_changes_of_rate, with_precedents, with_wide
from .samples import Split, split
from .uncertainty import with_misfit, with_reversion
from .weights import fullest_line, weigh, without_weak_curves

_FEW_UNITS = 9
_WHOLE_UNITS = 48  # Above this many, the likelihood reported is that of every reading.


def fit_auto(
    fleet: Fleet,
    direction: Direction,
    covariates: tuple[str, ...],
    progress: Progress,
    block: int,
    is_share: bool,
) -> Fit:
    """Each of the fleet's readings may be the mean of a `block`, which hides a reverting part."""
    whole = measure(fleet, covariates, Devices())
    large = whole.units > SMALL
    with compiling_ahead(not large and not covariates):
        held = split(spread_sample(fleet, SMALL), direction_sign(direction))
        if not (fitted := fitted_kinds(held, fleet, covariates, progress)):
            raise InputError("No model gives these readings a finite likelihood. Look for wild values.")
        tried = [kind for kind in fitted if held.lone or kind.probabilities is not None]
        if block > 1 and held.lone:  # A long swing near either end passes for a curve.
            tried = without_weak_curves(tried)
        # Where there is no wear to see, a curve could only be fitted to the noise.
        null = no_wear.fit_null(held) if tried and held.censored else None
        if unworn := null is not None and not no_wear.shows_wear(fitted, null):
            tried = [fullest_line(tried)]
        # With too few readings to hold any out, the simplest kind stands untested.
        pairs = zip(tried, weigh(tried, held, large), strict=True) if tried else [(fitted[0], 1.0)]
        chosen = [
            (kind.on_whole(fleet, held, covariates, progress) if large else kind, weight)
            for kind, weight in pairs
            if weight
        ]
        if null is not None and unworn and not large:
            chosen = no_wear.weighted_lines(chosen[0][0], null)
        members = [Member(kind.name, kind.model, weight, kind, kind.error) for kind, weight in chosen]
        best = max(members, key=lambda one: one.weight)
        if tried and held.validation.of_life and not (held.extrapolates or covariates):
            members = with_precedents(members, fullest_line(tried), held, large)
        if held.extrapolates:
            members = with_changes_of_rate(members, fullest_line(fitted), held)
        if held.lone:
            members = [one._replace(model=with_misfit(one.model, held.sample.times)) for one in members]
        # One new unit in m + 1 is quicker than all m that were seen, which validation cannot show.
        if whole.units <= _FEW_UNITS and not held.lone:
            weight = 0.5 / (whole.units + 1) if tried else 0.5
            members = with_wide(members, best, weight, held)

    if block > 1:
        members = [one._replace(model=with_reversion(one.model, block, fleet)) for one in members]

    kind = best.kind
    likelihood, units, readings = kind.estimate.log_likelihood, kind.units, kind.readings
    if whole.units > _WHOLE_UNITS and readings != whole.readings:
        likelihood, units, readings = (
            fleet_log_likelihood(kind.estimate.model, fleet),
            whole.units,
            whole.readings,
        )
    return Fit(
        model=Mixture([one.model for one in members], [one.weight for one in members]).replace(
            threshold_bound=threshold_bound(held, fleet, is_share)
        ),
        kind="auto",
        log_likelihood=likelihood,
        converged=kind.converged,
        n_parameters=kind.n_parameters,
        n_units=units,
        n_readings=readings,
        notes=_explain(members, held, whole.units, kind.units) + (no_wear.NOTE,) * unworn,
        members=_candidates(members, fitted),
    )


def _candidates(members: list[Member], fitted: list[FittedKind]) -> tuple[Candidate, ...]:
    """A row for each member and for each other kind, heaviest first."""
    chosen = {one.name for one in members}
    rest = [
        Member(kind.name, None, 0.0, kind, kind.error)
        for kind in fitted
        if not (kind.cut or kind.name in chosen)
    ]
    rows = [
        Candidate(one.name, float(one.weight), one.error, one.kind.estimate.log_likelihood, one.kind.aic)
        for one in members + rest
    ]
    return tuple(sorted(rows, key=lambda row: (-row.weight, np.nan_to_num(row.forecast_error, nan=np.inf))))


def _explain(members: list[Member], held: Split, units: int, refitted: int) -> tuple[str, ...]:
    validation, shares = held.validation, Counter[str]()
    for one in members:
        shares[one.name.replace(" until failure", "").replace(" (wide)", "")] += one.weight  # pyright: ignore[reportArgumentType]
    judged = "last readings" if not validation.of_life else "later wear" if held.censored else "lives"
    judged = f"the {judged} of {held.validation_units} {'held-out ' * bool(held.folds)}units"
    judged = "their likelihood for this one unit" if held.lone else f"forecasts of {judged}"
    chosen = ", ".join(f"{name} {weight:.0%}" for name, weight in shares.most_common())
    notes = [f"Chose {chosen}, by {judged}."]
    if units > len(held.sample):
        fitted = f"all {units:,}" if refitted >= units else f"{refitted:,} of the {units:,}"
        notes.append(f"The choice was made on a sample, then fitted to {fitted} units.")
    if held.lone and held.censored:
        notes.append("With no other unit to learn from, the life rests on extending this one's trend.")
    elif validation.of_life and held.censored:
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
