"""Follows each unit's phase and size of a `Cycle`, and takes the swing out of its readings.

It is an interacting multiple-model filter. Each phase has a weight, and a Kalman filter of the wear's level,
its rate and the swing's size. The phase may slip, as when a clean-up comes late or months differ in length.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import cast, kernel, varying
from ..processes.cycle import Cycle
from .hypotheses import select
from .state import Phases

LEVEL, RATE, SIZE = range(3)
_SLIPS = 0.1  # For each cycle.
_DOF = 4.0  # Of a reading's Student-t law. A squared error beyond twice this is a jump of the level.
_SCALE_GAIN = 0.25  # The most that one reading moves the log of a unit's own scale.


def unread_phases(cycle: Cycle, units: int) -> Phases:
    """The NumPy state of units that may be at any phase."""
    count = len(cycle.shape)
    mean = np.zeros((units, count, SIZE + 1))
    numbers = [
        np.full((units, count), 1 / count),
        mean,
        np.zeros((*mean.shape, SIZE + 1)),
        np.ones(units),
        *np.full((2, units), np.nan),
        *np.zeros((2, units)),
    ]
    return Phases._make(numbers)


def shape_at(cycle: Cycle, times: Array, phases: Array) -> Array:
    """The shape at these times, for units that are so many of its steps ahead.

    About each knot it has the lesser of the slopes on either side (minmod), so that a reset stays sharp.
    """
    count = len(cycle.shape)
    ahead = jnp.roll(cycle.shape, -1) - cycle.shape
    slopes = jnp.clip(jnp.roll(ahead, 1), jnp.minimum(ahead, 0.0), jnp.maximum(ahead, 0.0))
    place = times / cycle.period % 1 * count
    knot = (jnp.round(place).astype(jnp.int32) + phases) % count
    return cycle.shape[knot] + (place - jnp.round(place)) * slopes[knot]


def shapes_at(cycle: Cycle, times: Float[Array, " unit"]) -> Float[Array, "unit phase"]:
    """The shape at each unit's time since its first reading, under every phase."""
    return shape_at(cycle, times[:, None], jnp.arange(len(cycle.shape), dtype=jnp.int32))


def _outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def _sandwich(matrix: Array, cov: Array) -> Array:
    """matrix·cov·matrixᵀ. Products this small are slow as a batch of `matmul`s."""
    terms = [matrix[..., :, term, None] * cov[..., None, term, :] for term in range(SIZE + 1)]
    left = sum(terms[1:], terms[0])
    terms = [left[..., :, None, term] * matrix[..., None, :, term] for term in range(SIZE + 1)]
    return sum(terms[1:], terms[0])


def _opened(cycle: Cycle, before: Phases, time: Array, value: Array) -> Phases:
    """After a first reading, which says nothing of the phase."""
    level, rate, size = jnp.eye(SIZE + 1, dtype=time.dtype)
    moved = size - shapes_at(cycle, 0 * time)[..., None] * level  # How the state goes with the size.
    mean = value[:, None, None] * level + cycle.slope * rate + moved
    cov = _outer(cycle.noise * level) + _outer(cycle.slope_sd * rate) + _outer(cycle.size_sd * moved)
    return before._replace(mean=mean, cov=cov, first_time=time, time=time)


def _slipped(cycle: Cycle, before: Phases, elapsed: Array) -> tuple[Phases, Array]:
    """The state once the phase may have slipped; and under each phase, the shape at the last reading."""
    count = len(cycle.shape)
    turns = np.subtract.outer(np.arange(count), np.arange(count)) / count
    reach = 1 / (np.sin(np.pi * turns) ** 2 + _SLIPS**2)  # A wrapped Cauchy law: most slips are short.
    chance = -jnp.expm1(-_SLIPS * elapsed / cycle.period)[:, None]
    arriving = chance * (before.weight @ jnp.asarray(reach / reach[0].sum(), elapsed.dtype))
    weight = (1 - chance) * before.weight + arriving
    share = arriving / (weight + jnp.finfo(weight.dtype).eps ** 2)

    def mixed(own: Array) -> Array:
        over = (..., *[None] * (own.ndim - 2))
        return own + share[over] * (jnp.sum(before.weight[over] * own, axis=1, keepdims=True) - own)

    after = before._replace(weight=weight, mean=mixed(before.mean), cov=mixed(before.cov))
    return after, mixed(shapes_at(cycle, before.time - before.first_time))


