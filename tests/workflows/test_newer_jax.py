"""A release of JAX may drop a compiler option or a private interface."""

import ast
import re

from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.backends import cpu_options
from tests.fleets import EXAMPLE, ROOT, finish, start_python
from tests.test_layers import imports


def test_an_unknown_compiler_option_costs_no_other():
    options = cpu_options(xla_cpu_gone=False, xla_backend_optimization_level=0)
    assert "xla_cpu_gone" not in options and options["xla_backend_optimization_level"] == 0


def test_private_interfaces_are_kept_apart():
    sources = list((ROOT / "jaxrul").rglob("*.py"))
    private = {name for path in sources for name in imports(path) if re.match(r"jax\.(_|experimental)", name)}
    assert private <= {"jax.experimental.multihost_utils"}  # It is documented, and loads only with hosts.
    assert {path.name for path in sources if "jax._src" in path.read_text()} == {
        "jax_internals.py",
        "exports.py",
    }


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
assert not jax_internals.outside_any_trace() and jax_internals.serialize is jax_internals.deserialize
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
