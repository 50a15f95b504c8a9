"""Steps that span many Bohr periods, and still solve the equation to its tolerance.

Within a step, Schrödinger's equation has solutions F_b(t) exp(−i∫λ_b) in which the vector F_b and
the frequency λ_b are both smooth: the superadiabatic states. They are found in the fixed eigenbasis
of the step's middle, so no eigenvector is followed or differentiated, and levels may be equal or
cross. Write ρ = F X F†. Then

    dX/dt = −z X + M(X),    z_ab = i(λ_a − λ_b*),

where M is the dissipator in that frame. X is split in two, X = S + exp(−∫z) σ. The smooth solution
S holds the populations, with the small coherences that they drag along. The rest are free
coherences, whose amplitudes σ are smooth as far as M is secular.

Nothing is dropped. Where one of F, λ, S and σ is not smooth, as at a narrow avoided crossing or
under a fast drive, its polynomial has a tail, and the steps shrink until they resolve the cause.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.factorisations import solve_linear
from nmjax._jax.products import product, times_matrix
from nmjax._util.precision import epsilon
from nmjax.integrate.levin import MOST_PASSES, Levin, integral, settled, tail
from nmjax.integrate.ode import Cascade, LinearODE, SolverOptions, State, Values
from nmjax.integrate.radau import interpolation, tableau
from nmjax.integrate.stepper import MIN_FACTOR, StepInterval, StepOutcome, Stepper
from nmjax.linalg.coordinates import to_coordinates
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import Stack, dagger, max_norm, plus_dagger, structureless
from nmjax.linalg.waves import complex_exp
from nmjax.methods.blocks import STATE, Block
from nmjax.methods.readout import SavedValues

# A share of rtol. Truncating an iteration errs at every step, and these errors add up.
_ITERATION_TOLERANCE = 0.03
# An oscillation whose polynomial errs by under this many times rtol is left in a smooth solution.
_NEGLIGIBLE_TAIL = 10
# The share of an integrand's tail that is left in its integral, if the nodes miss an oscillation.
_ALIASED = 0.125
# A derivative may err by this many times rtol in a step.
_LENIENCE = 100
# Aiming well under the most passes leaves room for the count to rise without a rejection.
_TARGET_PASSES = 22
# The usual bound on the growth of a step, and the usual safety factor (Hairer and Wanner, IV.8).
_MAX_FACTOR = 4.0
_SAFETY = 0.9


@dataclass(frozen=True, kw_only=True)
class AdiabaticBlock(Block):
    """The block of a state, whose `apply` is all of its equation but −i[H, ρ].

    Attributes:
        H: The Hamiltonian.
        vectors: Its eigenvectors.
        decay: About the complex rate at which `apply` damps each element in that basis.
    """

    H: Stack
    vectors: Stack
    decay: Stack


def sandwich(left: Stack, rho: Stack) -> Stack:
    """left ρ left†."""
    return product(product(left, rho), dagger(left))


def _carriers(phases: Complex[Array, "d times"]) -> Stack:
    """exp(−∫z), from each level's ∫λ."""
    each = complex_exp(-1j * phases)
    return each[:, None] * each.conj()


class _Motion(NamedTuple):
    """The smooth parts of ρ: F, ∫λ, S and σ."""

    frame: Stack
    phases: Complex[Array, "d times"]
    smooth: Stack
    amplitudes: Stack

    def states(self) -> Stack:
        inner = self.smooth + _carriers(self.phases) * self.amplitudes
        return plus_dagger(sandwich(self.frame, inner)) / 2


class _Dense(NamedTuple):
    """The outputs at the nodes. The states oscillate, so they come from their smooth parts."""

    values: SavedValues
    motion: _Motion

    def at(self, fractions: Float[Array, " points"]) -> SavedValues:
        weights = interpolation(fractions)
        values, motion = jax.tree.map(lambda y: times_matrix(y, weights), tuple(self))
        return values._replace(states=to_coordinates(motion.states()))


class _Judgement(NamedTuple):
    """The error of a solution in units of its tolerance, and the passes of its iteration."""

    error: Array
    passes: Array


