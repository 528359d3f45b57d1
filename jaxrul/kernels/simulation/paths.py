"""One chunk of paths, from their start to the end of time. Arrays are (unit, path).

The walk keeps only the steps in which a path first and last crosses. The times within those steps are
drawn afterwards, so memory does not grow with the number of steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, UInt32

from ..backends import settings
from . import bridge
from .draws import PURPOSES, Stream
from .origin import choose, pick
from .plan import Plan

# Steps of the stream that come before the walk's own, and the purposes within each of the walk's.
_START = 0
_MIXING = 1
_FIRST_STEP = 2
_MOVE = 0  # Purposes 1 and 2 time the crossings.
_STAY = 3


class Outcomes(NamedTuple):
    first_passage: Array
    last_exit: Array
    last_crossing: Array | None
    dwell_failure: Array | None


class _Mark(NamedTuple):
    """A step in which a path crosses, or −1, and the level at which the path begins it."""

    step: Int32[Array, "..."]
    level: Float[Array, "..."]

    def moved(self, where: Array, step: Array, level: Array) -> "_Mark":
        return _Mark(jnp.where(where, step, self.step), jnp.where(where, level, self.level))


class _Stay(NamedTuple):
    """When the path last crossed, and when it first had stayed past the threshold for the dwell time."""

    since: Array
    failure: Array


class _Paths:
    """The paths' own parameters, and their steps, any of which can be drawn at any time."""

    def __init__(self, plan: Plan, path: UInt32[Array, " path"]) -> None:
        self.plan = plan
        self.stream = Stream(plan.key[:, :, None], path[None])
        self.dtype = plan.weights.dtype
        terms = plan.grids[0].rises.shape[-1]
        zero = jnp.zeros((len(plan.weights), len(path)), self.dtype)
        normals, exponentials = self.split(self.stream.draws(_START, 0, terms + 1))
        self.part = choose(plan.weights[:, None], jnp.exp(-exponentials[0]))
        mixing = zero + 1
        if any(dof is not None for dof in plan.dofs):
            dof = pick(self.part, [zero + 1 if dof is None else zero + dof[:, None] for dof in plan.dofs])
            mixing = jnp.exp(jnp.minimum(-self.stream.log_gamma(_MIXING, dof / 2) / 2, 30.0))
        drawn = []
        for origin, dof in zip(plan.origins, plan.dofs, strict=True):
            origin = jax.tree.map(lambda leaf: leaf[:, None], origin)
            level, drift, diffusion = origin.draw(normals, zero + 1 if dof is None else mixing)
            drawn.append([level, diffusion, *drift] + [zero] * (terms - len(drift)))
        self.start, self.diffusion, *self.drift = (pick(self.part, list(c)) for c in zip(*drawn, strict=True))

    def split(self, drawn: Array) -> tuple[Array, Array]:
        """The normals and the exponentials."""
        return drawn.real.astype(self.dtype), drawn.imag.astype(self.dtype)

    def _along(self, vectors: list[Array]) -> Array:
        """λᵀvector, given each part's vector."""
        terms = [drift * pick(self.part, [v[..., j] for v in vectors]) for j, drift in enumerate(self.drift)]
        return sum(terms[1:], terms[0])

    def _rows(self, tables: list[Array], step: Array) -> list[Array]:
        if step.ndim == 0:
            return [table[step][:, None] for table in tables]
        return [table[step, jnp.arange(table.shape[1], dtype=step.dtype)[:, None]] for table in tables]

    def time(self, knot: Array) -> Array:
        return pick(self.part, self._rows([grid.times for grid in self.plan.grids], knot))

    def shocks(self, steps: Int32[Array, " step"]) -> Array:
        """For each step, a normal for the move and an exponential that decides whether the bridge crosses."""

        def draw() -> Array:
            return self.stream.draw(_FIRST_STEP + steps[:, None, None], _MOVE)

        if settings().static_steps:
            return draw()
        # The branch is always taken. It keeps XLA from drawing the shocks again for each of their uses.
        return jax.lax.cond(
            steps[0] >= 0, draw, lambda: jnp.zeros((len(steps), *self.start.shape), jnp.complex64)
        )

    def advance(self, step: Array, level: Array, shocks: Array) -> tuple[Array, Array]:
        """The level after a step, and the step's Brownian standard deviation."""
        roots = [jnp.sqrt(jnp.diff(grid.times, axis=0)) for grid in self.plan.grids]
        spread = self.diffusion * pick(self.part, self._rows(roots, step))
        rise = self._along(self._rows([grid.rises for grid in self.plan.grids], step))
        return level + rise + spread * self.split(shocks)[0], spread

    def _redraw(self, step: Array) -> tuple[Array, tuple[Array, Array], Array]:
        """A step's shocks, and the two normals and the uniform that time its crossings."""
        drawn = self.stream.draws(_FIRST_STEP + step, _MOVE, 3)
        normals, exponentials = self.split(drawn)
        return drawn[0], (normals[1], normals[2]), jnp.exp(-exponentials[1])

    def crossings(self, step: Array, level: Array) -> tuple[Array, Array]:
        """The times of the first and last crossing in a step that has one."""
        shocks, normals, uniform = self._redraw(step)
        first, last = bridge.bridge_crossings(level, *self.advance(step, level, shocks), normals, uniform)
        early = self.time(step)
        late = self.time(step + 1)
        return jnp.minimum(early + first * (late - early), late), jnp.minimum(
            early + last * (late - early), late
        )

    def beyond(self, level: Array) -> tuple[Array, Array, Array, Array]:
        """After the last knot: whether the path crosses, when first, when last, and whether it ends above."""
        step = self.plan.steps
        grids = self.plan.grids
        tangent = self._along([grid.tangent[:, None] for grid in grids])
        secant = self._along([grid.secant[:, None] for grid in grids])
        # A curved grid outlasts the crossings, so the steeper line is the one that adds no false return.
        drift = jnp.sign(secant) * jnp.maximum(jnp.abs(tangent), jnp.abs(secant))
        shocks, normals, uniform = self._redraw(step)
        crossed = bridge.crosses(level, drift, self.diffusion, self.split(shocks)[1])
        first, last = bridge.free_crossings(level, drift, self.diffusion, normals, uniform)
        return crossed & (first < jnp.inf), self.time(step) + first, self.time(step) + last, drift > 0

    def stay(self, stay: _Stay, step: Array, above: Array, crossed: Array, times: tuple[Array, ...]) -> _Stay:
        """Carry the dwell clock through a step, given its first crossing, last crossing and end."""
        assert self.plan.dwell is not None
        first, last, end = times
        dwell = self.plan.dwell[:, None]
        lasted = above & (jnp.where(crossed, first, end) - stay.since >= dwell)
        failure = jnp.minimum(stay.failure, jnp.where(lasted, stay.since + dwell, jnp.inf))
        begins = bridge.first_long_excursion(
            jnp.where(crossed & jnp.isinf(failure), last - first, 0.0),
            dwell,
            lambda look: self.split(self.stream.draws(_FIRST_STEP + step, _STAY + 3 * look, 3))[0],
            (PURPOSES - _STAY) // 3,
        )
        failure = jnp.where(begins < jnp.inf, first + begins + dwell, failure)
        return _Stay(jnp.where(crossed, last, stay.since), failure)


