"""A rational function Σ c/(ν + s) through weighted samples, by vector fitting.

With trial exponents ν, the samples f are matched by a quotient N/σ of two sums over 1/(ν + s).
Multiplied out, N − fσ = 0 is linear in the coefficients of both. The zeros of σ are then better
exponents, and a few rounds of this converge.

Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14, 1052 (1999); Gustavsen, ibid. 21, 1587 (2006).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nmjax.baths.backend import Values

# Rounds after each change in the number of terms. The last exponents are a good start.
_ROUNDS = 3
# Keeps columns that rounding cannot tell apart from giving amplitudes that cancel.
RIDGE = 1e-14


class Rational(NamedTuple):
    """A fit, its weighted misfit at each sample, and the error that this amounts to."""

    c: Values
    nu: Values
    misfit: Values
    error: float


class RationalProblem(NamedTuple):
    """Samples to be fitted.

    Attributes:
        s: The points, with Re s > 0.
        values: The functions there, as columns. They share their exponents.
        weights: What a unit of misfit costs at each.
        measure: The error of a fit, from the size of its weighted misfits.
        least_decay: The smallest Re ν that the samples resolve, as a function of Im ν.
        is_closed: Whether each ν must be real or come with its conjugate, as suits a hierarchy.
        has_constant: Whether a constant is fitted too, as the last row of `c`.
    """

    s: Values
    values: Values
    weights: Values
    measure: Callable[[Values], float]
    least_decay: Callable[[Values], Values]
    is_closed: bool
    has_constant: bool = False


def _basis(problem: RationalProblem, nu: Values) -> Values:
    basis = 1 / (problem.s[:, None] + nu)
    return np.column_stack([basis, np.ones(len(basis))]) if problem.has_constant else basis


def _triangle(problem: RationalProblem, basis: Values, more: Values) -> tuple[Values, Values]:
    """R of the weighted basis in unit columns, beside the columns `more`; and the scales."""
    basis = problem.weights[:, None] * basis
    norms = np.linalg.norm(basis, axis=0)
    rows = np.hstack([basis / norms, problem.weights[:, None] * more])
    return np.linalg.qr(np.vstack([rows, RIDGE * np.eye(len(norms), rows.shape[1])]), "r"), norms


def with_amplitudes(problem: RationalProblem, nu: Values) -> Rational:
    """The least-squares fit on fixed exponents."""
    basis = _basis(problem, nu)
    R, norms = _triangle(problem, basis, problem.values)
    size = basis.shape[1]
    c = np.linalg.solve(R[:size, :size], R[:size, size:]) / norms[:, None]
    misfit = problem.weights * abs(basis @ c - problem.values).max(axis=1)
    return Rational(c, nu, misfit, np.nan_to_num(problem.measure(misfit), nan=np.inf))


def _arranged(problem: RationalProblem, nu: Values) -> Values:
    """Exponents that decay and that the samples resolve, the fastest first."""
    nu = nu[nu.imag >= 0] if problem.is_closed else nu
    nu = nu * np.minimum(1, abs(problem.s).max() / np.maximum(abs(nu), 1e-300))
    least = problem.least_decay(nu.imag)
    if problem.is_closed:
        least = np.maximum(least, problem.least_decay(-nu.imag))
    nu = np.maximum(abs(nu.real), least) + 1j * nu.imag
    nu = np.append(nu, nu[nu.imag > 0].conj()) if problem.is_closed else nu
    # In this order the eigenvalue solver keeps the digits of the slow ones.
    return nu[np.argsort(-abs(nu), kind="stable")]


def real_form(nu: Values) -> Values:
    """The matrix that takes real numbers to coefficients that are conjugate where ν are."""
    form = np.eye(nu.size, dtype=complex)
    upper = np.flatnonzero(nu.imag > 0)
    lower = np.flatnonzero(nu.imag < 0)
    form[lower, upper] = 1
    form[upper, lower] = 1j
    form[lower, lower] = -1j
    return form


def _relocated(problem: RationalProblem, nu: Values) -> Values:
    """The zeros of σ = d₀ + Σ d/(ν + s), whose mean over the samples is held at one."""
    basis = _basis(problem, nu)
    form = real_form(nu) if problem.is_closed else np.eye(nu.size)
    sigma = np.column_stack([basis[:, : nu.size] @ form, np.ones_like(problem.s)])
    scales = abs(sigma).max(0)
    sigma /= scales
    size = basis.shape[1]
    triangles = (_triangle(problem, basis, f[:, None] * sigma)[0] for f in problem.values.T)
    rows: Values = np.vstack([R[size:, size:] for R in triangles])
    mean = sigma.mean(0)
    stiffness = np.linalg.norm(rows) + 1e-300
    if problem.is_closed:
        rows = np.vstack([rows.real, rows.imag])
        mean = mean.real
    rows = np.vstack([mean, rows / stiffness])
    d = np.linalg.lstsq(rows, np.eye(len(rows))[0], rcond=1e-15)[0] / scales
    if not abs(d[-1]) > 1e-200:
        return nu
    # The zeros of σ are the eigenvalues of diag(ν), updated by a matrix of rank one.
    matrix = np.linalg.solve(form, nu[:, None] * form) + np.outer(d[:-1] / d[-1], form.sum(0))
    return np.linalg.eigvals(matrix.real if problem.is_closed else matrix).astype(complex)


def polished(problem: RationalProblem, nu: Values, rounds: int = _ROUNDS) -> Rational:
    """The best fit of a few rounds that start from `nu`."""
    # Exponents need far fewer samples than the test of a fit does.
    stride = int(np.clip(problem.s.size // (20 * nu.size), 1, 3))
    thinned = problem._replace(
        s=problem.s[::stride], values=problem.values[::stride], weights=problem.weights[::stride]
    )
    nu = _arranged(problem, nu)
    fits = []
    for _ in range(rounds):
        nu = _arranged(problem, _relocated(thinned, nu))
        fits.append(with_amplitudes(problem, nu))
    return min(fits, key=lambda fit: fit.error)


def _new_exponents(problem: RationalProblem, misfit: Values, count: int) -> Values:
    """Exponents beside the worst samples, each in another place."""
    misfit = misfit.copy()
    found = []
    for _ in range(count):
        frequency = -problem.s[np.argmax(misfit)].imag
        width = problem.s[0].real + 5 * problem.least_decay(np.array(frequency))
        misfit[abs(problem.s.imag + frequency) < 2 * width] *= 1e-3
        width *= 1 + 0.1 * len(found)
        # A real exponent costs half of a pair, and two of them can still move off the axis.
        is_broad = problem.is_closed and width > 0.1 * abs(frequency)
        found.append(np.hypot(width, frequency) if is_broad else width + 1j * frequency)
    nu: Values = np.array(found, complex)
    return nu.real + 1j * abs(nu.imag) if problem.is_closed else nu


def ever_better_fits(
    problem: RationalProblem, most: int, progress: float = 1.0
) -> Iterator[Rational]:
    """Fits with more and more terms, until these run out or stop helping.

    After the first, a fit is given only if its error is below `progress` times that of the last.
    """
    nu = np.zeros(0, complex)
    misfit = problem.weights * abs(problem.values).max(axis=1)
    given = None
    # The error and the number of terms when the error was last halved.
    halved_error = np.inf
    halved_terms = 0
    while nu.size < min(most, 12 + 1.5 * halved_terms):
        more = _new_exponents(problem, misfit, 1 + nu.size // 8)
        fit = polished(problem, np.append(nu, more), _ROUNDS * (2 if nu.size < 8 else 1))
        if given is None or fit.error < progress * given.error:
            given = fit
            yield fit
        nu = fit.nu
        misfit = fit.misfit
        if fit.error < 0.5 * halved_error:
            halved_error = fit.error
            halved_terms = nu.size
