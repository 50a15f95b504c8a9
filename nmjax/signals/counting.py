"""The full counting statistics of the heat or the particles that one bath gives up.

Let D be that bath's share of the generator L, O what is counted, and Kρ = (Oρ + ρO)/2. The counting
field s tilts the share to exp(sK) D exp(−sK), which weighs each transition by exp(s ΔO). The
eigenvalue λ(s) that starts from zero generates the cumulants c_n for each unit of time. The n-th
derivative of the tilted generator is L_n = [K, L_{n−1}], from L_0 = D. Differentiating
L(s) ρ(s) = λ(s) ρ(s) n times, at Tr ρ(s) = 1, then gives

    c_n = Σ_m C(n, m) Tr L_m ρ_{n−m},    L ρ_n = Σ_m C(n, m) (c_m − L_m) ρ_{n−m},    m = 1 … n.

See Flindt, Novotný, Braggio and Jauho, Phys. Rev. B 82, 155407 (2010).
"""

from collections.abc import Callable, Iterator
from math import comb
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.products import matmul, product, sum_of
from nmjax._util.aliases import OperatorLike
from nmjax._util.arrays import as_count
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.limits import require_superoperator
from nmjax._util.tracing import is_traced, warn_user
from nmjax.integrate.ode import stationary
from nmjax.linalg.coordinates import from_coordinates, matrix_of
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import Stack, plus_dagger
from nmjax.methods.blocks import STATE, Block, state_matrices
from nmjax.methods.engines import Elimination, Factorisation
from nmjax.methods.frame import Frame
from nmjax.methods.markov_generator import Generator, MarkovGenerator, from_parts, sandwich_matrix
from nmjax.methods.method import Method
from nmjax.methods.plan import Record
from nmjax.methods.readout import defect
from nmjax.methods.steady_engines import is_eliminated
from nmjax.methods.workload import Workload
from nmjax.problem.checks import Check, matrix_checks
from nmjax.problem.couplings import (
    CouplingsLike,
    LeadCoupling,
    Lindblad,
    RotatingWaveCoupling,
    particle_number,
)
from nmjax.problem.excitations import count_excitations
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.problem.requests import Request
from nmjax.problem.run_schedule import time_scale
from nmjax.runtime.task import Computed, Task
from nmjax.signals.insertion import as_inserted
from nmjax.solvers.bordered import bordered, solve_bordered
from nmjax.solvers.elimination import zero_mode
from nmjax.solvers.pipeline import as_method
from nmjax.solvers.steady import RELATIVE_ERROR, run_at_rest

# The terms of the recursion grow like n!, and by this order their cancellation leaves few digits.
_HIGHEST_ORDER = 16

_GUESSED_DIRECTION = (
    "Nothing says whether the jumps of `couplings[{}]` bring particles in or take them out. They "
    "are counted as coming in if they raise the energy, so the sign depends on the rotating frame "
    'and on the zero of the levels. Use quantity="jumps", or pass the particle `number`.'
)


