"""Strong coupling: searches from a cold start, further solves, and a quantum dot beside OQuPy."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, in_new_process, markdown, race, time_once
from tests import strong_jobs as jobs
from tests.strong_jobs import SZ

_MEMBERS = 1024
_NAMES = {
    "ohmic": "Spin, Ohmic bath",
    "toulouse": "Spin at the Toulouse point",
    "sub_ohmic": "Spin, sub-Ohmic bath",
    "spin_one": "Spin one, Ohmic bath",
}
_OQUPY_PYTHON = Path(__file__).parents[1] / ".venv-oqupy" / "bin" / "python"
# Its time step, the length of its memory, and the precision of its SVDs.
_OQUPY_SETTINGS = 0.1, 3.0, 1e-7


def search(name: str) -> Row:
    """The first call of a process."""
    tol = 1e-3 if name in _NAMES else 1e-4 if name == "dot" else 1e-2
    method = nm.Exact(tol=tol, progress=False)
    if name in _NAMES:
        model, states, _ = jobs.dynamics(name)
        seconds, result = time_once(lambda: nm.solve(*model, method))
        error = abs(result.states - states).max()
        label = _NAMES[name]
    elif name == "dot":
        seconds, result = time_once(partial(_dot, method, 3 * np.pi))
        error = abs(result.states[-1, 1, 1] - jobs.DOT_POPULATION)
        label = "Quantum dot, at `tol=1e-4`"
    else:
        seconds, result = time_once(lambda: nm.steady_state(*jobs.junction(int(name)), method))
        error = abs(result.heat_currents[0] / jobs.hot_current(int(name)) - 1)
        label = f"Junction, α = {jobs.DATA['junctions'][int(name)]['Ohmic'][0]['alpha']:.2f}"
    figures = {"seconds": seconds, "estimate": result.error_estimate, "error": float(error)}
    return {"job": label, "method": result.chosen.name} | figures


def _dot(method: nm.Method, area: float) -> nm.Result:
    couplings = [jobs.dot_phonons()]
    return nm.solve(jobs.dot_hamiltonian(area), couplings, [1, 0], [jobs.DOT_DURATION], method)


def further_solves() -> list[Row]:
    """The sub-Ohmic spin with other Hamiltonians, by the `chosen` of one search."""
    model, _, _ = jobs.dynamics("sub_ohmic")
    H, couplings, rho0, ts = model
    tensor = nm.solve(*model, nm.ProcessTensor(tol=1e-3, progress=False)).chosen
    finer = nm.ProcessTensor(200)
    hierarchy = nm.solve(*model, nm.HEOM(tol=1e-3, progress=False)).chosen
    amplitudes = 0.3 * np.random.default_rng(0).normal(size=30)
    biases = np.linspace(-0.5, 0.5, _MEMBERS)
    hamiltonians = {
        "Another bias": (lambda a: H + a[0] * SZ, amplitudes),
        "A pulse of 30 pieces": (lambda a: [H, [SZ, nm.PiecewiseConstant(a, ts[-1])]], amplitudes),
        "A spline of 30 points": (lambda a: [H, [SZ, nm.Spline(a, ts[-1])]], amplitudes),
        f"{_MEMBERS:,} biases": (lambda a: H + a[:, None, None] * SZ, biases),
    }

    def states(hamiltonian: Callable, method: nm.Method, values: np.ndarray) -> jax.Array:
        return nm.solve(hamiltonian(values), couplings, rho0, ts, method).states

    unchanged = jax.jit(lambda: nm.solve(*model, hierarchy).states).lower().compile()
    of_hierarchy, _ = time_once(unchanged)
    rows = []
    for name, (hamiltonian, values) in hamiltonians.items():
        ours = partial(states, hamiltonian, tensor)
        functions = [ours, partial(states, hamiltonian, nm.Redfield())]
        functions.append(jax.grad(lambda a, ours=ours: ours(a)[..., -1, 0, 0].real.sum()))
        timed = race(*(partial(jax.jit(function), values) for function in functions))
        plain = race(partial(ours, values))[0]
        stride = slice(None, None, 256 if values is biases else 1)
        reference = states(hamiltonian, finer, values[stride])
        error = abs(timed[0].value[stride] - reference).max()
        members = _MEMBERS if values is biases else 1
        row = {"job": name, "timed": timed, "plain": plain, "error": error}
        rows.append(row | {"hierarchy": members * of_hierarchy})
    return rows


def dot_beside_oqupy() -> Row | None:
    python = Path(os.environ.get("NMJAX_OQUPY_PYTHON", _OQUPY_PYTHON))
    if not python.exists():
        return None
    model = jobs.DOT_ALPHA, jobs.DOT_CUTOFF, jobs.DOT_T, jobs.DOT_SHIFT, jobs.DOT_WIDTH
    arguments = map(str, (*model, jobs.DOT_DURATION, *_OQUPY_SETTINGS))
    script = Path(__file__).with_name("oqupy_dot.py")
    theirs = json.loads(subprocess.check_output([python, "-I", script, *arguments]))
    method = nm.Exact(tol=1e-4, progress=False)
    # A search on a slightly warmer dot compiles the programs, and leaves no fit or tensor to reuse.
    warmer = nm.Coupling(jobs.EXCITED, nm.SpectralDensity(jobs.dot_density, T=1.01 * jobs.DOT_T))
    nm.solve(jobs.dot_hamiltonian(), [warmer], [1, 0], [jobs.DOT_DURATION], method)
    first, result = time_once(partial(_dot, method, 3 * np.pi))
    couplings = [jobs.dot_phonons()]
    pulse = jobs.dot_hamiltonian(2 * np.pi)
    (further,) = race(
        lambda: nm.solve(pulse, couplings, [1, 0], [jobs.DOT_DURATION], result.chosen)
    )
    population = float(result.states[-1, 1, 1].real)
    return {
        "ours": {"first": first, "further": further.seconds, "population": population},
        "theirs": theirs,
    }


def measure() -> dict:
    names = [*_NAMES, *map(str, jobs.JUNCTIONS), "dot"]
    searches = [in_new_process("benchmarks.strong", name) for name in names]
    return {"searches": searches, "further": further_solves(), "dot": dot_beside_oqupy()}


def _dot_table(dot: Row | None, cold: float) -> str:
    if dot is None:
        return "OQuPy was not run."
    ours = dot["ours"]
    theirs = dot["theirs"]
    times = {
        "Building and solving, from a cold start": (cold, theirs["first"]),
        "The same, with nmjax's programs compiled": (ours["first"], theirs["first"]),
        "Each further pulse": (ours["further"], theirs["further"]),
    }
    rows = [[name, duration(a), duration(b), f"{a / b:.2g}"] for name, (a, b) in times.items()]
    errors = (f"{abs(x['population'] - jobs.DOT_POPULATION):.0e}" for x in (ours, theirs))
    rows.append(["Error of the population", *errors, ""])
    return markdown(["Quantum dot", "nmjax", f"OQuPy {theirs['version']}", "Ratio"], rows)


def table(found: dict) -> str:
    searches = markdown(
        ["Job", "Chosen", "From a cold start", "Estimate", "Distance from the reference"],
        [
            [
                x["job"],
                f"`{x['method']}`",
                duration(x["seconds"]),
                f"{x['estimate']:.0e}",
                f"{x['error']:.0e}",
            ]
            for x in found["searches"]
        ],
        text_columns=2,
    )
    rows = []
    for row in found["further"]:
        ours, redfield, gradient = (x.seconds for x in row["timed"])
        ratios = (f"{x:.2g}" for x in (ours / row["hierarchy"], gradient / ours))
        times = map(duration, (ours, row["plain"].seconds, row["timed"][0].compile_seconds))
        rows.append([row["job"], *times, f"{row['error']:.0e}", f"{ours / redfield:.0f}", *ratios])
    header = ["Further solve", "Under `jit`", "Plain call", "Compiling", "Error"]
    header += ["Over Redfield", "Over the hierarchy", "Gradient, in solves"]
    dot = _dot_table(found["dot"], found["searches"][-1]["seconds"])
    return "\n\n".join([searches, markdown(header, rows), dot])


if __name__ == "__main__":
    print(json.dumps(search(sys.argv[1])))
