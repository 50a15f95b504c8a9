"""The time-convolutionless generator of any even order, from the hierarchy.

Each auxiliary operator is a map of the state, σ_n = R_n(t) ρ, and then
dR_n/dt = (the hierarchy applied to R)_n − R_n L(t). Expanded in the bath's strength, the part of
power p at level n needs only level n + 1 of the same power and lower powers, so it is a cascade.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equations.evolution import Dissipators, Evolution
from nmjax.equations.frame import Moment
from nmjax.equations.hierarchy import Mode, count_operators, link
from nmjax.equations.ladder import Ladder
from nmjax.equations.limits import require_memory
from nmjax.numerics.matrices import Stack, plus_dagger
from nmjax.numerics.ode import Track
from nmjax.numerics.products import product, total


def require_recursion_fits(modes: int, order: int, dimension: int, members: int) -> None:
    maps = count_operators(modes + 1, order // 2)
    require_memory(
        members * maps * 16 * 10 * dimension**4,
        f"TCL of `order` {order} with {modes} modes, which carries {maps:,} maps,",
        "Lower the order, fit with fewer terms, or use HEOM.",
    )


def _compose(outer: Array, inner: Array) -> Array:
    """Each of the maps `outer`, after the map `inner`."""
    size = inner.shape[0] ** 2
    flat = product(inner.reshape(size, size, -1), outer.reshape(len(outer), size, size, -1))
    return flat.reshape(*outer.shape[:-1], -1)


class RecursiveEquation(Evolution):
    modes: tuple[Mode, ...] = eqx.field(static=True)
    power: int = eqx.field(static=True)

    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        each = self.dissipators(now, track)
        rho = self.track_state(now, track, each)
        return rho, lambda: each(rho)

    def dissipators(self, now: Moment, track: Track) -> Dissipators:
        links, size = link(self.modes, self.power), len(self.frame.h)
        ladder = Ladder(now.channels, self.modes, links, self.scales.memory)
        starts, everywhere = links.starts, np.arange(links.starts[-1])
        rows = np.split(everywhere, starts[1:-1])
        identity = jnp.eye(size**2, dtype=complex).reshape(1, size, size, size, size, 1)
        white = ladder.lindblad(identity[0])
        # By (power, level), and by power.
        R, shares, L = {(0, 0): identity}, {}, {}
        for power in range(1, self.power + 1):
            for level in range(power, 0, -1):
                terms = []
                if (power - 1, level - 1) in R:
                    lower = R[power - 1, level - 1]
                    terms.append(
                        ladder.from_below(lower, rows[level], everywhere - starts[level - 1])
                    )
                if level < power:
                    upper, places = R[power, level + 1], everywhere - starts[level + 1]
                    terms.append(ladder.from_above(upper, rows[level], places).sum(axis=0))
                    terms.append(ladder.lindblad(R[power - 1, level]).sum(axis=0))
                terms += [-_compose(R[power - q, level], L[q]) for q in range(1, power - level + 1)]
                source, decay = total(terms), ladder.decay(rows[level])
                initial = jnp.zeros_like(source[..., 0])
                R[power, level] = track(now.tier(initial, decay=decay, source=source, is_map=True))
            shares[power] = ladder.from_above(R[power, 1], rows[0], everywhere - 1)[:, 0]
            L[power] = shares[power].sum(axis=0) + (white.sum(axis=0) if power == 1 else 0)
        from_baths = total(list(shares.values()))
        white = jnp.broadcast_to(white, (len(white), *from_baths.shape[1:]))
        maps = ladder.by_coupling(from_baths, white)
        return lambda rho: plus_dagger(jnp.sum(maps * rho[:, :, None, None], axis=(1, 2))) / 2
