"""Each part of the switching filter, by a history that is misread without it."""

import numpy as np
import pytest

import jaxrul
from jaxrul.kernels.processes.service import UsualSteps
from jaxrul.kernels.scoring.state import OUTLIER, posterior, with_hypotheses
from jaxrul.workflows.scoring.filtering import run_filter
from tests.fleets import fleet_of

STEPS = UsualSteps(1.0, 0.25, 0.15, 0.15, jump=0.9, firsts=[-0.2, 0.2])
MODEL = jaxrul.Wiener(1.0, 0.05, 0.01, 0.1, direction="up", usual_steps=STEPS)
AGES = np.arange(40.0)


class Read:
    """One unit's likeliest hypothesis, after these departures from its straight wear."""

    def __init__(self, departures, model=MODEL, times=AGES, rates=True):
        noise = np.random.default_rng(0).normal(0, 0.05, len(AGES))
        values = departures(AGES + noise) if callable(departures) else AGES + noise + departures
        fleet = fleet_of(times[None], values[None])
        self.state = jaxrul.advance(model, fleet, anomalies=rates)
        scorer = jaxrul.Scorer(model, anomalies=rates)
        scoring = run_filter(scorer, fleet, scorer.init(1))[0]
        self.hypothesis = with_hypotheses(scoring, 1).hypotheses
        self.posterior = posterior(scoring)[0]
        self.level, self.drift = self.state.states[0].level[0], self.state.states[0].drift[0, 0]
        events = self.hypothesis.events
        found = {"outliers": events.outliers, "shifts": events.shifts, "renewals": events.renewals}
        found["changes"] = ~np.isnan(events.change_time)
        self.events = {name: round(float(count[0, 0])) for name, count in found.items() if count[0, 0] > 0.5}


def at(*places):
    return np.isin(AGES, places)


def after(place):
    return np.maximum(AGES - place, 0)


@pytest.mark.parametrize(
    ("departures", "events", "level", "drift"),
    [
        pytest.param(0.0, {}, 39, 1, id="wear"),
        pytest.param(5 * at(20), {"outliers": 1}, 39, 1, id="outlier"),
        pytest.param(5 * at(20, 21, 22, 23), {"outliers": 1}, 39, 1, id="run of outliers"),
        pytest.param(50 * at(20) - 80 * at(21) + 20 * at(22), {"outliers": 1}, 39, 1, id="erratic outliers"),
        pytest.param(-5 * (AGES >= 20), {"shifts": 1}, 34, 1, id="level shift"),
        pytest.param(
            9999 * at(19) + 5 * (AGES >= 20), {"outliers": 1, "shifts": 1}, 44, 1, id="outlier, then shift"
        ),
        pytest.param(-20 * (AGES >= 20), {"renewals": 1}, 19, 1, id="renewal"),
        pytest.param(-27 * (AGES >= 30), {"renewals": 1}, 12, 1, id="renewal by a part that starts higher"),
        pytest.param(after(25), {"changes": 1}, 53, 2, id="change point"),
        pytest.param(30 * after(36), {"changes": 1}, 129, 31, id="abrupt change point"),
        pytest.param(500 * at(0), {"outliers": 1}, 39, 1, id="false start"),
        pytest.param(lambda y: np.where(AGES < 15, -50.0, y), {"outliers": 1}, 39, 1, id="sensor not yet on"),
        pytest.param(300 * (AGES < 10), {"shifts": 1}, 39, 1, id="recalibration"),
        pytest.param(np.where(AGES < 20, 50.0, 30.0), {"renewals": 1}, 69, 1, id="renewal to its own start"),
    ],
)
def test_each_history_is_read_rightly(departures, events, level, drift):
    found = Read(departures)
    assert found.events == events
    assert found.level == pytest.approx(level, abs=0.2) and found.drift == pytest.approx(drift, rel=0.04)


def test_a_repeated_fault_code_never_comes_to_be_believed():
    found = Read(lambda y: np.where(AGES >= 30, 9999.0, y))
    assert found.posterior[OUTLIER] > 0.7


