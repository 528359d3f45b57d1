"""Series are never mixed in silence, harmless columns are ignored, and each refusal's flags work."""

import re
import shlex

import numpy as np
import polars as pl
import pytest

from jaxrul import Fleet, InputError, read_fleet
from tests.files.test_flags import run

ROW = pl.int_range(pl.len())


def wear(seed=0, rate=0.01, shift=0):
    times = np.tile(np.arange(20) * 20.0 + shift, 3)
    values = 1 + rate * times + np.random.default_rng(seed).normal(0, 0.03, 60)
    return pl.DataFrame({"unit": np.repeat(["A", "B", "C"], 20), "time": times, "value": values.round(4)})


WEAR = wear()


def both(name, levels, other):
    parts = zip((WEAR, other), levels, strict=True)
    return pl.concat(part.with_columns(pl.lit(level).alias(name)) for part, level in parts)


def as_advised(path):
    """The fleet that the first advice in the refusal of `path` gives."""
    with pytest.raises(InputError) as refusal:
        read_fleet(path)
    flags = re.search(r"(--(where|missing).*?) \((where|missing)=", str(refusal.value))[1]
    return run(path, *shlex.split(flags))[0].read()


def flagged(name, sound, wrong, rows=(7, 39), value=250.0):
    bad = ROW.is_in(rows)
    flag = pl.when(bad).then(pl.lit(wrong)).otherwise(pl.lit(sound))
    return WEAR.with_columns(flag.alias(name), value=pl.when(bad).then(value).otherwise("value"))


MIXED = {
    "a measure's name": both("Metric", ("oil iron", "oil copper"), wear(1)),
    "an unknown name": both("kind", ("a", "b"), wear(1, 0.02)),
    "at other times": both("what", ("a", "b"), wear(1, 0, 3)).sort("time"),
    "a rare second series": both("what", ("a", "b"), wear(1, -0.05, 3).gather_every(4)),
    "numbered channels": both("ch", (1, 2), wear(1, 0.02)),
    "units of measure": both("Units", ("mm", "bar"), wear(1, 0.2)),
}


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("case", MIXED)
def test_a_column_that_parts_series_is_named(case, form, tmp_path):
    getattr(MIXED[case], f"write_{form}")(path := tmp_path / "wear")
    assert as_advised(path).to_frame().equals(WEAR)
    name = MIXED[case].columns[-1]
    mixed = read_fleet(path, where={name: MIXED[case][name].unique()})
    assert len(mixed.times) == MIXED[case].n_unique(["unit", "time"])


def test_a_partition_that_parts_series_is_named(tmp_path):
    MIXED["an unknown name"].write_parquet(tmp_path / "data", partition_by="kind")
    assert as_advised(tmp_path / "data").to_frame().equals(WEAR)


