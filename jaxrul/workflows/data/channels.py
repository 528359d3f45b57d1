"""A fleet's sensors and conditions, which are logged beside each reading."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..tables.records import flattened
from .fleet import Fleet
from .observed import rows_of


def channel_rows(fleet: Fleet, names: Sequence[str]) -> Floats:
    """These sensors or conditions as columns, with a row for each reading."""
    known = (*fleet.sensors, *fleet.conditions)
    if missing := [name for name in names if name not in known]:
        raise InputError(
            f"The model needs the column {missing[0]!r}. Read the fleet with sensors= or condition=, "
            "as for the fit."
        )
    if fleet.channels is None or not len(fleet.times):
        return np.zeros((len(fleet.times), len(names)))
    rows, counts = flattened(fleet.channels)
    logged = replace(fleet, offsets=np.append(0, np.cumsum(counts)), times=rows[:, 0])
    return rows[rows_of(fleet, logged)][:, [1 + known.index(name) for name in names]]


def condition_columns(fleet: Fleet, names: Sequence[str]) -> dict[str, Floats]:
    return dict(zip(names, channel_rows(fleet, names).T, strict=True))


def with_wear(fleet: Fleet, values: Floats) -> Fleet:
    """The fleet with these values and no channels. A reading whose value is NaN is left out."""
    plain = replace(fleet, values=values, channels=None, conditions=())
    return plain.where(~np.isnan(values)) if np.isnan(values).any() else plain
