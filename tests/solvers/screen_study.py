"""Seeded small models with exact answers, on which the screen for an equation's error is judged.

`python tests/solvers/screen_study.py` prints the table of docs/accuracy.md. The models of a family
have equal shapes, so each method compiles once for it.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import nmjax as nm

SX, SY, SZ = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
LOWER, ONE = np.array([[0, 0], [1, 0]]), np.eye(2)
# The screen's constants were chosen on seeds below 1,000.
SEEDS = [*range(1000, 1010), *range(1100, 1120)]
# A model is left out unless two depths of its hierarchy agree to this.
CONVERGED = 2e-3


class Model(NamedTuple):
    """`ts` is None for a steady state. The Markov methods get `environments`, if there are any."""

    H: object
    couplings: list
    ket: np.ndarray | None
    ts: np.ndarray | None
    depths: tuple[int, int]
    H_local: np.ndarray | None = None
    environments: list | None = None


class Run(NamedTuple):
    family: str
    seed: int
    method: str
    error: float
    has_warned: bool


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def times(rng):
    return np.linspace(0, spread(rng, 3, 200), 21)


def ket(rng, size):
    """A level or, twice as often, a superposition."""
    vector = rng.normal(size=size) + 1j * rng.normal(size=size)
    if rng.random() < 1 / 3:
        return np.eye(size, dtype=complex)[rng.integers(size)]
    return vector / np.linalg.norm(vector)


def tilted(rng):
    """σx, nearly σz, or anything between."""
    angle = rng.choice([np.pi / 2, spread(rng, 0.03, 0.5), rng.uniform(0, np.pi / 2)])
    return np.sin(angle) * SX + np.cos(angle) * SZ


def hermitian(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    matrix = matrix + matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def mode(rng, strongest=0.8):
    """A damped thermal mode: slow or fast, narrow or broad."""
    frequency, width = spread(rng, 0.1, 3), spread(rng, 0.02, 4)
    quanta = min(1 / np.expm1(frequency / spread(rng, 0.1, 2)), 2)
    variance = spread(rng, 0.03, strongest) ** 2 * max(width, 0.5)
    c = variance * np.array([quanta + 1, quanta]) / (2 * quanta + 1)
    return nm.ExponentSum(c, width + 1j * frequency * np.array([1, -1]))


def qubit_and_mode(rng):
    H = rng.choice([1.0, spread(rng, 0.01, 1)]) * SZ / 2
    return Model(H, [nm.Coupling(tilted(rng), mode(rng))], ket(rng, 2), times(rng), (16, 20))


def qubit_and_drude(rng):
    T = spread(rng, 0.5, 3)
    gamma = spread(rng, 0.03, min(4 * T, 4))
    env = nm.DrudeLorentz(T=T, lam=spread(rng, 1e-3, 0.3) / T, gamma=gamma)
    series = nm.fit(env, method="pade", terms=3, t_max=10).without_record()
    Q = tilted(rng)
    model = SZ / 2, [nm.Coupling(Q, series)], ket(rng, 2), times(rng), (10, 13)
    return Model(*model, environments=[nm.Coupling(Q, env)])


def qubit_and_ohmic(rng):
    """The model's bath is a fit of five terms, to a sub-Ohmic, Ohmic or super-Ohmic one."""
    s = rng.choice([0.5, 1.0, 3.0])
    env = nm.Ohmic(
        T=spread(rng, 0.1, 1.5), alpha=spread(rng, 1e-3, 0.2) / s, wc=spread(rng, 0.5, 3), s=s
    )
    bath = nm.fit(env, t_max=20, terms=5, method="esprit").without_record()
    ts = np.linspace(0, spread(rng, 3, 60), 21)
    return Model(SZ / 2, [nm.Coupling(tilted(rng), bath)], ket(rng, 2), ts, (3, 4))


def three_levels(rng):
    couplings = [nm.Coupling(hermitian(rng, 3), mode(rng))]
    return Model(hermitian(rng, 3) / 2, couplings, ket(rng, 3), times(rng), (16, 20))


