"""Ctrl-C ends a plain call, and the program stops with it.

Each run here would go on for days. The next call in the same process waits for the processor, so
it returns only if that run has stopped.
"""

import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.on_cpu,
    pytest.mark.user_settings,
    pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal."),
]

SCRIPT = """
import os, signal, sys, threading, time
import diffrax, numpy as np, nmjax as nm

sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
mode = [nm.Coupling(sz, nm.ExponentSum([1e-4], [1j]))]
options = dict(max_steps=2 * 10**9)
H, method = {
    "collocation": (sx, nm.Redfield(**options)),
    "diffrax": (sx, nm.Redfield(solver=diffrax.Tsit5(), **options)),
    "blocks": (np.linspace(1, 2, 200)[:, None, None] * sx, nm.Redfield(**options)),
}[sys.argv[1]]

def run(end):
    return nm.solve(H, mode, [1, 0], [end], method)

def interrupt_once_waiting(thread):
    while sys._current_frames()[thread].f_code.co_name != "wait_for":
        time.sleep(0.05)
    os.kill(os.getpid(), signal.SIGINT)

# A process in the background of a shell is born ignoring this signal.
signal.signal(signal.SIGINT, signal.default_int_handler)
before = run(1.0)
threading.Thread(target=interrupt_once_waiting, args=[threading.get_ident()], daemon=True).start()
try:
    run(1e9)
    sys.exit("The run ended by itself.")
except KeyboardInterrupt:
    after = run(1.0)
assert np.array_equal(after.states, before.states) and not after.status.any()
"""


@pytest.mark.parametrize("loop", ["collocation", "diffrax", "blocks"])
def test_a_run_stops_and_the_next_is_whole(loop):
    subprocess.run([sys.executable, "-c", SCRIPT, loop], check=True, timeout=120)
