import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxrul
from jaxrul import InputError
from jaxrul.workflows.fitting.data import wild_readings
from tests.fleets import fleet_of, paths, readings_of, simulated


def test_the_optimum_and_its_standard_errors_match_scipy_on_the_filter():
    fleet = simulated(0)
    fit, readings = jaxrul.fit(fleet, "linear"), readings_of(fleet)

    def loss(p):
        return -float(
            jaxrul.log_likelihood(jaxrul.Wiener(p[0], abs(p[2]), p[1] ** 2, abs(p[3])), readings).sum()
        )

    best = optimize.minimize(
        loss, [1.0, 0.2, 0.4, 0.3], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-10}
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-7)
    assert_allclose(list(fit.parameters.values()), np.abs(best.x), rtol=1e-4)
    steps = 1e-4 * np.eye(4)
    hessian = [
        [sum(a * b * loss(best.x + a * i + b * j) for a in (1, -1) for b in (1, -1)) / 4e-8 for j in steps]
        for i in steps
    ]
    assert_allclose(list(fit.standard_errors.values()), np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)
    assert_allclose([fit.aic, fit.bic], 2 * best.fun + 4 * np.array([2, np.log(12 * 15)]), atol=1e-6)
    assert "drift_sd" in pickle.loads(pickle.dumps(fit)).summary()


@pytest.mark.parametrize(
    ("kind", "expected"), [("plain", 45.51955), ("random-drift", 69.07179), ("linear", 69.21342)]
)
def test_the_laser_likelihoods(data_dir, kind, expected):
    fit = jaxrul.fit(jaxrul.read_fleet(data_dir / "gaas_laser.csv"), kind)
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["linear", "box-cox", "power"])
@pytest.mark.parametrize(("per_time", "per_value"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6)])
def test_lives_do_not_depend_on_units(kind, per_time, per_value):
    times, values, _, _ = paths(1)
    values = (values + 5) ** (0.5 if kind == "box-cox" else 1)

    def lives(a, b):
        fleet = fleet_of(times * a, values * b)
        table = jaxrul.predict(jaxrul.fit(fleet, kind).model, fleet, 1.2 * values.max() * b)
        return table.select("rul_q05", "rul_q50", "rul_q95").to_numpy() / a

    assert_allclose(lives(per_time, per_value), lives(1, 1), rtol=1e-4)


def test_intervals_cover_the_true_lives_of_2000_units():
    times, values, levels, drifts = paths(2, units=2000)
    fleet = fleet_of(times, values)
    fit = jaxrul.fit(fleet, "linear")
    table, distance = jaxrul.predict(fit.model, fleet, 30.0), 30 - levels[:, -1]
    lives = np.random.default_rng(3).wald(distance / drifts, (distance / 0.4) ** 2)
    covered = (table["rul_q05"].to_numpy() <= lives) & (lives <= table["rul_q95"].to_numpy())
    assert fit.converged and 0.88 <= covered.mean() <= 0.92
    assert_allclose(
        fit.log_likelihood, jaxrul.log_likelihood(fit.model, readings_of(fleet)).sum(), rtol=1e-10
    )


def test_a_variance_whose_best_value_is_zero_and_a_single_unit():
    fit = jaxrul.fit(simulated(4, units=1), "linear")
    assert fit.converged and fit.model.drift_cov == 0 and "drift_sd" not in fit.standard_errors
    assert "The best value of drift_cov is 0." in fit.notes


def test_readings_exactly_on_a_line_are_not_called_converged():
    fleet = simulated(5, drift_sd=0, diffusion=0, noise=0)
    fit = jaxrul.fit(fleet, "linear")
    table = jaxrul.predict(fit.model, fleet, 40.0)
    assert not fit.converged and "exactly on the trend" in fit.summary()
    assert_allclose(table["rul_q50"], 40 - table["level"], rtol=1e-5)


@pytest.mark.parametrize(
    "fixed", [{"noise": 0.25}, {"drift": 1.1}, {"drift_cov": 0.02, "diffusion": 0.5}, {"noise": 0.0}], ids=str
)
def test_held_parameters_keep_their_values_and_cost_likelihood(fixed):
    fleet = simulated(0)
    fit, free = jaxrul.fit(fleet, "linear", fixed=fixed), jaxrul.fit(fleet, "linear")
    for name, value in fixed.items():
        assert_allclose(getattr(fit.model, name), value, rtol=1e-12)
    assert fit.n_parameters == 4 - len(fixed) and fit.log_likelihood < free.log_likelihood
    assert_allclose(
        fit.log_likelihood, jaxrul.log_likelihood(fit.model, readings_of(fleet)).sum(), rtol=1e-10
    )


def test_a_known_start_counts_the_first_reading():
    times, values, _, _ = paths(0)
    fleet = fleet_of(times[:, 1:], values[:, 1:])
    fit = jaxrul.fit(fleet, "linear", start=0.0)
    assert fit.n_readings == 12 * 15
    assert_allclose(
        fit.log_likelihood, jaxrul.log_likelihood(fit.model, readings_of(fleet)).sum(), rtol=1e-10
    )


