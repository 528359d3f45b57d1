import gc
import os
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).resolve().parents[1]

# Workers and subprocesses share compiled programs, and leave the user's own cache alone.
os.environ.pop("JAXRUL_CACHE_DIR", None)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).mkdir(parents=True, exist_ok=True, mode=0o700)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

gc.set_threshold(200_000)  # Tracing makes many objects, and nearly all of them last.

# Each worker has one core, and idle BLAS threads would spin on the other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Nearly all of the suite's time is compiling, which the older code generator does faster.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# Tests compare in float64 unless they ask otherwise, and implicit promotions are errors.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def light_compilation(request, monkeypatch):
    """Skip LLVM's optimiser, but for tests that compute a lot, and the reference cases."""
    heavy = (
        "anomalies",
        "scoring",
        "machines",
        "simulation",
        "learning",
        "embedding",
        "test_auto",
        "test_reference",
        "test_properties",
        "report",
    )
    light = not any(word in request.node.nodeid for word in heavy)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(light)))
    jax.config.update("jax_disable_most_optimizations", light)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled kernel is mapped into memory, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        from jaxrul.workflows.batching import programs

        programs._programs.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which is not part of the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
