"""Runs a `Scorer` over a fleet's states."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ...kernels.backends import settings
from ...kernels.life.base import Life
from ...kernels.processes import members_of
from ...kernels.scoring.forecaster import Answer, answer, answer_at_once
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.members import grouped
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.scores import Scores
from ...kernels.scoring.start import starting_level
from ...kernels.scoring.state import ScorerState
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.chunks import (
    MANY_UNITS,
    SMALL_SHAPE,
    by_backend,
    chunk_size,
    is_small,
    map_units,
    put,
    some,
    take,
)
from ..batching.programs import unoptimised
from ..progress import Progress, silent
from ..threads import beside
from .filtering import Filtered

# The units in a chunk of the slow route, whose searches all wait for the longest.
_HARD_UNITS = 64
_FEW_HARD_UNITS = 16  # In shared programs, or with several hypotheses.
_CONTESTED_SHARE = 32  # A chunk of units with several hypotheses is this many times smaller.


class Chunk(NamedTuple):
    """The life of some units, with its padding."""

    units: Indices
    life: Life
    shared: bool  # Whether it has the shape that small fleets share.


def most_units(scorer: Scorer) -> int:
    """The units in a full chunk of the quick route, on a CPU."""
    return 8192 if scorer.model.is_straight else 4096


def _has_quick_route(scorer: Scorer) -> bool:
    """Whether closed forms or quick tables serve most units of this model."""
    route = scorer.forecaster().route
    normal = all(member.is_brownian and member.dof is None for member in members_of(scorer.model))
    closed = scorer.model.is_straight and scorer.limits is not None and scorer.limits.spread is None
    return normal and (closed or (not route.last_exit and route.method == "accurate"))


class _Scoring(NamedTuple):
    """A question about a fleet. `asked` has each unit's present, its limits and any times for its CDF."""

    scorer: Scorer
    asked: tuple[Floats, Limits, Floats | None]
    with_lives: bool

    def by_route(
        self,
        state: ScorerState,
        places: Indices,
        units: Indices,
        size: int,
        progress: Progress,
        **route: bool,
    ) -> tuple[Answer, list[Chunk]]:
        """Score these units, which are at those places in the state, so many at a time."""
        forecaster = self.scorer.forecaster(**route)
        shared = forecaster.route.shared
        # The full solver for curves is slow to compile, so it stays a program of its own.
        straight = all(member.is_straight and member.is_brownian for member in members_of(self.scorer.model))
        chain = answer_at_once if forecaster.route.quick or (straight and not shared) else answer
        lives = []

        def work(rows: Indices, size: int) -> Answer:
            question = take(self.asked, units[rows], size)
            with unoptimised(shared):
                found = chain(forecaster, take(state, places[rows], size), *question, self.with_lives)
            if found.life is not None:
                lives.append(Chunk(units[rows], found.life, shared))
            return found._replace(life=None)

        rows = np.arange(len(units))
        if not len(units):  # An empty table still has its columns.
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:0], work(rows, size)), lives
        return map_units(work, [(rows, size)], len(units), functools.partial(progress, "Scoring")), lives

    def by_either_route(
        self, state: ScorerState, places: Indices, units: Indices, skipped: Indices, progress: Progress
    ) -> tuple[Scores, list[Chunk]]:
        """The quick route on these units; and the slow one where it falls short, but for `skipped` rows."""
        total = len(self.asked[0])
        several = state.hypotheses.weight.shape[1] > 1

        def slowly(rows: Indices, progress: Progress) -> tuple[Scores, list[Chunk]]:
            shared = is_small(len(rows)) and total < MANY_UNITS
            size = _FEW_HARD_UNITS if shared else by_backend(_FEW_HARD_UNITS if several else _HARD_UNITS)
            found, lives = self.by_route(state, places[rows], units[rows], size, progress, shared=shared)
            return found.scores, lives

        if is_small(total) or not _has_quick_route(self.scorer):
            return slowly(np.arange(len(units)), progress)
        # A chunk's size follows the fleet's, so that it does not change from day to day.
        size = chunk_size(total, most_units(self.scorer))
        if size >= total and settings().tiled:
            size //= 2  # A program runs on one core.
        if several:
            size //= _CONTESTED_SHARE
        found, lives = self.by_route(state, places, units, size, progress, quick=True)
        hard = np.setdiff1d(np.flatnonzero(~found.accurate), skipped)
        if len(hard):
            # Units that have failed need no search, so they go together.
            hard = hard[np.argsort(found.scores.p_failed[hard], kind="stable")]
            scores, accurate = slowly(hard, silent)
            put(found.scores, hard, scores)
            lives += accurate
        return found.scores, lives


def score(
    scorer: Scorer,
    filtered: Filtered,
    now: Floats | None = None,
    times: Floats | None = None,
    progress: Progress = silent,
) -> Scores:
    """Each unit's scores, as NumPy arrays.

    Units that need a slow search go in a batch of their own, where they hold up no other.

    Args:
        scorer: The model and the question. Its limits are one for all units, or one for each.
        filtered: The units' states.
        now: The time from which each unit's life runs. By default, that of its last reading.
        times: In place of the scorer's horizon, a row of times for each unit.
        progress: Called with the task's name and the share done.
    """
    units = np.arange(len(filtered.likeliest.clock.time))
    return scores_and_lives(scorer, filtered, now, units, times, False, progress)[0]


def scores_and_lives(
    scorer: Scorer,
    filtered: Filtered,
    now: Floats | None,
    units: Indices,
    times: Floats | None = None,
    with_lives: bool = True,
    progress: Progress = silent,
) -> tuple[Scores, list[Chunk]]:
    """`score` for units in ascending order, and their lives. Where a unit has two, the later is accurate."""
    each = np.nan if now is None else now, scorer.limits
    each = jax.tree.map(lambda leaf: np.broadcast_to(leaf, len(filtered.likeliest.clock.time)), each)
    route = _Scoring(scorer, (*each, times), with_lives).by_either_route
    places = np.flatnonzero(np.isin(filtered.contested, units))
    contested = filtered.contested[places]
    rows = np.searchsorted(units, contested)
    if not len(contested):
        return route(filtered.likeliest, units, units, rows, progress)
    with beside(
        double_precision()(lambda: route(filtered.rivals, places, contested, rows[:0], silent))
    ) as other:
        scores, lives = route(filtered.likeliest, units, units, rows, progress)
    put(scores, rows, other.result()[0])
    return scores, lives + other.result()[1]


def starting_levels(scorer: Scorer, state: ScorerState) -> Floats:
    """The starting level of each unit's present life, from a state with one hypothesis."""
    count = len(state.clock.time)
    assert state.hypotheses.opening is not None
    opening = some(state.hypotheses.opening, np.s_[:, 0])
    ensemble = grouped(scorer.model, is_small(count), False).ensemble
    size = SMALL_SHAPE[0] if is_small(count) else chunk_size(count, MANY_UNITS)
    return map_units(
        lambda units, size: starting_level(ensemble, take(opening, units, size)),
        [(np.arange(count), size)],
        count,
        into=np.empty(count),
    )