HARMLESS = {
    "shifts": WEAR.with_columns(shift=pl.Series(["day", "night", "late"] * 20)),
    "a grade of the wear": WEAR.with_columns(grade=pl.format("g{}", pl.col("value").round())),
    "replicates": both("side", ("a", "b"), wear(1)),
    "a load that moves the reading": WEAR.with_columns(load=ROW % 2, value=pl.col("value") + ROW % 2),
    "repairs": WEAR.with_columns(fixed=ROW % 5 == 0, value=(ROW % 5).cast(float)),
    "an alarm": flagged("status", "ok", "alarm"),
    "a failure at the end": flagged("status", "running", "stopped", [39], 12.0),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_other_columns_are_ignored(case):
    table = HARMLESS[case]
    assert Fleet.from_frame(table).to_frame().equals(Fleet.from_frame(table[:, :3]).to_frame())


@pytest.mark.parametrize(
    "flag",
    [
        ("Quality", "Good", "Bad_CommFailure"),
        ("quality", 192, 24),
        ("is_valid", 1, 0),
        ("Questionable", False, True),
    ],
)
def test_a_quality_flag_is_used(flag):
    assert Fleet.from_frame(flagged(*flag)).to_frame().equals(WEAR.filter(~ROW.is_in([7, 39])))
    assert len(Fleet.from_frame(flagged(*flag), where={flag[0]: flag[1:]}).times) == 60


@pytest.mark.parametrize("flag", [("status", "OK", "Comm Fail"), ("flag", None, "E"), ("quality", 0, 1)])
def test_a_flag_of_unknown_meaning_is_named(flag, tmp_path):
    flagged(*flag).write_csv(path := tmp_path / "wear.csv")
    assert as_advised(path).to_frame().equals(WEAR.filter(~ROW.is_in([7, 39])))


FILES = {
    "months": (WEAR.filter(pl.col("time") < 200), WEAR.filter(pl.col("time") >= 200)),
    "overlapping exports": (WEAR.filter(pl.col("time") < 300), WEAR.filter(pl.col("time") > 100)),
    "rows dealt out in turn": (WEAR[::2], WEAR[1::2]),
    "a rounded copy": (WEAR, WEAR.with_columns(pl.col("value").round(2))),
    "one unit renewed": (WEAR, pl.concat([wear(1, shift=5)[:6], wear(1, shift=400)[20:]])),
}
RIGS = {"alike": wear(1), "shorter": wear(1).filter(pl.col("time") < 90), "other times": wear(1, 0.02, 7)}


@pytest.mark.parametrize("case", [*FILES, *RIGS])
def test_files_share_a_label_only_for_the_same_series(case, tmp_path):
    for name, part in zip(("one", "two"), FILES.get(case) or (WEAR, RIGS[case]), strict=True):
        part.write_csv(tmp_path / f"{name}.csv")
    apart = [f"{file}/{unit}" for file in ("one", "two") for unit in "ABC"]
    assert read_fleet(tmp_path).units.to_list() == (apart if case in RIGS else list("ABC"))
    assert len(read_fleet(tmp_path, repeats="mean")) == 3


@pytest.mark.parametrize(
    ("constant", "label"), [("name", "host"), ("Machine", "Bearing"), ("asset", "where")]
)
def test_a_constant_column_is_not_the_unit(constant, label):
    table = WEAR.rename({"unit": label}).with_columns(pl.lit("M").alias(constant))
    assert Fleet.from_frame(table).to_frame().equals(WEAR)


def test_where_keeps_row_numbers_and_says_what_there_is(read):
    content = "unit,time,value,rig\nA,0,1,1.0\nA,1,2,2.0\nB,0,,2.0\nB,1,4,2.0\n"
    fleet = read(content, where={"Rig": 2, "unit": ["B", "C"]})
    assert fleet.to_frame().rows() == [("B", 1, 4)] and "row 4" in fleet.notes[0]
    with pytest.raises(InputError, match="no row where 'rig' is '3'.*'1.0', '2.0'"):
        read(content, where={"rig": 3})
    with pytest.raises(InputError, match="no column 'site' for --where"):
        read(content, where={"site": 3})
    with pytest.raises(InputError, match="maps each column"):
        read(content, where="rig=1")


@pytest.mark.parametrize(("rule", "value"), [("mean", 4), ("max", 8), ("min", 1), ("last", 3)])
def test_repeats(rule, value):
    times, values = np.tile(np.arange(40)[::-1], 4), np.repeat([1, 8, 8, 3], 40)
    assert Fleet.from_arrays("A", times, values, repeats=rule).values.tolist() == [value] * 40


def test_codes_for_a_gap(read):
    fleet = read(
        "unit,time,value\nA,0,1\nA,1,0.0\nA,2,-9999\nA,3,9E9x\nA,4,5\n", missing=[0, -9999.0, "9e9X"]
    )
    assert fleet.times.tolist() == [0, 4] and "3 cells" in fleet.notes[0]
    assert Fleet.from_arrays("A", [0, 1], np.float32([-999.9, 2]), missing=-999.9).values.tolist() == [2]


def test_a_column_that_is_mostly_text_is_refused_with_a_way_out(tmp_path):
    (path := tmp_path / "wear.csv").write_text("unit,time,value\nA,0,no data\nA,1,off\nA,2,off\nA,3,5\n")
    assert as_advised(path).values.tolist() == [5]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,5", "#DIV/0!", "Error 12", "2,5", "3"], [1.5, 2.5, 3]),
        (["12 mΩ", "13,5 mΩ", "offline"], [12, 13.5]),
        (["1e-3 mm", "2.5E-3 mm"], [0.001, 0.0025]),
        (["1.5mm/s", "0", "2.5mm/s"], [1.5, 0, 2.5]),
        (["< 0,05 ppm", "0,1 ppm", "<LOD", "0,2 ppm"], [0.1, 0.2]),
        (["<1", "4", "8", ">10"], [4, 8, 10]),
    ],
)
def test_cells_that_hold_more_than_a_number(cells, expected, read):
    content = "time;P1;P2\n" + "".join(f"{time} h;{cell};{cell}\n" for time, cell in enumerate(cells))
    assert read(content).values.tolist() == expected * 2


