"""A fit's origin as one finite real vector, whose length is the same within a family of baths."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax._util.fields import with_fields
from nmjax.baths.backend import Namespace, Values
from nmjax.baths.correlations import CorrelationFunction
from nmjax.baths.functions import SpectralDensity
from nmjax.baths.origin import FitOrigin
from nmjax.baths.spectra import PowerSpectrum

Meshed = CorrelationFunction | PowerSpectrum | SpectralDensity
"""The environments whose mesh adapts to a function, so that its length depends on their values."""

# A mesh is padded to this many pieces, times a power of four. Few need more than the first.
_FEWEST_PIECES = 512
# Stands for an infinite error or area, since `sweep` takes any infinity for a failure.
_UNKNOWN = -1.0


class FitFacts(NamedTuple):
    """The origin of one fit of one bath. Every leaf is an array, and may be traced.

    Attributes:
        t_max: As in `FitOrigin`, like `tolerated`, `c` and `nu`.
        stored_error: `error`, kept finite.
        stored_area: `area`, kept finite.
        source: The exact bath, or None if it is not known.
    """

    t_max: Values
    stored_error: Values
    stored_area: Values
    tolerated: Values
    c: Values
    nu: Values
    source: PyTree

    def error(self, xp: Namespace) -> Values:
        return xp.where(self.stored_error == _UNKNOWN, np.inf, self.stored_error)

    def area(self, xp: Namespace) -> Values:
        return xp.where(self.stored_area == _UNKNOWN, np.inf, self.stored_area)


class Layout(NamedTuple):
    """How a vector holds some `FitFacts`: their structure, and the form of each leaf."""

    structure: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...]
    are_complex: tuple[bool, ...]

    @property
    def length(self) -> int:
        forms = zip(self.shapes, self.are_complex, strict=True)
        return sum(math.prod(shape) * (2 if is_complex else 1) for shape, is_complex in forms)

    @property
    def has_source(self) -> bool:
        """Whether the exact bath is known, and not just the window of the fit."""
        return self._template().source is not None

    def _template(self) -> FitFacts:
        return self.structure.unflatten(range(len(self.shapes)))

    def __reduce__(self) -> tuple:
        # The structure of an Equinox module does not survive pickling, but the module does.
        return _layout_of, (self._template(), self.shapes, self.are_complex)

    def unpacked(self, vector: Values) -> FitFacts:
        """The facts in a vector. Its leading axes lead every leaf."""
        leaves = []
        start = 0
        for shape, is_complex in zip(self.shapes, self.are_complex, strict=True):
            size = math.prod(shape)
            leaf = vector[..., start : start + size]
            start += size
            if is_complex:
                leaf = leaf + 1j * vector[..., start : start + size]
                start += size
            leaves.append(leaf.reshape(vector.shape[:-1] + shape))
        return self.structure.unflatten(leaves)


def _layout_of(
    template: FitFacts, shapes: tuple[tuple[int, ...], ...], are_complex: tuple[bool, ...]
) -> Layout:
    return Layout(jax.tree.structure(template), shapes, are_complex)


def packed(
    xp: Namespace, origin: FitOrigin, source: PyTree, c: Values, nu: Values
) -> tuple[Layout, Values]:
    """The vector for one source of `origin`, whose own fit has the terms `c` and `nu`."""
    source = jax.tree.map(lambda x: _padded(xp, x), source, is_leaf=_is_meshed)
    facts = FitFacts(
        t_max=origin.t_max,
        stored_error=xp.where(origin.error < np.inf, origin.error, _UNKNOWN),
        stored_area=xp.where(origin.area < np.inf, origin.area, _UNKNOWN),
        tolerated=origin.tolerated,
        c=xp.asarray(c) + 0j,
        nu=xp.asarray(nu) + 0j,
        source=source,
    )
    leaves, structure = jax.tree.flatten(facts)
    arrays = [xp.asarray(leaf) for leaf in leaves]
    are_complex = tuple(array.dtype.kind == "c" for array in arrays)
    pieces = []
    for array, is_complex in zip(arrays, are_complex, strict=True):
        flat = array.reshape(-1)
        pieces += [flat.real, flat.imag] if is_complex else [flat]
    layout = Layout(structure, tuple(array.shape for array in arrays), are_complex)
    return layout, xp.concatenate(pieces)


def without_source(layout: Layout, vectors: Values) -> tuple[Layout, Values]:
    """The same facts with no exact bath, whose numbers are the last in each vector."""
    facts = layout._template()._replace(source=None)
    leaves, structure = jax.tree.flatten(facts)
    shorter = Layout(structure, layout.shapes[: len(leaves)], layout.are_complex[: len(leaves)])
    return shorter, vectors[..., : shorter.length]


def origin_of(layout: Layout, vectors: np.ndarray) -> FitOrigin:
    """The origin in one concrete vector, or in a stack of them, of which the worst counts."""
    facts = layout.unpacked(vectors)
    members = [layout.unpacked(vector) for vector in vectors.reshape(-1, layout.length)]
    exponents = facts.nu.reshape(len(members), -1)
    return FitOrigin(
        sources=tuple(member.source for member in members if member.source is not None),
        c=facts.c,
        nu=exponents[0] if (exponents == exponents[0]).all() else facts.nu,
        t_max=float(facts.t_max.min()),
        error=float(facts.error(np).max()),
        area=float(facts.area(np).max()),
        tolerated=float(facts.tolerated.max()),
    )


def _is_meshed(node: object) -> bool:
    return isinstance(node, Meshed)


def _padded(xp: Namespace, node: PyTree) -> PyTree:
    """A meshed environment with empty pieces added, to a length that its neighbours share."""
    if not isinstance(node, Meshed):
        return node
    pieces = len(node.values)
    capacity = _FEWEST_PIECES
    while capacity < pieces:
        capacity *= 4
    # The formulas single out the first, the last and the two middle pieces. So the empty ones go
    # just inside the first, and for a mesh that is symmetric about zero, half inside the last.
    missing = capacity - pieces
    at_end = missing // 2 if isinstance(node, PowerSpectrum) else 0
    places = np.r_[np.full(missing - at_end, 1), np.full(at_end, pieces - 1)]
    edges = xp.asarray(node.edges)[np.sort(np.r_[np.arange(pieces + 1), places])]
    rows = np.insert(np.arange(pieces), places, pieces)
    values = xp.asarray(node.values)
    return with_fields(
        node, edges=edges, values=xp.vstack([values, xp.zeros_like(values[:1])])[rows]
    )
