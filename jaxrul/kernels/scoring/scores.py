"""What the scoring step returns, and the names under which it and the state are exported."""

import dataclasses
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from ...exports import registry
from ..processes.analogue import AnalogueState
from ..state import State
from .state import (
    Clock,
    Departure,
    Events,
    Hypothesis,
    Opening,
    Phases,
    RateChange,
    Recent,
    Rows,
    ScorerState,
    Screen,
)


class Scores(NamedTuple):
    """What `Scorer` says of each unit. A unit with no reading, or one that the model cannot take, is NaN.

    Attributes:
        level: The level of wear, in the user's units and without any season.
        quantiles: The remaining life at each of the scorer's probabilities.
        p_failed: The probability that it has already failed.
        p_never: The probability that it never will.
        time: The age of its present life.
        rate: The slope of the level, for each unit of time.
        threshold: The limit in the direction of wear, which for a share is the unit's own.
        p_horizon: The probability of failure within the horizon, with a last axis for several. Else None.
        p_upper: With a band, the probability that it leaves by the upper limit. Else None.
        replace_in: With a cost ratio, the cheapest wait until replacement. Else None.
        p_sudden: With a hazard and quantiles, the probability of a sudden failure before wear-out. Else None.
    """

    level: Float[Array, " unit"]
    quantiles: Float[Array, "unit quantile"]
    p_failed: Float[Array, " unit"]
    p_never: Float[Array, " unit"]
    time: Float[Array, " unit"]
    rate: Float[Array, " unit"]
    threshold: Float[Array, " unit"]
    p_horizon: Float[Array, "unit ..."] | None = None
    p_upper: Float[Array, " unit"] | None = None
    replace_in: Float[Array, " unit"] | None = None
    p_sudden: Float[Array, " unit"] | None = None


def _register(kind: type) -> None:
    """A serialised export names the types of its arguments and results. This replaces the placeholder."""
    name = f"jaxrul.{kind.__name__}"
    registry().pop(name, None)
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return
    blank = kind(*[None] * len(dataclasses.fields(kind)))
    structure = jax.tree_util.default_registry.flatten_one_level(blank)[1]
    jax.export.register_pytree_node_serialization(
        kind, serialized_name=name, serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: structure
    )


_PARTS = (
    Recent,
    Rows,
    Clock,
    RateChange,
    Phases,
    Screen,
    Hypothesis,
    Events,
    Departure,
    Opening,
    State,
    AnalogueState,
)
for _kind in (Scores, ScorerState, *_PARTS):
    _register(_kind)
