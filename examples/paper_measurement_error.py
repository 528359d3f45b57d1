"""Si, Hu, Zhang, He and Zhou (2015): a model with measurement noise, against one without.

The paper's gyroscope data are not public, so these gyroscopes are simulated from its Table 1. Its noise of
0.18136 is half the failure threshold and does not suit its own likelihood, so we take a tenth of it.

Like the paper, we fit two gyroscopes of 210 readings. It tests on one more, and we on 1,000. Two units tell
little of the drift, which costs the model with noise its early cover. The other model's inflated diffusion
hides the same fault.
"""

from dataclasses import replace

import numpy as np
from papers_common import arguments, panels, save, show

import jaxrul

WEAR, NOISE, THRESHOLD = jaxrul.Wiener(0.00076, 0.01063), 0.018136, 0.36
STEP, SHARES = 2.5, np.array([0.3, 0.5, 0.7, 0.9])


def gyroscopes(units, readings, seed, threshold=None):
    """The hidden paths, and noisy readings of them."""
    hidden = jaxrul.simulate_fleet(WEAR, units, STEP * np.arange(readings), threshold=threshold, seed=seed)
    errors = np.random.default_rng(seed).normal(0.0, NOISE, len(hidden.values))
    return hidden, replace(hidden, values=hidden.values + errors)


def compare(models, fleet, lives):
    """The paper's Table 2, over many units: the error of the expected life at each share of the true one."""
    ages = STEP * np.arange(fleet.lengths.max())
    values = np.full((len(fleet), len(ages)), np.nan)
    values[np.arange(len(ages)) < fleet.lengths[:, None]] = fleet.values
    so_far = np.where(ages <= SHARES[:, None, None] * lives[:, None], values, np.nan)
    rows = []
    for name, model in models.items():
        state = jaxrul.kalman_filter(model, jaxrul.Readings(ages, so_far))
        life = jaxrul.remaining_life(model, state, THRESHOLD)
        error = np.abs(state.time + life.mean() - lives) / lives
        low, high = state.time + life.quantile(np.array([0.05, 0.95])[:, None, None])
        for share, errors, inside in zip(SHARES, error, (low <= lives) & (lives <= high), strict=True):
            scores = {"mean error %": 100 * float(errors.mean()), "90 % cover": 100 * float(inside.mean())}
            rows.append({"model": name, "share of life": share, **scores})
    return rows


def plot(fits, hidden, fleet, label):
    path_ax, life_ax = panels(1, 2)
    times, values = fleet.unit(label)
    path_ax.plot(times, values, ".", color="0.7", label="readings")
    path_ax.plot(*hidden.unit(label), "k", linewidth=0.8, label="hidden level")
    for (name, fit), colour in zip(fits.items(), ("C0", "C1"), strict=True):
        states = jaxrul.kalman_filter(fit.model, jaxrul.Readings(times, values), history=True)
        if fit.model.noise > 0:
            path_ax.plot(times, states.level, colour, label="filtered level")
        life = jaxrul.remaining_life(fit.model, states, THRESHOLD)
        low, median, high = life.quantile(np.array([[0.05], [0.5], [0.95]]))
        life_ax.plot(times, median, colour, label=name)
        life_ax.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
    path_ax.axhline(THRESHOLD, color="k", linestyle="--", linewidth=0.8)
    path_ax.set(title="A simulated gyroscope", xlabel="hour", ylabel="drift coefficient (°/h)")
    life_ax.plot(times, times[-1] - times, "k:", label="true")
    life_ax.set(title="Median and 90 % interval", xlabel="hour", ylabel="remaining life (hours)")


if __name__ == "__main__":
    _, out = arguments(__doc__, needs_data=False)
    _, history = gyroscopes(2, 210, seed=0)
    fits = {"with noise": jaxrul.fit(history, "noisy"), "without": jaxrul.fit(history, "plain")}
    rows = [
        {"model": name, **fit.parameters, "log-likelihood": fit.log_likelihood, "AIC": fit.aic}
        for name, fit in fits.items()
    ]
    show("Fitted to two simulated gyroscopes of 210 readings", rows)

    hidden, fleet = gyroscopes(1000, 3000, seed=1, threshold=THRESHOLD)
    lives = jaxrul.observed_lives(hidden, THRESHOLD, interpolate=False)["first_passage"].to_numpy()
    models = {name: fit.model for name, fit in fits.items()} | {"true parameters": WEAR.replace(noise=NOISE)}
    show("1,000 more, run to failure", compare(models, fleet, lives))
    plot(
        fits, hidden, fleet, fleet.units[int(np.argmin(np.abs(lives - 528)))]
    )  # The paper's lived 528 hours.
    save(out, "measurement_error")
