"""nmjax changes nothing in the user's process but the 64-bit mode.

One new process imports nmjax and solves. It looks at itself from inside the tracing of a solve as
well as afterwards, since a change that is undone in between would still reach other threads.
"""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import gc, json, sys, threading
import diffrax, equinox, equinox.internal, jax, jax.numpy as jnp, numpy as np
from jax._src import monitoring

def functions():
    return {
        f"{name}.{attribute}": value
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in ("jax", "jaxlib", "equinox", "diffrax")
        for attribute, value in list(vars(module).items())
        if callable(value)
    }

def listeners():
    return {name: list(x) for name, x in vars(monitoring).items() if name.endswith("_listeners")
            and isinstance(x, list)}

def refuses_a_late_time():
    term = diffrax.ODETerm(lambda t, y, _: -y)
    saveat = diffrax.SaveAt(ts=jnp.array([2.0]))
    try:
        diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, jnp.ones(()), saveat=saveat)
    except Exception as error:
        return "saveat.ts must lie between" in str(error)
    return False

functions_before = functions()
listeners_before = listeners()
seen = {"replaced": [], "same_listeners": [], "collects": [], "checks": []}

def look():
    now = functions()
    seen["replaced"] += [name for name, x in functions_before.items() if now.get(name) is not x]
    seen["same_listeners"].append(bool(listeners_before) and listeners() == listeners_before)
    seen["collects"].append(gc.isenabled())

class Looking(diffrax.Tsit5):
    def init(self, *arguments):  # diffrax calls this while nmjax is tracing it.
        look()
        other = threading.Thread(target=lambda: seen["checks"].append(refuses_a_late_time()))
        other.start()
        other.join()
        return super().init(*arguments)

import nmjax as nm

couplings = [nm.Coupling(np.diag([1.0, -1]), nm.ExponentSum([0.1], [1.0]))]
nm.solve(np.ones((2, 2)), couplings, [1, 0], [1.0], nm.HEOM(1, solver=Looking()))
look()
seen["checks"].append(refuses_a_late_time())
print(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def seen():
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], timeout=300))


def test_no_function_of_another_library_is_replaced(seen):
    assert seen["replaced"] == []


@pytest.mark.parametrize("what", ["same_listeners", "collects", "checks"])
def test_listeners_garbage_collection_and_the_checks_of_diffrax_stay_as_they_were(seen, what):
    assert len(seen[what]) >= 2 and all(seen[what])
