"""One fleet, saved in every form that people use, is always the same fleet."""

import datetime
import gzip
import io
import json
import random
import sys

import polars as pl
import pytest
import xlsxwriter

from jaxrul import InputError, read_fleet

HEADER = ("unit", "time", "value")


def text(rows, separator=",", header=HEADER, end="\n"):
    return "".join(separator.join(row) + end for row in ([header] if header else []) + list(rows))


def cells(rows, time=str, value=str, unit=str):
    return [(unit(u), time(t), value(v)) for u, t, v in rows]


def comma(number):
    return number.replace(".", ",")


def thousands(mark):
    return lambda time: f"{float(time):,.0f}".replace(",", mark)


def quoted(cell):
    return f'"{cell}"'


def wide(rows):
    """The header and rows of the table with a column for each unit."""
    units = list(dict.fromkeys(u for u, _, _ in rows))
    values = {(u, t): v for u, t, v in rows}
    return units, [(t, *(values[u, t] for u in units)) for t in dict.fromkeys(t for _, t, _ in rows)]


def frame(rows):
    return pl.DataFrame([(u, float(t), float(v)) for u, t, v in rows], schema=HEADER, orient="row")


def parquet(table):
    table.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook(**sheets):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
    return buffer.getvalue()


def numeric(rows):
    return [[float(cell) for cell in row] for row in rows]


