"""A user's function of time, traced into a pytree."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._jax.meshes import tracing_for_any_mesh
from nmjax._jax.programs import Program
from nmjax._util.arrays import as_array
from nmjax._util.precision import full_precision
from nmjax._util.tracing import failures_as_nan
from nmjax.baths.backend import Values
from nmjax.problem.batches import batch_shape
from nmjax.problem.pulses.base import Pulse, interceptor, prepared
from nmjax.problem.qutip_slips import qutip_arguments

_NOT_TRACEABLE = (
    "`{name}` must be a function of t that JAX can trace, but calling it failed with "
    "{kind}: {error}\nUse jax.numpy in place of numpy and math, jnp.where in place of `if`, and "
    "arrays (Qobj.full()) in place of Qobj; or write it as [H0, [H1, pulse], ...]."
)
_BATCH_INSIDE = (
    "`{name}` calls a pulse with the batch axes {batch}, but a function of t must give one value. "
    "Write the term as [H1, pulse], or use jax.vmap."
)


class TimeFunction(eqx.Module):
    """What the function closes over becomes leaves, so new values neither go stale nor recompile.

    Pulses that it evaluates at `t` itself keep their edges.
    """

    numbers: list[Values]
    program: Program = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, function: Callable, name: str) -> None:
        extra = qutip_arguments(function, name)

        def with_edges(t: Array, reference: Array) -> tuple[Array, Array]:
            """The value at `t` with each pulse on its piece at `reference`, and all their edges."""
            edges = [jnp.zeros(0)]

            def intercept(pulse: Pulse, time: ArrayLike) -> Array | None:
                if batch := batch_shape((pulse,)):
                    raise ValueError(_BATCH_INSIDE.format(name=name, batch=batch))
                # At another time, such as t − 1, the pulse's edges are not those of the function.
                if time is not t:
                    return None
                pulse = prepared(pulse)
                edges.append(pulse.edges)
                return pulse.piece(jnp.searchsorted(edges[-1], reference, side="right"), t)

            token = interceptor.set(intercept)
            try:
                value = function(t, *extra)
            except (TypeError, jax.errors.JAXIndexError) as error:
                reason = str(error).partition("\n")[0]
                message = _NOT_TRACEABLE.format(name=name, kind=type(error).__name__, error=reason)
                raise TypeError(message) from error
            finally:
                interceptor.reset(token)
            # A real coefficient stays real, since it then takes half the products.
            is_real_number = jnp.isscalar(value) and not jnp.iscomplexobj(value)
            value = as_array(value, f"{name}(t)", float if is_real_number else complex)
            return jnp.asarray(value), jnp.sort(jnp.concatenate(edges))

        time = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
        with failures_as_nan(), full_precision(), tracing_for_any_mesh():
            closed, (value, _) = jax.make_jaxpr(with_edges, return_shape=True)(time, time)
        self.program, numbers = Program.split(closed)
        # Copies, since the user may write into a NumPy array after the call.
        self.numbers = [x.copy() if isinstance(x, np.ndarray) else x for x in numbers]
        self.shape = value.shape

    @property
    def edges(self) -> Float[Array, " edges"]:
        _, edges = self.program(*self.numbers, jnp.zeros(()), jnp.zeros(()))
        return edges

    def near(self, reference: Array, t: Float[Array, " times"]) -> Complex[Array, "... times"]:
        """The values at `t`, with each pulse on the piece that holds at the time `reference`."""

        def value_at(time: Array) -> Array:
            value, _ = self.program(*self.numbers, time, reference)
            return value

        return jax.vmap(value_at, out_axes=-1)(t)
