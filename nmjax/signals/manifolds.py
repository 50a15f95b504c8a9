"""The levels that one side of an optical coherence can be in, and the model as they see it.

Light moves the ket or the bra from one number of excitations to the next. Between pulses only a
few blocks of ρ are filled: for the absorption of N pigments, one of N entries.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.factorisations import frozen_eigh
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.eigenbasis import Matrix, centred, differences, into_basis
from nmjax.linalg.integrals import phi, squared_modulus
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.split import Split
from nmjax.linalg.structure import Indices
from nmjax.linalg.waves import cis, complex_exp
from nmjax.methods.markov_limit import filtered_in_eigenbasis
from nmjax.problem.couplings import BosonicBath, Lindblad
from nmjax.problem.excitations import links_of
from nmjax.problem.problem import Problem

Blocks = frozenset[tuple[int, int]]
"""Blocks of ρ, each named by the excitations of its ket and of its bra."""

Groups = tuple[tuple[int, ...], ...]


class Ladder(eqx.Module):
    """How the model moves between numbers of excitations.

    Attributes:
        counts: The excitations of each level.
        charges: The changes of that number which a coupling may make, on both sides at once.
        has_exchange: Whether a bath with memory makes one, so that each side can also move alone.
        groups: The numbers of the bath terms of a `Manifold` that have the same bath, if none
            exchanges excitations.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    charges: frozenset[int] = eqx.field(static=True)
    has_exchange: bool = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, counts: Indices) -> "Ladder":
        change = counts[:, None] - counts
        charges: set[int] = set()
        has_exchange = False
        for coupling in problem.couplings:
            if coupling.is_hermitian:
                continue
            is_white = isinstance(coupling, Lindblad)
            has_exchange |= not is_white
            if is_white and not is_traced(coupling.L):
                charges.update(change[links_of([coupling.L], len(counts))].tolist())  # pyright: ignore
            else:
                charges.update((-1, 1))
        return cls(tuple(counts.tolist()), frozenset(charges), has_exchange, _groups(problem))

    def filled_from(self, blocks: Blocks, on_ket: int = 0, on_bra: int = 0) -> Blocks:
        """The blocks that come to be filled after a pulse has added so many excitations."""
        filled: Blocks = frozenset()
        new = {(ket + on_ket, bra + on_bra) for ket, bra in blocks}
        while new := {block for block in new - filled if set(block) <= set(self.counts)}:
            filled |= new
            new = {(ket + q, bra + q) for ket, bra in new for q in self.charges}
        return filled

    def levels_with(self, count: int) -> tuple[int, ...]:
        return tuple(k for k, n in enumerate(self.counts) if n == count)

    def levels(self, blocks: Blocks, side: int) -> tuple[int, ...]:
        """The levels of the kets of these blocks for `side` 0, and of their bras for 1."""
        used = {block[side] for block in blocks}
        return tuple(k for k, n in enumerate(self.counts) if n in used or self.has_exchange)


def _groups(problem: Problem) -> Groups:
    groups: dict[Hashable, list[int]] = {}
    keys: dict[int, Hashable] = {}
    for term, bath in enumerate(x for x in problem.baths if x is not None):
        if id(bath) not in keys:
            keys[id(bath)] = _identity(bath)
        groups.setdefault(keys[id(bath)], []).append(term)
    return tuple(map(tuple, groups.values()))


def _identity(bath: BosonicBath) -> Hashable:
    """What two baths share only if they are equal, and will be under any derivative."""
    if is_traced(bath):
        return id(bath)
    leaves, structure = jax.tree.flatten(bath)
    return structure, tuple((np.shape(x), np.asarray(x).tobytes()) for x in leaves)


