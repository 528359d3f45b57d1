"""Files as Excel, Spark, Hive, pandas and Windows really write them."""

import io
import uuid
import zipfile
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from jaxrul import Fleet, InputError, read_fleet
from jaxrul.edges.files.writing import refuse_overwrite

MOMENTS = [datetime(2024, 1, 1), datetime(2024, 1, 11)]


def workbook(times, style, values=(1, 2, 3), **options):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 1, ["unit", "time", "value"])
        for row, (time, value) in enumerate(zip(times, values, strict=True), 2):
            sheet.write_row(row, 1, ["A", None, value])
            sheet.write(row, 2, time, book.add_format({"num_format": style}))
    return buffer.getvalue()


def parquet(options=None, **columns):
    table = pa.table({"unit": ["A", "A"], "time": [0, 10], "value": [1.0, 2.0]} | columns)
    pq.write_table(table, buffer := io.BytesIO(), **(options or {}))
    return buffer.getvalue()


@pytest.mark.parametrize("date_1904", [False, True])
@pytest.mark.parametrize("style", [46, "[h]:mm:ss;@", '[Red][hh]" hours"', "[mm]:ss", "d hh:mm"])
@pytest.mark.parametrize("hours", [[5000, 9000, 15000], [0.5, 1430.25, 1450], [20000, 50000, 90000]])
def test_an_hour_meter_in_a_workbook(hours, style, date_1904, read):
    fleet = read(workbook([h / 24 for h in hours], style, date_1904=date_1904), time_unit="hours")
    assert fleet.times.tolist() == hours and fleet.origins is None


@pytest.mark.parametrize("date_1904", [False, True])
@pytest.mark.parametrize("style", [14, "d-mmm", '[$-409]"[h]" yyyy-mm-dd'])
def test_dates_in_both_date_systems(style, date_1904, read):
    fleet = read(workbook([date(2024, 2, day) for day in (1, 2, 29)], style, date_1904=date_1904))
    assert (fleet.times.tolist(), fleet.latest) == ([0, 1, 28], date(2024, 2, 29))


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!", "#GETTING_DATA", "#DIV/0!"])
def test_an_error_cell_is_a_gap(error, read):
    source = zipfile.ZipFile(io.BytesIO(workbook([10, 20, 30], "0", (1, "=1/0", 3))))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as book:
        for name in source.namelist():
            cell = f' t="e"><f>1/0</f><v>{error}</v>'.encode()
            book.writestr(name, source.read(name).replace(b"><f>1/0</f><v>0</v>", cell))
    fleet = read(buffer.getvalue())
    assert fleet.values.tolist() == [1, 3] and "Skipped 1 reading" in fleet.notes[0]


def test_int96_is_an_instant_unless_the_file_says_otherwise(read):
    int96 = {"use_deprecated_int96_timestamps": True}
    nested = {"extra": [{"time": 1, "more": [2]}] * 2, "time": MOMENTS}
    spark = read(parquet({**int96, "store_schema": False}, **nested), time_zone="Asia/Tokyo")
    assert spark.latest == MOMENTS[1].replace(tzinfo=UTC)
    for options in (int96, {"store_schema": False}):
        wall = read(parquet(options, time=MOMENTS), time_zone="Asia/Tokyo")
        assert wall.latest == spark.latest - timedelta(hours=9)


@pytest.mark.parametrize("minutes", [330, -210, 120])
def test_a_fixed_offset_as_pandas_writes_it(minutes, tmp_path):
    times = pd.DatetimeIndex(MOMENTS, tz=timezone(timedelta(minutes=minutes)))
    frame = pd.DataFrame({"unit": "A", "time": times, "value": [1.0, 2.0]})
    frame.to_parquet(path := tmp_path / "wear.parquet")
    for fleet in (read_fleet(path), Fleet.from_frame(pa.table(frame)), Fleet.from_frame(frame)):
        assert (fleet.times.tolist(), fleet.latest) == ([0, 10], times[1])


LABEL = uuid.UUID("6b7fe6d6-2d44-4421-afc4-c02a5e7de075")
LABELS = {
    str(LABEL): pa.array([LABEL.bytes] * 2, pa.uuid()),
    "pump": pa.array([b"pump"] * 2),
    "ff00": pa.array([b"\xff\0"] * 2),
    "7": pa.array(["7"] * 2, pa.json_()),
}


@pytest.mark.parametrize("store_schema", [False, True])
@pytest.mark.parametrize("label", LABELS)
def test_labels_of_every_logical_type(label, store_schema, read):
    content = parquet({"store_schema": store_schema}, unit=LABELS[label])
    assert read(content).units.to_list() == [label]
    assert Fleet.from_frame(pq.read_table(io.BytesIO(content))).units.to_list() == [label]


