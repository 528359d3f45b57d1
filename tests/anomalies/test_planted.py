import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from tests.anomalies.planting import plant
from tests.fleets import fleet_of, paths

SHAPES = {"linear": lambda t: t, "power": lambda t: t**1.8 / 20}
LIMIT = 70.0


def history(seed, kind="linear", units=12, **settings):
    settings = {"readings": 40, "diffusion": 0.2, "noise": 0.15, "trend": SHAPES[kind]} | settings
    return paths(seed, units=units, **settings)[:2]


def table_of(times, values, kind="linear"):
    fleet = fleet_of(times, values)
    return jaxrul.predict(jaxrul.fit(fleet, kind, threshold=LIMIT).model, fleet, LIMIT)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        pytest.param(shape, kind, marks=[pytest.mark.slow] * ((shape, kind) == ("power", "auto")))
        for shape in SHAPES
        for kind in ("linear", "power", "auto")
    ],
)
def test_up_to_three_wrong_readings_move_no_other_unit(shape, kind):
    for seed in range(6):
        random, (times, values) = np.random.default_rng(seed), history(seed, shape)
        clean, unit = table_of(times, values, kind), random.integers(12)
        values[unit], _ = plant(random, values[unit], "wrong", 6.0)
        table, others = table_of(times, values, kind), np.arange(12) != unit
        assert_allclose(table["rul_q50"].filter(others), clean["rul_q50"].filter(others), rtol=0.05)
        assert table["note"].is_not_null().to_list() == list(~others)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_step_moves_the_level_and_leaves_the_drift_alone(shape):
    times, values = history(0, shape)
    model = jaxrul.fit(fleet_of(times, values), shape).model
    clean = jaxrul.predict(model, fleet_of(times, values), LIMIT + 100)
    values[:, 25:] -= 100
    table = jaxrul.predict(model, fleet_of(times, values), LIMIT)
    # One step in 39 no longer shows the drift, which moves a typical life by under 1 %.
    assert (table["rul_q50"] / clean["rul_q50"] - 1).abs().median() < 0.01
    assert all(
        f"at {time:.10g}" in note and "stepped" in note
        for time, note in zip(times[:, 25], table["note"], strict=True)
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_renewal_starts_the_age_again_and_the_earlier_life_teaches_the_fit(shape):
    times, values = history(1, shape, units=13)
    again = np.append(times[0], times[0, -1] + 1 + times[12, :20]), np.append(values[0], values[12, :20])
    labels = np.append(np.zeros(60, int), np.arange(1, 12).repeat(40))
    renewed = jaxrul.Fleet.from_arrays(
        labels, *(np.append(a, b[1:12]) for a, b in zip(again, (times, values), strict=True))
    )
    values[12, 20:] = np.nan
    fit, apart = (jaxrul.fit(fleet, shape) for fleet in (renewed, fleet_of(times, values)))
    assert fit.n_units == 13
    assert_allclose(fit.log_likelihood, apart.log_likelihood, rtol=1e-8)
    found, expected = (
        jaxrul.predict(fit.model, renewed, LIMIT),
        jaxrul.predict(fit.model, fleet_of(times, values), LIMIT),
    )
    assert_allclose(
        found.select("time", "rul_q50").row(0), expected.select("time", "rul_q50").row(12), rtol=1e-6
    )
    assert "renewed" in found["note"][0] and found["first_crossed"][0] is None


def test_a_jump_toward_failure_is_allowed_for_and_believed_as_it_lasts():
    times, values = history(2)
    model, chances = jaxrul.fit(fleet_of(times, values), "linear").model, []
    for count in (1, 2, 4, 8):
        jumped = values[:1] + 60.0 * (np.arange(40) >= 40 - count)
        row = jaxrul.predict(model, fleet_of(times[:1], jumped), LIMIT).row(0, named=True)
        assert row["rul_q05"] == 0 and row["note"] and row["first_crossed"] == times[0, -count]
        chances.append(row["p_failed"])
    assert 0.1 < chances[0] < chances[1] < 0.5 < 0.8 < chances[2] < chances[3] == 1


def test_the_life_of_an_unconfirmed_jump_is_the_mixture_of_its_explanations():
    times, values = history(2, units=1)
    model = jaxrul.Wiener(1.0, 0.2, 0.04, 0.15, direction="up")
    before = jaxrul.kalman_filter(model, jaxrul.Readings(times[:, :-1], values[:, :-1]))
    values[0, -1] += 10
    rates = jaxrul.AnomalyRates(outlier=3e-3, level_shift=1e-3, change_point=0.0)
    asked = {"quantiles": [0.05, 0.5, 0.9], "horizon": 25.0, "anomalies": rates}
    row = jaxrul.predict(model, fleet_of(times, values), LIMIT, **asked).row(0)
    stepped = before.replace(
        time=times[:, -1], level=values[:, -1], level_spread=np.full(1, 0.15**2), coupling=np.zeros((1, 1))
    )
    wrong, real = (jaxrul.remaining_life(model, state, LIMIT) for state in (before, stepped))
    at = np.array([*row[3:6], 25.0])
    # Both have the same density, so the odds are the prior's, less the negligible 2 % of each.
    expected = (0.73 * wrong.cdf(at + times[0, -1] - times[0, -2]) + 0.23 * real.cdf(at)) / 0.96
    assert_allclose([0.05, 0.5, 0.9, row[9]], expected, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kind": "power"},
        {"noise": 2.0, "diffusion": 0.02},
        {"noise": 0.0, "diffusion": 2.0},
        {"noise": 0.01, "diffusion": 0.0, "drift_sd": 0.4},
        {"readings": 5},
    ],
)
def test_under_one_in_a_hundred_clean_units_gets_a_note(settings):
    times, values = history(3, units=480, **settings)
    tables = [
        table_of(times[at : at + 12], values[at : at + 12], settings.get("kind", "linear"))
        for at in range(0, 480, 12)
    ]
    assert pl.concat(tables)["note"].count() < 0.01 * 480


