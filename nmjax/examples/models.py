"""The models of Suárez and Horodecki, arXiv:2506.22346, with the parameters of their runs.

Every parameter can be changed, and those of H and of the environments can be traced.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax.baths import Environment, Ohmic, SpectralDensity, Underdamped, fmo_environment
from nmjax.fitting import fit
from nmjax.problem.couplings import Coupling

_SX = np.array([[0.0, 1.0], [1.0, 0.0]])
_SZ = np.diag([1.0, -1.0])
_ONE = np.eye(2)


class Model(NamedTuple):
    """A system, its exact environments and its first state.

    Attributes:
        H: The Hamiltonian.
        Qs: The operator through which each environment acts.
        envs: The environments.
        rho0: The density matrix at t = 0.
        t_max: The last time of the paper's figure.
    """

    H: Float[Array | np.ndarray, "d d"]
    Qs: tuple[Float[np.ndarray, "d d"], ...]
    envs: tuple[Environment, ...]
    rho0: Float[np.ndarray, "d d"]
    t_max: float

    def couplings(self, tol: float = 1e-6) -> list[Coupling]:
        """Fit each environment on [0, t_max], and pair it with its operator for `solve`."""
        baths = [fit(env, t_max=self.t_max, tol=tol) for env in self.envs]
        return [Coupling(Q, bath) for Q, bath in zip(self.Qs, baths, strict=True)]


def _projector(amplitudes: np.ndarray) -> np.ndarray:
    return np.outer(amplitudes, amplitudes) / (amplitudes @ amplitudes)


def spin_boson(
    *, tunnelling: ArrayLike = 1.0, T: ArrayLike = 0.5, alpha: ArrayLike = 0.05 * math.pi
) -> Model:
    """H = (σz + tunnelling σx)/2, with σz on a super-Ohmic bath, starting in |+⟩.

    Examples:
        >>> from nmjax.examples import models
        >>> model = models.spin_boson()
        >>> result = nm.solve(model.H, model.couplings(), model.rho0, [0, 1, model.t_max])
        >>> result.states.shape
        (3, 2, 2)
    """
    H = (_SZ + jnp.asarray(tunnelling) * _SX) / 2
    env = Ohmic(T, alpha, wc=1.0, s=1.5)
    return Model(H, Qs=(_SZ.copy(),), envs=(env,), rho0=_projector(np.ones(2)), t_max=100.0)


def heat_transport(
    *,
    g: ArrayLike = 0.5,
    T_cold: ArrayLike = 0.01,
    T_hot: ArrayLike = 2.0,
    lam: ArrayLike = 0.05 * math.pi,
) -> Model:
    """H = (σz¹ + σx¹ + σz²)/2 + g σx¹σx², starting with both qubits up.

    σx¹ meets the cold bath and σx² the hot one. Both baths are underdamped.
    """
    first = np.kron(_SX, _ONE)
    second = np.kron(_ONE, _SX)
    H = (np.kron(_SZ + _SX, _ONE) + np.kron(_ONE, _SZ)) / 2 + jnp.asarray(g) * (first @ second)
    envs = tuple(Underdamped(T, lam, gamma=1.0, w0=2.0) for T in (T_cold, T_hot))
    return Model(H, Qs=(first, second), envs=envs, rho0=_projector(np.eye(4)[0]), t_max=200.0)


def kerr(
    *, levels: int = 10, chi: ArrayLike = 0.25, T: ArrayLike = 0.1, alpha: ArrayLike = math.pi / 8
) -> Model:
    """H = a†a + χ a†a†aa, with a + a† on an Ohmic bath, starting in the cat |2⟩ − |−2⟩.

    The cat's Fock series is cut at `levels` and normalised again.
    """
    if levels < 2:
        raise ValueError(f"`levels` must be at least 2, but got {levels}.")
    n = np.arange(levels, dtype=float)
    a = np.diag(np.sqrt(n[1:]), 1)
    H = np.diag(n) + jnp.asarray(chi) * np.diag(n * (n - 1))
    # |2⟩ has the amplitudes 2ⁿ/√n!. Subtracting |−2⟩ leaves those of odd n.
    coherent = np.cumprod(np.r_[1.0, 2 / np.sqrt(n[1:])])
    cat = np.where(n % 2 == 1, coherent, 0.0)
    env = Ohmic(T, alpha, wc=1.0, s=1.0)
    return Model(H, Qs=(a + a.T,), envs=(env,), rho0=_projector(cat), t_max=120.0)


def weak_fmo() -> SpectralDensity:
    """The bath of the damped Jaynes-Cummings example: FMO at T = 0, in units of 100 cm⁻¹.

    It is weakened until the rotating-wave approximation holds. The paper puts its qubit at
    ω₀ = 12.1 and 12.0032, and follows it to t = 135.
    """
    return fmo_environment(0.0, unit=100.0, scale=1 / 150)
