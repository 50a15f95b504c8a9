"""The cumulant equation of a piecewise constant model with kicks, with no steps.

The edges of the pulses, the kicks and the output times cut the run into pieces. `piece.py` has what
each adds to K in its own eigenbasis. That is carried back to the interaction picture, and summed.
For pure dephasing the sum is the overlap of S(ω) with the sequence's filter function, and is exact.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.derivatives import DerivativeRule, FirstOrderRule, is_differentiated, jvp_of, vjp_of
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul, product
from nmjax._util.device import numbers_in_block
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon, tiny
from nmjax._util.tracing import nan_unless
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.action import apply_exponential
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Eigensystem, Matrix, into_basis
from nmjax.linalg.matrices import Stack, dagger
from nmjax.methods.between_kicks import evolve_between_kicks
from nmjax.methods.cumulant import heat
from nmjax.methods.cumulant.equation import (
    CUMULANT,
    WEIGHTS,
    CumulantEquation,
    exported,
    free_state,
    power_through_baths,
    restored,
    slopes_of,
    turned,
)
from nmjax.methods.cumulant.piece import ByExponent, Piece
from nmjax.methods.dissipator.matrix import matrix_from_pairs
from nmjax.methods.frame import Frame, OperatorsAt, evaluate
from nmjax.methods.readout import Final, RawSolution, SavedValues, asymmetry, carried, read
from nmjax.methods.second_order import FILTERED
from nmjax.problem.drives import Driven, Operator
from nmjax.problem.kicked import KickedProblem, KickSchedule, time_slack
from nmjax.problem.problem import Problem

Args = tuple[Problem, Float[Array, " times"], SolverOptions]
Outputs = tuple[SavedValues, Final | None]


def in_pieces(
    problem: Problem, lamb_shift: bool, elapsed: Float[Array, " times"], options: SolverOptions
) -> RawSolution:
    """The solution. Only second derivatives are integrated, with `options`."""
    saved, final = _SumOverPieces(lamb_shift)((problem, elapsed, options))
    frame = stop_gradient(Frame(problem, elapsed[-1], keeps_basis=True))
    middles = (frame.edges[1:] + frame.edges[:-1]) / 2
    return RawSolution(saved._replace(asymmetry=asymmetry(frame.at(middles))), final=final)


@dataclass(frozen=True)
class _SumOverPieces(DerivativeRule):
    lamb_shift: bool
    varies_H: bool = False

    def value(self, args: Args) -> Outputs:
        return _summed(self.lamb_shift, self.varies_H, args)

    def _for(self, perturbed: PyTree) -> "_SumOverPieces":
        return replace(self, varies_H=any(jax.tree.leaves(perturbed[0].H)))

    def jvp(self, args: Args, perturbed: PyTree, residuals: None, tangent: PyTree) -> Outputs:
        return jvp_of(self._for(perturbed).value, args, perturbed, tangent)

    def vjp(self, args: Args, perturbed: PyTree, residuals: None, cotangent: Outputs) -> PyTree:
        return vjp_of(self._for(perturbed).value, args, perturbed, cotangent)

    def higher_order(self) -> DerivativeRule:
        # The closed form knows its first derivative at equal levels, but not its second.
        integrated = partial(_integrated, self.lamb_shift)
        return FirstOrderRule(integrated, integrated)


def _integrated(lamb_shift: bool, args: Args) -> Outputs:
    problem, elapsed, options = args

    def equation(problem: Problem, duration: Array) -> CumulantEquation:
        return CumulantEquation(Frame(problem, duration), lamb_shift)

    def evolve(part: Problem, ts: Array) -> RawSolution:
        own_options = with_fields(options, keeps_final=part.store_final)
        return equation(part, ts[-1] - part.t0).solve(ts - part.t0, own_options)

    ts = problem.t0 + elapsed
    if isinstance(problem, KickedProblem):
        raw = evolve_between_kicks(evolve, equation(problem, elapsed[-1]), problem, ts)
    else:
        raw = evolve(problem, ts)
    return nan_unless(raw.unfinished == 0, (raw.saved._replace(asymmetry=None), raw.final))


class _Pieces(NamedTuple):
    """The pieces of a run, along a first axis.

    Attributes:
        segment: The frame's segment that holds the piece.
        kick: The number of the kick at its start, counted from one, or else zero.
        is_needed: Whether it can change an output or its derivative.
    """

    length: Float[Array, " pieces"]
    segment: Int[Array, " pieces"]
    kick: Int[Array, " pieces"]
    is_needed: Array


def _cut(frame: Frame, kicks: KickSchedule, elapsed: Array) -> tuple[_Pieces, Int[Array, " times"]]:
    """The pieces, and the number of the one that ends at each output."""
    t0 = frame.problem.t0
    end = elapsed[-1]
    kick_times = kicks.times - t0
    edges = frame.edges[1:-1]
    is_inside = edges < end
    stops = jnp.concatenate([jnp.where(is_inside, edges, end), kick_times, elapsed])
    # An output comes after the edges and the kicks of its time, but the last before its edges.
    later = elapsed + time_slack(t0, t0 + end)
    keys = jnp.concatenate([jnp.where(is_inside, edges, jnp.inf), kick_times, later])
    order = jnp.argsort(stop_gradient(keys), stable=True)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    outputs = places[-len(elapsed) :]
    is_edge = order < len(edges)
    numbers = np.pad(np.arange(1, len(kick_times) + 1), (len(edges), len(elapsed)))
    kick = jnp.append(0, jnp.asarray(numbers)[order[:-1]])
    length = jnp.diff(stops[order], prepend=0)
    # Padding makes pieces with no length and no rotation. Only a derivative can open them.
    rotates = jnp.append(False, (kicks.unitaries != jnp.eye(len(frame.h))).any(axis=(1, 2)))
    may_open = is_differentiated(stops) + is_differentiated(kicks.unitaries) > 0
    is_output = order >= len(order) - len(elapsed)
    matters = (length != 0) | rotates[kick] | is_output | may_open
    is_needed = matters & (jnp.arange(len(order)) <= outputs[-1])
    return _Pieces(length, jnp.cumsum(is_edge) - is_edge, kick, is_needed), outputs


class _Past(NamedTuple):
    """All that is known at the end of a piece, beside the X of each exponent.

    Attributes:
        vectors: The eigenbasis of that piece.
        propagator: U, from the user's basis to that one.
        filtered: Λ of each term in that basis, without its white noise.
        K: The cumulant, in the interaction picture.
        weights: Those of the heat, likewise.
    """

    vectors: Complex[Array, "d d 1"]
    propagator: Complex[Array, "d d 1"]
    filtered: Complex[Array, "terms d d 1"]
    K: Float[Array, "d*d d*d 1"]
    weights: heat.Weights


def on_coordinates(U: Matrix) -> Float[Array, "d*d d*d"]:
    """The orthogonal matrix of ρ → UρU†."""
    elements = U[:, None, :, None] * U.conj()[None, :, None, :]
    return fusion_barrier((elements.real + elements.imag.swapaxes(2, 3)).reshape(U.size, U.size))


def _first_past(frame: Frame) -> tuple[_Past, ByExponent]:
    problem = frame.problem
    size = problem.dimension
    kinds = 2 if problem.has_leads else 1
    memory = {
        FILTERED: jnp.zeros((problem.exponents, size, size), complex),
        CUMULANT: jnp.zeros((size**2, size**2)),
        WEIGHTS: jnp.zeros((kinds, len(problem.couplings), size**2)),
    }
    if problem.start is not None and problem.start.has_memory:
        memory = restored(frame, problem.start.memory)
    identity = jnp.eye(size, dtype=complex)[..., None]
    unused = jnp.zeros((len(problem.baths), size, size, 1), complex)
    past = _Past(
        identity, identity, unused, memory[CUMULANT][..., None], memory[WEIGHTS][..., None]
    )
    return past, jnp.moveaxis(memory[FILTERED], 0, -1)


def _summed(lamb_shift: bool, varies_H: bool, args: Args) -> Outputs:
    problem, elapsed, _ = args
    frame = Frame(problem, elapsed[-1], keeps_basis=True)
    kicks = KickSchedule(jnp.zeros(0), jnp.zeros((0, *frame.h.shape), complex))
    if isinstance(problem, KickedProblem):
        kicks = KickSchedule.of(problem, problem.t0 + elapsed[-1])
    unitaries = jnp.concatenate([jnp.eye(len(frame.h))[None], kicks.unitaries])
    pieces, outputs = _cut(frame, kicks, elapsed)
    # As in the closed form of a constant H, this keeps both errors of a derivative under 1e-6.
    resolution = epsilon() ** 0.4 / jnp.maximum(stop_gradient(elapsed[-1]), tiny())
    constant = None if isinstance(problem.H, Driven) else Eigensystem.of(frame.h, resolution)

    @jax.checkpoint
    def advanced(past: _Past, X: ByExponent, own: _Pieces) -> tuple[_Past, ByExponent]:
        given = frame.at(jnp.zeros(1), own.segment)
        system = constant or Eigensystem.of(given.H[..., 0], resolution)
        V = system.vectors[..., None]
        now = OperatorsAt(frame, given.elapsed, [turned(dagger(V), x) for x in given.operators])
        entry = product(dagger(V), product(unitaries[own.kick][..., None], past.vectors))
        piece = Piece(system, now.terms, own.length, varies_H)
        pairs, X = piece.integrals(fusion_barrier(turned(entry, X)))
        shares = matrix_from_pairs(now.terms.by_coupling(pairs), lamb_shift)
        weights = heat.weights_of(turned(dagger(V), carried(frame, given.H)), shares)
        U = product(entry, past.propagator)
        forward = on_coordinates(U[..., 0])
        K = past.K + matmul(forward.T, matmul(shares.sum(axis=0)[..., 0], forward))[..., None]
        weights = past.weights + matmul(weights[..., 0], forward)[..., None]
        return _Past(V, product(piece.propagator, U), piece.filtered(X), K, weights), X

    def add_piece(carry: tuple[_Past, ByExponent], own: _Pieces) -> tuple[tuple, _Past]:
        past, X = jax.lax.cond(unvmap_max(own.is_needed), advanced, lambda *x: x[:2], *carry, own)
        return (past, X), past

    first, X = _first_past(frame)
    (last, X), pasts = jax.lax.scan(add_piece, (first, X), pieces)
    at_outputs = jax.tree.map(lambda x: x[outputs, ..., 0], pasts)
    block = max(numbers_in_block() // (problem.dimension**4 * len(problem.baths)), 1)
    inputs = elapsed, pieces.segment[outputs], at_outputs
    saved = in_blocks(partial(_read, frame, lamb_shift), inputs, block, heeds_ctrl_c=True)
    saved = jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), saved)
    if problem.start is not None and problem.start.has_memory:
        # A continued run counts the heat from its own start.
        mean, _ = heat.mean_state(first.K, jnp.zeros_like(first.K), _free_coordinates(frame))
        earlier = jnp.sum(first.weights * mean, axis=-2)
        saved = saved._replace(integrated_currents=saved.integrated_currents - earlier)
    return saved, _final(frame, last, X) if problem.store_final else None


def _free_coordinates(frame: Frame) -> Float[Array, " d*d"]:
    return to_coordinates(free_state(frame)[..., None])[:, 0]


def _state(frame: Frame, past: _Past) -> Stack:
    x, _ = apply_exponential(past.K, _free_coordinates(frame))
    return turned(product(past.vectors, past.propagator), from_coordinates(x))


def _final(frame: Frame, last: _Past, X: ByExponent) -> Final | None:
    evolve = partial(turned, product(last.vectors, last.propagator))
    filtered = into_basis(last.vectors[..., 0].conj().T, jnp.moveaxis(X, -1, 0))
    memory = exported(frame, evolve, filtered, last.K[..., 0], last.weights[..., 0])
    return Final.of(frame, _state(frame, last), memory)


def _read(frame: Frame, lamb_shift: bool, inputs: tuple[Array, Array, _Past]) -> SavedValues:
    """What is reported at some outputs. The times come first, in the inputs and in the result."""
    t, segments, pasts = inputs
    past = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), pasts)

    def in_segments(operator: Operator) -> Stack:
        def in_segment(segment: Array) -> Array:
            return evaluate(operator, jnp.zeros(1), segment, None)[..., 0]

        return jax.vmap(in_segment, out_axes=-1)(segments)

    now = OperatorsAt(frame, t, list(map(in_segments, frame.operators)))
    U = product(past.vectors, past.propagator)
    filtered = now.terms.with_white_noise(turned(past.vectors, past.filtered))
    slopes = slopes_of(now.terms, U, filtered, lamb_shift)
    inner = turned(dagger(U), carried(frame, now.H))
    mean, motion = heat.mean_state(past.K, slopes.sum(axis=0), _free_coordinates(frame))
    known = SavedValues(
        currents=heat.currents(past.weights, heat.weights_of(inner, slopes), mean, motion),
        integrated_currents=jnp.sum(past.weights * mean, axis=-2),
        power=power_through_baths(inner[0, :1], past.K, past.weights[0].sum(axis=0), motion),
    )
    return jax.tree.map(
        lambda y: jnp.moveaxis(y, -1, 0), read(frame, t, _state(frame, past), known)
    )