@pytest.mark.parametrize("rows", ["0,900 µm,1 µm\n1,1.1 mm,2 µm", "0,1.1 mm,900 µm\n1,1.2 mm,950 µm"])
def test_two_units_of_measure_are_refused(rows, read):
    with pytest.raises(InputError, match="is not in '.m', as other cells are"):
        read("time,P1,P2\n" + rows)


@pytest.mark.parametrize(
    "header",
    [
        "Point,2024-01-01,2024-01-11,2024-01-31",
        "Survey of line 4\n\nTML,01/01/2024,11/01/2024,31/01/2024",
        "id,Wall 2024-01-01 (mm),Wall 2024-01-11 (mm),Wall 2024-01-31 (mm)",
        "unit,0,10,30",
        "Specimen,0 h,10 h,30 h",
    ],
)
def test_a_column_for_each_survey(header, read):
    fleet = read(header + "\nA,9.5,9.1,8.5\nB,9.4,,8.1\n")
    assert (fleet.units.to_list(), fleet.times.tolist()) == (["A", "B"], [0, 10, 30, 0, 30])
    assert fleet.values.tolist() == [9.5, 9.1, 8.5, 9.4, 8.1]


def test_units_named_by_dates_are_still_a_wide_table(read):
    assert read("cycle,2017-05-12,2018-04-12\n1,1.1,1.2\n2,1.0,1.1\n").units[0] == "2017-05-12"


def test_numbered_units_beside_a_remark_are_still_a_wide_table(read):
    assert read("cut,101,102,comment\n0,1.1,1.2,new\n5,1.3,1.4,worn\n").units.to_list() == ["101", "102"]


def test_times_that_may_be_a_spreadsheets_days_are_noted(read):
    assert "day numbers" in read("unit,time,value\nA,45658,1\nA,45678,2\n").notes[0]


def test_rows_in_quotes_with_quotes_inside(read):
    assert read('"unit,time,value";\n"""A, left"",0,1.5";\n').to_frame().rows() == [("A, left", 0, 1.5)]


@pytest.mark.parametrize(
    "content", ["sensor,day,battery\n1,0,99\n1,1,97\n2,0,98\n", "day,battery\n0,99\n1,97\n2,98\n"]
)
def test_a_things_name_may_head_its_level(content, read):
    assert read(content).values.tolist() == [99, 97, 98]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("places", [2, 4])
def test_places_that_wear_at_their_own_rates_are_no_replicates(places, seed):
    def at_each_time(parts):
        return pl.concat(parts).sample(fraction=1, shuffle=True, seed=seed).sort("unit", "time")

    rates = at_each_time(wear(seed + at, 0.01 + 0.005 * at) for at in range(places))
    with pytest.raises(InputError, match=f"{places} rows at each time.*--repeats max"):
        Fleet.from_frame(rates)
    assert len(Fleet.from_frame(rates, repeats="max").times) == 60
    noise = at_each_time(wear(seed + at) for at in range(places))
    offsets = at_each_time(wear(seed + at).with_columns(pl.col("value") + at / 4) for at in range(places))
    assert len(Fleet.from_frame(noise).times) == len(Fleet.from_frame(offsets).times) == 60


@pytest.mark.parametrize("name", ["failed", "Failed at", "failed_on"])
def test_a_column_of_failures_is_never_ignored_in_silence(name, tmp_path):
    WEAR.with_columns(pl.when(pl.col("unit") == "C").then(300).alias(name)).write_csv(
        path := tmp_path / "a.csv"
    )
    with pytest.raises(InputError, match=f"column '{name}'.*--failed"):
        read_fleet(path)
    assert read_fleet(path, failed=name).failed[2] == 300
    assert run(path, "--failed", "none")[0].read().to_frame().equals(WEAR)
    assert Fleet.from_frame(WEAR.with_columns(pl.lit(None, pl.Float64).alias(name))).failed is None
