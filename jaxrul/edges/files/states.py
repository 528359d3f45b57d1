"""A fleet's filter state as a versioned Parquet file, with a row for each unit."""

import dataclasses
import io
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
import polars as pl

from ...kernels.processes import Process, members_of
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import HYPOTHESES, ScorerState, with_hypotheses
from ...workflows.data.fleet import Fleet
from ...workflows.data.observed import last_readings, with_one_reading
from ...workflows.errors import InputError
from ...workflows.scoring.fleet_state import FleetState
from ...workflows.scoring.migration import Memory
from ...workflows.scoring.snapshot import Log
from ...workflows.tables.records import ragged
from .models import check_version, fingerprint
from .writing import atomic_path

FORMAT = "jaxrul-state"
VERSION = 5
_KEY = "jaxrul"
_READINGS = ("times", "values")
_LABELS = ("system", "part")
_SINCE_3 = ("memory.held_since", "memory.marks")
_CROSSINGS = ("first_crossed", "crossed_threshold")
# The leader's columns have no prefix.
_HYPOTHESES = ("", "outlier.", "level_shift.", "renewal.", "change_point.", "plain.")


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


def _state_columns(state: ScorerState, log: Log) -> dict[str, np.ndarray]:
    columns = _columns("", {"clock": state.clock, "screen": state.screen, "log": log})
    for place, prefix in enumerate(_HYPOTHESES):
        hypothesis = jax.tree.map(lambda leaf, place=place: leaf[:, place], state.hypotheses)
        columns |= _member_columns(prefix, hypothesis.members) | _columns(
            prefix, hypothesis._replace(members=())
        )
    return columns


def _flat(column: pl.Series) -> np.ndarray:
    return (column.filter(column.list.len() > 0).explode() if column.dtype == pl.List else column).to_numpy()


def _digest(frame: pl.DataFrame) -> int:
    """A checksum of the numbers, since Parquet itself does not notice a changed byte."""
    total = 0
    for name in sorted(set(frame.columns) - {"unit", *_LABELS}):
        values = np.nan_to_num(_flat(frame[name]), nan=-1.5).astype("<f8")
        total = zlib.crc32(values.tobytes(), total)
    return total


def save_state(state: FleetState | Mapping[str, FleetState], path: str | os.PathLike[str]) -> None:
    """Write a state as Parquet, whole or not at all.

    Args:
        state: From `advance`; or by name, the states of several measures.
        path: The file, which is replaced if it exists.
    """
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if not isinstance(state, Mapping):
            return _write(state, file)
        contents = {name: io.BytesIO() for name in state}
        for name, content in contents.items():
            _write(state[name], content)
        frame = pl.DataFrame({"measure": list(state), "state": [one.getvalue() for one in contents.values()]})
        frame.write_parquet(file, metadata={_KEY: json.dumps({"format": FORMAT, "version": VERSION})})


def _write(state: FleetState, file: IO[bytes]) -> None:
    fleet = state.fleet
    times, values = last_readings(fleet)
    columns = {
        "unit": fleet.units,
        "last_time": times,
        "last_value": values,
        "origin": fleet.origins,
        "threshold": fleet.thresholds,
        "failed": fleet.failed,
        **{role: fleet.labels.get(role) for role in _LABELS},
        **{f"covariate.{name}": fleet.covariates[name] for name in state.model.covariates},
        **_state_columns(state.scoring, state.log),
    }
    frame = pl.DataFrame({name: column for name, column in columns.items() if column is not None})
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": fingerprint(state.model),
        "checksum": _digest(frame),
        "direction": state.direction,
        "time_unit": fleet.time_unit,
        "time_zone": fleet.time_zone,
        "whole_days": fleet.whole_days,
    }
    frame.write_parquet(file, metadata={_KEY: json.dumps(header)})


