"""A correlation function written as a sum of decaying exponentials."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_count
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import HashableModule, Tree, Values, as_jax, namespace, numbers
from nmjax.baths.environment import Environment
from nmjax.baths.origin import FitOrigin
from nmjax.baths.record import (
    Entry,
    FitRecord,
    Pattern,
    TracedFit,
    stacked_entries,
    window_only,
)

# Each entry of a record adds its own formulas to a program. A stack that would need more, such as
# one of tables of many lengths, keeps only the windows of its fits.
_MOST_ENTRIES = 8


def _as_terms(value: NumbersLike, name: str) -> Values:
    """Concrete terms stay in NumPy, which compiles nothing and can be checked under a trace."""
    terms = numbers(value, name, complex)
    return terms if terms.ndim else terms[None]


def _checked_terms(c: Values, nu: Values) -> tuple[Values, Values]:
    paired = zip(c.shape[::-1], nu.shape[::-1], strict=False)
    if c.shape[-1] != nu.shape[-1] or any(a != b and 1 not in (a, b) for a, b in paired):
        raise ValueError(
            "`c` and `nu` need the same number of terms on their last axis, and leading axes "
            f"that broadcast, but their shapes are {c.shape} and {nu.shape}."
        )
    message = (
        "`nu` must be finite with Re nu > 0, or 0 for an undamped mode, since a term is "
        "c exp(-nu t). Drop the terms that grow, or check the sign of `nu`."
    )
    c = require(c, abs(c) < np.inf, "`c` holds NaN or inf. Pass finite values.")
    return c, require(nu, (nu.real >= 0) & (abs(nu) < np.inf), message)


def joined(*parts: Values) -> Values:
    """Terms end to end, with their batch axes broadcast. Concrete ones stay so under a trace."""
    xp = namespace(parts)
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(x, batch + x.shape[-1:]) for x in parts], axis=-1)


def _refused_addend(other: object) -> "ExponentSum":
    if isinstance(other, Environment):
        raise TypeError(
            "A sum of exponentials, such as OneOverF or a fit, cannot be added to an environment. "
            "Give each a coupling of its own: [nm.Coupling(Q, noise), nm.Coupling(Q, env)]."
        )
    return NotImplemented


class ExponentSum(HashableModule):
    """C(t) = Σ c exp(−ν t) for t ≥ 0, and C(−t) = conj C(t).

    Every method returns the batch shape followed by the shape of its argument. A sum that came
    from `fit` remembers its environment, so that a solver can warn when the fit is not good
    enough. That record is a third leaf of the pytree, so it passes through `jit`, `vmap` and
    `sweep`. It lapses if `c` or `nu` is changed. `bath.without_record()` and
    `ExponentSum(bath.c, bath.nu)` are the same sum taken as exact.

    Args:
        c: The amplitudes, `(..., terms)`. Leading axes are a batch, and broadcast.
        nu: The exponents, `(..., terms)`, with Re ν ≥ 0. An undamped mode, with Re ν = 0, can be
            evolved in time, but has no Markov limit and no steady state.
        depth_costs: For `HEOM`, how much of the depth each quantum of each term takes. The default
            is one. A weak term can take more, which makes the hierarchy smaller. Zero marks a term
            so fast that it is kept as white noise of the rate c/ν, a terminator.

    Examples:
        >>> bath = nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> float(bath.power_spectrum(0.0))
        0.1
    """

    c: Complex[Array, "*#batch terms"] = batch_field(1)
    nu: Complex[Array, "*#batch terms"] = batch_field(1)
    depth_costs: tuple[int, ...] | None = eqx.field(static=True, default=None)
    record: FitRecord | None = eqx.field(default=None, repr=False)

    def __init__(
        self, c: NumbersLike, nu: NumbersLike, *, depth_costs: Sequence[int] | None = None
    ) -> None:
        amplitudes, exponents = _checked_terms(_as_terms(c, "c"), _as_terms(nu, "nu"))
        self.c = as_jax(amplitudes)
        self.nu = as_jax(exponents)
        terms = exponents.shape[-1]
        given = [1] * terms if depth_costs is None else depth_costs
        costs = tuple(as_count(cost, "depth_costs", 0) for cost in given)
        if len(costs) != terms:
            raise ValueError(f"`depth_costs` needs one number for each of the {terms} terms.")
        self.depth_costs = None if set(costs) <= {1} else costs
        self.record = None

    @property
    def terms(self) -> int:
        """The number of exponentials."""
        return self.c.shape[-1]

    @property
    def origins(self) -> tuple[FitOrigin, ...]:
        """What the fits in this sum stand for. It is empty for an exact sum, or a traced one."""
        if self.record is None or is_traced(self.c, self.nu):
            return ()
        return self.record.origins(self.c, self.nu) or ()

    def with_origins(self, *origins: FitOrigin) -> "ExponentSum":
        """The same sum, marked as a fit."""
        if not origins:
            return self.without_record()
        return with_fields(self, record=FitRecord.of_origins(self.c, self.nu, origins))

    def without_record(self) -> "ExponentSum":
        """The same sum taken as exact, whose only leaves are `c` and `nu`.

        Returns:
            A sum with the same terms and `depth_costs`, of which no solver warns.

        Examples:
            >>> bath = nm.fit(nm.Ohmic(T=0.5, alpha=0.1, wc=1.0, s=1.0), t_max=10)
            >>> len(jax.tree.leaves(bath)), len(jax.tree.leaves(bath.without_record()))
            (3, 2)
        """
        return self if self.record is None else with_fields(self, record=None)

    @property
    def pattern(self) -> Pattern | None:
        """Concrete exponents that are conjugate where `nu` are, and the family that holds for."""
        if not is_traced(self.nu):
            return Pattern(np.asarray(self.nu), None)
        return None if self.record is None else self.record.pattern

    def with_pattern_of(self, nu: np.ndarray, family: object) -> "ExponentSum":
        """The same sum, whose traced exponents are known to be conjugate where these are."""
        return with_fields(self, record=FitRecord.of_pattern(self.record, Pattern(nu, family)))

    def __add__(self, other: "ExponentSum") -> "ExponentSum":
        """Two independent baths on one operator: the terms of both."""
        if not isinstance(other, ExponentSum):
            return _refused_addend(other)
        costs = [cost for x in (self, other) for cost in x.depth_costs or [1] * x.terms]
        both = ExponentSum(joined(self.c, other.c), joined(self.nu, other.nu), depth_costs=costs)
        entries = _entries(self) + _entries(other)
        if not entries:
            return both
        origins = self.origins + other.origins
        return with_fields(both, record=FitRecord.of_entries(both.c, both.nu, entries, origins))

    def __radd__(self, other: int) -> "ExponentSum":
        return self if isinstance(other, int) and other == 0 else _refused_addend(other)  # `sum`

    @property
    def reorganisation_energy(self) -> Float[Array, "..."]:
        """λ = −Im G(0, ∞), which is (1/π) ∫₀^∞ J(ω)/ω dω."""
        is_static_noise = (self.nu == 0) & (self.c.imag == 0)  # It would give Im(c/0).
        return -jnp.sum(self.c / jnp.where(is_static_noise, 1, self.nu), axis=-1).imag

    def terms_against(self, x: Array) -> tuple[Array, Array]:
        """`c` and `nu` with room for the axes of `x` before their last, to meet `x[..., None]`."""
        room = (..., *(None,) * x.ndim, slice(None))
        return self.c[room], self.nu[room]

    def correlation(self, t: ArrayLike) -> Complex[Array, "..."]:
        """C(t)."""
        t = jnp.asarray(t, dtype=float)
        c, nu = self.terms_against(t)
        value = jnp.sum(c * jnp.exp(-nu * jnp.where(t < 0, -t, t)[..., None]), axis=-1)
        return jnp.where(t < 0, value.conj(), value)

    def half_fourier(self, w: ArrayLike) -> Complex[Array, "..."]:
        """G(ω, ∞) = ∫₀^∞ exp(iωt) C(t) dt: half the Markov rate, plus i times the Lamb shift."""
        w = jnp.asarray(w, dtype=float)
        c, nu = self.terms_against(w)
        return jnp.sum(c / (nu - 1j * w[..., None]), axis=-1)

    def power_spectrum(self, w: ArrayLike) -> Float[Array, "..."]:
        """S(ω) = 2 Re Σ c / (ν − iω)."""
        return 2 * self.half_fourier(w).real

    def spectral_density(self, w: ArrayLike) -> Float[Array, "..."]:
        """J(ω) = [S(ω) − S(−ω)] / 2, at any temperature."""
        w = jnp.asarray(w, dtype=float)
        return (self.power_spectrum(w) - self.power_spectrum(-w)) / 2


def recorded_fits(bath: ExponentSum) -> Sequence[FitOrigin | TracedFit]:
    """The fits in a sum: its `origins`, or what stands for them while it is traced."""
    record = bath.record
    if record is None:
        return ()
    origins = record.origins(bath.c, bath.nu)
    if origins is not None:
        return origins
    indices = range(len(record.layouts))
    return [TracedFit(record, bath.c, bath.nu, k, record.may_have_window) for k in indices]


def without_records(tree: Tree) -> Tree:
    """`tree`, with every sum of exponentials in it taken as exact."""
    return jax.tree.map(lambda x: x.without_record() if is_sum(x) else x, tree, is_leaf=is_sum)


def is_sum(node: object) -> bool:
    return isinstance(node, ExponentSum)


def stacked_sums(baths: Sequence[ExponentSum]) -> ExponentSum:
    """Concrete sums of one shape as a batch. Each keeps its own record, or stays exact."""
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *without_records(baths))
    entries = stacked_entries([_entries(bath) for bath in baths])
    if len(entries) > _MOST_ENTRIES:
        entries = stacked_entries([list(map(window_only, _entries(bath))) for bath in baths])
    if not entries:
        return stack
    # A member may be a shared fit, whose `c` and `nu` broadcast only without the new axis.
    members = [np.broadcast_arrays(bath.c, bath.nu) for bath in baths]
    c, nu = np.stack(members, axis=1)
    return with_fields(stack, record=FitRecord.of_entries(c, nu, entries))


def _entries(bath: ExponentSum) -> list[Entry]:
    """The entries of a sum's record, less those that are known to have lapsed."""
    entries = [] if bath.record is None else bath.record.entries(bath.c, bath.nu)
    return [entry for entry in entries if is_traced(entry.applies) or entry.applies.any()]
