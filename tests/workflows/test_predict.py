import datetime
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import jaxrul
from jaxrul import Fleet, InputError, Wiener
from tests.fleets import ROOT, fleet_of, paths, readings_of, simulated

MODEL = Wiener(1.0, 0.4, 0.04, 0.3, direction="up")
COLUMNS = ["unit", "time", "level", "rul_q05", "rul_q50", "rul_q95", "p_failed", "p_never", "first_crossed"]


@pytest.mark.parametrize("failure", ["first-passage", "last-exit"])
def test_a_large_ragged_fleet_gives_the_kernels_answers(failure):
    times, values, _, _ = paths(0, units=700, readings=200)
    lengths = np.where(np.arange(700) % 100 == 0, 200, np.random.default_rng(0).integers(1, 17, 700))
    fleet = fleet_of(times, np.where(np.arange(200) < lengths[:, None], values, np.nan))
    table = jaxrul.predict(MODEL, fleet, 12.0, failure=failure, horizon=3.0, anomalies=False)
    state = jaxrul.kalman_filter(MODEL, readings_of(fleet))
    life = jaxrul.remaining_life(MODEL, state, 12.0, failure)
    assert table.columns == [*COLUMNS, "p_horizon", "note", "status"]
    expected = [
        state.time,
        state.level,
        *life.quantile(np.array([[0.05], [0.5], [0.95]])),
        life.p_failed,
        life.p_never,
    ]
    assert_allclose(table.select(COLUMNS[1:-1]).to_numpy().T, expected, rtol=1e-6, atol=1e-12)
    assert_allclose(table["p_horizon"], life.cdf(3.0), atol=1e-12)


def test_odd_units_each_get_their_row():
    units = ["back"] * 3 + ["improving"] * 3 + ["none", "one"] + ["stuck"] * 3
    values = [1, 11, 2, 5, 3, 1, np.nan, 4, 2, 2, 2]
    fleet = Fleet.from_arrays(units, [0, 1, 2, 0, 1, 2, 0, 5, 0, 1, 2], values)
    rows = {row["unit"]: row for row in jaxrul.predict(MODEL, fleet, 10.0).iter_rows(named=True)}
    assert rows["back"]["first_crossed"] == 1 and rows["back"]["p_failed"] < 0.01
    assert set(rows["none"].values()) == {"none", "in service", None}
    assert rows["one"]["rul_q50"] == pytest.approx(6, rel=0.05)
    assert "more slowly" in rows["improving"]["note"]
    never = dict(jaxrul.predict(MODEL, fleet, 10.0, anomalies=False).select("unit", "p_never").rows())
    assert never["improving"] > never["stuck"] > 0


def test_a_unit_that_box_cox_cannot_take_is_named_and_spoils_no_other():
    fleet = Fleet.from_arrays(["a", "a", "b", "b"], [0, 1, 0, 1], [1, 2, 1, -2])
    with pytest.warns(UserWarning, match="unit b. Box-Cox"):
        table = jaxrul.predict(Wiener(1.0, 0.1, box_cox=0.0), fleet, 10.0)
    assert table["level"].to_list() == [pytest.approx(2), None]
    assert table["rul_q50"].to_list() == [pytest.approx(np.log(5), rel=0.01), None]


def dated(days, **options):
    """Two units read daily, the second from day 3 to day 8 only."""
    rows = [(u, d) for u in "ab" for d in days if u == "a" or 3 <= d <= 8]
    dates = [datetime.date(2024, 1, 1) + datetime.timedelta(d) for _, d in rows]
    return Fleet.from_arrays([u for u, _ in rows], dates, [d + np.sin(d) for _, d in rows], **options)


def test_as_of_counts_every_life_from_one_date():
    fleet, model = dated(range(14)), MODEL.replace(time_unit="days")
    own = jaxrul.predict(model, fleet.until([10, 10]), 12.0, horizon=2.0)
    restated = jaxrul.predict(model, fleet, 12.0, as_of="2024-01-11")
    assert restated["date"].to_list() == [datetime.date(2024, 1, 11)] * 2
    assert_allclose(restated["rul_q50"], own["rul_q50"].to_numpy() - [0, 2])
    assert_allclose(restated["p_failed"], [own["p_failed"][0], own["p_horizon"][1]])
    assert restated["date_q50"].to_list() == own["date_q50"].to_list()


