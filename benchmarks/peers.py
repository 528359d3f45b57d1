"""Other people's forecasters, as methods for `jaxrul.backtest`. They need the `bench` extra.

Each fit is kept for the next call with the same training fleet. A forecast that fails is NaN, and so a miss.
"""

from contextlib import suppress
from functools import lru_cache, wraps

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from surpyval.degradation import DegradationAnalysis, WienerProcess

import jaxrul

WINDOWS = (0.15, 0.35, 0.6, 1.0)  # The shares of a history over which the forest takes a level and a slope.
ROWS_PER_UNIT = 25


def histories(fleet):
    cuts = fleet.offsets[1:-1]
    return list(zip(np.split(fleet.times, cuts), np.split(fleet.values, cuts), strict=True))


def columns(fleet):
    return fleet.times, fleet.values, np.repeat(np.arange(len(fleet)), fleet.lengths)


def sign_of(fleet, threshold):
    return np.sign(threshold - np.median([values[0] for _, values in histories(fleet)]))


def peer(fit):
    """A method from `fit(training, threshold)`, which gives `forecast(times, values, probabilities)`."""
    kept = lru_cache(maxsize=1)(fit)

    @wraps(fit)
    def method(training, asked, threshold, probabilities):
        lives = np.full((len(asked), len(probabilities)), np.nan)
        with suppress(ValueError, RuntimeError):
            forecast = kept(training, threshold)
            for row, history in zip(lives, histories(asked), strict=True):
                with suppress(ValueError, RuntimeError):
                    row[:] = forecast(*history, probabilities)
        return lives

    return method


@peer
def surpyval_wiener(training, threshold):
    sign = sign_of(training, threshold)
    times, values, labels = columns(training)
    model = WienerProcess.fit(times, sign * values, labels, threshold=sign * threshold)

    def forecast(times, values, probabilities):
        return model.qf(probabilities, y0=sign * values[-1]) if sign * (threshold - values[-1]) > 0 else 0.0

    return forecast


@peer
def surpyval_path(training, threshold):
    model = DegradationAnalysis.fit(*columns(training), threshold=threshold, path="best")

    def forecast(times, values, probabilities):
        ends = model.predict_rul(times, values, random_state=0, n_samples=2000).samples
        return np.quantile(ends, probabilities, method="nearest") - times[-1]

    return forecast


def features(times, gaps):
    """The age, the gap to the threshold, the wear so far, and each window's fitted gap and closing rate."""
    found = [times[-1], gaps[-1], gaps[0] - gaps[-1]]
    for window in WINDOWS:
        count = max(2, np.sum(times >= times[-1] - window * np.ptp(times)))
        slope, gap = (
            np.polyfit(times[-count:] - times[-1], gaps[-count:], 1) if len(times) > 1 else (0, gaps[0])
        )
        found += [gap, np.arcsinh(-slope * times[-1] / max(gap, 1e-3 * abs(gaps[0]), 1e-12))]
    return found


@peer
def forest(training, threshold):
    """A quantile regression forest (Meinshausen, 2006) of extra trees, for the life left over the age."""
    sign = sign_of(training, threshold)
    lives = jaxrul.observed_lives(training, threshold, direction="up" if sign > 0 else "down")
    inputs = []
    ratios = []
    for (times, values), life in zip(histories(training), lives["first_passage"].fill_null(0), strict=True):
        rows = np.flatnonzero(times < life)[1:]
        for row in rows[:: max(1, len(rows) // ROWS_PER_UNIT)]:
            inputs.append(features(times[: row + 1], sign * (threshold - values[: row + 1])))
            ratios.append(life / times[row] - 1)
    trees = ExtraTreesRegressor(60, min_samples_leaf=3, random_state=0).fit(inputs, np.log(ratios))
    leaves = trees.apply(inputs)

    def forecast(times, values, probabilities):
        neighbours = leaves == trees.apply([features(times, sign * (threshold - values))])
        weights = np.sum(neighbours / neighbours.sum(axis=0), axis=1)
        return times[-1] * np.quantile(ratios, probabilities, weights=weights, method="inverted_cdf")

    return forecast
