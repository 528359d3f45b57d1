import html
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import typer
from typer.testing import CliRunner

import jaxrul
from jaxrul.edges.cli.report import report as report_command
from jaxrul.edges.display import number
from jaxrul.edges.html import findings
from jaxrul.edges.html.periods import periods_until
from jaxrul.workflows.fitting.result import Candidate
from tests.fleets import ROOT, simulated


@pytest.fixture
def out(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def no_matplotlib(monkeypatch):
    for name in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, name, None)


def words(path):
    body = path.read_text("utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def run(*arguments):
    app = typer.Typer()
    app.command()(report_command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_page_opens_offline_with_names_as_typed(model, fleet, tested, out, opened):
    pytest.importorskip("matplotlib")
    assert jaxrul.report(fleet, 10.0, out, model=model, backtest=tested, title="<i>Pumps</i>") == out
    table = jaxrul.predict(model, fleet, 10.0).filter(pl.col("p_failed") < 0.5).sort("rul_q50")
    with opened(out) as page:
        assert page.locator(".running .name").all_inner_texts() == table["unit"].to_list()
        assert "<b>x</b>" in page.inner_text("body") and page.inner_text("h1") == "<i>Pumps</i>"
        assert page.locator("b, i").count() == 0
        lives = [float(text) for text in page.locator(".running .life").all_inner_texts()]
        np.testing.assert_allclose(lives, table["rul_q50"], atol=0.05)
        assert f"{tested.error:.1%} of a life" in page.inner_text("#backtest")
        widths = page.evaluate("Array.from(document.images, (image) => image.naturalWidth)")
        assert len(widths) == 11 and min(widths) > 0
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.slow
def test_every_one_of_ten_thousand_units_can_be_found(out, opened, no_matplotlib):
    names = ["<b>x</b>", "</script><!--", *map(str, range(2, 10_000))]
    values = np.linspace(0.1, 11, len(names))[:, None] * [0, 0.5, 1]
    many = jaxrul.Fleet.from_arrays(np.repeat(names, 3), np.tile([0, 50, 100], len(names)), values.ravel())
    jaxrul.report(many, 10.0, out, model=jaxrul.Wiener(0.1, 0.1), backtest=False)
    assert out.stat().st_size < 1_000_000
    with opened(out) as page:
        assert page.locator("tr").count() < 80
        assert page.locator(".past .name").count() == 5 and page.locator(".running .name").count() == 10
        page.click("#next")
        assert page.inner_text("#shown").startswith("26 to 50 of 10,000")
        for name in (*names[:2], "7"):
            page.fill("#search", name)
            assert page.locator("#rows .name").first.inner_text() == name
        page.fill("#search", "777")
        assert page.inner_text("#shown").startswith("1 to 19 of 19") and page.is_disabled("#next")
        page.fill("#search", "77")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator("#rows tr").count() == sum("77" in name for name in names)
        page.fill("#search", "nobody")
        assert page.inner_text("#shown") == "No unit matches"


def test_without_matplotlib_only_the_plots_are_missing(model, fleet, tested, out, no_matplotlib):
    text = words(jaxrul.report(fleet, 10.0, out, model=model, backtest=tested))
    assert "pip install matplotlib" in text and "<img" not in out.read_text("utf-8")
    for part in ("To replace now 5 of 12", "Parts needed", "Age only", "drift_sd", "Ljung-Box"):
        assert part in text
    with pytest.raises(jaxrul.InputError, match="Matplotlib"):
        jaxrul.plots.paths(fleet)


def test_a_dated_fleet_is_counted_from_its_latest_date(model, dated, out, no_matplotlib):
    text = words(jaxrul.report(dated, 10.0, out, model=model, horizon=20, backtest=False))
    assert f"as of {dated.latest}" in text and "The backtest was skipped" in text
    row = jaxrul.demand(model, dated, 10.0, 20).row(0, named=True)
    found = re.search(r"Expect to need ([\d.]+) within 20 days", text)
    assert float(found[1]) == pytest.approx(row["expected"], abs=0.1)
    assert f"90% interval {row['low']} to {row['high']}" in text
    assert "Week of 15 Apr, from 17 Apr Week of 22 Apr Week of 29 Apr Week of 06 May, until 07 May" in text


@pytest.mark.parametrize(
    ("horizon", "names", "ends"),
    [
        (75, ["Apr 2024, from 17 Apr", "May 2024", "Jun 2024"], [14, 45, 75]),
        (259, ["Q2 2024, from 17 Apr", "Q3 2024", "Q4 2024"], [75, 167, 259]),
        (0.8, ["0 to 0.2", "0.2 to 0.4", "0.4 to 0.6", "0.6 to 0.8"], [0.2, 0.4, 0.6, 0.8]),
    ],
)
def test_demand_is_by_calendar_period(dated, horizon, names, ends):
    found = periods_until(dated, dated.latest, horizon)
    assert found.names == names and found.ends == pytest.approx(ends)


def test_the_plan_prints_on_one_page(model, dated, out, opened, no_matplotlib):
    jaxrul.report(dated, 10.0, out, model=model, cost_ratio=5, backtest=False)
    with opened(out) as page:
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 688, "height": 950})  # Within the margins of both A4 and Letter.
        assert page.evaluate("document.getElementById('fit').getBoundingClientRect().bottom") < 950


