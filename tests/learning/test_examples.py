import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.learning.compiling import XLA_FLAGS

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def run(name, *arguments):
    settings = os.environ | {"XLA_FLAGS": XLA_FLAGS}
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.run(command, env=settings, capture_output=True, text=True)


def output(name, *arguments):
    done = run(name, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_engines(path, rng, lives, lengths):
    """A file in C-MAPSS's layout, where three sensors follow the wear and the others are constant."""
    blocks = []
    for unit, (life, length) in enumerate(zip(lives, lengths, strict=True), start=1):
        rows = np.full((length, 26), 100.0)
        rows[:, 0], rows[:, 1] = unit, np.arange(1, length + 1)
        rows[:, [6, 9, 20]] += (rows[:, [1]] / life) ** 2 * [3, -1, 20] + rng.normal(0, 0.1, (length, 3))
        blocks.append(rows)
    np.savetxt(path, np.concatenate(blocks), fmt="%.7g", newline="  \n")


@pytest.mark.slow
def test_turbofan_learns_from_a_tiny_fleet(tmp_path):
    rng = np.random.default_rng(0)
    training, testing, left = rng.integers(20, 40, 10), rng.integers(20, 40, 12), rng.integers(1, 15, 12)
    write_engines(tmp_path / "train_TINY.txt", rng, training, training)
    write_engines(tmp_path / "test_TINY.txt", rng, testing, testing - left)
    np.savetxt(tmp_path / "RUL_TINY.txt", left, fmt="%d")
    figures = json.loads(output("turbofan.py", tmp_path, "--subset", "TINY", "--json"))
    assert figures["rmse_capped"] < np.std(left) / 2  # The best constant forecast scores np.std(left).
    assert 0.5 < figures["coverage"] <= 1


def test_turbofan_names_a_missing_file(tmp_path):
    done = run("turbofan.py", tmp_path)
    assert done.returncode == 2
    assert "train_FD001.txt" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_neural_trend_forecasts_better_than_a_line():
    rows = [line.split() for line in output("neural_trend.py", "--steps", "200").splitlines()[2:]]
    errors = {name: float(error) for name, error, _, _ in rows}
    assert errors["neural"] < errors["linear"] / 3


def test_an_exported_scorer_runs_without_jaxrul(tmp_path):
    assert output("export_scorer.py", "--out", tmp_path / "scorer.jax").count("hours left") == 3
    assert (tmp_path / "scorer.jax").stat().st_size > 0
