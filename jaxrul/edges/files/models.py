"""Models as versioned JSON."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from ...kernels.processes import GROWTH_KINDS, PROCESSES, Process
from ...kernels.processes.analogue import Precedents
from ...kernels.processes.cycle import Cycle
from ...kernels.processes.effects import LogLinear
from ...kernels.processes.hazard import Hazard
from ...kernels.processes.measurement import Condition, Sensors
from ...kernels.processes.sensor_faults import SensorModel
from ...kernels.processes.service import (
    Dependence,
    FitSize,
    Groups,
    LearntLimit,
    Season,
    ThresholdBound,
    UsualSteps,
)
from ...kernels.registry import REGISTERED
from ...kernels.trends import Sum, Trend, built_in_trends, parts
from ...workflows.errors import InputError
from .writing import atomic_path

FORMAT = "jaxrul-model"
VERSION = 5
_MOST_BYTES = 256 * 2**20
_PARTS = {  # Their field tells their type.
    "effect": LogLinear,
    "exposure": LogLinear,
    "usual_steps": UsualSteps,
    "season": Season,
    "cycle": Cycle,
    "limit": LearntLimit,
    "dependence": Dependence,
    "groups": Groups,
    "condition": Condition,
    "sensors": Sensors,
    "sound": SensorModel,
    "precedents": Precedents,
    "threshold_bound": ThresholdBound,
    "hazard": Hazard,
    "fit_size": FitSize,
}
_TYPES = {kind.__name__: kind for kind in (*PROCESSES, *_PARTS.values())} | built_in_trends()
_OWN = "own."  # The start of the type of a class that a user has registered.


def _since(field: dataclasses.Field[Any]) -> int | None:
    """The format version that added a field which is saved only where it is set."""
    return getattr(field.metadata.get("parameter"), "since", field.metadata.get("since"))


def _is_users(kind: type, field: dataclasses.Field[Any]) -> bool:
    """Whether a field is a user's and declares no type, so that its record must say what it holds."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxrul.")]
    inherited = any(field.name in getattr(base, "__dataclass_fields__", ()) for base in ours)
    return not (inherited or "parameter" in field.metadata or field.name == "trend")