def test_coarse_readings_and_wear_that_comes_in_bursts_are_no_anomalies():
    times, values = history(4, units=100, drift=0.05, noise=0.01, diffusion=0.02)
    assert table_of(times, np.round(values))["note"].count() == 0
    bursts = np.cumsum(np.random.default_rng(0).gamma(0.2, 5.0, times.shape), axis=1)
    fleet = fleet_of(times, bursts)
    drifts = [jaxrul.fit(fleet, "plain", anomalies=anomalies).model.drift for anomalies in (True, False)]
    assert_allclose(*drifts, rtol=0.03)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_history_split_at_its_anomalies_gives_the_answer_of_one_run(shape, tmp_path):
    random, (times, values) = np.random.default_rng(5), history(5, shape, units=45)
    model = jaxrul.fit(fleet_of(times, values), shape).model
    for unit in range(45):
        values[unit], _ = plant(random, values[unit], ("wrong", "step", "renewal")[unit % 3], 6.0)
    state, whole = None, fleet_of(times, values)
    for reading in range(40):  # One reading at a time, so every anomaly is at a split.
        state = jaxrul.advance(
            model, fleet_of(times[:, [reading]], values[:, [reading]]), state, threshold=30.0
        )
        jaxrul.save_state(state, tmp_path / "state.parquet")
        state = jaxrul.load_state(tmp_path / "state.parquet", model)
    expected = jaxrul.predict(model, whole, 30.0)
    assert expected["note"].count() == 45
    assert_frame_equal(jaxrul.predict(model, state, 30.0), expected, rel_tol=1e-7)


def test_the_treatment_can_be_turned_off():
    times, values = history(6)
    values[3, 20] += 400
    fleet = fleet_of(times, values)
    fit = jaxrul.fit(fleet, "linear", anomalies=False)
    assert_allclose(
        fit.log_likelihood, jaxrul.log_likelihood(fit.model, jaxrul.Readings(times, values)).sum()
    )
    table = jaxrul.predict(model := jaxrul.fit(fleet, "linear").model, fleet, 50.0, anomalies=False)
    assert_allclose(table["level"], jaxrul.kalman_filter(model, jaxrul.Readings(times, values)).level)
    assert table["note"].count() == 0 and table["first_crossed"][3] == times[3, 20]
    assert jaxrul.predict(model, fleet, 50.0)["first_crossed"][3] != times[3, 20]


def test_a_backtest_is_not_fooled_by_a_wrong_reading_past_the_threshold():
    times, values = history(7)
    clean = jaxrul.backtest(fleet_of(times, values), 25.0, "linear")
    values[::3, 6] = 9999
    dirty = jaxrul.backtest(fleet_of(times, values), 25.0, "linear")
    assert_allclose(dirty.predictions["life"], clean.predictions["life"])
    assert_allclose(dirty.error, clean.error, rtol=0.05)


def test_a_unit_that_started_off_the_scale_is_recalibrated_and_not_renewed():
    times, values = history(2)
    clean = table_of(times, values)
    values[0, :10] += 200
    table = table_of(times, values)
    assert "stepped" in table["note"][0] and "renewed" not in table["note"][0]
    assert_allclose(table["rul_q50"], clean["rul_q50"], rtol=0.05)


def test_a_renewal_is_found_among_bursts_that_are_nearly_as_large():
    random = np.random.default_rng(0)
    values = np.cumsum(random.gamma(0.5, 2.0, (30, 16)), axis=1)
    values -= values[:, :1]
    values[0] = np.append(np.linspace(0, 8, 8), np.linspace(0, 8, 8))
    notes = table_of(np.tile(np.arange(16.0), (30, 1)), values)["note"]
    assert notes[0].startswith("renewed at 8,")
