"""A fleet's filter state as a versioned Parquet file, with a row for each unit."""

import functools
import io
import itertools
import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from ...kernels.processes import Process, members_of
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import HYPOTHESES, ScorerState, with_hypotheses
from ...workflows.data import checksums
from ...workflows.data.fleet import Fleet
from ...workflows.data.observed import with_one_reading
from ...workflows.errors import InputError
from ...workflows.scoring.advancing import FleetState
from ...workflows.scoring.kept import Kept
from ...workflows.scoring.migration import Memory, migrated, upgraded
from ...workflows.scoring.rate_factor import RateFactor
from ...workflows.scoring.snapshot import Log, Settled
from ...workflows.tables.batches import Spool
from ...workflows.tables.events import Declared
from ...workflows.tables.labels import as_text, natural_order
from ...workflows.tables.records import ragged
from ...workflows.tables.rows import Rows
from .models import check_version, is_recorded, record_of
from .writing import atomic_path

FORMAT = "jaxrul-state"
VERSION = 6
_KEY = "jaxrul"
_ROWS = "rows."
_ALTERNATIVES = "alternatives."
_EVENTS = "declared."
_CLOCK = "dated", "time_unit", "time_zone", "whole_days", "names", "decided"
_LABELS = "system", "part"
# Formats 4 and 5 had columns for every hypothesis. Now only the plain filter has, and with no prefix.
_HYPOTHESES = ("", "outlier.", "level_shift.", "renewal.", "change_point.", "plain.")
_SINCE_6 = re.compile(r"departure\.|repeats\.idle")
_REBUILD = "To rebuild the state, run `jaxrul predict` on the whole history with a new --state file."


def _columns(prefix: str, tree: Any) -> dict[str, np.ndarray]:
    """Views of every number in a tree of per-unit arrays, named as `member0.drift_spread.0.1` is."""
    return {
        ".".join([prefix + jax.tree_util.keystr(path, simple=True, separator="."), *map(str, index)]): array[
            :, *index
        ]
        for path, array in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(array.shape[1:])
    }


def _member_columns(prefix: str, states: Any) -> dict[str, np.ndarray]:
    return _columns(prefix, {f"member{index}": state for index, state in enumerate(states)})


def _state_columns(state: ScorerState, log: Any) -> dict[str, np.ndarray]:
    columns = _columns("", {"clock": state.clock, "screen": state.screen, "recent": state.recent, "log": log})
    for place, prefix in enumerate(_HYPOTHESES[: state.hypotheses.weight.shape[1]]):
        hypothesis = jax.tree.map(lambda leaf, place=place: leaf[:, place], state.hypotheses)
        columns |= _member_columns(prefix, hypothesis.members) | _columns(
            prefix, hypothesis._replace(members=())
        )
    return columns


def _alternative_columns(kept: Kept) -> dict[str, np.ndarray]:
    """Each has the hypotheses of one unit that is awake, and then those of the next."""
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), kept.alternatives)
    return _columns(_ALTERNATIVES, rows)


def _flat(column: pl.Series) -> pl.Series:
    return column.filter(column.list.len() > 0).explode() if column.dtype == pl.List else column


def _digest(frame: pl.DataFrame, header: dict[str, Any]) -> int:
    """A checksum, since Parquet itself does not notice a changed byte. Until format 6, of numbers only."""
    whole = header["version"] > 5
    total = zlib.crc32(json.dumps(header | {"checksum": 0}, sort_keys=True).encode()) if whole else 0
    for name in sorted(set(frame.columns) - (set() if whole else {"unit", *_LABELS})):
        cells = _flat(frame[name])
        if cells.dtype == pl.String:
            content = cells.fill_null("").str.join("\n").item().encode()
        elif cells.dtype == pl.Binary:
            content = b"".join(cells.drop_nulls().to_list())
        elif whole:
            total = (
                zlib.crc32(np.packbits(cells.is_null().to_numpy()).data, total)
                if cells.has_nulls()
                else total
            )
            numbers = (cells.fill_nan(-1.5) if cells.dtype.is_float() else cells).drop_nulls().to_numpy()
            content = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<")).data
        else:
            content = np.nan_to_num(cells.cast(pl.Float64).to_numpy(), nan=-1.5).astype("<f8").tobytes()
        total = zlib.crc32(content, total)
    return total