def _read(path: str | os.PathLike[str], content: bytes | None = None) -> tuple[dict[str, Any], pl.DataFrame]:
    try:
        with Path(path).open("rb") if content is None else io.BytesIO(content) as file:
            header = json.loads(pl.read_parquet_metadata(file).get(_KEY, "{}"))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise InputError(f"{path} is not a jaxrul state. Name a new file, and one will be made.")
            check_version(header.get("version"), VERSION, path)
            file.seek(0)
            return header, pl.read_parquet(file)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, json.JSONDecodeError):
        raise InputError(
            f"{path} is not a whole state file: it is cut short, or is not Parquet. {_REBUILD}"
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read the state {path}: {error.strerror or error}.") from None


_REBUILD = "To rebuild the state, run `jaxrul predict` on the whole history with a new --state file."


def load_state(path: str | os.PathLike[str], model: Process | Mapping[str, Process]) -> Any:
    """Read a state that `save_state` wrote, in this release or an earlier one.

    Args:
        path: The file.
        model: The model that made the state. Any other is refused. For several measures, their models.

    Returns:
        A state for `advance` or `predict`; or for several measures, a dictionary of them.
    """
    header, frame = _read(path)
    if not isinstance(model, Mapping):
        return _state_of(path, model, header, frame)
    contents = dict(frame.rows()) if frame.schema == {"measure": pl.String, "state": pl.Binary} else {}
    if set(contents) != set(model):
        raise InputError(f"The state {path} was not made for just these measures. {_REBUILD}")
    return {name: _state_of(path, one, *_read(path, contents[name])) for name, one in model.items()}


def _state_of(path: Any, model: Process, header: dict[str, Any], frame: pl.DataFrame) -> FleetState:
    if header.get("model") != fingerprint(model):
        raise InputError(f"The state {path} was made by another model. {_REBUILD}")
    if absent := [
        name for name in ("direction", "time_unit", "time_zone", "whole_days") if name not in header
    ]:
        raise InputError(f"The state {path} is damaged: {absent[0]} is missing. {_REBUILD}")
    if header["version"] < 4:
        return _older_state(path, model, header, frame)
    scorer = Scorer(model.replace(season=None), direction=header["direction"])
    state, log = (
        with_hypotheses(scorer._unread(frame.height, None), HYPOTHESES),
        Log.blank(frame.height, model.sensors),
    )
    columns = _state_columns(state, log)
    if header["version"] == 4:  # Its moving average of the innovations has the CUSUM's sign, and starts it.
        columns["screen.average"] = columns.pop("screen.cusum")
    fleet = _fill(path, model, header, frame, columns, [])
    return FleetState(model, fleet, direction=header["direction"], scoring=state, log=log)


def _fill(
    path: Any,
    model: Process,
    header: dict[str, Any],
    frame: pl.DataFrame,
    targets: dict[str, Any],
    others: list[str],
) -> Fleet:
    """Check that a file has just these columns and the `others`, and copy them in. Returns its units."""
    needed = ["unit", "last_time", "last_value", *targets, *others]
    needed += [f"covariate.{name}" for name in model.covariates]
    labels = [role for role in _LABELS if frame.schema.get(role) == pl.String]
    optional = "origin", "threshold", "failed", *labels
    if unknown := [name for name in frame.columns if name not in (*needed, *optional)]:
        raise InputError(f"The state {path} has the unknown column {unknown[0]!r}. {_REBUILD}")
    if missing := [name for name in needed if name not in frame.columns]:
        raise InputError(f"The state {path} is damaged: {missing[0]} is missing. {_REBUILD}")
    numeric = all(
        dtype.is_numeric() or dtype == pl.List(pl.Float64) for dtype in frame.drop("unit", *labels).dtypes
    )
    if not numeric or header.get("checksum") != _digest(frame):
        raise InputError(
            f"The state {path} is damaged: its numbers are not those that were saved. {_REBUILD}"
        )

    def column(name: str) -> Any:
        return frame[name].to_numpy() if name in frame.columns else None

    for name, target in targets.items():
        target[:] = column(name)
    empty = Fleet(
        frame["unit"],
        np.zeros(frame.height + 1, np.int64),
        np.zeros(0),
        np.zeros(0),
        origins=column("origin"),
        time_unit=header["time_unit"],
        thresholds=column("threshold"),
        covariates={name: column(f"covariate.{name}") for name in model.covariates},
        time_zone=header["time_zone"],
        whole_days=header["whole_days"],
        failed=column("failed"),
        labels={role: frame[role] for role in labels},
    )
    return with_one_reading(empty, column("last_time"), column("last_value"))


def _older_state(path: Any, model: Process, header: dict[str, Any], frame: pl.DataFrame) -> FleetState:
    """A state of format 1, 2 or 3."""
    states = tuple(member.blank_state(frame.height) for member in members_of(model))
    crossings: dict[str, Any] = {name: np.empty((frame.height, 2)) for name in _CROSSINGS}
    memory = Memory.blank(frame.height) if header["version"] > 1 else None
    targets = _member_columns("", states) | _columns("", {**crossings, "memory": memory})
    if header["version"] == 2:
        targets = {name: one for name, one in targets.items() if not name.startswith(_SINCE_3)}
    lists = [f"recent.{name}" for name in _READINGS if memory] + ["stress"] * (model.exposure is not None)
    fleet, recent = _fill(path, model, header, frame, targets, lists), None
    if model.exposure is not None:
        histories = (rows.reshape(-1, 1 + len(model.covariates)) for rows in frame["stress"].to_numpy())
        fleet = dataclasses.replace(fleet, stress=ragged(histories))
    if memory is not None:
        offsets = np.append(0, np.cumsum(frame["recent.times"].list.len().to_numpy(), dtype=np.int64))
        times, values = (_flat(frame[f"recent.{name}"]) for name in _READINGS)
        recent = dataclasses.replace(fleet, offsets=offsets, times=times, values=values)
    return FleetState(model, fleet, states, header["direction"], **crossings, recent=recent, memory=memory)
