"""An X gate on a qubit that is dephased by a sharp bath mode near its Rabi frequency.

In the frame of the drive, H = [δ σz + x(t) σx + y(t) σy] / 2 and the bath acts through σz. The
same two splines are tuned under GKLS, which sees white noise of strength S(0), and under
Redfield, which sees the mode. The hierarchy then judges both, and the plain π pulse.

Run it with `python -m nmjax.examples.gate`.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

import nmjax as nm

Drive = dict[str, nm.Spline]

_SX = np.array([[0, 1], [1, 0]])
_SY = np.array([[0, -1j], [1j, 0]])
_SZ = np.diag([1, -1])
DURATION = 10.0
DETUNING = 0.02
LARGEST_RABI_FREQUENCY = 2.0
ENVIRONMENT = nm.Underdamped(T=0.5, lam=0.01, gamma=0.1, w0=0.3)


class GateStudy(NamedTuple):
    """Three gates, under the names "plain", "GKLS" and "Redfield".

    Attributes:
        drives: The pulses x and y of each.
        runs: The two optimisations. The loss of each is what its own model predicts.
        infidelities: The average gate infidelity of each drive, by the hierarchy.
        bath: The fitted bath.
    """

    drives: dict[str, Drive]
    runs: dict[str, nm.OptimizeResult]
    infidelities: dict[str, float]
    bath: nm.ExponentSum

    def __str__(self) -> str:
        lines = [f"{'pulse':<10}{'own model':>12}{'hierarchy':>12}"]
        for name, infidelity in self.infidelities.items():
            predicted = f"{self.runs[name].loss:.2e}" if name in self.runs else ""
            lines.append(f"{name:<10}{predicted:>12}{infidelity:>12.2e}")
        return "\n".join(lines)


def plain_drive(points: int) -> Drive:
    """A constant π pulse about x."""
    return {
        axis: nm.Spline(np.full(points, rabi), DURATION, bounds=LARGEST_RABI_FREQUENCY)
        for axis, rabi in (("x", np.pi / DURATION), ("y", 0.0))
    }


def infidelity(drive: Drive, bath: nm.ExponentSum, method: nm.Method) -> Array:
    """The average error of the X gate that `drive` makes, according to `method`."""
    H = [DETUNING * _SZ / 2, [_SX / 2, drive["x"]], [_SY / 2, drive["y"]]]
    maps = nm.dynamical_map(H, [nm.Coupling(_SZ, bath)], [DURATION], method=method)
    return nm.losses.gate_infidelity(maps, _SX)


def run(*, quick: bool = False, progress: bool = True) -> GateStudy:
    """Tune the gate under both models and judge it. `quick` is a smaller study, from one start."""
    points = 6 if quick else 12
    steps = 30 if quick else 150
    starts = 1 if quick else 4
    depth = 3 if quick else 4
    bath = nm.fit(ENVIRONMENT, t_max=DURATION, tol=1e-4 if quick else 1e-6)
    plain = plain_drive(points)

    def tune(method: nm.Method) -> nm.OptimizeResult:
        return nm.optimize(
            lambda drive: infidelity(drive, bath, method),
            plain,
            steps=steps,
            starts=starts,
            tol=1e-4,
            progress=progress,
        )

    gkls = nm.LocalGKLS(H_local=DETUNING * _SZ / 2)
    with warnings.catch_warnings():
        # nmjax rightly doubts this equation here. The study is about what it costs to trust it.
        warnings.filterwarnings("ignore", ".*The equation of LocalGKLS")
        runs = {"GKLS": tune(gkls)}
    runs["Redfield"] = tune(nm.Redfield())
    drives = {"plain": plain} | {name: result.params for name, result in runs.items()}
    judged = {name: float(infidelity(d, bath, nm.HEOM(depth))) for name, d in drives.items()}
    return GateStudy(drives, runs, judged, bath)


if __name__ == "__main__":
    print(run())