def test_covariate_effects_are_recovered_and_used():
    x = np.random.default_rng(6).uniform([0, 300], [1, 400], (100, 2))
    speed = np.exp((x - [0.5, 350]) @ [0.8, 0.01])
    times, values, _, _ = paths(7, units=100, drift=speed, drift_sd=0.1)
    fleet = replace(fleet_of(times, values), covariates={"load": x[:, 0], "kelvin": x[:, 1]})
    fit = jaxrul.fit(fleet, "linear")
    for name, truth in (("effect[load]", 0.8), ("effect[kelvin]", 0.01)):
        assert abs(fit.parameters[name] - truth) < 3.5 * fit.standard_errors[name] < truth / 3
    each = fit.model.at(fleet.covariates)
    assert_allclose(fit.log_likelihood, jaxrul.log_likelihood(each, readings_of(fleet)).sum(), rtol=1e-10)
    life = jaxrul.remaining_life(each, jaxrul.kalman_filter(each, readings_of(fleet)), 60.0)
    assert_allclose(jaxrul.predict(fit.model, fleet, 60.0)["rul_q50"], life.quantile(0.5), rtol=1e-8)


def test_penalties_shrink_the_drift_and_cross_validation_keeps_a_real_one():
    fleet = simulated(0)
    drift = jaxrul.fit(fleet, "linear").parameters["drift"]
    assert jaxrul.fit(fleet, "linear", l1=1e4).parameters["drift"] == 0
    assert 0 < jaxrul.fit(fleet, "linear", l2=10.0).parameters["drift"] < 0.95 * drift
    chosen = jaxrul.fit(fleet, "linear", l1="cv", l2="cv")
    assert chosen.parameters["drift"] == pytest.approx(drift, rel=0.1)


def test_a_users_trend_has_its_parameters_fitted():
    import equinox as eqx
    import jax.numpy as jnp

    class Logarithm(eqx.Module):
        scale: jnp.ndarray

        def __call__(self, t):
            return jnp.log1p(t / self.scale)

    fit = jaxrul.fit(
        simulated(8, drift=20.0, trend=lambda t: np.log1p(t / 3)), "linear", trend=Logarithm(jnp.array(1.0))
    )
    assert abs(fit.model.trend.scale - 3) < 3.5 * fit.standard_errors["trend[0]"] < 1


def test_a_gaussian_mixture_is_found_in_first_readings():
    random = np.random.default_rng(9)
    first = np.where(random.random(1500) < 0.3, random.normal(0, 0.5, 1500), random.normal(4, 1.0, 1500))
    start = jaxrul.fit_start(
        jaxrul.Wiener(1.0, 1.0, noise=0.3), fleet_of(np.zeros((1500, 1)), first[:, None])
    )
    assert_allclose(start.weights, [0.3, 0.7], atol=0.04)
    assert_allclose([part.level for part in start.members], [0, 4], atol=0.11)
    assert_allclose([part.level_var for part in start.members], [0.16, 0.91], rtol=0.35)


def test_direction_is_inferred_or_refused():
    falling = simulated(0, drift=-1.0)
    assert jaxrul.fit(falling, "linear", threshold=-30.0).direction == "down"
    assert jaxrul.fit(falling, "linear", threshold=30.0, direction="up").direction == "up"
    with pytest.raises(InputError, match="--direction"):
        jaxrul.fit(falling, "linear", threshold=30.0)
    with pytest.raises(InputError, match="--direction"):
        jaxrul.fit(
            fleet_of(np.tile(np.arange(4.0), (2, 1)), np.array([[1, 2, 1, 1.0], [3, 2, 3, 3]])),
            "linear",
            threshold=2.0,
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "cubic"}, "no kind 'cubic'"),
        ({"fixed": {"noise": -1.0}}, "noise must be"),
        ({"fixed": {"rate": 1.0}}, "Cannot fix rate"),
        ({"free": ["speed"]}, "Cannot free"),
        ({"kind": "box-cox"}, r"unit \d+ reads -.*Add a constant"),
        ({"threshold": np.nan}, "finite"),
        ({"covariates": ["load"]}, "no covariate 'load'"),
        ({"l1": -1.0}, "l1 must be"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        jaxrul.fit(simulated(0), **options)


def test_a_wild_reading_is_named_and_does_not_turn_the_direction():
    times, values, _, _ = paths(0)
    values[3, -1] = -999
    fit = jaxrul.fit(fleet_of(times, values), "linear")
    assert fit.direction == "up" and "did not take these for wear" in fit.notes[-1]
    fit = jaxrul.fit(fleet_of(times, values), "linear", anomalies=False)
    assert fit.direction == "up" and "unit 3 reads -999" in fit.notes[-1]
    assert not any("Check the data" in note for note in jaxrul.fit(simulated(0), "linear").notes)


def test_too_little_or_constant_data_is_refused():
    with pytest.raises(InputError, match="too few readings"):
        jaxrul.fit(simulated(0, readings=1), "linear")
    with pytest.raises(InputError, match="ever change"):
        jaxrul.fit(simulated(0, drift=0.0, diffusion=0, noise=0), "linear")


def test_a_large_fleet_of_equal_lengths_raises_no_false_alarm():
    times, values, _, _ = paths(0, units=2000, readings=16, noise=0.01)
    assert not wild_readings(fleet_of(times, values))
    values[2, 5] = 9999
    assert "unit 2 reads 9999" in wild_readings(fleet_of(times, values))[0]
