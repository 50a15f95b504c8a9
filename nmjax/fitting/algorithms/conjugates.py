"""Exponents that are real, or that come in conjugate pairs.

A hierarchy has one index for each distinct exponent of C and of conj C. A real ν therefore costs
one index, an exact conjugate pair two, and an unpaired complex ν two as well.
"""

import numpy as np

from nmjax.baths.backend import Values

UNPAIRED = -1


def partners_of(nu: Values, tolerance: float = 0.0) -> np.ndarray:
    """The index of the conjugate of each ν: its own if it is real, and `UNPAIRED` if there is none.

    Two exponents match if they differ by at most 2 `tolerance` Re ν, the closest ones first.
    """
    gaps = np.abs(nu[:, None] - nu.conj()) / (nu.real[:, None] + nu.real)
    close = np.argwhere(np.triu(gaps <= tolerance))
    partners = np.full(nu.size, UNPAIRED)
    for j, k in close[np.argsort(gaps[*close.T], kind="stable")]:
        if partners[j] == partners[k] == UNPAIRED:
            partners[j] = k
            partners[k] = j
    return partners


def symmetrised(nu: Values, partners: np.ndarray) -> np.ndarray:
    """The nearest exponents that are exactly the conjugates of their partners."""
    return np.where(partners == UNPAIRED, nu, (nu + nu[partners].conj()) / 2) + 0j


def hierarchy_indices(nu: Values) -> int:
    """The number of distinct exponents of C and conj C."""
    return nu.size + int(np.sum(partners_of(nu) == UNPAIRED))
