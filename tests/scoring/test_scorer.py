"""`Scorer` under `jit`, `grad` and `jax.export`, against `predict`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import LogLinear, Mixture, Scorer, Wiener
from jaxrul.kernels.processes.service import LearntLimit, Season
from tests.fleets import fleet_of, paths

MODEL = Wiener(1.0, 0.2, 0.04, 0.15, direction="up")
LIVES = ["rul_q05", "rul_q50", "rul_q95"]
KINDS = ["plain", "random-drift", "noisy", "linear", "box-cox", "power", "exponential", "multimode"]
KINDS += ["gamma", "inverse-gaussian", "auto"]


def with_anomalies(times, values):
    """Five units get an outlier, a level shift, a renewal, a change point and a wild last reading."""
    values = values.copy()
    values[0, 11:13] += 40
    values[1, 12:] += 9
    values[2, 16:] -= values[2, 16] - values[2, 0]
    values[3] += 3 * np.maximum(times[3] - times[3, 13], 0)
    values[4, -1] += 15
    return values


def history(seed=0):
    times, values, *_ = paths(seed, readings=24, diffusion=0.2, noise=0.15)
    return times, values + 50


def in_parts(scorer, state, times, values, **covariates):
    """Three calls of one compiled step, whose parts are padded to one width."""
    step = jax.jit(scorer.step)
    for part in (slice(0, 12), slice(12, 17), slice(17, 24)):

        def padded(array, part=part):
            return np.pad(array[:, part], [(0, 0), (0, 12 - part.stop + part.start)], constant_values=np.nan)

        stress = {name: padded(one) if one.ndim > 1 else one for name, one in covariates.items()}
        state, scores = step(state, padded(times), padded(values), covariates=stress)
    return scores


def assert_equal(scores, table):
    assert_allclose(scores.quantiles, table.select(LIVES).to_numpy(), rtol=5e-3)
    assert_allclose(scores.level, table["level"], rtol=1e-6)
    assert_allclose(scores.time, table["time"], rtol=1e-9)
    for name in {"p_failed", "p_never", "p_horizon", "p_upper"} & set(table.columns):
        assert_allclose(getattr(scores, name), table[name], atol=1e-3, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
def test_a_history_in_parts_gives_the_table_of_predict(kind):
    times, values = history()
    if kind in ("gamma", "inverse-gaussian"):
        values = 50 + np.cumsum(np.random.default_rng(0).gamma(25 * np.diff(times, prepend=-1), 0.04), axis=1)
    model = jaxrul.fit(fleet_of(times, values), kind, threshold=68.0).model
    values = with_anomalies(times, values)
    threshold = 68.0 if kind == "auto" else 130.0
    times, values = (
        np.where(np.arange(12)[:, None] > 4, one[:, :1] + (one - one[:, :1]) / 2, one)
        for one in (times, values)
    )
    table = jaxrul.predict(model, fleet_of(times, values), threshold, horizon=8.0)
    scorer = Scorer(model, threshold, horizon=8.0)
    assert table["note"].count() >= 4
    assert_equal(in_parts(scorer, scorer.init(12), times, values), table)


@pytest.mark.slow
def test_a_season_covariates_and_a_band_of_shares():
    times, values = history(1)
    loads, origins = (
        np.linspace(1, 2, 12),
        np.datetime64("2024-01-01") + np.arange(12) * np.timedelta64(30, "D"),
    )
    season = Season([365.2425], [1.0], [2.0])
    model = MODEL.replace(
        effect=LogLinear(["load"], [0.2], [1.5]), season=season, time_unit="days", drift_cov=0.5
    )
    dates = origins[:, None] + (times * 86_400e6).astype("timedelta64[us]")
    values = with_anomalies(times, values) + season(dates.astype(np.int64) / 86_400e6)
    fleet = fleet_of(dates, values, covariates={"load": loads.repeat(24)}, time_unit="days")
    question = {"threshold": "95%:250%", "at": {"load": 3.0}, "horizon": 30.0}
    scorer = Scorer(model, **question)
    scores = in_parts(scorer, scorer.init(12, origins), times, values, load=loads)
    assert_equal(scores, jaxrul.predict(model, fleet, **question))
    with pytest.raises(ValueError, match="origins="):
        scorer.init(12)
    with pytest.raises(ValueError, match="needs the covariate 'load'"):
        scorer.step(scorer.init(12, origins), times, values)


def test_exposure_and_a_learnt_limit():
    exposures, values = history(2)
    loads = np.random.default_rng(2).choice([1.0, 1.5, 2.0], exposures.shape)
    times = np.cumsum(np.diff(exposures, prepend=0.0) / loads**2, axis=1)
    values = with_anomalies(exposures, values)
    model = MODEL.replace(
        exposure=LogLinear(["load"], [2.0], [1.0], ["power"]), limit=LearntLimit(120.0, 4.0)
    )
    table = jaxrul.predict(model, fleet_of(times, values, covariates={"load": loads.ravel()}), cost_ratio=5.0)
    scorer = Scorer(model, cost_ratio=5.0)
    scores = in_parts(scorer, scorer.init(12), times, values, load=loads)
    assert_equal(scores, table)
    assert_allclose(scores.replace_in, table["replace_in"], rtol=5e-3)


def test_the_step_exports_and_runs_in_float32():
    times, values = history()
    values, scorer = with_anomalies(times, values), Scorer(MODEL, 130.0)
    table = jaxrul.predict(MODEL, fleet_of(times, values), 130.0)
    with jax.enable_x64(False):
        arguments = jax.tree.map(jnp.asarray, (scorer.init(12), times, values))
        exported = jax.export.export(jax.jit(scorer.step), platforms=["cpu", "cuda"])(*arguments)
        state, scores = jax.export.deserialize(exported.serialize()).call(*arguments)
    assert scores.quantiles.dtype == np.float32 and jax.tree.structure(state) == jax.tree.structure(
        arguments[0]
    )
    assert_allclose(scores.quantiles, table.select(LIVES).to_numpy(), rtol=5e-3)


@pytest.mark.slow
def test_the_life_is_differentiable_in_the_model_and_the_readings():
    times, values = history()
    values = with_anomalies(times, values)
    values[5], values[6, 10:], values[7, 3] = np.nan, np.nan, np.inf

    def loss(drift, values):
        scorer = Scorer(MODEL.replace(drift=drift), 130.0)
        life = scorer.life(scorer.update(scorer.init(12), times, values))
        return jnp.nansum(life.cdf(50.0))

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    _, (by_drift, by_value) = both(1.0, values)
    assert np.isfinite(by_value).all()
    move = np.random.default_rng(0).normal(size=values.shape)
    for slope, drift, change in ((by_drift, 1e-6, 0), (np.sum(by_value * move), 0, 1e-6 * move)):
        difference = both(1 + drift + 0.0, values + change)[0] - both(1 - drift + 0.0, values - change)[0]
        assert float(slope) == pytest.approx(float(difference) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(
    "part",
    [
        {"season": Season([1.0], [1.0], [0.0])},
        {"exposure": LogLinear(["load"], [1.0], [1.0])},
        {"effect": LogLinear(["load"], [1.0], [1.0])},
    ],
    ids=lambda part: next(iter(part)),
)
def test_a_bare_kernel_warns_of_what_it_ignores(part):
    model, readings = Mixture([MODEL.replace(**part)], [1.0]), jaxrul.Readings([0.0, 1.0], [0.0, 1.0])
    with pytest.warns(UserWarning, match="jaxrul.Scorer"):
        state = jaxrul.kalman_filter(model, readings)
    with pytest.warns(UserWarning, match="jaxrul.Scorer"):
        jaxrul.remaining_life(model, state, 5.0)


def test_a_mixture_of_one_model_is_that_model():
    times, values = history()
    model, fleet = (
        jaxrul.fit(fleet_of(times, values), "linear").model,
        fleet_of(times, with_anomalies(times, values)),
    )
    assert_frame_equal(
        jaxrul.predict(Mixture([model], [1.0]), fleet, 130.0), jaxrul.predict(model, fleet, 130.0)
    )


def test_a_unit_that_has_sped_up_follows_the_planned_stress():
    times, values = history()
    fleet = fleet_of(times, with_anomalies(times, values), covariates={"load": 1.0})
    for part in ("effect", "exposure"):
        model = MODEL.replace(**{part: LogLinear(["load"], [1.0], [1.0], ["power"])})
        usual, doubled = (jaxrul.predict(model, fleet, 200.0, at={"load": load}) for load in (1.0, 2.0))
        assert "change point" in usual["note"][3]
        assert_allclose(doubled["rul_q50"], usual["rul_q50"] / 2, rtol=0.01)


def test_several_horizons_give_a_column_each():
    fleet = fleet_of(*history())
    table = jaxrul.predict(MODEL, fleet, 80.0, horizon=[5, 7.5])
    assert table.columns[9:] == ["note", "p_horizon_5", "p_horizon_7.5", "status"]
    assert_allclose(table["p_horizon_7.5"], jaxrul.predict(MODEL, fleet, 80.0, horizon=7.5)["p_horizon"])
    with pytest.raises(jaxrul.InputError, match="none may repeat"):
        jaxrul.predict(MODEL, fleet, 80.0, horizon=[5, 5])
