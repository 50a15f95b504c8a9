"""The cumulant's exponent K_t for a constant H, in closed form.

In the eigenbasis an element of A turns as exp(iωt), and the interaction-picture Λ is
Σ_k R_k (exp(iω′t) − exp(−ν_k t)), with R_k = c_k B/(ν_k + iω′). The integral of their product is
one term that oscillates at ω + ω′, less one decaying term for each k.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax.equations.channels import Channels
from nmjax.numerics.eigenbasis import Spectrum, weigh
from nmjax.numerics.integrals import phi
from nmjax.numerics.matrices import matmul
from nmjax.numerics.superoperators import dissipator_of
from nmjax.precision import epsilon


def _outer(a: Complex[Array, "*batch d d"], b: Array) -> Complex[Array, "*batch d d d d"]:
    return a[..., None, None] * b[..., None, None, :, :]


class Exponent:
    """Holds what does not depend on time."""

    def __init__(
        self, spectrum: Spectrum, channels: Channels, end: Array, lamb_shift: bool
    ) -> None:
        self.spectrum, self.channels, self.lamb_shift = spectrum, channels, lamb_shift
        # The two terms cancel as ν → 0. A decay this slow changes nothing within the run.
        slowest = epsilon() ** 0.5 / end
        self.nu = (channels.nu + jnp.where(channels.nu.real < slowest, slowest, 0))[:, None, None]
        self.A, B = channels.A[..., 0], channels.B[channels.owner, ..., 0]
        c = channels.c[:, None, None]
        self.R = weigh(lambda w: c / (self.nu + 1j * w), spectrum.bohr, B, spectrum.drift(B))
        self.markov = channels.with_white_noise(channels.by_channel(self.R)[..., None])[..., 0]
        self.A_drift, self.markov_drift = spectrum.drift(self.A), spectrum.drift(self.markov)
        self.pairs = _outer(self.A, self.markov).sum(axis=0)
        drift = _outer(self.A_drift, self.markov) + _outer(self.A, self.markov_drift)
        self.pairs_drift = drift.sum(axis=0)

    def at(self, t: Float[Array, " times"]) -> Float[Array, "times d*d d*d"]:
        """K_t."""
        bohr, owner, size = self.spectrum.bohr, self.channels.owner, self.A.shape[-1]
        t = t[:, None, None]

        def oscillating(w: Array) -> Array:
            turned = jnp.exp(1j * w * t)
            total = w[:, :, None, None] + bohr
            span = t[..., None, None]
            return span * phi(1j * total * span, _outer(turned, jnp.exp(1j * bohr * t)))

        def decaying(w: Array) -> Array:
            turned = jnp.exp(-self.nu * t[:, None]) * jnp.exp(1j * w * t)[:, None]
            return t[:, None] * phi((1j * w - self.nu) * t[:, None], turned)

        pairs = weigh(oscillating, bohr, self.pairs, self.pairs_drift)
        integrals = weigh(decaying, bohr, self.A[owner], self.A_drift[owner])
        integrals = integrals.reshape(len(t), len(owner), size**2).mT.reshape(len(t) * size**2, -1)
        pairs -= matmul(integrals, self.R.reshape(len(owner), size**2)).reshape(pairs.shape)
        return dissipator_of(pairs, self.lamb_shift)

    def slopes(self, t: Float[Array, " times"]) -> Float[Array, "couplings times d*d d*d"]:
        """Each coupling's share of dK/dt."""
        t = t[:, None, None]

        def turned(operators: Array, drift: Array) -> Array:
            operators, drift = operators[:, None], drift[:, None]
            return weigh(lambda w: jnp.exp(1j * w * t), self.spectrum.bohr, operators, drift)

        transient = self.channels.by_channel(jnp.exp(-self.nu[:, None] * t) * self.R[:, None])
        memory = turned(self.markov, self.markov_drift) - transient
        pairs = _outer(turned(self.A, self.A_drift), memory)
        return dissipator_of(self.channels.by_coupling(pairs), self.lamb_shift)
