"""Compiled programs: shared between small fleets, and kept on disk."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.workflows.batching import cache, programs
from tests.fleets import fleet_of, paths, simulated

MODEL = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, direction="up")


@pytest.fixture
def compiled():
    """The programs that XLA is asked for during a test, by whatever route."""
    events = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_second_small_fleet_of_any_size_and_shape_compiles_nothing(compiled):
    def run(fleet, threshold, **options):
        known = len(programs._programs), len(compiled)
        fit = jaxrul.fit(fleet, "auto", threshold=threshold)
        jaxrul.predict(fit.model, fleet, threshold, **options)
        return (len(programs._programs), len(compiled)) == known, {
            one.name for one in fit.members if one.weight
        }

    run(simulated(0), 30.0)
    times, values, _, _ = paths(1, units=70, readings=150, drift=-0.01, trend=lambda t: t**2)
    values[3, -1] -= 500
    run(fleet_of(times[:50], values[:50]), -90.0)  # Anomalies and precedents have programs too.
    others = [
        run(fleet_of(times, values), -100.0, horizon=5.0),
        run(simulated(2, units=3, readings=9), 5.0),
        run(fleet_of(times[:20, :30], np.exp(-values[:20, :30] / 5)), 400.0),
    ]
    assert all(same for same, _ in others) and len(set().union(*(names for _, names in others))) > 4
    assert not run(simulated(0), 30.0, failure="last-exit", method="tangent")[0]


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Filters a fleet as a new process would, with its cache in `tmp_path`."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))

    def levels(model=MODEL):
        monkeypatch.setattr(programs, "_programs", {})
        return jaxrul.advance(model, simulated(0)).states[0].level

    return levels


def test_a_program_is_kept_and_a_damaged_one_is_rebuilt(afresh, compiled, tmp_path):
    first, (entry,) = afresh(), tmp_path.glob("program-*")
    count, content = len(compiled), entry.read_bytes()
    assert_allclose(afresh(), first, rtol=0)
    assert len(compiled) == count > 0
    for damaged in (b"", content[:-9], content[:99] + b"?" + content[100:]):
        entry.write_bytes(damaged)
        assert_allclose(afresh(), first, rtol=0)
        assert entry.read_bytes() != damaged


def test_the_cache_has_a_size_limit_and_needs_no_folder(afresh, tmp_path, monkeypatch):
    first, (old,) = afresh(), tmp_path.glob("program-*")
    afresh(other := MODEL.replace(dof=5.0))
    (new,) = set(tmp_path.glob("program-*")) - {old}
    monkeypatch.setattr(cache, "MOST_BYTES", new.stat().st_size + old.stat().st_size / 2)
    new.unlink()
    afresh(other)
    assert not old.exists() and len(list(tmp_path.glob("program-*"))) == 1
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert_allclose(afresh(), first, rtol=0)


def test_a_users_own_trend_stays_out_of_the_cache(afresh, tmp_path):
    for exponent in (2.0, 1.5):

        class Edited(jaxrul.Trend):
            def __call__(self, t, exponent=exponent):
                return t**exponent

        own = afresh(MODEL.replace(trend=Edited()))
        assert_allclose(own, afresh(MODEL.replace(trend=jaxrul.Power(exponent))))
    assert list(tmp_path.glob("program-*"))


def test_a_program_with_a_fleets_numbers_in_it_serves_no_other_fleet():
    times, wear = np.tile(np.arange(10.0), (4, 1)), np.random.default_rng(0).gamma(3.0, 0.5, (4, 10))
    first, second = (jaxrul.fit(fleet_of(times, k * wear.cumsum(axis=1)), "gamma").model for k in (1, 7))
    assert_allclose([second.drift, second.diffusion], [7 * first.drift, 7 * first.diffusion], rtol=1e-5)