def save_state(state: FleetState | Mapping[str, FleetState], path: str | os.PathLike[str]) -> None:
    """Write a state as Parquet, whole or not at all.

    Args:
        state: From `advance`; or by name, the states of several measures.
        path: The file, which is replaced if it exists.
    """
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if not isinstance(state, Mapping):
            _write(state, file)
            return
        contents = {name: io.BytesIO() for name in state}
        for name, content in contents.items():
            _write(state[name], content)
        frame = pl.DataFrame({"measure": list(state), "state": [one.getvalue() for one in contents.values()]})
        frame.write_parquet(file, metadata={_KEY: json.dumps({"format": FORMAT, "version": VERSION})})


def _write(state: FleetState, file: IO[bytes]) -> dict[str, Any]:
    """Returns the header."""
    rows = state._rows
    cells = rows.cells.with_columns(unit=rows.units.gather(rows.cells["unit"]))
    lists = pl.exclude("unit", "file").name.prefix(_ROWS)
    frame = cells.group_by("label", maintain_order=True).agg(lists, part=pl.first("unit")).drop("label")
    frame.insert_column(0, state.units.rename("unit"))
    if rows.events is not None:
        events = rows.events.cells.group_by("unit").agg(pl.all().name.prefix(_EVENTS))
        labelled = as_text(state.units).to_frame("unit").join(events, "unit", "left", maintain_order="left")
        frame.hstack(labelled.drop("unit"), in_place=True)
    units, scoring, log, forgotten = state._settled
    if len(units):
        places = pl.Series(dtype=pl.UInt32).clear(len(state)).scatter(units, np.arange(len(units)))
        columns = (_state_columns(scoring.plain, log) | {"forgotten": checksums.as_bytes(forgotten)}).items()
        frame.hstack([pl.Series(name, column).gather(places) for name, column in columns], in_place=True)
        owners = units[scoring.awake].repeat(HYPOTHESES)
        lists = pl.DataFrame(_alternative_columns(scoring) | {"at": owners}).group_by("at").agg(pl.all())
        frame = frame.with_row_index("at").join(lists, "at", "left", maintain_order="left").drop("at")
    anomalies = state._anomalies
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": record_of(state.model),
        "direction": state.direction,
        "rate_factor": state._rate._asdict(),
        "anomalies": anomalies
        if isinstance(anomalies, bool)
        else list(map(float, jax.tree.leaves(anomalies))),
        **{name: getattr(rows, name) for name in _CLOCK},
    }
    header["checksum"] = _digest(frame, header)
    frame.write_parquet(file, compression="lz4", statistics=False, metadata={_KEY: json.dumps(header)})
    return header


