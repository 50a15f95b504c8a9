"""A two-transmon gate: its value and gradient beside dynamiqs, and whole optimisations."""

import json
import sys
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, in_new_process, markdown, race
from tests import gate_jobs as gate

_NAMES = {"closed": "CNOT", "decay": "CNOT with decay", "noise": "CNOT with decay and 1/f noise"}
_BOUND = 0.1 * gate.GHZ


def _by_dynamiqs(kind: str, amplitudes: Any, tolerance: float = 1e-7) -> Any:
    import dynamiqs as dq  # A new process that only optimises must not wait for it.

    times = np.linspace(0, gate.DURATION, gate.PIECES + 1)
    H = dq.asqarray(gate.H0 + 0j)
    for control, u in zip(gate.CONTROLS, amplitudes, strict=True):
        H = H + dq.pwc(times, u, control)
    ts = np.array([0, gate.DURATION])
    kept = np.eye(len(gate.H0), dtype=complex)[:, gate.LEVELS]
    if kind == "closed":
        U = kept.T @ dq.sepropagator(H, ts, progress_meter=False).final_propagator.to_jax() @ kept
        return nm.losses.gate_infidelity(jnp.kron(U, U.conj()), gate.CNOT)
    inputs = np.einsum("ap,bq->pqab", kept, kept).reshape(-1, *gate.H0.shape)
    method = dq.method.Tsit5(rtol=tolerance, atol=tolerance)
    options = {"method": method, "progress_meter": False, "assume_hermitian": False}
    images = dq.mesolve(H, gate.JUMPS, inputs, ts, **options).final_state.to_jax()
    return nm.losses.gate_infidelity((kept.T @ images @ kept).reshape(16, 16).T, gate.CNOT)


def _with_gradient(loss: Callable) -> Callable[[], Any]:
    return partial(jax.jit(jax.value_and_grad(loss)), gate.first_guess())


def gradient(kind: str) -> Row:
    runs = [_with_gradient(partial(gate.infidelity, couplings=gate.couplings(kind)))]
    if kind != "noise":
        runs.append(_with_gradient(partial(_by_dynamiqs, kind)))
    ours, *theirs = race(*runs)
    row = {"seconds": ours.seconds, "compile": ours.compile_seconds}
    for peer in theirs:
        gap = abs(ours.value[1] - peer.value[1]).max() / abs(peer.value[1]).max()
        row |= {"peer": peer.seconds, "gap": float(gap)}
    return row


def optimised(kind: str) -> Row:
    """As in the lesson on this gate, each stage starts from the best pulses of a cheaper one."""

    def best(loss: Callable, start: Any, **options: Any) -> nm.OptimizeResult:
        return nm.optimize(loss, start, bounds=(-_BOUND, _BOUND), progress=False, **options)

    def loss_of(kind: str) -> Callable:
        return partial(gate.infidelity, couplings=gate.couplings(kind), free_z=True)

    stages = [best(loss_of("closed"), gate.first_guess(), steps=3000, target=1e-4)]
    if kind == "noise":
        stages.append(best(gate.mean_infidelity, stages[-1].params, steps=250))
    if kind != "closed":
        stages.append(best(loss_of(kind), stages[-1].params, steps=30))
    return {"best": float(stages[-1].loss), "steps": [len(x.history) for x in stages]}


def _cold_optimisation(kind: str) -> Row:
    began = perf_counter()
    row = in_new_process("benchmarks.gates", kind, JAX_ENABLE_COMPILATION_CACHE="false")
    return row | {"cold": perf_counter() - began}


def measure() -> list[Row]:
    return [{"job": name} | gradient(x) | _cold_optimisation(x) for x, name in _NAMES.items()]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        beside = ["none", "", ""]
        if "peer" in row:
            ratio = row["seconds"] / row["peer"]
            beside = [duration(row["peer"]), f"**{ratio:.2g}**", f"{row['gap']:.0e}"]
        progress = f"{row['best']:.1e}, in {' + '.join(map(str, row['steps']))} steps"
        own = [row["job"], duration(row["seconds"])]
        return [*own, *beside, duration(row["compile"]), progress, duration(row["cold"])]

    header = ["Job", "Value and gradient", "dynamiqs", "Ratio", "Difference", "Compile"]
    return markdown([*header, "Infidelity", "Whole optimisation"], map(cells, rows))


if __name__ == "__main__":
    print(json.dumps(optimised(sys.argv[1])))
