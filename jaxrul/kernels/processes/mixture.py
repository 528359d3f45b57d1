"""Weighted mixtures of processes."""

# What a fit learnt is a field of each member, and only a property of their mixture.
# pyright: reportIncompatibleVariableOverride=false

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..arrays import LOG_ZERO, guarded_log, is_traced, kernel
from ..failure import FailureRule, Method
from ..future import FuturePath
from ..life.base import Life
from ..life.mixture import mixture_of
from ..parameters import Numbers, Parameter, declared
from ..readings import Readings
from ..simulation.origin import choose, pick
from ..state import MixtureState
from .base import Process, sign_of


def _learnt(name: str) -> Any:
    """The property for something that a fit learnt of the whole fleet. A file keeps it with every member."""

    def of_members(model: "Mixture") -> object:
        parts = (getattr(member, name) for member in model.members)
        return next((part for part in parts if part is not None), None)

    return property(of_members, doc=f"The members' `{name}`, as `Wiener` describes it, or None.")


def _own_axes(part: object) -> list[float]:
    """For each leaf, how many of its last axes are its own. For one that cannot differ by unit, all."""
    if not dataclasses.is_dataclass(part):
        return [math.inf]
    learnt = {field.name for field in dataclasses.fields(Process)} if isinstance(part, Process) else ()
    axes = []
    for field in dataclasses.fields(part):
        value = None if field.metadata.get("static") else getattr(part, field.name)
        if field.name in learnt or field.name in declared(part):
            count = math.inf if field.name in learnt else declared(part)[field.name].axes
            axes += [count] * len(jax.tree.leaves(value))
        else:
            for child in jax.tree.leaves(value, is_leaf=dataclasses.is_dataclass):
                axes += _own_axes(child)
    return axes


