"""A model as unconstrained numbers that any optimiser may move."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from ..parameters import declared
from ..processes import Mixture, Process
from ..trends import built_in_trends

Rule = Literal["shift", "positive", "covariance", "free"]

_LONGEST_LOG_STEP = 15.0  # Keeps variances, and products of two of them, finite and above 0 in float32.


@dataclasses.dataclass(frozen=True)
class _Constant:
    """An array as a hashable value, which can be static and so is no optimiser's to change."""

    data: bytes = dataclasses.field(repr=False)
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, value: Any) -> "_Constant":
        array = np.asarray(value)
        return cls(array.tobytes(), array.shape, array.dtype)

    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


class Bijection(NamedTuple):
    """How a parameter follows from its unconstrained offset. A kernel traces its arrays."""

    rule: Rule
    origin: Any
    scale: Any


@dataclasses.dataclass(frozen=True)
class _Slot:
    """How one leaf of the model follows from its offset."""

    name: str
    rule: Rule
    origin: _Constant | None = None
    scale: _Constant | None = None

    def bijection(self) -> Bijection:
        origin, scale = (None if part is None else part.array() for part in (self.origin, self.scale))
        return Bijection(self.rule, origin, scale)


class TrainableWiener(eqx.Module):
    """Unconstrained parameters in, a valid `Wiener` out: call it with no arguments.

    Its arrays are offsets θ from the model it was given. They start at 0 and have no units, so one
    learning rate suits them all, and weight decay pulls toward that model:

        diffusion, noise, dof, exponent   start·exp(θ)
        drift_cov                         R·M·Mᵀ·Rᵀ, where R·Rᵀ is the start and M is lower triangular,
                                          with θ below its diagonal and exp(θ) on it
        the rest                          start + size·θ, where size is that of the start

    So a `noise`, `diffusion` or `drift_cov` of 0 stays 0: start it above 0 to learn it. The arrays of
    your own trend are trained as they are. The starting values and the frozen parameters are static, not
    leaves, which puts them beyond any optimiser; another starting model compiles anew.

    Args:
        model: The starting values, which must not be traced.
        frozen: Names of parameters to hold: the model's own, "trend" for the whole trend, or one such as
            "exponent" for that parameter of every term.
        dtype: Of the offsets; JAX's default without it.
    """

    offsets: dict[str, Array]
    _slots: Process = eqx.field(
        static=True, repr=False
    )  # The model, with a `_Slot` or `_Constant` for each array.

    def __init__(
        self, model: Process, frozen: str | Iterable[str] = (), *, dtype: DTypeLike | None = None
    ) -> None:
        if not isinstance(model, Process) or isinstance(model, Mixture):
            raise TypeError(
                f"model must be a single model; got {type(model).__name__}. A mixture's weights come from "
                "forecasts, not gradients: train each of its members"
            )
        held = {frozen} if isinstance(frozen, str) else set(frozen)
        names = [name for owner in (model, *built_in_trends().values()) for name in declared(owner)]
        names += ["effect", "trend"]
        if not held <= set(names):
            raise ValueError(
                f"cannot freeze {min(held - set(names))!r}; the parameters are {', '.join(names)}"
            )
        self.offsets = {}

        def planned(path: tuple[Any, ...], leaf: Any) -> Any:
            slot = _plan(model, path, leaf, held) if eqx.is_inexact_array(leaf) else None
            if slot is None:
                return _Constant.of(leaf) if eqx.is_array(leaf) else leaf
            self.offsets[slot.name] = jnp.asarray(
                leaf if slot.rule == "free" else np.zeros(leaf.shape), dtype
            )
            return slot

        self._slots = jax.tree.map_with_path(planned, model)

    def __call__(self) -> Any:
        """The model that the offsets stand for."""

        def leaf(slot: Any) -> Any:
            if isinstance(slot, _Slot):
                return _constrain(slot.bijection(), self.offsets[slot.name])
            return slot.array() if isinstance(slot, _Constant) else slot

        return jax.tree.map(leaf, self._slots)


def bijections(trainable: TrainableWiener) -> dict[str, Bijection]:
    """The bijection of each offset, by name."""
    return {
        slot.name: slot.bijection() for slot in jax.tree.leaves(trainable._slots) if isinstance(slot, _Slot)
    }


def constrained(start: Process, maps: dict[str, Bijection], offsets: dict[str, Array]) -> Any:
    """What a `TrainableWiener` of `start` gives. No number is static, so all starts share one program."""

    def leaf(path: tuple[Any, ...], value: Any) -> Any:
        name = _name(path)
        return _constrain(maps[name], offsets[name]) if name in maps else value

    return jax.tree.map_with_path(leaf, start)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _plan(model: Process, path: tuple[Any, ...], leaf: Any, held: set[str]) -> _Slot | None:
    """The rule for one of the model's arrays, or None if it stays as it is."""
    name = _name(path)
    owner: Any = model
    for key in path[:-1]:
        owner = (
            owner[key.idx] if owner and hasattr(key, "idx") else getattr(owner, getattr(key, "name", ""), ())
        )
    group = name.split(".")[0]
    field = name.split(".")[-1]
    if group in held:
        return None
    declaration = declared(owner).get(field)
    if declaration is None:
        return _Slot(name, "free")
    start = np.asarray(leaf, np.float64)
    if field in held or not declaration.trained or (declaration.domain != "real" and not start.any()):
        return None
    if declaration.domain == "covariance":
        return _Slot(name, "covariance", scale=_Constant.of(_root(start)))
    if declaration.domain != "real":
        return _Slot(name, "positive", scale=_Constant.of(start))
    size = np.abs(start) if declaration.size is None else declaration.size(owner) + 0 * start
    return _Slot(name, "shift", _Constant.of(start), _Constant.of(np.where(size > 0, size, 1.0)))


def _root(cov: np.ndarray) -> np.ndarray:
    """R with R·Rᵀ = cov, which may be singular and whose terms may differ vastly in size."""
    if cov.ndim == 0:
        return np.sqrt(cov)
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / unit[..., :, None] / unit[..., None, :])
    root = (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return sd[..., :, None] * root


def _constrain(bijection: Bijection, offset: Array) -> Array:
    if bijection.scale is None:
        return offset
    scale = jnp.asarray(bijection.scale, offset.dtype)
    if bijection.origin is not None:
        return jnp.asarray(bijection.origin, offset.dtype) + scale * offset
    growth = jnp.exp(jnp.clip(offset, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP))
    if bijection.rule == "positive":
        return scale * growth
    if offset.ndim == 0:
        return (scale * growth) ** 2
    diagonal = np.broadcast_to(np.eye(offset.shape[-1], dtype=bool), offset.shape)
    # Accelerators multiply matrices in reduced precision by default, which could spoil definiteness.
    root = jnp.matmul(scale, jnp.where(diagonal, growth, jnp.tril(offset)), precision="highest")
    return jnp.matmul(root, jnp.swapaxes(root, -1, -2), precision="highest")
