"""Correlations at two or more times, as a user asks for them."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._jax.products import matmul
from nmjax._util.aliases import NumbersLike, OperatorLike, StateLike, TimeOperatorLike
from nmjax._util.arrays import as_array
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_raising, is_traced, nan_unless, require
from nmjax.accuracy.doubts import Doubt, doubted
from nmjax.baths.backend import Namespace, Values, namespace
from nmjax.methods.bath_free.method import BathFree
from nmjax.methods.bath_free.scale_free import ScaleFree
from nmjax.methods.method import Method
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.job import frozen
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.runtime.status import Status
from nmjax.signals.insertion import as_inserted
from nmjax.signals.pathways import Insertion, as_delays, follow_pathway
from nmjax.solvers.evolution import as_start
from nmjax.solvers.pipeline import as_method
from nmjax.solvers.result import SteadyState
from nmjax.solvers.steady import steady_state

StartLike = StateLike | ExtendedState | SteadyState | None

_VANISHES = (
    "`g2` divides by the mean of a†a, which vanishes. Drive the emitter, or give a later `t`."
)
_TOO_DARK = (
    "The mean of a†a is so small that `g2` may have lost its digits to rounding and to the "
    "tolerance of the steps. They are kept at any weak drive for a constant `H` with Lindblad "
    "operators alone, in the basis of photon numbers. Write the model so, or drive it harder."
)
_NEGATIVE = (
    "`g2` is negative by {size}, which no light is. The equation has left its range of validity: "
    "raise the `depth` of HEOM, or use GlobalGKLS or Lindblad operators, which stay positive."
)


def correlation(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StartLike,
    taus: NumbersLike,
    A: OperatorLike,
    B: OperatorLike,
    method: Method | None = None,
    *,
    t: ArrayLike | None = None,
    t0: ArrayLike = 0.0,
) -> Complex[Array, "*batch taus"]:
    """The two-time correlation ⟨A(t + τ) B(t)⟩.

        ⟨A(t + τ) B(t)⟩ = Tr[A U(t + τ, t) B ρ(t)],

    where ρ(t) and U include the memory of the baths. Under `HEOM` this is exact, also for fermionic
    operators. `Redfield` adds the correction of second order to the regression theorem, and the
    Markov methods use the theorem itself. `Cumulant` and `TCL` define no correlations.

    Args:
        H: The Hamiltonian, as in `solve`. It may be driven if `rho0` is given.
        couplings: The couplings, as in `solve`.
        rho0: The state at `t0`, in any form that `solve` takes, or None for the steady state.
        taus: The delays τ, in any order. In the steady state they may be negative.
        A: The later operator, `(..., d, d)`.
        B: The earlier operator.
        method: The equation. The default is `Redfield()`. The `tol` of `HEOM` is here relative to
            the largest value.
        t: The time of B. By default it is zero, or the start of the run if that is later: `t0`, or
            the time of a final state in `rho0`.
        t0: The time at which the baths are joined.

    Returns:
        The complex values, `(..., taus)`.

    Raises:
        SolverError: If the steady state is not unique, or the integration fails.

    Examples:
        >>> lower = np.array([[0, 0], [1, 0]])
        >>> model = np.zeros((2, 2)), [nm.Lindblad(lower)]
        >>> values = nm.correlation(*model, None, [0, 2 * np.log(2)], lower, lower.T)
        >>> values.real.round(6).tolist()
        [1.0, 0.5]
    """
    method = as_method(method)
    taus = as_delays(taus, "taus")
    problem, t = _problem_and_time(H, couplings, rho0, method, t, t0)
    last, first, one = (
        as_inserted(x, name, problem) for name, x in (("A", A), ("B", B), ("", None))
    )
    start = _Start.of(method, problem, t)

    def later(delays: Values, pair: tuple, measured: Array, names: tuple[str, ...]) -> Array:
        step = Insertion((pair,), delays, (*names[:2], "taus"))
        return start.followed([step], measured, names[2])

    if rho0 is not None or is_traced(taus) or not (np.asarray(taus) < 0).any():
        return later(taus, (first, one), last, ("B", "", "A"))
    # In the steady state ⟨A(−τ) B(0)⟩ = ⟨A(0) B(τ)⟩, in which A acts first, and from the right.
    sizes = abs(np.asarray(taus))
    before = later(sizes, (one, last), first, ("", "A", "B"))
    return jnp.where(taus < 0, before, later(sizes, (first, one), last, ("B", "", "A")))


def multitime_correlation(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StartLike,
    steps: Sequence[tuple[OperatorLike | None, OperatorLike | None, NumbersLike]],
    A: OperatorLike,
    method: Method | None = None,
    *,
    t: ArrayLike | None = None,
    t0: ArrayLike = 0.0,
) -> Complex[Array, "*batch_and_delays"]:
    """A correlation at any number of times, with operators on either side of the state.

    From ρ(t) on, each step (L, R, τ) replaces σ by L σ R, and then lets it evolve for the delay τ.
    The result is Tr[A σ] at the end. So one step gives ⟨R(t) A(t + τ) L(t)⟩.

    Args:
        H: The Hamiltonian, as in `correlation`.
        couplings: The couplings.
        rho0: The state at `t0`, or None for the steady state.
        steps: A list of `(left, right, delays)`, the earliest first. None is the identity. The
            delays are one number or a 1-D array, and are not negative.
        A: The operator that is measured last.
        method: The equation, as in `correlation`.
        t: The time of the first step.
        t0: The time at which the baths are joined.

    Returns:
        The complex values, with one axis for each array of delays after those of a batch.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> steps = [(sx, None, [0.0, 1.0, 2.0]), (None, sx, [0.0, 1.0])]
        >>> nm.multitime_correlation(sz, [], [1, 0], steps, sz).shape
        (3, 2)
    """
    method = as_method(method)
    found = []
    problem, t = _problem_and_time(H, couplings, rho0, method, t, t0)
    is_list = isinstance(steps, list | tuple) and len(steps) > 0
    if not (is_list and all(isinstance(x, list | tuple) and len(x) == 3 for x in steps)):
        raise TypeError(
            "`steps` must be a list of steps (left, right, delays), such as [(B, None, taus)]."
        )
    for index, (*pair, delays) in enumerate(steps):
        names = tuple(f"steps[{index}][{k}]" for k in range(3))
        left, right = (as_inserted(x, name, problem) for x, name in zip(pair, names, strict=False))
        found.append(Insertion(((left, right),), as_delays(delays, names[2]), names))
    return _Start.of(method, problem, t).followed(found, as_inserted(A, "A", problem), "A")


def g2(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StartLike,
    taus: NumbersLike,
    a: OperatorLike,
    method: Method | None = None,
    *,
    t: ArrayLike | None = None,
    t0: ArrayLike = 0.0,
) -> Float[Array, "*batch taus"]:
    """The second-order coherence of the light that an operator emits.

        g²(τ) = ⟨a†(t) a†(t + τ) a(t + τ) a(t)⟩ / (⟨a†a⟩(t) ⟨a†a⟩(t + τ)).

    Args:
        H: The Hamiltonian, as in `correlation`.
        couplings: The couplings.
        rho0: The state at `t0`, or None for the steady state.
        taus: The delays τ. In the steady state they may be negative.
        a: The lowering operator of the emitter or of the mode.
        method: The equation, as in `correlation`.
        t: The time of the first photon.
        t0: The time at which the baths are joined.

    Returns:
        The real values, `(..., taus)`.

    Raises:
        ValueError: If ⟨a†a⟩ vanishes at one of the times.

    Warns:
        AccuracyWarning: If a value is negative, or ⟨a†a⟩ is too small to trust. A constant model
            with Lindblad operators alone keeps its digits at any weak drive.

    Examples:
        >>> lower = np.array([[0, 0], [1, 0]])
        >>> values = nm.g2(lower + lower.T, [nm.Lindblad(lower)], None, [0.0, 50.0], lower)
        >>> abs(values).round(6).tolist()
        [0.0, 1.0]
    """
    method = as_method(method)
    taus = as_delays(taus, "taus")
    problem, t = _problem_and_time(H, couplings, rho0, method, t, t0)
    lowering = as_inserted(a, "a", problem)
    one = as_inserted(None, "", problem)
    xp: Namespace = jnp if is_traced(taus) else np
    delays = xp.append(0, xp.abs(taus) if rho0 is None else taus)
    raising = lowering.conj().mT
    number = matmul(raising, lowering) if is_traced(lowering) else raising @ lowering
    start = _Start.of(method, problem, t)

    def mean_number(pair: tuple) -> Array:
        steps = [Insertion((pair,), delays, ("a", "a", "taus"))]
        return start.followed(steps, number, "a").real

    pairs = mean_number((lowering, raising))
    if rho0 is None and start.problem.rho0 is not None:
        mean = (number.mT * start.problem.rho0).real.sum(axis=(-2, -1))
        photons = mean[..., None] * np.ones(2, mean.dtype)  # It is the same at all times.
    else:
        photons = mean_number((one, one))
    share = _share_of_terms(start, number, photons)
    photons = require(photons, ~(share <= epsilon()), _VANISHES)
    values = pairs[..., 1:] / photons[..., :1] / photons[..., 1:]
    # The pairs are of the size of the square, and are rounded relative to that of the terms.
    least = max(20 * epsilon() ** 0.5, 0 if is_traced(method.atol) else 10 * (method.atol or 0))
    doubts = [
        Doubt(-frozen(values).min(axis=-1), 1e-3, Status.UNPHYSICAL, _NEGATIVE),
        Doubt(-share, -min(least, 1e-3), Status.NOT_CONVERGED, _TOO_DARK),
    ]
    return doubted(values if taus.ndim else values[..., 0], doubts)


class _Start(NamedTuple):
    """Where pathways begin, and by which method they go on.

    Attributes:
        has_state: For each member, false if the steady state was looked for and not found.
    """

    method: Method
    problem: Problem
    time: Values
    has_state: Values | None = None

    @classmethod
    def of(cls, method: Method, problem: Problem, time: Values) -> "_Start":
        if not ScaleFree.can_replace(method, problem):
            return cls(method, problem, time)
        lasting = ScaleFree.of(method, problem)
        if problem.rho0 is not None:
            return cls(lasting, problem, time)
        H = cast(Array, problem.H)
        state = steady_state(H, problem.couplings, method._as_method(BathFree)).state
        if is_raising():
            return cls(lasting, with_fields(problem, rho0=state), time)
        has_state = jnp.isfinite(state).all(axis=(-2, -1))
        mixed = jnp.eye(problem.dimension) / problem.dimension
        state = jnp.where(has_state[..., None, None], state, mixed)
        return cls(lasting, with_fields(problem, rho0=state), time, has_state)

    def followed(self, steps: list[Insertion], A: Array, name: str) -> Array:
        values = follow_pathway(self.method, self.problem, cast(Array, self.time), steps, A, name)
        if self.has_state is None:
            return values
        delay_axes = sum(step.delays.ndim for step in steps)
        return nan_unless(self.has_state.reshape(self.has_state.shape + (1,) * delay_axes), values)


def _share_of_terms(start: _Start, number: Array, photons: Array) -> Values:
    """The smallest mean of a†a, relative to the numbers from which it was computed."""
    sizes = abs(frozen(number))
    means = frozen(photons)
    xp: Namespace = jnp if is_traced(number, photons, start.problem.rho0) else np
    if isinstance(start.method, ScaleFree):
        terms = (sizes * abs(frozen(cast(Array, start.problem.rho0)))).sum(axis=(-2, -1))
        # The square of the mean must not underflow.
        lowest = np.finfo(means.dtype).tiny ** 0.35 * sizes.max(axis=(-2, -1))
        terms = xp.maximum(xp.maximum(terms, means.max(axis=-1)), lowest)
    else:
        terms = sizes.max(axis=(-2, -1))
    return means.min(axis=-1) / xp.where(terms > 0, terms, 1)


def _problem_and_time(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StartLike,
    method: Method,
    t: ArrayLike | None,
    t0: ArrayLike,
) -> tuple[Problem, Values]:
    time = as_array(0.0 if t is None else t, "t", float)
    if time.ndim:
        raise ValueError(
            f"`t` must be one number, but its shape is {time.shape}. For many, give "
            "`multitime_correlation` the first step (None, None, ts)."
        )
    if rho0 is None:
        problem = make_problem(H, couplings)
        remedy = "Give a `rho0`, such as the `final` of `periodic_state`."
        require_constant(problem, "A correlation in the steady state", remedy)
        return problem, np.zeros((), time.dtype)
    problem = make_problem(H, couplings, as_start(rho0, t0, method), t0=t0)
    if t is None:
        time = namespace(problem.t0).maximum(problem.t0, time)
    return problem, time
