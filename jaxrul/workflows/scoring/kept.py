"""The states from which filtering goes on, with alternatives only for the units that are awake."""

from typing import NamedTuple

import numpy as np

from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import (
    HYPOTHESES,
    OPENING,
    Hypothesis,
    ScorerState,
    is_awake,
    plain_part,
    with_hypotheses,
    without_recent,
)
from ..arrays import Indices, Mask
from ..batching.chunks import put, some
from ..data.fleet import Fleet


class Kept(NamedTuple):
    """What `Scorer.update` carries for some units, less the copies of the plain filter that most have."""

    plain: ScorerState  # With one hypothesis, and unless anomalies are ignored, the recent readings.
    alternatives: Hypothesis  # All the hypotheses of each unit that is awake, in order.

    @staticmethod
    def of(state: ScorerState) -> "Kept":
        """A state with one hypothesis gives any unit that is awake copies of it."""
        awake = some(state, _awake(state))
        return Kept(plain_part(state), with_hypotheses(awake, HYPOTHESES).hypotheses)

    @property
    def awake(self) -> Mask:
        return _awake(self.plain)

    def select(self, units: Indices) -> "Kept":
        places = np.cumsum(self.awake)[units] - 1
        return Kept(some(self.plain, units), some(self.alternatives, places[self.awake[units]]))

    def whole(self) -> ScorerState:
        """The state with every hypothesis of every unit."""
        state = with_hypotheses(self.plain, HYPOTHESES)
        put(state.hypotheses, np.flatnonzero(self.awake), self.alternatives)
        return state

    def under(self, scorer: Scorer) -> "Kept":
        """The same for a scorer that may differ in whether it looks for anomalies."""
        if (self.plain.recent is None) == (scorer.rates is None):
            return self
        return Kept.of(scorer.watching(with_hypotheses(without_recent(self.whole()), 1)))


def _awake(state: ScorerState) -> Mask:
    return np.zeros(len(state.clock.time), bool) if state.recent is None else is_awake(state.screen)


def resumed(
    scorer: Scorer, fleet: Fleet, before: tuple[Indices, Kept] | None, opening: int = OPENING
) -> Kept:
    """Each unit's state before the fleet's readings.

    Args:
        scorer: The model.
        fleet: The units.
        before: Some of them in ascending order, and their states `under` the scorer. The others are unread.
        opening: As `Scorer.plain_state` takes it.
    """
    if before is not None and len(before[0]) == len(fleet):
        return before[1]
    plain = scorer.watching(scorer.plain_state(len(fleet), fleet.origins, opening))
    if before is None:
        return Kept.of(plain)
    put(plain, before[0], before[1].plain)
    return Kept(plain, before[1].alternatives)