@pytest.mark.parametrize("kind", [pa.decimal32(5, 2), pa.decimal128(38, 9), pa.float16(), pa.uint64()])
def test_numbers_of_every_logical_type(kind, read):
    assert read(parquet(value=pa.array([1.0, 2.0]).cast(kind))).values.tolist() == [1, 2]


def test_a_type_that_cannot_be_read_is_named_and_matters_only_if_used(read):
    wide = pa.array([Decimal(1), Decimal(2)], pa.decimal256(76, 38))
    with pytest.raises(InputError, match=r"column 'value'.*Decimal.*76"):
        read(parquet(value=wide))
    assert read(parquet(cost=wide, tags=[["a"], []], blob=[b"\xff", b"\0"])).values.tolist() == [1, 2]
    assert Fleet.from_arrays("A", [0, 1], wide).values.tolist() == [1, 2]
    with pytest.raises(InputError, match="time zone: 'Mars/Olympus'"):
        read(parquet(time=pa.array(MOMENTS, pa.timestamp("us", "Mars/Olympus"))))


def partitioned(folder, key, labels):
    table = pa.table({"unit": ["A", "B"], "time": [0, 1], "value": [1.0, 2.0]} | {key: labels})
    pyarrow.dataset.write_dataset(
        table, folder, format="parquet", partitioning=[key], partitioning_flavor="hive"
    )


def test_an_underscore_hides_a_file_with_a_note_and_never_a_partition(tmp_path):
    partitioned(tmp_path, "_site", ["x", "y"])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "_A1.parquet").write_bytes(parquet())
    fleet = read_fleet(tmp_path)
    assert fleet.lengths.tolist() == [1, 1] and fleet.notes == (f"Left out '_A1.parquet' in {tmp_path}.",)


def test_hives_default_partition_is_null(tmp_path):
    partitioned(tmp_path, "unit", ["A", None])
    with pytest.raises(InputError, match="the reading has no unit"):
        read_fleet(tmp_path)
    assert read_fleet(tmp_path, where={"unit": "A"}).units.to_list() == ["A"]


def test_hives_files_have_no_extension(tmp_path):
    (tmp_path / "000000_0").write_bytes(parquet())
    (tmp_path / "000001_0").write_text("B\x010\x011.5\nB\x0110\x01\\N\nB\x0120\x012.7\n")
    (tmp_path / "000002_0").touch()
    assert read_fleet(tmp_path).values.tolist() == [1, 2, 1.5, 2.7]


def test_folders_named_after_dates_are_one_table(tmp_path):
    for at, month in enumerate(("2020/11", "2020/12", "2021/01", "results")):
        (folder := tmp_path / "P7" / month).mkdir(parents=True)
        (folder / "log.csv").write_text(f"time,value\n{at},1\n")
    fleet = read_fleet(tmp_path / "P7")
    assert (fleet.units.to_list(), fleet.times.tolist()) == (["P7"], [0, 1, 2])
    with pytest.raises(InputError, match="among the data"):
        refuse_overwrite(tmp_path / "P7/2021/lives.csv", [tmp_path / "P7"])


WORDS = {
    "cp949": "펌프1 모터A 베어링 압축기 1호기 설비-3 배터리 냉각수펌프 송풍기 터빈 공구 밸브 감속기 컨베이어",
    "gbk": "电机 风机 泵 电池 刀具 齿轮 阀门 锅炉 机床 车轮 管道 发电机 变电 北京 离心泵 二号机 滚筒 设备",
}


@pytest.mark.parametrize("encoding", WORDS)
def test_korean_and_chinese_are_told_apart_or_refused(encoding, read):
    def content(labels):
        return ("unit,time,value\r\n" + "".join(f"{label},0,1\r\n" for label in labels)).encode(encoding)

    words = WORDS[encoding].split()
    assert set(read(content(words)).units) == set(words)
    for word in words:
        try:
            assert read(content([word])).units.to_list() == [word]
        except InputError as refusal:
            assert "gbk, cp949" in str(refusal)
            assert read(content([word]), encoding=encoding).units.to_list() == [word]


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("1.json", b'{"remove":{"path":"part-0.parquet"}}'),
        ("1.json", b'{"add":{"path":"part-0.parquet","deletionVector":{"cardinality":1}}}'),
        ("1.checkpoint.parquet", b"PAR1"),
    ],
)
def test_a_delta_table_is_read_only_while_it_has_deleted_nothing(name, entry, tmp_path):
    (log := tmp_path / "_delta_log").mkdir()
    (tmp_path / "part-0.parquet").write_bytes(parquet())
    (log / "0.json").write_text('{"add":{"path":"part-0.parquet","deletionVector":null}}')
    assert read_fleet(tmp_path).values.tolist() == [1, 2]
    (log / name).write_bytes(entry)
    with pytest.raises(InputError, match="Delta table"):
        read_fleet(tmp_path)
