"""Mixes the components of some `Outlook`s into one `Life` for each unit."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arrays import kernel
from ..failure import Method
from ..future import FuturePath
from ..life.band import Side, band_life, distance_inside
from ..life.base import Life
from ..life.brownian import path_life
from ..life.curved import KNOTS
from ..life.linear import linear_life
from ..life.mixture import mixture_life
from ..life.passage import Passage
from ..life.peaks import peak_life
from ..life.quick import quick_table
from ..life.restated import restated_life
from ..life.sudden import sudden_life
from ..life.table import TableLife
from ..trends import Linear
from .members import SHARED_MEMBERS, Grouping
from .outlook import Outlook, Present
from .stacking import concatenate, form, map_stacked, namespace, pick, stack

_QUICK_ERROR = 7e-4  # The error in a life's CDF that one component's quick table may be estimated to bring.


class Route(NamedTuple):
    """How states and lives are computed. It is static."""

    last_exit: bool = False
    method: Method = "accurate"
    quick: bool = False  # By closed forms and quick tables, which are accurate for most units.
    shared: bool = False  # In the shapes that all small fleets share.


class Forecast(NamedTuple):
    """Each unit's life, and what else is known of it now."""

    life: Life
    present: Present
    p_ahead: Array | None  # With a band, the probability of failing at the limit in the direction of wear.
    accurate: Any  # False for a unit that the quick route cannot serve.


class _Component(NamedTuple):
    life: Life
    error: Any  # An estimate of the largest error in its CDF.
    distance: Any  # For a band: as in `Side`.
    diffusion_var: Any


@kernel
def _closed_form(path: FuturePath, last_exit: bool) -> tuple[Life, Array]:
    law = Passage.of(path)
    if not last_exit:  # So far past the threshold, a unit has failed with a probability that rounds to 1.
        past = law.distance < -9 * jnp.sqrt(law.distance_var)
        law = dataclasses.replace(law, distance_var=jnp.where(past, 0.0, law.distance_var))
    life = linear_life(law, last_exit, True)
    return life, jnp.where(life.closed, 0.0, jnp.inf).astype(path.distance.dtype)


_distance_inside = kernel(distance_inside)


def _component(part: Any, route: Route, band: bool, tables: bool) -> _Component:
    """The life of one path. Quick `tables` also serve the straight members of a curved mixture."""
    if not isinstance(part, FuturePath):
        unknown = np.full(part.shape, np.nan, part.p_failed.dtype)
        return _Component(part, np.zeros_like(unknown), unknown, unknown)
    error = np.zeros(part.distance.shape, part.distance.dtype)
    if route.quick and tables:
        life, error = quick_table(part)
    elif route.quick:
        life, error = _closed_form(part, route.last_exit)
    else:
        life = path_life(part, route.last_exit, route.method, None)._compact()
    return _Component(life, error, _distance_inside(part) if band else error, part.diffusion_var)


def _alike_parts(grouping: Grouping, parts: tuple[Any, ...], weights: Any) -> list[tuple[Any, Any]]:
    """Each member's path under each hypothesis, with its weight. Those of one form share a first axis."""
    xp = namespace((parts, weights))
    alike = {}
    start = 0
    weights = xp.asarray(weights)
    branches = len(weights) // sum(map(len, grouping.places))
    for group, stacked in zip(grouping.places, parts, strict=True):
        members = [
            (place, member)
            for place, member in enumerate(group)
            if member >= 0 and member not in group[:place]
        ]
        for straight in (True, False):
            places = [place for place, member in members if grouping.straight[member] == straight]
            rows = np.add.outer(branches * np.array(places, int), np.arange(branches)).ravel()
            if not len(rows):
                continue
            some = pick(stacked, rows)
            if straight and isinstance(some, FuturePath):
                some = some.replace(trend=Linear())
            alike.setdefault(form(some, 1), []).append((some, weights[start + rows]))
        start += branches * len(group)
    return [concatenate(entries) for entries in alike.values()]


def _components(
    grouping: Grouping, parts: tuple[Any, ...], weights: Any, route: Route, band: bool, tables: bool
) -> list[tuple[_Component, Any]]:
    """Each member's life under each hypothesis, as `_alike_parts` has them. Any of no weight is skipped."""
    found = []
    for paths, shares in _alike_parts(grouping, parts, weights):
        needed = (shares > 0).any(axis=1)
        found.append((map_stacked(lambda part: _component(part, route, band, tables), paths, needed), shares))
    return found


