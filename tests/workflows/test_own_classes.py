"""Trends and processes from outside the package, through public names alone."""

import io
import json
import runpy
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrul
from jaxrul import InputError, Parameter
from tests.fleets import ROOT, finish, simulated, start_python

EXAMPLE = ROOT / "examples" / "wandering_drift.py"
WanderingDrift = runpy.run_path(str(EXAMPLE))["WanderingDrift"]
TRUTH = WanderingDrift(drift=1.0, drift_sd=0.15, wander=0.04, diffusion=0.2, noise=0.2)


@jaxrul.register
class Logarithmic(jaxrul.Trend):
    scale: jax.Array = Parameter("The age at which wear slows", "positive").field()

    def __call__(self, t):
        return jnp.log1p(t / self.scale)


@jaxrul.register
class Undeclared(eqx.Module):
    weights: jax.Array
    inner: tuple
    name: str = eqx.field(static=True)

    def __init__(self, count):
        self.weights = np.arange(count, dtype=np.float32) / 3
        self.inner = (Logarithmic(2.0), jaxrul.Power(0.5), 3, True, None)
        self.name = "mine"

    def __call__(self, t):
        return self.weights.sum() * self.inner[0](t)


@pytest.fixture(scope="module")
def fleet():
    return jaxrul.simulate_fleet(TRUTH, 60, np.arange(48.0), jitter=0.5).until(np.linspace(30, 47, 60))


@pytest.fixture(scope="module")
def fit(fleet):
    return jaxrul.fit(fleet, WanderingDrift(0.5, 0.5, 0.1, 0.1, 0.1), fixed={"noise": 0.2})


def test_the_default_step_is_the_dense_gaussian_likelihood(fleet):
    times, values = fleet.unit(1)
    low, high = np.minimum.outer(times[1:], times[1:]), np.maximum.outer(times[1:], times[1:])
    cov = 0.15**2 * low * high + 0.04**2 * low**2 * (3 * high - low) / 6 + 0.2**2 * low
    dense = stats.multivariate_normal(times[1:], cov + 0.2**2 * (1 + np.eye(len(low))))
    found = jaxrul.log_likelihood(TRUTH, jaxrul.Readings(*fleet.to_arrays()))[0]
    assert_allclose(found, dense.logpdf(values[1:] - values[0]), rtol=1e-9)


def test_a_process_is_fitted_by_its_named_parameters(fit, fleet):
    assert isinstance(fit.model, WanderingDrift) and fit.converged and fit.model.noise == 0.2
    assert list(fit.standard_errors) == ["drift", "drift_sd", "wander", "diffusion"]
    for name, error in fit.standard_errors.items():
        assert abs(fit.parameters[name] - getattr(TRUTH, name)) < 3.5 * error < getattr(TRUTH, name)
    assert (
        "wander" in fit.summary()
        and jaxrul.check_fit(fit.model, fleet, significance=1e-3).table["passed"].all()
    )
    with pytest.raises(InputError, match="Cannot fix 'rate'"):
        jaxrul.fit(fleet, TRUTH, fixed={"rate": 1.0})
    with pytest.raises(InputError, match="wander must be finite and above 0"):
        jaxrul.fit(fleet, TRUTH, fixed={"wander": -1.0})


def test_validate_passes_a_processes_life_and_fails_a_wrong_one():
    straight = jaxrul.Wiener(1.0, 0.2)
    wrong = jaxrul.remaining_life(straight, jaxrul.initial_state(straight, 0.0), 20.0).cdf
    result = jaxrul.validate(TRUTH, 20.0, n=4000, steps=128, formulas={"first-passage": wrong})
    assert result.table.select("formula", "passed").rows() == [("its own", True), ("yours", False)]


def test_a_process_is_saved_and_carried_in_a_state(fit, fleet, tmp_path):
    jaxrul.save(fit.model, tmp_path / "model.json")
    assert eqx.tree_equal(jaxrul.load(tmp_path / "model.json"), fit.model)
    table = jaxrul.predict(fit.model, fleet, 70.0)
    life = jaxrul.remaining_life(
        fit.model, jaxrul.kalman_filter(fit.model, jaxrul.Readings(*fleet.to_arrays())), 70.0
    )
    assert np.median(np.abs(table["rul_q50"].to_numpy() / life.quantile(0.5) - 1)) < 1e-4

    early = jaxrul.advance(fit.model, fleet.until(40.0), threshold=70.0)
    jaxrul.save_state(early, tmp_path / "state.parquet")
    fleet.to_frame().filter(pl.col("time") > 40).write_csv(tmp_path / "late.csv")
    command = [
        "predict",
        "late.csv",
        "--threshold",
        "70",
        "--model",
        "model.json",
        "--state",
        "state.parquet",
    ]
    err = finish(start_python("-m", "jaxrul", *command, cwd=tmp_path), code=2)[1]
    assert "WanderingDrift is not registered" in err
    out = finish(start_python("-m", "jaxrul", "--import", EXAMPLE, *command, cwd=tmp_path))[0]
    assert_allclose(pl.read_csv(io.StringIO(out))["rul_q50"], table["rul_q50"], rtol=1e-6)


def test_a_trend_is_fitted_by_its_named_parameters():
    fleet = simulated(0, units=30, drift=8.0, trend=lambda t: np.log1p(t / 3))
    fit = jaxrul.fit(fleet, trend=Logarithmic(300.0))
    assert abs(fit.parameters["scale"] - 3) < 3.5 * fit.standard_errors["scale"] < 1.5
    assert jaxrul.fit(fleet, trend=Logarithmic(1.0), fixed={"scale": 2.0}).model.trend.scale == 2


def test_any_registered_module_comes_back_and_a_file_imports_nothing(tmp_path):
    path = tmp_path / "model.json"
    model = jaxrul.Wiener([1.0, 2.0], 0.1, trend=Logarithmic(3.0) + Undeclared(4))
    jaxrul.save(model, path)
    assert eqx.tree_equal(jaxrul.load(path), model)
    text = path.read_text()
    for old, new, message in (
        ("own.Undeclared", "own.this.Zen", "not registered"),
        ('"scale": 3.0', '"scale": -3.0', "scale must be finite and above 0"),
        ("float32", "object", "finite numbers"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=message):
            jaxrul.load(path)
    assert "this" not in sys.modules and json.loads(text)["version"] == 5
    with pytest.raises(InputError, match="jaxrul.register"):
        jaxrul.save(jaxrul.Wiener(1.0, 0.1, trend=eqx.nn.Identity()), path)


def test_a_saved_model_with_a_registered_trend_and_a_sensor_model_opens_whole(tmp_path):
    sample = ROOT / "tests" / "saved" / "5" / "own.json"
    model = jaxrul.load(sample)
    jaxrul.save(model, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text()) == json.loads(sample.read_text())
    assert model.trend.scale == 3 and model.sensors.sound.noise.tolist() == [0.1]
