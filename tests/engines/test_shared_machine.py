"""Several users of one state file, and pools of forked workers."""

import os
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from jaxrul.edges.files.locking import locked
from jaxrul.workflows import threads
from jaxrul.workflows.batching import backend
from tests.fleets import EXAMPLE, finish, start_python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX users and fork")

SECOND_USER = """
import fcntl, filelock, os, pathlib, sys
from jaxrul.edges.files.locking import locked

with locked(pathlib.Path(sys.argv[1] + ".other")):  # Loads modules that the next user may not read.
    pass
if os.geteuid() == 0:
    os.setgid(12345)
    os.setuid(12345)
with locked(pathlib.Path(sys.argv[1]), lambda: print("waiting", flush=True)):
    print("locked")
"""


def test_the_lock_file_is_open_to_the_next_user(tmp_path):
    umask = os.umask(0o077)
    try:
        with locked(tmp_path / "state.parquet"):
            assert stat.S_IMODE((tmp_path / ".state.parquet.lock").stat().st_mode) == 0o666
    finally:
        os.umask(umask)


def test_a_second_user_waits_for_a_lock_file_that_it_can_only_read():
    with tempfile.TemporaryDirectory() as folder:  # Only their owner can enter pytest's folders.
        os.chmod(folder, 0o777)
        with locked(state := Path(folder, "state.parquet")):
            Path(folder, ".state.parquet.lock").chmod(0o444)
            second = start_python("-c", SECOND_USER, state)
            assert second.stdout.readline() == "waiting\n"
        assert finish(second)[0] == "locked\n"


FORKED = """
import multiprocessing, sys, numpy as np, polars, jaxrul

MODEL, PATH = jaxrul.Wiener(0.002, 0.01, direction="up"), sys.argv[1]

def read(): return len(jaxrul.read_fleet(PATH))
def arrays(): return jaxrul.Fleet.from_arrays(1, [1, 2], [1, 2])
def kernel(): return jaxrul.log_likelihood(MODEL, jaxrul.Readings(np.arange(3.0), np.arange(3.0)))
def fit(): return jaxrul.fit(fleet, "plain")
def predict(): return jaxrul.predict(MODEL, fleet, 10.0)
def partition(): return jaxrul.predict_table(table, MODEL, 10.0)
def backtest(): return jaxrul.backtest(fleet, 6.0, "plain")

def in_a_fork(task):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(task).get(timeout=30)
        except Exception as error:
            return repr(error)

print(in_a_fork(read))
fleet = jaxrul.read_fleet(PATH)
table = fleet.to_frame()
kernel()
[getattr(jaxrul, name) for name in jaxrul.__all__]
for task in (read, arrays, kernel, fit, predict, partition, backtest):
    print(task.__name__, in_a_fork(task))
"""


def test_a_fork_after_use_fails_at_once_and_names_spawn():
    before_use, *after_use = finish(start_python("-c", FORKED, EXAMPLE))[0].splitlines()
    assert before_use == "12"
    assert len(after_use) == 7 and not [line for line in after_use if "'spawn'" not in line]


@pytest.mark.parametrize(
    ("size", "chosen", "expected"), [(100, None, "cpu"), (2**25, None, None), (100, "cuda", "cuda")]
)
def test_small_files_stay_on_the_cpu_unless_the_user_chose(tmp_path, monkeypatch, size, chosen, expected):
    with (tmp_path / "fleet.csv").open("wb") as file:
        file.truncate(size)
    with monkeypatch.context() as before_jax:
        before_jax.setattr(os, "environ", {"JAX_PLATFORMS": chosen} if chosen else {})
        before_jax.delitem(sys.modules, "jax")
        threads.spare_the_gpu([tmp_path / "fleet.csv"])
        assert os.environ.get("JAX_PLATFORMS") == expected


def test_a_workflow_takes_a_gpus_memory_only_as_it_needs_it(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    backend.workflow_backend.__wrapped__()
    assert os.environ == {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
