"""An anneal of four qubits: beside `brmesolve`, a rate equation, and a solver of diffrax."""

from collections.abc import Callable
from functools import partial

import diffrax
import numpy as np
import qutip

import nmjax as nm
from benchmarks.common import Row, Timed, duration, markdown, race, time_once
from tests.adiabatic_models import (
    DRIVER,
    ISING,
    SPINS,
    START,
    anneal,
    rate_equation,
    scalar_spectrum,
)

_TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def _populations(length: float, method: nm.Method) -> np.ndarray:
    return np.diag(nm.solve(*anneal(length), [length], method).states[-1]).real


def _by_brmesolve(length: float) -> np.ndarray:
    H = qutip.QobjEvo([qutip.Qobj(DRIVER), [qutip.Qobj(ISING - DRIVER), lambda t: t / length]])
    baths = [(qutip.Qobj(Z), scalar_spectrum) for Z in SPINS]
    options = {"nsteps": 10**6}
    result = qutip.brmesolve(
        H, qutip.Qobj(START), [0, length], a_ops=baths, sec_cutoff=-1, options=options
    )
    return result.states[-1].diag().real


def _row(name: str, peer: str, ours: Timed, theirs: Timed, exact: np.ndarray) -> Row:
    errors = [abs(x.value - exact).max() for x in (ours, theirs)]
    return {"job": name, "peer": peer, "ours": ours, "theirs": theirs, "errors": errors}


def _once(function: Callable[[], np.ndarray]) -> Timed:
    """For a peer that compiles nothing, and is too slow to repeat."""
    seconds, value = time_once(function)
    return Timed(seconds, 0.0, value)


def bloch_redfield(length: float = 5.0) -> Row:
    (ours,) = race(partial(_populations, length, nm.BlochRedfield(principal_part=False)))
    theirs = _once(partial(_by_brmesolve, length))
    exact = _populations(length, nm.BlochRedfield(principal_part=False, **_TIGHT))
    return _row(f"{length:g} ns, BlochRedfield", "`brmesolve`", ours, theirs, exact)


def secular(length: float = 1e4) -> Row:
    """The peer has no coherences, so it solves far less. On a finer grid it is the reference."""
    timed = race(partial(_populations, length, nm.GlobalGKLS()), partial(rate_equation, length))
    exact = rate_equation(length, points=8001)
    return _row(f"{length / 1e3:g} µs, GlobalGKLS", "A rate equation in SciPy", *timed, exact)


def redfield(length: float = 1.0) -> Row:
    methods = nm.Redfield(), nm.Redfield(solver=diffrax.Tsit5())
    timed = race(*(partial(_populations, length, method) for method in methods))
    exact = _populations(length, nm.Redfield(solver=diffrax.Tsit5(), **_TIGHT))
    return _row(f"{length:g} ns, Redfield", "nmjax with `Tsit5`", *timed, exact)


def measure() -> list[Row]:
    return [bloch_redfield(), secular(), redfield()]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ours = row["ours"]
        theirs = row["theirs"]
        times = [duration(x.seconds) for x in (ours, theirs)]
        ratio = f"**{ours.seconds / theirs.seconds:.2g}**"
        errors = [f"{x:.0e}" for x in row["errors"]]
        cold = duration(ours.seconds + ours.compile_seconds)
        return [row["job"], row["peer"], *times, ratio, *errors, cold]

    header = ["Job", "Peer", "nmjax", "Peer's time", "Ratio", "Error", "Peer's error", "First call"]
    return markdown(header, map(cells, rows), text_columns=2)
