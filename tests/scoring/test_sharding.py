"""A daily job that takes its units a shard at a time, against one that takes them all."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import InputError
from jaxrul.edges.files.states import StateFile, save_shards
from jaxrul.workflows.scoring import sharding
from tests.fleets import fleet_of, paths

MODEL = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, direction="up")
FLAGS = "--threshold", 200, "--model", "model.json"


@pytest.fixture
def days(predict):
    """Units 4, 5 and 13 to 19 join on the second day, and the third has only one unit."""
    jaxrul.save(MODEL, "model.json")
    times, values, *_ = paths(0, 20, 72)
    values[[1, 9], 30:] += 9
    rows = fleet_of(times, values).to_frame().with_columns(place=np.tile(np.arange(72), 20))
    rows = rows.with_columns(unit=pl.format("pump-{}", "unit"), number="unit")
    first = (pl.col("place") < 66) & (pl.col("number") < 13) & ~pl.col("number").is_in([4, 5])
    last = (pl.col("place") == 71) & (pl.col("number") == 9)
    return [rows.filter(some).select("unit", "time", "value") for some in (first, ~first & ~last, last)]


def test_shards_give_the_tables_and_the_state_of_the_whole(predict, days, monkeypatch):
    pl.DataFrame({"unit": ["pump-10"], "time": [68.0], "event": ["removed"]}).write_csv("events.csv")
    more = [(), ("--events", "events.csv"), ("--restart", "pump-7")]

    def in_turn(state):
        return [predict([day], *FLAGS, "--state", state, *own) for day, own in zip(days, more, strict=True)]

    whole = in_turn("whole.parquet")
    monkeypatch.setattr(sharding, "UNITS", 4)
    for found, expected in zip(in_turn("shards.parquet"), whole, strict=True):
        assert_frame_equal(found, expected)
    assert len(StateFile("shards.parquet", MODEL).header["shards"]) == 5
    loaded = (jaxrul.load_state(name, MODEL) for name in ("shards.parquet", "whole.parquet"))
    assert_frame_equal(*(jaxrul.predict(MODEL, state, 200.0) for state in loaded))
    assert_frame_equal(predict(days[-1:], *FLAGS, "--state", "whole.parquet"), whole[-1])


def test_shards_that_disagree_or_are_swapped_are_refused(tmp_path):
    path = tmp_path / "state.parquet"
    fleet = fleet_of(*paths(0, 4)[:2])
    halves = [jaxrul.advance(MODEL, fleet.select(units)) for units in ([0, 1], [2, 3])]
    assert not save_shards([halves[0], jaxrul.advance(MODEL, fleet.select([2, 3]), anomalies=False)], path)
    assert not path.exists() and save_shards(halves, path)
    assert jaxrul.load_state(path, MODEL).units.to_list() == [0, 1, 2, 3]
    swapped = pl.read_parquet(path.read_bytes()).with_columns(pl.col("state").reverse())
    swapped.write_parquet(path, metadata={"jaxrul": pl.read_parquet_metadata(path)["jaxrul"]})
    with pytest.raises(InputError, match="damaged"):
        jaxrul.load_state(path, MODEL)
