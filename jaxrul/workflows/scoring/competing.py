"""Competing risks: the first failure among the parts of each system, a block of systems at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from ...kernels.alignment import aligned_like
from ...kernels.life.first import nodes_for
from ...kernels.life.first_grid import exact_on_grid, first_on_grid, quantiles_on_grid, rough_first_times
from ...kernels.scoring.scores import Scores
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.chunks import as_slice, by_backend, put
from ..progress import Progress, silent
from ..threads import map_in_order
from .lives import most_units
from .part_lives import PartLives, Parts

_GRID = 12  # The times that a round adds.
_WINDOW = _GRID + 3  # With the times before 0, at 0 and at infinity.
_MOST_ROUNDS = 12
_LONGEST = 600.0  # In log time.
_CHUNK, _SMALL_CHUNK = 16_384, 1024  # The parts in one call of a kernel; and where two such calls will do.
_BLOCK = 4  # The chunks of each fleet whose lives are kept at once, by each thread.


class FirstFailures(NamedTuple):
    """A row for each system, but for `p_cause`, which has one for each part."""

    quantiles: Floats
    p_failed: Floats
    p_never: Floats
    p_horizon: Floats | None
    p_cause: Floats


class _Block:
    """Systems of about one size. Arrays over their parts end in (part, system), and padding never fails."""

    def __init__(self, lives: list[PartLives], places: Indices, correlation: float) -> None:
        """`places` are positions in the lives, one after another. The position after the last is padding."""
        self.lives, self.places, self.correlation = lives, places, correlation
        self.edges = np.cumsum([0, *(len(one.centre) for one in lives)])

    def gather(self, column: Callable[[PartLives], Any]) -> Floats:
        """A column of the parts' lives, with any further axis first."""
        joined = np.concatenate([column(one) for one in self.lives])
        return np.concatenate([joined, np.zeros_like(joined[:1])]).T.take(self.places, axis=-1)

    def part_cdfs(self, systems: Indices, log_times: Floats) -> Floats:
        """The CDFs of these systems' parts, at their times of shape (time, system)."""
        places, times = self.places[:, systems].ravel(), np.exp(log_times)
        found = np.zeros((len(times), len(places)))
        for lives, start, end in zip(self.lives, self.edges, self.edges[1:], strict=False):
            own = np.flatnonzero((places >= start) & (places < end))
            found[:, as_slice(own)] = lives.cdf(places[own] - start, times, own % len(systems))
        return found.reshape(len(times), -1, len(systems))

    def run(self, function: Callable[[Any, Any], Any], columns: Any) -> Any:
        """A kernel of arrays over systems and their correlation, on a fixed number of systems at a time."""
        width, count, found = len(self.places), jax.tree.leaves(columns)[0].shape[-1], []
        rows = max(1, (by_backend(_CHUNK) if count * width > 2 * _SMALL_CHUNK else _SMALL_CHUNK) // width)
        rows = 1 << (rows.bit_length() - 1)
        for start in range(0, count, rows):
            chunk = jax.tree.map(partial(_stretch, start=start, length=rows), columns)
            found.append(function(chunk, np.asarray(self.correlation) if self.correlation else None))
        return jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=-1)[..., :count], *found)

    def probabilities(self, parts: Floats) -> tuple[Floats, Floats]:
        """`exact_on_grid`."""
        kernel = partial(exact_on_grid, nodes=nodes_for(self.correlation))
        cdf, survival = self.run(lambda cdf, _: kernel(cdf, None), parts)
        if not self.correlation:
            return cdf, survival
        # With any correlation, the CDF lies between that of independent parts and that of the worst part.
        apart = np.flatnonzero(np.any(cdf - parts.max(axis=1) > 1e-14, axis=0))
        if len(apart):
            cdf[:, apart], survival[:, apart] = self.run(kernel, parts[..., apart])
        return cdf, survival

    def _nodes(self, reach: float) -> int:
        """Those of a rule that follows the common factor for so many standard deviations."""
        # Given the factor, the first of n failures has a score whose variance is about 1/(1 + log n).
        sharpness = self.correlation / (1 - self.correlation) * (1 + math.log(len(self.places)))
        return 1 + math.ceil(2 * reach * math.sqrt(1 + sharpness) / 1.3)

    def first_times(self, ends: Floats, scores: Any, reach: float) -> Floats:
        """The log times at which each system has about these scores."""
        parts = np.stack([*ends, self.gather(lambda one: one.centre), self.gather(lambda one: one.width)])
        return self.run(
            partial(rough_first_times, nodes=self._nodes(reach), reach=reach, wanted=scores), parts
        )

    def on_grid(self, parts: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
        """`first_on_grid`, for a grid of any length."""

        def kernel(some: Floats) -> Any:
            return self.run(partial(first_on_grid, nodes=self._nodes(reach), reach=reach), some)

        if len(parts) <= _WINDOW:
            return kernel(parts)
        # A longer grid goes in windows that share their ends, so that no further shape is compiled.
        starts = range(0, len(parts) - 1, _WINDOW - 1)
        found = [kernel(parts.take(start + np.arange(_WINDOW), axis=0, mode="clip")) for start in starts]
        cdf, survival, causes = map(np.array, zip(*found, strict=True))
        cdf, survival = (np.concatenate([one[0, :1], *one[:, 1:]])[: len(parts)] for one in (cdf, survival))
        return cdf, survival, causes.sum(axis=0)


def _stretch(array: Floats, start: int, length: int) -> Floats:
    """Part of the last axis, padded with 0, in memory that JAX takes without a copy."""
    some = array[..., start : start + length]
    found = aligned_like(np.broadcast_to(0.0, (*array.shape[:-1], length)))
    found[..., : some.shape[-1]], found[..., some.shape[-1] :] = some, 0.0
    return found


def _further_times(times: Floats, needs: Floats, count: int) -> Floats:
    """More times for each life, shared among the gaps by their `needs`. The first and last are outside."""
    reach = np.maximum(times[-1:] - times[:1], 1.0)
    edges = np.concatenate([times[:1] - reach, times, times[-1:] + reach])
    totals = np.cumsum(needs, axis=0)
    marks = (np.arange(count)[:, None] + 0.5) / count * totals[-1]
    gap = np.sum(totals[:, None] < marks, axis=0)
    start, end = np.take_along_axis(edges, gap, 0), np.take_along_axis(edges, gap + 1, 0)
    left = (np.take_along_axis(totals, gap, 0) - marks) / np.take_along_axis(needs, gap, 0)
    return np.clip(end - np.clip(left, 0.02, 0.98) * (end - start), -_LONGEST, _LONGEST)


def _search(block: _Block, ends: Floats, masses: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Each system's quantiles, and each part's chance of failing first.

    Every system has a grid of times. Those whose answers are not yet accurate get more, round by round.

    Args:
        block: The systems.
        ends: The parts' CDFs at 0 and at infinity.
        masses: The systems' `p_failed` and `p_never`.
        wanted: The probabilities of the quantiles.
    """
    deviates = [NormalDist().inv_cdf(p) for p in wanted if 0 < p < 1]
    low, high = min([-1.65, *deviates]) - 0.75, max([2.0, *deviates]) + 0.75
    reach = math.ceil(2 * max(-low, high)) / 2 + 1.5
    systems = np.arange(ends.shape[-1])
    times = block.first_times(ends, np.linspace(low, high, _GRID), reach)
    parts = block.part_cdfs(systems, times)

    quantiles, causes = np.empty((len(wanted), len(systems))), np.empty(ends.shape[1:])
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        index = as_slice(systems)
        own = ends[..., index]
        cdf, survival, causes[:, index] = block.on_grid(
            np.concatenate([0 * own[:1], own[:1], parts, own[1:]]), reach
        )
        quantiles[:, index], needs = block.run(
            partial(quantiles_on_grid, wanted=wanted), (times, cdf[1:], survival[1:], masses[:, index])
        )
        if not len(left := np.flatnonzero(needs.any(axis=0))) or not rounds_left:
            break
        systems, added = systems[left], _further_times(times[:, left], 1.0 * needs[:, left], _GRID)
        times = np.concatenate([times[:, left], added])
        parts = np.concatenate([parts[..., left], block.part_cdfs(systems, added)])
        order = np.argsort(times, axis=0)
        times, parts = np.take_along_axis(times, order, 0), np.take_along_axis(parts, order[:, None], 0)
    return quantiles, causes


def _first_failures(block: _Block, wanted: Floats) -> FirstFailures:
    """Those of a block. Its `p_cause` has the shape (part, system)."""
    failed = block.gather(lambda one: one.scores.p_failed)
    ends = np.nan_to_num([failed, block.gather(lambda one: 1 - one.scores.p_never)])
    cdf, survival = block.probabilities(ends)
    quantiles, causes = _search(block, ends, np.stack([cdf[0], survival[1]]), wanted)
    p_horizon = None
    if block.lives[0].scores.p_horizon is not None:
        parts = block.gather(lambda one: np.asarray(one.scores.p_horizon).reshape(len(one.centre), -1))
        p_horizon = block.probabilities(np.nan_to_num(parts))[0]
    unknown = np.isnan(failed).any(axis=0)
    found = FirstFailures(quantiles, cdf[0], survival[1], p_horizon, causes)
    found = jax.tree.map(lambda column: np.where(unknown, np.nan, column).T, found)
    return found._replace(p_cause=np.where(np.isnan(failed), np.nan, np.where(unknown, 0.0, causes)))


def _blocks(sizes: Indices, chunk: int) -> list[tuple[Indices, int]]:
    """Systems of about one size that fill a few chunks of so many parts, and the size they are padded to."""
    widths = np.minimum(np.maximum(4, 1 << np.ceil(np.log2(sizes)).astype(np.int64)), sizes.max())
    blocks = []
    for width in map(int, np.unique(widths)):
        systems = np.flatnonzero(widths == width)
        starts = np.arange(0, len(systems), max(1, chunk // width))
        edges = [run[0] for run in np.array_split(starts, -(-len(starts) // _BLOCK))]
        blocks += [(own, width) for own in np.split(systems, edges[1:])]
    return blocks


def first_failures(
    fleets: Sequence[Parts], probabilities: Sequence[float], correlation: float, progress: Progress = silent
) -> tuple[list[Scores], FirstFailures]:
    """Each system's life. One that has a part with no life has none, and that part's `p_cause` is NaN.

    Args:
        fleets: The parts. Between them, their systems are numbered from 0 with no gaps.
        probabilities: Those of the quantiles that are wanted.
        correlation: As `first_failure` takes it.
        progress: Called with the task's name and the share done.

    Returns:
        The parts' own scores, with no quantiles; and their first failures, where `p_cause` runs over one
        fleet after another.
    """
    owners, edges = np.concatenate([one.owners for one in fleets]), [0, *(len(one.owners) for one in fleets)]
    order, sizes, edges = np.argsort(owners, kind="stable"), np.bincount(owners), np.cumsum(edges)
    starts = np.cumsum(sizes) - sizes

    @double_precision()
    def work(block: tuple[Indices, int]) -> tuple[list[Any], Indices, FirstFailures]:
        systems, slots = block[0], np.arange(block[1])[:, None]
        real = slots < sizes[systems]
        parts = order.take(starts[systems] + slots, mode="clip")[real]
        ranks, places = np.argsort(parts, kind="stable"), np.full(real.shape, len(parts))
        places.ravel()[np.flatnonzero(real)[ranks]] = np.arange(len(parts))
        shares = np.split(parts[ranks], np.searchsorted(parts[ranks], edges[1:-1]))
        units = {index: own - edges[index] for index, own in enumerate(shares) if len(own)}
        lives = [PartLives(fleets[index], own) for index, own in units.items()]
        first = _first_failures(_Block(lives, places, correlation), np.array(probabilities, float))
        scores = [(*own, one.scores) for own, one in zip(units.items(), lives, strict=True)]
        return scores, parts, first._replace(p_cause=first.p_cause[real])

    chunk = by_backend(len(fleets) * min(most_units(one.scorer) for one in fleets))
    blocks, p_cause, done = _blocks(sizes, chunk), np.empty(len(owners)), 0
    each: list[Any] = [None] * len(fleets)
    whole: Any = None
    for (systems, _), (scores, parts, first) in zip(blocks, map_in_order(work, blocks), strict=True):
        for index, units, own in scores:
            each[index] = _written(each[index], len(fleets[index].owners), units, own)
        whole = _written(whole, len(sizes), systems, first._replace(p_cause=None))
        p_cause[parts] = first.p_cause
        progress("Scoring", (done := done + len(parts)) / len(owners))
    return each, whole._replace(p_cause=p_cause)


def _written(whole: Any, count: int, rows: Indices, found: Any) -> Any:
    """Arrays of so many rows, made if there are none yet, with these rows filled."""
    if whole is None:
        whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), found)
    put(whole, rows, found)
    return whole
