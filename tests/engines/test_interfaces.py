"""Kernels and modules under other people's machinery: meshes, exports, copies, threads and forks."""

import copy
import os
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.workflows.threads import beside, map_in_order
from tests.fleets import EXAMPLE, finish, start_python

MODEL = jaxrul.Wiener(1.0, 0.1, 0.01, 0.1)
TIMES = np.tile(np.arange(6.0), (4, 1))
INDEX = jaxrul.HealthIndex(1, [2.0], key=jax.random.key(0))
SCORER = jaxrul.Scorer(MODEL, 10.0)
KERNELS = {
    "filter": lambda readings: jaxrul.log_likelihood(MODEL, readings, state=jaxrul.initial_state(MODEL, 0.0)),
    "life": lambda readings: jaxrul.remaining_life(
        MODEL, jaxrul.kalman_filter(MODEL, readings), 9.0
    ).quantile(0.5),
    "online": lambda readings: jaxrul.online_em(MODEL.replace(noise=0.0), readings).drift,
    "index": lambda readings: INDEX(readings.times, readings.given[..., None]),
    "scorer": lambda readings: SCORER.step(SCORER.init(4), readings.times, readings.given)[1].quantiles,
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_trace_within_shard_map(name):
    mesh = jax.make_mesh((1,), ("unit",), (jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("unit")
    mapped = jax.shard_map(KERNELS[name], mesh=mesh, in_specs=spec, out_specs=spec)
    readings = jaxrul.Readings(TIMES, TIMES + 0.1)
    assert jax.eval_shape(mapped, readings).shape[0] == 4
    if name == "filter":
        assert_allclose(jax.jit(mapped)(readings), KERNELS[name](readings))


def test_an_export_is_read_after_a_bare_import(tmp_path):
    arguments = jax.tree.map(jnp.asarray, (SCORER.init(4), TIMES, TIMES))
    exported = jax.export.export(jax.jit(lambda state, *_: state))(*arguments)
    (tmp_path / "step").write_bytes(exported.serialize())
    code = "; print(jax.export.deserialize(bytearray(open(sys.argv[1], 'rb').read())).out_tree)"
    for imports in ("import sys, jaxrul, jax", "import sys, jax, jaxrul"):
        assert "ScorerState" in finish(start_python("-c", imports + code, tmp_path / "step"))[0]


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))], ids=["copy", "pickle"]
)
def test_trainable_modules_survive_copying(copied):
    trainable = jaxrul.TrainableWiener(MODEL.replace(trend=jaxrul.Power(1.5)), "noise")
    assert repr(copied(trainable)()) == repr(trainable())
    assert_allclose(copied(INDEX)(TIMES, TIMES[..., None]), INDEX(TIMES, TIMES[..., None]))
    for module in (trainable, INDEX):  # An optimiser's state must still fit.
        assert jax.tree.structure(copied(module)) == jax.tree.structure(module)


def test_worker_threads_have_the_callers_settings():
    def seen(_=None):
        return jax.default_device.value, jax.enable_x64.value, jax.default_matmul_precision.value

    with jax.default_device(jax.devices()[0]), jax.enable_x64(False), jax.default_matmul_precision("highest"):
        with beside(seen) as other:
            assert other.result() == seen()
        assert list(map_in_order(seen, range(3), 2)) == [seen()] * 3


SECOND_DEVICE = """
import jax, numpy as np, os, polars, sys, jaxrul
from jaxrul.workflows.batching.chunks import map_units

jaxrul.predict_table(polars.read_csv(sys.argv[1]).head(0), jaxrul.Wiener(1.0, 1.0, direction="up"), 10.0)
with jax.default_device(jax.devices()[1]):
    ids = map_units(lambda units, rows: np.array([jax.numpy.zeros(1).device.id]), [(np.arange(4), 1)], 4)
print(ids.tolist(), os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""


def test_a_partitions_worker_keeps_to_its_device_and_takes_memory_as_needed():
    variables = {name: value for name, value in os.environ.items() if "XLA_PYTHON" not in name}
    process = start_python("-c", SECOND_DEVICE, EXAMPLE, env=variables | {"JAX_NUM_CPU_DEVICES": "2"})
    assert finish(process)[0] == "[1, 1, 1, 1] false\n"


FORKED = """
import os, sys, jaxrul
{use}
if not os.fork():
    try:
        jaxrul.forks.check_not_forked()
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names threads")
@pytest.mark.parametrize("use", ["import polars; polars.read_csv(sys.argv[1])", "import jax; jax.devices()"])
def test_a_fork_after_the_callers_own_use_of_polars_or_jax_is_refused(use):
    assert "'spawn'" in finish(start_python("-c", FORKED.format(use=use), EXAMPLE))[0]
