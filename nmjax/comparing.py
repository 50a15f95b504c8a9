"""Several methods on one model, side by side."""

import html
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from nmjax.equations.cumulant import Cumulant
from nmjax.equations.heom import HEOM
from nmjax.equations.markov import BlochRedfield, GlobalGKLS, LocalGKLS
from nmjax.equations.method import Method
from nmjax.equations.redfield import Redfield
from nmjax.equations.tcl import TCL
from nmjax.errors import SolverError
from nmjax.measures import trace_distance
from nmjax.result import Result
from nmjax.runner import as_method
from nmjax.solving import solve

_CRUDEST_FIRST = (LocalGKLS, GlobalGKLS, BlochRedfield, Cumulant, Redfield, TCL, HEOM)


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`, which prints as a table. Its dictionaries go by method name.

    Attributes:
        times: The output times.
        reference: The name of the method that the others are measured against.
        results: Each method's `Result`.
        distances: The trace distance from the reference at each time.
        seconds: The time of a call that is already compiled.
        compile_seconds: What the first call took on top of that.
        failures: The reason, for each method that refused the model or failed on it.
    """

    times: Float[Array, " times"]
    reference: str
    results: dict[str, Result]
    distances: dict[str, Float[Array, "*batch times"]]
    seconds: dict[str, float]
    compile_seconds: dict[str, float]
    failures: dict[str, str]

    def _rows(self) -> list[list[str]]:
        rows = [["method", "max distance", "min eigenvalue", "time (ms)", "compile (s)"]]
        for name, result in self.results.items():
            distance = f"{np.max(self.distances[name]):.2e}"
            rows.append(
                [
                    name,
                    "reference" if name == self.reference else distance,
                    f"{np.min(result.min_eigenvalue):.1e}",
                    f"{1e3 * self.seconds[name]:.1f}",
                    f"{self.compile_seconds[name]:.1f}",
                ]
            )
        return rows

    def _notes(self) -> list[str]:
        return [f"{name} failed: {reason}" for name, reason in self.failures.items()]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(row[0]) for row in rows)
        lines = [row[0].ljust(width) + "".join(cell.rjust(16) for cell in row[1:]) for row in rows]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"

        head, *body = self._rows()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in body)}</table>{notes}"


def compare(
    H: Any,
    couplings: Any,
    rho0: Any,
    ts: Any,
    methods: Sequence[Method] | Mapping[str, Method] | None = None,
    currents: bool = False,
    *,
    reference: str | None = None,
) -> Comparison:
    """Solve one model with several methods, and tabulate their errors and their times.

    Each method runs twice, to time it apart from its compilation. One that fails is listed with
    its reason, unless it is the reference.

    Args:
        H: As in `solve`, like `couplings`, `rho0`, `ts` and `currents`.
        methods: A list, or a dictionary that names them. The default is GlobalGKLS,
            BlochRedfield, Cumulant, Redfield and TCL4.
        reference: The name of the method to measure against. The default is the deepest HEOM,
            or else the highest TCL order, Redfield, Cumulant, and so on down.
    """
    named = _named(methods)
    if reference is None:
        reference = max(named, key=lambda name: _rank(named[name]))
    elif reference not in named:
        raise ValueError(f"`reference` must be one of {list(named)}, but got {reference!r}.")
    results, seconds, compile_seconds, failures = {}, {}, {}, {}
    # The reference goes first, so that bad input is raised and not listed.
    for name in sorted(named, key=lambda name: name != reference):
        stamps = [time.perf_counter()]
        try:
            for _ in range(2):
                result = solve(H, couplings, rho0, ts, named[name], currents=currents)
                results[name] = jax.block_until_ready(result)
                stamps.append(time.perf_counter())
        except (ValueError, TypeError, SolverError) as error:
            if name == reference:
                raise
            failures[name] = str(error)
            continue
        first, seconds[name] = np.diff(stamps).tolist()
        compile_seconds[name] = max(first - seconds[name], 0.0)
    results = {name: results[name] for name in named if name in results}
    best = results[reference]
    distances = {name: trace_distance(r.states, best.states) for name, r in results.items()}
    return Comparison(best.times, reference, results, distances, seconds, compile_seconds, failures)


def _named(methods: Any) -> dict[str, Method]:
    if methods is None:
        methods = [GlobalGKLS(), BlochRedfield(), Cumulant(), Redfield(), TCL(4)]
    if not isinstance(methods, Mapping | Sequence) or not methods:
        raise ValueError(f"`methods` must be a list or dictionary of methods, but got {methods!r}.")
    if isinstance(methods, Mapping):
        return {name: as_method(method) for name, method in methods.items()}
    named = {as_method(method).name: as_method(method) for method in methods}
    if len(named) < len(methods):
        raise ValueError("Two of `methods` have the same name. Name them in a dictionary.")
    return named


def _rank(method: Method) -> tuple[int, int, bool]:
    kind = max((i for i, cls in enumerate(_CRUDEST_FIRST) if isinstance(method, cls)), default=-1)
    level = getattr(method, "depth", getattr(method, "order", 0))
    return kind, level, getattr(method, "lamb_shift", True)