def test_one_reading_like_a_new_units_is_likelier_a_dropout():
    assert 0.6 < Read(-39 * at(39)).posterior[OUTLIER] < 0.8


def test_a_unit_that_has_had_outliers_is_likelier_to_have_another():
    first, fourth = (Read(5 * at(*earlier, 38, 39)).posterior[OUTLIER] for earlier in ((), (10, 20, 30)))
    assert first < 0.6 and fourth > 0.75


def test_the_first_reading_is_the_outlier_only_if_it_is_less_like_a_new_units():
    def two(first, second):
        return Read(lambda y: np.append([first, second], y[2:] * np.nan)).level

    assert two(500.0, 0.5) == pytest.approx(0.5) and two(0.0, 500.0) == pytest.approx(0.0)


def test_a_change_of_rate_that_no_one_reading_shows_is_found():
    found = Read(after(31), MODEL.replace(noise=1.0, drift_cov=1e-4))
    assert found.events == {"changes": 1} and found.drift == pytest.approx(2, rel=0.1)


def test_wear_that_slows_or_turns_back_is_a_change_point():
    for rate in (-2.0, 0.0, 0.3):
        found = Read((rate - 1) * after(20))
        assert found.events == {"changes": 1} and found.drift == pytest.approx(rate, abs=0.1)


def test_a_unit_on_standby_takes_up_the_fleets_rate():
    found = Read(after(30) - AGES, MODEL.replace(drift_cov=1.0))
    assert found.events == {"changes": 1} and found.drift == pytest.approx(1, rel=0.05)


def test_a_unit_that_stood_still_between_readings_is_not_renewed():
    assert "renewals" not in Read(0.0, times=AGES + 500 * (AGES >= 10)).events


def test_a_unit_that_grows_rough_has_few_outliers():
    rough = np.random.default_rng(1).normal(0, 1, len(AGES)) * np.linspace(0, 0.8, len(AGES))
    assert sum(Read(rough).events.values()) <= 2


def test_bursts_that_the_fleet_has_are_wear():
    model = MODEL.replace(diffusion=0.3, usual_steps=STEPS.replace(jump=9.0))
    burst = 4 * (AGES >= 20)
    assert Read(burst, model).events == {} and Read(burst, model.replace(usual_steps=STEPS)).events == {
        "shifts": 1
    }
    assert Read(-burst, model.replace(usual_steps=model.usual_steps.replace(setback=0.3))).events == {
        "shifts": 1
    }


def test_a_rate_of_zero_rules_an_anomaly_out():
    rates = jaxrul.AnomalyRates(change_point=0.0, renewal=0.0)
    assert not {"changes", "renewals"} & set(Read(after(30) - 20 * (AGES >= 20), rates=rates).events)


def test_a_rate_that_has_just_changed_may_change_again():
    recent, old = (Read(2 * after(since)).state for since in (33, 5))
    spreads = [
        jaxrul.predict(MODEL, state, 300.0).select("rul_q05", "rul_q50").row(0) for state in (recent, old)
    ]
    assert spreads[0][0] / spreads[0][1] < 0.75 < spreads[1][0] / spreads[1][1] < 0.9


def test_a_large_fleet_gets_the_same_table_from_the_screen_as_from_the_whole_filter():
    random, times = np.random.default_rng(5), np.tile(AGES[:20], (2600, 1))
    values = times * random.normal(1, 0.1, (2600, 1)) + random.normal(0, 0.1, times.shape)
    values += (random.random(times.shape) < 0.002) * random.normal(0, 2, times.shape)
    values[::97] += random.uniform(0, 0.3, (27, 1)) * after(12)[:20]
    fleet = fleet_of(times, values)
    screened, whole = (jaxrul.predict(MODEL, one, 60.0) for one in (fleet, jaxrul.advance(MODEL, fleet)))
    assert screened["note"].to_list() == whole["note"].to_list() and 50 < whole["note"].count() < 200
    np.testing.assert_allclose(screened[:, 1:8].to_numpy(), whole[:, 1:8].to_numpy(), rtol=1e-9, atol=1e-12)
