"""The temperature, strength and cutoff of an Ohmic bath, recovered from noisy qubit dynamics.

The data are simulated: ⟨σx⟩, ⟨σy⟩ and ⟨σz⟩ under Redfield, plus Gaussian noise. `least_squares`
differentiates the dynamics in the parameters of each trial bath.

Run it with `python -m nmjax.examples.recovery`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

import nmjax as nm

_SX = np.array([[0, 1], [1, 0]])
_SY = np.array([[0, -1j], [1j, 0]])
_SZ = np.diag([1, -1])
TRUTH = {"T": 0.5, "alpha": 0.05, "wc": 2.0}
FIRST_GUESS = {"T": 0.9, "alpha": 0.02, "wc": 1.2}
BOUNDS = {"T": (0.25, 1.0), "alpha": (0.005, 0.1), "wc": (1.0, 4.0)}
T_MAX = 40.0
NOISE = 0.01


class RecoveryStudy(NamedTuple):
    """A fit to noisy data.

    Attributes:
        run: The fit. Its `params` are the estimates, and its `loss` is χ² for each datum.
        errors: One standard deviation of each estimate.
        times: When the data were taken.
        data: The noisy Bloch vector, `(times, 3)`.
        fitted: The Bloch vector at the estimates.
    """

    run: nm.LeastSquaresResult
    errors: dict[str, float]
    times: Float[np.ndarray, " times"]
    data: Float[Array, "times 3"]
    fitted: Float[Array, "times 3"]

    def __str__(self) -> str:
        lines = [f"{'':<8}{'truth':>8}{'guess':>8}{'recovered':>12}"]
        for name, truth in TRUTH.items():
            found = f"{float(self.run.params[name]):>12.4f} +/- {self.errors[name]:.4f}"
            lines.append(f"{name:<8}{truth:>8}{FIRST_GUESS[name]:>8}{found}")
        return "\n".join([*lines, f"chi-squared for each datum: {self.run.loss:.3f}"])


def bloch_vector(
    bath: nm.ExponentSum | nm.Environment, times: np.ndarray
) -> Float[Array, "times 3"]:
    """The dynamics of H = (σz + σx)/2 from |0⟩, with σz on `bath`."""
    couplings = [nm.Coupling(_SZ, bath)]
    result = nm.solve((_SZ + _SX) / 2, couplings, [1, 0], times, e_ops=[_SX, _SY, _SZ])
    assert result.expectations is not None
    return result.expectations.real


def run(*, quick: bool = False, progress: bool = True, seed: int = 0) -> RecoveryStudy:
    """Simulate data with the noise of `seed`, and fit them. `quick` is a smaller study."""
    samples = 60 if quick else 400
    tol = 1e-4 if quick else 1e-6
    times = np.linspace(0, T_MAX, samples)
    # The data have a fit of their own, so they share no exponents with the model.
    data = bloch_vector(nm.fit(nm.Ohmic(**TRUTH, s=1.0), t_max=T_MAX, tol=tol), times)
    data += np.random.default_rng(seed).normal(scale=NOISE, size=data.shape)

    def model(params: dict[str, Array]) -> Array:
        return bloch_vector(nm.Ohmic(**params, s=1.0), times)

    best = nm.least_squares(model, FIRST_GUESS, data, NOISE, bounds=BOUNDS, progress=progress)
    errors = {name: float(error) for name, error in best.errors.items()}
    return RecoveryStudy(best, errors, times, data, best.fitted)


if __name__ == "__main__":
    print(run())
