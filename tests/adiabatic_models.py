"""An anneal of four qubits, and the adiabatic equations in plain NumPy and SciPy."""

import math
from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import linear_sum_assignment

import nmjax as nm


def _on(operator, site):
    return reduce(np.kron, [operator if k == site else np.eye(2) for k in range(4)])


# The anneal is in rad/ns, at 16 mK.
SPINS = [_on(np.diag([1.0, -1]), k) for k in range(4)]
DRIVER = -2 * np.pi * sum(_on(np.array([[0, 1.0], [1, 0]]), k) for k in range(4))
_BONDS = SPINS[0] @ SPINS[1] + SPINS[1] @ SPINS[2] / 2 + SPINS[2] @ SPINS[3]
ISING = -2 * np.pi * (_BONDS + SPINS[0] / 4)
START = np.full(16, 0.25)
_T = 2 * np.pi * 20.836619 * 0.016
_ALPHA = np.pi * 1e-4
_CUTOFF = 2 * np.pi * 4


def anneal(duration):
    """H, the couplings and the first state."""
    environment = nm.Ohmic(_T, _ALPHA, _CUTOFF, 1)
    H = [DRIVER, [ISING - DRIVER, lambda t: t / duration]]
    return H, [nm.Coupling(Z, environment) for Z in SPINS], START


def anneal_spectrum(w, xp=np):
    """S(ω) of the anneal's baths."""
    x = w / _T + 1e-100
    return 2 * _ALPHA * _T * x / -xp.expm1(-x) * xp.exp(-abs(w) / _CUTOFF)


def scalar_spectrum(w):
    """QuTiP asks for one frequency at a time, for which NumPy is slow."""
    return anneal_spectrum(w, math)


def rate_equation(duration, points=2001):
    """The last populations of the anneal's basis states, if only the baths change its levels.

    Levels cross, so each is followed by its overlaps. The grid avoids the equal levels at its ends.
    """
    grid = (np.arange(points) + 0.5) / points
    generators = []
    last = None
    for s in grid:
        energies, vectors = np.linalg.eigh((1 - s) * DRIVER + s * ISING)
        if last is not None:
            order = linear_sum_assignment(-((last.T @ vectors) ** 2))[1]
            energies = energies[order]
            vectors = vectors[:, order]
        last = vectors
        elements = sum((vectors.T @ Z @ vectors) ** 2 for Z in SPINS)
        rates = elements * anneal_spectrum(energies - energies[:, None])
        generators.append(duration * (rates - np.diag(rates.sum(axis=0))))
    W = CubicSpline(grid, generators)
    run = solve_ivp(lambda s, p: W(s) @ p, (0, 1), np.eye(16)[0], "LSODA", rtol=1e-10, atol=1e-12)
    return last**2 @ run.y[:, -1]


def _shares(H, terms, jumps, rho, is_secular):
    """Each term's and each Lindblad operator's share of dρ/dt."""
    energies, V = np.linalg.eigh(H)
    w = energies - energies[:, None]
    inner = V.conj().T @ rho @ V
    is_kept = (abs(w[:, :, None, None] + w) < 1e-10) | (not is_secular)
    shares = []
    for A, B, bath in terms:
        G = (np.asarray(bath.c) / (np.asarray(bath.nu) - 1j * w[..., None])).sum(axis=-1)
        pairs = is_kept * np.multiply.outer(G * (V.conj().T @ B @ V), V.conj().T @ A @ V)
        half = np.einsum("abcd,bc->ad", pairs, inner) - np.einsum("bcab->ac", pairs) @ inner
        shares.append(V @ (half + half.conj().T) @ V.conj().T)
    for L in jumps:
        loss = L.conj().T @ L
        shares.append(L @ rho @ L.conj().T - (loss @ rho + rho @ loss) / 2)
    return np.array(shares)


def adiabatic_equation(H, terms, jumps, rho0, ts, is_secular):
    """The states, and each share's heat current and heat. `terms(t)` is a list of (A, B, bath)."""
    size = len(rho0)

    def parts(t, y):
        rho = y[: size**2].reshape(size, size)
        now = H(t)
        shares = _shares(now, terms(t), jumps, rho, is_secular)
        slope = shares.sum(axis=0) - 1j * (now @ rho - rho @ now)
        return slope.ravel(), np.einsum("ab,kba->k", now, shares).real

    start = np.r_[rho0.ravel(), np.zeros(len(terms(0.0)) + len(jumps))] + 0j
    run = solve_ivp(
        lambda t, y: np.concatenate(parts(t, y)),
        (0, ts[-1]),
        start,
        "DOP853",
        t_eval=ts,
        rtol=1e-9,
        atol=1e-10,
    )
    currents = np.array([parts(t, y)[1] for t, y in zip(ts, run.y.T, strict=True)])
    return run.y[: size**2].T.reshape(-1, size, size), currents, run.y[size**2 :].T.real
