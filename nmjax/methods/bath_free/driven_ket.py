"""A driven ket with dense operators, as collocation sees it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.products import matmul, sum_of
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, SolverOptions
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.matrices import structureless
from nmjax.methods.bath_free.readout import final_of_ket, of_kets
from nmjax.methods.frame import Frame, Scales, evaluate
from nmjax.methods.free_motion import FreeMotion, Parts, in_schrodinger_picture
from nmjax.methods.readout import RawSolution, SavedValues, asymmetry
from nmjax.methods.trajectory import DrivenCascade, with_integrals
from nmjax.problem.drives import Driven, Operator, map_matrices
from nmjax.problem.problem import Problem

# H is tested for being Hermitian between so many vectors with no structure.
_PROBES = 2


class DrivenKet(DrivenCascade):
    """dψ/dt = −iH(t)ψ, in the interaction picture of the mean of H.

    For a sum of controls no step forms H(t), which would cost more than the step itself.

    Attributes:
        probed: H between the `probes`.
    """

    frame: Frame
    scales: Scales
    free_motion: FreeMotion
    probes: Complex[Array, "d probes"]
    probed: Operator

    def __init__(self, problem: Problem, duration: Float[Array, ""]) -> None:
        self.frame = Frame(problem, duration)
        self.scales = Scales(self.frame)
        self.free_motion = FreeMotion(self.frame, self.scales)
        self.probes = structureless(jnp.zeros((problem.dimension, _PROBES), complex))
        self.probed = map_matrices(partial(into_basis, self.probes), self.frame.problem.H)

    @property
    def edges(self) -> Float[Array, " segments+1"]:
        return self.frame.edges

    @property
    def first_step(self) -> Float[Array, ""]:
        return jnp.fmin(6 / self.scales.frequency, self.edges[-1])

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.scales.frequency

    @property
    def operators(self) -> Iterable[Operator]:
        return self.frame.operators

    @property
    def _start(self) -> Complex[Array, "d 1"]:
        ket = self.frame.problem.ket
        assert ket is not None
        return matmul(self.frame.vectors.conj().T, ket[:, None])

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> SavedValues:
        now = self.frame.at(t, segment, self.scales)
        saved = SavedValues(kets=self.free_motion.solve(now, solve_block, self._start))
        probed = replace(now, operators=[evaluate(self.probed, t, segment, self.probes)])
        return with_integrals(saved, asymmetry(probed), self.scales.energy, solve_block)

    def _energy(self, t: Float[Array, " times"], kets: Complex[Array, "d times"]) -> Array:
        H = self.frame.operators[0]
        assert isinstance(H, Driven)
        if H.function is not None:
            return (kets.conj()[:, None] * self.frame.at(t).operators[0] * kets).sum((0, 1)).real

        def mean(matrix: Matrix) -> Complex[Array, " times"]:
            return (kets.conj() * matmul(matrix, kets)).sum(axis=0)

        terms = [
            mean(x) * signal.at(t, None) for x, signal in zip(H.controls, H.signals, strict=True)
        ]
        return sum_of(terms if H.constant is None else [*terms, mean(H.constant)]).real

    def _kets(self, t: Float[Array, " times"], parts: Parts) -> Complex[Array, "d times"]:
        return in_schrodinger_picture(parts, t, self.scales)[:, 0]

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        frame = self.frame
        saved, steps, unfinished, _ = integrate(self, elapsed, options)
        kets = self._kets(elapsed, saved.kets)
        ones = jnp.ones_like(elapsed)
        energy, power = jax.jvp(lambda t: self._energy(t, kets), (elapsed,), (ones,))
        first = self._energy(jnp.zeros(1), self._start)
        saved = saved._replace(energy=energy - first, power=power)
        kets = matmul(frame.vectors, kets)
        final = final_of_ket(frame.problem, kets[:, -1])
        return RawSolution(of_kets(frame.problem, kets, saved), steps, unfinished, final)
