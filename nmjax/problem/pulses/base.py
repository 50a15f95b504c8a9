"""What every pulse is: a pytree that tells the integrator where to end its steps."""

import abc
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, ClassVar, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.fields import with_fields
from nmjax.problem.batches import map_members
from nmjax.problem.pulses.arguments import Bounds

if TYPE_CHECKING:
    from nmjax._util.fields import Batchable as _Module
else:
    # Unlike those of a `Batchable`, a pulse's methods are pytrees, which `jax.jit` can take.
    _Module = eqx.Module

Getter = TypeVar("Getter", bound=Callable)

# While a solver traces a function of time, this hook collects the edges of each pulse that the
# function calls, and supplies the value of the piece that the current step lies in.
interceptor: ContextVar[Callable[["Pulse", ArrayLike], Array | None] | None] = ContextVar(
    "interceptor", default=None
)


def declares_order(edges: Getter) -> Getter:
    """Mark the getter of `edges` as one whose times are in order, or else fail their own check.

    The mark is on the function, so a subclass inherits it and an override of `edges` drops it.
    """
    vars(edges)["declares_order"] = True
    return edges


def has_ordered_edges(signal: object) -> bool:
    """Whether `declares_order` vouches for the edges of this signal, which then need no sort."""
    edges = getattr(type(signal), "edges", None)
    return isinstance(edges, property) and hasattr(edges.fget, "declares_order")


def ordered_edges(pulse: "Pulse") -> Float[Array, "*batch edges"]:
    return pulse.edges if has_ordered_edges(pulse) else jnp.sort(pulse.edges)


def far_time() -> float:
    """A time after the end of every run, where an edge costs no step."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).max) / 4


def within_reach(edges: Float[Array, " edges"]) -> Float[Array, " edges"]:
    """The edges, with the spare ones, which no run reaches, moved to the nearest of the others."""
    is_near = abs(edges) < far_time() / 2
    first = edges.min(where=is_near, initial=jnp.inf)
    return jnp.clip(edges, first, edges.max(where=is_near, initial=-jnp.inf))


class Pulse(_Module):
    """A real or complex amplitude u(t) that is smooth between its `edges`.

    `pulse(t)` evaluates it at any array of times, and takes the later value at a jump. Leading
    axes of its arrays are a batch, and come before those of `t`. For a new shape, subclass this
    with array fields and define `edges` and `piece`. Both see one member of a batch, and a field
    has batch axes only if it is an `nm.extend.batch_field`.

    Examples:
        >>> class Step(nm.Pulse):
        ...     time: jax.Array
        ...
        ...     @property
        ...     def edges(self):
        ...         return self.time[None]
        ...
        ...     def piece(self, index, t):
        ...         return jnp.full(jnp.shape(t), 1.0) * index
        >>> Step(jnp.array(2.0))(np.array([1.0, 3.0])).tolist()
        [0.0, 1.0]
    """

    # Beside its timing, the fields that `optimize` moves only on request.
    _settings: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def edges(self) -> Float[Array, " edges"]:
        """The sorted times at which the integrator must end a step."""

    @abc.abstractmethod
    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        """One smooth piece of the pulse.

        Args:
            index: How many edges have passed: 0 before the first, and `len(edges)` after the
                last.
            t: Times of any shape. The piece's formula is used even outside its own interval.

        Returns:
            The amplitude, with the shape of `t`.
        """

    @property
    def limits(self) -> dict[str, Bounds]:
        """The valid range of each field that has one, which `optimize` keeps to."""
        return {}

    def __call__(self, t: ArrayLike) -> Inexact[Array, "..."]:
        hook = interceptor.get()
        if hook is not None and (value := hook(self, t)) is not None:
            return value
        t = jnp.asarray(t, dtype=float)
        return map_members(lambda member: member._values(t), self)

    def _values(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        index = jnp.searchsorted(self.edges, t, side="right")
        return jnp.vectorize(self.piece)(index, t)

    def conj(self) -> "Pulse":
        """The complex conjugate, as in `[[a, pulse], [a.T, pulse.conj()]]`."""
        return PulsePart(self, "conjugate")

    def conjugate(self) -> "Pulse":
        """The same as `conj`, under the name that `np.conj` calls."""
        return self.conj()

    @property
    def real(self) -> "Pulse":
        """The real part."""
        return PulsePart(self, "real")

    @property
    def imag(self) -> "Pulse":
        """The imaginary part."""
        return PulsePart(self, "imag")

    @property
    def _span(self) -> tuple[Array, Array] | None:
        """When it begins and when it ends, if it does."""
        edges = ordered_edges(self)
        return (edges[..., 0], edges[..., -1]) if edges.shape[-1] > 1 else None

    def _prepared(self) -> "Pulse":
        """The same function of time, with all the work done that does not depend on t."""
        return self


def prepared(pulse: Pulse) -> Pulse:
    """The form in which a run takes a pulse. A subclass with values of its own stays as it is."""
    author = next(kind for kind in type(pulse).__mro__ if "_prepared" in vars(kind))
    return pulse._prepared() if has_values_of(author, pulse) else pulse


def has_values_of(kind: type[Pulse], pulse: object) -> bool:
    """Whether this is a pulse of that kind, or of a subclass that computes as its base does."""
    if not isinstance(pulse, kind):
        return False
    names = ("edges", "piece", "__call__")
    return all(getattr(type(pulse), name) is getattr(kind, name) for name in names)


class Wrapper(Pulse):
    """A pulse that is made from another, and by default has its edges."""

    pulse: Pulse

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return ordered_edges(self.pulse)

    @property
    def _span(self) -> tuple[Array, Array] | None:
        return self.pulse._span


class PulsePart(Wrapper):
    """The conjugate, the real part or the imaginary part of a pulse."""

    part: Literal["conjugate", "real", "imag"] = eqx.field(static=True)

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        return getattr(jnp, self.part)(self.pulse.piece(index, t))

    def conj(self) -> Pulse:
        return self.pulse if self.part == "conjugate" else self

    def _prepared(self) -> Pulse:
        return with_fields(self, pulse=prepared(self.pulse))
