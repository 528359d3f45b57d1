"""Lives under curved trends."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import special
from ..arrays import LOG_ZERO, frozen, guarded_log, is_double, kernel
from ..elementary import rsqrt
from ..future import FuturePath
from ..trends import Elementary, Sum, parts
from .base import Life
from .crossing import Samples, crossed, sample_trend
from .grid import Grid, place_knots
from .table import TableLife, table_life
from .tangent import log_past, tangent_log_density, tangent_masses

KNOTS = 48
_RESOLVED = 1e-5  # Smaller tails are below the solver's error.


class CurvedLife(Life):
    """A table of the CDF. In tails that the table cannot resolve, logarithms come from closed forms.

    Those are the tangent density and the probability of being past the threshold. They are rough, but
    finite and sloped the right way, which is what training needs.
    """

    table: TableLife
    ahead: FuturePath
    escapes: Array
    far_z: Array
    last_time: Array  # Beyond it the trend may overflow.
    last_exit: bool = eqx.field(static=True)
    tangent: bool = eqx.field(static=True)

    @property
    def p_failed(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.table.p_failed

    @property
    def p_never(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.table.p_never

    def _compact(self) -> Life:
        return self.table

    def _tails(self, time: Array) -> tuple[Array, Array]:
        return self.table._tails(time)

    def _typical(self) -> tuple[Array, Array]:
        return self.table._typical()

    def _solve(self, below: Array, above: Array) -> Array:
        return self.table._solve(below, above)

    def _shielded(self, value: Array) -> Array:
        """A mixture can hand a NaN unit a NaN gradient. It stops here, short of the shared trend."""
        return jnp.where(jnp.isnan(self.p_failed), frozen(value), value)

    def _has_density(self) -> Array:
        ahead = self.ahead
        if self.last_exit:
            return self.escapes
        return (ahead.distance > 0) | (ahead.level_var > 0)

    def _overrun(self, time: Array) -> tuple[Array, Array]:
        """The time, held where the trend is finite, and a penalty in logs for the rest."""
        held = jnp.minimum(time, self.last_time)
        return held, 2 * jnp.log(time / held)

    def _log_density(self, time: Array) -> Array:
        held, penalty = self._overrun(time)
        closed = tangent_log_density(self.ahead, held, self.last_exit) - penalty
        closed = jnp.where(self._has_density(), closed, LOG_ZERO)
        if self.tangent:
            return self._shielded(closed)
        before, after = self.table._tails(time)
        tabled = self.table._log_density(time)
        resolved = (jnp.minimum(before, after) > _RESOLVED) & (tabled > LOG_ZERO / 2)
        ceiling = -jnp.log(time * self.table._typical()[1] / (100 * _RESOLVED))
        return self._shielded(jnp.where(resolved, tabled, jnp.minimum(closed, ceiling)))

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        held, penalty = self._overrun(time)
        held = held + jnp.zeros_like(self.last_time)
        mean, variance = self.ahead.marginal(held, self.ahead.growth(held))
        z = mean * rsqrt(variance)
        # A tail may be small only because the mass at 0 or at infinity is large. Then it has no part to play.
        bounds = special.log_cdf(z, self.ahead.dof), special.log_cdf(-z, self.ahead.dof) - penalty
        ends = self.p_failed, self.p_never
        before, after = (
            jnp.where(
                (tail + end > _RESOLVED) | ~self._has_density(),
                guarded_log(tail),
                jnp.minimum(bound, math.log(_RESOLVED)),
            )
            for tail, end, bound in zip(self.table._tails(time), ends, bounds, strict=True)
        )
        return self._shielded(before), self._shielded(after)

    def _log_masses(self) -> tuple[Array, Array]:
        bounds = log_past(self.ahead), special.log_cdf(-self.far_z, self.ahead.dof)
        failed, never = (
            jnp.where(
                (mass > _RESOLVED) | (mass == 0), guarded_log(mass), jnp.minimum(bound, math.log(_RESOLVED))
            )
            for mass, bound in zip((self.p_failed, self.p_never), bounds, strict=True)
        )
        return self._shielded(failed), self._shielded(never)

    def _has_moment(self, order: int) -> Array:
        fixed = jnp.all(self.ahead.drift_cov == 0, axis=(-2, -1))
        light = True if self.ahead.dof is None else self.ahead.dof > 2 * order
        return (fixed & self.escapes & (self.p_never < _RESOLVED) & light) | (self.p_failed == 1)


@kernel
def _survey(ahead: FuturePath, last_exit: bool) -> tuple[FuturePath, Grid, Samples]:
    """Place each unit's knots and sample the trend there. Knots are on the first axis."""
    # A NaN unit is solved with a stand-in distance, because its gradient would spoil the shared trend.
    ahead = ahead.replace(distance=jnp.where(jnp.isnan(ahead.distance), 1.0, ahead.distance))
    shape = ahead.distance.shape
    gap = frozen(ahead.distance**2 + ahead.level_var)
    # A path with no diffusion still needs a clock.
    least = (1e-22 if is_double(gap) else 1e-12) * jnp.where(gap > 0, gap, 1.0)
    least /= jnp.where(ahead.time > 0, frozen(ahead.time), 1.0)
    ahead = ahead.replace(diffusion_var=jnp.where(ahead.diffusion_var > 0, ahead.diffusion_var, least))

    def flat(leaf: Array) -> Array:
        return leaf.reshape((-1, *leaf.shape[len(shape) :]))

    terms = parts(ahead.trend)
    own = [
        jax.tree.map(lambda leaf: flat(jnp.broadcast_to(leaf, shape)), t)
        if isinstance(t, Elementary)
        else None
        for t in terms
    ]

    def one(unit: FuturePath, own: list[Elementary | None]) -> Grid:
        trend = Sum(tuple(term if mine is None else mine for term, mine in zip(terms, own, strict=True)))
        return place_knots(unit.replace(trend=trend), last_exit, KNOTS)

    grid = jax.vmap(one)(jax.tree.map(flat, ahead.replace(trend=())), own)
    grid = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), grid)
    return ahead, grid, sample_trend(ahead, grid.unit * jnp.exp(jnp.moveaxis(grid.knots, -1, 0)), last_exit)