def two_qubits(rng):
    first, second = (lambda x: np.kron(x, ONE)), (lambda x: np.kron(ONE, x))
    local = first(SZ) / 2 + rng.choice([1, rng.uniform(0.5, 1)]) * second(SZ) / 2
    hop = np.kron(LOWER, LOWER.T)
    H = local + spread(rng, 0.01, 0.5) * (hop + hop.T)
    couplings = [nm.Coupling(on(tilted(rng)), mode(rng, 0.35)) for on in (first, second)]
    return Model(H, couplings, ket(rng, 4), times(rng), (4, 6), H_local=local)


def _cosine(parameters, t):
    amplitude, frequency = jnp.asarray(parameters)
    return amplitude * jnp.cos(frequency * t)


def driven_qubit(rng):
    frequency = rng.choice([1.0, spread(rng, 0.1, 3)])
    drive = Partial(_cosine, np.array([spread(rng, 0.02, 1), frequency]))
    Q = SZ + 0.0 if rng.random() < 1 / 3 else tilted(rng)
    model = [SZ / 2, [SX, drive]], [nm.Coupling(Q, mode(rng))], ket(rng, 2), times(rng)
    return Model(*model, (16, 20), H_local=SZ / 2)


def pulsed_qubit(rng):
    """Random pulses on two axes, in the rotating frame."""
    ts, size = times(rng), spread(rng, 0.05, 1)
    x, y = (nm.PiecewiseConstant(size * rng.normal(size=6), ts[-1]) for _ in range(2))
    H = [rng.normal() * 0.2 * SZ, [SX / 2, x], [SY / 2, y]]
    return Model(H, [nm.Coupling(SZ, mode(rng, 0.5))], ket(rng, 2), ts, (16, 20))


def oscillator(rng):
    """Four levels that lose quanta to a cold mode, in the rotating-wave approximation."""
    n = np.arange(4.0)
    H = np.diag(n + rng.choice([0, spread(rng, 0.003, 0.3)]) * n * (n - 1) / 2)
    width = spread(rng, 0.03, 4)
    c = spread(rng, 0.015, 0.4) ** 2 * max(width, 0.5)
    bath = nm.ExponentSum([c], [width + 1j * rng.uniform(0.3, 1.7)])
    couplings = [nm.RotatingWaveCoupling(np.diag(n[1:] ** 0.5, 1), bath)]
    return Model(H, couplings, ket(rng, 4), times(rng), (6, 7))


def level_and_lead(rng):
    W = spread(rng, 0.5, 5)
    lead = nm.LorentzianLead(T=spread(rng, 0.1, 1), mu=0.0, gamma=spread(rng, 0.003, 1.5), W=W)
    fitted = nm.fit(lead, method="pade", terms=7, t_max=10)
    fitted = nm.LeadExponents(
        *(x.without_record() for x in (fitted.emission, fitted.absorption)), 0.0
    )
    H = rng.uniform(-1, 1) * LOWER.T @ LOWER
    model = H, [nm.LeadCoupling(LOWER, fitted)], ONE[rng.integers(2)] + 0j, times(rng), (2, 3)
    return Model(*model, environments=[nm.LeadCoupling(LOWER, lead)])


def steady(family):
    return lambda rng: family(rng)._replace(ket=None, ts=None)


WITH_MEMORY = "Redfield", "Cumulant", "TCL4"
MARKOV = "BlochRedfield", "GlobalGKLS"
FAMILIES: dict[str, tuple[Callable, tuple[str, ...]]] = {
    "A qubit and a mode": (qubit_and_mode, (*WITH_MEMORY, *MARKOV)),
    "A qubit, Drude bath": (qubit_and_drude, (*WITH_MEMORY, *MARKOV)),
    "Three random levels": (three_levels, (*WITH_MEMORY, *MARKOV)),
    "A qubit, periodic drive": (driven_qubit, (*WITH_MEMORY, "LocalGKLS")),
    "A qubit, random pulses": (pulsed_qubit, WITH_MEMORY),
    "An oscillator, rotating wave": (oscillator, (*WITH_MEMORY, *MARKOV)),
    "A level and a lead": (level_and_lead, ("Redfield", "Cumulant", *MARKOV)),
    "Steady state of three levels": (steady(three_levels), ("Redfield", "GlobalGKLS")),
    "Two qubits, two baths": (two_qubits, ("Redfield", "Cumulant", *MARKOV, "LocalGKLS")),
    "A qubit, power-law bath": (qubit_and_ohmic, WITH_MEMORY),
    "Steady state of two qubits": (steady(two_qubits), ("Redfield", "GlobalGKLS", "LocalGKLS")),
}


