"""What happens to a whole fleet's rows at once: interpolation by an export, and standstills."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.workflows.preprocessing.interpolation import find_interpolation
from jaxrul.workflows.preprocessing.standstills import standstill
from tests.fleets import fleet_of, paths


def drawn(times, values, rows):
    """The readings with this many rows for each, on straight lines."""
    index = np.arange((times.shape[1] - 1) * rows + 1) / rows
    return (
        np.array([np.interp(index, np.arange(len(one)), one) for one in both]) for both in (times, values)
    )


@pytest.mark.parametrize("rows, decimals", [(2, 12), (7, 4), (30, 3)])
def test_interpolated_rows_give_the_fit_of_the_readings(rows, decimals):
    times, values, _, _ = paths(rows)
    dense_times, dense = drawn(times, values, rows)
    fit, plain = (
        jaxrul.fit(fleet_of(dense_times, dense.round(decimals)), "linear"),
        jaxrul.fit(fleet_of(times, values), "linear"),
    )
    assert "interpolated" in fit.summary() and "interpolated" not in plain.summary()
    for name in ("drift", "diffusion", "noise"):
        assert_allclose(getattr(fit.model, name), getattr(plain.model, name), rtol=0.05)


@pytest.mark.parametrize("decimals", [0, 2, 4, 12])
@pytest.mark.parametrize("shape", ["line", "curve", "steps", "noisy"])
def test_other_rows_are_not_taken_for_interpolated(shape, decimals):
    times = np.tile(np.arange(200.0), (6, 1))
    wear = times * np.linspace(0.03, 0.05, 6)[:, None]
    noise = np.random.default_rng(0).normal(0, 0.02, times.shape)
    values = {"line": wear, "curve": wear**2, "steps": wear + times // 20, "noisy": wear + noise}[shape]
    assert find_interpolation(fleet_of(times, values.round(decimals))) is None


def wearing(seed, clock, units=12, noise=0.05):
    times, random = np.tile(np.arange(41.0), (units, 1)), np.random.default_rng(seed)
    return times, random.normal(0.2, 0.03, (units, 1)) * clock(times) + random.normal(0, noise, times.shape)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "clock, start, end",
    [
        (lambda t: np.minimum(t, 30), 30, 40),
        (lambda t: t - np.clip(t - 15, 0, 10), 15, 25),
        (lambda t: t - 5 * (t == 40), 35, 40),
    ],
    ids=["outage now", "outage past", "last survey low"],
)
def test_a_standstill_of_the_whole_fleet_is_found(clock, start, end, sign):
    times, values = wearing(0, clock)
    assert_allclose(standstill(fleet_of(times, sign * values), sign), (start, end), atol=2)


def test_the_fit_gives_the_dates_of_a_standstill():
    times, values = wearing(0, lambda t: np.minimum(t, 32))
    dates = np.datetime64("2024-01-01") + times.astype("timedelta64[D]")
    assert (
        "2024-02-10, the fleet's wear stood still" in jaxrul.fit(fleet_of(dates, values), "linear").summary()
    )


@pytest.mark.parametrize("clock", [lambda t: t, lambda t: 6 * t**0.5, lambda t: t**3 / 1600, lambda t: 0 * t])
def test_wear_that_goes_on_is_no_standstill(clock):
    for seed in range(25):
        fleet = fleet_of(*wearing(seed, clock, units=4 + seed, noise=0.02 * 1.2**seed))
        assert standstill(fleet, 1) is None


def test_a_standstill_is_found_among_units_that_wear_either_way():
    times, values = wearing(0, lambda t: np.minimum(t, 30))
    fleet = fleet_of(times, values * np.resize([[1], [-1]], (12, 1)))
    assert "stood still" in jaxrul.fit(fleet, "linear", threshold="-20:20").summary()


def test_units_that_are_parked_after_failure_are_no_standstill():
    fleet = fleet_of(*wearing(0, lambda t: np.minimum(t, 30)))
    assert "stood still" not in jaxrul.fit(fleet, "linear", threshold=3.0).summary()


@pytest.mark.parametrize("written", ["%.12g", "%.6g", "%.4f"])
def test_anomalies_among_interpolated_rows_are_told_as_among_the_readings(written):
    times, values = wearing(1, lambda t: t)
    values[0, 25:] -= values[0, 25]
    values[1, 36] = -9.0
    dense_times, dense = drawn(times, values, 10)
    fleets = fleet_of(times, values), fleet_of(dense_times, np.char.mod(written, dense).astype(float))
    plain, table = (jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, 15.0) for fleet in fleets)
    assert table["note"].to_list() == plain["note"].to_list() and table["note"].count() == 2
    assert_allclose(table["rul_q50"], plain["rul_q50"], rtol=0.01)


@pytest.mark.parametrize("offset, noted", [(0, False), (50, False), (50_000, True)])
def test_a_meter_that_all_units_share_gets_a_note(offset, noted):
    times, values = wearing(0, lambda t: t)
    assert ("--installed" in jaxrul.fit(fleet_of(times + offset, values), "linear").summary()) == noted


@pytest.mark.parametrize("decimals", [1, 4])
@pytest.mark.parametrize("code", [-999, 65535])
def test_frequent_fault_codes_make_no_readings_look_interpolated(code, decimals):
    times, values = wearing(0, lambda t: t / 10, noise=0.005)
    values = np.where(np.random.default_rng(1).random(values.shape) < 0.15, code, values.round(decimals))
    assert find_interpolation(fleet_of(times, values)) is None


def test_the_first_crossing_is_that_of_the_rows_as_they_were():
    times = np.tile(np.arange(100.0), (12, 1))
    counts = np.cumsum(np.repeat(np.random.default_rng(0).integers(15, 60, (12, 10)), 10, axis=1), axis=1)
    model = jaxrul.fit(fleet := fleet_of(times, counts), "linear").model
    state = jaxrul.advance(model, fleet, threshold=1500.0)
    assert "straight lines" in " ".join(state.notes)
    first = jaxrul.predict(model, state, 1500.0)["first_crossed"]
    assert first.to_list() == np.argmax(counts >= 1500, axis=1).tolist()
