"""Linear and third-order optical signals, in the rotating-wave approximation.

The light raises and lowers a number of excitations N that the system and its baths keep. So the
optical gap ω₀N is taken out of H, and returns as a phase or as a shift of the frequency.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.callbacks import warn_even_under_jit
from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.arrays import as_array, hermitian_tolerance, is_hermitian
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Namespace, Values
from nmjax.linalg.structure import Indices
from nmjax.methods.method import Method
from nmjax.methods.redfield import Redfield
from nmjax.problem.batches import batch_shape
from nmjax.problem.couplings import CouplingsLike, Lindblad
from nmjax.problem.excitations import count_excitations, mean_levels
from nmjax.problem.job import frozen, norm_bound
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.signals.dipoles import Components, Pulses, VectorDipole
from nmjax.signals.echoes import echoes
from nmjax.signals.insertion import as_inserted
from nmjax.signals.line_shapes import line_shape
from nmjax.signals.manifolds import Ladder
from nmjax.signals.pathways import Insertion, as_delays, follow_pathway, without_energies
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
_NEGATIVE = (
    "This spectrum must be positive, but it is negative by over 1% of its largest value. The "
    "equation has left its range of validity: use HEOM, or raise its `depth`. A bath whose S(w) "
    "is negative does this too."
)
_NO_DOUBLES = (
    "This aggregate has no levels with two excitations, so its response lacks the absorption of "
    "the excited state, and shows cross peaks that are not there. Build it with `doubles=True`."
)
_TOO_LARGE = (
    "The response has grown larger than the dipole allows. The baths are too slow for an expansion "
    "in their coupling at these delays. Use HEOM, and for static disorder a batch of `H`."
)


class _Optics(NamedTuple):
    """A model, its lowering dipole, the excitations of its levels, and its optical gap.

    Attributes:
        gap: The optical gap, if it can be taken out of H before the baths are fitted.
        kept_gap: The optical gap, if a bath that exchanges quanta must see it first.
    """

    problem: Problem
    lowering: Complex[Array, "*batch components d d"]
    counts: Indices
    gap: Values
    kept_gap: Values

    @classmethod
    def of(
        cls,
        H: OperatorLike,
        couplings: CouplingsLike,
        dipole: OperatorLike | VectorDipole,
        excitations: NumbersLike | None,
    ) -> "_Optics":
        problem = make_problem(H, couplings)
        require_constant(problem, "An optical signal", "Use `multitime_correlation`.")
        if isinstance(dipole, VectorDipole):
            excitations = dipole.excitations if excitations is None else excitations
            dipole = as_inserted(dipole.electric, "dipole", problem)
        else:
            dipole = as_inserted(dipole, "dipole", problem)[..., None, :, :]
        neutral: list[Values] = [problem.H]
        jumps = []
        exchanged = []
        for coupling in problem.couplings:
            charged = jumps if isinstance(coupling, Lindblad) else exchanged
            (neutral if coupling.is_hermitian else charged).extend(coupling.operators.values())
        counts = _counts(excitations, dipole, neutral)
        change = counts[:, None] - counts
        xp: Namespace = jnp if is_traced(problem.H) else np
        levels = xp.diagonal(xp.asarray(problem.H), 0, -2, -1).real
        gap = levels[..., counts == 1].mean() - levels[..., counts == 0].mean()
        gap = jax.lax.stop_gradient(gap) if xp is jnp else gap
        kept_gap = gap * bool(exchanged)
        gap = gap - kept_gap
        for L in exchanged:
            kept_gap = kept_gap * _has_one_charge(L, change, np.unique(change))
        for x in neutral:
            gap = require(gap, _has_one_charge(x, change, [0]), _NOT_KEPT)
        for L in jumps:
            gap = require(gap, _has_one_charge(L, change, np.unique(change)), _NOT_KEPT)
        return cls(problem, dipole * (change == -1), counts, gap, kept_gap)

    @property
    def energies(self) -> Float[Array, " d"]:
        return as_array(self.gap * self.counts, "H", float)

    def levels(self, count: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.counts == count).tolist())

    @property
    def dipole_size(self) -> Values:
        """A bound on the norm of the dipole along any direction."""
        return (norm_bound(frozen(self.lowering)) ** 2).sum(axis=-1) ** 0.5

    def with_memory(self, method: Method) -> tuple[Redfield, Problem, Ladder, Array] | None:
        """The first arguments of `line_shape` and `echoes`, if the method and the model are theirs.

        The other methods insert the dipoles into their extended state, as in any correlation.
        """
        problem = self.problem
        method = method.for_correlations(problem)
        is_own = isinstance(method, Redfield) and method._keeps_structure
        if not is_own or not problem.has_baths or problem.has_leads:
            return None
        assert isinstance(method, Redfield)
        ladder = Ladder.of(problem, self.counts)
        kept_gap = as_array(self.kept_gap, "H", float)
        return method, without_energies(problem, self.energies), ladder, kept_gap

    def spectrum(self, method: Method | None, ws: NumbersLike, start: int) -> Array:
        """Absorption from no excitation, or emission from one."""
        frequencies = as_delays(ws, "ws")
        values = self.lines(method, frequencies, Components.of_absorption(self.lowering), start)
        is_negative = self._is_negative(values, frequencies - self.gap - self.kept_gap)
        return warn_even_under_jit(values, is_negative, _NEGATIVE)

    def lines(self, method: Method | None, ws: Array, components: Components, start: int) -> Array:
        """The weighted sum of the line shapes of some operators."""
        method = as_method(method)
        sign = -1 if start else 1
        detunings = ws - self.gap

        def first_to_act(lowering: Array) -> Array:
            return lowering if start else lowering.conj().mT

        if (model := self.with_memory(method)) is not None:
            dipoles = first_to_act(components.lowering), components.weights
            return line_shape(*model, sign * (detunings - self.kept_gap), *dipoles, start)
        problem = without_energies(self.problem, self.energies)

        def of_batch(lowering: Array) -> Array:
            given = None, first_to_act(lowering), "dipole", self.levels(start)
            return stationary_spectrum(method, problem, sign * detunings, *given)

        return components.summed(of_batch, batch_shape((method, problem)))

    def _is_negative(self, values: Array, ws: Array) -> Values:
        found = frozen(values) if ws.ndim else frozen(values)[..., None]
        # Far from every line, only rounding of either sign is left.
        is_seen = -found * abs(frozen(ws)) > 1e-4 * self.dipole_size[..., None] ** 2
        return (is_seen & (found < -0.01 * found.max(axis=-1, keepdims=True))).any()

    def exceeds_bound(self, signals: tuple[Array, Array], axes: int) -> Values:
        """Whether a response with so many axes of delays is larger than its four terms can be."""
        bound = 4 * self.dipole_size**4
        rephasing, nonrephasing = (abs(frozen(x)) > bound[(..., *[None] * axes)] for x in signals)
        return (rephasing | nonrephasing).any()


def _has_one_charge(operator: Array, change: Indices, charges: Iterable[int]) -> Values:
    xp: Namespace = jnp if is_traced(operator) else np
    sizes = xp.abs(xp.asarray(operator)).reshape(-1, *change.shape).max(axis=0)
    least = xp.array([(sizes * (change != charge)).max() for charge in charges]).min()
    return ~(least > hermitian_tolerance() * sizes.max())


def _counts(excitations: NumbersLike | None, dipole: Array, neutral: list[Array]) -> Indices:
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
    dipole: OperatorLike | VectorDipole,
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
        dipole: The Hermitian dipole, or its lowering part. A `VectorDipole` gives the average over
            all orientations, which is a third of the sum over its components.
        method: The equation. The default, `Redfield`, follows the coherence in time. It is exact
            for one pigment, and of second order in the baths for coupled ones.
        excitations: The number of excitations of each level. By default it follows from which
            levels the operators connect, as far as they are not traced.

    Returns:
        The real values, `(..., ws)`.

    Raises:
        SolverError: If a line among `ws` has no width, or does not decay within `max_steps`.

    References:
        Mukamel, Principles of Nonlinear Optical Spectroscopy (Oxford, 1995).

    Examples:
        >>> excited, dipole = np.diag([0, 1]), np.array([[0, 1], [1, 0]])
        >>> model = 1e4 * excited, [nm.Lindblad(excited)]
        >>> nm.absorption_spectrum(*model, [1e4, 1e4 + 0.5], dipole).round(6).tolist()
        [4.0, 2.0]
    """
    return _Optics.of(H, couplings, dipole, excitations).spectrum(method, ws, start=0)


