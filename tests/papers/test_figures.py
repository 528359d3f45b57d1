"""The papers' cases, against what plain SciPy gives on the same data, to the digits recorded."""

import numpy as np
import pytest
from pytest import approx

import jaxrul


def test_the_eighth_laser(laser):
    one = laser.select([7])
    found = jaxrul.fit(one, "plain").parameters
    assert str(one.units[0]) == "108"
    assert (found["drift"], found["diffusion"]) == approx((0.00156125, 0.00646525), abs=5e-9)


def test_laser_lives_at_the_papers_estimates():
    model = jaxrul.Wiener(0.0015, 0.0068)
    life, delay = (
        jaxrul.remaining_life(model, jaxrul.initial_state(model, 0.0), 6.0),
        jaxrul.exit_delay(model),
    )
    assert (life.mean(), np.sqrt(life.variance())) == approx((4000.0, 286.7), abs=0.05)
    assert (delay.mean(), np.sqrt(delay.variance())) == approx((20.55, 29.06), abs=0.005)


@pytest.mark.parametrize(
    ("kind", "expected"), [("plain", 45.51955), ("random-drift", 69.07179), ("linear", 69.21342)]
)
def test_laser_fleet_likelihoods(laser, kind, expected):
    assert jaxrul.fit(laser, kind).log_likelihood == approx(expected, abs=5e-6)


def test_capacitor_powers(capacitors):
    powers = jaxrul.regression_box_cox(capacitors)
    assert capacitors.lengths.tolist() == [195] * 5
    assert powers["box_cox"].to_list() == approx([0.306, 0.290, 0.312, 0.286, 0.335], abs=5e-4)


def test_capacitor_1_is_straightened(capacitors):
    first = capacitors.where(capacitors.times > 0).select([0])
    before = jaxrul.linearity(first)
    after = jaxrul.linearity(first, jaxrul.regression_box_cox(first)["box_cox"])
    assert before.row(0)[1:3] == approx((0.2068, 0.9236), abs=5e-5)
    assert after.row(0)[1:3] == approx((0.1137, 0.9935), abs=5e-5)


def test_the_papers_correlations_include_hour_0(capacitors):
    found = [jaxrul.linearity(capacitors, power)["correlation"][0] for power in (None, 0.31)]
    assert found == approx([0.9229, 0.9921], abs=5e-5)


def test_capacitor_em(capacitors):
    fits = [
        jaxrul.normal_gamma_em(capacitors, box_cox=0.31, initial=[0.1] * 4, steps=n) for n in (1000, 4000)
    ]
    (a, b, c, d), later = (jaxrul.to_normal_gamma(fit.model) for fit in fits)
    assert len(fits[0].trace) == 1000 and not fits[0].converged
    assert a == approx(6.4415, abs=5e-5)
    assert (b, c) == approx((0.02629, 0.04261), abs=5e-6)
    assert d == approx(5.6e-6, abs=5e-8)
    assert later.d == approx(d / 4, rel=0.01)
    assert any("drift_cov is 0" in note for note in fits[0].notes)


def test_bearing_lives(data_dir):
    fleet = jaxrul.read_fleet(data_dir / "xjtu_sy_peak.csv", value="value")
    lives = jaxrul.observed_lives(fleet, 20.0, interpolate=False)
    found = {unit.removeprefix("Bearing"): (first, last) for unit, first, last in lives.iter_rows()}
    del found["1_4"]  # The paper leaves it out.
    assert found == {
        "1_1": (91, 110),
        "1_2": (74, 145),
        "1_3": (149, 149),
        "1_5": (47, 49),
        "2_2": (144, 161),
        "2_4": (38, 38),
        "3_5": (74, 99),
    }


def test_bearing_1_4_stands_apart(data_dir):
    pytest.importorskip("dtaidistance")
    fleet = jaxrul.read_fleet(data_dir / "xjtu_sy_rms.csv", value="value").select(slice(5))
    assert jaxrul.cluster_units(fleet).table["cluster"].to_list() == [1, 1, 1, 2, 1]
