"""Laws of stress, stress that changes, and the life of a new unit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import jaxrul
from jaxrul import Fleet, InputError, LogLinear, Wiener
from tests.fleets import fleet_of, paths

BOLTZMANN = 8.617333e-5


def loaded(seed=0):
    """Units whose load changes at every reading, and whose clock runs at its square."""
    exposures, values, *_ = paths(seed, diffusion=0.1, noise=0.05)
    loads = np.random.default_rng(seed).choice([1.0, 1.5, 2.0], exposures.shape)
    times = np.cumsum(np.diff(exposures, prepend=0.0) / loads**2, axis=1)
    return fleet_of(times, values, covariates={"load": loads.ravel()}), exposures, values, loads


def test_lives_are_those_on_the_clock_of_exposure(tmp_path):
    fleet, exposures, values, loads = loaded()
    steady = Wiener(1.0, 0.1, 0.04, 0.05, direction="up")
    jaxrul.save(
        steady.replace(exposure=LogLinear(["load"], [2.0], [1.0], ["power"])), tmp_path / "model.json"
    )
    model = jaxrul.load(tmp_path / "model.json")
    expected = jaxrul.predict(steady, fleet_of(exposures, values), 30.0)["rul_q50"].to_numpy()
    whole = jaxrul.predict(model, fleet, 30.0)
    assert_allclose(whole["rul_q50"], expected / loads[:, -1] ** 2)
    assert_allclose(jaxrul.predict(model, fleet, 30.0, at={"load": 3})["rul_q50"], expected / 9)

    state, frame = None, fleet.to_frame()
    for batch in (frame.filter(frame["time"] < 3), frame.filter(frame["time"] > 2)):
        state = jaxrul.advance(model, Fleet.from_frame(batch, covariates=["load"]), state, threshold=30.0)
        jaxrul.save_state(state, tmp_path / "state.parquet")
        state = jaxrul.load_state(tmp_path / "state.parquet", model)
    assert_frame_equal(jaxrul.predict(model, state, 30.0), whole)


def test_the_exponent_of_a_changing_load_is_found():
    assert jaxrul.fit(loaded()[0], "linear", laws={"load": "power"}).parameters[
        "effect[load]"
    ] == pytest.approx(2, abs=0.2)


def test_a_steady_stress_can_be_changed_from_now_on():
    model = Wiener(1.0, 0.5, effect=LogLinear(["load"], [1.0], [1.0], ["power"]), direction="up")
    fleet = Fleet.from_arrays(0, [0.0, 1.0], [0.0, 2.0], covariates={"load": 2.0})
    life = jaxrul.predict(model, fleet, 12.0, at={"load": 4})["rul_q05"][0]
    assert life == pytest.approx(stats.invgauss.ppf(0.05, 0.25 / 40, scale=100 / 0.25))
    with pytest.raises(InputError, match="does not depend on 'speed'"):
        jaxrul.predict(model, fleet, 12.0, at={"speed": 4})
    with pytest.raises(InputError, match="needs 'load' above 0"):
        jaxrul.predict(model, fleet, 12.0, at={"load": 0})
    with pytest.raises(InputError, match="changes within a unit"):
        jaxrul.predict(model, loaded()[0], 30.0)


def test_a_new_units_life_matches_simulated_paths():
    times, values, *_ = paths(5)
    starts, random = np.linspace(-2, 2, 12), np.random.default_rng(0)
    model = Wiener(1.0, 0.4, 0.01, direction="up")
    found = jaxrul.new_life(fleet_of(times, values - values[:, :1] + starts[:, None]), 20, model=model).table
    gaps, drifts = 20 - random.normal(0, starts.std(ddof=1), 100_000), random.normal(1, 0.1, 100_000)
    lives = random.wald(gaps / drifts, gaps**2 / 0.16)
    assert_allclose(
        [np.mean(lives <= life) for life in found["life"]], [0.1, 0.5], atol=4 * 0.5 / 100_000**0.5
    )
    assert found["low"].null_count() == 2


def test_an_accelerated_destructive_test_is_taken_to_the_use_temperature():
    ages, celsius = (grid.ravel() for grid in np.meshgrid(np.tile([0.0, 2, 4, 8], 10), [80.0, 100.0, 120.0]))

    def rate(celsius):
        return np.exp(-0.5 / BOLTZMANN * (1 / (celsius + 273.15) - 1 / 373.15))

    values = np.random.default_rng(0).normal(100 - 2 * rate(celsius) * ages, 1)
    fleet = Fleet.from_arrays(np.arange(120), ages, values, covariates={"celsius": celsius})
    found = jaxrul.new_life(fleet, "70%", at={"celsius": 40}, laws={"celsius": "arrhenius"}, confidence=0.999)
    truth = (30 + stats.norm.ppf([0.1, 0.5])) / (2 * rate(40))
    assert np.all((found.table["low"].to_numpy() < truth) & (truth < found.table["high"].to_numpy()))
    assert_allclose(found.table["life"], truth, rtol=0.25)
    assert found.effect.coefficients[0] == pytest.approx(0.5, abs=0.03)
    assert any("activation energy" in note for note in found.notes)


def test_lasers_agree_with_lives_from_each_units_own_line(data_dir):
    fleet = jaxrul.read_fleet(data_dir / "gaas_laser.csv")
    times, values = fleet.to_arrays()
    slopes = np.sum(times * values, axis=1) / np.sum(times**2, axis=1)
    expected = 10 / stats.norm.ppf([0.9, 0.5], slopes.mean(), slopes.std())
    assert_allclose(jaxrul.new_life(fleet, 10, "linear").table["life"], expected, rtol=0.03)


@pytest.mark.slow
def test_resistors_agree_with_regressions(data_dir):
    fleet = jaxrul.read_fleet(data_dir / "carbon_resistor.csv", covariates=["celsius"])
    (times, values), laws = fleet.to_arrays(), {"celsius": "arrhenius"}
    stress = -1 / (BOLTZMANN * (fleet.covariates["celsius"] + 273.15))
    line = stats.linregress(
        stress, np.log([np.polyfit(*one, 1)[0] for one in zip(times, values, strict=True)])
    )
    on_drift = jaxrul.fit(fleet, "linear", laws=laws).parameters["effect[celsius]"]
    assert on_drift == pytest.approx(line.slope, abs=line.stderr)

    # The rise is a power of age, and so straight in logs. Heat scales age, so the power divides its slope.
    design = np.column_stack([np.ones(times.size), np.log(times).ravel(), np.repeat(stress, times.shape[1])])
    constant, power, slope = np.linalg.lstsq(design, np.log(values).ravel())[0]
    found = jaxrul.new_life(fleet, 5, "power", at={"celsius": 50}, laws=laws, start=0.0)
    assert found.effect.coefficients[0] == pytest.approx(slope / power, abs=line.stderr / power)
    median = np.exp((np.log(5) - constant + slope / (BOLTZMANN * 323.15)) / power)
    assert found.table["low"][1] < median < found.table["high"][1]
