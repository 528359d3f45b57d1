import sys
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxrul import Fleet, InputError
from jaxrul.workflows.tables import frames, ordering

pytestmark = pytest.mark.quick

COLUMNS = {
    "unit": [10, 2, 2, 3, 10],
    "time": [1.0, 5.0, 0.0, 1.0, 0.0],
    "value": [4.0, 2.0, 1.0, np.nan, 3.0],
}
ROWS = [(2, 0, 1), (2, 5, 2), (10, 0, 3), (10, 1, 4)]


@pytest.fixture
def fleet():
    return Fleet.from_arrays(
        *COLUMNS.values(), threshold=[9, 8, 8, 7, 9], covariates={"load": [1, 2, 2, 3, 1]}
    )


@pytest.fixture
def dated():
    days = [date(2024, 1, 1), date(2024, 1, 11), date(2024, 1, 6)]
    return Fleet.from_arrays(["A", "A", "B"], days, [1, 2, 3])


def test_the_layout(fleet):
    assert fleet.units.to_list() == [2, 3, 10] and fleet.units.dtype == pl.Int64
    assert (fleet.offsets.tolist(), fleet.lengths.tolist()) == ([0, 2, 2, 4], [2, 0, 2])
    assert (fleet.thresholds.tolist(), fleet.covariates["load"].tolist()) == ([8, 7, 9], [2, 3, 1])
    assert [part.tolist() for part in fleet.unit(10)] == [[0, 1], [3, 4]]
    assert (repr(fleet), fleet.latest, fleet.age_at("7").tolist()) == (
        "Fleet(3 units, 4 readings)",
        5,
        [7] * 3,
    )


def test_select_keeps_each_units_constants(fleet):
    assert fleet.select([2, 1]).to_frame().rows() == [(10, 0, 3, 9, 1), (10, 1, 4, 9, 1)]
    assert fleet.select(fleet.lengths > 0).units.to_list() == [2, 10]
    assert fleet.select(slice(1, None)).lengths.tolist() == [0, 2]
    assert len(fleet.select([])) == 0


def test_until_and_where_keep_every_unit(fleet):
    assert fleet.until(1).lengths.tolist() == [1, 0, 2]
    assert fleet.until([5, 0, -1]).lengths.tolist() == [2, 0, 0]
    assert fleet.where(fleet.values % 2 == 0).times.tolist() == [5, 1]


@pytest.mark.parametrize("make", [dict, pl.DataFrame, pl.LazyFrame, pd.DataFrame, pa.table, pa.record_batch])
def test_frames_of_every_library(make):
    assert Fleet.from_frame(make(COLUMNS)).to_frame().rows() == ROWS


@pytest.mark.parametrize("make", [tuple, np.array, pl.Series, pd.Series, pa.array, np.ma.masked_invalid])
def test_columns_of_every_library(make):
    assert Fleet.from_arrays(*map(make, COLUMNS.values())).to_frame().rows() == ROWS


def test_pandas_types_of_its_own_need_no_pyarrow(monkeypatch):
    frame = pd.DataFrame(
        {
            "Asset": pd.Categorical(np.array(["b", "a", "a"], dtype=object)),
            "Wear": pd.array([1, None, 3], dtype="Int64"),
        },
        index=pd.date_range("2024-03-30 12:00", periods=3, freq="24h", tz="Europe/Berlin"),
    )
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    fleet = Fleet.from_frame(frame)
    assert (fleet.units.to_list(), fleet.values.tolist()) == (["a", "b"], [3, 1])
    assert fleet.latest.isoformat() == "2024-04-01T13:00:00+02:00"


def test_the_callers_arrays_are_left_alone():
    times, values = np.array([1.7e9 + 60, 1.7e9]), np.array([2.0, 1.0])
    moments = np.array(["2024-01-02", "2024-01-01"], "datetime64[us]")
    Fleet.from_arrays("A", times, values)
    Fleet.from_arrays("A", moments, values)
    assert (times[0], values[0], str(moments[0])[:10]) == (1.7e9 + 60, 2, "2024-01-02")


@pytest.mark.parametrize(
    "label", [int, lambda u: u * 10**12 - 5, float, str, "P{}".format, "x{0}-{0}".format]
)
@pytest.mark.parametrize("order", ["shuffled", "by time", "by unit"])
def test_any_row_order_agrees_with_a_dictionary(order, label, monkeypatch):
    monkeypatch.setattr(frames, "BLOCK_ROWS", 700)
    monkeypatch.setattr(ordering, "_BLOCK", 64)
    generator = np.random.default_rng(1)
    rows = generator.integers(0, [120, 30, 4], (3000, 3)).tolist()
    rows = {"shuffled": rows, "by time": sorted(rows, key=lambda row: row[1]), "by unit": sorted(rows)}[order]
    seen = defaultdict(set)
    for unit, time, value in rows:
        seen[unit, time].add(value)
    fleet = Fleet.from_arrays(*zip(*((label(u), t, v) for u, t, v in rows), strict=True))
    assert fleet.to_frame().select("unit", "time").rows() == [(label(u), t) for u, t in sorted(seen)]
    np.testing.assert_allclose(fleet.values, [np.mean(list(seen[key])) for key in sorted(seen)], rtol=1e-15)


