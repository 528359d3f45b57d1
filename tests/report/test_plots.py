import datetime
import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxrul
from jaxrul.edges import plots

matplotlib = pytest.importorskip("matplotlib")
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


def line(ax, name):
    (found,) = [one for one in ax.lines if name in (one.get_label(), one.get_gid())]
    return np.asarray(found.get_xdata(orig=False)), np.asarray(found.get_ydata())


def fan_end(ax):
    """The five quantiles at the far end of the only fan."""
    x, median = line(ax, "median")
    outlines = [band.get_paths()[0].vertices for band in ax.collections[-3:-1]]
    edges = [pick(points[points[:, 0] == x[-1], 1]) for points in outlines for pick in (min, max)]
    return np.sort([*edges, median[-1]])


def one_unit(values, **more):
    return jaxrul.Fleet.from_arrays("a", np.arange(len(values), dtype=float), values, **more)


def test_plots_load_from_the_front_door():
    code = "import sys, jaxrul; print(jaxrul.plots.paths.__name__, 'matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["paths", "False"]


def test_fan_is_the_law_of_the_future_level(ax):
    assert plots.paths(one_unit([0.0, 1.0, 2.0]), 9.0, jaxrul.Wiener(1.0, 0.5), horizon=4.0, ax=ax) is ax
    np.testing.assert_allclose(fan_end(ax), stats.norm.ppf(LEVELS, 6.0, 1.0), atol=1e-9)
    assert line(ax, "threshold")[1][0] == 9.0


def test_fan_of_a_mixture_pools_its_members_in_the_users_units(ax):
    members = [jaxrul.Wiener(-1.0, 0.5), jaxrul.Wiener(-0.05, 0.05, box_cox=0.0)]
    plots.paths(one_unit([12.0, 11.0, 10.0]), 2.0, jaxrul.Mixture(members, [0.3, 0.7]), horizon=4.0, ax=ax)
    ends = fan_end(ax)
    cdf = 0.3 * stats.norm.cdf(ends, 6.0, 1.0) + 0.7 * stats.norm.cdf(np.log(ends), np.log(10) - 0.2, 0.1)
    np.testing.assert_allclose(cdf, LEVELS, atol=1e-3)


def test_fan_follows_covariates_and_has_student_tails(ax):
    model = jaxrul.Wiener(1.0, 0.5, dof=3.0, effect=jaxrul.LogLinear(["load"], [np.log(2)], [0.0]))
    plots.paths(one_unit([0.0, 2.0, 4.0], covariates={"load": 1.0}), 20.0, model, horizon=4.0, ax=ax)
    # Two readings with no error add two degrees of freedom, and shrink the variance to 3/5.
    np.testing.assert_allclose(fan_end(ax), stats.t.ppf(LEVELS, 5, 12.0, np.sqrt(0.6)), atol=1e-6)


def test_falling_fan_runs_until_it_has_crossed(ax):
    plots.paths(one_unit([12.0, 11.0, 10.0]), 2.0, jaxrul.Wiener(-1.0, 0.5), ax=ax)
    assert 0.0 < fan_end(ax)[-1] <= 2.0
    assert ax.get_ylim()[0] < 2.0 and ax.get_ylim()[1] > 12.0


def test_default_fan_is_for_the_unit_nearest_the_threshold(model, dated, ax):
    plots.paths(dated, 10.0, model, dates=True, ax=ax)
    days, values = line(ax, "pump-7")
    installed = np.datetime64("2024-01-01") + dated.units.index_of("pump-7")
    assert days[0] == matplotlib.dates.date2num(installed) and days[-1] - days[0] == 96
    assert line(ax, "median")[0][0] == days[-1] and values[-1] < 10.0


def test_large_fleets_are_sampled_and_long_histories_keep_their_spikes(ax):
    values = np.zeros(300 * 1000)
    values[500::1000] = 7.0
    many = jaxrul.Fleet.from_arrays(np.repeat(np.arange(300), 1000), np.tile(np.arange(1000), 300), values)
    grey = plots.paths(many, ax=ax).collections[0]
    assert grey.get_label() == "100 of 300 units"
    assert all(len(path) < 250 and path[:, 1].max() == 7.0 for path in grey.get_segments())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["_spare $1_$", r"$\nope$", "の_1", "threshold"])