def _read(
    path: str | os.PathLike[str], content: bytes | None = None, shard: int | None = None
) -> tuple[dict[str, Any], pl.DataFrame]:
    """The header and the rows. Of a file in shards, those are its labels, or the bytes of one `shard`."""
    try:
        with Path(path).open("rb") if content is None else io.BytesIO(content) as file:
            header = json.loads(pl.read_parquet_metadata(file).get(_KEY, "{}"))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise InputError(f"{path} is not a jaxrul state. Name a new file, and one will be made.")
            check_version(header.get("version"), VERSION, path)
            file.seek(0)
            if shard is not None:
                return header, pl.scan_parquet(file).select("state").slice(shard, 1).collect()
            return header, pl.read_parquet(file, columns=["unit"] if "shards" in header else None)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, json.JSONDecodeError, UnicodeError):
        raise InputError(
            f"{path} is not a whole state file: it is cut short, or is not Parquet. {_REBUILD}"
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read the state {path}: {error.strerror or error}.") from None


def load_state(path: str | os.PathLike[str], model: Process | Mapping[str, Process]) -> Any:
    """Read a state that `save_state` wrote, in this release or an earlier one.

    Args:
        path: The file.
        model: The model that made the state. Any other is refused. For several measures, their models.

    Returns:
        A state for `advance` or `predict`; or for several measures, a dictionary of them.
    """
    if not isinstance(model, Mapping):
        return StateFile(path, model).state()
    frame = _read(path)[1]
    contents = dict(frame.rows()) if frame.schema == {"measure": pl.String, "state": pl.Binary} else {}
    if set(contents) != set(model):
        raise InputError(f"The state {path} was not made for just these measures. {_REBUILD}")
    return {name: StateFile(path, one, contents[name]).state() for name, one in model.items()}


class StateFile:
    """The saved state of one model, of which some units can be read at a time.

    A file in shards has a row for each: the labels of its units, and the bytes of a file of their state.

    Attributes:
        header: What is the same for all units.
        units: The labels.
    """

    def __init__(self, path: str | os.PathLike[str], model: Process, content: bytes | None = None) -> None:
        self._path = path
        self._model = model
        self.header, frame = _read(path, content)
        if "measure" in frame:
            raise InputError(f"The state {path} is of several measures, and so of another model. {_REBUILD}")
        self._check(self.header, frame)
        sharded = "shards" in self.header
        self.units: pl.Series = frame["unit"].explode() if sharded else frame["unit"]
        self._starts = np.cumsum([0, *frame["unit"].list.len()] if sharded else [0, frame.height])
        self._shard = functools.lru_cache(1)(self._read_shard) if sharded else lambda _: frame

    def _read_shard(self, place: int) -> pl.DataFrame:
        header, frame = _read(self._path, _read(self._path, shard=place)[1].item())
        self._check(header, frame, self.header["shards"][place])
        return frame

    def _check(self, header: dict[str, Any], frame: pl.DataFrame, checksum: int | None = None) -> None:
        damage = "its contents are not those that were saved"
        try:
            if header["checksum"] == _digest(frame, header) and checksum in (None, header["checksum"]):
                if is_recorded(self._model, header["model"]):
                    return
                raise InputError(f"The state {self._path} was made by another model. {_REBUILD}")
        except KeyError as error:
            damage = f"{error.args[0]} is missing"
        except pl.exceptions.PolarsError:  # A column has another type.
            pass
        raise InputError(f"The state {self._path} is damaged: {damage}. {_REBUILD}")

    def state(self, units: slice = slice(None)) -> FleetState:
        """The state of these consecutive units, or by default of all."""
        start, stop, _ = units.indices(len(self.units))
        frames = [
            self._shard(place)[max(start - first, 0) : stop - first]
            for place, (first, end) in enumerate(itertools.pairwise(self._starts.tolist()))
            if (first < stop and start < end) or first == end
        ]
        build = _present if self.header["version"] == VERSION else _earlier
        try:
            return build(self._model, self.header, pl.concat(frames, how="diagonal_relaxed"))
        except KeyError as error:
            raise InputError(
                f"The state {self._path} is damaged: {error.args[0]} is missing. {_REBUILD}"
            ) from None


def save_shards(states: Iterable[FleetState], path: str | os.PathLike[str]) -> bool:
    """Write the states of successive units as one file, with only one of them in memory at a time.

    Returns:
        False, with the file as it was, if they differ in what must hold for a whole fleet.
    """
    with Spool() as spool:
        stored = []
        labels = []
        headers = []
        for state in states:
            content = io.BytesIO()
            headers.append(_write(state, content))
            if headers[-1] | {"checksum": 0} != headers[0] | {"checksum": 0}:
                return False
            labels.append(state.units.implode().rename("unit"))
            stored.append(spool.store(pl.DataFrame({"unit": labels[-1], "state": [content.getvalue()]})))
            del state, content  # Or they would stay while the next is made.
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            if len(stored) == 1:
                file.write(stored[0]()["state"].item())
                return True
            header = headers[0] | {"shards": [one["checksum"] for one in headers]}
            header["checksum"] = _digest(pl.concat(labels).to_frame(), header)
            shards = register_io_source(lambda *_: (one() for one in stored), schema=stored[0]().schema)
            metadata = {_KEY: json.dumps(header)}
            shards.sink_parquet(
                file, compression="uncompressed", statistics=False, row_group_size=1, metadata=metadata
            )
    return True


def _fill(targets: dict[str, np.ndarray], frame: pl.DataFrame, units: Any = slice(None)) -> None:
    columns = frame.to_dict()
    for name, target in targets.items():
        target[:] = columns[name].to_numpy()[units]


def _blank(model: Process, count: int, anomalies: bool | AnomalyRates) -> tuple[ScorerState, Log]:
    scorer = Scorer(model.replace(time_unit="days"), direction="up", anomalies=anomalies)
    return scorer.watching(scorer.plain_state(count, origins=0)), Log.blank(count, model)


def _present(model: Process, header: dict[str, Any], frame: pl.DataFrame) -> FleetState:
    anomalies = header["anomalies"]
    anomalies = anomalies if isinstance(anomalies, bool) else AnomalyRates(*anomalies)
    labels, codes = natural_order(frame["part"])
    owners = np.repeat(np.arange(frame.height), frame[_ROWS + "time"].list.len())
    cells = pl.DataFrame(
        _flat(one).rename(one.name.removeprefix(_ROWS)) for one in frame if one.name.startswith(_ROWS)
    )
    settled = pl.col("slot").is_not_null()
    slot = pl.when(settled).then(settled.cum_sum().cast(pl.Int64) - 1)  # Each shard counts from 0.
    cells = cells.with_columns(unit=codes[owners], label=owners, file=pl.lit(0, pl.UInt32), slot=slot)
    events = None
    if names := [name for name in frame.columns if name.startswith(_EVENTS)]:
        declared = frame.select(as_text(frame["unit"]), *names).drop_nulls().explode(names)
        events = Declared(declared.rename(lambda name: name.removeprefix(_EVENTS)))
    rows = Rows(labels, cells, events=events, **{name: header[name] for name in _CLOCK})
    units = owners[cells["slot"].is_not_null().to_numpy()]
    state, log = _blank(model, len(units), anomalies)
    forgotten = checksums.blank(len(units))
    if len(units):
        _fill(_state_columns(state, log), frame, units)
        forgotten = checksums.from_bytes(frame.to_dict()["forgotten"].drop_nulls())
    kept = Kept.of(state)
    for name, target in _alternative_columns(kept).items() if kept.awake.any() else ():
        target[:] = _flat(frame[name]).to_numpy()
    settled = Settled(units, kept, log, forgotten)
    return FleetState(
        model,
        header["direction"],
        frame["unit"],
        _rows=rows,
        _settled=settled,
        _anomalies=anomalies,
        _rate=RateFactor(**header.get("rate_factor", {})),
    )


def _earlier(model: Process, header: dict[str, Any], frame: pl.DataFrame) -> FleetState:
    """A state of formats 1 to 5."""
    columns = {one.name: one.to_numpy() for one in frame}
    fleet = Fleet(
        frame["unit"],
        np.zeros(frame.height + 1, np.int64),
        np.zeros(0),
        np.zeros(0),
        origins=columns.get("origin"),
        time_unit=header["time_unit"],
        thresholds=columns.get("threshold"),
        covariates={name: columns[f"covariate.{name}"] for name in model.covariates},
        time_zone=header["time_zone"],
        whole_days=header["whole_days"],
        seen=columns.get("log.seen", columns.get("memory.seen")),
        failed=columns.get("failed"),
        labels={role: frame[role] for role in _LABELS if role in columns},
    )
    fleet = with_one_reading(fleet, columns["last_time"], columns["last_value"])
    if header["version"] < 4:
        state, log = _before_hypotheses(model, header, frame, fleet)
        targets = _columns(
            "", {"first_crossed": log.crossings.first[:, :2], "crossed_threshold": log.crossings.limit[:, :2]}
        )
    else:
        state, log = _blank(model, frame.height, False)
        state = with_hypotheses(state, HYPOTHESES)
        named = {"repeats": log.repeats, "crossed": log.crossings.first, "limits": log.crossings.limit}
        targets = _state_columns(state, named | {"sensors": log.sensors})
    if header["version"] == 4:  # Its moving average of the innovations has the CUSUM's sign, and starts it.
        targets["screen.average"] = targets.pop("screen.cusum")
    _fill({name: one for name, one in targets.items() if not _SINCE_6.search(name)}, frame)
    return upgraded(model, fleet, header["direction"], state, log)


def _before_hypotheses(
    model: Process, header: dict[str, Any], frame: pl.DataFrame, fleet: Fleet
) -> tuple[ScorerState, Log]:
    """The filter's state and the log, from formats 1 to 3."""
    states = tuple(member.blank_state(frame.height) for member in members_of(model))
    memory = Memory.blank(frame.height) if header["version"] > 1 else None
    targets = _member_columns("", states) | _columns("", {"memory": memory})
    if header["version"] == 2:
        targets = {
            name: one
            for name, one in targets.items()
            if not name.startswith(("memory.held_since", "memory.marks"))
        }
    _fill(targets, frame)
    recent = None
    if model.exposure is not None:
        histories = (rows.reshape(-1, 1 + len(model.covariates)) for rows in frame["stress"].to_numpy())
        fleet = replace(fleet, stress=ragged(histories))
    if memory is not None:
        offsets = np.append(0, np.cumsum(frame["recent.times"].list.len().to_numpy(), dtype=np.int64))
        times, values = (_flat(frame[f"recent.{name}"]).to_numpy() for name in ("times", "values"))
        recent = replace(fleet, offsets=offsets, times=times, values=values)
    return migrated(model, fleet, header["direction"], states, recent, memory)
