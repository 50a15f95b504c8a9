"""Time evolution: of one state, and of all states at once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from nmjax.equations.checks import hermitian_tolerance
from nmjax.equations.evolution import driven_hermitian
from nmjax.equations.limits import require_superoperator
from nmjax.equations.method import Method
from nmjax.equations.problem import Problem, pose
from nmjax.equations.readout import Trajectory
from nmjax.numerics.superoperators import hermitian_basis
from nmjax.operators import as_times
from nmjax.result import Result, qutip_dims
from nmjax.runner import as_method, run
from nmjax.status import Status, Verdict
from nmjax.thermodynamics import accounts


def solve(
    H: Any,
    couplings: Any,
    rho0: Any,
    ts: Any,
    method: Method | None = None,
    e_ops: Any = None,
    currents: bool = False,
    *,
    store_states: bool | None = None,
) -> Result:
    """Evolve `rho0`, which is joined to its baths at t = 0, and report it at the times `ts`.

    A call is compiled once for each set of shapes, and works under `jit`, `vmap` and either mode
    of differentiation. Leading axes of `H`, `Q`, `c`, `nu` and `rho0` broadcast as in NumPy, and
    such a batch is solved jointly.

    Args:
        H: A Hermitian matrix, a function `t -> matrix`, or `[H0, [H1, pulse_or_function], ...]`.
        couplings: A list of `Coupling`, `RotatingWaveCoupling`, `CorrelatedCoupling`,
            `LeadCoupling` and `Lindblad`. It may be empty.
        rho0: A density matrix or a ket.
        ts: Sorted times, none negative.
        method: The equation to solve. The default is `Redfield()`.
        e_ops: Operators whose expectations are kept in place of the states.
        currents: Whether to compute each coupling's heat current. With driving they always are.
        store_states: Whether to keep the states. The default is to, unless `e_ops` is given.

    Raises:
        ValueError: For bad input. Under `jit`, the same message comes as a runtime error.
        SolverError: If the integration fails. See `failures_as_nan` for failure as data.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> bath = nm.ExponentSum(c=[0.01], nu=[1 + 1j])
        >>> result = nm.solve(sz / 2, [nm.Coupling(sx, bath)], [1, 0], [0, 50], currents=True)
        >>> result.expect(sz).round(3).tolist(), result.heat_currents.shape
        ([1.0, -0.152], (2, 1))
    """
    if rho0 is None:
        raise TypeError("`rho0` must be a ket or a density matrix, but got None.")
    if isinstance(e_ops, list | tuple) and not e_ops:
        e_ops = None
    if store_states is None:
        store_states = e_ops is None
    elif not store_states and e_ops is None:
        raise ValueError("`store_states=False` needs `e_ops`, or nothing would be kept.")
    method, ts = as_method(method), as_times(ts)
    problem = pose(H, couplings, rho0, e_ops, currents=currents, store_states=store_states)
    size = len(ts) * (problem.dimension**2 if store_states else 1)
    fields, status = run(_evolve, method, problem, ts, size=size)
    dims = qutip_dims(H, rho0)
    return Result(
        status=status, method=method.name, dims=dims, e_ops=problem.e_ops, times=ts, **fields
    )


def dynamical_map(
    H: Any, couplings: Any, ts: Any, method: Method | None = None
) -> Complex[Array, "*batch times d*d d*d"]:
    """The map from ρ(0) to ρ(t), as matrices that act on `rho.reshape(d * d)`.

    The arguments are those of `solve`. Rows are stacked, whereas QuTiP stacks columns.
    `choi_matrix` of the result is positive if and only if the map is completely positive.

    Examples:
        >>> decay = nm.Lindblad([[0, 0], [1, 0]])
        >>> maps = nm.dynamical_map(np.zeros((2, 2)), [decay], [np.log(2)])
        >>> (maps[0] @ np.array([1, 0, 0, 0])).real.round(6).tolist()
        [0.5, 0.0, 0.0, 0.5]
    """
    problem, ts = pose(H, couplings), as_times(ts)
    require_superoperator(problem.dimension, "`dynamical_map`")
    size = problem.dimension**2
    return run(_evolve_basis, as_method(method), problem, ts, size=len(ts) * size**2, copies=size)[
        0
    ]


def _verdicts(method: Method, problem: Problem, trajectory: Trajectory) -> list[Verdict]:
    verdicts = []
    for index, name in enumerate(driven_hermitian(problem)):
        asymmetry, size = trajectory.readings.asymmetry[:, index].max(axis=-1)
        message = f"`{name}(t)` is not Hermitian at some time. Add the conjugate of each term."
        is_asymmetric = asymmetry > hermitian_tolerance() ** 2 * size
        not_finite = f"`{name}(t)` holds NaN or inf at some time of the run."
        verdicts.append(Verdict(jnp.isfinite(size), Status.BAD_INPUT, not_finite))
        verdicts.append(Verdict(~is_asymmetric, Status.BAD_INPUT, message))
    message = (
        f"The solver ran out of steps before the last time (max_steps = {method.max_steps:,}). "
        "Raise `max_steps` or loosen `rtol` and `atol` in the method, and check that no function "
        "of t is singular. For very long runs, Cumulant and the Markov methods take no steps."
    )
    return [
        *verdicts,
        Verdict(jnp.asarray(trajectory.unfinished) == 0, Status.OUT_OF_STEPS, message),
    ]


def _evolve(method: Method, problem: Problem, ts: Array) -> tuple[dict[str, Any], list[Verdict]]:
    trajectory = method.evolve(problem, ts)
    readings = trajectory.readings
    fields = {"states": readings.states, "expectations": readings.expectations}
    fields = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), fields) | accounts(problem, readings)
    fields["steps"] = jnp.asarray(trajectory.steps).astype(jnp.int32)
    if problem.is_driven:
        fields["rho0"] = problem.rho0
    return fields, _verdicts(method, problem, trajectory)


def _evolve_basis(method: Method, problem: Problem, ts: Array) -> tuple[Array, list[Verdict]]:
    basis = hermitian_basis(problem.dimension)

    def evolve(rho0: Array) -> Trajectory:
        return method.evolve(dataclasses.replace(problem, rho0=rho0), ts)

    # Under vmap, whatever does not depend on the state is still computed once.
    trajectories = jax.vmap(evolve, in_axes=-1)(basis)
    maps = jnp.einsum("kabt,pqk->tabpq", trajectories.readings.states, basis.conj())
    verdicts = _verdicts(method, problem, jax.tree.map(lambda x: x[0], trajectories))
    return maps.reshape(len(ts), problem.dimension**2, -1), verdicts
