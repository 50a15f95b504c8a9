"""How an equation presents itself to an integrator: as a cascade of linear equations.

Every master equation here is triangular. The bath's auxiliary operators obey linear equations
that do not involve the state, and the state obeys a linear equation built from them. So the whole
is not linear, but each block is once the blocks before it are known.

A `Cascade` does not return slopes. It describes one block as a `LinearODE`, hands that to
`solve_block` under a name, and gets the block's values back, from which it builds the next.
Whoever supplies `solve_block` decides what solving means: a collocation step over many times at
once, one evaluation of a Runge-Kutta stage, or the limit t → ∞.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from nmjax._jax.products import sum_of
from nmjax._util.fields import Plain
from nmjax._util.precision import is_double

Values = Inexact[Array, "*shape times"]
State = dict[str, Array]
"""The value of each block at one time, by name."""


class SpectralBounds(NamedTuple):
    """The fastest decay of a linear map, its highest frequency, and the highest that lasts."""

    decay: Float[Array, ""]
    frequency: Float[Array, ""]
    slow_frequency: Float[Array, ""]


@dataclass(frozen=True)
class LinearODE:
    """dy/dt = −diagonal y + apply(y) + blockwise(y) + source, with y(0) = initial.

    Attributes:
        initial: The value at the start. Everything else has one more axis, for the times.
        source: The part that does not depend on y.
        apply: A real-linear map that is not stiff.
        diagonal: Elementwise decay rates, constant in time, which may be complex and stiff.
        blockwise: A map like `apply`, which acts on each entry of the first axis by itself.
        is_tangent_only: Whether `blockwise` is zero in value, and matters for derivatives alone.
        unit: The size of y to which the absolute tolerance refers, or None for no error control.
        observed: A linear function of y that is all that the rest of the cascade reads. A solver
            may return it in place of y.
        gain: The largest entry that `apply` would have in an orthonormal basis, if y is in another.
        bounds: Gives bounds on the spectrum, which a polynomial in the generator needs.
    """

    initial: Array
    source: Values | None = None
    apply: Callable[[Values], Values] | None = None
    diagonal: Array | None = None
    blockwise: Callable[[Values], Values] | None = None
    is_tangent_only: bool = False
    unit: ArrayLike | None = 1.0
    observed: Callable[[Values], PyTree] | None = None
    bounds: Callable[[], SpectralBounds] | None = None
    gain: Float[Array, ""] | None = None

    @property
    def is_quadrature(self) -> bool:
        """Whether y is just the integral of `source`."""
        return self.apply is None and self.diagonal is None and self.blockwise is None

    def nonstiff_terms(self, y: Values, with_tangent_only: bool = False) -> list[Values]:
        """`apply` and `blockwise`."""
        terms = [] if self.apply is None else [self.apply(y)]
        if self.blockwise is not None and (with_tangent_only or not self.is_tangent_only):
            terms.append(self.blockwise(y))
        return terms

    def linear_part(self, y: Values, with_tangent_only: bool = True) -> Values:
        """dy/dt without the source."""
        terms = self.nonstiff_terms(y, with_tangent_only)
        if self.diagonal is not None:
            terms.append(-self.diagonal * y)
        return sum_of(terms) if terms else jnp.zeros_like(y)


# A solver of the methods' own may expect their subclass of `LinearODE`.
BlockSolver = Callable[[str, Any], Values]
"""Takes a block's name and equation, and returns its values with the times last."""


