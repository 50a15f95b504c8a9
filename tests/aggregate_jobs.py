"""Aggregates that tests and benchmarks share, in cm⁻¹, and their absorption in plain NumPy.

FMO's Hamiltonian is that of Adolphs and Renger, Biophys. J. 91, 2778 (2006), as QuTiP's HEOM
tutorial gives it after Ishizaki and Fleming. Its dipoles and positions here are made up, and so is
all of the ring. They set the heights of the lines, and not the work.
"""

import numpy as np

import nmjax as nm

KELVIN = 0.6950348
FMO = 12_210 * np.eye(7) + np.array(
    [
        [200, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
        [-87.7, 320, 30.8, 8.2, 0.7, 11.8, 4.3],
        [5.5, 30.8, 0, -53.5, -2.2, -9.6, 6.0],
        [-5.9, 8.2, -53.5, 110, -70.7, -17.0, -63.3],
        [6.7, 0.7, -2.2, -70.7, 270, 81.1, -1.3],
        [-13.7, 11.8, -9.6, -17.0, 81.1, 420, 39.7],
        [-9.9, 4.3, 6.0, -63.3, -1.3, 39.7, 230],
    ]
)


def made_up_geometry(count, seed=0):
    """Unit dipoles in random directions, at random positions."""
    dipoles, positions = np.random.default_rng(seed).normal(size=(2, count, 3))
    return {"dipoles": dipoles / np.linalg.norm(dipoles, axis=1)[:, None], "positions": positions}


def ring(count=27):
    """H and the geometry of pigments 0.9 nm apart, with dipoles of 6 D tilted from the tangent."""
    angles = 2 * np.pi * np.arange(count) / count
    radial = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    tangent = np.cross([0, 0, 1], radial)
    dipoles = 6 * (0.8 * tangent + 0.48 * radial + [0, 0, 0.36])
    positions = 0.45 / np.sin(np.pi / count) * radial
    H = 12_400 * np.eye(count) + nm.dipole_couplings(dipoles, positions, 5.034)
    return H, {"dipoles": dipoles, "positions": positions}


def plain_absorption(H, c, nu, dipoles, ws, end, steps):
    """Redfield's equation for a batch of real H with equal baths, averaged over orientations.

    It works in the eigenbasis, with the sum over the pigments made once. The rates come from
    Simpson's rule, and the coherence from fixed Runge-Kutta steps in the interaction picture. After
    `end`, the poles of the final generator give the rest of the transform.
    """
    gap = H.diagonal(0, 1, 2).mean()
    E, V = np.linalg.eigh(H - gap * np.eye(H.shape[-1]))
    members, size = E.shape
    T = np.einsum("mja,mjb,mjc->mcab", V, V**2, V, optimize=True)
    h = end / steps
    t = h / 2 * np.arange(2 * steps + 1)
    phases = np.exp(1j * E[..., None] * t)
    # dK/dt, with the axes (member, c, a, time). A real product serves both parts.
    right = np.exp(-np.outer(t, nu)) @ c * phases.conj()
    slope = (T.reshape(members, -1, size) @ right.view(float)).view(complex)
    slope = slope.reshape(members, size, size, -1) * phases[:, :, None]
    slope = np.ascontiguousarray(slope.transpose(3, 0, 2, 1))
    K = np.zeros_like(slope)
    K[2::2] = np.cumsum(h / 6 * (slope[:-1:2] + 4 * slope[1::2] + slope[2::2]), axis=0)
    K[1::2] = (K[:-1:2] + K[2::2]) / 2 + h / 8 * (slope[:-1:2] - slope[2::2])
    phases = np.moveaxis(phases, -1, 0)
    K *= -h * phases[..., None]
    K *= phases[..., None, :].conj()
    mu = V.mT @ dipoles
    sigma = np.empty((steps + 1, *mu.shape), complex)
    sigma[0] = x = mu + 0j
    for n in range(steps):
        k1 = K[2 * n] @ x
        k2 = K[2 * n + 1] @ (x + k1 / 2)
        k3 = K[2 * n + 1] @ (x + k2 / 2)
        k4 = K[2 * n + 2] @ (x + k3)
        sigma[n + 1] = x = x + (k1 + 2 * (k2 + k3) + k4) / 6
    signal = np.einsum("tma,tmas,mas->mt", phases[::2].conj(), sigma, mu, optimize=True)
    # The trapezoid rule, with Gregory's correction at both ends.
    weights = h * np.r_[3 / 8, 7 / 6, 23 / 24, np.ones(steps - 5), 23 / 24, 7 / 6, 3 / 8]
    transform = (signal * weights) @ np.exp(1j * np.outer(t[::2], ws - gap))
    G = (c / (nu - 1j * (E[:, :, None] - E[:, None])[..., None])).sum(axis=-1)
    rates, X = np.linalg.eig(np.einsum("mcab,mcb->mac", T, G) + 1j * E[..., None] * np.eye(size))
    residues = ((X.mT @ mu) * np.linalg.solve(X, phases[-1, ..., None].conj() * x)).sum(axis=-1)
    tail = (residues[..., None] / (rates[..., None] - 1j * (ws - gap))).sum(axis=1)
    return 2 / 3 * (transform + np.exp(1j * (ws - gap) * end) * tail).real
