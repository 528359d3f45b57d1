"""`auto` on a lone unit, on noise with no trend, and on units that each have their own rate."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.workflows.selection.candidates import EXTRAPOLATING_OPTIONS
from jaxrul.workflows.selection.phases import fit_phases
from tests import situations
from tests.fleets import ROOT, fleet_of, paths, readings_of, simulated

FIELD = ROOT / "tests" / "field"


def test_a_lone_bearing_that_runs_away(run):
    table, notes = run("predict", FIELD / "lone_bearing.csv", "--threshold", 4)
    assert 73 / 2 < table["rul_q50"][0] < 73 * 2 and "late onset" in notes


def test_a_lone_battery_that_is_read_roughly(run):
    row = run("predict", FIELD / "car_capacity.csv", "--threshold", 52.5)[0].row(0, named=True)
    assert row["rul_q50"] == pytest.approx(232_000, rel=0.25)
    assert row["rul_q05"] > 232_000 / 3 and row["p_never"] < 0.01


def test_noise_with_no_trend_is_not_taken_for_wander(run):
    table, _ = run("predict", FIELD / "steady_moisture.csv", "--threshold", 4.5, "--direction", "up")
    assert table["rul_q05"].min() > 12


def test_units_that_each_grow_at_their_own_rate(run):
    table, _ = run("predict", FIELD / "own_rate.csv", "--threshold", 20, "--value", "value")
    table = table.join(pl.read_csv(FIELD / "own_rate.csv").select("unit", "true_life").unique(), on="unit")
    left = table["true_life"] - 14
    assert ((table["rul_q50"] - left).abs() / table["true_life"]).median() < 0.04
    assert left.is_between(table["rul_q05"], table["rul_q95"]).mean() >= 0.8


@pytest.mark.parametrize("option", [one for one in EXTRAPOLATING_OPTIONS if not one.in_family], ids=str)
def test_two_phases_are_recovered_with_the_filters_likelihood(option):
    def trend(t):
        return t - 4 * np.expm1(-t / 2) if option.growth == "run-in" else np.maximum(t - 12, 0)

    times, values, _, _ = paths(0, units=60, readings=31, diffusion=0.2, trend=trend)
    scale = 0.1 if option.logarithmic else 1.0
    fleet = fleet_of(times, np.exp(scale * values) if option.logarithmic else values)
    model, _, likelihood, *_ = fit_phases(fleet, option)
    # The curve's points only approximate the transient.
    assert_allclose(likelihood, jaxrul.log_likelihood(model, readings_of(fleet)).sum(), atol=0.5)
    rate = (model.trend(60.0) - model.trend(50.0)) / 10
    assert rate / scale == pytest.approx(1, abs=3 * 0.2 / 60**0.5)
    assert_allclose(
        [model.diffusion / scale, model.noise / scale, model.drift_cov**0.5], [0.2, 0.3, 0.2], atol=0.06
    )


def test_the_lone_backtest_fits_each_unit_to_its_own_early_readings():
    fleet = simulated(0, units=3, drift_sd=0.1)
    lives = jaxrul.observed_lives(fleet, 10.0)["first_passage"]
    found = jaxrul.backtest(fleet, 10.0, "plain", lone=True).predictions
    assert found["fraction"].to_list() == [0.6, 0.85] * 3
    for unit, share, median in found.select("unit", "fraction", "rul_q50").iter_rows():
        own = fleet.select([unit]).until(share * lives[unit])
        assert median == pytest.approx(
            jaxrul.predict(jaxrul.fit(own, "plain").model, own, 10.0)["rul_q50"][0], rel=1e-4
        )
    alone = jaxrul.backtest(fleet.select([0]), 10.0, "plain", lone=True).predictions
    assert_allclose(alone["rul_q50"], found["rul_q50"][:2])
    with pytest.raises(jaxrul.InputError, match="not both"):
        jaxrul.backtest(fleet, 10.0, young=True, lone=True)


def test_no_curve_is_fitted_to_readings_that_show_no_wear():
    fleet, threshold = situations.steady_lots(114)
    fit = jaxrul.fit(fleet, "auto", threshold=threshold, direction="up")
    assert {one.name.split(" (")[0] for one in fit.members if one.weight} == {"linear", "general path"}
    assert any("no wear beyond their noise" in note for note in fit.notes)
    worn = replace(fleet, values=fleet.values + 0.08 * fleet.times)
    assert not any("no wear" in note for note in jaxrul.fit(worn, "auto", threshold=8.0).notes)