class Cascade(Plain):
    """Linear blocks on [0, edges[-1]], with coefficients that are smooth between the edges."""

    @property
    @abstractmethod
    def edges(self) -> Float[Array, " segments+1"]:
        """Sorted times from zero to the end, which may repeat."""

    @property
    @abstractmethod
    def first_step(self) -> Float[Array, ""]:
        """A step short enough to see the fastest transient."""

    @abstractmethod
    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The fastest oscillation that a derivative can have, even where the solution has none."""

    @abstractmethod
    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> PyTree:
        """Solve each block, and return smooth functions of the solutions, with the times last."""

    def observe(self, t: Float[Array, " times"], values: PyTree) -> PyTree:
        """What to keep at the output times `t`, of the `values` that `right_hand_side` returns."""
        return values

    def drive_samples(
        self, t: Float[Array, " times"], segment: Int[Array, ""] | None
    ) -> Array | None:
        """Coefficients that may have features narrower than a step, `(coefficients, times)`.

        No step passes over a feature that shows at an output time.
        """
        return None

    def smooth_signals(
        self, t: Float[Array, " times"], segment: Int[Array, ""] | None
    ) -> Array | None:
        """The coefficients that vary between the edges, `(coefficients, times)`."""
        return None

    @property
    def hermitian_blocks(self) -> tuple[str, ...]:
        """The complex blocks that are one Hermitian matrix, which half the numbers describe."""
        return ()

    def narrowed(self, is_used: PyTree[bool]) -> "Cascade":
        """A cascade of the same leaves, which may lack blocks that the used outputs do not need.

        It gives None in place of the outputs that it lacks.
        """
        return self

    def blocks(self) -> dict[str, LinearODE]:
        """The equation of each block at the start."""
        found = {}

        def note(name: str, block: LinearODE) -> Values:
            if name in found:
                raise ValueError(f"Two blocks of the equation are called {name!r}. Rename one.")
            found[name] = block
            return block.initial[..., None]

        self.right_hand_side(self.edges[:1], jnp.zeros((), jnp.int32), note)
        return found

    def initial(self, blocks: dict[str, LinearODE] | None = None) -> State:
        """The value of each block at the start. `blocks` spares tracing them again."""
        return {name: block.initial for name, block in (blocks or self.blocks()).items()}


class SolverOptions(eqx.Module):
    """The tolerances and limits of an integration, and its solver unless that is collocation.

    Attributes:
        solver: A `Faber` series, `Exponentials`, or one of diffrax's.
        keeps_final: Whether to return every block at the last time.
        is_stiff: Whether collocation inverts the whole matrix of each block that has an `apply`.
        exponentiates: Whether a constant Markov equation takes one matrix exponential in place of
            steps. None leaves that to its size.
        nodes: Those of a collocation step that is not implicit, if not the default number.
        follows_H: Whether a driven equation is solved in the interaction picture of all of H(t).
    """

    rtol: float | Array
    atol: float | Array
    max_step: float | Array
    max_steps: int = eqx.field(static=True)
    solver: Any = eqx.field(static=True, default=None)
    adjoint: Any = eqx.field(static=True, default=None)
    keeps_final: bool = eqx.field(static=True, default=False)
    is_stiff: bool = eqx.field(static=True, default=False)
    exponentiates: bool | None = eqx.field(static=True, default=None)
    nodes: int | None = eqx.field(static=True, default=None)
    follows_H: bool = eqx.field(static=True, default=False)


class Solution(NamedTuple):
    """What an integrator returns. The counts are floats, as a derivative rule needs.

    Attributes:
        outputs: What `Cascade.observe` keeps, with the times last.
        steps: The number of accepted steps.
        unfinished: One if the run ended early, and zero if not.
        final: With `SolverOptions.keeps_final`, every block at the last edge.
    """

    outputs: PyTree
    steps: Float[Array, ""]
    unfinished: Float[Array, ""]
    final: State | None = None


def stationary(block: LinearODE) -> Values:
    """The limit t → ∞ of a block with a constant source, whose linear part is its `diagonal`."""
    diagonal = block.diagonal
    if diagonal is None or block.apply is not None:
        raise ValueError(
            "A steady state needs each block of the memory to have a `decay` and no `apply`. "
            "Use `solve` to a long time."
        )

    def divide(_: Callable, y: Values) -> Values:
        return y / diagonal

    return jax.lax.custom_linear_solve(
        lambda y: -block.linear_part(y), block.source, divide, divide
    )


def default_tolerance() -> float:
    """`rtol` and `atol`, unless a method sets them."""
    return 5e-8 if is_double() else 1e-5
