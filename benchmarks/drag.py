"""A robust X gate on a transmon, under 1/f noise and an Ohmic bath, optimised from a cold start.

Frequencies are in rad/ns, and times in ns. Neither QuTiP nor dynamiqs gives the gradient of this
model, so there is no peer. The best pulse is judged again in the laboratory, with no rotating wave.
"""

import json
from time import perf_counter

import jax
import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, in_new_process, markdown

GHZ = 2 * np.pi
_QUBIT = 5 * GHZ
_ANHARMONICITY = -0.25 * GHZ
_DURATION = 20.0
_POINTS = 12
_BOUND = 0.08 * GHZ
_DETUNINGS = np.linspace(-0.001, 0.001, 5) * GHZ
_STEPS = 150

_LOWER = np.diag(np.sqrt([1.0, 2.0]), 1)
_NUMBER = np.diag([0.0, 1.0, 2.0])
_CHARGE = _LOWER + _LOWER.T
_X = np.array([[0, 1], [1, 0]])

Quadratures = dict[str, nm.Pulse]


def _laboratory(pulses: Quadratures) -> tuple[list, list]:
    levels = (_QUBIT + _DETUNINGS[:, None, None]) * _NUMBER + np.diag([0, 0, _ANHARMONICITY])
    in_phase = nm.Carrier(pulses["I"], _QUBIT)
    in_quadrature = nm.Carrier(pulses["Q"], _QUBIT, phase=-np.pi / 2)
    flux = nm.OneOverF(2 * np.pi * (2e-4 * GHZ) ** 2, low=1e-9 * GHZ, high=GHZ)
    T = nm.units.convert(30, "mK", "rad/ns")
    line = nm.Ohmic(T=T, alpha=1e-6, wc=50 * GHZ, s=1.0)
    H = [levels, [_CHARGE, in_phase], [_CHARGE, in_quadrature]]
    return H, [nm.Coupling(_NUMBER, flux), nm.Coupling(_CHARGE, line)]


def _frame(pulses: Quadratures) -> nm.RotatingFrame:
    return nm.rotating_frame(*_laboratory(pulses), _NUMBER, _QUBIT, rwa=True)


def _infidelity(H: list, couplings: list, method: nm.Method) -> jax.Array:
    """The mean over the detunings. The gate lasts 100 periods, so both frames end in step."""
    maps = nm.dynamical_map(H, couplings, [_DURATION], method, levels=[0, 1])
    return nm.losses.gate_infidelity(maps, _X).mean()


def first_guess() -> Quadratures:
    """A raised cosine of area π, with no second quadrature."""
    shape = np.sin(np.linspace(0, np.pi, _POINTS)) ** 2
    amplitudes = {"I": 2 * np.pi / _DURATION * shape, "Q": 0 * shape}
    return {k: nm.Pinned(nm.Spline(x, _DURATION, bounds=_BOUND)) for k, x in amplitudes.items()}


def robust_drag() -> Row:
    """The whole job, with its fit and its compiling."""
    began = perf_counter()
    guess = first_guess()
    frame = _frame(guess)
    chosen = nm.solve(frame.H, frame.couplings, [1, 0, 0], [_DURATION]).chosen

    def loss(pulses: Quadratures) -> jax.Array:
        frame = _frame(pulses)
        return _infidelity(frame.H, frame.couplings, chosen)

    best = nm.optimize(loss, guess, steps=_STEPS, progress=False)
    seconds = perf_counter() - began
    return {
        "job": "Robust DRAG gate",
        "seconds": seconds,
        "steps": len(best.history),
        "first": float(best.history[0]),
        "last": float(best.loss),
        "laboratory": float(_infidelity(*_laboratory(best.params), nm.Redfield())),
    }


def measure() -> list[Row]:
    return [in_new_process("benchmarks.drag", JAX_ENABLE_COMPILATION_CACHE="false")]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        errors = (f"{row[key]:.2e}" for key in ("first", "last", "laboratory"))
        return [row["job"], f"**{duration(row['seconds'])}**", row["steps"], *errors]

    header = ["Job", "From a cold start", "Steps", "First infidelity", "Last", "In the laboratory"]
    return markdown(header, map(cells, rows))


if __name__ == "__main__":
    print(json.dumps(robust_drag()))
