"""The record of a fit: what it stands for, in a form that passes through `jit` and `vmap`.

A record is a pytree with one leaf, a real vector for each member of the sum's batch:

    seal | flag, facts of a fit | flag, facts of a second fit | ...

The seal is a function of `c` and `nu`. Whatever changes those, such as a gradient step, breaks it,
and the sum then counts as exact. A flag says whether the facts after it apply to this member, so
that a batch can mix fits of several kinds with exact sums.

The static part says only how to read the vector. So fits at different temperatures can be stacked,
and share a compiled program. The `FitOrigin`s, with their cached tables, ride along with the static
part as a hint. JAX may hand back the hint of another fit, so it counts only if the vector matches.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Tree, Values, as_jax, constant, namespace, readable
from nmjax.baths.origin import FitOrigin
from nmjax.baths.packing import FitFacts, Layout, origin_of, packed, without_source

# The flag of facts that apply to a member. Any other value means that they do not.
_APPLIES = 1.0
# The seal allows for the rounding of a compiler that computes the same value in two ways.
_SEAL_ROUNDINGS = 64


class Pattern(NamedTuple):
    """Concrete exponents that are conjugate where a sum's are, and the family that holds for."""

    nu: np.ndarray
    family: object


class Entry(NamedTuple):
    """The part of a record that describes one fit: `(*batch, length)` numbers, and their flags."""

    layout: Layout
    vectors: Values
    applies: Values


class _Hint(NamedTuple):
    """Origins, and the vector that was made from them."""

    vector: np.ndarray
    origins: tuple[FitOrigin, ...]


class _Reading(NamedTuple):
    """The origins that a record gave for these very arrays, or None if they cannot be read."""

    c: Values
    nu: Values
    origins: tuple[FitOrigin, ...] | None


@dataclass(frozen=True)
class _Static:
    terms: int
    layouts: tuple[Layout, ...]
    hint: _Hint | None = field(default=None, compare=False, repr=False)

    def __hash__(self) -> int:
        # It is hashed in every call of a solver, and equality tells the rest apart.
        return self.terms


class _Contents(NamedTuple):
    numbers: Values
    static: _Static


