"""The lives of systems' parts, worked out once and kept while their CDFs are needed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...kernels.scoring.evaluation import cdf_at, typical
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.scores import Scores
from ..arrays import Floats, Indices
from ..batching.chunks import as_slice, take
from ..batching.padding import padded
from ..batching.programs import unoptimised
from .filtering import Filtered
from .lives import Chunk, scores_and_lives
from .questions import scorer_for
from .snapshot import FAILED, NEVER, Snapshot, as_certain

_FEW = 16, 4  # If no more than one in so many of a chunk's units are asked for, they are taken out of it,
_LEAST_TO_THIN = 256  # unless it is smaller than this.


class Parts(NamedTuple):
    """Units of one model that are parts of systems. The lives of a system's parts count from one moment."""

    scorer: Scorer
    filtered: Filtered
    now: Floats
    owners: Indices  # Each part's system.
    ended: NDArray[np.bool_]  # Whether it is recorded as failed.
    unread: NDArray[np.bool_]  # Whether it has no reading, and so is taken never to fail.

    @staticmethod
    def of(
        known: Snapshot, limits: Limits, now: Floats, owners: Indices, unread: Any, **question: Any
    ) -> "Parts":
        scorer = scorer_for(known.model, known.fleet, limits, (), direction=known.direction, **question)
        return Parts(scorer, known.filtered, now, owners, ~np.isnan(known.failures), unread)


class PartLives:
    """The lives of the parts of some systems. Arrays end in (part, system), and padding never fails.

    Attributes:
        scores: For each fleet that has parts here: its position, those units, and their scores.
        ends: The parts' CDFs at 0 and at infinity, which are NaN for one that has no life.
        horizons: Their CDFs at each of the horizons, of which there may be none.
        typical: A rough mean and standard deviation of the logarithm of each life.
    """

    def __init__(self, fleets: Sequence[Parts], parts: Indices) -> None:
        """`parts` counts through one fleet after another, and is −1 for padding."""
        self.scores: list[tuple[int, Indices, Scores]] = []
        self._chunks: list[tuple[Indices, Chunk]] = []  # Each with its parts' flat positions.
        horizon = fleets[0].scorer.forecaster().horizon
        rows = 2, 2, 0 if horizon is None else horizon.size
        self.ends, self.typical, self.horizons = (np.zeros((count, *parts.shape)) for count in rows)
        cells = np.argsort(parts, axis=None, kind="stable")
        ordered = parts.ravel()[cells]
        for index, fleet in enumerate(fleets):
            own = slice(*np.searchsorted(ordered, [0, len(fleet.owners)]))
            if own.stop > own.start:
                self._add(index, fleet, ordered[own], cells[own])
            ordered = ordered - len(fleet.owners)

    def _add(self, index: int, fleet: Parts, units: Indices, cells: Indices) -> None:
        scores, chunks = scores_and_lives(fleet.scorer, fleet.filtered, fleet.now, units)
        scores = as_certain(as_certain(scores, fleet.ended[units], FAILED), fleet.unread[units], NEVER)
        self.scores.append((index, units, scores))
        _fill(self.ends, cells, np.stack([scores.p_failed, 1 - scores.p_never]))
        if scores.p_horizon is not None:
            _fill(self.horizons, cells, np.reshape(scores.p_horizon, (len(units), -1)).T)
        for chunk in chunks:
            own = cells[np.searchsorted(units, chunk.units)]
            self._chunks.append((own, chunk))
            with unoptimised(chunk.shared):
                _fill(self.typical, own, np.asarray(typical(chunk.life)))

    def cdf(self, systems: Indices, times: Floats) -> Floats:
        """The CDFs of these systems' parts, at their times of shape (time, system). With no life, it is 0."""
        width, count = np.shape(self.ends[0])
        found = np.zeros((len(times), width, len(systems)))
        columns = np.full(count, -1)
        columns[systems] = np.arange(len(systems))
        for cells, (_, life, shared) in self._chunks:
            slots, owners = np.divmod(cells, count)
            column = columns[owners]
            asked = np.flatnonzero(column >= 0)
            if not len(asked):
                continue
            targets = (slots * len(systems) + column)[asked]
            fewer = [life.shape[0] // few for few in _FEW if len(asked) * few <= life.shape[0]]
            if fewer and not shared and life.shape[0] >= _LEAST_TO_THIN:
                life = take(jax.tree.map(np.asarray, life), asked, fewer[0])
                column = column[asked]
                asked = np.arange(len(asked))
            with unoptimised(shared):
                cdf = cdf_at(life, times[:, as_slice(padded(column, life.shape[0]))], shared)
            _fill(found, targets, np.asarray(cdf)[:, as_slice(asked)])
        low, high = np.nan_to_num(self.ends[..., as_slice(systems)])
        return np.fmin(np.fmax(found, low, out=found), high, out=found)


def _fill(target: Floats, cells: Indices, columns: Floats) -> None:
    """Write columns, less their padding, to these flat positions in the last two axes."""
    target.reshape(len(target), -1)[:, as_slice(cells)] = columns[:, : len(cells)]
