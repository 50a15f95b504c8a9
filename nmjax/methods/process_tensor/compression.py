"""From a bath and a sample of paths to the three real matrices of its tensor.

The SVD of 𝓗 gives W and V with W𝓗V = 1. An instant between the past and the future multiplies 𝓗 by
1 + dt (rate), and W(𝓗 rate)V is the generator. W and V are held fixed in a derivative, with
(W𝓗V)⁻¹ put in. They are found anew for each bath, since those of one blow up on the next.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from nmjax._jax.factorisations import frozen_eigenvalues, solve_linear, svd
from nmjax._util.precision import epsilon, full_precision
from nmjax._util.threads import one_thread
from nmjax.baths.backend import Namespace, Values, constant
from nmjax.methods.process_tensor.influence import (
    JoinedBath,
    futures_of,
    hankel,
    overlap,
    pasts_of,
    real_form,
)
from nmjax.methods.process_tensor.paths import Paths
from nmjax.methods.process_tensor.sample import KEPT_TENSORS, Key, Sample

# A singular value under this many roundings of an entry would give a mode of noise.
_ABOVE_ROUNDING = 1e4
# A block that grows by more than this over the horizon has a spurious mode.
_MOST_GROWTH = 0.05
# Such a mode seldom outlives the loss of the weakest direction or two.
_MOST_DROPPED = 8
# A bath of no strength has no singular vectors, and its derivative would vanish with them.
_FAINTEST = 1e-9


class Tensor(NamedTuple):
    """dv/dt = `free` v + `mean` {Q, v} + `difference` i[Q, v], on a stack v whose first is ρ.

    Attributes:
        readings: The rows that give each bath's force on the system, Tr_B[B ρ_total].
        spectrum: The eigenvalues of the block of each pair of eigenvalues of Q.
    """

    free: Float[Values, "*batch bond bond"]
    mean: Float[Values, "*batch bond bond"]
    difference: Float[Values, "*batch bond bond"]
    readings: Float[Values, "*batch baths bond"]
    spectrum: Complex[Values, "*batch eigenvalues"]

    def block(self, left: Values, right: Values) -> Complex[Values, "bond bond"]:
        """The generator of an entry of ρ that has these eigenvalues of Q on its two sides."""
        return self.free + (left + right) * self.mean + 1j * (left - right) * self.difference


def concrete_tensor(bath: JoinedBath, sample: Sample, bond: int) -> Tensor:
    """The tensor of a bath in NumPy, which is built once."""
    return _kept_tensor(Key(bath), sample, bond)


@lru_cache(KEPT_TENSORS)
@one_thread()
def _kept_tensor(key: Key, sample: Sample, bond: int) -> Tensor:
    horizon = sample.scales.horizon
    with np.errstate(all="ignore"):
        projected = _projected(np, key.arrays, sample.pasts, sample.futures, bond)
    dropped = 0
    tensor = _truncated(np, projected, dropped, sample.levels, horizon)
    while _is_unstable(tensor, horizon) and dropped < _MOST_DROPPED:
        dropped += 1
        tensor = _truncated(np, projected, dropped, sample.levels, horizon)
    return tensor


def traced_tensor(bath: JoinedBath, sample: Sample, bond: int) -> Tensor:
    """The same inside a program, with derivatives in the bath."""
    return _traced(bath, sample.pasts, sample.futures, sample.levels, sample.scales.horizon, bond)


@partial(jax.jit, static_argnums=5)
@full_precision()
def _traced(
    bath: JoinedBath, pasts: Paths, futures: Paths, levels: Values, horizon: Values, bond: int
) -> Tensor:
    faint = _FAINTEST * bath.nu.real / (jnp.ptp(levels) ** 2 * horizon)
    bath = bath._replace(c=bath.c + constant(jnp, jnp.where(bath.c.any(), 0, faint)))
    projected = _projected(jnp, bath, pasts, futures, bond)
    frozen = constant(jnp, projected)

    def goes_on(dropped: Values) -> Values:
        tensor = _truncated(jnp, frozen, dropped, levels, horizon)
        return _is_unstable(tensor, horizon) & (dropped < _MOST_DROPPED)

    dropped = jax.lax.while_loop(goes_on, lambda dropped: dropped + 1, 0)
    return _truncated(jnp, projected, dropped, levels, horizon)


def _is_unstable(tensor: Tensor, horizon: Values) -> Values:
    return tensor.spectrum.real.max() * horizon > _MOST_GROWTH


class _Projected(NamedTuple):
    """W𝓗V, the three insertions and the readings, of which `rank` directions are above noise."""

    overlaps: Float[Values, "bond bond"]
    insertions: Float[Values, "3 bond bond"]
    readings: Float[Values, "baths bond"]
    rank: Values


def _projected(
    xp: Namespace, bath: JoinedBath, past_paths: Paths, future_paths: Paths, bond: int
) -> _Projected:
    pasts = pasts_of(xp, past_paths, bath)
    futures = futures_of(xp, future_paths, bath)
    entries = hankel(xp, futures, pasts)
    whole = real_form(entries)
    # The empty paths are kept exactly, which keeps the trace and makes ρ the first of the stack.
    rest = whole[1:, 1:] - whole[1:, :1] * whole[:1, 1:]
    left, right, rank = _leading_directions(xp, constant(xp, rest), bond - 1)
    first = np.eye(1, len(whole))
    W = xp.vstack([first, xp.hstack([-left @ whole[1:, :1], left])])
    V = xp.vstack([first, xp.hstack([-right @ whole[:1, 1:].T, right])]).T
    forces = -1j * (pasts.left - pasts.right.conj()) @ bath.belongs.T
    response = (futures.sensitivity @ bath.c)[:, None]
    rates = (
        overlap(futures, pasts.left * bath.nu, pasts.right * bath.nu),
        -1j * response.imag,
        1j * response.real - forces.sum(axis=1),
    )
    insertions = xp.stack([W @ real_form(entries * rate) @ V for rate in rates])
    return _Projected(W @ whole @ V, insertions, real_form(entries[0] * forces.T) @ V, 1 + rank)


def _leading_directions(xp: Namespace, matrix: Values, count: int) -> tuple[Values, Values, Values]:
    """Rows that take the matrix to the identity from the left and the right, and their number."""
    factorise = np.linalg.svd if xp is np else svd
    is_finite = xp.isfinite(matrix).all()
    U, sizes, Vh = factorise(xp.where(is_finite, matrix, 0))
    rounding = np.finfo(float).eps if xp is np else epsilon()
    is_kept = sizes[:count, None] > min(_ABOVE_ROUNDING * rounding, 1e-4)
    # A memory is written in these directions, so their signs must not be left to LAPACK.
    signs = xp.where(Vh[:count] @ np.cos(np.arange(len(sizes)) ** 2.0) < 0, -1, 1)[:, None]
    weights = is_kept * signs / xp.sqrt(xp.where(is_kept, sizes[:count, None], 1))
    return weights * U.T[:count], weights * Vh[:count], is_kept.sum()


def _truncated(
    xp: Namespace, projected: _Projected, dropped: Values, levels: Values, horizon: Values
) -> Tensor:
    """The tensor without its weakest directions. These stay in the stack, as zeros."""
    bond = len(projected.overlaps)
    is_kept = np.arange(bond) < xp.maximum(projected.rank - dropped, 1)
    is_inside = is_kept[:, None] & is_kept
    idle = xp.diag(1.0 - is_kept)
    overlaps = xp.where(is_inside, projected.overlaps, idle)
    solve = np.linalg.solve if xp is np else solve_linear
    side_by_side = xp.hstack(list(projected.insertions * is_inside))
    free, mean, difference = xp.split(solve(overlaps, side_by_side), 3, axis=1)
    tensor = Tensor(free - idle / horizon, mean, difference, projected.readings * is_kept, None)
    rows, columns = np.triu_indices(len(levels))
    blocks = constant(xp, tensor).block(levels[rows, None, None], levels[columns, None, None])
    blocks = xp.where(xp.isfinite(blocks), blocks, 0)
    eigenvalues = np.linalg.eigvals if xp is np else jax.vmap(frozen_eigenvalues)
    return tensor._replace(spectrum=eigenvalues(blocks).ravel())


def widened(tensor: Tensor, bond: int, horizon: float) -> Tensor:
    """A concrete tensor with further directions that stay zero."""
    spare = bond - len(tensor.free)
    free, mean, difference = (np.pad(matrix, (0, spare)) for matrix in tensor[:3])
    free -= np.diag(np.arange(bond) >= len(tensor.free)) / horizon
    readings = np.pad(tensor.readings, [(0, 0), (0, spare)])
    pairs = len(tensor.spectrum) // len(tensor.free)
    return Tensor(free, mean, difference, readings, np.pad(tensor.spectrum, (0, pairs * spare)))
