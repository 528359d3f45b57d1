"""The filter across declared adjustments: a unit keeps its rate, and its next reading sets its level."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from ...kernels.scoring.state import LEADER, OPENING, PLAIN, Recent, ScorerState, plain_part
from ..arrays import Floats, Indices
from ..batching.chunks import put, some
from ..data.fleet import Fleet


def without_level(state: ScorerState, readings: Floats) -> ScorerState:
    """The state between an adjustment and these next readings. Only the likeliest hypothesis stays."""
    hypotheses = jax.tree.map(np.array, state.hypotheses)
    if hypotheses.weight.shape[1] > 1:
        units = np.arange(len(hypotheses.weight))
        likeliest = np.argmax(hypotheses.weight[:, :PLAIN], axis=1)
        for leaf in jax.tree.leaves(hypotheses):
            leaf[:, :PLAIN] = leaf[units, likeliest][:, None]
        hypotheses.weight[:, :PLAIN] = np.arange(PLAIN) == LEADER
    for member in hypotheses.members:
        member.time[:] = member.level[:] = np.nan
        member.coupling[:] = 0.0
    departure = hypotheses.departure
    for level in (departure.change_level, departure.level_before, departure.level_after):
        level += np.nan_to_num(readings - state.clock.value, posinf=0.0)[:, None]
    if hypotheses.opening is not None:  # Later readings say nothing of the starting level.
        hypotheses.opening.count[:] = OPENING
    state = state._replace(hypotheses=hypotheses)
    if state.recent is None:
        return state
    window = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), state.recent.window)
    return state._replace(recent=Recent.of(plain_part(state), window))  # No replay may cross the adjustment.


def in_stretches(
    run: Callable[[Fleet, ScorerState, ScorerState | None], ScorerState],
    fleet: Fleet,
    adjusted: Indices,
    state: ScorerState,
    history: ScorerState | None,
) -> ScorerState:
    """The state after each unit's readings, which are filtered from one adjustment to the next.

    Args:
        run: Filters readings from a state, and fills any history.
        fleet: The readings.
        adjusted: Those that come first after an adjustment.
        state: Before them all.
        history: A state with a row for each reading, or None.
    """
    heads = np.sort(np.append(fleet.offsets[:-1], adjusted))
    counts = 1 + np.diff(np.searchsorted(adjusted, fleet.offsets))
    owners = np.repeat(np.arange(len(fleet)), counts)
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    bare = replace(fleet, offsets=np.zeros_like(fleet.offsets), earlier=None, adjusted=None).select(owners)
    stretches = replace(
        bare, offsets=np.append(heads, len(fleet.times)), times=fleet.times, values=fleet.values
    )
    state = jax.tree.map(np.array, state)
    for rank, chosen in enumerate(
        np.split(np.argsort(ranks, stable=True), np.cumsum(np.bincount(ranks))[:-1])
    ):
        readings = stretches.select(chosen)
        rows = np.repeat(heads[chosen] - readings.offsets[:-1], readings.lengths) + np.arange(
            len(readings.times)
        )
        before = some(state, owners[chosen])
        past = history and some(history, rows)
        before = without_level(before, fleet.values[heads[chosen]]) if rank else before
        put(state, owners[chosen], run(readings, before, past))
        if history:
            put(history, rows, past)
    return state
