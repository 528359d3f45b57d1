"""A column's type either keeps its meaning or is refused by name, and an unused one stops nothing."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxrul import Fleet, InputError, read_fleet

ROWS = 1500
READINGS = {
    "unit": ["a", "b", "c"] * 500,
    "time": np.repeat(np.arange(500.0), 3),
    "value": np.arange(ROWS) / 8,
}
IN_INDIA = pa.array(3600 * np.arange(ROWS), pa.timestamp("s", "+05:30"))
UNUSED = {
    "text and then bytes": pa.array([b"a"] * 1200 + [b"\xff\xfe"] * 300),
    "nulls and then bytes": pa.array([None] * 1200 + [b"\xff\xfe"] * 300),
    "waveforms": pa.array([b"\xff" * 999] * ROWS),
    "a zone in a struct": pa.StructArray.from_arrays([IN_INDIA], ["at"]),
    "a zone in a dictionary": IN_INDIA.dictionary_encode(),
    "wide decimals in a list": pa.array([[Decimal(1)]] * ROWS, pa.list_(pa.decimal256(50, 2))),
}


def parquet(table):
    pq.write_table(table, buffer := io.BytesIO())
    return buffer.getvalue()


ROUTES = {
    "Parquet": lambda table, **options: read_fleet(io.BytesIO(parquet(table)), **options),
    "table": Fleet.from_frame,
    "stream": lambda table, **options: Fleet.from_frame(table.to_reader(max_chunksize=400), **options),
}


def assert_whole(fleet):
    assert fleet.values.tolist() == READINGS["value"].reshape(-1, 3).T.ravel().tolist()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", UNUSED)
def test_an_unused_column_stops_nothing(name, route, capfd):
    assert_whole(ROUTES[route](pa.table(READINGS | {"extra": UNUSED[name]})))
    assert not capfd.readouterr().err


def test_an_unused_list_is_not_read():
    content = bytearray(parquet(pa.table(READINGS | {"extra": [[1.0, 2.0]] * ROWS})))
    chunk = pq.read_metadata(io.BytesIO(content)).row_group(0).column(3)
    start, size = chunk.dictionary_page_offset, chunk.total_compressed_size
    content[start : start + size] = bytes(size)
    assert_whole(read_fleet(io.BytesIO(content)))
    with pytest.raises(InputError, match="column 'extra'.*List"):
        read_fleet(io.BytesIO(content), unit="extra")


def test_complex_numbers_are_refused_only_where_they_are_used():
    frame = pd.DataFrame(READINGS | {"impedance": np.full(ROWS, 1 + 1j)})
    assert_whole(Fleet.from_frame(frame))
    with pytest.raises(InputError, match="impedance holds complex numbers"):
        Fleet.from_frame(frame, value="impedance")


def test_text_stored_as_bytes_still_parts_series_and_labels_units():
    with pytest.raises(InputError, match="separate series"):
        ROUTES["Parquet"](pa.table(READINGS | {"parameter": [b"wear", b"load"] * 750}))
    labels = [b"a"] * 1200 + [b"\xfe"] * 150 + [b"\xff"] * 150
    fleet = ROUTES["Parquet"](pa.table(READINGS | {"unit": labels, "time": np.arange(ROWS)}))
    assert dict(zip(fleet.units, fleet.lengths, strict=True)) == {"a": 1200, "fe": 150, "ff": 150}


def test_a_stream_with_a_half_hour_zone_keeps_its_instants():
    fleet = ROUTES["stream"](pa.table(READINGS | {"time": IN_INDIA}), time_unit="hours")
    assert fleet.origins.tolist() == [0, 3600e6, 7200e6]
    assert fleet.unit("a")[0].tolist() == list(range(0, ROWS, 3))


PERIOD_ROUTES = {
    "column": Fleet.from_frame,
    "index": lambda frame: Fleet.from_frame(frame.set_index("time").rename_axis(None)),
    "objects": lambda frame: Fleet.from_arrays(1, frame["time"].tolist(), frame["value"]),
    "categories": lambda frame: Fleet.from_frame(frame.astype({"time": "category"})),
}


@pytest.mark.parametrize("route", PERIOD_ROUTES)
@pytest.mark.parametrize("frequency", ["M", "2M", "Q", "Q-MAR", "Y", "Y-JUN", "W", "W-WED", "D", "h", "min"])
def test_a_period_is_the_date_on_which_it_begins(frequency, route):
    periods = pd.period_range("1969-11", periods=30, freq=frequency).insert(2, pd.NaT)
    frame = pd.DataFrame({"unit": 1, "time": periods, "value": np.arange(31.0)})
    fleet = PERIOD_ROUTES[route](frame)
    expected = Fleet.from_frame(frame.assign(time=periods.to_timestamp()), time_unit=fleet.time_unit)
    assert fleet.origins.tolist() == expected.origins.tolist()
    assert fleet.times.tolist() == expected.times.tolist()


@pytest.mark.parametrize("route", ROUTES)
def test_periods_that_arrow_stores_as_counts_are_refused_by_name(route):
    frame = pd.DataFrame({"time": pd.period_range("2020-01", periods=3, freq="M"), "value": [1, 2, 3]})
    with pytest.raises(InputError, match="column 'time'.*to_timestamp"):
        ROUTES[route](pa.Table.from_pandas(frame))


def test_decimal_labels_empty_failures_and_numpy_options_are_plain():
    frame = {"unit": [Decimal(7)] * 2, "time": ["2024-01-01", "2024-01-02"], "value": [1, 3], "end": np.nan}
    fleet = Fleet.from_frame(frame, failed="end", ceiling=np.float32(3.5))
    assert fleet.units.to_list() == [7] and np.isnan(fleet.failed).all()
