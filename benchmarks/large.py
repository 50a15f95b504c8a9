"""Large, structured and stiff models, beside QuTiP with sparse operators and SciPy's GMRES."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, in_new_process, markdown, peak_bytes, race
from benchmarks.peers import brmesolve, states_of
from tests import large_jobs as jobs
from tests.models import distance

_JOBS = {
    "Two-mode gate, d = 144": jobs.two_mode_gate,
    "Two-photon loss, d = 20": jobs.two_photon_loss,
    "Driven cavity, d = 20": jobs.driven_cavity,
    "Three closed modes, d = 125": jobs.closed_modes,
    "Transmon in the laboratory frame, d = 6": jobs.transmon,
    "Quench of 14 closed spins, d = 16,384": jobs.spin_quench,
}
_NO_PRINCIPAL_PART = nm.BlochRedfield(principal_part=False)


def _row(name: str, ours: Callable, theirs: Callable, exact: Any, own_exact: Any = None) -> Row:
    ours_timed, theirs_timed = race(ours, theirs)
    own_exact = exact if own_exact is None else own_exact
    errors = distance(ours_timed.value, own_exact), distance(theirs_timed.value, exact)
    return {"job": name, "ours": ours_timed, "theirs": theirs_timed, "errors": errors}


def evolution(name: str) -> Row:
    job = _JOBS[name]()
    exact = job.theirs(method="dop853", **jobs.TIGHT).expect[0]
    return _row(name, lambda: job.ours().expectations[:, 0], lambda: job.theirs().expect[0], exact)


def ring() -> list[Row]:
    model = jobs.ring()
    exact, theirs = states_of(brmesolve(*model, **jobs.TIGHT)()), brmesolve(*model)

    def states(method: nm.Method) -> Any:
        return nm.solve(*model, method).states

    def peer() -> Any:
        return states_of(theirs())

    tight = states(nm.Redfield(rtol=1e-11, atol=1e-11))
    return [
        _row("Ring of 27 baths, Bloch-Redfield", partial(states, _NO_PRINCIPAL_PART), peer, exact),
        _row("Ring of 27 baths, Redfield", partial(states, nm.Redfield()), peer, exact, tight),
    ]


def _current(hot: Any = 2.0, method: nm.Method = _NO_PRINCIPAL_PART, model: Any = None) -> Any:
    return nm.steady_state(*(model or jobs.spin_chain(8, hot)), method).heat_currents[0]


def chain() -> list[Row]:
    model, rows = jobs.spin_chain(8), []
    for name, method in ("", _NO_PRINCIPAL_PART), (", with principal parts", nm.BlochRedfield()):
        ours, theirs = race(
            partial(_current, 2.0, method, model), partial(jobs.scipy_current, *model)
        )
        errors = [] if name else [abs(ours.value / theirs.value - 1)]
        rows.append(
            {
                "job": f"Steady current of 8 spins{name}",
                "ours": ours,
                "theirs": theirs,
                "errors": errors,
            }
        )
    return rows


def measure() -> list[Row]:
    return [*map(evolution, _JOBS), *ring(), *chain(), in_new_process("benchmarks.large")]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ours, theirs = row["ours"], row["theirs"]
        errors = [f"{error:.0e}" for error in row["errors"]] + [""] * (2 - len(row["errors"]))
        times = duration(ours.seconds), duration(theirs.seconds)
        cold = duration(ours.seconds + ours.compile_seconds)
        return [row["job"], *times, f"**{ours.seconds / theirs.seconds:.2g}**", *errors, cold]

    header = ["Job", "nmjax", "Peer", "Ratio", "Error", "Peer's error", "First call"]
    sizes = rows[-1]
    return (
        f"{markdown(header, map(cells, rows[:-1]))}\n\nA process that finds the current of the "
        f"8 spins peaks at {sizes['value'] / 1e9:.2f} GB, and at {sizes['slope'] / 1e9:.2f} GB "
        "once it has the conductance by `jax.grad`.\nThat agrees with differences to "
        f"{sizes['error']:.0e}."
    )


if __name__ == "__main__":
    current = partial(_current, method=nm.BlochRedfield())
    difference = (current(2.001) - current(1.999)) / 0.002
    value_bytes, slope = peak_bytes(), jax.grad(current)(2.0)
    error = float(np.abs(slope / difference - 1))
    print(json.dumps({"value": value_bytes, "slope": peak_bytes(), "error": error}))
