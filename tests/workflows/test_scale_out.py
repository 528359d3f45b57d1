"""Several devices, hosts or workers give the answer of one process."""

import os
import socket

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from tests.fleets import ROOT, finish, simulated, start_python


@pytest.fixture
def single(tmp_path):
    """A fleet in two unequal files, with its fit and its table."""
    fleet = simulated(0, units=23)
    fleet = fleet.until([6] * 7 + [99] * 16)
    for index, part in enumerate((slice(7), slice(7, None))):
        fleet.select(part).to_frame().write_parquet(tmp_path / f"part{index}.parquet")
    fit = jaxrul.fit(fleet, "linear")
    return fit, jaxrul.predict(fit.model, fleet, 30.0)


def test_four_devices(single, tmp_path):
    script = """
import glob, jax, jaxrul
from jaxrul.workflows.scoring import filtering
assert jax.device_count() == 4
filtering._CELLS = 64  # Small chunks, so that every device gets some.
fleet = jaxrul.read_fleet(sorted(glob.glob("part*.parquet")))
jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, 30.0).write_parquet("lives.parquet")
"""
    finish(start_python("-c", script, cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}))
    assert_frame_equal(pl.read_parquet(tmp_path / "lives.parquet"), single[1], rel_tol=1e-5)


@pytest.mark.slow
def test_two_processes_that_each_hold_their_own_units(single, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script, shared = ROOT / "examples" / "multi_host.py", ("--coordinator", address, "--hosts", 2)
    hosts = [
        start_python(script, f"part{i}.parquet", 30, f"out{i}", *shared, "--rank", i, cwd=tmp_path)
        for i in (0, 1)
    ]
    try:
        assert all("median simulated life" in finish(host)[0] for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    assert (tmp_path / "out0/model.json").read_text() == (tmp_path / "out1/model.json").read_text()
    assert_allclose(jaxrul.load(tmp_path / "out0/model.json").diffusion, single[0].model.diffusion, rtol=1e-5)
    assert_frame_equal(pl.read_parquet(tmp_path / "out*/lives.parquet"), single[1], rel_tol=1e-5)


@pytest.mark.slow
def test_a_local_dask_cluster(single, tmp_path):
    jaxrul.save(single[0].model, tmp_path / "model.json")
    script = ROOT / "examples" / "dask_scoring.py"
    finish(start_python(script, "part*.parquet", "model.json", 30, "lives", cwd=tmp_path))
    assert_frame_equal(pl.read_parquet(tmp_path / "lives/*.parquet").sort("unit"), single[1], rel_tol=1e-9)
