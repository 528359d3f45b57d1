from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import linalg, stats

import jaxrul
from jaxrul import InputError, Mixture, Wiener, check_fit
from tests.fleets import simulated

SHAPIRO, KOLMOGOROV, LJUNG, VARIANCE = range(4)
UNITS, READINGS = 20, 32
MODEL = Wiener(1.0, 0.5, 0.04, 0.3)
NO_NOISE = MODEL.replace(noise=0.0)


def simulate(rng, even=False, noise=0.3, dof=None, shocks=None, units=UNITS):
    """A fleet that follows MODEL, unless `shocks` makes other Brownian increments from the time steps."""
    steps = np.ones((units, READINGS)) if even else np.exp(rng.uniform(-1.5, 1.5, (units, READINGS)))
    size = 1.0 if dof is None else rng.gamma(dof / 2, 2 / dof, (units, 1)) ** -0.5
    brownian = np.sqrt(steps) * rng.normal(size=steps.shape) if shocks is None else shocks(steps)
    scatter = np.cumsum(0.2 * rng.normal(size=(units, 1)) * steps + 0.5 * brownian, axis=1)
    times = np.cumsum(steps, axis=1)
    values = times + size * (scatter + noise * rng.normal(size=steps.shape))
    offsets = READINGS * np.arange(units + 1)
    return jaxrul.Fleet(pl.Series("unit", np.arange(units)), offsets, times.ravel(), values.ravel())


@pytest.mark.parametrize(
    ("even", "dof"),
    [
        (False, None),
        pytest.param(True, None, marks=pytest.mark.slow),
        pytest.param(False, 4.0, marks=pytest.mark.slow),
    ],
)
def test_each_check_holds_its_level(even, dof):
    rng, model, runs = np.random.default_rng(0), MODEL.replace(dof=dof), 300
    p = np.array([check_fit(model, simulate(rng, even, dof=dof)).table["p_value"] for _ in range(runs)])
    low, high = stats.binom.interval(1 - 1e-4, runs, 0.05)
    failures = np.sum(p < 0.05, axis=0)
    assert np.all((low <= failures) & (failures <= high))
    assert all(stats.kstest(column, "uniform").pvalue > 1e-4 for column in p.T)


def test_each_check_fails_on_its_fault():
    rng = np.random.default_rng(0)

    def normal(steps):
        return rng.normal(size=steps.shape)

    def smoothed(steps):
        draws = normal(steps)
        return (draws + np.roll(draws, 1, axis=1)) / np.sqrt(2)

    def exact(shocks=None, even=False):
        return simulate(rng, even, noise=0.0, shocks=shocks)

    jumps = exact(lambda steps: np.sqrt(steps / 3) * rng.standard_t(3, steps.shape))
    cases = [
        (SHAPIRO, "Large jumps", NO_NOISE, jumps),
        (SHAPIRO, "not bell-shaped", NO_NOISE, exact(lambda steps: np.sign(normal(steps)), even=True)),
        (KOLMOGOROV, "times the size", NO_NOISE.replace(diffusion=0.25), exact()),
        (KOLMOGOROV, "run above", NO_NOISE.replace(drift=0.7, drift_cov=0.0), exact()),
        (LJUNG, "in runs", NO_NOISE, exact(smoothed, even=True)),
        (LJUNG, "undo", NO_NOISE, simulate(rng, even=True, noise=0.6)),
        (VARIANCE, "too narrow", NO_NOISE, exact(lambda steps: steps * normal(steps))),
        (VARIANCE, "too wide", NO_NOISE, exact(normal)),
        (VARIANCE, "too wide", NO_NOISE, simulate(rng, even=True, noise=0.6)),
    ]
    for check, words, model, fleet in cases:
        row = check_fit(model, fleet).table.row(check, named=True)
        assert row["passed"] is False and words in row["meaning"]


def test_ljung_box_by_a_second_route():
    fleet = simulate(np.random.default_rng(1)).where(np.arange(UNITS * READINGS) < READINGS)
    found = check_fit(MODEL, fleet)
    z = found.innovations["innovation"].to_numpy()
    n, lags = len(z), np.arange(1, 7)
    products = np.correlate(z - z.mean(), z - z.mean(), "full")[n - 1 :]
    r = products[lags] / products[0]
    q = n * (n + 2) * np.sum(r**2 / (n - lags))
    np.testing.assert_allclose(found.autocorrelation, r, atol=1e-12)
    assert found.table.row(LJUNG)[1:3] == approx((q, stats.chi2.sf(q, 6)))


def test_innovations_are_the_whitened_increments():
    fleet = simulate(np.random.default_rng(2))
    dt, dx = (np.diff(column) for column in fleet.unit(3))
    cov = 0.25 * np.diag(dt) + 0.04 * np.outer(dt, dt) + 0.09 * linalg.toeplitz([2, -1] + [0] * (len(dt) - 2))
    found = check_fit(MODEL, fleet).innovations.filter(unit=3)
    np.testing.assert_allclose(found["innovation"], np.linalg.solve(np.linalg.cholesky(cov), dx - dt))
    np.testing.assert_allclose(found["step"], dt)


def test_a_mixture_is_judged_by_its_heaviest_member():
    fleet = simulate(np.random.default_rng(3))
    found = check_fit(jaxrul.Mixture([NO_NOISE, MODEL], [0.3, 0.7]), fleet)
    alone = check_fit(MODEL, fleet).table
    assert found.table.drop("meaning").equals(alone.drop("meaning")) and "heaviest" in found.summary()
    assert all(map(str.startswith, alone["meaning"], found.table["meaning"]))


def test_covariates_scale_the_drift():
    fleet = replace(simulate(np.random.default_rng(4)), covariates={"load": np.ones(UNITS)})
    model = MODEL.replace(drift=0.5, drift_cov=0.01, effect=jaxrul.LogLinear(["load"], [np.log(2)], [0.0]))
    np.testing.assert_allclose(
        check_fit(model, fleet).table["p_value"], check_fit(MODEL, fleet).table["p_value"]
    )
    with pytest.raises(InputError, match="load"):
        check_fit(model, replace(fleet, covariates={}))


def test_a_large_fleet_is_sampled():
    found = check_fit(MODEL, simulate(np.random.default_rng(5), units=5000))
    assert found.innovations["unit"].n_unique() == 625 and "sample of 625 of the 5,000" in found.summary()
    assert found.table["p_value"].min() > 1e-4


@pytest.mark.parametrize("readings", [0, 1, 2, 8])
def test_too_few_readings_cannot_tell(readings):
    fleet = simulate(np.random.default_rng(6), units=1).where(np.arange(READINGS) < readings)
    found = check_fit(MODEL, fleet)
    assert found.table["passed"].null_count() == 4 and found.summary().count("Cannot tell") == 4
    assert len(found.innovations) == max(readings - 1, 0) and not len(found.autocorrelation)


def test_a_stuck_sensor_fails_what_can_be_told():
    fleet = replace(simulate(np.random.default_rng(7), even=True), values=np.zeros(UNITS * READINGS))
    assert check_fit(Wiener(1.0, 0.5), fleet).table["passed"].to_list() == [None, False, None, None]


def test_only_a_named_kind_is_told_to_try_another():
    fleet, wrong = simulated(0), Wiener(1.0, 0.05)
    named, mixed = (check_fit(model, fleet).summary() for model in (wrong, Mixture([wrong], [1.0])))
    assert "Try the kind 'auto'" in named and "FAILED" in mixed and "Try" not in mixed
