"""Strong coupling: spins on Ohmic baths, thermal junctions, and a quantum dot with phonons."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nmjax as nm

DATA = json.loads((Path(__file__).parent / "data" / "strong.json").read_text("utf-8"))
DYNAMICS = tuple(DATA["dynamics"])
JUNCTIONS = range(len(DATA["junctions"]))
SX = np.array([[0.0, 1], [1, 0]])
SZ = np.diag([1.0, -1])


class Model(NamedTuple):
    H: object
    couplings: list
    rho0: np.ndarray
    ts: np.ndarray


def dynamics(name):
    """A model, its reference states, and their uncertainty."""
    job = DATA["dynamics"][name]
    couplings = [nm.Coupling(np.array(job["Q"]), nm.Ohmic(**job["Ohmic"]))]
    model = Model(np.array(job["H"]), couplings, np.array(job["rho0"]), np.array(job["times"]))
    states = np.array(job["states"]["re"]) + 1j * np.array(job["states"]["im"])
    return model, states, job["uncertainty"]


def junction(index, warming=0.0):
    """H and the couplings, with the hot bath made warmer by this much."""
    hot, cold = DATA["junctions"][index]["Ohmic"]
    baths = nm.Ohmic(**hot | {"T": hot["T"] + warming}), nm.Ohmic(**cold)
    return SX / 2, [nm.Coupling(SZ / 2, bath) for bath in baths]


def hot_current(index):
    return DATA["junctions"][index]["hot_current"]


# The dot is in rad/ps, with the ground state first. Its temperature is 4 K.
DOT_ALPHA = 0.027
DOT_CUTOFF = 2.2
DOT_T = 4 * 0.1309203
DOT_SHIFT = DOT_ALPHA * DOT_CUTOFF**3 * np.pi**0.5 / 4
DOT_WIDTH = 1.5
DOT_DURATION = 12.0
DOT_POPULATION = 0.86738
EXCITED = np.diag([0.0, 1])
LOWER = np.array([[0.0, 1], [0, 0]])


def dot_density(w):
    return np.pi * DOT_ALPHA * w**3 * np.exp(-((w / DOT_CUTOFF) ** 2))


def dot_phonons():
    return nm.Coupling(EXCITED, nm.SpectralDensity(dot_density, T=DOT_T))


def dot_hamiltonian(area=3 * np.pi):
    """A Gaussian pulse at the resonance that the phonons have shifted."""
    peak = area / (DOT_WIDTH * (2 * np.pi) ** 0.5)
    return [DOT_SHIFT * EXCITED, [SX / 2, nm.Gaussian(peak, DOT_DURATION / 2, DOT_WIDTH)]]


def dot_emission(detunings, lifetime):
    """The independent-boson model's spectrum about its line, and its sideband alone."""
    w = np.linspace(0, 6 * DOT_CUTOFF, 2001)[1:] - 3 * DOT_CUTOFF / 2000
    weights = dot_density(w) / (np.pi * w**2) * (w[1] - w[0])
    t = np.linspace(0, 30, 3001)
    thermal = weights / np.tanh(w / (2 * DOT_T))
    phase = np.cos(t[:, None] * w) @ thermal - 1j * np.sin(t[:, None] * w) @ weights
    z = 1 / (2 * lifetime) + 1j * np.asarray(detunings)
    debye_waller = np.exp(-thermal.sum())
    transient = debye_waller * np.expm1(phase) * np.exp(-z[:, None] * t)
    sideband = 2 * np.trapezoid(transient, t).real
    return sideband + 2 * (debye_waller / z).real, sideband
