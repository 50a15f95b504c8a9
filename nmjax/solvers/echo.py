"""Sequences of different lengths in one batch, each read at its own end."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.aliases import NumbersLike, OperatorLike, StateLike, TimeOperatorLike
from nmjax._util.arrays import as_array
from nmjax._util.fields import assembled, batch_field, with_fields
from nmjax.baths.backend import Namespace, Values, namespace
from nmjax.methods.cumulant.method import Cumulant
from nmjax.methods.method import Method
from nmjax.methods.workload import LARGEST_UNSPECIALISED
from nmjax.problem.checks import Check
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.dephasing import is_pure_dephasing
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.job import Goal, frozen
from nmjax.problem.kicked import with_kicks_apart
from nmjax.problem.problem import Problem, make_problem
from nmjax.problem.qutip_slips import qutip_dims
from nmjax.problem.requests import Request
from nmjax.runtime.task import Computed, Task
from nmjax.solvers.evolution import as_start, run_conditions, solve_member
from nmjax.solvers.pipeline import as_method, run
from nmjax.solvers.result import Result, SteadyState

_BAD_LENGTHS = "`lengths` must be finite and not negative. Each counts from the start of the run."


def echo(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StateLike | ExtendedState | SteadyState,
    lengths: NumbersLike,
    method: Method | None = None,
    e_ops: OperatorLike | None = None,
) -> Result:
    """The state at the end of each of many sequences, which have different lengths.

    In `solve` a batch shares its output times. Here `lengths` is a part of the batch: it broadcasts
    against the leading axes of the kicks and the pulses, and of all else. Each member is a run of
    its own, with one output. So an echo, a Ramsey fringe or a Rabi chevron is one call.

    Args:
        H: The Hamiltonian, as in `solve`.
        couplings: The couplings, as in `solve`.
        rho0: The state at t = 0, or a final state to continue from, as in `solve`.
        lengths: How long each run lasts, in any order: an array with at least one axis.
        method: The equation to solve. The default is `Redfield()`, or `Cumulant()` where nmjax can
            see that the noise is pure dephasing. The two are then the same equation, but for kicks
            and piecewise constant pulses the cumulant takes no steps.
        e_ops: A list of operators, whose expectations are kept in place of the states.

    Returns:
        A `Result`, in which the last axis of the batch takes the place of the times. So `states`
        is `(*batch, d, d)`, and `expect` and `status` are `(*batch,)`. It has no heat or work.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> lengths = np.array([1.0, 2.0])
        >>> H = [sx / 2, nm.Kicks.cpmg([[0], [1]], lengths)]
        >>> noise = nm.Coupling(sz / 2, nm.QuasiStatic(sigma=1.0))
        >>> result = nm.echo(H, [noise], np.full((2, 2), 0.5), lengths)
        >>> result.expect(sx).round(3).tolist()  # Free decay is exp(−t²/2), and the echo undoes it.
        [[0.607, 0.135], [1.0, 1.0]]
    """
    if isinstance(e_ops, list | tuple) and not e_ops:
        e_ops = None
    is_default = method is None
    method = as_method(method)
    lengths = as_array(lengths, "lengths", float)
    if not (lengths.ndim and lengths.size):
        raise ValueError(
            f"`lengths` must be an array of one or more numbers, but its shape is {lengths.shape}."
        )
    problem = make_problem(
        H, couplings, as_start(rho0, 0.0, method), e_ops, store_states=e_ops is None
    )
    if is_default and _is_solved_by_filter_functions(problem):
        method = Cumulant()
    problem = with_fields(problem, request=_Sequences(lengths, is_stationary=False))
    # The host judges the fits and the equation by the longest run.
    known = frozen(lengths)
    xp = namespace(known)
    ts = frozen(problem.t0) + xp.where(_is_length(known), known, 0).max()[None]
    size = problem.dimension**2 if e_ops is None else 1
    task = Task(_last_states, Goal.EVOLUTION, size, operators=("states",), shows_status=True)
    fields = run(task, method, problem, ts).result_fields()
    dims = qutip_dims(H, rho0)
    return assembled(
        Result, method=method.name, dims=dims, e_ops=problem.e_ops, times=lengths, **fields
    )


def _is_solved_by_filter_functions(problem: Problem) -> bool:
    """Whether the cumulant gives the result of Redfield, and sooner."""
    is_small = problem.dimension <= LARGEST_UNSPECIALISED
    if not (is_small and problem.has_baths and problem.start is None):
        return False
    return is_pure_dephasing(with_kicks_apart(problem))


class _Sequences(Request):
    lengths: Float[Array, "*batch"] = batch_field(0)

    @property
    def is_relative(self) -> bool:
        return False

    @property
    def takes_kicks(self) -> bool:
        return True

    def durations(self, elapsed: Values) -> Values:
        return self.lengths

    def checks(self, problem: Problem) -> list[Check]:
        return [Check(_are_lengths, (self.lengths,), _BAD_LENGTHS)]


def _is_length(lengths: Values) -> Values:
    return (lengths >= 0) & (lengths < np.inf)


def _are_lengths(xp: Namespace, lengths: Values) -> Values:
    return _is_length(lengths).all()


def _last_states(method: Method, problem: Problem, _: Array) -> Computed:
    assert isinstance(problem.request, _Sequences)
    length = problem.request.lengths
    # A bad length must not keep the integrator from reaching its end.
    end = problem.t0 + jnp.where(_is_length(length), length, 0)
    raw = solve_member(method, with_fields(problem, request=None), end[None])
    saved = {"states": raw.saved.states, "expectations": raw.saved.expectations}
    fields = {name: None if x is None else x[..., 0] for name, x in saved.items()}
    fields["steps"] = jnp.asarray(raw.steps).astype(jnp.int32)
    return Computed(fields, run_conditions(method, problem, raw), raw.saved.defect.max())
