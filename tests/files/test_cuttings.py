"""A table means the same however it is cut into files, blocks and batches."""

import datetime
import json
import random

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxrul import InputError, read_fleet
from jaxrul.edges.files import delimited
from jaxrul.edges.files.reading import open_fleet
from jaxrul.workflows.data import large
from jaxrul.workflows.tables import batches, frames, table

UNITS, READINGS = 12, 8


def drawn(seed):
    """A header, lines, their encoding, the options to read them with, and the readings that they hold.

    The first and the last units write cells that are ambiguous alone, and only those between settle them.
    """
    draw = random.Random(seed)
    separator = draw.choice(",;\t")
    comma = separator != "," and draw.random() < 0.5
    clock = draw.choice(["hours", "day first", "month first", "ISO"])
    encoding, early, late = draw.choice(
        [
            ("utf-8", "P", "Ø"),
            ("cp1252", "Kühler", "GRÖßE"),
            ("cp949", "냉각수펌프베어링", "관"),
            ("utf-16", "P", "Q"),
        ]
    )
    suffix = draw.choice(["", " mm"])
    remarks = draw.choice([[""], ["", '"checked\nfine"', '"a; b, c"'], ["", '"checked\nfine"', '12" pipe']])
    rows, truth = [], []
    for unit in range(UNITS):
        telling = unit in (5, 6)
        label = f"{early if unit < 6 else late}{unit}"
        for step in range(READINGS):
            day = datetime.date(2024, 3, 1 + step + 12 * telling)
            times = {"hours": str(step), "day first": f"{day:%d/%m/%Y}", "month first": f"{day:%m/%d/%Y}"}
            value = round(1.111 + 0.2 * step + 0.01 * unit, 2 if telling else 3)
            cell = str(value).replace(".", ",") if comma else str(value)
            outage = unit in (0, 11) and step > 3
            for line in ("1.1", "1.10") if unit < 9 else ("1.10",) if unit == 9 else ("1.1",):
                cells = [label, times.get(clock, str(day)), cell + suffix, line, "0" if outage else "192"]
                rows.append((step, separator.join([*cells, draw.choice(remarks)])))
            if unit != 9 and not outage:
                truth.append((label, float(step), value))
    if draw.random() < 0.5:
        rows.sort(key=lambda row: row[0])
    lines = [line + draw.choice(["\n"] * 20 + ["\n\n", "\n# paused here\n"]) for _, line in rows]
    header = separator.join(['"unit\nid"', "time", "wear", "line", "Quality", "comment"]) + "\n"
    return header, lines, encoding, {"where": {"line": "1.1"}}, truth


def readings(fleet):
    return fleet.to_frame().select("unit", "time", "value")


def streamed(path, **options):
    def work(fleet):
        return large.Outcome(readings(fleet), fleet.notes, None)

    with batches.Spool() as spool:
        parts, notes, _ = open_fleet(path, **options).map(work, spool)
        return pl.concat([part() for part in parts]), notes


@pytest.fixture
def cut(monkeypatch):
    def set_sizes(characters, rows):
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", characters)
        monkeypatch.setattr(frames, "BLOCK_ROWS", rows)
        monkeypatch.setattr(batches, "ROWS", rows)

    return set_sizes


@pytest.mark.parametrize("seed", range(16))
def test_any_cutting_gives_the_fleet_of_the_whole(seed, tmp_path, cut):
    header, lines, encoding, options, truth = drawn(seed)
    draw = random.Random(seed)
    (path := tmp_path / "wear.csv").write_bytes(("Rig 3\n" + header + "".join(lines)).encode(encoding))
    whole = read_fleet(path, **options)
    assert sorted(readings(whole).rows()) == sorted(truth)

    (folder := tmp_path / "parts").mkdir()
    ends = [0, *sorted(draw.sample(range(1, len(lines)), 3)), len(lines)]
    for part, (start, end) in enumerate(zip(ends, ends[1:], strict=False)):
        (folder / f"{part}.csv").write_text(header + "".join(lines[start:end]), "utf-8")
    assert_frame_equal(readings(read_fleet(folder, **options)), readings(whole))

    cut(draw.randint(100, 2000), draw.randint(15, 60))
    in_blocks = read_fleet(path, **options)
    assert_frame_equal(in_blocks.to_frame(), whole.to_frame())
    assert set(in_blocks.notes) == set(whole.notes)
    for source in (path, folder):
        assert_frame_equal(streamed(source, **options)[0], readings(whole))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("1..5", "is not a number"),
        ("0.1 in", "is not a number"),
        ("inf", "is infinite"),
        ('"0,5"', "another decimal"),
    ],
)
def test_a_late_cell_that_does_not_fit_is_refused_with_its_row(cell, message, tmp_path, cut):
    lines = [f'P{row // 10},{row % 10},{cell if row == 250 else row / 4},"a\nb"\n\n' for row in range(300)]
    (path := tmp_path / "wear.csv").write_text("unit,time,value,comment\n" + "".join(lines))
    cut(500, 30)
    for read in (read_fleet, streamed):
        with pytest.raises(InputError, match=f"row 502, column 'value'.*{message}"):
            read(path)


