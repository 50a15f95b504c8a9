"""Random baths and models with exact answers. Run this file for the counts over more seeds."""

import sys
import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
from scipy.integrate import quad

import nmjax as nm

SX, SZ, LOWER = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), np.array([[0, 0], [1.0, 0]])
SHARES = np.array([0.01, 0.1, 0.4, 1.0])


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_environment(rng, unit, T):
    """A bath whose memory time is about 1/unit, and its J(ω) for unit = 1."""
    kind = rng.choice(["ohmic", "ohmic", "drude", "underdamped"])
    if kind == "ohmic":
        s = float(rng.choice([0.5, 1.0, 1.5, 3.0]))
        return nm.Ohmic(T * unit, 1.0, unit, s), lambda w: w**s * np.exp(-w), f"s={s}"
    if kind == "drude":
        return nm.DrudeLorentz(T * unit, unit, unit), lambda w: 2 * w / (1 + w * w), kind
    w0 = log_uniform(rng, 0.7, 10)
    env = nm.Underdamped(T * unit, w0 * unit**1.5, unit, w0 * unit)
    return env, lambda w: w0**2 * w / ((w0**2 - w * w) ** 2 + w * w), kind


def integral(f, edges, **options):
    pieces = zip(edges[:-1], edges[1:], strict=True)
    return sum(
        quad(f, a, b, epsabs=0, epsrel=1e-10, full_output=1, **options)[0] for a, b in pieces
    )


def decoherence(J, T, t):
    """Re g(t) = (1/π) ∫ J coth(ω/2T) (1 − cos ωt)/ω² dω."""

    def weight(w):
        return J(w) / (np.tanh(w / (2 * T)) if T else 1) / (np.pi * w * w)

    slow = integral(lambda u: 4 * u * weight(u * u) * np.sin(u * u * t / 2) ** 2, [0, t**-0.5])
    edges = np.geomspace(1 / t, 1e6, 50)
    return slow + integral(weight, edges) - integral(weight, edges, weight="cos", wvar=t)


def dephasing(rng, unit, env, J, T, end):
    exponents = np.array([decoherence(J, T, share * end) for share in SHARES])
    strength = log_uniform(rng, 0.05, 20) / (4 * exponents[-1])
    method = [nm.Redfield(), nm.Cumulant()][rng.integers(2)]

    def error(bath):
        couplings = [nm.Coupling(strength**0.5 * SZ, bath)]
        result = nm.solve(0 * SZ, couplings, np.full((2, 2), 0.5), SHARES * end / unit, method)
        return abs(result.states[:, 0, 1] - np.exp(-4 * strength * exponents) / 2).max()

    return error


def gibbs(rng, unit, env, J, T, end):
    gap, size = log_uniform(rng, 0.03, 20), log_uniform(rng, 1e-3, 0.1)

    def error(bath):
        steady = nm.steady_state(gap * unit * SZ / 2, [nm.Coupling(size * SX, bath)])
        return abs(steady.state[0, 0] - ((1 - np.tanh(gap / (2 * T))) / 2 if T else 0))

    return error


def jaynes_cummings(rng, unit, env, J, T, end):
    """At T = 0 and second order, the excited population is exp(−∫ 2J sin²(δt/2)/(δ/2)² dω/2π)."""
    gap = log_uniform(rng, 0.1, 5)

    def exponent(t):
        def weight(w):
            return 2 * J(w) / (np.pi * (w - gap) ** 2)

        near = min(1 / t, gap / 2)
        middle = integral(
            lambda w: J(w) * (t * np.sinc((w - gap) * t / (2 * np.pi))) ** 2 / np.pi,
            [gap - near, gap, gap + near],
        )
        sides = gap - np.geomspace(gap, near, 20), gap + np.geomspace(near, 1e6, 50)
        waves = [(np.cos(gap * t), "cos"), (np.sin(gap * t), "sin")]
        return middle + sum(
            integral(weight, x) - sum(a * integral(weight, x, weight=f, wvar=t) for a, f in waves)
            for x in (np.maximum(side, 0) for side in sides)
        )

    exponents = np.array([exponent(share * end) for share in SHARES])
    strength = log_uniform(rng, 0.05, 20) / exponents[-1]

    def error(bath):
        couplings = [nm.RotatingWaveCoupling(strength**0.5 * LOWER, bath)]
        ts = SHARES * end / unit
        result = nm.solve(gap * unit * SZ / 2, couplings, [1, 0], ts, nm.Cumulant())
        return abs(result.states[:, 0, 0] - np.exp(-strength * exponents)).max()

    return error


def random_case(seed):
    rng, model = np.random.default_rng(seed), (dephasing, gibbs, jaynes_cummings)[seed % 3]
    unit, end = log_uniform(rng, 1e-6, 1e12), log_uniform(rng, 1, 1e5)
    T = 0.0 if model is jaynes_cummings or rng.random() < 0.25 else log_uniform(rng, 0.02, 20)
    # A steady state is fitted over the bath's decay, as a user would.
    end = max(end, 50) if model is gibbs else end
    env, J, kind = random_environment(rng, unit, T)
    label = f"{model.__name__} {kind} T={T:.2g} t={end:.0f}"
    return SimpleNamespace(
        env=env, t_max=end / unit, label=label, error=model(rng, unit, env, J, T, end)
    )


def default_fit(case):
    return nm.fit(case.env, t_max=case.t_max)


def judged(case, bath):
    """The error of the result, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return float(case.error(bath)), caught
        except nm.SolverError as failure:
            return np.inf, [warnings.WarningMessage(failure, UserWarning, "", 0)]


def counts(seeds):
    """How results came out, as (the kind of bath, whether right, whether warned of)."""
    found = Counter()
    for case in map(random_case, seeds):
        for kind, bath, tolerance in (("exact", case.env, 1e-5), ("fit", default_fit(case), 1e-3)):
            error, caught = judged(case, bath)
            found[
                kind, "right" if error <= tolerance else "wrong", "warned" if caught else "silent"
            ] += 1
    return found


if __name__ == "__main__":
    print(*sorted(counts(range(int(sys.argv[1]))).items()), sep="\n")