@jax.tree_util.register_pytree_with_keys_class
class FitRecord:
    """What the fits in a sum of exponentials stand for.

    Attributes:
        pattern: Which traced exponents are conjugate. No seal could check that while tracing, so it
            is not kept when the record is flattened.
        may_have_window: False if no fit in it has a `t_max`, which spares a program the formulas
            for one. Flattening forgets that too.
    """

    def __init__(self, contents: _Contents | None, reading: _Reading | None = None) -> None:
        """Without `contents`, they are made from the origins in `reading` when first needed."""
        self.pattern: Pattern | None = None
        self.may_have_window = True
        self._made = contents
        self._first_reading = reading
        self._last_reading = reading

    @classmethod
    def of_origins(cls, c: Values, nu: Values, origins: tuple[FitOrigin, ...]) -> "FitRecord":
        """The record of the sum with these terms, which is a fit with these origins."""
        if is_traced(c, nu, [_arrays_of(origin) for origin in origins]):
            c, nu = _frozen((c, nu))
            origins = tuple(replace(x, **_frozen(_arrays_of(x))) for x in origins)
            # Under a plain `grad` they can now be read, and the tables of errors work in NumPy.
            origins = tuple(replace(x, c=readable(x.c), nu=readable(x.nu)) for x in origins)
        record = cls(None, _Reading(c, nu, origins))
        if is_traced(c, nu, [_arrays_of(origin) for origin in origins]):
            # Tracers must be used now, inside their trace.
            record = cls(record._contents)
            record.may_have_window = any(is_traced(x.t_max) or x.t_max > 0 for x in origins)
        return record

    @classmethod
    def of_entries(
        cls, c: Values, nu: Values, entries: Sequence[Entry], origins: tuple[FitOrigin, ...] = ()
    ) -> "FitRecord":
        """The record of the sum with these terms. `origins` are those behind all the entries."""
        return cls(_contents_of(c, nu, entries, origins))

    @classmethod
    def of_pattern(cls, record: "FitRecord | None", pattern: Pattern) -> "FitRecord":
        """`record`, or one with no entries, together with a pattern."""
        empty = _Contents(None, _Static(len(pattern.nu), ()))
        marked = cls(empty) if record is None else copy.copy(record)
        marked.pattern = pattern
        return marked

    @property
    def _contents(self) -> _Contents:
        # Most fits that a search makes are dropped before anything flattens them.
        if self._made is None:
            assert self._first_reading is not None
            c, nu, origins = self._first_reading
            assert origins is not None
            batch = np.broadcast_shapes(c.shape[:-1], nu.shape[:-1])
            entries = [entry for origin in origins for entry in _entries_of(origin, batch)]
            self._made = _contents_of(c, nu, entries, origins)
        return self._made

    @property
    def numbers(self) -> Values:
        """The seal and the entries, `(*batch, length)`. It is None if there is only a pattern."""
        return self._contents.numbers

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return self._contents.static.layouts

    def tree_flatten(self) -> tuple[tuple[Values], _Static]:
        numbers, static = self._made or self._contents
        return (numbers,), static

    def tree_flatten_with_keys(self) -> tuple[tuple, _Static]:
        return ((jax.tree_util.GetAttrKey("numbers"), self.numbers),), self._contents.static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Sequence[Values]) -> "FitRecord":
        return cls(_Contents(leaves[0], static))

    def __repr__(self) -> str:
        return f"FitRecord(fits={len(self.layouts)})"

    def can_describe(self, c: Values, nu: Values) -> bool:
        """Whether the shapes agree. A pytree's leaves can be replaced by anything at all."""
        arrays = self.numbers, c, nu
        if not all(eqx.is_array(x) and x.ndim for x in arrays):
            return False
        terms = self._contents.static.terms
        length = _seal_length(terms) + sum(1 + layout.length for layout in self.layouts)
        return (
            self.numbers.dtype.kind == "f"
            and (self.numbers.shape[-1], c.shape[-1], nu.shape[-1]) == (length, terms, terms)
            and _broadcasts_to(self.numbers.shape[:-1], c.shape[:-1], nu.shape[:-1])
        )

    def entries(self, c: Values, nu: Values) -> list[Entry]:
        """The entries, which apply only to the members whose terms are still `c` and `nu`."""
        if not self.can_describe(c, nu):
            return []
        xp = namespace(self.numbers, c, nu)
        numbers = constant(xp, xp.asarray(self.numbers))
        start = _seal_length(self._contents.static.terms)
        expected = _seal(xp, c, nu)
        rounding = _SEAL_ROUNDINGS * max(np.finfo(x.dtype).eps for x in (numbers, expected))
        is_sealed = (abs(numbers[..., :start] - expected) <= rounding * abs(expected)).all(-1)
        entries = []
        for layout in self.layouts:
            applies = is_sealed & (numbers[..., start] == _APPLIES)
            entries.append(Entry(layout, numbers[..., start + 1 :][..., : layout.length], applies))
            start += 1 + layout.length
        return entries

    def origins(self, c: Values, nu: Values) -> tuple[FitOrigin, ...] | None:
        """The origins of the sum with these terms, or None if their values are traced."""
        last = self._last_reading
        if last is None or last.c is not c or last.nu is not nu:
            last = _Reading(c, nu, self._read(c, nu))
            self._last_reading = last
        return last.origins

    def _read(self, c: Values, nu: Values) -> tuple[FitOrigin, ...] | None:
        if not self.can_describe(c, nu):
            return ()
        record, c, nu = _frozen((self, c, nu))
        if is_traced(record, c, nu):
            return None
        entries = [entry for entry in record.entries(c, nu) if entry.applies.any()]
        hint = self._contents.static.hint
        is_whole = len(entries) == len(self.layouts) and all(x.applies.all() for x in entries)
        if is_whole and hint is not None and np.array_equal(hint.vector, record.numbers):
            return hint.origins
        origins = []
        for layout, vectors, applies in entries:
            vectors = np.broadcast_to(vectors.astype(float), (*applies.shape, layout.length))
            origins.append(origin_of(layout, vectors if applies.all() else vectors[applies]))
        return tuple(origins)


class TracedFit(eqx.Module):
    """One fit in a sum whose record or terms are traced. It computes nothing until it is asked."""

    record: FitRecord
    c: Values
    nu: Values
    index: int = eqx.field(static=True)
    may_have_window: bool = eqx.field(static=True)

    @property
    def has_source(self) -> bool:
        return self.record.layouts[self.index].has_source

    @property
    def entry(self) -> Entry:
        return self.record.entries(self.c, self.nu)[self.index]

    @property
    def facts(self) -> FitFacts:
        """The facts, with the axes of the batch before those of every leaf."""
        entry = self.entry
        return entry.layout.unpacked(entry.vectors)


