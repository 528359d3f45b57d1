"""The new parts that will take the places of those in service."""

import equinox as eqx
import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.parameters import Numbers
from ...kernels.processes import Process, bare, heaviest
from ...kernels.scoring.conditions import is_absolute, limits_at_reference
from ...kernels.scoring.limits import Limits
from ..arrays import Floats, Indices
from ..batching.chunks import chunk_size, some, take
from ..data.fleet import Fleet
from ..data.lives import born_at
from ..preprocessing.seasons import with_waves
from ..scoring.snapshot import Snapshot, snapshot_of

_MOST_UNITS = 4096  # Enough to show where units start.


@kernel
def _at_age_zero(member: Process, covariates: dict[str, Floats], ages: Numbers, values: Numbers) -> Array:
    """Readings, taken back to age 0 along the average unit's path."""
    member = member.at(covariates)
    state = member.first_state(0 * ages, values, 0 * ages)
    level = 2 * state.level - member.forecast(state, ages).level
    return member.reading(eqx.tree_at(lambda one: one.level, state, level))


def new_levels(known: Snapshot, limits: Limits) -> Floats:
    """The level at which each unit's replacement starts, which is the median unit's.

    Units that were seen to be renewed show it best, since others may have been worn when first read. Where
    units have limits of their own they differ in kind, so each is followed by one that starts as it did.
    """
    if limits.starts is not None:
        return limits.starts
    state = known.filtered.likeliest
    opening = state.hypotheses.opening
    ages = state.clock.exposure
    values = state.clock.value
    if opening is not None:  # States of early releases have none.
        kept = ~np.isnan(opening.values[:, 0, 0])
        ages = np.where(kept, opening.exposures[:, 0, 0], ages)
        values = np.where(kept, opening.values[:, 0, 0], values)
    member = bare(heaviest(known.model))
    covariates = {name: state.clock.covariates[name] for name in member.covariates}
    firsts = covariates, ages - state.hypotheses.birth_exposure[:, 0], values
    units = np.arange(len(ages))
    size = chunk_size(len(units), _MOST_UNITS)
    blocks = np.split(units, range(size, len(units), size))
    levels = np.concatenate([_at_age_zero(member, *take(firsts, block, size)) for block in blocks])[units]
    sound = np.isfinite(levels)
    if not sound.any() or np.nanmin(limits.level) < np.nanmax(limits.level):
        return levels
    renewed = sound & (known.events.renewals > 0)
    return np.full(len(units), np.median(levels[renewed if renewed.any() else sound]))


def replacements(
    known: Snapshot, limits: Limits, levels: Floats, units: Indices
) -> tuple[Snapshot, Limits, Indices]:
    """New parts at age 0, whose time is exposure; their limits; and which replaces each of `units`."""
    model = known.model.replace(exposure=None, condition=None, sensors=None)
    ahead = some(known.filtered.likeliest.clock.covariates, units)
    ahead |= {name: np.full(len(units), value) for name, value in known.fleet.planned.items()}
    limits = some(limits, units)
    if known.model.condition is not None and is_absolute(limits):
        limits = jax.device_get(limits_at_reference(known.model.condition, limits, ahead))
    covariates = {name: ahead[name] for name in model.covariates}
    traits = np.column_stack(jax.tree.leaves((levels[units], limits, covariates)))
    _, kinds, which = np.unique(traits, axis=0, return_index=True, return_inverse=True)

    fleet = Fleet(
        pl.Series(kinds),
        np.arange(len(kinds) + 1),
        np.zeros(len(kinds)),
        levels[units[kinds]],
        origins=born_at(known.fleet.select(units[kinds]), known.now()[units[kinds]]).origins,
        time_unit=known.fleet.time_unit,
        covariates=some(covariates, kinds),
    )
    new = snapshot_of(model, with_waves(fleet, model.season, 1), None, known.direction, known.anomalies)
    limits = some(limits._replace(starts=None), kinds)
    return known._replace(model=model, fleet=new.fleet, filtered=new.filtered), limits, which.ravel()