class Manifold(NamedTuple):
    """The model on n of its d levels, in the eigenbasis of H, which has no derivative.

    Each bath term has a Hermitian outer operator A, an inner one B, and C(t) = Σ c exp(−νt).

    Attributes:
        vectors: The basis, as columns.
        mean: The mean of the levels.
        h: H less that mean.
        jumps: The Lindblad operators.
        loss: Σ L†L/2, which also counts the jumps to other levels.
    """

    vectors: Complex[Array, "d n"]
    mean: Float[Array, ""]
    h: Complex[Array, "n n"]
    A: Complex[Array, "terms n n"]
    B: Complex[Array, "terms n n"]
    c: Complex[Array, "terms exponents"]
    nu: Complex[Array, "terms exponents"]
    jumps: Complex[Array, "jumps n n"]
    loss: Complex[Array, "n n"]

    @classmethod
    def whole(cls, problem: Problem, counts: Indices, gap: Float[Array, ""]) -> "Manifold":
        """All the levels in the user's basis, in the frame that turns with `gap` per excitation."""
        change = counts[:, None] - counts
        jumps = []
        terms = []
        for coupling in problem.couplings:
            operators = [jnp.asarray(x)[..., None] for x in coupling.operators.values()]
            for A, B, bath, _ in coupling.terms(*operators):
                A = A[..., 0]
                B = B[..., 0]
                if not isinstance(bath, ExponentSum):
                    jumps.append(B)
                elif coupling.is_hermitian:
                    terms.append((A, B, bath.c, bath.nu))
                else:
                    # The bath's frequencies are counted from the gap that its quanta bridge.
                    nu = bath.nu + 1j * gap * jnp.ravel(change)[jnp.argmax(abs(B))]
                    terms.append(((A + A.conj().T) / 2, B, bath.c, nu))
                    terms.append(((A - A.conj().T) / 2j, 1j * B, bath.c, nu))
        A, B, c, nu = zip(*terms, strict=True)
        most = max(map(len, c))
        size = len(counts)
        jumps = jnp.stack(jumps) if jumps else jnp.zeros((0, size, size), complex)
        return cls(
            vectors=jnp.eye(size, dtype=complex),
            mean=jnp.zeros(()),
            h=jnp.asarray(problem.H) - gap * np.diag(counts),
            A=jnp.stack(A),
            B=jnp.stack(B),
            c=jnp.stack([jnp.pad(x, (0, most - len(x))) for x in c]),
            nu=jnp.stack([jnp.pad(x, (0, most - len(x)), mode="edge") for x in nu]),
            jumps=jumps,
            loss=(jumps.conj().mT @ jumps).sum(axis=0) / 2,
        )

    def on(self, levels: tuple[int, ...]) -> "Manifold":
        """The part of the `whole` on these levels."""
        index = np.array(levels)

        def cut(x: Array) -> Array:
            return x[..., index[:, None], index]

        h = centred(cut(self.h))
        vectors = frozen_eigh(h)[1] if len(levels) > 1 else jnp.ones_like(h)

        def inside(x: Array) -> Array:
            return into_basis(vectors, cut(x)) if x.size and len(levels) > 1 else cut(x)

        return self._replace(
            vectors=matmul(self.vectors[:, index], vectors),
            mean=jnp.trace(cut(self.h)).real / len(levels),
            h=into_basis(vectors, h),
            A=inside(self.A),
            B=inside(self.B),
            jumps=inside(self.jumps),
            loss=inside(self.loss),
        )

    @property
    def size(self) -> int:
        return self.h.shape[-1]

    def elements(self, operator: Matrix, source: "Manifold") -> Complex[Array, "n m"]:
        """The part of an operator in the user's basis that leads here from `source`."""
        return matmul(self.vectors.conj().T, matmul(operator, source.vectors))

    @jax.jit
    def filtered(self, age: Float[Array, ""]) -> Complex[Array, "exponents terms n n"]:
        """Each exponent's share of Λ = ∫ C(s) B(−s) ds, up to an `age` that may be infinite."""
        parameters = self.c, self.nu, age
        if self.size == 1:
            return _half_fourier(parameters, jnp.zeros((1, 1)), self.B) * self.B
        return filtered_in_eigenbasis(_half_fourier, [parameters], self.h, [self.B])[0]

    @partial(jax.jit, static_argnums=1)
    def recalled(
        self, groups: Groups, age: Float[Array, " times"], since: Float[Array, " times"] | None
    ) -> Complex[Array, "times terms n n"]:
        """What the baths recall of an interval of this `age`, at a time `since` its end.

        With None it has not ended, and this is Λ. A group sums over its exponents only once.
        """
        sizes = max_norm(self.A) * max_norm(self.B) * abs(self.c).sum(axis=1).max()
        horizon = stop_gradient(age.max() + sizes**-0.5)
        return self._by_group(_recalled, groups, age, since, horizon)

    def settled(self, groups: Groups) -> Complex[Array, "terms n n"]:
        """Λ at an infinite age, for baths that are damped."""
        return self._by_group(_settled, groups)

    def _by_group(self, function: Callable, groups: Groups, *given: Array | None) -> Array:
        parameters = [(self.c[terms[0]], self.nu[terms[0]], *given) for terms in groups]
        operators = [self.B[np.array(terms)] for terms in groups]
        found = filtered_in_eigenbasis(function, parameters, self.h, operators)
        return jnp.concatenate(found, axis=-3)[..., np.argsort(np.concatenate(groups)), :, :]

    @property
    def detunings(self) -> Float[Array, "exponents terms n n"]:
        """How far each exponent lies from each Bohr frequency."""
        return abs(self.nu.T[..., None, None] + 1j * differences(jnp.diagonal(self.h).real))

    @property
    def strengths(self) -> Float[Array, "exponents terms n n"]:
        """The size of each exponent's source of Λ."""
        return abs(self.c.T[..., None, None] * self.B)

    @property
    def can_settle(self) -> Bool[Array, ""]:
        """Whether Λ has a limit, which an undamped mode in resonance does not allow."""
        return ((self.detunings > 0) | (self.strengths == 0)).all()


