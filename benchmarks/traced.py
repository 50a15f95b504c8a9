"""A sweep over the temperature: the environment as it is, `chosen`, `project`, and a plain loop."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.common import Row, duration, markdown, race, time_once
from tests.models import SX, SZ, UP

_TEMPERATURES = np.geomspace(0.05, 5, 64)
_TS = np.linspace(0, 50, 101)
# The loop is timed, and all are judged, at every so many temperatures.
_STRIDE = 9


def _ohmic(T: float) -> nm.Ohmic:
    return nm.Ohmic(T, alpha=0.01, wc=5.0, s=1.0)


def _solved(
    H: object, bath: nm.Environment | nm.ExponentSum, method: nm.Method | None = None
) -> nm.Result:
    return nm.solve(H, [nm.Coupling(SZ, bath)], UP, _TS, method)


def _rows(name: str, H: object) -> list[Row]:
    judged = _TEMPERATURES[::_STRIDE]
    tight = nm.Redfield(rtol=1e-11, atol=1e-11)
    fits = [nm.fit(_ohmic(T), t_max=_TS[-1], tol=1e-10) for T in judged]
    exact = np.array([_solved(H, fit, tight).states for fit in fits])

    def loop(shift: float) -> list:
        return [_solved(H, _ohmic(T + shift)).states for T in judged]

    # The first pass compiles. The second has new temperatures, so it finds no fit kept.
    loop(1e-12)
    loop_seconds, _ = time_once(partial(loop, 0.0))
    chosen = _solved(H, _ohmic(0.5)).chosen
    nu = nm.fit([_ohmic(T) for T in judged], t_max=_TS[-1], tol=1e-7).nu
    ways: dict[str, Callable] = {
        "The environment itself": lambda T: _solved(H, _ohmic(T)),
        "`chosen` at T = 0.5": lambda T: _solved(H, _ohmic(T), chosen),
        "`project`": lambda T: _solved(H, nm.project(_ohmic(T), nu, t_max=_TS[-1])),
    }
    programs = [jax.jit(jax.vmap(lambda T, way=way: way(T).states)) for way in ways.values()]
    timed = race(*[partial(program, _TEMPERATURES) for program in programs])
    return [
        {
            "job": name,
            "way": way,
            "each": found.seconds / len(_TEMPERATURES),
            "loop": loop_seconds / len(judged),
            "error": abs(found.value[::_STRIDE] - exact).max(),
            "compile": found.compile_seconds,
        }
        for way, found in zip(ways, timed, strict=True)
    ]


def measure() -> list[Row]:
    H = (SZ + SX) / 2
    return _rows("A qubit", H) + _rows("A driven qubit", [H, [SX, lambda t: 0.2 * jnp.cos(t)]])


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ratio = f"**{row['each'] / row['loop']:.2g}**"
        figures = [duration(row["each"]), ratio, f"{row['error']:.0e}", duration(row["compile"])]
        return [row["job"], row["way"], *figures]

    header = ["Job", "Way", "Each member", "Share of a plain call", "Error", "Compiling"]
    return markdown(header, map(cells, rows), text_columns=2)
