"""Li, Yuan, He and Wang: online Bayes and EM for one cylinder, against Bayes with a fixed prior.

The paper's cylinder data are not public, so these cylinders are simulated from its parameters: 37 readings,
half a million cycles apart. The threshold is where the mean path is when the paper's cylinder failed.

EM repairs a wrong diffusion, but from a right start it does not beat a fixed prior. No method is insensitive
to a drift that is many prior standard deviations out, so make `drift_cov` large if you are unsure of it.
"""

import numpy as np
from papers_common import arguments, panels, save, show

import jaxrul

CYLINDERS, TIMES, THRESHOLD = 2000, 0.5 * np.arange(37), 1.55
TRUTH = jaxrul.Wiener(drift=0.1, diffusion=0.1, drift_cov=0.005)
GUESSES = {
    "standard": TRUTH,
    "drift × 10": TRUTH.replace(drift=1.0),
    "variance × 100": TRUTH.replace(diffusion=1.0),
    "drift × 10, wide": TRUTH.replace(drift=1.0, drift_cov=1.0),  # Not in the paper: a guess held loosely.
}
METHODS = {"published": {"variant": "published"}, "once": {"variant": "once"}, "fixed prior": {"steps": 0}}
AT_15 = 30  # The last reading of the paper's Table 1.


def simulate():
    """Each cylinder's drift, readings and life, which is NaN if it outlasts the test."""
    drifts = np.random.default_rng(0).normal(0.1, np.sqrt(0.005), CYLINDERS)
    fleet = jaxrul.simulate_fleet(jaxrul.Wiener(drifts[:, None], 0.1), CYLINDERS, TIMES)
    lives = jaxrul.observed_lives(fleet, THRESHOLD, interpolate=False)["first_passage"].to_numpy()
    return drifts, fleet.values.reshape(CYLINDERS, -1), lives


def score(found, drifts, lives):
    left = lives[:, None] - TIMES
    last_six = (left > 0) & (left <= 3)
    median = np.asarray(jaxrul.remaining_life(found.model, found.state, THRESHOLD).quantile(0.5))
    covered = np.abs(found.drift[:, AT_15] - drifts) < 1.645 * np.sqrt(found.drift_var[:, AT_15])
    return {
        "path MSE at 15": float(np.median(found.path_mse[:, AT_15])),
        "diffusion at 15": float(np.median(found.diffusion[:, AT_15])),
        "90 % cover of drift": 100 * float(covered.mean()),
        "life error, last six": np.median(np.abs(median - left)[last_six]),
    }


def plot_last_six(values, method, ax):
    """The paper's Figure 2."""
    found = jaxrul.online_em(TRUTH, jaxrul.Readings(TIMES, values), history=True, **METHODS[method])
    remaining, last_six = np.linspace(0.01, 8, 300), slice(AT_15 - 5, AT_15 + 1)
    density = jaxrul.remaining_life(found.model, found.state, THRESHOLD).pdf(remaining[:, None])
    for age, curve in zip(TIMES[last_six], density.T[last_six], strict=True):
        ax.plot(age + remaining, curve, label=f"at {age:g}")
    ax.axvline(15.5, color="k", linestyle=":", label="failure")
    ax.set(title=f"One cylinder, {method}", xlabel="life (million cycles)", ylabel="density", ylim=(0, 1.2))


if __name__ == "__main__":
    _, out = arguments(__doc__, needs_data=False)
    drifts, values, lives = simulate()
    readings, axes, rows = jaxrul.Readings(TIMES, values), panels(2, 4), []
    for ax, (start, guess) in zip(axes[:4], GUESSES.items(), strict=True):
        for method, options in METHODS.items():
            found = jaxrul.online_em(guess, readings, history=True, **options)
            rows.append({"start": start, "method": method, **score(found, drifts, lives)})
            ax.semilogy(TIMES[1:], np.median(found.path_mse, axis=0)[1:], label=method)
        ax.set(title=f"Start: {start}", xlabel="million cycles", ylabel="median path MSE")
    show(f"Medians over {CYLINDERS:,} simulated cylinders, of which {np.isfinite(lives).sum():,} fail", rows)

    path = values[np.argmax(lives == 15.5)]  # The first that lives as long as the paper's did.
    axes[4].plot(TIMES, path, ".-")
    axes[4].axhline(THRESHOLD, color="k", linestyle=":", label="threshold")
    axes[4].set(title="One simulated cylinder", xlabel="million cycles", ylabel="wear")
    for ax, method in zip(axes[5:], METHODS, strict=True):
        plot_last_six(path, method, ax)
    save(out, "cylinder")
