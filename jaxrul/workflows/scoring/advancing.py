"""A fleet's state, carried from one batch of readings to the next."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
import polars as pl

from ...kernels.failure import Direction
from ...kernels.processes import Process
from ...kernels.scoring.anomalies import AnomalyRates
from ..arrays import Floats
from ..batching.backend import double_precision
from ..batching.chunks import some
from ..data import checksums, recall
from ..data.fleet import Fleet, fleet_of
from ..data.joining import changed, joined, restarted
from ..data.limits import is_share
from ..data.observed import last_readings, positions
from ..data.rereading import as_decided, declared, rows_with_events, with_events
from ..errors import InputError
from ..notes import Caution, Note
from ..progress import Progress, silent
from ..tables.arranging import Arranged, arrange
from ..tables.rows import Rows
from .filtering import filter_kept, is_sound, with_rate
from .kept import resumed
from .questions import limits_under, scorer_for
from .rate_factor import UNMOVED, RateFactor
from .snapshot import Log, Settled, Snapshot, as_filtered, between, corners, snapshot_of


@dataclass(frozen=True, eq=False, repr=False)
class FleetState:
    """All that a model needs to know of each unit's past. Make one with `advance`.

    It keeps each unit's last readings as they came, and the filter's state from before them. So a later
    batch can still correct them, add to them, or show what they meant.

    Attributes:
        model: The model that made it.
        direction: The way wear goes, "up" or "down".
        units: The labels.
        notes: What happened to the latest batch.
    """

    model: Process
    direction: Direction
    units: pl.Series
    notes: tuple[str, ...] = ()
    _rows: Rows = field(kw_only=True)
    _settled: Settled = field(kw_only=True)
    _anomalies: bool | AnomalyRates = field(kw_only=True)
    _rate: RateFactor = field(kw_only=True, default=UNMOVED)

    @cached_property
    def _snapshot(self) -> Snapshot:
        _, fleet, settled = _with_settled(self._rows, self._settled, self._anomalies)
        return snapshot_of(
            self.model, fleet, None, self.direction, self._anomalies, settled=settled, rate=self._rate
        )

    @property
    def rate_factor(self) -> float:
        """How many times as fast as its model has it the fleet now wears. It is 1 until it has moved."""
        return self._rate.factor

    @property
    def states(self) -> tuple[Any, ...]:
        """A NumPy `State` for each member of the model, under each unit's likeliest hypothesis."""
        return self._snapshot.states

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        return f"FleetState({len(self):,} units)"


def with_more_events(fleet: Fleet | FleetState, events: Any) -> Fleet | FleetState:
    """A fleet or a state with the events of a table, if there is one."""
    if not isinstance(fleet, FleetState):
        return with_events(fleet, events)
    return fleet if events is None else replace(fleet, notes=(), _rows=declared(fleet._rows, events))


def check_state(state: FleetState, model: Process, direction: Direction | None) -> None:
    if state.model is not model and not eqx.tree_equal(state.model, model):
        raise InputError(
            "The state was made by another model. Rebuild it by scoring the whole history with this one."
        )
    if direction not in (None, state.direction):
        raise InputError(
            f"The state was built with wear going {state.direction}, so it cannot now go {direction}."
        )


@double_precision()
def advance(
    model: Process,
    fleet: Fleet | Rows,
    state: FleetState | None = None,
    *,
    threshold: Any = None,
    direction: Direction | None = None,
    restart: Iterable[str | int] = (),
    anomalies: bool | AnomalyRates = True,
    events: Any = None,
    progress: Progress = silent,
) -> FleetState:
    """Filter a batch of readings, going on from an earlier state if there is one.

    New units join, and units missing from the batch stay as they were. A row that was seen before changes
    nothing. One that is late or corrected takes effect if it is among its unit's last 32 readings, and is
    otherwise reported in that unit's `note`. `predict` takes the result in place of a fleet.

    Args:
        model: The fleet's model.
        fleet: The new readings.
        state: From an earlier call with this model, or from `load_state`.
        threshold: The limit whose first crossing is recorded, as `predict` takes it. By default, the fleet's.
        direction: "up" or "down". By default, the state's or the model's.
        restart: The labels of units that were replaced, whose new readings begin a new life.
        anomalies: False takes every reading for wear, even a fault code or a renewal.
        events: A file or a table, as `predict` takes it. The state keeps them, and they may be given again.
        progress: Called with the task's name and the share done.

    Returns:
        The state after these readings.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> model = jaxrul.fit(fleet, "linear").model
        >>> state = jaxrul.advance(model, fleet.until(1500), threshold=10.0)
        >>> state = jaxrul.advance(model, fleet, state, threshold=10.0)
        >>> round(jaxrul.predict(model, state, 10.0)["rul_q50"][2])
        990
    """
    restart = {str(label) for label in ([restart] if isinstance(restart, str | int) else restart)}
    if not isinstance(fleet, Rows):
        fleet = rows_with_events(fleet, events, whole=state is None)
    if state is None and restart:
        raise InputError("There is no saved state in which to restart a unit.")
    rows = as_decided(fleet, getattr(model, "columns", None))
    if state is not None:
        check_state(state, model, direction)
        direction = state.direction
        rows = restarted(joined(state._rows, rows), state.units, restart)
    if rows.cells["time"].dtype.is_integer():
        rows = replace(rows, time_unit=getattr(model, "time_unit", None) or rows.time_unit)

    found, fleet, settled = _with_settled(rows, None if state is None else state._settled, anomalies)
    rate = UNMOVED if state is None else state._rate
    news = state is None or found.cells.select((pl.col("reading") & (pl.col("file") > 0)).any()).item()
    known = snapshot_of(model, fleet, threshold, direction, anomalies, progress, settled, True, rate, news)
    notes = [*fleet.notes, *known.notes]
    if state is not None:
        counts = {"New units": len(fleet) - len(state), "Units restarted": len(restart)}
        notes += [Note(what + ": {count:,}.", count=count) for what, count in counts.items() if count]
    settled, until = _settle(known, settled, threshold, anomalies, notes)
    since = until.copy()
    since[settled.units] = settled.state.plain.clock.time
    kept = recall.remembered(found, known.fleet, until, since, settled.forgotten)
    rate = known.rate
    if rate.elapsed and np.mean(rate.since(known.fleet) < until) > np.mean(~np.isnan(until)) / 2:
        rate = rate._replace(settled=True)
    state = FleetState(
        model,
        known.direction,
        fleet.units,
        tuple(notes),
        _rows=kept,
        _settled=settled,
        _anomalies=anomalies,
        _rate=rate,
    )
    vars(state)["_snapshot"] = known
    return state


