"""Maps of a dot and of a double dot, beside QmeQ if it can be imported.

QmeQ 1.1 does not install beside a current SciPy. Its solvers in pure Python run from its source
folder, on `PYTHONPATH`, once its three imports of `pi` and `exp` take them from NumPy.
"""

import json
import sys
import warnings
from functools import partial
from time import perf_counter

import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, in_new_process, markdown, time_once
from tests import transport_jobs as jobs

_JOBS = {"dot": "Coulomb diamonds with dI/dV", "double_dot": "Double dot, Redfield"}
# The double dot's peer solves every so many gates and biases, and its time is scaled to all.
_STRIDE = 10
_STEP = 1e-4
_BAND = 1e4


def _ours(name: str) -> Row:
    """The map, in a process that has only imported nmjax."""
    grid = {"gate": jobs.GATES, "bias": jobs.BIASES}
    grad = "bias" if name == "dot" else False
    began = perf_counter()
    # At Γ = T/2, second order is doubted on some edges of the diamonds.
    with warnings.catch_warnings(action="ignore", category=nm.AccuracyWarning):
        found = nm.sweep(
            partial(jobs.current, getattr(jobs, name)), grid, grad=grad, progress=False
        )
    warm = perf_counter() - began - found.compile_seconds
    maps = [found.values, *found.gradients.values()]
    return {"warm": warm, "maps": np.array(maps).tolist()}


def qmeq_map(name: str, gates: np.ndarray, biases: np.ndarray) -> np.ndarray:
    """The current, and for the dot its difference quotient. QmeQ lists the up spins first."""
    import qmeq  # pyright: ignore

    amplitude = (jobs.GAMMA / (2 * np.pi)) ** 0.5
    is_dot = name == "dot"
    levels = 2 if is_dot else 4
    if is_dot:
        hopping = {}
        coulomb = {(0, 1, 1, 0): jobs.U}
    else:
        hopping = {(0, 1): jobs.HOPPING, (2, 3): jobs.HOPPING}
        coulomb = {(a, b, b, a): jobs.BETWEEN for a, b in [(0, 1), (0, 3), (1, 2), (2, 3)]}
        coulomb |= {(0, 2, 2, 0): jobs.U, (1, 3, 3, 1): jobs.U}
    tunnelling = {(lead, lead * levels // 4): amplitude for lead in range(4)}
    system = qmeq.Builder(
        *(levels, hopping, coulomb, 4, tunnelling, [0.0] * 4, [jobs.T] * 4, _BAND),
        kerntype="pyPauli" if is_dot else "pyRedfield",
        indexing="sz",
        itype=1,
    )

    def current(bias: float) -> float:
        system.change(mulst=dict(enumerate(bias * np.array([0.5, -0.5, 0.5, -0.5]))))
        system.solve(qdq=False, rotateq=False)
        return system.current[::2].sum()

    found = np.zeros((1 + is_dot, len(gates), len(biases)))
    for row, gate in enumerate(gates):
        system.change(hsingle={(k, k): gate for k in range(levels)})
        system.solve(masterq=False)
        found[0, row] = list(map(current, biases))
        if is_dot:
            found[1, row] = (list(map(current, biases + _STEP)) - found[0, row]) / _STEP
    return found


def _row(name: str) -> Row:
    cold, ours = time_once(partial(in_new_process, __spec__.name, name))
    maps = np.array(ours["maps"])
    row = {"job": _JOBS[name], "cold": cold, "warm": ours["warm"], "peer": None, "error": None}
    stride = 1 if name == "dot" else _STRIDE
    try:
        seconds, reference = time_once(
            partial(qmeq_map, name, jobs.GATES[::stride], jobs.BIASES[::stride])
        )
        row["peer"] = seconds * maps.size / reference.size
    except ImportError:
        print(f"QmeQ is left out. {__doc__}", file=sys.stderr)
        reference = None
    if name == "dot":
        reference = np.array(jobs.pauli_map(jobs.GATES, jobs.BIASES))
    if reference is not None:
        row["error"] = float(abs(maps[:, ::stride, ::stride] - reference).max() / abs(maps).max())
    return row


def measure() -> list[Row]:
    return list(map(_row, _JOBS))


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        peer = row["peer"]
        ratios = [f"**{row[key] / peer:.2g}**" if peer else "" for key in ("cold", "warm")]
        error = "" if row["error"] is None else f"{row['error']:.0e}"
        times = map(duration, (row["cold"], row["warm"], peer))
        return [row["job"], *times, *ratios, error]

    header = ["101 × 101 points", "New process", "Warm", "QmeQ in Python"]
    return markdown([*header, "Ratio, new", "Ratio, warm", "Error"], map(cells, rows))


if __name__ == "__main__":
    print(json.dumps(_ours(sys.argv[1])))
