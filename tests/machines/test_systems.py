import datetime
import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError
from tests.fleets import ROOT, fleet_of, paths

MODEL = jaxrul.Wiener(1.0, 0.5, 0.04, 0.1, direction="up")
LIVES = ["rul_q05", "rul_q50", "rul_q95"]
pytestmark = pytest.mark.filterwarnings("ignore:The model was not fitted to systems")


def packs(seed, systems=6, parts=4, rate=0.0, steps=0.0, readings=13):
    """Readings, and each system's true remaining life to 30. `rate` and `steps` are the shares in common."""
    random, fine = np.random.default_rng(seed), 20

    def normal(share, *more):
        common, own = random.normal(size=(systems, 1, *more)), random.normal(size=(systems, parts, *more))
        return share**0.5 * common + (1 - share) ** 0.5 * own

    drifts = 1 + 0.2 * normal(rate, 1)
    levels = np.cumsum(drifts / fine + 0.5 * normal(steps, 100 * fine) / fine**0.5, axis=-1)
    values = levels[..., fine - 1 :: fine][..., :readings]
    values = values + 0.1 * random.normal(size=values.shape)
    crossed = levels.max(axis=1) >= 30 - 0.5826 * 0.5 / fine**0.5  # Allows for crossings between steps.
    pack, cell, time = np.indices(values.shape).reshape(3, -1)
    frame = pl.DataFrame(
        {"pack": pack, "unit": pack * parts + cell, "time": time + 1.0, "value": values.ravel()}
    )
    return frame, (crossed.argmax(axis=1) + 1) / fine - readings


def scored(frame, model=MODEL, threshold=30.0, **question):
    return jaxrul.predict(model, Fleet.from_frame(frame, system="pack"), threshold, **question)


@pytest.mark.parametrize("threshold", [30.0, 15.0])
def test_the_table_agrees_with_a_fine_grid(threshold):
    frame, times = packs(0)[0], np.linspace(0, 40, 20_001)
    table = scored(frame, threshold=threshold, horizon=12.0, anomalies=False)
    readings = jaxrul.Readings(*(frame[name].to_numpy().reshape(24, -1) for name in ("time", "value")))
    parts = jaxrul.remaining_life(MODEL, jaxrul.kalman_filter(MODEL, readings), threshold)
    alive = np.asarray(parts.survival(times[:, None])).reshape(-1, 6, 4).clip(1e-60)
    cdf = 1 - alive.prod(axis=-1)
    hazards = np.diff(-np.log(alive), axis=0, prepend=0.0)
    shares = hazards / hazards.sum(axis=-1, keepdims=True).clip(1e-300)
    causes = np.sum(np.diff(cdf, axis=0, prepend=0.0)[..., None] * shares, axis=0)
    expected = [np.interp([0.05, 0.5, 0.95], own, times) for own in cdf.T]
    assert_allclose(table.select(LIVES), expected, rtol=1e-3)
    assert_allclose(table["p_horizon"], cdf[6000], atol=1e-6)
    assert_allclose(table["p_cause"], causes.max(axis=1), atol=0.005)
    assert_allclose(table["p_cause"], causes.ravel()[table["cause"].to_numpy()], atol=0.005)
    assert table.columns[-4:-1] == ["note", "cause", "p_cause"] and table["unit"].to_list() == list(range(6))


def test_a_system_of_one_part_is_that_part():
    frame = packs(1)[0].with_columns(pack="unit")
    frame = frame.with_columns(
        value=pl.when(pl.col("unit") == 0).then(0.05 * pl.col("value")).otherwise("value")
    )
    alone = jaxrul.predict(MODEL, Fleet.from_frame(frame.drop("pack")), 30.0, anomalies=False)
    assert_frame_equal(scored(frame, anomalies=False).select(alone.columns), alone, rel_tol=1e-3)


@pytest.mark.parametrize(("rate", "steps"), [(0.0, 0.0), (0.8, 0.8)])
def test_intervals_cover(rate, steps):
    frame, truth = packs(2, 500, 4, rate, steps)
    fleet = Fleet.from_frame(frame, system="pack")
    model = jaxrul.fit(fleet, "linear", anomalies=False).model
    table = jaxrul.predict(model, fleet, 30.0, anomalies=False)
    coverage = np.mean((table["rul_q05"].to_numpy() <= truth) & (truth <= table["rul_q95"].to_numpy()))
    assert 0.85 <= coverage <= 0.95
    assert (model.dependence.correlation > 0) == (rate + steps > 0)


def test_parts_are_restated_at_their_systems_last_reading():
    frame = packs(3)[0].filter((pl.col("unit") != 1) | (pl.col("time") < 6))
    table = scored(frame, horizon=14.0)
    parts = jaxrul.predict(MODEL, Fleet.from_frame(frame.drop("pack")), 30.0, horizon=14.0, as_of=13)
    assert_allclose(table["p_horizon"][0], 1 - np.prod(1 - parts["p_horizon"].to_numpy()[:4]), atol=1e-9)
    assert table["note"][0] == "1: not read for 8.0, and taken to have worn on since"

    # With dates, a part that was fitted later has its own age.
    days = pl.lit(datetime.date(2024, 1, 1)) + pl.duration(days=pl.col("time").cast(int))
    dated = frame.filter((pl.col("unit") != 2) | (pl.col("time") > 4)).with_columns(time=days)
    model = MODEL.replace(time_unit="days")
    table = scored(dated, model, horizon=14.0)
    parts = jaxrul.predict(
        model, Fleet.from_frame(dated.drop("pack")), 30.0, horizon=14.0, as_of="2024-01-14"
    )
    assert_allclose(table["p_horizon"][0], 1 - np.prod(1 - parts["p_horizon"].to_numpy()[:4]), atol=1e-9)
    assert table["time"][0] == 12 and table["date"][0] == datetime.date(2024, 1, 14)


