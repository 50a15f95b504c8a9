"""What a sweep returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, PyTree

from nmjax.sweeps.dataset import named_leaves, to_dataset
from nmjax.sweeps.space import Space

if TYPE_CHECKING:
    import xarray

# A message names this many members, and counts the rest.
_MOST_NAMED = 3


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult:
    """The values of a function over a sweep, as NumPy arrays with the sweep's axes first.

    Attributes:
        values: What the function returns, with `shape` in front of each array's own shape.
        gradients: For each name in `grad`, the derivative of `values` by that parameter. The
            axes of an array-valued parameter come last.
        parameters: The values of each parameter, as given.
        dims: The name of each axis: those of `grid` in order, then "point" for `zipped`.
        shape: The length of each axis.
        failures: The cause of each failure, by the index of the member.
        chunk_size: The number of members that a device computed together.
        compile_seconds: The time spent tracing and compiling.
        doubts: The accuracy warnings of each member that has any, by its index. Such a member
            keeps its values, and is not among the failures.

    Examples:
        >>> scan = nm.sweep(lambda x, y: x * y, {"x": [1.0, 2.0], "y": [3.0, 4.0]}, progress=False)
        >>> scan.values.tolist(), scan.dims
        ([[3.0, 4.0], [6.0, 8.0]], ('x', 'y'))
        >>> bool(scan.failed.any() or scan.doubtful.any())
        False
    """

    values: PyTree[np.ndarray]
    gradients: dict[str, PyTree[np.ndarray]]
    parameters: dict[str, PyTree[np.ndarray]]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    failures: dict[tuple[int, ...], str]
    chunk_size: int
    compile_seconds: float
    doubts: dict[tuple[int, ...], tuple[str, ...]] = field(default_factory=dict)

    @property
    def failed(self) -> Bool[np.ndarray, "*shape"]:
        """Which members failed."""
        return self._by_member(dict.fromkeys(self.failures, True), False, bool)

    @property
    def doubtful(self) -> Bool[np.ndarray, "*shape"]:
        """Which members have values that may be inaccurate. `doubts` says why."""
        return self._by_member(dict.fromkeys(self.doubts, True), False, bool)

    def parameters_at(self, index: int | tuple[int, ...]) -> dict[str, PyTree[np.ndarray]]:
        """The keyword arguments that the function got for one member.

        Args:
            index: The member's position along each axis, such as a key of `failures`.

        Returns:
            The value of each parameter, so that `fn(**arguments)` computes that member again.

        Raises:
            IndexError: `index` does not point into `shape`.

        Examples:
            >>> scan = nm.sweep(lambda x: x**2, {"x": [1.0, 2.0]}, progress=False)
            >>> float(scan.parameters_at(-1)["x"])
            2.0
        """
        position = np.atleast_1d(index)
        shape = np.array(self.shape)
        if position.shape != shape.shape or np.any((position < -shape) | (position >= shape)):
            raise IndexError(f"`index` must point into the shape {self.shape}, but is {index}.")
        number = np.ravel_multi_index(tuple(position % shape), self.shape)
        return self._space.members(int(number))

    def to_xarray(self) -> "xarray.Dataset":
        """An `xarray.Dataset` with the parameters as coordinates. Needs the `xarray` extra.

        A lone array is called `value`, and other arrays by their place in the pytree. The
        derivative of `x` by `T` is `dx_dT`. `failed` and `cause` mark the failures, and `doubtful`
        and `doubt` the accuracy warnings. The axes of a `Result` are `time`, `row`, `column`,
        `operator` and `coupling`.

        Returns:
            The dataset, in which each variable has the sweep's `dims` first.
        """
        doubts = {index: " ".join(messages) for index, messages in self.doubts.items()}
        marks = {
            "failed": self.failed,
            "cause": self._by_member(self.failures, "", object),
            "doubtful": self.doubtful,
            "doubt": self._by_member(doubts, "", object),
        }
        return to_dataset(self._space, self.values, self.gradients, marks)

    def _by_member(self, entries: dict, otherwise: object, dtype: type) -> np.ndarray:
        array = np.full(self.shape, otherwise, dtype)
        for index, entry in entries.items():
            array[index] = entry
        return array

    @property
    def _space(self) -> Space:
        return Space(self.parameters, self.dims, self.shape)

    def __repr__(self) -> str:
        axes = ", ".join(f"{dim}: {n}" for dim, n in zip(self.dims, self.shape, strict=True))
        lines = [f"SweepResult({axes})"]
        lines += [f"  {name}: {x.dtype}{list(x.shape)}" for name, x in named_leaves(self.values)]
        if self.gradients:
            lines.append(f"  gradients by {', '.join(self.gradients)}")
        if self.failures:
            lines.append(f"  {describe_failures(self)}")
        if self.doubts:
            lines.append(f"  {describe_doubts(self)}")
        return "\n".join(lines)


def describe_failures(result: SweepResult) -> str:
    """How many members failed, with the parameters and the cause of the first."""
    index, cause = next(iter(result.failures.items()))
    return (
        f"{len(result.failures)} of {np.prod(result.shape)} members failed; see `.failures`. "
        f"The first is at index {_name(result, index)}. {cause}"
    )


def describe_doubts(result: SweepResult) -> str:
    """How many members are in doubt, and for each reason the first few of them."""
    members: dict[str, list[tuple[int, ...]]] = {}
    for index, messages in result.doubts.items():
        for message in messages:
            members.setdefault(message, []).append(index)
    lines = [
        f"{len(result.doubts)} of {np.prod(result.shape)} members may be inaccurate; see "
        "`.doubtful` and `.doubts`."
    ]
    for message, indices in members.items():
        named = "; ".join(_name(result, index) for index in indices[:_MOST_NAMED])
        if len(indices) > _MOST_NAMED:
            named += f"; and {len(indices) - _MOST_NAMED} more"
        lines.append(f"At index {named}: {message}")
    return "\n    ".join(lines)


def _name(result: SweepResult, index: tuple[int, ...]) -> str:
    """A member's index, and those of its parameters that are single numbers."""
    parameters = result.parameters_at(index).items()
    numbers = [f"{name}={x:g}" for name, x in parameters if isinstance(x, np.number)]
    return ", ".join([str(index), *numbers])
