"""A table of the stress to come, for the fleet or for each unit, as steps on each unit's clock."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.scoring.schedule import scheduled
from ..arrays import Floats
from ..batching.chunks import some
from ..data.fleet import Fleet
from ..data.observed import last_readings
from ..data.stress import on_scale
from ..errors import InputError
from ..notes import Caution, listed, shown
from ..tables import clock, labels, names
from ..tables.numbers import rough
from ..tables.timetables import Timetable
from .snapshot import Snapshot
from .stresses import effect_of

_SCALED_DRIFT = (
    "In this model, stress scales the rate of wear alone. The schedule is a change of clock, so it speeds up "
    "the scatter and any curve too. For an exact answer, fit with --exposure (in Python, exposure=True)."
)


class _Shared(NamedTuple):
    table: Any


def shared_schedule(schedule: Any) -> Any:
    """A schedule that is also for other units than those at hand, as in a batch. None stays None."""
    return schedule if schedule is None or isinstance(schedule, _Shared) else _Shared(schedule)


def stress_columns(table: Timetable) -> dict[str, str]:
    """By name, the keys of the columns of numbers, but for the time and the unit."""
    others = table.column("time"), table.key("unit")
    keys = [key for key in table.table.header if key not in others]
    named = {table.table.name(key): key for key in keys if rough(table.cells[key]).count()}
    return {name: key for name, key in named.items() if names.role_of(name) != "other"}


def _covariate_keys(table: Timetable, covariates: tuple[str, ...]) -> dict[str, str]:
    """The key of each of a model's covariates that the table has. It may have no other numbers."""
    known = {names.bare(name): name for name in covariates}
    columns = stress_columns(table)
    unknown = [name for name in columns if names.bare(name) not in known]
    if unknown or (table.cells.height and not columns):
        wanted = (
            f"depends on {listed(known.values())}" if known else "has no covariate: fit it with --covariate"
        )
        found = f"the column {shown(unknown[0])}" if unknown else "no column of stress"
        raise InputError(f"{table.table.title}, given to {table.flag}, has {found}, but the model {wanted}.")
    header = {names.bare(name): key for key, name in table.table.header.items()}
    return {name: header[bare] for bare, name in known.items() if bare in header}


def check_units(schedule: Any, units: pl.Series, decided: Mapping[str, Any]) -> None:
    """Raises if a row of a schedule is for none of these units."""
    if schedule is None or isinstance(schedule, _Shared):
        return
    table = Timetable(schedule, "schedule", decided)
    key = table.key("unit")
    if key is not None:
        known = table.units(key).is_in(labels.as_text(units).implode())
        table.raw(key).refuse(~known.fill_null(True), "is no unit of the readings.")


def _steps(table: Timetable, keys: dict[str, str], fleet: Fleet) -> dict[str, Floats]:
    """Each unit's times, as ages, and covariates. A unit's own rows take over from those for the fleet."""
    kind = "dates" if fleet.origins is not None else "durations" if fleet.time_unit else "numbers"
    key = table.key("unit")
    rows = pl.DataFrame({name: table.numbers(key) for name, key in keys.items()}).select(
        pl.all().name.prefix("+"),
        label=pl.lit(None, pl.String) if key is None else table.units(key),
        time=table.times(kind, fleet.time_zone),
    )
    stresses = pl.col(r"^\+.*$")
    again = rows.select(
        pl.struct(pl.all()).is_first_distinct() & ~pl.struct("label", "time").is_first_distinct()
    )
    table.raw(table.column("time")).refuse(again.to_series(), "has another stress on an earlier row.")

    units = labels.as_text(fleet.units).to_frame("label").with_row_index("unit")
    shared = units.drop("label").join(rows.filter(pl.col("label").is_null()), how="cross")
    rows = pl.concat([shared, units.join(rows, "label")], how="diagonal")
    taken_over = pl.col("time").filter(pl.col("label").is_not_null()).min().over("unit")
    rows = rows.filter(pl.col("label").is_not_null() | (pl.col("time") < taken_over).fill_null(True))
    rows = rows.sort("unit", "time").with_columns(stresses.forward_fill().over("unit"))
    owners = rows["unit"].to_numpy()
    times = rows["time"].to_numpy()
    if fleet.time_unit is not None:
        times = clock.to_ages(
            times - (0 if fleet.origins is None else fleet.origins[owners]), fleet.time_unit
        )
    rows = rows.with_columns(
        time=times - fleet._shifts()[owners], last=np.nan_to_num(last_readings(fleet)[0])[owners]
    )
    # Steps that are over, or that change nothing, would only cost time.
    over = (pl.col("time").shift(-1) <= pl.col("last")) & (pl.col("unit").diff(-1) == 0)
    rows = rows.filter(~over.fill_null(False)).filter(
        pl.struct("unit", stresses).rle_id().diff().fill_null(1) > 0
    )

    edges = np.searchsorted(rows["unit"].to_numpy(), np.arange(len(fleet) + 1))
    counts = np.diff(edges)[:, None]
    width = 1 << int(counts.max(initial=1) - 1).bit_length()  # So that few shapes are compiled.
    places = np.where(counts > 0, edges[:-1, None] + np.minimum(np.arange(width), counts - 1), rows.height)
    steps = {name: np.append(rows["+" + name].to_numpy(), np.nan)[places] for name in keys}
    return steps | {"time": np.append(rows["time"].to_numpy(), 0.0)[places]}


def with_schedule(known: Snapshot, schedule: Any) -> Snapshot:
    """What is known, with each unit's clock at the pace that a table of the stress to come gives it."""
    if schedule is None:
        return known
    model = known.model
    fleet = known.fleet
    effect = effect_of(model)
    table = Timetable(
        schedule.table if isinstance(schedule, _Shared) else schedule, "schedule", fleet.decided
    )
    check_units(schedule, fleet.units, fleet.decided)
    keys = _covariate_keys(table, () if effect is None else effect.names)
    if effect is None or not keys or not table.cells.height or not len(fleet):
        return known
    steps = _steps(table, keys, fleet)
    for index, name in enumerate(effect.names):
        if name in steps and effect.laws:
            on_scale(steps[name].reshape(-1, 1), (name,), effect.laws[index : index + 1])

    likeliest, contested, rivals = known.filtered
    relative = model.exposure is None
    filtered = known.filtered._replace(
        likeliest=scheduled(likeliest, effect, fleet.planned, steps, relative),
        rivals=scheduled(rivals, effect, fleet.planned, some(steps, contested), relative),
    )
    return known._replace(filtered=filtered, notes=(*known.notes, *[Caution(_SCALED_DRIFT)] * relative))
