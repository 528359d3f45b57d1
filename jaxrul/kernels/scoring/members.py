"""A model's members in groups of one form, each of which is filtered under one `vmap`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..jax_internals import outside_any_trace
from ..processes import Mixture, Process, Wiener, bare
from ..processes.analogue import Analogue, blank_precedents
from ..processes.shared import SharedWiener, shared_form
from .stacking import form, namespace, pick, stack

SHARED_MEMBERS = 8
"""In shared form, a mixture is padded to a multiple of this many Wiener members, and one analogue."""


class Ensemble(NamedTuple):
    """Models stacked on a first axis. Their states have the member axis after the batch axes."""

    groups: tuple[Any, ...]
    weights: Any  # Of the members of all groups, in order.

    def map(self, function: Callable[..., Any], states: Any, batch: int, *more: Any) -> tuple[Any, ...]:
        """`function(member, state, *more)`, group by group. The others have the states' member axis."""
        mapped = eqx.filter_vmap(
            function, in_axes=(eqx.if_array(0), *[batch] * (1 + len(more))), out_axes=batch
        )
        return tuple(map(mapped, self.groups, states, *more))

    def measure(self, function: Callable[..., Any], states: Any, batch: int) -> Any:
        """Numbers from `function(member, state)`, with all the members on a last axis."""
        return jax.tree.map(
            lambda *parts: jnp.concatenate(parts, axis=-1), *self.map(function, states, batch)
        )

    def split(self, numbers: Any, states: Any) -> list[Any]:
        """Numbers that have all the members on a last axis, for each group of these states."""
        parts = []
        start = 0
        for state in states:
            group = slice(start, start + state.shape[-1])
            parts.append(jax.tree.map(lambda leaf, group=group: leaf[..., group], numbers))
            start = group.stop
        return parts

    def shares(self, sound: Array) -> Array:
        """Each unit's weights, where the members that are not `sound` pass theirs on. 0 if none is."""
        kept = jnp.where(sound, self.weights, 0.0)
        total = jnp.sum(kept, axis=-1, keepdims=True)
        return kept / jnp.where(total > 0, total, 1.0)

    def at(self, covariates: dict[str, Array]) -> "Ensemble":
        """The members of units with these covariates."""
        groups = [eqx.filter_vmap(lambda member: member.at(covariates))(group) for group in self.groups]
        return self._replace(groups=tuple(groups)) if covariates else self


class Grouping(NamedTuple):
    """Where each member of a model is in an `Ensemble`."""

    ensemble: Ensemble
    places: tuple[tuple[int, ...], ...]  # The members in each group. Padding repeats one, and −1 is none.
    straight: tuple[bool, ...]  # For each member, whether its trend is linear.

    def stacked(self, states: Sequence[Any], batch: int) -> tuple[Any, ...]:
        """A state for each group, from one for each member."""

        def state_of(member: int) -> Any:
            if member >= 0:
                return states[member]
            shape = states[0].shape
            blank = _spare(False).blank_state(int(np.prod(shape)))
            return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), blank)

        return tuple(stack([state_of(member) for member in group], batch) for group in self.places)

    def unstacked(self, states: Sequence[Any], batch: int) -> tuple[Any, ...]:
        """The inverse of `stacked`."""
        found = {}
        for group, state in zip(self.places, states, strict=True):
            for member in set(group) - {-1}:
                found[member] = pick(state, *[slice(None)] * batch, group.index(member))
        return tuple(found[member] for member in range(len(found)))


@functools.cache
def _spare(lives: bool) -> Analogue:
    """The analogue of no weight that pads a mixture."""
    spare = Analogue.like(Wiener(1.0, 1.0))
    return spare.replace(precedents=blank_precedents()) if lives else spare


def _made_alike(members: list[Any], lives: bool) -> list[Any]:
    """Members that differ only in the options of their lives get one form, and so compile once."""
    wieners = [member for member in members if type(member) is Wiener]

    def filled(member: Wiener) -> Wiener:
        if not lives:
            return member.replace(margin=None, bend=None, skew=None)
        lacking = [name for name in ("margin", "bend") if getattr(member, name) is None]
        used = [name for name in lacking if any(getattr(one, name) is not None for one in wieners)]
        return member.replace(**dict.fromkeys(used, 0.0))

    return [filled(member) if type(member) is Wiener else member for member in members]


def _grouped(model: Process, shared: bool, lives: bool) -> Grouping:
    members = [bare(member) for member, _ in model.components]
    straight = tuple(member.is_straight for member in members)
    if not lives:
        members = [one.replace(precedents=None) if isinstance(one, Analogue) else one for one in members]
    members = [shared_form(member) for member in members] if shared else _made_alike(members, lives)
    alike: dict[Any, list[int]] = {}
    for index, member in enumerate(members):
        alike.setdefault(form(member), []).append(index)
    places = sorted(alike.values(), key=lambda group: isinstance(members[group[0]], Analogue))

    kinds = [type(members[group[0]]) for group in places]
    if isinstance(model, Mixture) and kinds in ([SharedWiener], [SharedWiener, Analogue]):
        places[0] += places[0][:1] * (-len(places[0]) % SHARED_MEMBERS)
        if len(places) == 1:
            places.append([-1])
    members.append(_spare(lives))

    shares = [weight for _, weight in model.components]
    order = [member for group in places for member in group]
    first = [member >= 0 and order.index(member) == at for at, member in enumerate(order)]
    weights = [shares[member] if counts else 0.0 for member, counts in zip(order, first, strict=True)]
    groups = tuple(stack([members[member] for member in group]) for group in places)
    ensemble = Ensemble(groups, namespace(weights).asarray(weights))
    return Grouping(ensemble, tuple(map(tuple, places)), straight)


class _Key:
    """Stands for a model, whose arrays have no hash. It notices if one of them is changed in place."""

    def __init__(self, model: Process) -> None:
        self.model = model
        self.numbers = [leaf.tobytes() for leaf in jax.tree.leaves(model) if isinstance(leaf, np.ndarray)]

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: Any) -> bool:
        return self.model is other.model and self.numbers == other.numbers


@functools.lru_cache(maxsize=16)
def _kept(key: _Key, shared: bool, lives: bool) -> Grouping:
    return _grouped(key.model, shared, lives)


def grouped(model: Process, shared: bool, lives: bool) -> Grouping:
    """Group a model's members. Outside a trace, the result is kept for the next chunk or call.

    Args:
        model: The fitted model.
        shared: Give every usual model one form, so that all share their compiled programs.
        lives: Keep what only lives need.
    """
    return _kept(_Key(model), shared, lives) if outside_any_trace() else _grouped(model, shared, lives)