class _Superadiabatic:
    """The frame of one step, in which time is counted in the step's length."""

    def __init__(
        self, block: AdiabaticBlock, length: Array, options: SolverOptions, is_replay: bool
    ) -> None:
        assert block.apply is not None
        nodes = len(tableau().nodes)
        tolerance = jnp.maximum(_ITERATION_TOLERANCE * options.rtol, 16 * epsilon())
        self._apply: Callable[[Stack], Stack] = block.apply
        self._length = length
        self._options = options
        self._settled = partial(settled, tolerance=tolerance, is_replay=is_replay)
        middle = min(nodes // 2, block.vectors.shape[-1] - 1)
        basis = stop_gradient(block.vectors[..., middle, None])
        h = length * sandwich(dagger(basis), block.H)
        self._find_frame(jnp.broadcast_to(h, (*h.shape[:2], nodes)), basis)
        self._z = 1j * (self._frequencies[:, None] - self._frequencies.conj())
        damped = self._z + length * block.decay[..., middle, None]
        self._damped = Levin.of(damped, _NEGLIGIBLE_TAIL * options.rtol)

    def _find_frame(self, h: Stack, basis: Stack) -> None:
        """Solve dW/dx = −i(hW − Wλ), where λ keeps the diagonal of W at one."""
        identity = jnp.eye(len(h), dtype=h.dtype)
        energies = jnp.diagonal(h).real.T
        bare = Levin.of(1j * (energies[:, None] - energies), _NEGLIGIBLE_TAIL * self._options.rtol)

        def improve(W: Stack) -> Stack:
            moved = product(h, W)
            forcing = bare.z * W - 1j * (moved - W * jnp.diagonal(moved).T)
            return bare.solve((1 - identity)[..., None] * forcing, identity)

        W, passes = self._settled(improve, jnp.broadcast_to(identity[..., None], h.shape))
        self._bare = bare
        self._frequencies = (h * W.swapaxes(0, 1)).sum(axis=1)
        self._frame = product(basis, W)
        self._inverse = jax.vmap(solve_linear, (-1, None), -1)(self._frame, identity)
        error = jnp.fmax(max_norm(tail(W)), _ALIASED * max_norm(tail(self._frequencies)))
        self.judgement = _Judgement(error / (self._options.atol + self._options.rtol), passes)

    def _dissipated(self, X: Stack) -> Stack:
        return self._length * sandwich(self._inverse, self._apply(sandwich(self._frame, X)))

    def evolved(self, rho: Matrix) -> tuple[_Motion, _Judgement]:
        """The motion from this state."""
        start = sandwich(self._inverse[..., :1], rho[..., None])
        phases = integral(self._frequencies)
        carriers = _carriers(phases)
        returns = _carriers(-phases)
        levin = self._damped

        def improve(parts: Stack) -> Stack:
            smooth, amplitudes, _ = parts
            changes = jax.vmap(self._dissipated)(jnp.stack([smooth, carriers * amplitudes]))
            smooth = levin.solve(changes[0] + (levin.z - self._z) * smooth, start[..., 0])
            slopes = returns * changes[1]
            return jnp.stack([smooth, start - smooth[..., :1] + integral(slopes), slopes])

        slow = jnp.broadcast_to(levin.is_slow[..., None] * start, carriers.shape)
        guess = jnp.stack([slow, start - slow, jnp.zeros_like(slow)])
        (smooth, amplitudes, slopes), passes = self._settled(improve, guess)
        error = jnp.fmax(max_norm(tail(smooth)), _ALIASED * max_norm(tail(slopes)))
        allowed = self._options.atol + self._options.rtol * max_norm(rho)
        return _Motion(self._frame, phases, smooth, amplitudes), _Judgement(error / allowed, passes)

    def evolved_with_probes(self, rho: Matrix) -> tuple[_Motion, _Judgement]:
        """The same, judged for its derivatives too, which hold what the solution itself lacks.

        They can have any coherence, and a change of H can join any two levels that cross.
        """
        probe = plus_dagger(structureless(rho)[..., None])[..., 0] / 2
        motions, (errors, passes) = jax.vmap(self.evolved)(jnp.stack([rho, probe]))
        joined = self._bare.solve(jnp.ones_like(self._z), jnp.zeros_like(rho))
        of_joining = abs(tail(joined)).max(axis=-1) / abs(joined).max(axis=-1)
        of_probes = jnp.fmax(errors[1], of_joining.max() / self._options.rtol)
        judgement = _Judgement(jnp.fmax(errors[0], of_probes / _LENIENCE), passes.max())
        return jax.tree.map(lambda x: x[0], motions), judgement


@dataclass(frozen=True)
class SuperadiabaticStepper(Stepper):
    """For a cascade of an `AdiabaticBlock`, and then of integrals."""

    @property
    def nodes(self) -> np.ndarray:
        return np.array([0.0, 1.0])

    def step(
        self,
        ode: Cascade,
        options: SolverOptions,
        state: State,
        segment: Int[Array, ""],
        interval: StepInterval,
        *,
        is_replay: bool = False,
        known_nodes: dict[str, Values] | None = None,
        with_substep: bool = False,
    ) -> StepOutcome:
        start, length, _ = interval
        nodes = tableau().nodes
        ends = {}
        motions = []
        judgements = []

        def of_state(block: AdiabaticBlock) -> Values:
            frame = _Superadiabatic(block, length, options, is_replay)
            evolved = frame.evolved_with_probes if with_substep else frame.evolved
            motion, judgement = evolved(state[STATE])
            motions.append(motion)
            judgements.extend([frame.judgement, judgement])
            return motion.states()

        def of_integral(before: Array, block: LinearODE) -> Values:
            assert block.is_quadrature and block.source is not None
            slopes = length * jnp.broadcast_to(block.source, (*before.shape, len(nodes)))
            y = before[..., None] + integral(slopes)
            if block.unit is not None:
                allowed = options.atol * block.unit + options.rtol * max_norm(y)
                error = _ALIASED * max_norm(tail(slopes)) / allowed
                judgements.append(_Judgement(error, jnp.zeros(())))
            return y

        def solve_block(name: str, block: LinearODE) -> Values:
            is_state = isinstance(block, AdiabaticBlock)
            y = of_state(block) if is_state else of_integral(state[name], block)
            ends[name] = jnp.stack([state[name], y[..., -1]], axis=-1)
            return y

        values = ode.right_hand_side(start + length * nodes, segment, solve_block)
        # `fmax` passes over NaN, so a member that has failed has no say.
        error = reduce(jnp.fmax, [x.error for x in judgements], 0.0)
        passes = reduce(jnp.maximum, [x.passes for x in judgements])
        is_bad = (error > 1) | (passes >= MOST_PASSES)
        factor = jnp.minimum(_SAFETY * error ** (-1 / len(nodes)), _TARGET_PASSES / passes)
        factor = jnp.clip(factor, MIN_FACTOR, jnp.where(is_bad, 0.7, _MAX_FACTOR))
        return StepOutcome(ends, _Dense(values._replace(states=None), *motions), is_bad, factor)