class Mixture(Process):
    """Several models of the same fleet. A forecast is the weighted average of the members' forecasts.

    Readings update each member's state but not the weights, which say how well members forecast far
    ahead, a thing that one-step likelihoods judge badly.

    Args:
        members: Single models, which share one direction and one time unit.
        weights: One for each member. They sum to 1.
    """

    members: Sequence[Any] = eqx.field(converter=tuple)
    weights: Numbers = Parameter("Each member's share", "weights", axes=1).field()

    def __check_init__(self) -> None:
        if not self.members or self.weights.shape != (len(self.members),):
            raise ValueError("a mixture needs at least one member, and one weight for each")
        if any(isinstance(member, Mixture) or not isinstance(member, Process) for member in self.members):
            raise ValueError("the members of a mixture must be single models")
        if len({(member.direction, member.time_unit) for member in self.members}) > 1:
            raise ValueError("the members of a mixture must share one direction and one time unit")

    _absent: ClassVar = {}
    direction: ClassVar = _learnt("direction")
    time_unit: ClassVar = _learnt("time_unit")
    usual_steps: ClassVar = _learnt("usual_steps")
    season: ClassVar = _learnt("season")
    limit: ClassVar = _learnt("limit")
    exposure: ClassVar = _learnt("exposure")
    basis: ClassVar = _learnt("basis")
    dependence: ClassVar = _learnt("dependence")
    groups: ClassVar = _learnt("groups")
    condition: ClassVar = _learnt("condition")
    sensors: ClassVar = _learnt("sensors")
    threshold_bound: ClassVar = _learnt("threshold_bound")
    columns: ClassVar = _learnt("columns")
    hazard: ClassVar = _learnt("hazard")
    fit_size: ClassVar = _learnt("fit_size")

    @staticmethod
    def from_draws(model: Process) -> "Mixture":
        """The posterior predictive model: a member of equal weight for each draw of the parameters.

        Args:
            model: A single model whose parameters have a leading axis of draws, or axes of chains and draws.
                A parameter with no such axis is the same in all. A `Wiener`'s drift is then (draw, k), and
                its `drift_cov` (draw, k, k).

        Returns:
            A `Mixture` for `predict`, `Scorer` and `save`, whose cost is linear in the number of draws.
        """
        if not isinstance(model, Process) or isinstance(model, Mixture) or not model.shape:
            raise ValueError("from_draws takes a single model whose parameters have a leading axis of draws")
        shape = model.shape
        xp = jnp if is_traced(model) else np
        if model.direction is None and xp is np:  # Or every call would ask each member for its own.
            model = model.replace(direction="up" if np.mean(sign_of(model, None)) >= 0 else "down")
        leaves, structure = jax.tree.flatten(model)
        count = math.prod(shape)
        columns = []
        for leaf, axes in zip(leaves, _own_axes(model), strict=True):
            if np.ndim(leaf) <= axes:
                columns.append([leaf] * count)
                continue
            own = leaf.shape[leaf.ndim - int(axes) :]
            rows = xp.broadcast_to(xp.asarray(leaf), shape + own).reshape(count, *own)
            columns.append([xp.asarray(row, float if xp is np else None) for row in rows])
        members = [jax.tree.unflatten(structure, draw) for draw in zip(*columns, strict=True)]
        return Mixture(members, np.full(count, 1 / count))

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the members' parameters, broadcast together."""
        return np.broadcast_shapes(*(member.shape for member in self.members))

    @property
    def is_straight(self) -> bool:
        return all(member.is_straight for member in self.members)

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for member in self.members for name in member.covariates))

    @property
    def components(self) -> tuple[tuple[Process, Any], ...]:
        return tuple(zip(self.members, self.weights, strict=True))

    def replace(self, **changes: Any) -> Self:
        own = {name: changes.pop(name) for name in ("members", "weights") if name in changes}
        members = [member.replace(**changes) for member in own.get("members", self.members)]
        return super().replace(**own | {"members": members})

    def at(self, covariates: Mapping[str, Any]) -> Self:
        return self.replace(members=[member.at(covariates) for member in self.members])

    def _pairs(self, state: Any) -> list[tuple[Process, Any]]:
        if state is None:
            return [(member, None) for member in self.members]
        if not isinstance(state, MixtureState) or len(state.members) != len(self.members):
            raise ValueError(
                "the state does not belong to this mixture: filter the readings with the mixture"
            )
        return list(zip(self.members, state.members, strict=True))

    def _levels(self, states: Sequence[Any]) -> list[Array]:
        return [member.reading(state) for member, state in zip(self.members, states, strict=True)]

    def join(self, states: Sequence[Any], weights: Any = None) -> MixtureState:
        levels = self._levels(states)
        weights = jnp.asarray(self.weights if weights is None else weights, states[0].dtype)
        return MixtureState(tuple(states), *_weigh(levels, weights))

    def first_state(self, time: Array, level: Array | None, level_sd: Array) -> MixtureState:
        return self.join([member.first_state(time, level, level_sd) for member in self.members])

    def step(self, state: MixtureState, time: Array, value: Array) -> tuple[MixtureState, Array]:
        states, evidence = zip(*(m.step(own, time, value) for m, own in self._pairs(state)), strict=True)
        return self.join(states), _average(state.weights, evidence)[1]

    def filter(self, readings: Readings, state: Any, history: bool) -> MixtureState:
        return self.join([member.filter(readings, own, history) for member, own in self._pairs(state)])

    def log_likelihood(self, readings: Readings, state: Any, history: bool) -> Array:
        evidence = [member.log_likelihood(readings, own, history) for member, own in self._pairs(state)]
        return _average(self.weights, evidence)[1]

    def forecast(self, state: MixtureState, time: Array) -> MixtureState:
        return self.join([member.forecast(own, time) for member, own in self._pairs(state)], state.weights)

    def innovations(self, readings: Readings) -> Array:
        return jnp.stack([member.innovations(readings) for member in self.members])[jnp.argmax(self.weights)]

    def life(self, state: MixtureState, rule: FailureRule, method: Method, horizon: Array | None) -> Life:
        lives = [member.life(own, rule, method, horizon) for member, own in self._pairs(state)]
        return mixture_of(lives, state.weights)

    def paths(self, state: MixtureState, rule: FailureRule) -> tuple[list[FuturePath], Array]:
        paths = [member.paths(own, rule)[0][0] for member, own in self._pairs(state)]
        return paths, _weigh([path.distance for path in paths], state.weights)[0]

    def sample(self, key: PRNGKeyArray, state: MixtureState, ages: Array) -> Array:
        uniform = jax.random.uniform(jax.random.split(key)[0], ages.shape[1:], ages.dtype)
        values = [member.sample(key, own, ages) for member, own in self._pairs(state)]
        return pick(choose(state.weights, 1 - uniform), values)


