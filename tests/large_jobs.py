"""Large, structured and stiff models, for the tests and the benchmarks. Operators are sparse."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import qutip
from scipy.sparse.linalg import LinearOperator, gmres

import nmjax as nm

TIGHT = {"atol": 1e-12, "rtol": 1e-11}


class Job(NamedTuple):
    """A Lindblad or closed model. A drive is an operator, and its signal given `jnp` or `np`."""

    H: Any
    jumps: list
    start: Any
    ts: np.ndarray
    observable: Any
    drive: Any = None

    def ours(self, method=None, **keywords):
        H = self.H
        if self.drive:
            H = [H, [self.drive[0], lambda t: self.drive[1](jnp, t)]]
        couplings = [nm.Lindblad(L) for L in self.jumps]
        return nm.solve(H, couplings, self.start, self.ts, method, [self.observable], **keywords)

    def theirs(self, **options):
        H = self.H.to("csr")
        if self.drive:
            H = [H, [self.drive[0].to("csr"), lambda t: self.drive[1](np, t)]]
        given = {"e_ops": [self.observable.to("csr")], "options": {"nsteps": 10**8} | options}
        if not self.jumps:
            return qutip.sesolve(H, self.start, self.ts, **given)
        return qutip.mesolve(H, self.start, self.ts, [L.to("csr") for L in self.jumps], **given)


def modes(levels, count):
    eyes = [qutip.qeye(levels)] * count
    return [qutip.tensor(*eyes[:k], qutip.destroy(levels), *eyes[k + 1 :]) for k in range(count)]


def two_mode_gate(levels=12):
    a, b = modes(levels, 2)
    cat = (qutip.coherent(levels, 2) + qutip.coherent(levels, -2)).unit()
    H = 0.3 * (a + a.dag()) * (b.dag() * b - 4)
    return Job(H, [a * a - 4], qutip.tensor(cat, cat), np.linspace(0, 1.3, 101), a.dag() * a)


def two_photon_loss(levels=20):
    a, ts = qutip.destroy(levels), np.linspace(0, 300, 101)
    return Job(0 * a, [a * a - 4], qutip.basis(levels, 0), ts, a.dag() * a)


def driven_cavity(levels=20, last=100):
    a, ts = qutip.destroy(levels), np.linspace(0, last, 101)
    drive = 3.8j * (a.dag() - a), lambda xp, t: xp.cos(3 * np.pi * t)
    n = a.dag() * a
    return Job(2 * np.pi * n, [0.05**0.5 * a], qutip.basis(levels, 0), ts, n, drive)


def closed_modes(levels=5, times=20_001):
    a = modes(levels, 3)
    x = [each + each.dag() for each in a]
    own = (w * b.dag() * b - 0.1 * b.dag() ** 2 * b**2 for w, b in zip((6, 7, 5), a, strict=True))
    H, start = (
        2 * np.pi * (sum(own) + 0.1 * x[1] * (x[0] + x[2])),
        qutip.basis([levels] * 3, [1, 0, 0]),
    )
    return Job(H, [], start, np.linspace(0, 100, times), a[0].dag() * a[0])


def transmon(levels=6):
    """A π pulse of 40 ns on a 5 GHz transmon in the laboratory frame, with T₁ = 20 µs."""
    a, w = qutip.destroy(levels), 2 * np.pi * 5
    n = a.dag() * a
    drive = a + a.dag(), lambda xp, t: np.pi / 20 * xp.sin(np.pi * t / 40) ** 2 * xp.cos(w * t)
    H, jumps = w * n - np.pi * 0.25 * n * (n - 1), [a / 2e4**0.5, n / 2e4**0.5]
    return Job(H, jumps, qutip.basis(levels, 0), np.linspace(0, 40, 101), n, drive)


def spin_operators(spins):
    eyes, paulis = [qutip.qeye(2)] * spins, (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    return [
        [qutip.tensor(*eyes[:k], s, *eyes[k + 1 :]).to("csr") for k in range(spins)] for s in paulis
    ]


def chain_hamiltonian(spins):
    x, y, z = spin_operators(spins)
    bonds = (x[k] * x[k + 1] + y[k] * y[k + 1] + 0.5 * z[k] * z[k + 1] for k in range(spins - 1))
    return sum((1 + 0.03 * k) * z[k] / 2 for k in range(spins)) + 0.1 * sum(bonds), x, z


def spin_quench(spins=14):
    H, x, z = chain_hamiltonian(spins)
    start = qutip.basis([2] * spins, [k % 2 for k in range(spins)])
    return Job(H + 0.3 * sum(x), [], start, np.linspace(0, 20, 101), z[0])


def spin_chain(spins, hot=2.0, cold=0.5, alpha=0.01):
    """H and the couplings of a chain between two baths."""
    H, x, _ = chain_hamiltonian(spins)
    baths = (nm.Ohmic(T=T, alpha=alpha, wc=5.0, s=1.0) for T in (hot, cold))
    ends = x[0].full(), x[-1].full()
    return H.full(), [nm.Coupling(Q, bath) for Q, bath in zip(ends, baths, strict=True)]


def scipy_current(H, couplings):
    """The steady Bloch-Redfield current of the first Ohmic bath, with no principal parts."""
    energies, V = np.linalg.eigh(H)
    bohr, size, terms = energies[:, None] - energies, len(H), []
    for coupling in couplings:
        T, alpha, wc = (float(getattr(coupling.bath, name)) for name in ("T", "alpha", "wc"))
        w, Q = np.where(abs(bohr) < 1e-12, 1e-12, -bohr), V.conj().T @ coupling.Q @ V
        terms.append((Q, alpha * w * np.exp(-abs(w) / wc) / -np.expm1(-w / T) * Q))

    def share(Q, filtered, rho):
        inner = filtered @ rho - rho @ filtered.conj().T
        return inner @ Q - Q @ inner

    def apply(x):
        rho = x.reshape(size, size)
        slope = sum(share(*term, rho) for term in terms) - 1j * bohr * rho
        slope[0, 0] = np.trace(rho)
        return slope.ravel()

    loss = sum(np.diag(Q @ filtered) for Q, filtered in terms)
    diagonal = -1j * bohr - loss[:, None] - loss.conj()
    diagonal[0, 0] = 1
    shape, first = (size**2, size**2), np.eye(1, size**2, dtype=complex)[0]
    A, M = (
        LinearOperator(shape, f, dtype=complex) for f in (apply, lambda x: x / diagonal.ravel())
    )
    x, failed = gmres(A, first, M=M, rtol=1e-10, restart=100)
    assert not failed
    return energies @ np.diag(share(*terms[0], x.reshape(size, size))).real


def ring(sites=27):
    """An exciton on a disordered ring, with a Drude bath of four exponents on each site."""
    hop = np.roll(np.eye(sites), 1, axis=0)
    H = np.diag(np.random.default_rng(0).normal(0, 0.3, sites)) - hop - hop.T
    bath = nm.fit(nm.DrudeLorentz(T=1.0, lam=0.02, gamma=1.0), method="pade", terms=4)
    bath = nm.ExponentSum(bath.c, bath.nu)
    projectors = [np.diag(row) for row in np.eye(sites)]
    return H, [nm.Coupling(P, bath) for P in projectors], projectors[0], np.linspace(0, 50, 101)