class _Walk(NamedTuple):
    level: Array
    first: _Mark
    last: _Mark
    within: _Mark | None  # The last before the horizon.
    stay: _Stay | None


def _walk(paths: _Paths) -> _Walk:
    horizon = paths.plan.horizon
    dwell = paths.plan.dwell

    def take(step: Array, shocks: Array, walk: _Walk) -> _Walk:
        level = walk.level
        within = walk.within
        stay = walk.stay
        end, spread = paths.advance(step, level, shocks)
        crossed = bridge.crosses(level, end, spread, paths.split(shocks)[1])
        if within is not None and horizon is not None:
            within = within.moved(crossed & (paths.time(step + 1) <= horizon[:, None]), step, level)
        if stay is not None:
            times = (*paths.crossings(step, level), paths.time(step + 1))
            stay = paths.stay(stay, step, level > 0, crossed, times)
        first = walk.first.moved(crossed & (walk.first.step < 0), step, level)
        return _Walk(end, first, walk.last.moved(crossed, step, level), within, stay)

    # Several steps in each pass over memory. Those beyond the last have no length, and change nothing.
    stride = settings().steps_per_pass if dwell is None else 1

    def take_several(index: Array, walk: _Walk) -> _Walk:
        shocks = paths.shocks(index * stride + jnp.arange(stride, dtype=jnp.int32))
        for offset in range(stride):
            walk = take(index * stride + offset, shocks[offset], walk)
        return walk

    zero = jnp.zeros_like(paths.start)
    none = _Mark(jnp.full(zero.shape, -1, jnp.int32), zero)
    within = None if horizon is None else none
    stay = None if dwell is None else _Stay(zero, zero + jnp.inf)
    start = _Walk(paths.start, none, none, within, stay)
    if not settings().static_steps:
        return jax.lax.fori_loop(jnp.int32(0), -(-paths.plan.steps // stride), take_several, start)
    passes = jnp.arange(-(-len(paths.plan.grids[0].rises) // stride), dtype=jnp.int32)
    return jax.lax.scan(lambda walk, index: (take_several(index, walk), None), start, passes)[0]


def run_paths(plan: Plan, path: UInt32[Array, " path"]) -> Outcomes:
    """The lives of the paths with these numbers."""
    if plan.late is not None:
        early = run_paths(plan._replace(late=None), path)
        late = run_paths(plan.late, path)
        return early._replace(last_exit=late.last_exit, last_crossing=late.last_crossing)
    paths = _Paths(plan, path)
    walk = _walk(paths)
    marks = [walk.first, walk.last] + ([] if walk.within is None else [walk.within])
    steps, levels = (jnp.stack(column) for column in zip(*marks, strict=True))
    firsts, lasts = paths.crossings(jnp.maximum(steps, 0), levels)
    returns, next_crossing, final_crossing, ends_above = paths.beyond(walk.level)

    untouched = jnp.where(paths.start >= 0, jnp.zeros_like(paths.start), jnp.inf)
    first = jnp.where(steps[0] >= 0, firsts[0], jnp.where(returns, next_crossing, jnp.inf))
    first = jnp.minimum(first, untouched)
    last = jnp.where(returns, final_crossing, jnp.where(steps[1] >= 0, lasts[1], untouched))
    within = stayed = None
    if plan.horizon is not None:
        horizon = plan.horizon[:, None]
        within = jnp.where(horizon == jnp.inf, last, jnp.where(steps[2] >= 0, lasts[2], untouched))
        within = jnp.where(horizon >= 0, within, jnp.nan)
    if plan.dwell is not None and walk.stay is not None:
        dwell = plan.dwell[:, None]
        times = (next_crossing, final_crossing, jnp.full_like(first, jnp.inf))
        stay = paths.stay(walk.stay, paths.plan.steps, walk.level > 0, returns, times)
        stayed = jnp.minimum(stay.failure, jnp.where(ends_above, stay.since + dwell, jnp.inf))
        stayed = jnp.where(dwell >= 0, stayed, jnp.nan)
    outcomes = Outcomes(first, jnp.where(ends_above, last, jnp.inf), within, stayed)
    return jax.tree.map(lambda life: jnp.where(jnp.isnan(walk.level), jnp.nan, life), outcomes)
