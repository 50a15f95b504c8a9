"""Runs whose results a release has stored. `python tests/io/stored_runs.py FOLDER` stores them."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import nmjax as nm

SX, SZ, LOWER = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), np.array([[0, 0], [1.0, 0]])
H, UP, TS = (SX + SZ) / 2, [1, 0], np.array([1.0, 2.0])
COUPLINGS = [nm.Coupling(SZ, nm.ExponentSum([0.04 - 0.01j, 0.02], [1.0, 2 + 1j]))]
DRIVEN = [H, [SX, nm.PiecewiseConstant([0.2, -0.2], 2.0)]]
WARM = nm.Ohmic(T=0.5, alpha=0.05, wc=1.0, s=1.0)
METHODS = {
    "Redfield": nm.Redfield(),
    "Cumulant": nm.Cumulant(),
    "TCL4": nm.TCL(4),
    "HEOM(2)": nm.HEOM(2),
    "GlobalGKLS": nm.GlobalGKLS(),
}
GRID = {"x": [1.0, -4.0, 9.0]}


def root_and_square(x):
    return jnp.sqrt(x), x**2


def runs():
    sparse = scipy.sparse.diags(np.arange(1100.0))
    lead = nm.LorentzianLead(T=0.5, mu=0.3, gamma=0.1, W=2.0)
    return {
        "finals": {
            name: nm.solve(H, COUPLINGS, UP, TS, method, currents=True, store_final=True)
            for name, method in METHODS.items()
        },
        "steady": {x: nm.steady_state(H, COUPLINGS, METHODS[x]) for x in ("Redfield", "HEOM(2)")},
        "cycle": nm.periodic_state(DRIVEN, COUPLINGS, 2.0, TS, currents=True),
        "converged": nm.solve(H, COUPLINGS, UP, TS, nm.HEOM(tol=1e-3, progress=False)),
        "fitted": nm.solve(H, [nm.Coupling(SZ, WARM)], UP, TS),
        "lead": nm.solve(SZ / 2, [nm.LeadCoupling(LOWER, lead)], UP, TS, currents=True),
        "short fit": nm.fit(WARM, t_max=2, tol=1e-3),
        "sparse": nm.solve(sparse, [], np.eye(1100)[3], [1e-3], e_ops=[sparse]),
    }


if __name__ == "__main__":
    sys.path[:0] = [str(Path(__file__).parents[1] / x) for x in ("", "control")]
    import test_optimize_checkpoints
    import test_save_and_load as classes

    stem = f"{sys.argv[1]}/version_{nm.io.archive.VERSION}"
    for make in (runs, classes.baths, classes.results, classes.newer_classes):
        nm.save(f"{stem}_{make.__name__}.npz", make())
    for name in ("lbfgs", "adam"):
        path = f"{stem}_optimize_{name}.npz"
        print(
            test_optimize_checkpoints.run(steps=4, checkpoint=path, optimizer=name, starts=2).loss
        )
    nm.sweep(root_and_square, GRID, grad="x", chunk_size=2, checkpoint=f"{stem}_sweep")
