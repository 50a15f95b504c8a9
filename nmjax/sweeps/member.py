"""The user's function, traced once into a program from flat inputs to flat outputs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax._jax.doubts import with_doubts
from nmjax._jax.programs import as_function
from nmjax._util.limits import memory_tally
from nmjax._util.tracing import failures_as_nan, is_traced
from nmjax.sweeps.derivatives import is_inexact, with_jacobians
from nmjax.sweeps.space import Space

_TRACING_ADVICE = (
    "`sweep` traces `fn` once for all members, so a swept parameter has no value inside it. Use "
    "jax.numpy and jnp.where in place of NumPy, QuTiP and `if`. Put an environment in a coupling "
    "as it is, and not through nm.fit."
)


class Member:
    """What is computed for one member.

    Attributes:
        program: From the leaves of the parameters to those of the value, then of the gradients.
            If there are `messages`, an array with a flag for each comes first.
        messages: The accuracy warnings that a member can get.
        inputs: The shape and type of each input of `program`.
        outputs: The same for each output but the flags.
        labels: A name for each output, for messages.
        numbers_needed: The most complex numbers that a solver's formula asked for.
        has_run_alone: Whether `run_alone` has been compiled.
    """

    def __init__(self, fn: Callable[..., Any], space: Space, grad: tuple[str, ...]) -> None:
        self._fn = fn
        self.space = space
        self.grad = grad
        self.has_run_alone = False
        self._static: PyTree = None
        leaves, self._parameter_structure = jax.tree.flatten_with_path(space.members(0))
        names = [path[0].key for path, _ in leaves]
        self.inputs = [
            jax.ShapeDtypeStruct(x.shape, jnp.result_type(float if name in grad else x.dtype))
            for name, (_, x) in zip(names, leaves, strict=True)
        ]
        with failures_as_nan(), memory_tally() as needs:
            self._trace()
            self.program, self.messages = with_doubts(self.program, shows_failures=True)
            if grad:
                self.program = with_jacobians(self.program, [names.index(name) for name in grad])
        self.numbers_needed = max((need.numbers for need in needs), default=0)
        without_flags = self.program.out_avals[1:] if self.messages else self.program.out_avals
        self.outputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in without_flags]  # pyright: ignore
        values = [
            (f"value{jax.tree_util.keystr(path)}", is_inexact(leaf))
            for path, leaf in jax.tree.leaves_with_path(self._value_shapes)
        ]
        self.labels = [label for label, _ in values] + [
            f"d({label})/d({name})" for name in grad for label, inexact in values if inexact
        ]

    def arguments(self, numbers: int | np.ndarray) -> list[np.ndarray]:
        """The inputs of `program` for one member, or for several along a leading axis."""
        leaves = jax.tree.leaves(self.space.members(numbers))
        return [np.asarray(x, like.dtype) for x, like in zip(leaves, self.inputs, strict=True)]

    def run_eagerly(self, number: int) -> list[np.ndarray]:
        """The leaves of one member's value, from a plain call that may raise."""
        arrays, _ = self._call(*map(jnp.asarray, self.arguments(number)))
        return [np.asarray(leaf) for leaf in jax.tree.leaves(arrays)]

    def run_alone(self, number: int) -> tuple[list[np.ndarray], tuple[str, ...]]:
        """One member's outputs, compiled, with NaN for a failure, and its accuracy warnings."""
        with failures_as_nan():
            outputs = jax.device_get(self.jitted(*self.arguments(number)))
        self.has_run_alone = True
        stacked, doubts = self.split_doubts([x[None] for x in outputs], number)
        return [x[0] for x in stacked], doubts.get(number, ())

    def split_doubts(
        self, stacked: list[np.ndarray], start: int
    ) -> tuple[list[np.ndarray], dict[int, tuple[str, ...]]]:
        """What `program` gave for the members from `start` on, as outputs and warnings."""
        if not self.messages:
            return stacked, {}
        flags, *outputs = stacked
        doubtful = np.flatnonzero(flags.any(axis=1)).tolist()
        return outputs, {start + k: tuple(compress(self.messages, flags[k])) for k in doubtful}

    @cached_property
    def jitted(self) -> jax.stages.Wrapped:
        """`program` as a jitted function."""
        return jax.jit(as_function(self.program))

    def unflatten(self, outputs: Sequence[np.ndarray]) -> tuple[PyTree, dict[str, PyTree]]:
        """The value and the gradients, in the structure that the user's function returns."""
        remaining = iter(outputs)

        def fill(shapes: PyTree) -> PyTree:
            return eqx.combine(jax.tree.map(lambda _: next(remaining), shapes), self._static)

        value = fill(self._value_shapes)
        return value, {name: fill(eqx.filter(self._value_shapes, is_inexact)) for name in self.grad}

    def _call(self, *inputs: Array) -> tuple[PyTree[Array], PyTree]:
        value = self._fn(**jax.tree.unflatten(self._parameter_structure, inputs))
        arrays, static = eqx.partition(value, eqx.is_array_like)
        return jax.tree.map(jnp.asarray, arrays), static

    def _trace(self) -> None:
        # A new function for every sweep, or JAX would reuse a trace whose globals have changed.
        def arrays_of(*inputs: Array) -> PyTree[Array]:
            arrays, self._static = self._call(*inputs)
            return arrays

        try:
            traced = jax.make_jaxpr(arrays_of, return_shape=True)(*self.inputs)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note(_TRACING_ADVICE)
            raise
        self.program, self._value_shapes = traced
        if is_traced(self.program.consts):
            raise TypeError(
                "`fn` closes over a traced value, but `sweep` cannot run under jit, vmap or grad. "
                "Make that value a parameter and name it in `grad`, or call jax.vmap on `fn`."
            )
        if hidden := [x for x in jax.tree.leaves(self._static) if not isinstance(x, str)]:
            raise TypeError(
                f"`fn` returned a {type(hidden[0]).__name__}, which cannot be stacked. Return "
                "arrays, or a dict, tuple, Result or other pytree of them."
            )
        if not any(map(is_inexact, jax.tree.leaves(self._value_shapes))):
            raise TypeError(
                "`fn` must return at least one floating-point array, since a failed member shows "
                "as NaN. Return the numbers, and compare or count them after the sweep."
            )
