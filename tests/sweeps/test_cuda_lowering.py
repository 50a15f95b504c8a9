"""What can be shown about GPUs with no plugin, from the programs as they are lowered for CUDA.

`make gpu-compile` takes the same programs through the real compiler.
"""

import inspect

import gpu_programs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_programs import BATH, METHODS, PROGRAMS, VALUES
from lowered import contents_of

import nmjax as nm
from nmjax._util import device
from nmjax.sweeps.chunks import trace_chunks
from nmjax.sweeps.member import Member
from nmjax.sweeps.space import make_space

pytestmark = pytest.mark.slow

MEMBERS = 37
# One of each engine that has loops, and a gradient through each kind of rule.
BY_DEFAULT = {
    *METHODS,
    "Cumulant, 17 levels",
    "HEOM(4), in steps",
    "HEOM(8), driven",
    "Lindblad, 40 levels",
    "steady_state, Lindblad, 40 levels",
    "spectrum, HEOM(12)",
    "Redfield, driven, gradient",
    "Cumulant, gradient",
    "GlobalGKLS, gradient",
    "HEOM(8), gradient",
    "steady_state, gradient",
    "counting_statistics, gradient",
    "volterra, gradient",
    "measures, gradient",
}
# Many of the others factorise in a loop, as a Krylov step or an adiabatic equation must.
FACTORISE_ONCE = BY_DEFAULT - {"steady_state, Lindblad, 40 levels", "spectrum, HEOM(12)"}


@pytest.fixture(autouse=True)
def as_on_a_gpu():
    # A program that can raise holds a host callback, which cannot be lowered without a GPU.
    # With this memory no batch goes through in blocks.
    with device.forcing(device.GPU._replace(memory=2**40)), nm.failures_as_nan():
        yield


def assert_suits_a_gpu(traced, may_factorise=False):
    found = contents_of(traced)
    assert not found.counts["rounded"]
    assert not [name for name in found.calls if "callback" in name or "lapack" in name]
    assert may_factorise or not found.looped_calls
    assert not [shape for shape in found.wide_scatters if np.prod(shape) % MEMBERS == 0]


@pytest.mark.parametrize(
    "name", [x if x in BY_DEFAULT else pytest.param(x, marks=pytest.mark.long) for x in PROGRAMS]
)
def test_a_batch_lowers_with_full_precision_no_callback_and_no_scatter_by_member(name):
    assert_suits_a_gpu(jax.jit(PROGRAMS[name]).trace(np.ones(MEMBERS)), name not in FACTORISE_ONCE)


def test_every_public_method_and_solver_has_a_program():
    public = {name: getattr(nm, name) for name in nm.__all__}
    methods = {x for x in public.values() if inspect.isclass(x) and issubclass(x, nm.Method)}
    # `Exact` only chooses between two of the others, on the host.
    assert methods - {nm.Method, nm.Exact} == set(map(type, METHODS.values()))
    functions = {name: x for name, x in public.items() if inspect.isfunction(x)}
    solvers = {name for name, x in functions.items() if "H" in inspect.signature(x).parameters}
    source = inspect.getsource(gpu_programs)
    # `compare` runs on the host, and calls `solve`.
    assert {name for name in solvers if f"nm.{name}" not in source} == {"compare"}


def test_a_sweep_chunk():
    member = Member(VALUES["Redfield"], make_space({"x": [0.5, 1.0]}, None), grad=())
    assert_suits_a_gpu(trace_chunks(member, MEMBERS, jax.devices()[:1]))


@pytest.mark.parametrize(("name", "on_a_cpu"), [("GlobalGKLS", 1), ("Cumulant", 50)])
def test_a_closed_form_tests_at_most_one_loop_at_any_number_of_times(name, on_a_cpu):
    a = np.diag(np.sqrt(np.arange(1.0, 7)), 1)

    def tests(chosen):
        def states(H):
            ts, couplings = np.arange(200.0), [nm.Coupling(a + a.T, BATH)]
            return nm.solve(H, couplings, np.eye(7)[0], ts, METHODS[name]).states

        with device.forcing(chosen):
            return contents_of(jax.jit(states).trace(a.T @ a)).counts["tests"]

    assert tests(device.GPU) <= 1 and tests(device.CPU) > on_a_cpu


def test_the_count_sees_loops_calls_scatters_and_rounded_products():
    def looping(inside):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jax.jit(inside)(x), x))
        return loop.trace(np.eye(3))

    def halved(x):
        return jax.lax.while_loop(lambda x: x[0, 0] > 1, lambda x: (x / 2 + 1) @ x, x)

    counts = contents_of(looping(halved)).counts
    assert [counts[key] for key in ("loops", "tests", "products", "rounded")] == [1, 3, 1, 1]
    by_member = jax.jit(jax.vmap(lambda x: (x + 0j).at[x.argmax()].set(0))).trace(np.eye(5))
    assert contents_of(by_member).wide_scatters == {(5, 1)}
    assert "solver" in str(contents_of(looping(jnp.linalg.inv)).looped_calls)
    # Without a GPU, a callback is a lowering error for CUDA, so this one is for the local device.
    calling_back = looping(lambda x: jax.pure_callback(np.sin, x, x))
    assert "callback" in str(contents_of(calling_back, platforms=None).looped_calls)