def counting_statistics(
    H: OperatorLike,
    couplings: CouplingsLike,
    method: Method | None = None,
    *,
    coupling: int = 0,
    quantity: str = "heat",
    order: int = 2,
    number: OperatorLike | None = None,
) -> Float[Array, "*batch order"]:
    """The cumulants of what one bath gives up in the steady state, for each unit of time.

        c_n = lim ⟨⟨Xⁿ⟩⟩ / t,    t → ∞,

    where X is the heat or the number of particles that has passed into the system by the time t,
    or the number of jumps. c₁ is the current of `steady_state`, c₂ is its noise at zero frequency,
    and c₂/c₁ is the Fano factor. They are the exact derivatives in a counting field, and no step
    is taken in it.

    Args:
        H: A Hermitian matrix `(..., d, d)`, of at most 64 levels.
        couplings: The couplings, as in `solve`. Environments need no fit.
        method: `Redfield` (the default) or a Markov method.
        coupling: The position of the bath in `couplings`.
        quantity: "heat", "particles" or "jumps". The heat of a lead is the energy less μ for each
            particle. "jumps" is the number of a Lindblad operator's jumps, which is never negative.
        order: How many cumulants to give, up to 16.
        number: The operator that counts the particles. By default it is that of the leads, or the
            one that a rotating-wave coupling lowers.

    Returns:
        The cumulants, `(..., order)`.

    Raises:
        SolverError: If the steady state is not unique.

    Warns:
        UserWarning: If the particles of a Lindblad operator are counted with no `number` and no
            lead. A jump then takes one out, or brings one in if the operator raises the energy.

    References:
        Esposito, Harbola and Mukamel, Rev. Mod. Phys. 81, 1665 (2009).

    Examples:
        >>> c = np.array([[0, 1], [0, 0]])
        >>> jumps = [nm.Lindblad(np.sqrt(0.1) * c.T), nm.Lindblad(np.sqrt(0.5) * c)]
        >>> current, noise = nm.counting_statistics(c.T @ c, jumps, quantity="jumps")
        >>> round(float(18 * noise / current), 9)
        13.0
    """
    method = as_method(method)
    problem = make_problem(H, couplings)
    require_constant(problem, "`counting_statistics`", "Go to a rotating frame.")
    require_superoperator(problem.dimension, "`counting_statistics`")
    if not method._has_counting_statistics:
        raise ValueError(
            f"Counting statistics are not defined for `method` {method.name}. Use Redfield or a "
            "Markov method. For the mean current alone, use `steady_state`."
        )
    if not problem.couplings:
        raise ValueError(
            "`couplings` is empty, so there is no bath whose current could be counted."
        )
    count = len(problem.couplings)
    index = as_count(coupling, "coupling", -count, count - 1) % count
    order = as_count(order, "order", 1, _HIGHEST_ORDER)
    request = _Counted(_number(problem, index, quantity, number), index, quantity, order)
    # The check that a lead's own number is conserved comes with the currents.
    problem = with_fields(problem, request=request, currents=problem.has_leads)
    size = problem.dimension**4 * (len(problem.baths) + order + 2)
    # The cumulants need the generator as a matrix, whatever the model's size.
    task = Task(_cumulants, Goal.STEADY_STATE, size)
    earlier = None if method._record is None else method._record.engine
    work = Workload(Job(method, problem, None, task.goal))
    is_careful = method._has_markov_limit and is_eliminated(work, earlier)
    method = with_fields(method, _record=Record(Elimination() if is_careful else Factorisation()))
    return run_at_rest(task, method, problem).output["cumulants"]


def _number(
    problem: Problem, index: int, quantity: str, given: OperatorLike | None
) -> Matrix | None:
    """The operator that counts the particles, or None if the quantity needs or has none."""
    own = problem.couplings[index]
    if quantity not in ("heat", "particles", "jumps"):
        raise ValueError(
            f'`quantity` must be "heat", "particles" or "jumps", but got {quantity!r}.'
        )
    if quantity == "jumps" and not isinstance(own, Lindblad):
        raise ValueError(
            f'quantity="jumps" counts a Lindblad operator, but `couplings[{index}]` is a '
            f'{type(own).__name__}. Choose another `coupling`, or use quantity="particles".'
        )
    if quantity == "jumps" and given is not None:
        raise ValueError('quantity="jumps" takes no `number`. Leave it out, or count "particles".')
    if given is not None:
        return as_inserted(given, "number", problem)
    if isinstance(own, LeadCoupling):
        return as_inserted(particle_number(own), "number", problem)
    if quantity != "particles":
        return None
    if isinstance(own, Lindblad):
        leads = [c for c in problem.couplings if isinstance(c, LeadCoupling)]
        if leads:
            return as_inserted(particle_number(leads[0]), "number", problem)
        warn_user(_GUESSED_DIRECTION.format(index))
        return None
    if isinstance(own, RotatingWaveCoupling) and not is_traced(own.L):
        counts = count_excitations(own.L, [problem.H], problem.dimension)
        if counts is not None:
            return as_inserted(np.diag(counts), "number", problem)
    raise ValueError(
        f"It is not known which particles `couplings[{index}]` exchanges. Pass the operator that "
        'counts them as `number`, or use quantity="heat".'
    )


class _Counted(Request):
    number: Complex[Array, "*batch d d"] | None = batch_field(2)
    coupling: int = eqx.field(static=True)
    quantity: str = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def has_coherences(self) -> bool:
        return False

    def checks(self, problem: Problem) -> list[Check]:
        return [] if self.number is None else matrix_checks("number", self.number, True)


def _generator(method: Method, problem: Problem) -> tuple[Array, Array, Frame]:
    """The two `state_matrices` at t → ∞."""
    equation = method.equation(problem, time_scale(problem))
    found = []

    def solve_block(name: str, block: Block) -> Array:
        if name != STATE:
            return stationary(block)
        found.extend(state_matrices(block, problem.dimension))
        return block.initial[..., None]

    equation.generator(equation.frame.at(), solve_block)
    return found[0], found[1], equation.frame


