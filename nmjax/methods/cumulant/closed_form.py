"""The cumulant equation of a constant H, with no steps."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nmjax._jax.barriers import merging_barriers
from nmjax._jax.derivatives import DerivativeRule, FirstOrderRule, jvp_of, vjp_of
from nmjax._util.device import choices, numbers_in_block
from nmjax._util.precision import epsilon, tiny
from nmjax._util.tracing import nan_unless
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.action import Recording, apply_exponential, apply_sparse_exponential
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Eigensystem, Rotation, centred, differences
from nmjax.linalg.structure import Structure
from nmjax.methods.cumulant import heat
from nmjax.methods.cumulant.equation import (
    CUMULANT,
    WEIGHTS,
    CumulantEquation,
    exported,
    free_state,
    restored,
)
from nmjax.methods.cumulant.generator import CumulantGenerator
from nmjax.methods.dissipator.sparse import sparse_dissipator
from nmjax.methods.frame import Frame
from nmjax.methods.readout import Final, RawSolution, SavedValues, carried, read
from nmjax.methods.second_order import FILTERED
from nmjax.problem.problem import Problem
from nmjax.problem.structure import ModelStructure

Args = tuple[Problem, Array, SolverOptions]
Outputs = tuple[SavedValues, Final | None]

# A matrix with a larger share of its entries filled is applied faster as a dense one.
_MOST_FILLED = 0.25
# A pair of elements shows in about this many entries of a sparse K.
_COPIES = 6


def sparse_elements(
    problem: Problem, structure: ModelStructure, lamb_shift: bool
) -> Structure | None:
    """The structure of the couplings, if H is diagonal and K is thereby sparse."""
    size = problem.dimension
    is_plain = not (problem.is_driven or problem.currents or problem.carries_memory)
    if not is_plain or size**2 <= choices().largest_squared or not structure.H.is_diagonal:
        return None
    elements = structure.on_baths | structure.all_jumps
    elements = elements | elements.transposed()
    # With m elements in a row of an operator, a row of K has up to about 4m² entries.
    if not elements.is_known or not 0 < 3 * elements.widest_row < size:
        return None
    slots = len(sparse_dissipator(elements, lamb_shift).columns)
    return elements if slots <= _MOST_FILLED * size**2 else None


def in_closed_form(
    problem: Problem,
    lamb_shift: bool,
    elements: Structure | None,
    elapsed: Float[Array, " times"],
    options: SolverOptions,
) -> RawSolution:
    """The solution. Only second derivatives are integrated, with `options`."""
    rule = _ClosedForm(lamb_shift, numbers_in_block(), elements)
    saved, final = rule((problem, elapsed, options))
    return RawSolution(saved, final=final)


@dataclass(frozen=True)
class _ClosedForm(DerivativeRule):
    """The residuals record each exponential, which spares the derivatives a second one."""

    lamb_shift: bool
    in_block: int
    elements: Structure | None

    def value(self, args: Args) -> Outputs:
        # A derivative in H or Q has other elements too, so only the value is sparse.
        return self._evaluated(args, elements=self.elements)[0]

    def forms(self, args: Args) -> Outputs | None:
        def saved(problem: Problem, ts: Array) -> SavedValues:
            frame = Frame(problem, ts[-1], keeps_basis=True)
            known = SavedValues()
            rho = jnp.zeros((*frame.h.shape, len(ts)), complex)
            if problem.currents:
                shape = len(carried(frame, rho)), len(problem.couplings), len(ts)
                known = SavedValues(currents=jnp.zeros(shape))
            return read(frame, ts, rho, known)

        return None if args[0].store_final else (jax.eval_shape(saved, *args[:2]), None)

    @merging_barriers()
    def record(self, args: Args) -> tuple[Outputs, Recording | None]:
        return self._evaluated(args)

    @merging_barriers()
    def _replayed(self, recording: Recording | None, args: Args) -> Outputs:
        """This repeats the work of `record`, which one program then does only once."""
        return self._evaluated(args, recording, is_differentiated=True)[0]

    def jvp(self, args: Args, perturbed: PyTree, residuals: PyTree, tangent: PyTree) -> Outputs:
        return jvp_of(partial(self._replayed, residuals), args, perturbed, tangent)

    def vjp(self, args: Args, perturbed: PyTree, residuals: PyTree, cotangent: Outputs) -> PyTree:
        return vjp_of(partial(self._replayed, residuals), args, perturbed, cotangent)

    def higher_order(self) -> DerivativeRule:
        # The closed form knows its first derivative at equal levels, but not its second.
        return FirstOrderRule(self._integrated, self._integrated)

    def _integrated(self, args: Args) -> Outputs:
        problem, elapsed, options = args
        raw = CumulantEquation(Frame(problem, elapsed[-1]), self.lamb_shift).solve(elapsed, options)
        return nan_unless(raw.unfinished == 0, (raw.saved, raw.final))

    def _evaluated(
        self,
        args: Args,
        recording: Recording | None = None,
        elements: Structure | None = None,
        is_differentiated: bool = False,
    ) -> tuple[Outputs, Recording | None]:
        problem, ts, _ = args
        end = jnp.maximum(jax.lax.stop_gradient(ts[-1]), tiny())
        H = centred(problem.H)  # pyright: ignore
        if elements is None:
            # Treating a gap as zero errs by gap × end, and resolving it by ε/(gap × end). Near
            # this resolution both stay under 1e-6.
            system = Eigensystem.of((H + H.conj().T) / 2, epsilon() ** 0.4 / end)
        else:
            system = Eigensystem(differences(jnp.diagonal(H).real), jnp.eye(len(H)) + 0j, 0 * H)
        frame = Frame(problem, ts[-1], system.vectors)
        start = problem.start
        memory = restored(frame, start.memory) if start is not None and start.has_memory else {}
        earlier = memory.get(FILTERED), memory.get(CUMULANT)
        terms = frame.at().terms
        has_heat = problem.currents or problem.store_final
        generator = CumulantGenerator(
            system, terms, end, self.lamb_shift, *earlier, has_heat, elements, is_differentiated
        )
        h = jnp.diag(frame.frozen_energies) + system.shift
        rho0 = free_state(frame)
        x = to_coordinates(rho0[..., None])[:, 0]

        quantities = carried(frame, h[..., None])

        def weights(shares: Array) -> heat.Weights:
            before = memory[WEIGHTS][..., None] if memory else 0
            return before + heat.weights_of(quantities, shares)

        def at(block: tuple[Array, Recording | None]) -> tuple[SavedValues, Recording | None]:
            t, recording = block
            K, shares = generator.at(t)
            state, recording = apply_exponential(K, x, recording)
            known = SavedValues()
            if problem.currents:
                slopes = generator.slopes(t)
                rates = heat.weights_of(quantities, slopes)
                mean = heat.mean_state(K, slopes.sum(0), x)
                known = SavedValues(currents=heat.currents(weights(shares), rates, *mean))
            return saved_at(t, state, known), recording

        def sparse_at(block: tuple[Array, None]) -> tuple[SavedValues, None]:
            assert elements is not None
            dissipator = sparse_dissipator(elements, self.lamb_shift)
            K = dissipator.of_pairs(generator.pairs_at(block[0]))
            return saved_at(block[0], apply_sparse_exponential(K, x), SavedValues()), None

        def saved_at(t: Array, state: Array, known: SavedValues) -> SavedValues:
            saved = read(frame, t, Rotation(h, t).backward(from_coordinates(state)), known)
            return jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), saved)

        size = generator.bohr.size
        numbers = size * (size * len(generator.pairs) + problem.exponents)
        block = max(self.in_block // (numbers if elements is None else _COPIES * numbers), 1)
        of_block = at if elements is None else sparse_at
        saved, recording = in_blocks(of_block, (ts, recording), block, heeds_ctrl_c=True)
        saved = jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), saved)
        final = None
        if problem.store_final:
            K, shares = generator.at(ts[-1:])
            evolve = Rotation(h, ts[-1:]).backward
            X = generator.filtered(ts[-1:], evolve)[..., 0]
            rho = evolve(from_coordinates(apply_exponential(K, x)[0]))
            final = Final.of(
                frame, rho, exported(frame, evolve, X, K[..., 0], weights(shares)[..., 0])
            )
        return (saved, final), recording
