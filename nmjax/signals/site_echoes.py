"""The third-order response of many pigments, each coupling of which is diagonal in the sites.

The equation is that of `diagrams.py`. In the basis of the sites, the commutator with a coupling
only multiplies an entry by the difference of its values on the ket and the bra. So the sum over the
baths is made in small matrices, and not in the tensor, which saves a factor of about 2N. The
branches of the experiment lie along the last axis, and share all that their ages allow.
"""

from functools import partial
from math import prod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from nmjax._jax.products import matmul, sum_of
from nmjax._util.device import choices
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax._util.tracing import is_traced
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, Cascade, LinearODE, SolverOptions
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.split import Split, contracted
from nmjax.problem.problem import Problem
from nmjax.signals.diagrams import Side, slope_of_filtered
from nmjax.signals.manifolds import Groups, Ladder, Manifold

# Branches share their steps until their tensors have about this many entries together.
_ENTRIES_AT_ONCE = 2**16
# The stages of a step, those of its interpolant, and working copies.
_COPIES = 48
# A step of eighth order over this many radians keeps the relative accuracy of any entry.
_LONGEST_STEP = 2.0
# The error that a step reports is that of its lower order, and over this many times the true one.
_LENIENCY = 10
_BRA, _KET, _PAST = range(3)

Tensor = Complex[Array, "bra ket past columns branches"]
Ages = Float[Array, "#branches"]

_einsum = partial(jnp.einsum, precision="highest")


def is_local(problem: Problem, ladder: Ladder) -> bool:
    """Whether there is one ground level, and only baths that are known to move the others."""
    operators = [x for coupling in problem.couplings for x in coupling.operators.values()]
    ground = ladder.levels_with(0)
    is_hermitian = all(coupling.is_hermitian for coupling in problem.couplings)
    if len(ground) > 1 or not is_hermitian or is_traced(operators):
        return False
    is_allowed = np.diag(np.arange(problem.dimension) != min(ground))
    return not any(np.asarray(x)[..., ~is_allowed].any() for x in operators)


class _Sites(NamedTuple):
    """The levels with some number of excitations, in the user's basis.

    Attributes:
        vectors: The eigenvectors of H.
        values: The diagonal of each outer operator.
        strengths: The size of each exponent's C(0), times those of its operators.
    """

    manifold: Manifold
    vectors: Matrix
    H: Matrix
    values: Float[Array, "terms n"]
    strengths: Float[Array, "terms exponents"]

    @classmethod
    def of(cls, whole: Manifold, levels: tuple[int, ...], ground: int) -> "_Sites":
        index = np.array(levels)
        manifold = whole.on(levels)
        H = whole.h[index[:, None], index] - whole.h[ground, ground] * jnp.eye(len(index))
        values = whole.A[:, index, index].real
        sizes = abs(values).max(axis=1) * abs(whole.B[:, index, index]).max(axis=1)
        strengths = stop_gradient(sizes[:, None] * abs(whole.c))
        return cls(manifold, manifold.vectors[index], H, values, strengths)

    def recalled(
        self, groups: Groups, age: Ages, since: Ages | None = None
    ) -> Complex[Array, "terms n n #branches"]:
        return self.from_eigenbasis(self.manifold.recalled(groups, age, since))

    def from_eigenbasis(
        self, inside: Complex[Array, "branches terms n n"]
    ) -> Complex[Array, "terms n n branches"]:
        size = len(self.H)
        half = matmul(inside.reshape(-1, size), self.vectors.conj().T).reshape(inside.shape)
        columns = half.transpose(2, 1, 3, 0)
        whole = matmul(self.vectors, columns.reshape(size, -1)).reshape(columns.shape)
        return whole.swapaxes(0, 1)

    @property
    def energies(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.manifold.h).real + jnp.trace(self.H).real / len(self.H)


class _Side(NamedTuple):
    """The levels of the ket or of the bra, and for how long it has been among them.

    A ket with no age has just arrived in every branch.
    """

    sites: _Sites
    age: Ages | None


class _Past(NamedTuple):
    """An interval that has ended: its length, the time since, and on which side it was."""

    sites: _Sites
    age: Ages
    since: Ages
    is_bra: Bool[Array, "#branches"]