class _Matrices(NamedTuple):
    """What the recursion needs, on the real coordinates of some basis.

    Attributes:
        steady: The steady state, as a column.
        inverse: Takes a column b with no trace to the x with no trace and L x = b.
        share: Gives the counted bath's share of L.
        into: Takes a matrix of the user's basis into this one.
        h: H in this basis.
        sandwich: From A and B, the map ρ → AρB + h.c.
        computed: The conditions and the defect of the state, and any output on its error.
    """

    steady: Float[Array, "d*d 1"]
    inverse: Callable[[Array], Array]
    share: Callable[[], Generator]
    into: Callable[[Matrix], Matrix]
    h: Matrix
    sandwich: Callable[[Matrix, Matrix], Generator]
    computed: Computed


def _factorised(method: Method, problem: Problem, coupling: int) -> _Matrices:
    unitary, dissipative, frame = _generator(method, problem)
    matrix, scales = bordered(unitary, dissipative, frame)
    steady, is_unique = solve_bordered(matrix, jnp.eye(len(matrix), 1))

    def inverse(b: Array) -> Array:
        return solve_bordered(matrix, (b / scales).at[0].set(0))[0]

    def share() -> Generator:
        # At second order that is the whole dissipator of a model with this bath alone.
        alone = with_fields(problem, couplings=(problem.couplings[coupling],))
        return _generator(method, alone)[1]

    def sandwich(A: Matrix, B: Matrix) -> Generator:
        def image(rho: Stack) -> Stack:
            return plus_dagger(product(product(A[..., None], rho), B[..., None]))

        return matrix_of(image, problem.dimension)

    computed = Computed({}, [is_unique], defect(from_coordinates(steady))[0])
    return _Matrices(steady, inverse, share, frame.into, frame.h, sandwich, computed)


def _eliminated(method: Method, problem: Problem, coupling: int) -> _Matrices:
    generator = MarkovGenerator(method, problem)
    mode = zero_mode(generator)
    worst = defect(from_parts(mode.x)[..., None])[0]
    return _Matrices(
        steady=mode.x.reshape(-1, 1),
        inverse=mode.inverse(),
        share=lambda: generator.shares[coupling],
        into=generator.basis.into,
        h=generator.h,
        sandwich=sandwich_matrix,
        computed=Computed({RELATIVE_ERROR: mode.error}, mode.conditions, worst),
    )


def _tilts(problem: Problem, request: _Counted, matrices: _Matrices) -> Iterator[Array]:
    """L_1, L_2, and so on."""
    own = problem.couplings[request.coupling]
    H = matrices.h
    is_heat = request.quantity == "heat"
    if request.number is None and not is_heat:
        L = matrices.into(cast(Matrix, own.operators["L"]))
        jump = matrices.sandwich(L / 2, L.conj().T)
        raises = (H.T * (matmul(L, L.conj().T) - matmul(L.conj().T, L))).real
        comes_in = raises.sum() > 1e-9 * abs(raises).sum()
        sign = 1 if request.quantity == "jumps" else jnp.where(comes_in, 1, -1)
        yield from (sign**n * jump for n in range(1, request.order + 1))
        return
    N = 0 * H if request.number is None else matrices.into(request.number)
    counted = H - (own.lead.mu * N if isinstance(own, LeadCoupling) else 0) if is_heat else N
    K = matrices.sandwich(counted / 2, jnp.eye(len(H), dtype=complex))
    tilt = matrices.share()
    for _ in range(request.order):
        yield (tilt := matmul(K, tilt) - matmul(tilt, K))


def _cumulants(method: Method, problem: Problem, _: None) -> Computed:
    request = problem.request
    assert isinstance(request, _Counted)
    find = _eliminated if isinstance(method._engine, Elimination) else _factorised
    matrices = find(method, problem, request.coupling)
    tilts = list(_tilts(problem, request, matrices))
    states = [matrices.steady]
    cumulants = []
    for n in range(1, request.order + 1):
        weighted = [comb(n, m) * states[n - m] for m in range(1, n + 1)]
        source = sum_of([matmul(*pair) for pair in zip(tilts, weighted, strict=False)])
        cumulants.append(source[:: problem.dimension + 1].sum())
        if n < request.order:
            source = sum_of([c * x for c, x in zip(cumulants, weighted, strict=True)]) - source
            states.append(matrices.inverse(source))
    computed = matrices.computed
    return computed._replace(output=computed.output | {"cumulants": jnp.stack(cumulants)})
