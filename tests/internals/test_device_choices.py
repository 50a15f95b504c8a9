"""A GPU's choices give the same results, and the limits on memory follow the device."""

import math
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from models import SX, SZ, UP, central_difference, distance, lowered_programs, reference

import nmjax as nm
from nmjax._jax.products import product
from nmjax._jax.programs import results_of_steps
from nmjax._util import device
from nmjax.linalg.action import apply_exponential
from nmjax.linalg.expm import expm
from nmjax.linalg.propagate import propagate

BATH = nm.ExponentSum([0.04 - 0.01j, 0.02], [0.8 + 1j, 1.5])
GIB = 2**30


def gpu(**changes):
    return device.forcing(device.GPU._replace(**changes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "method", "tolerance"),
    [
        ("heat_transport", "redfield", nm.Redfield(), 1e-8),
        ("kerr", "cumulant", nm.Cumulant(), 1e-9),
        ("degenerate", "global_gkls", nm.GlobalGKLS(), 1e-10),
        ("degenerate", "heom", None, 1e-6),
    ],
)
def test_a_reference_model_as_on_a_gpu(name, key, method, tolerance):
    """`NMJAX_TUNE_FOR=gpu pytest tests/solvers/test_reference.py` runs every pair."""
    model, expected = reference(name), reference(name).expected[key]
    with gpu():
        method = method or nm.HEOM(expected["depth"])
        result = nm.solve(model.H, model.couplings, model.rho0, model.ts, method)
    assert distance(result.states, expected["states"]) < tolerance


@pytest.mark.slow
def test_the_series_of_all_times_at_once_and_its_gradient():
    rng = np.random.default_rng(0)
    K = rng.normal(size=(6, 6, 1)) * [0.1, 1, 3] - np.eye(6)[..., None] * [0.1, 2, 8]
    x, weights, move = rng.normal(size=6), rng.normal(size=(6, 3)), rng.normal(size=K.shape)

    def exact(s):
        moved = np.moveaxis(K + s[0] * move, -1, 0)
        return np.sum(weights.T * (scipy.linalg.expm(moved) @ x))

    def ours(s):
        recording = apply_exponential(jnp.asarray(K), x)[1]
        return jnp.sum(weights * apply_exponential(K + s * move, x, recording)[0])

    with gpu(largest_squared=0):
        value, slope = jax.jit(jax.value_and_grad(ours))(0.0)
    assert abs(value - exact([0])) < 1e-11
    assert abs(slope - central_difference(exact, np.zeros(1))[0]) < 1e-8


def test_a_growing_mode_is_not_squared_past_the_last_time():
    generator, ts = np.array([[0.3, 1], [0, -2]]), np.array([0.0, 0.4, 30])
    with gpu():
        found = jax.jit(propagate)(generator, np.ones(2), ts)
    expected = scipy.linalg.expm(generator * ts[:, None, None]).sum(axis=-1).T
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-15)


def test_a_huge_exponent_leaves_the_other_members_their_digits():
    small = 1e-12 * np.array([[0, 1], [0, 0]])
    found = jax.jit(jax.vmap(expm))(np.stack([small, -1e300 * np.eye(2)]))
    assert found[0, 0, 1] == pytest.approx(1e-12, rel=1e-12, abs=0) and not found[1].any()


def test_no_program_of_other_choices_is_reused():
    squared, a = jax.jit(lambda a: product(a, a)), np.ones((6, 6, 3))
    assert "dot_general" not in squared.lower(a).as_text()
    squared(a)
    with gpu(), lowered_programs() as programs:
        assert distance(squared(a), 6 * a) == 0 and programs
        assert "dot_general" in squared.lower(a).as_text()
    # Lowering for a GPU on a machine without one gets its products too.
    assert "dot_general" in squared.trace(a).lower(lowering_platforms=("cuda",)).as_text()


def test_the_choices_and_the_limit_follow_the_default_device(monkeypatch):
    monkeypatch.delenv("NMJAX_MEMORY_GIB")
    cpu = jax.devices("cpu")[0]
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 30 * GIB})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert (device.choices(), device.usable_bytes()) == (device.GPU, 30 * GIB)
    with device.running_on(cpu):
        assert (device.choices(), device.usable_bytes()) == (device.CPU, device.host_bytes() / 2)
    monkeypatch.setenv("NMJAX_MEMORY_GIB", "3")
    assert device.usable_bytes() == 3 * GIB
    monkeypatch.setenv("NMJAX_MEMORY_GIB", "3 GB")
    with pytest.raises(ValueError, match="NMJAX_MEMORY_GIB must be a positive number"):
        device.usable_bytes()


def test_a_card_that_hides_its_pool_is_not_judged_by_its_host(monkeypatch):
    monkeypatch.delenv("NMJAX_MEMORY_GIB")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(memory_stats=lambda: None)])
    monkeypatch.setattr(device, "host_bytes", lambda: 2048 * GIB)
    assert device.usable_bytes() == 4 * GIB


def test_a_batch_job_has_the_memory_of_its_control_group(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/old\n1:cpu:/\n0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "5000\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "7000\n",
    }
    assert not list(device._group_limits(tmp_path))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(device._group_limits(tmp_path)) == [7000, 5000]


def population(method, gaps):
    H = gaps[..., None, None] * SZ
    return nm.solve(H, [nm.Coupling(SX, BATH)], UP, [1.0], method).expect(SZ).sum()


@pytest.mark.slow
def test_a_batch_of_hierarchies_takes_blocks_that_fit_the_device():
    members = 2**14
    auxiliary_operators = math.comb(8 + 3, 3)

    def members_at_once(memory):
        with gpu(memory=memory):
            program = jax.make_jaxpr(lambda x: population(nm.HEOM(8), x))(np.ones(members))
        shapes = [x.shape for x in results_of_steps(program)]
        return max(shape[0] for shape in shapes if shape[1:2] == (auxiliary_operators,))

    # The whole batch needs about 2 GiB, and one member has no room in the last.
    assert members_at_once(1000 * GIB) == members
    assert members_at_once(GIB) < members / 2
    with gpu(memory=2**14), pytest.raises(ValueError, match="The hierarchy of 3 exponents"):
        population(nm.HEOM(8), np.ones(4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "what"),
    [(nm.Redfield(), "tapes"), (nm.HEOM(4, solver=diffrax.Tsit5()), "checkpoints")],
    ids=["own", "diffrax"],
)
def test_a_vmap_adds_up_what_its_gradients_keep(method, what):
    gaps, value = np.ones(2**14), jax.jit(lambda gap: population(method, gap))
    with gpu(memory=GIB):
        assert jax.eval_shape(jax.vmap(value), gaps).shape == gaps.shape
        with pytest.raises(ValueError, match=f"The gradient's {what} of 16,384 members.*nm.sweep"):
            jax.eval_shape(jax.vmap(jax.grad(value)), gaps)
        with pytest.raises(ValueError, match="The runs of 16,777,216 members"):
            jax.eval_shape(jax.vmap(jax.vmap(value)), np.ones((2**12, 2**12)))


@pytest.mark.slow
def test_a_gradient_that_cannot_fit_is_refused_before_it_is_compiled():
    value = jax.jit(lambda gap: population(nm.Redfield(), gap))
    with gpu(memory=2**18):
        assert jax.eval_shape(value, 1.0).shape == ()
        with pytest.raises(ValueError, match="The gradient's tapes would need.*Truncate"):
            jax.eval_shape(jax.grad(value), 1.0)