class _Interval(Cascade):
    """The evolution until the next pulse. A bra of None is in the ground level.

    Attributes:
        covector: What gives the signal, as its plain product with the tensor. Without one, the
            output is the tensor.
    """

    tensor: Tensor
    ket: _Side
    bra: _Side | None
    past: _Past | None
    covector: Tensor | None
    duration: Float[Array, ""]
    groups: Groups = eqx.field(static=True)

    @property
    def edges(self) -> Float[Array, "2"]:
        # A run of no length would leave nothing to interpolate, and lose the derivative in t.
        return jnp.stack([0, jnp.where(self.duration > 0, self.duration, 1e-9 / self.fastest)])

    @property
    def first_step(self) -> Float[Array, ""]:
        return jnp.fmin(6 / self.fastest, stop_gradient(self.edges[-1]))

    @property
    def bohr(self) -> Float[Array, ""]:
        bra = 0 if self.bra is None else self.bra.sites.energies
        return max_norm(self.ket.sites.energies[:, None] - bra)

    @property
    def fastest(self) -> Float[Array, ""]:
        sites = self.ket.sites
        rate = self.bohr + max_norm(sites.manifold.nu) + sites.strengths.sum(axis=1).max() ** 0.5
        return jnp.where(rate > 0, rate, 1)

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        nu = stop_gradient(self.ket.sites.manifold.nu)
        # An exponent rings until it has fallen to exp(−14) = 1e-6.
        return max_norm(jnp.where(nu.real * t < 14, nu.imag, 0)) + self.bohr

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> Array:
        sites, age = self.ket
        if age is None:
            # Integrating Λ is cheaper than summing its exponents at each Bohr frequency.
            source = slope_of_filtered(Side(sites.manifold, jnp.zeros(())), t)
            zero = jnp.zeros_like(sites.manifold.B)
            filtered = solve_block("ket", LinearODE(zero, source, unit=None))
            on_kets = [sites.from_eigenbasis(filtered[None, ..., k]) for k in range(len(t))]
        else:
            on_kets = [sites.recalled(self.groups, age + time) for time in t]

        def apply(parts: Array) -> Array:
            each = [self._slope(t[k], x, Split(*parts[..., k])) for k, x in enumerate(on_kets)]
            return jnp.stack([jnp.stack([x.real, x.imag]) for x in each], axis=-1)

        first = jnp.stack([self.tensor.real, self.tensor.imag])
        tensors = jax.lax.complex(*solve_block("tensor", LinearODE(first, None, apply)))
        if self.covector is None:
            return tensors
        return (self.covector[..., None] * tensors).sum(axis=(0, 1, 2, 3))

    def _slope(self, t: Float[Array, ""], filtered: Array, x: Split) -> Split:
        ket, bra, past = self.ket, self.bra, self.past
        contrast = ket.sites.values[:, None]
        contrast = contrast if bra is None else contrast - bra.sites.values[..., None]
        x = x.stored()
        # Each matrix has the axes (bra, ket, past, contracted, branches), or ones in their place.
        own = Split.of(filtered)
        on_ket = Split.of(1j * ket.sites.H[..., None]) + _weighted(contrast, own[:, None])
        terms = [_on_axis(on_ket[:, :, None], x, _KET)]
        if bra is not None:
            assert bra.age is not None
            own = Split.of(bra.sites.recalled(self.groups, bra.age + t))
            on_bra = Split.of(1j * bra.sites.H[:, None, :, None]) - _weighted(
                contrast, own[:, :, None]
            )
            terms.append(_on_axis(on_bra[:, :, None].conj(), x, _BRA))
        if past is not None:
            own = past.sites.recalled(self.groups, past.age, past.since + t)
            own = Split.of(jnp.where(past.is_bra, -own.conj(), own))
            rows = contrast.reshape(len(contrast), -1).T
            on_past = own.each(lambda y: matmul(rows, y.reshape(len(y), -1)))
            on_past = on_past.each(lambda y: y.reshape(*x.shape[:2], *own.shape[1:]))
            terms.append(_on_axis(on_past, x, _PAST))
        return sum_of(terms).scaled(-1).stored()  # pyright: ignore


def _weighted(contrast: Float[Array, "terms bra ket"], matrices: Split) -> Split:
    terms = matrices.stored().scaled(contrast[..., None, None])
    if len(contrast) > choices().largest_unrolled:
        return terms.each(lambda x: x.sum(axis=0))
    return terms.each(lambda x: sum_of(list(x)))


