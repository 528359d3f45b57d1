"""`auto` is the default, and its choice is made for a threshold."""

import numpy as np
import pytest

import jaxrul
from jaxrul import InputError
from tests.fleets import ROOT

REFUSAL = "chosen for a nearer threshold.*Fit it again"


def field(name):
    return jaxrul.read_fleet(ROOT / "tests" / "field" / f"{name}.csv")


def lives(model, fleet, threshold):
    return jaxrul.predict(model, fleet, threshold).select("rul_q05", "rul_q50", "rul_q95").to_numpy()


def test_the_default_follows_a_curve():
    fleet = field("curved")
    assert lives(jaxrul.fit(fleet).model, fleet, 10.0)[0, 1] == pytest.approx(21.9, rel=0.05)


def test_the_default_doubts_three_units():
    fleet = field("three_units")
    low, _, high = lives(jaxrul.fit(fleet).model, fleet, 5.0).T
    truth = np.array([40.5, 45.5, 34.5])
    assert np.all((low < truth) & (truth < high))


def test_a_saved_model_refuses_wear_that_it_was_not_chosen_for(tmp_path):
    """Wear is steady up to 2.6, and then speeds up."""
    fleet = field("leak")
    jaxrul.save(jaxrul.fit(fleet, threshold=2.0).model, tmp_path / "model.json")
    model = jaxrul.load(tmp_path / "model.json")
    early = fleet.until(10.0)
    for threshold in (10.0, "-1:10", np.array([2.0] * 9 + [10.0])):
        with pytest.raises(InputError, match=REFUSAL):
            jaxrul.predict(model, early, threshold)
        with pytest.raises(ValueError, match=REFUSAL):
            jaxrul.Scorer(model, threshold)
    for threshold in (1.5, 2.4):
        truth = jaxrul.observed_lives(fleet, threshold)["first_passage"] - 10
        assert np.median(lives(model, early, threshold)[:, 1] / truth) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("fitted", "asked"), [(None, 10.0), (10.0, 2.0)])
def test_a_model_is_right_within_what_it_was_chosen_for(fitted, asked):
    fleet = field("leak")
    truth = jaxrul.observed_lives(fleet, asked)["first_passage"] - 10
    medians = lives(jaxrul.fit(fleet, threshold=fitted).model, fleet.until(10.0), asked)[:, 1]
    assert np.median(medians / truth) == pytest.approx(1, abs=0.1)


def test_a_young_fleet_takes_any_threshold():
    early = field("leak").until(20.0)
    models = [jaxrul.fit(early, threshold=threshold).model for threshold in (6.0, 10.0)]
    np.testing.assert_allclose(*(lives(model, early, 10.0) for model in models))


def test_shares_and_own_thresholds_are_judged_by_wear():
    leak = field("leak")
    starts = np.linspace(100, 104, len(leak))
    units = np.repeat(np.arange(len(leak)), leak.lengths)
    fleet = jaxrul.Fleet.from_arrays(units, leak.times, starts[units] - leak.values)
    smaller = jaxrul.Fleet.from_arrays(units, leak.times, fleet.values - 10).until(10.0)
    for fitted, same, further in (("98%", "98%", "90%"), (starts - 2, starts - 12, starts - 20)):
        model = jaxrul.fit(fleet, threshold=fitted).model
        assert np.all(np.isfinite(lives(model, smaller, same)))
        with pytest.raises(InputError, match=REFUSAL):
            jaxrul.predict(model, smaller, further)


def test_a_model_of_format_5_still_opens():
    model = jaxrul.load(ROOT / "tests" / "saved" / "5" / "threshold_bound.json")
    with pytest.raises(InputError, match=REFUSAL):
        jaxrul.predict(model, field("leak"), 10.0)
