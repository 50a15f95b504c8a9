"""What keeps a search quick on many sites, and what `chosen` says of steady currents."""

import jax
import numpy as np
import pytest
from hierarchy_jobs import job
from models import SX, SZ, UP, distance
from tolerance_models import to

import nmjax as nm
from nmjax.accuracy.joint_strength import joint_demand
from nmjax.methods.heom.depths import Depths
from nmjax.problem.job import Job
from nmjax.problem.problem import make_problem
from nmjax.runtime.planning import make_program
from nmjax.solvers import single_run

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")]

MODE = nm.ExponentSum([0.1 - 0.02j], [1.0])


@pytest.fixture
def programs(monkeypatch):
    """The number of ADOs in the program of each run."""
    sizes = []

    def noted(*arguments):
        program = make_program(*arguments)
        sizes.append(len(program.plan.method._prepared.tables.adjoint))
        return program

    monkeypatch.setattr(single_run, "make_program", noted)
    return sizes


def test_an_excitation_feels_one_bath_and_spins_feel_them_all():
    def strength(operators):
        couplings = [nm.Coupling(Q, nm.DrudeLorentz(1.0, 0.1, 1.0)) for Q in operators]
        problem = make_problem(np.diag(np.arange(4.0)), couplings)
        return joint_demand(Job(nm.HEOM(2), problem, np.ones(1)), range(len(operators))).strength

    assert strength([np.diag(row) for row in np.eye(4)]) == 1
    assert strength([np.kron(SZ, np.eye(2)), np.kron(np.eye(2), SX)]) == 2
    assert strength([np.zeros((4, 4))] * 2) == 0
    env = nm.DrudeLorentz(1.0, 0.1, 1.0)
    shared = nm.CorrelatedCoupling([np.diag(row) for row in np.eye(2)], [[env, env], [env, env]])
    correlated = Job(nm.HEOM(2), make_problem(SX, [shared]), np.ones(1))
    assert joint_demand(correlated, range(4)).strength == 4


@pytest.mark.parametrize("per_number", [1e2, 1e4, 1e6, np.nan])
def test_depths_share_a_shape_only_while_that_costs_less_than_compiling(per_number):
    sites = [nm.Coupling(np.diag(row), MODE) for row in np.eye(7)]
    depths = Depths(nm.HEOM(tol=1e-2), make_problem(np.eye(7), sites))

    def cost(depth):
        return per_number * depths.numbers(depth)

    shapes = {depth: depths.shared_depth(depth, cost) for depth in range(4, 11)}
    assert all(d == shape or 0 < cost(shape) - cost(d) <= 1e9 for d, shape in shapes.items())
    assert len(set(shapes.values())) == {1e2: 1, 1e4: 5}.get(per_number, 7)


def test_expectations_need_no_run_beyond_the_trials(programs):
    model = (SZ + SX) / 2, [nm.Coupling(SZ, MODE)], UP, np.linspace(0, 10, 51), to(1e-3)
    whole = nm.solve(*model)
    runs = len(programs)
    lean = nm.solve(*model, e_ops=[SZ])
    assert len(programs) == 2 * runs and lean.states is None
    assert distance(lean.expect(SZ), whole.expect(SZ)) < 1e-12
    assert lean.error_estimate == pytest.approx(whole.error_estimate)


def test_chosen_doubts_a_current_that_it_no_longer_meets_though_the_state_is_right():
    """Both baths are so hot that the state is nearly even at any depth."""

    def flow(strength, method):
        hot, cold = (nm.ExponentSum([strength * (T - 0.01j)], [1.0]) for T in (2.0, 1.0))
        return nm.steady_state(SZ / 2, [nm.Coupling(SX, hot), nm.Coupling(SX, cold)], method)

    found = flow(0.002, to(1e-2))
    run = jax.jit(lambda strength: flow(strength, found.chosen))
    assert run(0.002).status == nm.Status.OK
    strong, exact = run(0.2), flow(0.2, to(1e-2))
    assert distance(strong.state, exact.state) < 1e-2
    assert abs(strong.heat_currents[0] / exact.heat_currents[0] - 1) > 3e-2
    assert strong.status == nm.Status.NOT_CONVERGED


@pytest.mark.long
def test_chosen_has_no_current_to_doubt_at_equal_temperatures():
    def flow(hot, method):
        baths = nm.DrudeLorentz(hot, 0.05, 1.0), nm.DrudeLorentz(1.0, 0.02, 2.0)
        couplings = [nm.Coupling(Q, bath) for Q, bath in zip((SX, SX + SZ), baths, strict=True)]
        return nm.steady_state(SZ / 2, couplings, method)

    chosen = flow(1.2, to(1e-2)).chosen
    assert jax.jit(lambda hot: flow(hot, chosen).status)(1.0) == nm.Status.OK


@pytest.mark.long
def test_fmo_needs_one_exponent_on_each_site(programs):
    model = job("fmo_depth_4")
    result = nm.solve(model.H, model.exact, model.rho0, model.ts, to(1e-2))
    error = distance(result.states[::20], model.converged["states"])
    assert error + model.converged["uncertainty"] <= result.error_estimate <= 1e-2
    assert max(programs) < 12_000 and len(set(programs)) <= 6
