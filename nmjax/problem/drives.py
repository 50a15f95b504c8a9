"""Operators that depend on time: a callable, or a constant part plus controls."""

from collections.abc import Callable
from numbers import Number
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from nmjax._jax.products import sum_of
from nmjax._util.arrays import is_qobj
from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax.linalg.sparse import SparseMatrix
from nmjax.problem.functions import TimeFunction
from nmjax.problem.operators import as_dense, as_operator, sparse_stack
from nmjax.problem.pulses import PiecewiseConstant, Pulse
from nmjax.problem.pulses.arguments import as_amplitudes
from nmjax.problem.pulses.base import has_ordered_edges, has_values_of
from nmjax.problem.pulses.sampled import UntimedSamples
from nmjax.problem.qutip_coefficients import (
    from_coefficient,
    is_coefficient,
    is_qobjevo,
    terms_of_qobjevo,
)

Signal = Pulse | TimeFunction
Matrix = Any
"""A constant operator: a NumPy or JAX array `(..., d, d)`, or a `SparseMatrix`."""
DriveLike = Any
"""What a user passed as a `TimeOperatorLike`, or a part of that, before it is checked."""

# This many take no longer to run than a bisection, which is a loop to compile.
_MOST_COMPARISONS = 2**16


class Driven(Batchable):
    """constant + Σ signal(t) × control + function(t).

    The signals and the function are each a `Signal`, and inside a run a `Scheduled`.
    """

    constant: Complex[Array, "*batch d d"] | None = batch_field(2)
    controls: tuple[Complex[Array, "*batch d d"], ...] = batch_field(2)
    signals: tuple[PyTree, ...]
    function: PyTree


Operator = Complex[Array, "*batch d d"] | Driven


def as_drive(value: DriveLike, name: str) -> Operator:
    """A matrix as it is, and a callable or QuTiP's list form as `Driven`."""
    if isinstance(value, Driven):
        return value
    value = _without_qobjevo(value, name)
    if callable(value) and not is_qobj(value):
        function = TimeFunction(value, name)
        if len(function.shape) != 2 or function.shape[0] != function.shape[1]:
            raise ValueError(
                f"`{name}(t)` must return one square matrix, but its shape is {function.shape}. "
                "For a batch, use jax.vmap or the form [H0, [H1, pulse], ...]."
            )
        return Driven(constant=None, controls=(), signals=(), function=function)
    if _is_control(value):
        value = [value]
    if not isinstance(value, list | tuple) or not any(map(_is_control, value)):
        # As in QuTiP, a list of `Qobj` is their sum. A list of arrays is a batch.
        if isinstance(value, list) and value and all(map(is_qobj, value)):
            value = sum_of(value)
        return as_operator(value, name, may_be_sparse=True)
    constants = []
    controls = []
    signals = []
    for index, term in enumerate(value):
        if _is_control(term):
            controls.append(as_operator(term[0], f"{name}[{index}][0]", may_be_sparse=True))
            signals.append(_as_signal(term[1], f"{name}[{index}][1]"))
        else:
            constants.append(as_operator(term, f"{name}[{index}]", may_be_sparse=True))
    shapes = {matrix.shape[-2:] for matrix in constants + controls}
    if len(shapes) > 1:
        raise ValueError(f"The terms of `{name}` must have one shape, but got {sorted(shapes)}.")
    return Driven(total(constants, name), tuple(controls), tuple(signals), function=None)


def _without_qobjevo(value: DriveLike, name: str) -> DriveLike:
    """A `QobjEvo`, or a list with some among its terms, as one list form."""
    terms = value if isinstance(value, list | tuple) else [value]
    if not any(map(is_qobjevo, terms)):
        return value
    return [x for own in terms for x in (terms_of_qobjevo(own, name) if is_qobjevo(own) else [own])]


def total(parts: list[Matrix], name: str) -> Matrix | None:
    """The sum of matrices, which stays sparse if all of them are."""
    if len(parts) > 1 and all(isinstance(part, SparseMatrix) for part in parts):
        stack = sparse_stack(parts)
        return with_fields(stack, values=stack.values.sum(axis=0), is_stack=False)
    parts = [as_dense(part, name) for part in parts] if len(parts) > 1 else parts
    return sum_of(parts) if parts else None


def _is_control(term: DriveLike) -> bool:
    """Whether this is a pair [operator, coefficient], and not a matrix or a list of terms."""
    if not isinstance(term, list | tuple) or len(term) != 2:
        return False
    operator, coefficient = term
    if isinstance(coefficient, str) or (callable(coefficient) and not is_qobj(coefficient)):
        return True
    is_matrix = is_qobj(operator) or getattr(operator, "ndim", 0) >= 2
    return is_matrix and _may_be_samples(coefficient)


