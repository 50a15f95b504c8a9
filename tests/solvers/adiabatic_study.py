"""Driven models with exact answers, on which the doubts of the adiabatic equations are judged.

`python tests/solvers/adiabatic_study.py` prints the table of docs/accuracy.md.
"""

import jax.numpy as jnp
import numpy as np
import screen_study as base
from jax.tree_util import Partial
from screen_study import SX, SZ, Model, Run, ket, mode, spread, tilted

import nmjax as nm

# The constants of these doubts were chosen on seeds below 1,000.
SEEDS = range(1000, 1030)


def _ramp(duration, t):
    return t / jnp.asarray(duration)


def swept_qubit(rng):
    """Through an avoided crossing, from the ground state or from any."""
    ts = np.linspace(0, spread(rng, 3, 500), 21)
    bias = spread(rng, 0.3, 3) * SZ
    first = (spread(rng, 0.01, 1) * SX - bias) / 2
    start = np.linalg.eigh(first)[1][:, 0] + 0j if rng.random() < 0.5 else ket(rng, 2)
    H = [first, [bias, Partial(_ramp, np.array(ts[-1]))]]
    return Model(H, [nm.Coupling(tilted(rng), mode(rng, 0.3))], start, ts, (8, 11))


def _weaker(family):
    """With a bath for which the expansion mostly holds, so that the drive decides."""

    def drawn(rng):
        model = family(rng)
        coupling = nm.Coupling(model.couplings[0].Q, mode(rng, 0.3))
        return model._replace(couplings=[coupling], depths=(8, 11))

    return drawn


FAMILIES = {
    "A sweep through a crossing": swept_qubit,
    "A periodic drive": _weaker(base.driven_qubit),
    "Random pulses": _weaker(base.pulsed_qubit),
}


def study(seeds=SEEDS, families=tuple(FAMILIES)):
    runs = []
    for family in families:
        for seed in seeds:
            model = FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]))
            if (exact := base.exact_states(model)) is None:
                continue
            for name in base.MARKOV:
                states, doubts = base.solved(model, base.method_of(name, model))
                runs.append(Run(family, seed, name, base.distance(states, exact), bool(doubts)))
    return runs


def table(runs):
    groups = {name: [run for run in runs if run.family == name] for name in FAMILIES}
    groups |= {f"`{name}`": [run for run in runs if run.method == name] for name in base.MARKOV}
    lines = ["| Runs | Error over 0.1 | 0.01 to 0.1 | Under 0.01 |", "|---|---:|---:|---:|"]
    for name, group in (groups | {"**All**": runs}).items():
        cells = (f"{warned} of {count}" for warned, count in base.counts(group))
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(study()))
