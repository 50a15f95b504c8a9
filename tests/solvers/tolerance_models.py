"""Seeded models with exact answers, for the methods with a tolerance.

For a table of more seeds: python tolerance_models.py ProcessTensor 0 20 dephasing damped_mode
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import qutip
from exact_models import decoherence, log_uniform, random_environment
from models import PLUS, SX, SY, SZ, UP, distance
from scipy.integrate import quad

import nmjax as nm


class Trial(NamedTuple):
    """The true error of a result, and whether that came with a warning."""

    error: float
    estimate: float
    tol: float
    has_warned: bool


METHOD = nm.HEOM


def to(tol):
    return METHOD(tol=tol, progress=False)


def judged(solve, error, tol):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve(to(tol))
    has_warned = any(x.category is nm.AccuracyWarning for x in caught)
    assert has_warned == (result.status != nm.Status.OK)
    return Trial(float(error(result)), result.error_estimate, tol, has_warned)


def relative(found, exact):
    return abs(np.asarray(found) / exact - 1).max()


def _dephasing(seed, parts):
    rng = np.random.default_rng(seed)
    unit, end = log_uniform(rng, 1e-3, 1e9), log_uniform(rng, 1, 30)
    tol = log_uniform(rng, 1e-4, 1e-2)
    T = 0.0 if seed % 4 == 0 else log_uniform(rng, 0.1, 5)
    env, J, _ = random_environment(rng, unit, T)
    middle = end * log_uniform(rng, 0.03, 0.7) if parts == 2 else 0.0
    ts = np.linspace(middle, end, 17)[1:]
    exponents = np.array([decoherence(J, T, t) for t in ts])
    strength = log_uniform(rng, 0.2, 3) / (4 * exponents.max())
    model, start = (0 * SZ, [nm.Coupling(strength**0.5 * SZ, env)]), PLUS
    if parts == 2:
        first = to(tol / rng.choice([1, 3, 10]))
        start = nm.solve(*model, PLUS, [middle / unit], first, store_final=True).final
    return judged(
        lambda method: nm.solve(*model, start, ts / unit, method),
        lambda result: distance(result.states[:, 0, 1], np.exp(-4 * strength * exponents) / 2),
        tol,
    )


def dephasing(seed):
    """An environment that only dephases, against the quadrature of g(t)."""
    return _dephasing(seed, parts=1)


def continued_dephasing(seed):
    return _dephasing(seed, parts=2)


def dephasing_sites(seed):
    """Sites with a slow bath each and no hopping. A coherence decays by the g(t) of two baths."""
    rng = np.random.default_rng(seed)
    sites, unit = rng.integers(5, 7), log_uniform(rng, 1e-3, 1e9)
    T, tol = log_uniform(rng, 3, 10), log_uniform(rng, 1e-2, 3e-2)
    ts = np.linspace(0, log_uniform(rng, 2, 6), 17)[1:]
    exponents = np.array([decoherence(lambda w: 2 * w / (1 + w * w), T, t) for t in ts])
    strength = log_uniform(rng, 4, 20) / (2 * exponents.max())
    env = nm.DrudeLorentz(T * unit, strength * unit, unit)
    couplings = [nm.Coupling(np.diag(row), env) for row in np.eye(sites)]
    start = np.pad(np.full((2, 2), 0.5), (0, sites - 2))
    return judged(
        lambda method: nm.solve(np.zeros_like(start), couplings, start, ts / unit, method),
        lambda result: distance(result.states[:, 0, 1], np.exp(-2 * strength * exponents) / 2),
        tol,
    )


class Mode(NamedTuple):
    """A damped mode with n thermal quanta, which is exactly a bath of one or two exponentials."""

    Q: np.ndarray
    g: float
    kappa: float
    w: float
    n: float = 0.0

    def coupling(self):
        c = self.g**2 * np.array([1 + self.n, self.n])
        nu = self.kappa / 2 + 1j * self.w * np.array([1, -1])
        return nm.Coupling(self.Q, nm.ExponentSum(c[c > 0], nu[c > 0]))


def with_modes(H, modes, levels):
    """The system and its modes in QuTiP: H, and two jumps for each mode."""
    rest = [qutip.qeye(levels)] * len(modes)
    whole, jumps = qutip.tensor(qutip.Qobj(H), *rest), []
    for k, (Q, g, kappa, w, n) in enumerate(modes):
        a = qutip.tensor(qutip.qeye(len(H)), *rest[:k], qutip.destroy(levels), *rest[k + 1 :])
        Q = qutip.tensor(qutip.Qobj(Q), *rest)
        whole += w * a.dag() * a + g * Q * (a + a.dag())
        jumps += [(kappa * (1 + n)) ** 0.5 * a, (kappa * n) ** 0.5 * a.dag()]
    return whole, jumps


def steady_currents(H, modes, levels):
    """What each of two modes' baths loses, and what the system gains from it."""
    whole, jumps = with_modes(H, modes, levels)
    x = qutip.create(levels) + qutip.destroy(levels)
    others = [x, qutip.qeye(levels)], [qutip.qeye(levels), x]
    gains = [
        qutip.tensor(qutip.Qobj(1j * g * (Q @ H - H @ Q)), *rest)
        for (Q, g, *_), rest in zip(modes, others, strict=True)
    ]
    # A limit on the quanta of both modes together is as good, and far cheaper.
    kept = np.tile(np.add.outer(range(levels), range(levels)).ravel() < levels, len(H))

    def cut(operators):
        return [qutip.Qobj(x.full()[np.ix_(kept, kept)]).to("csr") for x in operators]

    (whole,), jumps = cut([whole]), cut(jumps)
    state = qutip.steadystate(whole, jumps)
    # A mode holds a constant energy, so its bath loses what its jumps bring to the whole.
    brought = [L.dag() * whole * L - (L.dag() * L * whole + whole * L.dag() * L) / 2 for L in jumps]
    lost = np.reshape(qutip.expect(brought, state), (2, 2)).sum(axis=1)
    return np.real([lost, qutip.expect(cut(gains), state)])


