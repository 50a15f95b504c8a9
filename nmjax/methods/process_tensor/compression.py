"""From a bath and a sample of paths to the three real matrices of its tensor.

The SVD of 𝓗 gives W and V with W𝓗V = 1. An instant between the past and the future multiplies 𝓗 by
1 + dt (rate), and W(𝓗 rate)V is the generator. W and V are held fixed in a derivative, with
(W𝓗V)⁻¹ put in. They are found anew for each bath, since those of one blow up on the next.
"""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import solve_linear, svd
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
from nmjax.methods.process_tensor.stability import stabilised
from nmjax.methods.process_tensor.tensor import Tensor

# A singular value under this many roundings of an entry would give a mode of noise.
_ABOVE_ROUNDING = 1e4
# A bath of no strength has no singular vectors, and its derivative would vanish with them.
_FAINTEST = 1e-9


def concrete_tensor(bath: JoinedBath, sample: Sample, bond: int) -> Tensor:
    """The tensor of a bath in NumPy, which is built once."""
    return _kept_tensor(Key(bath), sample, bond)


@lru_cache(KEPT_TENSORS)
@one_thread()
def _kept_tensor(key: Key, sample: Sample, bond: int) -> Tensor:
    horizon = sample.scales.horizon
    with np.errstate(all="ignore"):
        tensor = _projected(np, key.arrays, sample.pasts, sample.futures, bond, horizon)
        return stabilised(np, tensor, sample.levels, horizon)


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
    return stabilised(jnp, _projected(jnp, bath, pasts, futures, bond, horizon), levels, horizon)


def _projected(
    xp: Namespace,
    bath: JoinedBath,
    past_paths: Paths,
    future_paths: Paths,
    bond: int,
    horizon: Values,
) -> Tensor:
    """The tensor, without its spectrum."""
    pasts = pasts_of(xp, past_paths, bath)
    futures = futures_of(xp, future_paths, bath)
    entries = hankel(xp, futures, pasts)
    whole = real_form(entries)
    # The empty paths are kept exactly, which keeps the trace and makes ρ the first of the stack.
    rest = whole[1:, 1:] - whole[1:, :1] * whole[:1, 1:]
    left, right, is_kept = _leading_directions(xp, constant(xp, rest), bond - 1)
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
    # A direction that is lost in rounding stays in the stack, as zero.
    idle = xp.diag(xp.append(0, 1.0 - is_kept))
    insertions = xp.hstack([W @ real_form(entries * rate) @ V for rate in rates])
    solve = np.linalg.solve if xp is np else solve_linear
    free, mean, difference = xp.split(solve(W @ whole @ V + idle, insertions), 3, axis=1)
    return Tensor(free - idle / horizon, mean, difference, real_form(entries[0] * forces.T) @ V)


def _leading_directions(xp: Namespace, matrix: Values, count: int) -> tuple[Values, Values, Values]:
    """Rows that take the matrix to the identity from each side, and which are not zero."""
    factorise = np.linalg.svd if xp is np else svd
    is_finite = xp.isfinite(matrix).all()
    U, sizes, Vh = factorise(xp.where(is_finite, matrix, 0))
    rounding = np.finfo(float).eps if xp is np else epsilon()
    is_kept = sizes[:count, None] > min(_ABOVE_ROUNDING * rounding, 1e-4)
    # A memory is written in these directions, so their signs must not be left to LAPACK.
    signs = xp.where(Vh[:count] @ np.cos(np.arange(len(sizes)) ** 2.0) < 0, -1, 1)[:, None]
    weights = is_kept * signs / xp.sqrt(xp.where(is_kept, sizes[:count, None], 1))
    return weights * U.T[:count], weights * Vh[:count], is_kept[:, 0]
