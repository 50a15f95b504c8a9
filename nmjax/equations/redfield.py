"""The Redfield equation, with its memory: the time-convolutionless equation of second order."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from nmjax.equations.channels import Channels
from nmjax.equations.evolution import Dissipators, Evolution, Scales
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.limits import require_memory
from nmjax.equations.method import Method, Superoperators
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Trajectory
from nmjax.numerics.matrices import Stack, commutator, dagger, plus_dagger
from nmjax.numerics.ode import Tier, Track, stationary
from nmjax.numerics.primitives import stored
from nmjax.numerics.products import product, total
from nmjax.numerics.superoperators import (
    dissipator_of,
    from_coordinates,
    matrix_of,
    pairs_of,
    to_coordinates,
)

# Up to this dimension, a real d² by d² matrix is the cheapest form of the generator.
_LARGEST_AS_MATRIX = 2


class Redfield(Method):
    """dρ/dt = −i[H, ρ] − ([Q, Λ(t) ρ] + h.c.), with Λ(t) = ∫₀^t C(s) Q(−s) ds.

    Second order in the coupling, with no Markov or secular approximation, for any H(t). A step
    costs d³. States can lose positivity: see `Result.min_eigenvalue`.

    Attributes:
        lamb_shift: Whether to keep −i[H_LS, ρ], with H_LS = (QΛ − Λ†Q)/2i.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> plus = np.full((2, 2), 0.5)
        >>> result = nm.solve(sz, [nm.Coupling(sz, bath)], plus, [5.0], method=nm.Redfield())
        >>> round(float(abs(result.states[0, 0, 1])), 6)  # exp(-0.9) / 2, nearly
        0.203284
    """

    lamb_shift: bool = eqx.field(default=True, static=True)

    def prepare(self, problem: Problem, members: int) -> Method:
        self.require_exponents(problem)
        operators = 4 * len(problem.baths) + 4 + (6 * problem.terms if problem.is_driven else 0)
        require_memory(
            members * 16 * operators * problem.dimension**2,
            f"Redfield in dimension {problem.dimension}",
            "Truncate the system, or split a batch with `nm.sweep`.",
        )
        return self

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        frame = Frame(problem, ts[-1])
        equation = RedfieldEquation(frame, Scales(frame), self.lamb_shift)
        return equation.integrate(ts, self.control(problem, ts))

    def stationary(self, problem: Problem) -> tuple[Frame, Superoperators]:
        frame = Frame(problem, jnp.ones(()))
        now = frame.at(jnp.zeros(1))
        memory = total_memory(now.channels, term_memory(now, stationary))
        each = dissipators(now.channels, now.channels.A, memory, self.lamb_shift)
        return frame, now.channels.by_coupling(matrix_of(each, problem.dimension))


def term_memory(now: Moment, track: Track, unit: ArrayLike = 1.0) -> Stack:
    """Each term's share X of Λ, from dX/dt = cB − νX − i[H, X]."""
    channels = now.channels
    source = channels.c[:, None, None, None] * channels.B[channels.owner]
    initial = jnp.zeros_like(source[..., 0])
    return track(now.tier(initial, decay=channels.nu, source=source, unit=unit))


def total_memory(channels: Channels, per_term: Stack) -> Stack:
    """Λ of each channel."""
    return channels.with_white_noise(channels.by_channel(per_term))


def decayed_terms(now: Moment) -> Array:
    """c exp(−νt) for each term, shaped to multiply operators."""
    channels = now.channels
    return (channels.c[:, None] * jnp.exp(-channels.nu[:, None] * now.t))[:, None, None]


def dissipators(channels: Channels, A: Stack, memory: Stack, lamb_shift: bool) -> Dissipators:
    """ρ → −[A, Λρ] + h.c. for each channel."""
    loss = None if lamb_shift else product(A, memory)

    def apply(rho: Stack) -> Stack:
        change = outer_commutator(channels, A, product(memory, rho))
        if loss is not None:
            change += plus_dagger(product((loss - dagger(loss)) / 2, rho))
        return change

    return apply


def outer_commutator(channels: Channels, A: Stack, inner: Stack) -> Stack:
    """−[A, inner] + h.c."""
    if channels.is_hermitian:
        inner = stored(inner)
        return plus_dagger(product(A, dagger(inner) - inner))
    return plus_dagger(commutator(inner, A))


class RedfieldEquation(Evolution):
    """Without driving it is integrated in the interaction picture, where steps are longer."""

    lamb_shift: bool = eqx.field(static=True)

    def memory(self, now: Moment, track: Track) -> Stack:
        """Λ of each channel, in the Schrödinger picture."""
        channels, unit = now.channels, self.scales.memory
        if not self.is_rotating:
            return total_memory(channels, term_memory(now, track, unit))
        # For a constant H all terms share one operator, and the cost is m + d², not m d².
        source = channels.by_channel(decayed_terms(now)) * now.rotation.backward(channels.B)
        initial = jnp.zeros_like(source[..., 0])
        return channels.with_white_noise(track(Tier(initial, source=source, unit=unit)))

    @property
    def is_rotating(self) -> bool:
        return not self.frame.problem.is_driven

    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        channels, A, memory = now.channels, now.channels.A, self.memory(now, track)
        if self.is_rotating:
            A, memory = (stored(now.rotation.forward(x)) for x in (A, memory))
        each = dissipators(channels, A, memory, self.lamb_shift)
        if not self.is_rotating:
            rho = self.track_state(now, track, each)
        else:
            # Nothing is stiff here, so the state's real coordinates serve, at half the work.
            apply = _on_coordinates(each, A, memory, self.lamb_shift)
            start = to_coordinates(self.frame.rho0[..., None])[:, 0]
            rho = from_coordinates(track(Tier(start, apply=apply)))
        return rho, lambda: channels.by_coupling(each(rho))


def _on_coordinates(each: Dissipators, A: Stack, memory: Stack, lamb_shift: bool) -> Callable:
    if A.shape[-2] > _LARGEST_AS_MATRIX:
        return lambda x: to_coordinates(total(list(each(from_coordinates(x)))))
    matrix = stored(dissipator_of(total(list(pairs_of(A, memory))), lamb_shift))
    return lambda x: total([matrix[:, k] * x[k] for k in range(len(x))])
