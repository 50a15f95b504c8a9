"""Names for the kinds of input that the public functions accept."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jaxtyping import ArrayLike


class QobjLike(Protocol):
    """A QuTiP `Qobj`, described so that QuTiP need not be imported."""

    def full(self) -> Any: ...


class SparseLike(Protocol):
    """A SciPy sparse matrix."""

    def toarray(self) -> Any: ...


NumbersLike = ArrayLike | Sequence[Any]
"""A number, a NumPy or JAX array, or a nested list of numbers."""

OperatorLike = NumbersLike | QobjLike | SparseLike
"""A square matrix `(..., d, d)`: an array, a nested list, a `Qobj` or a SciPy sparse matrix."""

StateLike = OperatorLike
"""A density matrix `(..., d, d)`, or a ket `(d,)` or `(..., d, 1)`, in any of those forms."""

TimeOperatorLike = OperatorLike | Callable[..., Any]
"""An operator, a function `t -> matrix`, or a list `[H0, [H1, pulse_or_function], ...]`."""

Unchecked = Any
"""What a user passed, before the function that takes it has checked and converted it."""
