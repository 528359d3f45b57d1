"""Li, Zhang, Si, Feng and Zhang (2025): a sigmoid plus an exponential trend, against either curve alone.

Reads xjtu_sy_rms.csv (Wang, Lei, Li and Li 2020). The paper states no thresholds, so ours are chosen here.

We fit nine paths from each of its parameter sets. A path fixes its sigmoid's drift only to about σ·√(6/b), so
nine cannot show the paper's small spreads; a fourth set varies more, and there an update helps. The mean life
is infinite under an uncertain drift, so we use the median. We have 8 of the 15 bearings. The fit to 1_2 to
1_5 spends its two terms on two bearings' last jumps, which a penalty does not cure.
"""

import numpy as np
from papers_common import arguments, panels, save, show
from scipy import stats
from scipy.cluster.hierarchy import dendrogram

import jaxrul
from jaxrul import Exponential, Sigmoid, Wiener

SHARES, TIMES, HORIZON = np.array([0.25, 0.5, 0.75, 0.9]), np.arange(251.0), 500.0
NO_NOISE = {"noise": 0.0}


def paper_model(b, c, mean1, f, g, mean2, sd1, sd2, cov, diffusion):
    """From the paper's letters. Only h·exp(g) can be identified, so exp(g) goes into the second drift."""
    size = np.array([1.0, np.exp(g)])
    drift_cov = np.array([[sd1**2, cov], [cov, sd2**2]]) * np.outer(size, size)
    return Wiener(size * [mean1, mean2], diffusion, drift_cov, trend=Sigmoid(b, c / b) + Exponential(f))


SETS = {
    "1": paper_model(0.2, 20, 20, 0.015, 0, 1.5, 0.05, 0.005, 1e-4, 0.8),
    "2": paper_model(0.25, 30, 50, 0.015, 0, 10, 0.1, 0.1, 1e-4, 2),
    "3": paper_model(0.2, 10, 50, 0.005, 0.2, 30, 0.1, 0.1, 1e-3, 0.8),
    # Not in the paper, whose units differ by 1 % at most and so leave an update little to learn.
    "2, varied": paper_model(0.25, 30, 50, 0.015, 0, 10, 10, 2, 0, 2),
}


def mean_path(model):
    return (model.trend(TIMES) - model.trend(TIMES[:1])) @ model.drift


def recover(truth, seed, ax):
    """Section 4.1: a fit to nine paths, and how far its log-likelihood is above the truth's."""
    history = jaxrul.simulate_fleet(truth, 9, TIMES, seed=seed)
    fit = jaxrul.fit(history, "multimode", trend=Sigmoid(0.1, 125.0) + Exponential(0.01), fixed=NO_NOISE)
    paths = history.values.reshape(9, -1)
    ax.plot(TIMES, paths.T, color="0.75", linewidth=0.7)
    ax.plot(TIMES, mean_path(truth), "k", label="true mean")
    ax.plot(TIMES, mean_path(fit.model), "C1--", label="fitted mean")
    return fit, fit.log_likelihood - float(jaxrul.log_likelihood(truth, jaxrul.Readings(TIMES, paths)).sum())


def updating(truth, model, threshold, seed):
    """The paper's Table 2 on 25 more paths: the median's error in %, and E[(life − true life)²]."""
    ages = np.arange(HORIZON)
    fleet = jaxrul.simulate_fleet(truth, 25, ages, seed=seed)
    lives = jaxrul.observed_lives(fleet, threshold, interpolate=False)["first_passage"].to_numpy()
    so_far = np.where(ages <= SHARES[:, None, None] * lives[:, None], fleet.values.reshape(25, -1), np.nan)
    updated = jaxrul.kalman_filter(model, jaxrul.Readings(ages, so_far))
    states = {"updated": updated, "not": jaxrul.initial_state(model, updated.level, time=updated.time)}
    scores, left = {}, lives - updated.time
    for name, state in states.items():
        life = jaxrul.remaining_life(model, state, threshold)
        scores[f"error % {name}"] = 100 * float(np.mean(abs(life.quantile(0.5) - left) / left))
        scores[f"MSE {name}"] = float(np.mean(life.variance(HORIZON) + (life.mean(HORIZON) - left) ** 2))
    return scores