def _absorbed(cycle: Cycle, before: Phases, time: Array, value: Array) -> Phases:
    """After a later reading."""
    identity = jnp.eye(SIZE + 1, dtype=time.dtype)
    level, rate, size = identity
    elapsed = time - before.time
    before, last_shape = _slipped(cycle, before, elapsed)
    step = elapsed[:, None, None, None]
    scale = before.scale[:, None, None, None]
    mean = before.mean + step[..., 0] * before.mean[..., RATE, None] * level
    cov = _sandwich(identity + step * jnp.outer(level, rate), before.cov)
    cov += step * (scale * _outer(cycle.diffusion * level) + _outer(cycle.size_change * size) / cycle.period)

    shape = shapes_at(cycle, time - before.first_time)
    loading = level + shape[..., None] * size
    error = value[:, None] - jnp.sum(loading * mean, axis=-1)
    variance = jnp.sum(_outer(loading) * cov, axis=(-2, -1)) + before.scale[:, None] * cycle.noise**2
    square = error**2 / variance
    evidence = -(jnp.log(variance) + (_DOF + 1) * jnp.log1p(square / _DOF)) / 2
    weight = before.weight * jnp.exp(evidence - evidence.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)

    # An outlier or a level shift must move the level alone.
    jump = variance * jnp.maximum(square - 2 * _DOF, 0.0)
    cov += jump[..., None, None] * _outer(level)
    gain = jnp.sum(cov * loading[..., None, :], axis=-1) / (variance + jump)[..., None]
    mean += gain * error[..., None]
    cov = _sandwich(identity - gain[..., :, None] * loading[..., None, :], cov)
    cov += scale * _outer(cycle.noise * gain)

    # The median of a squared normal is about a half.
    surplus = jnp.sum(weight * (square - 0.5) / (square + 0.5), axis=1)
    own_scale = jnp.maximum(before.scale * jnp.exp(_SCALE_GAIN * surplus), 0.5)
    swing, last_swing = (jnp.sum(weight * mean[..., SIZE] * one, axis=1) for one in (shape, last_shape))
    learning = before.time - before.first_time < cycle.period
    offset = before.offset + jnp.where(learning, before.swing - last_swing, 0.0)
    return Phases(weight, mean, cov, own_scale, before.first_time, time, swing, offset)


@kernel
def without_cycle(
    cycle: Cycle,
    state: Phases,
    times: Float[Array, "unit reading"],
    values: Float[Array, "unit reading"],
    history: bool,
) -> tuple[Phases, Float[Array, "unit reading"], Phases | None]:
    """The state after these readings, the readings less their swing, and any `history` of states.

    In a unit's first cycle only the swing's steps are taken off, so that its wear does not jump when the
    phase becomes known. So the result is short of the wear by an `offset`, which the forecast allows for.
    """
    cycle, state = cast((cycle, state), values.dtype)

    def visit(before: Phases, row: tuple[Array, Array]) -> tuple[Phases, tuple[Array, Phases | None]]:
        present = jnp.isfinite(row[0]) & jnp.isfinite(row[1] ** 2) & ~(row[0] < before.time)
        time, value = (jnp.where(present, one, 0.0) for one in row)
        later = present & ~jnp.isnan(before.time)
        opened = _opened(cycle, before, time, value)
        after = _absorbed(cycle, select(later, before, opened), time, value)
        after = select(later, after, select(present, opened, before))
        return after, (after.swing + after.offset, after if history else None)

    state, by_reading = jax.lax.scan(visit, varying((state, values))[0], (times.T, values.T))
    taken, past = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), by_reading)
    return state, values - taken, past
