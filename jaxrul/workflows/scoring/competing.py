"""Competing risks: the first failure among the parts of each system, a block of systems at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ...kernels.alignment import aligned_like
from ...kernels.life.first import nodes_for
from ...kernels.life.first_grid import exact_on_grid, first_on_grid, quantiles_on_grid, rough_first_times
from ...kernels.scoring.scores import Scores
from ..arrays import Floats, Indices
from ..batching.chunks import as_slice, by_backend, empty_like, map_units, put
from ..progress import Progress, silent
from .lives import most_units
from .part_lives import PartLives, Parts

_GRID = 12  # The times that a round adds.
_WINDOW = _GRID + 3  # With the times before 0, at 0 and at infinity.
_MOST_ROUNDS = 12
_LONGEST = 600.0  # In log time.
_CHUNK = 16_384  # The parts in one call of a kernel,
_SMALL_CHUNK = 1024  # and where two such calls will do.
_BLOCK = 4  # The chunks of each fleet whose lives are kept at once, by each thread.
_LEAST_SCORES = -1.65, 2.0  # The first grid spans these normal scores and the quantiles',
_MARGIN = 0.75  # and so much more.


class FirstFailures(NamedTuple):
    """A row for each system, but for `p_cause`, which has one for each part."""

    quantiles: Floats
    p_failed: Floats
    p_never: Floats
    p_horizon: Floats | None
    p_cause: Floats


class _Copula(NamedTuple):
    """The kernels of first failures for systems of one size. Arrays end in (part, system), or in systems."""

    width: int
    correlation: float

    def run(self, function: Callable[..., PyTree], columns: PyTree, **options: object) -> PyTree:
        """A kernel of such arrays and the correlation, on a fixed number of systems at a time."""
        count = jax.tree.leaves(columns)[0].shape[-1]
        parts = by_backend(_CHUNK) if count * self.width > 2 * _SMALL_CHUNK else _SMALL_CHUNK
        size = 1 << (max(1, parts // self.width).bit_length() - 1)
        correlation = np.asarray(self.correlation) if self.correlation else None
        found = [
            function(
                jax.tree.map(partial(_stretch, start=start, length=size), columns), correlation, **options
            )
            for start in range(0, count, size)
        ]
        return jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=-1)[..., :count], *found)

    def probabilities(self, parts: Floats) -> tuple[Floats, Floats]:
        """`exact_on_grid`."""
        nodes = nodes_for(self.correlation)
        cdf, survival = self._replace(correlation=0.0).run(exact_on_grid, parts, nodes=nodes)
        # With any correlation, the CDF lies between that of independent parts and that of the worst part.
        apart = np.flatnonzero(np.any(cdf - parts.max(axis=1) > 1e-14, axis=0))
        if self.correlation and len(apart):
            cdf[:, apart], survival[:, apart] = self.run(exact_on_grid, parts[..., apart], nodes=nodes)
        return cdf, survival

    def rule(self, scores: Floats) -> dict[str, float]:
        """The trapezoid rule over the common factor that serves a grid of these normal scores."""
        reach = math.ceil(2 * np.abs(scores).max()) / 2 + 1.5
        # Given the factor, the first of n failures has a score whose variance is about 1/(1 + log n).
        sharpness = self.correlation / (1 - self.correlation) * (1 + math.log(self.width))
        return {"reach": reach, "nodes": 1 + math.ceil(2 * reach * math.sqrt(1 + sharpness) / 1.3)}

    def on_grid(self, parts: Floats, rule: dict[str, float]) -> tuple[Floats, Floats, Floats]:
        """`first_on_grid`. A longer grid goes in windows that share their ends, and so compiles nothing."""
        if len(parts) == _WINDOW:
            return self.run(first_on_grid, parts, **rule)
        windows = np.arange(0, len(parts) - 1, _WINDOW - 1)[:, None] + np.arange(_WINDOW)
        found = [self.run(first_on_grid, parts.take(rows, axis=0, mode="clip"), **rule) for rows in windows]
        cdf, survival, causes = map(np.array, zip(*found, strict=True))
        cdf, survival = (np.concatenate([one[0, :1], *one[:, 1:]])[: len(parts)] for one in (cdf, survival))
        return cdf, survival, causes.sum(axis=0)


def _stretch(array: Floats, start: int, length: int) -> Floats:
    """Part of the last axis, padded with 0, in memory that JAX takes without a copy."""
    some = array[..., start : start + length]
    found = aligned_like(np.broadcast_to(0.0, (*array.shape[:-1], length)))
    found[..., : some.shape[-1]] = some
    found[..., some.shape[-1] :] = 0.0
    return found


def _further_times(times: Floats, needs: Floats, count: int) -> Floats:
    """More times for each life, shared among the gaps by their `needs`. The first and last are outside."""
    reach = np.maximum(times[-1:] - times[:1], 1.0)
    edges = np.concatenate([times[:1] - reach, times, times[-1:] + reach])
    totals = np.cumsum(needs, axis=0)
    marks = (np.arange(count)[:, None] + 0.5) / count * totals[-1]
    gap = np.sum(totals[:, None] < marks, axis=0)
    start = np.take_along_axis(edges, gap, 0)
    end = np.take_along_axis(edges, gap + 1, 0)
    left = (np.take_along_axis(totals, gap, 0) - marks) / np.take_along_axis(needs, gap, 0)
    return np.clip(end - np.clip(left, 0.02, 0.98) * (end - start), -_LONGEST, _LONGEST)


def _search(
    copula: _Copula, lives: PartLives, ends: Floats, masses: Floats, wanted: Floats
) -> tuple[Floats, Floats]:
    """Each system's quantiles, and each part's probability of failing first.

    Every system has a grid of log times. Those whose answers are not yet accurate get more, round by round.

    Args:
        copula, lives: The systems.
        ends: The parts' CDFs at 0 and at infinity.
        masses: The systems' `p_failed` and `p_never`.
        wanted: The probabilities of the quantiles.
    """
    spanned = [*_LEAST_SCORES, *(NormalDist().inv_cdf(p) for p in wanted if 0 < p < 1)]
    scores = np.linspace(min(spanned) - _MARGIN, max(spanned) + _MARGIN, _GRID)
    rule = copula.rule(scores)
    systems = np.arange(ends.shape[-1])
    times = copula.run(rough_first_times, np.concatenate([ends, lives.typical]), wanted=scores, **rule)
    parts = lives.cdf(systems, np.exp(times))

    quantiles = np.empty((len(wanted), len(systems)))
    causes = np.empty(ends.shape[1:])
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        index = as_slice(systems)
        failed, ever = ends[:, None, :, index]
        cdf, survival, causes[:, index] = copula.on_grid(
            np.concatenate([0 * failed, failed, parts, ever]), rule
        )
        grid = times, cdf[1:], survival[1:], masses[:, index]
        quantiles[:, index], needs = copula.run(quantiles_on_grid, grid, wanted=wanted)
        left = np.flatnonzero(needs.any(axis=0))
        if not (len(left) and rounds_left):
            break
        systems = systems[left]
        added = _further_times(times[:, left], 1.0 * needs[:, left], _GRID)
        times = np.concatenate([times[:, left], added])
        order = np.argsort(times, axis=0)
        times = np.take_along_axis(times, order, 0)
        parts = np.concatenate([parts[..., left], lives.cdf(systems, np.exp(added))])
        parts = np.take_along_axis(parts, order[:, None], 0)
    return quantiles, causes


def _first_failures(lives: PartLives, correlation: float, wanted: Floats) -> FirstFailures:
    """Those of a block. Its `p_cause` has the shape (part, system)."""
    lifeless = np.isnan(lives.ends[0])
    copula = _Copula(len(lifeless), correlation)
    ends = np.nan_to_num(lives.ends)
    cdf, survival = copula.probabilities(ends)
    quantiles, causes = _search(copula, lives, ends, np.stack([cdf[0], survival[1]]), wanted)
    p_horizon = copula.probabilities(np.nan_to_num(lives.horizons))[0] if len(lives.horizons) else None
    unknown = lifeless.any(axis=0)
    columns = jax.tree.map(
        lambda one: np.where(unknown, np.nan, one).T, (quantiles, cdf[0], survival[1], p_horizon)
    )
    return FirstFailures(*columns, p_cause=np.where(lifeless, np.nan, np.where(unknown, 0.0, causes)))


def _blocks(widths: Indices, chunk: int) -> Iterator[Indices]:
    """Systems of one width that fill a few chunks of so many parts."""
    for width in np.unique(widths):
        systems = np.flatnonzero(widths == width)
        starts = np.arange(0, len(systems), max(1, chunk // width))
        yield from np.split(
            systems, [run[0] for run in np.array_split(starts, -(-len(starts) // _BLOCK))][1:]
        )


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
    owners = np.concatenate([one.owners for one in fleets])
    order = np.argsort(owners, kind="stable")
    sizes = np.bincount(owners)
    starts = np.cumsum(sizes) - sizes
    # Systems are padded to a power of two, so that few shapes are compiled.
    widths = np.minimum(np.maximum(4, 1 << np.ceil(np.log2(sizes)).astype(np.int64)), sizes.max())
    p_cause = np.empty(len(owners))
    scored = []

    def work(systems: Indices, _: int) -> FirstFailures:
        slots = np.arange(widths[systems].max())[:, None]
        real = slots < sizes[systems]
        parts = np.where(real, order.take(starts[systems] + slots, mode="clip"), -1)
        lives = PartLives(fleets, parts)
        first = _first_failures(lives, correlation, np.array(probabilities, float))
        scored.extend(lives.scores)
        p_cause[parts[real]] = first.p_cause[real]
        return first._replace(p_cause=None)

    chunk = by_backend(len(fleets) * min(most_units(one.scorer) for one in fleets))
    blocks = [(systems, len(systems)) for systems in _blocks(widths, chunk)]
    first = map_units(work, blocks, len(sizes), partial(progress, "Scoring"))
    each: list[Any] = [None] * len(fleets)
    for index, units, scores in scored:
        each[index] = each[index] or empty_like(scores, len(fleets[index].owners))
        put(each[index], units, scores)
    return each, first._replace(p_cause=p_cause)