def tangent_error(model, threshold):
    """The greatest gap between the paper's approximate CDF of a new unit's life and the accurate one."""
    new = jaxrul.initial_state(model, 0.0)
    accurate, tangent = (
        jaxrul.remaining_life(model, new, threshold, method=method).cdf(np.arange(HORIZON))
        for method in ("accurate", "tangent")
    )
    return float(abs(accurate - tangent).max())


def simulations(axes):
    estimates, scores = [], []
    for seed, (ax, (name, truth)) in enumerate(zip(axes, SETS.items(), strict=True), 1):
        fit, gain = recover(truth, seed, ax)
        threshold = float(mean_path(truth)[200])
        estimates.append({"set": name, **fit.parameters, "log-likelihood over truth": gain})
        row = {"set": name, "threshold": threshold, "tangent error": tangent_error(truth, threshold)}
        scores.append(row | updating(truth, fit.model, threshold, 10 + seed))
        ax.axhline(threshold, color="k", linestyle=":", label="threshold")
        ax.set(title=f"Simulated set {name}", xlabel="time", ylabel="level")
    show("Fitted to nine simulated paths", estimates)
    show("Means over 25 more paths, at four shares of life", scores)


def bearings(fleet, life_ax, normal_ax):
    """Section 4.2: fit bearings 1_2 to 1_5, and forecast 1_1."""
    history, (times, values) = fleet.select(slice(1, 5)), fleet.unit("Bearing1_1")
    fits = {kind: jaxrul.fit(history, kind, fixed=NO_NOISE) for kind in ("multimode", "exponential", "power")}
    rows = []
    for kind, fit in fits.items():
        states = jaxrul.kalman_filter(fit.model, jaxrul.Readings(times, values), history=True)
        # The RMS leaps from 4.3 g to 7.3 g in the last minute, so both ends of the leap are tried.
        for threshold, end in zip(values[-2:], times[-2:], strict=True):
            median = np.asarray(jaxrul.remaining_life(fit.model, states, threshold).quantile(0.5))
            at = np.searchsorted(times, SHARES * end)
            errors = 100 * abs(median[at] / (end - times[at]) - 1)
            scores = {f"error % at {share:.0%}": error for share, error in zip(SHARES, errors, strict=True)}
            rows.append({"kind": kind, "AIC": fit.aic, "threshold": threshold, **scores})
        life_ax.plot(times, median, label=kind)
        print(f"\n{fit.summary()}")
    show("Bearing 1_1", rows)
    life_ax.plot(times, times[-1] - times, "k:", label="true")
    life_ax.set(title="Bearing 1_1, to 7.3 g", xlabel="minute", ylabel="median remaining life (minutes)")

    checks = jaxrul.check_fit(fits["multimode"].model, history)
    print(f"\n{checks.summary()}")
    stats.probplot(checks.innovations["innovation"].to_numpy(), plot=normal_ax)
    normal_ax.set(title="Multimode forecast errors", xlabel="normal quantile", ylabel="innovation")


if __name__ == "__main__":
    data, out = arguments(__doc__)
    axes = panels(2, 4)
    simulations(axes[:4])

    fleet = jaxrul.read_fleet(data / "xjtu_sy_rms.csv", value="value")
    labels = [label.removeprefix("Bearing") for label in fleet.units]
    for unit, label in zip(fleet.units[:5], labels[:5], strict=True):
        axes[4].plot(*fleet.unit(unit), label=label)
    axes[4].set(title="Bearings under the first load", xlabel="minute", ylabel="RMS vibration (g)")
    dendrogram(jaxrul.cluster_units(fleet).linkage, labels=labels, ax=axes[5], link_color_func=lambda _: "C0")
    axes[5].set(title="Bearings grouped by shape", ylabel="DTW distance")
    bearings(fleet, *axes[6:])
    save(out, "multimode")
