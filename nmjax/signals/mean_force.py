"""The state of a manifold that has relaxed with its baths, to second order in the coupling.

The populations of Redfield's steady state are right to order zero only, which misjudges the
emission of an upper exciton by tens of per cent. The Gibbs state of mean force is

    ρ = ρ₀ + (the response of ρ₀ to the Lamb shift) + (the dressing of ρ₀ by the baths).

A sum of exponentials has no temperature. But without the principal parts, Bloch-Redfield relaxes to
the Gibbs state of whatever H it is given, which yields both ρ₀ and its response. The expansion is
made around H − λQ², so that pigments with unequal baths get their relaxed energies at any λ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax._jax.products import matmul
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.structure import Indices
from nmjax.methods.bloch_redfield import BlochRedfield
from nmjax.methods.markov_limit import filtered_each
from nmjax.methods.redfield import Redfield
from nmjax.problem.problem import Problem
from nmjax.problem.sector import confined, embedded
from nmjax.runtime.status import Condition, Status
from nmjax.signals.diagrams import Diagram
from nmjax.signals.equilibrium import NO_EQUILIBRIUM, reworded
from nmjax.signals.manifolds import Ladder, Manifold
from nmjax.solvers.steady import stationary_solution

_NEVER_RELAXES = (
    "A bath has an exponent with no damping, at zero or at a frequency of the system, so it never "
    "relaxes around the state that the light meets. Give it a small Re nu, or for static disorder "
    "average over a batch of `H`."
)


def relaxed_diagram(
    method: Redfield, problem: Problem, whole: Manifold, ladder: Ladder, count: int
) -> tuple[Diagram, list[Condition]]:
    """The levels with `count` excitations, in equilibrium with the baths."""
    index = np.array(ladder.levels_with(count))
    state = jnp.ones((1, 1), complex)
    conditions = []
    if len(index) > 1:
        state, conditions = _state_of_mean_force(problem, whole, index, method.lamb_shift)
    manifold = whole.on(ladder.levels(frozenset({(count, count)}), 0))
    can_settle = Condition(manifold.can_settle, Status.BAD_INPUT, _NEVER_RELAXES)
    diagram = Diagram.at_rest(manifold, embedded(state, index, problem.dimension))
    return diagram, [can_settle, *conditions]


def _state_of_mean_force(
    problem: Problem, whole: Manifold, index: Indices, lamb_shift: bool
) -> tuple[Matrix, list[Condition]]:
    model = whole.on(tuple(index))
    vectors = model.vectors[index]
    problem = with_fields(problem, rho0=None, store_final=True, currents=False, request=None)
    problem = confined(problem, index)
    conditions = []

    def gibbs_state(h: Matrix) -> tuple[Matrix, list[Array]]:
        own = with_fields(problem, H=into_basis(vectors.conj().T, h))
        found = stationary_solution(BlochRedfield(principal_part=False), own)
        conditions[:] = reworded(found.conditions, NO_EQUILIBRIUM)
        return into_basis(vectors, found.final.state), [x.ok for x in conditions]

    # Without the Lamb shift, the baths move no level.
    c = model.c.T[..., None, None] * lamb_shift
    nu = model.nu.T[..., None, None]
    reorganisation = _hermitian(matmul(model.A, (c / nu).imag.sum(axis=0) * model.B).sum(axis=0))
    h = model.h + reorganisation
    # The operators filtered by exp(−νs) forward and backward in time, and by Im G(ω).
    inner, outer, principal = filtered_each(
        _filters, [(1.0, nu, None), (-1.0, nu, None), (1.0, nu, c)], h, [model.B, model.A, model.B]
    )
    shift = _hermitian(matmul(model.A, principal).sum(axis=0)) - reorganisation
    step = epsilon() ** 0.25
    (rho, shifted), are_ok = jax.vmap(gibbs_state)(jnp.stack([h, h + step * shift]))
    taken = matmul(_hermitian(matmul(c * outer, inner).sum(axis=(0, 1))), rho)
    given = matmul(matmul(inner, rho), c * outer).sum(axis=(0, 1))
    state = rho + (shifted - rho) / step + _hermitian(taken - given)
    conditions = [x._replace(ok=ok.all()) for x, ok in zip(conditions, are_ok, strict=True)]
    return into_basis(vectors.conj().T, state), conditions


def _filters(parameters: tuple[float, Array, Array | None], w: Array, _: Array) -> Array:
    """1/(ν ∓ iω) for each exponent, or with amplitudes, the imaginary part of their sum."""
    sign, nu, c = parameters
    each = 1 / (nu - 1j * sign * w)
    return each if c is None else (c * each).sum(axis=0).imag + 0j


def _hermitian(x: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    return (x + x.conj().T) / 2
