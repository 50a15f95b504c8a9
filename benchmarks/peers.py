"""The same models in QuTiP, dynamiqs and SciPy. Each builder sets up, and returns the run."""

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip.solver.heom import heomsolve
from scipy.integrate import quad_vec

from tests.models import qutip_baths

Run = Callable[[], Any]


def states_of(result: Any) -> np.ndarray:
    """The states of a QuTiP or a dynamiqs result."""
    if hasattr(result.states, "to_jax"):
        return np.asarray(result.states.to_jax())
    return np.array([state.full() for state in result.states])


def half_fourier(bath: Any) -> Callable[[Any], Any]:
    c, nu = np.asarray(bath.c), np.asarray(bath.nu)
    return lambda w: (c / (nu - 1j * w)).sum()


def brmesolve(H: Any, couplings: Any, rho0: Any, ts: Any, e_ops: Any = (), **options: Any) -> Run:
    """The full Bloch-Redfield equation: no memory and no Lamb shift."""

    def spectrum(G: Callable) -> Callable[[float], float]:
        return lambda w: 2 * G(w).real

    a_ops = [(qutip.Qobj(c.Q), spectrum(half_fourier(c.bath))) for c in couplings]
    H, rho0, e_ops = qutip.Qobj(H), qutip.Qobj(rho0), [qutip.Qobj(op) for op in e_ops]
    options = {"nsteps": 10**6} | options
    return lambda: qutip.brmesolve(H, rho0, ts, a_ops, sec_cutoff=-1, e_ops=e_ops, options=options)


def davies(H: np.ndarray, couplings: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """H with its Lamb shift, and the jump operators, of the global GKLS equation."""
    energies, vectors = np.linalg.eigh(H)
    bohr, jumps = np.round(energies - energies[:, None], 9), []
    for coupling in couplings:
        G, Q = half_fourier(coupling.bath), vectors.conj().T @ coupling.Q @ vectors
        for w in np.unique(bohr[abs(Q) > 1e-12]):
            A = vectors @ np.where(bohr == w, Q, 0) @ vectors.conj().T
            H = H + G(w).imag * A.conj().T @ A
            # A fit's S(ω) can dip below zero by its error, and a jump operator cannot.
            jumps.append(np.sqrt(max(2 * G(w).real, 0)) * A)
    return H, jumps


def mesolve(H: Any, couplings: Any, rho0: Any, ts: Any, **options: Any) -> Run:
    H, jumps = davies(H, couplings)
    H, rho0, jumps = qutip.Qobj(H), qutip.Qobj(rho0), [qutip.Qobj(jump) for jump in jumps]
    return lambda: qutip.mesolve(H, rho0, ts, jumps, options=options)


def dynamiqs_mesolve(H: Any, couplings: Any, rho0: Any, ts: Any) -> Run:
    """`H` may be a batch, whose members have the same number of jump operators."""
    import dynamiqs as dq
    import jax.numpy as jnp

    Hs, jumps = zip(*(davies(one, couplings) for one in H.reshape(-1, *rho0.shape)), strict=True)
    jumps = [dq.asqarray(jump.reshape(H.shape)) for jump in np.swapaxes(jumps, 0, 1)]
    H, rho0, ts = dq.asqarray(np.reshape(Hs, H.shape)), dq.asqarray(rho0), jnp.asarray(ts)
    return lambda: dq.mesolve(H, jumps, rho0, ts, progress_meter=False, cartesian_batching=False)


def hierarchy(H: Any, couplings: Any, rho0: Any, ts: Any, depth: int, **options: Any) -> Run:
    H, rho0, baths = qutip.Qobj(H), qutip.Qobj(rho0), qutip_baths(couplings)
    options = {"progress_bar": False} | options
    return lambda: heomsolve(H, baths, depth, rho0, ts, options=options)


def cumulant_rates(frequencies: np.ndarray, ts: np.ndarray) -> Run:
    """Γ(ω, ω′, t) of the spin-boson bath, as an integral over its exact spectrum for each pair."""
    T, alpha, s = 0.5, 0.05 * np.pi, 1.5

    def integrand(x: float, w: float, w2: float) -> np.ndarray:
        def window(x: float) -> np.ndarray:
            return np.sinc((w - x) * ts / (2 * np.pi)) * np.sinc((w2 - x) * ts / (2 * np.pi))

        density, occupation = alpha * x**s * np.exp(-x), np.exp(-x / T) / -np.expm1(-x / T)
        return ts**2 * density * ((occupation + 1) * window(x) + occupation * window(-x)) / np.pi

    def rate(w: float, w2: float) -> np.ndarray:
        integral = quad_vec(integrand, 0, np.inf, args=(w, w2), epsrel=1e-6)[0]
        return np.exp(0.5j * (w - w2) * ts) * integral

    return lambda: np.array([[rate(w, w2) for w2 in frequencies] for w in frequencies])
