"""What cells mean: labels, gaps, repeats, columns, decimal marks, and what is reported."""

import pytest

from jaxrul import read_fleet

HEAD = "unit,time,value\n"


def test_labels_stay_as_typed_in_natural_order(read):
    labels = ["7", "007", "NA", "null", "1.0", "1e3", "P10", "P2", "#1", "Max", "-5", "true"]
    fleet = read(HEAD + "".join(f"{label},{t},1\n" for label in labels for t in (0, 1)))
    assert fleet.units.to_list() == [
        "#1",
        "-5",
        "1.0",
        "1e3",
        "007",
        "7",
        "Max",
        "NA",
        "null",
        "P2",
        "P10",
        "true",
    ]


def test_invisible_differences_do_not_split_a_unit_and_visible_ones_are_noted(read):
    fleet = read(HEAD + "Mü 1,0,1\nMu\u0308\u00a01 ,1,2\nmü 1,0,3\n")
    assert fleet.lengths.tolist() == [2, 1]
    assert "differ only in how they are typed: 'Mü 1', 'mü 1'" in fleet.notes[0]


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Größe", "cp1252"), ("Pompe à eau", "cp1252"), ("Bomba nº 1", "cp1252"), ("Seção", "cp1252")]
    + [("设备1", "gbk"), ("轴承A", "gbk"), ("一号机", "gbk")],
)
def test_code_pages_are_told_apart(label, encoding, read):
    fleet = read(f"{HEAD}{label},0,1\n".encode(encoding))
    assert fleet.units.to_list() == [label]
    assert ("GBK" if encoding == "gbk" else "Windows-1252") in fleet.notes[0]


def test_another_encoding_by_name(read):
    assert read(f"{HEAD}Насос,0,1\n".encode("cp1251"), encoding="cp1251").units[0] == "Насос"


def test_gaps_are_counted_and_a_unit_with_no_reading_stays(read):
    fleet = read(HEAD + "A,0,1\nA,1,\nA,2,#N/A\nA,,5\nB,0,NaN\nC,3,4\nD,,\n")
    assert dict(zip(fleet.units, fleet.lengths, strict=True)) == {"A": 1, "B": 0, "C": 1, "D": 0}
    assert "Skipped 4 readings with no value" in fleet.notes[0] and "row 3" in fleet.notes[0]
    assert "Skipped 1 reading with no time" in fleet.notes[1]
    assert fleet.notes[2] == "No usable reading for 2 units: 'B', 'D'."


def test_a_file_with_only_a_header_is_a_unit_with_no_reading(tmp_path):
    (tmp_path / "A.csv").write_text("time,value\n0,1\n")
    (tmp_path / "B.csv").write_text("time,value\n")
    assert read_fleet(tmp_path).lengths.tolist() == [1, 0]


def test_identical_rows_count_once_and_different_values_are_averaged(read):
    fleet = read(HEAD + "A,0,1\nA,0,1\nA,0,4\nA,1,2\nA,1,2\nB,1,9\n")
    assert fleet.to_frame().rows() == [("A", 0, 2.5), ("A", 1, 2), ("B", 1, 9)]
    assert "2 rows identical" in fleet.notes[0] and "1 repeated time" in fleet.notes[1]


def test_two_sensors_in_one_column_draw_a_warning(read):
    fleet = read(HEAD + "A,0,1\nA,0,100\nA,1,2\nA,1,101\n")
    assert "keep only one" in fleet.notes[-1]


def test_stuck_and_improving_units_are_read_as_they_are(read):
    assert read(HEAD + "A,0,5\nA,1,5\nA,2,5\nB,0,3\nB,1,-2\n").values.tolist() == [5, 5, 5, 3, -2]


def test_tens_of_millions_of_cycles_lose_nothing(read):
    fleet = read(HEAD + "A,99999998,1\nA,99999999,2\n")
    assert fleet.times.tolist() == [99_999_998, 99_999_999] and fleet.origins is None


def test_thresholds_and_covariates_may_be_written_once_for_each_unit(read):
    content = "unit;time;value;Wear limit;Temp (°C)\nB;0;1;;80\nA;0;1;9,5;60\nA;1;2;;60\nB;1;2;12;80\n"
    fleet = read(content, threshold="wear limit", covariates=["temp"])
    assert fleet.thresholds.tolist() == [9.5, 12] and fleet.covariates["temp"].tolist() == [60, 80]


