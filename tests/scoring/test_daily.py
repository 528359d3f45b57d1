"""The daily job destroys nothing on a guess, and says what it could not apply."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError
from tests.fleets import ROOT

FIELD = ROOT / "tests" / "field"
BASE = pl.read_csv(FIELD / "base.csv")
SAVED = "--threshold", 10, "--model", FIELD / "base_model.json"
DAILY = *SAVED, "--state", "state.parquet"
MODEL = jaxrul.load(FIELD / "base_model.json")
unit, time, value = pl.col("unit"), pl.col("time"), pl.col("value")


def life(count, seed=0, step=0.25):
    wear = 0.1 * step * np.arange(count) + np.random.default_rng(seed).normal(0, 0.03, count)
    return pl.DataFrame({"unit": "A", "time": step * np.arange(count), "value": wear.round(4)})


def in_turn(*batches, model=MODEL, **options):
    state = None
    for batch in batches:
        state = jaxrul.advance(model, Fleet.from_frame(batch, **options), state, threshold=10.0)
    return jaxrul.predict(model, state, 10.0)


def at_once(*batches, model=MODEL, **options):
    return jaxrul.predict(model, Fleet.from_frame(pl.concat(batches), **options), 10.0)


def test_a_mistyped_year_does_not_advance_the_clock(predict):
    flags = "--threshold", 10, "--model", FIELD / "dated_model.json"
    batches = [pl.read_csv(FIELD / f"typo_{place}.csv") for place in (1, 2, 3)]
    first, second, third = (predict([batch], *flags, "--state", "state.parquet") for batch in batches)
    assert second["date"][0] == first["date"][0] and "far later" in second["note"][0]
    assert_frame_equal(third, predict([pl.concat(batches)], *flags))
    assert third["rul_q50"][0] == pytest.approx(260, rel=0.02) and "left out" in third["note"][0]


def test_a_late_reading_after_a_long_gap_counts_if_its_wear_fits():
    others = BASE.filter(unit != "u0", time < 20)
    rows = pl.concat([BASE.filter(unit == "u0", (time < 20) | (time == 59)), others])
    assert at_once(rows).row(0, named=True)["time"] == 59


def test_a_corrected_last_reading_takes_effect_and_stays(predict):
    wrong = BASE.with_columns(value - 0.7 * ((unit == "u0") & (time == 59)))
    predict([wrong], *DAILY)
    right = predict([BASE], *SAVED)
    assert_frame_equal(predict([BASE], *DAILY), right)
    assert_frame_equal(predict([wrong], *DAILY), right)


def test_a_value_that_comes_back_after_its_correction_is_warned_of():
    rows = life(40)
    with pytest.warns(UserWarning, match="1 reading of 'A' that an earlier batch had corrected"):
        in_turn(rows, rows.tail(1).with_columns(value + 0.01), rows.tail(1))


def test_an_export_that_is_sent_again_after_a_restart_changes_nothing(predict):
    predict([BASE], *DAILY)
    restarted = predict([pl.read_csv(FIELD / "restart_new.csv")], *DAILY, "--restart", "u0")
    assert restarted["rul_q50"][0] == pytest.approx(94.9, rel=0.01)
    assert_frame_equal(predict([BASE], *DAILY), restarted)


@pytest.mark.parametrize(
    "rows",
    [slice(1, 2), slice(1, 10), slice(0, 200), slice(60, 200), slice(20, 50), slice(70, 90), slice(199, 200)],
)
def test_rows_that_were_seen_before_change_nothing(rows):
    assert_frame_equal(in_turn(life(200), life(200)[rows]), at_once(life(200)))


def test_one_young_row_is_no_renewal_and_is_warned_of():
    with pytest.warns(UserWarning, match="young age"):
        table = in_turn(life(200), life(200).head(1).with_columns(value + 0.01))
    assert_frame_equal(table, at_once(life(200)))


@pytest.mark.filterwarnings("ignore:The last rows")
@pytest.mark.parametrize("cuts", [(195, 206), (200, 201, 202, 203), (201,)])
def test_a_meter_restart_keeps_the_old_life_until_it_is_confirmed(cuts):
    rows = pl.concat([life(200), life(20, 1)])
    edges = [0, *cuts, rows.height]
    batches = [rows[start:end] for start, end in zip(edges, edges[1:], strict=False)]
    assert_frame_equal(in_turn(*batches), at_once(rows))
    waiting = in_turn(rows[:200], rows[200:202])
    assert (
        waiting["rul_q50"][0] == pytest.approx(at_once(life(200))["rul_q50"][0])
        and "young" in waiting["note"][0]
    )


def with_a_late_row(row):
    rows = life(200)
    return rows.filter(pl.int_range(pl.len()) != row), rows[row]


def test_a_late_row_among_those_kept_is_applied():
    assert_frame_equal(in_turn(*with_a_late_row(190)), at_once(life(200)))


def test_an_older_late_row_is_reported_on_its_units_row():
    old = with_a_late_row(100)
    with pytest.warns(UserWarning, match="Could not apply 1 reading of 'A'"):
        assert "too late" in in_turn(*old)["note"][0]
    assert in_turn(*old, life(201).tail(1))["note"][0] is None


@pytest.mark.parametrize("row", [100, 900])
def test_a_late_or_corrected_row_is_found_within_an_export_that_is_sent_again(row):
    rows = life(1000)
    others = rows.filter(pl.int_range(pl.len()) != row)
    with pytest.warns(UserWarning, match="Could not apply 1 reading of 'A'"):
        table = in_turn(others, rows)
    assert_frame_equal(table.drop("note"), at_once(others).drop("note"))
    with pytest.warns(UserWarning, match="Could not apply"):
        assert "too late" in in_turn(rows, rows.with_columns(value + 0.01 * (time == row / 4)))["note"][0]


def test_a_long_history_sent_again_changes_no_number_and_only_an_unproved_part_is_noted():
    rows = life(1000)
    batches = *pl.concat([rows, rows]).sort("time").iter_slices(333), rows, rows[750:]
    assert_frame_equal(in_turn(*batches), at_once(rows))
    with pytest.warns(UserWarning, match="Could not apply 100 readings"):
        table = in_turn(rows, rows[200:300])
    assert_frame_equal(table.drop("note"), at_once(rows).drop("note"))


def test_a_batch_from_an_outage_is_read_by_the_states_quality_codes(predict):
    outage = time == 59
    rows = BASE.with_columns(Quality=pl.when(outage).then(0).otherwise(192), value=value * ~outage)
    predict([rows.filter(~outage)], *DAILY)
    assert_frame_equal(predict([rows.filter(outage)], *DAILY), predict([rows], *SAVED))


def test_a_model_keeps_its_gauge_and_its_codes_for_gaps(predict):
    rows = BASE.with_columns(pl.when(time == 59).then(-1.0).otherwise(value.clip(0, 6)).alias("value"))
    read = Fleet.from_frame(rows, missing=-1, ceiling=6.0)
    jaxrul.save(model := jaxrul.fit(read, "linear").model, "model.json")
    expected = jaxrul.predict(model, read, 10.0)
    assert "off the scale" in expected["note"].str.join().item()
    assert_frame_equal(predict([rows], "--threshold", 10, "--model", "model.json"), expected)
    assert_frame_equal(at_once(rows, model=model), expected)
    assert_frame_equal(in_turn(rows.filter(time < 50), rows.filter(time >= 50), model=model), expected)


def test_a_units_last_bound_counts_whatever_the_others_do():
    def ending(rows, since):
        return rows.with_columns(value=pl.when(time >= since).then(pl.lit(">6")).otherwise(value.cast(str)))

    one, other = ending(BASE.filter(unit="u0"), 59), ending(BASE.filter(unit="u1"), 57)
    assert_frame_equal(at_once(one), at_once(one, other).head(1))
    assert at_once(one)["note"][0] is None and at_once(one)["time"][0] == 59


def test_interpolated_rows_are_told_by_the_model_alone_however_they_are_cut():
    real = (pl.int_range(pl.len()) % 10 == 0).over("unit")
    drawn = pl.concat(life(201, seed).with_columns(unit=pl.lit(f"u{seed}")) for seed in range(6))
    drawn = drawn.with_columns(value=pl.when(real).then(value).interpolate().round(6))
    model = jaxrul.fit(Fleet.from_frame(drawn), "linear").model
    whole = at_once(drawn, model=model)
    assert_frame_equal(whole, at_once(drawn.filter(real), model=model))
    batches = drawn.with_columns(batch=time // 3.75).partition_by("batch", include_key=False)
    assert_frame_equal(in_turn(*batches, model=model), whole)
    rows = jaxrul.predict(model, Fleet.from_frame(drawn), 10.0, history=True).drop("rate")
    assert_frame_equal(rows.filter(time=31.0), at_once(drawn.filter(time <= 31), model=model))
    assert_frame_equal(at_once(drawn).head(1), at_once(drawn.filter(unit="u0")))


def test_a_states_size_does_not_grow_with_the_history(tmp_path):
    sizes = []
    for count in (400, 5000):  # The checksums of forgotten rows are full by then.
        # An outlier gives the unit alternatives, which is the most that a state keeps.
        rows = life(count).with_columns(pl.col("value") + 50 * (pl.int_range(pl.len()) == 10))
        jaxrul.save_state(jaxrul.advance(MODEL, Fleet.from_frame(rows)), tmp_path / "state.parquet")
        sizes.append(pl.read_parquet((tmp_path / "state.parquet").read_bytes()).estimated_size())
    assert sizes[0] == sizes[1]


def test_a_changed_label_is_noticed(tmp_path):
    path = tmp_path / "state.parquet"
    jaxrul.save_state(jaxrul.advance(MODEL, Fleet.from_frame(BASE)), path)
    header = pl.read_parquet_metadata(path)["jaxrul"]
    frame = pl.read_parquet(path.read_bytes()).with_columns(unit.replace("u3", "u33"))
    frame.write_parquet(path, metadata={"jaxrul": header})
    with pytest.raises(InputError, match="damaged"):
        jaxrul.load_state(path, MODEL)


def test_a_cut_fleet_is_advanced_as_it_is_predicted():
    loads = np.random.default_rng(0).choice([1.0, 2.0], 230)
    rows = pl.concat([life(200), life(30, 1)]).with_columns(load=loads)
    model = MODEL.replace(exposure=jaxrul.LogLinear(["load"], [0.01], [1.0]))
    fleet = Fleet.from_frame(rows, covariates=["load"]).until(0.3)
    assert_frame_equal(
        jaxrul.predict(model, jaxrul.advance(model, fleet), 10.0), jaxrul.predict(model, fleet, 10.0)
    )


def test_a_state_that_was_built_with_no_threshold_warns_that_it_may_miss_a_crossing():
    state = jaxrul.advance(MODEL, Fleet.from_frame(life(30)))
    state = jaxrul.advance(MODEL, Fleet.from_frame(life(200)), state)
    state = jaxrul.advance(MODEL, Fleet.from_frame(life(201)), state)
    with pytest.warns(UserWarning, match="no threshold, so first_crossed may miss"):
        jaxrul.predict(MODEL, state, 2.0)


def test_python_warns_of_what_the_command_does():
    with pytest.warns(UserWarning, match="Every unit starts past the threshold"):
        jaxrul.predict(MODEL, Fleet.from_frame(BASE), -5.0)


def test_a_history_with_no_model_fits_on_the_past_alone(predict):
    rows = pl.read_csv(FIELD / "leak.csv")
    flags = "--threshold", 10, "--history"
    whole = predict([rows], *flags)
    assert_frame_equal(whole.filter(time <= 20), predict([rows.filter(time <= 20)], *flags))
    assert whole.filter(time=20.0)["rul_q50"][0] == pytest.approx(80, rel=0.15)
    assert whole.height == rows.height and whole["rul_q50"][0] is None


def dated(rows, start=0):
    return rows.with_columns(time=date(2024, 1, 1) + pl.duration(days=start + (4 * time).cast(int)))


def test_what_is_stated_on_a_row_that_is_sent_again_is_kept():
    rows = life(60).with_columns(failed=pl.lit(None, pl.Float64))
    table = in_turn(rows, rows.tail(3).with_columns(failed=14.9), rows.head(1), failed="failed")
    assert table["p_failed"][0] == 1 and "recorded as failed" in table["note"][0]


@pytest.mark.parametrize("dates", [False, True])
def test_a_restart_can_be_run_twice_and_followed_by_overlapping_exports(dates):
    model = MODEL.replace(time_unit="days") if dates else MODEL
    old, new = (dated(life(100)), dated(life(9, 1), 100)) if dates else (life(100), life(9, 1))
    state = jaxrul.advance(model, Fleet.from_frame(old))
    for _ in range(2):
        state = jaxrul.advance(model, Fleet.from_frame(new.head(3)), state, restart="A")
    for batch in (pl.concat([old.tail(4), new.head(5)]), pl.concat([old, new])):
        state = jaxrul.advance(model, Fleet.from_frame(batch), state)
    assert_frame_equal(
        jaxrul.predict(model, state, 10.0).drop("note"), at_once(new, model=model).drop("note")
    )


def test_a_coarse_gauge_may_read_a_new_part_as_it_did_the_old():
    old, new = (life(count, seed).with_columns(value.round(1)) for count, seed in ((40, 0), (12, 1)))
    state = jaxrul.advance(MODEL, Fleet.from_frame(old))
    state = jaxrul.advance(MODEL, Fleet.from_frame(new.head(2)), state, restart="A")
    for row in new.slice(2).iter_slices(1):
        state = jaxrul.advance(MODEL, Fleet.from_frame(row), state)
    assert_frame_equal(jaxrul.predict(MODEL, state, 10.0).drop("note"), at_once(new).drop("note"))


def test_a_mistyped_installation_is_refused_or_heals():
    rows = life(30).with_columns(born=0.0)

    def mistyped(born):
        return rows[18:21].with_columns(born=pl.Series([0.0, 0.0, born]))

    with pytest.raises(InputError, match="installation date"):
        in_turn(rows[:20], mistyped(1000.0), installed="born")
    healed = in_turn(rows[:20], mistyped(7.0), rows[21:], installed="born")
    assert_frame_equal(healed, at_once(rows, installed="born"))


@pytest.mark.parametrize("pack", [1, 7])
def test_a_part_changes_its_system_only_with_a_restart(pack):
    rows = BASE.filter(time < 9).with_columns(pack=unit.str.slice(1).cast(int) // 6)
    moved = Fleet.from_frame(rows.filter(unit="u0").with_columns(value + 0.01, pack=pack), system="pack")
    state = jaxrul.advance(MODEL, Fleet.from_frame(rows, system="pack"))
    with pytest.raises(InputError, match="system of unit u0"):
        jaxrul.advance(MODEL, moved, state)
    assert jaxrul.advance(MODEL, moved, state, restart="u0").units.equals(state.units)


def test_a_settled_units_covariate_cannot_be_rewritten():
    model = MODEL.replace(effect=jaxrul.LogLinear(["load"], [0.1], [1.0]))
    batches = (life(40).with_columns(load=load) for load in (1.0, 2.0))
    with pytest.raises(InputError, match="covariate 'load'"):
        in_turn(*batches, model=model, covariates=["load"])
