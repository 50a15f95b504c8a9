"""ψ(t) = exp(−iHt) ψ(0) in the eigenbasis of a constant H, which needs no steps."""

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.derivatives import FirstOrderRule
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon, tiny
from nmjax.linalg.eigenbasis import Eigensystem, centred, rounding_of
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.propagate import propagate
from nmjax.linalg.waves import cis
from nmjax.methods.bath_free.readout import final_of_ket, of_kets
from nmjax.methods.readout import RawSolution, SavedValues
from nmjax.problem.problem import Problem

Arguments = tuple[Array, Complex[Array, " d"], Float[Array, " times"]]


def _in_eigenbasis(arguments: Arguments) -> Complex[Array, "d times"]:
    """A change of H turns the eigenvectors, and among levels too close for that, adds −it δH."""
    h, ket, t = arguments
    last = stop_gradient(t).max() + tiny()
    # Turning errs by the rounding of H over the gap, and the other form by the gap times t.
    close = jnp.sqrt(epsilon() * jnp.maximum(max_norm(h) * last, 1)) / last
    bohr, vectors, shift = Eigensystem.of(h, jnp.maximum(close, rounding_of(h)))
    amplitudes = matmul(vectors.conj().T, ket[:, None])
    moved = amplitudes - 1j * t * matmul(shift, amplitudes)
    return matmul(vectors, fusion_barrier(cis(-bohr.mean(axis=1)[:, None] * t) * moved))


_EVOLVE = FirstOrderRule(_in_eigenbasis, lambda given: propagate(-1j * given[0], *given[1:]))


def in_closed_form(problem: Problem, elapsed: Float[Array, " times"], is_real: bool) -> RawSolution:
    """The solution for a ket and a constant, dense H."""
    H: Array = problem.H  # pyright: ignore
    h = centred(H.real + H.real.T if is_real else H + H.conj().T) / 2
    kets = fusion_barrier(_EVOLVE((h, problem.ket, elapsed)))
    if problem.inputs is not None:
        # A propagator has the phase that `centred` took out.
        kets = kets * cis(-jnp.trace(H).real / len(H) * elapsed)
    final = final_of_ket(problem, kets[:, -1])
    return RawSolution(of_kets(problem, kets, SavedValues()), final=final)
