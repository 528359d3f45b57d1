from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import jaxrul
from jaxrul.workflows.batching.backend import double_precision
from jaxrul.workflows.evaluation import known_lives
from jaxrul.workflows.evaluation.scores import LEVELS, age_only_quantiles, score_forecasts
from jaxrul.workflows.selection.cross_validation import fitted_kinds
from jaxrul.workflows.selection.samples import split
from jaxrul.workflows.selection.uncertainty import slows, steadied
from tests.fleets import fleet_of, paths, simulated


def weight_of(fit, *words):
    return sum(member.weight for member in fit.members if any(word in member.name for word in words))


def test_auto_finds_a_curve_and_its_mixture_is_saved_and_scored(tmp_path):
    times, values, levels, _ = paths(0, drift=0.1, trend=lambda t: t**2, readings=17)
    fleet = fleet_of(times, values)
    fit = jaxrul.fit(fleet, "auto", threshold=15.0)
    assert isinstance(fit.model, jaxrul.Mixture) and weight_of(fit, "linear", "box-cox") == 0
    assert weight_of(fit, "power", "exponential") > 2 * weight_of(fit, "curve")
    assert "Chose" in fit.summary() and "plain" in [member.name for member in fit.members]
    jaxrul.save(fit.model, tmp_path / "model.json")
    table = jaxrul.predict(jaxrul.load(tmp_path / "model.json"), fleet.until(9), 15.0)
    truth = jaxrul.observed_lives(fleet_of(times, levels), 15.0)["first_passage"]
    assert (table["time"] + table["rul_q50"] - truth).abs().median() < 1


def test_auto_follows_a_shape_that_no_formula_has():
    settings = {
        "drift_sd": 0.03,
        "diffusion": 0.1,
        "noise": 0.02,
        "trend": lambda t: t + 1.5 * np.sin(t / 1.5),
    }
    fit = jaxrul.fit(simulated(5, readings=17, **settings), "auto", threshold=12.0)
    assert weight_of(fit, "curve") > 0.5 and "curve" in fit.notes[1]
    new = simulated(6, readings=17, **settings)
    table = jaxrul.predict(fit.model, new.until(6), 12.0)
    truth = jaxrul.observed_lives(new, 12.0)["first_passage"]
    assert (table["time"] + table["rul_q50"] - truth).abs().median() < 0.5


def test_auto_forecasts_when_noisy_readings_reach_the_threshold():
    settings = {"units": 16, "readings": 129, "drift": 0.1, "drift_sd": 0.1, "diffusion": 0.02, "noise": 1.0}
    fit = jaxrul.fit(simulated(7, **settings), "auto", threshold=10.0)
    assert "noisy readings" in fit.summary()
    new = simulated(8, **settings)
    truth = jaxrul.observed_lives(new, 10.0)["first_passage"]

    def lateness(members):
        table = jaxrul.predict(jaxrul.Mixture(members, fit.model.weights), new.until(60), 10.0)
        return (table["time"] + table["rul_q50"] - truth).median()

    assert (
        abs(lateness(fit.model.members))
        < lateness([one.replace(margin=None) for one in fit.model.members]) / 2
    )


def test_one_glitch_does_not_spoil_the_other_units_forecasts():
    times, values, _, _ = paths(1, readings=17)
    clean = fleet_of(times, values.copy())
    values[2, 7] = 999
    fits = [jaxrul.fit(fleet, "auto", threshold=30.0) for fleet in (clean, fleet_of(times, values))]
    before, after = (jaxrul.predict(fit.model, clean, 30.0).select("rul_q05", "rul_q95") for fit in fits)
    assert_allclose(after, before, rtol=0.15)
    assert "1 run of outliers" in fits[1].summary() and "outliers" not in fits[0].summary()


@pytest.mark.parametrize("threshold", [None, 60.0])
def test_auto_keeps_a_straight_line_without_any_failure(threshold):
    ratios = []
    for seed in range(8):
        fit = jaxrul.fit(fleet := simulated(seed, readings=17), "auto", threshold=threshold)
        mixed, line = (
            jaxrul.predict(one.model, fleet, 60.0)["rul_q50"] for one in (fit, jaxrul.fit(fleet, "linear"))
        )
        ratios += (mixed / line).to_list()
        assert fit.converged
    # Some of these fleets bend a little by chance, and lives run to five times their ages.
    assert np.mean(np.abs(np.log(ratios)) < 0.1) > 0.9 and np.median(ratios) == pytest.approx(1, abs=0.05)
    assert ("last readings" in fit.notes[1]) == (threshold is None)


def test_a_bend_weighs_less_as_units_show_more_of_the_way():
    fleet = simulated(1, readings=17)
    worn = np.sort(fleet.to_arrays()[1][:, -1])
    far, near, shown = (
        weight_of(jaxrul.fit(fleet, "auto", threshold=limit), "accelerating")
        for limit in (4 * worn[-1], 1.15 * worn[-1], worn[-3])
    )
    assert far > 0.15 > near > 0.02 > shown


