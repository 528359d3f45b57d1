"""What cannot be read is refused with its place, its cause and the way out."""

import gzip
import io
import zipfile

import polars as pl
import pytest
import xlsxwriter

from jaxrul import InputError, read_fleet

HEAD = "unit,time,value\n"
GOOD = "A,0,1\nA,1,2\nA,2,3\nA,3,4\n"


def zipped(name):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, HEAD + GOOD)
    return buffer.getvalue()


def workbook(*sheets):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        for value in sheets:
            sheet = book.add_worksheet()
            for at, row in enumerate(
                [("unit", "time", "value"), ("A", 0, 1), ("A", 1, 2), ("A", 2, value)], 2
            ):
                sheet.write_row(at, 1, row)
    return buffer.getvalue()


def parquet(values):
    pl.DataFrame({"unit": 1, "time": [0, 1], "value": values}).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


CASES = {
    "infinite": (HEAD + GOOD + "A,4,inf\n", {}, "row 6, column 'value': 'inf' is infinite"),
    "overflow": (HEAD + "A,1e999,1\n", {}, "row 2, column 'time'.*infinite"),
    "infinite in Parquet": (parquet([1.0, -float("inf")]), {}, "row 2, column 'value'.*infinite"),
    "booleans": (parquet([True, False]), {}, "row 1.*'True' is not a number"),
    "text": (
        "Title\n\n" + HEAD + GOOD + "\nA,4,1..5\n",
        {},
        "row 9, column 'value': '1..5' is not a number",
    ),
    "text in the first row": (HEAD + "A,x,y\n" + GOOD, {}, "row 2, column 'time'"),
    "text in a first row with no header": (
        "A,9,O.5\n" + GOOD,
        {"unit": 1, "time": 2, "value": 3},
        "row 1.*O.5",
    ),
    "text in every value": (HEAD + "A,0,low\nA,1,high\n", {}, "row 2.*'low' is not a number.*mostly text"),
    "text in a wide table": ("time,P1,P2\n0,1,2\n1,2,3\n2,3x,4\n", {}, "row 4, column 'P1': '3x'"),
    "text in a sheet": (workbook("0.1."), {}, "sheet 'Sheet1', row 6, column 'value': '0.1.'"),
    "empty": ("", {}, "is empty"),
    "only blanks": ("\ufeff \n,,\n", {}, "is empty"),
    "only a header": (HEAD, {}, "no rows below the header"),
    "only gaps": (HEAD + "A,0,\n", {}, "no row has both"),
    "an empty column": ("unit,time,iron\nA,0,\n", {}, "no row has both"),
    "one column": ("value\n1\n2\n", {}, "one column.*--separator"),
    "binary": (bytes(range(256)) * 9, {}, "binary file"),
    "a picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "binary file"),
    "old Excel": (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "Save it as .xlsx"),
    "a zip": (zipped("wear.csv"), {}, "zip archive but not"),
    "gzip cut short": (gzip.compress((HEAD + GOOD).encode())[:-9], {}, "cut short"),
    "xlsx cut short": (workbook(3)[:-99], {}, "cut short"),
    "Parquet cut short": (parquet([1, 2])[:-9], {}, "cut short"),
    "JSON cut short": ('{"unit": 1, "time": 0, "value": 1}\n\n{"unit": 1, "ti', {}, "row 3.*not valid JSON"),
    "JSON of other things": ('{"time": 0, "value": 1}\n[1, 2]\n', {}, "row 2: expected an object"),
    "Cyrillic": (f"{HEAD}Насос,0,1\n".encode("cp1251"), {}, "the line .*,0,1.*--encoding"),
    "a wrong encoding": (f"{HEAD}é,0,1\n".encode("cp1252"), {"encoding": "utf-8"}, "xe9,0,1.*not utf-8"),
    "an unknown encoding": (HEAD + GOOD, {"encoding": "klingon"}, "'klingon' is unknown"),
    "unquoted decimal commas": (HEAD + "A,0,1,5\nA,1,2,5\n", {}, "row 2: there are more than the 3 cells"),
    "an open quote": (HEAD + GOOD + '"B,0,1\nB,1,2\n', {}, "row 6: a double quote"),
    "a short row between spaces": (
        "unit time value temp\nA 0 1 20\nA 1 2 20\nA 2 20\n",
        {},
        "row 4.*fewer than 4",
    ),
    "another separator": (HEAD + GOOD + "A;4;5\n", {}, "row 6.*parted differently"),
    "another header": (HEAD + "A,0,1\nunit,value,time\nB,5,1\n", {}, "row 3.*not a number"),
    "a row counter": ("No,Hours,Wear\n1,0,1\n2,5,2\n3,9,3\n", {}, "could be 'No'.*--unit none"),
    "numbered quantities": ("time,temp1,load2\n0,1,2\n", {}, "--value.*--wide"),
    "no installation": (
        "unit,time,value,on\nA,2024-01-01,1,\n",
        {"installed": "on"},
        "nothing in this column",
    ),
    "no label": (HEAD + GOOD + ",4,5\n", {}, "row 6, column 'unit': the reading has no unit"),
    "1.234 with semicolons": ("time;value\n1;1.234\n2;1.345\n", {}, "row 2.*'1.234'.*--decimal"),
    "1,234 with commas": ('time,value\n1,"1,234"\n', {}, "row 2.*'1,234'.*--decimal"),
    "750 and 1.000": ("time\tvalue\n750\t1\n1.000\t2\n", {}, "row 3.*'1.000'.*--decimal"),
    "both marks": ("time;value\n1;1,5\n2;2.5\n", {}, "row 3.*another decimal mark"),
    "the wrong mark": ("time;value\n1;1,5\n", {"decimal": "point"}, "--decimal comma"),
    "some percentages": (HEAD + "A,0,5%\nA,1,0.06\n", {}, "row 3.*is not in '%'"),
    "a missing column": (
        HEAD + GOOD,
        {"value": "wear"},
        "no column 'wear' for --value.*'unit', 'time', 'value'",
    ),
    "position 0": (HEAD + GOOD, {"unit": 0}, "positions run from 1 to 3"),
    "another unit of measure": ("time,Wear (mm)\n0,1\n", {"value": "Wear (in)"}, "no column 'Wear .in.'"),
    "one column twice": (HEAD + GOOD, {"time": "time", "value": "time"}, "both the time and the value"),
    "no value column": ("unit,time\nA,0\n", {}, "no 'value' column.*--value .value= in Python."),
    "two value columns": ("unit,time,value,value\nA,0,1,2\n", {}, "could be 'value', 'value'"),
    "two measurements": ("unit,time,temp,load\nA,0,1,2\n", {}, "could be 'temp', 'load'.*--value"),
    "two times": ("unit,Date,Hours,wear\nA,2024-01-01,5,1\n", {}, "could be 'Date', 'Hours'.*--time"),
    "two labels": ("Machine,Bearing,time,wear\nA,1,0,1\n", {}, "could be 'Machine', 'Bearing'.*--unit"),
    "perhaps a label": ("time,wear,site,temp\n0,1,N,20.5\n1,2,S,21.5\n", {}, "could be 'site'.*--unit none"),
    "quantities or units": ("time,temp,load\n0,1.5,2.5\n1,2.5,3.5\n", {}, "--value.*--wide"),
    "unknown names": ("a,b,c\nA,0,1\nA,1,2\n", {}, "--time"),
    "a unit twice in a wide table": ("time,P1,P1\n0,1,2\n", {}, "two columns for unit 'P1'"),
    "no header, time first": ("0,1,0.1\n0,2,0.2\n250,1,0.5\n250,2,0.7\n", {}, "no header.*--unit 1"),
    "no header, value before time": ("A,0.1,0\nA,0.35,10\nA,0.5,20\n", {}, "no header"),
    "no header, many columns": ("1,0,1,5\n1,1,2,6\n", {}, "no header"),
    "two sheets": (workbook(3, 4), {}, "'Sheet1', 'Sheet2'.*--sheet"),
    "a missing sheet": (workbook(3), {"sheet": "Data"}, "no sheet 'Data'.*'Sheet1'"),
    "a changing threshold": (
        "unit,time,value,max\nA,0,1,9\nA,1,2,8\n",
        {"threshold": "max"},
        "row 3.*unit 'A'",
    ),
    "a missing threshold": (
        "unit,time,value,max\nA,0,1,9\nB,1,2,\n",
        {"threshold": "max"},
        "row 3.*unit 'B'",
    ),
    "read before installation": (
        "unit,time,value,on\nA,2024-01-01,1,2024-02-01\n",
        {"installed": "on"},
        "before",
    ),
    "installed on another clock": (
        "unit,time,value,on\nA,5,1,2024-02-01\n",
        {"installed": "on"},
        "both as dates",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_refusals_name_the_cause(case, read):
    content, options, message = CASES[case]
    with pytest.raises(InputError, match=message) as refusal:
        read(content, **options)
    assert "\n" not in str(refusal.value)
    assert "wear.csv" in str(refusal.value) or case in ("an unknown encoding", "one column twice")


def test_a_missing_file_and_an_empty_folder(tmp_path):
    with pytest.raises(InputError, match="no file .*absent.csv"):
        read_fleet(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="no data files"):
        read_fleet(tmp_path)


def test_the_file_at_fault_is_named_among_many(tmp_path):
    (tmp_path / "A.csv").write_text("time,value\n2024-01-01,1\n2024-01-02,1\n")
    (tmp_path / "B.csv").write_text("time,value\n2024-01-01,1\n2024-13-01,1\n")
    with pytest.raises(InputError, match="B.csv, row 3, column 'time'"):
        read_fleet(tmp_path)
    (tmp_path / "B.csv").write_text("time,value\n5,1\n")
    with pytest.raises(InputError, match="B.csv, row 2.*'5' is not a date"):
        read_fleet(tmp_path)
    (tmp_path / "B.csv").write_text("hours,value\n5,1\n")
    with pytest.raises(InputError, match="B.csv has numbers.*A.csv has dates"):
        read_fleet(tmp_path)
