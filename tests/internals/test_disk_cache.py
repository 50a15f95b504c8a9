"""Programs are kept on disk unless they can raise an error, which takes a host callback."""

import json
import os
import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest
from lowered import contents_of

import nmjax as nm
from nmjax._util.tracing import raise_when_run

SCRIPT = """
import json, sys
import jax, jax.numpy as jnp, nmjax as nm

jnp.ones(3).sum()  # JAX has compiled by now, and has settled on no cache.
nm.enable_disk_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
both = jax.jit(jax.value_and_grad(lambda p: nm.entropy(jnp.diag(jnp.array([p, 1 - p])))))
with nm.failures_as_nan():
    slope = float(both(0.25)[1])
    failed = float(both(1.5)[0])
asked, hits = map(events.count, ["compile_requests_use_cache", "cache_hits"])
print(json.dumps([asked, hits, slope, failed]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_still_shows_a_failure(tmp_path):
    environment = {name: x for name, x in os.environ.items() if "_CACHE_" not in name}
    command = [sys.executable, "-c", SCRIPT, tmp_path / "new"]
    first, second = (
        json.loads(subprocess.check_output(command, env=environment, timeout=300)) for _ in range(2)
    )
    assert first[0] > first[1] == 0 and second[0] == second[1] == first[0]
    for _, _, slope, failed in (first, second):
        assert slope == pytest.approx(np.log(3)) and np.isnan(failed)


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="`folder` cannot be written to"):
        nm.enable_disk_cache(tmp_path / "file" / "cache")
    with pytest.raises(TypeError, match="`folder` must be the path"):
        nm.enable_disk_cache(True)


def test_a_url_goes_to_jax_as_it_is(monkeypatch, tmp_path):
    given = {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.config, "update", given.__setitem__)  # So nothing opens the URL.
    assert nm.enable_disk_cache("mock://bucket/cache") == "mock://bucket/cache"
    assert given["jax_compilation_cache_dir"] == "mock://bucket/cache"
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_the_checks_of_diffrax_leave_no_callback(transform):
    def population(x):
        couplings = [nm.Coupling(np.diag([1.0, -1]), nm.ExponentSum([0.1], [1.0]))]
        method = nm.HEOM(1, solver=diffrax.Tsit5())
        return nm.solve(x * np.ones((2, 2)), couplings, [1, 0], [1.0], method).states[0, 0, 0].real

    with nm.failures_as_nan():
        found = contents_of(jax.jit(transform(population)).trace(0.5), platforms=None)
    assert found.counts["loops"] and not [name for name in found.calls if "callback" in name]


def test_the_right_message_is_raised_under_every_transformation():
    def checked(x):
        return raise_when_run(x**2, x.astype(int) - 5, ["Too large.", "Far too large: ρ ≠ 1."])

    def looped(xs):
        return jax.lax.map(jax.checkpoint(checked), xs).sum()

    batched, both = jax.jit(jax.vmap(checked)), jax.jit(jax.value_and_grad(looped))
    good = np.array([1.0, 2.0])
    assert batched(good).tolist() == [1, 4] and both(good)[1].tolist() == [2, 4]
    for function, x, message in [
        (batched, 6.0, "Far too large: ρ ≠ 1."),
        (both, 5.0, "Too large."),
    ]:
        with pytest.raises(Exception, match=message):
            jax.block_until_ready(function(np.array([1.0, x])))