def _half_fourier(parameters: tuple[Array, Array, Array], w: Array, _: Array) -> Array:
    """∫ c exp(−νs + iωs) ds, from zero to the age."""
    c, nu, age = parameters
    rate = nu.T[..., None, None] - 1j * w
    is_finite = jnp.isfinite(age)
    age = jnp.where(is_finite, age, 0)
    limit = 1 / jnp.where(is_finite | (squared_modulus(rate) == 0), 1, rate)
    return c.T[..., None, None] * jnp.where(is_finite, age * phi(-rate * age), limit)


def _amplitudes(c: Array, nu: Array, w: Array) -> Split:
    """c / (ν − iω), `(frequencies, exponents)`, several times faster than XLA's own quotient."""
    detuning = nu.imag - w.reshape(-1, 1)
    unit = stop_gradient(nu.real + abs(detuning))
    rate = Split(nu.real / unit, detuning / unit)
    return Split.of(c) * rate.conj().scaled(1 / (unit * (rate.real**2 + rate.imag**2)))


def _settled(parameters: tuple[Array, Array], w: Array, _: Array) -> Array:
    c, nu = parameters
    return _amplitudes(c, nu, w).each(lambda x: x.sum(axis=1)).joined.reshape(w.shape)


def _recalled(parameters: tuple, w: Array, _: Array) -> Complex[Array, "times 1 n n"]:
    """Σ exp(−ν since) ∫ c exp(−νs + iωs) ds, from zero to the age."""
    c, nu, age, since, horizon = parameters
    rate = nu - 1j * w.reshape(-1, 1)
    since = jnp.zeros(1) if since is None else since
    left = complex_exp(-nu[:, None] * since)

    def by_products() -> Array:
        amplitudes = _amplitudes(c, nu, w).stored()
        newest = amplitudes @ Split.of(left)
        oldest = amplitudes @ Split.of(complex_exp(-nu[:, None] * (since + age)))
        return newest.joined - cis(w.reshape(-1, 1) * age) * oldest.joined

    def term_by_term() -> Array:
        return (c[:, None] * left * age * phi(-rate[..., None] * age)).sum(axis=1)

    # The two ends of an integral cancel if its exponent hardly moves within the run.
    least = stop_gradient(abs(rate.real) + abs(rate.imag)).min()
    cancels = unvmap_max(~(least * horizon > epsilon() ** 0.25))
    return jax.lax.cond(cancels, term_by_term, by_products).T.reshape(-1, 1, *w.shape)
