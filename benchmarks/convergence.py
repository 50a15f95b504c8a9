"""`HEOM(tol=)` from a cold start, and the memory of a large hierarchy, each in a new process."""

import json
import sys
from time import perf_counter

from benchmarks.common import HIERARCHIES, Row, duration, in_new_process, markdown, peak_bytes

_CONVERGED = "drude_qubit", "strong_qubit", "underdamped_qubit", "two_qubit_heat"
_RUNS = [*((name, tol) for name in _CONVERGED for tol in (1e-3, 2e-4)), ("fmo_depth_4", 1e-2)]
_LARGE = "FMO, three Padé terms on each site"


def _one(name: str, tol: float) -> Row:
    began = perf_counter()
    import nmjax as nm
    from nmjax.methods.heom.exponents import hierarchy_exponents
    from nmjax.methods.heom.tables import count_ados
    from nmjax.problem.problem import make_problem
    from tests.hierarchy_jobs import job

    model = job("fmo_depth_4" if name == _LARGE else name)
    couplings, method = model.exact, nm.HEOM(tol=tol, progress=False) if tol else nm.HEOM(5)
    if name == _LARGE:
        couplings = [nm.Coupling(c.Q, nm.fit(c.bath, method="pade", terms=3)) for c in couplings]
    result = nm.solve(model.H, couplings, model.rho0, model.ts, method)
    seconds, error = perf_counter() - began, None
    if model.converged:
        error = float(abs(result.states[::20] - model.converged["states"]).max())
    baths, depth = result.baths or [c.bath for c in couplings], result.depth or 5
    fitted = [nm.Coupling(c.Q, bath) for c, bath in zip(couplings, baths, strict=True)]
    exponents = hierarchy_exponents(make_problem(model.H, fitted))
    found = {"exponents": len(exponents), "depth": depth, "ados": count_ados(exponents, depth)}
    errors = {"estimate": result.error_estimate, "error": error}
    return {"job": name, "tol": tol, "seconds": seconds, "bytes": peak_bytes(), **found, **errors}


def measure() -> list[Row]:
    cold = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return [in_new_process("benchmarks.convergence", *run, **cold) for run in [*_RUNS, (_LARGE, 0)]]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        name = "FMO" if row["job"].startswith("fmo") else HIERARCHIES.get(row["job"], row["job"])
        errors = (f"{row[key]:.0e}" if row[key] else "" for key in ("tol", "estimate", "error"))
        sizes = row["exponents"], row["depth"], f"{row['ados']:,}"
        cost = duration(row["seconds"]), f"{row['bytes'] / 1e9:.2f} GB"
        return [name, *errors, *sizes, *cost]

    header = ["Job", "`tol`", "Estimate", "Error", "Exponents", "Depth", "ADOs", "Time", "Memory"]
    return markdown(header, map(cells, rows))


if __name__ == "__main__":
    print(json.dumps(_one(sys.argv[1], float(sys.argv[2]))))