def _damped_mode(seed, start):
    rng = np.random.default_rng(seed)
    mode = Mode(SZ, *(log_uniform(rng, *x) for x in ((0.1, 0.6), (0.1, 2), (0.7, 2))))
    H, ts, tol = (SZ + SX) / 2, np.linspace(0, 15, 16), log_uniform(rng, 1e-5, 1e-2)
    couplings, options = [mode.coupling()], {"atol": 1e-11, "rtol": 1e-9}
    ours, theirs, first = UP, qutip.basis([2, 20], [0, 0]), to(tol / rng.choice([1, 3, 10]))
    whole, jumps = with_modes(H, [mode], 20)
    if start == "final":
        middle = log_uniform(rng, 0.1, 10)
        ours = nm.solve(H, couplings, UP, [middle], first, store_final=True).final
        theirs = qutip.mesolve(whole, theirs, [0, middle], jumps, options=options).states[-1]
        ts = ts + middle
    if start == "steady":
        ours = nm.steady_state(H, couplings, first)
        theirs = qutip.steadystate(whole, jumps)
        H = rng.normal() * SX + rng.normal() * SZ
        whole, jumps = with_modes(H, [mode], 20)
    states = qutip.mesolve(whole, theirs, ts, jumps, options=options).states
    return judged(
        lambda method: nm.solve(H, couplings, ours, ts, method),
        lambda result: distance(result.states, [state.ptrace(0).full() for state in states]),
        tol,
    )


def damped_mode(seed):
    """A qubit and a mode, against QuTiP's evolution of the two together."""
    return _damped_mode(seed, start="fresh")


def continued_mode(seed):
    return _damped_mode(seed, start="final")


def quenched_mode(seed):
    return _damped_mode(seed, start="steady")


def quenched_environment(seed):
    """A qubit relaxes after a quench, so weakly coupled that the golden rule holds to 1e-3."""
    rng = np.random.default_rng(seed)
    T, tol = log_uniform(rng, 0.3, 3), log_uniform(rng, 1e-2, 3e-2)
    env, J, _ = random_environment(rng, 1.0, T)
    before = log_uniform(rng, 0.5, 2)
    after = before * log_uniform(rng, 0.3, 4)
    strength = 1e-3 * min(before, after) / max(J(before), J(after), J(1.0)) / (1 + 2 * T)
    couplings = [nm.Coupling(strength**0.5 * SX, env)]
    steady = nm.steady_state(before * SZ / 2, couplings, to(tol / rng.choice([1, 3, 10])))
    rate = 2 * strength * J(after) / np.tanh(after / (2 * T))
    ts = np.linspace(0, 1, 17)[1:] * min(2 / rate, 1e3)
    first, last = 1 / (1 + np.exp(np.array([before, after]) / T))
    exact = last + (first - last) * np.exp(-rate * ts)
    return judged(
        lambda method: nm.solve(after * SZ / 2, couplings, steady, ts, method),
        lambda result: distance(result.states[:, 0, 0], exact),
        tol,
    )


