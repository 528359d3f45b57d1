"""Units whose pace changes: for good, for a standstill, or in their last reading."""

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from tests.fleets import fleet_of


def wearing(seed, clock):
    """Twelve units, of which the first wears by this clock; and its true life left, to 10."""
    random, times = np.random.default_rng(seed), np.tile(np.arange(120.0), (12, 1))
    levels = random.normal(0.04, 0.004, (12, 1)) * np.vstack([clock(times[0]), times[1:]])
    truth = (10 - levels[0, -1]) / (levels[0, -1] - levels[0, -2])
    return times, levels + random.normal(0, 0.05, times.shape), truth


CLOCKS = {"tripled": lambda t: t + 2 * np.maximum(t - 95, 0), "standby": lambda t: np.maximum(t - 80, 0)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", CLOCKS)
def test_a_lasting_change_of_pace_is_allowed_for(change, seed):
    times, values, truth = wearing(seed, CLOCKS[change])
    model = jaxrul.fit(fleet_of(times[1:], values[1:]), "auto", threshold=10.0).model
    table = jaxrul.predict(model, fleet_of(times, values), 10.0)
    assert table["rul_q05"][0] < truth < table["rul_q95"][0]
    assert table["rul_q50"][0] == pytest.approx(truth, rel=0.5) and table["note"][1:].count() == 0


def test_a_change_of_pace_is_found_alike_in_batches():
    times, values, _ = wearing(0, CLOCKS["tripled"])
    model, state = jaxrul.fit(fleet_of(times[1:], values[1:]), "auto", threshold=10.0).model, None
    values[0, 60:] -= 1.5
    values[0, 88], values[1, 100:] = 50.0, values[1, 100:] + 2
    for rows in np.split(np.arange(120), range(1, 120, 4)):
        state = jaxrul.advance(model, fleet_of(times[:, rows], values[:, rows]), state, threshold=10.0)
    expected = jaxrul.predict(model, fleet_of(times, values), 10.0)
    assert "faster" in expected["note"][0] and "faster" not in expected["note"][1]
    assert_frame_equal(jaxrul.predict(model, state, 10.0), expected, rel_tol=1e-7)


def test_a_last_jump_may_be_the_start_of_a_runaway():
    times, values, _ = wearing(0, lambda t: t)
    values[0, -1] += 1.0
    table = jaxrul.predict(jaxrul.fit(fleet := fleet_of(times, values), "linear").model, fleet, 10.0)
    at_that_pace = (10 - values[0, -1]) / (values[0, -1] - values[0, -2])
    assert table["rul_q05"][0] < 1.2 * at_that_pace and table["rul_q50"][0] > 100


def test_a_standstill_between_readings_is_no_renewal():
    times, values, _ = wearing(0, lambda t: t)
    model = jaxrul.fit(fleet_of(times, values), "linear").model
    times[0, 10:] += 400
    note = jaxrul.predict(model, fleet_of(times, values), 10.0)["note"][0]
    assert "renewed" not in (note or "")
