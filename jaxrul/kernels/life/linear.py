"""Exact lives under a linear trend, with level and drift both uncertain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import Tree, frozen, kernel, log_subtract
from ..blocks import where_needed
from .base import Life
from .closed import ClosedForm
from .passage import Passage
from .roots import newton


def _patched(general: Callable[..., Tree], arguments: tuple[Any, ...], needed: Array, formula: Tree) -> Tree:
    """The formula's results, and `general(*arguments)` where it is needed. All arrays broadcast together."""
    needed = jnp.broadcast_to(needed, jax.tree.leaves(formula)[0].shape)
    arguments = jax.tree.map(lambda leaf: jax.lax.broadcast_to_rank(leaf, needed.ndim), arguments)
    return where_needed(lambda _, some: general(*some), None, arguments, needed, formula)


def has_closed_form(law: Passage) -> Array:
    """Where a scaled law needs no quadrature. A law that is NaN, or surely past, needs none."""
    if law.dof is not None:
        return jnp.zeros(law.distance.shape, bool)
    return ClosedForm(frozen(law)).holds() | _is_over(law) | jnp.isnan(law.distance)


def _is_over(law: Passage) -> Array:
    return (law.distance <= 0) & (law.distance_var <= 0)


class LinearLife(Life):
    """A first passage, or with `inverted` the reciprocal of one, which is a last exit.

    `started`, `mass` and `never` are those of the passage itself: at 0, between, and at infinity.
    """

    law: Passage
    unit: Array
    width: Array
    closed: Array
    started: Array
    mass: Array
    never: Array
    inverted: bool = eqx.field(static=True)
    closed_only: bool = eqx.field(static=True)

    @property
    def p_failed(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.never if self.inverted else self.started

    @property
    def p_never(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.started if self.inverted else self.never

    def _own_time(self, time: Array) -> Array:
        return 1 / (time * self.unit) if self.inverted else time / self.unit

    def _own_log_time(self, time: Array) -> Array:
        # Scaling first keeps the digits of a narrow law, and the clip keeps the product in range.
        scaled = jnp.clip(time * self.unit if self.inverted else time / self.unit, 1e-30, 1e30)
        return -jnp.log(scaled) if self.inverted else jnp.log(scaled)

    def _ordered(self, first: Array, second: Array) -> tuple[Array, Array]:
        return (second, first) if self.inverted else (first, second)

    def _closed_tails(self) -> Callable[[Array], tuple[Array, Array, Array]]:
        """A function of the passage's own time, with its constants worked out once."""
        form = ClosedForm(self.law)
        live = ~_is_over(self.law)

        def tails(own_time: Array) -> tuple[Array, Array, Array]:
            cdf, survival, density = form.at(own_time)
            before = cdf - self.started
            after = survival - self.never
            return jnp.where(live, before, 0.0), jnp.where(live, after, 0.0), jnp.where(live, density, 0.0)

        return tails

    def _outer_tail(self, x: Array) -> Array:
        return self.law.log_tail(x, jnp.where(x < 0, -jnp.ones_like(x), 1.0), self.width)

    def _integrated_tails(self, time: Array) -> tuple[Array, Array]:
        x = self._own_log_time(time)
        outer = jnp.exp(self._outer_tail(x))
        return jnp.where(x < 0, outer, self.mass - outer), jnp.where(x < 0, self.mass - outer, outer)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        if self.law.dof is not None:
            return self._ordered(*self._integrated_tails(time))
        tails = self._closed_tails()(self._own_time(time))[:2]
        if not self.closed_only:
            tails = _patched(LinearLife._integrated_tails, (self, time), ~self.closed, tails)
        return self._ordered(*tails)

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        x = self._own_log_time(time)
        outer = self._outer_tail(x)
        inner = log_subtract(self.law.log_mass(self.width), outer)
        return self._ordered(jnp.where(x < 0, outer, inner), jnp.where(x < 0, inner, outer))

    def _log_masses(self) -> tuple[Array, Array]:
        return self._ordered(self.law.log_started()[0], self.law.log_never())

    def _log_density(self, time: Array) -> Array:
        return self.law.log_density(self._own_log_time(time)) - jnp.log(time)

    def _typical(self) -> tuple[Array, Array]:
        return 1 / self.unit if self.inverted else self.unit, self.width

    def _search_terms(self, time: Array) -> tuple[Array, Array, Array]:
        if not self.closed_only:
            return Life._search_terms(self, time)
        before, after, density = self._closed_tails()(self._own_time(time))
        return *self._ordered(before, after), density

    def _rough_quantile(self, below: Array, above: Array) -> Array | None:
        if not self.closed_only:
            return None
        own = ClosedForm(self.law).rough_quantile(self._ordered(below, above)[0])
        return 1 / (own * self.unit) if self.inverted else own * self.unit

    def _solve(self, below: Array, above: Array) -> Array:
        """Newton's method on the closed form, and a safeguarded search for the few that it leaves."""
        before, after = self._ordered(below, above)
        own = jnp.ones_like(below)
        solved = jnp.zeros(below.shape, bool)
        if self.law.dof is None:
            start = ClosedForm(self.law).rough_quantile(before)
            own, solved = newton(self._closed_tails(), before, after, start)
            solved = solved if self.closed_only else solved & self.closed
        time = 1 / (own * self.unit) if self.inverted else own * self.unit
        return _patched(Life._solve, (self, below, above), (below > 0) & (above > 0) & ~solved, time)

    def _has_moment(self, order: int) -> Array:
        law = self.law.inverted() if self.inverted else self.law
        finite = (law.drift_var == 0) & (law.drift > 0)
        if law.dof is not None:
            # L grows as d, whose tail has `dof` moments, and as σ², whose tail has half as many.
            by_diffusion = (
                2 * order if self.inverted else 2 * order - 2 + (law.distance_var > 0).astype(law.dof.dtype)
            )
            finite &= law.dof > by_diffusion
        return finite if self.inverted else finite | _is_over(law)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = Life._moments(self)
        law = self.law.inverted() if self.inverted else self.law
        known = (law.distance_var == 0) & (law.distance >= 0) & (law.drift > 0)
        if law.dof is not None:
            return mean, variance
        drift = jnp.where(known, law.drift, 1.0)
        unit = self._typical()[0]
        travel = law.distance / drift * unit
        delay = law.diffusion_var / drift**2 * unit
        exact = (travel + delay, (travel + 2 * delay) * delay) if self.inverted else (travel, travel * delay)
        return jnp.where(known, exact[0], mean), jnp.where(known, exact[1], variance)


def _integrated_masses(law: Passage, width: Array, started: Array) -> tuple[Array, Array]:
    """The mass of the density, and that at infinity. The smaller has the digits, and sets the other."""
    mass, never = (jnp.minimum(jnp.exp(log), 1 - started) for log in (law.log_mass(width), law.log_never()))
    less = mass < never
    return jnp.where(less, mass, 1 - started - never), jnp.where(less, 1 - started - mass, never)


@kernel
def linear_life(law: Passage, last_exit: bool, closed_only: bool = False) -> LinearLife:
    """The life of a path with this law. `closed_only` compiles no quadrature: trust only `closed` units."""
    law, unit, width = (law.inverted() if last_exit else law).scaled()
    closed = has_closed_form(law)
    started = law.started()
    if law.dof is None:
        never = jnp.where(_is_over(law), 0.0, ClosedForm(law).never())
        masses = 1 - started - never, never
        if not closed_only:
            masses = _patched(_integrated_masses, (law, width, started), ~closed, masses)
    else:
        masses = _integrated_masses(law, width, started)
    mass, never = masses
    started, never = (
        jnp.where(jnp.isnan(law.distance + law.drift), jnp.nan, part) for part in (started, never)
    )
    return LinearLife(law, unit, width, closed, started, mass, never, last_exit, closed_only)