def current_between_modes(seed):
    """A qubit between two modes, through operators that do not commute, against QuTiP."""
    rng = np.random.default_rng(seed)
    ranges = (0.1, 0.35), (0.5, 2), (0.7, 2), (0.01, 0.1)
    modes = [Mode(Q, *(log_uniform(rng, *x) for x in ranges)) for Q in (SX, 0.6 * SY + 0.8 * SZ)]
    exact, _ = steady_currents(SZ / 2, modes, 8)
    return judged(
        lambda method: nm.steady_state(SZ / 2, [x.coupling() for x in modes], method),
        lambda steady: relative(steady.bath_heat_currents, exact),
        log_uniform(rng, 1e-3, 3e-2),
    )


def current_between_environments(seed):
    """A qubit between two environments, so weakly coupled that the golden rule is exact."""
    rng = np.random.default_rng(seed)
    unit, hot = log_uniform(rng, 1e-3, 1e9), log_uniform(rng, 0.3, 3)
    temperatures = np.array([hot, hot * (1 - log_uniform(rng, 0.03, 0.7))])
    gap, rates = log_uniform(rng, 0.3, 2), [log_uniform(rng, 1e-6, 1e-5) for _ in range(2)]
    couplings = []
    for T, rate in zip(temperatures, rates, strict=True):
        env, J, _ = random_environment(rng, unit, T)
        couplings.append(nm.Coupling((rate / (2 * J(gap))) ** 0.5 * SX, env))
    n = 1 / np.expm1(gap / temperatures)
    exact = gap * unit**2 * np.prod(rates) * (n[0] - n[1]) / (rates @ (1 + 2 * n))
    return judged(
        lambda method: nm.steady_state(gap * unit * SZ / 2, couplings, method),
        lambda steady: relative(steady.bath_heat_currents, np.array([exact, -exact])),
        log_uniform(rng, 1e-3, 3e-2),
    )


def current_between_leads(seed):
    """One level between two leads at any coupling, against the formula of Landauer."""
    rng = np.random.default_rng(seed)
    level, gamma, W = rng.normal(), log_uniform(rng, 0.02, 1), log_uniform(rng, 1, 5)
    T, mu = np.array([log_uniform(rng, 0.3, 1.5) for _ in range(2)]), rng.normal(size=2) / 2
    leads = [nm.LorentzianLead(T[k], mu[k], gamma, W, 0.0) for k in range(2)]
    lower = np.array([[0, 1], [0, 0]])
    couplings = [nm.LeadCoupling(lower, lead, lower.T @ lower) for lead in leads]

    def flow(w, power):
        width = gamma * W**2 / (w * w + W**2)
        transmission = width**2 / abs(w - level - gamma * W / (w + 1j * W)) ** 2
        bias = np.diff(np.tanh((w - mu) / (2 * T)))[0] / 2
        return w**power * transmission * bias / (2 * np.pi)

    particles, energy = (quad(flow, -60, 60, (k,), points=[level], limit=500)[0] for k in (0, 1))
    exact = np.array([particles, energy - mu[0] * particles])
    return judged(
        lambda method: nm.steady_state(level * lower.T @ lower, couplings, method),
        lambda steady: relative([steady.particle_currents[0], steady.bath_heat_currents[0]], exact),
        log_uniform(rng, 1e-3, 3e-2),
    )


if __name__ == "__main__":
    method, first, last, *names = sys.argv[1:]
    METHOD = getattr(nm, method)
    for name in names:
        for seed in range(int(first), int(last)):
            error, estimate, tol, has_warned = globals()[name](seed)
            marks = " warned" * has_warned + " UNDERESTIMATED" * (error > estimate)
            print(f"{name} {seed}: {error:.1e} <= {estimate:.1e} <= {tol:.1e}{marks}", flush=True)
