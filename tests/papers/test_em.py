from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import special

import jaxrul
from jaxrul import InputError

A, B, C, D, POWER = 4.0, 0.04, 0.3, 0.5, 0.5


def draw(units, seed=0):
    """Histories of 2 to 12 readings at uneven times, whose Box-Cox levels are normal-gamma."""
    rng = np.random.default_rng(seed)
    steps = rng.uniform(0.5, 2.0, (units, 12))
    sigma = rng.gamma(A, 1 / B, (units, 1)) ** -0.5
    drift = C + np.sqrt(D) * sigma * rng.normal(size=(units, 1))
    levels = 10 + np.cumsum(drift * steps + sigma * np.sqrt(steps) * rng.normal(size=steps.shape), axis=1)
    kept = np.arange(12) < rng.integers(2, 13, (units, 1))
    return np.cumsum(steps, axis=1), np.where(kept, special.inv_boxcox(levels, POWER), np.nan)


@pytest.fixture(scope="module")
def arrays():
    return draw(16)


@pytest.fixture(scope="module")
def fleet(arrays, fleet_of):
    return fleet_of(*arrays)


@pytest.fixture(scope="module")
def fitted(fleet):
    return jaxrul.fit(fleet, "box-cox", method="em", fixed={"box_cox": POWER})


def test_conversion_there_and_back():
    model = jaxrul.from_normal_gamma(A, B, C, D, box_cox=POWER)
    assert (model.dof, model.diffusion**2, model.drift_cov.item()) == approx((2 * A, B / A, D * B / A))
    assert model.box_cox == POWER
    assert jaxrul.to_normal_gamma(model) == approx((A, B, C, D))
    assert jaxrul.to_normal_gamma(jaxrul.Wiener(C, 0.1, 0.005, dof=8.0)) == approx((A, B, C, D))
    assert jaxrul.from_normal_gamma([A, 2 * A], B, C, D).shape == (2,)


def test_conversion_refusals():
    for bad in ((0, B, C, D), (A, -1, C, D), (A, B, np.nan, D), (A, B, C, -1), (A, B, C, "d")):
        with pytest.raises(InputError, match="a and b above 0"):
            jaxrul.from_normal_gamma(*bad)
    with pytest.raises(InputError, match="dof"):
        jaxrul.to_normal_gamma(jaxrul.Wiener(1.0, 1.0))


def test_sequential_updates_equal_the_papers_batch_posterior(arrays):
    times, values = arrays
    model = jaxrul.from_normal_gamma(A, B, C, D, box_cox=POWER)
    state = jaxrul.initial_state(model, values[:, 0], time=times[:, 0])
    for time, value in zip(times.T[1:], values.T[1:], strict=True):
        state = jaxrul.update(model, state, time, value)

    dx = np.diff(special.boxcox(values, POWER))
    dt = np.where(np.isnan(dx), np.nan, np.diff(times))
    x, t, n = np.nansum(dx, axis=1), np.nansum(dt, axis=1), np.sum(~np.isnan(dx), axis=1)
    b = B + C**2 / (2 * D) - (x * D + C) ** 2 / (2 * (t * D**2 + D)) + np.nansum(dx**2 / dt, axis=1) / 2
    expected = A + n / 2, b, (x * D + C) / (t * D + 1), D / (t * D + 1)
    np.testing.assert_allclose(jaxrul.to_normal_gamma(model, state), expected, rtol=1e-10)


def test_em_reports_the_filters_likelihood(arrays, fleet, fitted):
    readings = jaxrul.Readings(*arrays)
    assert fitted.log_likelihood == approx(
        np.asarray(jaxrul.log_likelihood(fitted.model, readings)).sum(), abs=1e-9
    )
    assert (fitted.log_likelihood, fitted.n_parameters) == (fitted.trace[-1], 4)
    assert fitted.converged and fitted.direction == "up" and "no measurement noise" in fitted.summary()


def test_a_known_start(fleet):
    value = special.inv_boxcox(10.0, POWER)
    frame = fleet.to_frame()
    units = np.concatenate([frame["unit"], fleet.units])
    times, values = np.append(fleet.times, np.zeros(16)), np.append(fleet.values, np.full(16, value))
    known = jaxrul.normal_gamma_em(fleet, box_cox=POWER, start=value)
    assert known.model.start == value
    assert known.trace == approx(
        jaxrul.normal_gamma_em(jaxrul.Fleet.from_arrays(units, times, values), box_cox=POWER).trace
    )


