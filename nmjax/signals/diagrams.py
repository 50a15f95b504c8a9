"""Redfield's equation along a double-sided Feynman diagram, with the memory of each interval.

Between pulses, with Hermitian outer operators A,

    dσ/dt = −i[H, σ] − Σ [A, M(t) σ],    M σ = Λ σ − σ Λ† + (what the baths recall of the past).

A pulse ends an interval of the ket, and its Λ starts again from zero. The baths still recall the
old one, as Y(t) = Σ X exp(−νt) with each exponent's share X of the old Λ. But Y acts on the ket as
it was before the pulse. So σ keeps that index open, and the dipole joins it to the new ket only
when the signal is read. Thus the whole second cumulant is exponentiated, which is exact wherever H
commutes with the couplings. `docs/theory.md` has the derivation.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.products import matmul, product, sum_of
from nmjax._util.limits import require_memory
from nmjax.integrate.ode import BlockSolver, Cascade, LinearODE
from nmjax.linalg.eigenbasis import Matrix, Rotation
from nmjax.linalg.matrices import Stack, dagger, max_norm
from nmjax.linalg.waves import complex_exp
from nmjax.signals.manifolds import Manifold

Tensor = Complex[Array, "*past ket bra"]
"""σ, with two axes for each ended interval: its last level, and the first of the one after."""

Tensors = Complex[Array, "*past ket bra times"]

# Takes operators `(terms, n, n, times)` to one axis of tensors `(#terms, ..., times)`.
_Action = Callable[[Stack, Array, int], Array]


class Past(NamedTuple):
    """An interval that has ended.

    Attributes:
        filtered: Each exponent's share of its Λ, decayed until now. A bra has −conj of a ket's.
        nu: The exponents, conjugated for a bra.
        link: What joins its two axes of the tensor.
    """

    filtered: Complex[Array, "exponents terms n n"]
    nu: Complex[Array, "terms exponents"]
    link: Complex[Array, "n m"]

    @jax.jit
    def recalled(self, t: Float[Array, " times"]) -> Stack:
        """Y(t) of each term."""
        exponents, terms, size, _ = self.filtered.shape
        shares = jnp.moveaxis(self.filtered, 0, -1).reshape(terms, size**2, exponents)
        return matmul(shares, complex_exp(-self.nu[..., None] * t)).reshape(terms, size, size, -1)


class Side(NamedTuple):
    """The levels of the ket or of the bra, and for how long it has been among them."""

    manifold: Manifold
    age: Float[Array, ""]


class Diagram(NamedTuple):
    """One pathway, at one time."""

    tensor: Tensor
    ket: Side
    bra: Side
    past: tuple[Past, ...] = ()

    @classmethod
    def at_rest(cls, manifold: Manifold, rho: Matrix) -> "Diagram":
        """A state that has been with the baths for ever, given in the user's basis."""
        side = Side(manifold, jnp.full((), jnp.inf))
        return cls(manifold.elements(rho, manifold), side, side)

    def adjoint(self) -> "Diagram":
        past = tuple(Past(-x.filtered.conj(), x.nu.conj(), x.link.conj()) for x in self.past)
        return Diagram(self.tensor.conj().mT, self.bra, self.ket, past)

    def from_left(self, operator: Matrix, target: Manifold) -> "Diagram":
        """After σ → operator σ, which puts the ket among the levels of `target`."""
        source, age = self.ket
        elements = target.elements(operator, source)
        # The new axis is as short as it can be.
        if target.size <= source.size:
            link = elements.T
            first = jnp.eye(target.size)
        else:
            link = jnp.eye(source.size, dtype=complex)
            first = elements.T
        tensor = self.tensor[..., None, None, :] * first[..., None]
        ended = Past(source.filtered(age), source.nu, link)
        return Diagram(tensor, Side(target, jnp.zeros(())), self.bra, (*self.past, ended))

    def from_right(self, operator: Matrix, target: Manifold) -> "Diagram":
        """After σ → σ operator."""
        return self.adjoint().from_left(operator.conj().T, target).adjoint()

    def after(self, delay: Float[Array, ""], tensor: Tensor) -> "Diagram":
        """The diagram whose tensor has become this one in the course of `delay`."""
        past = tuple(
            x._replace(filtered=x.filtered * jnp.exp(-x.nu.T * delay)[..., None, None])
            for x in self.past
        )
        ket, bra = (side._replace(age=side.age + delay) for side in (self.ket, self.bra))
        return Diagram(tensor, ket, bra, past)

    def without_past(self) -> "Diagram":
        """The diagram of σ itself, which serves once the baths have forgotten the past."""
        tensor = self.tensor
        for interval in self.past:
            tensor = jnp.tensordot(interval.link, tensor, precision="highest")
        return Diagram(tensor, self.ket, self.bra)

    def covector(self, operator: Matrix) -> Tensor:
        """What gives Tr[operator σ], as its plain product with the tensor."""
        weights = self.bra.manifold.elements(operator, self.ket.manifold).T
        for interval in reversed(self.past):
            weights = interval.link.reshape(interval.link.shape + (1,) * weights.ndim) * weights
        return weights

    @property
    def bohr(self) -> Float[Array, "ket bra"]:
        """The frequency of each entry, with no derivative."""
        ket, bra = (jnp.diagonal(x.manifold.h).real + x.manifold.mean for x in (self.ket, self.bra))
        return stop_gradient(ket[:, None] - bra)


