"""Krylov solvers whose members run side by side, as they do on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from models import SX, SZ, distance

import nmjax as nm
from nmjax._jax.factorisations import one_member_at_a_time
from nmjax._jax.programs import results_of_steps
from nmjax._util import device
from nmjax.linalg.adapted_basis import _phases
from nmjax.linalg.krylov import solve_iteratively
from nmjax.linalg.lyapunov import Lyapunov
from nmjax.linalg.resolvent import resolvent

SIZE = 20
rng = np.random.default_rng(3)
A, B = rng.normal(size=(2, SIZE)) + 0j
Z = 1j * np.linspace(-2, 2, 5)
# The members need very different numbers of vectors: 1, 3, most of them, all, and none.
GENERATORS = np.stack(
    [
        -np.eye(SIZE),
        -np.diag(1.0 + np.arange(SIZE) % 3),
        0.02 * rng.normal(size=(SIZE, SIZE)) - np.eye(SIZE),
        0.3 * rng.normal(size=(SIZE, SIZE)) - 2 * np.eye(SIZE),
        np.full((SIZE, SIZE), np.nan),
    ]
)


def gpu(**changes):
    return device.forcing(device.GPU._replace(**changes))


def resolved(L, is_factorised):
    options = {"tol": 1e-11, "scale": 1.0, "is_factorised": is_factorised, "seeks_poles": False}
    return resolvent(lambda x: L @ x, jnp.asarray(A), jnp.asarray(B), Z, **options).values


def iterated(L):
    return solve_iteratively(lambda x: -L @ x, jnp.asarray(B.real))


def steps_of(program):
    for step in program.eqns:
        yield step
        for body in jaxprs_in_params(step.params):
            yield from steps_of(body)


def complex_scatters_by_member(function, batch):
    with gpu():
        steps = list(steps_of(jax.make_jaxpr(jax.vmap(function))(batch)))
    scatters = [x.invars for x in steps if x.primitive.name == "scatter"]
    return [x for x, at, _ in scatters if x.aval.dtype == complex and len(batch) in at.aval.shape]


@pytest.mark.parametrize("is_factorised", [True, False], ids=["Arnoldi", "Lanczos"])
def test_members_that_end_early_or_fail_leave_the_others_their_resolvent(is_factorised):
    with gpu():
        found = jax.jit(jax.vmap(lambda L: resolved(L, is_factorised)))(GENERATORS)
    expected = [[A @ np.linalg.solve(z * np.eye(SIZE) - L, B) for z in Z] for L in GENERATORS[:-1]]
    assert distance(found[:-1], expected) < 1e-8
    assert np.isnan(found[-1]).all()


def test_the_same_for_gmres_in_blocks():
    with gpu(memory=2**20):
        traced = jax.jit(jax.vmap(iterated)).trace(GENERATORS)
        found = traced.lower().compile()(GENERATORS)
    bases = {x.shape for x in results_of_steps(traced.jaxpr) if x.shape[1:] == (32, SIZE)}
    assert bases == {(3, 32, SIZE)}
    assert distance(found[:-1], [np.linalg.solve(-L, B.real) for L in GENERATORS[:-1]]) < 1e-8
    assert not np.any(np.isfinite(found[-1]))


@pytest.mark.parametrize(
    "function",
    [
        lambda L: resolved(L, True),
        lambda L: resolved(L, False),
        lambda L: Lyapunov.of(L + 0j).powers,
        lambda L: _phases(1j * L[None]),
    ],
    ids=["Arnoldi", "Lanczos", "Lyapunov", "phases"],
)
def test_no_complex_scatter_has_an_index_for_each_member(function):
    assert not complex_scatters_by_member(function, np.ones((37, SIZE, SIZE)))


def test_such_a_scatter_is_seen():
    assert complex_scatters_by_member(lambda x: (x + 0j).at[x.argmax()].set(0), np.ones((37, 4)))


@pytest.mark.parametrize("chosen", [device.CPU, device.GPU._replace(memory=2**13)])
def test_nested_maps_pair_their_members(chosen):
    def weighted(x, y, w):
        return one_member_at_a_time(lambda x: jnp.outer(x, y) @ w, x)

    x, y, w = rng.normal(size=(5, 3)), rng.normal(size=(4, 3)), rng.normal(size=3)
    with device.forcing(chosen):
        found = jax.vmap(jax.vmap(weighted, (0, None, None)), (None, 0, None))(x, y, w)
    assert distance(found, np.einsum("ia,jb,b->jia", x, y, w)) < 1e-14


@pytest.mark.slow
def test_a_batch_of_steady_hierarchies_fits_in_the_memory():
    H = np.linspace(0.5, 1, 500)[:, None, None] * SZ + SX
    couplings = [nm.Coupling(SZ, nm.ExponentSum([0.1, 0.1], [1.0, 2 + 1j]))]

    def largest_array(memory):
        with gpu(memory=memory):
            program = jax.make_jaxpr(lambda: nm.steady_state(H, couplings, nm.HEOM(6)).state)()
        return max(x.size * x.dtype.itemsize for x in results_of_steps(program))

    assert largest_array(2**31) < 2**31 / 32 and largest_array(2**40) > 2**31 / 8
