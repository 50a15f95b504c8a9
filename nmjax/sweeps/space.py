"""The members of a sweep: which parameter values each one gets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.exponents import ExponentSum, is_sum, stacked_sums

ZIPPED_DIM = "point"

ValuesLike = NumbersLike | Sequence[OperatorLike | eqx.Module] | eqx.Module
"""A list or an array of numbers, operators or baths, or a batched bath."""
NamedValues = Mapping[str, ValuesLike]


@dataclass(frozen=True)
class Space:
    """A grid that is never laid out in memory. Members are numbered in C order."""

    parameters: dict[str, PyTree[np.ndarray]]
    dims: tuple[str, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def dim_of(self, name: str) -> str:
        """The axis along which the parameter `name` varies."""
        return name if name in self.dims else ZIPPED_DIM

    def members(self, numbers: int | np.ndarray) -> dict[str, PyTree[np.ndarray]]:
        """The parameters of one member, or of several along a leading axis."""
        position = dict(zip(self.dims, np.unravel_index(numbers, self.shape), strict=True))
        return {
            name: _take(values, position[self.dim_of(name)])
            for name, values in self.parameters.items()
        }


def make_space(grid: NamedValues | None, zipped: NamedValues | None) -> Space:
    """Check the user's `grid` and `zipped`, and copy their values to the host."""
    grid = _named_values(grid, "grid")
    zipped = _named_values(zipped, "zipped")
    if not grid and not zipped:
        raise ValueError('Nothing to sweep. Pass `grid` or `zipped`, as in grid={"T": [0.1, 1]}.')
    if both := sorted(grid.keys() & zipped.keys()):
        raise ValueError(f"{both} are in both `grid` and `zipped`. Give each parameter once.")
    lengths = {name: _length(values) for name, values in grid.items()}
    if zipped:
        if ZIPPED_DIM in grid:
            raise ValueError(
                f"`{ZIPPED_DIM}` names the axis of `zipped`. Rename that parameter of `grid`."
            )
        zipped_lengths = {name: _length(values) for name, values in zipped.items()}
        if len(set(zipped_lengths.values())) > 1:
            raise ValueError(
                f"The parameters in `zipped` need equal lengths, but have {zipped_lengths}. "
                "Use `grid` for all their combinations."
            )
        lengths[ZIPPED_DIM] = max(zipped_lengths.values())
    return Space(grid | zipped, tuple(lengths), tuple(lengths.values()))


def _take(values: PyTree[np.ndarray], position: np.intp | np.ndarray) -> PyTree[np.ndarray]:
    return jax.tree.map(lambda leaf: leaf[position], values)


def _length(values: PyTree[np.ndarray]) -> int:
    return len(jax.tree.leaves(values)[0])


def _named_values(given: object, argument: str) -> dict[str, PyTree[np.ndarray]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"`{argument}` must map parameter names to their values, as in "
            f'{argument}={{"T": [0.1, 1]}}, but got a {type(given).__name__}.'
        )
    return {name: _as_batch(values, name) for name, values in given.items()}


def _as_batch(values: PyTree, name: str) -> PyTree[np.ndarray]:
    """`values` as an array, or a pytree of arrays, with one entry a member on the first axis."""
    if is_traced(values):
        raise TypeError(
            f"The values of `{name}` are traced, but `sweep` cannot run under jit, vmap or grad. "
            "Use its `grad` argument, or call jax.vmap on the function."
        )
    if isinstance(values, ExponentSum):  # Its `c` and `nu` may broadcast, and end in the terms.
        c, nu = np.broadcast_arrays(values.c, values.nu)
        if c.ndim == 1:
            raise ValueError(f"`{name}` is a single bath. Pass a list of baths, or a batched one.")
        values = with_fields(values, c=c, nu=nu)
    if isinstance(values, Sequence) and not isinstance(values, str):
        values = _stack(values, name)
    batch = jax.tree.map(lambda leaf: _as_numbers(leaf, name), values)
    shapes = [leaf.shape for leaf in jax.tree.leaves(batch)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"`{name}` needs one or more values along a first axis, but has shape "
            f"{', '.join(map(str, shapes)) or None}. Fix a constant with functools.partial."
        )
    return batch


def _stack(entries: Sequence[PyTree], name: str) -> PyTree[np.ndarray]:
    try:
        if entries and isinstance(entries[0], eqx.Module | dict):
            return jax.tree.map(_stacked_nodes, *entries, is_leaf=is_sum)
        # `full` gives the matrix of a QuTiP Qobj.
        return np.array([entry.full() if hasattr(entry, "full") else entry for entry in entries])
    except ValueError as error:
        raise ValueError(
            f"The values of `{name}` differ in shape or kind, so one compiled program cannot "
            "serve them all. Run a sweep for each shape; for baths, fit the list of environments "
            "in one call."
        ) from error


def _stacked_nodes(*nodes: PyTree) -> PyTree[np.ndarray]:
    """Fits and exact sums differ as pytrees, so they are stacked whole."""
    if all(map(is_sum, nodes)):
        return stacked_sums(nodes)
    if any(map(is_sum, nodes)):
        raise ValueError("Sums of exponentials cannot be stacked with anything else.")
    return np.stack(nodes)


def _as_numbers(leaf: object, name: str) -> np.ndarray:
    array = np.array(leaf)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"The values of `{name}` must be a list or array of numbers, operators or baths, but "
            f"have type {array.dtype}. Loop in Python over choices such as the method."
        )
    return array
