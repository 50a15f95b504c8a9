"""The structured spectral density of the Fenna-Matthews-Olson complex."""

import math
from importlib.resources import files

import numpy as np
from jaxtyping import ArrayLike

from nmjax.baths.backend import parameter
from nmjax.baths.functions import SpectralDensity

_MEV = 8.065544  # In cm⁻¹.
_CONTINUUM_HUANG_RHYS = 0.29
_CONTINUUM_PARTS = ((0.8, 0.069 * _MEV), (0.5, 0.24 * _MEV))  # Weight and frequency.
_MODE_WIDTH = 5.0


def fmo_environment(T: ArrayLike, *, unit: float = 1.0, scale: float = math.pi) -> SpectralDensity:
    """J(ω) = scale · [J_AR(ω) + J_h(ω)], the phonons of one pigment of the FMO complex.

    J_AR is the continuum of Adolphs and Renger. J_h is 62 modes of half-width 5 cm⁻¹, whose
    frequencies and Huang-Rhys factors were measured by Rätsep and Freiberg (2007). Both are
    taken as Suárez and Horodecki give them (arXiv:2506.22346).

    Args:
        T: The temperature, in the chosen unit of energy.
        unit: The unit of energy, in cm⁻¹.
        scale: The published formulas are Σ g² δ(ω − ω_k), so that the default, π, gives the
            physical bath, in which each mode adds its frequency times its Huang-Rhys factor to
            the reorganisation energy.

    Returns:
        The bath as a `SpectralDensity`, in the chosen unit.

    References:
        J. Adolphs and T. Renger, Biophys. J. 91, 2778 (2006).
        M. Rätsep and A. Freiberg, J. Lumin. 127, 251 (2007).

    Examples:
        >>> round(float(nm.fmo_environment(T=208.5).reorganisation_energy))
        232
    """
    unit = float(parameter(unit, "unit", "> 0"))
    scale = float(parameter(scale, "scale", "> 0"))
    rows = (files("nmjax.baths") / "fmo_modes.csv").read_text(encoding="utf-8").splitlines()
    mode, huang_rhys = np.loadtxt(rows, delimiter=",").T
    strength = 4 / np.pi * mode * huang_rhys * _MODE_WIDTH * (mode**2 + _MODE_WIDTH**2)
    norm = _CONTINUUM_HUANG_RHYS / (2 * math.factorial(7) * sum(s for s, _ in _CONTINUUM_PARTS))

    def J(frequency: np.ndarray) -> np.ndarray:
        w = frequency * unit
        continuum = sum(s * (w / at) ** 4 * np.exp(-np.sqrt(w / at)) for s, at in _CONTINUUM_PARTS)
        above, below = ((w[:, None] + side * mode) ** 2 + _MODE_WIDTH**2 for side in (1, -1))
        return scale * frequency * (norm * continuum + (strength / (above * below)).sum(-1))

    return SpectralDensity(J, T)
