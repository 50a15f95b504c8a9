"""The model that is solved is the one that was written, also where its scales lie far apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from models import LOWER, PLUS, SX, SZ, UP, central_difference, distance

import nmjax as nm

pytestmark = pytest.mark.slow

BATH = nm.ExponentSum([0.01], [1.0])


def behind_a_callback(amplitude):
    shape = jax.ShapeDtypeStruct((), float)
    f = jax.custom_jvp(
        lambda t: jax.pure_callback(
            lambda t: amplitude + 0 * t, shape, t, vmap_method="expand_dims"
        )
    )
    f.defjvp(lambda t, dt: (f(*t), 0 * dt[0]))
    return lambda t: f(t)


def with_a_slope_of_its_own(slope):
    f = jax.custom_jvp(lambda t: 0 * t)
    f.defjvp(lambda t, dt: (f(*t), slope * dt[0]))
    return lambda t: f(t)


def test_functions_that_differ_where_their_programs_do_not_show_it():
    for a in (0.3, 1.2):
        result = nm.solve([[SX, behind_a_callback(a)]], [], UP, [1.0])
        assert abs(result.expect(SZ)[0] - np.cos(2 * a)) < 1e-7
        assert abs(nm.solve([[SZ, with_a_slope_of_its_own(a)]], [], UP, [1.0]).power[0] - a) < 1e-9


def test_a_coupling_keeps_its_own_copy():
    buffer = 0.1**0.5 * LOWER.astype(complex)
    couplings = [nm.Lindblad(buffer), nm.Lindblad(lambda t: jnp.ones_like(t) * buffer)]
    buffer *= 2
    assert abs(nm.solve(0 * SZ, couplings, UP, [3.0]).states[0, 0, 0] - np.exp(-0.6)) < 1e-7


@pytest.mark.filterwarnings("error")
def test_slips_from_qutip_are_named():
    with pytest.warns(UserWarning, match="their sum"):
        summed = nm.Lindblad([qutip.sigmam(), 0.5 * qutip.sigmap()])
    assert distance(summed.L, LOWER + 0.5 * LOWER.T) == 0
    with pytest.warns(UserWarning, match="a batch"):
        nm.Lindblad([LOWER, SZ])
    nm.Lindblad(np.stack([LOWER, SZ]))
    H, ket = qutip.sigmaz() & qutip.qeye(3), qutip.basis([2, 3], [0, 0])
    with pytest.warns(UserWarning, match=r"`H` has the QuTiP dims \[2, 3\].*\.L` has \[3, 2\]"):
        nm.solve(H, [nm.Lindblad(qutip.destroy(3) & qutip.qeye(2))], ket, [1.0], nm.GlobalGKLS())
    nm.solve(H, [nm.Lindblad(qutip.qeye(2) & qutip.destroy(3))], ket, [1.0], nm.GlobalGKLS())
    with pytest.raises(KeyError, match=r"args\['w'\].*close over"):
        nm.solve([[SX, lambda t, args: jnp.cos(args["w"] * t)]], [], UP, [1.0])
    with pytest.raises(TypeError, match="takes the argument `w`"):
        nm.solve([[SX, lambda t, w: jnp.cos(w * t)]], [], UP, [1.0])


def test_an_output_time_reveals_a_narrow_pulse():
    def bump(t, centre):
        return np.pi / 40 * (1 + jnp.cos(np.pi * (t - centre) / 10)) * (abs(t - centre) < 10)

    for centre in np.random.default_rng(0).uniform(1e4, 1e6, 10):
        result = nm.solve([[SX, lambda t, c=centre: bump(t, c)]], [], UP, [0, centre, 2e6])
        assert abs(result.states[-1, 1, 1] - 1) < 1e-6


@pytest.mark.parametrize("method", [nm.GlobalGKLS(), nm.BlochRedfield()], ids=lambda m: m.name)
def test_a_zeeman_pair_under_an_optical_level(method):
    env, Q = nm.Ohmic(T=0.2, alpha=0.01, wc=5.0, s=1.0), np.pad(SX, (0, 1))

    def upper(x):
        H = jnp.diag(jnp.array([0, x[0], 2e9]))
        return nm.steady_state(H, [nm.Coupling(Q, env), decay], method).state[1, 1].real

    decay, x = nm.Lindblad(1e3 * np.eye(3, k=2)), np.ones(1)
    value, slope = jax.jit(lambda x: jax.jvp(upper, (x,), (x,)))(x)
    gibbs = 1 / (1 + np.exp(5))
    assert abs(value / gibbs - 1) < 1e-5 and abs(slope / (-5 * gibbs * (1 - gibbs)) - 1) < 1e-5


def test_rates_far_below_a_frequency_and_tiny_populations():
    for up in (500 / 3, 5e-10):
        jumps = [nm.Lindblad(500**0.5 * LOWER), nm.Lindblad(up**0.5 * LOWER.T)]
        steady = nm.steady_state(1.3e15 * SZ, jumps).state[0, 0].real
        assert abs(steady / (up / (500 + up)) - 1) < 1e-9
    run = nm.solve(1.3e15 * SZ, jumps, UP, [0.01], nm.BlochRedfield())
    assert abs(run.states[0, 0, 0] - np.exp(-5)) < 1e-9
    with pytest.raises(nm.SolverError, match="rotating frame"):
        nm.solve(1.3e15 * SZ, [jumps[1]] * 2, PLUS, [0.05], nm.BlochRedfield())


@pytest.mark.parametrize("method", [nm.Redfield, lambda **kw: nm.HEOM(2, **kw)], ids=["R", "H"])
def test_a_stiff_jump(method):
    """A dark level is fed through a level that decays at 1e7, at the rate 4g²/Γ."""
    H, Q = 1e3 * np.pad(SX, (0, 1)), np.diag([0.0, 0, 1])
    couplings = [nm.Coupling(Q, BATH), nm.Lindblad(1e7**0.5 * np.eye(3, k=-1) * [0, 1, 0])]
    result = nm.solve(H, couplings, [1, 0, 0], [5.0], method())
    assert result.steps < 100 and abs(result.states[0, 0, 0] - np.exp(-2)) < 1e-6


@pytest.mark.user_settings  # Its many steps cost more than optimising them does.
def test_the_gradient_through_a_stiff_jump():
    def value(x):
        couplings = [nm.Coupling(SZ, BATH), nm.Lindblad(x[1] * 1e7**0.5 * LOWER)]
        result = nm.solve(1e3 * x[0] * SX, couplings, PLUS, [1e-6, 5.0], nm.Redfield(stiff=True))
        return 1e4 * result.states[:, 0, 1].imag.sum()

    both, x = jax.jit(jax.value_and_grad(value)), np.ones(2)
    assert distance(both(x)[1], central_difference(lambda x: both(x)[0], x, 0.01)) < 1e-4


def test_a_bad_time_spoils_the_gradient_under_jit():
    def value(t):
        jumps = [nm.Lindblad(0.1 * LOWER)]
        return nm.solve(SZ + SX, jumps, UP, t[None], nm.BlochRedfield()).expect(SZ)[0]

    with nm.failures_as_nan():
        slope = jax.jit(jax.grad(value))
        assert np.isfinite(slope(1.0)) and np.isnan(slope(-1.0)) and np.isnan(slope(np.inf))


def test_an_undamped_mode_evolves_but_has_no_limit():
    couplings = [nm.Coupling(SZ, nm.ExponentSum([0.01], [1j]))]
    for method in (nm.Redfield(), nm.Cumulant()):
        result = nm.solve(0 * SZ, couplings, PLUS, [5.0], method)
        assert abs(2 * result.states[0, 0, 1] - np.exp(-0.04 * (1 - np.cos(5)))) < 1e-7
    with pytest.raises(ValueError, match="undamped mode"):
        nm.steady_state(SX, couplings)


def test_the_memory_of_a_gradient_counts(monkeypatch):
    def value(gaps):
        return (
            nm.solve(gaps[:, None, None] * SZ, [nm.Coupling(SX, BATH)], UP, [1.0]).expect(SZ).sum()
        )

    monkeypatch.setenv("NMJAX_MEMORY_GIB", "0.0003")
    assert np.isfinite(value(np.ones(1)))
    with pytest.raises(ValueError, match="The gradient"):
        jax.jit(jax.grad(value))(np.ones(1))
