"""What one piece with constant operators adds to the cumulant and to its memory.

In the eigenbasis, let an element of A turn at ω and one of B at ω′. Over a piece of length τ, an
exponent's X gains c B F(−ω′), and what it held before adds F(ω) A ⊗ X to the pairs, where

    F(ω) = ∫₀^τ exp((iω − ν)s) ds.

What it gains within the piece adds J A ⊗ B. With g = (ν + iω′)τ, and with the moments
m_n = τ ∫₀¹ sⁿ exp(i(ω + ω′)τs) ds,

    J = (cτ/g) (m₀ − F(ω)) = cτ (m₁ − g m₂/2 + g² m₃/6 − …).

The series serves where g is small and the difference would cancel. Slow noise needs it, since an
echo removes nearly all that such noise does in each piece. Either form is a sum of products of a
function of ω′ and one of ω or ω + ω′, so no special function is needed for each pair and exponent.

Operators that belong to the exponents have these along their last axis, in place of the times.
"""

from math import factorial

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import sum_of
from nmjax._util.precision import epsilon
from nmjax.linalg.eigenbasis import Eigensystem, daleckii_krein
from nmjax.linalg.integrals import phi, power_series, squared_modulus
from nmjax.linalg.matrices import Stack, commutator
from nmjax.linalg.waves import cis, complex_exp
from nmjax.methods.coupling_terms import CouplingTerms, sum_runs
from nmjax.methods.cumulant.generator import value_alone
from nmjax.methods.dissipator.matrix import pairs_of

ByExponent = Complex[Array, "d d exponents"]

# Within this angle the highest moment comes from so many terms of its series.
_SMALL_ANGLE = 0.5
_SERIES_TERMS = 12
_HIGHEST_MOMENT = 3


def _moments(angle: Float[Array, "..."], phase: Array) -> Complex[Array, "moments ..."]:
    """∫₀¹ sⁿ exp(i angle s) ds for n = 0, 1, …, given `phase` = exp(i angle)."""
    is_small = abs(angle) < _SMALL_ANGLE
    # Integration by parts links each moment to the next. It is stable downwards at a small angle.
    y = 1j * jnp.where(is_small, angle, 0)
    series = [1 / (factorial(j) * (j + _HIGHEST_MOMENT + 1)) for j in range(_SERIES_TERMS)]
    downwards = [power_series(y, series)]
    for n in range(_HIGHEST_MOMENT, 0, -1):
        downwards.append((phase - y * downwards[-1]) * (1 / n))
    inverse = -1j * (1 / jnp.where(is_small, 1, angle))
    upwards = [(phase - 1) * inverse]
    for n in range(1, _HIGHEST_MOMENT + 1):
        upwards.append((phase - n * upwards[-1]) * inverse)
    return jnp.where(is_small, jnp.stack(downwards[::-1]), jnp.stack(upwards))


class Piece:
    """A time of this `length` in which H and the coupling `terms` are constant.

    The terms are in the eigenbasis `system` of H. A derivative in H holds to first order, and only
    with `varies_H`, which takes twice as long to trace.
    """

    def __init__(
        self, system: Eigensystem, terms: CouplingTerms, length: Float[Array, ""], varies_H: bool
    ) -> None:
        self.times_function = daleckii_krein if varies_H else value_alone
        self.terms = terms
        self.length = length
        self.shift = system.shift[..., None]
        self.bohr = system.bohr[..., None]
        self.phases = fusion_barrier(cis(self.bohr * length))
        self.decays = fusion_barrier(complex_exp(-terms.nu * length))

    @property
    def propagator(self) -> Stack:
        """exp(−iHτ), up to a phase."""
        still = jnp.eye(len(self.bohr))[..., None] - 1j * self.length * self.shift
        return self.phases[:, :1].conj() * still

    def integrals(self, X: ByExponent) -> tuple[Complex[Array, "terms d d d d 1"], ByExponent]:
        """The integral of each term's A_ab Λ_cd, and X at the end, given X at the start."""
        terms = self.terms
        A_change = self._change(terms.A)
        B = self._by_exponent(terms.B)
        B_change = self._by_exponent(self._change(terms.B))
        # F(−ω′) is the transpose of F(ω), so one function serves both.
        operators = jnp.stack([self._by_exponent(terms.A), B.swapaxes(0, 1)])
        changes = jnp.stack([self._by_exponent(A_change), -B_change.swapaxes(0, 1)])
        seen, gained = fusion_barrier(
            self.times_function(self._window, self.bohr, operators, changes)
        )
        factors = fusion_barrier(self.times_function(self._factors, self.bohr, B, B_change))
        remembered = self._by_term(pairs_of(seen, fusion_barrier(X - factors[0])))
        moved = self.times_function(
            lambda w: self._turning(w).conj(), self.bohr, X, self._change(X)
        )
        X = self.decays * moved + terms.c * gained.swapaxes(0, 1)
        return remembered + self._oscillating(self._by_term(factors), A_change), X

    def filtered(self, X: ByExponent) -> Stack:
        """Λ of each term, without its white noise."""
        return self._by_term(X)

    def _oscillating(
        self, factors: Complex[Array, "terms moments d d 1"], A_change: Stack
    ) -> Array:
        """The part of the pairs that holds the moments."""
        terms = self.terms
        factors = factors.swapaxes(0, 1)
        factors = jnp.concatenate([terms.with_white_noise(factors[0])[None], factors[1:]])
        sums = self.bohr[:, :, None, None] + self.bohr
        phases = pairs_of(self.phases, self.phases)

        def moments(w: Array) -> Array:
            phase = phases * (1 + 1j * (w - sums) * self.length)
            return fusion_barrier(self.length * _moments(w * self.length, phase))[:, None]

        change = pairs_of(A_change, stop_gradient(factors))
        change += pairs_of(stop_gradient(terms.A), self._change(factors))
        return sum_of(list(self.times_function(moments, sums, pairs_of(terms.A, factors), change)))

    def _turning(self, w: Array) -> Array:
        """exp(iωτ), for the Bohr frequencies and to first order about them."""
        return self.phases * (1 + 1j * (w - self.bohr) * self.length)

    def _window(self, w: Array) -> ByExponent:
        """F(ω)."""
        x = (1j * w - self.terms.nu) * self.length
        return fusion_barrier(self.length * phi(x, self.decays * self._turning(w)))

    def _factors(self, w: Array) -> Complex[Array, "moments d d exponents"]:
        """What multiplies each moment in J."""
        g = (self.terms.nu + 1j * w) * self.length
        size = squared_modulus(g)
        # At this radius the difference and the series are about equally good, to ε^(3/4).
        is_small = size < 4 * epsilon() ** 0.5
        inverse = g.conj() * jnp.where(is_small, 0, 1 / jnp.where(is_small, 1, size))
        g = jnp.where(is_small, g, 0)
        return self.terms.c * self.length * jnp.stack([inverse, is_small + 0j, -g / 2, g * g / 6])

    def _change(self, operators: Stack) -> Stack:
        """`Eigensystem.frequency_change` of a stack."""
        return commutator(self.shift, stop_gradient(operators))

    def _by_exponent(self, operators: Complex[Array, "terms d d 1"]) -> ByExponent:
        pairs = zip(operators, self.terms.sizes, strict=True)
        return jax.lax.concatenate([jnp.broadcast_to(x, (*x.shape[:2], n)) for x, n in pairs], 2)

    def _by_term(self, values: Array) -> Array:
        """Sums over the exponents of each term, with the terms first and one time last."""
        return sum_runs(jnp.moveaxis(values, -1, 0), self.terms.sizes)[..., None]
