"""Which leaves of a pytree vary and within what bounds, as one real vector."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, Bool, Float, PyTree

from nmjax._util.aliases import NumbersLike
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.control.discs import onto_disc, onto_square
from nmjax.problem.pulses import Pulse

Vector = Float[Array, " parameters"]

BoundLike = float | tuple[NumbersLike | None, NumbersLike | None]
"""`(lower, upper)` with None for an open end, or `b` for `(-b, b)`."""

Limits = tuple[Values, Values]
"""A lower and an upper bound, which broadcast to a leaf. For a complex leaf, ∓ its modulus."""

# Scales that differ by more than this are far apart. L-BFGS makes up such a factor in a few steps,
# since it retreats tenfold and advances fourfold in each.
FAR = 1e3

# A loss usually fixes its output times, so these fields of a pulse move only on request.
_TIMING = ("duration", "start", "times", "center", "width")


class _Leaf(NamedTuple):
    name: str
    value: Values
    is_timing: bool
    limits: Limits

    @property
    def kind(self) -> str:
        """NumPy's letter for the type of number, or "O" for anything else."""
        if isinstance(self.value, int | float | complex):
            return np.asarray(self.value).dtype.kind
        return getattr(getattr(self.value, "dtype", None), "kind", "O")

    @property
    def is_floating(self) -> bool:
        return self.kind in "fc"

    @property
    def is_complex(self) -> bool:
        return self.kind == "c"

    @property
    def real_count(self) -> int:
        """How many entries of the real vector it takes."""
        return 2 * np.size(self.value) if self.is_complex else np.size(self.value)

    def per_entry(self, bound: Values) -> np.ndarray:
        """A bound on it, for each of its entries of the real vector."""
        flat = np.broadcast_to(np.asarray(bound, float), np.shape(self.value)).ravel()
        return np.tile(flat, 2) if self.is_complex else flat

    def answers_to(self, name: str) -> bool:
        """Whether `name` is a run of whole parts of its dotted path.

        For the timing of a pulse that must be the path's end: naming the pulse does not move it.
        """
        if self.is_timing:
            return f".{self.name}".endswith(f".{name}")
        return f".{name}." in f".{self.name}."