def test_wear_that_slows_may_go_on_at_its_present_pace():
    times, values, _, _ = paths(0, readings=25, diffusion=0.02, noise=0.02, trend=np.sqrt)
    fit = jaxrul.fit(fleet_of(times, values), "auto", threshold=12.0)
    assert weight_of(fit, "tangent") == pytest.approx((1 - weight_of(fit, "accelerating")) / 4)
    (steady,) = (one for one in fit.model.members if isinstance(one.trend, jaxrul.Curve))
    power = next(one.trend for one in fit.model.members if one.drift == steady.drift)
    oldest, exponent = times.max(), power.exponent
    ages = np.linspace(1, 3 * oldest, 50)
    tangent = oldest**exponent * (1 + exponent * (ages / oldest - 1))
    assert_allclose(steady.trend(ages), np.where(ages < oldest, ages**exponent, tangent), rtol=1e-3)


@pytest.mark.parametrize("offset", [-50, 2000])
def test_an_exponentials_steady_form_is_the_same_wherever_ages_start(offset):
    ages, rate = np.linspace(0, 40, 41), -0.05
    model = jaxrul.Wiener(-1.0, 0.1, trend=jaxrul.Exponential(rate))
    assert slows(model, ages + offset, 1)
    trend, later = steadied(model, ages + offset).trend, np.array([10.0, 40.0, 100.0])
    expected = np.exp(rate * np.minimum(later, 40)) * (1 + rate * np.maximum(later - 40, 0))
    assert_allclose(trend(later + offset) / np.exp(rate * offset), expected, rtol=1e-3)


def test_the_survivors_of_a_young_fleet_may_be_slower_than_its_fit():
    fleet = simulated(1, readings=17)
    worn = np.sort(fleet.to_arrays()[1].max(axis=1))
    none, three = (jaxrul.fit(fleet, "auto", threshold=limit) for limit in (1.1 * worn[-1], worn[-3]))
    assert weight_of(none, "half rate") == 0 and weight_of(three, "half rate") == pytest.approx(3 / 12)


@double_precision()
def test_a_young_fleets_kinds_are_tried_on_ages_that_their_fit_has_not_seen():
    times, values, _, _ = paths(1, readings=17)
    values += 0.5 * np.maximum(times - 0.7 * times.max(), 0) ** 2
    held = split(replace(fleet := fleet_of(times, values), thresholds=np.full(len(fleet), 500.0)), 1)
    kinds = {kind.name: kind for kind in fitted_kinds(held, held.sample, (), lambda *_: None)}
    whole, early = (
        held.validation.crps(kinds["exponential"].probabilities, held.fits == fit) for fit in (0, 1)
    )
    assert early > 1.5 * whole


@pytest.mark.parametrize("readings", [3, 17])
def test_auto_on_one_unit_is_less_sure_than_the_plug_in_fit(readings):
    fleet = simulated(2, units=1, readings=readings)
    auto, plain = (
        jaxrul.predict(jaxrul.fit(fleet, kind, threshold=40.0).model, fleet, 40.0)
        for kind in ("auto", "plain")
    )
    assert auto["rul_q05"][0] < plain["rul_q05"][0] < plain["rul_q95"][0] < auto["rul_q95"][0]


def test_autos_last_exits_cover_those_of_noisy_readings():
    settings = {"units": 48, "readings": 193, "drift": 0.1, "drift_sd": 0.1, "diffusion": 0.02, "noise": 1.0}
    fit, new = jaxrul.fit(simulated(7, **settings), "auto", threshold=10.0), simulated(8, **settings)
    table = jaxrul.predict(fit.model, new.until(60), 10.0, failure="last-exit")
    left = jaxrul.observed_lives(new, 10.0)["last_exit"] - table["time"]
    assert left.is_between(table["rul_q05"], table["rul_q95"]).mean() > 0.7


def test_a_large_fleet_is_chosen_on_a_sample_and_fitted_whole():
    fleet = simulated(3, units=2000)
    fit = jaxrul.fit(fleet, "auto", threshold=12.0 + 30)
    member, _ = fit.model.members  # The other allows for a bend.
    assert "sample" in fit.summary() and (fit.n_units, fit.n_readings) == (2000, 30_000)
    assert_allclose(fit.log_likelihood, jaxrul.fit(fleet, "linear").log_likelihood, rtol=1e-3)
    assert_allclose(member.diffusion, jaxrul.fit(fleet, "linear").model.diffusion, rtol=1e-3)


