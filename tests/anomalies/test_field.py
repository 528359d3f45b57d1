"""Files with the anomalies of real service, by the default path, against their true lives."""

import io

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from jaxrul.edges.cli import app
from tests.fleets import ROOT

FIELD = ROOT / "tests" / "field"
PUMPS, BATTERIES = [81, 219, 215, 151, 185, 157], [94, 75, 46, 170, 80, 24]
# The command, the true median lives (None where there is none to check), and how many units have a note.
CASES = [
    ("unfinished_cycle.csv --threshold 1.6", [None, 219, 190, 201], 1),
    ("check_up_cycles.csv --threshold 1.6", [199, 217, 188, 199], 0),
    ("fault_code.csv --threshold 8", PUMPS, 1),
    ("quality_column.csv --threshold 8", PUMPS, 1),
    ("replaced.csv --threshold 10", BATTERIES, 4),
    ("replaced_with_dates.csv --threshold 10 --installed installed", BATTERIES, 4),
    ("recalibrated.csv --threshold 70", [3220, 1368], 1),
    ("meter_restart.csv --threshold 8", [595], 1),
]


def run(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    return result.stdout, result.stderr


def table_of(*arguments):
    return pl.read_csv(io.StringIO(run("predict", *arguments)[0]))


@pytest.mark.parametrize("kind", ["auto", "linear"])
@pytest.mark.parametrize(("command", "lives", "noted"), CASES, ids=[case[0].split()[0] for case in CASES])
def test_the_lives_are_right(command, lives, noted, kind):
    name, *flags = command.split()
    out, err = run("predict", FIELD / name, *flags, "--kind", kind)
    table = pl.read_csv(io.StringIO(out))
    pairs = [(found, life) for found, life in zip(table["rul_q50"], lives, strict=False) if life]
    assert_allclose(*zip(*pairs, strict=True), rtol=0.1)
    assert table["note"].count() == noted and (f"See the note on {noted} of" in err) == (noted > 0)


def test_a_unit_that_speeds_up_is_not_missed():
    table = table_of(FIELD / "accelerating.csv", "--threshold", 10)
    assert table["rul_q05"][2] < 16 < table["rul_q95"][2] and table["rul_q05"].sort()[1] > 40


@pytest.mark.parametrize(
    ("name", "flags", "cut"),
    [
        (
            "meter_restart.csv",
            "--threshold 8",
            lambda rows: pl.col("hours").diff().lt(0).cum_sum().over("unit") > 0,
        ),
        ("replaced.csv", "--threshold 10", lambda rows: pl.col("date") >= "2024-06-24"),
        ("quality_column.csv", "--threshold 8", lambda rows: pl.nth(1) >= "2026-05-16"),
        ("season.csv", "--threshold 97", lambda rows: pl.col("date") >= "2024-06-24"),
    ],
)
def test_a_file_split_at_its_accident_gives_the_answer_of_one_run(name, flags, cut, tmp_path):
    run("fit", FIELD / name, "--kind", "linear", "--out", model := tmp_path / "model.json")
    rows, flags = pl.read_csv(FIELD / name), [*flags.split(), "--model", model]
    later = cut(rows).fill_null(False)
    for batch in (~later, later, later):  # A batch that is run twice changes nothing.
        rows.filter(batch).write_csv(tmp_path / "batch.csv")
        table = table_of(tmp_path / "batch.csv", *flags, "--state", tmp_path / "state.parquet")
    assert_frame_equal(table, table_of(FIELD / name, *flags))
