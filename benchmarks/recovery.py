"""Checks too slow for the test suite. Each exits 1 if it fails.

python -m benchmarks.recovery small-fleets [N]    coverage of `auto` on fleets of five units, or N
python -m benchmarks.recovery no-wear             `auto`'s 5 % points where readings show no wear
python -m benchmarks.recovery multimode           fits to the multimode paper's three simulations
python -m benchmarks.recovery kinds DATA_DIR      every kind on every CSV file in a folder
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from scipy.stats import invgauss

import jaxrul
from jaxrul.workflows.fitting.plan import KINDS
from tests.situations import steady_lots

from .fleets import fleet_of

# b, c, μ₁, f, μ₂, sd₁, sd₂, cov, σ, and the exponential's offset g.
MULTIMODE = [
    (0.2, 20, 20, 0.015, 1.5, 0.05, 0.005, 1e-4, 0.8, 0),
    (0.25, 30, 50, 0.015, 10, 0.1, 0.1, 1e-4, 2, 0),
    (0.2, 10, 50, 0.005, 30, 0.1, 0.1, 1e-3, 0.8, 0.2),
]


def small_fleets(units=5, repeats=100):
    """Fit a few units that are about half worn. Score them, and the rest of 25 that the fit did not see."""
    units, own, new = int(units), [], []
    for seed in range(repeats):
        random = np.random.default_rng(seed)
        spread, diffusion, noise = random.uniform([0.05, 0.2, 0.0], [0.25, 0.8, 0.5])
        steps = random.uniform(0.5, 1.5, (25, 16)) * (np.arange(16) > 0)
        drift = np.abs(random.normal(1, spread, (25, 1)))
        levels = np.cumsum(
            drift * steps + diffusion * np.sqrt(steps) * random.normal(size=steps.shape), axis=1
        )
        fleet = fleet_of(np.cumsum(steps, axis=1), levels + noise * random.normal(size=steps.shape))
        model = jaxrul.fit(fleet.select(slice(units)), "auto", threshold=35.0).model
        fleet = fleet.until([np.inf] * units + [6] * (25 - units))
        table = jaxrul.predict(model, fleet, 35.0)
        distance = 35 - levels[np.arange(25), fleet.lengths - 1]
        lives = random.wald(distance / drift[:, 0], (distance / diffusion) ** 2, (1000, 25))
        covered = np.mean(
            (table["rul_q05"].to_numpy() <= lives) & (lives <= table["rul_q95"].to_numpy()), axis=0
        )
        own.append(covered[:units].mean())
        new.append(covered[units:].mean())
    for name, shares in (("the units fitted", own), ("new units", new)):
        print(f"Coverage, {name}: {np.mean(shares):.1%} ± {np.std(shares) / np.sqrt(repeats):.1%}")
    return min(np.mean(own), np.mean(new)) >= 0.86


def _soonest(fleet, threshold):
    """Each unit's 5 % point, and whether the fit saw no wear."""
    fit = jaxrul.fit(fleet, "auto", threshold=threshold, direction="up")
    unworn = any("no wear" in note for note in fit.notes)
    return jaxrul.predict(fit.model, fleet, threshold)["rul_q05"].to_numpy(), unworn


def no_wear(repeats=200):
    """Lots with no trend should get long lives, and lots whose wear hides in the noise still safe ones."""
    short, early = [], []
    for seed in range(2000, 2000 + repeats):
        fleet, threshold = steady_lots(seed)
        short.append(_soonest(fleet, threshold)[0].min() <= 12)

        random, (months, _) = np.random.default_rng([seed, 1]), fleet.to_arrays()
        rate, diffusion = np.exp(random.uniform(np.log([0.003, 0.01]), np.log([0.05, 0.2])))
        drift = rate * random.lognormal(0, 0.25, len(fleet))
        steps = np.diff(months, prepend=0)
        wear = np.cumsum(drift[:, None] * steps + random.normal(0, diffusion * np.sqrt(steps)), axis=1)
        soonest, unworn = _soonest(replace(fleet, values=fleet.values + wear.ravel()), threshold)
        if unworn:
            distance = np.maximum(threshold - 2.6 - wear[:, -1], 1e-9)
            shape = (distance / diffusion) ** 2
            early.append(invgauss.cdf(soonest, distance / drift / shape, scale=shape).mean())
    print(f"No trend: {sum(short)} of {repeats} studies have a 5 % point under 12 months.")
    print(f"Hidden wear: in {len(early)} studies, {np.mean(early):.1%} of lives end before their 5 % point.")
    return np.mean(short) <= 0.1 and np.mean(early) <= 0.1


def multimode():
    gains, times = [], np.arange(251.0)
    for b, c, mu1, f, mu2, sd1, sd2, cov, sigma, g in MULTIMODE:
        scale = np.array([1, np.exp(g)])
        mean, cov = scale * [mu1, mu2], np.outer(scale, scale) * [[sd1**2, cov], [cov, sd2**2]]
        truth = jaxrul.Wiener(mean, sigma, cov, trend=jaxrul.Sigmoid(b, c / b) + jaxrul.Exponential(f))
        for seed in range(10):
            random, shape = np.random.default_rng(seed), np.asarray(truth.trend(times))
            wander = np.cumsum(sigma * random.normal(size=(9, 251)) * (times > 0), axis=1)
            values = random.multivariate_normal(mean, cov, 9) @ (shape - shape[0]).T + wander
            fit = jaxrul.fit(fleet_of(np.tile(times, (9, 1)), values), "multimode")
            gains.append(
                fit.log_likelihood - float(jaxrul.log_likelihood(truth, jaxrul.Readings(times, values)).sum())
            )
            print(f"{gains[-1]:.2f}{'' if fit.converged else ' (not converged)'}", end="  ", flush=True)
    print(
        f"\nThe fits' log-likelihoods are above the true parameters' by {min(gains):.2f} to {max(gains):.2f}."
    )
    return min(gains) >= 0


def kinds(folder):
    sound = True
    for path in sorted(Path(folder).glob("*.csv")):
        fleet = jaxrul.read_fleet(path)
        for kind in KINDS:
            try:
                fit = jaxrul.fit(fleet, kind)
            except jaxrul.InputError as error:
                print(f"{path.stem} {kind}: {error}")
                continue
            with tempfile.TemporaryDirectory() as scratch:
                jaxrul.save(fit.model, Path(scratch) / "model.json")
                same = eqx.tree_equal(jaxrul.load(Path(scratch) / "model.json"), fit.model)
            threshold = fleet.values.max() if fit.direction == "up" else fleet.values.min()
            table = jaxrul.predict(fit.model, fleet, threshold).drop(
                "unit", "first_crossed", "note", "status"
            )
            good = bool(same) and np.isfinite(fit.log_likelihood) and not np.isnan(table.to_numpy()).any()
            print(
                f"{path.stem} {kind}: {fit.log_likelihood:.3f}, converged {fit.converged}, sound {good}",
                flush=True,
            )
            sound &= good
    return sound


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    check, *arguments = sys.argv[1:]
    checks = {"small-fleets": small_fleets, "no-wear": no_wear, "multimode": multimode, "kinds": kinds}
    sys.exit(not checks[check](*arguments))
