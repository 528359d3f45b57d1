"""A new unit's life, averaged over shapes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxrul
from jaxrul.workflows.batching.backend import double_precision
from jaxrul.workflows.decisions.posterior_lives import Limit, posterior_lives
from jaxrul.workflows.fitting.population import PARAMETERS, Design, Form, log_likelihoods, population
from jaxrul.workflows.fitting.posterior import laplace, sample_posterior
from jaxrul.workflows.fitting.shapes import FittedShape, Scale, Shape, Study
from tests.accelerated import SHAPES, USE, accelerated_test
from tests.fleets import ROOT

FIELD = ROOT / "tests" / "field"
HEAT = "--law celsius=arrhenius --at celsius="


def within(found, truth, factor):
    return np.all(np.abs(np.log(np.asarray(found) / truth)) < np.log(factor))


def run_in_form(own_clocks):
    return Form(*map(np.asarray, (False, False, True, False, True, own_clocks, True, 1.0)))


@double_precision()
def test_the_sampler_gives_a_skewed_posterior_and_its_evidence():
    data = np.array([0.3, -1.9, 0.8])  # Normal, with a mean of z₀ and a standard deviation of exp(2z₁).

    def log_likelihood(z):
        return stats.norm.logpdf(data, z[..., :1], np.exp(2 * z[..., 1:])).sum(axis=-1)

    def loss(z):
        slopes = [(log_likelihood(z - step) - log_likelihood(z + step)) / 2e-6 for step in 1e-6 * np.eye(2)]
        return -log_likelihood(z), np.column_stack(slopes)

    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 601)] * 2), axis=-1).reshape(-1, 2)
    masses = np.exp(log_likelihood(grid) + stats.norm.logpdf(grid).sum(axis=1)) * 0.02**2
    found = sample_posterior(log_likelihood, laplace(loss, np.zeros((4, 2))), np.random.default_rng(0))
    mean = masses @ grid / masses.sum()
    sd = np.sqrt(masses @ (grid - mean) ** 2 / masses.sum())
    # At least a third of the 512 draws are effective, so these are about three standard errors.
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.2)
    assert np.all(np.abs(found.draws.mean(axis=0) - mean) < 0.25 * sd)
    assert_allclose(found.draws.std(axis=0), sd, rtol=0.2)


def test_the_likelihood_is_a_dense_gaussians_averaged_over_each_units_clock():
    z, ages = np.r_[0.05, 0.35, 0.3, 0.2, -0.5, -0.5, 0.4, 0, 0, -0.8, 0.3], np.linspace(0.1, 1, 6)
    model, start, start_sd, clock_sd = population(jax.numpy.asarray(z), run_in_form(True))

    def law(speed):
        terms = np.asarray(model.trend(speed * ages))
        cov = start_sd**2 + terms @ model.drift_cov @ terms.T + model.noise**2 * np.eye(6)
        cov += model.diffusion**2 * np.minimum.outer(ages, ages)
        return stats.multivariate_normal(start + terms @ model.drift, cov)

    values = np.array([law(speed).rvs(random_state=unit) for unit, speed in enumerate((0.8, 1.0, 1.3))])
    design = Design(np.tile(np.diff(ages, prepend=0), (3, 1)), np.zeros((3, 6, 0)), values, 0 * values)
    shared, own = (log_likelihoods(z[None], run_in_form(clocks), design)[0] for clocks in (False, True))
    assert shared == pytest.approx(law(1.0).logpdf(values).sum(), abs=1e-6)
    scores = np.linspace(-5, 5, 201)
    each = [law(np.exp(clock_sd * score)).logpdf(values) + stats.norm.logpdf(score) for score in scores]
    exact = np.sum(special.logsumexp(each, axis=0) + np.log(0.05))
    assert (
        abs(own - exact) < 0.1 * len(values) < abs(shared - exact)
    )  # Laplace's approximation, for each unit.


def test_the_lives_of_one_draw_match_simulated_paths():
    z, form = np.r_[0.05, 0.35, 0.3, 0.2, 0, -0.5, 0.2, 0, 0.5, -0.8, 0.3], run_in_form(True)
    assert len(z) == PARAMETERS
    study = Study(Design(np.full((1, 2), 0.5), np.zeros((1, 2, 0)), *np.zeros((2, 1, 2))), 1)
    fitted = FittedShape(Shape("run-in"), Scale(False, 0.0, 1.0), form, z[None], 1.0)
    shares = np.array([0.1, 0.5, 0.9])
    lives = posterior_lives([fitted], study, Limit((1.5,)), np.zeros(0), shares, False).quantiles[0]

    model, start, start_sd, clock_sd = jax.tree.map(np.asarray, population(jax.numpy.asarray(z), form))
    random, count, ages = np.random.default_rng(0), 4000, np.linspace(0, 4, 1001)
    paths = random.multivariate_normal(model.drift, model.drift_cov, count) @ np.asarray(model.trend(ages)).T
    paths += np.cumsum(random.normal(0, model.diffusion * ages[1] ** 0.5, paths.shape), axis=1)
    past = paths + random.normal(start, start_sd, (count, 1)) >= 1.5
    simulated = np.where(past.any(axis=1), ages[past.argmax(axis=1)], np.inf)
    simulated /= np.exp(random.normal(0, clock_sd, count))
    assert_allclose([np.mean(simulated <= life) for life in lives], shares, atol=4 * 0.5 / count**0.5)


def test_an_early_gain_does_not_set_the_curve(run):
    table, notes = run("life", FIELD / "leds.csv", "--threshold", 70)
    assert table["life"][1] == pytest.approx(91_500, rel=0.25) and "run-in" in notes


def test_a_quick_early_loss_does_not_promise_a_plateau(run):
    table, _ = run("life", FIELD / "shelf_life.csv", "--threshold", 95)
    assert within(table["life"][1], 46, 1.5) and table["high"][1] < 10 * table["low"][1]


def test_stress_is_fitted_together_with_a_plateau(run):
    path = FIELD / "levels_off.csv"
    table, notes = run("life", path, *f"--threshold 0.5 --value loss {HEAT}85".split())
    truth = np.array([97_300, 124_000])
    assert within(table["life"], truth, 1.5)
    assert np.all((table["low"].to_numpy() < truth) & (truth < table["high"].to_numpy()))

    def plateau(hours, height, log_rate):
        return -height * np.expm1(-np.exp(log_rate) * hours)

    fleet = jaxrul.read_fleet(path, value="loss", covariates=["celsius"])
    rates = [optimize.curve_fit(plateau, *fleet.unit(unit), [1, -7])[0][1] for unit in fleet.units]
    line = stats.linregress(-1 / (8.617333e-5 * (fleet.covariates["celsius"] + 273.15)), rates)
    energy = float(notes.partition("'celsius', is ")[2].partition(",")[0])
    assert energy == pytest.approx(line.slope, abs=line.stderr / 2)
    on_clock = jaxrul.fit(fleet, "exponential", laws={"celsius": "arrhenius"}, exposure=True)
    assert on_clock.parameters["effect[celsius]"] == pytest.approx(line.slope, abs=3 * line.stderr)


def test_a_start_that_was_assayed_once_serves_every_temperature(run):
    table, _ = run("life", FIELD / "fast_then_slow.csv", *f"--threshold 70 --value content {HEAT}5".split())
    assert within(table["life"][1], 33, 2) and table["low"][1] < 33 < table["high"][1]


def test_a_reading_at_the_gauges_ceiling_is_a_bound(run):
    arguments = "life", FIELD / "gauge_ceiling.csv", "--threshold", 12.2
    table, notes = run(*arguments, "--ceiling", 12.8)
    assert_allclose(table["life"], [23.6, 30.0], rtol=0.08)
    assert "--ceiling" not in notes and "--ceiling 12.8" in run(*arguments, "--kind", "linear")[1]
    assert "below its ceiling" in run(*arguments, "--ceiling", 5, "--floor", 6, code=2)
    assert "Fewer than four" in run(*arguments, "--ceiling", 0, code=2)
    with pytest.raises(jaxrul.InputError, match="floor and ceiling to read_fleet"):
        jaxrul.new_life(jaxrul.read_fleet(FIELD / "pumps.csv"), 8, floor=0)


def test_a_floor_under_falling_readings_is_a_bound():
    random = np.random.default_rng(0)
    ages = random.uniform(0, 40, 400)
    values = np.maximum(random.normal(100 - 2 * ages, 4), 45)
    fleet = jaxrul.Fleet.from_arrays(np.arange(400), ages, values)
    table = jaxrul.new_life(fleet, 40, "plain", floor=45, confidence=0.999).table
    truth = (60 + 4 * stats.norm.ppf([0.1, 0.5])) / 2
    assert np.all((table["low"].to_numpy() < truth) & (truth < table["high"].to_numpy()))
    assert (table["high"] < 1.15 * table["low"]).all()
    assert any("--floor 45" in note for note in jaxrul.new_life(fleet, 40, "plain").notes)


@pytest.mark.slow
def test_the_limits_of_b10_hold_it_in_accelerated_tests_of_every_shape():
    """It takes many tests: in the first three of each shape, a regression on the true clocks misses five."""
    held = []
    for shape in SHAPES:
        for seed in range(1000, 1020):
            fleet, threshold, truth = accelerated_test(shape, seed)
            table = jaxrul.new_life(
                fleet, threshold, at={"celsius": USE}, laws={"celsius": "arrhenius"}
            ).table
            held.append(table["low"][0] <= truth[0] <= table["high"][0])
    assert sum(held) >= stats.binom.ppf(0.005, len(held), 0.9)