def _with_settled(
    rows: Rows, settled: Settled | None, anomalies: bool | AnomalyRates
) -> tuple[Arranged, Fleet, Settled | None]:
    """The fleet that the rows hold, and what is settled of those lives that still go on."""
    forgotten = checksums.blank(0) if settled is None else settled.forgotten
    found = recall.with_revisions(arrange(rows, bool(anomalies)), forgotten)
    fleet = fleet_of(found, rows.decided.get("repeats"))
    if settled is None:
        return found, fleet, None
    units, slots = recall.slots(found)
    if len(units) < len(settled.units) or np.any(np.diff(slots) < 0):
        settled = some(settled._replace(state=None), slots)._replace(state=settled.state.select(slots))
    return found, fleet, settled._replace(units=units) if len(units) else None


def _settle(
    known: Snapshot, before: Settled | None, threshold: Any, anomalies: bool | AnomalyRates, notes: list[str]
) -> tuple[Settled, Floats]:
    """Settle all but each unit's last readings. Returns that, and the age until which each unit's are."""
    model = known.model
    fleet = known.fleet
    scorer = scorer_for(model, fleet, direction=known.direction, anomalies=anomalies)
    rows = corners(scorer, fleet, known.log)
    oldest = last_readings(
        fleet.where(positions(fleet) < np.repeat(fleet.lengths - recall.OPEN, fleet.lengths))
    )[0]
    # A reading that the model cannot take stays open, until it is corrected.
    rows = between(rows, known.log.until, np.where(is_sound(known.filtered.likeliest), oldest, np.nan))
    until = np.fmax(known.log.until, last_readings(rows)[0])
    units = np.flatnonzero(~np.isnan(until))

    limits = None
    if threshold is not None or fleet.thresholds is not None:
        limits = limits_under(model, fleet, known.filtered.likeliest, threshold, known.direction)
    crossings = known.crossings(limits, until)
    recorded = known.log.crossings.limit
    new = ~(crossings.limit[:, :1] == recorded[:, :2]).any(axis=1) & ~np.isnan(recorded[:, 0])
    if new.any() and not is_share(threshold):
        notes.append(Caution(_OTHER_THRESHOLD))

    rows, log = as_filtered(scorer, rows, known.log)
    rows = rows.select(units)
    kept = None
    forgotten = checksums.blank(len(units))
    if before is not None:
        for name in model.covariates if model.exposure is None else ():
            moved = ~np.isclose(
                fleet.covariates[name][before.units], before.state.plain.clock.covariates[name]
            )
            if moved.any():
                what = f"covariate {name!r}" if model.groups is None else "group"
                raise changed(what, fleet.units[int(before.units[moved.argmax()])])
        places = np.searchsorted(units, before.units)
        forgotten[places] = before.forgotten
        kept = places, before.state.under(scorer)
    start = resumed(scorer, rows, kept)
    state = filter_kept(
        scorer, rows, start._replace(plain=with_rate(start.plain, some(known.rate.of_units(fleet), units)))
    )
    state = state._replace(plain=with_rate(state.plain, None))
    log: Log = some(log._replace(until=until, crossings=crossings), units)
    return Settled(units, state, log, forgotten), until


_OTHER_THRESHOLD = (
    "The state was built for another threshold, so first_crossed may miss earlier crossings of this one. "
    "To find them, score the whole history into a new state."
)
