"""Learns a health index of many sensors, and a model of it, from the lives of the units that failed.

docs/machines.md describes the method.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...kernels.arrays import kernel
from ...kernels.bisection import bisect
from ...kernels.learning import TrainableWiener, fusion
from ...kernels.learning.fusion import LIMIT, Training
from ...kernels.life.base import Life
from ...kernels.life.remaining import remaining_life
from ...kernels.parameters import Numbers
from ...kernels.processes import Wiener
from ...kernels.processes.measurement import Sensors
from ...kernels.processes.service import LearntLimit
from ...kernels.state import State
from ..arrays import Floats, Indices, Mask
from ..data.channels import channel_rows, with_wear
from ..data.fleet import Fleet
from ..data.observed import ends, positions
from ..data.sampling import spread_sample
from ..errors import InputError
from ..preprocessing.operating_points import unfitted_sensors
from ..preprocessing.sensors import describe_sensors, network_indices, screened
from ..progress import Progress
from .filtering import filter_fleet, fleet_log_likelihood
from .result import Fit
from .sensor_model import fit_sensor_model

if TYPE_CHECKING:
    import optax

Parameters = tuple[Array, dict[str, Array]]
"""The networks' weights, and the model's offsets from its start."""

NETWORKS = 4
"""Each leaves out one fold of the units, on which the intervals are then calibrated."""

_LEAST_FAILURES = 2 * NETWORKS
_MOST_UNITS = 2000
_MOST_READINGS = 192
_STEPS = 1200
_STEPS_PER_FAILURE = 20
_ROUND = 40
_COVERAGE = 0.9
_FORECASTS = 2048  # For the calibration,
_YOUNGEST = 0.15  # which leaves out this share of a mean life, while the index has no baseline yet.
_WIDENINGS = (0.25, 8.0)
_HALVINGS = 8
_START = Wiener(drift=1.0, diffusion=0.1, drift_cov=0.3**2, noise=0.05)


def fit_sensors(lives: Fleet, progress: Progress) -> Fit:
    """The index and its model, from a unit for each life, whose readings end at any failure."""
    lives = spread_sample(lives, _MOST_UNITS)
    failed = np.zeros(len(lives), bool) if lives.failed is None else ~np.isnan(lives.failed)
    if lives.failed is None or failed.sum() < _LEAST_FAILURES:
        raise InputError(
            f"A health index is learnt from known failures, and takes at least {_LEAST_FAILURES}; there are "
            f"{failed.sum()}. Name their column with --failed (in Python, failed=)."
        )
    _refuse_leaks(lives, failed)
    sensors, notes = unfitted_sensors(lives, float(np.mean(lives.failed[failed])))
    sensors = sensors.replace(sound=fit_sensor_model(sensors, lives, failed))
    rows = screened(sensors, lives)[0].values
    folds = np.argsort(np.argsort(~failed, kind="stable")) % NETWORKS
    steps = min(_STEPS, _STEPS_PER_FAILURE * int(failed.sum()))
    weights, model = _trained(_training(lives, rows, sensors.life, folds), steps, sensors.life, progress)
    sensors = sensors.replace(weights=weights)

    each = network_indices(sensors, lives, rows)[0]
    held_out = with_wear(lives, each[np.arange(len(each)), folds.repeat(lives.lengths)])
    model, error = _calibrated(model, held_out.select(failed), sensors.life)
    sensors = sensors.replace(importance=_importance(sensors, lives.select(failed)))
    notes += [
        describe_sensors(sensors),
        f"It was learnt from {failed.sum():,} units that failed and {np.sum(~failed):,} still running. "
        f"On failed units that were held out, the median life errs by {error:.1%} of the whole life.",
    ]
    return Fit(
        model=model.replace(
            direction="up", time_unit=lives.time_unit, limit=LearntLimit(LIMIT, 0.0), sensors=sensors
        ),
        kind="linear",
        log_likelihood=fleet_log_likelihood(model, held_out),
        converged=True,
        n_parameters=4,
        n_units=len(lives),
        n_readings=len(held_out.times) - len(lives),
        notes=tuple(notes),
    )


def _refuse_leaks(lives: Fleet, failed: Mask) -> None:
    ended = lives.select(failed)
    assert ended.failed is not None
    left = np.repeat(ended.failed, ended.lengths) - ended.times
    for name, column in zip(lives.sensors, channel_rows(ended, lives.sensors).T, strict=True):
        if np.ptp(column - left) <= 1e-6 * left.max():
            raise InputError(f"Column {name!r} is the remaining life itself. Name the sensors without it.")


def _training(lives: Fleet, rows: Floats, life: float, folds: Indices) -> Training:
    """Long histories are averaged in blocks. Shapes are padded, so that few are ever compiled."""
    assert lives.failed is not None
    count = -(-len(lives) // 64) * 64
    stride = -(-int(np.quantile(lives.lengths, 0.9)) // _MOST_READINGS)
    strides = np.maximum(stride, -(-lives.lengths // _MOST_READINGS))
    width = -(-int(np.max(-(-lives.lengths // strides))) // 32) * 32
    cells = np.arange(len(lives)).repeat(lives.lengths), positions(lives) // strides.repeat(lives.lengths)
    times = np.full((count, width), np.nan)
    sums, counts = np.zeros((2, count, width, rows.shape[1]))
    np.fmax.at(times, cells, lives.times / life)
    np.add.at(sums, cells, np.nan_to_num(rows))
    np.add.at(counts, cells, ~np.isnan(rows))
    means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)

    last = ends(lives, lives.times)[1]
    failed, ended = (
        np.resize(one, count) for one in (~np.isnan(lives.failed), np.fmax(lives.failed, last) / life)
    )
    # Wear may be straight, or quicken toward the end.
    share = np.nan_to_num(times / ended[:, None])
    basis = np.stack([np.ones_like(share), share, np.exp(3 * (share - 1)), np.exp(8 * (share - 1))], axis=-1)
    gram = np.einsum("urs,uri,urj->usij", counts > 0, basis, basis, optimize=True) + 1e-6 * np.eye(4)
    sizes = np.linalg.solve(gram, np.einsum("urs,uri->usi", np.nan_to_num(means), basis)[..., None])[..., 0]
    smooth = np.einsum("uri,usi->urs", basis, sizes)
    usable = np.sum(times < ended[:, None], axis=1)
    own = np.resize(folds, count) == np.arange(NETWORKS)[:, None]
    numbers = times, smooth, means - smooth, np.nan_to_num(np.nanstd(means - smooth, axis=(0, 1))), ended
    with np.errstate(divide="ignore"):  # Every reading then has the same chance.
        log_probabilities = np.where(own, -np.inf, np.log(usable))
    fields: list[Any] = [one.astype(np.float32) for one in numbers]
    fields += [failed, usable.astype(np.int32), log_probabilities.astype(np.float32)]
    return Training(*fields)


def _optimiser() -> "optax.GradientTransformation":
    import optax  # Only tracing needs it, and a run with a warm cache traces nothing.

    return optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adamw(1.0, weight_decay=0.05))


@kernel
def _untrained(weights: Array) -> tuple[Parameters, list[Array]]:
    """The parameters, and the optimiser's state as leaves, with which a compiled program can be kept."""
    parameters = weights, TrainableWiener(_START, dtype=jnp.float32).offsets
    return parameters, jax.tree.leaves(_optimiser().init(parameters))


