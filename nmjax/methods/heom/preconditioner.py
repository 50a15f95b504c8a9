"""An approximate inverse of the hierarchy, for its steady state.

Without its links an ADO only turns and decays, which is diagonal in the eigenbasis of H. The state
itself does not decay, so it is solved for exactly together with the first level. Eliminating that
level leaves the Redfield equation, whose slow relaxation the Krylov solver is thus spared.
"""

import jax
import jax.numpy as jnp

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.factorisations import frozen_eigh
from nmjax._jax.products import matmul
from nmjax.linalg.coordinates import hermitian_basis, to_coordinates
from nmjax.linalg.eigenbasis import differences
from nmjax.linalg.matrices import Stack, commutator, dagger
from nmjax.linalg.structure import Structure
from nmjax.linalg.superoperators import Superoperators, sandwiched
from nmjax.methods.blocks import Preconditioner
from nmjax.methods.heom.generator import ADOs, Hierarchy


def preconditioner(hierarchy: Hierarchy) -> Preconditioner:
    H = hierarchy.now.H
    head = 1 + len(hierarchy.nu)
    energies, V = frozen_eigh(H[..., 0])
    size = len(V)
    V = V[None, :, :, None]
    decay = hierarchy.decay[1:, None, None, None] + 1j * differences(energies)[..., None]
    inverse = jax.lax.stop_gradient(jnp.pad(1 / decay, [(1, 0), (0, 0), (0, 0), (0, 0)]))
    real, imaginary = (
        fusion_barrier(x.reshape(len(x), -1, 1)) for x in (inverse.real, inverse.imag)
    )
    into, back = (
        Superoperators(
            [x], Structure(size), len(inverse), is_hermitian=hierarchy.is_self_adjoint
        ).summed()
        for x in ((dagger(V), V), (V, dagger(V)))
    )

    def without_links(x: ADOs) -> ADOs:
        x = into(x[:, None], hierarchy.conjugated(x)[:, None])[:, 0]
        x = real * x + imaginary * hierarchy.conjugated(x)
        return back(x[:, None], hierarchy.conjugated(x)[:, None])[:, 0]

    def first_level(rho: Stack) -> Stack:
        """Where the first level comes to rest, for a state that stands still."""
        turned = sandwiched((dagger(V), V), hierarchy.from_state(rho))
        return sandwiched((V, dagger(V)), inverse[1:head] * turned)

    basis = hermitian_basis(size)
    following = first_level(basis)
    white = hierarchy.from_white_noise(basis)[1].sum(axis=0)
    dissipative = to_coordinates(white + hierarchy.from_first_level(following).sum(axis=0))
    unitary = to_coordinates(-1j * commutator(H, basis))
    lift = to_coordinates(following)

    def reduced(x: ADOs) -> tuple[ADOs, jax.Array]:
        z = without_links(x)
        return z, x[0] + to_coordinates(
            hierarchy.from_first_level(hierarchy.matrices(z[:head])[1:]).sum(0)
        )

    def completed(z: ADOs, state: jax.Array) -> ADOs:
        first = jnp.concatenate([state[None], matmul(lift, state)])
        return z + jnp.pad(first, [(0, len(z) - head), (0, 0), (0, 0)])

    return Preconditioner(unitary, dissipative, reduced, completed)
