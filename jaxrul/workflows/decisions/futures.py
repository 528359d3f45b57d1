"""Joint draws of the number of a fleet's parts that end by each horizon.

What is uncertain for all units is drawn once for each future: the model's member, the error of its fitted
rates, that of a fleet-wide rate factor, and that of its hazard. Given those, parts end independently.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import polars as pl

from ...kernels.processes import Mixture, Process
from ...kernels.simulation.renewals import Endings, renewal_counts
from ..arrays import Floats, Indices
from ..batching.chunks import chunk_size, some, take
from ..batching.padding import padded

FUTURES = 4000
_BLOCK = 250  # Futures in one call of the kernel. Every member gets one at least.
_POSITIONS = 1024  # A larger fleet is pooled into this many.
_RARE = 0.02  # Parts that seldom end are added up to this chance, which takes at most that off the variance.
_TAIL = 1e-4  # A smaller chance has too few digits to give a slope.
_HORIZONS = 8  # They are padded to a multiple of this.

Laws = Callable[[Process], Endings]
"""How some parts end, under a model."""


@dataclass(frozen=True, eq=False)
class Futures:
    """The counts in each future. Those of a fleet's batches add up, since they share what is drawn once.

    Attributes:
        parts: The parts that have ended by now, and then by each horizon.
        planned: The planned replacements among them.
        weights: Each future's probability.
    """

    parts: Floats
    planned: Floats
    weights: Floats

    def __add__(self, other: "Futures") -> "Futures":
        return replace(self, parts=self.parts + other.parts, planned=self.planned + other.planned)

    def summary(self, counts: Floats, coverage: float = 0.9) -> dict[str, Floats]:
        """The expected, low, median and high of each column of counts, which has a row for each future."""
        levels = [(1 - coverage) / 2, 0.5, (1 + coverage) / 2]
        whole = np.maximum(np.round(counts), 0).astype(np.int64)
        low, median, high = np.quantile(whole, levels, 0, method="inverted_cdf", weights=self.weights)
        return {"expected": np.maximum(self.weights @ counts, 0), "low": low, "median": median, "high": high}


def under(model: Process, whole: Process, chances: Callable[[Process], Floats]) -> tuple[Floats, Floats]:
    """The chances of failure under one member, and how much of them is owed to the hazard.

    A unit that the member cannot take has those of the `whole` model.
    """

    every = chances(model)
    if model.components[1:] and np.isnan(every).any():
        every = np.where(np.isnan(every), chances(whole), every)
    if model.hazard is None:
        return every, np.zeros_like(every)
    return every, every - under(model.replace(hazard=None), whole.replace(hazard=None), chances)[0]


def loadings(model: Process, ahead: Floats) -> Floats:
    """Two lives that are forecast from n others have errors whose correlation is 1/(n + 1).

    A unit's own readings take the fleet's place, so that counts by the share of its age that is `ahead`.
    """
    return 0 * ahead if model.fit_size is None else np.sqrt(ahead / (model.fit_size.lives + 1))


def _sharing(law: Endings, rate_error: float) -> Endings:
    """The law where a relative error in the rate, which each life already allows for, is that of all.

    It moves a life's normal score by its own size times the score's slope in log time.
    """
    from scipy.special import ndtri

    if not rate_error:
        return law
    failed = np.where(law.ended < 1, law.ended, 1 - law.planned.sum(axis=1, keepdims=True))
    rises = np.diff(ndtri(np.clip(failed[:, 1:], _TAIL, 1 - _TAIL)))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.nan_to_num(rises / np.diff(np.log(law.times[:, 1:])), posinf=0.0).max(axis=1, initial=0.0)
    return law._replace(loading=np.minimum(np.hypot(law.loading, rate_error * slopes), 1.0))


def seed_of(units: pl.Series) -> int:
    """Differs between the batches of a fleet, whose own draws must be independent."""
    return zlib.crc32(str(units.head(1).to_list()).encode())


def _members(model: Process) -> list[tuple[Process, float]]:
    """Each member with all of the weight, so that it scores the same state by the same programs."""
    if not isinstance(model, Mixture) or len(model.members) == 1:
        return [(model, 1.0)]
    rows = np.eye(len(model.members))
    return [(model.replace(weights=row), float(row @ model.weights)) for row in rows if row @ model.weights]


def _pooled(law: Endings) -> tuple[Endings, Indices, int]:
    """At most `_POSITIONS` parts, each of which stands for k: their law, a unit that each is like, and k.

    Parts that end at like times are averaged, which keeps the expected count.
    """
    if len(law.times) <= _POSITIONS:
        return law, np.arange(len(law.times)), 1
    sizes = np.minimum(law.ended[:, -1] / _RARE, 1.0)
    order = np.lexsort((-law.ended.sum(axis=1), -sizes))
    filled = np.cumsum(sizes[order])
    k = int(filled[-1] // _POSITIONS) + 1
    starts = np.flatnonzero(np.diff((filled - sizes[order]) // k, prepend=-1) > 0)
    sums = {
        name: np.add.reduceat(getattr(law, name)[order], starts) / k
        for name in ("ended", "sudden", "planned", "early")
    }
    return some(law, order[starts])._replace(**sums), order[starts], k


def _shared_draws(model: Process, count: int) -> tuple[Floats, Floats]:
    """Stratified draws of the common error of lives, and of the multiple of the hazard (a gamma law)."""
    from scipy.special import gammaincinv, ndtri

    shares = (np.arange(count) + 0.5) / count
    if model.hazard is None:
        return ndtri(shares), np.ones(count)
    seen = float(model.hazard.failures)
    return ndtri(shares), gammaincinv(seen, np.random.default_rng(0).permutation(shares)) / seen


def _scaled_up(counts: Floats, k: int, errors: Floats, hazards: Floats) -> Floats:
    """The counts of k times the parts: the mean given the shared draws grows as k, and the rest as √k."""
    if k == 1:
        return counts
    design = np.column_stack([errors[:, None] ** np.arange(4), hazards - 1])
    flat = counts.reshape(len(counts), -1)
    mean = design @ np.linalg.lstsq(design, flat)[0]
    return (k * mean + k**0.5 * (flat - mean)).reshape(counts.shape)


def draw_futures(
    model: Process,
    present: Laws,
    new: Callable[[Process, Indices], Endings] | None,
    knots: Indices,
    futures: int,
    seed: int,
    rate_error: float,
) -> Futures:
    """Draw about so many futures, shared among the model's members by their weights.

    Args:
        model: The whole model.
        present: The laws of the parts in service.
        new: Those of the replacements for some of the parts. None if parts are not replaced.
        knots: Which knots of the present laws are now and the horizons.
        futures: How many.
        seed: Of the draws that are each part's own.
        rate_error: That of the fleet-wide rate factor, as a share of it.
    """
    counts = []
    weights = []
    for index, (member, weight) in enumerate(_members(model)):
        blocks = math.ceil(weight * futures / _BLOCK)
        errors, hazards = _shared_draws(model, blocks * _BLOCK)
        weights.append(np.full(len(errors), weight / len(errors)))
        law, units, k = _pooled(present(member))
        if not len(units):
            counts.append(np.zeros((len(errors), 2, len(knots))))
            continue
        horizons = law.times[:, padded(knots, len(knots) + -len(knots) % _HORIZONS)]
        rows = chunk_size(len(units), _POSITIONS)
        later = None if new is None else _sharing(new(member, units), rate_error)
        laws = take((_sharing(law, rate_error), later, horizons), np.arange(len(units)), rows)
        laws = jax.tree.map(partial(np.array, dtype=np.float32), laws)
        laws[2][len(units) :] = -1.0  # Padding is never counted.
        seeds = np.random.SeedSequence([seed, index]).generate_state(blocks)
        shared = (np.split(one.astype(np.float32), blocks) for one in (errors, hazards))
        drawn = [renewal_counts(own, *laws, *draws) for own, *draws in zip(seeds, *shared, strict=True)]
        counts.append(_scaled_up(np.concatenate(drawn, dtype=float)[..., : len(knots)], k, errors, hazards))
    every = np.concatenate(counts)
    return Futures(every[:, 0], every[:, 1], np.concatenate(weights))
