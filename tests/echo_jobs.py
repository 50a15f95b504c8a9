"""Noise spectroscopy by CPMG, and filter functions in NumPy alone, for tests and benchmarks."""

import numpy as np

import nmjax as nm
from tests.models import PLUS, SX, SZ

PULSES = np.array([0, 1, 2, 4, 8, 16, 32])
LENGTHS = np.linspace(0.5, 12, 20)
# In rad/µs: A/|ω|^α from 1 Hz to 100 MHz, and the height, half-width and centre of two peaks.
NOISE = np.array([0.3, 0.9, 0.2, 1.0, 6.0])
LOW, HIGH = 2 * np.pi * 1e-6, 2 * np.pi * 100


def coherences(noise=NOISE, tol=1e-4, method=None):
    """⟨σx⟩ after the 140 sequences, `(pulses, lengths)`."""
    amplitude, exponent, *peaks = noise
    bath = nm.OneOverF(amplitude, LOW, HIGH, exponent, tol=tol) + nm.LorentzianPeaks(*peaks)
    H = [SX / 2, nm.Kicks.cpmg(PULSES[:, None], LENGTHS)]
    return nm.echo(H, [nm.Coupling(SZ / 2, bath)], PLUS, LENGTHS, method).expect(SX)


def spectrum(w, noise=NOISE):
    amplitude, exponent, height, width, center = noise
    peaks = sum(height * width**2 / (width**2 + (w - x) ** 2) for x in (center, -center))
    return amplitude * (w**2 + LOW**2) ** (-exponent / 2) / (1 + (w / HIGH) ** 2) + peaks


def frequencies(spacing, highest):
    """Nodes and weights for ∫₀^∞ dω, which are geometric at first and then have this spacing."""
    step = 0.7
    scale = spacing / step
    u = np.arange(np.log(1e-7 * LOW / scale), highest / scale, step)
    return scale * np.logaddexp(0, u), spacing / (1 + np.exp(-u))


def filter_function(w, times, length):
    """|∫ y(t) exp(iωt) dt|², where y = ±1 flips at each of the `times`, `(..., kicks)`."""
    length = np.asarray(length)[..., None]
    signs = (-1.0) ** np.arange(np.shape(times)[-1] + 1)
    flips = 2 * signs[:-1] @ np.expm1(1j * np.asarray(times)[..., None] * w)
    return abs(flips + signs[-1] * np.expm1(1j * length * w)) ** 2 / w**2


def cpmg_filters(w):
    """The filter functions of the 140 sequences, each as a sum over its pulses."""
    times = (LENGTHS[:, None] * (np.arange(n) + 0.5) / max(n, 1) for n in PULSES)
    return np.array([filter_function(w, x, LENGTHS) for x in times])


def closed_cpmg_filters(w):
    """The same, by the formula that holds for even spacing alone."""
    half = LENGTHS[:, None] * w / 2
    odd, even = np.cos(half) ** 2, np.sin(half) ** 2
    pulsed = [(odd if n % 2 else even) * (1 - 1 / np.cos(half / n)) ** 2 for n in PULSES[1:]]
    return np.array([even, *pulsed]) * (4 / w**2)


def decay(filters, w, weights, noise=NOISE):
    """exp(−⟨φ²⟩/2), with ⟨φ²⟩ the integral of S times the filter function over all ω/2π."""
    return np.exp(-filters @ (weights * spectrum(w, noise)) / (2 * np.pi))
