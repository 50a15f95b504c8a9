"""What a sweep returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, PyTree

from nmjax.sweeps.dataset import named_leaves, to_dataset
from nmjax.sweeps.space import Space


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
    """

    values: PyTree[np.ndarray]
    gradients: dict[str, PyTree[np.ndarray]]
    parameters: dict[str, PyTree[np.ndarray]]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    failures: dict[tuple[int, ...], str]
    chunk_size: int
    compile_seconds: float

    @property
    def failed(self) -> Bool[np.ndarray, "*shape"]:
        """Which members failed."""
        failed = np.zeros(self.shape, dtype=bool)
        for index in self.failures:
            failed[index] = True
        return failed

    def parameters_at(self, index: int | tuple[int, ...]) -> dict[str, Any]:
        """The keyword arguments that the function got for the member at `index`."""
        position = np.atleast_1d(index)
        shape = np.array(self.shape)
        if position.shape != shape.shape or np.any((position < -shape) | (position >= shape)):
            raise IndexError(f"`index` must point into the shape {self.shape}, but is {index}.")
        return self._space.members(int(np.ravel_multi_index(tuple(position % shape), self.shape)))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with the parameters as coordinates. Needs the `xarray` extra.

        A lone array is called `value`, and other arrays by their place in the pytree. The
        derivative of `x` by `T` is `dx_dT`. `failed` and `cause` mark the failures. The axes of
        a `Result` are `time`, `row`, `column`, `operator` and `coupling`.
        """
        causes = np.full(self.shape, "", dtype=object)
        for index, cause in self.failures.items():
            causes[index] = cause
        marks = {"failed": self.failed, "cause": causes}
        return to_dataset(self._space, self.values, self.gradients, marks)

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
        return "\n".join(lines)


def describe_failures(result: SweepResult) -> str:
    """How many members failed, with the parameters and the cause of the first."""
    index, cause = next(iter(result.failures.items()))
    numbers = "".join(
        f", {name}={value:g}"
        for name, value in result.parameters_at(index).items()
        if isinstance(value, np.number)
    )
    return (
        f"{len(result.failures)} of {np.prod(result.shape)} members failed; see `.failures`. "
        f"The first is at index {index}{numbers}. {cause}"
    )
