"""Time against error as the tolerance tightens. Each solver is judged on its own equation."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import diffrax

import nmjax as nm
from benchmarks import peers
from benchmarks.common import STANDARD, Row, duration, markdown, race, standard_model
from tests.models import distance

_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)


def _solvers(model: tuple) -> Iterator[tuple[str, Callable[[float], Callable], Any]]:
    """Each solver's name, its run at a tolerance, and the states that it should give."""

    def redfield(tol: float, solver: Any = None) -> Callable:
        return partial(nm.solve, *model, nm.Redfield(rtol=tol, atol=tol, solver=solver))

    def brmesolve(tol: float) -> Callable:
        return peers.brmesolve(*model, rtol=tol, atol=tol / 100)

    exact = redfield(1e-13)().states
    yield "Redfield", redfield, exact
    yield "Redfield on diffrax's Tsit5", partial(redfield, solver=diffrax.Tsit5()), exact
    markov = nm.solve(*model, nm.BlochRedfield(principal_part=False)).states
    yield "QuTiP brmesolve", brmesolve, markov


def measure() -> list[Row]:
    rows = []
    for name, label in STANDARD.items():
        for solver, build, exact in _solvers(standard_model(name)):
            results = race(*map(build, _TOLERANCES), seconds=1)
            for timed in results:
                is_ours = isinstance(timed.value, nm.Result)
                states = timed.value.states if is_ours else peers.states_of(timed.value)
                row = {"model": label, "solver": solver, "seconds": timed.seconds}
                rows.append(row | {"error": distance(states, exact)})
    return rows


def _curve(rows: list[Row], model: str, solver: str) -> list[Row]:
    return [row for row in rows if (row["model"], row["solver"]) == (model, solver)]


def table(rows: list[Row]) -> str:
    """The quickest run of each solver that is within 1e-6."""

    def quickest(model: str, solver: str) -> str:
        good = [row["seconds"] for row in _curve(rows, model, solver) if row["error"] <= 1e-6]
        return duration(min(good)) if good else "not reached"

    solvers = dict.fromkeys(row["solver"] for row in rows)
    lines = ([solver, *(quickest(m, solver) for m in STANDARD.values())] for solver in solvers)
    return markdown(["Time to an error of 1e-6", *STANDARD.values()], lines)


def plot(rows: list[Row], path: str | os.PathLike[str]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.3), layout="constrained")
    axes = figure.subplots(1, len(STANDARD))
    for axis, model in zip(axes, STANDARD.values(), strict=True):
        for solver in dict.fromkeys(row["solver"] for row in rows):
            curve = _curve(rows, model, solver)
            errors, seconds = ([row[key] for row in curve] for key in ("error", "seconds"))
            axis.loglog(errors, seconds, "o-", label=solver)
        axis.set(title=model, xlabel="Largest error in the states")
    axes[0].set(ylabel="Warm time (s)")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=130)
