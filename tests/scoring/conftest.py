import sys

import polars as pl
import pytest

from jaxrul.edges.cli import main


@pytest.fixture
def predict(tmp_path, monkeypatch, capsys):
    """Runs the command on tables, each as a file, in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def command(tables, *flags):
        names = [f"{place:03}.csv" for place in range(len(tables))]
        for table, name in zip(tables, names, strict=True):
            table.write_csv(name)
        arguments = ["jaxrul", "predict", *names, "--out", "out.parquet", *map(str, flags)]
        monkeypatch.setattr(sys, "argv", arguments)
        with pytest.raises(SystemExit) as ended:
            main()
        assert ended.value.code == 0, capsys.readouterr().err
        return pl.read_parquet((tmp_path / "out.parquet").read_bytes())

    return command
