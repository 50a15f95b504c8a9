"""JAX's own ways to use several devices. The tests marked `on_two` run in one process with two."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_programs import COUPLINGS, GRADIENTS, SX, SZ, UP, VALUES, constant
from models import central_difference, distance

import nmjax as nm

pytestmark = pytest.mark.slow

HAS_TWO = jax.device_count() == 2
on_two = pytest.mark.skipif(not HAS_TWO, reason="`test_with_two_devices` runs it")
BY_MEMBER = jax.P("members")
BIASES = np.array([0.5, 0.6, 3.0, 9.0])


@pytest.fixture
def mesh():
    return jax.make_mesh((jax.device_count(),), ("members",))


def sharded(x, mesh):
    return jax.device_put(x, jax.NamedSharding(mesh, BY_MEMBER))


def at_rest(bias, couplings=COUPLINGS):
    return nm.steady_state(constant(bias), couplings, nm.GlobalGKLS()).expect(SZ)


def rotated(bias, drive):
    """The population after a growing drive about a tilted axis, which has a closed form."""
    states = nm.solve(lambda t: drive * t * (SX + bias * SZ), [], [1, 0], [1.0]).states
    return states[0, 0, 0].real


def rotated_exactly(bias, drive):
    length = np.hypot(1, bias)
    return 1 - (np.sin(drive * length / 2) / length) ** 2


@pytest.mark.skipif(HAS_TWO, reason="they have just run")
def test_with_two_devices():
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not long", "-k", "on_two", __file__]
    devices = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=os.environ | devices, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout[-3000:]


@on_two
def test_on_two_a_shared_parameter_gets_the_gradient_of_all_devices_once(mesh):
    specs = {"in_specs": (BY_MEMBER, jax.P()), "out_specs": BY_MEMBER}
    members = jax.vmap(rotated, (0, None))
    if jax.__version_info__ >= (0, 11):
        members = jax.checkpoint(members)  # JAX itself crashes on an empty residual.
    mapped = jax.shard_map(members, mesh=mesh, **specs)
    with jax.set_mesh(mesh):
        loss = jax.jit(jax.value_and_grad(lambda *x: mapped(*x).sum(), (0, 1)))
        value, (by_bias, by_drive) = loss(sharded(BIASES, mesh), 0.7)
    point = np.append(BIASES, 0.7)
    slopes = central_difference(lambda x: rotated_exactly(x[:-1], x[-1]).sum(), point)
    assert abs(value - rotated_exactly(BIASES, 0.7).sum()) < 1e-7
    assert distance(np.append(by_bias, by_drive), slopes) < 1e-6


@on_two
def test_on_two_each_device_solves_its_part_of_a_sharded_batch(mesh):
    biases = sharded(BIASES, mesh)
    found = at_rest(biases)
    assert found.sharding == biases.sharding and distance(found, at_rest(BIASES)) < 1e-13
    with nm.failures_as_nan():
        program = jax.jit(jax.grad(lambda x: at_rest(x).sum())).lower(biases).compile()
    # A device holds the generators of two members, and never those of all four.
    assert "f64[2,4,4]" in program.as_text() and "f64[4,4,4]" not in program.as_text()
    assert distance(program(biases), central_difference(lambda x: at_rest(x).sum(), BIASES)) < 1e-8


@on_two
def test_on_two_a_bad_member_raises_from_its_device(mesh):
    biases = sharded(np.array([0.5, 0.6, 3.0, np.nan]), mesh)
    with pytest.raises(ValueError, match="NaN"):
        at_rest(biases)
    for traced in jax.jit(at_rest), jax.jit(jax.vmap(at_rest)):
        with pytest.raises(Exception, match="NaN"):
            traced(biases).block_until_ready()


@on_two
def test_on_two_a_function_of_time_under_a_sharded_vmap(mesh):
    with jax.set_mesh(mesh):
        found = jax.jit(jax.vmap(rotated, (0, None)))(sharded(BIASES, mesh), 0.7)
    assert found.sharding.spec == BY_MEMBER
    assert distance(found, rotated_exactly(BIASES, 0.7)) < 1e-7


@on_two
def test_on_two_a_sweep_under_a_mesh(mesh):
    with jax.set_mesh(mesh):
        couplings = jax.tree.map(jnp.asarray, COUPLINGS)  # These lie on the user's mesh.
        scan = nm.sweep(lambda x: at_rest(x, couplings), {"x": BIASES}, progress=False)
        assert jax.sharding.get_mesh() == mesh
        weights = jnp.ones(2)
        with pytest.raises(TypeError, match="np.asarray"):
            nm.sweep(lambda x: at_rest(x * weights[0]), {"x": BIASES}, progress=False)
    assert distance(scan.values, at_rest(BIASES)) < 1e-13


@pytest.mark.long
def test_optimize_over_a_sharded_batch(mesh):
    with jax.set_mesh(mesh):
        biases = sharded(BIASES, mesh)
        goal = at_rest(biases + 0.2)
        found = nm.optimize(lambda x: jnp.sum((at_rest(biases + x) - goal) ** 2), 0.0, tol=1e-14)
    assert abs(found.params - 0.2) < 1e-5


def test_a_custom_derivative_that_would_be_summed_twice_is_refused(mesh):
    def solved(bias):
        return nm.solve(lambda t: jnp.logaddexp(t, bias[0]) * SX, [], UP, [1.0]).states

    mapped = jax.shard_map(solved, mesh=mesh, in_specs=BY_MEMBER, out_specs=BY_MEMBER)
    with pytest.raises(NotImplementedError, match="check_vma=False"):
        jax.jit(mapped).trace(sharded(BIASES, mesh))


@pytest.mark.parametrize("is_manual", [True, False], ids=["shard_map", "explicit"])
@pytest.mark.parametrize(
    "name",
    [
        x if x in ("measures", "volterra") else pytest.param(x, marks=pytest.mark.long)
        for x in VALUES | GRADIENTS
    ],
)
def test_every_program_keeps_its_members_on_their_devices(name, is_manual, mesh):
    program = (VALUES | GRADIENTS)[name]
    if is_manual:
        program = jax.shard_map(program, mesh=mesh, in_specs=BY_MEMBER, out_specs=BY_MEMBER)
    with jax.set_mesh(mesh):
        (result,) = jax.jit(program).trace(sharded(BIASES, mesh)).jaxpr.out_avals
    assert result.sharding.spec[0] == "members"
