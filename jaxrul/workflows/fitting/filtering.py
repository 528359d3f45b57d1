"""The plain Kalman filter over a ragged fleet whose anomalies are already out, as fitting needs it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...kernels.arrays import kernel
from ...kernels.processes import Process, bare, members_of
from ...kernels.processes.analogue import Analogue
from ...kernels.processes.shared import shared_form
from ...kernels.readings import Readings
from ...kernels.tiles import in_tiles
from ..arrays import Floats, Indices
from ..batching.chunks import SMALL_SHAPE, is_small, map_units, take
from ..data.fleet import Fleet
from ..data.padded import rectangle
from ..data.rectangles import shapes


@kernel
def _filter(model: Process, times: Floats, values: Floats, covariates: dict[str, Floats], state: Any) -> Any:
    def run(units: tuple[Any, ...]) -> Any:
        times, values, covariates, state = units
        own, readings = model.at(covariates), Readings(times, values)
        blank = jnp.isnan(state.scale)
        state = jax.tree.map(lambda new, old: jnp.where(blank, new.T, old.T).T, own.unread(readings), state)
        return own._run(readings, state, False)

    return in_tiles(run, (times, values, covariates, state))


def filter_fleet(model: Process, fleet: Fleet) -> tuple[Any, ...]:
    """Each member's NumPy `State` of the units, after their readings."""
    return tuple(_filter_member(member, fleet)[0] for member in members_of(bare(model)))


def fleet_log_likelihood(model: Process, fleet: Fleet) -> float:
    """For a model of one member."""
    return float(_filter_member(members_of(bare(model))[0], fleet)[1].sum())


def _filter_member(member: Any, fleet: Fleet) -> tuple[Any, Floats]:
    small, everyone = is_small(len(fleet), len(fleet.times)), np.arange(len(fleet))
    # Only lives need precedents, and the filter compiles once without them.
    member = member.replace(precedents=None) if isinstance(member, Analogue) else member
    member = shared_form(member) if small else member
    covariates = {name: fleet.covariates[name] for name in member.covariates}
    groups = [(everyone, *SMALL_SHAPE)] if small else list(shapes(fleet, everyone))
    widths = np.zeros(len(fleet), np.int64)
    for units, _, width in groups:
        widths[units] = width

    def work(units: Indices, rows: int) -> tuple[Any, Floats]:
        width, longest = int(widths[units[0]]), int(fleet.lengths[units].max())
        times, values = rectangle(fleet, units, rows, width * max(1, -(-longest // width)))
        state, evidence, own = member.blank_state(rows), np.zeros(rows), take(covariates, units, rows)
        for start in range(0, times.shape[1], width):
            part = slice(start, start + width)
            state, gained = _filter(member, times[:, part], values[:, part], own, state)
            evidence += np.asarray(gained)
        return state, evidence

    blank = member.blank_state(len(fleet)), np.zeros(len(fleet))
    return map_units(work, [(units, rows) for units, rows, _ in groups], len(fleet), into=blank)
