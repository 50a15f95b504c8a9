"""Linear and third-order optical signals, in the rotating-wave approximation.

The light raises and lowers a number of excitations N that the system and its baths keep. So the
optical gap ω₀N is taken out of H, and returns as a phase or as a shift of the frequency.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.arrays import as_array, hermitian_tolerance, is_hermitian
from nmjax._util.tracing import is_traced, require, warn_when_run
from nmjax.methods.method import Method
from nmjax.problem.couplings import CorrelatedCoupling, Coupling, CouplingsLike, Lindblad
from nmjax.problem.excitations import count_excitations, mean_levels
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.signals.insertion import as_inserted
from nmjax.signals.pathways import Step, as_delays, follow_pathway, without_energies
from nmjax.signals.spectra import stationary_spectrum
from nmjax.solvers.pipeline import as_method

_UNCOUNTED = (
    "The number of excitations of each level does not follow from `dipole`, `H` and the couplings. "
    "Pass it as `excitations`, such as [0, 1, 1, 2] for a dimer. If H or a bath changes that "
    "number, use `spectrum` or `multitime_correlation`."
)
_NOT_KEPT = (
    "`H` and each bath's `Q` must keep the number of `excitations`, and each Lindblad operator "
    "must change it by one fixed amount. Otherwise use `spectrum` or `multitime_correlation`."
)


class _Optics(NamedTuple):
    """A model, its lowering dipole, the excitations of its levels, and the gap that can go."""

    problem: Problem
    lowering: Any
    counts: np.ndarray
    gap: Any

    @classmethod
    def of(cls, H: Any, couplings: Any, dipole: Any, excitations: Any) -> "_Optics":
        problem = make_problem(H, couplings)
        require_constant(problem, "An optical signal", "Use `multitime_correlation`.")
        dipole = as_inserted(dipole, "dipole", problem)
        neutral = [problem.H]
        jumps = []
        has_exchange = False
        for coupling in problem.couplings:
            if isinstance(coupling, Coupling | CorrelatedCoupling | Lindblad):
                own = coupling.operators.values()
                (jumps if isinstance(coupling, Lindblad) else neutral).extend(own)
            else:
                has_exchange = True
        counts = _counts(excitations, dipole, neutral)
        change = counts[:, None] - counts
        xp: Any = jnp if is_traced(problem.H) else np
        levels = xp.diagonal(xp.asarray(problem.H), 0, -2, -1).real
        # A bath that exchanges quanta sees the gap itself.
        gap = (levels[..., counts == 1].mean() - levels[..., counts == 0].mean()) * (
            not has_exchange
        )
        gap = jax.lax.stop_gradient(gap) if xp is jnp else gap
        for x in neutral:
            gap = require(gap, _has_one_charge(x, change, [0]), _NOT_KEPT)
        for L in jumps:
            gap = require(gap, _has_one_charge(L, change, np.unique(change)), _NOT_KEPT)
        return cls(problem, dipole * (change == -1), counts, gap)

    @property
    def energies(self) -> Any:
        return as_array(self.gap * self.counts, "H", float)

    def levels(self, count: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.counts == count).tolist())

    def spectrum(self, method: Method | None, ws: Any, B: Any, count: int) -> Array:
        problem = without_energies(self.problem, self.energies)
        levels = self.levels(count)
        return stationary_spectrum(method, problem, ws, None, B, "dipole", levels)


def _has_one_charge(operator: Any, change: np.ndarray, charges: Any) -> Any:
    xp: Any = jnp if is_traced(operator) else np
    sizes = xp.abs(xp.asarray(operator)).reshape(-1, *change.shape).max(axis=0)
    least = xp.array([(sizes * (change != charge)).max() for charge in charges]).min()
    return ~(least > hermitian_tolerance() * sizes.max())


def _counts(excitations: Any, dipole: Any, neutral: list[Any]) -> np.ndarray:
    size = dipole.shape[-1]
    H = neutral[0]
    if excitations is not None:
        counts = np.zeros(0) if is_traced(excitations) else np.asarray(excitations)
        if counts.shape != (size,) or counts.dtype.kind not in "iu" or not {0, 1} <= set(counts):
            raise ValueError(
                f"`excitations` must be {size} plain whole numbers, one for each level, with a 0 "
                f"and a 1 among them, but got {excitations!r:.80}."
            )
        return counts.astype(int)
    if not is_traced(dipole) and is_hermitian(np.asarray(dipole)).all():
        if is_traced(H):
            raise ValueError(_UNCOUNTED)
        levels = mean_levels(H)
        dipole = dipole * (levels[:, None] < levels)
    counts = count_excitations(dipole, neutral, size)
    if counts is None or not counts.any():
        raise ValueError(_UNCOUNTED)
    return counts


def absorption_spectrum(
    H: OperatorLike,
    couplings: CouplingsLike,
    ws: NumbersLike,
    dipole: OperatorLike,
    method: Method | None = None,
    *,
    excitations: NumbersLike | None = None,
) -> Float[Array, "*batch ws"]:
    """The line shape of linear absorption.

        A(ω) = ∫ exp(iωτ) ⟨μ(τ) μ†(0)⟩ dτ,

    where μ is the part of the dipole that removes one excitation. The levels with no excitation
    start in equilibrium with the baths. The area is 2π ⟨μμ†⟩: no factor of ω is included.

    Args:
        H: A Hermitian matrix `(..., d, d)` that keeps the number of excitations.
        couplings: The couplings, as in `solve`.
        ws: The frequencies.
        dipole: The Hermitian dipole, or its lowering part. A batch of them gives polarisations.
        method: The equation, as in `spectrum`.
        excitations: The number of excitations of each level. By default it follows from which
            levels the operators connect, as far as they are not traced.

    Returns:
        The real values, `(..., ws)`.

    Raises:
        SolverError: If a line among `ws` has no width.

    References:
        Mukamel, Principles of Nonlinear Optical Spectroscopy (Oxford, 1995).

    Examples:
        >>> excited, dipole = np.diag([0, 1]), np.array([[0, 1], [1, 0]])
        >>> model = 1e4 * excited, [nm.Lindblad(excited)]
        >>> nm.absorption_spectrum(*model, [1e4, 1e4 + 0.5], dipole).round(6).tolist()
        [4.0, 2.0]
    """
    optics = _Optics.of(H, couplings, dipole, excitations)
    return optics.spectrum(method, as_delays(ws, "ws") - optics.gap, optics.lowering.conj().mT, 0)


def emission_spectrum(
    H: OperatorLike,
    couplings: CouplingsLike,
    ws: NumbersLike,
    dipole: OperatorLike,
    method: Method | None = None,
    *,
    excitations: NumbersLike | None = None,
) -> Float[Array, "*batch ws"]:
    """The line shape of fluorescence, after one excitation has relaxed with the baths.

        E(ω) = ∫ exp(−iωτ) ⟨μ†(τ) μ(0)⟩ dτ.

    The levels with one excitation start in equilibrium with the baths, which gives the Stokes
    shift. Their decay to the ground state is left out of that equilibrium, and kept in the widths.

    Args:
        H: The Hamiltonian, as in `absorption_spectrum`.
        couplings: The couplings.
        ws: The frequencies of the light, which are positive.
        dipole: The Hermitian dipole, or its lowering part.
        method: The equation, as in `spectrum`.
        excitations: The number of excitations of each level.

    Returns:
        The real values, `(..., ws)`.

    Examples:
        >>> excited, dipole = np.diag([0, 1]), np.array([[0, 1], [1, 0]])
        >>> model = 1e4 * excited, [nm.Lindblad(excited)]
        >>> nm.emission_spectrum(*model, [1e4, 1e4 + 0.5], dipole).round(6).tolist()
        [4.0, 2.0]
    """
    optics = _Optics.of(H, couplings, dipole, excitations)
    return optics.spectrum(method, optics.gap - as_delays(ws, "ws"), optics.lowering, 1)


class ThirdOrderResponse(NamedTuple):
    """The two signals of two-dimensional spectroscopy, in time and with their optical phases.

    Each is the bleach of the ground state, plus stimulated emission, less the absorption of the
    excited state. A delay that was given as one number has no axis.

    Attributes:
        rephasing: The signal in the direction −k₁ + k₂ + k₃, `(..., t1, t2, t3)`.
        nonrephasing: The signal in the direction k₁ − k₂ + k₃.
        t1, t2, t3: The coherence, waiting and detection times.

    Examples:
        >>> excited, dipole = np.diag([0, 1]), np.array([[0, 1], [1, 0]])
        >>> ts = np.linspace(0, 8, 41)
        >>> model = excited, [nm.Lindblad(2 * excited)]
        >>> response = nm.third_order_response(*model, ts, 0, ts, dipole)
        >>> [round(float(x[0, 0].real), 1) for x in response.spectra([1.0], [1.0])]  # 2 / 2²
        [0.5, 0.5]
    """

    rephasing: Complex[Array, "*batch_and_delays"]
    nonrephasing: Complex[Array, "*batch_and_delays"]
    t1: Float[Array, "..."]
    t2: Float[Array, "..."]
    t3: Float[Array, "..."]

    def spectra(self, w1: NumbersLike, w3: NumbersLike) -> tuple[Array, Array]:
        """The rephasing and the non-rephasing spectrum, with ω₁ and ω₃ in place of t₁ and t₃.

        They are ∫∫ exp(∓iω₁t₁ + iω₃t₃) R dt₁ dt₃, by the trapezoid rule, so both have their peaks
        at positive frequencies. The real part of their sum is the absorptive spectrum. The times
        must resolve the width of the spectrum, but not the optical frequency.

        Warns:
            AccuracyWarning: If the signal has not decayed by the last t₁ or t₃.
        """
        first = _waves(self.t1, w1, "1")
        last = _waves(self.t3, w3, "3")
        axes = "aw,...amb,bv->...wmv" if np.ndim(self.t2) else "aw,...ab,bv->...wv"
        sizes = jnp.maximum(abs(self.rephasing), abs(self.nonrephasing))
        edge = jnp.maximum(sizes[..., -1].max(), sizes.take(-1, -2 - np.ndim(self.t2)).max())
        found = (
            jnp.einsum(axes, first.conj(), self.rephasing, last, precision="highest"),
            jnp.einsum(axes, first, self.nonrephasing, last, precision="highest"),
        )
        message = (
            "The signal still has over 2% of its size at the last `t1` or `t3`, so its spectrum "
            "rings. Follow it for longer."
        )
        return warn_when_run(found, edge > 0.02 * jnp.max(sizes), message)


def _waves(ts: Any, ws: Any, which: str) -> Complex[Array, "ts ws"]:
    """exp(iωt), times the weights of the trapezoid rule."""
    if np.size(ts) < 2:
        raise ValueError(f"A spectrum needs an array of times `t{which}`, but there is only one.")
    gaps = jnp.diff(ts)
    ws = jnp.ravel(as_delays(ws, f"w{which}"))
    gaps = require(gaps, gaps >= 0, f"A spectrum needs the times `t{which}` to be sorted.")
    weights = (jnp.append(gaps, 0) + jnp.append(0, gaps)) / 2
    return weights[:, None] * jnp.exp(1j * ts[:, None] * ws)


def third_order_response(
    H: OperatorLike,
    couplings: CouplingsLike,
    t1: NumbersLike,
    t2: NumbersLike,
    t3: NumbersLike,
    dipole: OperatorLike,
    method: Method | None = None,
    *,
    excitations: NumbersLike | None = None,
) -> ThirdOrderResponse:
    """The rephasing and non-rephasing signals after three short pulses.

        R_rephasing    = Tr[μ U(t₃) [μ†, U(t₂) [μ†, U(t₁) [μ, ρ]]]],
        R_nonrephasing = Tr[μ U(t₃) [μ†, U(t₂) [μ, U(t₁) [μ†, ρ]]]],

    without the factor i³. Here μ removes an excitation, and ρ is the equilibrium with none. For
    the absorption of the excited state, H must include the levels with two excitations.

    Args:
        H: The Hamiltonian, as in `absorption_spectrum`.
        couplings: The couplings.
        t1: The coherence times, between the first two pulses.
        t2: The waiting time, or an array of them.
        t3: The detection times, after the third pulse.
        dipole: The Hermitian dipole, or its lowering part.
        method: The equation, as in `correlation`.
        excitations: The number of excitations of each level.

    Returns:
        A `ThirdOrderResponse`, whose `spectra` gives the two-dimensional spectra.

    References:
        Mukamel, Principles of Nonlinear Optical Spectroscopy (Oxford, 1995).

    Examples:
        >>> excited, dipole = np.diag([0, 1]), np.array([[0, 1], [1, 0]])
        >>> echo = nm.third_order_response(1e4 * excited, [], 3.0, 1.0, 3.0, dipole).rephasing
        >>> round(float(echo.real), 6)
        2.0
    """
    optics = _Optics.of(H, couplings, dipole, excitations)
    method = as_method(method)
    delays = {name: as_delays(x, name) for name, x in (("t1", t1), ("t2", t2), ("t3", t3))}
    down = optics.lowering
    up = optics.lowering.conj().mT
    one = as_inserted(None, "", optics.problem)
    start = as_array(0.0, "t", float)

    def signal(*pulses: Any) -> Array:
        steps = [
            Step(((x, one), (one, -x)), own, ("dipole", "dipole", name))
            for x, (name, own) in zip(pulses, delays.items(), strict=True)
        ]
        frame = {"levels": optics.levels(0), "energies": optics.energies}
        return follow_pathway(method, optics.problem, start, steps, down, "dipole", **frame)

    return ThirdOrderResponse(signal(down, up, up), signal(up, down, up), *delays.values())