def _on_axis(matrices: Split, x: Split, axis: int) -> Split:
    if axis == _KET and matrices.shape[-1] == 1:
        columns = x.each(lambda y: y.reshape(*y.shape[:2], -1))
        return (matrices[:, :, 0, :, 0] @ columns).each(lambda y: y.reshape(x.shape))
    rows = x.each(lambda y: jnp.expand_dims(jnp.moveaxis(y, axis, 2), axis))
    return contracted(matrices.stored()[..., None, :], rows, 3)


class _Branches(NamedTuple):
    """Choices of the first two delays and of the order of their pulses, at the third pulse.

    Attributes:
        ground: The ket, or the bra, as the second pulse took it back to the ground level.
        excited: The state of the pathways that stayed excited.
    """

    t1: Float[Array, " branches"]
    t2: Float[Array, " branches"]
    is_rephasing: Bool[Array, " branches"]
    ground: Complex[Array, "branches first n"]
    excited: Complex[Array, "branches first second n n"]

    @property
    def ket_age(self) -> Ages:
        return self.t2 + jnp.where(self.is_rephasing, 0, self.t1)

    @property
    def bra_age(self) -> Ages:
        return self.t2 + jnp.where(self.is_rephasing, self.t1, 0)


class SiteExperiment:
    """Follows the pathways of one member, over delays that are sorted.

    Only the non-rephasing ones are followed up to the third pulse. The others are their adjoints.
    """

    def __init__(
        self,
        whole: Manifold,
        ladder: Ladder,
        lowering: Complex[Array, "4 components d d"],
        weights: Complex[Array, "2 components components components components"],
        delays: list[Float[Array, " delays"]],
        options: SolverOptions,
    ) -> None:
        import diffrax  # It is slow to import.

        (ground,) = ladder.levels_with(0)
        singles = np.array(ladder.levels_with(1))
        doubles = np.array(ladder.levels_with(2), int)
        self.groups = ladder.groups
        self.weights = weights
        self.t1, self.t2, self.t3 = delays
        self.singles = _Sites.of(whole, ladder.levels_with(1), ground)
        self.doubles = _Sites.of(whole, ladder.levels_with(2), ground) if len(doubles) else None
        self.to_ground = lowering[:, :, ground, singles]
        self.to_singles = lowering[:, :, singles[:, None], doubles]
        # Explicit stages are fewer here than the nodes of collocation times its iterations.
        if options.solver is None:
            tolerances = {"rtol": _LENIENCY * options.rtol, "atol": _LENIENCY * options.atol}
            options = with_fields(options, solver=diffrax.Dopri8(), **tolerances)
        self.options = options

    @property
    def regrowth(self) -> Float[Array, ""]:
        """A bound on the logarithm of the factor by which an echo brings an entry back."""
        return self._integrals(self.t1[-1], self.t3[-1])

    def _integrals(self, *durations: Float[Array, ""]) -> Float[Array, ""]:
        """A bound on C(t), integrated once over each of these."""
        manifold, durations = stop_gradient((self.singles.manifold, durations))
        spans = prod(jnp.minimum(x, 1 / abs(manifold.nu)) for x in durations)
        return (self.singles.strengths * spans).sum(axis=1).max()

    def signal(self) -> tuple[Complex[Array, "2 t1 t2 t3"], Bool[Array, ""]]:
        """The rephasing and the non-rephasing signal, and whether every interval was finished."""
        first = self.to_ground[0].conj().T[None, :, None, :, None]
        kets, is_first_finished = self._solved(self.t1, first, _Side(self.singles, None))
        kets = kets[0, :, 0, :, 0].T
        size = kets.shape[-1]
        block = _at_once(kets.shape[1] ** 2 * size**2)
        states, is_second_finished = in_blocks(self._waited, (self.t1, kets), block)
        order, t1, t2 = np.indices((2, len(self.t1), len(self.t2))).reshape(3, -1)
        is_rephasing = jnp.asarray(order == 0)
        ground = jnp.where(is_rephasing[:, None, None], kets[t1].conj(), kets[t1])
        excited = states[t1, t2]
        excited = jnp.where(is_rephasing[:, None, None, None, None], excited.conj().mT, excited)
        branches = _Branches(self.t1[t1], self.t2[t2], is_rephasing, ground, excited)
        parts = [in_blocks(self._emitted, branches, block)]
        if self.doubles is not None:
            entries = kets.shape[1] * size**3 * len(self.doubles.H)
            parts.append(in_blocks(self._absorbed, branches, _at_once(entries)))
        values, are_finished = zip(*parts, strict=True)
        is_finished = is_first_finished.all() & is_second_finished.all()
        is_finished &= jnp.stack(are_finished).all()
        return sum_of(list(values)).reshape(2, len(self.t1), len(self.t2), -1), is_finished

    def _waited(self, start: tuple[Ages, Array]) -> tuple[Array, Array]:
        """The excited state after each waiting time, `(branches, t2, first, second, ket, bra)`."""
        t1, kets = start
        tensor = _einsum("lak,cb->bkacl", kets, self.to_ground[1])
        columns = tensor.reshape(*tensor.shape[:2], 1, -1, len(t1))
        sides = _Side(self.singles, t1), _Side(self.singles, jnp.zeros(1))
        later, is_finished = self._solved(self.t2, columns, *sides)
        return later.reshape(*tensor.shape, -1).transpose(4, 5, 2, 3, 1, 0), is_finished

    def _weights(self, branches: _Branches) -> Array:
        return self.weights[jnp.where(branches.is_rephasing, 0, 1)]

    def _emitted(self, branches: _Branches) -> tuple[Array, Array]:
        """The bleach of the ground level and stimulated emission, side by side."""
        _, second, third, last = self.to_ground
        is_rephasing = branches.is_rephasing
        weights = self._weights(branches)
        second = jnp.where(is_rephasing[:, None, None], second.conj(), second)
        tensors = (
            _einsum("lap,ck->kpacl", branches.ground, third.conj()),
            _einsum("labkp->kpabl", branches.excited),
        )
        covectors = (
            _einsum("labcd,lbp,dk->kpacl", weights, second, last),
            _einsum("labcd,cp,dk->kpabl", weights, third.conj(), last),
        )
        count = len(is_rephasing)
        tensor, covector = (
            jnp.concatenate(x, axis=-1).reshape(1, *x[0].shape[:2], -1, 2 * count)
            for x in (tensors, covectors)
        )
        zero = jnp.zeros(count)
        past = _Past(
            self.singles,
            age=jnp.append(branches.t1, branches.bra_age),
            since=jnp.append(branches.t2, zero),
            is_bra=jnp.append(is_rephasing, jnp.ones(count, bool)),
        )
        ket = _Side(self.singles, jnp.append(zero, branches.ket_age))
        values, is_finished = self._solved(self.t3, tensor, ket, None, past, covector)
        return values[:count] + values[count:], is_finished[:count]

    def _absorbed(self, branches: _Branches) -> tuple[Array, Array]:
        """The absorption of the excited state. Only the detected component stays a column."""
        assert self.doubles is not None
        _, _, third, last = self.to_singles
        weighted = _einsum("labcd,labpr->cdprl", self._weights(branches), branches.excited)
        tensor = _einsum("cdpbl,cqk->bkpdql", weighted, third.conj())
        covector = -_einsum("dbk,pq->bkpdq", last, jnp.eye(len(self.singles.H)))
        tensor = tensor.reshape(*tensor.shape[:3], -1, len(branches.t1))
        sides = _Side(self.doubles, None), _Side(self.singles, branches.bra_age)
        past = _Past(self.singles, branches.ket_age, jnp.zeros(1), jnp.zeros(1, bool))
        return self._solved(self.t3, tensor, *sides, past, covector.reshape(*tensor.shape[:4], 1))

    def _solved(
        self,
        ts: Float[Array, " times"],
        tensor: Tensor,
        ket: _Side,
        bra: _Side | None = None,
        past: _Past | None = None,
        covector: Tensor | None = None,
    ) -> tuple[Array, Bool[Array, " branches"]]:
        remedy = "Keep fewer pigments, leave out the double excitations, or use a Markov method."
        require_memory(_COPIES * tensor.size, "This third-order response under Redfield", remedy)
        ode = _Interval(tensor, ket, bra, past, covector, ts[-1], self.groups)
        # An echo brings back an entry that had fallen far under the tolerance.
        rate = ode.bohr + 2 * self._integrals(self.t1[-1] + self.t2[-1] + self.t3[-1])
        is_harmless = 2 * self.regrowth < -jnp.log(self.options.atol)
        longest = jnp.where(is_harmless, jnp.inf, _LONGEST_STEP / rate)
        max_step = jnp.minimum(self.options.max_step, longest)
        solution = integrate(ode, ts, with_fields(self.options, max_step=max_step))
        return solution.outputs, jnp.full(tensor.shape[-1], solution.unfinished == 0)


def _at_once(entries: int) -> int:
    return max(_ENTRIES_AT_ONCE // entries, 1)
