"""Prints the seconds that a newcomer's first calls take. It imports nothing early.

`python -m benchmarks.newcomer job ...` runs the jobs with these numbers.
"""

import json
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

JOBS = [
    "First `solve`, Redfield",
    "First `solve`, Cumulant",
    "First `solve`, global GKLS",
    "First `solve`, TCL4",
    "First `solve`, HEOM of depth 2",
    "First `solve`, Redfield with a pulse",
    "First `grad`, Redfield",
    "First `jit(grad)`, Redfield",
    "First `jit(grad)`, Cumulant",
    "First `jit(grad)`, Redfield, in a pulse",
]


def calls(bath: Any) -> list[Callable[[], Any]]:
    """The call of each job, on the spin-boson model."""
    import jax
    import numpy as np

    import nmjax as nm

    sx, sz = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
    H, ts, amplitudes = (sx + sz) / 2, np.linspace(0, 100, 1000), np.sin(np.arange(20.0))

    def solve(H: Any, method: Any = None) -> Any:
        return nm.solve(H, [nm.Coupling(sz, bath)], [1, 0], ts, method)

    def driven(amplitudes: Any) -> Any:
        return solve([H, [sx, nm.PiecewiseConstant(amplitudes, 20.0)]])

    def gradient(run: Callable) -> Callable:
        return jax.grad(lambda x: run(x).expect(sz)[-1])

    methods = nm.Redfield(), nm.Cumulant(), nm.GlobalGKLS(), nm.TCL(4), nm.HEOM(2)
    return [
        *(lambda method=method: solve(H, method) for method in methods),
        lambda: driven(amplitudes),
        lambda: gradient(solve)(H),
        lambda: jax.jit(gradient(solve))(H),
        lambda: jax.jit(gradient(lambda H: solve(H, nm.Cumulant())))(H),
        lambda: jax.jit(gradient(driven))(amplitudes),
    ]


if __name__ == "__main__":
    stamps = {"start": perf_counter()}
    import jax

    stamps["`import jax`"] = perf_counter()
    import nmjax as nm

    stamps["Then `import nmjax`"] = perf_counter()
    bath = nm.fit(nm.Ohmic(T=0.5, alpha=0.157, wc=1.0, s=1.5), t_max=100)
    stamps["First `fit`"] = perf_counter()
    for job in map(int, sys.argv[1:]):
        jax.block_until_ready(calls(bath)[job]())
        stamps[JOBS[job]] = perf_counter()
    names, times = list(stamps), list(stamps.values())
    print(json.dumps({name: times[i + 1] - times[i] for i, name in enumerate(names[1:])}))
