"""Process tensors as an equation: one block that holds the state and its memory."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax.integrate.ode import BlockSolver, SolverOptions, State
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Matrix
from nmjax.methods.blocks import Block, Preconditioner
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.process_tensor.generator import Generator, Readings, Structures
from nmjax.methods.process_tensor.groups import Group
from nmjax.methods.process_tensor.modes import ModalForm, Modes, entries_of
from nmjax.methods.process_tensor.preconditioner import preconditioner
from nmjax.methods.process_tensor.tensor import Tensor
from nmjax.methods.readout import RawSolution

BOND = "bond"
"""The memory: the matrices of the stack after ρ."""


class Compressed(Batchable):
    """The tensors of a problem. Their arrays have the batch axes of their baths.

    Attributes:
        arrays: Those of each `Tensor`, and then of any `Modes`, each of them flattened.
        shapes: The shapes of all these for one member.
        basis: With modes, the eigenvectors of Q.
        multiplicities: With modes, those of its eigenvalues.
        is_traced: Whether the baths may have derivatives.
    """

    arrays: list[Array] = batch_field(1)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    groups: tuple[Group, ...] = eqx.field(static=True)
    structures: Structures | None = eqx.field(static=True)
    basis: Matrix | None
    multiplicities: tuple[int, ...] = eqx.field(static=True)
    is_traced: bool = eqx.field(static=True)

    @property
    def _shaped(self) -> list[Array]:
        pairs = zip(self.arrays, self.shapes, strict=True)
        return [x.reshape(*x.shape[:-1], *shape) for x, shape in pairs]

    @property
    def tensors(self) -> list[Tensor]:
        arrays = iter(self._shaped)
        return [Tensor(*(next(arrays) for _ in Tensor._fields)) for _ in self.groups]

    @property
    def spectra(self) -> list[Array]:
        """The `spectrum` of each tensor, which is read with no reshaping."""
        size = len(Tensor._fields)
        return self.arrays[size - 1 :: size][: len(self.groups)]

    @property
    def modes(self) -> Modes:
        return Modes(*self._shaped[-len(Modes._fields) :])


class TensorEquation(Equation):
    """The equation of the tensors.

    Attributes:
        is_modal: Whether the block holds the amplitudes of the modes, and not real coordinates.
    """

    is_autonomous: ClassVar[bool] = True
    _solves_by_engine: ClassVar[bool] = True
    _exports_blocks: ClassVar[bool] = True

    compressed: Compressed
    is_modal: bool = eqx.field(static=True, default=False)

    def _generator(self, now: OperatorsAt) -> Generator:
        compressed = self.compressed
        return Generator(now, compressed.groups, compressed.tensors, compressed.structures)

    def _modal_form(self, generator: Generator) -> ModalForm:
        compressed = self.compressed
        return ModalForm(generator, compressed.modes, entries_of(compressed.multiplicities))

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        has_modes = self.compressed.basis is not None
        return Equation.solve(with_fields(self, is_modal=has_modes), elapsed, options)

    def is_exponentiated(self, options: SolverOptions) -> bool:
        return bool(options.exponentiates)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        generator = self._generator(now)
        state = to_coordinates(self.frame.rho0[..., None]).T
        start = jnp.pad(state, [(0, generator.size - 1), (0, 0)])
        if self.is_modal:
            form = self._modal_form(generator)
            readings = form.read(solve_block(BOND, form.block(start, self.compressed.is_traced)))
        else:
            block = Block(
                start,
                apply=generator.slope(now.H),
                observed=generator.read,
                bounds=generator.bounds,
                preconditioner=self._preconditioner,
            )
            found = solve_block(BOND, block)
            readings = found if isinstance(found, Readings) else generator.read(found)
        return from_coordinates(readings.state), lambda: generator.currents(readings)

    def _preconditioner(self) -> Preconditioner:
        frozen = jax.lax.stop_gradient(self)
        return preconditioner(frozen._generator(frozen.frame.at()))

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        x = state[BOND][..., None]
        if self.is_modal:
            x = self._modal_form(self._generator(now)).coordinates(x)
        return {BOND: self.frame.out_of(from_coordinates(x[1:]))[..., 0]}

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        stack = jnp.concatenate([self.frame.rho0[None], self.frame.into(memory[BOND])])
        x = to_coordinates(stack[..., None])
        if self.is_modal:
            x = self._modal_form(self._generator(now)).amplitudes(x)
        return {BOND: x[..., 0]}
