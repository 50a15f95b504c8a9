"""The transform of a · exp(−Kt) b for a small matrix K, as a sum over its poles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.factorisations import frozen_eig, frozen_eigh, solve_linear
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul
from nmjax._jax.shortcuts import shortcut
from nmjax._util.device import choices
from nmjax._util.precision import epsilon
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import max_norm

# The frequencies that are solved for together, where the poles do not serve.
_BLOCK = 32


class Poles(NamedTuple):
    """A matrix K and columns a and b, whose signals add. The rest has no derivative.

    Attributes:
        scale: The size of the terms of which K is a sum.
        rates: The eigenvalues of K.
        residues: The weight of each in the signal.
        is_defective: Whether the eigenvectors are too nearly dependent to expand in.
    """

    K: Complex[Array, "n n"]
    a: Complex[Array, "n columns"]
    b: Complex[Array, "n columns"]
    scale: Float[Array, ""]
    rates: Complex[Array, " n"]
    residues: Complex[Array, " n"]
    is_defective: Bool[Array, ""]

    @classmethod
    def of(cls, K: Array, a: Array, b: Array, scale: Float[Array, ""]) -> "Poles":
        scale = stop_gradient(scale)
        scaled = jnp.nan_to_num(stop_gradient(K) / scale)
        if not choices().takes_turns:
            return cls._undamped_alone(K, a, b, scale, scaled)
        rates, vectors = frozen_eig(scaled)
        shares = solve_linear(vectors, stop_gradient(b))
        residues = (matmul(vectors.T, stop_gradient(a)) * shares).sum(axis=1)
        is_defective = ~(max_norm(shares) <= epsilon() ** -0.3 * max_norm(b))
        return cls(K, a, b, scale, scale * rates, residues, is_defective & jnp.isfinite(K).all())

    @classmethod
    def _undamped_alone(
        cls, K: Array, a: Array, b: Array, scale: Float[Array, ""], scaled: Array
    ) -> "Poles":
        """For a GPU, which finds general eigenvalues on the host and solves at each ω instead.

        An undamped mode is an eigenvector of both Hermitian parts of K, and so of their sum.
        """
        _, vectors = frozen_eigh((1 - 1j) * scaled + (1 + 1j) * scaled.conj().T)
        rates = (vectors.conj() * matmul(scaled, vectors)).sum(axis=0)
        shares = matmul(vectors.conj().T, stop_gradient(b))
        residues = (matmul(vectors.T, stop_gradient(a)) * shares).sum(axis=1)
        return cls(K, a, b, scale, scale * rates, residues, is_defective=jnp.array(True))

    def transform(self, ws: Float[Array, " ws"]) -> Complex[Array, " ws"]:
        """Σ a · (K − iω)⁻¹ b."""
        return shortcut(_by_poles, _by_solving, self, ws)

    def has_undamped_line(self, ws: Float[Array, " ws"]) -> Bool[Array, ""]:
        """Whether a pole with any weight lies on the axis, among the frequencies."""
        is_among = (self.rates.imag >= ws.min()) & (self.rates.imag <= ws.max())
        return (self.is_undamped & self.has_weight & is_among).any()

    @property
    def is_undamped(self) -> Bool[Array, " n"]:
        return abs(self.rates.real) < epsilon() ** 0.8 * self.scale

    @property
    def has_weight(self) -> Bool[Array, " n"]:
        return abs(self.residues) > epsilon() ** 0.5 * max_norm(self.a)


def _by_poles(poles: Poles, ws: Float[Array, " ws"]) -> Complex[Array, " ws"]:
    def summed() -> Array:
        # Rounding leaves a dark level some weight, and it may lie right at a frequency.
        is_dark = (poles.is_undamped & ~poles.has_weight)[:, None]
        rates = (poles.rates[:, None] - 1j * ws) * (1 / poles.scale)
        squares = squared_modulus(rates)
        weights = jnp.where(is_dark & (squares < epsilon()), 0, 1 / (squares * poles.scale))
        return (poles.residues[:, None] * rates.conj() * weights).sum(axis=0)

    def solved() -> Array:
        return jnp.where(poles.is_defective, _by_solving(poles, ws), summed())

    return jax.lax.cond(unvmap_max(poles.is_defective), solved, summed)


def _by_solving(poles: Poles, ws: Float[Array, " ws"]) -> Complex[Array, " ws"]:
    def at(w: Float[Array, ""]) -> Complex[Array, ""]:
        # This keeps a dark level off the axis, and is under the rounding of the other widths.
        shift = epsilon() * poles.scale - 1j * w
        return (poles.a * solve_linear(poles.K + shift * jnp.eye(len(poles.K)), poles.b)).sum()

    return in_blocks(jax.vmap(at), ws, _BLOCK)
