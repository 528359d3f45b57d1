import datetime
import errno
import json
import os
import shutil
import stat
import subprocess
import sys

import polars as pl
import pytest

from jaxrul import InputError
from jaxrul.edges.files.writing import atomic_path, check_table_path, refuse_overwrite, write_table

TABLE = pl.DataFrame({"unit": ["=A1", "-5", "007", "@x", "-A"], "life": [1.5, float("inf"), None, 0.1, 2.0]})
CSV = "unit,life\n'=A1,1.5\n-5,inf\n007,\n'@x,0.1\n'-A,2.0\n"


def test_csv_keeps_formulas_as_text_and_harms_nothing_else(tmp_path, capsys):
    write_table(TABLE, tmp_path / "out.CSV")
    write_table(TABLE, None)
    assert (tmp_path / "out.CSV").read_text() == capsys.readouterr().out == CSV


def test_a_long_table_has_one_header_and_an_empty_one_keeps_it(capsys):
    write_table(pl.DataFrame({"n": range(120_000)}), None)
    assert capsys.readouterr().out.split() == ["n", *map(str, range(120_000))]
    write_table(TABLE.clear(), None)
    assert capsys.readouterr().out == "unit,life\n"


def test_json_is_valid_and_tells_an_infinite_life_from_none(tmp_path):
    write_table(TABLE.head(3), tmp_path / "out.json")
    rows = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert rows[0] == {"unit": "=A1", "life": 1.5}
    assert [row["life"] for row in rows[1:]] == [sys.float_info.max, None]


def test_parquet_is_exact(tmp_path):
    write_table(TABLE, tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet").equals(TABLE)


def test_times_are_iso_with_their_offset(capsys):
    write_table(
        pl.Series("at", [datetime.datetime(2024, 7, 1, 9)]).dt.replace_time_zone("Europe/Berlin").to_frame(),
        None,
    )
    assert capsys.readouterr().out == "at\n2024-07-01T09:00:00+02:00\n"


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["out.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions and links")
def test_permissions_are_ordinary_and_links_are_kept(tmp_path):
    (ordinary := tmp_path / "ordinary").touch()
    write_table(TABLE, path := tmp_path / "out.csv")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    write_table(TABLE.head(1), link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600 and "007" not in path.read_text()


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.xls", ".csv, .parquet or .json"), ("no/out.csv", "no folder"), ("dir.csv", "a folder")],
)
def test_a_bad_place_is_refused_early(name, message, tmp_path):
    (tmp_path / "dir.csv").mkdir()
    with pytest.raises(InputError, match=message):
        check_table_path(tmp_path / name)


def test_the_input_is_never_overwritten_under_any_name(tmp_path, monkeypatch):
    (data := tmp_path / "data.csv").write_text("x")
    os.link(data, tmp_path / "alias.csv")
    for out in (data, tmp_path / "alias.csv", tmp_path / ".." / tmp_path.name / "data.csv"):
        with pytest.raises(InputError, match="would overwrite"):
            refuse_overwrite(out, [None, data])
    with data.open() as redirected, pytest.raises(InputError, match="would overwrite"):
        monkeypatch.setattr(sys, "stdin", redirected)
        refuse_overwrite(data, ["-"])
    refuse_overwrite(tmp_path / "new.csv", [data])


def test_a_table_is_not_written_among_a_folder_of_inputs(tmp_path):
    with pytest.raises(InputError, match="among the data"):
        refuse_overwrite(tmp_path / "lives.csv", [tmp_path])
    refuse_overwrite(tmp_path / "model.json", [tmp_path])
    refuse_overwrite(tmp_path / "results" / "lives.csv", [tmp_path])


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="only root can give a file away")
def test_the_owner_is_kept(tmp_path):
    (path := tmp_path / "out.csv").touch()
    os.chown(path, 1234, 5678)
    write_table(TABLE, path)
    assert (path.stat().st_uid, path.stat().st_gid, path.read_text()) == (1234, 5678, CSV)


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_mounted_file_is_overwritten_in_place(tmp_path, monkeypatch):
    (path := tmp_path / "out.csv").write_text("old" * 100)
    monkeypatch.setattr(os, "replace", failing(errno.EBUSY))  # What Linux says of a bind mount.
    write_table(TABLE, path)
    assert path.read_text() == CSV and os.listdir(tmp_path) == ["out.csv"]
    monkeypatch.setattr(shutil, "copyfileobj", failing(errno.ENOSPC))
    with pytest.raises(InputError, match="half written.*out.*tmp.csv"):
        write_table(TABLE, path)
    assert next(tmp_path.glob(".out.*")).read_text() == CSV


PROGRAM = """
import os, resource, signal, polars as pl
from jaxrul.edges import cli
from jaxrul.edges.files.writing import atomic_path, write_table

@cli.app.command()
def write(how: str):
    table = pl.select(n=pl.int_range(100_000).shuffle(0))
    if how == "pipe":
        return write_table(table, None)
    with atomic_path("out.parquet") as path:
        if how == "full":
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        table.write_parquet(path)
        os.kill(os.getpid(), signal.SIGTERM)

cli.main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full and signals")
@pytest.mark.parametrize(("how", "code"), [("full", 2), ("pipe", 2), ("terminated", 143)])
def test_a_full_disk_or_a_signal_leaves_the_old_file_and_no_traceback(how, code, tmp_path):
    (tmp_path / "out.parquet").write_text("old")
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-c", PROGRAM, "write", how]
        done = subprocess.run(command, cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == code and len(done.stderr.splitlines()) == (code == 2), done.stderr
    assert os.listdir(tmp_path) == ["out.parquet"] and (tmp_path / "out.parquet").read_text() == "old"
