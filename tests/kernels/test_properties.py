"""Laws that every life obeys, over ten orders of magnitude of each parameter."""

import numpy as np
import pytest

import jaxrul

LEVELS = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-4])[:, None]


def random_lives(family, dtype, count):
    random = np.random.default_rng(0)

    def size(zeros=0.0):
        return 10 ** random.uniform(-5, 5, count) * (random.random(count) >= zeros)

    def signed():
        return size(0.03) * random.choice([1, 1, 1, -1], count)

    settings = {
        "student": {"dof": 10 ** random.uniform(0.3, 3, count)},
        "curved": {"trend": jaxrul.Power(random.uniform(0.7, 3, count))},
    }
    model = jaxrul.Wiener(
        signed()[:, None], size(), size(0.3)[:, None, None] ** 2, size(0.3), **settings.get(family, {})
    )
    times = np.stack([np.zeros(count), size()], axis=1).astype(dtype)
    readings = jaxrul.Readings(
        times, np.where(random.random((count, 1)) < 0.5, [0.0, np.nan], 0.0).astype(dtype)
    )
    state, threshold = jaxrul.kalman_filter(model, readings), signed()
    return [
        jaxrul.remaining_life(model, state, threshold, failure, "up")
        for failure in ("first-passage", "last-exit")
    ]


@pytest.mark.parametrize(
    ("family", "dtype", "count", "accuracy"),
    [
        pytest.param("normal", np.float64, 1000, 1e-6, marks=pytest.mark.slow),
        ("normal", np.float32, 1000, 1e-3),
        ("student", np.float64, 200, 1e-6),
        ("curved", np.float64, 200, 2.5e-3),
    ],
)
def test_lives_are_true_distributions(family, dtype, count, accuracy):
    lives = random_lives(family, dtype, count)
    quantiles = [np.asarray(life.quantile(LEVELS)) for life in lives]
    nudge = 1 + 16 * np.finfo(dtype).eps  # The narrowest laws rise between neighbouring numbers.
    for life, times in zip(lives, quantiles, strict=True):
        assert not np.isnan(times).any() and np.all(times[1:] * nudge >= times[:-1])
        before, after = (np.asarray(life.cdf(times * factor)) for factor in (1 / nudge, nudge))
        assert np.all((after >= LEVELS - accuracy) | np.isinf(times))
        assert np.all((before <= LEVELS + accuracy) | (times == 0))
        assert not np.isnan(life.pdf(times)).any()

    grid = np.sort(np.concatenate([*quantiles, np.tile(np.logspace(-20, 20, 9)[:, None], count)]), axis=0)
    first, last = (
        np.concatenate([life.cdf(part * factor) for part in np.split(grid, 3)])
        for life, factor in zip(lives, (nudge, 1), strict=True)
    )
    for cdf in (first, last):
        assert np.all((cdf >= 0) & (cdf <= 1)) and np.all(np.diff(cdf, axis=0) >= -8 * np.finfo(dtype).eps)
    assert np.all(last <= first + accuracy)