def _may_be_samples(value: DriveLike) -> bool:
    """Whether this is an array or a flat list that cannot be an operator."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(x, Number) for x in value)
    if is_qobj(value) or not hasattr(value, "ndim"):
        return False
    return value.ndim < 2 or value.shape[-1] != value.shape[-2]


def _as_signal(value: DriveLike, name: str) -> Signal:
    if is_coefficient(value):
        value = from_coefficient(value, name)
    if isinstance(value, Pulse):
        return value
    if isinstance(value, str):
        raise TypeError(
            f"`{name}` must be a pulse or a function of t, or else an array of samples, but got "
            f"{value!r:.60}. Write a string as a function with jax.numpy."
        )
    if not callable(value):
        return UntimedSamples(as_amplitudes(value, name, is_sequence=True), name)
    function = TimeFunction(value, name)
    if function.shape:
        raise ValueError(f"`{name}` must return one number, but its shape is {function.shape}.")
    return function


def dimension(operator: Operator) -> int:
    if not isinstance(operator, Driven):
        return operator.shape[-1]
    part = operator.controls[0] if operator.controls else operator.function
    return part.shape[-1]


def matrices(operator: Operator) -> list[Array]:
    """The constant matrices that an operator is made of."""
    if not isinstance(operator, Driven):
        return [operator]
    if operator.constant is None:
        return list(operator.controls)
    return [operator.constant, *operator.controls]


def with_matrices(operator: Operator, new: list[Matrix]) -> Operator:
    """The same operator with other `matrices`."""
    if not isinstance(operator, Driven):
        return new[0]
    if operator.constant is None:
        return Driven(None, tuple(new), operator.signals, operator.function)
    constant, *controls = new
    return Driven(constant, tuple(controls), operator.signals, operator.function)


def map_matrices(function: Callable[[Matrix], Matrix], operator: Operator) -> Operator:
    return with_matrices(operator, [function(matrix) for matrix in matrices(operator)])


class Scheduled(eqx.Module):
    """A signal on the clock of a run, which starts from zero at the user's time `t0`.

    Attributes:
        edges: The signal's edges on that clock.
        passed: How many of them lie before each segment of the run.
    """

    signal: Signal
    t0: Float[Array, ""]
    edges: Float[Array, " edges"]
    passed: Int[Array, " segments"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return () if isinstance(self.signal, Pulse) else self.signal.shape

    def at(self, t: Float[Array, " times"], segment: Int[Array, ""] | None) -> Array:
        """Values with the times last: within one segment, or else wherever `t` falls."""
        if segment is not None:
            return self._piece(self.passed[segment], t)
        if not len(self.edges):
            return self._piece(self.passed[0], t)
        if len(self.edges) * len(t) <= _MOST_COMPARISONS:
            pieces = jnp.sum(self.edges[:, None] <= t, axis=0, dtype=jnp.int32)
        else:
            pieces = jnp.searchsorted(self.edges, t, side="right")
        return jax.vmap(lambda i, t: self._piece(i, t[None])[..., 0], out_axes=-1)(pieces, t)

    def _piece(self, index: Array, t: Array) -> Array:
        if isinstance(self.signal, Pulse):
            return jnp.broadcast_to(self.signal.piece(index, self.t0 + t), t.shape)
        # A function finds the piece of each pulse in it from a time. The middle between two edges
        # is safe from rounding, and each is halved first so that their sum cannot overflow.
        last_passed = jnp.append(-jnp.inf, jax.lax.stop_gradient(self.edges))[index]
        next_edge = jnp.append(jax.lax.stop_gradient(self.edges), jnp.finfo(t.dtype).max)[index]
        return self.signal.near(self.t0 + (last_passed / 2 + next_edge / 2), self.t0 + t)


def is_signal(node: object) -> bool:
    return isinstance(node, Signal)


def is_stepwise(signal: object) -> TypeGuard[PiecewiseConstant]:
    """Whether a signal is constant between its edges, with the values that its fields state.

    That holds for `PiecewiseConstant`, and for a subclass that computes both as its base does.
    """
    return has_values_of(PiecewiseConstant, signal)


def schedule(
    tree: PyTree, t0: Float[Array, ""], end: Float[Array, ""]
) -> tuple[PyTree, Float[Array, " segments+1"]]:
    """Replace each signal by its `Scheduled`, and give the edges of all, from zero to `end`."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_signal)
    # Each signal is known by its place among the nodes, and each edge by the signal that owns it.
    edges_of = {place: node.edges - t0 for place, node in enumerate(nodes) if is_signal(node)}
    edges = jnp.concatenate([jnp.zeros(0), *edges_of.values()])
    owners = np.array([place for place, own in edges_of.items() for _ in range(len(own))], np.int32)
    # A sort takes long to compile, and a lone pulse that declares its order needs none.
    if len(edges_of) == 1 and has_ordered_edges(nodes[min(edges_of)]):
        passed = {place: jnp.arange(len(edges) + 1) for place in edges_of}
    else:
        order = jnp.argsort(edges, stable=True)
        edges = edges[order]
        owners = jnp.asarray(owners)[order]
        passed = {place: jnp.cumsum(jnp.append(False, owners == place)) for place in edges_of}
    for place in edges_of:
        nodes[place] = Scheduled(nodes[place], t0, edges_of[place], passed[place])
    return jax.tree.unflatten(structure, nodes), _within_run(edges, end)


def _within_run(edges: Float[Array, " edges"], end: Float[Array, ""]) -> Float[Array, " edges+2"]:
    # Edges outside the run move to its ends, where their segments have no length. jnp.clip would
    # halve the derivative of an edge that lies exactly on an end.
    inner = jnp.where(edges < end, edges, end)
    return jnp.concatenate([jnp.zeros(1), jnp.where(inner < 0, 0, inner), end[None]])


def ending_at(edges: Float[Array, " segments+1"], end: Array) -> Float[Array, " segments+1"]:
    """The edges of a schedule, for a run that ends sooner."""
    return _within_run(edges[1:-1], end)
