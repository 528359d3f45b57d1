"""The plain Kalman filter over a ragged fleet whose anomalies are already out, as fitting needs it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.processes import Process, bare, members_of
from ...kernels.processes.analogue import Analogue
from ...kernels.processes.shared import shared_form
from ...kernels.readings import Readings
from ...kernels.state import State
from ...kernels.tiles import in_tiles
from ..arrays import Floats, Indices
from ..batching.chunks import SMALL_SHAPE, is_small, map_units, take
from ..data.fleet import Fleet
from ..data.padded import rectangle
from ..data.rectangles import rectangles, shapes


@kernel
def _filter(
    model: Process, times: Floats, values: Floats, covariates: dict[str, Floats], state: State
) -> tuple[State, Array]:
    def run(units: tuple[Any, ...]) -> Any:
        times, values, covariates, state = units
        own = model.at(covariates)
        readings = Readings(times, values)
        blank = jnp.isnan(state.scale)
        state = jax.tree.map(lambda new, old: jnp.where(blank, new.T, old.T).T, own.unread(readings), state)
        return own._run(readings, state, False)

    return in_tiles(run, (times, values, covariates, state))


def filter_fleet(model: Process, fleet: Fleet) -> tuple[State, ...]:
    """Each member's NumPy `State` of the units, after their readings."""
    return tuple(_filter_member(member, fleet)[0] for member in members_of(bare(model)))


def fleet_log_likelihood(model: Process, fleet: Fleet) -> float:
    """For a model of one member."""
    return float(_filter_member(members_of(bare(model))[0], fleet)[1].sum())


def _filter_member(member: Process, fleet: Fleet) -> tuple[State, Floats]:
    small = is_small(len(fleet), len(fleet.times))
    everyone = np.arange(len(fleet))
    member = _without_precedents(member)
    member = shared_form(member) if small else member
    covariates = {name: fleet.covariates[name] for name in member.covariates}
    groups = [(everyone, *SMALL_SHAPE)] if small else list(shapes(fleet, everyone))
    widths = np.zeros(len(fleet), np.int64)
    for units, _, width in groups:
        widths[units] = width

    def work(units: Indices, rows: int) -> tuple[State, Floats]:
        width = int(widths[units[0]])
        longest = int(fleet.lengths[units].max())
        times, values = rectangle(fleet, units, rows, width * max(1, -(-longest // width)))
        state = member.blank_state(rows)
        evidence = np.zeros(rows)
        own = take(covariates, units, rows)
        for start in range(0, times.shape[1], width):
            part = slice(start, start + width)
            state, gained = _filter(member, times[:, part], values[:, part], own, state)
            evidence += np.asarray(gained)
        return state, evidence

    blank = member.blank_state(len(fleet)), np.zeros(len(fleet))
    return map_units(work, [(units, rows) for units, rows, _ in groups], len(fleet), into=blank)


@kernel
def _innovations(model: Process, times: Floats, values: Floats, covariates: dict[str, Floats]) -> Array:
    return model.at(covariates).innovations(Readings(times, values))


def fleet_innovations(member: Process, fleet: Fleet) -> Floats:
    """Each reading's standardised forecast error, or NaN."""
    member = _without_precedents(bare(member))
    errors = np.full(len(fleet.times), np.nan)
    for units, *arrays in rectangles(fleet, member.covariates):
        found = np.asarray(_innovations(member, *arrays))
        unit, place = np.nonzero(np.arange(found.shape[1]) < fleet.lengths[units, None])
        errors[fleet.offsets[units][unit] + place] = found[unit, place]
    return errors


def _without_precedents(member: Process) -> Process:
    """Only lives need them, and the filter compiles once without."""
    return member.replace(precedents=None) if isinstance(member, Analogue) else member