def test_inferred_columns_are_reported(read):
    assert read("Asset ID,Hours,Wear (mm)\nA,0,1\n").notes == (
        "Read unit from column 'Asset ID', time from column 'Hours', value from column 'Wear (mm)'.",
    )


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("time,wear,temp\n0,1,20.5\n1,2,21.5\n", {}, [("wear", 0, 1), ("wear", 1, 2)]),
        ("time,wear,status\n0,1,ok\n1,2,bad\n", {}, [("wear", 0, 1), ("wear", 1, 2)]),
        ("unit,time,value\nA,0,1\nB,1,2\n", {"unit": "none"}, [("wear", 0, 1), ("wear", 1, 2)]),
        ("time,A,B\n0,1,\n1,2,3\n", {}, [("A", 0, 1), ("A", 1, 2), ("B", 1, 3)]),
        ("time,Pump 1,Pump 2\n0,1,2\n", {}, [("Pump 1", 0, 1), ("Pump 2", 0, 2)]),
        ("time,101,102\n0,1,2\n5,3,4\n", {}, [("101", 0, 1), ("101", 5, 3), ("102", 0, 2), ("102", 5, 4)]),
        ("P1,P2,cut\n1,2,0\n", {}, [("P1", 0, 1), ("P2", 0, 2)]),
        ("unit time value\n#A 0 1\n#lamp changed\n#2 0 2\n", {}, [("#2", 0, 2), ("#A", 0, 1)]),
        ("time,north,south\n0,1,2\n", {"wide": True}, [("north", 0, 1), ("south", 0, 2)]),
        ("time,A,B\n0,1,2\n", {"value": "b"}, [("wear", 0, 2)]),
        ("0,1,2\n", {"wide": True}, [("2", 0, 1), ("3", 0, 2)]),
        ("1,2,3\nA,0,5\n", {"header_row": 1, "unit": "1", "time": "2", "value": "3"}, [("A", 0, 5)]),
        ("unit:time:value\nA:0:5\n", {"separator": ":"}, [("A", 0, 5)]),
        ("x^2,time,value\nA,0,5\n", {"unit": 1}, [("A", 0, 5)]),
        ('unit time value\n"Pump 1" 0 5\n', {}, [("Pump 1", 0, 5)]),
        ("unit,time,value\nPump 1 2 3,0,5\n", {}, [("Pump 1 2 3", 0, 5)]),
        ("unit\ttime\tvalue\nPump 1, left\t0\t5\n", {}, [("Pump 1, left", 0, 5)]),
        ("Unit 1,0,0.5\nUnit 1,1,0.7\n", {}, [("Unit 1", 0, 0.5), ("Unit 1", 1, 0.7)]),
    ],
)
def test_layouts(content, options, expected, read):
    assert read(content, **options).to_frame().rows() == expected


@pytest.mark.parametrize(
    ("separator", "cells", "options", "expected"),
    [
        (",", ["1.856", "1.846"], {}, [1.856, 1.846]),
        (";", ["1,856", "1,846"], {}, [1.856, 1.846]),
        (";", ["1.856", "0.846"], {}, [1.856, 0.846]),
        (";", ["1.856", "1.846"], {"decimal": "comma"}, [1856, 1846]),
        (";", ["1.856", "1.846"], {"decimal": "point"}, [1.856, 1.846]),
        (";", ["1.234.567", "1.000"], {}, [1234567, 1000]),
        (";", ["1.234,5", "1,5E-3"], {}, [1234.5, 0.0015]),
        ("\t", ["12,34,567.5", "1,000"], {}, [1234567.5, 1000]),
        (",", ["−1.5", "＋２．５"], {}, [-1.5, 2.5]),
    ],
)
def test_decimal_marks(separator, cells, options, expected, read):
    lines = [("time", "value"), *((str(t), cell) for t, cell in enumerate(cells))]
    assert read("\n".join(map(separator.join, lines)), **options).values.tolist() == expected


@pytest.mark.parametrize("other", ["door.", "ｄｏｏｒ"])
def test_labels_that_differ_by_a_stop_or_in_width_get_a_note(other, read):
    assert "how they are typed" in read(f"unit,time,value\ndoor,0,1\n{other},1,2\n".encode()).notes[0]
