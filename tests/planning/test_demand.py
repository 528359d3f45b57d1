"""Demand, against SciPy's laws and renewals that are drawn in NumPy."""

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import jaxrul
from jaxrul.edges.files.writing import write_table
from jaxrul.kernels.processes.hazard import Hazard
from jaxrul.kernels.processes.service import FitSize
from jaxrul.kernels.simulation.renewals import Endings
from jaxrul.workflows.decisions import futures
from jaxrul.workflows.tables import batches
from tests.fleets import ROOT, fleet_of

MODEL = jaxrul.Wiener(0.2, 0.15, direction="up")
LEVELS = np.linspace(0.5, 9.0, 40)


def worn(levels, **options):
    levels = np.multiply.outer(levels, [0, 0.5, 1])
    return fleet_of(levels / 0.2, levels, **options)


def passage(distance):
    return stats.invgauss(0.15**2 / (0.2 * distance), scale=(distance / 0.15) ** 2)


def renewals(levels, horizons, first_wait=np.inf, wait=np.inf, hazard=1e-12, draws=4000):
    """For each draw and horizon, the parts that are needed; and the mean number of those that are planned."""
    rng = np.random.default_rng(0)
    time = np.zeros((draws, len(levels)))
    counts = np.zeros((2, draws, len(horizons)))
    while time.min() < max(horizons):
        life = np.minimum(passage(10 - levels).rvs(time.shape, rng), rng.exponential(1 / hazard, time.shape))
        time += np.minimum(life, first_wait)
        within = time[..., None] <= horizons
        counts += [within.sum(axis=1), (within & (life > first_wait)[..., None]).sum(axis=1)]
        levels = 0 * levels
        first_wait = wait
    return counts[0], counts[1].mean(axis=0)


def assert_like(table, counts):
    """To four standard errors, and a part in a hundred for the knots."""
    sd = counts.std(axis=0)
    assert np.all(
        np.abs(table["expected"].to_numpy() - counts.mean(axis=0))
        < 4 * sd / 2000**0.5 + 0.01 * counts.mean(axis=0)
    )
    points = np.quantile(counts, [0.05, 0.5, 0.95], axis=0).T
    assert np.all(np.abs(table.select("low", "median", "high").to_numpy() - points) <= 1 + 0.3 * sd[:, None])


def test_failed_parts_are_replaced_and_fail_again():
    horizons = [120.0, 10.0, 60.0]
    table = jaxrul.demand(MODEL, worn(LEVELS), 10.0, horizons)
    assert table.columns == ["horizon", "expected", "low", "median", "high"]
    assert table["horizon"].to_list() == horizons and table["low"][0] > 2 * len(LEVELS)
    assert_like(table, renewals(LEVELS, horizons)[0])


def test_planned_replacements_count_too():
    waits = jaxrul.predict(MODEL, worn(LEVELS), 10.0, cost_ratio=4)["replace_in"].to_numpy()
    wait = jaxrul.predict(MODEL, jaxrul.Fleet.from_arrays(0, [0.0], [0.0]), 10.0, cost_ratio=4)["replace_in"][
        0
    ]
    table = jaxrul.demand(MODEL, worn(LEVELS), 10.0, [20.0, 70.0], cost_ratio=4)
    counts, planned = renewals(LEVELS, [20.0, 70.0], waits, wait)
    assert_like(table, counts)
    np.testing.assert_allclose(table["planned"], planned, rtol=0.02)
    np.testing.assert_allclose(table["planned"] + table["failures"], table["expected"])


def test_the_error_of_a_hazard_is_shared():
    hazard = Hazard(0.01, 0.0, 0.0, 50.0, 0.0, 10.0, failures=1e9)
    table = jaxrul.demand(MODEL.replace(hazard=hazard), worn(LEVELS), 10.0, [10.0, 60.0])
    assert_like(table, renewals(LEVELS, [10.0, 60.0], hazard=0.01)[0])
    # Far from the limit, the count is Poisson with a gamma rate, which is negative binomial.
    vague = MODEL.replace(hazard=hazard.replace(rate=0.002, failures=3.0))
    row = jaxrul.demand(vague, worn(np.full(400, 0.5)), 10.0, 20.0).row(0)
    law = stats.nbinom(3, 3 / (3 + 400 * 0.002 * 20))
    np.testing.assert_allclose(row[1:], [law.mean(), *law.ppf([0.05, 0.5, 0.95])], rtol=0.05, atol=1)


def test_the_error_of_a_fit_is_shared():
    fleet = worn(np.full(400, 1e-6))
    row = jaxrul.demand(MODEL.replace(fit_size=FitSize(9.0)), fleet, 10.0, passage(10.0).median()).row(0)
    # The share that fails is Φ(z·√(ρ/(1 − ρ))) with ρ = 1/10, and chance adds a little to its spread.
    np.testing.assert_allclose(
        row[2:], 400 * stats.norm.cdf(stats.norm.ppf([0.05, 0.5, 0.95]) / 3), rtol=0.03
    )


