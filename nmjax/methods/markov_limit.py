"""Coupling operators filtered by a function of the Bohr frequencies, as in the limit t → ∞."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from nmjax._jax.derivatives import FirstOrderRule
from nmjax._jax.factorisations import frozen_eigh
from nmjax._util.fields import Traceable
from nmjax._util.precision import epsilon
from nmjax._util.tracing import nan_derivatives_unless
from nmjax.linalg.eigenbasis import (
    Matrix,
    differences,
    into_basis,
    of_frequencies,
    resolved_eigh,
    rounding_of,
)
from nmjax.linalg.matrices import max_norm
from nmjax.problem.couplings import CouplingTerm


class MarkovLimit(NamedTuple):
    """Which equation a method of second order becomes as t → ∞. The names are its options'."""

    lamb_shift: bool = True
    principal_part: bool = True
    is_secular: bool = False


def resolution(h: Matrix) -> Float[Array, ""]:
    """The most by which equal frequencies can differ: about 1e-9 of H in double precision.

    A true degeneracy is split by the error of H's entries, and this is the error that the test
    of Hermiticity lets pass.
    """
    return epsilon() ** 0.57 * max_norm(h)


def secular_tolerance(rates: Float[Array, " terms"], h: Matrix, rounding: Array) -> Array:
    """How far apart two frequencies may be and count as equal, for each term's largest rate."""
    # Entries typed to ten digits split a true degeneracy by more than rounding does. That is
    # told from a true splitting, such as a Zeeman one under optical levels, by the rates.
    slowest = jnp.where(rates > 0, rates, jnp.inf).min()
    return jnp.fmax(jnp.fmin(1e-3 * slowest, resolution(h)), rounding)


def markov_coefficient(
    term: CouplingTerm, w: Array, elements: Array, principal_part: bool = True
) -> Array:
    """G(ω, ∞), which turns the `elements` of B that lower the energy by ω into those of Λ."""
    if term.bath is None:
        return jnp.full(w.shape, 0.5 + 0j)
    if not principal_part and term.reverse is None:
        return _where_used(term.bath.power_spectrum(w) / 2 + 0j, elements)
    value = term.bath.half_fourier(w)
    if not principal_part and term.reverse is not None:
        value = (value + term.reverse.half_fourier(w).conj()) / 2
    return _where_used(value, elements)


def rate_and_shift(
    term: CouplingTerm, w: Array, elements: Array, principal_part: bool
) -> Complex[Array, "2 d d"]:
    """`markov_coefficient` in two parts, so that a large shift cannot swamp a small rate."""
    whole = markov_coefficient(term, w, elements, principal_part)
    if term.reverse is None:
        return jnp.stack([whole.real + 0j, 1j * whole.imag])
    rate = markov_coefficient(term, w, elements, principal_part=False)
    return jnp.stack([rate, whole - rate])


def _where_used(value: Array, elements: Array) -> Array:
    # A sub-Ohmic S(0) is infinite, which is harmless where the operator has no such element.
    is_unused = abs(elements) <= 100 * epsilon() * max_norm(elements)
    return jnp.where(is_unused & ~jnp.isfinite(value), 0, value)


def filtered(
    function: Callable[[Any, Array], Array], parameters: PyTree, H: Matrix, operator: Matrix
) -> Complex[Array, "... d d"]:
    """Σ_ω f(ω) A(ω), where A(ω) is the part of an operator that lowers the energy by ω.

    In the eigenbasis of H, element (a, b) is multiplied by f(E_b − E_a). The first derivative in
    H is right at equal levels too, by the Daleckii-Krein formula. The second is NaN there.

    Args:
        function: `f(parameters, w)`, elementwise in the `(d, d)` array `w`. It may add leading
            axes. It must not close over traced values: pass those as `parameters`.
        parameters: Any pytree, such as a bath.
        H: A Hermitian matrix, `(d, d)`.
        operator: A matrix in the same basis.

    Returns:
        The filtered operator in that basis, `(..., d, d)`.

    Examples:
        >>> H, sx = jnp.diag(jnp.array([1.0, 0j])), jnp.array([[0, 1], [1, 0j]])
        >>> nm.extend.filtered(lambda k, w: k * (w > 0), 2.0, H, sx).real.tolist()
        [[0.0, 0.0], [2.0, 0.0]]
    """
    return filtered_each(lambda p, w, _: function(p, w), [parameters], H, [operator])[0]


def _unresolved_gap(
    function: Callable, parameters: list[PyTree], h: Matrix, operators: list[Matrix]
) -> Float[Array, ""]:
    """The gap under which a divided difference of `function` is better replaced by its slope.

    It is 1e-8 of the scale on which the function changes, which can lie far under that of H.
    """
    frozen, h, operators = stop_gradient((Traceable.of(parameters), h, operators))
    w = -differences(jnp.diagonal(h).real)
    scale = max_norm(h)
    for own, B in zip(frozen.tree, operators, strict=True):
        both = jax.jvp(lambda w, own=own, B=B: function(own, w, B), (w,), (jnp.ones_like(w),))
        size, slope = (max_norm(jnp.where(jnp.isfinite(x), x, 0)) for x in both)
        scale = jnp.fmin(scale, size / slope)
    return jnp.maximum(10 * epsilon() ** 0.57 * scale, 100 * rounding_of(h))


def filtered_each(
    function: Callable[[Any, Array, Array], Array],
    parameters: list[PyTree],
    H: Matrix,
    operators: list[Matrix],
) -> list[Array]:
    """`filtered` of several operators in one eigenbasis. `function` also gets the elements."""
    vectors = frozen_eigh(H)[1]
    h, *operators = (into_basis(vectors, x) for x in (H, *operators))
    found = filtered_in_eigenbasis(function, parameters, h, operators)
    return [into_basis(vectors.conj().T, x) for x in found]


def filtered_in_eigenbasis(
    function: Callable[[Any, Array, Array], Array],
    parameters: list[PyTree],
    h: Matrix,
    operators: list[Matrix],
) -> list[Array]:
    """`filtered_each`, for an `h` that is diagonal in value but may vary in any way."""

    def first_order(args: tuple[Matrix, Traceable, list[Matrix]]) -> list[Array]:
        h, parameters, operators = args
        close = _unresolved_gap(function, parameters.tree, h, operators)
        return [
            of_frequencies(lambda w, own=own, B=B: function(own, -w, B), h, B, close)
            for own, B in zip(parameters.tree, operators, strict=True)
        ]

    def general(args: tuple[Matrix, Traceable, list[Matrix]]) -> list[Array]:
        h, parameters, operators = args
        close = _unresolved_gap(function, parameters.tree, h, operators)
        found = []
        energies, vectors = resolved_eigh(h, close)
        # Second derivatives divide by the square of a gap, so they need wider ones.
        is_split = jnp.sum(abs(differences(energies)) <= 100 * close) == len(h)
        for own, operator in zip(parameters.tree, operators, strict=True):
            B = into_basis(vectors, operator)
            value = function(own, -differences(energies), B) * B
            found.append(into_basis(vectors.conj().T, nan_derivatives_unless(is_split, value, h)))
        return found

    return FirstOrderRule(first_order, general)((h, Traceable.of(parameters), operators))
