"""Every form of the dissipator is its one statement, written out here in NumPy."""

import numpy as np
import pytest
from models import distance, random_hermitian, random_state

from nmjax.linalg.superoperators import sandwiched
from nmjax.methods.dissipator.terms import Dissipator


def stated(A, filtered, rho, lamb_shift=True):
    K = A @ filtered
    K = K if lamb_shift else (K + K.conj().mT) / 2
    half = filtered @ rho @ A - K @ rho
    return half + half.conj().mT


def coordinates(rho):
    return rho.real + rho.imag


@pytest.mark.parametrize("lamb_shift", [True, False])
@pytest.mark.parametrize("is_hermitian", [True, False])
def test_each_form_is_the_same_map(is_hermitian, lamb_shift):
    rng = np.random.default_rng(0)
    A, filtered = rng.normal(size=(2, 2, 3, 3, 2)) @ [1, 1j]
    if is_hermitian:
        A = np.stack([random_hermitian(rng, 3) for _ in range(2)])
    rho = random_state(rng, 3)
    shares = stated(A, filtered, rho, lamb_shift)
    total = shares.sum(axis=0)
    terms = Dissipator(A[..., None], filtered[..., None], lamb_shift, is_hermitian)
    stack = rho[..., None]
    assert distance(terms.shares()(stack)[..., 0], shares) < 1e-12
    assert distance(terms.total()(stack)[..., 0], total) < 1e-12
    assert distance(sum(sandwiched(x, stack) for x in terms.sandwiches())[..., 0], shares) < 1e-12
    assert distance(terms.matrix() @ coordinates(rho).ravel(), coordinates(total).ravel()) < 1e-12
    if is_hermitian and lamb_shift:
        assert distance(terms.in_real_arithmetic()(coordinates(rho)), coordinates(total)) < 1e-12


def test_jumps_give_the_form_of_lindblad():
    rng = np.random.default_rng(1)
    L = rng.normal(size=(3, 3, 2)) @ [1, 1j]
    sigma = rng.normal(size=(3, 3, 2)) @ [1, 1j]
    loss = L.conj().T @ L
    expected = L @ sigma @ L.conj().T - (loss @ sigma + sigma @ loss) / 2
    sandwiches = Dissipator.of_jumps(L[None, ..., None]).sandwiches()
    found = sum(sandwiched(x, sigma[..., None]) for x in sandwiches)
    assert distance(found[0, ..., 0], expected) < 1e-12
