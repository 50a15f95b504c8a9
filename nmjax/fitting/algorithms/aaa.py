"""AAA: the exponents are the poles of a rational approximation of S(ω).

A term c exp(−νt) adds 2 Re[c / (ν − iω)] to S, which has poles at ω = −iν and at its conjugate.

References:
    Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40, A1494 (2018).
    Xu, Yan, Shi, Ankerhold and Stockburger, Phys. Rev. Lett. 129, 230601 (2022).
"""

import warnings
from typing import Any

import numpy as np

from nmjax._util.threads import SCIPY, one_thread
from nmjax.fitting.algorithms.frequencies import frequency_grid, scaled_spectrum
from nmjax.fitting.algorithms.search import Attempt
from nmjax.fitting.algorithms.target import Candidate, Target
from nmjax.fitting.algorithms.varpro import amplitudes, decaying


@one_thread(SCIPY)
def barycentric(x: np.ndarray, y: np.ndarray, support_points: int) -> Any:
    """SciPy's AAA approximant with a given number of support points."""
    from scipy.interpolate import AAA

    with warnings.catch_warnings():
        # It warns on stopping at `max_terms`, which is the purpose here.
        warnings.filterwarnings("ignore", "AAA failed to converge", RuntimeWarning)
        return AAA(x, y, rtol=1e-15, max_terms=support_points, clean_up=False)


def aaa(target: Target) -> Attempt:
    """Each term is a pole in the lower half-plane, and S has its mirror image too."""
    w = frequency_grid(target)
    S = scaled_spectrum(target, w)[:, 0]

    def attempt(terms: int) -> Candidate:
        poles = barycentric(w, S, 2 * terms + 1).poles()
        nu = 1j * poles[poles.imag < 0]
        return amplitudes(target, decaying(nu if nu.size else np.ones(1)))

    return attempt
