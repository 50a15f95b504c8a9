"""The entries of a traced array that vanish whatever the traced values are.

A model is mostly a sum of fixed matrices times traced numbers. A tracer remembers the operation
that made it, so its zeros can be followed back to those matrices. An operation or a kind of tracer
that is not known here may fill every entry. That costs speed, and never changes a result.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import ArrayLike, Bool

Mask = Bool[np.ndarray, "..."]
Node = Any
"""An array, a tracer of any kind, or a tangent that is known to be zero."""

# Python's own limit on recursion must stay far away.
_DEEPEST = 150


def may_be_nonzero(array: ArrayLike) -> Mask:
    """False where the array is zero in every member of a `vmap`, and has no derivative."""
    return _Search().mask(array, 0)


class _Search:
    """A walk back through the operations, which visits each tracer once."""

    def __init__(self) -> None:
        # A tracer is held beside its mask, so that no other can take its id.
        self._seen: dict[int, tuple[Node, Mask]] = {}

    def mask(self, node: Node, depth: int) -> Mask:
        if type(node).__name__ == "Zero":
            return np.zeros(node.aval.shape, bool)
        if not isinstance(node, jax.core.Tracer):
            return np.asarray(node) != 0
        if id(node) not in self._seen:
            found = self._of_tracer(node, depth + 1) if depth < _DEEPEST else None
            self._seen[id(node)] = node, _or_full(found, node.shape)
        return self._seen[id(node)][1]

    def _of_tracer(self, tracer: Node, depth: int) -> Mask | None:
        kind = type(tracer).__name__
        if kind in ("JVPTracer", "LinearizeTracer"):
            return self.mask(tracer.primal, depth) | self.mask(tracer.tangent, depth)
        if kind == "BatchTracer" and isinstance(tracer.batch_dim, int):
            return np.asarray(self.mask(tracer.val, depth).any(axis=tracer.batch_dim))
        if kind != "DynamicJaxprTracer":
            return None
        equation = getattr(tracer, "parent", None)
        if equation is None:
            constant = tracer.full_lower()
            return None if constant is tracer else self.mask(constant, depth)
        if not hasattr(equation, "in_tracers"):
            return None
        found = _of_equation(equation, lambda: [self.mask(x, depth) for x in equation.in_tracers])
        return found[equation.outvars.index(tracer.val)]


def _or_full(mask: Mask | None, shape: tuple[int, ...]) -> Mask:
    return np.broadcast_to(True if mask is None else mask, shape)


def _of_equation(equation: Any, inputs: Callable[[], list[Mask]]) -> list[Mask | None]:
    """The mask of each output. Those of the inputs are found only if they can tell anything."""
    name = equation.primitive.name
    if name == "jit":
        closed = equation.params["jaxpr"]
        if not closed.consts:
            return _of_program(closed.jaxpr, inputs())
    if name in _RULES:
        return [_RULES[name](*inputs(), **equation.params)]
    return [None] * len(equation.outvars)


def _of_program(program: Jaxpr, inputs: list[Mask]) -> list[Mask | None]:
    masks = dict(zip(program.invars, inputs, strict=True))

    def read(atom: Any) -> Mask:
        return np.asarray(atom.val) != 0 if isinstance(atom, Literal) else masks[atom]

    for equation in program.eqns:
        found = _of_equation(equation, lambda atoms=equation.invars: list(map(read, atoms)))
        for variable, mask in zip(equation.outvars, found, strict=True):
            masks[variable] = _or_full(mask, getattr(variable.aval, "shape", ()))
    return list(map(read, program.outvars))


def _first(x: Mask, *_: Mask, **__: Any) -> Mask:
    return x


def _any(*masks: Mask, **_: Any) -> Mask:
    return reduce(np.logical_or, masks)


def _broadcast(x: Mask, shape: tuple[int, ...], broadcast_dimensions: tuple, **_: Any) -> Mask:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _reshape(x: Mask, new_sizes: tuple[int, ...], dimensions: tuple | None, **_: Any) -> Mask:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _product(a: Mask, b: Mask, dimension_numbers: tuple, **_: Any) -> Mask:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    shared = dict(zip((*b_summed, *b_batch), (*a_summed, *a_batch), strict=True))
    a_axes = list(range(a.ndim))
    b_axes = [shared.get(axis, a.ndim + axis) for axis in range(b.ndim)]
    free = [axis for axis in a_axes + b_axes if axis not in shared.values()]
    return np.einsum(a, a_axes, b, b_axes, [*a_batch, *free])


_RULES: dict[str, Callable[..., Mask]] = {
    **dict.fromkeys(["neg", "conj", "real", "imag", "div", "copy", "convert_element_type"], _first),
    **dict.fromkeys(["add", "add_any", "sub", "complex"], _any),
    "mul": lambda a, b, **_: a & b,
    "select_n": lambda _which, *cases, **_: _any(*cases),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "reduce_sum": lambda x, axes, **_: x.any(axis=tuple(axes)),
    "concatenate": lambda *masks, dimension, **_: np.concatenate(masks, dimension),
    "stack": lambda *masks, axis, **_: np.stack(masks, axis),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "dot_general": _product,
}
