"""What can be shown about GPUs without one, from the programs as they are lowered for CUDA.

A new solver needs one more entry in `SOLVERS`: a function from one number to an array.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowered import contents_of
from models import LOWER, SX, SZ, UP

import nmjax as nm
from nmjax._util import device
from nmjax.sweeps.chunks import trace_chunks
from nmjax.sweeps.member import Member
from nmjax.sweeps.space import make_space

pytestmark = pytest.mark.slow

TS = np.arange(3.0)
BATH = nm.ExponentSum([0.1, 0.1], [1.0, 2 + 1j])
COUPLINGS = [nm.Coupling(SZ, BATH)]
LADDER = np.diag(np.sqrt(np.arange(1.0, 40)), 1)
CAVITY = [nm.Lindblad(LADDER)]
METHODS = {
    "redfield": nm.Redfield(),
    "cumulant": nm.Cumulant(),
    "bloch_redfield": nm.BlochRedfield(),
    "global_gkls": nm.GlobalGKLS(),
    "local_gkls": nm.LocalGKLS(SZ),
    "tcl4": nm.TCL(order=4),
    "heom": nm.HEOM(2),
}


def constant(bias):
    return bias * SZ + SX


def smooth(bias):
    return lambda t: bias * SZ @ SZ @ SZ + jnp.cos(t) * SX


def stepped(bias):
    return [bias * SZ, [SX, nm.PiecewiseConstant([1.0], 1.0)]]


def solved(method, H, bias):
    return nm.solve(H(bias), COUPLINGS, UP, TS, method).states


def steady(method, bias):
    return nm.steady_state(constant(bias), COUPLINGS, method).state


def gate_error(bias):
    return nm.losses.gate_infidelity(nm.dynamical_map(stepped(bias), COUPLINGS, TS)[-1], SX)


def seven_levels(bias):
    """With the choices changed so that it takes the series, as over 16 levels do."""
    Q = np.diag(np.arange(7.0))
    with device.forcing(device.GPU._replace(largest_squared=0)):
        return nm.solve(bias * Q, [nm.Coupling(Q, BATH)], np.eye(7)[0], TS, nm.Cumulant()).states


def projected(T):
    lead = nm.LeadCoupling(LOWER, nm.LorentzianLead(T=T, mu=0.0, gamma=0.02, W=10.0))
    bath = nm.project(nm.Ohmic(T=T, alpha=0.05, wc=1.0, s=1.0), BATH.nu, t_max=3, tol=1)
    return nm.steady_state(UP, [lead, nm.Coupling(SZ, bath)], nm.GlobalGKLS()).state


def measured(bias):
    rho = UP + bias * SX
    return nm.fidelity(rho, UP) + nm.trace_distance(rho, UP) + nm.entropy(rho)


def differentiated(solver):
    return jax.value_and_grad(lambda x: solver(x).real.sum())


SOLVERS = {
    **{name: differentiated(partial(solved, x, constant)) for name, x in METHODS.items()},
    **{
        f"{name}, driven": partial(solved, METHODS[name], smooth)
        for name in ("cumulant", "local_gkls", "tcl4", "heom")
    },
    "redfield, driven": differentiated(partial(solved, nm.Redfield(), smooth)),
    "large cumulant": differentiated(seven_levels),
    "large hierarchy, in steps": differentiated(partial(solved, nm.HEOM(4), stepped)),
    "large hierarchy, driven": partial(solved, nm.HEOM(4), smooth),
    "steady_state": differentiated(partial(steady, nm.Redfield())),
    "steady_state of a hierarchy": partial(steady, nm.HEOM(2)),
    "steady_state with environments": projected,
    "large steady_state": lambda x: nm.steady_state(x * (LADDER.T @ LADDER), CAVITY).state,
    "large Lindblad equation": lambda x: (
        nm.solve(x * (LADDER.T @ LADDER), CAVITY, np.eye(40)[1], TS).states
    ),
    "correlation": lambda x: nm.correlation(smooth(x), COUPLINGS, UP, TS, SX, SX, t=1.0),
    "spectrum": lambda x: nm.spectrum(constant(x), COUPLINGS, TS, SX, SZ, nm.HEOM(8)),
    "absorption_spectrum": lambda x: nm.absorption_spectrum(x * UP, COUPLINGS, TS, LOWER),
    "periodic_state": lambda x: nm.periodic_state(stepped(x), COUPLINGS, 2.0, TS).states,
    "counting_statistics": lambda x: nm.counting_statistics(constant(x), COUPLINGS),
    "dynamical_map": gate_error,
    "volterra": differentiated(lambda x: nm.volterra(BATH, 1.0, TS, A=x)),
    "jaynes_cummings": lambda x: nm.jaynes_cummings.population(BATH, x, TS),
    "measures": differentiated(measured),
}
# A Krylov step solves with LU factors, and each period of a cycle's search finds its eigenbasis.
FACTORISES_IN_A_LOOP = {"large steady_state", "spectrum", "absorption_spectrum", "periodic_state"}


@pytest.fixture(autouse=True)
def as_on_a_gpu():
    # A program that can raise holds a host callback, which cannot be lowered without a GPU.
    with device.forcing(device.GPU), nm.failures_as_nan():
        yield


def assert_suits_a_gpu(traced, may_factorise=False):
    found = contents_of(traced)
    assert found.counts["products"] and not found.counts["rounded"]
    assert not [name for name in found.calls if "callback" in name or "lapack" in name]
    assert may_factorise or not found.looped_calls


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_lowers_with_full_precision_and_no_callback(name):
    assert_suits_a_gpu(jax.jit(SOLVERS[name]).trace(0.5), name in FACTORISES_IN_A_LOOP)


def test_a_sweep_chunk():
    space = make_space({"bias": [0.5, 1.0]}, None)
    member = Member(partial(solved, nm.Redfield(), constant), space, grad=())
    assert_suits_a_gpu(trace_chunks(member, 4, jax.devices()[:1]))


@pytest.mark.parametrize(("name", "on_a_cpu"), [("global_gkls", 1), ("cumulant", 50)])
def test_a_closed_form_tests_at_most_one_loop_at_any_number_of_times(name, on_a_cpu):
    a = np.diag(np.sqrt(np.arange(1.0, 7)), 1)

    def tests(chosen):
        def states(H):
            ts, couplings = np.arange(200.0), [nm.Coupling(a + a.T, BATH)]
            return nm.solve(H, couplings, np.eye(7)[0], ts, METHODS[name]).states

        with device.forcing(chosen):
            return contents_of(jax.jit(states).trace(a.T @ a)).counts["tests"]

    assert tests(device.GPU) <= 1 and tests(device.CPU) > on_a_cpu


def test_the_count_sees_loops_calls_and_rounded_products():
    def looping(inside):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jax.jit(inside)(x), x))
        return loop.trace(np.eye(3))

    def halved(x):
        return jax.lax.while_loop(lambda x: x[0, 0] > 1, lambda x: (x / 2 + 1) @ x, x)

    counts = contents_of(looping(halved)).counts
    assert [counts[key] for key in ("loops", "tests", "products", "rounded")] == [1, 3, 1, 1]
    # The product, the sum before it, and the result of the function.
    assert contents_of(jax.jit(lambda x: -((x / 2 + 1) @ x)).trace(UP)).counts["kernels"] == 3
    assert "solver" in str(contents_of(looping(jnp.linalg.inv)).looped_calls)
    # Without a GPU, a callback is a lowering error for CUDA, so this one is for the local device.
    calling_back = looping(lambda x: jax.pure_callback(np.sin, x, x))
    assert "callback" in str(contents_of(calling_back, platforms=None).looped_calls)
