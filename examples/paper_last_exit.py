"""Zhang, Du, Si, Hu and Zheng (2022): life by last exit, against life by first passage.

Reads xjtu_sy_peak.csv (Wang, Lei, Li and Li 2020) and gaas_laser.csv (Meeker and Escobar 1998).

The laser is unit 108. We have 8 of the 15 bearings, and use the horizontal peak, since the paper names no
channel. A recorded last exit is the reading after the last one below 20 g. We smooth with a Savitzky-Golay
filter, where the paper uses empirical mode decomposition. Its forecasts for bearing 3_5, of 35 and 97
minutes, are read from plots and are another quantity than our mean lives, so they cannot be compared.
"""

import jax
import numpy as np
from papers_common import arguments, panels, save, show
from scipy.signal import savgol_filter

import jaxrul

FAILURES = ("first-passage", "last-exit")


def simulation(start_ax, horizon_ax, mixture_ax):
    """The paper's section 3.1: drift 1, diffusion 2 and threshold 5."""
    model, times = jaxrul.Wiener(1.0, 2.0), np.linspace(0.05, 30, 600)
    point = jaxrul.initial_state(model, 0.0)
    mixed = jaxrul.initial_state(model, [1.0, 2.0, 3.0], [1, 1 / 2, 1 / 3], weights=[0.2, 0.6, 0.2])
    for ax, state, title in ((start_ax, point, "From 0"), (mixture_ax, mixed, "From a Gaussian mixture")):
        draws = np.asarray(jaxrul.simulate_lives(jax.random.key(0), model, state, 5.0).last_exit)
        weights = np.full(len(draws), 2 / len(draws))
        ax.hist(draws, np.arange(0, 30.5, 0.5), weights=weights, color="0.85", label="simulated last exit")
        for failure in FAILURES:
            ax.plot(times, jaxrul.remaining_life(model, state, 5.0, failure).pdf(times), label=failure)
        ax.set(title=title, xlabel="life", ylabel="density")
    for horizon in (10.0, 20.0, 30.0, 500.0):
        density = jaxrul.remaining_life(model, point, 5.0, "last-exit", horizon=horizon).pdf(times)
        horizon_ax.plot(times, np.where(times < horizon, density, np.nan), label=f"T_max = {horizon:g}")
    horizon_ax.set(title="Last crossing before T_max", xlabel="life", ylabel="density", ylim=(0, 0.2))


def sensitivity():
    """The paper's section 3.2, by differentiating the mean life."""

    def mean_life(drift, diffusion, failure):
        model = jaxrul.Wiener(drift, diffusion)
        return jaxrul.remaining_life(model, jaxrul.initial_state(model, 0.0), 5.0, failure).mean()

    rows = []
    for failure in FAILURES:
        mean, slopes = jax.value_and_grad(mean_life, (0, 1))(1.0, 2.0, failure)
        by_drift, by_diffusion = map(float, slopes)
        rows.append(
            {"life": failure, "mean": float(mean), "by drift": by_drift, "by diffusion": by_diffusion}
        )
    show("Slopes of the mean life at drift 1 and diffusion 2", rows)


def bearings(data, path_ax, life_ax):
    """Section 4.1. The paper smooths by empirical mode decomposition, and we by Savitzky-Golay."""
    fleet = jaxrul.read_fleet(data / "xjtu_sy_peak.csv", value="value")
    show("Minutes to 20 g", jaxrul.observed_lives(fleet, 20.0, interpolate=False))
    times, raw = fleet.unit("Bearing3_5")
    rows = []
    for name, values, style in (("raw", raw, "-"), ("smoothed", savgol_filter(raw, 21, 2), "--")):
        model = jaxrul.fit(jaxrul.Fleet.from_arrays("3_5", times, values), "plain").model
        states = jaxrul.kalman_filter(model, jaxrul.Readings(times, values), history=True)
        path_ax.plot(times, values, style, label=name)
        for failure, colour in zip(FAILURES, ("C0", "C1"), strict=True):
            left = np.asarray(jaxrul.remaining_life(model, states, 20.0, failure).mean())
            life_ax.plot(times, left, style, color=colour, label=f"{failure}, {name}")
            rmse = np.sqrt(np.mean((times + left - times[-1]) ** 2))
            row = {"path": name, "diffusion": float(model.diffusion), "life": failure}
            rows.append(row | {"expected at minute 1": times[0] + left[0], "RMSE": rmse})
    show(f"Bearing 3_5, whose test ended at minute {times[-1]:g}", rows)
    path_ax.axhline(20, color="k", linewidth=0.8)
    path_ax.set(title="Bearing 3_5", xlabel="minute", ylabel="peak vibration (g)")
    life_ax.plot(times, times[-1] - times, "k:", label="until the test ended")
    life_ax.set(title="Bearing 3_5", xlabel="minute", ylabel="mean remaining life (minutes)")


def laser(data, ax):
    """Section 4.2: a steady path, on which the two lives agree."""
    fleet = jaxrul.read_fleet(data / "gaas_laser.csv").select([7])
    models = {"paper": jaxrul.Wiener(0.0015, 0.0068), "fitted": jaxrul.fit(fleet, "plain").model}
    rows, hours = [], np.linspace(2800, 5000, 600)
    for source, model in models.items():
        new = jaxrul.initial_state(model, 0.0)
        lives = {failure: jaxrul.remaining_life(model, new, 6.0, failure) for failure in FAILURES}
        for name, life in (lives | {"T0": jaxrul.exit_delay(model)}).items():
            row = {
                "estimates": source,
                "drift": float(model.drift.item()),
                "diffusion": float(model.diffusion),
            }
            rows.append(row | {"time": name, "mean": float(life.mean()), "sd": float(life.variance()) ** 0.5})
    show("Laser 108, hours to a rise of 6 %", rows)
    for failure, life in lives.items():
        ax.plot(hours, 1000 * life.pdf(hours), label=failure)
    ax.set(title="Laser 108, fitted", xlabel="life (hours)", ylabel="density per 1,000 hours")


if __name__ == "__main__":
    data, out = arguments(__doc__)
    axes = panels(2, 3)
    simulation(*axes[:3])
    sensitivity()
    bearings(data, *axes[3:5])
    laser(data, axes[5])
    save(out, "last_exit")
