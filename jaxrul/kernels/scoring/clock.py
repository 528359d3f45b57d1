"""Before the filter, a reading's season and conditions are taken out, and its exposure is worked out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import cast, finite_or, kernel
from ..processes.effects import LogLinear
from ..processes.measurement import Condition
from ..processes.service import Season
from ..time_units import MICROSECONDS
from .state import Clock

Rows = Float[Array, "unit reading"]


@kernel
def without_season(season: Season, time_unit: str, origin: Array, times: Rows, values: Rows) -> Rows:
    """The readings less the swing. `origin` is each unit's time 0, in days since 1970."""
    days = jnp.nan_to_num(times) * (MICROSECONDS[time_unit] / MICROSECONDS["days"])
    return values - cast(season, values.dtype).swing(jnp, origin.astype(values.dtype)[:, None] + days)


@kernel
def without_condition(
    condition: Condition, clock: Clock, times: Rows, values: Rows, columns: dict[str, Rows]
) -> tuple[Clock, Rows]:
    """The clock with the conditions of each unit's last reading, and the readings at the reference."""
    condition, clock = cast((condition, clock), values.dtype)
    values = condition.moved(jnp, values, columns, -1.0)
    if not values.shape[1]:
        return clock, values
    read = jnp.isfinite(values) & jnp.isfinite(times) & ~(times < clock.time[:, None])
    last = jnp.argmax(jnp.where(read, times, -jnp.inf), axis=1, keepdims=True)
    latest = {
        name: jnp.where(
            read.any(axis=1), jnp.take_along_axis(columns[name], last, axis=1)[:, 0], clock.covariates[name]
        )
        for name in condition.names
    }
    return clock._replace(covariates=clock.covariates | latest), values


@kernel
def accumulate_exposure(
    effect: LogLinear, clock: Clock, times: Rows, values: Rows, covariates: dict[str, Rows]
) -> tuple[Clock, Rows]:
    """The clock with the stress of these rows, and the exposure at each of them.

    A row gives the stress since the row before, and may have no reading. NaN repeats the stress before.
    """
    effect, clock = cast((effect, clock), values.dtype)

    def visit(carry: tuple[Clock, Array], row: tuple[Array, Array, dict[str, Array]]) -> tuple:
        clock, stress = carry
        time, value, given = row
        logged = jnp.isfinite(time) & ~(time < clock.time)
        new = jnp.stack([given[name] for name in effect.names], axis=-1)
        stress = jnp.where(logged[:, None] & ~jnp.isnan(new), new, stress)
        known = ~jnp.any(jnp.isnan(stress), axis=-1)
        acceleration = effect.factor(jnp, jnp.where(known[:, None], stress, effect.centre))
        read = logged & jnp.isfinite(value)
        moves = read | (logged & known)
        time = jnp.where(moves, time, clock.stress_time)
        elapsed = (
            time - clock.stress_time if clock.rate is None else clock.rate.between(clock.stress_time, time)
        )
        exposure = clock.stress_exposure + acceleration * elapsed
        exposure = jnp.where(read & ~known, jnp.nan, exposure)
        latest = {
            name: jnp.where(read, stress[:, i], clock.covariates[name]) for i, name in enumerate(effect.names)
        }
        clock = clock._replace(
            time=jnp.where(read, time, clock.time),
            covariates=clock.covariates | latest,
            stress_time=time,
            stress_exposure=exposure,
        )
        return (clock, stress), exposure

    stress = jnp.stack([clock.covariates[name] for name in effect.names], axis=-1)
    rows = jax.tree.map(jnp.transpose, (times, values, covariates))
    (after, _), exposures = jax.lax.scan(visit, (clock, stress), rows)
    return after._replace(time=clock.time), exposures.T


@kernel
def exposure_at_rate(clock: Clock, times: Rows) -> Rows:
    """The exposure at these times, where only the `rate` sets it. Until a first reading it is time."""
    clock = cast(clock, times.dtype)
    assert clock.rate is not None
    known = jnp.isfinite(times)
    first = finite_or(jnp.min(times, axis=1, where=known, initial=jnp.inf), 0.0)
    time, exposure = (jnp.where(jnp.isnan(clock.time), first, one) for one in (clock.time, clock.exposure))
    return (exposure + clock.rate.between(time, jnp.where(known, times, 0.0).T)).T


@kernel
def hold_covariates(clock: Clock, covariates: dict[str, Rows]) -> Clock:
    """The clock with covariates that scale the drift. One that changes is infinite, and leaves no life."""

    def held(saved: Array, given: Rows) -> Array:
        every = jnp.concatenate([saved.astype(given.dtype)[:, None], given], axis=1)
        low = jnp.nanmin(every, axis=1)
        high = jnp.nanmax(every, axis=1)
        return jnp.where(high - low > 1e-6 * jnp.abs(low), jnp.inf, high)

    found = {name: held(clock.covariates[name], given) for name, given in covariates.items()}
    return clock._replace(covariates=clock.covariates | found)
