"""A problem whose kicks are held apart from H, and the rotations that they make in a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from nmjax._jax.products import matmul
from nmjax._util.fields import Batchable, assembled, batch_field, with_fields
from nmjax._util.precision import epsilon
from nmjax.baths.backend import Values, namespace
from nmjax.linalg.expm import expm
from nmjax.problem.drives import Driven, is_signal
from nmjax.problem.kicks import NO_VALUE, Kicks
from nmjax.problem.operators import as_dense
from nmjax.problem.problem import Problem


class KickTerm(Batchable):
    """The term G Σ θ δ(t − time) of H. Unlike `Kicks` it is no signal, so nothing samples it."""

    generator: Complex[Array, "*batch d d"] = batch_field(2)
    angles: Float[Array, "*batch kicks"] = batch_field(1)
    times: Float[Array, "*batch kicks"] = batch_field(1)


class KickedProblem(Problem):
    """A problem that has `kicks` beside its H. `Method.evolve` gives the motion between them."""

    kicks: tuple[KickTerm, ...] = ()

    @property
    def is_driven(self) -> bool:
        return True

    @property
    def kick_count(self) -> int:
        return sum(term.times.shape[-1] for term in self.kicks)

    def unkicked(self) -> Problem:
        """The problem with no kicks at all."""
        return assembled(Problem, **{k: x for k, x in vars(self).items() if k != "kicks"})


def _holds_kicks(tree: PyTree) -> bool:
    return any(isinstance(node, Kicks) for node in jax.tree.leaves(tree, is_leaf=is_signal))


def with_kicks_apart(problem: Problem) -> Problem:
    """A `KickedProblem` if H has any `Kicks`, and otherwise the problem itself."""
    if not problem.is_driven:
        return problem
    for name, operator in problem.operators.items():
        if name != "H" and _holds_kicks(operator):
            raise ValueError(f"`{name}` holds kicks. {NO_VALUE}")
    H = problem.H
    if not (isinstance(H, Driven) and _holds_kicks(H)):
        return problem
    kicks = []
    controls = []
    signals = []
    for control, signal in zip(H.controls, H.signals, strict=True):
        if isinstance(signal, Kicks):
            kicks.append(KickTerm(as_dense(control, "H"), signal.angles, signal.times))
        else:
            controls.append(control)
            signals.append(signal)
    if controls or H.function is not None:
        rest = with_fields(H, controls=tuple(controls), signals=tuple(signals))
    elif H.constant is not None:
        rest = H.constant
    else:
        rest = np.zeros((problem.dimension,) * 2, kicks[0].generator.dtype)
    return assembled(KickedProblem, **vars(problem) | {"H": rest, "kicks": tuple(kicks)})


def time_slack(t0: Values, end: Values) -> Values:
    """Times of a run that are closer than this differ by rounding alone, and count as equal."""
    return 8 * epsilon() * namespace(t0, end).maximum(abs(t0), abs(end))


def is_in_run(times: Values, t0: Values, end: Values) -> Values:
    slack = time_slack(t0, end)
    return (times >= t0 - slack) & (times <= end + slack)


def clipped(t: Array, low: Array, high: Array) -> Array:
    """`t` moved into an interval that it misses by rounding. Its derivative stays its own."""
    return stop_gradient(jnp.clip(t, low, high)) + (t - stop_gradient(t))


class KickSchedule(NamedTuple):
    """The kicks of one run in their order. Those outside it lie at its ends, and do nothing."""

    times: Float[Array, " kicks"]
    unitaries: Complex[Array, "kicks d d"]

    @classmethod
    def of(cls, problem: KickedProblem, end: Float[Array, ""]) -> "KickSchedule":
        terms = problem.kicks
        t0 = problem.t0
        times = jnp.concatenate([term.times for term in terms])
        owners = np.repeat(np.arange(len(terms)), [len(term.times) for term in terms])
        angles = jnp.concatenate([term.angles for term in terms])
        acts = is_in_run(times, t0, end)
        times = jnp.where(acts, clipped(times, t0, end), jnp.where(times < t0, t0, end))
        order = jnp.argsort(times, stable=True)
        times = times[order]
        # The angle of each kick about each of the generators.
        angles = (jnp.where(acts, angles, 0)[:, None] * np.eye(len(terms))[owners])[order]
        generators = jnp.stack([term.generator for term in terms])
        generators = (generators + generators.conj().mT) / 2

        def rotations(angles: Float[Array, "kicks terms"]) -> Array:
            return expm(-1j * (angles[..., None, None] * generators).sum(axis=1))

        if len(terms) == 1:
            return cls(times, rotations(angles))
        # Simultaneous kicks make one rotation. Each takes the product from the rotation of those
        # before it to that with itself, and so has its own derivative in time if they commute.
        is_joined = jnp.append(False, jnp.diff(times) <= time_slack(t0, end))
        so_far = rotations(_sums_of_runs(angles, is_joined))
        undone = jnp.roll(so_far, 1, axis=0).conj().mT
        return cls(times, jnp.where(is_joined[:, None, None], matmul(so_far, undone), so_far))


def _sums_of_runs(angles: Float[Array, "kicks terms"], is_joined: Array) -> Array:
    """Cumulative sums, which begin afresh at each row that is not joined to the one before."""

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        own, continues = row
        total = own + jnp.where(continues, total, 0)
        return total, total

    return jax.lax.scan(add, jnp.zeros_like(angles[0]), (angles, is_joined))[1]
