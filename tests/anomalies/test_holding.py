"""Values that are held from row to row, by an export or by rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from tests.fleets import fleet_of


def rising(seed, units=10, readings=200):
    """Times, readings with three decimals, and each unit's true time to 10."""
    random, times = np.random.default_rng(seed), np.tile(np.arange(float(readings)), (units, 1))
    paces = random.normal(0.03, 0.004, (units, 1))
    values = (paces * times + random.normal(0, 0.02, times.shape)).round(3)
    return times, values, 10 / paces[:, 0] - times[:, -1]


def filled(values, hold):
    return values[..., np.arange(values.shape[-1]) // hold * hold]


def scored(times, values):
    fit = jaxrul.fit(fleet := fleet_of(times, values), "linear", threshold=10.0)
    return jaxrul.predict(fit.model, fleet, 10.0), fit


@pytest.mark.parametrize("units", [10, 4, 1])
@pytest.mark.parametrize("hold", [2, 7, 30])
def test_rows_filled_forward_give_the_true_lives(hold, units):
    times, values, truth = rising(hold)
    values[:units] = filled(values[:units], hold)
    table, fit = scored(times, values)
    assert_allclose(table["rul_q50"], truth, rtol=0.1)
    assert table["time"].to_list() == [199] * 10 and table["note"].count() == 0
    assert "held from row to row" in fit.summary()


def test_coarse_readings_give_the_time_at_which_they_reach_the_threshold():
    times, values, truth = rising(0)
    table, _ = scored(times, values.round())
    reached = (truth + 199) * 0.95 - 199  # A level of 9.5 reads as 10.
    assert np.median(np.abs(table["rul_q50"].to_numpy() / reached - 1)) < 0.1


@pytest.mark.parametrize("hold", [5, 20])
def test_a_sensor_that_freezes_among_held_values_gets_a_note_and_its_unit_wears_on(hold):
    times, values, truth = rising(1)
    values = filled(values, hold)
    values[0, 100:] = values[0, 100]
    table, _ = scored(times, values)
    assert table["note"][0].startswith("sensor stuck") and table["note"].count() == 1
    assert table["rul_q50"][0] == pytest.approx(truth[0], rel=0.1)


def test_units_that_have_not_begun_to_wear_are_not_taken_to_be_held():
    times, values, _ = rising(2)
    values = np.maximum(values - np.linspace(2, 8, 10)[:, None], 0)
    table, fit = scored(times, values)
    assert fit.model.usual_steps.held is None and table["p_failed"].max() < 1e-6


def test_held_values_give_the_same_answer_in_batches_through_saved_files(tmp_path):
    times, values, _ = rising(3, readings=90)
    values = filled(values, 7)
    values[0, 30:], values[1, 42:49] = values[0, 30], 99.0
    jaxrul.save(scored(times, values)[1].model, tmp_path / "model.json")
    model, state = jaxrul.load(tmp_path / "model.json"), None
    for rows in np.split(np.arange(90), range(3, 90, 3)):
        jaxrul.save_state(
            jaxrul.advance(model, fleet_of(times[:, rows], values[:, rows]), state, threshold=10.0),
            tmp_path / "state.parquet",
        )
        state = jaxrul.load_state(tmp_path / "state.parquet", model)
    expected = jaxrul.predict(model, fleet_of(times, values), 10.0)
    assert expected["note"].count() == 2
    assert_frame_equal(jaxrul.predict(model, state, 10.0), expected, rel_tol=1e-7)
