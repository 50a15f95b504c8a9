"""The dissipator as a sparse matrix, for operators with few elements."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import rows_of, sum_of
from nmjax._util.arrays import ranks_among_equals
from nmjax.linalg.series import SparseGenerators
from nmjax.linalg.structure import Structure


class SparseDissipator(NamedTuple):
    """Where each entry of the matrix lies, and the parts of the pairs whose sum it is.

    Attributes:
        columns: `(slots, d²)`. The first slot of each row is its diagonal.
        parts: `(summands, slots, d²)`, indices into the real parts and then the imaginary ones.
        weights: Their weights, with zero for none.
    """

    columns: np.ndarray
    parts: np.ndarray
    weights: np.ndarray

    def of_pairs(self, pairs: Complex[Array, "... times"]) -> SparseGenerators:
        """From A_e Λ_f at each time, for every two elements e and f."""
        flat = pairs.reshape(-1, pairs.shape[-1])
        flat = fusion_barrier(jnp.concatenate([flat.real, flat.imag]))
        summands = zip(self.parts, self.weights, strict=True)
        values = sum_of([weight[..., None] * rows_of(flat, part) for part, weight in summands])
        return SparseGenerators(fusion_barrier(values), jnp.asarray(self.columns))


@lru_cache(16)
def sparse_dissipator(elements: Structure, lamb_shift: bool) -> SparseDissipator:
    """For operators that vanish outside these elements. `matrix_from_pairs` has the formulas."""
    import scipy.sparse  # Slow to import.

    size = elements.size
    count = len(elements.places) ** 2
    n = size**2
    # Each pair is an element (p, q) of A and an element (r, s) of Λ.
    of_A, of_filtered = np.meshgrid(elements.places, elements.places, indexing="ij")
    p, q = np.divmod(of_A.ravel(), size)
    r, s = np.divmod(of_filtered.ravel(), size)
    pair = np.arange(count)
    level = np.arange(size)[:, None]
    # Each summand of M has its indices a, b, c, d, its pair, and the weights of Re and Im of that.
    in_loss = pair[q == r], p[q == r], s[q == r]
    losses = [(*in_loss, -1, -1)]
    if not lamb_shift:
        losses = [(*in_loss, -0.5, -0.5), (in_loss[0], in_loss[2], in_loss[1], -0.5, 0.5)]
    summands = [(r, q, s, p, pair, 1, 1)]
    summands += [(a, level, c, level, own, *weights) for own, a, c, *weights in losses]
    entries = []
    for a, b, c, d, own, real, imaginary in summands:
        ab = a * size + b
        ba = b * size + a
        cd = c * size + d
        dc = d * size + c
        entries += [(ab * n + cd, own, real), (ba * n + dc, own, real)]
        entries += [(ba * n + cd, count + own, -imaginary), (ab * n + dc, count + own, imaginary)]
    place, part, weight = np.hstack([np.reshape(np.broadcast_arrays(*x), (3, -1)) for x in entries])
    sums = scipy.sparse.coo_array((weight, (place.astype(int), part.astype(int))))
    sums.sum_duplicates()
    sums.eliminate_zeros()

    places, entry = np.unique(sums.row, return_inverse=True)
    row, column = np.divmod(places, n)
    slot = np.zeros(len(places), int)
    slot[row != column] = 1 + ranks_among_equals(row[row != column])
    summand = ranks_among_equals(entry)
    columns = np.tile(np.arange(n, dtype=np.int32), (slot.max() + 1, 1))
    columns[slot, row] = column
    parts = np.zeros((summand.max() + 1, *columns.shape), np.int32)
    weights = np.zeros(parts.shape)
    where = (summand, slot[entry], row[entry])
    parts[where] = sums.col
    weights[where] = sums.data
    return SparseDissipator(columns, parts, weights)