def _describe_users(value: object, versions: set[int]) -> object:
    if eqx.is_array(value):
        array = np.asarray(value)
        return {"array": array.tolist(), "dtype": array.dtype.name}
    if isinstance(value, tuple | list):
        return [_describe_users(entry, versions) for entry in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return _describe_class(value, versions)


def _describe(value: Any, versions: set[int]) -> Any:
    """Any part of a model as JSON's types. The format versions that its fields need go into `versions`."""
    if isinstance(value, tuple):
        return [_describe(entry, versions) for entry in value]
    if value is None or isinstance(value, str):
        return value
    if not callable(value) and not dataclasses.is_dataclass(value):
        return np.asarray(value, np.float64).tolist()
    return _describe_class(value, versions)


def _describe_class(value: Any, versions: set[int]) -> dict[str, Any]:
    name = type(value).__name__
    if _TYPES.get(name) is not type(value):
        if REGISTERED.get(name) is not type(value):
            raise InputError(
                f"{name} is your own code, which a JSON file cannot hold. Mark a trend or a process with "
                "@jaxrul.register, and save one that holds a function with equinox.tree_serialise_leaves."
            )
        name = _OWN + name
        versions.add(5)
    versions.add(2 if type(value) in GROWTH_KINDS.values() else 1)
    record: dict[str, Any] = {} if type(value) in _PARTS.values() else {"type": name}
    for field in dataclasses.fields(value):
        own = getattr(value, field.name)
        if _is_users(type(value), field):
            record[field.name] = _describe_users(own, versions)
        elif own is not None or not _since(field):
            record[field.name] = _describe(parts(own) if field.name == "trend" else own, versions)
            versions.add(_since(field) or 1)
    return record


def record_of(model: Process) -> dict[str, Any]:
    """The model as its file has it."""
    return _describe(model, set())


def is_recorded(model: Process, recorded: dict[str, Any] | str) -> bool:
    """Whether a state that records this was made by the model.

    A record is read as a model's file is, so it survives any change to the classes that such a file does.
    States until format 5 have only the hash of one.
    """
    own = record_of(model)
    if isinstance(recorded, str):
        return recorded == hashlib.sha256(json.dumps(own, sort_keys=True).encode()).hexdigest()
    try:
        return own == record_of(_build(recorded))
    except ValueError:  # It names a class that is not registered.
        return False


def save(model: Process | Mapping[str, Process], path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, whole or not at all, with every digit.

    Args:
        model: A model, whose classes of your own are registered; or by name, those of several measures.
        path: The file, which is replaced if it exists.
    """
    several = isinstance(model, Mapping) and len(model) > 0
    models: Any = model if several else {"": model}
    for one in models.values():
        if not isinstance(one, Process):
            raise InputError(
                f"Expected a Wiener or another model, not {type(one).__name__}. A fit has it as .model."
            )
    versions = {4 if several else 1}
    records = {name: _describe(one, versions) for name, one in models.items()}
    content = {"measures": records} if several else {"model": records[""]}
    document = {"format": FORMAT, "version": max(versions), **content}
    try:
        for record in records.values():
            _build(record)
        text = json.dumps(document, indent=2, allow_nan=False)
    except ValueError as error:
        raise InputError(f"The model cannot be saved: {error}.") from None
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def _check_names(record: Any, needed: list[str], optional: list[str]) -> None:
    if missing := [name for name in needed if not isinstance(record, dict) or name not in record]:
        raise ValueError(f"{missing[0]} is missing")
    if unknown := [name for name in record if name not in needed + optional]:
        raise ValueError(f"it has the unknown field {unknown[0]!r}, which is misspelt or from a newer jaxrul")


def _build(record: Any, base: type = Process) -> Any:
    """The part of a model that a record describes, which must be a `base`."""
    name = record.get("type", base.__name__) if isinstance(record, dict) else None
    own = isinstance(name, str) and name.startswith(_OWN)
    kind = REGISTERED.get(name.removeprefix(_OWN)) if isinstance(name, str) and own else _TYPES.get(name)
    if own and kind is None:
        raise ValueError(
            f"its class {str(name).removeprefix(_OWN)} is not registered. First import the code that has it "
            "under @jaxrul.register; on the command line, with `jaxrul --import FILE.py COMMAND`"
        )
    # Any module of a user's may be a trend.
    if kind is None or not (issubclass(kind, base) or (own and base is Trend)):
        raise ValueError(f"there is no {'trend' if base is Trend else 'model type'} {name!r}")
    fields = dataclasses.fields(kind)
    _check_names(
        record, [one.name for one in fields if not _since(one)], ["type", *(one.name for one in fields)]
    )
    if own:
        return _restored(kind, record)
    return kind(**{one.name: _build_field(one, record[one.name]) for one in fields if one.name in record})


def _restored(kind: type, record: dict[str, Any]) -> object:
    """An instance of a user's class, checked but made without its `__init__`, which may take anything."""
    instance = object.__new__(kind)
    for field in dataclasses.fields(kind):
        value = record.get(field.name)
        if _is_users(kind, field):
            value = _build_users(value)
        else:
            value = field.metadata.get("converter", lambda same: same)(_build_field(field, value))
        object.__setattr__(instance, field.name, value)
    for base in kind.__mro__:
        if "__check_init__" in vars(base):
            vars(base)["__check_init__"](instance)
    return instance


def _build_users(record: Any) -> object:
    if isinstance(record, list):
        return tuple(map(_build_users, record))
    if not isinstance(record, dict):
        return record
    if "type" in record:
        return _build(record, object)
    _check_names(record, ["array", "dtype"], [])
    array = np.array(record["array"], record["dtype"])
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"an array must be made of finite numbers; got {str(record)[:60]}")
    return array


def _build_field(field: dataclasses.Field[Any], value: Any) -> Any:
    if field.name == "trend":
        if not (terms := tuple(_build(term, Trend) for term in value)):
            raise ValueError("trend is empty")
        return terms[0] if len(terms) == 1 else Sum(terms)
    if value is None and field.default is None:
        return None
    if field.name == "members":
        return [_build(member) for member in value or ()]
    if field.name in _PARTS:
        return _build(value, _PARTS[field.name])
    numeric = "parameter" in field.metadata or field.type is float
    if not all(
        type(entry) in ((int, float) if numeric else (str,)) for entry in np.array(value, object).ravel()
    ):
        raise ValueError(
            f"{field.name} must be {'made of numbers' if numeric else 'text'}; got {str(value)[:60]}"
        )
    return value


def check_version(version: Any, newest: int, path: str | os.PathLike[str]) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its format version is {version!r}.")
    if version > newest:
        raise InputError(
            f"{path} comes from a newer jaxrul: its format version is {version}, and this one reads up to "
            f"{newest}. Upgrade jaxrul."
        )


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. Nothing in the file is run.

    Args:
        path: The file. One that is damaged, or has a field that this release does not know, is refused.

    Returns:
        The model; or for several measures, a dictionary of their models.
    """
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{path} is over {_MOST_BYTES >> 20} MiB, too large to be a model.")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a whole model file: it is cut short, or is not JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a jaxrul model. Make one with `jaxrul fit DATA --out model.json`.")
    check_version(document.get("version"), VERSION, path)
    try:
        if isinstance(document.get("measures"), dict):
            _check_names(document, ["format", "version", "measures"], [])
            return {name: _build(record) for name, record in document["measures"].items()}
        _check_names(document, ["format", "version", "model"], [])
        return _build(document["model"])
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"The model {path} cannot be used: {error}.") from None
