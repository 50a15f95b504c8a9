"""The hierarchies of QuTiP's tutorials, at their own exponents and depth, beside QuTiP."""

from functools import partial

import jax

import nmjax as nm
from benchmarks.common import HIERARCHIES, Row, duration, markdown, race
from tests.hierarchy_jobs import JOBS, job, qutip_solver, qutip_states
from tests.models import distance

_STEADY = "drude_qubit", "two_qubit_heat", "dimer_100"
_TIGHT = {"atol": 1e-11, "rtol": 1e-10}


def evolution(name: str) -> Row:
    model, method = job(name), nm.HEOM(job(name).recipe.depth)
    run = partial(nm.solve, model.H, model.series, model.rho0, model.ts, method)

    def loss(H: jax.Array, amplitudes: list[jax.Array]) -> jax.Array:
        baths = (c.bath for c in model.series)
        baths = (
            nm.ExponentSum(c, bath.nu, depth_costs=bath.depth_costs)
            for c, bath in zip(amplitudes, baths, strict=True)
        )
        couplings = [nm.Coupling(c.Q, bath) for c, bath in zip(model.series, baths, strict=True)]
        H = [[model.H[0][0], H]] if name == "pulse_train" else H
        return nm.solve(H, couplings, model.rho0, model.ts, method).states[:, 0, 0].real.mean()

    H = model.H[0][1] if name == "pulse_train" else model.H
    gradient = partial(jax.jit(jax.grad(loss, (0, 1))), H, [c.bath.c for c in model.series])
    ours, slopes, theirs = race(run, gradient, partial(qutip_states, name))
    exact = qutip_states(name, **_TIGHT)
    errors = distance(ours.value.states, exact), distance(theirs.value, exact)
    return {
        "job": HIERARCHIES[name],
        "ours": ours,
        "theirs": theirs,
        "errors": errors,
        "gradient": slopes,
    }


def steady(name: str) -> Row:
    model = job(name)
    run = partial(nm.steady_state, model.H, model.series, nm.HEOM(model.recipe.depth))
    ours, theirs = race(run, lambda: qutip_solver(name).steady_state(use_mkl=False)[0].full())
    error = distance(ours.value.state, theirs.value)
    title = f"{HIERARCHIES[name]}, steady state"
    return {"job": title, "ours": ours, "theirs": theirs, "errors": [error]}


def measure() -> list[Row]:
    return [*map(evolution, [*JOBS, "pulse_train"]), *map(steady, _STEADY)]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ours, theirs, gradient = row["ours"], row["theirs"], row.get("gradient")
        errors = [f"{error:.0e}" for error in row["errors"]] + [""] * (2 - len(row["errors"]))
        return [
            row["job"],
            duration(ours.seconds),
            duration(theirs.seconds),
            f"**{ours.seconds / theirs.seconds:.2g}**",
            *errors,
            f"{ours.compile_seconds:.1f} s",
            "" if gradient is None else f"{gradient.seconds / ours.seconds:.1f}",
        ]

    header = ["Job", "nmjax", "QuTiP", "Ratio", "Error", "QuTiP's error", "Compile"]
    return markdown([*header, "Gradient, in solves"], map(cells, rows))
