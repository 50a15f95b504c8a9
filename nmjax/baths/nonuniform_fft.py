"""Σ a exp(−ixt) for very many points x and times t, on the host."""

import numpy as np

# Bins are this wide in x t, so that a Taylor series of this length covers one.
BIN_WIDTH = 4.0
_TERMS = 24
# Lagrange interpolation from so fine a grid on so many points is good to rounding.
_OVERSAMPLING = 12
_STENCIL = np.arange(-7, 9)


def exponential_sum(x: np.ndarray, a: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Pool the points into even bins, transform their moments by FFT, and interpolate in t."""
    longest = np.abs(t).max()
    centre = (x.max() + x.min()) / 2
    s = t.ravel() / longest
    position = (x - centre) * longest
    bins = np.round(position / BIN_WIDTH).astype(int)
    size = 1 << int(_OVERSAMPLING * max(np.ptp(bins) + 1, 16)).bit_length()
    step = 2 * np.pi / (size * BIN_WIDTH)
    below = np.floor(s / step).astype(int)
    needed, where = np.unique(below[:, None] + _STENCIL, return_inverse=True)

    # With x t = (BIN_WIDTH · bin + offset) s, the sum is Σ_j (−is)^j / j! times the discrete
    # Fourier transform, over the bins, of the j-th moment Σ a offset^j of each bin.
    offsets = position - BIN_WIDTH * bins
    slots = bins % size
    on_grid = np.zeros(needed.size, complex)
    factor = np.ones(needed.size, complex)
    for j in range(_TERMS):
        moments = np.bincount(slots, np.real(a), size)
        if np.iscomplexobj(a):
            moments = moments + 1j * np.bincount(slots, np.imag(a), size)
        on_grid += factor * np.fft.fft(moments)[needed % size]
        a = a * offsets
        factor = factor * (-1j * step * needed) / (j + 1)

    distances = (s / step - below)[:, None] - _STENCIL
    values = on_grid[where].reshape(s.size, -1)
    total = np.zeros(s.size, complex)
    for k, node in enumerate(_STENCIL):
        others = node != _STENCIL
        total += values[:, k] * (distances[:, others] / (node - _STENCIL[others])).prod(1)
    return total.reshape(t.shape) * np.exp(-1j * centre * t)