def test_a_unit_of_measure_may_not_change_between_batches(tmp_path, cut):
    rows = pl.select(unit=pl.int_range(300) // 10, time=pl.int_range(300) % 10)
    measure = pl.when(pl.col("unit") < 15).then(pl.lit("mm")).otherwise(pl.lit("in"))
    rows.with_columns(value=pl.format("{}.5 {}", "time", measure)).write_parquet(
        path := tmp_path / "wear.parquet"
    )
    cut(500, 30)
    with pytest.raises(InputError, match="row 151.*is not in 'mm'"):
        streamed(path)


def test_evidence_beyond_the_first_rows_counts(tmp_path):
    row = pl.int_range(table.SAMPLE_ROWS + 10)
    late = row >= table.SAMPLE_ROWS

    def either(first, then):
        return pl.when(late).then(pl.lit(then)).otherwise(pl.lit(first))

    pl.select(
        unit=row,
        date=either("01/02/2024", "01/13/2024"),
        wear=either("1.250", "1.250,5"),
        quality=either(0, 192),
        line=either("1.10", "1.1"),
    ).write_csv(path := tmp_path / "wear.csv", separator="\t")
    rows = open_fleet(path, where={"line": ["1.1", "1.10"]}).rows()
    assert rows.cells["bad"].sum() == table.SAMPLE_ROWS and rows.cells["value"][-1] == 1250.5
    assert rows.cells["time"].cast(pl.Datetime("us")).dt.day()[0] == 2
    assert len(read_fleet(path, where={"line": "1.1"})) == 10


def test_the_sample_depends_on_the_labels_alone(tmp_path, cut, monkeypatch):
    monkeypatch.setattr(large, "SAMPLE_UNITS", 5)
    cut(300, 25)
    rows = pl.select(unit=pl.int_range(120) // 3, time=pl.int_range(120) % 3, value=1.5)
    rows.write_csv(tmp_path / "text.csv")
    rows.reverse().write_parquet(tmp_path / "integers.parquet")
    as_text = rows.sort("time").cast({"unit": pl.String})
    as_text.cast({"unit": pl.Enum(as_text["unit"].unique())}).write_parquet(tmp_path / "enum.parquet")
    for path in tmp_path.iterdir():
        sample = open_fleet(path).sample()
        # Pinned, since a fit must not change with the version of a library.
        assert (sample.units.cast(pl.Int64).to_list(), len(sample.times)) == ([1, 13, 16, 23, 39], 15)


def test_a_later_batch_is_read_as_the_first_was(tmp_path):
    def rows(lines, header="tag;day;iron;zinc;Quality", **options):
        (tmp_path / "batch.csv").write_text("\n".join([header, *lines]))
        return open_fleet(tmp_path / "batch.csv", **options).rows()

    first = rows(["A;13/01/2024;0.5;7;192"], value="iron", missing=-1, ceiling=9, repeats="max")
    decided = json.loads(json.dumps(dict(first.decided)))
    later = rows(["A;01/02/2024;1.250;7;8", "B;01/02/2024;9.500;7;", "C;01/02/2024;-1;7;"], decided=decided)
    assert later.cells.select("value", "bad", "bound").rows() == [
        (None, True, False),
        (9, False, True),
        (None, False, False),
    ]
    assert later.cells["time"].cast(pl.Datetime("us")).dt.month().to_list() == [2] * 3
    assert later.decided == decided
    assert rows(["A;14/01/2024;0.5;7;192"], value="zinc", decided=decided).cells["value"][0] == 7
    assert rows(["A,3,0.5"], "unit,time,value", decided=decided).cells["value"][0] == 0.5
    assert rows(["A;14/01/2024;offline;7;"], decided=decided).cells["value"].to_list() == [None]


@pytest.mark.parametrize("time", ["5", "2024-01-31"])
def test_columns_that_are_empty_in_a_batch_are_null(time, tmp_path):
    (path := tmp_path / "batch.csv").write_text(f"unit,time,value,limit,load,on,off\nA,{time},,,,,\n")
    cells = open_fleet(path, threshold="limit", covariates="load", installed="on", failed="off").rows().cells
    assert cells.drop("unit", "time").null_count().row(0) == (1,) * 5
    assert cells["installed"].dtype == cells["failed"].dtype == cells["time"].dtype
    assert cells["value"].dtype == cells["threshold"].dtype == cells["+load"].dtype == pl.Float64


def test_what_a_batch_could_not_show_is_not_remembered(tmp_path):
    (path := tmp_path / "batch.csv").write_text("unit,time,value\nA,01/01/2024,0.5\n")
    decided = open_fleet(path).rows().decided
    path.write_text("unit,time,value\nA,01/02/2024,0.5\n")
    with pytest.raises(InputError, match="--date-order"):
        open_fleet(path, decided=decided).rows()
    path.write_text("unit;time;value\nA;2024-02-01;1,250\n")
    assert open_fleet(path, decided=decided).rows().cells["value"][0] == 1.25
