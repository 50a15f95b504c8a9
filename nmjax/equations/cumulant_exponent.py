"""The cumulant's exponent K_t for a constant H, in closed form.

In the eigenbasis an element of A turns as exp(iωt), and the interaction-picture Λ is
Σ_k R_k (exp(iω′t) − exp(−ν_k t)), with R_k = c_k B/(ν_k + iω′). The integral of their product is
one term that oscillates at ω + ω′, less one decaying term for each k.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.equations.channels import Channels
from nmjax.numerics.eigenbasis import Spectrum, weigh
from nmjax.numerics.integrals import cis, phi, wave_integral
from nmjax.numerics.matrices import Stack
from nmjax.numerics.primitives import stored
from nmjax.numerics.products import matmul
from nmjax.numerics.superoperators import dissipator_of, pairs_of
from nmjax.precision import epsilon


class Exponent:
    """Holds what does not depend on time."""

    def __init__(
        self, spectrum: Spectrum, channels: Channels, end: Array, lamb_shift: bool
    ) -> None:
        self.bohr, self.channels, self.lamb_shift = spectrum.bohr[..., None], channels, lamb_shift

        def drift(operators: Stack) -> Stack:
            return spectrum.drift(operators[..., 0])[..., None]

        # The two terms cancel as ν → 0. A decay this slow changes nothing within the run.
        slowest = epsilon() ** 0.5 / end
        nu = channels.nu + jnp.where(channels.nu.real < slowest, slowest, 0)
        self.nu, c = nu[:, None, None, None], channels.c[:, None, None, None]
        A, B = channels.A, channels.B[channels.owner]
        self.R = weigh(lambda w: c / (self.nu + 1j * w), self.bohr, B, drift(B))
        self.markov = channels.with_white_noise(channels.by_channel(self.R))
        self.A_drift, self.markov_drift = drift(A), drift(self.markov)
        self.pairs = stored(pairs_of(A, self.markov).sum(axis=0))
        moved = pairs_of(self.A_drift, self.markov) + pairs_of(A, self.markov_drift)
        self.pairs_drift = moved.sum(axis=0)

    def at(self, t: Float[Array, " times"]) -> Float[Array, "d*d d*d times"]:
        """K_t."""
        owner, size = self.channels.owner, len(self.bohr) ** 2
        phases, decays = stored(cis(self.bohr * t)), stored(jnp.exp(-self.nu * t))

        def turned(w: Array) -> Array:
            """exp(iωt), for the Bohr frequencies and to first order about them."""
            return phases * (1 + 1j * (w - self.bohr) * t)

        def oscillating(w: Array) -> Array:
            return wave_integral(w[:, :, None, None] + self.bohr, t, pairs_of(turned(w), phases))

        def decaying(w: Array) -> Array:
            return t * phi((1j * w - self.nu) * t, decays * turned(w))

        pairs = weigh(oscillating, self.bohr, self.pairs, self.pairs_drift)
        integrals = weigh(decaying, self.bohr, self.channels.A[owner], self.A_drift[owner])
        integrals = stored(integrals).reshape(len(owner), size * len(t))
        transient = matmul(self.R.reshape(len(owner), size).T, integrals).reshape(pairs.shape)
        pairs -= jnp.moveaxis(transient, (0, 1), (2, 3))
        return dissipator_of(pairs, self.lamb_shift)

    def slopes(self, t: Float[Array, " times"]) -> Float[Array, "couplings d*d d*d times"]:
        """Each coupling's share of dK/dt."""

        def turned(operators: Stack, drift: Stack) -> Stack:
            return weigh(lambda w: stored(cis(w * t)), self.bohr, operators, drift)

        transient = self.channels.by_channel(jnp.exp(-self.nu * t) * self.R)
        memory = stored(turned(self.markov, self.markov_drift) - transient)
        pairs = pairs_of(stored(turned(self.channels.A, self.A_drift)), memory)
        return dissipator_of(self.channels.by_coupling(pairs), self.lamb_shift)
