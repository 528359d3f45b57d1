"""Warm calls inside a caller's `jit`, on JAX's default device, beside their rivals.

    python -m benchmarks.jitted [--bits 32] [--shrink 16] [PART OF A NAME ...]

On a GPU the rivals are the kernels of by_hand.cu, which need CuPy. On a CPU they are parallel Numba loops.
The targets are for an H100.
"""

import argparse
import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrul

from . import by_hand, simulation
from .fleets import DIFFUSION, DRIFT, DRIFT_SD, MODEL, NOISE, agreement, readings
from .harness import timed

UNITS, LENGTH, PATHS, THRESHOLD = 2**20, 100, 2**24, 200.0
PARAMETERS = DRIFT, DRIFT_SD**2, DIFFUSION**2, NOISE**2
SPAN = 2 * (simulation.THRESHOLD / simulation.DRIFT + (simulation.SIGMA / simulation.DRIFT) ** 2)
THREADS = 128


def ours(function, *arguments):
    """The median seconds of a warm call, and its result."""
    return timed(functools.partial(jax.jit(function), *jax.device_put(arguments)), 7)[1:]


def on_gpu(name, real, shape, *arguments):
    """The seconds and the result of a kernel that has a thread for each column of its result."""
    import cupy

    source = Path(__file__).with_name("by_hand.cu").read_text()
    kernel = cupy.RawKernel(f"using real = {'float' if real == np.float32 else 'double'};\n{source}", name)
    converters = {int: np.int32, float: real, np.ndarray: lambda array: cupy.asarray(array, real)}
    given = [converters[type(one)](one) for one in arguments]
    out = cupy.empty(shape, real)

    def launch():
        kernel((-(-shape[1] // THREADS),), (THREADS,), (*given, out))
        cupy.cuda.runtime.deviceSynchronize()

    return timed(launch, 7)[1], out.get()


def rival_forecast(times, values, real, asked):
    """The seconds, and each unit's level or else its median life."""
    units = len(times)
    if jax.default_backend() == "gpu":
        sizes = units, LENGTH // 4, asked
        seconds, out = on_gpu(
            "forecast", real, (5 + asked, units), times, values, *sizes, *PARAMETERS, THRESHOLD
        )
        return seconds, out[6 if asked else 0]
    rows = LENGTH * np.arange(units + 1), times.ravel(), values.ravel()
    _, seconds, out = timed(lambda: by_hand.forecast(*rows, *PARAMETERS, THRESHOLD if asked else -np.inf))
    return seconds, out[3 if asked else 1]


def rival_lives(paths, steps, real):
    if jax.default_backend() == "gpu":
        law = simulation.DRIFT, simulation.SIGMA, simulation.THRESHOLD
        return on_gpu("lives", real, (2, paths), paths, steps, SPAN, *law)
    generators = simulation.List(np.random.default_rng(0).spawn(simulation.numba.get_num_threads()))
    return timed(lambda: simulation.numba_lives(generators, paths, steps, SPAN))[1:]


def filtered(model, times, values):
    return jaxrul.kalman_filter(model, jaxrul.Readings(times, values))


def three_quantiles(model, times, values):
    life = jaxrul.remaining_life(model, filtered(model, times, values), THRESHOLD)
    return life.quantile(jnp.array([[0.05], [0.5], [0.95]]))


# Each case yields rows of its work, our seconds, what they are set against and its seconds, and the target.


def kalman_filter(shrink, real):
    times, values = readings(UNITS // shrink, LENGTH)
    seconds, state = ours(filtered, MODEL, times, values)
    peer, levels = rival_forecast(times, values, real, 0)
    agreement(state.level + THRESHOLD, levels + THRESHOLD, 1e-4)
    yield f"Filter, {len(times):,} × 100", seconds, "rival", peer, "1.5 ×"
    seconds, lives = ours(three_quantiles, MODEL, times, values)
    peer, medians = rival_forecast(times, values, real, 3)
    far = (levels > THRESHOLD / 4) & (levels < THRESHOLD - 10)  # Elsewhere the rival is not right.
    agreement(np.asarray(lives)[1, far], medians[far], 1e-3)
    yield "The same, and three quantiles", seconds, "rival", peer, "2 ×"


def scorer_step(shrink, real):
    times, values = readings(UNITS // 4 // shrink, LENGTH)
    plain, scorer = (jaxrul.Scorer(MODEL, THRESHOLD, anomalies=wanted) for wanted in (False, True))
    seconds, (state, _) = ours(scorer.step, scorer.init(len(times)), times, values)
    work = f"`Scorer.step`, {len(times):,} clean units × 100"
    yield work, seconds, "rival", rival_forecast(times, values, real, 3)[0], "10 ×"
    yield (
        "The same",
        seconds,
        "`anomalies=False`",
        ours(plain.step, plain.init(len(times)), times, values)[0],
        "3 ×",
    )
    later = times[:, -1:] + 1, values[:, -1:] + DRIFT
    yield "One more reading of those units", ours(scorer.step, state, *later)[0], "", None, "2 ms"


def curved(shrink, real):
    model = jaxrul.Wiener(0.1, DIFFUSION, 0.02**2, NOISE, jaxrul.Power(1.5), direction="up")
    times, values = readings(UNITS // 16 // shrink, LENGTH)
    seconds, _ = ours(three_quantiles, model, times, values - times + 0.1 * times**1.5)
    yield f"Curved filter and three quantiles, {len(times):,} × 100", seconds, "", None, "10 ms"


def gradient(shrink, real):
    def total(model, times, values):
        return jaxrul.log_likelihood(model, jaxrul.Readings(times, values)).sum()

    data = readings(UNITS // shrink, LENGTH)
    seconds, peer = (ours(function, MODEL, *data)[0] for function in (jax.grad(total), total))
    yield f"The likelihood's gradient, {UNITS // shrink:,} × 100", seconds, "the likelihood", peer, "3 ×"


def simulator(shrink, real):
    paths = PATHS // shrink
    key, *unit = simulation.new_unit()
    taken = {}
    for steps in (8, 100):
        taken[steps], lives = ours(
            lambda key, steps=steps: jaxrul.simulate_lives(key, *unit, paths, steps=steps), key
        )
        peer, theirs = rival_lives(paths, steps, real)
        for pair in ((lives.first_passage, lives.last_exit), theirs):
            assert max(map(simulation.gap, pair, simulation.exact_cdfs())) < simulation.dkw(paths, 1e-5)
        yield f"Simulate {paths:,} paths, {steps} steps", taken[steps], "rival", peer, "2 ×"
    times = np.geomspace(0.3, 45.0, 512)
    seconds, _ = ours(lambda key: jaxrul.simulate_cdf(key, *unit, times, paths, steps=8), key)
    yield "`simulate_cdf` of those paths, 8 steps", seconds, "the simulation", taken[8], "1.5 ×"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", default=[""], help="only the cases with one of these in their name"
    )
    parser.add_argument("--bits", type=int, choices=(32, 64), default=64)
    parser.add_argument("--shrink", type=int, default=1, help="divide the units and paths by this")
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # CuPy needs room too.
    jax.config.update("jax_enable_x64", options.bits == 64)
    real = np.float64 if options.bits == 64 else np.float32
    print(f"float{options.bits} on {jax.devices()[0].device_kind}, with JAX {jax.__version__}.\n")
    print("| Work | jaxrul | Against | Its time | Ratio | Target |\n" + "|---" * 6 + "|")
    for case in (kalman_filter, scorer_step, curved, gradient, simulator):
        if any(part in case.__name__ for part in options.names):
            for work, seconds, against, peer, target in case(options.shrink, real):
                race = f"{peer * 1e3:,.1f} ms | {seconds / peer:.1f} ×" if peer else " | "
                print(f"| {work} | {seconds * 1e3:,.1f} ms | {against} | {race} | {target} |", flush=True)


if __name__ == "__main__":
    main()
