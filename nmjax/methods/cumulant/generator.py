"""The cumulant's generator K_t for a constant H, in closed form.

In the eigenbasis an element of A turns as exp(iωt), and the interaction-picture Λ is
Σ_k (R_k exp(iω′t) − T_k exp(−ν_k t)). Here R_k = c_k B/(ν_k + iω′) is the limit of X_k, and
T_k = R_k − X_k(0) is its transient. The integral of their product is one term that oscillates at
ω + ω′, less one decaying term for each k.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax._util.precision import epsilon
from nmjax.linalg.eigenbasis import Eigensystem, daleckii_krein
from nmjax.linalg.integrals import phi, wave_integral
from nmjax.linalg.matrices import Stack
from nmjax.linalg.structure import Structure
from nmjax.linalg.waves import cis, complex_exp
from nmjax.methods.coupling_terms import CouplingTerms, sum_runs
from nmjax.methods.dissipator.matrix import matrix_from_pairs, pairs_of


def value_alone(function: Callable[[Array], Array], w: Array, operator: Array, _: Array) -> Array:
    """`daleckii_krein` without its derivative, which takes as long again to trace."""
    return function(w) * operator


class CumulantGenerator:
    """Holds what does not depend on time. `X` and `K` are the values that a run continues from.
    With `by_coupling`, the share of each coupling is kept apart, as its heat needs. Given the
    `elements` that can be nonzero, each operator is only a column of these.

    Each `..._change` is the `Eigensystem.frequency_change` of its namesake, for derivatives.
    """

    def __init__(
        self,
        system: Eigensystem,
        terms: CouplingTerms,
        end: Array,
        lamb_shift: bool,
        X: Complex[Array, "exponents d d"] | None,
        K: Float[Array, "d*d d*d"] | None,
        by_coupling: bool,
        elements: Structure | None,
        is_differentiated: bool,
    ) -> None:
        self.times_function = daleckii_krein if is_differentiated else value_alone
        self.bohr = system.bohr[..., None]
        self.terms = terms
        self.lamb_shift = lamb_shift
        self.K = 0.0 if K is None else K[..., None]
        groups = terms.per_coupling if by_coupling else [len(terms.members)]
        self.group = np.repeat(np.arange(len(groups)), groups)[terms.owner]

        def change(operators: Stack) -> Stack:
            return system.frequency_change(operators[..., 0])[..., None]

        # The two terms cancel as ν → 0. A decay this slow changes nothing within the run.
        slowest = epsilon() ** 0.5 / end
        nu = terms.nu + jnp.where(terms.nu.real < slowest, slowest, 0)
        self.nu = nu[:, None, None, None]
        c = terms.c[:, None, None, None]
        A = terms.A
        B = terms.B[terms.owner]
        self.R = self.times_function(lambda w: c / (self.nu + 1j * w), self.bohr, B, change(B))
        self.T = self.R if X is None else self.R - X[..., None]
        self.markov = terms.with_white_noise(terms.by_term(self.R))
        self.A = A
        self.A_change = change(A)
        self.markov_change = change(self.markov)
        if elements is not None:
            for name in ("bohr", "A", "T", "markov", "A_change", "markov_change"):
                whole = getattr(self, name)
                flat = whole.reshape(*whole.shape[:-3], A.shape[-2] ** 2, 1, 1)
                setattr(self, name, flat[..., elements.places, :, :])
        self.pairs = fusion_barrier(sum_runs(pairs_of(self.A, self.markov), groups))
        moved = pairs_of(self.A_change, self.markov) + pairs_of(self.A, self.markov_change)
        self.pairs_change = sum_runs(moved, groups)

    def at(self, t: Float[Array, " times"]) -> tuple[Float[Array, "d*d d*d times"], Array]:
        """K_t, and along a first axis the shares of what this run has added to it."""
        added = matrix_from_pairs(self.pairs_at(t), self.lamb_shift)
        return self.K + sum_of(list(added)), added

    def pairs_at(self, t: Float[Array, " times"]) -> Complex[Array, "shares d d d d times"]:
        """The integral of A_ab Λ_cd over this run."""
        owner = self.terms.owner
        size = self.bohr.size
        phases = fusion_barrier(cis(self.bohr * t))
        decays = fusion_barrier(complex_exp(-self.nu * t))

        def turned(w: Array) -> Array:
            """exp(iωt), for the Bohr frequencies and to first order about them."""
            return phases * (1 + 1j * (w - self.bohr) * t)

        def oscillating(w: Array) -> Array:
            return wave_integral(w[:, :, None, None] + self.bohr, t, pairs_of(turned(w), phases))

        def decaying(w: Array) -> Array:
            return t * phi((1j * w - self.nu) * t, decays * turned(w))

        pairs = self.times_function(oscillating, self.bohr, self.pairs, self.pairs_change)
        integrals = self.times_function(decaying, self.bohr, self.A[owner], self.A_change[owner])
        integrals = fusion_barrier(integrals).reshape(len(owner), size * len(t))
        is_own = np.arange(len(pairs))[:, None, None] == self.group
        T = (is_own * self.T.reshape(len(owner), size).T).reshape(len(pairs) * size, len(owner))
        return pairs - jnp.moveaxis(matmul(T, integrals).reshape(pairs.shape), (1, 2), (3, 4))

    def slopes(self, t: Float[Array, " times"]) -> Float[Array, "couplings d*d d*d times"]:
        """Each coupling's share of dK/dt."""

        def turned(operators: Stack, change: Stack) -> Stack:
            return self.times_function(
                lambda w: fusion_barrier(cis(w * t)), self.bohr, operators, change
            )

        transient = self.terms.by_term(complex_exp(-self.nu * t) * self.T)
        filtered = fusion_barrier(turned(self.markov, self.markov_change) - transient)
        pairs = pairs_of(fusion_barrier(turned(self.terms.A, self.A_change)), filtered)
        return matrix_from_pairs(self.terms.by_coupling(pairs), self.lamb_shift)

    def filtered(self, t: Float[Array, " times"], evolve: Callable[[Stack], Stack]) -> Stack:
        """Each X_k in the Schrödinger picture, to which `evolve` takes an operator."""
        return self.R - complex_exp(-self.nu * t) * evolve(self.T)
