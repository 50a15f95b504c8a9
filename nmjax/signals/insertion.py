"""An operator inserted into an extended state, which is the step that all correlations share.

Inserting σ → L σ R leaves a matrix that is not Hermitian, while the equations keep real
coordinates. So a state is held as σ = X + iY, with two Hermitian parts that evolve side by side. On
a Hermitian state, the map S and its mirror image S† : σ → R† σ L† give the parts (S + S†)/2 and
(S − S†)/2i. The method says what S does to its memory.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.products import matmul, sum_of
from nmjax._util.aliases import OperatorLike
from nmjax.integrate.ode import State
from nmjax.linalg.eigenbasis import Matrix
from nmjax.methods.blocks import STATE
from nmjax.methods.heom.parity import has_parity, parity_checks, system_parity
from nmjax.methods.method import Method
from nmjax.methods.readout import Final
from nmjax.problem.checks import Check, matrix_checks
from nmjax.problem.operators import as_operator
from nmjax.problem.problem import Problem, require_dimension

Sandwiches = tuple[tuple[Complex[Array, "*batch d d"], Complex[Array, "*batch d d"]], ...]
"""The pairs (L, R) of the map σ → Σ L σ R."""


class Inserted(NamedTuple):
    """An extended state that need not be Hermitian, in the user's basis.

    Attributes:
        parts: The state and the memory that is linear in it, with X and Y along a first axis.
        background: The memory that does not depend on the state.
        size: A factor that was taken out, so that tolerances are relative.
        sign: With leads, −1 after an odd number of fermionic operators.
    """

    parts: State
    background: State
    size: Float[Array, ""]
    sign: Float[Array, ""]

    @classmethod
    def of(cls, method: Method, final: Final) -> "Inserted":
        parts, background = split(method, final)
        parts = jax.tree.map(lambda x: jnp.stack([x, jnp.zeros_like(x)]), parts)
        return cls(parts, background, jnp.ones(()), jnp.ones(()))

    def sandwiched(
        self, method: Method, problem: Problem, sandwiches: Sandwiches, P: Matrix | None
    ) -> "Inserted":
        """The state after σ → Σ L σ R. `P` is what `fermionic_parity` gave."""
        sign = self.sign
        signs = [1] * len(sandwiches)
        if P is not None:
            # An odd operator from the right must also pass the fermion that a lead remembers.
            is_lead = [
                x == "LeadCoupling" for x, own in problem.bath_layout for _ in range(sum(own))
            ]
            signs = [
                jnp.where(np.array(is_lead, bool) & _is_odd(R, P), -1, 1) for _, R in sandwiches
            ]
            sandwiches, sign = _with_parity(sandwiches, P, sign)

        def image(pairs: Sequence[tuple[Matrix, Matrix]]) -> State:
            def of_part(part: State) -> State:
                blocks = part | self.background
                given = zip(pairs, signs, strict=True)
                each = [method.sandwiched(blocks, L, R, own) for (L, R), own in given]
                return jax.tree.map(lambda *terms: sum_of(list(terms)), *each)

            return jax.vmap(of_part)(self.parts)

        def joined(direct: Array, mirrored: Array) -> Array:
            real = (direct + mirrored) / 2
            imaginary = (direct - mirrored) / 2j
            return jnp.stack([real[0] - imaginary[1], imaginary[0] + real[1]])

        mirrored = [(R.conj().T, L.conj().T) for L, R in sandwiches]
        parts = jax.tree.map(joined, image(sandwiches), image(mirrored))
        size = abs(jax.lax.stop_gradient(parts[STATE])).max()
        # What is left of a cancellation must not be blown up, since the memory may not share it.
        least = 1e-6 * sum(abs(L).max() * abs(R).max() for L, R in sandwiches)
        size = jax.lax.stop_gradient(jnp.where(least > 0, jnp.maximum(size, least), 1))
        return Inserted(
            {k: x / size for k, x in parts.items()}, self.background, self.size * size, sign
        )

    def observable(self, A: Matrix, P: Matrix | None) -> Matrix:
        """What to take the expectation of in X + iY, for that of A in the state."""
        return self.size * (A if P is None else jnp.where(self.sign < 0, matmul(A, P), A))


def split(method: Method, final: Final) -> tuple[State, State]:
    """The blocks that are linear in the state, and the others."""
    linear = {k: x for k, x in final.memory.items() if k in method.linear_memory}
    background = {k: x for k, x in final.memory.items() if k not in linear}
    return {STATE: final.state} | linear, background


def fermionic_parity(method: Method, problem: Problem) -> Matrix | None:
    """The parity of a system with leads, unless the method's equation takes care of it."""
    return system_parity(problem) if problem.has_leads and not method._carries_parity else None


def _is_odd(operator: Matrix, P: Matrix) -> Array:
    return (matmul(P, matmul(operator, P)) * operator.conj()).real.sum() < 0


def _with_parity(sandwiches: Sandwiches, P: Matrix, sign: Array) -> tuple[Sandwiches, Array]:
    """The map for Pσ in place of σ, wherever σ is odd.

    The equations of second order are written for even states. On an odd one, each jump of a fermion
    has the other sign, and that is the equation which Pσ obeys.
    """
    found = []
    flips = jnp.array(False)
    for L, R in sandwiches:
        flips = _is_odd(L, P) ^ _is_odd(R, P)
        before = jnp.where(sign < 0, matmul(L, P), L)
        found.append((jnp.where((sign < 0) ^ flips, matmul(P, before), before), R))
    return tuple(found), jnp.where(flips, -sign, sign)


def as_inserted(
    value: OperatorLike | None, name: str, problem: Problem
) -> Complex[Array, "*batch d d"]:
    """An operator of a correlation, where None is the identity."""
    operator = as_operator(np.eye(problem.dimension) if value is None else value, name)
    require_dimension(operator, name, problem)
    return operator


def operator_checks(
    problem: Problem, named: list[tuple[str, Array]], P: Matrix | None
) -> list[Check]:
    checks = [check for name, x in named for check in matrix_checks(name, x, False)]
    if P is None:
        return checks
    message = "With leads, `{}` must keep the parity or flip it. Take its two parts in two calls."
    own = [Check(has_parity, (P, [], [], [x]), message.format(name)) for name, x in named]
    return checks + parity_checks(problem, P) + own
