"""How time and memory grow with the dimension, the terms, the outputs and the length of a run."""

import json
import os
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.common import (
    Row,
    duration,
    in_new_process,
    markdown,
    peak_bytes,
    race,
    standard_model,
    time_once,
)

_METHODS = {"Redfield": nm.Redfield(), "Cumulant": nm.Cumulant(), "TCL4": nm.TCL(4)}


def dense_model(d: int) -> tuple:
    """Random dense H and Q of norm one on the spin-boson bath, with 20 outputs up to t = 20."""
    rng = np.random.default_rng(d)
    matrices = rng.normal(size=(2, d, d)) + 1j * rng.normal(size=(2, d, d))
    H, Q = (m / np.linalg.norm(m, 2) for m in matrices + matrices.conj().mT)
    bath, start = standard_model("spin_boson")[1][0].bath, np.diag(np.eye(d)[0])
    return H, [nm.Coupling(Q, bath)], start, np.linspace(0, 20, 20)


def _one_case(name: str, size: int) -> Row:
    """Runs in a process of its own, for the sake of its peak memory."""
    if name == "Kerr":
        model, method, e_ops = standard_model("kerr", times=size), nm.Cumulant(), None
    else:
        model, method = dense_model(size), _METHODS.get(name)
        e_ops = [model[0]]
    if method is None:
        from benchmarks import peers

        # It has nothing to compile, and one call can take minutes.
        seconds, steps = time_once(peers.brmesolve(*model, e_ops))[0], 0
    else:
        (timed,) = race(partial(nm.solve, *model, method, e_ops), seconds=0.5)
        seconds, steps = timed.seconds, int(timed.value.steps)
    return {"seconds": seconds, "steps": steps, "peak_mb": peak_bytes() / 1e6}


def _dimensions() -> Iterator[Row]:
    # The tensor of brmesolve has d⁴ entries, and its time grows faster still.
    sizes = {"Redfield": (16, 32, 64, 128, 256), "brmesolve": (16, 32), "Cumulant": (8, 16, 32)}
    for name, values in sizes.items():
        for d in values:
            yield {"axis": "dimension", "name": name, "size": d} | in_new_process(__name__, name, d)
    for times in (1000, 10_000, 30_000):
        row = in_new_process(__name__, "Kerr", times)
        yield {"axis": "outputs", "name": "Cumulant, Kerr", "size": times} | row


def _split_terms(bath: nm.ExponentSum, terms: int) -> nm.ExponentSum:
    """Nearly the same C(t) from any number of distinct terms."""
    source = np.arange(terms) % bath.terms
    shares = np.bincount(source)[source]
    return nm.ExponentSum(bath.c[source] / shares, bath.nu[source] * np.linspace(1, 1.01, terms))


def _spin_boson() -> Iterator[Row]:
    H, (coupling,), rho0, ts = standard_model("spin_boson")
    cases = {
        "terms": {
            m: ([nm.Coupling(coupling.Q, _split_terms(coupling.bath, m))], ts)
            for m in (10, 100, 1000)
        },
        "outputs": {n: ([coupling], np.linspace(0, 100, n)) for n in (1000, 10_000, 100_000)},
        "length": {t: ([coupling], np.linspace(0, t, 1000)) for t in (100, 1000, 10_000)},
    }
    for axis, models in cases.items():
        for name, method in _METHODS.items():
            runs = (partial(nm.solve, H, c, rho0, times, method) for c, times in models.values())
            for size, timed in zip(models, race(*runs, seconds=1), strict=True):
                steps = int(timed.value.steps)
                yield {
                    "axis": axis,
                    "name": name,
                    "size": size,
                    "seconds": timed.seconds,
                    "steps": steps,
                }


def _gradient_memory() -> Iterator[Row]:
    """XLA reserves all its memory when it compiles, so its own account is the peak."""
    from benchmarks.headline import pulse_loss

    for pieces in (200, 2000, 20_000):
        amplitudes = jnp.sin(jnp.arange(float(pieces)))
        gradient = jax.jit(jax.grad(partial(pulse_loss, duration=pieces / 10)))
        compiled: Any = gradient.lower(amplitudes).compile()
        (timed,) = race(partial(compiled, amplitudes), seconds=0.1)
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        row = {"axis": "pulse pieces", "name": "Redfield gradient", "size": pieces}
        yield row | {"seconds": timed.seconds, "steps": 0, "scratch_mb": memory}


def measure() -> list[Row]:
    return [*_dimensions(), *_spin_boson(), *_gradient_memory()]


def _series(rows: list[Row]) -> dict[tuple[str, str], list[Row]]:
    series: dict[tuple[str, str], list[Row]] = {}
    for row in sorted(rows, key=lambda row: row["axis"]):
        series.setdefault((row["axis"], row["name"]), []).append(row)
    return series


def table(rows: list[Row]) -> str:
    lines = []
    for (axis, name), series in _series(rows).items():
        for before, row in zip([None, *series], series, strict=False):
            power = ""
            if before:
                growth = np.log([row[key] / before[key] for key in ("seconds", "size")])
                power = f"{growth[0] / growth[1]:.2f}"
            memory = f"{row['peak_mb']:.0f} MB" if "peak_mb" in row else ""
            memory = f"{row['scratch_mb']:.0f} MB of scratch" if "scratch_mb" in row else memory
            cells = f"{row['size']:,}", duration(row["seconds"]), power, row["steps"] or "", memory
            lines.append(["" if before else axis, "" if before else name, *cells])
    header = ["Growing", "Method", "Size", "Time", "Power", "Steps", "Peak memory"]
    return markdown(header, lines, text_columns=2)


def plot(rows: list[Row], path: str | os.PathLike[str]) -> None:
    from matplotlib.figure import Figure

    figure, names = (
        Figure(figsize=(11, 3), layout="constrained"),
        ["dimension", "terms", "outputs", "length"],
    )
    axes = dict(zip(names, figure.subplots(1, len(names)), strict=True))
    colours = list(dict.fromkeys(row["name"] for row in rows))
    for (axis, name), series in _series(rows).items():
        if axis in axes:
            sizes, seconds = ([row[key] for row in series] for key in ("size", "seconds"))
            axes[axis].loglog(sizes, seconds, "o-", label=name, color=f"C{colours.index(name)}")
    for name, axis in axes.items():
        axis.set(xlabel=name.capitalize())
        axis.legend(frameon=False, fontsize="small")
    axes["dimension"].set_xscale("log", base=2)
    axes["dimension"].set(ylabel="Warm time (s)")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    print(json.dumps(_one_case(sys.argv[1], int(sys.argv[2]))))
