"""The table's adaptive grid, against a dense one, for parts that are far from alike."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import jaxrul
from jaxrul.kernels.processes.service import Dependence

WANTED, UNITS, CHECKED = [0.01, 0.5, 0.95], 1100, 40
TIMES = np.concatenate([[0.0], np.geomspace(1e-4, 1, 1000)[:-1], np.geomspace(1, 100, 9000)])
MODELS = {
    "diffuse": jaxrul.Wiener(0.5, 1.5, 0.2, 0.3, direction="up"),
    "sharp": jaxrul.Wiener(1.0, 0.01, 0.04, 0.01, direction="up"),
    "two modes": jaxrul.Mixture(
        [
            jaxrul.Wiener(0.3, 0.1, 1e-6, 0.1, direction="up"),
            jaxrul.Wiener(2.0, 0.2, 1e-6, 0.1, direction="up"),
        ],
        [0.55, 0.45],
    ),
}


def readings(name, count):
    random = np.random.default_rng(list(MODELS).index(name))
    times = np.tile([1.0, 2.0, 3.0], (count, 1))
    values = random.normal(1.0, 0.3, (count, 1)) * times + random.uniform(0, 26, (count, 1))
    return times, values


def dense(parts, correlation):
    """The CDF and the causes, from the parts' CDFs of shape (time, part), which start at time 0."""
    factors, weights = np.polynomial.hermite_e.hermegauss(61 if correlation else 1)
    own = (ndtri(parts) - correlation**0.5 * factors[:, None, None]) / (1 - correlation) ** 0.5
    alive = ndtr(-own).clip(1e-80)
    cdf = 1 - alive.prod(axis=-1)
    hazards = np.diff(-np.log(alive), axis=1, prepend=0.0).clip(0)
    shares = hazards / hazards.sum(axis=-1, keepdims=True).clip(1e-300)
    causes = np.sum(np.diff(cdf, axis=1, prepend=0.0)[..., None] * shares, axis=1)
    return weights @ cdf / weights.sum(), weights @ causes / weights.sum()


@pytest.fixture(scope="module")
def part_cdfs():
    """Of shape (unit, time, measure), for the first units."""
    found = []
    for name, model in MODELS.items():
        with jax.enable_x64(True):
            scorer = jaxrul.Scorer(model, 30.0, anomalies=False)
            rows = (one[:CHECKED] for one in readings(name, UNITS))
            found.append(scorer.life(scorer.update(scorer.init(CHECKED), *rows)).cdf(TIMES[:, None]))
    return np.transpose(found)


def test_unlike_measures_agree_with_a_dense_grid(part_cdfs):
    units, limits = np.arange(UNITS).repeat(3), dict.fromkeys(MODELS, 30.0)
    fleets = {name: jaxrul.Fleet.from_arrays(units, *map(np.ravel, readings(name, UNITS))) for name in MODELS}
    for correlation in (0.0, 0.7):
        models = {name: one.replace(dependence=Dependence(correlation)) for name, one in MODELS.items()}
        table = jaxrul.predict_measures(models, fleets, limits, quantiles=WANTED, anomalies=False)
        for row, own in zip(table.head(CHECKED).iter_rows(named=True), part_cdfs, strict=True):
            cdf, causes = dense(own, correlation)
            found = [row["rul_q01"], row["rul_q50"], row["rul_q95"]]
            assert_allclose(found, np.interp(WANTED, cdf, TIMES), rtol=1e-3)
            assert_allclose(row["p_cause"], causes.max(), atol=0.005)
            assert_allclose(causes[list(MODELS).index(row["cause"])], causes.max(), atol=0.005)


def test_a_system_has_the_same_life_in_any_fleet():
    random, model = np.random.default_rng(0), MODELS["diffuse"].replace(dependence=Dependence(0.0))
    times, values = readings("diffuse", 40_000)
    systems = random.integers(0, 5000, len(times))
    frame = pl.DataFrame(
        {
            "pack": systems.repeat(3),
            "unit": np.arange(len(times)).repeat(3),
            "time": times.ravel(),
            "value": values.ravel(),
        }
    )
    whole, few = (
        jaxrul.predict(model, jaxrul.Fleet.from_frame(one, system="pack"), 40.0, anomalies=False)
        for one in (frame, frame.filter(pl.col("pack") % 200 == 0))
    )
    whole = whole.filter(pl.col("unit") % 200 == 0)
    assert whole["cause"].equals(few["cause"])
    assert_allclose(whole.select("^rul_.*$", "p_cause"), few.select("^rul_.*$", "p_cause"), rtol=1e-3)
