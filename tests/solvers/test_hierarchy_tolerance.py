"""HEOM(tol=): the error is within the tolerance, and the estimate is never below the error."""

import sys

import jax
import numpy as np
import pytest
import qutip
from exact_models import decoherence, log_uniform, random_environment
from hierarchy_jobs import job
from models import PLUS, SX, SZ, UP, central_difference, distance

import nmjax as nm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")]


def to(tol):
    return nm.HEOM(tol=tol, progress=False)


def test_a_tutorial_job_and_its_reuse():
    model = job("underdamped_qubit")
    result = nm.solve(model.H, model.exact, model.rho0, model.ts, to(1e-3))
    error = distance(result.states[::20], model.converged["states"])
    assert error <= result.error_estimate + model.converged["uncertainty"] <= 1e-3
    couplings = [nm.Coupling(model.exact[0].Q, result.baths[0])]
    again = nm.solve(model.H, couplings, model.rho0, model.ts, nm.HEOM(result.depth))
    assert distance(again.states, result.states) < 1e-5
    assert "error_estimate" in repr(result) and result.method == "HEOM(tol=0.001)"


def dephasing(seed):
    rng = np.random.default_rng(seed)
    unit, end, tol = (
        log_uniform(rng, 1e-3, 1e9),
        log_uniform(rng, 1, 30),
        log_uniform(rng, 1e-4, 1e-2),
    )
    T = 0.0 if seed % 4 == 0 else log_uniform(rng, 0.1, 5)
    env, J, _ = random_environment(rng, unit, T)
    ts = np.linspace(0, end, 17)[1:]
    exponents = np.array([decoherence(J, T, t) for t in ts])
    strength = log_uniform(rng, 0.2, 3) / (4 * exponents.max())
    result = nm.solve(0 * SZ, [nm.Coupling(strength**0.5 * SZ, env)], PLUS, ts / unit, to(tol))
    return distance(result.states[:, 0, 1], np.exp(-4 * strength * exponents) / 2), result, tol


def damped_mode(seed):
    rng = np.random.default_rng(seed)
    g, kappa, w = (log_uniform(rng, *x) for x in ((0.1, 0.6), (0.1, 2), (0.7, 2)))
    H, ts, tol = (SZ + SX) / 2, np.linspace(0, 15, 16), log_uniform(rng, 1e-5, 1e-2)
    result = nm.solve(
        H, [nm.Coupling(SZ, nm.ExponentSum([g**2], [kappa / 2 + 1j * w]))], UP, ts, to(tol)
    )
    a = qutip.qeye(2) & qutip.destroy(20)
    whole = (qutip.Qobj(H) & qutip.qeye(20)) + w * a.dag() * a
    whole += g * (qutip.sigmaz() & qutip.qeye(20)) * (a + a.dag())
    start, options = qutip.basis([2, 20], [0, 0]), {"atol": 1e-11, "rtol": 1e-9}
    states = qutip.mesolve(whole, start, ts, [kappa**0.5 * a], options=options).states
    return distance(result.states, [state.ptrace(0).full() for state in states]), result, tol


@pytest.mark.parametrize(("case", "seeds"), [(dephasing, [0]), (damped_mode, range(8))])
def test_the_estimate_is_never_below_the_error(case, seeds):
    """Run this file for more seeds."""
    for error, result, tol in map(case, seeds):
        assert error <= result.error_estimate <= tol


def test_the_steady_heat_current_and_its_slope_in_the_temperature():
    model = job("two_qubit_heat")
    found = nm.steady_state(model.H, model.exact, to(1e-3))
    assert abs(found.heat_currents[0] / 1.2109e-4 - 1) < 1e-3
    assert distance(found.bath_heat_currents, found.heat_currents) < 1e-3 * 1.2e-4

    def current(x):
        hot = nm.project(nm.DrudeLorentz(x[0], 0.05, 2.0), found.baths[0])
        couplings = [
            nm.Coupling(c.Q, b) for c, b in zip(model.exact, (hot, found.baths[1]), strict=True)
        ]
        return nm.steady_state(model.H, couplings, nm.HEOM(found.depth)).heat_currents[0]

    both, x = jax.jit(jax.value_and_grad(current)), np.array([2.02])
    assert abs(both(x)[1] / central_difference(lambda x: both(x)[0], x, 0.01) - 1) < 1e-4
    # The response is nearly linear in the difference of the inverse temperatures.
    assert abs(both(x)[1] / (1.2109e-4 / 0.04 * 1.98 / 2.02) - 1) < 5e-3


def test_a_quench_from_equilibrium_with_the_bath():
    couplings = [nm.Coupling(SZ, nm.ExponentSum([0.1 - 0.01j], [0.5]))]
    steady = nm.steady_state(SX + SZ, couplings, to(1e-4))
    result = nm.solve(SX, couplings, steady, [3.0], to(1e-4), e_ops=[SZ])
    long_ago = [SX, [SZ, nm.PiecewiseConstant([1.0], times=[-1500.0, 0.0])]]
    expected = nm.solve(long_ago, couplings, UP, [3.0], nm.HEOM(12), t0=-1500.0).expect(SZ)
    assert (
        result.states is None
        and distance(result.expect(SZ), expected) < 2 * result.error_estimate < 2e-4
    )


def test_it_says_what_it_reached_when_memory_runs_out(monkeypatch, capsys):
    monkeypatch.setattr(nm.methods.heom.depths, "_SHARED_SIZE", 0)
    monkeypatch.setattr(nm.runtime.memory, "MARGIN", 0)
    monkeypatch.setattr(nm.solvers.tolerance, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("NMJAX_MEMORY_GIB", "3e-5")
    couplings = [nm.Coupling(SZ, nm.ExponentSum([0.5], [0.3]))]
    with pytest.warns(nm.AccuracyWarning, match="reached an error of about .* GiB"):
        result = nm.solve(SX, couplings, UP, np.arange(16.0), nm.HEOM(tol=1e-6))
    assert result.status == nm.Status.NOT_CONVERGED and result.error_estimate > 1e-6
    assert "ADOs" in capsys.readouterr().err


def test_bad_uses_are_named():
    for options in ({}, {"depth": 3, "tol": 1e-3}, {"tol": 0}, {"tol": "tight"}):
        with pytest.raises((TypeError, ValueError), match="`tol`"):
            nm.HEOM(**options)
    with pytest.raises(TypeError, match=r"found\.chosen"):
        jax.jit(lambda H: nm.solve(H, job("drude_qubit").exact, UP, [1.0], to(1e-3)))(SX)


if __name__ == "__main__":
    for case in (dephasing, damped_mode):
        for seed in range(*map(int, sys.argv[1:])):
            error, result, tol = case(seed)
            print(
                f"{case.__name__} {seed}: {error:.1e} <= {result.error_estimate:.1e} <= {tol:.1e}",
                flush=True,
            )
