"""The hierarchies that users run first, which tests and benchmarks share.

The parameters are those of QuTiP's HEOM tutorials, of Kato and Tanimura (two qubits), and of
Ishizaki and Fleming (dimers and FMO, in cm⁻¹). The converged states are from QuTiP 5.3.1.
Those of FMO are from nmjax's own `HEOM(12)` with one exponent and a terminator on each site, plus
the change that the first Matsubara term makes at depth 6.
"""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver

import nmjax as nm
from nmjax.fitting.terminator import with_terminator

_TEXT = (Path(__file__).parent / "data/hierarchy_jobs.json").read_text()
JOBS = json.loads(
    _TEXT, object_hook=lambda x: np.array(x["re"]) + 1j * np.array(x["im"]) if "re" in x else x
)
SX, SZ = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])


def _parameters(coupling):
    return {key: value for key, value in coupling.items() if key not in ("Q", "environment")}


def _pulse_train():
    """100 square pulses of height 10 and area π/2, one in each unit of time."""
    times = (np.arange(100)[:, None] + [0, np.pi / 20]).ravel()
    pulse = nm.PiecewiseConstant(np.tile([10.0, 0.0], 100), times=np.append(times, 100))
    bath = {"Q": SZ, "environment": "DrudeLorentz", "T": 0.05, "lam": 5e-4, "gamma": 5e-3}
    recipe = {"series": "pade", "Nk": 3, "terminator": False, "depth": 6}
    model = {"H": [[SX, pulse]], "rho0": np.full((2, 2), 0.5), "couplings": [bath]}
    return model | {"last_time": 100.0, "times": 201, "recipe": recipe}


def _qutip_series(coupling, recipe):
    """The exponents of a recipe as QuTiP makes them, and the rate of their terminator."""
    env = getattr(qutip, coupling["environment"].replace("damped", "Damped") + "Environment")
    return env(**_parameters(coupling)).approximate(recipe.series, Nk=recipe.Nk, compute_delta=True)


@cache
def job(name):
    """A job's model with its environments (`exact`), and with the series of its recipe."""
    data = _pulse_train() if name == "pulse_train" else JOBS[name]
    recipe, exact, series = SimpleNamespace(**data["recipe"]), [], []
    for coupling in data["couplings"]:
        env = getattr(nm, coupling["environment"])(**_parameters(coupling))
        bath = nm.from_qutip(_qutip_series(coupling, recipe)[0])
        exact.append(nm.Coupling(coupling["Q"], env))
        series.append(
            nm.Coupling(coupling["Q"], with_terminator(bath, env) if recipe.terminator else bath)
        )
    ts = np.linspace(0, data["last_time"], data["times"])
    model = {"H": data["H"], "rho0": data["rho0"], "ts": ts, "converged": data.get("converged")}
    return SimpleNamespace(**model, exact=exact, series=series, recipe=recipe, data=data)


def qutip_solver(name, **options):
    """The job as QuTiP's tutorials set it up, with sparse operators."""
    model, baths = job(name), []
    if name == "pulse_train":
        pulse = model.H[0][1]
        steps = np.append(pulse.amplitudes, 0)
        coefficient = qutip.coefficient(steps, tlist=np.asarray(pulse.edges), order=0)
        generator = qutip.liouvillian(qutip.QobjEvo([qutip.sigmax(), coefficient]))
        options = {"max_step": 0.05} | options  # Or it could step over a pulse.
    else:
        generator = qutip.liouvillian(qutip.Qobj(model.H).to("csr"))
    for coupling in model.data["couplings"]:
        Q, (series, delta) = (
            qutip.Qobj(coupling["Q"]).to("csr"),
            _qutip_series(coupling, model.recipe),
        )
        baths.append((series, Q))
        if model.recipe.terminator:
            generator += qutip.system_terminator(Q, delta)
    options = {"progress_bar": False, "nsteps": 10**6} | options
    return HEOMSolver(generator, baths, model.recipe.depth, options=options)


def qutip_states(name, **options):
    result = qutip_solver(name, **options).run(qutip.Qobj(job(name).rho0), job(name).ts)
    return np.array([state.full() for state in result.states])
