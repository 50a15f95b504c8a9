"""Reference models, random models and finite differences, which tests and benchmarks share."""

import json
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np

import nmjax as nm

SX, SY, SZ = np.array([[0, 1], [1, 0.0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
LOWER, ONE = np.array([[0, 0], [1.0, 0]]), np.eye(2)
UP, PLUS = np.diag([1.0, 0]), np.full((2, 2), 0.5)
REFERENCES = ["spin_boson", "heat_transport", "kerr", "degenerate"]


def _decode(value):
    return np.array(value["re"]) + 1j * np.array(value["im"]) if "re" in value else value


@cache
def reference(name):
    text = (Path(nm.__file__).parent / "gpu_check/data" / f"{name}.json").read_text()
    data = json.loads(text, object_hook=_decode)
    couplings = [nm.Coupling(c["Q"], nm.ExponentSum(c["c"], c["nu"])) for c in data["couplings"]]
    return SimpleNamespace(
        H=data["H"],
        couplings=couplings,
        rho0=data["rho0"],
        ts=np.array(data["times"]),
        expected=data["expected"],
    )


def random_hermitian(rng, d):
    a = rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))
    return (a + a.conj().T) / (2 * np.sqrt(d))


def random_state(rng, d):
    a = rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))
    return a @ a.conj().T / np.sum(abs(a) ** 2)


def random_bath(rng, terms, strength=0.05):
    c = strength * (rng.uniform(0.5, 1, terms) + 0.4j * rng.uniform(-1, 1, terms))
    return nm.ExponentSum(c, rng.uniform(0.7, 2, terms) + 1j * rng.uniform(-1, 1, terms))


def scaled(bath, factor):
    return nm.ExponentSum(factor * bath.c, bath.nu)


def distance(a, b):
    return float(np.abs(np.asarray(a) - np.asarray(b)).max())


def central_difference(function, x, step=1e-3):
    """The gradient of `function` at the vector `x`, to fourth order in `step`."""
    columns = []
    for move in step * np.eye(len(x)):
        near, far = (np.asarray(function(x + k * move) - function(x - k * move)) for k in (1, 2))
        columns.append((8 * near - far) / (12 * step))
    return np.stack(columns, axis=-1)


@contextmanager
def lowered_programs():
    """Lists an event for each program that JAX lowers, which it does before any cache is asked."""
    events = []

    def note(name, *_, **__):
        events.extend([name] * ("mlir" in name))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def qutip_baths(couplings):
    """QuTiP's hierarchy takes the real and imaginary parts of C(t) as separate sums."""
    from qutip import Qobj
    from qutip.solver.heom import BosonicBath

    baths = []
    for coupling in couplings:
        c, nu = np.asarray(coupling.bath.c), np.asarray(coupling.bath.nu)
        rates = np.append(nu, nu.conj())
        real, imaginary = np.append(c, c.conj()) / 2, np.append(c, -c.conj()) / 2j
        baths.append(BosonicBath(Qobj(np.asarray(coupling.Q)), real, rates, imaginary, rates))
    return baths


def qutip_hierarchy(H, couplings, rho0, ts, depth):
    from qutip import Qobj
    from qutip.solver.heom import heomsolve

    options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6, "progress_bar": False}
    result = heomsolve(H, qutip_baths(couplings), depth, Qobj(rho0), [0, *ts], options=options)
    return np.array([state.full() for state in result.states[1:]])
