"""Environments given by their correlation function."""

import abc

import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.tracing import require
from nmjax.baths.adaptive import UnresolvedError, resolve
from nmjax.baths.backend import Namespace, Values, as_jax, constant, parameter, readable
from nmjax.baths.environment import Correlator, Environment
from nmjax.baths.functions import (
    MAX_PIECES,
    BathFunction,
    TracedFunctionError,
    closes_over_tracers,
    sampler,
)
from nmjax.baths.interpolation import checked_table, cubic
from nmjax.baths.panels import Panels


class TemporalEnvironment(Environment):
    """An environment given by C(t) up to some time, and zero after it."""

    @abc.abstractmethod
    def _panels(self, xp: Namespace) -> Panels:
        """C(t) for t ≥ 0."""

    def _correlator(self, xp: Namespace) -> Correlator:
        panels = self._panels(xp)

        def C(t: Values) -> Values:
            value = panels.at(xp, xp.where(t < 0, -t, t))
            return xp.where(t < 0, value.conj(), value)

        return C

    def _half_fourier(self, xp: Namespace, w: Values) -> Values:
        return self._panels(xp).fourier(xp, -w)

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        return 2 * self._half_fourier(xp, w).real


class TabulatedCorrelation(TemporalEnvironment):
    """C(t) from samples, joined by a cubic, and zero after the last.

    A fit is judged at the samples themselves. The table should reach a time by which C has
    decayed: S and G are transforms of the truncated C, and ring if it ends on a large value.

    Args:
        t: Times ≥ 0 that include 0, in any order and at any spacing. At most 200,000.
        C: The correlation function at each. Im C(0) need not be zero.

    Examples:
        >>> t = np.linspace(0, 20, 201)
        >>> nm.fit(nm.TabulatedCorrelation(t, (1 - 0.5j) * np.exp(-t))).terms
        1
    """

    t: Float[Array, " rows"]
    C: Complex[Array, " rows"]

    def __init__(self, t: NumbersLike, C: NumbersLike) -> None:
        t, self.C = checked_table(t, C, ("t", "C"), half_axis=True, dtype=complex)
        first = readable(t)[0]
        self.t = require(t, first == 0, "`t` must include 0, where C(t) sets the scale of a fit.")

    def _panels(self, xp: Namespace) -> Panels:
        return Panels.sample(lambda t: cubic(xp, self.t, self.C, t), constant(xp, self.t))

    def _horizon(self) -> Values:
        return readable(self.t)[-1]


class CorrelationFunction(TemporalEnvironment):
    """C(t) from a function on [0, t_max], and zero after it.

    The function is sampled once, into polynomial pieces good to about 1e-12, and is not kept.
    C should have decayed by `t_max`: S and G are transforms of the truncated C, and ring if it
    ends on a large value.

    Args:
        C: The correlation function, for NumPy, JAX or scalars. Im C(0) need not be zero.
        t_max: The last time.

    Raises:
        ValueError: If `C` is not finite, or too rough to resolve.
        TypeError: If `C` depends on values that `jit` or `vmap` traces.

    Examples:
        >>> env = nm.CorrelationFunction(lambda t: np.exp(-2 * t), t_max=20)
        >>> round(float(env.power_spectrum(0.0)), 9)
        1.0
    """

    edges: Float[Array, " pieces+1"]
    values: Complex[Array, "pieces nodes"]

    def __init__(self, C: BathFunction, t_max: float) -> None:
        sample = sampler(C, "C", complex)
        t_max = float(parameter(t_max, "t_max", "> 0"))

        def checked(t: np.ndarray) -> np.ndarray:
            values = sample(t)
            if (bad := ~np.isfinite(values)).any():
                raise ValueError(f"`C` must be finite, but C({t[bad][0]:.6g}) = {values[bad][0]}.")
            return values

        # Even probes find a late, narrow peak. The first mesh crowds towards t = 0, where C is
        # fastest, and bisection stops at 1e-15 of the range, where times are all rounding.
        probes = np.linspace(0, t_max, 1 << 14)
        try:
            at_probes = checked(probes)
            panels = resolve(
                checked,
                t_max * np.r_[0.0, 4.0 ** np.arange(-12, 1)],
                lambda p: np.where(p.half > 1e-15 * t_max, 1e-12 * abs(at_probes).max(), np.inf),
                probes=probes,
                at_probes=at_probes,
                limit=MAX_PIECES,
                noise=1e-6,
            )
        except UnresolvedError as error:
            message = f"`C` cannot be used: {error}. Pass samples to `TabulatedCorrelation`."
            raise ValueError(message) from None
        except TracedFunctionError:
            raise TypeError(
                "`C` depends on values that `jit` or `vmap` traces, so that no mesh can adapt to "
                "it. Use `TabulatedCorrelation(t, C(t))` on times of your choice."
            ) from None
        self.edges = as_jax(np.r_[panels.left, t_max])
        self.values = as_jax(C(panels.nodes) + 0j if closes_over_tracers(C, 0.0) else panels.values)

    def _panels(self, xp: Namespace) -> Panels:
        return Panels(self.edges[:-1], self.edges[1:], self.values)

    def _horizon(self) -> Values:
        return readable(self.edges)[-1]
