"""Spectra beside QuTiP, and limit cycles beside a long run."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
import qutip
from scipy.sparse import identity
from scipy.sparse.linalg import spsolve

import nmjax as nm
from benchmarks.common import HIERARCHIES, Row, duration, markdown, race
from tests.hierarchy_jobs import SX, SZ, job, qutip_solver

_POINTS = 500
# Each job with the range of its frequencies, and the time in which its correlation decays. For a
# line too narrow to follow in time, the peer solves a sparse system at each frequency.
_HIERARCHIES = {"drude_qubit": (4, 150), "strong_qubit": (8, None), "dimer_100": (800, 0.8)}
# The hierarchies are judged at every so many frequencies.
_STRIDE = 50
_TIGHT = {"atol": 1e-11, "rtol": 1e-9}


def _row(name: str, ours: Callable, theirs: Callable, exact: np.ndarray, stride: int = 1) -> Row:
    timed = race(ours, theirs)
    values = [np.asarray(x.value) for x in timed]
    errors = [abs(x[::stride] - exact).max() / abs(values[0]).max() for x in values]
    return {"job": name, "ours": timed[0], "theirs": timed[1], "errors": errors}


def _by_hand(
    name: str, ws: np.ndarray, end: float | None, density: int = 1, **options: float
) -> np.ndarray:
    """The steady state, Q on each auxiliary operator, and a run to `end` or else sparse solves."""
    solver, Q = qutip_solver(name, **options), job(name).series[0].Q
    rho, steady = solver.steady_state(use_mkl=False)
    centred = Q - np.trace(Q @ rho.full()) * np.eye(len(Q))
    ados = (centred @ np.array([steady.extract(k).full() for k in range(len(steady.labels))])).mT
    if end is None:
        L = solver.rhs(0).to("csr").data.as_scipy()
        solutions = (spsolve(-1j * w * identity(ados.size) - L, ados.ravel()) for w in ws)
        return np.array([2 * (centred.ravel() @ x[: Q.size]).real for x in solutions])
    ts = np.linspace(0, end, 2 * int(3 * density * end * abs(ws).max()) + 1)
    values = solver.run(ados, ts, e_ops=[qutip.Qobj(centred + 0j)]).expect[0]
    weights = np.r_[1, np.tile([4, 2], len(ts) // 2)[:-1], 1] * ts[1] / 3  # Simpson's rule.
    return 2 * (np.exp(1j * ws[:, None] * ts) @ (weights * values)).real


def hierarchy(name: str) -> Row:
    model, (width, end) = job(name), _HIERARCHIES[name]
    ws, Q = np.linspace(-width, width, _POINTS), model.series[0].Q
    ours = partial(nm.spectrum, model.H, model.series, ws, Q, Q, nm.HEOM(model.recipe.depth))
    theirs, exact = (
        partial(_by_hand, name, ws, end),
        _by_hand(name, ws[::_STRIDE], end and 1.5 * end, 2, **_TIGHT),
    )
    return _row(f"{HIERARCHIES[name]}, spectrum", ours, theirs, exact, _STRIDE)


def lindblad(name: str, H: qutip.Qobj, jumps: list, a: qutip.Qobj, ws: np.ndarray) -> Row:
    ours = partial(nm.spectrum, H, list(map(nm.Lindblad, jumps)), -ws, a.dag(), a)
    theirs = partial(qutip.spectrum, H, ws, jumps, a.dag(), a)
    rho, L = qutip.steadystate(H, jumps), qutip.liouvillian(H, jumps).to("csr").data.as_scipy()
    source = ((a - qutip.expect(a, rho)) * rho).full().ravel("F")
    solutions = (spsolve(1j * w * identity(len(source)) - L, source) for w in ws)
    exact = [2 * np.vdot(a.full().ravel("F"), x).real for x in solutions]
    return _row(name, ours, theirs, np.array(exact))


def _cavity(levels: int, drive: float) -> tuple:
    """An atom in a cavity, as in QuTiP's guide. A drive is written in its own frame."""
    a, atom = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & qutip.destroy(2)
    free, centre = a.dag() * a + atom.dag() * atom, 0 if drive else 2 * np.pi
    H = centre * free + 0.2 * np.pi * (a.dag() * atom + a * atom.dag()) + drive * (a + a.dag())
    jumps = [0.94**0.5 * a, 0.19**0.5 * a.dag(), 0.5 * atom]
    return H, jumps, a, centre + np.linspace(-np.pi, np.pi, _POINTS)


def cycle(method: nm.Method) -> Row:
    """A driven qubit that relaxes in about 1,000 periods, and a run of 14 times that."""
    H, period = [SZ / 2, [SX, lambda t: 0.2 * jnp.cos(1.3 * t)]], 2 * np.pi / 1.3
    couplings, ts = (
        [nm.Coupling(SX, nm.ExponentSum([1e-4, 3e-5], [1 + 1j, 2]))],
        np.linspace(0, period, 20),
    )

    def long_run(periods: int = 14_000, method: nm.Method = method) -> np.ndarray:
        return nm.solve(H, couplings, [1, 0], periods * period + ts, method).states

    def ours() -> np.ndarray:
        return nm.periodic_state(H, couplings, period, ts, method).states

    exact = long_run(25_000, nm.extend.with_fields(method, rtol=1e-10, atol=1e-10))
    return _row(f"Limit cycle, {method.name}", ours, long_run, np.asarray(exact))


def measure() -> list[Row]:
    sm, ws = qutip.sigmam(), np.linspace(-4, 4, _POINTS)
    return [
        *map(hierarchy, _HIERARCHIES),
        lindblad("Mollow triplet, d = 2", qutip.sigmax(), [0.5 * sm], sm, ws),
        lindblad("Atom in a cavity, d = 8", *_cavity(4, 0)),
        lindblad("Atom in a driven cavity, d = 30", *_cavity(15, 0.5)),
        *map(cycle, (nm.Redfield(), nm.HEOM(2))),
    ]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ours, theirs = row["ours"], row["theirs"]
        times, errors = (
            (duration(x.seconds) for x in (ours, theirs)),
            (f"{x:.0e}" for x in row["errors"]),
        )
        cold = duration(ours.seconds + ours.compile_seconds)
        return [row["job"], *times, f"**{ours.seconds / theirs.seconds:.2g}**", *errors, cold]

    header = ["Job", "nmjax", "Peer", "Ratio", "Error", "Peer's error", "First call"]
    return markdown(header, map(cells, rows))
