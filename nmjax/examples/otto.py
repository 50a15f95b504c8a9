"""A qubit Otto engine, with the lengths of its strokes and its hot gap tuned for power.

H = [ω(t) σz + Δ σx] / 2, and both baths act through σy. A cycle raises ω, touches the hot bath,
lowers ω and touches the cold bath. Ramps that are too fast excite the qubit, since Δ turns its
axis, and slow ones waste time. The baths are switched smoothly, because the work of switching
them is not part of Tr[ρ dH/dt], and an optimiser would draw on it. The coupling is weak, so the
heat and the work here are those of the qubit. At strong coupling, pass `currents=True` to the
solvers, and the same losses count what the baths lose and what the switching costs.

Run it with `python -m nmjax.examples.otto`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import nmjax as nm

Cycle = dict[str, ArrayLike]
"""The lengths of the two "ramps" and of the two "contacts", and the "hot_gap"."""

_STROKES = 4
_HOT_CONTACT = 1
_COLD_CONTACT = 3
# The output at which the last cycle begins, counted from the end.
_LAST_CYCLE = -(_STROKES + 1)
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
        # Before the first stroke and after the last, the level rests at its first or last value.
        phase = jnp.where(index == k + 1, phase, jnp.where(index == 0, 0, jnp.pi))
        rise = self.levels[k + 1] - self.levels[k]
        return self.levels[k] + rise * jnp.sin(phase / 2) ** 2 + self.arches[k] * jnp.sin(phase)


class Performance(NamedTuple):
    """The last cycle of a run.

    Attributes:
        power: The work given out, over the period.
        efficiency: The work given out, over the heat that the qubit gains from the hot bath.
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
    cycle: Cycle, baths: list[nm.ExponentSum], cycles: int
) -> tuple[list, list[nm.Coupling], Array]:
    """H, the couplings, and the times at which the strokes begin and end."""
    lengths = jnp.stack([cycle["ramps"], cycle["contacts"]], axis=1).ravel()
    times = jnp.append(0.0, jnp.cumsum(jnp.tile(lengths, cycles)))
    is_hot = np.append(np.tile([False, True, True, False], cycles), False)
    gaps = jnp.where(is_hot, cycle["hot_gap"], COLD_GAP).astype(float)
    gap = Strokes(times, gaps, jnp.zeros(_STROKES * cycles))
    contacts = [
        Strokes(times, jnp.zeros(len(times)), jnp.tile(jnp.eye(_STROKES)[stroke], cycles))
        for stroke in (_HOT_CONTACT, _COLD_CONTACT)
    ]
    couplings = [nm.Coupling([[_SY, on]], bath) for on, bath in zip(contacts, baths, strict=True)]
    return [TUNNELLING * _SX / 2, [_SZ / 2, gap]], couplings, times


def simulate(
    cycle: Cycle, baths: list[nm.ExponentSum], cycles: int, method: nm.Method | None = None
) -> nm.Result:
    """Run the engine from its ground state, with an output at the end of every stroke."""
    H, couplings, times = _model(cycle, baths, cycles)
    ground = np.linalg.eigh(COLD_GAP * _SZ + TUNNELLING * _SX).eigenvectors[:, 0]
    return nm.solve(H, couplings, ground, times, method=method)


def limit_cycle(
    cycle: Cycle, baths: list[nm.ExponentSum], method: nm.Method | None = None
) -> nm.Result:
    """The cycle that the engine settles on, with an output at the end of every stroke."""
    H, couplings, times = _model(cycle, baths, 1)
    return nm.periodic_state(H, couplings, times[-1], times, method)


def mean_power_in(result: nm.Result) -> Array:
    """The work done on the qubit in the last cycle, over the period: negative for an engine."""
    period = result.times[-1] - result.times[_LAST_CYCLE]
    return nm.losses.work(result, since=_LAST_CYCLE) / period


def performance(result: nm.Result) -> Performance:
    """The figures of `limit_cycle`, or of the last cycle of `simulate`."""
    work = float(nm.losses.work(result, since=_LAST_CYCLE))
    hot = float(nm.losses.heat(result, coupling=0, since=_LAST_CYCLE))
    cold = float(nm.losses.heat(result, coupling=1, since=_LAST_CYCLE))
    entropy = np.asarray(result.entropy_production([T_HOT, T_COLD]))
    return Performance(
        power=-float(mean_power_in(result)),
        efficiency=-work / hot,
        entropy_production=float(entropy[-1] - entropy[_LAST_CYCLE]),
        drift=abs((work + hot + cold) / work),
    )


def run(*, quick: bool = False, progress: bool = True) -> OttoStudy:
    """Maximise the limit cycle's power under Redfield. `quick` is a study from one start."""
    steps = 8 if quick else 60
    # Coherence that survives a contact interferes, which makes many local optima.
    starts = 1 if quick else 4
    tol = 1e-3 if quick else 1e-4
    _, longest_contact = BOUNDS["contacts"]
    baths = [nm.fit(env, t_max=longest_contact, tol=tol) for env in ENVIRONMENTS]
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
    before = performance(simulate(FIRST_GUESS, baths, cycles=8))
    after = performance(simulate(best.params, baths, cycles=8))
    return OttoStudy(best, before, after, baths)


if __name__ == "__main__":
    print(run())
