"""The level at which units fail, learnt from the ages at which some did."""

import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.failure import direction_sign
from ...kernels.parameters import Numbers
from ...kernels.processes import Process, bare
from ...kernels.processes.service import LearntLimit
from ...kernels.state import State
from ..arrays import Floats, Indices
from ..batching.chunks import chunk_size, map_units, take
from ..data.fleet import Fleet
from ..data.observed import ends
from ..errors import InputError
from ..fitting.failure_levels import censored_clusters, censored_normal, short_of_limit
from ..notes import Note
from ..scoring.snapshot import Snapshot, snapshot_of
from ..scoring.stresses import exposure_ages

_LEVEL = (
    "Units fail at a level of {level:.5g}, give or take {spread:.2g}, as learnt from {failed:,} that failed "
    "and {running:,} still running."
)
_VAGUE = "That spread is over half of the wear in a whole life, so the level says little of failure."
_CLUSTERS = (
    "The levels at failure form two clusters, as two fault modes would: {p_low:.0%} near {low:.5g} and "
    "the rest near {high:.5g}. Lives allow for either. If a column tells the modes apart, a fit of each with "
    "--where gives narrower intervals."
)
LIMIT_NOTES = _LEVEL, _VAGUE, _CLUSTERS
"""The kinds of `Note` on a learnt limit."""


def check_failures(fleet: Fleet) -> None:
    count = 0 if fleet.failed is None else np.count_nonzero(~np.isnan(fleet.failed) & (fleet.lengths > 0))
    if count < 2:
        raise InputError(
            f"{'Only one unit has' if count else 'No unit has'} failed, and it takes two to learn the "
            "level at which units fail and its spread. Give --threshold (in Python, threshold=)."
        )


@kernel
def _level_at(member: Process, state: State, ages: Numbers) -> tuple[Array, Array]:
    later = member.forecast(state, ages)
    low, high = (
        member.reading(later.replace(level=later.level + side * later.level_var**0.5)) for side in (-1, 1)
    )
    return member.reading(later), ((high - low) / 2) ** 2


def _levels(state: Snapshot, ages: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of each unit's level at an age, in the user's units."""
    count = len(state.fleet)
    members = bare(state.model).components
    ages = exposure_ages(state.model, state.filtered.likeliest, ages, {})

    def work(units: Indices, rows: int) -> list[tuple[Array, Array]]:
        pairs = zip(members, state.states, strict=True)
        return [_level_at(member, *take((own, ages), units, rows)) for (member, _), own in pairs]

    found = np.array(map_units(work, [(np.arange(count), chunk_size(count, 8192))], count))
    weights = np.array([weight for _, weight in members])[:, None] * np.isfinite(found).all(axis=1)
    with np.errstate(invalid="ignore"):
        mean, variance = np.einsum("mu,mku->ku", weights, np.nan_to_num(found)) / weights.sum(axis=0)
    phases = state.filtered.likeliest.clock.phases
    return mean if phases is None else mean + phases.offset, variance


def _predictive(sd: float, blur: float, count: float) -> float:
    """The next unit's limit has a Student-t law. This is the spread of the normal that meets it at 5 %."""
    from scipy import special

    wider = special.stdtrit(count - 1, 0.95) / special.ndtri(0.95)
    return np.sqrt((sd**2 + blur) * (count + 1) / (count - 1) * wider**2 - blur)


def learn_limit(model: Process, fleet: Fleet, anomalies: bool) -> tuple[LearntLimit, list[str]]:
    """The limit and notes on it, from lives whose readings end at their failure if they have had one."""
    assert fleet.failed is not None
    state = snapshot_of(model, fleet, anomalies=anomalies)
    sign = direction_sign(model.direction)
    levels, variances = _levels(state, np.fmax(fleet.failed, ends(fleet, fleet.times)[1]))
    usable = np.isfinite(levels)
    failed = ~np.isnan(fleet.failed[usable])
    levels = sign * levels[usable]
    variances = variances[usable]
    start = sign * np.nanmedian(ends(fleet, fleet.values)[0])
    failed[failed] = ~short_of_limit(levels[failed], variances[failed], start)
    count = int(failed.sum())
    if count < 2:
        raise InputError(
            "The model cannot take the readings of the units that failed, so it learns no limit."
        )
    mean, sd = censored_normal(levels, variances, failed)
    travel = mean - start
    if not travel > 0:
        raise InputError(
            f"Units failed at levels no further {model.direction} than those of new units, so these readings "
            "do not show the wear that ends them. Check the column of readings and the direction."
        )
    blur = variances[failed].mean()
    spread = _predictive(sd, blur, count)
    limit = LearntLimit(sign * mean, spread)
    notes: list[str] = [
        Note(_LEVEL, level=sign * mean, spread=spread, failed=count, running=len(failed) - count)
    ]
    if spread > travel / 2:
        notes.append(Note(_VAGUE))
    clusters = censored_clusters(levels, variances, failed)
    if clusters:
        low, high = sorted((sign * clusters.low, sign * clusters.high))
        p_high = clusters.p_high if sign > 0 else 1 - clusters.p_high
        limit = limit.replace(
            low=low, high=high, p_high=p_high, cluster_spread=_predictive(clusters.sd, blur, count / 2)
        )
        notes.append(Note(_CLUSTERS, p_low=1 - p_high, low=low, high=high))
    return limit, notes
