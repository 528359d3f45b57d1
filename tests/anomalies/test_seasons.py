import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul import InputError
from tests.fleets import fleet_of, paths

HOURS = {"yearly": 365.2425 * 24, "daily": 24.0}


def dated(seed, period="yearly", size=0.0, cycles=2.5, **settings):
    """Six units that were first read at different times of the cycle."""
    times, values, _, _ = paths(
        seed, units=6, readings=100, **{"drift": 0.1, "diffusion": 0.05, "noise": 0.2} | settings
    )
    phase = times * cycles / 100 + np.random.default_rng(seed).random((6, 1)) / 2
    instants = np.datetime64("2024-01-01T00") + (phase * HOURS[period] * 3600).astype("timedelta64[s]")
    return fleet_of(instants, values + size * np.sin(2 * np.pi * phase + 1))


@pytest.mark.parametrize("period", HOURS)
def test_a_swing_is_found_reported_saved_and_not_taken_for_wear(period, tmp_path):
    calm, swinging = dated(0, period), dated(0, period, 3.0)
    fit = jaxrul.fit(swinging, "linear", threshold=25.0)
    assert f"{period} swing of ±" in fit.summary()
    jaxrul.save(fit.model, tmp_path / "model.json")
    found = jaxrul.predict(jaxrul.load(tmp_path / "model.json"), swinging, 25.0)
    # A life ends within a cycle of when the peaks' level is at the limit.
    envelope = jaxrul.predict(jaxrul.fit(calm, "linear").model, calm, 25.0 - 3.0)["rul_q50"].to_numpy()
    later = (found["rul_q50"].to_numpy() - 0.97 * envelope) / (np.ptp(calm.times[: calm.offsets[1]]) / 2.5)
    assert np.all((later > 0) & (later < 1.1))


@pytest.mark.parametrize("seed", range(4))
def test_an_outage_of_the_whole_plant_is_no_season(seed):
    random, days = np.random.default_rng(seed), np.arange(0, 700, 7)
    running = days - np.clip(days - 540, 0, 120)
    values = random.normal(0.01, 0.002, (20, 1)) * running + random.normal(0, 0.05, (20, len(days)))
    fleet = fleet_of(np.tile(np.datetime64("2020-01-01") + days, (20, 1)), values)
    assert jaxrul.fit(fleet, "plain").model.season is None


@pytest.mark.parametrize(
    "settings", [{}, {"diffusion": 1.0, "noise": 0.0}, {"trend": lambda t: np.exp(t / 20), "diffusion": 0.01}]
)
def test_wear_alone_has_no_season(settings):
    fleets = [dated(seed, cycles=1.3 + seed / 4, **settings) for seed in range(8)]
    assert not any(jaxrul.fit(fleet, "plain").model.season for fleet in fleets)


def test_a_season_can_be_forced_or_turned_off():
    assert jaxrul.fit(dated(1, size=3.0), "plain", season="none").model.season is None
    short = dated(1, size=3.0, cycles=0.6)
    assert jaxrul.fit(short, "plain").model.season is None
    forced = jaxrul.fit(short, "plain", season="yearly").model.season
    assert_allclose(np.hypot(forced.cosines[0], forced.sines[0]), 3.0, rtol=0.15)
    with pytest.raises(InputError, match="needs dates"):
        jaxrul.fit(fleet_of(*paths(0)[:2]), "linear", season="yearly")