def _arrays_of(origin: FitOrigin) -> dict[str, Values]:
    """The fields of an origin that may be traced."""
    return {
        name: getattr(origin, name) for name in ("sources", "c", "nu", "t_max", "error", "area")
    }


def _frozen(tree: Tree) -> Tree:
    """`tree` with no derivatives. Under a plain `grad`, that leaves it concrete."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _contents_of(
    c: Values, nu: Values, entries: Sequence[Entry], origins: tuple[FitOrigin, ...]
) -> _Contents:
    xp = namespace(c, nu, [(entry.vectors, entry.applies) for entry in entries])
    pieces = [_seal(xp, c, nu)]
    for entry in entries:
        pieces += [xp.where(entry.applies, _APPLIES, 0.0)[..., None], entry.vectors]
    batch = np.broadcast_shapes(c.shape[:-1], nu.shape[:-1])
    vector = xp.concatenate([xp.broadcast_to(x, batch + x.shape[-1:]) for x in pieces], -1)
    numbers = as_jax(constant(xp, vector))
    hint = _Hint(np.asarray(numbers), origins) if origins and xp is np else None
    return _Contents(numbers, _Static(c.shape[-1], tuple(x.layout for x in entries), hint))


def _entries_of(origin: FitOrigin, batch: tuple[int, ...]) -> list[Entry]:
    """The entries that describe an origin in a sum of this batch shape.

    There is one, unless the sources of a shared fit are of several kinds.
    """
    xp = namespace(_arrays_of(origin))
    c, nu = xp.broadcast_arrays(xp.asarray(origin.c), xp.asarray(origin.nu))
    rows = c.shape[:-1] if c.size > c.shape[-1] else ()
    c = c.reshape(-1, c.shape[-1])
    nu = nu.reshape(c.shape)
    if len(origin.sources) != len(c) or not _broadcasts_to(rows, batch):
        # No source can be matched to a member, but the window still holds.
        return [Entry(*packed(xp, origin, None, c[0], nu[0]), np.True_)]
    members = [
        [Entry(*packed(xp, origin, source, c[k], nu[k]), np.True_)]
        for k, source in enumerate(origin.sources)
    ]
    if not rows:
        return members[0]
    return [
        Entry(layout, vectors.reshape(*rows, -1), applies.reshape(rows))
        for layout, vectors, applies in stacked_entries(members)
    ]


def stacked_entries(members: Sequence[Sequence[Entry]]) -> list[Entry]:
    """The entries of some sums of one shape, along a new first axis.

    Entries of one layout share a place. A sum that has no entry for a place gets a copy of
    another's, which is marked as not applying, so that every vector describes a valid bath.
    """
    places: dict[tuple[Layout, int], dict[int, Entry]] = {}
    for member, entries in enumerate(members):
        for k, entry in enumerate(entries):
            occurrence = sum(earlier.layout == entry.layout for earlier in entries[:k])
            places.setdefault((entry.layout, occurrence), {})[member] = entry
    stacked = []
    for (layout, _), present in places.items():
        first = next(iter(present.values()))
        filler = first._replace(applies=np.zeros(np.shape(first.applies), bool))
        column = [present.get(member, filler) for member in range(len(members))]
        xp = namespace([entry.vectors for entry in column])
        vectors = xp.stack([entry.vectors for entry in column])
        stacked.append(Entry(layout, vectors, np.stack([entry.applies for entry in column])))
    return stacked


def window_only(entry: Entry) -> Entry:
    """A concrete entry without its exact bath."""
    layout, vectors = without_source(entry.layout, entry.vectors)
    return Entry(layout, vectors, entry.applies)


def _seal(xp: Namespace, c: Values, nu: Values) -> Values:
    """Signed square roots of the terms, after a one.

    A multiple or a mean of sealed sums would keep a linear seal, and zeros would keep any other.
    """
    c, nu = xp.broadcast_arrays(constant(xp, xp.asarray(c)), constant(xp, xp.asarray(nu)))
    one = xp.ones((*c.shape[:-1], 1), c.real.dtype)
    parts = xp.concatenate([one, c.real, c.imag, nu.real, nu.imag], axis=-1)
    return xp.sign(parts) * xp.sqrt(abs(parts))


def _seal_length(terms: int) -> int:
    return 1 + 4 * terms


def _broadcasts_to(shape: tuple[int, ...], *others: tuple[int, ...]) -> bool:
    try:
        return np.broadcast_shapes(shape, *others) == np.broadcast_shapes(*others)
    except ValueError:
        return False