def test_labels_are_drawn_as_typed(name, ax):
    # The default font has no の, but another that ships with Matplotlib does.
    plots.paths(jaxrul.Fleet.from_arrays(name, [0, 1], [0, 1]), 2.0, units=name, ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [name, "threshold"]


def test_a_plot_without_an_axis_makes_one(fleet):
    from matplotlib import pyplot

    made = plots.paths(fleet)
    assert made.figure is pyplot.gcf()
    pyplot.close(made.figure)


def test_densities_stand_at_the_medians_of_predict(model, fleet, ax):
    plots.life_densities(model, fleet, 10.0, unit="pump-12", ages=[35, 64], ax=ax)
    ages, medians = line(ax, "median")
    assert ages.tolist() == [32, 64]
    for age, median in zip(ages, medians, strict=True):
        table = jaxrul.predict(model, fleet.until(age), 10.0).filter(unit="pump-12")
        assert median == pytest.approx(table["rul_q50"][0], rel=1e-3)
    life = jaxrul.observed_lives(fleet, 10.0).filter(unit="pump-12")["first_passage"][0]
    np.testing.assert_allclose(np.add(*line(ax, "true remaining life")), life)


def test_densities_of_a_running_unit_have_no_truth(model, fleet, ax):
    plots.life_densities(model, fleet, 10.0, unit="_spare $1_$", ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert ax.get_title() == "Unit _spare $1_$" and line(ax, "median")[0][-1] == 96
    assert "true remaining life" not in ax.get_legend_handles_labels()[1]


def test_both_definitions_have_their_known_densities(model, ax):
    known = model.replace(drift=1.0, diffusion=0.8, drift_cov=0.0)
    plots.failure_definitions(known, one_unit([0.0, 1.0, 2.0]), 8.0, unit="a", ax=ax)
    times, density = line(ax, "first-passage")
    shape = 6.0**2 / 0.8**2
    np.testing.assert_allclose(density, stats.invgauss.pdf(times, 6.0 / shape, scale=shape), atol=5e-4)
    times, density = line(ax, "last-exit")
    np.testing.assert_allclose(density, stats.norm.pdf(6.0, times, 0.8 * np.sqrt(times)), atol=5e-4)


def test_failures_ahead_end_at_the_expected_count(model, dated, ax):
    plots.failures_ahead(model, dated, 10.0, horizon=20.0, ax=ax)
    days = [dated.latest + datetime.timedelta(wait) for wait in (0, 20)]
    counts = [jaxrul.predict(model, dated, 10.0, as_of=day)["p_failed"].sum() for day in days]
    np.testing.assert_allclose(line(ax, "expected")[1][[0, -1]], counts)
    assert ax.get_xlabel() == "Time from now (days)"


def test_calibration_is_the_distribution_of_the_pit(tested, ax):
    chances, shares = line(plots.calibration(tested, ax=ax), "model")
    pit = stats.CensoredData(tested.predictions["pit"].to_numpy(), right=tested.censored["pit"].to_numpy())
    single = np.append(np.diff(chances) > 0, True)  # Of tied values, the last has the whole step.
    np.testing.assert_allclose(shares[single], stats.ecdf(pit).cdf.evaluate(chances[single]), atol=1e-12)


def test_an_infinite_forecast_stays_on_the_plot(tested, ax):
    never = pl.when(pl.int_range(pl.len()) == 0).then(np.inf).otherwise("rul_q50")
    rows = tested.predictions.with_columns(rul_q50=never, rul_q95=np.inf)
    plots.forecasts_against_truth(replace(tested, predictions=rows), ax=ax)
    assert sorted(line(ax, "median")[1]) == sorted(rows["rul_q50"][1:])
    assert [one.get_xdata().tolist() for one in ax.lines if one.get_marker() == "^"] == [
        [rows["true_rul"][0]]
    ]


def test_innovation_plots_show_the_check(model, fleet, ax):
    check = jaxrul.check_fit(model, fleet)
    assert (
        line(plots.qq(check, ax=ax), "errors")[1].tolist() == check.innovations["innovation"].sort().to_list()
    )
    ax.clear()
    np.testing.assert_array_equal(
        line(plots.autocorrelation(check, ax=ax), "errors")[1], check.autocorrelation
    )

    scores = np.random.default_rng(0).standard_t(3, 20_000)
    ax.clear()
    shown = line(plots.qq(replace(check, innovations=pl.DataFrame({"innovation": scores})), ax=ax), "errors")[
        1
    ]
    assert len(shown) <= 300 and (shown[0], shown[-1]) == (scores.min(), scores.max())


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda model, fleet: plots.paths(fleet, units="nobody"), "no unit 'nobody'"),
        (lambda model, fleet: plots.paths(fleet, 10.0, model, horizon=-1), "above 0"),
        (lambda model, fleet: plots.paths(fleet, dates=True), "no dates"),
        (lambda model, fleet: plots.paths(model), "Expected a Fleet"),
        (lambda model, fleet: plots.life_densities(model, fleet, unit="pump-5"), "threshold is needed"),
        (
            lambda model, fleet: plots.life_densities(model, fleet, 10, unit="pump-5", ages=[-1]),
            "first reading",
        ),
        (lambda model, fleet: plots.calibration(fleet), "result of backtest"),
        (lambda model, fleet: plots.qq(model), "result of check_fit"),
    ],
)
def test_refusals(draw, message, model, fleet):
    with pytest.raises(jaxrul.InputError, match=message):
        draw(model, fleet)


def test_a_renewed_units_forecasts_stand_at_the_ages_of_its_present_life(ax):
    times = np.arange(40.0)
    fleet = jaxrul.Fleet.from_arrays(np.zeros(40, int), times, times % 25)
    plots.life_densities(jaxrul.Wiener(1.0, 0.1), fleet, 30.0, unit=0, ages=[30.0, 39.0], ax=ax)
    (medians,) = [line for line in ax.lines if line.get_label() == "median"]
    assert medians.get_xdata().tolist() == [5.0, 14.0]
