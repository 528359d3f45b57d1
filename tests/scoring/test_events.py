"""Declared events, calibrations as found and as left, and each unit's status."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError
from jaxrul.workflows.data.adjustments import until_adjusted
from jaxrul.workflows.tables import batches
from tests.scoring.test_daily import BASE, FIELD, MODEL, SAVED, dated, life

unit, time, value = pl.col("unit"), pl.col("time"), pl.col("value")
LIVES = pl.col("^rul_q.*$")


def events(*rows):
    return pl.DataFrame(rows, ["unit", "time", "event"], orient="row")


def table(rows, declared=None, model=MODEL, **options):
    return jaxrul.predict(model, Fleet.from_frame(rows, events=declared), 10.0, **options)


def later(rows, by):
    return rows.with_columns(time + by)


def test_a_unit_that_fell_silent_is_not_worn_on(predict):
    rows = pl.read_csv(FIELD / "retired.csv")
    flags = "--threshold", 10, "--model", FIELD / "dated_model.json", "--horizon", 1000
    found = predict([rows], *flags, "--as-of", "2026-02-23")
    assert found["status"].to_list() == ["silent"] + ["in service"] * 11
    assert found["level"][0] == pytest.approx(2.56, abs=0.15) and found["date"][0] == date(2025, 4, 14)
    assert found["rul_q50"][0] is None
    assert jaxrul.expected_failures(found).expected == pytest.approx(11, abs=0.01)
    assert predict([rows], *flags)["status"][0] == "silent"
    assert set(predict([rows], *flags, "--as-of", "2025-05-05")["status"]) == {"in service"}


def test_neither_a_young_unit_nor_one_that_is_seldom_read_is_silent():
    assert set(table(BASE.filter((unit != "u0") | (time < 9)))["status"]) == {"in service"}
    seldom = BASE.filter((unit != "u0") | (time % 20 == 0))
    assert set(table(seldom, as_of=200)["status"]) == {"in service"}


def test_a_part_that_was_taken_out_leaves_its_system(predict):
    rows = pl.read_csv(FIELD / "system_removed.csv")
    flags = *SAVED, "--system", "pack"
    rest = predict([rows.filter(unit != "u0")], *flags)
    events(("u0", 58, "removed")).write_csv("events.csv")
    for more, word in (((), "silent"), (("--events", "events.csv"), "removed")):
        found = predict([rows], *flags, *more)
        assert_frame_equal(found.drop("note"), rest.drop("note"), rel_tol=1e-3)
        assert f"u0: {word}, so it is left out" in found["note"][0]
    assert found["rul_q50"][0] == pytest.approx(30, rel=0.15)


def test_rows_as_found_and_as_left_are_adjustments(predict):
    rows = pl.read_csv(FIELD / "as_found_as_left.csv")
    flags = "--threshold=-0.5:0.5", "--unit", "instrument", "--kind", "linear"
    found = predict([rows], *flags)
    np.testing.assert_allclose(found["rul_q50"], [1046, 794, 1182, 565, 1123, 1052, 829, 694], rtol=0.15)
    assert_frame_equal(predict([rows.reverse()], *flags), found)
    rows.select("instrument", "date", event=pl.lit("Adjusted")).write_csv("events.csv")
    assert_frame_equal(predict([rows.drop("stage")], *flags, "--events", "events.csv"), found)


@pytest.mark.parametrize("pair", [False, True])
def test_an_adjusted_units_rate_is_that_of_a_dense_gaussian_with_two_unknown_levels(pair):
    model = jaxrul.Wiener(0.1, 0.05, 1e-3, 0.03, direction="up")
    rows = life(12, step=1.0)
    rows = pl.concat([rows[:7], rows[7 - pair :].with_columns(value - 0.4)])
    times, values = rows["time"].to_numpy(), rows["value"].to_numpy()
    steps = np.delete(np.diff(np.eye(len(times)), axis=0), 6, axis=0)
    covariance = steps @ (0.05**2 * np.minimum.outer(times, times) + 0.03**2 * np.eye(len(times))) @ steps.T
    weights = np.linalg.solve(covariance, steps @ times)
    rate = (0.1 / 1e-3 + weights @ steps @ values) / (1 / 1e-3 + weights @ steps @ times)

    found = table(rows, events(("A", 6.0 if pair else 6.5, "adjusted")), model, history=True)
    assert found["rate"][-1] == pytest.approx(rate, rel=0.01)
    assert found["level"][7] == values[7] and found["note"].is_null().all()


def test_a_fit_takes_no_adjustment_for_wear():
    lowered = BASE.with_columns(value - 0.2 * (time // 10))  # Too little for an anomaly.
    declared = events(
        *((f"u{label}", age - 0.5, "adjusted") for label in range(12) for age in range(10, 60, 10))
    )
    fit = jaxrul.fit(Fleet.from_frame(lowered, events=declared), "linear")
    assert fit.model.drift == pytest.approx(
        jaxrul.fit(Fleet.from_frame(BASE), "linear").model.drift, rel=0.02
    )


@pytest.mark.parametrize("clock", ["goes on", "restarts", "dates"])
def test_each_event_has_its_effect(clock):
    old, new = life(40), life(2, 1)
    rows = pl.concat([old, new if clock == "restarts" else later(new, 10.5)])
    log = events(("A", 10.0, "failed"), ("A", 10.5, "replaced"))
    model = MODEL
    if clock == "dates":
        old, new, rows, log = map(dated, (old, new, rows, log))
        model = MODEL.replace(time_unit="days")

    failed = table(old, log[:1], model).row(0, named=True)
    assert (failed["status"], failed["p_failed"], failed["rul_q95"]) == ("failed", 1, 0)
    removed = table(old, log[:1].with_columns(event=pl.lit("removed")), model).row(0, named=True)
    assert (removed["status"], removed["rul_q50"], removed["p_failed"]) == ("removed", None, None)
    assert removed["level"] == failed["level"]
    unread = table(old, log, model)
    assert unread["status"][0] == "in service" and unread["time"][0] == 0
    assert unread["rul_q50"][0] == pytest.approx(table(new[:1], None, model)["rul_q50"][0], rel=0.02)
    assert_frame_equal(
        table(rows, log, model).select("time", LIVES), table(new, None, model).select("time", LIVES)
    )

    lives = Fleet.from_frame(rows, events=log).earlier
    assert lives.removed / lives.failed == pytest.approx([1.05]) and lives.lengths.tolist() == [40]
    if clock != "restarts":
        assert table(rows, log, model)["note"][0] is None and "renewed" in unread["note"][0]
        assert_frame_equal(
            table(rows, log, model, as_of=log["time"][0]), table(old, log[:1], model, as_of=log["time"][0])
        )
        assert_frame_equal(table(rows, log, model, as_of=old["time"][30]), table(old[:31], None, model))


def test_a_backtest_takes_a_failure_after_an_adjustment_for_a_censored_life():
    rows = pl.concat([life(40), later(life(9, 1), 10.5)])
    log = events(
        ("A", 5.1, "adjusted"), ("A", 10.0, "failed"), ("A", 10.5, "replaced"), ("A", 13.0, "failed")
    )
    fleet = until_adjusted(Fleet.from_frame(rows, events=log))
    assert np.isnan(fleet.earlier.failed[0]) and fleet.earlier.times[-1] == 5
    assert fleet.failed[0] == 2.5 and fleet.lengths[0] == 9


def test_a_reading_at_a_replacement_goes_to_the_part_that_it_is_like():
    log = events(("A", 10.0, "replaced"))
    new = later(life(5, 1), 10.0)
    for parts, lengths in (
        ((life(41), new[1:]), (41, 4)),
        ((life(40), new), (40, 5)),
        ((life(41), new), (41, 5)),
    ):
        fleet = Fleet.from_frame(pl.concat(parts), events=log)
        assert (fleet.earlier.lengths[0], fleet.lengths[0]) == lengths


def test_events_may_be_given_to_the_reader_the_state_or_the_question(tmp_path):
    rows = BASE.with_columns(value - 3 * (unit == "u1") * (time > 40))
    log = events(("u0", 59.5, "removed"), ("u1", 40.5, "adjusted"), ("u2", 60.0, "replaced"))
    log.write_csv(path := tmp_path / "events.csv")
    fleet = Fleet.from_frame(rows)
    expected = table(rows, log)
    for found in (
        jaxrul.predict(MODEL, fleet, 10.0, events=path),
        jaxrul.predict(MODEL, jaxrul.advance(MODEL, fleet, events=path), 10.0),
        jaxrul.predict(MODEL, jaxrul.advance(MODEL, fleet), 10.0, events=log),
        jaxrul.predict(MODEL, jaxrul.advance(MODEL, Fleet.from_frame(rows, events=log).until(99)), 10.0),
        jaxrul.predict_table(rows, MODEL, 10.0, events=log),
    ):
        assert_frame_equal(found, expected)


@pytest.mark.parametrize("count", [50, 200])
def test_an_event_among_settled_readings_is_applied_unless_some_are_forgotten(count):
    rows = pl.concat([life(10), later(life(count, 1), 2.5)])
    log = events(("A", 2.3, "failed"), ("A", 2.4, "replaced"))
    state = jaxrul.advance(MODEL, Fleet.from_frame(rows))
    found = jaxrul.advance(MODEL, Fleet.from_frame(rows[-1], events=None), state, events=log)
    if count == 50:
        return assert_frame_equal(jaxrul.predict(MODEL, found, 10.0), table(rows, log))
    with pytest.warns(UserWarning, match="Could not apply 1 event of 'A'"):
        found = jaxrul.predict(MODEL, found, 10.0)
    assert_frame_equal(found.drop("note"), table(rows).drop("note"))
    assert "too late" in found["note"][0]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("u1,5,adjusted\nu99,5,failed", "row 3: there is no unit 'u99'"),
        (
            "u1,50,failed\nu1,40,removed",
            "row 2: the events of unit 'u1' are out of order: 'failed' follows 'removed'",
        ),
        ("u1,40,failed\nu1,50,failed", "row 3: .* out of order"),
        ("u1,-5,removed", "row 2: .* before every reading"),
        ("u1,5,adjusted\nu1,6,mended", "row 3, column 'event': 'mended' is not one of"),
        ("u1,2024-01-31,failed", "row 2, column 'time': .* are numbers"),
        ("u1,5,adjusted\nu1,,failed", "row 3, column 'time': the cell is empty"),
    ],
)
def test_a_wrong_event_is_refused_with_its_row(tmp_path, lines, message):
    (tmp_path / "events.csv").write_text(f"unit,time,event\n{lines}\n")
    with pytest.raises(InputError, match=message):
        jaxrul.read_fleet(FIELD / "base.csv", events=tmp_path / "events.csv")


def test_a_log_as_a_spreadsheet_saves_it_or_with_no_event_yet(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("Work orders;;\nEvent;Asset ID;Hours\n;;\n FAILED ;u1;59,5\n")
    assert jaxrul.read_fleet(FIELD / "base.csv", events=path).failed[1] == 59.5
    path.write_text("unit,time,event\n")
    assert jaxrul.read_fleet(FIELD / "base.csv", events=path).failed is None


def test_a_large_fleet_takes_its_events_in_batches(predict, monkeypatch):
    log = events(("u0", 59.5, "removed"), ("u7", 40.5, "adjusted"), ("u11", 60.0, "replaced"))
    log.write_csv("events.csv")
    whole = predict([BASE], *SAVED, "--events", "events.csv")
    monkeypatch.setattr(batches, "ROWS", 100)
    assert_frame_equal(predict([BASE], *SAVED, "--events", "events.csv"), whole)
    log.with_columns(unit.replace("u7", "u77")).write_csv("events.csv")
    with pytest.raises(AssertionError, match="row 3: there is no unit 'u77'"):
        predict([BASE], *SAVED, "--events", "events.csv")
