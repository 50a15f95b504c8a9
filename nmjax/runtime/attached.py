"""A method that travels with a result through JAX, and is no part of the result's structure.

Users stack results, compare them leaf by leaf and carry them through loops. That needs equal tree
structures, whatever engine, fit or tolerance each run had. So an `Attached` has no leaves, and all
of them compare equal.

For that same reason `jit` reuses one trace for all of them, and inside it could show the method of
an earlier argument. So the method is dropped on its way into a compiled function, with a reason.
"""

import jax

from nmjax._jax.compiling import is_nested, is_staged
from nmjax._util.tracing import is_traced
from nmjax.methods.method import Method

_PASSED_IN = (
    "This result was an argument of a compiled function, which does not carry its `chosen`. Pass "
    "`result.chosen` itself, or close over it."
)
_HOLDS_TRACERS = (
    "The method of this run held traced values, so its `chosen` cannot leave the function that was "
    "traced. Take it from a call outside `jit`, `vmap` and `grad`."
)


@jax.tree_util.register_pytree_node_class
class Attached:
    """A method, or else the reason why it was lost."""

    def __init__(self, method: Method | str) -> None:
        self.held = method
        self._is_from_outside = not is_nested()

    @property
    def method(self) -> Method:
        if isinstance(self.held, str):
            raise ValueError(self.held)
        return self.held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Attached)

    def __hash__(self) -> int:
        return hash(Attached)

    def __repr__(self) -> str:
        return "Attached"

    def tree_flatten(self) -> tuple[tuple[()], "Attached"]:
        holds_tracers = not self._is_from_outside and is_traced(self.held)
        return (), Attached(_HOLDS_TRACERS) if holds_tracers else self

    @classmethod
    def tree_unflatten(cls, flattened: "Attached", _: tuple[()]) -> "Attached":
        if flattened._is_from_outside:
            return cls(_PASSED_IN) if is_staged() else flattened
        return cls(flattened.held)