def _dotted(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def _describe(tree: PyTree, path: KeyPath = ()) -> list[_Leaf]:
    """The leaves of a tree that lies at `path`. A pulse has the last word on those inside it."""
    is_pulse = isinstance(tree, Pulse)
    limits = tree.limits if is_pulse else {}
    timing = _TIMING + tree._settings if is_pulse else ()
    leaves = []
    parts = jax.tree.leaves_with_path(tree, lambda x: isinstance(x, Pulse) and x is not tree)
    for inner, node in parts:
        if isinstance(node, Pulse):
            leaves += _describe(node, path + inner)
        else:
            is_timing = _dotted(inner) in timing
            leaves.append(_Leaf(_dotted(path + inner), node, is_timing, (-np.inf, np.inf)))
    prefix = f"{_dotted(path)}." if path else ""
    named = {prefix + field: pair for field, pair in limits.items()}
    return [leaf._replace(limits=named.get(leaf.name, leaf.limits)) for leaf in leaves]


def _named(leaves: list[_Leaf], name: str, argument: str) -> list[int]:
    """The positions of the leaves that `name` picks out."""
    floating = [index for index, leaf in enumerate(leaves) if leaf.is_floating]
    found = [index for index in floating if leaves[index].answers_to(str(name))]
    if not found:
        raise ValueError(
            f"`{argument}` names {name!r}, but `params` has no floating-point leaf of that name. "
            f"It has: {', '.join(leaves[index].name for index in floating)}."
        )
    return found


def _select(leaves: list[_Leaf], vary: str | Iterable[str] | None) -> list[int]:
    if vary is None:
        chosen = [i for i, leaf in enumerate(leaves) if leaf.is_floating and not leaf.is_timing]
    elif isinstance(vary, Iterable) and not isinstance(vary, Mapping):
        names = [vary] if isinstance(vary, str) else vary
        chosen = sorted({index for name in names for index in _named(leaves, name, "vary")})
    else:
        raise TypeError(f"`vary` must be a name or a list of names, but got {vary!r}.")
    if not any(np.size(leaves[index].value) for index in chosen):
        raise ValueError(
            "`params` has nothing to vary. It needs a float or an array of floats: write 1.0 for 1."
        )
    return chosen


def _limits_from(pair: BoundLike, leaf: _Leaf) -> tuple[np.ndarray, np.ndarray]:
    """The user's bounds on one leaf, which must hold its starting value."""
    try:
        lower, upper = (-pair, pair) if isinstance(pair, int | float) else pair
        shape = np.shape(leaf.value)
        lower = np.broadcast_to(np.asarray(-np.inf if lower is None else lower, float), shape)
        upper = np.broadcast_to(np.asarray(np.inf if upper is None else upper, float), shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` for `{leaf.name}` must be a pair (lower, upper), each None, a number or an "
            f"array of shape {np.shape(leaf.value)}, but got {pair!r}."
        ) from error
    if not np.all(lower <= upper):
        raise ValueError(f"`bounds` for `{leaf.name}` needs lower <= upper, but got {pair!r}.")
    if leaf.is_complex and not np.array_equal(lower, -upper):
        raise ValueError(
            f"`bounds` for the complex `{leaf.name}` must be one number, the largest modulus, but "
            f"got {pair!r}. Give other bounds only to real leaves, by name."
        )
    return leaf.per_entry(lower), leaf.per_entry(upper)


class Parameters:
    """The varied leaves of `params` as a real vector between `lower` and `upper`.

    A complex leaf takes two entries for each number. If its modulus is bounded, they range over a
    square, which `to_params` maps onto the disc.
    """

    def __init__(
        self,
        params: PyTree,
        vary: str | Iterable[str] | None,
        bounds: BoundLike | Mapping[str, BoundLike] | None,
    ) -> None:
        if is_traced(params):
            raise TypeError(
                "`optimize` runs a Python loop, so it cannot be called under jit, grad or vmap. "
                "It compiles its own step, and `starts=` runs several optimisations together."
            )
        self._leaves = _describe(params)
        self._structure = jax.tree.structure(params)
        self._chosen = _select(self._leaves, vary)
        self.names = tuple(self._leaves[index].name for index in self._chosen)
        self.integers = tuple(leaf.name for leaf in self._leaves if leaf.kind in "iu")
        self._counts = [self._leaves[index].real_count for index in self._chosen]
        # For each entry of the vector, the position of its leaf.
        self._owners = np.repeat(self._chosen, self._counts)
        chosen = [self._leaves[index] for index in self._chosen]
        self._own_limits = np.hstack([[x.per_entry(bound) for bound in x.limits] for x in chosen])
        self.lower, self.upper = self._own_limits.copy()
        for index, pair in self._bounded_leaves(bounds):
            lower, upper = _limits_from(pair, self._leaves[index])
            entries = self._owners == index
            self.lower[entries] = np.maximum(self.lower[entries], lower)
            self.upper[entries] = np.minimum(self.upper[entries], upper)

    def _bounded_leaves(
        self, bounds: BoundLike | Mapping[str, BoundLike] | None
    ) -> list[tuple[int, BoundLike]]:
        if not isinstance(bounds, Mapping):
            return [] if bounds is None else [(index, bounds) for index in self._chosen]
        pairs = []
        for name, pair in bounds.items():
            varied = [i for i in _named(self._leaves, name, "bounds") if i in self._chosen]
            if not varied:
                raise ValueError(
                    f"`bounds` names {name!r}, which is held fixed. Add it to `vary`, which now "
                    f"covers: {', '.join(self.names)}."
                )
            pairs += [(index, pair) for index in varied]
        return pairs

    def starting_point(self, params: PyTree, argument: str) -> np.ndarray:
        """The vector for `params`, which may differ from the original only in what varies."""
        values, structure = jax.tree.flatten(params)
        if structure != self._structure:
            raise ValueError(f"{argument} must have the structure of `params`, but got {params!r}.")
        for index, (leaf, value) in enumerate(zip(self._leaves, values, strict=True)):
            if np.shape(value) != np.shape(leaf.value):
                raise ValueError(
                    f"`{leaf.name}` has shape {np.shape(value)} in {argument}, but "
                    f"{np.shape(leaf.value)} in `params`. Give them the same shape."
                )
            held = index not in self._chosen and value is not leaf.value
            if held and not eqx.tree_equal(np.asarray(value), np.asarray(leaf.value)):
                raise ValueError(
                    f"`{leaf.name}` is held fixed, but differs between {argument} and `params`. "
                    "Make them equal, or add it to `vary`."
                )
        x = np.asarray(self.to_vector([values[index] for index in self._chosen]))
        if not np.isfinite(x).all():
            names = self.names_where(~np.isfinite(x))
            raise ValueError(f"{argument} holds NaN or inf in {names}. Start from finite values.")
        x = x.astype(float)
        is_complex = np.repeat([self._leaves[i].is_complex for i in self._chosen], self._counts)
        # A pulse clips itself, so its own limits change no value of it.
        x = np.where(is_complex, x, np.clip(x, *self._own_limits))
        outside = ~is_complex & ((x < self.lower) | (x > self.upper))
        for index in np.unique(self._owners[is_complex]):
            entries = self._owners == index
            moduli = np.tile(np.hypot(*np.split(x[entries], 2)), 2)
            clipped = np.minimum(moduli, self._own_limits[1, entries])
            outside[entries] = clipped > self.upper[entries] * (1 + 4 * epsilon())
            x[entries] = onto_square(x[entries], self.upper[entries])
        if outside.any():
            raise ValueError(
                f"{argument} is outside `bounds` in {self.names_where(outside)}. "
                "Start inside them, or widen them."
            )
        return x.astype(jax.dtypes.canonicalize_dtype(float))

    def leaf_sizes(self, x: Vector) -> Vector:
        """For each entry of `x`, the largest magnitude in its leaf."""
        return jax.ops.segment_max(jnp.abs(x), self._owners, len(self._leaves))[self._owners]

    def leaf_entries(self) -> list[Bool[np.ndarray, " parameters"]]:
        """For each leaf that has any, which entries of the vector are its own."""
        return [self._owners == owner for owner in np.unique(self._owners)]

    def pinned(self, x: Values, gradient: Values) -> Values:
        """The entries that sit on a bound with the loss falling beyond it, in NumPy or JAX."""
        lower = self.lower.astype(x.dtype)
        upper = self.upper.astype(x.dtype)
        return ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))

    def names_where(self, entries: np.ndarray) -> str:
        """The leaves that own the marked entries of the vector."""
        return ", ".join(f"`{self._leaves[i].name}`" for i in np.unique(self._owners[entries]))

    def to_vector(self, varied: PyTree) -> Vector:
        """The inverse of `to_varied`."""
        parts = []
        for index, value in zip(self._chosen, jax.tree.leaves(varied), strict=True):
            value = jnp.ravel(value)
            parts += [value.real, value.imag] if self._leaves[index].is_complex else [value]
        return jnp.concatenate(parts, dtype=float)

    def to_varied(self, x: Vector) -> PyTree:
        """`x` in the structure of `params`, with None for every leaf that is held."""
        return self._fill([None] * len(self._leaves), x)

    def to_params(self, x: Vector) -> PyTree:
        """`params` at `x`."""
        for index in self._chosen:
            entries = np.flatnonzero(self._owners == index)
            if self._leaves[index].is_complex and np.isfinite(self.upper[entries]).any():
                x = jnp.asarray(x).at[entries].set(onto_disc(x[entries], self.upper[entries]))
        return self._fill([leaf.value for leaf in self._leaves], x)

    def _fill(self, values: list[Values], x: Vector) -> PyTree:
        parts = jnp.split(x, np.cumsum(self._counts[:-1], dtype=int).tolist())
        for index, part in zip(self._chosen, parts, strict=True):
            leaf = self._leaves[index]
            if leaf.is_complex:
                part = jax.lax.complex(*jnp.split(part, 2))
            values[index] = part.reshape(np.shape(leaf.value)).astype(jnp.result_type(leaf.value))
        return jax.tree.unflatten(self._structure, values)
