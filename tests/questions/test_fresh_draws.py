"""Ten fresh draws of each situation in tests/field, of which nine must do as well as its file must."""

import numpy as np
import pytest

import jaxrul
from tests import situations

pytestmark = pytest.mark.slow
ARRHENIUS = {"laws": {"celsius": "arrhenius"}}
SEEDS = range(10)


def forecast(fleet, threshold, **options):
    model = jaxrul.fit(fleet, "auto", threshold=threshold, **options).model
    return jaxrul.predict(model, fleet, threshold).select("rul_q05", "rul_q50", "rul_q95").to_numpy().T


@pytest.mark.parametrize(
    ("situation", "least", "most"),
    [(situations.late_bearing, 0.5, 2), (situations.rough_battery, 0.75, 1.25)],
)
def test_lone_units(situation, least, most):
    ratios = [forecast(fleet, threshold)[1, 0] / life for fleet, threshold, life in map(situation, SEEDS)]
    assert sum(least < ratio < most for ratio in ratios) >= 9, ratios


def test_lots_with_no_trend():
    soonest = [forecast(*situations.steady_lots(seed), direction="up")[0].min() for seed in range(40)]
    assert sum(life > 12 for life in soonest) >= 36, soonest


def test_units_with_their_own_rates():
    scores = []
    for fleet, threshold, left in map(situations.own_rates, SEEDS):
        low, median, high = forecast(fleet, threshold)
        scores.append((np.median(np.abs(median - left) / (left + 14)), np.mean((low < left) & (left < high))))
    assert sum(error < 0.04 and coverage >= 0.8 for error, coverage in scores) >= 9, scores


@pytest.mark.parametrize(
    ("situation", "factor", "options"),
    [
        (situations.leds, 1.25, {}),
        (situations.shelf_life, 1.5, {}),
        (situations.levels_off, 1.5, {"at": {"celsius": 85}, **ARRHENIUS}),
        (situations.fast_then_slow, 2, {"at": {"celsius": 5}, **ARRHENIUS}),
        (situations.gauge_ceiling, 1.08, {"ceiling": 12.8}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_median_life_of_a_new_unit(situation, factor, options):
    ratios = [
        jaxrul.new_life(fleet, threshold, **options).table["life"][1] / truth[1]
        for fleet, threshold, truth in map(situation, SEEDS)
    ]
    assert sum(1 / factor < ratio < factor for ratio in ratios) >= 9, ratios
