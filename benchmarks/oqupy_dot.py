"""The quantum dot in OQuPy. It needs an older NumPy, so this script runs in another environment."""

import json
import sys
from time import perf_counter

import numpy as np
import oqupy


def main(*settings: float) -> None:
    alpha, cutoff, T, shift, width, duration, step, memory, precision = settings
    excited = np.diag([0.0, 1])
    began = perf_counter()
    # OQuPy's J has no π, and a factor of two.
    phonons = oqupy.PowerLawSD(alpha * cutoff**2 / 2, 3, cutoff, "gaussian", temperature=T)
    parameters = oqupy.TempoParameters(dt=step, tcut=memory, epsrel=precision)
    bath = oqupy.Bath(excited, phonons)
    tensor = oqupy.pt_tempo_compute(bath, 0.0, duration, parameters, progress_type="silent")

    def population(area: float) -> float:
        def H(t: float) -> np.ndarray:
            rabi = area * np.exp(-(((t - duration / 2) / width) ** 2) / 2) / width
            return shift * excited + rabi / (2 * np.pi) ** 0.5 * np.array([[0, 0.5], [0.5, 0]])

        dynamics = oqupy.compute_dynamics(
            oqupy.TimeDependentSystem(H),
            process_tensor=tensor,
            initial_state=np.diag([1.0, 0]),
            progress_type="silent",
        )
        return dynamics.states[-1][1, 1].real

    found = population(3 * np.pi)
    solved = perf_counter()
    population(2 * np.pi)
    times = {"first": solved - began, "further": perf_counter() - solved}
    print(json.dumps(times | {"population": found, "version": oqupy.__version__}))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
