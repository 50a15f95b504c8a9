"""The annihilation operators of fermionic levels."""

import numpy as np
from jaxtyping import Float

from nmjax._util.arrays import as_count

# All the matrices of this many levels take 84 MB, and one level more takes over four times that.
_MOST_LEVELS = 10


def fermions(levels: int) -> Float[np.ndarray, "levels d d"]:
    """The annihilation operators c₀, c₁, … of some fermionic levels, as Jordan-Wigner matrices.

        {cᵢ, cⱼ†} = δᵢⱼ,    {cᵢ, cⱼ} = 0.

    A level with spin counts as two. The binary digits of a basis state's index are the occupations,
    with that of level 0 first, so the first state is the empty one. They are the matrices of
    QuTiP's `fdestroy`.

    Args:
        levels: How many, from 1 to 10.

    Returns:
        A real NumPy array `(levels, d, d)`, with d = 2^levels. So `c.mT` holds the creation
        operators, and `c.mT @ c` the occupations.

    Examples:
        >>> up, down = c = nm.fermions(2)
        >>> (c.mT @ c).sum(axis=0).diagonal().tolist()
        [0.0, 1.0, 1.0, 2.0]
        >>> bool((up @ down == -down @ up).all())
        True
    """
    levels = as_count(levels, "levels", 1, _MOST_LEVELS)
    size = 2**levels
    bits = size >> np.arange(1, levels + 1)
    is_full = np.arange(size) & bits[:, None] != 0
    passed = is_full.cumsum(axis=0) - is_full
    level, state = np.nonzero(is_full)
    operators = np.zeros((levels, size, size))
    operators[level, state - bits[level], state] = (-1.0) ** passed[level, state]
    return operators
