"""Units that are unlike their fleet, by the default model, against their true lives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from tests.fleets import ROOT, fleet_of


def scored(name, threshold):
    fleet = jaxrul.read_fleet(ROOT / "tests" / "field" / f"{name}.csv")
    return jaxrul.predict(jaxrul.fit(fleet, threshold=threshold).model, fleet, threshold)


def test_stores_of_very_different_sizes_each_get_their_own_life():
    table = scored("mixed_sizes", 0)
    assert table["unit"].to_list() == ["/", "/home", "/srv", "/tmp", "/var", "/var/log"]
    assert_allclose(table["rul_q50"], [200, 179, 107, 97, 70, 29], rtol=0.1)
    assert table["note"].count() == 0


def test_one_huge_store_among_alike_ones_spoils_no_life():
    times, wear, noise = wearing(7, units=6, readings=121)
    sizes = np.array([300.0, 1, 1, 1, 1, 1])[:, None]
    fleet = fleet_of(times, sizes * (25 - wear + noise))
    table = jaxrul.predict(jaxrul.fit(fleet, threshold=0.0).model, fleet, 0.0)
    assert_allclose(table["rul_q50"], (25 - wear[:, -1]) / wear[:, 1], rtol=0.1)


def test_a_disk_that_has_never_changed_keeps_its_level():
    table = scored("idle_disks", 0)
    idle = table.filter(table["unit"].is_in(["/boot", "/opt"]))
    fleet = jaxrul.read_fleet(ROOT / "tests" / "field" / "idle_disks.csv")
    assert_allclose(idle["level"], [fleet.unit(name)[1][-1] for name in idle["unit"]], rtol=1e-3)
    assert idle["rul_q50"].min() > 1000 and not idle["note"].str.contains("stuck").any()


@pytest.mark.parametrize(
    ("name", "threshold", "life"),
    [("slows", 10, 244), ("band", "-3:3", 15.6), ("steady_counter", 1000, 2222)],
)
def test_a_rate_is_followed_either_way(name, threshold, life):
    row = scored(name, threshold).row(0, named=True)
    assert row["rul_q05"] < life < row["rul_q95"]
    assert row["rul_q50"] == pytest.approx(life, rel=0.3)


@pytest.mark.parametrize("name", ["dead_noise", "inches", "microns"])
def test_a_dead_gauge_or_another_unit_of_measure_leaves_the_old_life_in_the_interval(name):
    table = scored(name, 10)
    assert table["rul_q05"][0] < 39 < table["rul_q95"][0]
    assert "former life" in table["note"][0] and table["note"].count() == 1


def test_a_bearing_whose_jumps_heal_is_the_most_urgent():
    lives = scored("one_bad_bearing", 0.3)["rul_q50"]
    assert lives.arg_min() == 0 and 87 / 2 < lives[0] < 87 * 2


def test_a_root_of_age_from_zero_gives_every_unit_a_life():
    table = scored("sqrt", 12)
    assert table["rul_q50"].is_finite().all() and table["note"].count() == 0
    assert_allclose(table.filter(table["unit"].is_in(["u0", "u2"]))["rul_q50"], [105, 96], rtol=0.05)
    fit = jaxrul.fit(jaxrul.read_fleet(ROOT / "tests" / "field" / "sqrt.csv"), "power")
    assert not any("outliers" in note for note in fit.notes)


def wearing(seed, units=12, readings=60):
    random = np.random.default_rng(seed)
    times = np.tile(np.arange(float(readings)), (units, 1))
    return times, random.normal(0.1, 0.01, (units, 1)) * times, random.normal(0, 0.05, times.shape)


def test_a_renewal_is_confirmed_once_the_unit_wears_like_a_new_one():
    times, wear, noise = wearing(0)
    model = jaxrul.fit(fleet_of(times, wear + noise), threshold=7.0).model
    old = (7 - wear[0, -1]) / wear[0, 1]
    wear[0, 40:] -= wear[0, 40]
    dead = np.where((times > 40) & (np.arange(12) == 0)[:, None], 0.0, wear)
    renewed, doubted = (jaxrul.predict(model, fleet_of(times, one + noise), 7.0) for one in (wear, dead))
    assert "former life" not in renewed["note"][0] and renewed["rul_q05"][0] > 2 * old
    assert "former life" in doubted["note"][0] and doubted["rul_q05"][0] < 1.5 * old


def test_a_unit_that_runs_away_does_not_shorten_its_neighbours_lives():
    times, wear, noise = wearing(1)
    values = wear + noise
    values[0, 50:] += 0.04 * np.arange(10) ** 2
    fit = jaxrul.fit(fleet_of(times, values), threshold=12.0)
    without = jaxrul.fit(fleet_of(times[1:], values[1:]), threshold=12.0)
    lives = [jaxrul.predict(one.model, fleet_of(times, values), 12.0)["rul_q50"] for one in (fit, without)]
    assert_allclose(lives[0][1:], lives[1][1:], rtol=0.02)
    assert lives[0][0] < 5 and any("leaves out unit 0," in note for note in fit.notes)


def test_a_rate_that_keeps_growing_goes_on_growing():
    times, _, noise = wearing(5, readings=120)
    values = 2 + noise
    values[0] += 0.6 * np.expm1(np.maximum(times[0] - 90, 0) / 17)
    fleet = fleet_of(times, values)
    row = jaxrul.predict(jaxrul.fit(fleet, threshold=10.0).model, fleet, 10.0).row(0, named=True)
    truth = 17 * np.log1p(8 / 0.6) - 29
    assert row["rul_q05"] < truth < row["rul_q95"]
    # The line at its present rate is 1.6 times too long.
    assert row["rul_q50"] == pytest.approx(truth, rel=0.35)


@pytest.mark.parametrize("reading", ["own noise", "smoothed"])
def test_unequal_noise_and_smoothed_exports_do_no_worse_than_a_line(reading):
    times, wear, noise = wearing(6, units=32)
    values = wear + noise * np.geomspace(0.2, 6, 32)[:, None]
    if reading == "smoothed":
        values = np.lib.stride_tricks.sliding_window_view(wear + 4 * noise, 5, axis=1).mean(axis=-1)
        times = times[:, 4:]
    fleet = fleet_of(times, values)
    table = jaxrul.predict(jaxrul.fit(fleet, threshold=12.0).model, fleet, 12.0)
    truth = (12 - wear[:, -1]) / wear[:, 1]
    line = (12 - values[:, -1]) / np.polyfit(times[0], values.T, 1)[0]
    error, by_line = (np.abs(np.log(one / truth)).mean() for one in (table["rul_q50"].to_numpy(), line))
    assert error < by_line + 0.03
    assert np.mean((table["rul_q05"].to_numpy() < truth) & (truth < table["rul_q95"].to_numpy())) >= 0.8


def test_idle_units_and_lives_in_doubt_are_the_same_in_batches():
    times, wear, noise = wearing(2, readings=80)
    values = wear + noise
    model = jaxrul.fit(fleet_of(times, values), threshold=12.0).model
    values[0] = 3.0
    values[1, 30:] = noise[1, 30:]
    values[2, 20:] = values[2, 20]
    state = None
    for rows in np.split(np.arange(80), [1, 3, 37, 70]):
        state = jaxrul.advance(model, fleet_of(times[:, rows], values[:, rows]), state, threshold=12.0)
    whole = jaxrul.predict(model, fleet_of(times, values), 12.0)
    assert "stuck" not in whole["note"][0] and "stuck" in whole["note"][2]
    assert_frame_equal(jaxrul.predict(model, state, 12.0), whole, rel_tol=1e-6)


def test_an_idle_unit_never_runs_away_under_a_curved_member():
    times, wear, noise = wearing(9)
    members = [jaxrul.Wiener(0.1 * 60 ** (1 - p), 0.02, 1e-5, 0.05, jaxrul.Power(p)) for p in (0.95, 1.05)]
    model = jaxrul.Mixture(members, [0.5, 0.5])
    values = np.where(np.arange(12)[:, None] < 4, 5 + wear[:, 1:2], wear + noise)
    assert jaxrul.predict(model, fleet_of(times, values), 12.0, rate_factor=1.0)["rul_q50"][:4].min() > 600


def test_two_readings_at_the_same_ages_give_a_line():
    times, wear, noise = wearing(3, units=60)
    fleet = fleet_of(times[:, ::59], (5 + wear + noise)[:, ::59])
    model = jaxrul.fit(fleet, threshold=17.0).model
    assert model.is_straight and all(member.box_cox is None for member in model.members)
    ratios = jaxrul.predict(model, fleet, 17.0)["rul_q50"] / ((12 - wear[:, -1]) / wear[:, 1])
    assert ratios.median() == pytest.approx(1, abs=0.1)


def test_readings_below_zero_leave_autos_likelihood_finite():
    times, wear, noise = wearing(8, units=60, readings=200)
    assert np.isfinite(jaxrul.fit(fleet_of(times, wear + noise - 5), threshold=30.0).log_likelihood)


def test_dense_readings_keep_their_noise():
    random = np.random.default_rng(4)
    times = np.arange(8000.0)
    wear = np.cumsum(random.normal(5e-5, 3e-4, len(times)))
    fleet = jaxrul.Fleet.from_arrays(0, times, wear + random.normal(0, 0.01, len(times)))
    model = jaxrul.fit(fleet, threshold=1.0).model
    assert min(member.noise for member in model.members if member.box_cox is None) > 0.009
    table = jaxrul.predict(model, fleet, 1.0)
    assert table["note"][0] is None and table["rul_q50"][0] == pytest.approx((1 - wear[-1]) / 5e-5, rel=0.25)