def model_of(family, seed):
    """The seeds of every other hundred get baths that are four times as strong."""
    model = FAMILIES[family][0](np.random.default_rng([list(FAMILIES).index(family), seed]))
    if seed // 100 % 2 == 0:
        return model
    environments = model.environments and list(map(_doubled, model.environments))
    return model._replace(couplings=list(map(_doubled, model.couplings)), environments=environments)


def _doubled(coupling):
    (operator,) = coupling.operators.values()
    baths = coupling.given_bath
    return type(coupling)(
        2 * np.asarray(operator), *(baths if isinstance(baths, tuple) else [baths])
    )


def method_of(name, model):
    if name == "LocalGKLS":
        return nm.LocalGKLS(model.H_local)
    return nm.TCL(4) if name == "TCL4" else getattr(nm, name)()


def solved(model, method):
    """The states, and the screen's warnings about them."""
    has_environments = model.environments is not None and method.memory_label is None
    couplings = model.environments if has_environments else model.couplings
    with warnings.catch_warnings(record=True, action="always") as caught:
        if model.ts is None:
            states = nm.steady_state(model.H, couplings, method).state
        else:
            states = nm.solve(model.H, couplings, model.ket, model.ts, method).states
    return np.asarray(states), [str(x.message) for x in caught if "equation of" in str(x.message)]


def distance(a, b):
    """The largest trace distance over the times."""
    return float(abs(np.linalg.eigvalsh(a - b)).sum(axis=-1).max() / 2)


def exact_states(model):
    """The states of a converged hierarchy, or None."""
    try:
        coarse, fine = (
            solved(model, nm.HEOM(depth, rtol=1e-5, atol=1e-5))[0] for depth in model.depths
        )
    except nm.SolverError:
        return None
    return fine if distance(coarse, fine) < CONVERGED else None


def study(seeds=SEEDS, families=tuple(FAMILIES)):
    runs = []
    for family in families:
        for seed in seeds:
            model = model_of(family, seed)
            if (exact := exact_states(model)) is None:
                continue
            for name in FAMILIES[family][1]:
                try:
                    states, doubts = solved(model, method_of(name, model))
                except nm.SolverError:
                    continue
                runs.append(Run(family, seed, name, distance(states, exact), bool(doubts)))
    return runs


def counts(runs):
    """For errors over 0.1, between, and under 0.01: how many runs warned, and of how many."""
    bands = (0.1, np.inf), (0.01, 0.1), (0, 0.01)
    groups = [[run.has_warned for run in runs if low <= run.error < high] for low, high in bands]
    return [(sum(group), len(group)) for group in groups]


def table(runs):
    groups = {name: [run for run in runs if run.family == name] for name in FAMILIES}
    methods = (*WITH_MEMORY, *MARKOV, "LocalGKLS")
    groups |= {f"`{name}`": [run for run in runs if run.method == name] for name in methods}
    lines = ["| Runs | Error over 0.1 | 0.01 to 0.1 | Under 0.01 |", "|---|---:|---:|---:|"]
    for name, group in (groups | {"**All**": runs}).items():
        lines.append(f"| {name} | " + " | ".join(f"{k} of {n}" for k, n in counts(group)) + " |")
    return "\n".join([*lines, f"\n{len({run[:2] for run in runs})} models, {len(runs)} runs"])


if __name__ == "__main__":
    print(table(study()))
