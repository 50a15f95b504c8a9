"""Laboratory units. With ħ = k_B = 1 one unit of energy fixes those of temperature and time."""

import math
import re
from typing import overload

import numpy as np
from jaxtyping import Array, ArrayLike

__all__ = ["convert", "is_energy"]

# Exact by the definition of the SI.
_PLANCK = 6.62607015e-34
_BOLTZMANN = 1.380649e-23
_CHARGE = 1.602176634e-19
_LIGHT = 299792458.0
_HBAR = _PLANCK / (2 * math.pi)

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_JOULES = {
    "eV": _CHARGE,
    "meV": _CHARGE * 1e-3,
    "ueV": _CHARGE * 1e-6,
    "cm^-1": _PLANCK * _LIGHT * 100,
    "THz": _PLANCK * 1e12,
    "GHz": _PLANCK * 1e9,
    "MHz": _PLANCK * 1e6,
    "kHz": _PLANCK * 1e3,
    "Hz": _PLANCK,
    "K": _BOLTZMANN,
    "mK": _BOLTZMANN * 1e-3,
    **{f"rad/{name}": _HBAR / seconds for name, seconds in _SECONDS.items()},
}
_SPELLINGS = {"cm-1": "cm^-1", "1/cm": "cm^-1", "cm⁻¹": "cm^-1", "µ": "u", "μ": "u", "ħ": "hbar"}
_MULTIPLE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)?\s*(.*)", re.DOTALL)


def _measure(unit: str) -> tuple[str, float]:
    """What `unit` measures, and its size in joules or seconds."""
    if not isinstance(unit, str):
        raise TypeError(f"A unit must be a string such as 'meV', but got {unit!r}.")
    text = unit.strip()
    for spelling, usual in _SPELLINGS.items():
        text = text.replace(spelling, usual)
    inverse = text.startswith("hbar/")
    ((digits, name), *_) = _MULTIPLE.findall(text.removeprefix("hbar/").strip("() "))
    multiple = float(digits or 1)
    if multiple > 0 and name in _JOULES:
        joules = multiple * _JOULES[name]
        return ("time", _HBAR / joules) if inverse else ("energy", joules)
    if multiple > 0 and name in _SECONDS and not inverse:
        return "time", multiple * _SECONDS[name]
    raise ValueError(
        f"Unknown unit {unit!r}. Energies: {', '.join(_JOULES)}. Times: {', '.join(_SECONDS)}, "
        "or hbar over an energy, as in 'hbar/meV'. A positive multiple may lead, as in '100 cm^-1'."
    )


def is_energy(unit: str) -> bool:
    """Whether `unit` is an energy, a temperature or a frequency, and not a time.

    Args:
        unit: Any unit that `convert` takes.

    Returns:
        False for a time, and True for the rest.

    Examples:
        >>> nm.units.is_energy("K"), nm.units.is_energy("hbar/meV")
        (True, False)
    """
    return _measure(unit)[0] == "energy"


@overload
def convert(value: float, unit: str, to: str) -> float: ...
@overload
def convert(value: Array, unit: str, to: str) -> Array: ...
@overload
def convert(value: np.ndarray | list | tuple, unit: str, to: str) -> np.ndarray: ...
def convert(value: ArrayLike | list | tuple, unit: str, to: str) -> ArrayLike:
    """Express an energy or a time, given in `unit`, in the unit `to`.

    Temperatures and frequencies count as energies: E = k_B T for K, E = h f for Hz, and
    E = ħω for rad/s. A model with energies in meV has its times in `"hbar/meV"`.

    Args:
        value: A number or an array, which may be traced.
        unit: An energy (`eV`, `meV`, `ueV`, `cm^-1`, `Hz` to `THz`, `rad/s` to `rad/fs`, `K`,
            `mK`) or a time (`s` to `fs`, or `hbar/` and an energy). A multiple may lead, as in
            `"100 cm^-1"`.
        to: A unit of the same kind.

    Returns:
        The value in the unit `to`, with the same shape.

    Raises:
        ValueError: If a unit is unknown, or one is an energy and the other a time.

    Examples:
        >>> round(nm.units.convert(300, "K", "cm^-1"), 2)
        208.51
        >>> round(nm.units.convert(1, "ps", "hbar/meV"), 4)
        1.5193
    """
    kind, size = _measure(unit)
    target_kind, target_size = _measure(to)
    if kind != target_kind:
        energy = unit if kind == "energy" else to
        raise ValueError(
            f"Cannot convert {unit!r} ({kind}) to {to!r} ({target_kind}). A model with energies in "
            f"{energy} has its times in 'hbar/{energy}'."
        )
    if isinstance(value, list | tuple):
        value = np.asarray(value)
    return value * (size / target_size)
