"""The hierarchical equations of motion."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax.equations.evolution import Evolution, Scales
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.hierarchy import Mode, count_operators, find_modes, link
from nmjax.equations.ladder import Ladder
from nmjax.equations.limits import require_memory
from nmjax.equations.method import Method, require_count
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Trajectory
from nmjax.numerics.matrices import Stack, dagger
from nmjax.numerics.ode import Track
from nmjax.numerics.primitives import stored


class HEOM(Method):
    """The hierarchy of auxiliary operators, which is exact once raising `depth` changes nothing.

    With K modes it has C(K + depth, depth) operators. A term of a bath makes two modes, or one
    if its ν is real or has its exact conjugate in the bath and is not traced. Decay is
    integrated implicitly, so fast Matsubara terms do not shorten the steps.

    Attributes:
        depth: The highest level that is kept.
    """

    depth: int = eqx.field(static=True)
    _modes: tuple[Mode, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_count(self.depth, "depth", 1)

    @property
    def name(self) -> str:
        return f"HEOM({self.depth})"

    def prepare(self, problem: Problem, members: int) -> Method:
        self.require_exponents(problem)
        self.require_bosons(problem)
        modes = find_modes(problem)
        count = count_operators(len(modes), self.depth)
        require_memory(
            members * min(count, 1e200) * 16 * (8 + self.depth) * problem.dimension**2,
            f"The hierarchy of {len(modes)} modes at `depth` {self.depth}, which has {count:,} "
            "auxiliary operators,",
            "Lower the depth, fit with fewer terms, or split a batch with `nm.sweep`.",
        )
        return HEOM(self.depth, _modes=modes, **self.options)

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        frame = Frame(problem, ts[-1])
        equation = _Equation(frame, Scales(frame), self._modes, self.depth)
        return equation.integrate(ts, self.control(problem, ts))


class _Equation(Evolution):
    modes: tuple[Mode, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        links = link(self.modes, self.depth)
        ladder = Ladder(now.channels, self.modes, links, self.scales.memory)
        # Of two operators that are each other's conjugates, only the first is integrated.
        everything = np.arange(len(links.mirror))
        is_kept, levels = everything <= links.mirror, (links.slots < len(self.modes)).sum(axis=1)
        even, odd = (np.flatnonzero(is_kept & (levels % 2 == parity)) for parity in (0, 1))
        kept, places = np.append(even, odd), np.zeros_like(everything)
        places[links.mirror[kept]] = len(kept) + np.arange(len(kept))
        places[kept] = np.arange(len(kept))

        def completed(sigma: Stack) -> Stack:
            return sigma if is_kept.all() else stored(jnp.concatenate([sigma, dagger(sigma)]))

        def from_neighbours(whole: Stack, rows: np.ndarray, others: np.ndarray) -> Stack:
            inner, lower = (
                rows[levels[rows] < self.depth],
                np.flatnonzero(others & (levels < self.depth)),
            )
            change = ladder.from_below(
                whole[places[lower]], rows, np.searchsorted(lower, everything)
            )
            above = ladder.from_above(whole, inner, places).sum(axis=0)
            change += jnp.pad(above, [(0, len(rows) - len(inner))] + [(0, 0)] * 3)
            if len(now.channels.white):
                change += ladder.lindblad(whole[places[rows]]).sum(axis=0)
            return change

        def apply(sigma: Stack) -> Stack:
            whole, is_odd = completed(sigma), levels % 2 == 1
            parts = from_neighbours(whole, even, is_odd), from_neighbours(whole, odd, ~is_odd)
            return jnp.concatenate(parts)

        initial = jnp.pad(self.frame.rho0[None], [(0, len(kept) - 1), (0, 0), (0, 0)])
        sigma = track(now.tier(initial, decay=ladder.decay(kept), apply=apply, split=len(even)))

        def changes() -> Stack:
            from_baths = ladder.from_above(completed(sigma), kept[:1], places)[:, 0]
            return ladder.by_coupling(from_baths, ladder.lindblad(sigma[0]))

        return sigma[0], changes
