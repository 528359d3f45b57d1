"""A stored program is never stale, and never another user's."""

import os
import pickle
import shutil
import sys
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrul.kernels.arrays import kernel
from jaxrul.workflows.batching import cache, programs
from jaxrul.workflows.batching.backend import double_precision
from jaxrul.workflows.fitting.lbfgs import _empty_memory
from jaxrul.workflows.selection import compiling
from tests.fleets import ROOT, finish, start_python

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")

PROBE = """
import jax
from ...kernels.arrays import kernel
from ..selection.constant import FACTOR

@kernel
def probe(seed):
    return FACTOR * jax.random.uniform(jax.random.key(seed), (3,))[1]
"""
SCRIPT = """
import numpy as np, pathlib, jaxrul
from jaxrul.workflows.batching.backend import double_precision
{before}
from jaxrul.workflows.scoring.probe import probe
{after}
with double_precision():
    print(float(probe(np.array(0))))
"""
PULL = "pathlib.Path('jaxrul/workflows/selection/constant.py').write_text('FACTOR = 2.0')"


@pytest.fixture
def clone(tmp_path):
    """Runs a kernel that uses another folder's constant, in a new process and a copy of the package."""
    package = shutil.copytree(ROOT / "jaxrul", tmp_path / "jaxrul")
    (package / "workflows/scoring/probe.py").write_text(PROBE)
    (package / "workflows/selection/constant.py").write_text("FACTOR = 1")
    (tmp_path / "libraries").mkdir()

    def run(before="", after="", **variables):
        own = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "PYTHONPATH": str(tmp_path / "libraries"),
        }
        script = SCRIPT.format(before=before, after=after)
        return float(finish(start_python("-c", script, cwd=tmp_path, env=os.environ | own | variables))[0])

    return run


def stored(folder):
    return sorted(folder.rglob("program-*"))


def test_a_change_in_any_folder_of_the_engine_is_seen(clone, tmp_path):
    first = clone()
    (tmp_path / "jaxrul/workflows/selection/constant.py").write_text("FACTOR = 2.0")
    assert clone() == 2 * first and len(stored(tmp_path)) == 2
    (tmp_path / "jaxrul/edges/display.py").write_text("")
    assert clone() == 2 * first and len(stored(tmp_path)) == 2


def test_a_pull_under_a_running_process_stores_nothing(clone, tmp_path):
    old = clone(after=PULL)
    assert not stored(tmp_path)
    assert clone() == 2 * old


def test_a_pull_between_two_imports_runs_no_stored_program(clone):
    assert 2 * clone() == clone(before=PULL)


def test_one_runs_jax_setting_does_not_reach_the_next(clone):
    unusual = clone(JAX_THREEFRY_PARTITIONABLE="0")
    assert clone() == jax.random.uniform(jax.random.key(0), (3,))[1] != unusual


def test_another_version_of_any_library_is_another_program(clone, tmp_path):
    plugin = tmp_path / "libraries" / "some_gpu_plugin-1.0.dist-info"
    plugin.mkdir()
    clone()
    plugin.rename(plugin.with_name("some_gpu_plugin-1.1.dist-info"))
    clone()
    assert len(stored(tmp_path)) == 2


def test_a_jax_setting_that_changes_within_a_process_is_followed():
    @kernel
    def draw(seed):
        return jax.random.uniform(jax.random.key(seed), (3,))

    for partitionable in (True, False):
        with double_precision(), jax.threefry_partitionable(partitionable):
            assert draw(np.array(0)).tolist() == jax.random.uniform(jax.random.key(0), (3,)).tolist()


def test_kernels_of_one_name_keep_their_own_closures():
    def times(factor):
        return kernel(lambda x: factor * x)

    with double_precision():
        assert [float(times(factor)(np.ones(()))) for factor in (2.0, 3.0)] == [2, 3]


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Runs a small kernel as a new process would. JAX's folder is `jax`, and the user's own is in `home`."""
    (tmp_path / "jax").mkdir(0o700)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.chdir(tmp_path)

    def run(size=2):
        monkeypatch.setattr(programs, "_programs", {})
        with double_precision():
            assert _empty_memory(np.ones((1, size)))[1].shape == (1, size)

    return run


@pytest.fixture
def unpickled(monkeypatch):
    """What is unpickled during a test."""
    contents, loads = [], pickle.loads
    monkeypatch.setattr(pickle, "loads", lambda content: contents.append(content) or loads(content))
    return contents


@posix
@pytest.mark.parametrize("mode", [0o770, 0o1777], ids=oct)
def test_a_shared_folder_gives_way_to_the_users_own(afresh, unpickled, tmp_path, mode):
    afresh()
    (tmp_path / "jax").chmod(mode)
    afresh()
    assert not unpickled and len(stored(tmp_path / "home")) == 1
    afresh()
    assert len(unpickled) == 1


@posix
@pytest.mark.parametrize("change", ["writable", "foreign file", "foreign folder"])
def test_a_program_that_another_user_could_write_is_not_loaded(afresh, unpickled, tmp_path, change):
    afresh()
    (entry,) = stored(tmp_path)
    if change == "writable":
        entry.chmod(0o666)
    elif os.geteuid() == 0:
        os.chown(entry if change == "foreign file" else entry.parent, 12345, -1)
    else:
        pytest.skip("only root can give a file away")
    afresh()
    assert not unpickled


def test_a_program_under_anothers_name_is_not_loaded(afresh, unpickled, tmp_path):
    afresh(2)
    afresh(3)
    first, second = stored(tmp_path)
    first.write_bytes(second.read_bytes())
    afresh(2)
    afresh(3)
    assert len(unpickled) == 1 and zlib.decompress(first.read_bytes()).startswith(first.name.encode())


@posix
def test_our_own_variable_comes_first(afresh, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRUL_CACHE_DIR", "")
    afresh()
    assert not stored(tmp_path)
    monkeypatch.setenv("JAXRUL_CACHE_DIR", str(own := tmp_path / "own"))
    afresh()
    assert [entry.parent for entry in stored(tmp_path)] == [own]
    own.chmod(0o777)
    with pytest.warns(UserWarning, match="Other users can write to JAXRUL_CACHE_DIR"):
        afresh()


def test_jaxs_switch_turns_the_cache_off(clone, tmp_path):
    assert clone(JAX_ENABLE_COMPILATION_CACHE="false") > 0 and not stored(tmp_path)


def test_a_failed_write_leaves_no_file(afresh, tmp_path, monkeypatch):
    write = Path.write_bytes

    def fill_the_disk(path, content):
        write(path, content[:9])
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    afresh()
    assert not stored(tmp_path)


@posix
def test_a_user_with_no_home_needs_no_cache(afresh, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("HOME")
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    afresh()
    assert not stored(tmp_path)


def test_only_our_own_files_are_deleted(afresh, tmp_path, monkeypatch):
    names = ["program-results.parquet", f"program-{'0' * 40}.csv", "program-2024", "jit_f-cache"]
    for name in [*names, f"program-{'0' * 40}"]:
        (tmp_path / "jax" / name).write_text("data")
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    afresh()
    assert sorted(entry.name for entry in (tmp_path / "jax").iterdir()) == sorted(names)


def test_an_error_of_compiling_ahead_is_reported(monkeypatch):
    done = []
    monkeypatch.setattr(compiling, "_score_a_unit", lambda: 1 / 0)
    monkeypatch.setattr(compiling, "_filter_a_unit", lambda: done.append("job"))
    with pytest.warns(UserWarning, match="ZeroDivisionError"), compiling.compiling_ahead(True):
        done.append("block")
    assert sorted(done) == ["block", "job"]
