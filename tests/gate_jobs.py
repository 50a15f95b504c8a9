"""A CNOT on two transmons of three levels. Frequencies are in rad/ns, and times in ns."""

import numpy as np

import nmjax as nm

GHZ = 2 * np.pi
DURATION = 150.0
PIECES = 150
LEVELS = [0, 1, 3, 4]
CNOT = np.eye(4)[[0, 1, 3, 2]]
T1 = 30e3
NOISE = nm.OneOverF(2 * np.pi * (GHZ * 2e-4) ** 2, low=GHZ * 1e-9, high=GHZ)
SIGMA = np.sqrt((NOISE.c * np.exp(-NOISE.nu * DURATION)).sum().real)

_a = np.diag(np.sqrt([1.0, 2.0]), 1)
LOWERING = [np.kron(_a, np.eye(3)), np.kron(np.eye(3), _a)]
NUMBERS = [a.T @ a for a in LOWERING]
CONTROLS = np.array([x for a in LOWERING for x in (a + a.T, 1j * (a.T - a))])
JUMPS = [a / np.sqrt(T1) for a in LOWERING]
# In the frame of the second transmon, which is the target.
H0 = GHZ * (
    0.2 * NUMBERS[0]
    - 0.15 * sum(n @ n - n for n in NUMBERS)
    + 0.005 * (LOWERING[0].T @ LOWERING[1] + LOWERING[1].T @ LOWERING[0])
)


def first_guess(seed=0):
    return 0.01 * GHZ * np.random.default_rng(seed).normal(size=(4, PIECES))


def hamiltonian(amplitudes):
    pairs = zip(CONTROLS, amplitudes, strict=True)
    return [H0, *([control, nm.PiecewiseConstant(u, DURATION)] for control, u in pairs)]


def couplings(kind):
    """None for "closed", T1 for "decay", and for "noise" also 1/f noise on each frequency."""
    found = [] if kind == "closed" else [nm.Lindblad(L) for L in JUMPS]
    if kind == "noise":
        found += [nm.Coupling(n, NOISE) for n in NUMBERS]
    return found


def infidelity(amplitudes, couplings, free_z=False):
    maps = nm.dynamical_map(hamiltonian(amplitudes), couplings, [DURATION], levels=LEVELS)
    return nm.losses.gate_infidelity(maps, CNOT, free_z=free_z)


def mean_infidelity(amplitudes):
    """Of the closed gate, over detunings with the variance of the noise that is slower than it."""
    angles = np.arange(6) * np.pi / 3
    hexagon = 2 * SIGMA * np.c_[np.r_[0, np.cos(angles)], np.r_[0, np.sin(angles)]]
    H = [H0 + np.tensordot(hexagon, NUMBERS, 1), *hamiltonian(amplitudes)[1:]]
    maps = nm.dynamical_map(H, [], [DURATION], levels=LEVELS)
    mean = maps[0] / 2 + maps[1:].sum(axis=0) / 12
    return nm.losses.gate_infidelity(mean, CNOT, free_z=True)
