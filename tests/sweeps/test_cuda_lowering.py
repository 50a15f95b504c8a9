"""What can be shown about GPUs without one: the programs lower for CUDA and stay on the device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.sweeps.chunks import trace_chunks
from nmjax.sweeps.member import Member
from nmjax.sweeps.space import make_space

pytestmark = pytest.mark.slow

SX, SZ = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
METHODS = {
    "redfield": nm.Redfield(),
    "cumulant": nm.Cumulant(),
    "bloch_redfield": nm.BlochRedfield(),
    "global_gkls": nm.GlobalGKLS(),
    "local_gkls": nm.LocalGKLS(SZ),
    "tcl4": nm.TCL(order=4),
    "heom": nm.HEOM(depth=2),
}
ANNOTATIONS = {"Sharding", "LayoutConstraint"}


def external_calls(traced, platforms=("cuda",)):
    """The library calls and callbacks in the CUDA program: all, and those inside a loop."""
    module = traced.lower(lowering_platforms=platforms).compiler_ir()
    functions = {str(op.attributes["sym_name"]).strip('"'): op for op in module.body.operations}
    everywhere, looped, seen = set(), set(), set()

    def visit(op, in_loop):
        kind = op.operation.name
        if kind == "func.call":
            call = (op.attributes["callee"].value, in_loop)
            if call not in seen:
                seen.add(call)
                visit(functions[call[0]], in_loop)
        elif kind in ("stablehlo.custom_call", "stablehlo.cholesky", "stablehlo.triangular_solve"):
            name = op.attributes["call_target_name"].value if "custom" in kind else kind
            everywhere.add(name)
            looped.update([name] * in_loop)
        for region in op.regions:
            for block in region.blocks:
                for inner in block.operations:
                    visit(inner, in_loop or kind == "stablehlo.while")

    visit(functions["main"], False)
    return everywhere - ANNOTATIONS, looped - ANNOTATIONS


def assert_stays_on_the_device(traced):
    everywhere, looped = external_calls(traced)
    assert not looped
    assert not [name for name in everywhere if "callback" in name or "lapack" in name]


def final_population(method, driven=False):
    def population(bias, strength):
        H = (lambda t: bias * SZ + jnp.cos(t) * SX) if driven else bias * SZ + SX
        couplings = [nm.Coupling(SZ, nm.ExponentSum(strength * jnp.ones(2), [1.0, 2 + 1j]))]
        result = nm.solve(H, couplings, np.diag([1.0, 0]), np.arange(3.0), method=method)
        return result.states[-1, 0, 0].real

    return population


def test_the_check_sees_a_call_nested_in_a_loop():
    def looping(inside):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jax.jit(inside)(x), x))
        return loop.trace(np.eye(3))

    assert "solver" in str(external_calls(looping(jnp.linalg.inv))[1])
    # Without a GPU, a callback is a lowering error for CUDA, so this one is for the local device.
    calling_back = looping(lambda x: jax.pure_callback(np.sin, x, x))
    assert "callback" in str(external_calls(calling_back, platforms=None)[1])


@pytest.mark.parametrize(
    ("name", "driven"), [*((name, False) for name in METHODS), ("redfield", True)]
)
def test_a_solve_and_its_gradient(name, driven):
    both = jax.value_and_grad(final_population(METHODS[name], driven), argnums=(0, 1))
    with nm.failures_as_nan():
        assert_stays_on_the_device(jax.jit(both).trace(0.5, 0.1))


def test_steady_states_maps_and_a_large_driven_hierarchy():
    def others(bias):
        couplings = [nm.Coupling(SZ, nm.ExponentSum([0.1, 0.1], [1.0, 2 + 1j]))]
        H, ts = bias * SZ + SX, np.arange(3.0)
        driven = [H, [SX, nm.PiecewiseConstant([1.0], 1.0)]]
        states = nm.solve(driven, couplings, [1, 0], ts, nm.HEOM(4)).states
        return nm.steady_state(H, couplings).state, nm.dynamical_map(H, couplings, ts), states

    with nm.failures_as_nan():
        assert_stays_on_the_device(jax.jit(others).trace(0.5))


@pytest.mark.parametrize("name", ["redfield", "global_gkls"])
def test_a_sweep_chunk(name):
    space = make_space({"bias": [0.5, 1.0], "strength": [0.1, 0.2]}, None)
    member = Member(final_population(METHODS[name]), space, grad=())
    with nm.failures_as_nan():
        assert_stays_on_the_device(trace_chunks(member, 4, jax.devices()[:1]))
