"""The time-convolutionless generator of any even order, from the hierarchy.

Each auxiliary operator is a map of the state, σ_n = R_n(t) ρ, and then
dR_n/dt = (the hierarchy applied to R)_n − R_n L(t). Expanded in the bath's strength, the part of
power p at level n needs only level n + 1 of the same power and lower powers, so it is a cascade.
"""

from math import comb
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax._jax.products import product, sum_of
from nmjax._util.limits import require_memory
from nmjax.integrate.ode import BlockSolver, State
from nmjax.linalg.matrices import Stack, plus_dagger
from nmjax.methods.blocks import Block, operator_block
from nmjax.methods.equation import Equation, StateAndShares, master_equation
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.heom.equation import SCALES, rescaled
from nmjax.methods.heom.exponents import Exponents
from nmjax.methods.tcl.ado_coupling import ADOCoupling


def require_recursion_fits(exponents: int, order: int, dimension: int, members: int) -> None:
    maps = comb(exponents + 1 + order // 2, order // 2)
    require_memory(
        members * maps * 16 * 10 * dimension**4,
        f"TCL of `order` {order} with {exponents} exponents, which carries {maps:,} maps,",
        "Lower the order, fit with fewer terms, or use HEOM.",
    )


def _compose(outer: Array, inner: Array) -> Array:
    """Each of the maps `outer`, after the map `inner`."""
    size = inner.shape[0] ** 2
    flat = product(inner.reshape(size, size, -1), outer.reshape(len(outer), size, size, -1))
    return flat.reshape(*outer.shape[:-1], -1)


def _name(power: int, level: int) -> str:
    return f"maps_{power}_{level}"


class RecursiveEquation(Equation):
    is_autonomous: ClassVar[bool] = True
    _exports_blocks: ClassVar[bool] = True

    exponents: Exponents = eqx.field(static=True)
    power: int = eqx.field(static=True)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        coupling = ADOCoupling(now, self.exponents, self.power)
        size = len(self.frame.h)
        rows = coupling.rows_by_level
        starts = np.cumsum([0, *map(len, rows)])
        everywhere = np.arange(starts[-1])
        identity = jnp.eye(size**2, dtype=complex).reshape(1, size, size, size, size, 1)
        white = coupling.lindblad(identity[0])
        # R by (power, level), and the rest by power. A step down the hierarchy costs no power of
        # the strength, while a step up or a Lindblad term costs one. So each power is solved from
        # its top level down, and its first level then gives that power of the generator L.
        R = {(0, 0): identity}
        shares = {}
        L = {}
        for power in range(1, self.power + 1):
            for level in range(power, 0, -1):
                parts = []
                if (power - 1, level - 1) in R:
                    lower = R[power - 1, level - 1]
                    places = everywhere - starts[level - 1]
                    parts.append(coupling.from_below(lower, rows[level], places))
                if level < power:
                    upper = R[power, level + 1]
                    places = everywhere - starts[level + 1]
                    parts.append(coupling.from_above(upper, rows[level], places).sum(axis=0))
                    parts.append(coupling.lindblad(R[power - 1, level]).sum(axis=0))
                parts += [-_compose(R[power - q, level], L[q]) for q in range(1, power - level + 1)]
                source = sum_of(parts)
                decay = coupling.decay(rows[level])
                initial = jnp.zeros_like(source[..., 0])
                block = operator_block(now, initial, decay=decay, source=source, holds="maps")
                R[power, level] = solve_block(_name(power, level), block)
            shares[power] = coupling.from_above(R[power, 1], rows[0], everywhere - 1)[:, 0]
            L[power] = shares[power].sum(axis=0) + (white.sum(axis=0) if power == 1 else 0)
        from_baths = sum_of(list(shares.values()))
        white = jnp.broadcast_to(white, (len(white), *from_baths.shape[1:]))
        maps = coupling.by_coupling(from_baths, white)

        def dissipators(rho: Stack) -> Stack:
            return plus_dagger(jnp.sum(maps * rho[:, :, None, None], axis=(1, 2))) / 2

        return master_equation(now, solve_block, dissipators)

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        scales = ADOCoupling(now, self.exponents, self.power).scales
        return super().export_memory(now, blocks, state) | {SCALES: scales}

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        coupling = ADOCoupling(now, self.exponents, self.power)
        ratios = memory[SCALES] / coupling.scales
        occupations = coupling.tables.occupations
        maps = {
            _name(power, level): rescaled(
                memory[_name(power, level)], occupations[coupling.rows_by_level[level]], ratios
            )
            for power in range(1, self.power + 1)
            for level in range(1, power + 1)
        }
        return super().restore_memory(now, blocks, maps)