def test_thresholds_may_come_from_a_column():
    times, values, _, _ = paths(0)
    limits = np.arange(12) + 25.0
    by_column = jaxrul.predict(MODEL, fleet_of(times, values, threshold=np.repeat(limits, 16)))
    assert_frame_equal(by_column, jaxrul.predict(MODEL, fleet_of(times, values), limits))
    assert by_column["rul_q50"][3] == jaxrul.predict(MODEL, fleet_of(times, values), 28.0)["rul_q50"][3]


def test_later_batches_never_flip_the_direction():
    assert jaxrul.predict(MODEL, simulated(0, drift=-1.0), -5.0)["p_failed"].max() < 0.01


@pytest.mark.parametrize(
    "model", [MODEL, jaxrul.Mixture([MODEL, MODEL.replace(drift=1.2)], [0.4, 0.6])], ids=type
)
def test_a_history_in_overlapping_batches_gives_the_answer_of_one_run(model, tmp_path):
    state = None
    for days in (range(3), range(2, 7), range(7, 10), range(10, 14)):
        state = jaxrul.advance(model, dated(days), state, threshold=7.0)
        assert any("skipped" in note for note in state.notes) == (days.start == 2)
        jaxrul.save_state(state, tmp_path / "state.parquet")
        state = jaxrul.load_state(tmp_path / "state.parquet", model)
    assert_frame_equal(
        jaxrul.predict(model, state, 7.0), jaxrul.predict(model, dated(range(14)), 7.0), rel_tol=1e-9
    )


def test_a_replaced_unit_starts_afresh():
    state = jaxrul.advance(MODEL, dated(range(6)), threshold=4.0)
    state = jaxrul.advance(MODEL, dated(range(6, 8)), state, threshold=4.0, restart=["b"])
    table = jaxrul.predict(MODEL, state, 4.0)
    assert_frame_equal(table[1].drop("note"), jaxrul.predict(MODEL, dated(range(6, 8)), 4.0)[1].drop("note"))
    assert table["note"][1].startswith("renewed on 2024-01-07")
    assert table["time"][0] == 7
    with pytest.raises(InputError, match="no such unit"):
        jaxrul.advance(MODEL, dated(range(8, 9)), state, restart=["c"])


def one_unit(times, values, **options):
    return Fleet.from_arrays("A", times, values, **options)


def test_trying_another_threshold_loses_no_crossing():
    def batch(start, end):
        return one_unit(np.arange(start, end), np.arange(start, end) / 10 + 0.01)

    state = jaxrul.advance(MODEL, batch(0, 90), threshold=5.0, anomalies=False)
    state = jaxrul.advance(MODEL, batch(90, 150), state, threshold=10.0, anomalies=False)
    assert "another threshold" in state.notes[-1]
    state = jaxrul.advance(MODEL, one_unit([150], [4.0]), state, threshold=10.0, anomalies=False)
    assert [jaxrul.predict(MODEL, state, limit)["first_crossed"][0] for limit in (5.0, 10.0)] == [50, 100]
    assert not state.notes


def test_a_reading_that_the_model_cannot_take_is_reported_and_can_be_corrected():
    model = Wiener(1.0, 0.1, box_cox=0.0)
    state = jaxrul.advance(model, one_unit([0, 1], [1.0, 2.0]))
    state = jaxrul.advance(model, one_unit([2], [-999.0]), state)
    assert "outlier" in jaxrul.predict(model, state, 9.0)["note"][0]
    state = jaxrul.advance(model, one_unit([2], [5.0]), state)
    assert jaxrul.predict(model, state, 9.0)["level"][0] == pytest.approx(5)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({"installed": "2024-01-01"}, {"installed": "2024-01-05"}, "installation date of unit A"),
        ({"covariates": {"load": 1.0}}, {"covariates": {"load": 2.0}}, "'load' changes.*--restart"),
        ({"time_zone": "America/Los_Angeles"}, {}, "--time-zone"),
    ],
)
def test_a_batch_that_contradicts_the_state_is_refused(before, after, message):
    model = (
        MODEL.replace(effect=jaxrul.LogLinear(["load"], [0.5], [1.0])) if "covariates" in before else MODEL
    )
    state = jaxrul.advance(model, one_unit(["2024-01-02 10:00", "2024-01-09 10:00"], [1, 8], **before))
    with pytest.raises(InputError, match=message):
        jaxrul.advance(model, one_unit(["2024-01-11 10:00"], [1], **after), state)