@kernel
def _tabulate(
    ahead: FuturePath, grid: Grid, values: Array, distance: Array, last_exit: bool, tangent: bool
) -> TableLife:
    """Make a true distribution of what a solver gave at the knots."""
    values = jnp.moveaxis(values, 0, -1)
    past = jnp.exp(log_past(ahead, on_threshold=not last_exit))
    short = special.cdf(-grid.far_z, ahead.dof)
    never = jnp.where(grid.escapes, short, 1.0 if last_exit else 0.0)
    if tangent:
        failed = jnp.clip(1 - never - values[..., -1], 0.0, past) if last_exit else past
        room = 1 - failed - (never if last_exit else 0.0)
        masses = jnp.minimum(values, jnp.maximum(room, 0.0)[..., None])
        whole = masses[..., -1]
        # The approximation's mass need not be 1, and what it lacks is shown as never failing.
        never = jnp.maximum(1 - failed - whole, 0.0)
    else:
        values = jax.lax.cummax(jnp.clip(values, 0.0, 1.0), axis=values.ndim - 1)
        if last_exit:
            cdf = jnp.minimum(1 - values[..., ::-1], 1 - never[..., None])
            failed = jnp.minimum(cdf[..., 0], past)
        else:
            cdf = jnp.maximum(values, past[..., None])
            failed = past
            never = jnp.minimum(1 - cdf[..., -1], never)
        masses = cdf - failed[..., None]
        whole = 1 - failed - never

    # One more knot takes the mass, seldom above 1e-4, that lies beyond the grid.
    knots = grid.knots
    knots = jnp.concatenate([knots, knots[..., -1:] + 2 * (knots[..., -1:] - knots[..., -2:-1])], axis=-1)
    masses = jnp.concatenate([masses, jnp.maximum(whole[..., None], masses[..., -1:])], axis=-1)
    failed, never = (jnp.where(jnp.isnan(distance), jnp.nan, mass) for mass in (failed, never))
    unknown = jnp.isnan(distance)
    unit = jnp.where(unknown, frozen(grid.unit), grid.unit)
    knots, masses = (jnp.where(unknown[..., None], frozen(column), column) for column in (knots, masses))
    return table_life(unit, knots, masses, failed, never)


def curved_life(given: FuturePath, last_exit: bool, tangent: bool) -> CurvedLife:
    ahead, grid, samples = _survey(given, last_exit)
    bare = ahead.replace(trend=())  # So that the solver compiles once for all trends with as many terms.
    if tangent:
        values = tangent_masses(ahead, samples.step[::-1] if last_exit else samples.step, last_exit)
    else:
        values = crossed(bare, samples, last_exit)
    table = _tabulate(bare, grid, values, given.distance, last_exit, tangent)
    return CurvedLife(table, ahead, grid.escapes, grid.far_z, grid.last_time, last_exit, tangent)