@pytest.mark.parametrize("initial", [None, [0.01] * 4, [0.1] * 4, [100.0, 1e-3, -5.0, 1e3]])
def test_em_never_lowers_the_likelihood(fleet, fitted, initial):
    trace = np.array(jaxrul.normal_gamma_em(fleet, box_cox=POWER, initial=initial, steps=600).trace)
    assert np.diff(trace).min() > -1e-11  # Rounding, once it has arrived.
    assert trace[-1] == approx(fitted.log_likelihood, abs=1e-5)


def test_gradient_reaches_em(fleet, fitted):
    best = jaxrul.fit(fleet, "box-cox", fixed={"box_cox": POWER, "noise": 0.0})
    assert fitted.log_likelihood <= best.log_likelihood < fitted.log_likelihood + 1e-5
    assert jaxrul.to_normal_gamma(fitted.model) == approx(jaxrul.to_normal_gamma(best.model), rel=0.01)


def test_gradient_passes_em_where_em_only_creeps(capacitors):
    held = {"box_cox": 0.31, "noise": 0.0}
    best, em = (jaxrul.fit(capacitors, "box-cox", fixed=held, method=way) for way in ("gradient", "em"))
    assert np.diff(em.trace).min() > 0
    assert em.log_likelihood <= best.log_likelihood < em.log_likelihood + 1e-3


def test_em_recovers_the_truth(fleet_of):
    found = [
        jaxrul.to_normal_gamma(jaxrul.normal_gamma_em(fleet_of(*draw(1000, seed)), box_cox=POWER).model)
        for seed in range(12)
    ]
    error = np.std(found, axis=0, ddof=1) / np.sqrt(12)
    assert np.all(np.abs(np.mean(found, axis=0) - (A, B, C, D)) < 4 * error)


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_em_does_not_depend_on_units(fleet, fitted, size):
    scaled = replace(fleet, times=fleet.times * size, values=fleet.values * size)
    found = jaxrul.normal_gamma_em(scaled, box_cox=POWER)
    assert found.log_likelihood + found.n_readings * np.log(size) == approx(fitted.log_likelihood, abs=1e-7)
    assert found.model.dof == approx(fitted.model.dof)


def test_a_free_power_comes_from_the_regression(capacitors):
    found = jaxrul.fit(capacitors, "box-cox", method="em")
    assert found.model.box_cox == approx(0.306, abs=5e-4) and found.n_parameters == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "power"}, "only a linear trend"),
        ({"kind": "plain"}, "random drift"),
        ({"fixed": {"noise": 0.1}}, "not noise"),
        ({"fixed": {"drift": 0.1}}, "not drift"),
        ({"kind": "box-cox", "fixed": {"dof": None}}, "not dof"),
    ],
)
def test_em_refuses_other_models(fleet, options, message):
    with pytest.raises(InputError, match=message):
        jaxrul.fit(fleet, method="em", **options)


def test_em_refuses_what_it_cannot_fit(fleet, fleet_of):
    with pytest.raises(InputError, match="covariates"):
        jaxrul.fit(replace(fleet, covariates={"load": np.arange(16.0)}), "linear", method="em")
    with pytest.raises(InputError, match="unit 0 reads"):
        jaxrul.fit(replace(fleet, values=-fleet.values), "box-cox", method="em")
    with pytest.raises(InputError, match="four readings"):
        jaxrul.fit(fleet_of([0, 1, 2], [[1, 2, 4], [1, 3, 4]]), "box-cox", method="em")
    times, wear = np.arange(30), np.random.default_rng(0).normal(1, 1, (8, 30)).cumsum(axis=1)
    for values in ([times], [times, 2 * times], [0 * times, *wear]):
        with pytest.raises(InputError, match="exactly on a line"):
            jaxrul.normal_gamma_em(fleet_of(times, values))
    with pytest.raises(InputError, match="d above 0"):
        jaxrul.normal_gamma_em(fleet, initial=[1, 1, 1, 0])
    with pytest.raises(InputError, match="steps"):
        jaxrul.normal_gamma_em(fleet, steps=0)
