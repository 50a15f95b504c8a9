"""The transform of a small matrix's decay, with a CPU's choices and with a GPU's."""

import jax
import numpy as np
import pytest

from nmjax._util import device
from nmjax.linalg.poles import Poles


@pytest.mark.parametrize("choices", [device.CPU, device.GPU], ids=["cpu", "gpu"])
def test_the_transform_and_an_undamped_line_beside_a_damped_one_of_equal_energy(choices):
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))).Q
    K = U @ np.array([[0.5j, 0, 0], [0, 0.3 + 0.5j, 0.2], [0, 0, 1 - 1j]]) @ U.conj().T
    a, bright = rng.normal(size=(2, 3, 1)) + 0j
    dark = U[:, 1:2]
    ws = np.linspace(-1, 1, 4)

    @jax.jit
    def transformed(b, ws):
        poles = Poles.of(K, a, b, np.array(1.0))
        return poles.transform(ws), poles.has_undamped_line(ws)

    with device.forcing(choices):
        values, is_undamped = transformed(bright, ws)
        assert is_undamped and not transformed(dark, ws)[1] and not transformed(bright, ws - 1)[1]
    expected = [(a * np.linalg.solve(K - 1j * w * np.eye(3), bright)).sum() for w in ws]
    assert abs(values - np.array(expected)).max() < 1e-12
