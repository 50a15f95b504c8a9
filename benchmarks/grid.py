"""The default engine beside every other and beside the best peer, on jobs drawn from a seed.

`python -m benchmarks.grid SEED ...` prints every time of other seeds, for tuning the costs.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

import nmjax as nm
from benchmarks.common import Row, Timed, duration, markdown, race
from benchmarks.grid_jobs import EQUATIONS, GridJob, drawn
from benchmarks.grid_peers import Peer, peers_of
from nmjax.methods.bath_free.method import BathFree
from nmjax.methods.engines import Engine
from nmjax.methods.plan import Record
from nmjax.problem.job import Job
from nmjax.problem.problem import make_problem
from nmjax.runtime.planning import is_bath_free

# The costs were tuned on seeds below 100.
SEEDS = (100,)
# What the default tolerances promise. A peer gets the loosest of its own that meets this too.
_ERROR = 1e-6
_TOLERANCES = 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10
# An engine that expects to take this many times as long as the cheapest is not run.
_HOPELESS = 30


def _function(job: GridJob, method: nm.Method, engines: list[Engine]) -> Callable:
    """The job as a function of the amplitudes. Tracing it adds its engine to `engines`."""

    def means(amplitudes: Any) -> Any:
        result = nm.solve(*job.model(amplitudes), method, e_ops=[job.observable])
        engines.append(result.chosen._record.engine)
        return result.expectations[:, 0].real

    return jax.value_and_grad(lambda x: means(x).sum()) if job.is_gradient else means


def _ours(job: GridJob, method: nm.Method) -> Callable[[], Any]:
    return partial(jax.jit(_function(job, method, [])), job.amplitudes)


def _default_engine(job: GridJob) -> Engine:
    engines = []
    jax.eval_shape(_function(job, job.method(), engines), job.amplitudes)
    return engines[0]


def _costs(job: GridJob) -> dict[Engine, float]:
    """The engines that apply, with the seconds that each expects to take for the value."""
    H, couplings, ket, ts = job.model(job.amplitudes)
    problem = make_problem(H, couplings, ket, [job.observable], keeps_structure=True)
    problem = problem.with_density_matrix() if couplings else problem
    method = job.method()
    planned = Job(method, nm.extend.with_fields(problem, store_states=False), ts)
    method = method._as_method(BathFree) if is_bath_free(method, planned) else method
    work = method._workload(planned)
    engines = [x.fitted_to(work) for x in method._engines(work) if x.applies(work)]
    return {engine: 1e-9 * engine.cost(work) for engine in engines}


def _other_methods(job: GridJob, default: Engine) -> dict[str, nm.Method]:
    costs = _costs(job)
    most = _HOPELESS * min(costs.values())
    others = [x for x, cost in costs.items() if type(x) is not type(default) and cost <= most]
    methods = {
        type(x).__name__: nm.extend.with_fields(job.method(), _record=Record(x)) for x in others
    }
    if job.equation == "Redfield":
        methods["solver=Tsit5"] = job.method(solver=diffrax.Tsit5())
    return methods


def _error(found: Any, exact: np.ndarray) -> float:
    """Of the means, or of their average where only the sum is known."""
    if isinstance(found, tuple):
        return float(abs(found[0] - exact.sum()) / len(exact))
    return float(abs(found - exact).max())


def _at_equal_accuracy(peer: Peer, exact: np.ndarray) -> Callable[[], Any]:
    good = (x for x in _TOLERANCES if _error(peer(x), exact) <= _ERROR)
    return partial(peer, next(good, _TOLERANCES[-1]))


def measured(job: GridJob) -> Row:
    default = _default_engine(job)
    tight = job.method(rtol=1e-10, atol=1e-10)
    exact = np.asarray(_function(job._replace(is_gradient=False), tight, [])(job.amplitudes))
    ours = {type(default).__name__: job.method()} | _other_methods(job, default)
    runs = {name: _ours(job, method) for name, method in ours.items()}
    runs |= {name: _at_equal_accuracy(peer, exact) for name, peer in peers_of(job).items()}
    timed: dict[str, Timed] = dict(zip(runs, race(*runs.values(), seconds=0.5), strict=True))
    seconds = {name: x.seconds for name, x in timed.items()}
    if job.is_gradient and "QuTiP" in seconds:
        seconds["QuTiP"] *= job.amplitudes.size + 1  # The solves of one-sided differences.
    peer = min(seconds.keys() - ours.keys(), key=seconds.__getitem__)
    own = seconds[type(default).__name__]
    jax.clear_caches()
    return {
        "job": job,
        "seconds": seconds,
        "errors": {name: _error(x.value, exact) for name, x in timed.items()},
        "default": own,
        "peer": seconds[peer],
        "to_best": own / min(seconds[name] for name in ours),
        "to_peer": own / seconds[peer],
    }


def _in_words(row: Row) -> str:
    job = row["job"]
    costs = {type(engine).__name__: cost for engine, cost in _costs(job).items()}
    lines = [f"{job}: {row['to_best']:.2f} of the best engine, {row['to_peer']:.2g} of the peer"]
    for name, seconds in row["seconds"].items():
        expected = f", expected {duration(costs[name])}" if name in costs else ""
        lines.append(f"    {name}: {duration(seconds)}, error {row['errors'][name]:.0e}{expected}")
    return "\n".join(lines)


def measure(seeds: tuple[int, ...] = SEEDS) -> list[Row]:
    rows = []
    for job in (job for seed in seeds for job in drawn(seed)):
        rows.append(measured(job))
        print(_in_words(rows[-1]), flush=True)
    return rows


def table(rows: list[Row]) -> str:
    def cells(name: str, own: list[Row]) -> list[Any]:
        ratios = [[row[key] for row in own] for key in ("to_peer", "to_best")]
        figures = [f"{f(x):.2g}" for x in ratios for f in (np.median, max)]
        error = max(next(iter(row["errors"].values())) for row in own)
        return [name, len(own), *figures, f"{error:.0e}"]

    groups = {x.capitalize(): [row for row in rows if row["job"].equation == x] for x in EQUATIONS}
    header = ["Equation", "Jobs", "Median ratio to the peer", "Worst"]
    header += ["Median ratio to our best engine", "Worst", "Largest error"]
    text = markdown(header, [cells(*group) for group in (groups | {"**All**": rows}).items()])
    lost = "; ".join(f"{x['job']} ({x['to_peer']:.2g})" for x in rows if x["to_peer"] > 1)
    return f"{text}\n\nSlower than the peer: {lost or 'none'}."


def plot(rows: list[Row], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), sharey=True, layout="constrained")
    for axis, equation in zip(axes, EQUATIONS, strict=True):
        for is_gradient, marker in ((False, "o"), (True, "^")):
            own = [x for x in rows if x["job"].equation == equation]
            own = [x for x in own if x["job"].is_gradient == is_gradient]
            levels = [x["job"].levels for x in own]
            ours, theirs = ([x[key] for x in own] for key in ("default", "peer"))
            kind = "gradient" if is_gradient else "value"
            axis.vlines(levels, ours, theirs, color="0.8", zorder=0)
            axis.plot(levels, ours, marker, color="C0", label=f"nmjax, {kind}")
            axis.plot(levels, theirs, marker, color="C1", label=f"best peer, {kind}")
        axis.set(title=equation.capitalize(), xlabel="Levels", xscale="log", yscale="log")
        axis.set_xticks([2, 4, 8, 16, 32, 64], labels=[2, 4, 8, 16, 32, 64])
        axis.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes[0].set_ylabel("Warm time (s)")
    axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The equation of")
    print(table(measure(tuple(map(int, sys.argv[1:])))))
