"""The generator of one or two tensors, on the real coordinates of a stack of Hermitian matrices.

With two operators the stack has an index for each tensor, and lies flat with the first one slowest.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax.integrate.ode import SpectralBounds
from nmjax.linalg.coordinates import from_coordinates
from nmjax.linalg.matrices import Stack, commutator, expectation, hermitian_norm_bound
from nmjax.linalg.structure import Structure
from nmjax.linalg.superoperators import Sandwich, Superoperators, transposed
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.process_tensor.groups import Group
from nmjax.methods.process_tensor.tensor import Tensor
from nmjax.methods.readout import SavedValues

Coordinates = Float[Array, "stack d*d times"]
Slope = Callable[[Coordinates], Coordinates]

# The ellipse of a Faber series reaches this far past the fastest decay, to take in its corners.
_BEYOND_DECAY = 1.25


class Structures(NamedTuple):
    """The symmetric structures of H, of the operators on baths, and of the dissipators."""

    H: Structure
    coupling: Structure
    jumps: Structure


class Readings(NamedTuple):
    """All that is read of the stack. Each but the state has a row for each bath.

    Attributes:
        forces: σ = Tr_B[B ρ_total], with which the bath adds −i[Q, σ] to dρ/dt.
        free, mean: The bath's own motion changes Tr[Qσ] as `free` + {Q, `mean`} would.
    """

    state: Coordinates
    forces: Coordinates
    free: Coordinates
    mean: Coordinates


class Generator:
    """The generator at one set of times."""

    def __init__(
        self,
        now: OperatorsAt,
        groups: Sequence[Group],
        tensors: Sequence[Tensor],
        structures: Structures | None,
    ) -> None:
        self.now = now
        self.groups = groups
        self.tensors = tensors
        self.structures = structures or Structures(*[Structure(len(now.H))] * 3)
        self.bonds = tuple(len(tensor.free) for tensor in tensors)
        self.size = prod(self.bonds)
        # Every coupling here has one term.
        self.operators = [now.terms.A[group.couplings[0]] for group in groups]
        self.jumps = Dissipator.of_jumps(now.terms.B[now.terms.white])

    def _maps(self, sandwiches: list[Sandwich], structure: Structure) -> Superoperators:
        return Superoperators(sandwiches, structure, self.size, is_hermitian=True)

    def system_slopes(self, H: Stack | None) -> list[Slope]:
        """What H and the Lindblad operators do to each matrix of the stack."""
        maps = []
        if H is not None:
            K = -1j * H[None]
            maps.append(self._maps([(K, None), (None, -K)], self.structures.H))
        if len(self.now.terms.white):
            maps.append(self._maps(self.jumps.sandwiches(), self.structures.jumps))
        actions = [each.summed(is_shared=True) for each in maps]
        return [lambda x, act=act: act(x[:, None], transposed(x)[:, None])[:, 0] for act in actions]

    def bath_slope(self, index: int, tensor: Tensor) -> Slope:
        """What a tensor in this place does, as one real matrix product."""
        Q = self.operators[index]
        sides = [(jnp.stack([Q, 1j * Q]), None), (None, jnp.stack([Q, -1j * Q]))]
        brackets = self._maps(sides, self.structures.coupling).each()
        matrix = fusion_barrier(jnp.hstack([tensor.free, tensor.mean, tensor.difference]))

        def apply(x: Coordinates) -> Coordinates:
            images = brackets(x[:, None], transposed(x)[:, None])
            parts = [self._bond_first(index, part) for part in (x, images[:, 0], images[:, 1])]
            moved = matmul(matrix, fusion_barrier(jnp.concatenate(parts)))
            return self._bond_back(index, moved, x.shape)

        return apply

    def _bond_first(self, index: int, x: Coordinates) -> Float[Array, "bond rest"]:
        return jnp.moveaxis(x.reshape(*self.bonds, -1), index, 0).reshape(self.bonds[index], -1)

    def _bond_back(self, index: int, rows: Array, shape: tuple[int, ...]) -> Coordinates:
        others = self.bonds[:index] + self.bonds[index + 1 :]
        return jnp.moveaxis(rows.reshape(len(rows), *others, -1), 0, index).reshape(shape)

    def slope(self, H: Stack | None) -> Slope:
        """The whole generator with this Hamiltonian."""
        parts = self.system_slopes(H) + list(map(self.bath_slope, (0, 1), self.tensors))
        return lambda x: sum_of([part(x) for part in parts])

    def reading_rows(self) -> list[Float[Array, "3 baths bond"]]:
        """For each tensor, the rows that give the `Readings` of its baths."""
        return [
            jnp.stack([x.readings, matmul(x.readings, x.free), matmul(x.readings, x.mean)])
            for x in self.tensors
        ]

    def read(self, x: Coordinates) -> Readings:
        parts = []
        for index, rows in enumerate(self.reading_rows()):
            # The first entry of the other tensor's stack traces its baths out.
            own = x[:: prod(self.bonds[index + 1 :])][: self.bonds[index]]
            found = matmul(rows.reshape(-1, len(own)), own.reshape(len(own), -1))
            parts.append(found.reshape(*rows.shape[:2], *x.shape[1:]))
        return Readings(x[0], *jnp.concatenate(parts, axis=1))

    def currents(self, readings: Readings) -> SavedValues:
        """Both heat currents and the interaction energy, which conserve energy exactly."""
        now = self.now
        rho, forces, free, mean = map(from_coordinates, readings)
        counts = [len(group.couplings) for group in self.groups]
        Q = jnp.repeat(jnp.stack(self.operators), np.array(counts), axis=0)
        order = np.argsort([*(k for x in self.groups for k in x.couplings), *now.terms.white])
        from_jumps = self.jumps.shares()(rho)
        shares = jnp.concatenate([-1j * commutator(Q, forces), from_jumps])
        currents = expectation(now.H, shares).real
        if not now.frame.problem.currents:
            return SavedValues(currents=currents[None, order])
        energy = expectation(Q, forces).real
        square = jnp.einsum("kabt,kbct->kact", Q, Q)
        lost = (expectation(Q, free) + 2 * expectation(square, mean)).real
        # A Lindblad operator changes ⟨H_I⟩ too, and its own bath supplies that.
        changes = [
            expectation(q, self.jumps.shares()(x)).real for q, x in zip(Q, forces, strict=True)
        ]
        supplied = currents[len(Q) :] + sum_of(changes)
        return SavedValues(
            currents=currents[None, order],
            bath_currents=jnp.concatenate([lost, supplied])[order],
            interaction=jnp.concatenate([energy, jnp.zeros_like(supplied)])[order],
        )

    def bounds(self) -> SpectralBounds:
        """An ellipse about the eigenvalues of the blocks, widened by the system's frequencies."""
        system = 2 * hermitian_norm_bound(self.now.H[..., 0])
        decay = 4 * abs(self.jumps.losses()[..., 0]).sum(axis=(0, -1)).max()
        frequency = system
        for tensor in self.tensors:
            rates = -tensor.spectrum.real
            own = _BEYOND_DECAY * rates.max()
            height = 2 * jnp.sqrt(abs(rates * (own - rates))) / own
            frequency += (abs(tensor.spectrum.imag) / jnp.maximum(height, 0.5)).max()
            decay += own
        return jax.lax.stop_gradient(SpectralBounds(decay, frequency, system))
