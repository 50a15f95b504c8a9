"""Kicked models, solved with SciPy alone."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


def commutator(A):
    """The matrix of −i[A, ·], on stacked rows."""
    one = np.eye(len(A))
    return -1j * (np.kron(A, one) - np.kron(one, A.T))


def dissipator(L):
    one, loss = np.eye(len(L)), L.conj().T @ L
    return np.kron(L, L.conj()) - (np.kron(loss, one) + np.kron(one, loss.T)) / 2


def kicked(advance, turn, start, kicks, ts):
    """`advance(y, t0, t1)` between the kicks, which are pairs of a time and an angle times G."""
    events = sorted([*kicks, *((t, None) for t in ts)], key=lambda x: (x[0], x[1] is None))
    y, now, outputs = start, 0.0, []
    for t, generator in events:
        y, now = advance(y, now, t) if t > now else y, t
        if generator is None:
            outputs.append(y)
        else:
            y = turn(y, expm(-1j * generator))
    return np.array(outputs)


def markov_maps(L, kicks, ts):
    """The maps of a constant generator."""
    return kicked(
        lambda y, a, b: expm(L * (b - a)) @ y,
        lambda y, U: np.kron(U, U.conj()) @ y,
        np.eye(len(L), dtype=complex),
        kicks,
        ts,
    )


def with_classical_noise(L, Q, variance, rate, rho0, kicks, ts, modes=24):
    """Exact states under Ornstein-Uhlenbeck noise on Q, from the modes of its diffusion."""
    a = np.diag(np.sqrt(np.arange(1, modes)), 1)
    whole = np.kron(np.eye(modes), L) + variance**0.5 * np.kron(a + a.T, commutator(Q))
    whole -= rate * np.kron(a.T @ a, np.eye(len(L)))
    vectors = kicked(
        lambda y, a, b: expm(whole * (b - a)) @ y,
        lambda y, U: np.kron(np.eye(modes), np.kron(U, U.conj())) @ y,
        np.kron(np.eye(modes)[0], rho0.ravel()) + 0j,
        kicks,
        ts,
    )
    return vectors[:, : len(L)].reshape(-1, *Q.shape)


def second_order(H, Q, c, nu, rho0, kicks, ts):
    """The states of Redfield and of the cumulant, in the frame of H(t) and the kicks together."""
    size, one = len(Q), np.eye(len(Q))
    cuts = np.cumsum([size**2, size**2, size**4])

    def slope(t, y):
        U, rho, _, X = np.split(y, cuts)
        U, X = U.reshape(size, size), X.reshape(-1, size, size)
        A, filtered = U.conj().T @ Q @ U, X.sum(axis=0)
        L = np.kron(filtered, A.T) - np.kron(A @ filtered, one)
        L += np.kron(A, filtered.conj()) - np.kron(one, (A @ filtered).conj())
        parts = -1j * H(t) @ U, L @ rho, L, c[:, None, None] * A - nu[:, None, None] * X
        return np.concatenate([x.ravel() for x in parts])

    def advance(y, a, b):
        return solve_ivp(slope, (a, b), y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]

    def turn(y, U):
        return np.r_[(U @ y[: size**2].reshape(size, size)).ravel(), y[size**2 :]]

    start = np.r_[one.ravel(), rho0.ravel(), np.zeros(size**4 + len(c) * size**2)] + 0j
    U, rho, K, _ = np.split(kicked(advance, turn, start, kicks, ts), cuts, axis=1)
    U, cumulant = U.reshape(-1, size, size), expm(K.reshape(-1, size**2, size**2)) @ rho0.ravel()
    states = (U @ x.reshape(U.shape) @ U.conj().mT for x in (rho, cumulant))
    return dict(zip(["Redfield", "Cumulant"], states, strict=True))
