"""Li, Wang and Wu (2024): a Box-Cox transform before a normal-gamma Wiener model, against none.

Reads nasa_capacitor.csv (Celaya, Kulkarni, Biswas and Goebel 2012). The paper interpolates each capacitor's
11 readings to 195, which invents information. We follow it, and then repeat the test on the real readings.

The paper fits capacitors 1, 2, 3, 4 and 6, tests on 5 against a linear model from the literature, and states
no threshold. We take 20 %, and compare with the same model untransformed. Capacitor 5 is an easy test: its
values follow the mean of the others. EM's d falls as 1/steps, and we cannot account for the paper's b.
"""

import numpy as np
from papers_common import arguments, panels, save, show

import jaxrul

POWER, THRESHOLD = 0.31, 20.0  # The paper states no threshold; 20 % is the usual one for these data.


def straighten(history, raw_ax, transformed_ax):
    """The paper's Table 2."""
    history = history.where(history.times > 0)
    powers = jaxrul.regression_box_cox(history)
    before, after = jaxrul.linearity(history).drop("mse"), jaxrul.linearity(history, powers["box_cox"])
    show("Before and after the transform", powers.join(before, "unit").join(after, "unit", suffix=" after"))
    for label in history.units:
        times, values = history.unit(label)
        raw_ax.plot(times, values, label=label)
        transformed_ax.plot(times, (values**POWER - 1) / POWER)
    raw_ax.set(title="Interpolated readings", xlabel="hour", ylabel="capacitance lost (%)")
    transformed_ax.set(title=f"After Box-Cox with ν = {POWER}", xlabel="hour", ylabel="level")


def estimate(history, ax):
    """Section 4.3: EM from both of the paper's starts, and the maximum that it is heading for."""
    best = jaxrul.fit(history, "box-cox", fixed={"box_cox": POWER, "noise": 0.0})
    fits = {
        f"EM from {start}, {steps} steps": jaxrul.normal_gamma_em(
            history, box_cox=POWER, initial=[start] * 4, steps=steps
        )
        for start, steps in ((0.1, 150), (0.1, 1000), (0.01, 1000))
    }
    rows = [
        {
            "method": name,
            **jaxrul.to_normal_gamma(fit.model)._asdict(),
            "below maximum": best.log_likelihood - fit.log_likelihood,
        }
        for name, fit in (fits | {"gradient": best}).items()
    ]
    show(f"Hyperparameters; the greatest log-likelihood is {best.log_likelihood:.4f}", rows)
    for name, fit in list(fits.items())[1:]:
        ax.loglog(1 + np.arange(1000), best.log_likelihood - np.array(fit.trace), label=name)
    ax.set(title="EM creeps towards d = 0", xlabel="step", ylabel="log-likelihood below the maximum")


def forecast(title, fits, times, values, failure, ax):
    """Section 4.4: capacitor 5's median remaining life after each reading before it fails."""
    times, values = times[times < failure], values[times < failure]
    rows = []
    for name, fit in fits.items():
        states = jaxrul.kalman_filter(fit.model, jaxrul.Readings(times, values), history=True)
        life = jaxrul.remaining_life(fit.model, states, THRESHOLD)
        low, median, high = np.asarray(life.quantile(np.array([[0.05], [0.5], [0.95]])))[:, 1:]
        ax.plot(times[1:], median, label=name)
        ax.fill_between(times[1:], low, high, alpha=0.2)
        left = failure - times[1:]
        rmse, cover = np.sqrt(np.mean((median - left) ** 2)), np.mean((low <= left) & (left <= high))
        rows.append({"model": name, "AIC": fit.aic, "RMSE (hours)": rmse, "90 % cover": 100 * cover})
    gain = 1 - rows[0]["RMSE (hours)"] / rows[1]["RMSE (hours)"]
    show(f"{title}: Box-Cox lowers the RMSE by {100 * gain:.1f} %", rows)
    ax.plot(times, failure - times, "k:", label="true")
    ax.set(title=title, xlabel="hour", ylabel="remaining life (hours)", ylim=(0, 320))


if __name__ == "__main__":
    data, out = arguments(__doc__)
    real = jaxrul.read_fleet(data / "nasa_capacitor.csv", value="value")
    hourly, others = jaxrul.resample(real, 1.0), (real.units != "C5").to_numpy()
    failure = jaxrul.observed_lives(hourly.select(~others), THRESHOLD)["first_passage"].item()
    print(f"Capacitor 5 reaches {THRESHOLD:g} % at hour {failure:.1f}.")

    axes = panels(2, 3)
    straighten(hourly.select(others), *axes[:2])
    estimate(hourly.select(others), axes[2])
    cases = (
        ("Interpolated, ν = 0.31", hourly, {"method": "em", "fixed": {"box_cox": POWER}}),
        ("Real readings, ν = 0.31", real, {"method": "em", "fixed": {"box_cox": POWER}}),
        ("Real readings, ν fitted", real, {"fixed": {"noise": 0.0}}),
    )
    for ax, (title, fleet, options) in zip(axes[3:], cases, strict=True):
        history = fleet.select(others)
        fits = {
            "Box-Cox": jaxrul.fit(history, "box-cox", **options),
            "untransformed": jaxrul.fit(history, "random-drift", method="em"),
        }
        forecast(title, fits, *fleet.unit("C5"), failure, ax)
    print(f"The fitted ν is {fits['Box-Cox'].model.box_cox:.3f}.")
    save(out, "box_cox")
