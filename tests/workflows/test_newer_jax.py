"""A release of JAX may drop a compiler option or a private interface."""

import ast
import re

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.arrays import kernel
from jaxrul.workflows.batching import programs
from jaxrul.workflows.batching.backend import double_precision
from tests.fleets import EXAMPLE, ROOT, finish, start_python
from tests.test_layers import imports


def test_an_unknown_compiler_option_costs_no_other(monkeypatch):
    accepted, compile_with = [], jax.stages.Lowered.compile

    def record(lowered, options=None):
        compiled = compile_with(lowered, options)
        accepted.append(options or {})
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", record)
    monkeypatch.setattr(programs, "QUICK_COMPILATION", {"xla_cpu_gone": False}, raising=False)
    monkeypatch.setattr(programs, "OWN_REDUCTIONS", {"xla_cpu_also_gone": ""})
    with double_precision(), programs.unoptimised():
        assert kernel(lambda x: 2 * x)(np.ones(())) == 2
    assert accepted[-1] == {"xla_backend_optimization_level": 0}


def test_private_interfaces_are_in_one_file():
    sources = list((ROOT / "jaxrul").rglob("*.py"))
    private = {name for path in sources for name in imports(path) if re.match(r"jax\.(_|experimental)", name)}
    assert private <= {"jax.experimental.multihost_utils"}  # It is documented, and loads only with hosts.
    assert [path.name for path in sources if "jax._src" in path.read_text()] == ["jax_internals.py"]


WITHOUT_PRIVATE_INTERFACES = """
import sys, equinox, jax, optax
from jax._src import config, core

for name in ("xla_metadata", "serialize_executable"):
    sys.modules[f"jax.experimental.{name}"] = None
    vars(jax.experimental).pop(name, None)
# JAX itself needs these two, so they are absent only while jaxrul loads.
hidden = [(config, "persistent_cache_min_compile_time_secs"), (core, "trace_state_clean")]
hidden = [(module, name, vars(module).pop(name)) for module, name in hidden if name in vars(module)]
import jaxrul
[getattr(jaxrul, name) for name in jaxrul.__all__]
for module, name, value in hidden:
    setattr(module, name, value)

from jaxrul.kernels import jax_internals
assert all(value is None for name, value in vars(jax_internals).items() if name[0] == "_" and name[1] != "_"
           and name != "_find")
fleet = jaxrul.read_fleet(sys.argv[1])
fit = jaxrul.fit(fleet, "linear")
with jax.enable_x64(True):
    direct = jaxrul.log_likelihood(fit.model, jaxrul.Readings(*fleet.to_arrays())).sum()
print([fit.log_likelihood, float(direct)])
"""


def test_answers_are_the_same_with_no_private_interface():
    found = ast.literal_eval(finish(start_python("-c", WITHOUT_PRIVATE_INTERFACES, EXAMPLE))[0])
    fleet = jaxrul.read_fleet(EXAMPLE)
    fit = jaxrul.fit(fleet, "linear")
    direct = jaxrul.log_likelihood(fit.model, jaxrul.Readings(*fleet.to_arrays())).sum()
    assert_allclose(found, [fit.log_likelihood, direct], rtol=1e-7)
