"""Checks on the values of the input, written once for NumPy and for traced arrays."""

from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import frozen_eigh
from nmjax._util.arrays import hermitian_tolerance, is_hermitian
from nmjax._util.precision import is_double
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Values
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import WideBandLead
from nmjax.linalg.sparse import adjoint, values_of
from nmjax.problem.couplings import (
    AbstractCoupling,
    CorrelatedCoupling,
    LeadCoupling,
    particle_number,
)
from nmjax.problem.drives import Driven, Matrix, Signal, is_signal, matrices
from nmjax.problem.problem import AFRESH, Problem

# Loose enough for amplitudes typed with five digits, and for finite differences at a pure state.
_STATE_TOLERANCE = 1e-4
# Beyond this many numbers, looking an array up takes as long as testing it.
_LARGEST_REMEMBERED = 2**11
_NOT_NORMALISED = "`rho0` is not a state: its trace is not 1. Normalise it."


Verdict = Values
"""One Boolean, of NumPy or of JAX."""


class _Content(NamedTuple):
    """A small concrete array, in a form that can be the key of a cache."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]


class Check(NamedTuple):
    """`test(xp, *values)` says whether the values are good, with `xp` NumPy or jax.numpy."""

    test: Callable[..., Verdict]
    values: tuple
    message: str

    def passes(self) -> bool | None:
        """The test, or None if a value is traced.

        A loop of calls changes few of its inputs, so the answers for small arrays are remembered.
        """
        contents = [_content(x) for x in self.values]
        if all(contents):
            return _remembered_verdict(self.test, is_double(), *contents)
        if is_traced(self.values):
            return None
        return _passes(self.test, jax.tree.map(np.asarray, self.values))


def _content(value: Values) -> _Content | None:
    """What identifies a small concrete array."""
    if not _is_concrete_array(type(value)) or value.size > _LARGEST_REMEMBERED:
        return None
    value = np.asarray(value)
    return _Content(value.tobytes(), value.dtype, value.shape)


@cache
def _is_concrete_array(kind: type) -> bool:
    return issubclass(kind, np.ndarray | jax.Array) and not issubclass(kind, jax.core.Tracer)


def _passes(test: Callable[..., Verdict], values: Iterable) -> bool:
    with np.errstate(all="ignore"):
        return bool(test(np, *values))


@lru_cache(256)
def _remembered_verdict(test: Callable[..., Verdict], is_double: bool, *contents: _Content) -> bool:
    """`is_double` only keys the cache: the tolerances depend on the precision."""
    return _passes(test, [np.frombuffer(x.data, x.dtype).reshape(x.shape) for x in contents])


def _largest_entry(matrix: Values) -> Values:
    return abs(matrix).max(axis=(-2, -1))


def are_finite(xp: Namespace, *arrays: Values) -> Verdict:
    # One NaN or inf spoils the sum, which is quicker to test than every entry.
    return xp.isfinite(sum(array.sum() for array in arrays))


def _is_hermitian(xp: Namespace, matrix: Matrix) -> Verdict:
    return is_hermitian(values_of(matrix), adjoint=values_of(adjoint(matrix))).all()


def _has_unit_trace(xp: Namespace, rho: Values) -> Verdict:
    return (abs(rho.trace(axis1=-2, axis2=-1) - 1) <= _STATE_TOLERANCE).all()


def _has_unit_norm(xp: Namespace, ket: Values) -> Verdict:
    return (abs((abs(ket) ** 2).sum(axis=-1) - 1) <= _STATE_TOLERANCE).all()


def _is_positive(xp: Namespace, matrix: Matrix) -> Verdict:
    eigenvalues = np.linalg.eigvalsh(matrix) if xp is np else frozen_eigh(matrix)[0]
    return (eigenvalues >= -_STATE_TOLERANCE).all()


def _decays(xp: Namespace, nu: Values) -> Verdict:
    return (nu.real > 0).all()


def _does_not_grow(xp: Namespace, nu: Values) -> Verdict:
    return (nu.real >= 0).all()


def are_times(xp: Namespace, ts: Values, t0: Values) -> Verdict:
    return (ts[0] >= t0).all() & (ts[1:] >= ts[:-1]).all() & (ts[-1] < np.inf)


def _are_same_baths(xp: Namespace, remembered: tuple, given: tuple) -> Verdict:
    """Whether `c` and `nu` agree, to the rounding of a file from another precision."""
    agree = []
    for old, parts in zip(remembered, given, strict=True):
        # A run remembers the terms of all its baths end to end.
        ends = np.cumsum([part.shape[-1] for part in parts])
        pieces = xp.split(old, ends[:-1], axis=-1)
        agree += [(abs(a - b) <= 1e-6 * abs(a)).all() for a, b in zip(pieces, parts, strict=True)]
    return xp.array(agree).all()


def _has_valid_edges(xp: Namespace, signal: Signal) -> Verdict:
    return ~jnp.isnan(signal.edges).any()


def _counts_particles(
    xp: Namespace, number: Matrix, lowering: list[Matrix], conserving: list[Matrix]
) -> Verdict:
    """Whether [N, L] = −L for each of `lowering`, and [N, H] = 0 for each of `conserving`."""

    def is_small(residual: Matrix, matrix: Matrix) -> Verdict:
        allowed = hermitian_tolerance() * _largest_entry(matrix) * _largest_entry(number)
        return (_largest_entry(residual) <= allowed).all()

    lowers = [is_small(number @ L - L @ number + L, L) for L in lowering]
    conserves = [is_small(number @ H - H @ number, H) for H in conserving]
    return xp.array(lowers + conserves, bool).all()


def _is_fermion(xp: Namespace, L: Values) -> Verdict:
    """Whether LL† + L†L is a multiple of the identity."""
    both = L @ L.conj().mT + L.conj().mT @ L
    residual = both - both[..., :1, :1] * np.eye(L.shape[-1])
    return (_largest_entry(residual) <= hermitian_tolerance() * _largest_entry(both)).all()


def matrix_checks(name: str, operator: Matrix | Driven, must_be_hermitian: bool) -> list[Check]:
    checks = []
    if parts := [values_of(matrix) for matrix in matrices(operator)]:
        checks.append(
            Check(are_finite, tuple(parts), f"`{name}` holds NaN or inf. Pass finite values.")
        )
    if must_be_hermitian and not isinstance(operator, Driven):
        remedy = "Check its entries, or pass (M + M†)/2 if this is only rounding."
        if ".Q" in name:
            remedy += " For a ladder operator use nm.RotatingWaveCoupling or nm.Lindblad."
        checks.append(Check(_is_hermitian, (operator,), f"`{name}` is not Hermitian. {remedy}"))
    return checks


def _coupling_checks(
    name: str, coupling: AbstractCoupling, problem: Problem, must_decay: bool
) -> list[Check]:
    checks = []
    for key, operator in coupling.operators.items():
        checks += matrix_checks(f"{name}.{key}", operator, coupling.is_hermitian)
    for bath in coupling.baths:
        if isinstance(bath, ExponentSum):
            about = f"The bath of `{name}`"
            checks += [
                Check(are_finite, (bath.c, bath.nu), f"{about} has NaN or inf in `c` or `nu`."),
                Check(
                    _does_not_grow,
                    (bath.nu,),
                    f"{about} needs Re nu > 0, or 0 for an undamped mode. Drop terms that grow.",
                ),
            ]
            if must_decay:
                message = (
                    f"{about} has an undamped mode, which has no Markov limit and no steady state. "
                    "Give it Re nu > 0, or `solve` with Redfield, Cumulant, TCL or HEOM."
                )
                checks.append(Check(_decays, (bath.nu,), message))
    if isinstance(coupling, CorrelatedCoupling) and coupling.matrix is not None:
        checks += matrix_checks(f"{name}.matrix", coupling.matrix, must_be_hermitian=True)
        message = f"`{name}.matrix` has a negative eigenvalue, as no correlations can."
        checks.append(Check(_is_positive, (coupling.matrix,), message))
    if isinstance(coupling, LeadCoupling) and isinstance(coupling.lead, WideBandLead):
        message = (
            f"`{name}.L` is not a fermion's operator, as when some charge states are left out. The "
            "level shifts then grow with the width of the band, so give it: use nm.LorentzianLead."
        )
        checks += [Check(_is_fermion, (L,), message) for L in matrices(coupling.L)]
    if isinstance(coupling, LeadCoupling) and problem.has_currents:
        message = (
            f"The currents of `{name}` need an operator N with [N, L] = -L and [N, H] = 0. "
            "Pass the system's total particle number as `number` to the LeadCoupling."
        )
        values = (particle_number(coupling), matrices(coupling.L), matrices(problem.H))
        checks.append(Check(_counts_particles, values, message))
    return checks


def _state_checks(problem: Problem) -> list[Check]:
    state = (problem.rho0,)
    start = problem.start
    if problem.ket is not None:
        is_normalised = Check(_has_unit_norm, (problem.ket,), _NOT_NORMALISED)
        return [*matrix_checks("rho0", problem.ket, must_be_hermitian=False), is_normalised]
    if start is None:
        remedy = (
            "`rho0` is not Hermitian, so it is not a density matrix. To evolve another operator, "
            "apply `dynamical_map` to it."
        )
        return [
            *matrix_checks("rho0", problem.rho0, must_be_hermitian=False),
            Check(_is_hermitian, state, remedy),
            Check(_has_unit_trace, state, _NOT_NORMALISED),
            Check(_is_positive, state, "`rho0` is not a state: it has a negative eigenvalue."),
        ]
    # An equation of finite order may have left a negative eigenvalue, and can go on from it.
    message = "`rho0` holds NaN or inf: the run that made it had failed."
    checks = [Check(are_finite, (start.state, *start.memory.values()), message)]
    if start.c.size and problem.exponents:
        sums = [bath for bath in problem.baths if isinstance(bath, ExponentSum)]
        given = [bath.c for bath in sums], [bath.nu for bath in sums]
        message = (
            "`rho0` remembers baths whose `c` or `nu` differ from those in `couplings`. Keep the "
            f"same baths; to change a coupling's strength, scale its operator. {AFRESH}"
        )
        checks.append(Check(_are_same_baths, ((start.c, start.nu), given), message))
    return checks


def value_checks(
    problem: Problem, hermitian: dict[str, Matrix], ts: Values | None, is_markov: bool
) -> list[Check]:
    """Every check on the input, in the order in which their messages take precedence.

    `hermitian` holds further matrices that must be Hermitian, by name.
    """
    checks = []
    for name, matrix in ({"H": problem.H} | hermitian).items():
        checks += matrix_checks(name, matrix, must_be_hermitian=True)
    # Without times, the job is a steady state.
    must_decay = is_markov or ts is None
    for index, coupling in enumerate(problem.couplings):
        checks += _coupling_checks(f"couplings[{index}]", coupling, problem, must_decay)
    if problem.rho0 is not None or problem.ket is not None:
        checks += _state_checks(problem)
    if problem.e_ops is not None:
        checks += matrix_checks("e_ops", problem.e_ops, must_be_hermitian=False)
    if ts is not None:
        message = (
            "`ts` must be finite (no NaN), sorted, and not before the start of the run. That is "
            "`t0`, or the time of a final state in `rho0`. By default, the times are not negative."
        )
        checks.append(Check(are_finite, (problem.t0,), "`t0` must be finite."))
        checks.append(Check(are_times, (ts, problem.t0), message))
    return checks


def pulse_checks(problem: Problem) -> list[Check]:
    """Checks that only JAX can make."""
    message = "A pulse has NaN, a negative `duration` or `width`, unsorted `times` or a bad `rise`."
    signals = filter(is_signal, jax.tree.leaves(problem, is_leaf=is_signal))
    return [Check(_has_valid_edges, (signal,), message) for signal in signals]
