"""An environment's Lamb shift as a table, for a run that needs it at ever new frequencies.

Each value is otherwise an integral over the whole spectrum. The table has a polynomial on each
panel of the environment's own mesh. A frequency at which that is not exact gets the integral.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import rows_of
from nmjax._util.precision import epsilon
from nmjax.baths.environment import EnvironmentSum, SpectralEnvironment
from nmjax.baths.panels import Panels, gauss_nodes
from nmjax.linalg.integrals import power_series
from nmjax.problem.couplings import BosonicBath

# The cost of a table grows as the square of its panels, and beyond this many it does not pay.
_MOST_PANELS = 1024
# Beyond the spectrum, the shift falls smoothly. These are further edges, in widths of the mesh.
_BEYOND = (1.6 ** np.arange(1, 17) - 1) / 16


class ShiftTable(eqx.Module):
    """Stands in for an environment in `markov_coefficient`.

    Attributes:
        powers: The coefficients of each panel's polynomial, in a variable from −1 to 1.
        is_exact: For each panel.
        at_zero: The shift at ω = 0, which every run needs, and where it often has a kink.
    """

    environment: SpectralEnvironment
    edges: Float[Array, " panels+1"]
    powers: Float[Array, "panels order"]
    is_exact: Bool[Array, " panels"]
    at_zero: Float[Array, ""]

    @classmethod
    def of(cls, environment: SpectralEnvironment, mesh: Float[Array, " edges"]) -> "ShiftTable":
        beyond = (mesh[-1] - mesh[0]) * _BEYOND
        edges = jnp.concatenate([mesh[0] - beyond[::-1], mesh, mesh[-1] + beyond])
        edges = jax.lax.stop_gradient(edges)
        nodes = gauss_nodes(edges[:-1], edges[1:])
        shifts = environment.half_fourier(jnp.append(nodes, 0)).imag
        panels = Panels(edges[:-1], edges[1:], shifts[:-1].reshape(nodes.shape))
        is_exact = panels.roughness <= epsilon() ** 0.6 * abs(panels.values).max()
        return cls(environment, edges, panels.powers, is_exact & (panels.half > 0), shifts[-1])

    def power_spectrum(self, w: Array) -> Float[Array, "..."]:
        return self.environment.power_spectrum(w)

    def half_fourier(self, w: Array) -> Complex[Array, "..."]:
        panel = jnp.sum(self.edges[1:-1] <= w[..., None], axis=-1, dtype=jnp.int32)
        left = rows_of(self.edges, panel)
        right = rows_of(self.edges, panel + 1)
        is_known = rows_of(self.is_exact, panel) & (left <= w) & (w <= right)
        x = jnp.where(is_known, 2 * w - left - right, 0) / jnp.where(is_known, right - left, 1)
        shift = power_series(x, list(jnp.moveaxis(rows_of(self.powers, panel), -1, 0)))
        shift = jnp.where(is_known, shift, self.at_zero)
        is_lacking = ~is_known & (w != 0)

        def completed(shift: Array) -> Array:
            return jnp.where(is_lacking, self.environment.half_fourier(w).imag, shift)

        shift = jax.lax.cond(unvmap_max(is_lacking.any()), completed, lambda same: same, shift)
        return jax.lax.complex(self.power_spectrum(w) / 2, shift)


class _Sum(eqx.Module):
    parts: list["QuickBath"]

    def power_spectrum(self, w: Array) -> Array:
        return jnp.stack([part.power_spectrum(w) for part in self.parts]).sum(axis=0)

    def half_fourier(self, w: Array) -> Array:
        return jnp.stack([part.half_fourier(w) for part in self.parts]).sum(axis=0)


QuickBath = BosonicBath | ShiftTable | _Sum
"""Whatever gives a bath's S(ω) and G(ω, ∞)."""


def tabulated(bath: BosonicBath) -> QuickBath:
    """The bath, with a table for each shift that is an integral."""
    if isinstance(bath, EnvironmentSum):
        return _Sum(list(map(tabulated, bath.parts)))
    if not isinstance(bath, SpectralEnvironment):
        return bath
    mesh = bath._edges(jnp)
    return bath if len(mesh) > _MOST_PANELS else ShiftTable.of(bath, mesh)
