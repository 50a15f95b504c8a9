"""Time evolution of all states at once: the propagator, and the dynamical map."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Int

from nmjax._util.aliases import NumbersLike, TimeOperatorLike
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_superoperator
from nmjax.baths.backend import Values
from nmjax.linalg.coordinates import hermitian_basis
from nmjax.methods.bath_free.method import BathFree
from nmjax.methods.method import Method
from nmjax.methods.readout import RawSolution
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.job import Goal
from nmjax.problem.kicked import KickedProblem
from nmjax.problem.operators import as_levels, as_times
from nmjax.problem.problem import Problem, make_problem
from nmjax.runtime.status import Condition
from nmjax.runtime.task import Computation, Computed, Task
from nmjax.solvers.evolution import run_conditions, solve_member
from nmjax.solvers.pipeline import as_method, run


def propagator(
    H: TimeOperatorLike,
    ts: NumbersLike,
    method: Method | None = None,
    *,
    t0: ArrayLike = 0.0,
    levels: Sequence[int] | None = None,
) -> Complex[Array, "*batch times d d"]:
    """The unitaries of a closed system: dU/dt = −iH(t) U, with U(t0) = 1.

    Args:
        H: The Hamiltonian, as in `solve`.
        ts: The output times.
        method: One of nmjax's methods, of which only the options count, as in
            `nm.Redfield(rtol=1e-10)`.
        t0: The time at which U is the identity.
        levels: If given, only these basis states are evolved, and U is cut down to them.

    Returns:
        Matrices `(..., times, d, d)`, or `(..., times, n, n)` for n `levels`.

    Examples:
        >>> U = nm.propagator([[0, 1], [1, 0]], [np.pi / 2])
        >>> bool(abs(U[0] - np.array([[0, -1j], [-1j, 0]])).max() < 1e-6)
        True
    """
    ts = as_times(ts)
    problem = _map_problem(H, [], ts, t0, levels)
    method = as_method(method)
    if not method.is_lindblad_without_baths:
        raise ValueError(
            f"`method` {method.name} has an equation of its own, which need not be unitary. Leave "
            "`method` out, or use `dynamical_map`."
        )
    return _run_on_kets(_unitaries, method, problem, ts, power=2)


def dynamical_map(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    ts: NumbersLike,
    method: Method | None = None,
    *,
    t0: ArrayLike = 0.0,
    levels: Sequence[int] | None = None,
) -> Complex[Array, "*batch times d*d d*d"]:
    """The linear map Φ(t) with ρ(t) = Φ(t) ρ(t0), for every initial state at once.

    `choi_matrix` of the result is positive if and only if the map is completely positive.

    Args:
        H: The Hamiltonian, as in `solve`.
        couplings: The couplings, as in `solve`.
        ts: The output times.
        method: The equation to solve. The default is `Redfield()`.
        t0: The time at which the baths are joined.
        levels: If given, the map among these n basis states alone, in this order. It takes n²
            inputs, or n with no couplings. What leaks to other levels shows as lost trace.

    Returns:
        Matrices `(..., times, d², d²)` that act on `rho.reshape(d * d)`, with n in place of d for
        n `levels`. Rows are stacked, whereas QuTiP stacks columns.

    Examples:
        >>> decay = nm.Lindblad([[0, 0], [1, 0]])
        >>> maps = nm.dynamical_map(np.zeros((2, 2)), [decay], [np.log(2)])
        >>> (maps[0] @ np.array([1, 0, 0, 0])).real.round(6).tolist()
        [0.5, 0.0, 0.0, 0.5]
    """
    ts = as_times(ts)
    problem = _map_problem(H, couplings, ts, t0, levels)
    method = as_method(method)
    count = len(_inputs(problem))
    require_superoperator(count, "`dynamical_map` among all its `levels`")
    if not problem.couplings and method.is_lindblad_without_baths:
        return _run_on_kets(_unitary_maps, method, problem, ts, power=4)
    size = len(ts) * (count * problem.dimension) ** 2
    task = Task(_open_maps, Goal.EVOLUTION, size, copies=count**2, timeless=())
    return run(task, method, problem.with_dense_operators(), ts).output


def _map_problem(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    ts: Values,
    t0: ArrayLike,
    levels: Sequence[int] | None,
) -> Problem:
    problem = make_problem(H, couplings, t0=t0, keeps_structure=True, sample_times=ts)
    return with_fields(problem, inputs=as_levels(levels, problem.dimension))


def _inputs(problem: Problem) -> Int[Array, " levels"]:
    assert problem.inputs is not None
    return problem.inputs


def _run_on_kets(
    compute: Computation, method: Method, problem: Problem, ts: Values, power: int
) -> Array:
    """A result with n to this `power` of numbers at each time, from n kets."""
    count = len(_inputs(problem))
    ket = (np.arange(problem.dimension) == 0).astype(jax.dtypes.canonicalize_dtype(complex))
    size = len(ts) * (count**power + count * problem.dimension)
    task = Task(compute, Goal.EVOLUTION, size, copies=count, timeless=())
    problem = with_fields(problem, ket=ket, store_states=False)
    return run(task, method._as_method(BathFree), problem, ts).output


def _shared_conditions(method: Method, problem: Problem, raw: RawSolution) -> list[Condition]:
    return run_conditions(method, problem, jax.tree.map(lambda x: x.real.max(axis=0), raw))


def _unitaries(method: Method, problem: Problem, ts: Array) -> Computed:
    def evolve(ket: Array) -> RawSolution:
        return solve_member(method, with_fields(problem, ket=ket), ts)

    # Under vmap, whatever does not depend on the state is still computed once.
    levels = _inputs(problem)
    raw = jax.vmap(evolve)((levels[:, None] == jnp.arange(problem.dimension)).astype(complex))
    conditions = _shared_conditions(method, problem, raw)
    return Computed(raw.saved.kets[:, levels].T, conditions, raw.saved.defect.max())


def _unitary_maps(method: Method, problem: Problem, ts: Array) -> Computed:
    U, conditions, defect = _unitaries(method, problem, ts)
    maps = U[:, :, None, :, None] * U.conj()[:, None, :, None, :]
    return Computed(maps.reshape(len(ts), U.shape[-1] ** 2, -1), conditions, defect)


def _open_maps(method: Method, problem: Problem, ts: Array) -> Computed:
    def evolve(rho0: Array) -> RawSolution:
        return solve_member(method, with_fields(problem, rho0=rho0), ts)

    levels = _inputs(problem)
    count = len(levels)
    basis = hermitian_basis(count)
    zeros = jnp.zeros((problem.dimension, problem.dimension, count**2), complex)
    inputs = jnp.moveaxis(zeros.at[levels[:, None], levels].set(basis), -1, 0)
    if method._takes_many_states(problem) and not isinstance(problem, KickedProblem):
        # Under vmap, reverse mode would take the memory backward once for each input.
        raw = evolve(inputs)
        conditions = run_conditions(method, problem, raw)
    else:
        raw = jax.vmap(evolve)(inputs)
        conditions = _shared_conditions(method, problem, raw)
    images = raw.saved.states[:, levels[:, None], levels].reshape(count, count, count**2, -1)
    # |p⟩⟨q| is a sum of the two members of the basis that have an entry there.
    maps = ((1 - 1j) * images + (1 + 1j) * images.swapaxes(0, 1)) / 2
    # Those members of the basis that lie on the diagonal are states.
    defect = raw.saved.defect[:: count + 1].max()
    return Computed(maps.reshape(count**2, count**2, -1).T, conditions, defect)