def test_dates_and_ages(dated):
    assert (dated.times.tolist(), dated.latest) == ([0, 10, 0], date(2024, 1, 11))
    assert dated.dates([1.9, 2]).to_list() == [date(2024, 1, 2), date(2024, 1, 8)]
    for when in (
        "2024-01-21",
        "21/01/2024",
        date(2024, 1, 21),
        datetime(2024, 1, 21),
        np.datetime64("2024-01-21"),
    ):
        assert dated.age_at(when).tolist() == [20, 15]


@pytest.mark.parametrize("age", [np.inf, -np.inf, np.nan, 1e7, 1e300])
def test_an_age_with_no_date_is_null(age, dated):
    assert dated.dates([age, 0]).to_list() == [None, date(2024, 1, 6)]


def test_a_local_time_is_taken_in_the_fleets_zone():
    fleet = Fleet.from_arrays("A", ["2024-07-01 12:00"], [1], time_zone="Europe/Berlin", time_unit="hours")
    assert fleet.age_at("2024-07-01 15:00")[0] == 3
    assert fleet.age_at(datetime(2024, 7, 1, 15, tzinfo=UTC))[0] == 5


def test_time_units(dated, fleet):
    hours = dated.in_time_unit("h")
    assert (hours.times.tolist(), hours.time_unit, hours.latest) == ([0, 240, 0], "hours", dated.latest)
    assert "in hours" in hours.notes[0] and fleet.in_time_unit("hours") is fleet
    assert Fleet.from_arrays("A", [timedelta(0), timedelta(hours=5)], [1, 2]).time_unit == "hours"


@pytest.mark.parametrize("time_unit", ["seconds", "hours", "days", "years"])
def test_an_instant_has_the_same_age_to_the_bit_in_a_later_batch(time_unit):
    instants = np.sort(np.random.default_rng(2).integers(0, 3 * 10**15, 2000)).astype("datetime64[us]")
    whole = Fleet.from_arrays("A", instants, np.ones(2000), time_unit=time_unit)
    later = Fleet.from_arrays("A", instants[700:], np.ones(1300)).in_time_unit(time_unit)
    np.testing.assert_array_equal(later.with_origins(whole.origins).times, whole.times[700:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, d: Fleet.from_arrays([1, 2], [1, 2], [1]), "time has 2, value has 1"),
        (lambda f, d: Fleet.from_arrays(1, [[1, 2]], [1]), r"shape is \(1, 2\)"),
        (lambda f, d: Fleet.from_arrays([], [], []), "no readings"),
        (lambda f, d: Fleet.from_arrays(1, [0, 1], [1, np.inf]), "Row 1, column 'value'.*infinite"),
        (lambda f, d: Fleet.from_arrays(1, [0, 1], [1, "x"]), "'x' is not a number"),
        (lambda f, d: Fleet.from_arrays([1, None], [0, 1], [1, 2]), "no unit"),
        (lambda f, d: Fleet.from_arrays(["A", np.nan], [0, 1], [1, 2]), "no unit"),
        (lambda f, d: Fleet.from_arrays(1, [0], [1], covariates={"time": 1}), "cannot be named"),
        (lambda f, d: Fleet.from_frame("wear.csv"), "read_fleet"),
        (lambda f, d: Fleet.from_frame(COLUMNS, threshold=1.5), "column's name"),
        (lambda f, d: f.unit("Z"), "no unit 'Z'"),
        (lambda f, d: f.select([3]), "3 units"),
        (lambda f, d: f.where([True]), "4 readings"),
        (lambda f, d: f.until([1, 2]), "3 units"),
        (lambda f, d: f.until(-1).latest, "no readings"),
        (lambda f, d: f.dates(1), "no dates"),
        (lambda f, d: f.with_origins([0, 0, 0]), "plain ages"),
        (lambda f, d: f.age_at("2024-01-01"), "as a number"),
        (lambda f, d: d.with_origins([0.5, 1.5]), "whole microseconds"),
        (lambda f, d: d.age_at(5), "2024-01-31"),
        (lambda f, d: d.age_at("01/02/2024"), "does not name one moment"),
        (lambda f, d: d.age_at("2024-01-01T00:00+02:00"), "has a zone"),
    ],
)
def test_refusals(call, message, fleet, dated):
    with pytest.raises(InputError, match=message):
        call(fleet, dated)
