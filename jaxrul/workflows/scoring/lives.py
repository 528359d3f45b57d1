"""Runs a `Scorer` over a fleet's states."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...kernels.life.base import Life
from ...kernels.processes import members_of
from ...kernels.scoring.forecaster import answer, answer_at_once
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.scores import Scores
from ...kernels.scoring.start import starting_level
from ...kernels.scoring.state import ScorerState
from ..arrays import Floats, Indices
from ..batching.chunks import MANY_UNITS, SMALL_SHAPE, by_backend, chunk_size, is_small, map_units, take
from ..batching.programs import unoptimised
from ..progress import Progress, silent
from .filtering import Filtered

# The units in a chunk of the slow route, whose searches all wait for the longest.
_HARD_UNITS, _SHARED_UNITS = 64, 16


def _has_quick_route(scorer: Scorer) -> bool:
    """Whether closed forms or quick tables serve most units of this model."""
    model, route, limits = scorer.model, scorer._route, scorer._limits
    if not all(member.is_brownian and member.dof is None for member in members_of(model)):
        return False
    closed = model.is_straight and limits is not None and limits.spread is None
    return closed or (not route.last_exit and route.method == "accurate")


def most_units(scorer: Scorer) -> int:
    """The units in a full chunk of the quick route, on a CPU."""
    return 8192 if scorer.model.is_straight else 4096


def score(
    scorer: Scorer,
    filtered: Filtered,
    now: Floats | None = None,
    times: Floats | None = None,
    progress: Progress = silent,
    only: Indices | None = None,
    keep: Callable[[Indices, Life, bool], None] | None = None,
) -> Scores:
    """Each unit's scores, as NumPy arrays.

    Units that need a slow search go in a batch of their own, where they hold up no other.

    Args:
        scorer: The model and the question. Its limits are one for all units, or one for each.
        filtered: The units' states.
        now: The time from which each unit's life runs. By default, that of its last reading.
        times: In place of the scorer's horizon, a row of times for each unit.
        progress: Called with the task's name and the share done.
        only: The units to score, in ascending order. By default, all.
        keep: Called with each chunk's rows of the result, its padded life, and whether it has the shared
            shape. Where a row comes twice, the later life is the accurate one.
    """
    total = len(filtered.likeliest.clock.time)
    chosen = np.arange(total) if only is None else only
    count, each = len(chosen), (scorer._limits, np.nan if now is None else now)
    asked, found = (*jax.tree.map(lambda leaf: np.broadcast_to(leaf, total), each), times), None

    def run(state: ScorerState, units: Indices, places: Indices, rows: int, **route: bool) -> Any:
        """Fill these rows of the result, whose units are at those places in the state."""
        forecaster, place = scorer._routed(**route)._forecaster(), np.zeros(count, np.int64)
        place[units], shared = places, forecaster.route.shared
        # The full solver for curves is slow to compile, so it stays a program of its own.
        straight = all(member.is_straight and member.is_brownian for member in members_of(scorer.model))
        at_once = forecaster.route.quick or (straight and not shared)
        chain = answer_at_once if at_once else answer

        def work(units: Indices, rows: int) -> tuple[Scores, Any]:
            limits, now, times = take(asked, chosen[units], rows)
            with unoptimised(shared):
                own = chain(forecaster, take(state, place[units], rows), now, limits, times, keep is not None)
            if keep is not None and own.life is not None:
                keep(units, own.life, shared)
            return own.scores, own.accurate

        if not count:  # An empty table still has its columns.
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:0], work(units, rows))

        def report(done: float) -> None:
            progress("Scoring", 1 - (1 - done) * len(units) / count)

        return map_units(work, [(units, rows)], count, report, found)

    def run_in_turn(state: ScorerState, units: Indices, places: Indices, wanted: Any, rows: int) -> None:
        """The quick route on these rows, and the slow one where it falls short and they are `wanted`."""
        nonlocal found
        hard = np.flatnonzero(wanted)
        if not is_small(total) and _has_quick_route(scorer):
            found = run(state, units, places, rows, quick=True)
            hard = hard[~found[1][units[hard]]]
            # Units that have failed need no search, so they go together.
            hard = hard[np.argsort(found[0].p_failed[units[hard]], kind="stable")]
        if len(hard) or not count:
            shared = is_small(len(hard)) and total < MANY_UNITS
            rows = _SHARED_UNITS if shared else by_backend(_HARD_UNITS)
            found = run(state, units[hard], places[hard], rows, shared=shared)

    # A chunk's size follows the fleet's, so that it does not change from day to day.
    rows, settled = chunk_size(total, most_units(scorer)), np.ones(count, bool)
    places = np.flatnonzero(np.isin(filtered.contested, chosen))
    contested = np.searchsorted(chosen, filtered.contested[places])
    settled[contested] = False
    run_in_turn(filtered.likeliest, np.arange(count), chosen, settled, rows)
    if len(contested):
        run_in_turn(filtered.rivals, contested, places, np.ones(len(contested), bool), rows // 32)
    assert found is not None
    return found[0]


def starting_levels(scorer: Scorer, state: ScorerState) -> Floats:
    """The starting level of each unit's present life, from a state with one hypothesis."""
    count, opening = len(state.clock.time), jax.tree.map(lambda leaf: leaf[:, 0], state.hypotheses.opening)
    ensemble = scorer._routed(shared=is_small(count))._grouping(False).ensemble
    rows = SMALL_SHAPE[0] if is_small(count) else chunk_size(count, 8192)
    return map_units(
        lambda units, rows: starting_level(ensemble, take(opening, units, rows)),
        [(np.arange(count), rows)],
        count,
        into=np.empty(count),
    )
