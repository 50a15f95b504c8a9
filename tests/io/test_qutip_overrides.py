"""Which methods of a QuTiP environment count as the user's own."""

import functools

import numpy as np
import qutip

import nmjax as nm


def test_an_override_is_read_even_if_it_borrows_the_name_of_qutips_method():
    class Doubled(qutip.OhmicEnvironment):
        @functools.wraps(qutip.OhmicEnvironment.spectral_density)
        def spectral_density(self, w):
            return 2 * super().spectral_density(w)

    ws = np.array([0.5, 1.0, 3.0])
    ours = nm.from_qutip(Doubled(T=1.0, alpha=0.1, wc=1.0, s=1.0))
    assert np.allclose(ours.spectral_density(ws), 0.2 * ws * np.exp(-ws))