def test_a_routine_renewal_is_no_caution(model, out, no_matplotlib):
    times = np.arange(0.0, 150, 5)
    events = pl.DataFrame({"unit": ["pump"], "time": [89.0], "event": ["replaced"]})
    renewed = jaxrul.Fleet.from_arrays("pump", times, 0.1 * (times % 89) + 0.1 * np.sin(times), events=events)
    plan = words(jaxrul.report(renewed, 10.0, out, model=model, backtest=False)).partition("in pictures")[0]
    assert "pump 56 " in plan and "renewed" not in plan and "See the note" not in plan


def test_a_state_gives_the_plan_of_the_whole_history(model, dated, out, no_matplotlib):
    def plan(fleet):
        text = words(jaxrul.report(fleet, 10.0, out, model=model, backtest=False))
        return text[text.index("Units to attend") : text.index("Does the model")]

    state = jaxrul.advance(model, dated, jaxrul.advance(model, dated.until(50.0)), threshold=10.0)
    assert plan(state) == plan(dated)


def test_as_of_hides_later_readings_and_units(model, dated, out, no_matplotlib):
    text = words(jaxrul.report(dated, 10.0, out, model=model, as_of="2024-01-10"))
    assert "12 units and 12 readings, as of 2024-01-10" in text and text.count("no reading yet") == 2
    assert "No unit has crossed the threshold yet" in text


def test_a_lone_falling_unit_with_one_reading(model, out):
    lone = jaxrul.Fleet.from_arrays("cell", [5.0], [10.0])
    text = words(
        jaxrul.report(lone, 2.0, out, model=model.replace(drift=-0.1), time_label="周期", direction="down")
    )
    assert "There is only one unit" in text and "first falls to 2" in text and "in 周期" in text


@pytest.mark.parametrize(
    ("threshold", "drift", "phrase"),
    [(1.0, 0.1, "no unit is short of the threshold"), (50.0, -0.5, "those still running may never fail")],
)
def test_a_fleet_with_no_next_failure(threshold, drift, phrase, model, fleet, out):
    steady = model.replace(drift=drift, drift_cov=0.0)
    text = words(jaxrul.report(fleet, threshold, out, model=steady, backtest=False, anomalies=False))
    assert f"Next to fail None {phrase}" in text and not re.search(r"\b(nan|inf)\b", text)


def test_each_unit_may_have_its_own_threshold(model, fleet, out, no_matplotlib):
    own = replace(fleet, thresholds=np.where(fleet.units == "pump-12", 50.0, 10.0))
    text = words(jaxrul.report(own, None, out, model=model, backtest=False))
    assert "its own threshold" in text and "To replace now 4 of 12" in text and "pump-12 96 12 50" in text


def test_a_mixtures_fit_says_what_was_chosen_and_why(model, fleet, out, no_matplotlib):
    mixture = jaxrul.Mixture([model, model.replace(drift_cov=0.0)], [0.75, 0.25])
    members = (Candidate("plain", 0.25, 0.2, -9.0, 22.0), Candidate("linear", 0.75, 0.1, -5.0, 16.0))
    fit = jaxrul.Fit(mixture, "auto", -5.0, False, 3, 12, 144, ("Chose <these> two.",), members)
    text = words(jaxrul.report(fleet, 10.0, out, model=fit, backtest=False))
    assert "linear 75% 0.1 -5.0 16.0 plain 25%" in text and "Chose <these> two." in text
    assert "All units share one rate" in text and "did not converge" in text