def test_the_plain_backtest_matches_scipy_by_hand():
    times, values, _, _ = paths(4, units=7)
    result, expected = jaxrul.backtest(fleet_of(times, values), 13.0, "plain"), []
    for unit in np.flatnonzero(values.max(axis=1) >= 13):
        others = np.arange(7) % 5 != unit % 5
        dt, dx = np.diff(times[others]), np.diff(values[others])
        drift = dx.sum() / dt.sum()
        variance, past = np.mean((dx - drift * dt) ** 2 / dt), np.argmax(values[unit] >= 13)
        life = np.interp(13, values[unit, past - 1 : past + 1], times[unit, past - 1 : past + 1])
        for share in (0.5, 0.7, 0.9):
            last = np.sum(times[unit] <= share * life) - 1
            d = 13 - values[unit, last]
            law = stats.invgauss(variance / (d * drift), scale=d * d / variance)
            expected.append(
                [life - times[unit, last], *law.ppf([0.05, 0.5, 0.95]), law.cdf(life - times[unit, last])]
            )
    found = result.predictions.sort("unit", "fraction").select(
        "true_rul", "rul_q05", "rul_q50", "rul_q95", "pit"
    )
    assert_allclose(found, expected, rtol=1e-6)
    assert result.n_never_crossed == np.sum(values.max(axis=1) < 13) > 0 and "age only" in result.summary()


def test_a_forecast_sees_neither_its_own_unit_in_training_nor_its_future(monkeypatch):
    times, values, _, _ = paths(4, units=7)
    trained = []
    monkeypatch.setattr(
        known_lives, "fit", lambda fleet, *a, **k: trained.append(fleet) or jaxrul.fit(fleet, *a, **k)
    )
    before = jaxrul.backtest(fleet_of(times, values), 8.0, "plain", fractions=[0.5])
    assert [sorted(set(range(7)) - set(fleet.units)) for fleet in trained] == [[0, 5], [1, 6], [2], [3], [4]]
    row = before.predictions.filter(pl.col("unit") == 0)
    values[0, (times[0] > row["time"][0]) & (times[0] < row["life"][0] - 1.5)] -= 3
    values[0, -1] += 50
    after = jaxrul.backtest(fleet_of(times, values), 8.0, "plain", fractions=[0.5])
    assert_frame_equal(after.predictions.filter(pl.col("unit") == 0), row)


def test_scores_match_their_closed_forms_for_a_normal_forecast():
    cases = {"time": np.array([10.0]), "life": np.array([31.0])}
    row = score_forecasts(cases, stats.norm.ppf(LEVELS, 20, 2)[None], np.zeros(1), 0.2).row(0, named=True)
    crps = 2 * (0.5 * (2 * stats.norm.cdf(0.5) - 1) + 2 * stats.norm.pdf(0.5) - 1 / np.sqrt(np.pi))
    assert_allclose([row["crps"], row["mse"]], [crps, 5], rtol=0.02)
    assert_allclose(
        [row["error"], row["relative_error"], row["width"]], [1 / 31, 1 / 21, 4 * 1.6448536], rtol=1e-6
    )
    assert row["covered"] and row["within_alpha"]


def test_the_baseline_is_the_kaplan_meier_curve():
    lives, seen = np.array([2, np.nan, 5, 7, np.nan, 11, 12]), np.array([0, 3, 0, 0, 8, 0, 0])
    curve = stats.ecdf(stats.CensoredData(lives[~np.isnan(lives)], right=seen[np.isnan(lives)])).sf
    quantiles, pit = age_only_quantiles(lives, seen, np.array([4.0]), np.array([3.5]))
    assert_allclose(pit, 1 - curve.evaluate(7.5) / curve.evaluate(4))
    assert quantiles[0, :3].tolist() == [1, 7, 8]


def test_the_young_backtest_is_one_fit_to_the_early_readings():
    fleet = simulated(0, drift_sd=0.1)
    lives = jaxrul.observed_lives(fleet, 8.0, interpolate=True)["first_passage"].to_numpy()
    early = fleet.until(today := 0.6 * np.median(np.nan_to_num(lives, nan=np.inf)))
    table = jaxrul.predict(jaxrul.fit(early, "linear").model, early, 8.0).filter(lives > today)
    found = jaxrul.backtest(fleet, 8.0, "linear", young=True).predictions
    assert found["unit"].to_list() == table["unit"].to_list()
    assert_allclose(found["rul_q50"], table["rul_q50"], rtol=1e-4)
    assert_allclose(found["true_rul"], lives[lives > today] - table["time"].to_numpy())
    with pytest.raises(jaxrul.InputError, match="median life"):
        jaxrul.backtest(fleet, 0.999 * fleet.values.max(), "linear", young=True)


def test_a_young_fleet_that_heads_for_one_of_two_limits_is_forecast_as_for_that_one():
    fleet = simulated(0, readings=25, diffusion=0.02, noise=0.02, trend=np.sqrt)
    one, two = (
        jaxrul.predict(jaxrul.fit(fleet, "auto", threshold=limit).model, fleet, limit)
        for limit in (12.0, "-12:12")
    )
    assert_allclose(two[:, 3:6], one[:, 3:6], rtol=0.01)