class Generator:
    """The equation of a diagram's tensor at the times `t` from now, given Λ of each side there."""

    def __init__(
        self,
        diagram: Diagram,
        filtered: tuple[Stack, Stack],
        t: Float[Array, " times"],
        lamb_shift: bool,
    ) -> None:
        self.diagram = diagram
        self.ket_axis = 2 * len(diagram.past)
        self.bra_axis = self.ket_axis + 1
        self.memory = {2 * k: interval.recalled(t) for k, interval in enumerate(diagram.past)}
        self.memory |= {self.ket_axis: filtered[0], self.bra_axis: -filtered[1].conj()}
        self.manifolds = diagram.ket.manifold, diagram.bra.manifold
        rates = []
        self.drifts = []
        for manifold, own in zip(self.manifolds, filtered, strict=True):
            drift = 1j * (manifold.h + manifold.mean * jnp.eye(manifold.size)) + manifold.loss
            rates.append(stop_gradient(jnp.diagonal(drift)))
            drift = (drift - jnp.diag(rates[-1]))[..., None]
            if not lamb_shift:
                shift = product(manifold.A[..., None], own).sum(axis=0)
                drift = drift - (shift - dagger(shift)) / 2
            self.drifts.append(drift)
        self.diagonal = (rates[0][:, None] + rates[1].conj())[..., None]

    def apply(self, tensors: Tensors) -> Tensors:
        """dσ/dt, but for the part −`diagonal` σ."""
        ket, bra = self.manifolds
        x = tensors[None]
        slopes = [
            self._of_baths(x, _on_axis),
            -_on_axis(self.drifts[0][None], x, self.ket_axis)[0],
            -_on_axis(self.drifts[1][None].conj(), x, self.bra_axis)[0],
        ]
        if len(ket.jumps):
            jumped = _on_axis(ket.jumps[..., None], x, self.ket_axis)
            slopes.append(_on_axis(bra.jumps[..., None].conj(), jumped, self.bra_axis).sum(axis=0))
        return sum_of(slopes)

    def own_rates(self) -> Tensors:
        """The rate at which the baths make each entry grow and turn, with no derivative."""
        ones = jnp.ones((1, *self.diagram.tensor.shape, 1))
        return stop_gradient(self._of_baths(ones, _diagonal_on_axis))

    def _of_baths(self, x: Array, act: _Action) -> Tensors:
        ket, bra = self.manifolds
        inner = sum_of([act(operator, x, axis) for axis, operator in self.memory.items()])
        from_left = act(ket.A[..., None], inner, self.ket_axis)
        from_right = act(bra.A[..., None].conj(), inner, self.bra_axis)
        return (from_right - from_left).sum(axis=0)


def _diagonal_on_axis(operators: Stack, x: Array, axis: int) -> Array:
    diagonals = jnp.diagonal(operators, axis1=1, axis2=2).mT
    others = [k for k in range(1, x.ndim - 1) if k != axis + 1]
    return jnp.expand_dims(diagonals, others) * x


def _on_axis(operators: Stack, x: Array, axis: int) -> Array:
    if operators.shape[1] == 1:
        return _diagonal_on_axis(operators, x, axis)
    moved = jnp.moveaxis(x, axis + 1, 1)
    columns = moved.reshape(*moved.shape[:2], prod(moved.shape[2:-1]), moved.shape[-1])
    found = product(operators, columns)
    return jnp.moveaxis(found.reshape(len(found), *moved.shape[1:-1], -1), 1, axis + 1)


