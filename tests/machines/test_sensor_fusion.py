"""`--sensors`: a health index that is learnt from known failures."""

import io
from pathlib import Path

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError
from tests.fleets import ROOT
from tests.sensors import machines

SENSORS = ["heat", "flow", "shake", "idle", "fixed"]
LIVES = ["rul_q05", "rul_q50", "rul_q95"]


def fleet(frame, **options):
    return Fleet.from_frame(frame, **{"sensors": SENSORS, "failed": "failed"} | options)


def judged(model, frame, truth, **options):
    low, median, high = jaxrul.predict(model, fleet(frame, **options)).select(LIVES).to_numpy().T
    return np.sqrt(np.mean((median - truth) ** 2)), np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def fit():
    return jaxrul.fit(fleet(machines(0, running=20)[0]), "linear")


def test_new_machines_are_forecast_far_better_than_by_age(fit):
    frame, truth = machines(1, failed=0, running=400)
    error, coverage = judged(fit.model, frame, truth)
    by_age = np.maximum(60 - frame.group_by("unit").len().sort("unit")["len"].to_numpy(), 0) - truth
    assert error < 0.6 * np.sqrt(np.mean(by_age**2)) and 0.82 < coverage < 0.98
    shares = dict(zip(fit.model.sensors.names, fit.model.sensors.importance, strict=True))
    assert "fixed" not in shares and shares["idle"] < shares["heat"] / 3
    assert "constant sensors 'fixed'" in fit.summary()


def test_a_sensor_may_be_missing_or_faulty_for_a_while(fit):
    frame, truth = machines(2, failed=0, running=200)
    gap = pl.col("cycle").is_between(15, 25)
    broken = frame.with_columns(
        heat=pl.when(~gap).then("heat"), flow=pl.when(pl.col("cycle") == 17).then(-9999).otherwise("flow")
    )
    assert judged(fit.model, broken, truth)[0] < 1.2 * judged(fit.model, frame, truth)[0]


@pytest.mark.parametrize(("name", "size", "last"), [("heat", 4, 22), ("flow", 4, 22), ("shake", -4, np.inf)])
def test_a_sensor_that_is_off_is_named_and_left_out(fit, name, size, last):
    frame = machines(2, failed=0, running=200)[0].filter(pl.col("cycle").max().over("unit") > 20)
    clean = jaxrul.predict(fit.model, fleet(frame))
    shift = size * machines(0)[0][name].std() * pl.col("cycle").is_between(13, last)
    table = jaxrul.predict(fit.model, fleet(frame.with_columns(pl.col(name) + shift)))
    assert clean["note"].is_not_null().mean() < 0.02
    assert table["note"].fill_null("").str.starts_with(f"faulty sensor {name} left out").mean() > 0.98
    gap = jaxrul.predict(fit.model, fleet(frame.with_columns(pl.when(shift == 0).then(name))))
    lives = clean["time"] + clean["rul_q50"]
    assert ((table["rul_q50"] - gap["rul_q50"]).abs() < 0.1 * lives).all()
    assert ((table["rul_q50"] - clean["rul_q50"]).abs() / lives).mean() < 0.03


def test_a_jump_that_all_the_sensors_agree_on_is_wear(fit):
    frame = machines(2, failed=0, running=50)[0].filter(pl.col("cycle") < 20)
    late = pl.col("cycle") > 12
    worn = frame.with_columns(
        pl.col("heat") + 2.4 * late, pl.col("flow") - 1.6 * late, pl.col("shake") + 1.2 * late
    )
    before, after = (jaxrul.predict(fit.model, fleet(one)) for one in (frame, worn))
    assert after["note"].is_null().all() and (after["rul_q50"] < 0.7 * before["rul_q50"]).all()


def test_a_fault_does_not_depend_on_the_batches(fit, tmp_path):
    frame = machines(3, failed=0, running=4, life=150)[0]
    frame = frame.with_columns(pl.col("heat") + 4 * pl.col("cycle").is_between(6, 15) * (pl.col("unit") < 2))
    whole = jaxrul.predict(fit.model, fleet(frame))
    assert whole["note"].is_not_null().to_list() == [True, True, False, False]
    state = None
    for cycles in ((1, 9), (10, 42), (43, 200)):  # The second settles part of the fault.
        state = jaxrul.advance(fit.model, fleet(frame.filter(pl.col("cycle").is_between(*cycles))), state)
        jaxrul.save_state(state, tmp_path / "state.parquet")
        state = jaxrul.load_state(tmp_path / "state.parquet", fit.model)
    assert_frame_equal(jaxrul.predict(fit.model, state), whole)
    notes = jaxrul.predict(fit.model, fleet(frame), history=True).filter(unit=0)["note"]
    assert notes[:5].is_null().all() and notes[-1] == whole["note"][0]


