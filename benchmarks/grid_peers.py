"""The jobs of the grid in QuTiP, dynamiqs and plain diffrax.

A peer takes a tolerance, and returns the means of the observable. For a gradient it returns their
sum and its gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver

from benchmarks.grid_jobs import GridJob
from tests.models import qutip_baths

Peer = Callable[[float], Any]

_MOST_STEPS = 100_000
# QuTiP is fastest with a spline through samples of a smooth drive.
_SAMPLES = 1500


def peers_of(job: GridJob) -> dict[str, Peer]:
    """Those that solve the same equation. For a hierarchy's gradient there is only a value."""
    if job.equation == "hierarchy":
        return {"QuTiP": _qutip(job)}
    if job.equation == "Redfield":
        return {"diffrax": _compiled(job, _redfield_by_hand)}
    layout = dq.dia if job.is_banded else dq.dense
    matrices = job.H0, job.observable, *job.controls, *job.operators
    converted = [dq.asqarray(x, layout=layout) for x in matrices]
    found = {"dynamiqs": _compiled(job, partial(_dynamiqs, converted))}
    return found if job.is_gradient else found | {"QuTiP": _qutip(job)}


def _compiled(job: GridJob, means: Callable) -> Peer:
    def total(amplitudes: Any, tolerance: Any) -> Any:
        return means(job, amplitudes, tolerance).sum()

    function = jax.value_and_grad(total) if job.is_gradient else lambda *x: means(job, *x)
    jitted = jax.jit(function)
    return lambda tolerance: jitted(job.amplitudes, tolerance)


def _qutip(job: GridJob) -> Peer:
    def converted(matrix: np.ndarray) -> qutip.Qobj:
        return qutip.Qobj(matrix).to("csr" if job.is_banded else "dense")

    def signal(amplitudes: np.ndarray) -> Any:
        if job.drive == "piecewise":
            edges = np.linspace(0, job.ts[-1], len(amplitudes) + 1)
            return qutip.coefficient(np.append(amplitudes, amplitudes[-1]), tlist=edges, order=0)
        times = np.linspace(0, job.ts[-1], _SAMPLES)
        return qutip.coefficient(np.array([*map(job.sines(amplitudes, np), times)]), tlist=times)

    H, couplings, _, _ = job.model(job.amplitudes)
    if job.drive == "constant":
        H = converted(H)
    else:
        pairs = zip(job.controls, job.amplitudes, strict=True)
        H = qutip.QobjEvo([converted(job.H0), *([converted(x), signal(u)] for x, u in pairs)])
    ket = qutip.Qobj(job.ket)
    e_ops = [converted(job.observable)]
    operators = [converted(x) for x in job.operators]
    baths = qutip_baths(couplings) if job.equation == "hierarchy" else None

    def run(tolerance: float) -> np.ndarray:
        options = {"rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**7, "progress_bar": ""}
        if baths:
            solver = HEOMSolver(H, baths, job.depth, options=options)
            return np.real(solver.run(ket.proj(), job.ts, e_ops=e_ops).expect[0])
        result = qutip.mesolve(H, ket, job.ts, operators, e_ops=e_ops, options=options)
        return np.real(result.expect[0])

    return run


def _dynamiqs(matrices: list, job: GridJob, amplitudes: Any, tolerance: Any) -> Any:
    H, observable, first, second, *jumps = matrices
    for control, u in zip((first, second), amplitudes, strict=True):
        if job.drive == "constant":
            H = H + u[0] * control
        elif job.drive == "piecewise":
            H = H + dq.pwc(np.linspace(0, job.ts[-1], len(u) + 1), u, control)
        else:
            H = H + dq.modulated(job.sines(u), control)
    options = {
        "exp_ops": [observable],
        "method": dq.method.Tsit5(rtol=tolerance, atol=tolerance, max_steps=_MOST_STEPS),
        "save_states": False,
        "progress_meter": False,
    }
    ket = job.ket[:, None]
    if job.equation == "closed":
        return dq.sesolve(H, ket, job.ts, **options).expects[0].real
    return dq.mesolve(H, jumps, ket, job.ts, **options).expects[0].real


def _redfield_by_hand(job: GridJob, amplitudes: Any, tolerance: Any) -> Any:
    """No library solves this equation, so the peer is the thirty lines that a user would write."""
    Q = job.operators
    c = job.bath.c[:, None, None, None]
    nu = job.bath.nu[:, None, None, None]
    edges = np.linspace(0, job.ts[-1], amplitudes.shape[1] + 1)[1:-1]

    def slope(t: Any, y: Any, _: None) -> Any:
        X, rho = (jax.lax.complex(*part) for part in y)
        if job.drive == "smooth":
            signals = jnp.stack([job.sines(u)(t) for u in amplitudes])
        else:
            signals = amplitudes[:, jnp.sum(edges <= t)]
        H = job.H0 + jnp.tensordot(signals, job.controls, 1)
        inner = X.sum(axis=0) @ rho
        half = -1j * H @ rho + (inner @ Q - Q @ inner).sum(axis=0)
        slopes = c * Q - nu * X - 1j * (H @ X - X @ H), half + half.conj().T
        return [jnp.stack([x.real, x.imag]) for x in slopes]

    rho = np.outer(job.ket, job.ket.conj())
    jumps = edges if job.drive == "piecewise" else None
    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        t0=0.0,
        t1=job.ts[-1],
        dt0=None,
        y0=[jnp.zeros((2, len(c), *Q.shape)), jnp.stack([rho.real, rho.imag])],
        saveat=diffrax.SaveAt(
            ts=job.ts, fn=lambda t, y, _: (job.observable.T * jax.lax.complex(*y[1])).sum().real
        ),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance, jump_ts=jumps),
        max_steps=_MOST_STEPS,
    ).ys
