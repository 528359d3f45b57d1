"""The lives of systems' parts, worked out once and kept while their CDFs are needed."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...kernels.scoring.evaluation import cdf_at, typical
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scorer import Scorer
from ..arrays import Floats, Indices
from ..batching.chunks import as_slice, take
from ..batching.padding import padded
from ..batching.programs import unoptimised
from .filtering import Filtered
from .lives import scores_and_lives
from .questions import scorer_for
from .snapshot import FAILED, NEVER, Snapshot, as_certain

_FEW = 16, 4  # If no more than one in so many of a chunk's units are asked for, they are taken out of it.


class Parts(NamedTuple):
    """Units of one model that are parts of systems. The lives of a system's parts count from one moment."""

    scorer: Scorer
    filtered: Filtered
    now: Floats
    owners: Indices  # Each part's system.
    ended: Any  # Whether it is recorded as failed.
    unread: Any  # Whether it has no reading, and so is taken never to fail.

    @staticmethod
    def of(
        known: Snapshot, limits: Limits, now: Floats, owners: Indices, unread: Any, **question: Any
    ) -> "Parts":
        scorer = scorer_for(known.model, known.fleet, limits, (), direction=known.direction, **question)
        return Parts(scorer, known.filtered, now, owners, ~np.isnan(known.failures), unread)


class PartLives:
    """The lives of some of the parts, which are in ascending order.

    Attributes:
        scores: Theirs, with no quantiles.
        centre, width: A rough mean and standard deviation of the logarithm of each life.
    """

    def __init__(self, parts: Parts, units: Indices) -> None:
        scores, self._chunks = scores_and_lives(parts.scorer, parts.filtered, parts.now, units)
        self.scores = as_certain(as_certain(scores, parts.ended[units], FAILED), parts.unread[units], NEVER)
        self._ends = np.nan_to_num(scores.p_failed), np.nan_to_num(1 - scores.p_never)
        self.centre, self.width = np.empty((2, len(units)))
        for rows, life, shared in self._chunks:
            with unoptimised(shared):
                self.centre[rows], self.width[rows] = np.asarray(typical(life))[:, : len(rows)]

    def cdf(self, rows: Indices, times: Floats, columns: Indices) -> Floats:
        """The CDF of the lives in these rows, each at its column of the times. With no life, it is 0."""
        found, place = np.empty((len(times), len(rows))), np.full(len(self.centre), -1)
        place[rows] = np.arange(len(rows))
        for own, life, shared in self._chunks:
            places, size = place[own], life.shape[0]
            asked = np.flatnonzero(places >= 0)
            if not len(asked):
                continue
            fewer = [size // few for few in _FEW if len(asked) <= size // few]
            if not shared and size >= 256 and fewer:
                life = take(jax.tree.map(np.asarray, life), asked, fewer[0])
                places, asked = places[asked], np.arange(len(asked))
            with unoptimised(shared):
                cdf = cdf_at(life, times[:, as_slice(padded(columns[places], life.shape[0]))], shared)
            found[:, as_slice(places[asked])] = np.asarray(cdf)[:, as_slice(asked)]
        low, high = (end[rows] for end in self._ends)
        return np.fmin(np.fmax(found, low, out=found), high, out=found)
