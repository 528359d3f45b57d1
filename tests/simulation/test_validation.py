"""The validation passes what is true, and can fail."""

import sys

import jax
import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import jaxrul
from jaxrul.edges.cli import app
from jaxrul.kernels.simulation.lives import SimulatedCdf
from jaxrul.workflows.evaluation import validation
from tests.simulation.laws import RISK, last_crossing_density, passage_and_exit, share_by

MODEL = jaxrul.Wiener(1.0, 2.0)
SURE = 1 - RISK


def verdicts(formulas, n, start):
    """Whether the library's formulas pass at T_max = 20, and whether the given ones do."""
    result = jaxrul.validate(
        MODEL, 5.0, start=start, horizon=20.0, formulas=formulas, n=n, steps=5, confidence=SURE
    )
    yours = pl.col("formula") == "yours"
    ours, theirs = (result.table.filter(rows)["passed"].all() for rows in (~yours, yours))
    assert result.passed == (ours and theirs)
    return ours, theirs


def test_the_papers_study_passes():
    reports = []
    result = jaxrul.validate(n=50_000, confidence=SURE, progress=lambda task, done: reports.append(done))
    assert result.passed, result.summary()
    assert result.table["case"].n_unique() == 10 and set(result.table["steps"]) == {5, 50}
    assert result.bound == pytest.approx((np.log(2 * result.table.height / RISK) / 100_000) ** 0.5)
    assert reports == sorted(reports) and reports[-1] == 1
    # The two routes to the last crossing agree far more closely than simulation can tell.
    routes = result.curves.filter(outcome="last-crossing").partition_by("formula")
    assert np.abs(routes[0]["expected"].to_numpy() - routes[1]["expected"].to_numpy()).max() < 1e-5


@pytest.mark.parametrize(("misprint", "passes"), [(1.0, True), (4.0, False)], ids=["mended", "as printed"])
def test_the_papers_equation_19(misprint, passes):
    def cdf(times):
        arguments = (20.0, 0.0, 1.0, 2.0, misprint)
        grid = 20 * np.sin(np.linspace(0, np.pi / 2, 201)) ** 2
        pieces = [
            integrate.quad(last_crossing_density, *ends, arguments)[0]
            for ends in zip(grid, grid[1:], strict=False)
        ]
        return np.interp(np.sqrt(times), np.sqrt(grid), np.cumsum([0.0, *pieces]))

    assert verdicts({"last-crossing": cdf}, 1_000_000, start=5.0) == (True, passes)


@pytest.mark.parametrize(("drift", "passes"), [(1.0, True), (1.01, False)])
def test_a_drift_that_is_one_percent_off(drift, passes):
    def cdf(times):
        return passage_and_exit(np.clip(times, 1e-9, 1e9), 5.0, drift, 2.0)[1]

    assert verdicts({"last-exit": cdf}, 2_000_000, start=0.0) == (True, passes)


def euler_grid(key, model, state, threshold, times, n, direction, *, horizon, steps, devices):
    step, grid = horizon / steps, np.linspace(0, horizon, steps + 1)[1:]
    above = np.cumsum(np.random.default_rng(0).normal(step, 2 * step**0.5, (n, steps)), axis=1) >= threshold
    first = np.where(above.any(axis=1), grid[above.argmax(axis=1)], np.inf)
    last = np.where(above[:, -1], grid[::-1][above[:, ::-1].argmin(axis=1)], np.inf)
    first, last = (share_by(draws, np.minimum(times, horizon)) for draws in (first, last))
    return SimulatedCdf(first, last, last, None, last, n)


def test_an_euler_grid_fails_and_the_command_exits_1(monkeypatch, tmp_path):
    jaxrul.save(MODEL, saved := tmp_path / "model.json")
    command = f"validate --threshold 5 --horizon 50 -n 30000 --confidence {SURE}".split()
    command += ["--model", str(saved), "--out", str(out := tmp_path / "table.csv")]
    bridged = CliRunner().invoke(app, [*command, "--steps", "5", "--plot", str(tmp_path / "plot.svg")])
    assert bridged.exit_code == 0 and "Passed" in bridged.stderr
    assert jax.local_devices()[0].device_kind in bridged.stderr.partition("Device: ")[2]
    assert "simulated" in (tmp_path / "plot.svg").read_text()

    monkeypatch.setattr(validation, "simulate_cdf", euler_grid)
    plain = CliRunner().invoke(app, [*command, "--steps", "500"])
    assert plain.exit_code == 1 and "FAILED" in plain.stderr
    assert (
        not pl.read_csv(out).filter(pl.col("outcome").is_in(["first-passage", "last-exit"]))["passed"].any()
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {"n": 0}, "number of paths"),
        ((), {"steps": [5, 0]}, "steps"),
        ((), {"confidence": 99.9}, "confidence"),
        ((), {"threshold": 5.0}, "give a model"),
        ((MODEL,), {}, "need a threshold"),
        ((MODEL, np.nan), {}, "threshold cannot"),
        ((MODEL, 5.0), {"horizon": 0.0}, "horizon"),
        ((MODEL, 5.0), {"age": 3.0}, "level at that age"),
        ((MODEL, 5.0), {"formulas": {"last-crossing": np.sign}}, "needs a horizon"),
        ((jaxrul.Wiener(1.0, [1.0, 2.0]), 5.0), {}, "several units"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(jaxrul.InputError, match=message):
        jaxrul.validate(*arguments, **options)


def test_a_plot_without_matplotlib_is_refused_before_the_work(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    error = CliRunner().invoke(app, ["validate", "--plot", str(tmp_path / "plot.png")]).exception
    assert isinstance(error, jaxrul.InputError) and "jaxrul[plot]" in str(error)


def test_the_plot_draws_each_density_over_its_histogram():
    result = jaxrul.validate(MODEL, 5.0, horizon=50.0, n=30_000, steps=5)
    top = jaxrul.plots.plot_validation(result).axes[0]
    drift, variance = float(MODEL.drift), float(MODEL.diffusion) ** 2
    law = stats.invgauss(variance / (5 * drift), scale=25 / variance)
    time, density = top.lines[0].get_data()
    heights, edges, _ = top.patches[0].get_data()
    assert top.get_ylabel() == "density" and len(top.patches) == result.table["outcome"].n_unique()
    assert np.abs(density - law.pdf(time))[time < edges[-1]].max() < 1e-3
    assert np.abs(heights * np.diff(edges) - np.diff(law.cdf(edges))).max() < 2 * result.bound