def test_the_failure_count_is_poisson_binomial():
    p = np.random.default_rng(0).random(37)
    count = jaxrul.expected_failures(pl.DataFrame({"p_horizon": p, "p_failed": p / 2}))
    law = stats.poisson_binom(p)
    assert_allclose(count.probabilities, law.pmf(np.arange(38)), atol=1e-13)
    assert (count.low, count.high, count.expected) == (*law.ppf([0.05, 0.95]), pytest.approx(law.mean()))


def test_observed_lives():
    fleet = fleet_of(
        np.tile(np.arange(5.0), (3, 1)), np.array([[0, 4, 0, 1, 3], [0, 4, 4, 1, 1], [0, 1, 1, 1, 1.0]])
    )
    assert jaxrul.observed_lives(fleet, 2.0).rows() == [(0, 0.5, 3.5), (1, 0.5, None), (2, None, None)]
    assert jaxrul.observed_lives(fleet, 2.0, interpolate=False).row(0) == (0, 1.0, 4.0)


@pytest.mark.parametrize("library", ["polars", "pandas", "arrow"])
def test_tables_come_back_as_they_went_in(library):
    def convert(frame):
        return frame if library == "polars" else getattr(frame, f"to_{library}")()

    fleet = simulated(0)
    whole, empty = (jaxrul.predict_table(convert(fleet.to_frame().head(n)), MODEL, 30.0) for n in (999, 0))
    assert type(whole) is type(empty) is type(convert(fleet.to_frame()))
    assert_frame_equal(pl.DataFrame(whole), jaxrul.predict(MODEL, fleet, 30.0))
    assert pl.DataFrame(empty).schema == pl.DataFrame(whole).schema


RENAMED = {
    "": "",
    "wrong readings left out at 3": "outlier left out at 3",
    "level stepped by -5.86 at 4": "level shift: stepped by -5.86 at 4",
    "began to wear faster than the model expects at 63: the life allows for it": "change point at 6",
}


@pytest.mark.parametrize(
    ("sample", "threshold"),
    [
        ("2/auto", 14.0),
        ("2/stress", 5.0),
        ("2/gamma", 40.0),
        ("2/limit", None),
        ("2/season", 88.0),
        ("3/young", 30.0),
    ],
)
def test_files_of_later_format_versions_still_open(sample, threshold, tmp_path):
    version, name = sample.split("/")
    folder = ROOT / "tests" / "saved" / version
    model = jaxrul.load(folder / f"{name}.json")
    jaxrul.save(model, tmp_path / "again.json")
    saved, again = (
        json.loads(path.read_text()) for path in (folder / f"{name}.json", tmp_path / "again.json")
    )
    assert saved["version"] == int(version) and again["model"] == saved["model"]
    table = jaxrul.predict(model, jaxrul.load_state(folder / f"{name}.parquet", model), threshold)
    expected = pl.read_csv(folder / f"{name}.csv")
    for old, new in zip(expected["note"].fill_null(""), table["note"].fill_null(""), strict=True):
        assert new.startswith(RENAMED[old]) and bool(old) == bool(new)
    # The filter estimates a change point afresh, from the few readings that the file kept.
    changed = table["note"].fill_null("").str.starts_with("change point")
    assert_allclose(table["rul_q50"].filter(changed), expected["rul_q50"].filter(changed), rtol=0.25)
    table, expected = table.filter(~changed), expected.filter(~changed)
    assert_allclose(table.select("time", "level"), expected.select("time", "level"), rtol=1e-9)
    if name == "season":  # Those lives were of the wear alone. They now end in the first trough beyond it.
        depth = -model.season(np.arange(366.0)).min()
        rate = (table["level"] - threshold) / expected["rul_q50"]
        later = table["rul_q50"] - (expected["rul_q50"] - depth / rate)
        assert later.is_between(0, 366).all()
    else:
        assert_allclose(table["rul_q50"], expected["rul_q50"], rtol=2e-3)


def test_files_of_format_version_1_still_open():
    folder = ROOT / "tests" / "saved" / "1"
    model = jaxrul.load(folder / "model.json")
    state = jaxrul.load_state(folder / "state.parquet", model)
    document = json.loads((folder / "model.json").read_text())["model"]["members"][1]
    assert model.members[1].drift_cov.tolist() == document["drift_cov"]
    expected = pl.read_csv(folder / "lives.csv")
    table = jaxrul.predict(model, state, 30.0)
    assert table["unit"].to_list() == expected["unit"].to_list()
    assert_allclose(table.select("time", "level"), expected.select("time", "level"), rtol=1e-12)
    assert_allclose(table["rul_q50"], expected["rul_q50"], rtol=2e-3)