GERMAN, CHINESE = ("Gerät", "Zeit [h]", "Verschleiß (µm)"), ("设备编号", "时间(小时)", "磨损量")
FORMS = {
    "clean": text,
    "tabs": lambda r: text(r, "\t"),
    "bars": lambda r: text(r, "|"),
    "spaces": lambda r: text(r, " "),
    "aligned": lambda r: text(
        [[c.rjust(12) for c in row] for row in r], "", ("  unit", "  t (h)", "  wear (mm)")
    ),
    "aligned, names with spaces": lambda r: text(r, "    ", ("Asset ID", "Run hours", "Wear depth")),
    "savetxt": lambda r: "# " + text(r, " "),
    "gzip": lambda r: gzip.compress(text(r).encode()),
    "gzip of UTF-16 tabs": lambda r: gzip.compress(text(r, "\t").encode("utf-16")),
    "BOM": lambda r: text(r).encode("utf-8-sig"),
    "UTF-16": lambda r: text(r, "\t", GERMAN, "\r\n").encode("utf-16"),
    "UTF-16 BE, no mark": lambda r: text(r).encode("utf-16-be"),
    "UTF-32": lambda r: text(r).encode("utf-32"),
    "Windows-1252": lambda r: text(r, ";", GERMAN).encode("cp1252"),
    "GBK": lambda r: text(r, ",", CHINESE).encode("gbk"),
    "CRLF": lambda r: text(r, end="\r\n"),
    "CR": lambda r: text(r, end="\r"),
    "no last newline": lambda r: text(r).rstrip(),
    "DOS end mark": lambda r: text(r) + "\x1a",
    "decimal commas": lambda r: text(cells(r, comma, comma), ";"),
    "decimal commas, tabs": lambda r: text(cells(r, comma, comma), "\t"),
    "decimal commas, spaces": lambda r: text(cells(r, comma, comma), " "),
    "decimal commas, quoted": lambda r: text(cells(r, value=lambda v: quoted(comma(v)))),
    "declared separator": lambda r: "sep=;\n" + text(r, ";"),
    "thousands 1,000": lambda r: text(cells(r, lambda t: quoted(thousands(",")(t)))),
    "thousands 1,000, tabs": lambda r: text(cells(r, thousands(",")), "\t"),
    "thousands 1.000": lambda r: text(cells(r, thousands("."), comma), ";"),
    "thousands 1 000": lambda r: text(cells(r, thousands(" "), comma), ";"),
    "thousands, narrow space": lambda r: text(cells(r, thousands("\u202f"), comma), ";"),
    "thousands 1'000": lambda r: text(cells(r, thousands("'")), ";"),
    "exponents": lambda r: text(cells(r, value=lambda v: f"{float(v):.6E}")),
    "percent signs": lambda r: text(cells(r, value=lambda v: v + " %")),
    "titles": lambda r: 'Laser test, lab 3, room 12\n"Exported",2024-01-31\nLimit,10,20\n\n' + text(r),
    "padded titles": lambda r: "Wear report;;\nOperator;Kim;\n;;\n" + text(cells(r, comma, comma), ";"),
    "title with a stray quote": lambda r: 'Rig 3, 12" bench\n' + text(r),
    "many blank lines first": lambda r: "\n" * 300 + text(r),
    "row of units": lambda r: text([("-", "h", "mm"), *r]),
    "comments": lambda r: (
        "# rig 3\n" + text(r[:5]) + "# lamp changed, rig restarted\n" + text(r[5:], header=None)
    ),
    "footer": lambda r: text(r) + "\nTotal,,88.1\nExported by the rig on Monday\n",
    "full row of totals": lambda r: text(
        [*r, ("Total", *(f"{sum(c):.2f}" for c in [*zip(*numeric(r), strict=True)][1:]))]
    ),
    "joined files": lambda r: text(r[:7]) + "\ufeff" + text(r[7:]),
    "blank rows": lambda r: text(r, end="\n\n,,\n  \n"),
    "trailing separators": lambda r: text(r, end=",,\n"),
    "trailing separators, not on the header": lambda r: "unit,time,value\n" + text(r, header=None, end=",\n"),
    "empty first column": lambda r: text([("", *row) for row in r], header=("", *HEADER)),
    "stray spaces": lambda r: text(r, " , ", end=" \n"),
    "all quoted": lambda r: text([map(quoted, row) for row in r], header=tuple(map(quoted, HEADER))),
    "spaces around quotes": lambda r: text([map(quoted, row) for row in r], " , "),
    "no header": lambda r: text(r, header=None),
    "no header, decimal commas": lambda r: text(cells(r, comma, comma), ";", None),
    "no header, title": lambda r: "Laser test\n" + text(r, "\t", None),
    "capitals": lambda r: text(r, header=("UNIT", "Time", "Value")),
    "names with units": lambda r: text(r, header=("Asset ID", "Hours", "Wear (mm)")),
    "an unknown value name": lambda r: text(r, header=("SerialNo", "cycle", "Ith")),
    "an unknown unit name": lambda r: text(r, header=("Kennung", "time", "value")),
    "another order": lambda r: text([row[::-1] for row in r], header=HEADER[::-1]),
    "pandas index": lambda r: text([(str(i), *row) for i, row in enumerate(r)], header=("", *HEADER)),
    "extra columns": lambda r: text(
        [(*row, "21.5", '"ok; see\nlog, p. 3"') for row in r], header=(*HEADER, "temp", "x")
    ),
    "inch marks": lambda r: text([(*row, '3" pipe') for row in r], header=(*HEADER, "note")),
    "historian": lambda r: text(
        [(*row, "mm", "Good") for row in r], header=("Tag", "Time", "Value", "Unit", "Quality")
    ),
    "shuffled": lambda r: text(random.Random(0).sample(r, len(r))),
    "newest first": lambda r: text(r[::-1]),
    "doubled": lambda r: text(r + r),
    "gaps": lambda r: text(r + [(r[0][0], "1", gap) for gap in ("", "NaN", "N/A", "#N/A", "null", "-")]),
    "wide": lambda r: text(wide(r)[1], header=("Hours", *wide(r)[0])),
    "wide, blank corner": lambda r: text(wide(r)[1], header=("", *wide(r)[0])),
    "wide, title, semicolons": lambda r: "Laser test\n" + comma(text(wide(r)[1], ";", ("t", *wide(r)[0]))),
    "Parquet": lambda r: parquet(frame(r)),
    "Parquet, categories": lambda r: parquet(frame(r).cast({"unit": pl.Categorical})),
    "Parquet, integers": lambda r: parquet(frame(r).cast({"unit": pl.Int16, "time": pl.UInt32})),
    "gzip of Parquet": lambda r: gzip.compress(parquet(frame(r))),
    "JSON Lines": lambda r: frame(r).write_ndjson(),
    "JSON Lines with NaN": lambda r: (
        frame(r).write_ndjson() + json.dumps({"unit": r[0][0], "time": 1, "value": float("nan")})
    ),
    "JSON array": lambda r: json.dumps(frame(r).to_dicts(), indent=2),
    "xlsx": lambda r: workbook(Data=[HEADER, *numeric(r)]),
    "xlsx, numbers as text": lambda r: workbook(Data=[HEADER, *r]),
    "xlsx, title": lambda r: workbook(
        Data=[[], ["Laser test"], [], HEADER, *numeric(r), [], ["Total", None, 1]]
    ),
    "xlsx, wide": lambda r: workbook(Data=[["Hours", *map(int, wide(r)[0])], *numeric(wide(r)[1])]),
    "xlsx, cover sheet": lambda r: workbook(About=[["Laser test"]], Data=[HEADER, *numeric(r)], Spare=[]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_fleet(form, rows, read, assert_clean):
    assert_clean(read(FORMS[form](rows)))


@pytest.mark.parametrize("form", ["clean", "gzip", "UTF-16", "Parquet", "xlsx", "JSON Lines"])
def test_standard_input(form, rows, monkeypatch, assert_clean):
    content = FORMS[form](rows)
    content = content.encode() if isinstance(content, str) else content
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_clean(read_fleet("-"))


def test_an_open_file(rows, assert_clean):
    assert_clean(read_fleet(io.StringIO(text(rows))))


def test_a_clean_file_needs_no_notes(rows, read):
    assert read(text(rows)).notes == ()


def test_columns_by_position(rows, read, assert_clean):
    assert_clean(read(text([(v, "x", u, t) for u, t, v in rows], header=None), unit=3, time="4", value=1))


def test_the_sheet_is_chosen_by_name_or_position(rows, read, assert_clean):
    book = workbook(Old=[HEADER, ["A", 1, 2]], New=[HEADER, *numeric(rows)])
    assert_clean(read(book, sheet="new"))
    assert_clean(read(book, sheet=2))


def test_several_files_in_different_forms(rows, tmp_path, assert_clean):
    (tmp_path / "a.csv").write_text(FORMS["decimal commas"](rows[:12]))
    (tmp_path / "b.parquet").write_bytes(FORMS["Parquet, integers"](rows[10:20]))
    (tmp_path / "c.xlsx").write_bytes(FORMS["xlsx"](rows[20:]))
    assert_clean(read_fleet(sorted(tmp_path.iterdir())))
    assert_clean(read_fleet(tmp_path / "*.*"))


def test_a_folder_with_a_file_for_each_unit(rows, tmp_path, assert_clean):
    for unit in {u for u, _, _ in rows}:
        own = text([row[1:] for row in rows if row[0] == unit], header=("Hours", "Wear"))
        (tmp_path / f"{unit}.csv.gz").write_bytes(gzip.compress(own.encode()))
    for name in ("README.txt", ".DS_Store", "~$open.xlsx", "photo.png"):
        (tmp_path / name).write_text("not data")
    fleet = read_fleet(tmp_path)
    assert_clean(fleet)
    assert "Left out 'README.txt', 'photo.png'" in fleet.notes[0]


def test_a_folder_for_each_unit(rows, tmp_path, assert_clean):
    for unit in {u for u, _, _ in rows}:
        (tmp_path / unit).mkdir()
        (tmp_path / unit / "log.csv").write_text(
            text([r[1:] for r in rows if r[0] == unit], header=HEADER[1:])
        )
    assert_clean(read_fleet(tmp_path.glob("*/log.csv")))


def test_partitioned_parquet(rows, tmp_path, assert_clean):
    for (unit,), part in frame(rows).partition_by("unit", as_dict=True, include_key=False).items():
        (tmp_path / f"unit={unit}").mkdir()
        part.write_parquet(tmp_path / f"unit={unit}" / "part-0.parquet")
    assert_clean(read_fleet(tmp_path))


@pytest.mark.parametrize("header", [("Hours", "Wear (mm)"), None])
def test_two_columns_are_one_unit(header, rows, read):
    own = [row[1:] for row in rows if row[0] == rows[0][0]]
    fleet = read(text(own, header=header), name="P7.csv")
    assert fleet.to_frame().rows() == [("P7", float(t), float(v)) for t, v in own]


START = datetime.datetime(2024, 1, 3, 9, 30)
SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%dT%H:%M+05:30",
    "%Y/%m/%d %H:%M",
    "%Y%m%dT%H%M%S",
    "%Y%m%d%H%M%S",
    "%Y年%m月%d日 %H:%M",
    "%d.%m.%Y %H:%M",
    "%d/%m/%y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%y %H:%M",
    "%d%b%Y:%H:%M:%S",
    "%B %d, %Y %I:%M %p",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S %Y",
]


def moment(hours):
    return START + datetime.timedelta(hours=float(hours))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_timestamps_in_every_spelling(spelling, rows, read, assert_clean):
    fleet = read(text(cells(rows, lambda t: quoted(moment(t).strftime(spelling)))), time_unit="hours")
    assert_clean(fleet)
    assert fleet.dates(0)[0].date() == START.date()


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("names", [("Timestamp",), ("Date", "Time")])
def test_date_and_time_together_or_apart(names, separator, rows, read, assert_clean):
    spelling = "%d/%m/%Y" + (" " if len(names) == 1 else separator) + "%H:%M:%S"
    dated = cells(rows, lambda t: moment(t).strftime(spelling))
    assert_clean(read(text(dated, separator, ("unit", *names, "value")), time_unit="h"))


@pytest.mark.parametrize("ticks", [1, 10**3, 10**6, 10**9])
def test_epoch_times(ticks, rows, read, assert_clean):
    epochs = cells(rows, lambda t: str((1_700_000_000 + int(float(t)) * 3600) * ticks))
    assert_clean(read(text(epochs), time_unit="hours"))


@pytest.mark.parametrize("style", ["datetime", "apart", "elapsed"])
def test_a_workbook_with_times_as_it_stores_them(style, rows, read, assert_clean):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        day, clock, elapsed = (book.add_format({"num_format": f}) for f in ("dd/mm/yyyy", "hh:mm", "[h]:mm"))
        sheet.write_row(0, 0, ["unit", "value", "Time", *["Date"] * (style == "apart")])
        for at, (unit, time, value) in enumerate(rows, 1):
            sheet.write_row(at, 0, [unit, float(value)])
            if style == "apart":
                sheet.write(at, 2, moment(time).time(), clock)
                sheet.write(at, 3, moment(time).date(), day)
            else:
                sheet.write(
                    at, 2, *((moment(time), day) if style == "datetime" else (float(time) / 24, elapsed))
                )
    assert_clean(read(buffer.getvalue(), time_unit="hours"))


def test_a_workbook_keeps_every_digit_and_every_label(read):
    rows = [["NA", 1, 1.23456789012345e-12], ["007", 1, 1 / 3], [7, 1, 1.234], [7, 2, "N/A"], [7, 3, "2.5"]]
    assert read(workbook(Data=[HEADER, *rows])).to_frame().rows() == [
        ("007", 1, 1 / 3),
        ("7", 1, 1.234),
        ("7", 3, 2.5),
        ("NA", 1, 1.23456789012345e-12),
    ]


def test_a_sheet_with_an_unnamed_column_of_failures_still_holds_readings(read):
    now = [[*HEADER, "failed"], ["A", 1, 2, 12], ["A", 2, 3, 12]]
    with pytest.raises(InputError, match="could be on sheet 'Now', 'Old'"):
        read(workbook(Now=now, Old=[HEADER, ["B", 1, 2], ["B", 2, 3]]))
    with pytest.raises(InputError, match="seems to say when units failed"):
        read(workbook(Now=now, About=[["Wear of the pumps"]]))