def test_a_failed_part_ends_its_system_and_an_unread_one_is_noted():
    value = (
        pl.when(pl.col("unit") == 2)
        .then(3 * pl.col("time") + pl.col("value") % 0.1)
        .when(pl.col("unit") != 5)
        .then("value")
    )
    table = scored(packs(4)[0].with_columns(value=value), anomalies=False)
    assert table.select("rul_q95", "p_failed", "first_crossed", "cause").row(0) == (0, 1, 10, 2)
    assert table["note"][1] == "5: no reading, so it is left out" and table["rul_q50"][1] > 0


def test_systems_may_share_labels_for_their_parts(run):
    frame = packs(5, steps=0.8, systems=20)[0]
    frame.with_columns(pl.col("unit") % 4, pack=pl.format("P{}", "pack")).write_csv("packs.csv")
    run("fit", "packs.csv", "--system", "pack", "--kind", "linear", "--out", "model.json")
    out, _ = run("predict", "packs.csv", "--system", "pack", "--model", "model.json", "--threshold", 30)
    model, table = jaxrul.load("model.json"), pl.read_csv(io.StringIO(out))
    expected = scored(frame, model)
    assert model.dependence.correlation > 0.4
    assert_allclose(table.select(LIVES), expected.select(LIVES), rtol=1e-6)
    assert table["cause"].to_list() == (expected["cause"] % 4).to_list() and table["unit"][10] == "P10"


def test_a_model_that_never_saw_systems_warns():
    with pytest.warns(UserWarning, match="taken to wear independently"):
        scored(packs(0)[0])


def test_what_has_no_answer_for_systems_is_refused():
    frame = packs(0)[0]
    fleet = Fleet.from_frame(frame, system="pack")
    for ask in (
        lambda: jaxrul.backtest(fleet, 10.0, young=True),
        lambda: jaxrul.predict(MODEL, fleet, 30.0, history=True),
        lambda: jaxrul.new_life(fleet, 30.0),
        lambda: jaxrul.predict(MODEL, fleet, 30.0, cost_ratio=5.0),
        lambda: jaxrul.predict_table(frame, MODEL, 30.0, columns={"system": "pack"}),
    ):
        with pytest.raises(InputError, match="system"):
            ask()
    with pytest.raises(InputError, match="unit '0' has nothing in this column"):
        Fleet.from_frame(frame.with_columns(pl.col("pack").replace(0, None)), system="pack")


def test_a_backtest_and_a_report_are_of_whole_systems(tmp_path):
    times, values, _, _ = paths(0, units=240, readings=30)
    fleet = fleet_of(times, values, system=np.repeat(np.arange(240) // 4, 30))
    result = jaxrul.backtest(fleet, 20.0, "linear", folds=2)
    firsts = jaxrul.observed_lives(fleet, 20.0)["first_passage"].to_numpy().reshape(60, 4)
    assert_allclose(result.predictions.unique("unit").sort("unit")["life"], np.nanmin(firsts, axis=1))
    assert result.n_units == 60 and 0.8 < result.coverage < 0.98 and result.error < result.scores["error"][1]
    page = jaxrul.report(
        fleet.until(9), 20.0, tmp_path / "page.html", model=MODEL, backtest=False
    ).read_text()
    assert "Systems, most urgent first" in page and "These are 50 of 60" in page


def test_a_state_carries_systems(tmp_path):
    frame = packs(6)[0].with_columns(pl.col("unit") % 4)
    early = pl.col("time") < 9
    state = jaxrul.advance(MODEL, Fleet.from_frame(frame.filter(early), system="pack"), threshold=30.0)
    jaxrul.save_state(state, tmp_path / "state.parquet")
    state = jaxrul.load_state(tmp_path / "state.parquet", MODEL)
    for batch in (frame.filter(~early, pack=2), frame.filter(~early, pl.col("pack") != 2)):
        state = jaxrul.advance(MODEL, Fleet.from_frame(batch, system="pack"), state, threshold=30.0)
    assert_frame_equal(jaxrul.predict(MODEL, state, 30.0), scored(frame), rel_tol=1e-3)
    with pytest.raises(InputError, match="built with --system"):
        jaxrul.advance(MODEL, Fleet.from_frame(frame.filter(pack=2).drop("pack")), state)


def test_saved_files_with_systems_and_groups_still_open():
    folder = ROOT / "tests" / "saved" / "4"
    model, expected = jaxrul.load(folder / "machines.json"), pl.read_csv(folder / "machines.csv")
    table = jaxrul.predict(model, jaxrul.load_state(folder / "machines.parquet", model), 40.0)
    assert model.groups.labels == ("A", "B") and model.dependence is not None
    assert_frame_equal(
        table.select("unit", "cause", *LIVES), expected.select("unit", "cause", *LIVES), rel_tol=2e-3
    )
