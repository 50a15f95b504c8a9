"""Custom derivatives that serve forward mode, reverse mode and any mixture of the two.

JAX cannot reverse a loop whose length depends on the data, and `jax.custom_vjp` rules out
forward mode. A `DerivativeRule` states both directions, and derivatives of higher order
follow from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, PyTree

from nmjax._jax.compiling import is_staged
from nmjax._jax.interrupts import stopped_by
from nmjax._jax.primitives import Flat, batched_like, deferred, linear_map
from nmjax._util.precision import full_precision
from nmjax._util.tracing import is_traced

# A JAX context, so that a function jitted earlier is traced again when it changes.
_expects_derivative = jax.make_user_context(False)


def expecting_derivative_in(tree: PyTree) -> AbstractContextManager[None]:
    """A context that tells code behind a `jit` whether a leaf of `tree` is being differentiated."""
    leaves = [x for x in jax.tree.leaves(tree) if is_traced(x)]
    if not leaves:
        return nullcontext()
    # JAX calls the rule of this empty function at once, if and only if a leaf has a tangent.
    has_tangent = False
    probe = jax.custom_jvp(lambda *_: ())

    @partial(probe.defjvp, symbolic_zeros=True)
    def note(_primals: tuple, _tangents: tuple) -> tuple[tuple, tuple]:
        nonlocal has_tangent
        has_tangent = True
        return (), ()

    # `vmap` hands on a NumPy array as it is, which JAX cannot stage as the argument of a rule.
    probe(*(map(jnp.copy, leaves) if is_staged() else leaves))
    return _expects_derivative(has_tangent)


def expects_derivative() -> bool:
    """A hint that a value which is being traced will give way to its derivative rule."""
    return _expects_derivative.value


def restrict(function: Callable, args: PyTree, perturbed: PyTree[bool]) -> tuple[Callable, PyTree]:
    """`function` as a function of the moving leaves of `args` alone, and those leaves."""
    active, fixed = eqx.partition(args, perturbed)
    return lambda active: function(eqx.combine(active, fixed)), active


def jvp_of(function: Callable, args: PyTree, perturbed: PyTree[bool], tangent: PyTree) -> PyTree:
    """The derivative of `function(args)` along a tangent of the moving leaves."""
    restricted, active = restrict(function, args, perturbed)
    return jax.jvp(restricted, (active,), (tangent,))[1]


def vjp_of(function: Callable, args: PyTree, perturbed: PyTree[bool], cotangent: PyTree) -> PyTree:
    """The transpose of `jvp_of`."""
    return jax.vjp(*restrict(function, args, perturbed))[1](cotangent)[0]


class DerivativeRule(ABC):
    """A function from a pytree to floating arrays, with both of its derivatives.

    `perturbed` marks the leaves of `args` that vary, and tangents hold None at the others.
    A rule closes over no traced value.
    """

    @abstractmethod
    def value(self, args: PyTree) -> PyTree:
        """The function itself."""

    def forms(self, args: PyTree) -> PyTree | None:
        """The shapes and types of the value, if they are much quicker to trace than it is."""
        return None

    def record(self, args: PyTree) -> tuple[PyTree, PyTree]:
        """The value, and the residuals: what the derivatives need to know of its computation."""
        return self.value(args), None

    def jvp(
        self, args: PyTree, perturbed: PyTree[bool], residuals: PyTree, tangent: PyTree
    ) -> PyTree:
        """The Jacobian-vector product."""
        return jvp_of(self.value, args, perturbed, tangent)

    @abstractmethod
    def vjp(
        self, args: PyTree, perturbed: PyTree[bool], residuals: PyTree, cotangent: PyTree
    ) -> PyTree:
        """The vector-Jacobian product."""

    def for_derivative(self, perturbed: PyTree[bool]) -> "DerivativeRule":
        """The rule to use once it is known which arguments vary."""
        return self

    def for_cotangent(self, is_used: PyTree[bool]) -> "DerivativeRule":
        """The rule whose `vjp` to use once it is known which outputs have a cotangent."""
        return self

    def higher_order(self) -> "DerivativeRule":
        """A rule whose `jvp` and `vjp` have forward derivatives, at fixed residuals."""
        return self

    def __call__(self, args: PyTree) -> PyTree:
        return _value(self, jax.tree.map(jnp.asarray, args))

    def with_residuals(self, args: PyTree) -> tuple[PyTree, PyTree]:
        """A differentiable `record`."""
        return _record(self, jax.tree.map(jnp.asarray, args))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision()
def _value(rule: DerivativeRule, args: PyTree) -> PyTree:
    if expects_derivative() and (like := rule.forms(args)) is not None:
        # `record` is about to take the place of this value, so tracing it would be in vain.
        return deferred(full_precision()(rule.value), like, args, keeps_derivative=True)
    # JAX needs a value and its tangent to be batched alike, and `linear_map` batches all tangents.
    return batched_like(rule.value(args), args)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision()
def _record(rule: DerivativeRule, args: PyTree) -> tuple[PyTree, PyTree]:
    # Without the hint, this shares JAX's traces with the derivative, which is traced later.
    # That is also why it must not close over a flag.
    with _expects_derivative(False), stopped_by(None):
        value, residuals = rule.record(args)
    return batched_like(value, args), residuals


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(
    rule: DerivativeRule, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[PyTree, PyTree]:
    (value, _), (tangent, _) = _record_jvp(rule, primals, tangents)
    return value, tangent


@partial(_record.defjvp, symbolic_zeros=True)
@full_precision()
def _record_jvp(
    rule: DerivativeRule, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[PyTree, PyTree]:
    (args,) = primals
    (tangent,) = tangents
    perturbed = jax.tree.map(
        lambda x, dx: eqx.is_inexact_array(x) and not isinstance(dx, SymbolicZero), args, tangent
    )
    rule = rule.for_derivative(perturbed)
    value, residuals = _record(rule, args)
    constants, constant_tree = jax.tree.flatten((args, residuals))
    vector, vector_tree = jax.tree.flatten(eqx.filter(tangent, perturbed))
    like, value_tree = jax.tree.flatten(value)

    def flat(derivative: DerivativeRule, tree: Any) -> Flat:
        def apply(constants: Sequence[Array], leaves: Sequence[Array]) -> list[Array]:
            args, residuals = jax.tree.unflatten(constant_tree, constants)
            vector = jax.tree.unflatten(tree, leaves)
            return jax.tree.leaves(derivative((args, jax.lax.stop_gradient(residuals), vector)))

        return apply

    def backward_from(is_used: list[bool]) -> Flat:
        narrowed = rule.for_cotangent(value_tree.unflatten(is_used))
        return flat(_Derivative(narrowed, perturbed, is_forward=False), value_tree)

    # The tangent is a linear map whose transpose is the rule's `vjp`. JAX picks the direction.
    forward = flat(_Derivative(rule, perturbed, is_forward=True), vector_tree)
    changed = value_tree.unflatten(
        linear_map(
            forward, backward_from([True] * len(like)), constants, vector, like, backward_from
        )
    )
    return (value, residuals), (changed, zero_from_primal(residuals, symbolic_zeros=True))


@dataclass(frozen=True, eq=False)
class _Derivative(DerivativeRule):
    """The JVP or the VJP of a rule, as a function of (args, residuals, vector)."""

    rule: DerivativeRule
    perturbed: PyTree[bool]
    is_forward: bool

    def value(self, args: PyTree) -> PyTree:
        point, residuals, vector = args
        apply = self.rule.jvp if self.is_forward else self.rule.vjp
        return apply(point, self.perturbed, residuals, vector)

    def higher_order(self) -> DerivativeRule:
        return _Derivative(self.rule.higher_order(), self.perturbed, self.is_forward)

    def jvp(
        self, args: PyTree, perturbed: PyTree[bool], residuals: PyTree, tangent: PyTree
    ) -> PyTree:
        return jvp_of(self.higher_order().value, args, perturbed, tangent)

    def vjp(
        self, args: PyTree, perturbed: PyTree[bool], residuals: PyTree, cotangent: PyTree
    ) -> PyTree:
        point, residuals, vector = args
        point_moves, _, vector_moves = perturbed
        rule = self.rule.higher_order()
        direction = vector if self.is_forward else cotangent
        weight = cotangent if self.is_forward else vector
        # Second derivatives are symmetric, so the JVP of a VJP stands in for the VJP of a JVP.
        for_point = jvp_of(
            lambda point: rule.vjp(point, point_moves, residuals, weight),
            point,
            self.perturbed,
            direction,
        )
        transposed = _Derivative(rule, self.perturbed, not self.is_forward)
        for_vector = eqx.filter(transposed.value((point, residuals, cotangent)), vector_moves)
        return for_point, jax.tree.map(lambda _: None, residuals), for_vector


@dataclass(frozen=True, eq=False)
class FirstOrderRule(DerivativeRule):
    """`fast(args)`, whose derivatives hold to first order only; `general` gives the rest.

    The two must agree in their derivative in each argument, and not merely in the sum.
    """

    fast: Callable
    general: Callable

    def value(self, args: PyTree) -> PyTree:
        return self.fast(args)

    def vjp(
        self, args: PyTree, perturbed: PyTree[bool], residuals: PyTree, cotangent: PyTree
    ) -> PyTree:
        return vjp_of(self.fast, args, perturbed, cotangent)

    def higher_order(self) -> DerivativeRule:
        return FirstOrderRule(self.general, self.general)


@jax.custom_jvp
def is_differentiated(x: Array) -> Array:
    """One where a derivative of any order is taken in `x`, and otherwise zero.

    It may choose between two ways to the same value, of which only the slower has that derivative.
    """
    return jnp.zeros(())


@partial(is_differentiated.defjvp, symbolic_zeros=True)
def _is_differentiated_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    (tangent,) = tangents
    value = is_differentiated(*primals) if isinstance(tangent, SymbolicZero) else jnp.ones(())
    return value, zero_from_primal(value, symbolic_zeros=True)
