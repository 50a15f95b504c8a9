"""A program that can raise an error is kept on disk, and still raises it in the next process."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import nmjax as nm
from nmjax._util import raising
from nmjax._util.tracing import raise_when_run

SCRIPT = """
import json, sys
import jax, jax.numpy as jnp, nmjax as nm

jnp.ones(3).sum()  # JAX has compiled by now, and has settled on no cache.
nm.enable_disk_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
both = jax.jit(jax.value_and_grad(lambda p: nm.entropy(jnp.diag(jnp.array([p, 1 - p])))))
slope = float(both(0.25)[1])
try:
    message = str(both(1.5))
except Exception as error:
    message = str(error)
asked, hits = map(events.count, ["compile_requests_use_cache", "cache_hits"])
print(json.dumps([asked, hits, slope, message]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_still_raises(tmp_path):
    environment = {name: x for name, x in os.environ.items() if "_CACHE_" not in name}
    command = [sys.executable, "-c", SCRIPT, tmp_path / "new"]
    first, second = (
        json.loads(subprocess.check_output(command, env=environment, timeout=300)) for _ in range(2)
    )
    assert first[0] > first[1] == 0 and second[0] == second[1] == first[0]
    for _, _, slope, message in (first, second):
        assert slope == pytest.approx(np.log(3)) and "negative eigenvalue" in message


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="`folder` cannot be written to"):
        nm.enable_disk_cache(tmp_path / "file" / "cache")
    with pytest.raises(TypeError, match="`folder` must be the path"):
        nm.enable_disk_cache(True)


@pytest.mark.parametrize("has_own_call", [True, False], ids=["ffi", "callback"])
def test_the_right_message_is_raised_under_every_transformation(monkeypatch, has_own_call):
    assert raising._is_registered()
    monkeypatch.setattr(raising, "_named_platforms", lambda: ("cpu",) * has_own_call)

    def checked(x):
        return raise_when_run(x**2, x.astype(int) - 5, ["Too large.", "Far too large: ρ ≠ 1."])

    def looped(xs):
        return jax.lax.map(jax.checkpoint(checked), xs).sum()

    batched, both = jax.jit(jax.vmap(checked)), jax.jit(jax.value_and_grad(looped))
    good = np.array([1.0, 2.0])
    assert batched(good).tolist() == [1, 4] and both(good)[1].tolist() == [2, 4]
    assert ("callback" in batched.lower(good).as_text()) != has_own_call
    for function, x, message in [
        (batched, 6.0, "Far too large: ρ ≠ 1."),
        (both, 5.0, "Too large."),
    ]:
        with pytest.raises(Exception, match=message):
            jax.block_until_ready(function(np.array([1.0, x])))
