"""The user's model and its Jacobian, as one compiled program that also reports its doubts."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nmjax._jax.doubts import with_doubts
from nmjax._jax.options import OPTIONS
from nmjax._jax.programs import as_function
from nmjax._util.precision import full_precision
from nmjax._util.tracing import failures_as_nan
from nmjax.control.parameters import Parameters, Vector

Point = Float[np.ndarray, " parameters"]


class Prediction(NamedTuple):
    """The model at one point.

    Attributes:
        output: What the model returned.
        values: Its leaves end to end, with the real parts of a complex one before the imaginary.
        jacobian: Their derivatives in the vector of parameters.
        doubts: The accuracy warnings of the solves in it.
    """

    output: PyTree
    values: Float[np.ndarray, " data"]
    jacobian: Float[np.ndarray, "data parameters"]
    doubts: list[str]


class CompiledModel:
    """It holds no data, so one program serves any number of fits.

    Attributes:
        form: The shape and the type of each array that the model returns.
    """

    def __init__(self, model: Callable[[PyTree], PyTree], space: Parameters) -> None:
        self._model = model
        self._space = space
        self._vector = jax.ShapeDtypeStruct(space.lower.shape, jnp.result_type(float))
        self._doubts: tuple[str, ...] = ()
        trace = jax.make_jaxpr(self._with_jacobian, return_shape=True)
        try:
            with failures_as_nan():
                self._program, shapes = trace(self._vector)
                # A model whose flags cannot be read still runs.
                with suppress(NotImplementedError):
                    self._program, self._doubts = with_doubts(self._program, shows_failures=True)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "`model` cannot be traced by JAX, so it has no Jacobian. On the parameters, use "
                "jax.numpy in place of numpy, math and float(), and jnp.where in place of `if`."
            ) from error
        self._structure = jax.tree.structure(shapes)
        self.form, _, _ = shapes

    def __call__(self, x: Point) -> Prediction:
        outputs = self._compiled(x.astype(self._vector.dtype))
        flags = np.asarray(outputs.pop(0)) if self._doubts else ()
        output, values, jacobian = self._structure.unflatten(outputs)
        doubts = list(compress(self._doubts, flags))
        return Prediction(output, np.asarray(values, float), np.asarray(jacobian, float), doubts)

    def explain_failure(self, x: Point) -> str:
        """Why the model or its Jacobian is not finite at `x`."""
        found = self(x)
        if np.isfinite(found.values).all():
            names = self._space.names_where(np.sum(~np.isfinite(found.jacobian), axis=0) > 0)
            return (
                f"its derivative in {names} is not finite. Look for sqrt, log, abs or a power at "
                "zero, also in the unused branch of a jnp.where."
            )
        try:
            # Outside the compiled program, the same code raises with the cause and the remedy.
            self._model(self._space.to_params(jnp.asarray(x)))
        except Exception as cause:
            return f"it raises {type(cause).__name__}: {cause}"
        return "it returns NaN or inf. Use `bounds` to keep the parameters where it is finite."

    @cached_property
    def _compiled(self) -> Callable[[Point], list[Array]]:
        with failures_as_nan():
            return jax.jit(as_function(self._program)).lower(self._vector).compile(OPTIONS)

    @full_precision()
    def _with_jacobian(self, x: Vector) -> tuple[PyTree, Array, Array]:
        def flat(x: Vector) -> tuple[Array, tuple[PyTree, Array]]:
            output = jax.tree.map(_as_numbers, self._model(self._space.to_params(x)))
            parts = []
            for leaf in jax.tree.leaves(output):
                parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
            if not parts:
                raise TypeError("`model` returned nothing. It must return what was measured.")
            values = jnp.concatenate([part.ravel() for part in parts], dtype=float)
            return values, (output, values)

        jacobian, (output, values) = jax.jacfwd(flat, has_aux=True)(x)
        return output, values, jacobian


def _as_numbers(leaf: object) -> Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float | complex):
        raise TypeError(f"`model` must return arrays, but returned a {type(leaf).__name__}.")
    return jnp.asarray(leaf)
