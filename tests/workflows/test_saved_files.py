import json

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import InputError, Wiener
from tests.fleets import ROOT, simulated

pytestmark = pytest.mark.quick

LINEAR = Wiener(1 / 3, 0.4, 0.04, 0.3, direction="up")
MEASURED = Wiener(1.0, 0.4, 0.04, 0.3, jaxrul.Curve([0, 1, 3], [0, 1 / 3, 2]), margin=0.1)
EVERYTHING = Wiener(
    [2.0, 0.1],
    np.pi,
    [[0.5, -0.02], [-0.02, 0.01]],
    0.2,
    jaxrul.Sigmoid(0.8, 4.0) + jaxrul.Power(1.4),
    dof=7.0,
    box_cox=0.3,
    box_cox_scale=1e-7,
    start=1.0,
    effect=jaxrul.LogLinear(["load"], [0.5], [2.0]),
    direction="up",
)


@pytest.mark.parametrize(
    "model", [LINEAR, EVERYTHING, MEASURED, jaxrul.Mixture([LINEAR, EVERYTHING], [0.1, 0.9])]
)
def test_models_come_back_with_every_digit(model, tmp_path):
    jaxrul.save(model, tmp_path / "model.json")
    assert eqx.tree_equal(jaxrul.load(tmp_path / "model.json"), model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["model"].pop("noise"), "noise is missing"),
        (lambda d: d["model"].update(diffusion=float("nan")), "diffusion must be finite"),
        (lambda d: d["model"].update(diffusion=-1), "diffusion must be finite and at least 0"),
        (lambda d: d["model"].update(drift=None), "drift must be made of numbers"),
        (lambda d: d["model"].update(drift="1"), "drift must be made of numbers"),
        (lambda d: d["model"].update(trend=[{"type": "Cubic"}]), "no trend 'Cubic'"),
        (lambda d: d.update(version=99), "newer jaxrul"),
        (lambda d: d.update(format="other"), "not a jaxrul model"),
    ],
)
def test_damaged_models_are_refused(change, message, tmp_path):
    path = tmp_path / "model.json"
    jaxrul.save(LINEAR, path)
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        jaxrul.load(path)


@pytest.fixture
def state_file(tmp_path):
    jaxrul.save_state(jaxrul.advance(LINEAR, simulated(0, readings=40)), tmp_path / "state.parquet")
    return tmp_path / "state.parquet"


def test_files_cut_short_are_refused(state_file, tmp_path):
    jaxrul.save(LINEAR, tmp_path / "model.json")
    for path, read in (
        (tmp_path / "model.json", jaxrul.load),
        (state_file, lambda p: jaxrul.load_state(p, LINEAR)),
    ):
        content = path.read_bytes()
        for kept in (0, len(content) // 2, len(content) - 3):
            path.write_bytes(content[:kept])
            with pytest.raises(InputError, match="cut short"):
                read(path)


@pytest.mark.parametrize(
    ("change", "header", "message"),
    [
        (lambda frame: frame.drop("member0.level"), {}, "damaged"),
        (lambda frame: frame.with_columns(pl.col("unit", "part") + 1), {}, "damaged"),
        (lambda frame: frame, {"direction": "down"}, "damaged"),
        (lambda frame: frame.with_columns(pl.lit(np.nan).alias("member0.drift.0")), {}, "damaged"),
        (lambda frame: frame, {"version": 99}, "newer jaxrul"),
        (lambda frame: frame, {"format": None}, "not a jaxrul state"),
    ],
)
def test_damaged_states_are_refused(state_file, change, header, message):
    header = json.loads(pl.read_parquet_metadata(state_file)["jaxrul"]) | header
    change(pl.read_parquet(state_file.read_bytes())).write_parquet(
        state_file, metadata={"jaxrul": json.dumps(header)}
    )
    with pytest.raises(InputError, match=message):
        jaxrul.load_state(state_file, LINEAR)


def test_a_state_of_another_model_is_refused_with_the_way_to_rebuild_it(state_file):
    with pytest.raises(InputError, match="another model. To rebuild"):
        jaxrul.load_state(state_file, LINEAR.replace(noise=0.31))


def test_a_state_of_version_5_still_opens():
    folder = ROOT / "tests" / "saved" / "5"
    model, expected = jaxrul.load(folder / "run.json"), pl.read_csv(folder / "run.csv")
    table = jaxrul.predict(model, jaxrul.load_state(folder / "run.parquet", model), 60.0)
    np.testing.assert_allclose(table.select("^rul_.*$"), expected.select("^rul_.*$"), rtol=1e-6)
    assert table["note"].is_null().to_list() == [True, False, True, True]


def test_a_state_of_version_6_goes_on_to_the_table_of_the_whole():
    model = jaxrul.load(ROOT / "tests" / "saved" / "5" / "columns.json")
    state = jaxrul.load_state(ROOT / "tests" / "saved" / "6" / "daily.parquet", model)
    fleet = jaxrul.read_fleet(ROOT / "tests" / "field" / "base.csv")
    assert len(state) == 2
    table = jaxrul.predict(model, jaxrul.advance(model, fleet, state), 10.0)
    events = {"unit": ["u1"], "time": [10.5], "event": ["adjusted"]}
    assert_frame_equal(table, jaxrul.predict(model, fleet, 10.0, events=events))
