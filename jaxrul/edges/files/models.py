"""Models as versioned JSON."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels.model import LogLinear, Mixture, Model, Wiener
from ...kernels.trends import Curve, Exponential, Linear, Power, Sigmoid, Sum, parts
from ...workflows.errors import InputError
from .writing import atomic_path

FORMAT = "jaxrul-model"
VERSION = 1
_MOST_BYTES = 256 * 2**20
_TRENDS = {trend.__name__: trend for trend in (Linear, Power, Exponential, Sigmoid, Curve)}
_NUMBERS = ("drift", "diffusion", "drift_cov", "noise", "dof", "box_cox", "box_cox_scale", "start")
_MAY_BE_NULL = ("dof", "box_cox", "start")


def _plain(value: Any) -> Any:
    return None if value is None else np.asarray(value, np.float64).tolist()


def _describe_term(term: Any) -> dict[str, Any]:
    name = type(term).__name__
    if _TRENDS.get(name) is not type(term):
        raise InputError(
            f"The trend {name} is your own code, which a JSON file cannot hold. "
            "Save such a model with equinox.tree_serialise_leaves."
        )
    return {
        "type": name,
        **{field.name: _plain(getattr(term, field.name)) for field in dataclasses.fields(term)},
    }


def _describe(model: Model) -> dict[str, Any]:
    if isinstance(model, Mixture):
        return {
            "type": "Mixture",
            "weights": _plain(model.weights),
            "members": [*map(_describe, model.members)],
        }
    if not isinstance(model, Wiener):
        raise InputError(
            f"Expected a Wiener or a Mixture, not {type(model).__name__}. A fit has it as .model."
        )
    effect = model.effect and {
        "names": list(model.effect.names),
        "coefficients": _plain(model.effect.coefficients),
        "centre": _plain(model.effect.centre),
    }
    return {
        "type": "Wiener",
        **{name: _plain(getattr(model, name)) for name in _NUMBERS},
        **({} if model.margin is None else {"margin": _plain(model.margin)}),
        "trend": [_describe_term(term) for term in parts(model.trend)],
        "effect": effect,
        "direction": model.direction,
        "time_unit": model.time_unit,
    }


def fingerprint(model: Model) -> str:
    """Identifies a model in the state files that it makes. Saved states rely on it never changing."""
    return hashlib.sha256(json.dumps(_describe(model), sort_keys=True).encode()).hexdigest()


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, whole or not at all, with every digit."""
    document = {"format": FORMAT, "version": VERSION, "model": _describe(model)}
    try:
        _build(document["model"])
    except ValueError as error:
        raise InputError(f"The model cannot be saved: {error}.") from None
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _field(record: Any, name: str) -> Any:
    if not isinstance(record, dict) or name not in record:
        raise ValueError(f"{name} is missing")
    return record[name]


def _number(record: Any, name: str) -> Any:
    value = _field(record, name)
    if value is None and name in _MAY_BE_NULL:
        return None
    if not all(type(entry) in (int, float) for entry in np.array(value, dtype=object).ravel()):
        raise ValueError(f"{name} must be made of numbers; got {str(value)[:60]}")
    return value


def _build_term(record: Any) -> Any:
    name = _field(record, "type")
    if name not in _TRENDS:
        raise ValueError(f"there is no trend {name!r}")
    return _TRENDS[name](*(_number(record, field.name) for field in dataclasses.fields(_TRENDS[name])))


def _build(record: Any) -> Model:
    if _field(record, "type") == "Mixture":
        return Mixture(
            [_build_wiener(member) for member in _field(record, "members")], _number(record, "weights")
        )
    return _build_wiener(record)


def _build_wiener(record: Any) -> Wiener:
    if _field(record, "type") != "Wiener":
        raise ValueError(f"there is no model type {record['type']!r}")
    terms = tuple(_build_term(term) for term in _field(record, "trend"))
    if not terms:
        raise ValueError("trend is empty")
    effect, time_unit = _field(record, "effect"), _field(record, "time_unit")
    if not isinstance(time_unit, str | None):
        raise ValueError("time_unit must be text")
    if effect is not None:
        effect = LogLinear(
            _field(effect, "names"), _number(effect, "coefficients"), _number(effect, "centre")
        )
    return Wiener(
        **{name: _number(record, name) for name in _NUMBERS},
        trend=terms[0] if len(terms) == 1 else Sum(terms),
        margin=_number(record, "margin") if "margin" in record else None,
        effect=effect,
        direction=_field(record, "direction"),
        time_unit=time_unit,
    )


def check_version(version: Any, newest: int, path: str | os.PathLike[str]) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its format version is {version!r}.")
    if version > newest:
        raise InputError(
            f"{path} comes from a newer jaxrul: its format version is {version}, and this one reads up to "
            f"{newest}. Upgrade jaxrul."
        )


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `save` wrote. Nothing in the file is run."""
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
        return _build(_field(document, "model"))
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"The model {path} cannot be used: {error}.") from None
