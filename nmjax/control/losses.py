"""Figures of merit for `optimize`. Each is differentiable, and keeps leading batch axes."""

import math
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.meshes import as_on_one_device
from nmjax._util.aliases import OperatorLike, StateLike
from nmjax._util.arrays import as_array
from nmjax._util.precision import full_precision
from nmjax._util.tracing import is_traced, require
from nmjax.analysis.measures import fidelity
from nmjax.control.free_phases import best_overlap
from nmjax.problem.operators import as_levels, as_operator, as_state
from nmjax.solvers.result import Result

__all__ = ["gate_infidelity", "heat", "state_infidelity", "work"]

# Lets through a target that was typed with seven digits, or rounded to single precision.
_TOLERANCE = 1e-6
_NEEDS_DRIVING = "It comes with driving: for a constant Hamiltonian, pass `lambda t: H`."


def state_infidelity(result: Result, target: StateLike) -> Float[Array, "*batch"]:
    """1 − ⟨ψ|ρ|ψ⟩ at the last time, or 1 − F(ρ, σ)² for a mixed target σ.

    Args:
        result: What `solve` returned, with its states.
        target: A normalised ket, or a density matrix.

    Returns:
        The infidelity, with the batch shape of `result` and `target`.

    Examples:
        >>> result = nm.solve([[0, 1], [1, 0]], [], [1, 0], [np.pi / 4])
        >>> round(float(nm.losses.state_infidelity(result, [0, 1])), 6)
        0.5
    """
    state = _field(result, "states", "Solve with `store_states=True`.")[..., -1, :, :]
    sigma = as_state(target, "target")
    if sigma.shape[-1] != state.shape[-1]:
        raise ValueError(
            f"`target` has dimension {sigma.shape[-1]}, but the system has {state.shape[-1]}."
        )
    is_ket = as_array(target, "target").shape != sigma.shape  # `as_state` made it a matrix.
    if not is_ket and (is_traced(sigma) or not _is_pure(np.asarray(sigma))):
        return 1 - fidelity(state, sigma) ** 2
    # Linear in ρ, so it holds where a perturbative method has left a slightly negative state.
    overlap = jnp.sum(state * sigma.conj(), axis=(-2, -1)).real
    is_normalised = abs(sigma.trace(axis1=-2, axis2=-1) - 1) < _TOLERANCE
    return require(1 - overlap, is_normalised, "`target` is not normalised. Divide by its norm.")


def _is_pure(sigma: np.ndarray) -> bool:
    return np.allclose(sigma @ sigma.conj().swapaxes(-2, -1), sigma, rtol=0, atol=1e-12)


@full_precision()
@as_on_one_device
def gate_infidelity(
    maps: OperatorLike,
    target: OperatorLike,
    *,
    levels: Sequence[int] | None = None,
    free_z: bool | Literal["after"] = False,
) -> Float[Array, "*batch"]:
    """1 − ∫ dψ ⟨ψ|U† Φ(|ψ⟩⟨ψ|) U|ψ⟩, the error of a gate averaged over all pure states.

    For a gate on n levels this is 1 − (Tr[S_U† S] + Tr Φ(1)) / (n (n + 1)), where S and S_U are the
    matrices of the map Φ and of the gate, restricted to those levels.

    Args:
        maps: What `dynamical_map` returned, `(..., times, d², d²)`, of which the last time is
            judged. One map `(d², d²)` is also accepted.
        target: The unitary U, in the frame of the Hamiltonian. Its global phase does not matter.
        levels: The basis states that U acts on, if the map has more. Leakage counts as error.
        free_z: Whether each qubit may also turn about Z by any angle, before and after the gate, as
            virtual Z gates allow. With "after" it may only after. The best angles are taken. The n
            levels must be those of qubits, in the order of `np.kron`.

    Returns:
        The infidelity, with the batch shape of `maps` and `target`.

    References:
        L. H. Pedersen, N. M. Møller and K. Mølmer, Phys. Lett. A 367, 47 (2007).

    Examples:
        >>> round(float(nm.losses.gate_infidelity(np.eye(4), [[0, 1], [1, 0]])), 6)
        0.666667
    """
    maps = as_operator(maps, "maps")
    gate = as_operator(target, "target")
    d = math.isqrt(maps.shape[-1])
    size = gate.shape[-1]
    if d * d != maps.shape[-1]:
        raise ValueError(
            f"`maps` must come from `dynamical_map`, with shape (..., d², d²), not {maps.shape}."
        )
    kept = _as_levels(levels, d, size)
    # Where the entries of ρ among those levels lie in `rho.reshape(d * d)`.
    entries = (d * kept[:, None] + kept).ravel()
    last = maps if maps.ndim == 2 else maps[..., -1, :, :]
    block = last[..., entries[:, None], entries].reshape(*last.shape[:-2], size, size, size, size)
    terms = jnp.einsum("...ai,...bj,...abij->...aibj", gate.conj(), gate, block)
    if free_z is False:
        overlap = terms.sum(axis=(-4, -3, -2, -1)).real
    else:
        overlap = best_overlap(terms, _excitations(size, free_z))
    retained = jnp.einsum("...aaii->...", block).real
    is_unitary = abs(gate @ gate.conj().swapaxes(-2, -1) - np.eye(size)) < _TOLERANCE
    error = 1 - (overlap + retained) / (size * (size + 1))
    return require(error, is_unitary, "`target` is not unitary. Check its normalisation.")


