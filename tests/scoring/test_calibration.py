"""Lives after each kind of anomaly, against simulated truths; and their continuity in the readings."""

import functools

import numpy as np
import pytest

import jaxrul
from tests.fleets import fleet_of

NOISE, DIFFUSION, READINGS, UNITS = 0.05, 0.01, 70, 96
SHAPES = {"straight": lambda t: t / 20, "curved": lambda t: t**1.6 / 256}
CASES = [("straight", "linear"), ("straight", "auto"), ("curved", "power"), ("curved", "auto")]
LIMIT, FUTURE = 12.0, 700


def wear(random, shape, units, faster=1.0, since=0):
    """True levels at each whole age. The rate is `faster` times as high from the age `since` on."""
    ages = np.arange(FUTURE, dtype=float)
    steps = np.diff(SHAPES[shape](ages), prepend=0.0) * random.normal(1, 0.1, (units, 1))
    steps *= np.where(ages > since, faster, 1.0)
    return np.cumsum(steps + DIFFUSION * random.normal(size=steps.shape), axis=1)


def read(random, levels, readings=READINGS):
    times = np.tile(np.arange(float(readings)), (len(levels), 1))
    return times, levels[:, :readings] + NOISE * random.normal(size=times.shape)


@functools.cache
def fitted(shape, kind):
    random = np.random.default_rng(0)
    return jaxrul.fit(fleet_of(*read(random, wear(random, shape, 24), 110)), kind, threshold=LIMIT).model


def judged(model, times, values, levels):
    """The coverage of the 90 % intervals, and the mean error of the median over the life left."""
    left = np.argmax(levels >= LIMIT, axis=1) - 0.5 - times[:, -1]
    # These are trials of one unit's anomaly, and no fleet that changes as one.
    table = jaxrul.predict(model, fleet_of(times, values), LIMIT, rate_factor=1.0)
    low, median, high = table.select("rul_q05", "rul_q50", "rul_q95").to_numpy().T
    return np.mean((low <= left) & (left <= high)), np.mean(np.abs(median / left - 1))


@pytest.mark.parametrize(("shape", "kind"), CASES)
def test_lives_are_calibrated_after_a_level_shift(shape, kind):
    random = np.random.default_rng(1)
    sizes = NOISE * np.geomspace(4, 50, 2 * UNITS)[:, None] * random.choice([-1, 1], (2 * UNITS, 1))
    levels = wear(random, shape, 2 * UNITS) + sizes * (
        np.arange(FUTURE) >= random.integers(20, 62, sizes.shape)
    )
    coverage, error = judged(fitted(shape, kind), *read(random, levels), levels)
    assert coverage >= 0.85 and error < 0.1


@pytest.mark.parametrize("faster", [2.0, 3.0])
@pytest.mark.parametrize(("shape", "kind"), CASES)
def test_lives_are_calibrated_after_a_change_point(shape, kind, faster):
    random = np.random.default_rng(2)
    levels = wear(random, shape, UNITS, faster, READINGS - 1 - random.integers(12, 25, (UNITS, 1)))
    coverage, error = judged(fitted(shape, kind), *read(random, levels), levels)
    assert coverage >= 0.85 and error < 0.1


@pytest.mark.parametrize(("shape", "kind"), CASES)
def test_a_wild_last_reading_at_most_doubles_the_error(shape, kind):
    random = np.random.default_rng(3)
    times, values = read(random, levels := wear(random, shape, UNITS))
    clean = judged(fitted(shape, kind), times, values, levels)[1]
    wild = values[:, -1] + np.geomspace(0.4, 1e4, UNITS) * random.choice([-1, 1], UNITS)
    for last in (wild, 0.0):
        values[:, -1] = last
        assert judged(fitted(shape, kind), times, values, levels)[1] <= 2 * clean


def ending(*multiples):
    return np.append(np.zeros(READINGS - len(multiples)), multiples)


SWEEPS = {
    "last reading": (ending(1), 1.0),
    "outlier": (ending(1, 0, 0), 1.0),
    "two readings": (ending(1, 1), 1.0),
    "level shift": (ending(*[1] * 6), 1.0),
    "step back": (ending(*[-1] * 3), 1.0),
    "renewal": (ending(*[-1] * 3), 4.0),
    "four-reading rise": (ending(1, 2, 3, 4) / 4, 1.5),
    "change point": (ending(*range(1, 13)) / 12, 1.0),
}


@pytest.mark.parametrize("anomaly", SWEEPS)
def test_the_probability_of_failure_has_no_jump(anomaly):
    """Each pass looks closer at the steepest place. A jump would stay as large."""
    random, (pattern, most) = np.random.default_rng(4), SWEEPS[anomaly]
    model = fitted("straight", "linear")
    times, values = read(random, wear(random, "straight", 1))
    usual = jaxrul.predict(model, fleet_of(times, values), LIMIT)["rul_q50"][0]
    sizes = np.linspace(0, most, 64)
    for _ in range(3):
        fleet = fleet_of(times.repeat(64, axis=0), values + sizes[:, None] * pattern)
        table = jaxrul.predict(model, fleet, LIMIT, horizon=[usual / 2, usual], rate_factor=1.0)
        found = table.select("^p_horizon.*$").to_numpy()
        changes = np.abs(np.diff(found, axis=0)).max(axis=1)
        sizes = np.linspace(*sizes[np.argmax(changes) :][:2], 64)
    assert changes.max() < 0.005
