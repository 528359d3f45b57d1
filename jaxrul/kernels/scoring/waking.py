"""The screen within the step: the switching filter runs only for the units that have lately alarmed.

The plain Kalman filter and the screen take every reading. At an alarm the unit wakes: the switching filter
starts from the plain one as it was `WINDOW` readings before, which a second plain filter lags to keep.
After `WINDOW` readings with no alarm, the unit sleeps again. So its state depends on its readings alone,
however they are cut into calls, and whatever the other units do.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..arrays import branch, cast, kernel
from ..blocks import where_needed
from ..precision import spoiled_by_rounding
from ..tiles import in_tiles, over_units
from .hypotheses import select
from .state import (
    HYPOTHESES,
    PLAIN,
    WINDOW,
    Hypothesis,
    Recent,
    Rows,
    ScorerState,
    is_awake,
    plain_part,
    with_hypotheses,
)
from .switching import Filtering, Setting, scan_readings


@kernel
def filter_waking(setting: Setting, state: ScorerState, rows: Rows, history: bool) -> Filtering:
    """As `run_filter`, for a state that has `recent` readings. With one hypothesis, no unit switches."""
    setting, state = cast((setting, state), rows.values.dtype)
    rows = rows._replace(values=spoiled_by_rounding(rows.values, rows.times))
    if not history:
        return Filtering(_advanced(setting, state, rows), None, None)

    def visit(state: ScorerState, column: Rows) -> tuple[ScorerState, ScorerState]:
        state = _advanced(setting, state, column)
        return state, state

    state, past = jax.lax.scan(visit, state, jax.tree.map(lambda leaf: leaf.T[..., None], rows))
    return Filtering(state, None, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), past))


def _filtered(setting: Setting, state: ScorerState, rows: Rows, taken: Any = True) -> ScorerState:
    units = state, rows.times, rows.exposures, jnp.where(taken, rows.values, jnp.nan)
    return in_tiles(functools.partial(scan_readings, setting, False), units).state


def _joined(state: ScorerState, rows: Rows) -> tuple[Rows, Int[Array, "unit 1"]]:
    """The window, and after it the readings that the filter takes, with no gap; and the number of those."""
    assert state.recent is not None
    read = jnp.isfinite(rows.times) & jnp.isfinite(rows.values) & ~(rows.times < state.clock.time[:, None])
    times = jnp.where(read, rows.times, -jnp.inf)

    def packed() -> tuple[Rows, Array]:
        taken = read & (times >= jax.lax.cummax(times, axis=1))
        order = jnp.argsort(~taken, axis=1, stable=True)
        return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, order, axis=1), rows), taken

    in_order = ~read[:, 1:] | (read[:, :-1] & (times[:, 1:] >= times[:, :-1]))
    if in_order.size:
        rows, read = branch(jnp.all(in_order), lambda: (rows, read), packed)
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), state.recent.window, rows)
    return joined, jnp.sum(read, axis=1, keepdims=True, dtype=jnp.int32)


def _before_window(state: ScorerState) -> ScorerState:
    assert state.recent is not None
    hypotheses, screen, last, _ = state.recent
    return ScorerState(state.clock._replace(**last), screen, hypotheses)


def _watched(setting: Setting, units: tuple[ScorerState, Rows]) -> tuple[ScorerState, Array]:
    """The plain filter's state after the rows, with its recent readings; and how many readings it took."""
    state, rows = units
    joined, count = _joined(state, rows)
    width = rows.values.shape[1]
    # As many readings leave the window as come into it.
    leaving = jax.tree.map(lambda leaf: leaf[:, :width], joined)
    lagged = _filtered(setting, _before_window(state), leaving, jnp.arange(width, dtype=jnp.int32) < count)
    latest = jax.vmap(lambda row, start: jax.lax.dynamic_slice_in_dim(row, start, WINDOW))
    window = jax.tree.map(lambda leaf: latest(leaf, count[:, 0]), joined)
    # Of two ways to the same state, this is the shorter.
    start, later = (lagged, window) if width > WINDOW else (state, rows)
    plain = _filtered(setting, start._replace(recent=None), later)
    return plain._replace(recent=Recent.of(lagged, window)), count[:, 0]


def _advanced(setting: Setting, state: ScorerState, rows: Rows) -> ScorerState:
    plain, count = over_units(_watched, setting, (plain_part(state), rows), False)
    if state.hypotheses.weight.shape[1] == 1:
        return plain
    awake = is_awake(plain.screen)
    count = count.astype(rows.values.dtype)
    going_on = is_awake(state.screen) & (plain.screen.span - state.screen.span == count)
    first = WINDOW + count - jnp.where(awake, jnp.where(going_on, count, plain.screen.span), 0.0)
    units = state, rows, plain.hypotheses, going_on, first
    asleep = with_hypotheses(plain, HYPOTHESES).hypotheses
    return plain._replace(hypotheses=where_needed(_switched, setting, units, awake, asleep, key=first))


def _switched(setting: Setting, units: tuple[ScorerState, Rows, Hypothesis, Array, Array]) -> Hypothesis:
    """The hypotheses after the joined rows from the `first` on. Units that are not `going_on` wake there."""
    state, rows, plain, going_on, first = units
    rows, count = _joined(state, rows)
    columns = jnp.arange(rows.values.shape[1], dtype=jnp.int32)
    early = columns < first.astype(jnp.int32)[:, None]
    woken = with_hypotheses(_filtered(setting, _before_window(state), rows, early), HYPOTHESES)
    start = select(going_on, state._replace(recent=None), woken)
    found = _filtered(setting, start, rows, ~early & (columns < WINDOW + count))
    # The plain filter's place must hold what it would had the unit slept.
    is_plain = (jnp.arange(HYPOTHESES) == PLAIN)[None]
    return select(is_plain, plain._replace(weight=0 * plain.weight), found.hypotheses)
