"""The errors that kicks add to an expansion in the coupling, which the static screen cannot see.

A run is followed from kick to kick, with H and the couplings replaced by their means. Each exponent
remembers the operator x(t) = ∫ exp(−ν(t − s)) B(s) ds, which H and the kicks turn. Three things can
go wrong:

- A kick leaves A and what is remembered on different axes. Their commutator then acts at second
  order, and the next order changes it by about the variance of the remembered phase.
- The cumulant exponentiates the sum of the stretches' generators, and so ignores their order.
- An equation for ρ itself must revive a coherence that has decayed by exp(−R). That multiplies the
  error of its steps by exp(R).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.compiling import QuickJit, outside_any_trace
from nmjax._jax.products import matmul
from nmjax._util.device import numbers_in_block
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon, full_precision, tiny
from nmjax._util.tracing import is_traced
from nmjax.accuracy.doubts import Doubt
from nmjax.accuracy.revival import revival_doubt
from nmjax.accuracy.screen.motion import saturated
from nmjax.accuracy.screen.verdict import LIMIT, equation_doubts
from nmjax.baths.backend import namespace
from nmjax.linalg.action import apply_exponential
from nmjax.linalg.coordinates import to_coordinates
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.integrals import phi, squared_modulus
from nmjax.linalg.matrices import traceless
from nmjax.methods.cumulant.method import Cumulant
from nmjax.methods.cumulant.piecewise import on_coordinates
from nmjax.methods.dissipator.matrix import matrix_from_pairs, pairs_of
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.redfield import Redfield
from nmjax.methods.second_order import FILTERED
from nmjax.methods.tcl.method import TCL
from nmjax.methods.workload import LARGEST_UNSPECIALISED
from nmjax.problem.batches import map_batch
from nmjax.problem.dephasing import is_pure_dephasing
from nmjax.problem.job import Job, frozen, norm_bound
from nmjax.problem.kicked import KickedProblem, KickSchedule
from nmjax.runtime.status import Status

ByExponent = Complex[Array, "exponents d d"]

# The errors are judged at so many of the outputs.
_OUTPUTS = 32
# The steps err by about this share of their tolerance in a coherence that has decayed.
_SHARE_OF_TOLERANCE = 0.02
# Rounded from a comparison with hierarchies, for random kicks on a qubit.
_WEIGHT_OF_AXES = 0.3

_OTHER_AXES = (
    "The equation of {name} could be off here by {{size}}: a kick turns a coupling onto another "
    "axis while a strong bath still remembers it, which an expansion in the coupling cannot "
    "follow. Use nm.Exact(tol=1e-3)."
)
_OUT_OF_ORDER = (
    "The equation of Cumulant could be off here by {size}: it ignores the order in which the "
    "relaxation before and after a kick acts. Use nm.Redfield(), which does not."
)


class KickErrors(NamedTuple):
    """Trace distances, and the exponent R of the largest revival."""

    other_axes: Float[Array, "*batch"]
    out_of_order: Float[Array, "*batch"]
    revival: Float[Array, "*batch"]


def kicked_equation_doubts(method: Method, job: Job) -> list[Doubt]:
    """`equation_doubts` for a job that has kicks."""
    problem = job.problem
    assert isinstance(problem, KickedProblem)
    is_cumulant = isinstance(method, Cumulant)
    is_expansion = problem.has_baths and isinstance(method, Redfield | TCL)
    if not (is_expansion or (is_cumulant and problem.couplings)):
        return []
    is_exact = problem.dimension <= LARGEST_UNSPECIALISED and is_pure_dephasing(problem)
    if is_exact and is_cumulant:
        return []
    # The kicks can take the first state to any other.
    from_any_state = job.with_problem(with_fields(problem.unkicked(), rho0=None))
    doubts = [] if is_exact else equation_doubts(method, from_any_state)
    errors = kick_errors(method, job)
    name = type(method).__name__
    poor = partial(Doubt, limit=LIMIT, status=Status.POOR_EQUATION)
    doubts.append(poor(errors.other_axes, message=_OTHER_AXES.format(name=name)))
    if is_cumulant:
        return [*doubts, poor(errors.out_of_order, message=_OUT_OF_ORDER)]
    xp = namespace(errors.revival)
    growth = xp.exp(xp.minimum(errors.revival, -np.log(tiny()) / 2))
    return [*doubts, revival_doubt(method, _SHARE_OF_TOLERANCE * growth)]


def kick_errors(method: Method, job: Job) -> KickErrors:
    """The estimates for each member of the batch."""
    assert job.ts is not None
    picks = np.linspace(0, len(job.ts) - 1, _OUTPUTS).round().astype(int)
    order = method.order if isinstance(method, TCL) else 2
    of_batch = partial(_of_batch, order, isinstance(method, Cumulant))
    problem = with_fields(job.problem, e_ops=None, store_states=True, currents=False)
    arguments = jax.tree.map(frozen, (problem, frozen(job.ts)[picks]))
    if is_traced(arguments):
        # Behind `deferred`, jaxlib 0.10 fails to compile this. JAX drops it if no status is read.
        return of_batch(*arguments)
    with outside_any_trace():
        return jax.tree.map(np.asarray, of_batch(*arguments))


@partial(QuickJit, is_light=True, static_argnums=(0, 1))
@full_precision()
def _of_batch(order: int, is_cumulant: bool, problem: KickedProblem, ts: Array) -> KickErrors:
    entries = problem.dimension**2
    each = entries * max(problem.exponents * (problem.kick_count + _OUTPUTS), entries * is_cumulant)
    of_member = partial(_of_member, order, is_cumulant, ts)
    return map_batch(lambda own: of_member(*own), (problem,), max(numbers_in_block() // each, 1))


class _MeanModel:
    """The means of the operators of each coupling term, in the eigenbasis of the mean H."""

    def __init__(self, problem: KickedProblem, duration: Float[Array, ""]) -> None:
        self.frame = Frame(problem, duration)
        self.terms = self.frame.sampled().terms
        self.A = self.terms.A.mean(axis=-1)
        self.B = self.terms.B.mean(axis=-1)
        self.c = self.terms.c[:, None, None]
        # The rate at which each entry of x decays and turns.
        self.rates = self.terms.nu[:, None, None] + 1j * self.frame.frozen_bohr

    def by_exponent(self, operators: Complex[Array, "terms d d"]) -> ByExponent:
        return traceless(operators[..., None])[self.terms.owner, ..., 0]

    def window(self, length: Array) -> ByExponent:
        """∫ exp(−rate s) ds over a stretch."""
        return length * phi(-self.rates * length)

    def mean_window(self, length: Array) -> ByExponent:
        """The mean of `window` over all lengths up to this one."""
        x = -self.rates * length
        is_small = squared_modulus(x) < epsilon() ** 0.5
        return length * jnp.where(is_small, 0.5, (phi(x) - 1) / jnp.where(is_small, 1, x))

    def first_memory(self) -> ByExponent:
        start = self.frame.problem.start
        if start is None or FILTERED not in start.memory:
            return jnp.zeros_like(self.rates)
        filtered = traceless(self.frame.into(start.memory[FILTERED])[..., None])[..., 0]
        return filtered / jnp.where(self.c == 0, 1, self.c)


def _of_member(order: int, is_cumulant: bool, ts: Array, problem: KickedProblem) -> KickErrors:
    elapsed = ts - problem.t0
    if problem.request is not None:
        elapsed = jnp.broadcast_to(problem.request.durations(elapsed), elapsed.shape)
    model = _MeanModel(problem, elapsed[-1])
    kicks = KickSchedule.of(problem, problem.t0 + elapsed[-1])
    starts = jnp.append(0, kicks.times - problem.t0)
    lengths = jnp.diff(starts, append=elapsed[-1])
    turns = jnp.concatenate([model.frame.into(kicks.unitaries), jnp.eye(problem.dimension)[None]])
    stretch = jnp.searchsorted(starts, elapsed, side="right", method="scan_unrolled") - 1
    errors = KickErrors(*jnp.zeros(len(KickErrors._fields)))
    if is_cumulant:
        errors = errors._replace(out_of_order=_out_of_order(model, lengths, turns)[stretch].max())
    if not problem.exponents:
        return errors
    before, after = _memories(model, lengths, turns)
    errors = errors._replace(other_axes=_other_axes(model, order, lengths, before, after))
    if is_cumulant:
        return errors
    return errors._replace(
        revival=_revival(model, lengths, before, stretch, elapsed - starts[stretch])
    )


def _memories(model: _MeanModel, lengths: Array, turns: Array) -> tuple[Array, Array]:
    """x at the start of each stretch, and at its end."""
    B = model.by_exponent(model.B)

    def advance(before: ByExponent, stretch: tuple[Array, Matrix]) -> tuple[ByExponent, tuple]:
        length, U = stretch
        after = before + model.window(length) * (B - model.rates * before)
        return into_basis(U.conj().T, after), (before, after)

    return jax.lax.scan(advance, model.first_memory(), (lengths, turns))[1]


def _other_axes(
    model: _MeanModel, order: int, lengths: Array, before: Array, after: Array
) -> Float[Array, ""]:
    seen = model.c * model.by_exponent(model.A) * jax.vmap(model.window)(lengths).mT
    crossing = matmul(seen, before).sum(axis=1)
    commutators = crossing - matmul(before, seen).sum(axis=1)
    remembered = matmul(model.c * after, after).sum(axis=1)
    # For a spin, this is the variance of its phase.
    variance = 4 * jnp.maximum(norm_bound(remembered), norm_bound(crossing)).max()
    error = _WEIGHT_OF_AXES * norm_bound(commutators).sum() * saturated(variance) ** (order // 2)
    return jnp.minimum(error, 1)


def _revival(
    model: _MeanModel, lengths: Array, before: Array, stretch: Array, into_stretch: Array
) -> Float[Array, ""]:
    """R at the worst of some outputs, each of which lies so far into its stretch."""
    A = model.by_exponent(model.A)
    B = model.by_exponent(model.B)
    # From Tr[AΛ] to the rate of the coherence between the extreme eigenvalues of A.
    scales = 4 * norm_bound(matmul(A, A.conj().mT)) / (squared_modulus(A).sum(axis=(1, 2)) + tiny())
    weights = scales[:, None, None] * model.c * A.mT

    def decay(length: Array, x: ByExponent) -> Float[Array, ""]:
        integral = model.window(length) * x + length * model.mean_window(length) * B
        return (weights * integral).real.sum()

    at_starts = jnp.append(0, jnp.cumsum(jax.vmap(decay)(lengths, before))[:-1])
    at_outputs = at_starts[stretch] + jax.vmap(decay)(into_stretch, before[stretch])
    return (jax.lax.cummax(at_starts)[stretch] - at_outputs).max()


class _BothOrders(NamedTuple):
    """The coordinates of the state with no couplings, and with them in order, and the cumulant."""

    free: Float[Array, " d*d"]
    ordered: Float[Array, " d*d"]
    K: Float[Array, "d*d d*d"]


def _out_of_order(model: _MeanModel, lengths: Array, turns: Array) -> Float[Array, " stretches"]:
    """The error at the end of each stretch."""
    frame = model.frame
    bohr = frame.frozen_bohr
    sums = (bohr[:, :, None, None] + bohr)[..., None]

    def evolved(K: Array, x: Array) -> Array:
        return apply_exponential(K[..., None], x)[0][:, 0]

    def advance(both: _BothOrders, stretch: tuple[Array, Matrix]) -> tuple[_BothOrders, Array]:
        length, U = stretch
        # What crosses a kick is left out, since its rates can be negative.
        filtered = model.terms.by_term(model.c * model.mean_window(length)) * model.B
        is_white = np.isin(np.arange(len(filtered)), model.terms.white)[:, None, None]
        pairs = pairs_of(model.A[..., None], (filtered + is_white * model.B / 2)[..., None])
        integral = pairs.sum(axis=0) * length * phi(1j * sums * length)
        own = matrix_from_pairs(integral, lamb_shift=True)[..., 0]
        K = both.K + own
        ordered = evolved(own, both.ordered)
        error = jnp.sqrt(((evolved(K, both.free) - ordered) ** 2).sum() / 2)
        turn = on_coordinates(U * jnp.exp(-1j * frame.frozen_energies * length))
        free, ordered = ((turn * x).sum(axis=1) for x in (both.free, ordered))
        return _BothOrders(free, ordered, matmul(turn, matmul(K, turn.T))), error

    rho0 = frame.rho0
    if frame.problem.rho0 is None:
        ket = np.arange(1, len(bohr) + 1) * np.exp(1j * np.arange(len(bohr)))
        rho0 = jnp.asarray(np.outer(ket, ket.conj()) / np.vdot(ket, ket))
    x = to_coordinates(rho0[..., None])[:, 0]
    first = _BothOrders(x, x, jnp.zeros((len(x), len(x))))
    return jax.lax.scan(advance, first, (lengths, turns))[1]
