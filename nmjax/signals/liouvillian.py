"""The constant generator of all that is linear in the state, as a map of one real vector.

The vector holds the coordinates of the state first, and then the linear memory. The rest of the
memory is at rest, as it is in a steady state.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.products import matmul
from nmjax._util.fields import with_fields
from nmjax.integrate.flat import FlatLayout
from nmjax.integrate.ode import State, stationary
from nmjax.linalg.eigenbasis import Matrix, centred
from nmjax.linalg.matrices import max_norm, structureless
from nmjax.linalg.resolvent import Operator
from nmjax.methods.blocks import LARGEST_AS_MATRIX, STATE, Block, state_matrices
from nmjax.methods.coupling_terms import joined
from nmjax.methods.method import Method
from nmjax.problem.problem import Problem
from nmjax.signals.insertion import Inserted
from nmjax.solvers.continuation import starting_from


class Liouvillian:
    """The generator for extended states with the blocks of `like`."""

    def __init__(self, method: Method, problem: Problem, like: Inserted) -> None:
        self.like = like
        blocks = {name: x[0] for name, x in like.parts.items()} | like.background
        problem = starting_from(method, problem, blocks, store_final=False, currents=False)
        # The length of a run only sets the units of the blocks here.
        nu = abs(jax.lax.stop_gradient(joined(problem.baths, "nu")))
        frequency = jnp.maximum(max_norm(centred(problem.H)), nu.min() if nu.size else 0)  # pyright: ignore
        self.equation = method.equation(problem, 1 / jnp.where(frequency > 0, frequency, 1))
        self.now = self.equation.frame.at()
        self.blocks = {}
        self.at_rest = {}

        def note(name: str, block: Block) -> Array:
            self.blocks[name] = block
            if name in like.background:
                self.at_rest[name] = stationary(block)
            return self.at_rest.get(name, block.initial[..., None])

        self.equation.generator(self.now, note)
        self.names = [name for name in reversed(self.blocks) if name not in self.at_rest]
        self.layout = FlatLayout(
            {name: self.blocks[name].initial for name in self.names},
            units={
                name: unit for name in self.names if (unit := self.blocks[name].unit) is not None
            },
            hermitian=[STATE],
        )
        self.size = self.layout.size

    def apply(self, x: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """The slope of each column."""
        values = self.layout.unpack(x)
        slopes = {}

        def note(name: str, block: Block) -> Array:
            if name in values:
                slope = self.blocks[name].linear_part(values[name])
                slopes[name] = slope if block.source is None else slope + block.source
            return (self.at_rest | values)[name]

        # Only the sources need the equation again, and a single block has none.
        if len(self.names) > 1:
            self.equation.generator(self.now, note)
        else:
            note(self.names[0], self.blocks[self.names[0]])
        return self.layout.pack(slopes)

    def deflated(self, steady: Float[Array, " n"]) -> tuple[Operator, Float[Array, ""]]:
        """The generator with its zero mode made to decay, and its size.

        It is the same on every state with no trace, and can be inverted at zero frequency.
        """
        size = len(self.equation.frame.h)
        apply = self.apply
        if self.names == [STATE] and size <= LARGEST_AS_MATRIX:
            matrix = sum(state_matrices(self.blocks[STATE], size))

            def apply(x: Array) -> Array:
                return matmul(matrix, x)  # pyright: ignore

        probe = structureless(steady)[:, None] * (np.arange(self.size)[:, None] < size**2)
        scale = jnp.linalg.norm(jax.lax.stop_gradient(apply(probe))) / size
        scale = jnp.where(scale > 0, scale, 1)

        def deflated(x: Array) -> Array:
            trace = x[: size**2 : size + 1].sum(axis=0)
            return apply(x) - scale * jax.lax.stop_gradient(steady)[:, None] * trace

        return deflated, scale

    def blank(self, state: Inserted) -> Inserted:
        """`state`, with zeros for the blocks that only an insertion makes."""
        return state._replace(parts=jax.tree.map(jnp.zeros_like, self.like.parts) | state.parts)

    def vector(self, state: Inserted) -> Complex[Array, " n"]:
        """X + iY."""

        def real(part: State) -> Array:
            frame = self.equation.frame
            memory = part | state.background
            frame = with_fields(frame, problem=with_fields(frame.problem, rho0=memory.pop(STATE)))
            equation = with_fields(self.equation, frame=frame)
            values = {STATE: frame.rho0}
            values |= equation.restore_memory(self.now, self.blocks, memory) if memory else {}
            return self.layout.pack(values)

        return jax.lax.complex(*jax.vmap(real)(state.parts))

    def covector(self, A: Matrix) -> Complex[Array, " n"]:
        """What gives Tr[A σ], as its plain product with a vector."""
        A = self.equation.frame.into(A)
        return jnp.pad(((1 + 1j) * A.T + (1 - 1j) * A).ravel() / 2, (0, self.size - A.size))
