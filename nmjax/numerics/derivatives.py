"""Custom derivatives that serve forward mode, reverse mode and any mixture of the two.

JAX cannot reverse a loop whose length depends on the data, and `jax.custom_vjp` rules out
forward mode. A `Rule` states both directions, and derivatives of higher order follow from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PyTree

from nmjax.numerics.primitives import Flat, batched_like, linear_map


def restrict(function: Callable, args: PyTree, moving: PyTree[bool]) -> tuple[Callable, PyTree]:
    """`function` as a function of the moving leaves of `args` alone, and those leaves."""
    active, fixed = eqx.partition(args, moving)
    return lambda active: function(eqx.combine(active, fixed)), active


def push_through(function: Callable, args: PyTree, moving: PyTree[bool], tangent: PyTree) -> PyTree:
    """The derivative of `function(args)` along a tangent of the moving leaves."""
    restricted, active = restrict(function, args, moving)
    return jax.jvp(restricted, (active,), (tangent,))[1]


def pull_through(
    function: Callable, args: PyTree, moving: PyTree[bool], cotangent: PyTree
) -> PyTree:
    """The transpose of `push_through`."""
    return jax.vjp(*restrict(function, args, moving))[1](cotangent)[0]


class Rule(ABC):
    """A function from a pytree to floating arrays, with both of its derivatives.

    `moving` marks the leaves of `args` that vary, and tangents hold None at the others.
    A rule closes over no traced value.
    """

    @abstractmethod
    def value(self, args: PyTree) -> PyTree:
        """The function itself."""

    def record(self, args: PyTree) -> tuple[PyTree, PyTree]:
        """The value, and a memo of whatever the derivatives need to know of its computation."""
        return self.value(args), None

    def push(self, args: PyTree, moving: PyTree[bool], memo: PyTree, tangent: PyTree) -> PyTree:
        """The Jacobian-vector product."""
        return push_through(self.value, args, moving, tangent)

    @abstractmethod
    def pull(self, args: PyTree, moving: PyTree[bool], memo: PyTree, cotangent: PyTree) -> PyTree:
        """The vector-Jacobian product."""

    def smooth(self) -> "Rule":
        """A rule whose `push` and `pull` may be differentiated in forward mode, the memo fixed."""
        return self

    def __call__(self, args: PyTree) -> PyTree:
        return _value(self, jax.tree.map(jnp.asarray, args))

    def with_memo(self, args: PyTree) -> tuple[PyTree, PyTree]:
        """A differentiable `record`."""
        return _record(self, jax.tree.map(jnp.asarray, args))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(rule: Rule, args: PyTree) -> PyTree:
    # JAX needs a value and its tangent to be batched alike, and `linear_map` batches all tangents.
    return batched_like(rule.value(args), args)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _record(rule: Rule, args: PyTree) -> tuple[PyTree, PyTree]:
    value, memo = rule.record(args)
    return batched_like(value, args), memo


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(rule: Rule, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
    (value, _), (tangent, _) = _record_jvp(rule, primals, tangents)
    return value, tangent


@partial(_record.defjvp, symbolic_zeros=True)
def _record_jvp(rule: Rule, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
    (args,), (tangent,) = primals, tangents
    moving = jax.tree.map(
        lambda x, dx: eqx.is_inexact_array(x) and not isinstance(dx, SymbolicZero), args, tangent
    )
    value, memo = _record(rule, args)
    constants, constant_tree = jax.tree.flatten((args, memo))
    vector, vector_tree = jax.tree.flatten(eqx.filter(tangent, moving))
    like, value_tree = jax.tree.flatten(value)

    def flat(derivative: Rule, tree: Any) -> Flat:
        def apply(constants: Any, vector: Any) -> list:
            args, memo = jax.tree.unflatten(constant_tree, constants)
            vector = jax.tree.unflatten(tree, vector)
            return jax.tree.leaves(derivative((args, jax.lax.stop_gradient(memo), vector)))

        return apply

    forward = flat(_Derivative(rule, moving, is_forward=True), vector_tree)
    backward = flat(_Derivative(rule, moving, is_forward=False), value_tree)
    pushed = jax.tree.unflatten(value_tree, linear_map(forward, backward, constants, vector, like))
    return (value, memo), (pushed, zero_from_primal(memo, symbolic_zeros=True))


@dataclass(frozen=True, eq=False)
class _Derivative(Rule):
    """The push or the pull of a rule, as a function of (args, memo, vector)."""

    rule: Rule
    moving: PyTree[bool]
    is_forward: bool

    def value(self, args: PyTree) -> PyTree:
        point, memo, vector = args
        apply = self.rule.push if self.is_forward else self.rule.pull
        return apply(point, self.moving, memo, vector)

    def smooth(self) -> Rule:
        return _Derivative(self.rule.smooth(), self.moving, self.is_forward)

    def push(self, args: PyTree, moving: PyTree[bool], memo: PyTree, tangent: PyTree) -> PyTree:
        return push_through(self.smooth().value, args, moving, tangent)

    def pull(self, args: PyTree, moving: PyTree[bool], memo: PyTree, cotangent: PyTree) -> PyTree:
        (point, memo, vector), rule = args, self.rule.smooth()
        direction, weight = (vector, cotangent) if self.is_forward else (cotangent, vector)
        # Second derivatives are symmetric, so pushing a pull stands in for pulling a push.
        for_point = push_through(
            lambda point: rule.pull(point, moving[0], memo, weight), point, self.moving, direction
        )
        transposed = _Derivative(rule, self.moving, not self.is_forward)
        for_vector = eqx.filter(transposed.value((point, memo, cotangent)), moving[2])
        return for_point, jax.tree.map(lambda _: None, memo), for_vector


@dataclass(frozen=True, eq=False)
class Shortcut(Rule):
    """`fast(args)`, whose derivatives hold to first order only; `general` gives the rest.

    The two must agree in their derivative in each argument, and not merely in the sum.
    """

    fast: Callable
    general: Callable

    def value(self, args: PyTree) -> PyTree:
        return self.fast(args)

    def pull(self, args: PyTree, moving: PyTree[bool], memo: PyTree, cotangent: PyTree) -> PyTree:
        return pull_through(self.fast, args, moving, cotangent)

    def smooth(self) -> Rule:
        return Shortcut(self.general, self.general)
