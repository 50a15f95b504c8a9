"""Several methods on one model, side by side."""

import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.aliases import NumbersLike, StateLike, TimeOperatorLike, Unchecked
from nmjax._util.errors import SolverError
from nmjax._util.tables import PrintsAsTables, Table
from nmjax.accuracy.screen.verdict import without_equation_warnings
from nmjax.analysis.measures import trace_distance
from nmjax.methods.bloch_redfield import BlochRedfield
from nmjax.methods.cumulant.method import Cumulant
from nmjax.methods.gkls import GlobalGKLS
from nmjax.methods.method import Method
from nmjax.methods.redfield import Redfield
from nmjax.methods.tcl.method import TCL
from nmjax.problem.couplings import CouplingsLike
from nmjax.solvers.evolution import solve
from nmjax.solvers.pipeline import as_method
from nmjax.solvers.result import Result


@dataclass(frozen=True, repr=False)
class Comparison(PrintsAsTables):
    """The outcome of `compare`, which prints as a table. Its dictionaries go by method name.

    Attributes:
        times: The output times.
        reference: The name of the method that the others are measured against.
        results: Each method's `Result`.
        distances: The trace distance from the reference at each time.
        seconds: The time of a call that is already compiled.
        compile_seconds: What the first call took on top of that.
        failures: The reason, for each method that refused the model or failed on it.

    Examples:
        >>> comparison = nm.compare(np.eye(2), [], [1, 0], [1.0], {"mine": nm.Redfield()})
        >>> comparison.results["mine"].states.shape
        (1, 2, 2)
    """

    times: Float[Array, " times"]
    reference: str
    results: dict[str, Result]
    distances: dict[str, Float[Array, "*batch times"]]
    seconds: dict[str, float]
    compile_seconds: dict[str, float]
    failures: dict[str, str]

    def _tables(self) -> list[Table]:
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
        failed = [Table(f"{name} failed: {reason}") for name, reason in self.failures.items()]
        return [Table(f"Comparison with {self.reference}", rows, has_header=True), *failed]


def compare(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StateLike,
    ts: NumbersLike,
    methods: Sequence[Method] | Mapping[str, Method] | None = None,
    currents: bool = False,
    *,
    reference: str | None = None,
) -> Comparison:
    """Solve one model with several methods, and tabulate their errors and their times.

    Each method runs twice, to time it apart from its compilation. One that fails is listed with
    its reason, unless it is the reference. Only the reference warns of its equation's own error.

    Args:
        H: The Hamiltonian, as in `solve`.
        couplings: The couplings, as in `solve`.
        rho0: The initial state.
        ts: The output times.
        methods: A list, or a dictionary that names them. The default is GlobalGKLS,
            BlochRedfield, Cumulant, Redfield and TCL4.
        currents: Whether the results hold heat currents.
        reference: The name of the method to measure against. The default is the deepest HEOM,
            or else the highest TCL order, Redfield, Cumulant, and so on down.

    Returns:
        A `Comparison`. Its `distances` are the trace distances ‖ρ − ρ_reference‖₁/2, each of the
        shape `(..., times)`.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> model = sz, [nm.Coupling(sz, bath)], np.full((2, 2), 0.5), [5.0]
        >>> comparison = nm.compare(*model, [nm.Cumulant(), nm.Redfield()])
        >>> comparison.reference, bool(comparison.distances["Cumulant"][0] < 1e-6)
        ('Redfield', True)
    """
    named = _named(methods)
    if reference is None:
        reference = max(named, key=lambda name: named[name].accuracy_rank)
    elif reference not in named:
        raise ValueError(f"`reference` must be one of {list(named)}, but got {reference!r}.")
    results = {}
    seconds = {}
    compile_seconds = {}
    failures = {}
    # The reference goes first, so that bad input is raised and not listed.
    for name in sorted(named, key=lambda name: name != reference):
        stamps = [time.perf_counter()]
        try:
            for is_first in (True, False):
                # The table shows the error of every equation but the reference.
                with (
                    nullcontext() if is_first and name == reference else without_equation_warnings()
                ):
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


def _named(methods: Unchecked) -> dict[str, Method]:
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