@kernel
def _descend(
    parameters: Parameters, moments: list[Array], data: Training, seed: Numbers, rates: Numbers
) -> tuple[Parameters, list[Array], Wiener]:
    """A step of AdamW at each of these learning rates."""
    trainable = TrainableWiener(_START, dtype=jnp.float32)

    def model_of(offsets: dict[str, Array]) -> Wiener:
        return eqx.tree_at(lambda one: one.offsets, trainable, offsets)()

    def step(carry: PyTree, given: tuple[Array, Array]) -> tuple[PyTree, None]:
        parameters, state = carry
        key, rate = given
        gradient = jax.grad(lambda own: fusion.loss(own[0], model_of(own[1]), data, key))(parameters)
        updates, state = _optimiser().update(gradient, state, parameters)
        return (jax.tree.map(lambda old, change: old + rate * change, parameters, updates), state), None

    state = jax.tree.unflatten(jax.tree.structure(_optimiser().init(parameters)), moments)
    keys = jax.random.split(jax.random.key(seed), len(rates))
    parameters, state = jax.lax.scan(step, (parameters, state), (keys, rates))[0]
    return parameters, jax.tree.leaves(state), model_of(parameters[1])


def _trained(data: Training, steps: int, life: float, progress: Progress) -> tuple[Floats, Wiener]:
    """The networks' weights, and the model that they share. It is trained with a mean `life` for its time."""
    steps = -(-steps // _ROUND) * _ROUND
    shares = np.arange(steps) / steps
    rates = (0.01 * np.minimum(50 * shares, 1.0) * (1 + np.cos(np.pi * shares)) / 2).astype(np.float32)
    model = _START
    with jax.enable_x64(False):
        weights = fusion.first_weights(np.arange(NETWORKS, dtype=np.int32), data.smooth.shape[2])
        parameters, moments = jax.device_get(_untrained(weights))
        for seed, some in enumerate(rates.reshape(-1, _ROUND)):
            progress("Learning the health index", seed * _ROUND / steps)
            found = _descend(parameters, moments, data, np.asarray(seed, np.int32), some)
            parameters, moments, model = jax.device_get(found)
    model = Wiener(
        float(model.drift) / life,
        float(model.diffusion) / life**0.5,
        float(model.drift_cov) / life**2,
        float(model.noise),
    )
    return np.asarray(parameters[0], np.float64), model


def _widened(model: Wiener, factor: Array) -> Wiener:
    return model.replace(
        drift_cov=model.drift_cov * factor**2, diffusion=model.diffusion * factor, noise=model.noise * factor
    )


@kernel
def _widening(model: Wiener, state: State, left: Floats) -> tuple[Array, Array]:
    """The least factor on every spread at which intervals cover the lives `left`; and the medians then.

    Scaling every spread alike leaves the filter's gains, and so its level and drift, as they were.
    """

    def life(factor: Array) -> Life:
        own = state.replace(
            level_spread=state.level_spread * factor**2, drift_spread=state.drift_spread * factor**2
        )
        return remaining_life(_widened(model, factor), own, LIMIT, direction="up")

    def is_narrow(log_factor: Array) -> Array:
        own = life(jnp.exp(log_factor))
        ranks = (own.cdf(left) - own.p_failed) / (1 - own.p_failed)
        return jnp.mean(jnp.abs(ranks - 0.5) <= _COVERAGE / 2, dtype=float) < _COVERAGE

    least, most = np.log(_WIDENINGS)
    narrow = bisect(is_narrow, jnp.asarray(least), most - least, _HALVINGS)
    factor = jnp.exp(narrow + (most - least) / 2**_HALVINGS)
    return factor, life(factor).quantile(0.5)


def _calibrated(model: Wiener, ended: Fleet, life: float) -> tuple[Wiener, float]:
    """The model with the spread at which its intervals cover as they claim to; and its medians' error."""
    assert ended.failed is not None
    owners = np.arange(len(ended)).repeat(ended.lengths)
    rows = np.flatnonzero((ended.times < ended.failed[owners]) & (ended.times >= _YOUNGEST * life))
    rows = np.random.default_rng(0).choice(rows if len(rows) else np.arange(len(owners)), _FORECASTS)
    (state,) = filter_fleet(model, ended.select(owners[rows]).until(ended.times[rows]))
    lives = ended.failed[owners[rows]]
    factor, medians = jax.device_get(_widening(model, state, lives - state.time))
    return _widened(model, factor), float(
        np.mean(np.minimum(np.abs(state.time + medians - lives) / lives, 1.0))
    )


def _importance(sensors: Sensors, ended: Fleet) -> Floats:
    """How far the index moves when each sensor in turn is held at its mean, as shares of the total."""
    sample = spread_sample(ended, 64)
    rows = screened(sensors, sample)[0].values
    index = network_indices(sensors, sample, rows)[0].mean(axis=1)
    changes = np.zeros(len(sensors.names))
    for at in range(len(changes)):
        held = np.where(np.arange(len(changes)) == at, 0 * rows, rows)
        changes[at] = np.nanmean(np.abs(network_indices(sensors, sample, held)[0].mean(axis=1) - index))
    return changes / (changes.sum() or 1.0)