def _as_levels(levels: Sequence[int] | None, d: int, size: int) -> np.ndarray:
    try:
        kept = as_levels(levels, d)
    except ValueError:
        kept = None
    if kept is None or len(kept) != size:
        raise ValueError(
            f"`target` acts on {size} levels and the map on {d}, so `levels` must list {size} "
            f"different integers from 0 to {d - 1}, but got {levels!r}."
        )
    return kept


def _excitations(size: int, free_z: bool | str) -> np.ndarray:
    """For each free angle, the entries (output, input) of a gate whose phase it turns."""
    if free_z not in (True, "after"):
        raise ValueError(f'`free_z` must be True, False or "after", but got {free_z!r}.')
    qubits = size.bit_length() - 1
    if size != 2**qubits or not qubits:
        raise ValueError(
            f"`free_z` needs a `target` on qubits, of size 2, 4, 8 and so on, but got size {size}."
        )
    is_excited = np.arange(size) >> np.arange(qubits)[:, None] & 1
    after = np.broadcast_to(is_excited[:, :, None], (qubits, size, size))
    return after if free_z == "after" else np.concatenate([after, after.mT])


def work(
    result: Result, *, since: int | None = None, system_only: bool = False
) -> Float[Array, "*batch"]:
    """The work done on the system up to the last time. An engine makes it negative.

    W = ∫ Tr[ρ dH/dt] dt, plus Tr[ρ ΔH] at each jump of H. After a run with `currents=True` under
    HEOM or Redfield it is `total_work`, which adds the cost of switching the couplings.

    Args:
        result: What `solve` returned for a driven system.
        since: The index of the output time to count from, such as the start of the last cycle.
            The default is to count from the start of the run.
        system_only: Whether to leave out the cost of switching in any case.

    Returns:
        The work, with the batch shape of `result`.

    Examples:
        >>> result = nm.solve(lambda t: t * jnp.diag(jnp.array([1.0, 0.0])), [], [1, 0], [1.0, 3.0])
        >>> [round(float(nm.losses.work(result, since=k)), 6) for k in (None, 0)]
        [3.0, 2.0]
    """
    done = _field(result, "work", _NEEDS_DRIVING)
    if result.total_work is not None and not system_only:
        done = result.total_work
    return _increase(done, since)


def heat(
    result: Result, coupling: int = 0, *, since: int | None = None, system_only: bool = False
) -> Float[Array, "*batch"]:
    """The heat that one bath has given up. To cool that bath, minimise its negative.

    After a run with `currents=True` under HEOM or Redfield this is `bath_heat`, the thermodynamic
    heat −Δ⟨H_B⟩. Otherwise it is `heat`, ∫ Tr[H D(ρ)] dt, where D(ρ) is the part of dρ/dt that
    this bath causes. That serves at weak coupling, and under HEOM it comes with a warning.

    Args:
        result: What `solve` returned for a driven system.
        coupling: The position of the bath in `couplings`.
        since: As in `work`.
        system_only: Whether to take `heat` in any case.

    Returns:
        The heat, with the batch shape of `result`.

    Examples:
        >>> H, decay = jnp.diag(jnp.array([1.0, 0.0])), nm.Lindblad([[0, 0], [1, 0]])
        >>> result = nm.solve(lambda t: H, [decay], [1, 0], [np.log(2)])
        >>> round(float(nm.losses.heat(result)), 4)
        -0.5
    """
    _field(result, "heat", _NEEDS_DRIVING)
    heats = result._heat(system_only)
    return _increase(heats[..., _as_index(coupling, heats.shape[-1], "coupling")], since)


def _field(result: Result, name: str, remedy: str) -> Array:
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be what `solve` returns, not {type(result).__name__}.")
    value = getattr(result, name)
    if value is None:
        raise ValueError(f"`result` holds no {name}. {remedy}")
    return value


def _increase(total: Float[Array, "*batch times"], since: int | None) -> Float[Array, "*batch"]:
    if since is None:
        return total[..., -1]
    return total[..., -1] - total[..., _as_index(since, total.shape[-1], "since")]


def _as_index(index: int, count: int, name: str) -> int:
    # JAX would clamp an index that is out of range, and give a plausible wrong number.
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise ValueError(f"`{name}` must be an index from {-count} to {count - 1}, not {index!r}.")
    return index