@pytest.mark.parametrize("horizon", [2.6, 60.0])
def test_a_pooled_fleet_has_the_count_of_its_units(monkeypatch, horizon):
    monkeypatch.setattr(futures, "_POSITIONS", 64)
    levels = np.linspace(0.5, 9.0, 400)
    table = jaxrul.demand(MODEL, worn(levels), 10.0, horizon)
    assert_like(table, renewals(levels, [horizon], draws=2000)[0])


def test_replacements_follow_the_schedule():
    model = MODEL.replace(exposure=jaxrul.LogLinear(["load"], [np.log(3)], [0.0]))
    fleet = worn(LEVELS, covariates={"load": 0.0})
    schedule = pl.DataFrame({"unit": range(40), "time": LEVELS / 0.2 + 10, "load": 1.0})
    table = jaxrul.demand(model, fleet, 10.0, [10.0, 40.0], schedule=schedule)
    assert_like(table, renewals(LEVELS, [10.0, 100.0])[0])


def test_the_error_of_a_rate_factor_is_shared():
    # Lives with a log sd of 0.2, of which 0.1 is common: the share failed by the median is Φ(z/√3).
    times = np.tile([0.0, 0.8, 1.0], (400, 1))
    ended = stats.lognorm(0.2).cdf(times)
    law = Endings(times, ended, 0 * ended, 0 * ended, 0 * ended, np.zeros(400))
    drawn = futures.draw_futures(MODEL, lambda _: law, None, np.array([2]), 4000, 0, rate_error=0.1)
    found = drawn.summary(drawn.parts)
    shares = stats.norm.cdf(stats.norm.ppf([0.05, 0.95]) / 3**0.5)
    np.testing.assert_allclose([found["low"][0], found["high"][0]], 400 * shares, atol=5)


def test_only_units_in_service_count():
    events = pl.DataFrame({"unit": [38, 39], "time": [44.0, 45.0], "event": ["removed", "failed"]})
    table = jaxrul.demand(MODEL, worn(LEVELS), 10.0, [10.0, 60.0], events=events)
    assert_like(table, renewals(LEVELS[:38], [10.0, 60.0])[0])


def test_a_unit_past_the_limit_is_no_failure_from_now_on(run):
    worn(np.append(LEVELS[:5], 11.0)).to_frame().write_csv("fleet.csv")
    jaxrul.save(MODEL, "model.json")
    table, notes = run("demand", "fleet.csv", "--threshold", 10, "--model", "model.json", "--horizon", "0,5")
    assert table["high"].to_list() == [0, 0] and "1 unit past the limit" in notes


def test_a_state_and_batches_give_the_demand_of_the_whole(run, monkeypatch):
    rows = worn(LEVELS).to_frame()
    rows.write_csv("whole.csv")
    jaxrul.save(MODEL, "model.json")
    flags = "--threshold", 10, "--model", "model.json", "--horizon", "10,60"
    whole = run("demand", "whole.csv", *flags)[0]
    for part in rows.sort("time").iter_slices(50):
        part.write_csv("part.csv")
        table = run("demand", "part.csv", *flags, "--state", "state.parquet")[0]
    assert_frame_equal(table, whole)
    monkeypatch.setattr(batches, "ROWS", 30)
    assert_like(run("demand", "whole.csv", *flags)[0], renewals(LEVELS, [10.0, 60.0])[0])
    assert run("predict", "whole.csv", *flags)[1].count("of 40 units to have failed") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give --horizon"),
        ({"horizon": -1}, "at least 0"),
        ({"horizon": 5, "futures": 0}, "number of futures"),
        ({"horizon": 1e6}, "Give a nearer one"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(jaxrul.InputError, match=message):
        jaxrul.demand(MODEL, worn(LEVELS), 10.0, **options)


def test_a_doubt_about_a_young_fleet_is_not_tossed_for_each_unit():
    fleet = jaxrul.read_fleet(ROOT / "tests" / "field" / "young_100.csv")
    model = jaxrul.fit(fleet, threshold=10.0).model
    row = jaxrul.demand(model, fleet, 10.0, 40.0).row(0, named=True)
    count = jaxrul.expected_failures(jaxrul.predict(model, fleet, 10.0, horizon=40.0))
    assert row["low"] == count.low == 0 and max(row["median"], count.median) <= 2
    assert count.probabilities @ np.arange(101) == pytest.approx(count.expected, rel=0.02)


def test_a_workbook_has_the_most_urgent_first_and_labels_as_text(run):
    labels = ["007", "=1+1", "{=A1}", "https://example.org", "1E5"]
    rows = worn(LEVELS[:5]).to_frame()
    rows.with_columns(pl.col("unit").replace_strict(range(5), labels)).write_csv("fleet.csv")
    jaxrul.save(MODEL, "model.json")
    run("predict", "fleet.csv", "--threshold", 10, "--model", "model.json", "--out", "lives.xlsx")
    cells = openpyxl.load_workbook("lives.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in cells] == [
        (label, "s", None) for label in reversed(labels)
    ]
    write_table(pl.DataFrame({"unit": [10**17 + 1], "life": [np.inf], "note": [None]}), "odd.xlsx")
    assert list(openpyxl.load_workbook("odd.xlsx").active.values)[1] == (str(10**17 + 1), "inf", None)
