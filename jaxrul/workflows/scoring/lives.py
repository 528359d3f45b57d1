"""Runs a `Scorer` over a fleet's states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...kernels.backends import settings
from ...kernels.life.base import Life
from ...kernels.processes import members_of
from ...kernels.scoring.forecaster import answer, answer_at_once
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.scores import Scores
from ...kernels.scoring.start import starting_level
from ...kernels.scoring.state import ScorerState
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.chunks import MANY_UNITS, SMALL_SHAPE, by_backend, chunk_size, is_small, map_units, put, take
from ..batching.programs import unoptimised
from ..progress import Progress, silent
from ..threads import beside
from .filtering import Filtered

# The units in a chunk of the slow route, whose searches all wait for the longest.
_HARD_UNITS, _HARD_RIVALS, _SHARED_UNITS = 64, 16, 16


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


class _Found(NamedTuple):
    """The scores of some units, and for each chunk its rows, its life and whether its shape is shared."""

    scores: Scores
    lives: list[tuple[Indices, Life, bool]]


class _Scoring(NamedTuple):
    """A question about a fleet. `asked` has each unit's limits, its present and any times for its CDF."""

    scorer: Scorer
    asked: tuple[Limits, Floats, Floats | None]
    with_lives: bool

    def by_route(
        self, state: ScorerState, places: Indices, units: Indices, rows: int, report: Any, **route: bool
    ) -> tuple[_Found, Any]:
        """Score these units, which are at those places in the state; and say which are accurate."""
        forecaster = self.scorer._routed(**route)._forecaster()
        shared, members, lives = forecaster.route.shared, members_of(self.scorer.model), []
        # The full solver for curves is slow to compile, so it stays a program of its own.
        straight = all(member.is_straight and member.is_brownian for member in members)
        chain = answer_at_once if forecaster.route.quick or (straight and not shared) else answer

        def work(chunk: Indices, rows: int) -> tuple[Scores, Any]:
            limits, now, times = take(self.asked, units[chunk], rows)
            with unoptimised(shared):
                own = chain(forecaster, take(state, places[chunk], rows), now, limits, times, self.with_lives)
            if own.life is not None:
                lives.append((chunk, own.life, shared))
            return own.scores, own.accurate

        every = np.arange(len(units))
        if len(units):
            scores, accurate = map_units(work, [(every, rows)], len(units), report)
        else:  # An empty table still has its columns.
            scores, accurate = jax.tree.map(lambda leaf: np.asarray(leaf)[:0], work(every, rows))
        return _Found(scores, lives), accurate

    def by_either_route(
        self, state: ScorerState, places: Indices, units: Indices, wanted: Any, rows: int, progress: Progress
    ) -> _Found:
        """The quick route on these units, and the slow one where it falls short and they are `wanted`."""
        total = len(self.asked[1])

        def slowly(hard: Indices) -> _Found:
            shared = is_small(len(hard)) and total < MANY_UNITS
            rivals = state.hypotheses.weight.shape[1] > 1
            rows = _SHARED_UNITS if shared else by_backend(_HARD_RIVALS if rivals else _HARD_UNITS)
            return self.by_route(state, places[hard], units[hard], rows, report(len(hard)), shared=shared)[0]

        def report(count: int) -> Callable[[float], None]:
            return lambda done: progress("Scoring", 1 - (1 - done) * count / len(units))

        if is_small(total) or not _has_quick_route(self.scorer):
            hard = np.flatnonzero(wanted)
            found = slowly(hard)
            return _placed(_blank_like(found, len(units)), hard, found)
        found, accurate = self.by_route(state, places, units, rows, report(len(units)), quick=True)
        hard = np.flatnonzero(wanted & ~accurate)
        # Units that have failed need no search, so they go together.
        hard = hard[np.argsort(found.scores.p_failed[hard], kind="stable")]
        return _placed(found, hard, slowly(hard)) if len(hard) else found


def _blank_like(found: _Found, count: int) -> _Found:
    return _Found(jax.tree.map(lambda leaf: np.full((count, *leaf.shape[1:]), np.nan), found.scores), [])


def _placed(whole: _Found, rows: Indices, part: _Found) -> _Found:
    """The whole, with these of its rows overwritten."""
    put(whole.scores, rows, part.scores)
    return whole._replace(lives=whole.lives + [(rows[own], *rest) for own, *rest in part.lives])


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
    return _score(scorer, filtered, now, times, units, False, progress).scores


def scores_and_lives(
    scorer: Scorer, filtered: Filtered, now: Floats, units: Indices
) -> tuple[Scores, list[tuple[Indices, Life, bool]]]:
    """`score` for some units, which are in ascending order; and their lives, chunk by chunk.

    A chunk has its rows of the result, its padded life, and whether it has the shared shape. Where a row
    comes twice, the later life is the accurate one.
    """
    return _score(scorer, filtered, now, None, units, True, silent)


def _score(
    scorer: Scorer,
    filtered: Filtered,
    now: Floats | None,
    times: Floats | None,
    units: Indices,
    with_lives: bool,
    progress: Progress,
) -> _Found:
    total, each = len(filtered.likeliest.clock.time), (scorer._limits, np.nan if now is None else now)
    limits, now = jax.tree.map(lambda leaf: np.broadcast_to(leaf, total), each)
    scoring = _Scoring(scorer, (limits, now, times), with_lives)  # pyright: ignore[reportArgumentType]
    # A chunk's size follows the fleet's, so that it does not change from day to day.
    rows, settled = chunk_size(total, most_units(scorer)), np.ones(len(units), bool)
    if not is_small(total) and rows >= total and settings().tiled:
        rows //= 2  # A program in tiles runs on one core.
    places = np.flatnonzero(np.isin(filtered.contested, units))
    contested = np.searchsorted(units, filtered.contested[places])
    settled[contested] = False

    def likeliest() -> _Found:
        return scoring.by_either_route(filtered.likeliest, units, units, settled, rows, progress)

    @double_precision()
    def rivals() -> _Found:
        wanted = np.ones(len(places), bool)
        return scoring.by_either_route(filtered.rivals, places, units[contested], wanted, rows // 32, silent)

    if not len(contested):
        return likeliest()
    if not settled.any():
        return rivals()
    with beside(rivals) as other:
        return _placed(likeliest(), contested, other.result())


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