class MixedStart(Mixture):
    """One model from each part of a Gaussian-mixture start. Readings tell which part a unit began in."""

    def _levels(self, states: Sequence[Any]) -> list[Array]:
        return [state.level for state in states]

    def reading(self, state: MixtureState) -> Array:
        return self.members[0].reading(state)

    def step(self, state: MixtureState, time: Array, value: Array) -> tuple[MixtureState, Array]:
        states, evidence = zip(*(m.step(own, time, value) for m, own in self._pairs(state)), strict=True)
        weights, density = _average(state.weights, evidence)
        return self.join(states, weights), density

    filter = Process.filter
    log_likelihood = Process.log_likelihood


def _warn_of_ignored(model: Process) -> None:
    parts = {
        "season": model.season,
        "condition": model.condition,
        "hazard of sudden failure": model.hazard,
        "exposure to stress": model.exposure,
        "covariates": model.covariates or None,
    }
    ignored = [name for name, part in parts.items() if part is not None]
    if ignored:
        warnings.warn(
            f"This kernel ignores the model's {ignored[0]}, so its answers are not those of predict. "
            "jaxrul.Scorer takes all that a fit learnt. To do without, use model.at(covariates), or "
            "model.replace(season=None, exposure=None, condition=None, hazard=None).",
            stacklevel=4,
        )


def process_of(model: Any, state: Any = None) -> Process:
    """The process that a state follows: the model, or for a mixture start a copy of it in each part."""
    if not isinstance(model, Process):
        raise TypeError(f"expected a model, not {type(model).__name__}; a fit has its own as .model")
    _warn_of_ignored(model)
    if isinstance(model, Mixture) or not isinstance(state, MixtureState):
        return model
    count = len(state.members)
    return MixedStart((model,) * count, [1 / count] * count)


@kernel
def _weigh(levels: list[Array], weights: Array) -> tuple[Array, Array]:
    """Each unit's weights, with those of members that failed passed on, and its weighted level."""
    level = jnp.stack(jnp.broadcast_arrays(*levels), axis=-1)
    sound = jnp.isfinite(level)
    any_sound = jnp.any(sound & (weights > 0), axis=-1, keepdims=True)
    kept = jnp.where(sound | ~any_sound, weights, 0.0)
    kept = kept / jnp.sum(kept, axis=-1, keepdims=True)
    mean = jnp.sum(kept * jnp.where(sound, level, 0.0), axis=-1)
    return kept, jnp.where(any_sound[..., 0], mean, jnp.nan)


@kernel
def _average(weights: Array, evidence: Sequence[Array]) -> tuple[Array, Array]:
    """The posterior weights, and the log of the weighted likelihood of the members that have one."""
    stacked = jnp.stack(jnp.broadcast_arrays(*evidence), axis=-1)
    joint = guarded_log(weights.astype(stacked.dtype)) + stacked
    total = jax.nn.logsumexp(jnp.where(jnp.isnan(joint), LOG_ZERO, joint), axis=-1)
    return jax.nn.softmax(joint), jnp.where(jnp.all(jnp.isnan(joint), axis=-1), jnp.nan, total)