def emission_spectrum(
    H: OperatorLike,
    couplings: CouplingsLike,
    ws: NumbersLike,
    dipole: OperatorLike | VectorDipole,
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
        dipole: The Hermitian dipole, its lowering part, or a `VectorDipole`.
        method: The equation, as in `absorption_spectrum`.
        excitations: The number of excitations of each level.

    Returns:
        The real values, `(..., ws)`.

    Examples:
        >>> excited, dipole = np.diag([0, 1]), np.array([[0, 1], [1, 0]])
        >>> model = 1e4 * excited, [nm.Lindblad(excited)]
        >>> nm.emission_spectrum(*model, [1e4, 1e4 + 0.5], dipole).round(6).tolist()
        [4.0, 2.0]
    """
    return _Optics.of(H, couplings, dipole, excitations).spectrum(method, ws, start=1)


def circular_dichroism(
    H: OperatorLike,
    couplings: CouplingsLike,
    ws: NumbersLike,
    dipole: VectorDipole,
    method: Method | None = None,
    *,
    excitations: NumbersLike | None = None,
) -> Float[Array, "*batch ws"]:
    """The line shape of circular dichroism, averaged over all orientations.

        CD(ω) = −(1/3) Σ (rₙ − rₘ) · (μₘ × μₙ) ∫ exp(iωτ) ⟨aₘ(τ) aₙ†(0)⟩ dτ,

    for pigments at rₙ with the dipoles μₙ. Left circular light of wavenumber k = 2π/λ has an
    `absorption_spectrum` that exceeds that of right circular light by k CD(ω), to first order in
    k r. The pigments have no dichroism of their own, so the area vanishes.

    Args:
        H: The Hamiltonian, as in `absorption_spectrum`.
        couplings: The couplings.
        ws: The frequencies.
        dipole: A `VectorDipole` with a `moment`, as `aggregate` makes from the `positions`.
        method: The equation, as in `absorption_spectrum`.
        excitations: The number of excitations of each level.

    Returns:
        The real values, `(..., ws)`, in the unit of absorption times that of the positions.

    Examples:
        >>> twisted = {"dipoles": [[1, 0, 0], [0, 1, 0]], "positions": [[0, 0, 0], [0, 0, 3]]}
        >>> dimer = nm.aggregate([[100, 10], [10, 100]], **twisted)
        >>> decays = [nm.Lindblad(a) for a in dimer.lowering]
        >>> nm.circular_dichroism(dimer.H, decays, [90, 110], dimer.dipole).round(2).tolist()
        [4.0, -4.0]
    """
    if not isinstance(dipole, VectorDipole) or dipole.moment is None:
        raise TypeError(
            "`dipole` must be an nm.VectorDipole with a `moment`. Pass `dipoles` and `positions` "
            "to `nm.aggregate`, and use its `dipole`."
        )
    optics = _Optics.of(H, couplings, dipole, excitations)
    is_lowering = optics.counts[:, None] - optics.counts == -1
    components = Components.of_dichroism(optics.lowering, dipole.moment * is_lowering)
    return optics.lines(method, as_delays(ws, "ws"), components, start=0)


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
        return warn_even_under_jit(found, edge > 0.02 * jnp.max(sizes), message)


def _waves(ts: Float[Array, "..."], ws: NumbersLike, which: str) -> Complex[Array, "ts ws"]:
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
    dipole: OperatorLike | VectorDipole,
    method: Method | None = None,
    *,
    excitations: NumbersLike | None = None,
    polarisations: NumbersLike | None = None,
    isotropic: bool = True,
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
        dipole: The Hermitian dipole, its lowering part, or a `VectorDipole`.
        method: The equation. The default, `Redfield`, keeps the baths' memory across the pulses,
            and is exact for one pigment.
        excitations: The number of excitations of each level.
        polarisations: For a `VectorDipole`, those of the three pulses in their order in time, and
            of the detection. They are four angles in radians in the xy plane, or four vectors,
            which are complex for circular light. By default all are parallel.
        isotropic: Whether a `VectorDipole` is averaged over all orientations. If not, it is fixed
            in the frame of the `polarisations`.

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
    pulses = Pulses.of(optics.lowering, polarisations, isotropic)
    if isinstance(dipole, VectorDipole) and dipole._lacks_doubles:
        delays = warn_even_under_jit(delays, np.True_, _NO_DOUBLES)
    if (model := optics.with_memory(method)) is not None:
        signals = echoes(*model, tuple(delays.values()), pulses)
        signals = _with_optical_phases(*signals, optics.gap + optics.kept_gap, *delays.values())
        axes = sum(x.ndim for x in delays.values())
        signals = warn_even_under_jit(signals, optics.exceeds_bound(signals, axes), _TOO_LARGE)
        return ThirdOrderResponse(*signals, *delays.values())
    one = as_inserted(None, "", optics.problem)
    start = as_array(0.0, "t", float)

    def signal(*dipoles: Array, measured: Array) -> Array:
        steps = [
            Insertion(((x, one), (one, -x)), own, ("dipole", "dipole", name))
            for x, (name, own) in zip(dipoles, delays.items(), strict=True)
        ]
        frame = {"levels": optics.levels(0), "energies": optics.energies}
        return follow_pathway(method, optics.problem, start, steps, measured, "dipole", **frame)

    def both(lowering: Array) -> tuple[Array, Array]:
        down = [lowering[..., k, :, :] for k in range(4)]
        up = [x.conj().mT for x in down]
        rephasing = signal(down[0], up[1], up[2], measured=down[3])
        return rephasing, signal(up[0], down[1], up[2], measured=down[3])

    signals = pulses.summed(both, batch_shape((method, optics.problem)))
    return ThirdOrderResponse(*signals, *delays.values())


@jax.jit
def _with_optical_phases(
    rephasing: Array, nonrephasing: Array, gap: Values, t1: Array, t2: Array, t3: Array
) -> tuple[Array, Array]:
    first = jnp.exp(1j * gap * t1).reshape(t1.shape + (1,) * (t2.ndim + t3.ndim))
    last = jnp.exp(-1j * gap * t3)
    return rephasing * first * last, nonrephasing * first.conj() * last
