"""The generator of the hierarchy, on real coordinates in the user's basis.

Each ADO is scaled as `links.py` says. The link from ADO n to n + k, of weight w = √(n_k + 1),
then adds

    to dσ_n/dt:        −i w s_k (A_k σ_{n+k} P + r P σ_{n+k} A_k),
    to dσ_{n+k}/dt:    −i (w/s_k) (c_k B_k σ_n P + r c̃_k P σ_n B̃_k).

For a boson P = 1 and r = −1. For a fermion P is the system's parity, w is a sign, and r = ±1 as
ADO n has an even or odd number of fermions. This is the hierarchy of Jin, Zheng and Yan (J. Chem.
Phys. 128, 234703 (2008)) with each odd ADO multiplied by P, in which form it holds for operators of
either parity.

Only x = Re σ + Im σ is kept of each ADO. Since the conjugate of one ADO is another, y = Re σ − Im σ
is the transpose of that one's x.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.primitives import cotangent_barrier, linear_map
from nmjax._jax.products import entries_of, matmul, product, rows_of, sum_of
from nmjax.integrate.ode import SpectralBounds
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import Stack, dagger
from nmjax.linalg.structure import Structure
from nmjax.linalg.superoperators import (
    Coordinates,
    Sandwich,
    Superoperators,
    sandwiched,
    transposed,
    usable_structure,
)
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.heom.exponents import Exponents
from nmjax.methods.heom.links import LinkConstants
from nmjax.methods.heom.tables import ADOTables

ADOs = Float[Array, "ados d*d times"]

# The images under all the links are worth storing only while they stay in the cache.
_MOST_STORED = 2**20


class OperatorStructures(NamedTuple):
    """The symmetric structures of H, of the operators on baths, and of the Lindblad ones."""

    H: Structure
    coupling: Structure
    jumps: Structure

    @classmethod
    def dense(cls, size: int) -> "OperatorStructures":
        return cls(Structure(size), Structure(size), Structure(size))


class Layout(NamedTuple):
    """What the program of a hierarchy depends on, beside the shapes.

    Attributes:
        exponents: Its indices.
        in_terminator: Whether each exponent of the baths is kept as white noise.
        structures: What is known of the operators, or None for nothing.
    """

    exponents: Exponents
    in_terminator: tuple[bool, ...]
    structures: OperatorStructures | None = None


class _WhiteNoise(NamedTuple):
    """Some coupling terms that act within each ADO.

    Attributes:
        terms: Their numbers.
        sandwiches: Their dissipators. If those have a loss K, the first is (−K, None).
        structure: That of every operator in these.
        is_odd: Whether they move a fermion, and so change their sign on an odd ADO.
    """

    terms: np.ndarray
    sandwiches: list[Sandwich]
    structure: Structure
    is_odd: bool = False


def _of_products(structure: Structure) -> Structure:
    """The structure that holds the operators of a dissipator, and their products."""
    return usable_structure(structure @ structure)


# A gather has a slow transpose, a scatter. Here the transpose of each is another gather.


def _from_above(tables: Sequence[Array], vector: Sequence[Array]) -> list[Array]:
    above, weight, _, _ = tables
    return [weight[..., None, None] * rows_of(vector[0], above)]


def _to_above(tables: Sequence[Array], vector: Sequence[Array]) -> list[Array]:
    _, _, links, weight = tables
    (images,) = vector
    if images.size > _MOST_STORED:
        # With two indices and no reshape, XLA computes each image where it is used.
        pairs = fusion_barrier(jnp.stack(jnp.divmod(links.T, images.shape[1]), axis=-1))
        slots = [entries_of(images, pair) for pair in pairs]
    else:
        flat = fusion_barrier(images).reshape(-1, *images.shape[2:])
        slots = [rows_of(flat, links[:, k]) for k in range(links.shape[1])]
    return [sum_of([weight[:, k, None, None] * slot for k, slot in enumerate(slots)])]


def _conjugated(tables: Sequence[Array], vector: Sequence[Array]) -> list[Array]:
    x = tables[1][:, None, None] * rows_of(vector[0], tables[0]) if tables else vector[0]
    return [fusion_barrier(transposed(x))]


class Hierarchy:
    """The generator at one set of times.

    Attributes:
        nu, scales: The exponent and the s of each index.
        owner: The coupling term of each index.
    """

    def __init__(
        self, now: OperatorsAt, layout: Layout, tables: ADOTables, parity: Array | None
    ) -> None:
        self.now = now
        self.layout = layout
        self.structures = layout.structures or OperatorStructures.dense(len(now.H))
        self.tables = tables
        terms = now.terms
        columns = np.array(layout.exponents, int).reshape(-1, 6).T
        self.owner, is_conjugate, left, right, _, is_fermionic = columns
        term = np.append(terms.owner, 0)
        links = LinkConstants.of(now, left, right)
        self.nu = links.nu
        self.scales = links.scales
        s = self.scales[:, None, None, None]
        both = jnp.concatenate([terms.A, dagger(terms.A)])
        self.A = s * both[self.owner + len(terms.A) * is_conjugate]
        self.left = links.left[:, None, None, None] * terms.B[term[left]]
        self.right = dagger(links.right[:, None, None, None] * terms.B[term[right]])
        self.parity = parity
        self.P = None
        if parity is not None:
            self.P = jnp.where(is_fermionic[:, None, None], parity, jnp.eye(len(parity)))[..., None]
            self.is_fermionic = is_fermionic.astype(bool)
        self.is_self_adjoint = bool((left == right).all())

    def conjugated(self, x: ADOs) -> ADOs:
        """y, from x. The first rows alone are closed under conjugation too."""
        tables = [] if self.is_self_adjoint else [self.tables.adjoint, self.tables.adjoint_sign]
        y = linear_map(_conjugated, _conjugated, [a[: len(x)] for a in tables], [x], [x])[0]
        return cotangent_barrier(y)

    @cached_property
    def decay(self) -> Complex[Array, " ados"]:
        """Σ n ν of each ADO."""
        return matmul(self.tables.occupations.astype(float), self.nu[:, None])[:, 0]

    def slope(self, H: Stack, *, with_frequencies: bool) -> Callable[[ADOs], ADOs]:
        """The generator for this H without `decay`, or with only the imaginary part of that."""
        layout = self.layout
        tables = self.tables
        local = self._local_maps(-1j * H[None])
        down = self._links(Superoperators.each, False)
        up = self._links(Superoperators.summed, True)
        link_tables = [tables.above, tables.above_weight, tables.links, tables.link_weight]
        lower = len(tables.above)
        frequency = fusion_barrier(self.decay.imag[:, None, None])

        def gathered(x: ADOs) -> Coordinates:
            like = jax.ShapeDtypeStruct((*tables.above.shape, *x.shape[1:]), x.dtype)
            return linear_map(_from_above, _to_above, link_tables, [x], [like])[0]

        def linked(x: ADOs, y: ADOs) -> ADOs:
            below = self.conjugated(x[:lower]) if self.is_self_adjoint else y[:lower]
            images = down(x[:lower, None], below[:, None])
            from_below = linear_map(_to_above, _from_above, link_tables, [images], [x])[0]
            from_above = fusion_barrier(up(gathered(x), gathered(y))[:, 0])
            return from_below + jnp.pad(from_above, [(0, len(x) - lower), (0, 0), (0, 0)])

        def apply(x: ADOs) -> ADOs:
            y = self.conjugated(x)
            parts = [each(x[:, None], y[:, None])[:, 0] for each in local]
            if with_frequencies and not self.is_self_adjoint:
                parts.append(-frequency * y)
            if layout.exponents:
                # Fused with the gathers, the rest would not be vectorised.
                parts.append(fusion_barrier(linked(cotangent_barrier(x), cotangent_barrier(y))))
            return sum_of(parts)

        return apply

    def _local_maps(self, K: Stack) -> list[Callable]:
        """σ → [K, σ] and the white noise, which act within each ADO."""
        structure = self.structures.H
        rows = self.tables.adjoint
        noises = self._white_noise
        unitary = self._maps([(K, None), (None, -K)], structure, rows, structure.is_real)
        if noises and self.is_self_adjoint and unitary.matrices is not None:
            # The product that applies H takes in a constant terminator for nothing.
            first, *others = noises
            share = K / len(first.terms)
            sandwiches = [(share, None), (None, -share), *first.sandwiches]
            joined = self._maps(sandwiches, Structure(structure.size), rows)
            if joined.matrices is not None and not first.is_odd:
                return [joined.summed(is_shared=True), *map(self._white_map, others)]
        return [unitary.summed(), *map(self._white_map, noises)]

    def _maps(
        self,
        sandwiches: list[Sandwich],
        structure: Structure,
        rows: Array,
        is_imaginary: bool = False,
    ) -> Superoperators:
        return Superoperators(
            sandwiches,
            structure,
            len(rows),
            is_imaginary=is_imaginary,
            is_hermitian=self.is_self_adjoint,
        )

    def _sides(self, is_up: bool) -> list[Sandwich]:
        """The two terms of each link, without r."""
        left, right = (self.A, self.A) if is_up else (self.left, self.right)
        return [(-1j * left, self.P), (self.P, -1j * right)]

    def _links(self, form: Callable, is_up: bool) -> Callable[[Coordinates, Coordinates], Array]:
        if not self.layout.exponents:
            return lambda x, _: x
        first, (P, right) = self._sides(is_up)
        structure = self.structures.coupling
        # On the way up a link is −i times the operator itself, with no complex amplitude.
        rest = structure, self.tables.above, is_up and structure.is_real
        if self.P is None:
            return form(self._maps([first, (P, -right)], *rest))  # pyright: ignore
        one, other = (form(self._maps([x], *rest)) for x in self._sides(is_up))
        lower = self.tables.parity[: len(self.tables.above), None]
        r = jnp.where(self.is_fermionic, lower, -1)[..., None, None]
        if is_up:
            return lambda x, y: one(x, y) + other(r * x, r * y)
        return lambda x, y: one(x, y) + r * other(x, y)

    @cached_property
    def white_rates(self) -> tuple[np.ndarray, Complex[Array, " terms"]]:
        """The coupling terms that have a terminator, and δ = Σ c/ν of each."""
        terms = self.now.terms
        is_folded = np.array(self.layout.in_terminator, bool)
        which = np.unique(terms.owner[is_folded])
        belongs = (which[:, None] == terms.owner[is_folded]).astype(float)
        return which, (belongs * (terms.c[is_folded] / terms.nu[is_folded])).sum(axis=1)

    @cached_property
    def _white_noise(self) -> list[_WhiteNoise]:
        """The terminators, and the Lindblad operators."""
        terms = self.now.terms
        found = []
        which, rates = self.white_rates
        if len(which):
            terminators = Dissipator(terms.A[which], rates[:, None, None, None] * terms.B[which])
            structure = _of_products(self.structures.coupling)
            found.append(_WhiteNoise(which, terminators.sandwiches(), structure))
        if len(terms.white):
            L = terms.B[terms.white]
            structure = _of_products(self.structures.jumps)
            losses = Dissipator.of_jumps(L).loss_sandwiches()
            if self.parity is not None:
                # An operator that moves a fermion must also pass those of the ADO.
                P = self.parity[..., None]
                odd = (product(L, P) - product(P, L)) / 2
                jumps = Dissipator.of_jumps(odd).jump_sandwiches()
                found.append(_WhiteNoise(terms.white, jumps, structure, is_odd=True))
                L = L - product(odd, P)
            jumps = Dissipator.of_jumps(L).jump_sandwiches()
            found.append(_WhiteNoise(terms.white, losses + jumps, structure))
        return found

    def _white_map(self, noise: _WhiteNoise) -> Callable:
        maps = self._maps(noise.sandwiches, noise.structure, self.tables.adjoint)
        apply = maps.summed(is_shared=True)
        sign = self.tables.parity[:, None, None, None] if noise.is_odd else 1
        return lambda x, y: sign * apply(x, y)

    def matrices(self, x: ADOs) -> Complex[Array, "ados d d times"]:
        """The first ADOs as complex matrices."""
        y = self.conjugated(x)
        size = len(self.now.H)
        return jax.lax.complex(x + y, x - y).reshape(len(x), size, size, -1) / 2

    def from_first_level(self, sigma: Stack) -> Stack:
        """What each ADO of the first level adds to dρ/dt."""
        return self._first_links(True, sigma)

    def from_state(self, rho: Stack) -> Stack:
        """What ρ adds to the slope of each ADO of the first level."""
        return self._first_links(False, rho)

    def _first_links(self, is_up: bool, sigma: Stack) -> Stack:
        one, other = (sandwiched(x, sigma) for x in self._sides(is_up))
        # The state has no fermion, so r is +1 for a lead and −1 for a boson.
        r = -1 if self.P is None else np.where(self.is_fermionic, 1, -1)[:, None, None, None]
        return one + r * other

    def from_white_noise(self, sigma: Stack, parity: Array | int = 1) -> tuple[np.ndarray, Stack]:
        """Coupling terms, and what the white noise of each adds to the slope of ADOs `sigma`."""
        terms = [np.zeros(0, int)]
        images = [jnp.zeros((0, *sigma.shape), sigma.dtype)]
        lift = (slice(None), *(None,) * (sigma.ndim - 3))
        for noise in self._white_noise:
            lifted = jax.tree.map(lambda x: x[lift], noise.sandwiches)
            image = sum_of([sandwiched(x, sigma) for x in lifted])
            terms.append(noise.terms)
            images.append(image * parity if noise.is_odd else image)
        return np.concatenate(terms), jnp.concatenate(images)

    def bounds(self) -> SpectralBounds:
        """Gershgorin's bounds, where a ladder of depth D with links g has frequencies to 2g√D."""

        def size(x: Array) -> Array:
            return jnp.sqrt(squared_modulus(x))

        # The row sums of σ → left σ − σ right, for H and for the links up and down.
        left, right = (
            jnp.concatenate([self.now.H[None], self.A, x])[..., 0] for x in (self.left, self.right)
        )
        is_off = 1 - np.eye(left.shape[-1])
        a, b = (jnp.diagonal(x, 0, 1, 2) for x in (left, right))
        spill = (is_off * size(left)).sum(2)[:, :, None] + (is_off * size(right)).sum(1)[:, None]
        reach = fusion_barrier(size(a[:, :, None] - b[:, None]) + spill)
        width = reach[0].max()
        up, down = jnp.split(reach[1:], 2)
        links = up * down
        quanta = self.tables.occupations.max(axis=0)
        coupling = 2 * jnp.sqrt((quanta[:, None, None] * links).sum(axis=0).max(initial=0))
        losses = [noise.sandwiches[0][0] for noise in self._white_noise if not noise.is_odd]
        white = sum(abs(K[..., 0]).sum(axis=(0, -1)).max() for K in losses if K is not None)
        system = width + abs(self.nu.imag).max(initial=0)
        # An ADO that decays as it turns may lie a little outside the ellipse, if that is longer.
        damped = jnp.minimum(self.decay.real, abs(self.decay.imag))
        decay = (self.decay.real + damped / 2).max() + 4 * white
        turning = (abs(self.decay.imag) - damped / 4).max()
        whole = jnp.hypot(width + turning, coupling)
        return jax.lax.stop_gradient(SpectralBounds(decay, jnp.maximum(whole, system), system))