def test_a_poor_backtest_is_flagged_on_the_first_page(model, fleet, tested, out, no_matplotlib):
    poor = replace(tested, scores=tested.scores.with_columns(error=pl.Series([0.3, 0.1]), coverage=0.4))
    top = words(jaxrul.report(fleet, 10.0, out, model=model, backtest=poor)).partition("in pictures")[0]
    assert "only 40% of the 90% intervals" in top and "age alone forecast its life better" in top


def test_a_supplied_model_is_backtested_in_its_own_form(model, fleet, out, monkeypatch, no_matplotlib):
    def refuse(fleet, threshold, **options):
        raise jaxrul.InputError(f"Asked for {options['kind']} with {options['free']}.")

    monkeypatch.setattr(findings, "backtest", refuse)
    text = words(jaxrul.report(fleet, 10.0, out, model=model))
    assert "The backtest could not be run. Asked for plain with ['drift_cov']." in text


@pytest.mark.parametrize(
    ("age", "left", "horizon"),
    [
        (4000.0, 900.0, 1000),
        (0.004, 0.0009, 0.001),
        (100.0, 900.0, 1000),
        (90.0, np.inf, 20),
        (0.0, np.inf, 1),
    ],
)
def test_default_horizon(age, left, horizon):
    table = pl.DataFrame({"time": [age], "rul_q50": [left], "first_crossed": pl.Series([None], dtype=float)})
    assert findings.default_horizon(table) == pytest.approx(horizon)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "fleet.csv"}, "end its name in .html"),
        ({"out": "missing/report.html"}, "no folder"),
        ({"horizon": 0}, "above 0"),
        ({"failure": "sudden"}, "first-passage"),
        ({"as_of": -5}, "no reading at or before"),
        ({"threshold": None}, "threshold is needed"),
        ({"model": "model.json"}, "Expected a Wiener"),
        ({"most_units": 1}, "at least 2"),
    ],
)
def test_a_refusal_leaves_the_old_report(options, message, model, fleet, out, monkeypatch):
    monkeypatch.chdir(out.parent)
    out.write_text("old")
    with pytest.raises(jaxrul.InputError, match=message):
        jaxrul.report(fleet, **{"threshold": 10.0, "model": model, **options})
    assert list(out.parent.iterdir()) == [out] and out.read_text() == "old"


def test_command_writes_the_report_but_never_over_its_input(model, fleet, out, no_matplotlib, monkeypatch):
    # With a cache folder, the command would route every later test's kernels through it.
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    data, saved = out.with_name("data.html"), out.with_name("model.json")
    fleet.to_frame().write_csv(data)
    jaxrul.save(model, saved)
    asked = (
        data,
        "--threshold",
        10,
        "--model",
        saved,
        "--no-backtest",
        "--time-label",
        "hours",
        "--horizon",
        30,
    )
    with pytest.raises(jaxrul.InputError, match="overwrite the input"):
        run(*asked, "--out", data)
    assert run(*asked, "--out", out).exit_code == 0
    assert "within 30 hours" in words(out) and "supplied ready-made" in words(out)
    state = out.with_name("state.parquet")
    assert run(*asked, "--out", out, "--state", state).exit_code == 0
    assert "needs whole histories" in words(out) and len(jaxrul.load_state(state, model)) == 12


def test_command_module_imports_nothing_heavy():
    code = "import sys, jaxrul.edges.cli.report; print({'jax', 'polars', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("threshold", "phrase"), [(6.0, "as it did in the units that failed"), (30.0, "it speeds up as it wears")]
)
def test_autos_members_are_described_as_what_they_are(threshold, phrase, out, no_matplotlib):
    fleet = jaxrul.read_fleet(ROOT / "examples" / "fleet.csv")
    jaxrul.report(fleet, threshold, out, backtest=False)
    b10 = jaxrul.new_life(fleet, threshold).table.row(0, named=True)
    assert f"By age {number(b10['life'])} " in words(out)
    assert f"confidence limits {number(b10['low'])} to {number(b10['high'])} " in words(out)
    assert phrase in out.read_text() and "mean path" not in out.read_text()


def test_a_standstill_is_among_the_cautions(out, no_matplotlib):
    fleet = simulated(0, units=20, readings=30, diffusion=0.02, noise=0.05, trend=lambda t: np.minimum(t, 18))
    jaxrul.report(fleet, 60.0, out, kind="linear", backtest=False)
    text = out.read_text()
    assert text.index("stood still") < text.index("The fleet in pictures")
