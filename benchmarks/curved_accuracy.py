"""How far `remaining_life` is from simulated paths, over random models.

    python -m benchmarks.curved_accuracy [--models 60] [--paths 1000000] [--seed 0] [--verbose]
    python -m benchmarks.curved_accuracy --steps

With --steps it measures the simulator's own grid error instead, on the curved reference cases.
A gap is the largest difference between two CDFs, so it includes the sampling error that is printed too.
"""

import argparse
import math
from typing import NamedTuple

import jax
import numpy as np

import jaxrul
from jaxrul import Exponential, Linear, Power, Sigmoid
from tests.reference import CURVED, model_of, readings_of

FAILURES = ("first-passage", "last-exit")
FAMILIES = ("power", "exponential", "sigmoid + exponential", "power", "sigmoid + power", "linear")
READINGS = 8
FARTHEST = 1e18  # A trend just short of √t leaves mass at times beyond those that a curved life resolves.


class Problem(NamedTuple):
    name: str
    model: jaxrul.Wiener
    state: jaxrul.State
    threshold: float


def random_trend(family, rng, life):
    """A trend that does its bending within a few times `life`."""
    power = Power(math.exp(rng.uniform(math.log(0.3), math.log(3.0))))
    sign = rng.choice([1.0, 1.0, -1.0])
    exponential = Exponential(sign * rng.uniform(0.5, 5.0 if sign > 0 else 2.5) / life)
    sigmoid = Sigmoid(rng.uniform(5, 40) / life, rng.uniform(0.2, 0.9) * life)
    return {
        "linear": Linear(),
        "power": power,
        "exponential": exponential,
        "sigmoid + exponential": sigmoid + exponential,
        "sigmoid + power": sigmoid + power,
    }[family]


def random_problem(seed, index):
    """A unit part of the way through its life, in arbitrary units of time and value."""
    rng = np.random.default_rng([seed, index])
    family, life, size = FAMILIES[index % len(FAMILIES)], 10 ** rng.uniform(-1, 5), 10 ** rng.uniform(-3, 3)
    trend = random_trend(family, rng, life)
    rise = np.atleast_1d(np.asarray(trend(life) - trend(0.0)))
    shares = np.ones(1) if len(rise) == 1 else rng.permutation([1.0, rng.uniform(-0.6, 1.0)])
    drift = size * shares / rise
    doubt = rng.choice([0.0, 0.03, 0.1, 0.3, 1.5])
    sd, correlation = doubt * np.abs(drift), rng.uniform(-0.9, 0.9)
    wander, noise = 10 ** rng.uniform(-3, 0.3), rng.choice([0.0, 0.01, 0.1])
    dof = math.exp(rng.uniform(math.log(3), math.log(30))) if rng.random() < 0.4 else None
    model = jaxrul.Wiener(
        drift,
        wander * size / math.sqrt(life),
        np.outer(sd, sd) * np.where(np.eye(len(sd)), 1.0, correlation),
        noise * size,
        trend,
        dof,
    )

    age, read = rng.choice([0.0, 0.1, 0.4, 0.8]) * life, rng.choice([1, 3, READINGS])
    times = np.linspace(0.0, age, READINGS)
    values = np.array(jaxrul.simulate_readings(jax.random.key(rng.integers(2**31)), model, times).values)
    values[: READINGS - (read if age else 1)] = np.nan
    state = jaxrul.kalman_filter(model, jaxrul.Readings(times, values))
    near = rng.random() < 0.35
    distance = rng.uniform(-1.5, 2.0) * max(noise, 0.2 * wander) if near else rng.uniform(0.1, 1.0)
    name = (
        f"{index:3} {family:21} doubt {doubt:<4} diffusion {wander:<7.2g} noise {noise:<4} "
        f"dof {dof or math.inf:<4.3g} age {age / life:<3.1f} distance {distance:<8.2g}"
    )
    return Problem(name, model, state, float(state.level) + distance * size)


def telling_times(lives):
    """Quantiles of the lives, with times on a wide grid in case the lives are wrong about where to look."""
    levels = np.linspace(0.002, 0.998, 96)
    times = np.concatenate(
        [life.quantile(life.p_failed + levels * (1 - life.p_failed - life.p_never)) for life in lives]
    )
    return np.concatenate([[0.0, np.inf], np.geomspace(1e-12, FARTHEST, 126), np.minimum(times, FARTHEST)])


def gaps(problem, key, paths):
    """The largest gap for each method and definition of failure."""
    _, *unit = problem
    lives = {
        (method, failure): jaxrul.remaining_life(*unit, failure, "up", method=method)
        for method in ("accurate", "tangent")
        for failure in FAILURES
    }
    times = telling_times([lives["accurate", failure] for failure in FAILURES])
    simulated = jaxrul.simulate_cdf(key, *unit, times, paths, "up")
    return {
        name: float(np.abs(life.cdf(times) - simulated.cdf(name[1])).max()) for name, life in lives.items()
    }


def grid_errors(paths):
    """The simulator's CDFs at several numbers of steps, against 1,024 steps."""
    counts = (4, 8, 16, 32, 256)
    print(f"{'steps':36}", *(f"{count:7}" for count in counts), "  order")
    for index, case in enumerate(CURVED):
        model = model_of(case)
        unit = model, jaxrul.kalman_filter(model, readings_of(case)), case["threshold"]
        times = telling_times([jaxrul.remaining_life(*unit, failure) for failure in FAILURES])

        def cdfs(steps, index=index, unit=unit, times=times):
            found = jaxrul.simulate_cdf(jax.random.key(index), *unit, times, paths, steps=steps)
            return np.array([found.first_passage, found.last_exit])

        finest = cdfs(1024)
        errors = np.array([np.abs(cdfs(count) - finest).max() for count in counts])
        clear = errors > 3 / paths**0.5  # Above the noise of two simulations.
        order = (
            -np.polyfit(np.log(counts)[clear], np.log(errors[clear]), 1)[0] if clear.sum() > 1 else math.nan
        )
        print(f"{case['name']:36}", *(f"{error:.1e}" for error in errors), f"{order:7.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description="Compare remaining_life with simulation on random models.")
    parser.add_argument("--models", type=int, default=60)
    parser.add_argument("--paths", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print each model's gaps")
    parser.add_argument("--steps", action="store_true", help="measure the simulator's grid error instead")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.steps:
        return grid_errors(options.paths)

    found = {}
    for index in range(options.models):
        problem = random_problem(options.seed, index)
        measured = gaps(problem, jax.random.fold_in(jax.random.key(options.seed), index), options.paths)
        for (method, failure), gap in measured.items():
            row = "linear" if isinstance(problem.model.trend, Linear) else f"curved, {method}"
            if row != "linear" or method == "accurate":
                found.setdefault((row, failure), []).append(gap)
        if options.verbose:
            print(problem.name, *(f"{gap:.1e}" for gap in measured.values()), flush=True)
    print(f"{'':32}models  median   worst")
    for (row, failure), values in sorted(found.items()):
        print(f"{row:18}{failure:14}{len(values):6}  {np.median(values):.1e}  {np.max(values):.1e}")
    bound = math.sqrt(math.log(4 * options.models / 0.001) / (2 * options.paths))
    typical = 0.83 / options.paths**0.5
    print(f"Sampling alone gives a median gap of up to {typical:.1e}, and none over {bound:.1e} (99.9 %).")


if __name__ == "__main__":
    main()