def _placeholders(count: int, last_exit: bool) -> list[_Component]:
    """A straight and a curved life, so that every mixture in shared form has both."""
    zero = np.zeros(count)
    one = np.ones(count)
    knots = np.zeros((count, KNOTS + 1))
    line: Any = Passage(one, one, zero, zero, zero, zero, one, None)  # pyright: ignore[reportArgumentType]
    table = TableLife(one, knots, knots, knots, zero, zero)  # pyright: ignore[reportArgumentType, reportCallIssue]
    return [stack([_Component(life, zero, one, one)]) for life in (linear_life(line, last_exit), table)]


def _swapped(tree: PyTree) -> PyTree:
    """With units on the first axis, and components on the second."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1) if eqx.is_array(leaf) else leaf, tree)


def _side(components: list[tuple[_Component, Any]], width: int) -> tuple[Side, Any]:
    """The components in groups, each padded to a multiple of `width`; and which units they serve well."""
    alike: dict[Any, list[tuple[_Component, Any]]] = {}
    for component, weight in components:
        alike.setdefault(form(component.life, 1), []).append((component, weight))
    ordered = sorted(alike.values(), key=lambda group: type(group[0][0].life).__name__)
    xp = namespace(components)
    groups = []
    for group in ordered:
        spare = -sum(len(weights) for _, weights in group) % width
        if spare:
            first, weights = pick(group[0], np.zeros(spare, int))
            group.append((first, 0 * weights))
        groups.append(_swapped(concatenate(group)))
    rest = [(one.error, one.distance, one.diffusion_var, weights) for one, weights in groups]
    errors, distances, diffusion_var, weights = (
        xp.concatenate(column, axis=1) for column in zip(*rest, strict=True)
    )
    accurate = xp.all(xp.where(weights > 0, errors, 0.0) * weights <= _QUICK_ERROR, axis=1)
    return Side([(one.life, weights) for one, weights in groups], distances, diffusion_var), accurate


def _side_by_side(outlooks: list[Outlook]) -> Any:
    """The components, with a first axis that runs over a group's members, and then over the outlooks."""
    stacked = stack([outlook.components for outlook in outlooks], 1)
    return jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[2:]) if eqx.is_array(leaf) else leaf, stacked
    )


def needs_tables(grouping: Grouping, running: bool) -> bool:
    """Whether the quick route is by tables. An uncertain limit leaves few closed forms."""
    return running or not all(grouping.straight)


def forecast(
    grouping: Grouping, outlooks: list[Outlook], shares: Any, route: Route, running: bool
) -> Forecast:
    """Each unit's life.

    Args:
        grouping: The model's members.
        outlooks: One for each branch, likeliest first.
        shares: The branches' weights, of shape (branch, unit).
        route: How lives are computed.
        running: Whether units are known to be short of a limit that is itself uncertain.
    """
    present = outlooks[0].present
    count = shares.shape[1]
    by_limit = _side_by_side(outlooks)
    xp = namespace((outlooks, shares, grouping.ensemble.weights))
    members, shares = (xp.asarray(one, present.age.dtype) for one in (grouping.ensemble.weights, shares))
    band = len(by_limit) == 2
    weights = (members[:, None, None] * shares[None]).reshape(-1, count)
    tables = needs_tables(grouping, running)
    sides = []
    accurate = np.ones(count, bool)
    for parts in by_limit:
        components = _components(grouping, parts, weights, route, band, tables)
        width = 1
        if route.shared and len(grouping.places[0]) % SHARED_MEMBERS == 0:
            width = SHARED_MEMBERS * len(outlooks)
            present_forms = {form(component.life, 1) for component, _ in components}
            missing = [
                one for one in _placeholders(count, route.last_exit) if form(one.life, 1) not in present_forms
            ]
            components += [(one, np.zeros((1, count))) for one in missing]
        side, served = _side(components, width)
        sides.append(side)
        accurate = accurate & served

    p_ahead = None
    if band:
        life, p_ahead, either = band_life(sides[0], sides[1], not route.quick)
        accurate = accurate & ~(route.quick & namespace(either).asarray(either))
    elif sides[0].distances.shape[1] == 1:
        life = pick(sides[0].groups[0][0], slice(None), 0)
    else:
        life = mixture_life(sides[0].groups)
    if outlooks[0].peaks:
        life = peak_life(life, outlooks[0].peaks, p_ahead)
    if outlooks[0].sudden is not None:
        paths = stack([outlook.sudden for outlook in outlooks])
        rates = xp.sum(shares[..., None] * paths.rates, axis=0)
        life = sudden_life(life, outlooks[0].sudden._replace(rates=rates))
    life = restated_life(life, present.wait, present.acceleration, np.asarray(running))
    # Knowing that a unit still runs magnifies a table's error, the more the likelier it was not to.
    if route.quick:
        accurate = accurate & ~(namespace(life).asarray(life.excluded) > 0.2)
    return Forecast(life, present, p_ahead, accurate)
