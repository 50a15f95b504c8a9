"""Checks on the values of the input, written once for NumPy and for traced arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nmjax.baths.exponents import ExponentSum
from nmjax.equations.couplings import CorrelatedCoupling, LeadCoupling
from nmjax.equations.drives import Driven, is_signal, matrices
from nmjax.equations.method import Method
from nmjax.equations.problem import Problem
from nmjax.equations.readout import particle_number
from nmjax.numerics.factorisations import frozen_eigh
from nmjax.precision import epsilon

# Loose enough for amplitudes typed with five digits, and for finite differences at a pure state.
_STATE_TOLERANCE = 1e-4


class Check(NamedTuple):
    """`test(xp, *values)` says whether the values are good, with `xp` NumPy or jax.numpy."""

    test: Callable[..., Any]
    values: tuple
    message: str


def hermitian_tolerance() -> float:
    """The asymmetry that rounding can explain, relative to the largest entry: 1e-9 in double."""
    return epsilon() ** 0.575


def _size(matrix: Any) -> Any:
    return abs(matrix).max(axis=(-2, -1))


def _is_finite(xp: Any, *arrays: Any) -> Any:
    return xp.isfinite(sum(array.sum() for array in arrays))


def _is_hermitian(xp: Any, matrix: Any) -> Any:
    return (_size(matrix - matrix.conj().mT) <= hermitian_tolerance() * _size(matrix)).all()


def _has_unit_trace(xp: Any, rho: Any) -> Any:
    return (abs(rho.trace(axis1=-2, axis2=-1) - 1) <= _STATE_TOLERANCE).all()


def _is_positive(xp: Any, matrix: Any) -> Any:
    eigenvalues = np.linalg.eigvalsh(matrix) if xp is np else frozen_eigh(matrix)[0]
    return (eigenvalues >= -_STATE_TOLERANCE).all()


def _decays(xp: Any, nu: Any) -> Any:
    return (nu.real > 0).all()


def are_times(xp: Any, ts: Any) -> Any:
    return (ts[0] >= 0) & (ts[1:] >= ts[:-1]).all() & (ts[-1] < np.inf)


def _has_valid_edges(xp: Any, signal: Any) -> Any:
    return ~jnp.isnan(signal.edges).any()


def _counts_particles(xp: Any, number: Any, lowering: list, conserving: list) -> Any:
    def is_small(residual: Any, matrix: Any) -> Any:
        return (_size(residual) <= hermitian_tolerance() * _size(matrix) * _size(number)).all()

    lowers = [is_small(number @ L - L @ number + L, L) for L in lowering]
    return xp.array(
        [True, *lowers, *(is_small(number @ H - H @ number, H) for H in conserving)]
    ).all()


def _matrix_checks(name: str, operator: Any, must_be_hermitian: bool) -> list[Check]:
    checks = []
    if parts := matrices(operator):
        checks.append(
            Check(_is_finite, tuple(parts), f"`{name}` holds NaN or inf. Pass finite values.")
        )
    if must_be_hermitian and not isinstance(operator, Driven):
        remedy = "Check its entries, or pass (M + M†)/2 if this is only rounding."
        if ".Q" in name:
            remedy += " For a ladder operator use nm.RotatingWaveCoupling or nm.Lindblad."
        checks.append(Check(_is_hermitian, (operator,), f"`{name}` is not Hermitian. {remedy}"))
    return checks


def _coupling_checks(name: str, coupling: Any, problem: Problem) -> list[Check]:
    checks = []
    for key, operator in coupling.operators.items():
        checks += _matrix_checks(f"{name}.{key}", operator, coupling.is_hermitian)
    for bath in coupling.baths:
        if isinstance(bath, ExponentSum):
            about = f"The bath of `{name}`"
            checks += [
                Check(_is_finite, (bath.c, bath.nu), f"{about} has NaN or inf in `c` or `nu`."),
                Check(
                    _decays, (bath.nu,), f"{about} needs Re nu > 0. Drop terms that do not decay."
                ),
            ]
    if isinstance(coupling, CorrelatedCoupling) and coupling.matrix is not None:
        checks += _matrix_checks(f"{name}.matrix", coupling.matrix, True)
        message = f"`{name}.matrix` has a negative eigenvalue, as no correlations can."
        checks.append(Check(_is_positive, (coupling.matrix,), message))
    if isinstance(coupling, LeadCoupling) and problem.has_currents:
        message = (
            f"The currents of `{name}` need an operator N with [N, L] = -L and [N, H] = 0. "
            "Pass the system's total particle number as `number` to the LeadCoupling."
        )
        values = particle_number(coupling), matrices(coupling.L), matrices(problem.H)
        checks.append(Check(_counts_particles, values, message))
    return checks


def value_checks(method: Method, problem: Problem, ts: Any) -> list[Check]:
    """Every check on the input, in the order in which their messages take precedence."""
    checks = _matrix_checks("H", problem.H, True)
    if (H_local := getattr(method, "H_local", None)) is not None:
        checks += _matrix_checks("H_local", H_local, True)
    for index, coupling in enumerate(problem.couplings):
        checks += _coupling_checks(f"couplings[{index}]", coupling, problem)
    if problem.rho0 is not None:
        state = (problem.rho0,)
        checks += [
            *_matrix_checks("rho0", problem.rho0, True),
            Check(_has_unit_trace, state, "`rho0` is no state: its trace is not 1. Normalise it."),
            Check(_is_positive, state, "`rho0` is no state: it has a negative eigenvalue."),
        ]
    if problem.e_ops is not None:
        checks += _matrix_checks("e_ops", problem.e_ops, False)
    if ts is not None:
        message = "`ts` must be finite (no NaN), not negative, and sorted. The run starts at t = 0."
        checks.append(Check(are_times, (ts,), message))
    return checks


def pulse_checks(problem: Problem) -> list[Check]:
    """Checks that only JAX can make."""
    message = "A pulse has NaN, a negative `duration` or `width`, or unsorted `times`."
    signals = filter(is_signal, jax.tree.leaves(problem, is_leaf=is_signal))
    return [Check(_has_valid_edges, (signal,), message) for signal in signals]