class Interval(Cascade):
    """The evolution of a diagram until the next pulse. Its output is the tensor.

    Attributes:
        filtered: Λ of the ket and of the bra, at the start.
    """

    diagram: Diagram
    filtered: tuple[Array, Array]
    duration: Float[Array, ""]
    lamb_shift: bool = eqx.field(static=True)

    @property
    def edges(self) -> Float[Array, "2"]:
        # A run of no length would leave nothing to interpolate, and lose the derivative in t.
        sliver = 1e-9 / fastest_rate(self.diagram)
        return jnp.stack([0, jnp.where(self.duration > 0, self.duration, sliver)])

    @property
    def first_step(self) -> Float[Array, ""]:
        return jnp.fmin(6 / fastest_rate(self.diagram), stop_gradient(self.edges[-1]))

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        ket, bra = stop_gradient((self.diagram.ket, self.diagram.bra))
        nu = ket.manifold.nu
        # An exponent rings until it has fallen to exp(−14) = 1e-6.
        ringing = max_norm(
            jnp.where(nu.real * (jnp.minimum(ket.age, bra.age) + t) < 14, nu.imag, 0)
        )
        return ringing + 2 * max_norm(self.diagram.bohr)

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> Array:
        return self.evolved(t, solve_block)[0]

    def evolved(self, t: Float[Array, " times"], solve_block: BlockSolver) -> tuple[Tensors, Array]:
        """The tensors, and the rate at which each of their entries grows."""
        diagram = self.diagram
        unit = 1 / stop_gradient(self.edges[-1] * coupling_size(diagram))
        ket = solve_block(
            "ket", LinearODE(self.filtered[0], slope_of_filtered(diagram.ket, t), unit=unit)
        )
        bra = solve_block(
            "bra", LinearODE(self.filtered[1], slope_of_filtered(diagram.bra, t), unit=unit)
        )
        generator = Generator(diagram, (ket, bra), t, self.lamb_shift)
        rates = generator.own_rates()

        # An echo, or the revival of a vibration, brings back an entry that had fallen far under
        # the tolerance. So each has two companions of size one, which turn as fast as it decays
        # and as it turns. Steps that resolve them keep the entry's relative accuracy.
        def apply(x: Array) -> Array:
            return jnp.stack(
                [generator.apply(x[0]), 1j * rates.real * x[1], 1j * rates.imag * x[2]]
            )

        ones = jnp.ones_like(diagram.tensor)
        first = jnp.stack([diagram.tensor, ones, ones])
        constant = generator.diagonal
        diagonal = jnp.stack([constant, 0 * constant, 1j * constant.imag])
        diagonal = jnp.expand_dims(diagonal, range(1, first.ndim - 2))
        return solve_block("tensor", LinearODE(first, None, apply, diagonal))[0], rates.real


@jax.jit
def slope_of_filtered(side: Side, t: Float[Array, " times"]) -> Stack:
    """dΛ/dt = C(t) B(−t), which vanishes on a side that has been at rest for ever."""
    manifold, age = side
    is_finite = jnp.isfinite(age)
    t = jnp.where(is_finite, age, 0) + t
    C = (manifold.c[..., None] * complex_exp(-manifold.nu[..., None] * t)).sum(axis=1)
    B = manifold.B[..., None]
    B = Rotation(manifold.h, t).backward(B) if manifold.size > 1 else B
    return is_finite * C[:, None, None] * B


def filtered_now(diagram: Diagram) -> tuple[Array, Array]:
    """Λ of the ket and of the bra."""
    ket, bra = (x.manifold.filtered(x.age).sum(axis=0) for x in (diagram.ket, diagram.bra))
    return ket, bra


def require_room(diagram: Diagram, what: str, count: int = 1) -> None:
    # A step has 16 nodes, and working copies of the tensor, its companions and each term's share.
    copies = 16 * count * (24 + 4 * len(diagram.ket.manifold.A))
    remedy = "Keep fewer levels, or use a Markov method."
    require_memory(copies * diagram.tensor.size, f"{what} under Redfield", remedy)


def coupling_size(diagram: Diagram) -> Float[Array, ""]:
    """The largest element of the outer operators, or one if they vanish."""
    size = jnp.maximum(max_norm(diagram.ket.manifold.A), max_norm(diagram.bra.manifold.A))
    return jnp.where(size > 0, size, 1)


@jax.jit
def fastest_rate(diagram: Diagram) -> Float[Array, ""]:
    """The size of the fastest frequency or decay, of the baths or of the system."""
    sides = jax.tree.map(jnp.maximum, *(_rates(x.manifold) for x in (diagram.ket, diagram.bra)))
    decay, strength = sides
    rate = max_norm(diagram.bohr) + decay + jnp.sqrt(coupling_size(diagram) * strength)
    return jnp.where(rate > 0, rate, 1)


def _rates(manifold: Manifold) -> tuple[Array, Array]:
    return max_norm(manifold.nu) + max_norm(manifold.loss), max_norm(manifold.strengths)