def test_six_operating_points_do_as_well_as_one(fit):
    conditions = {"condition": ["height", "speed"]}
    six = jaxrul.fit(fleet(machines(0, running=20, points=6)[0], **conditions), "linear").model
    assert len(six.sensors.points) == 6
    error = judged(six, *machines(1, failed=0, running=400, points=6), **conditions)[0]
    assert error < 1.15 * judged(fit.model, *machines(1, failed=0, running=400))[0]


def test_it_is_saved_carried_and_reported(fit, run):
    jaxrul.save(fit.model, "model.json")
    assert eqx.tree_equal(jaxrul.load("model.json"), fit.model)
    frame = machines(3, failed=2, running=6)[0]
    whole = jaxrul.predict(fit.model, fleet(frame))
    assert whole["rul_q50"].to_list()[:2] == [0, 0]
    for rows in (pl.col("cycle") < 12, pl.col("cycle") > 9):
        frame.filter(rows).write_csv("batch.csv")
        out, _ = run(
            "predict", "batch.csv", "--model", "model.json", "--failed", "failed", "--state", "state.parquet"
        )
    assert_allclose(pl.read_csv(io.StringIO(out)).select(LIVES), whole.select(LIVES), rtol=1e-6)
    history = jaxrul.predict(fit.model, fleet(frame), history=True).filter(unit=7)
    assert_allclose(history.select(LIVES).row(-1), whole.select(LIVES).row(7), rtol=1e-3)
    assert_allclose(
        jaxrul.predict_table(frame.filter(unit=7), fit.model).select(LIVES),
        whole.select(LIVES)[7:],
        rtol=1e-6,
    )
    frame.write_csv("all.csv")
    run("report", "all.csv", "--model", "model.json", "--failed", "failed")
    assert '<td class="text">heat</td>' in Path("report.html").read_text()


def test_a_backtest_learns_the_index_in_each_fold():
    result = jaxrul.backtest(fleet(machines(4, failed=32)[0]), folds=2)
    assert result.error < 0.7 * result.scores["error"][1] and result.coverage > 0.75


def test_all_is_every_other_column_of_numbers():
    frame = machines(0, failed=2)[0].with_columns(site=pl.lit("north"))
    assert fleet(frame, sensors="all", condition="speed").sensors == (*SENSORS, "height")


def test_refusals_name_the_cause(fit):
    frame = machines(0, failed=10)[0]
    refusals = {
        "at least 8; there are 3": lambda: jaxrul.fit(fleet(frame.filter(pl.col("unit") < 3)), "linear"),
        "--failed": lambda: jaxrul.fit(fleet(frame, failed=None), "linear"),
        "takes no threshold": lambda: jaxrul.fit(fleet(frame), "linear", threshold=3.0),
        "no other kind": lambda: jaxrul.fit(fleet(frame), "power"),
        "Every sensor is constant": lambda: jaxrul.fit(fleet(frame, sensors=["fixed"]), "linear"),
        "remaining life itself": lambda: jaxrul.fit(
            fleet(frame.with_columns(left=pl.col("failed") - pl.col("cycle")), sensors="all"), "linear"
        ),
        "fuses sensors": lambda: jaxrul.predict(
            fit.model, Fleet.from_frame(frame.select("unit", "cycle", "heat"), value="heat")
        ),
        "needs the column 'flow'": lambda: jaxrul.predict(fit.model, fleet(frame, sensors=["heat"])),
        "fitted without sensors": lambda: jaxrul.predict(jaxrul.Wiener(1.0, 1.0), fleet(frame), 3.0),
        "no column 'noise'": lambda: fleet(frame, sensors=["heat", "noise"]),
    }
    for message, ask in refusals.items():
        with pytest.raises(InputError, match=message):
            ask()


@pytest.mark.parametrize(("name", "threshold"), [("sensors", None), ("condition", 250.0)])
def test_saved_files_still_open(name, threshold):
    folder = ROOT / "tests" / "saved" / "4"
    model = jaxrul.load(folder / f"{name}.json")
    table = jaxrul.predict(model, jaxrul.load_state(folder / f"{name}.parquet", model), threshold)
    assert_allclose(table.select(LIVES), pl.read_csv(folder / f"{name}.csv").select(LIVES), rtol=2e-3)
