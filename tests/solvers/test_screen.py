"""The screen for an equation's own error: it warns of large errors, and not of small ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import screen_study
from screen_study import LOWER, ONE, SX, SY, SZ

import nmjax as nm
from nmjax.accuracy.screen.verdict import equation_doubts
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import make_problem

TS = np.linspace(0, 20, 21)
PLUS = np.array([1, 1]) / 2**0.5
POOR = nm.Status.POOR_EQUATION


def caught(call):
    with warnings.catch_warnings(record=True, action="always") as found:
        result = call()
    return result, [str(x.message) for x in found if "equation of" in str(x.message)]


def doubts(H, couplings, rho0, ts, method):
    """The screen alone, which compiles nothing."""
    goal = Goal.STEADY_STATE if ts is None else Goal.EVOLUTION
    return equation_doubts(method, Job(method, make_problem(H, couplings, rho0), ts, goal))


def estimate(*model):
    return doubts(*model)[-1].size


def cause(*model):
    return next((doubt.message for doubt in doubts(*model) if doubt.is_raised), None)


def mode(strength):
    return nm.ExponentSum(strength * jnp.array([1.0, 0.2]), [0.2 + 0.8j, 0.2 - 0.8j])


def test_quasi_static_noise_is_doubted_when_redfield_is_wrong():
    x, weights = np.polynomial.hermite_e.hermegauss(200)
    for spread, is_wrong in ((0.5, True), (0.02, False)):
        squared = 1 + (spread * x) ** 2
        exact = (1 - (1 - np.cos(np.outer(TS, squared**0.5))) / squared) @ weights / weights.sum()
        noise = [nm.Coupling(SZ / 2, nm.ExponentSum([spread**2, 0], [0, 1]))]
        result, said = caught(lambda noise=noise: nm.solve(SX / 2, noise, [1, 0], TS))
        error = abs(result.expect(SZ) - exact).max()
        assert error > 0.2 if is_wrong else error < 0.01
        assert bool(said) == is_wrong and (result.status == POOR) == is_wrong
        assert all("Exact(tol=" in message for message in said)


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant(), nm.TCL(4)], ids=repr)
@pytest.mark.parametrize("H", [0 * SZ, SZ, SX + SY])
def test_pure_dephasing_is_not_doubted_however_strong(method, H):
    Q = H if H.any() else SX
    for bath in (mode(5.0), nm.ExponentSum([3.0], [0]), nm.Ohmic(T=1, alpha=2.0, wc=1, s=0.5)):
        assert estimate(H, [nm.Coupling(Q, bath)], [0.6, 0.8], TS, method) < 1e-3
    pulsed = [H, [Q, nm.PiecewiseConstant([1.0, -2.0, 0.5], 20.0)]]
    assert estimate(pulsed, [nm.Coupling(Q, mode(5.0))], [0.6, 0.8], TS, method) < 1e-3


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant(), nm.TCL(4)], ids=repr)
def test_the_example_of_the_readme_is_not_doubted(method):
    couplings = [nm.Coupling(SZ, nm.Ohmic(T=0.5, alpha=0.157, wc=1.0, s=1.5))]
    assert cause((SZ + SX) / 2, couplings, [1, 0], np.linspace(0, 100, 1000), method) is None


def test_each_approximation_is_named_with_its_remedy():
    slow = [nm.Coupling(SZ, nm.DrudeLorentz(T=1.0, lam=0.02, gamma=0.1))]
    assert "Markov" in cause(SZ, slow, PLUS, TS, nm.BlochRedfield())
    assert cause(SZ, slow, PLUS, TS, nm.Redfield()) is None

    fast = nm.ExponentSum([1.0], [20.0])
    nearly_equal = 0.01 * SZ, [nm.Coupling(SX, fast)], PLUS, TS
    assert "secular" in cause(*nearly_equal, nm.GlobalGKLS())
    assert "nm.Redfield()" in cause(*nearly_equal, nm.GlobalGKLS())
    assert cause(*nearly_equal, nm.BlochRedfield()) is None

    apart = (np.kron(SZ, ONE) + np.kron(ONE, SZ)) / 2
    cold = [nm.Coupling(np.kron(SX, ONE), nm.Ohmic(T=0.2, alpha=1e-3, wc=5.0))]
    for hopping, is_wrong in ((1.0, True), (0.01, False)):
        H = apart + hopping * np.kron(SX, SX)
        found = cause(H, cold, None, None, nm.LocalGKLS(apart))
        assert "local" in found if is_wrong else found is None


def test_a_short_run_has_not_yet_gone_wrong():
    model = SZ / 2, [nm.Coupling(SX, mode(0.1))], [1, 0]
    assert cause(*model, TS, nm.Redfield()) and not cause(*model, TS / 40, nm.Redfield())


@pytest.mark.parametrize("unit", [1e-9, 1e15])
def test_the_estimate_has_no_unit(unit):
    def in_units(u, ts):
        couplings = [
            nm.Coupling(SX + SZ, nm.Underdamped(T=0.5 * u, lam=0.2 * u**1.5, gamma=0.3 * u, w0=u)),
            nm.Lindblad(0.1 * u**0.5 * LOWER),
        ]
        ts = None if ts is None else ts / u
        return estimate(u * (SZ / 2 + 7 * ONE), couplings, [0.6, 0.8], ts, nm.GlobalGKLS())

    for ts in (TS, None):
        assert in_units(unit, ts) == pytest.approx(in_units(1.0, ts), rel=1e-3)


def test_levels_that_stay_empty_do_not_count():
    def of_ladder(size):
        n = np.arange(size)
        lower = np.diag(n[1:] ** 0.5, 1)
        couplings = [nm.Coupling(lower + lower.T, nm.Ohmic(T=0.2, alpha=0.02, wc=3.0))]
        ket = np.r_[0.6, 0.8, np.zeros(size - 2)]
        return estimate(np.diag(n + 0.01 * n**2), couplings, ket, TS, nm.GlobalGKLS())

    assert of_ladder(80) == pytest.approx(of_ladder(6), rel=0.2)


def test_forms_of_one_model_get_one_estimate():
    env = nm.Underdamped(T=0.5, lam=0.3, gamma=0.5, w0=1.2)
    t = np.linspace(0, 60, 1201)
    forms = [
        [nm.Coupling(SX, nm.fit(env, method="pade", terms=8, t_max=20))],
        [nm.Coupling(SX, nm.TabulatedCorrelation(t, env.correlation(t)))],
        [nm.Coupling(SX / 2**0.5, env + env)],
        [nm.CorrelatedCoupling([SX / 2, SX / 2], env, np.ones((2, 2)))],
    ]
    expected = estimate(SZ / 2, [nm.Coupling(SX, env)], [1, 0], TS, nm.BlochRedfield())
    for couplings in forms:
        found = estimate(SZ / 2, couplings, [1, 0], TS, nm.BlochRedfield())
        assert found == pytest.approx(expected, rel=0.4)


def test_a_coupling_that_is_switched_on_counts():
    def switched(height):
        Q = [[SX, nm.PiecewiseConstant([0.0, height], 20.0)]]
        return cause(SZ / 2, [nm.Coupling(Q, mode(0.1))], [1, 0], TS, nm.Redfield())

    assert switched(2.0) and not switched(0.05)


def test_a_batch_is_judged_member_by_member():
    strengths = np.geomspace(1e-4, 0.3, 1500).reshape(3, 500)
    Qs = strengths[..., None, None] ** 0.5 * SX
    together = estimate(SZ / 2, [nm.Coupling(Qs, mode(1.0))], [1, 0], TS, nm.Cumulant())
    for index in ((0, 0), (1, 250), (2, 499)):
        alone = estimate(SZ / 2, [nm.Coupling(Qs[index], mode(1.0))], [1, 0], TS, nm.Cumulant())
        assert together[index] == pytest.approx(alone)


def test_a_traced_model_gets_the_estimate_of_a_concrete_one():
    def size(x):
        H = [x * SZ / 2, [SX, nm.PiecewiseConstant(x * jnp.array([0.2, -0.1]), 20.0)]]
        env = nm.Ohmic(T=x, alpha=0.05, wc=2.0)
        return estimate(H, [nm.Coupling(x * SX, env)], [1, 0], TS, nm.LocalGKLS(SZ / 2))

    assert jax.jit(size)(0.9) == pytest.approx(size(0.9), rel=0.1)


def test_the_doubt_reaches_the_status_under_jit_and_leaves_gradients_alone():
    def run(strength):
        result = nm.solve(SZ / 2, [nm.Coupling(SX, mode(strength))], [1, 0], TS, nm.BlochRedfield())
        return result.expect(SZ)[3], result.status

    strengths = jnp.array([1e-4, 0.05 - 1e-6, 0.05, 0.05 + 1e-6])
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))(strengths)
    assert status.tolist() == [nm.Status.OK, POOR, POOR, POOR]
    assert np.isclose(slopes[2], (values[3] - values[1]) / 2e-6, rtol=1e-5)


def test_the_solvers_with_no_states_doubt_too():
    def lead(gamma, mu):
        return nm.LeadCoupling(LOWER, nm.LorentzianLead(T=0.05, mu=mu, gamma=gamma, W=10.0))

    method = nm.BlochRedfield()
    for size, is_wrong in ((1.0, True), (1e-3, False)):
        model = SZ / 2, [nm.Coupling(SX + SZ, mode(0.1 * size))]
        dot = 0.1 * LOWER.T @ LOWER, [lead(0.5 * size, 0.2), lead(0.5 * size, -0.2)]
        calls = [
            lambda model=model: nm.dynamical_map(*model, TS, method),
            lambda model=model: nm.spectrum(*model, [0.9, 1.0], SX, SX, method),
            lambda dot=dot: nm.counting_statistics(*dot, method, quantity="particles"),
        ]
        assert [len(caught(call)[1]) for call in calls] == [is_wrong] * len(calls)


def test_compare_warns_only_of_its_reference():
    model = SZ / 2, [nm.Coupling(SX, mode(0.1))], [1, 0], TS
    comparison, said = caught(lambda: nm.compare(*model, [nm.BlochRedfield(), nm.Redfield()]))
    assert len(said) == 1 and "of Redfield" in said[0]
    assert comparison.results["BlochRedfield"].status != nm.Status.OK


def test_exact_methods_and_those_of_the_user_are_not_screened():
    class Own(nm.Method):
        pass

    for method in (Own(), nm.HEOM(3)):
        assert not doubts(SZ / 2, [nm.Coupling(SX, mode(1.0))], [1, 0], TS, method)


def require_useful(runs):
    (warned, wrong), _, (false_alarms, right) = screen_study.counts(runs)
    assert wrong >= 10 and warned >= 0.9 * wrong
    assert right >= 10 and false_alarms <= 0.05 * right


def test_a_sample_of_the_study():
    require_useful(screen_study.study(families=["Three random levels"]))


@pytest.mark.long
def test_the_whole_study():
    runs = screen_study.study()
    assert len({(run.family, run.seed) for run in runs}) >= 200
    require_useful(runs)


@pytest.mark.slow
def test_a_bare_array_warns_under_jit_and_in_its_gradient():
    def entry(strength):
        noise = [nm.Coupling(SZ / 2, nm.ExponentSum(strength[None], [0.05]))]
        return nm.dynamical_map(SX / 2, noise, [20.0])[0, 0, 0].real

    slope = jax.jit(jax.grad(entry))
    with warnings.catch_warnings(action="error"):
        slope(jnp.array(1e-4)).block_until_ready()
    with pytest.warns(nm.AccuracyWarning, match="The equation of Redfield"):
        slope(jnp.array(0.25)).block_until_ready()
