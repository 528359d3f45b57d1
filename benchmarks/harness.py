"""Timing, and the record of one race."""

import os
import statistics
import time
from typing import NamedTuple

import jax

# On a busy machine, BENCHMARK_CPU_TIME=1 counts the processor time of all threads in place of wall time.
clock = time.process_time if os.environ.get("BENCHMARK_CPU_TIME") else time.perf_counter


class Race(NamedTuple):
    work: str
    peer: str
    ours_seconds: float
    peer_seconds: float
    compile_seconds: float
    agreement: str


def timed(function, repeats=5):
    """The seconds of the first call, the median of `repeats` more, and the result."""
    seconds = []
    for _ in range(repeats + 1):
        start = clock()
        result = jax.block_until_ready(function())
        seconds.append(clock() - start)
    return seconds[0], statistics.median(seconds[1:] or seconds), result
