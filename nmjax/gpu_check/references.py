"""Values that owe nothing to JAX: the stored reference models, and Redfield's equation in NumPy.

The values in `data/` come from literal NumPy versions of the paper's sums at a tolerance of 1e-12,
and for the hierarchy from QuTiP 5.3.1 at the depth that each file states.
"""

import json
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.integrate import solve_ivp

from nmjax.baths import ExponentSum
from nmjax.problem.couplings import Coupling

Matrix = Complex[np.ndarray, "d d"]


class Reference(NamedTuple):
    """A model, and what each method is expected to give at the times `ts`."""

    H: Matrix
    couplings: list[Coupling]
    rho0: Matrix
    ts: Float[np.ndarray, " times"]
    expected: dict[str, dict[str, Any]]


def _decode(value: dict[str, Any]) -> dict[str, Any] | np.ndarray:
    return np.array(value["re"]) + 1j * np.array(value["im"]) if "re" in value else value


@cache
def reference(name: str) -> Reference:
    """The model `spin_boson`, `heat_transport`, `kerr` or `degenerate`."""
    text = files("nmjax.gpu_check").joinpath("data", f"{name}.json").read_text("utf-8")
    data = json.loads(text, object_hook=_decode)
    couplings = [Coupling(c["Q"], ExponentSum(c["c"], c["nu"])) for c in data["couplings"]]
    return Reference(data["H"], couplings, data["rho0"], np.array(data["times"]), data["expected"])


class PlainRedfield:
    """dρ/dt = −i[H, ρ] − Σ [Q, Λρ − ρΛ†], where Λ = ∫₀^t C(τ) Q(−τ) dτ, in the eigenbasis of H."""

    def __init__(self, H: Matrix, couplings: list[Coupling]) -> None:
        self._energies, self._basis = np.linalg.eigh(H)
        self._bohr = self._energies[:, None] - self._energies
        self._Qs = [self._in_eigenbasis(np.asarray(coupling.Q)) for coupling in couplings]
        baths: list[Any] = [coupling.bath for coupling in couplings]
        self._amplitudes = [np.asarray(bath.c) for bath in baths]
        self._exponents = [np.asarray(bath.nu) + 1j * self._bohr[..., None] for bath in baths]

    def _in_eigenbasis(self, operator: Matrix) -> Matrix:
        return self._basis.conj().T @ operator @ self._basis

    def _dissipator(self, bath: int, t: float, rho: Matrix) -> Matrix:
        Q = self._Qs[bath]
        exponents = self._exponents[bath]
        grown = 1 if t == np.inf else -np.expm1(-exponents * t)
        memory = Q * ((grown / exponents) @ self._amplitudes[bath])
        inner = memory @ rho - rho @ memory.conj().T
        return inner @ Q - Q @ inner

    def _slope(self, t: float, flat: np.ndarray) -> np.ndarray:
        rho = flat.reshape(self._bohr.shape)
        dissipators = (self._dissipator(bath, t, rho) for bath in range(len(self._Qs)))
        return sum(dissipators, -1j * self._bohr * rho).ravel()

    def expect(
        self, operator: Matrix, rho0: Matrix, ts: Float[np.ndarray, " times"]
    ) -> Float[np.ndarray, " times"]:
        """The expectation values of an operator along the evolution."""
        first = self._in_eigenbasis(rho0).astype(complex).ravel()
        run = solve_ivp(self._slope, (0, ts[-1]), first, "DOP853", ts, rtol=1e-11, atol=1e-12)
        return (self._in_eigenbasis(operator).T.ravel() @ run.y).real

    def steady_current(self, bath: int) -> float:
        """The heat that flows from one bath into the system, in the steady state."""
        units = np.eye(self._bohr.size)
        generator = np.stack([self._slope(np.inf, unit) for unit in units], axis=1)
        # The equation of the first population is redundant, so the trace takes its place.
        generator[0] = np.eye(len(self._bohr)).ravel()
        rho = np.linalg.solve(generator, units[0]).reshape(self._bohr.shape)
        return float(np.real(self._energies @ np.diag(self._dissipator(bath, np.inf, rho))))
