"""The questions of tests/field, asked on the command line."""

import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.fleets import ROOT

FIELD = ROOT / "tests" / "field"
LINEAR = ("--kind", "linear")


def test_cells_last_to_a_share_of_their_own_first_capacity(run):
    table, _ = run("predict", FIELD / "cells.csv", "--threshold", "80%", *LINEAR)
    assert_allclose(table["rul_q50"], [201, 176, 234, 186], rtol=0.1)
    assert table.columns[-3:-1] == ["threshold", "note"]


def test_gauges_that_drift_down_are_the_most_urgent(run):
    table, _ = run("predict", FIELD / "gauges.csv", "--threshold=-0.5:0.5")
    urgent = table.sort("rul_q50").head(2)
    assert urgent["unit"].to_list() == ["G6", "G5"]
    assert_allclose(urgent["rul_q50"], [7.2, 14.5], rtol=0.1)
    assert table["side"].to_list() == ["upper"] * 4 + ["lower"] * 2


def test_b10_of_a_new_pump(run):
    table, _ = run("life", FIELD / "pumps.csv", "--threshold", 8, *LINEAR)
    assert table.columns == ["quantile", "life", "low", "high"]
    assert table["life"][0] == pytest.approx(620, rel=0.1)
    assert (table["low"] < table["life"]).all() and (table["life"] < table["high"]).all()


def test_specimens_that_are_read_once(run):
    table, notes = run("life", FIELD / "destructive.csv", "--threshold", 70, "--quantiles", "0.05,0.5,0.95")
    assert_allclose(table["life"], [26.7, 30, 33.3], rtol=0.1)
    assert "destructive" in notes


def test_a_doubled_load(run):
    arguments = FIELD / "step_stress.csv", "--threshold", 5, *LINEAR
    assert_allclose(run("predict", *arguments, "--covariate", "load")[0]["rul_q50"], 1000, rtol=0.1)
    assert_allclose(run("predict", *arguments, "--at", "load=1")[0]["rul_q50"], 3000, rtol=0.1)


def test_two_readings_give_a_line_and_no_interval(run):
    Path("wall.csv").write_text("unit,time,value\nelbow,0,12\nelbow,5,11\n")
    run("fit", "wall.csv", "--out", "line.json")
    for source in ((), ("--model", "line.json")):
        row = run("predict", "wall.csv", "--threshold", 8, *source)[0].row(0, named=True)
        assert row["rul_q50"] == pytest.approx(15)
        assert (row["rul_q05"], row["rul_q95"]) == (None, None) and "no interval" in row["note"]
    assert "scatter" in run("predict", "wall.csv", "--threshold", 8, "--cost-ratio", 5, code=2)
    assert "how units differ" in run("life", "wall.csv", "--threshold", 8, code=2)


def test_other_quantiles_and_the_time_to_replace(run):
    flags = "--threshold", 8, "--quantiles", "0.1,0.5,0.9", "--cost-ratio", 10, *LINEAR
    table, _ = run("predict", FIELD / "pumps.csv", *flags)
    assert table.columns[3:6] == ["rul_q10", "rul_q50", "rul_q90"] and table.columns[-3:-1] == [
        "replace_in",
        "note",
    ]
    assert ((table["replace_in"] > 0) & (table["replace_in"] < table["rul_q10"])).all()


@pytest.mark.parametrize(
    ("command", "file", "flags", "cause"),
    [
        ("predict", "gauges", "--threshold=0.5:-0.5", "lower limit comes first"),
        ("predict", "gauges", "--threshold=-0.5:0.5 --failure last-exit", "no last exit"),
        ("predict", "gauges", "--threshold 80%", "at or around 0"),
        ("predict", "cells", "--threshold 100%", "failed when new"),
        ("predict", "cells", "--threshold 120% --direction down", "fall with wear"),
        ("predict", "cells", "--threshold high", "such as 80%"),
        ("predict", "cells", "--threshold 1.6 --cost-ratio 0.5", "above 1"),
        ("predict", "cells", "--threshold 1.6 --quantiles 10,50", "between 0 and 1"),
        ("predict", "cells", "--threshold 1.6 --kind gamma", r"backwards.*unit cell1 from .* at time"),
        ("predict", "destructive", "--threshold 70", "jaxrul life"),
        ("predict", "step_stress", "--threshold 5 --law load=cubic", "arrhenius"),
        ("life", "step_stress", "--threshold 5 --covariate load", "--at load=VALUE"),
        ("life", "destructive", "--threshold 120", "already past"),
    ],
)
def test_refusals_name_the_cause(run, command, file, flags, cause):
    assert re.search(cause, run(command, FIELD / f"{file}.csv", *flags.split(), code=2))


def test_the_report_has_a_place_for_each_question(run, monkeypatch):
    monkeypatch.setattr("jaxrul.edges.html.page.draw_figures", lambda *_: {})
    run("report", FIELD / "gauges.csv", "--threshold=-0.5:0.5", "--cost-ratio", 5, "--no-backtest", *LINEAR)
    page = Path("report.html").read_text("utf-8")
    for words in (
        "leaves the band from -0.5 to 0.5",
        "Likelier limit",
        "Replace in",
        "Share of new units failed",
    ):
        assert words in page
