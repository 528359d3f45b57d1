"""No unit, however awkward, has a NaN derivative, which would spoil the gradient of a whole batch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.failure import FailureRule
from tests.kernels.awkward import CONDITIONS, PARAMETERS, draw_units, measures

SEEDS = range(3)
LARGEST = 1e6  # A larger loss is that of an event which the model all but rules out.
CASES = [
    ("linear", "first-passage"),
    ("student", "last-exit"),
    ("box-cox", "horizon"),
    ("power", "first-passage"),
    ("stages", "last-exit"),
    ("curved-student", "tangent"),
    ("mixture", "tangent"),
    ("gamma", "first-passage"),
    ("inverse-gaussian", "first-passage"),
]
QUICK = {
    ("linear", "first-passage", 64),
    ("box-cox", "horizon", 32),
    ("power", "first-passage", 32),
    ("inverse-gaussian", "first-passage", 64),
}


WOBBLING = {("stages", "last-exit", 64), ("mixture", "tangent", 64)}


def cases(*settings):
    known = pytest.mark.xfail(
        reason="Gradients hold a table's knots fixed, and differences do not.", strict=True
    )
    return [
        pytest.param(*one, marks=[pytest.mark.slow] * (one not in QUICK) + [known] * (one in WOBBLING))
        for one in settings
    ]


def losses_and_gradient(family, question):
    """Each unit has its own parameters. Shared ones would get the sum of these gradients."""

    def total(factors, units):
        parts = jnp.stack(list(measures(family, question, units, factors).values()))
        kept = jnp.where(jnp.abs(parts) < LARGEST, parts, 0.0)
        return kept.sum(), parts

    def both(factors, units):
        gradient, parts = jax.grad(total, has_aux=True)(factors, units)
        return parts, gradient

    return both


def offenders(units, derivatives):
    bad = ~np.isfinite(list(derivatives.values())).all(axis=0)
    return [(CONDITIONS[units.condition[i]], units.age[i], units.spreads[i]) for i in np.flatnonzero(bad)]


@pytest.mark.parametrize(
    ("family", "question", "bits"), cases(*[(*one, b) for one in CASES for b in (32, 64)])
)
def test_gradients_are_finite_and_are_the_slopes(family, question, bits):
    both = jax.jit(losses_and_gradient(family, question))
    for seed in SEEDS:
        units = draw_units(seed)
        ones = {name: np.ones_like(units.age) for name in PARAMETERS}
        with jax.enable_x64(bits == 64):
            parts, gradient = jax.device_get(both(ones, units))
        assert offenders(units, gradient) == []
        unknown = np.isin(units.condition, [CONDITIONS.index("empty"), CONDITIONS.index("infinite")])
        assert np.isnan(parts[1:, unknown]).all() and not np.isnan(parts[:, ~unknown]).any()
        assert np.all(gradient["drift"][(units.condition == 0) & (units.spreads[:, 0] > 0)] != 0)
        if bits == 32:
            continue

        direction = dict(zip(PARAMETERS, np.random.default_rng(seed).uniform(-1, 1, 7), strict=True))
        kept = np.abs(parts) < LARGEST
        found = sum(gradient[name] * direction[name] for name in ones)
        slopes = []
        for size in (1e-7, 1e-6):  # Rounding spoils some units' first, and a kink others' second.
            ahead, behind = (
                np.asarray(both({name: ones[name] + step * direction[name] for name in ones}, units)[0])
                for step in (size, -size)
            )
            slopes.append((np.where(kept, ahead, 0.0) - np.where(kept, behind, 0.0)).sum(axis=0) / (2 * size))
        slope = np.where(abs(slopes[1] - found) < abs(slopes[0] - found), slopes[1], slopes[0])
        # Without diffusion a life is a spike, too narrow for differences.
        smooth = units.spreads[:, 0] > 0
        # Survival below e⁻²⁰, for a unit that has all but failed, is a difference that has lost its digits.
        cdf, log_survival = parts[5], parts[7]
        smooth &= ~((log_survival < -20) & kept[7] & (parts[2] > 0.5))
        curved = family in ("power", "stages", "curved-student", "mixture")
        if curved:  # In a tail below the table's own error, differences follow the wobble of its knots.
            tails = np.stack([cdf, 1 - cdf, parts[3]])
            smooth &= ~np.any((tails > 1e-6) & (tails < 2.5e-3), axis=0)
        assert smooth.sum() > np.sum(units.spreads[:, 0] > 0) / 2
        tolerance = 1e-2 if curved else 1e-4
        assert_allclose(found[smooth], slope[smooth], rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        "linear",
        "inverse-gaussian",
        pytest.param("power", marks=pytest.mark.xfail(reason="Some are NaN, mostly with no diffusion.")),
    ],
)
def test_second_derivatives_are_finite_in_single_precision(family):
    both = losses_and_gradient(family, "first-passage")

    @jax.jit
    def curvature(factors, units):
        direction = {name: factors[name] * (1 + index / 7) for index, name in enumerate(PARAMETERS)}
        return jax.jvp(lambda factors: both(factors, units)[1], (factors,), (direction,))[1]

    for units in map(draw_units, SEEDS):
        with jax.enable_x64(False):
            assert (
                offenders(units, curvature({name: np.ones_like(units.age) for name in PARAMETERS}, units))
                == []
            )


@pytest.mark.slow
def test_a_failed_unit_under_a_curved_trend_has_no_slope_and_no_curvature():
    def loss(factors, noise):
        drift, diffusion, drift_cov, exponent = factors * jnp.array([0.002, 0.014, 2.5e-7, 1.014])
        model = jaxrul.Wiener(drift, diffusion, drift_cov, noise, trend=jaxrul.Power(exponent))
        state = jaxrul.kalman_filter(model, jaxrul.Readings([0.0, 1500.0, 3150.0], [0.0, 3.0, 7.0]))
        return jaxrul.remaining_life(model, state, 5.0).cdf(500.0)

    derivatives = jax.jit(jax.jacfwd(lambda *point: (jax.grad(loss)(*point),) * 2, has_aux=True))
    with jax.enable_x64(False):
        for noise in (0.0, 0.1):
            for derivative in derivatives(jnp.ones(4), noise):
                assert_allclose(derivative, 0.0, atol=1e-6)


@pytest.mark.slow
def test_the_scoring_step_has_finite_gradients_in_single_precision():
    """Its units share one model, so each fleet is brought to one age and one rise."""

    @jax.jit
    @jax.grad
    def gradient(inputs, times, threshold):
        scorer = jaxrul.Scorer(inputs[0], threshold, 0.4, horizon=times[0, -1])
        scores = scorer.step(scorer.init(len(times)), times, inputs[1])[1]
        parts = jnp.stack([scores.level, scores.quantiles[:, 0] / times[0, -1], scores.p_horizon])
        return jnp.where(jnp.isfinite(parts), parts, 0.0).sum()

    for seed, age in zip(SEEDS, (1e-3, 30.0, 1e6), strict=True):
        units = draw_units(seed)
        times, values = units.times / units.age[:, None] * age, units.values / units.rise[:, None]
        for spread, noise, threshold in itertools.product((0.0, 0.2), (0.0, 0.05), (2.5, 3.03, 4.0)):
            model = jaxrul.Wiener(1 / age, 0.05 / age**0.5, (spread / age) ** 2, noise, direction="up")
            with jax.enable_x64(False):
                by_model, by_value = gradient((model, values), times, threshold)
            assert np.isfinite(jax.tree.leaves(by_model)).all() and np.isfinite(by_value).all()
            assert np.any(by_value)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("model", [jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, dof=6.0), jaxrul.Gamma(1.0, 0.4, 0.04)])
def test_an_infinite_reading_changes_no_other_units_gradient(model, history):
    @jax.jit
    @jax.grad
    def gradient(model, values):
        readings = jaxrul.Readings(np.arange(4.0), values)
        drift = jaxrul.kalman_filter(model, readings, history=history).drift
        return jaxrul.log_likelihood(model, readings)[0] + drift[0].sum()

    values = np.array([[0.0, 1.1, 1.9, 3.2], [0.0, 0.8, 2.1, 2.9]])
    expected = gradient(model, values)
    for index in range(4):
        broken = values.copy()
        broken[1, index] = np.inf
        jax.tree.map(assert_allclose, gradient(model, broken), expected)


def test_a_skewed_path_that_never_arrives_has_finite_forward_derivatives():
    def path(scale):
        model = jaxrul.Wiener(scale * jnp.array([[1.0], [-1.0], [1.0]]), 0.3, 0.04, skew=0.8 * scale)
        state = jaxrul.initial_state(model, scale * jnp.array([0.0, 0.0, 12.0]), 0.1)
        return model.future(state, FailureRule(jnp.array(10.0), jnp.array(1.0)))

    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.jit(jax.jacfwd(path))(1.0)))


@pytest.mark.parametrize("threshold", ["-2:10", "80%"])
def test_a_band_or_a_share_points_to_the_scorer(threshold):
    model = jaxrul.Wiener(1.0, 0.4)
    with pytest.raises(ValueError, match=r"use jaxrul\.Scorer"):
        jaxrul.remaining_life(model, jaxrul.initial_state(model, 1.0), threshold)
