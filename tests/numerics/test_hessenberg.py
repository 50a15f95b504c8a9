"""The eigenvalues of a Krylov space, as a GPU finds them."""

import jax
import numpy as np
import pytest
from scipy.linalg import hessenberg

import nmjax as nm
from nmjax._util import device
from nmjax.linalg.hessenberg import leading_eigenvalues

SIZE = 60


def with_eigenvalues(rng, eigenvalues):
    """A Hessenberg matrix that is not normal, with other numbers after it."""
    n = len(eigenvalues)
    vectors = np.eye(n) + 0.3 / n**0.5 * (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)))
    H = np.triu(rng.normal(size=(SIZE, SIZE)), -1) + 0j
    H[:n, :n] = hessenberg(vectors * eigenvalues @ np.linalg.inv(vectors))
    return H


def test_a_batch_of_blocks_of_any_size_and_unit_has_the_eigenvalues_that_it_was_given():
    rng = np.random.default_rng(0)
    spectra = []
    for n in (1, 2, 7, 30, SIZE - 1):
        lines = 1j * rng.uniform(-1, 1, n) - 10 ** rng.uniform(-14, 3, n)
        spectra += [lines, 1e-30 / (0.5 - lines), 1e30j * lines.imag]
    matrices = np.array([with_eigenvalues(rng, x) for x in spectra])
    with device.forcing(device.GPU):
        found = jax.vmap(leading_eigenvalues)(matrices, np.array([len(x) - 1 for x in spectra]))
    for roots, exact in zip(np.asarray(found), spectra, strict=True):
        assert not roots[len(exact) :].any()
        distances = abs(roots[: len(exact), None] - exact)
        assert distances.min(axis=0).max() < 1e-13 * abs(exact).max()


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [device.CPU, device.GPU], ids=["cpu", "gpu"])
def test_one_line_with_no_width_is_found_among_damped_ones(chosen):
    energies = np.array([0, 9.3, 9.8, 10.21, 10.4, 11.0])
    dipole = np.outer(np.eye(6)[0], [0, 1, 1, 0.03, 1, 1])
    widths = np.array([[0, 0.1, 1, own, 1e-3, 0.3] for own in (1e-9, 0, 0.2)])
    dephasing = [
        nm.Lindblad(widths[:, k, None, None] ** 0.5 * np.diag(x)) for k, x in enumerate(np.eye(6))
    ]
    with device.forcing(chosen), nm.failures_as_nan():
        found = nm.absorption_spectrum(np.diag(energies), dephasing, np.linspace(9, 12, 7), dipole)
    assert np.isnan(found).all(axis=1).tolist() == [False, True, False]
