"""Prints, as JSON, the largest errors of fits and solves in the precision that is in force.

JAX_ENABLE_X64=0 PYTHONPATH=tests python tests/sweeps/single_precision_errors.py [MODEL ...]
"""

import json
import sys
import warnings

import jax
import numpy as np
from models import REFERENCES, distance, reference
from scipy.linalg import expm

import nmjax as nm

T_MAX = 100.0


def ohmic(T):
    return nm.Ohmic(T=T, alpha=0.05 * np.pi, wc=1.0, s=1.5)


def bath_errors():
    """Relative to C(0), against the correlation function in double precision."""
    ts = np.linspace(0, T_MAX, 2001)
    fitted = nm.fit(ohmic(0.5), t_max=T_MAX)
    projected = jax.jit(lambda T: nm.project(ohmic(T), fitted.nu, t_max=T_MAX))(0.5)
    found = {"fit": fitted.correlation(ts), "project": projected.correlation(ts)}
    with jax.enable_x64(True):
        exact = np.asarray(ohmic(0.5).correlation(ts))
    return {name: distance(C, exact) / abs(exact[0]) for name, C in found.items()}


def local_gkls_states(model, H_local):
    """The reference data has no local equation, so its Lindblad form is written out here."""
    d = len(model.H)
    energies, one = np.diag(H_local), np.eye(d)
    gaps = energies[None, :] - energies[:, None]
    generator = -1j * (np.kron(model.H, one) - np.kron(one, model.H.T))
    for coupling in model.couplings:
        c, nu, Q = (np.asarray(x, complex) for x in (coupling.bath.c, coupling.bath.nu, coupling.Q))
        for w in np.unique(gaps):
            A, G = Q * (gaps == w), np.sum(c / (nu - 1j * w))
            loss = G * A.conj().T @ A
            generator += 2 * G.real * np.kron(A, A.conj())
            generator -= np.kron(loss, one) + np.kron(one, loss.conj())
    return [(expm(generator * t) @ model.rho0.ravel()).reshape(d, d) for t in model.ts]


def state_errors(name):
    model = reference(name)
    H_local = np.diag(np.diag(model.H).real)
    expected = model.expected | {"local_gkls": {"states": local_gkls_states(model, H_local)}}
    methods = {
        "redfield": nm.Redfield(),
        "cumulant": nm.Cumulant(),
        "bloch_redfield": nm.BlochRedfield(),
        "global_gkls": nm.GlobalGKLS(),
        "local_gkls": nm.LocalGKLS(H_local),
        "tcl4": nm.TCL(order=4),
        "heom": nm.HEOM(expected.get("heom", {}).get("depth", 1)),
    }
    errors = {}
    for key in methods.keys() & expected.keys():
        states = nm.solve(model.H, model.couplings, model.rho0, model.ts, methods[key]).states
        errors[key] = distance(states, expected[key]["states"])
    return {"dtype": states.dtype.name, "errors": dict(sorted(errors.items()))}


if __name__ == "__main__":
    # Each equation is held against itself here, also where its approximations are poor.
    warnings.filterwarnings("ignore", "The equation of (GlobalGKLS|LocalGKLS|BlochRedfield)")
    models = {name: state_errors(name) for name in sys.argv[1:] or REFERENCES}
    print(json.dumps({"baths": bath_errors(), "models": models}, indent=1))
