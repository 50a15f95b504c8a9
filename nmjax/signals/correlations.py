"""Correlations at two or more times, as a user asks for them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._jax.products import matmul
from nmjax._util.aliases import NumbersLike, OperatorLike, StateLike, TimeOperatorLike
from nmjax._util.arrays import as_array
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Values, namespace
from nmjax.methods.method import Method
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.signals.insertion import as_inserted
from nmjax.signals.pathways import Insertion, as_delays, follow_pathway
from nmjax.solvers.evolution import as_start
from nmjax.solvers.pipeline import as_method
from nmjax.solvers.result import SteadyState

StartLike = StateLike | ExtendedState | SteadyState | None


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
    A, B, one = (as_inserted(x, name, problem) for name, x in (("A", A), ("B", B), ("", None)))

    def later(delays: Any, pair: tuple, measured: Any, names: tuple[str, ...]) -> Array:
        step = Insertion((pair,), delays, (*names[:2], "taus"))
        return follow_pathway(method, problem, t, [step], measured, names[2])

    if rho0 is not None or is_traced(taus) or not (np.asarray(taus) < 0).any():
        return later(taus, (B, one), A, ("B", "", "A"))
    # In the steady state ⟨A(−τ) B(0)⟩ = ⟨A(0) B(τ)⟩, in which A acts first, and from the right.
    sizes = abs(np.asarray(taus))
    both = later(sizes, (one, A), B, ("", "A", "B")), later(sizes, (B, one), A, ("B", "", "A"))
    return jnp.where(taus < 0, *both)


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
    return follow_pathway(method, problem, t, found, as_inserted(A, "A", problem), "A")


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
    xp: Any = jnp if is_traced(taus) else np
    delays = xp.append(0, xp.abs(taus) if rho0 is None else taus)
    raising = lowering.conj().mT
    number: Any = matmul(raising, lowering) if is_traced(lowering) else raising @ lowering

    def mean_number(pair: tuple) -> Array:
        steps = [Insertion((pair,), delays, ("a", "a", "taus"))]
        return follow_pathway(method, problem, t, steps, number, "a").real

    pairs = mean_number((lowering, raising))
    photons = mean_number((one, one))
    floor = epsilon() * abs(jax.lax.stop_gradient(number)).max()
    message = (
        "`g2` divides by the mean of a†a, which vanishes. Drive the emitter, or give a later `t`."
    )
    photons = require(photons, ~(photons <= floor), message)
    values = pairs[..., 1:] / (photons[..., :1] * photons[..., 1:])
    return values if taus.ndim else values[..., 0]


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
