"""Sensors that stick, start on a code or change scale; and times or limits that are not as meant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from tests.fleets import fleet_of

LIMIT = 80.0


def falling(seed, units=8):
    """Readings that fall from 100 by about 0.2 a step, with noise as large."""
    random, times = np.random.default_rng(seed), np.tile(np.arange(60.0), (units, 1))
    wear = np.cumsum(random.normal(random.normal(0.2, 0.02, (units, 1)), 0.05, times.shape), axis=1)
    return times, 100 - wear + random.normal(0, 0.15, times.shape)


def scored(times, values, threshold=LIMIT):
    fit = jaxrul.fit(fleet := fleet_of(times, values), "linear", threshold=threshold)
    return jaxrul.predict(fit.model, fleet, threshold), " ".join(fit.notes)


@pytest.mark.parametrize("factor", [10, 25.4, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_a_unit_that_changes_scale_spoils_no_other(seed, factor):
    times, values = falling(seed)
    clean, _ = scored(times, values)
    values[0, 40:] *= factor
    table, notes = scored(times, values)
    assert_allclose(table["rul_q50"][1:], clean["rul_q50"][1:], rtol=0.05)
    assert "unit of measure of unit 0:" in notes


@pytest.mark.parametrize("factor", [2.54, 25.4, 1 / 25.4, 1000])
def test_a_fleet_that_changes_its_unit_of_measure_is_refused(factor):
    times, values = falling(0)
    values[:6, 40:] *= factor
    with pytest.raises(jaxrul.InputError, match="unit of measure seems to change: readings of 6 of 8"):
        scored(times, values)


def test_units_that_are_all_renewed_alike_have_not_changed_their_unit_of_measure():
    times, values = falling(0)
    values = 2 * np.exp(np.tile(100 - values[:, :30], 2) / 5)  # Steps grow with the level.
    assert scored(times, values, 40.0)[0]["note"].str.starts_with("renewed").all()


@pytest.mark.parametrize("threshold", [LIMIT, "80%"])
@pytest.mark.parametrize("count", [4, 15])
def test_zeros_before_the_sensor_is_on_are_left_out(count, threshold):
    times, values = falling(0)
    values[:, :count] = np.nan
    clean, _ = scored(times, values, threshold)
    table, _ = scored(times, np.nan_to_num(values), threshold)
    assert_allclose(table["rul_q50"], clean["rul_q50"], rtol=0.01)


def test_a_stuck_sensors_unit_is_taken_to_go_on_wearing():
    times, values = falling(1)
    clean, _ = scored(times, values)
    values[0, 40:] = values[0, 40]
    table, _ = scored(times, values)
    assert table["rul_q05"][0] < clean["rul_q50"][0] < table["rul_q95"][0]
    assert table["note"][0].startswith("sensor stuck on one value, last at 59")


def test_coarse_readings_repeat_without_being_stuck():
    times, values = falling(1)
    assert scored(times, values.round())[0]["note"].count() == 0


def test_stuck_sensors_give_the_same_answer_a_reading_at_a_time():
    times, values = falling(2)
    model, state = jaxrul.fit(fleet_of(times, values), "linear").model, None
    values[0, 40:], values[1, 20:35], values[2, :15] = values[0, 40], values[1, 20], 0.0
    for reading in range(60):
        batch = fleet_of(times[:, [reading]], values[:, [reading]])
        state = jaxrul.advance(model, batch, state, threshold=LIMIT)
    expected = jaxrul.predict(model, fleet_of(times, values), LIMIT)
    assert expected["note"].count() == 3
    assert_frame_equal(jaxrul.predict(model, state, LIMIT), expected, rel_tol=1e-7)


def test_many_spikes_of_all_sizes_are_not_taken_for_rough_wear():
    shifts = []
    for seed in range(12):
        (times, values), random = falling(seed), np.random.default_rng(seed)
        clean, _ = scored(times, values)
        values[:, 1:-1] += (random.random((8, 58)) < 0.08) * random.uniform(1, 8, (8, 58))
        shifts += (scored(times, values)[0]["rul_q50"] / clean["rul_q50"] - 1).abs().to_list()
    # Small spikes in a row can pass for the path, so the claim is of nine units in ten.
    assert np.quantile(shifts, 0.9) < 0.05


def test_a_runaway_is_seen_though_noise_hides_a_step():
    times, values = falling(4)
    values[0, 52:] -= np.cumsum([0.9, 0.9, 0.9, 0.9, 0.9, 0.0, 0.9, 0.9])
    assert "faster" in scored(times, values, 60.0)[0]["note"][0]


def test_times_that_are_hardly_ages_get_a_note():
    times, values = falling(5)
    assert "--installed" not in scored(times, values)[1]
    assert "--installed" in scored(times + 500 * np.arange(8)[:, None], values)[1]


def test_a_unit_that_wears_the_other_way_gets_a_note():
    times, values = falling(6)
    model, limits = jaxrul.fit(fleet_of(times, values), "linear").model, np.repeat([120.0] + [LIMIT] * 7, 60)
    values[0] = 200 - values[0]
    fleet = jaxrul.Fleet.from_arrays(np.arange(8).repeat(60), times.ravel(), values.ravel(), threshold=limits)
    assert "Unit 0 starts past its threshold" in jaxrul.advance(model, fleet).notes[0]


def test_a_unit_that_grows_rough_as_it_fails_stays_in_the_fit():
    (times, values), random = falling(7), np.random.default_rng(7)
    values[0, 45:] -= np.cumsum(np.append(6.0, random.normal(2.0, 2.5, 14)))
    assert "unit of measure" not in scored(times, values)[1]
