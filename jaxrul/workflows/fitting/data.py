"""A fleet as the likelihood takes it: on devices, in rectangles, with the scales that make it O(1)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...kernels.alignment import aligned_like
from ...kernels.parameters import Scales
from ..arrays import Floats, Mask
from ..batching.devices import Devices
from ..batching.padding import length_classes, padded, standard_size
from ..data.fleet import Fleet
from ..data.observed import ends, steps
from ..data.padded import rectangle
from ..data.sampling import spread_sample
from ..errors import InputError

_MOMENT_UNITS = 300
# Units in a tile. A batch of searches shares a narrow one, which wastes less on a few units.
_NARROW = 16
_WIDE = 128
LARGEST = 1e100
"""No model fits a larger reading."""

SMALL = 256
"""Fleets of up to this many units, with up to this many readings each, are all padded to one shape."""


class Block(NamedTuple):
    """Units of like length, in tiles. Padding has NaN values."""

    first: Float[Array, "tile unit"]
    ages: Float[Array, "tile reading unit"]  # Of the reading before.
    steps: Float[Array, "tile reading unit"]
    values: Float[Array, "tile reading unit"]
    lengths: Float[Array, "tile unit"]
    log_values: Float[Array, "tile unit"]  # Σ log(value / typical)
    covariates: Float[Array, "tile unit covariate"]  # Standardised.
    folds: Float[Array, "tile unit"]


def with_start(fleet: Fleet, start: float | None) -> Fleet:
    """The fleet with any known level put first, at age 0. A reading that only repeats it is dropped."""
    if start is None:
        return fleet
    if len(fleet.times) and fleet.times.min() < 0:
        raise InputError(
            f"A known start is the level at age 0, but there is a reading at {fleet.times.min():g}."
        )
    fleet = fleet.where((fleet.times > 0) | (fleet.values != start))
    heads = fleet.offsets[:-1]
    return replace(
        fleet,
        offsets=fleet.offsets + np.arange(len(fleet) + 1),
        times=np.insert(fleet.times, heads, 0.0),
        values=np.insert(fleet.values, heads, start),
    )


def covariate_matrix(fleet: Fleet, names: tuple[str, ...]) -> Floats:
    missing = [name for name in names if name not in fleet.covariates]
    if missing:
        raise InputError(
            f"The fleet has no covariate {missing[0]!r}. Read it with --covariate (in Python, covariates=)."
        )
    return (
        np.stack([fleet.covariates[name] for name in names], axis=1) if names else np.zeros((len(fleet), 0))
    )


def refuse_constant(covariates: tuple[str, ...], constant: Mask, where: str) -> None:
    if constant.any():
        raise InputError(f"The covariate {covariates[int(np.argmax(constant))]!r} is the same {where}.")


def box_cox_obstacle(fleet: Fleet, power: float | None = None) -> str | None:
    """Why the transform cannot take these values, or None. A first 0 is fine for a power above 0."""
    bad = fleet.values <= 0
    if power is None or power > 0:
        heads = fleet.offsets[:-1][fleet.lengths > 0]
        bad[heads] &= fleet.values[heads] < 0
    if not bad.any():
        return None
    return (
        f"Box-Cox needs values above 0, but {_describe(fleet, int(np.argmax(bad)))}. "
        "Add a constant to the values and the threshold, or use the kind 'power' or 'exponential'."
    )


def _describe(fleet: Fleet, row: int) -> str:
    unit = fleet.units[int(np.searchsorted(fleet.offsets, row, side="right")) - 1]
    return f"unit {unit} reads {fleet.values[row]:g} at time {fleet.times[row]:g}"


def wild_readings(fleet: Fleet) -> list[str]:
    """A note on the highest and the lowest reading, if it is far outside all the others."""
    some = fleet.values
    if len(some) > 4000:  # At random, since a stride could meet every unit at the same age.
        some = np.random.default_rng(0).choice(some, 2000)
    some = np.sort(some)
    if len(some) < 10:
        return []
    low = some[1 + len(some) // 50]
    high = some[-2 - len(some) // 50]
    return [
        f"Check the data: {_describe(fleet, row)}, while nearly all readings are from {low:g} to {high:g}. "
        "One such value can distort every unit's forecast, so remove it if it is a fault or means 'missing'."
        for row in (int(np.argmin(fleet.values)), int(np.argmax(fleet.values)))
        if high > low and abs(fleet.values[row] - (low + high) / 2) > 10 * (high - low)
    ]


def borrowed_ages(fleet: Fleet) -> list[str]:
    """A note if units begin at one level but at very different or very late times: hardly their ages."""
    sample = spread_sample(fleet, _MOMENT_UNITS)
    if len(sample) < 4:
        return []
    (born, now), (first, last) = (ends(sample, column) for column in (sample.times, sample.values))
    apart, unlike = (np.ptp(np.quantile(one, [0.25, 0.75])) for one in (born, first))
    if (
        max(apart, abs(np.median(born)) / 3) <= np.median(now - born)
        or unlike >= np.median(np.abs(last - first)) / 4
    ):
        return []
    return [
        "Units begin at like levels but at times far from 0, which count as their ages. If they are a "
        "machine's meter, give each part's start with --installed (in Python, installed=), or curved wear "
        "will be misjudged."
    ]


def measure(fleet: Fleet, covariates: tuple[str, ...], devices: Devices) -> Scales:
    """Raises if there is nothing to fit."""
    later = np.maximum(fleet.lengths - 1, 0)
    units, readings = devices.total([np.count_nonzero(later), later.sum()])
    if readings < 2:
        raise InputError(
            "There are too few readings to fit a model: it takes a unit with three, or two units with two. "
            "To score these readings, give a model fitted on others with --model. If each unit is read once, "
            "`jaxrul life` gives the life of a new one."
        )
    youngest, oldest, has_zero = devices.greatest(
        [-fleet.times.min(initial=np.inf), fleet.times.max(initial=-np.inf), np.any(fleet.values == 0)]
    )
    if len(fleet.values) and max(-fleet.values.min(), fleet.values.max()) > LARGEST:
        raise InputError(
            f"No model fits a value so large: {_describe(fleet, int(np.argmax(np.abs(fleet.values))))}."
        )
    x = covariate_matrix(fleet, covariates)[later > 0]
    centre = devices.total(x.sum(axis=0)) / units
    spread = np.sqrt(devices.total(((x - centre) ** 2).sum(axis=0)) / units)
    refuse_constant(covariates, spread <= 1e-12 * np.abs(centre), "for every unit")

    sample = spread_sample(fleet, _MOMENT_UNITS)
    counts = sample.lengths - 1
    change, duration = (np.diff(ends(sample, column), axis=0)[0] for column in (sample.values, sample.times))
    dt = steps(sample, sample.times)
    dy = steps(sample, sample.values)
    slope = np.divide(*devices.total([change.sum(), duration.sum()]))
    error = dy - dt * np.repeat(np.where(counts > 3, change / duration, slope), counts)
    logs = np.log(sample.values[sample.values > 0])
    sums = [change @ change, dy @ dy, len(change), error @ error, error[1:] @ error[:-1], dt.sum(), len(dt)]
    net, rough, taken, scatter, echo, time, count, log_sum, positive = devices.total(
        [*sums, logs.sum(), len(logs)]
    )
    if rough == 0:
        raise InputError(
            "No unit's readings ever change, so there is no wear to fit. Check the sensor and the column."
        )
    rise = np.sqrt(max(net, rough) / taken)
    scatter = max(scatter, 1e-8 * rough)
    # Noise makes neighbouring steps pull against each other: their covariance is −γ².
    noise_var = np.clip(-echo, 0.05 * scatter, 0.45 * scatter)
    return Scales(
        youngest=float(-youngest),
        oldest=float(oldest),
        step=float(time / count),
        rise=float(rise),
        typical=float(np.exp(log_sum / max(positive, 1))),
        has_zero=bool(has_zero),
        diffusion=float(np.sqrt((scatter - 2 * noise_var) / time)),
        noise=float(np.sqrt(noise_var / count)),
        centre=centre,
        spread=spread,
        units=int(units),
        readings=int(readings),
    )


def lay_out(
    fleet: Fleet,
    covariates: tuple[str, ...],
    scales: Scales,
    devices: Devices,
    folds: Floats,
    logs: bool = True,
) -> tuple[Block, ...]:
    """The fleet in blocks of a few standard shapes. Without `logs`, Box-Cox cannot be fitted."""
    lengths = fleet.lengths
    useful = np.flatnonzero(lengths > 1)
    useful = useful[np.argsort(-lengths[useful], kind="stable")]  # A tile takes as long as its longest unit.
    small = bool(np.all(devices.greatest([len(useful), lengths.max(initial=0)]) <= SMALL))
    classes = [useful] if small else [useful[members] for members in length_classes(lengths[useful])]
    shapes = devices.greatest([(len(units), lengths[units].max(initial=0)) for units in classes])
    x = (covariate_matrix(fleet, covariates) - scales.centre) / scales.spread
    blocks = []
    for units, (count, length) in zip(classes, shapes.tolist(), strict=True):
        if not count:
            continue
        count, length = (SMALL, SMALL) if small else (count, standard_size(length - 1) + 1)
        width = _WIDE if count > 4 * SMALL else _NARROW if count >= _NARROW else 4
        tiles = (
            standard_size(-(-count // width), 1, devices.local_count)
            if count > width
            else devices.local_count
        )
        rows = tiles * width
        times, values = (
            one.reshape(tiles, width, length).swapaxes(1, 2) for one in rectangle(fleet, units, rows, length)
        )
        ages, steps, later = (aligned_like(times[:, 1:]) for _ in range(3))
        np.fmax(times[:, :-1], scales.youngest, out=ages)
        np.fmax(np.subtract(times[:, 1:], times[:, :-1], out=steps), 0.0, out=steps)
        later[:] = values[:, 1:]
        log_values = np.zeros((tiles, width))
        if logs:
            log_values = np.log(np.where(later > 0, later / scales.typical, 1.0)).sum(axis=1)
        block = (
            np.nan_to_num(values[:, 0], nan=1.0),
            ages,
            steps,
            later,
            np.pad(lengths[units] - 1.0, (0, rows - len(units))).reshape(tiles, width),
            log_values,
            padded(x[units], rows).reshape(tiles, width, len(covariates)),
            padded(folds[units], rows).reshape(tiles, width),
        )
        blocks.append(Block(*map(devices.place, block)))
    return tuple(blocks)
