"""Spectra in the steady state, from the resolvent of the equation's own generator."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from nmjax._jax.products import matmul, sum_of
from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.arrays import is_hermitian
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.precision import epsilon, is_double
from nmjax._util.tracing import is_traced
from nmjax.accuracy.doubts import Doubt, doubted
from nmjax.baths.backend import Namespace, Values
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.resolvent import MOST_VECTORS, Resolved, resolvent
from nmjax.methods.engines import FactorisedResolvent
from nmjax.methods.method import Method
from nmjax.methods.readout import defect
from nmjax.problem.checks import Check, are_finite
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.excitations import by_charge
from nmjax.problem.job import Goal, frozen
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.problem.requests import Request
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.signals.equilibrium import equilibrium
from nmjax.signals.insertion import Inserted, as_inserted, fermionic_parity, operator_checks
from nmjax.signals.liouvillian import Liouvillian
from nmjax.signals.pathways import as_delays, removable_energies, without_energies
from nmjax.solvers.pipeline import as_method, run

# Each charge of an operator takes a solve of its own.
_MOST_CHARGES = 3

_STALLED = (
    f"The Krylov solve for the spectrum did not converge in {MOST_VECTORS:,} vectors, or in "
    "the memory. Ask for a narrower range of `ws`, go to a rotating frame, put fast exponents in a "
    "terminator, or transform `correlation` yourself."
)
_UNDAMPED = (
    "A line among `ws` has no width: its correlation never decays, so the spectrum holds a delta "
    "function. Give it a lifetime with a Lindblad operator, or use `correlation`."
)
_NEGATIVE = (
    "This spectrum must be positive, but it is negative by {size} of its largest value. The "
    "equation has left its range of validity: raise the `depth` of HEOM, weaken the coupling, or "
    "use GlobalGKLS, which stays positive. A fit whose S(w) is negative does this too."
)


def spectrum(
    H: OperatorLike,
    couplings: CouplingsLike,
    ws: NumbersLike,
    A: OperatorLike,
    B: OperatorLike,
    method: Method | None = None,
) -> Inexact[Array, "*batch ws"]:
    """The spectrum of the fluctuations in the steady state.

        S(ω) = ∫ exp(iωτ) ⟨δA(τ) δB(0)⟩ dτ,    δA = A − ⟨A⟩,

    over all τ. The sign of ω is that of a bath's S(ω), and opposite to QuTiP's. The values come
    from the resolvent of the generator, so there is no time grid, and a line may be of any width.

    Args:
        H: A Hermitian matrix `(..., d, d)`.
        couplings: The couplings, as in `solve`.
        ws: The frequencies, in any order and with any spacing.
        A: The later operator, `(..., d, d)`.
        B: The earlier operator.
        method: The equation, as in `correlation`. A hundredth of its `rtol` bounds the residual.

    Returns:
        The values, `(..., ws)`. They are real if A is B†, and neither is traced.

    Raises:
        SolverError: If the correlation never decays, because the steady state is not unique.

    Warns:
        AccuracyWarning: If A is B†, and a value is negative by over 1% of the largest.

    Examples:
        >>> lower = np.array([[0, 0], [1, 0]])
        >>> model = lower.T @ lower, [nm.Lindblad(lower)]
        >>> nm.spectrum(*model, [1.0, 1.5], lower, lower.T).round(6).tolist()
        [4.0, 2.0]
    """
    problem = make_problem(H, couplings)
    require_constant(problem, "`spectrum`", "Go to a rotating frame, or use `correlation`.")
    A = cast(Array, as_inserted(A, "A", problem))
    B = cast(Array, as_inserted(B, "B", problem))
    is_known = not is_traced(A, B) and np.shape(A) == np.shape(B)  # pyright: ignore
    is_real = is_known and is_hermitian(np.asarray(A), 1e-12, np.asarray(B).conj().mT).all()
    method = as_method(method)
    ws = as_delays(ws, "ws")
    # A gap is no burden for a factorisation, but it is for a fit and for a large Krylov space.
    has_memory = method.memory_label and problem.has_baths
    energies = removable_energies(method, problem) if has_memory and not is_traced(B) else None
    charges = {} if energies is None else by_charge(B, energies)
    if energies is None or not 0 < len(charges) <= _MOST_CHARGES:
        values = stationary_spectrum(method, problem, ws, None if is_real else A, B)
    else:
        rotating = without_energies(problem, energies)
        parts = [(ws - q, None if is_real else A * own.T, B * own) for q, own in charges.items()]
        values = sum_of([stationary_spectrum(method, rotating, *part) for part in parts])
    return doubted(values, [_negativity(problem, ws, A, B, values)])


def _negativity(problem: Problem, ws: Array, A: Array, B: Array, values: Array) -> Doubt:
    """The doubt about the members of a batch whose A is B†."""
    given = ws, A, B, values, problem.H
    xp: Namespace = jnp if is_traced(given) else np
    frequencies, later, earlier, found, H = jax.tree.map(frozen, given)
    found = found.real if frequencies.ndim else found.real[..., None]
    size = abs(earlier).max(axis=(-2, -1))
    is_adjoint = abs(later - earlier.conj().mT).max(axis=(-2, -1)) <= epsilon() ** 0.5 * size
    # A spectrum that vanishes is left with rounding of either sign.
    frequency = xp.maximum(abs(frequencies).max(), abs(H).max(axis=(-2, -1)))
    floor = epsilon() ** 0.5 * size**2 / xp.where(frequency > 0, frequency, np.inf)
    largest = xp.maximum(abs(found).max(axis=-1), floor)
    share = -found.min(axis=-1) / xp.where(largest > 0, largest, 1)
    return Doubt(xp.where(is_adjoint, share, 0), 1e-2, Status.UNPHYSICAL, _NEGATIVE)


class _Fluctuations(Request):
    """The frequencies and the operators. An A of None is B†. `levels` is as in `equilibrium`."""

    ws: Float[Array, "..."]
    A: Complex[Array, "*batch d d"] | None = batch_field(2)
    B: Complex[Array, "*batch d d"] = batch_field(2)
    parity: Matrix | None
    name: str = eqx.field(static=True)
    levels: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def frequency(self) -> Values:
        return abs(self.ws if is_traced(self.ws) else np.asarray(self.ws)).max()

    def checks(self, problem: Problem) -> list[Check]:
        named = [(name, x) for name, x in (("A", self.A), (self.name, self.B)) if x is not None]
        is_finite = Check(are_finite, (self.ws,), "`ws` holds NaN or inf. Pass finite values.")
        return [is_finite, *operator_checks(problem, named, self.parity)]


def stationary_spectrum(
    method: Method | None,
    problem: Problem,
    ws: Float[Array, "..."],
    A: Complex[Array, "*batch d d"] | None,
    B: Complex[Array, "*batch d d"],
    name: str = "B",
    levels: tuple[int, ...] | None = None,
) -> Array:
    method = as_method(method).for_correlations(problem)
    request = _Fluctuations(ws, A, B, fermionic_parity(method, problem), name, levels)
    task = Task(_spectrum, Goal.SPECTRUM, size=ws.size + 32 * problem.dimension**2)
    return run(task, method, with_fields(problem, request=request), None).output["values"]


def _spectrum(method: Method, problem: Problem, _: None) -> Computed:
    request = problem.request
    assert isinstance(request, _Fluctuations)
    steady, conditions = equilibrium(method, problem, request.levels)
    one = jnp.eye(problem.dimension, dtype=complex)
    start = Inserted.of(method, steady)

    def centred(operator: Matrix) -> Matrix:
        return operator - one * jnp.trace(matmul(operator, steady.state))

    # For τ < 0 the correlation is ⟨δA(0) δB(−τ)⟩, in which A acts first, and from the right.
    B = centred(request.B)
    A = B.conj().T if request.A is None else centred(request.A)
    halves = [((B, one), A, -1j), ((one, A), B, 1j)][: 1 if request.A is None else 2]
    states = [start.sandwiched(method, problem, (pair,), request.parity) for pair, _, _ in halves]
    L = Liouvillian(method, problem, states[0])
    apply, scale = L.deflated(L.vector(L.blank(start)).real)
    ws = jnp.where(jnp.isfinite(request.ws), request.ws, 0).ravel()
    default = 1e-10 if is_double() else 1e-6
    tol = default if method.rtol is None else jnp.maximum(method.rtol / 100, epsilon())
    options = {
        "is_factorised": isinstance(method._engine, FactorisedResolvent),
        "scale": scale,
        "tol": tol,
    }

    def half(given: tuple[Array, Array, Array]) -> Resolved:
        return resolvent(apply, *given, seeks_poles=request.levels is not None, **options)

    given = [
        (L.covector(state.observable(measured, request.parity)), L.vector(state), sign * ws)
        for state, (_, measured, sign) in zip(states, halves, strict=True)
    ]
    # Where there is no single steady state, no time is spent on its fluctuations.
    is_sound = jnp.array([True, *(condition.ok for condition in conditions)]).all()
    given = jax.tree.map(lambda *x: jnp.where(is_sound, jnp.stack(x), 0), *given)
    if request.A is None:
        values, is_undamped = half(jax.tree.map(lambda x: x[0], given))
        values = 2 * values.real
    else:
        values, is_undamped = jax.vmap(half)(given)
        values = values.sum(axis=0)
    has_converged = jnp.isfinite(values).all() | ~jnp.isfinite(given[1]).all()
    conditions.append(Condition(~is_undamped.any(), Status.NOT_UNIQUE, _UNDAMPED))
    conditions.append(Condition(has_converged, Status.STALLED, _STALLED))
    output = {"values": values.reshape(request.ws.shape)}
    return Computed(output, conditions, defect(steady.state[..., None])[0])
