"""Makes the spurious modes of a tensor decay.

A projection can leave a block with a mode that grows. Such a mode lies in the weakest directions.
Turning its growth into decay can move a result by several times the error of the truncation, which
a search sees, since it compares the mended tensors.
"""

from typing import NamedTuple

import jax
import numpy as np

from nmjax._jax.factorisations import frozen_eig, frozen_eigenvalues, solve_linear
from nmjax.baths.backend import Namespace, Values, constant
from nmjax.methods.process_tensor.tensor import Tensor

# A mode that grows by less than this over the horizon may be a coherence that truly lasts.
_MOST_GROWTH = 0.05
# The blocks share their matrices, so mending one can upset another.
_MOST_ROUNDS = 4


def diagonalised(xp: Namespace, matrices: Values) -> tuple[Values, Values, Values]:
    """The eigenvalues of each matrix, its eigenvectors and their inverse, with no derivative."""
    finite = xp.where(xp.isfinite(matrices), constant(xp, matrices), 0)
    if xp is np:
        eigenvalues, vectors = np.linalg.eig(finite)
        inverse = np.linalg.inv(vectors)
    else:
        eigenvalues, vectors = jax.vmap(frozen_eig)(finite)
        inverse = jax.vmap(solve_linear, (0, None))(vectors, xp.eye(len(finite[0]), dtype=complex))
    return xp.where(xp.isfinite(matrices).all(), eigenvalues, np.nan), vectors, inverse


class _Mended(NamedTuple):
    """A tensor with its spectrum, after so many rounds."""

    tensor: Tensor
    rounds: Values


def stabilised(xp: Namespace, tensor: Tensor, levels: Values, horizon: Values) -> Tensor:
    """The tensor with its spectrum. The mending has no derivative."""
    left, right = (levels[index, None, None] for index in np.triu_indices(len(levels)))

    def with_spectrum(tensor: Tensor) -> Tensor:
        blocks = tensor.block(left, right)
        eigenvalues = np.linalg.eigvals if xp is np else jax.vmap(frozen_eigenvalues)
        spectrum = eigenvalues(xp.where(xp.isfinite(blocks), blocks, 0))
        return tensor._replace(spectrum=spectrum.ravel())

    def goes_on(last: _Mended) -> Values:
        growth = last.tensor.spectrum.real.max() * horizon
        return (growth > _MOST_GROWTH) & (last.rounds < _MOST_ROUNDS)

    def mended(last: _Mended) -> _Mended:
        tensor = last.tensor
        eigenvalues, vectors, inverse = diagonalised(xp, tensor.block(left, right))
        growth = xp.where(eigenvalues.real * horizon > _MOST_GROWTH, eigenvalues.real, 0)
        excess = 2 * (vectors * growth[:, None]) @ inverse
        # The first row of `free` is zero, which keeps the trace.
        is_memory = np.arange(len(tensor.free))[:, None] > 0
        free = tensor.free - is_memory * excess.real.sum(axis=0)
        gaps = xp.where(left == right, np.inf, left - right)
        difference = tensor.difference - is_memory * (excess.imag / gaps).sum(axis=0)
        tensor = with_spectrum(tensor._replace(free=free, difference=difference))
        return _Mended(tensor, last.rounds + 1)

    frozen = constant(xp, tensor)
    last = _Mended(with_spectrum(frozen), 0)
    if xp is np:
        while goes_on(last):
            last = mended(last)
        return last.tensor
    found = jax.lax.while_loop(goes_on, mended, last).tensor
    return tensor._replace(
        free=tensor.free + (found.free - frozen.free),
        difference=tensor.difference + (found.difference - frozen.difference),
        spectrum=found.spectrum,
    )
