"""The points that an optimisation starts from."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax._util.arrays import as_count
from nmjax.control.parameters import Parameters


def starting_points(
    space: Parameters, params: PyTree, starts: int | Sequence[PyTree], seed: int
) -> np.ndarray:
    """One row for `params`, and one for each further start, given or drawn at random."""
    first = space.starting_point(params, "`params`")
    if isinstance(starts, list | tuple):
        others = [space.starting_point(p, f"`starts[{k}]`") for k, p in enumerate(starts)]
    else:
        count = as_count(starts, "starts")
        rng = np.random.default_rng(seed)
        others = [_draw(space, first, rng) for _ in range(count - 1)]
    return np.stack([first, *others])


def _draw(space: Parameters, first: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform between two bounds, and otherwise normal about `first`, on the scale of its leaf."""
    sizes = np.asarray(space.leaf_sizes(jnp.asarray(first)))
    x = rng.normal(first, np.where(sizes > 0, sizes, 1))
    # A draw beyond a single bound is mirrored in it, since clipping would pile starts up there.
    x = np.where(x < space.lower, 2 * space.lower - x, x)
    x = np.where(x > space.upper, 2 * space.upper - x, x)
    boxed = np.isfinite(space.lower) & np.isfinite(space.upper)
    x[boxed] = rng.uniform(space.lower[boxed], space.upper[boxed])
    return x
