"""The cumulant equation of a constant H, with no steps."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nmjax._jax.derivatives import DerivativeRule, FirstOrderRule, jvp_of, vjp_of
from nmjax._util.device import numbers_in_block
from nmjax._util.precision import epsilon
from nmjax._util.tracing import nan_unless
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.action import Recording, apply_exponential
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Eigensystem, Rotation, centred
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
from nmjax.methods.readout import Final, RawSolution, SavedValues, carried, read
from nmjax.methods.second_order import FILTERED
from nmjax.model.frame import Frame
from nmjax.model.problem import Problem

Args = tuple[Problem, Array, SolverOptions]
Outputs = tuple[SavedValues, Final | None]


def in_closed_form(
    problem: Problem, lamb_shift: bool, elapsed: Float[Array, " times"], options: SolverOptions
) -> RawSolution:
    """The solution. Only second derivatives are integrated, with `options`."""
    saved, final = _ClosedForm(lamb_shift, numbers_in_block())((problem, elapsed, options))
    return RawSolution(saved, final=final)


@dataclass(frozen=True)
class _ClosedForm(DerivativeRule):
    """The residuals record each exponential, which spares the derivatives a second one."""

    lamb_shift: bool
    in_block: int

    def value(self, args: Args) -> Outputs:
        return self.record(args)[0]

    def jvp(self, args: Args, perturbed: PyTree, residuals: PyTree, tangent: PyTree) -> Outputs:
        return jvp_of(lambda args: self.record(args, residuals)[0], args, perturbed, tangent)

    def vjp(self, args: Args, perturbed: PyTree, residuals: PyTree, cotangent: Outputs) -> PyTree:
        return vjp_of(lambda args: self.record(args, residuals)[0], args, perturbed, cotangent)

    def higher_order(self) -> DerivativeRule:
        # The closed form knows its first derivative at equal levels, but not its second.
        return FirstOrderRule(self._integrated, self._integrated)

    def _integrated(self, args: Args) -> Outputs:
        problem, elapsed, options = args
        raw = CumulantEquation(Frame(problem, elapsed[-1]), self.lamb_shift).solve(elapsed, options)
        return nan_unless(raw.unfinished == 0, (raw.saved, raw.final))

    def record(
        self, args: Args, recording: Recording | None = None
    ) -> tuple[Outputs, Recording | None]:
        problem, ts, _ = args
        end, H = jnp.maximum(jax.lax.stop_gradient(ts[-1]), 1e-30), centred(problem.H)  # pyright: ignore
        # Treating a gap as zero errs by gap × end, and resolving it by ε/(gap × end). Near this
        # resolution both stay under 1e-6.
        system = Eigensystem.of((H + H.conj().T) / 2, epsilon() ** 0.4 / end)
        frame = Frame(problem, ts[-1], system.vectors)
        start = problem.start
        memory = restored(frame, start.memory) if start is not None and start.has_memory else {}
        earlier = memory.get(FILTERED), memory.get(CUMULANT)
        terms, has_heat = frame.at().terms, problem.currents or problem.store_final
        generator = CumulantGenerator(system, terms, end, self.lamb_shift, *earlier, has_heat)
        h, rho0 = jnp.diag(frame.frozen_energies) + system.shift, free_state(frame)
        x = to_coordinates(rho0[..., None])[:, 0]

        quantities = carried(frame, h[..., None])

        def weights(shares: Array) -> heat.Weights:
            before = memory[WEIGHTS][..., None] if memory else 0
            return before + heat.weights_of(quantities, shares)

        def at(block: tuple[Array, Recording | None]) -> tuple[SavedValues, Recording | None]:
            (t, recording), (K, shares) = block, generator.at(block[0])
            state, recording = apply_exponential(K, x, recording)
            rho, known = from_coordinates(state), SavedValues()
            if problem.currents:
                slopes = generator.slopes(t)
                rates, mean = (
                    heat.weights_of(quantities, slopes),
                    heat.mean_state(K, slopes.sum(0), x),
                )
                known = SavedValues(currents=heat.currents(weights(shares), rates, *mean))
            saved = read(frame, t, Rotation(h, t).backward(rho), known)
            return jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), saved), recording

        size = problem.dimension**2
        block = max(self.in_block // (size * (size * len(generator.pairs) + problem.exponents)), 1)
        saved, recording = in_blocks(at, (ts, recording), block)
        saved, final = jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), saved), None
        if problem.store_final:
            (K, shares), evolve = generator.at(ts[-1:]), Rotation(h, ts[-1:]).backward
            X = generator.filtered(ts[-1:], evolve)[..., 0]
            rho = evolve(from_coordinates(apply_exponential(K, x)[0]))
            final = Final.of(
                frame, rho, exported(frame, evolve, X, K[..., 0], weights(shares)[..., 0])
            )
        return (saved, final), recording
