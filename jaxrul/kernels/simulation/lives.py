"""Lives by simulation: as draws, or reduced to CDFs."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ..arrays import Numeric
from ..backends import settings
from ..failure import Direction, FailureRule
from ..processes import GrowingProcess, Process, members_of, process_of, sign_of
from ..state import AnyState
from .chunks import all_lives, delay_between, mesh_of, shares_below
from .draws import MOST_STEPS
from .empirical import SampledLife, sampled_life
from .growing import GROWING_STEPS, growing_lives, shares_by
from .plan import Plan, make_plan

Outcome = Literal["first-passage", "last-exit", "exit-delay", "last-crossing", "dwell-failure"]

LINEAR_STEPS = 8
CURVED_STEPS = 256
MOST_PATHS = 2_000_000_000  # Paths are counted in 32 bits.
_GROWING_PIECE = 2**17
_NEEDS = {"last-crossing": "horizon", "dwell-failure": "dwell"}


def _field(result: Any, outcome: str) -> Array:
    names = ("first-passage", "last-exit", "exit-delay", *_NEEDS)
    if outcome not in names:
        raise ValueError(f"the outcome must be one of {', '.join(names)}; got {outcome!r}")
    value = getattr(result, outcome.replace("-", "_"))
    if value is None:
        raise ValueError(f"{outcome} needs a simulation with {_NEEDS[outcome]}=")
    return value


class SimulatedLives(eqx.Module):
    """Lives of the same paths under each definition of failure: 0 if failed already, and inf for never.

    A unit whose state is NaN has NaN draws.

    Attributes:
        first_passage: The first time at or past the threshold.
        last_exit: The last time short of it. It is inf unless the trend outgrows √t toward failure.
        last_crossing: With `horizon`, the last crossing before it, in either direction. Without a
            crossing it is 0 for a path that stays past the threshold and inf for one that stays short.
        dwell_failure: With `dwell`, the first time that the level has been past the threshold for that
            long without a break. Time spent there before the state's age does not count.
    """

    first_passage: Float[Array, "n ..."]
    last_exit: Float[Array, "n ..."]
    last_crossing: Float[Array, "n ..."] | None
    dwell_failure: Float[Array, "n ..."] | None

    @property
    def exit_delay(self) -> Float[Array, "n ..."]:
        """T₀, the time from first passage to last exit; inf where there is no last exit."""
        return delay_between(self.first_passage, self.last_exit)

    def life(self, outcome: Outcome = "first-passage") -> SampledLife:
        """One kind of draw as a `Life`, which also has `cdf_error`, `quantile_error` and `mean_error`.

        Args:
            outcome: "first-passage", "last-exit", "exit-delay", "last-crossing" or "dwell-failure".
        """
        return sampled_life(_field(self, outcome))


class SimulatedCdf(eqx.Module):
    """The share of `n` paths whose life is finite and at most each time. See `SimulatedLives`."""

    first_passage: Float[Array, "time ..."]
    last_exit: Float[Array, "time ..."]
    last_crossing: Float[Array, "time ..."] | None
    dwell_failure: Float[Array, "time ..."] | None
    exit_delay: Float[Array, "time ..."]
    n: int = eqx.field(static=True)

    def cdf(self, outcome: Outcome = "first-passage") -> Float[Array, "time ..."]:
        """The CDF of the outcome with this name."""
        return _field(self, outcome)

    def cdf_error(self, outcome: Outcome = "first-passage") -> Float[Array, "time ..."]:
        """Its standard error, √(p(1 − p)/n)."""
        p = _field(self, outcome)
        return jnp.sqrt(p * (1 - p) / self.n)


def simulate_lives(
    key: PRNGKeyArray,
    model: Process,
    state: AnyState,
    threshold: Numeric,
    n: int = 100_000,
    direction: Direction | None = None,
    *,
    horizon: Numeric | None = None,
    dwell: Numeric | None = None,
    steps: int | None = None,
    devices: Sequence[Any] | None = None,
) -> SimulatedLives:
    """Follow `n` paths of each unit from its state, in the state's dtype. Draws have shape (n, *batch).

    Crossings between steps come from the Brownian bridge, and returns after the last step from the law
    of a free path. So a linear trend is exact at any number of steps, under every definition of failure.
    A curved one is straight within each step, and the error of its CDF falls as 1/steps².

    Wear that only grows is drawn in about 64 steps, on one device, and takes no `horizon` or `dwell`.
    Otherwise path i is the same whatever `n` and `devices` are. Draws have no gradient, unlike
    `Life.sample`.

    Args:
        key: A JAX random key.
        model: From `fit` or `load`, or made by hand.
        state: Where paths start, from `initial_state` or the filter. Its shape is the batch's.
        threshold: The failure level in the user's units. It, `horizon` and `dwell` broadcast with the state.
        n: The number of paths for each unit.
        direction: "up" or "down"; by default the model's own, or else the way that its drift goes.
        horizon: T_max, which asks for `last_crossing`.
        dwell: A duration, which asks for `dwell_failure`.
        steps: By default 8 for a linear trend, equal and ending at any horizon, and 256 for a curved one,
            placed for each unit where its trend bends near the threshold.
        devices: Those that share the paths; by default all local ones.

    Returns:
        `SimulatedLives`, with the draws under each definition of failure.
    """
    n = _whole("n", n, MOST_PATHS)
    if isinstance(model, GrowingProcess):
        return _growing(key, model, state, threshold, n, direction, horizon, dwell, steps)
    plan, shape, mesh = _prepare(key, model, state, threshold, direction, horizon, dwell, steps, devices)
    return SimulatedLives(*all_lives(plan, n, shape, mesh))


def simulate_cdf(
    key: PRNGKeyArray,
    model: Process,
    state: AnyState,
    threshold: Numeric,
    times: Float[ArrayLike, "time ..."] | Sequence[float],
    n: int = 1_000_000,
    direction: Direction | None = None,
    *,
    horizon: Numeric | None = None,
    dwell: Numeric | None = None,
    steps: int | None = None,
    devices: Sequence[Any] | None = None,
) -> SimulatedCdf:
    """The CDFs of the paths that `simulate_lives` would give, in memory that does not grow with `n`.

    Args:
        key: A JAX random key.
        model: From `fit` or `load`, or made by hand.
        state: Where paths start, from `initial_state` or the filter. Its shape is the batch's.
        threshold, direction, horizon, dwell, steps, devices: As for `simulate_lives`.
        times: Where to take them, in any order: shape (time,) for all units, or (time, *batch).
            Results have shape (time, *batch), and their differences are a histogram.
        n: The number of paths for each unit.

    Returns:
        A `SimulatedCdf`, whose `cdf(outcome)` and `cdf_error(outcome)` have shape (time, *batch).
    """
    n = _whole("n", n, MOST_PATHS)
    at = jnp.asarray(times, state.dtype)
    if isinstance(model, GrowingProcess):
        totals = jnp.zeros((), state.dtype)
        pieces = -(-n // _GROWING_PIECE)
        for piece, own in enumerate(jax.random.split(key, pieces)):
            size = (n + piece) // pieces
            drawn = _growing(own, model, state, threshold, size, direction, horizon, dwell, steps)
            outcomes = drawn.first_passage, drawn.last_exit, drawn.exit_delay
            totals += jnp.stack([shares_by(lives, at) for lives in outcomes]) * size / n
        return SimulatedCdf(totals[0], totals[1], None, None, totals[2], n)
    plan, shape, mesh = _prepare(key, model, state, threshold, direction, horizon, dwell, steps, devices)
    if not (1 <= at.ndim <= len(shape) + 1 and len(at)):
        raise ValueError(f"times must have shape (time,) or (time, *{shape}); got {at.shape}")
    lives, delay = shares_below(plan, _replicated(at, mesh), n, shape, mesh)
    return SimulatedCdf(*lives, delay, n)


def _growing(
    key: PRNGKeyArray,
    model: GrowingProcess,
    state: Any,
    threshold: Numeric,
    n: int,
    direction: Direction | None,
    horizon: Numeric | None,
    dwell: Numeric | None,
    steps: int | None,
) -> SimulatedLives:
    if horizon is not None or dwell is not None:
        raise ValueError("wear that only grows crosses once, so it takes no horizon or dwell")
    rule = FailureRule.of(threshold, sign_of(model, direction), "first-passage", state.dtype)
    steps = _whole("steps", GROWING_STEPS if steps is None else steps, MOST_STEPS)
    return SimulatedLives(*growing_lives(key, model, state, rule, n, steps), None, None)


def _whole(name: str, value: float, most: int) -> int:
    if not (1 <= value <= most and value == int(value)):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}; got {value}")
    return int(value)


def _duration(name: str, value: Numeric | None, dtype: DTypeLike) -> Array | None:
    """Check a duration whose numbers are at hand. Traced ones pass, and fail later as NaN."""
    if value is None:
        return None
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)) and not np.all(
        np.asarray(value) >= 0
    ):
        raise ValueError(f"{name} must be at least 0; got {value}")
    return jnp.asarray(value, dtype)


def _replicated(tree: PyTree, mesh: Mesh) -> PyTree:
    if list(mesh.devices) == jax.local_devices()[:1]:
        return tree
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def _prepare(
    key: PRNGKeyArray,
    model: Process,
    state: AnyState,
    threshold: Numeric,
    direction: Direction | None,
    horizon: Numeric | None,
    dwell: Numeric | None,
    steps: int | None,
    devices: Sequence[Any] | None,
) -> tuple[Plan, tuple[int, ...], Mesh]:
    model = process_of(model, state)
    dtype = state.dtype
    linear = model.is_straight
    steps = _whole(
        "steps", (LINEAR_STEPS if linear else CURVED_STEPS) if steps is None else steps, MOST_STEPS
    )
    rows = max(64 if linear else CURVED_STEPS, 1 << (steps - 1).bit_length())
    if settings().static_steps:  # The walk then takes every row, in whole passes.
        rows = steps + -steps % settings().steps_per_pass
    horizon = _duration("horizon", horizon, dtype)
    dwell = _duration("dwell", dwell, dtype)
    asked: list[Any] = [threshold, horizon, dwell]
    shape = np.broadcast_shapes(model.shape, state.shape, *map(np.shape, asked))
    if not math.prod(shape):
        raise ValueError(f"there are no units to simulate: the batch shape is {shape}")

    def plan_for(failure: str) -> Plan:
        rule = FailureRule.of(threshold, sign_of(model, direction), failure, dtype)
        return make_plan(key, *model.paths(state, rule), horizon, dwell, jnp.int32(steps), rows, shape)

    plan = plan_for("first-passage")
    mesh = mesh_of(devices)
    if any(member.margin is not None for member in members_of(model)):
        plan = plan._replace(late=plan_for("last-exit"))
    return _replicated(plan, mesh), shape, mesh
