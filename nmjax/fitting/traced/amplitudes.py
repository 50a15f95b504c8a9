"""The amplitudes of a traced fit, and the motion of its exponents, which carry its derivatives.

A peak that moves changes G by a double pole, which is larger than the peak by its quality factor.
Amplitudes alone would follow that with an error larger by the same factor. So the exponents move
too. With G ≈ Σ c/(ν + s), a change δG is matched by Σ δc/(ν + s) − Σ c δν/(ν + s)².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax._jax.factorisations import qr, solve_linear
from nmjax._jax.primitives import derivative_alone
from nmjax._util.precision import epsilon, tiny

Terms = Complex[Array, " terms"]
Values = Complex[Array, " samples"]

# A move by one decay rate is made if it explains this share of the fit's own error.
_LEAST_GAIN = 1e-3
# Each pass over the terms gets one more order of their derivatives right.
_ORDERS = 2


class Samples(NamedTuple):
    """The points s = −iz at which G is fitted, and their weights. They have no derivative."""

    s: Values
    weights: Float[Array, " samples"]

    def basis(self, nu: Terms) -> Complex[Array, "samples terms"]:
        return self.weights[:, None] / (self.s[:, None] + nu)


def fitted_terms(
    samples: Samples, G: Values, nu: Terms, poles: Complex[Array, " poles"], are_all_poles: bool
) -> tuple[Terms, Terms]:
    """The amplitudes and the exponents for the values `G`.

    Args:
        nu: The exponents with no derivative. They begin with the values of `poles`.
        poles: The exponents whose motion is known.
        are_all_poles: Whether G has no other sharp feature, so that the rest may stay put.
    """
    values = samples.weights * G
    amplitudes = _least_squares(samples.basis(nu), _ridge())
    c = amplitudes(values)
    if not are_all_poles:
        return _with_free_exponents(samples, values, stop_gradient(c), nu)
    if not len(poles):
        return c, nu
    # This is zero, but has the derivatives of the poles.
    change = samples.basis(poles) - stop_gradient(samples.basis(poles))
    for _ in range(_ORDERS):
        c = amplitudes(values - (change * c[: len(poles)]).sum(axis=1))
    return c, jnp.concatenate([poles, nu[len(poles) :]])


def _with_free_exponents(
    samples: Samples, values: Values, c: Terms, nu: Terms
) -> tuple[Terms, Terms]:
    """The same terms, with the derivatives that Gauss-Newton steps in both would give them."""
    basis = samples.basis(nu)
    # What a move by one decay rate does to each term, and how much it must do.
    effects = abs(c) * abs(basis).max(axis=0)
    least = _LEAST_GAIN * abs((basis * c).sum(axis=1) - stop_gradient(values)).max()
    damping = jnp.clip(least / (effects + tiny()), _ridge(), 1 / epsilon())
    ridges = jnp.concatenate([jnp.full(len(nu), _ridge()), damping])
    poles = 1 / (samples.s[:, None] + nu)
    least_squares = _least_squares(jnp.hstack([basis, basis * poles]), ridges)
    inverse = jnp.where(effects > tiny(), 1 / jnp.where(effects > tiny(), c, 1), 0)

    def step_for(change: Values) -> tuple[Terms, Terms]:
        single, double = jnp.split(derivative_alone(least_squares(change)), 2)
        return single, -inverse * double

    dc, dnu = step_for(values)
    # A second step takes back what the first does at second order, and has no first derivative.
    further_c, further_nu = step_for((basis * poles * dnu * (dc - c * dnu * poles)).sum(axis=1))
    return c + dc + further_c, nu + dnu + further_nu


def _ridge() -> float:
    return max(1e-10, 30 * epsilon())


def _least_squares(
    basis: Complex[Array, "samples terms"], ridge: float | Float[Array, " terms"]
) -> Callable[[Values], Terms]:
    """The map from samples to amplitudes. A ridge keeps those from cancelling."""
    samples, terms = basis.shape
    norms = abs(basis).max(axis=0)
    Q, R = qr(jnp.vstack([basis / norms, ridge * np.eye(terms)]))
    return lambda values: solve_linear(R, (values @ Q[:samples].conj())[:, None])[:, 0] / norms
