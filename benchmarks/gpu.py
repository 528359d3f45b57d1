"""Compiles the main kernels for an H100, with no GPU present, and prints counts from the optimised code.

    JAX_PLATFORMS=cpu python -m benchmarks.gpu [--cpu-settings] [PART OF A NAME ...]

It needs JAX's CUDA plugin, as docs/gpu.md tells. Nothing is run, so nothing is timed.
"""

import argparse
import time

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxrul
from jaxrul.kernels import backends
from jaxrul.workflows.fitting import search

from . import hlo
from .fleets import MODEL, fleet_of, readings

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_000_000_000,
    "device_memory_size": 80 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
}
HISTORIES = np.broadcast_to(np.float32(0), (100_000, 100))  # Only shapes and dtypes are compiled.


def h100():
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 minor: 10 }'
    )
    return topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices[0]


# Each case gives its label, a function, and the function's arguments.


def simulator():
    def lives(key, model, state):
        return jaxrul.simulate_lives(key, model, state, 10.0, n=2**21, steps=8)

    return (
        "Simulator, 2²¹ paths, 8 steps",
        lives,
        (jax.random.key(0), MODEL, jaxrul.initial_state(MODEL, 0.0)),
    )


def kalman_filter():
    def states(model, times, values):
        return jaxrul.kalman_filter(model, jaxrul.Readings(times, values))

    return "Filter, 100,000 × 100", states, (MODEL, HISTORIES, HISTORIES)


def gradient():
    def total(model, times, values):
        return jaxrul.log_likelihood(model, jaxrul.Readings(times, values)).sum()

    return "Its likelihood's gradient", jax.grad(total), (MODEL, HISTORIES, HISTORIES)


def quantiles():
    def points(model, levels):
        return jaxrul.remaining_life(model, jaxrul.initial_state(model, levels), 10.0).quantile(0.05)

    return "300,000 `plain` quantiles", points, (jaxrul.Wiener(1.0, 0.5), np.zeros(300_000, np.float32))


def scorer_step():
    def step(scorer, times, values):
        return scorer.step(scorer.init(len(times)), times, values)

    return "`Scorer.step`, 100,000 × 100", step, (jaxrul.Scorer(MODEL, 130.0), HISTORIES, HISTORIES)


def fit():
    """The objective, with the arguments that a real fit gives it last."""
    objective, calls = search.evaluate, []

    def recording(*arguments):
        calls.append(arguments)
        return objective(*arguments)

    search.evaluate = recording
    try:
        with backends.forced_settings(None):
            jaxrul.fit(fleet_of(*readings(10_000, 50)), "linear")
    finally:
        search.evaluate = objective
    return "One evaluation of a fit, 10,000 × 50, float64", objective, calls[-1]


CASES = [simulator, kalman_filter, gradient, quantiles, scorer_step, fit]


def compile_for(device, function, arguments):
    arrays, static = eqx.partition(arguments, eqx.is_array)
    sharding = NamedSharding(Mesh([device], ("device",)), PartitionSpec())

    def abstract(array):
        return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype, sharding=sharding)

    whole = jax.jit(lambda arrays: function(*eqx.combine(arrays, static)))
    return whole.lower(jax.tree.map(abstract, arrays)).compile()


def row(case, device):
    label, function, arguments = case()
    start = time.process_time()
    with jax.enable_x64(case is fit):
        compiled = compile_for(device, function, arguments)
    seconds = time.process_time() - start
    once, twice = (hlo.count(compiled.as_text(), passes) for passes in (1, 2))
    more = twice - once
    most = hlo.count(compiled.as_text(), side=max)
    cells = [
        label,
        f"{once['launches']:,}",
        f"{once['waits']:,}",
        f"{once['bytes'] / 1e6:,.0f} MB",
        f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:,.0f} MB",
        f"{more['launches']:,} and {more['waits']:,}" if more else "none",
        f"{most['launches']:,} and {most['bytes'] / 1e6:,.0f} MB",
        f"{seconds:.0f} s",
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", default=[""], help="only the cases with one of these in their name"
    )
    parser.add_argument(
        "--cpu-settings", action="store_true", help="shape the loops as for a CPU, to compare"
    )
    options = parser.parse_args()
    try:
        device = h100()
    except (RuntimeError, NotImplementedError) as error:
        parser.error(f"JAX cannot compile for CUDA here; see docs/gpu.md. ({error})")
    jax.config.update("jax_enable_compilation_cache", False)
    print(
        f"Compiled for an H100 by JAX {jax.__version__}, and not run. "
        "A loop that the data end counts for one pass.\n"
    )
    print(
        "| Kernel | Launches | Waits for the host | Bytes moved | Scratch "
        "| Launches and waits of a further pass | With every costlier branch | Compile, CPU time |"
    )
    print("|---" * 8 + "|")
    with backends.forced_settings(backends.CPU if options.cpu_settings else backends.GPU):
        for case in CASES:
            if any(part in case.__name__ for part in options.names):
                print(row(case, device), flush=True)


if __name__ == "__main__":
    main()
