"""A qubit Otto engine, with the lengths of its strokes and its hot gap tuned for power.

H = [ω(t) σz + Δ σx] / 2, and both baths act through σy. A cycle raises ω, touches the hot bath,
lowers ω and touches the cold bath. Ramps that are too fast excite the qubit, since Δ turns its
axis, and slow ones waste time. The baths are switched smoothly, because the work of switching
them is not part of Tr[ρ dH/dt], and an optimiser would draw on it.

Run it with `python -m nmjax.examples.otto`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import nmjax as nm

_SX = np.array([[0, 1], [1, 0]])
_SY = np.array([[0, -1j], [1j, 0]])
_SZ = np.diag([1, -1])
COLD_GAP = 1.0
TUNNELLING = 0.5
T_HOT = 3.0
T_COLD = 0.4
ENVIRONMENTS = (
    nm.Underdamped(T_HOT, lam=0.4, gamma=3.0, w0=3.0),
    nm.Underdamped(T_COLD, lam=0.4, gamma=2.0, w0=2.0),
)
FIRST_GUESS = {"ramps": np.array([6.0, 6.0]), "contacts": np.array([70.0, 70.0]), "hot_gap": 2.0}
# A contact lasts many bath memory times, so that switching it costs little work.
BOUNDS = {"ramps": (0.1, 20.0), "contacts": (10.0, 100.0), "hot_gap": (1.0, 5.0)}


class Strokes(nm.Pulse):
    """A level that glides from one value to the next in each stroke, plus a sine-shaped arch."""

    times: Array
    levels: Array
    arches: Array

    @property
    def edges(self) -> Array:
        return self.times

    def piece(self, index: ArrayLike, t: ArrayLike) -> Array:
        k = jnp.clip(jnp.asarray(index) - 1, 0, len(self.arches) - 1)
        phase = jnp.pi * (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        phase = jnp.where(index == k + 1, phase, jnp.where(index == 0, 0, jnp.pi))
        rise = self.levels[k + 1] - self.levels[k]
        return self.levels[k] + rise * jnp.sin(phase / 2) ** 2 + self.arches[k] * jnp.sin(phase)


class Performance(NamedTuple):
    """The last cycle of a run.

    Attributes:
        power: The work given out, over the period.
        efficiency: The work given out, over the heat from the hot bath.
        entropy_production: Over the cycle.
        drift: The change in the qubit's energy, over the work. It vanishes on the limit cycle.
    """

    power: float
    efficiency: float
    entropy_production: float
    drift: float


class OttoStudy(NamedTuple):
    """The optimisation, and the engine before and after it, as a long run finds it."""

    run: nm.OptimizeResult
    before: Performance
    after: Performance
    baths: list[nm.ExponentSum]

    def __str__(self) -> str:
        rows = zip(Performance._fields, self.before, self.after, strict=True)
        lines = [f"{'':<20}{'first guess':>12}{'optimised':>12}"]
        lines += [f"{name:<20}{before:>12.4g}{after:>12.4g}" for name, before, after in rows]
        for name, value in self.run.params.items():
            lines.append(f"{name:<20}{FIRST_GUESS[name]!s:>12}  {np.round(np.asarray(value), 2)}")
        return "\n".join(lines)


def _model(
    cycle: dict[str, Any], baths: list[nm.ExponentSum], cycles: int
) -> tuple[Any, list, Array]:
    """H, the couplings, and the times at which the strokes begin and end."""
    lengths = jnp.stack([cycle["ramps"], cycle["contacts"]], axis=1).ravel()
    times = jnp.append(0.0, jnp.cumsum(jnp.tile(lengths, cycles)))
    is_hot = np.append(np.tile([False, True, True, False], cycles), False)
    gaps = jnp.where(is_hot, cycle["hot_gap"], COLD_GAP).astype(float)
    gap = Strokes(times, gaps, jnp.zeros(4 * cycles))
    contacts = [
        Strokes(times, jnp.zeros(len(times)), jnp.tile(jnp.eye(4)[stroke], cycles))
        for stroke in (1, 3)
    ]
    couplings = [nm.Coupling([[_SY, on]], bath) for on, bath in zip(contacts, baths, strict=True)]
    return [TUNNELLING * _SX / 2, [_SZ / 2, gap]], couplings, times


def simulate(
    cycle: dict[str, Any], baths: list[nm.ExponentSum], cycles: int, method: nm.Method | None = None
) -> nm.Result:
    """Run the engine from its ground state, with an output at the end of every stroke."""
    H, couplings, times = _model(cycle, baths, cycles)
    ground = np.linalg.eigh(COLD_GAP * _SZ + TUNNELLING * _SX)[1][:, 0]
    return nm.solve(H, couplings, ground, times, method=method)


def limit_cycle(
    cycle: dict[str, Any], baths: list[nm.ExponentSum], method: nm.Method | None = None
) -> nm.Result:
    """The cycle that the engine settles on, with an output at the end of every stroke."""
    H, couplings, times = _model(cycle, baths, 1)
    return nm.periodic_state(H, couplings, times[-1], times, method)


def mean_power_in(result: nm.Result) -> Array:
    """The work done on the qubit in the last cycle, over the period: negative for an engine."""
    return nm.losses.work(result, since=-5) / (result.times[-1] - result.times[-5])


def performance(result: nm.Result) -> Performance:
    """The figures of `limit_cycle`, or of the last cycle of `simulate`."""
    work = float(nm.losses.work(result, since=-5))
    hot, cold = (float(nm.losses.heat(result, bath, since=-5)) for bath in (0, 1))
    entropy = np.asarray(result.entropy_production([T_HOT, T_COLD]))
    power = -float(mean_power_in(result))
    drift = abs((work + hot + cold) / work)
    return Performance(power, -work / hot, float(entropy[-1] - entropy[-5]), drift)


def run(*, quick: bool = False, progress: bool = True) -> OttoStudy:
    """Maximise the limit cycle's power under Redfield. `quick` is a study from one start."""
    # Coherence that survives a contact interferes, which makes many local optima.
    steps, starts, tol = (8, 1, 1e-3) if quick else (60, 4, 1e-4)
    baths = [nm.fit(env, t_max=BOUNDS["contacts"][1], tol=tol) for env in ENVIRONMENTS]
    best = nm.optimize(
        lambda cycle: mean_power_in(limit_cycle(cycle, baths, nm.Redfield(rtol=1e-8, atol=1e-8))),
        FIRST_GUESS,
        bounds=BOUNDS,
        steps=steps,
        starts=starts,
        tol=1e-5,
        progress=progress,
    )
    # A plain run of several cycles checks the fixed point.
    before, after = (performance(simulate(cycle, baths, 8)) for cycle in (FIRST_GUESS, best.params))
    return OttoStudy(best, before, after, baths)


if __name__ == "__main__":
    print(run())
