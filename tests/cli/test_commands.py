import io
import json
import os
import signal
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul.edges.cli import main
from tests.fleets import EXAMPLE, ROOT, finish, simulated, start_python

MODEL = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, direction="up")
DAILY = ("--threshold", 30, "--model", "model.json", "--state", "state.parquet")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a folder with a model and a fleet."""
    monkeypatch.chdir(tmp_path)
    jaxrul.save(MODEL, "model.json")
    simulated(0).to_frame().write_csv("fleet.csv")

    def command(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["jaxrul", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        return out, err

    return command


def start(*arguments, **options):
    return start_python("-m", "jaxrul", *arguments, **options)


def test_a_pipe_gets_the_table_of_the_python_route(run):
    out, err = run("predict", EXAMPLE, "--threshold", 10, "--kind", "linear")
    fleet = jaxrul.read_fleet(EXAMPLE)
    assert_frame_equal(
        pl.read_csv(io.StringIO(out)), jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, 10.0)
    )
    assert "Wear goes up" in err


def test_fit_then_predict_to_each_format(run):
    assert (
        "standard error"
        in run("fit", "fleet.csv", "--kind", "linear", "--fix", "noise=0.3", "--out", "m.json")[0]
    )
    assert jaxrul.load("m.json").noise == 0.3
    for name in ("t.csv", "t.parquet", "t.json"):
        _, err = run(
            "predict", "fleet.csv", "--threshold", 30, "--model", "m.json", "--horizon", 10, "--out", name
        )
    assert "to have failed by the horizon" in err
    medians = pl.read_parquet("t.parquet")["rul_q50"].to_list()
    with open("t.json") as file:
        assert (
            medians
            == pl.read_csv("t.csv")["rul_q50"].to_list()
            == [row["rul_q50"] for row in json.load(file)]
        )


def test_an_infinite_life_is_inf_in_csv(run):
    simulated(0, drift=-3.0).to_frame().write_csv("improving.csv")
    assert ",inf," in run("predict", "improving.csv", "--threshold", 30, "--model", "model.json")[0]


def test_a_terminal_gets_the_most_urgent_first(run, monkeypatch):
    with open("two.csv", "w") as file:
        file.write("unit,time,value\n[b]calm,0,0\n[b]calm,1,1\nworn,0,30\nworn,1,33\n")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    out, _ = run("predict", "two.csv", "--threshold", 30, "--model", "model.json")
    assert out.index("worn") < out.index("past threshold") < out.index("[b]calm")


def test_falling_batteries_need_no_flag(run):
    out, err = run("predict", ROOT / "tests/field/cells.csv", "--threshold", 1.82, "--kind", "linear")
    assert "Wear goes down" in err
    assert (pl.read_csv(io.StringIO(out))["p_failed"] > 0.99).to_list() == [True, False, True, True]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (("predict", "absent.csv", "--threshold", 1), "absent.csv"),
        (("predict", "fleet.csv", "--threshold", 1, "--value", "wear"), "wear"),
        (("predict", "text.csv", "--threshold", 1), "broken"),
        (("predict", "fleet.csv"), "--threshold"),
        (("predict", "fleet.csv", "--threshold", "nan"), "threshold must be finite"),
        (("predict", "fleet.csv", "--threshold", 30, "--horizon", -1), "horizon"),
        (("predict", "fleet.csv", "--threshold", 30, "--kind", "cubic"), "cubic"),
        (("predict", "fleet.csv", "--threshold", 30, "--model", "fleet.csv"), "not a whole model"),
        (("predict", "fleet.csv", "--threshold", 30, "--out", "fleet.csv"), "overwrite"),
        (("predict", "fleet.csv", "--threshold", 30, "--state", "s.parquet"), "--model"),
        (("predict", "fleet.csv", "--threshold", -30), "--direction"),
        (("fit", "fleet.csv", "--kind", "linear", "--fix", "diffusion=-1"), "diffusion"),
        (("fit", "fleet.csv", "--fix", "noise"), "NAME=NUMBER"),
        (("backtest", "fleet.csv", "--threshold", 1000), "No unit's readings reach"),
    ],
)
def test_bad_input_exits_2_with_its_cause(run, arguments, named):
    with open("text.csv", "w") as file:
        file.write("unit,time,value\na,0,1\na,1,broken\na,2,3\n")
    out, err = run(*arguments, code=2)
    assert not out and err.count("Error:") == 1 and named in err


def test_help_does_not_import_jax():
    for command in ((), ("predict",)):
        out, err = finish(start_python("-X", "importtime", "-m", "jaxrul", *command, "--help"))
        imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
        assert "typer" in imported and not imported & {"jax", "polars", "numpy"} and "predict" in out


def test_a_split_history_and_two_runs_at_once_lose_nothing(run):
    fleet = simulated(0)
    whole = pl.read_csv(
        io.StringIO(run("predict", "fleet.csv", "--threshold", 30, "--model", "model.json")[0])
    )
    fleet.until(7).to_frame().write_csv("early.csv")
    run("predict", "early.csv", *DAILY)
    for index in (0, 1):
        fleet.select(slice(index, None, 2)).to_frame().write_csv(f"half{index}.csv")
    for process in [start("predict", f"half{index}.csv", *DAILY) for index in (0, 1)]:
        assert "Readings skipped" in finish(process)[1]
    assert_frame_equal(pl.read_csv(io.StringIO(run("predict", "early.csv", *DAILY)[0])), whole, rel_tol=1e-9)


def test_a_run_waits_for_the_one_that_holds_the_state(run, tmp_path):
    from jaxrul.edges.files.locking import locked

    finish(start("predict", "fleet.csv", *DAILY))
    with locked(tmp_path / "state.parquet"):
        os.remove("state.parquet")
        waiting = start("predict", "fleet.csv", *DAILY)
        assert "Waiting" in waiting.stderr.readline() and not os.path.exists("state.parquet")
    finish(waiting)
    assert os.path.exists("state.parquet")


def test_a_run_killed_while_saving_leaves_the_old_state_whole(run, tmp_path):
    simulated(0).until(7).to_frame().write_csv("early.csv")
    run("predict", "early.csv", *DAILY)
    before = (tmp_path / "state.parquet").read_bytes()
    script = """
import os, signal, polars
from jaxrul.edges.cli import main
def die(frame, file, **options):
    file.write(b"PAR1 half a file")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
polars.DataFrame.write_parquet = die
main()
"""
    finish(start_python("-c", script, "predict", "fleet.csv", *DAILY), -signal.SIGKILL)
    assert (tmp_path / "state.parquet").read_bytes() == before
    assert "Readings skipped" in run("predict", "fleet.csv", *DAILY)[1]


def test_a_closed_pipe_and_ctrl_c_give_no_traceback(run):
    piped = start("predict", "fleet.csv", "--threshold", 30, "--model", "model.json")
    piped.stdout.close()
    assert "Traceback" not in piped.stderr.read() and piped.wait() in (0, 1, 141)

    reading = start("predict", "-", "--threshold", 30, "--model", "model.json", stdin=subprocess.PIPE)
    reading.stdin.write("unit,time,value\n" + "a,1,1\n" * 100_000)  # Returns once the command is reading.
    reading.send_signal(signal.SIGINT)
    assert "Traceback" not in finish(reading, 130)[1]
