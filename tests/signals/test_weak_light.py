"""Photon blockade under a weak drive, and signals that come out negative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference
from numpy.testing import assert_allclose
from scipy.linalg import expm

import nmjax as nm

pytestmark = pytest.mark.slow

TAUS = np.array([0.0, 1.0, 6.0])
LOWER = np.array([[0.0, 1.0], [0.0, 0.0]])
SX, SZ = LOWER + LOWER.T, np.diag([1.0, -1.0])


def ladder(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def kerr(levels, detuning=0.3):
    a = ladder(levels)
    return detuning * (a.T @ a) + a.T @ a.T @ a @ a, [a]


def two_modes(levels):
    a, b = np.kron(ladder(levels), np.eye(levels)), np.kron(np.eye(levels), ladder(levels))
    return 0.7 * (a.T @ b + b.T @ a) + 0.2 * b.T @ b.T @ b @ b, [a, b]


def driven(H, modes, drive):
    return H + drive * (modes[0] + modes[0].T), list(map(nm.Lindblad, modes))


def in_the_limit(H, modes):
    """The amplitudes of one photon, and g² of the first mode, as the drive goes to zero."""
    number, a = sum(x.T @ x for x in modes), modes[0]
    one, two = (np.flatnonzero(np.rint(np.diag(number)) == n) for n in (1, 2))
    first, second = ((H - 0.5j * number)[np.ix_(own, own)] for own in (one, two))
    single = -np.linalg.solve(first, a[0, one])
    double = -np.linalg.solve(second, a[np.ix_(one, two)].T @ single)
    mean = a[0, one] @ single
    excess = a[np.ix_(one, two)] @ double / mean - single
    later = np.array([mean + a[0, one] @ expm(-1j * first * tau) @ excess for tau in TAUS])
    return mean, abs(later / mean) ** 2


@pytest.mark.parametrize(
    "model",
    [
        kerr(4, detuning=0.0),
        kerr(40),
        pytest.param(two_modes(4), marks=pytest.mark.long),
        pytest.param(two_modes(9), marks=pytest.mark.long),
    ],
    ids=["resonant", "banded", "two modes", "two large modes"],
)
@pytest.mark.parametrize("drive", [1e-5, 1e-9, 1e-30])
def test_blockade_keeps_its_digits_at_any_weak_drive(model, drive):
    mean, expected = in_the_limit(*model)
    a, given = model[1][0], driven(*model, drive)
    state = np.asarray(nm.steady_state(*given).state)
    pairs = np.trace(a.T @ a.T @ a @ a @ state).real
    assert_allclose(pairs, expected[0] * abs(drive * mean) ** 4, rtol=1e-7)
    assert_allclose(nm.g2(*given, None, TAUS, a), expected, rtol=1e-6)
    coherent = nm.correlation(*given, None, TAUS, a.T, a)
    assert_allclose(coherent, abs(drive * mean) ** 2, rtol=1e-6)


@pytest.mark.parametrize("levels", [4, pytest.param(34, marks=pytest.mark.long)])
def test_a_weak_g2_has_its_derivatives_in_both_modes(levels):
    def g2(x):
        model = kerr(levels, x[0])
        return nm.g2(*driven(*model, 1e-12), None, TAUS, model[1][0]).sum()

    x = np.array([0.3])
    expected = central_difference(lambda x: in_the_limit(*kerr(4, x[0]))[1].sum(), x, 1e-5)
    with nm.failures_as_nan():
        assert_allclose(jax.jit(jax.grad(g2))(x), expected, rtol=1e-5)
        assert_allclose(jax.jit(jax.jacfwd(g2))(x), expected, rtol=1e-5)


def test_a_g2_that_cannot_keep_its_digits_is_doubted():
    H, (a,) = kerr(4, detuning=0.0)
    V = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    turned = V @ a @ V.T
    with pytest.warns(nm.AccuracyWarning) as caught:
        nm.g2(*driven(V @ H @ V.T, [turned], 1e-5), None, TAUS, turned)
    assert any("lost its digits" in str(x.message) for x in caught)


def test_a_negative_spectrum_is_doubted_also_under_jit_and_sweep():
    def spectrum(weight, B=LOWER):
        bath = nm.ExponentSum(0.03 * jnp.array([0.05, weight]), [1 + 1j, 1 - 1j])
        model = -SZ / 2, [nm.Coupling(SX, bath)]
        return nm.spectrum(*model, [-1.0, -0.9], B.T, B, nm.GlobalGKLS())

    assert spectrum(0.01).min() > 0
    with pytest.warns(nm.AccuracyWarning, match="must be positive"):
        assert spectrum(-0.0105).min() < 0
    compiled = jax.jit(spectrum)
    assert compiled(0.01, LOWER).real.min() > 0
    with pytest.warns(nm.AccuracyWarning, match="must be positive"):
        compiled(-0.0105, LOWER).block_until_ready()
    with pytest.warns(nm.AccuracyWarning, match="must be positive"):
        swept = nm.sweep(spectrum, {"weight": [0.01, -0.0105]})
    assert list(swept.doubts) == [(1,)]


def test_a_negative_g2_is_doubted():
    a = ladder(3)
    # The bath excites at a negative rate from the first level alone.
    bath = nm.ExponentSum([0.05, 0.01, -0.0015], [1 + 1.5j, 0.2 - 1j, 0.2 - 2j])
    model = np.diag([0.0, 1.0, 3.0]), [nm.Coupling(a + a.T, bath)]
    with pytest.warns(nm.AccuracyWarning, match="`g2` is negative"):
        assert nm.g2(*model, None, 0.0, a, nm.GlobalGKLS()) < 0
