"""A fleet whose readings follow from sensors or conditions, as plain wear."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.processes import Process
from ...kernels.processes.measurement import Condition
from ..data.direction import unit_thresholds
from ..data.fleet import Fleet
from ..data.limits import written
from ..errors import InputError
from ..notes import Note
from ..preprocessing.conditions import at_reference, conditions_ahead
from ..preprocessing.sensors import fused, last_faults
from .stresses import check_planned_conditions, checked_stress


def reader_options(model: Process) -> dict[str, Any]:
    """The arguments of `read_fleet` that give a model its sensors and conditions."""
    if model.sensors is not None:
        return {"sensors": model.sensors.names, "condition": model.sensors.conditions}
    return {} if model.condition is None else {"condition": model.condition.names}


def check_measurement(model: Process, fleet: Fleet) -> None:
    if fleet.sensors and model.sensors is None:
        raise InputError("The model was fitted without sensors. Fit it with --sensors (in Python, sensors=).")
    if model.sensors is not None and not fleet.sensors:
        raise InputError("The model fuses sensors. Read the fleet with sensors=model.sensors.names.")
    if fleet.conditions and not reader_options(model).get("condition"):
        raise InputError("The model was fitted without a condition. Fit it with --condition (condition=).")


def restated(condition: Condition, fleet: Fleet, threshold: Any, at: dict[str, float]) -> tuple[Fleet, Any]:
    """The readings at the reference condition, and the threshold there that matches each unit's own."""
    ahead = conditions_ahead(condition, fleet, at)
    wear = at_reference(condition, fleet)
    given = written(threshold)
    if given is not None and not given.is_share:  # A band is one text, so it can match only one condition.
        usual = {name: np.median(column) for name, column in ahead.items()}
        return wear, ":".join(map(repr, condition.moved(np, np.array(given.numbers), usual, -1.0).tolist()))
    if given is not None or (threshold is None and fleet.thresholds is None):
        return wear, threshold
    return replace(wear, thresholds=condition.moved(np, unit_thresholds(fleet, threshold), ahead, -1.0)), None


def as_wear(
    model: Process, fleet: Fleet, threshold: Any = None, at: Mapping[str, Any] | None = None
) -> tuple[Process, Fleet, Any, dict[str, Any]]:
    """A question as one about plain readings: its model, fleet, threshold and planned stress."""
    check_measurement(model, fleet)
    at = dict(at or {})
    if model.sensors is not None and fleet.channels is not None:
        wear, memory = fused(model.sensors, fleet.in_time_unit(model.time_unit))
        found = np.flatnonzero(~np.isnan(last_faults(model.sensors, memory)).all(axis=1))
        faulty = fleet.units.gather(found).to_list()
        notes = [Note("Left out a faulty sensor of unit {units:names}.", units=faulty)] if faulty else []
        return model, replace(wear, notes=(*wear.notes, *notes)), threshold, at
    if model.condition is None:
        return model, fleet, threshold, at
    planned = checked_stress(
        {name: at.pop(name) for name in model.condition.names if name in at}, model.condition.names
    )
    check_planned_conditions(model.condition, planned)
    return model.replace(condition=None), *restated(model.condition, fleet, threshold, planned), at
