"""Real solves give the same numbers however a sweep is launched or interrupted."""

import os
import pickle
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import temperature_study as study

from nmjax._util.tracing import is_traced
from nmjax.sweeps.chunks import ChunkRunner

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:1 of 21 members failed")]


def launch(*commands):
    """Run the study once for each list of arguments, all at once. Returns codes and logs."""
    # A proxy would take the traffic off loopback.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, study.__file__, *map(str, arguments)],
            env=environment | {"JAX_PLATFORMS": "cpu"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for arguments in commands
    ]
    try:
        logs = [process.communicate(timeout=300)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [process.returncode for process in processes], "\n".join(logs)


@pytest.fixture(scope="module")
def watched():
    """The sweep on one device, whether each call was traced, and what was compiled."""
    traced, compiled = [], []

    def spin_boson(T):
        traced.append(is_traced(T))
        return study.spin_boson(T)

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = study.run(spin_boson, chunk_size=study.CHUNK_SIZE, devices=jax.devices()[:1])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return result, traced, compiled


@pytest.fixture
def unbroken(watched):
    return watched[0]


def test_twenty_temperatures_are_traced_and_compiled_once(watched):
    _, traced, compiled = watched
    assert traced == [True, False]  # The plain call looks up why one member failed.
    assert compiled.count("jit(sweep_chunks)") == 1


def test_an_impossible_temperature_is_marked_and_the_others_match_plain_solves(unbroken):
    assert list(unbroken.failures) == [(study.IMPOSSIBLE,)]
    assert "`T`" in unbroken.failures[(study.IMPOSSIBLE,)]
    assert np.isnan(unbroken.values.states[study.IMPOSSIBLE]).all()
    for k in (0, study.IMPOSSIBLE + 1, -1):
        alone = study.spin_boson(study.TEMPERATURES[k])
        np.testing.assert_allclose(unbroken.values.states[k], alone.states, atol=1e-6, rtol=0)


def test_four_devices_with_an_uneven_batch(unbroken, tmp_path):
    codes, logs = launch(["devices", tmp_path])
    assert codes == [0], logs
    report = pickle.loads((tmp_path / "report").read_bytes())
    assert (report["devices"], report["chunk_size"]) == (4, 4)
    assert report["failures"] == unbroken.failures
    # Other chunks take other steps, so these agree to the solver's tolerance and not to the bit.
    np.testing.assert_allclose(report["states"], unbroken.values.states, atol=1e-6, rtol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
def test_two_processes(unbroken, tmp_path):
    with socket.create_server((study.LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    codes, logs = launch(*(["processes", tmp_path, port, rank] for rank in (0, 1)))
    assert codes == [0, 0], logs
    for rank in (0, 1):
        report = pickle.loads((tmp_path / f"report-{rank}").read_bytes())
        np.testing.assert_array_equal(report["states"], unbroken.values.states)
        assert report["failures"] == unbroken.failures
        np.testing.assert_array_equal(report["resumed"], 2 * study.TEMPERATURES)
        assert report["doubts"] == {(20,): ("Too hot.",)}
        disagreed, foreign = report["refusals"]
        assert "given different sweeps" in disagreed and "belongs to a different sweep" in foreign
        assert {ip.removeprefix("::ffff:") for ip in report["addresses"]} == {study.LOOPBACK}
    assert not (tmp_path / "checkpoint-1").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_to_the_same_bits(unbroken, tmp_path, monkeypatch):
    codes, logs = launch(["killed", tmp_path])
    assert codes == [-signal.SIGKILL], logs
    assert len(list(tmp_path.iterdir())) == study.CHUNKS_BEFORE_THE_KILL
    computed, original = [], ChunkRunner.run
    monkeypatch.setattr(ChunkRunner, "run", lambda self, s: computed.extend(s) or original(self, s))
    resumed = study.run(checkpoint=tmp_path)
    assert computed == [12, 15, 18]
    np.testing.assert_array_equal(resumed.values.states, unbroken.values.states)
    assert resumed.failures == unbroken.failures
