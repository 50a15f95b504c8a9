"""Kernels and data-dependent loops in the programs for CUDA, with a CPU's choices and a GPU's.

Nothing runs on a GPU. The tests that a solve makes as it runs are counted on the CPU.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import jax

import nmjax as nm
from benchmarks.common import STANDARD, Row, markdown, standard_model
from nmjax._util import device
from tests.lowered import contents_of

_JOBS = [
    ("spin_boson", nm.Redfield()),
    ("spin_boson", nm.Cumulant()),
    ("spin_boson", nm.GlobalGKLS()),
    ("spin_boson", nm.HEOM(3)),
    ("kerr", nm.Cumulant()),
]
# A barrier is a loop on a CPU alone, and must not be counted.
_CHOICES = device.CPU._replace(bars_fusion=False), device.GPU
_COLUMNS = {
    "operations": "Operations",
    "products": "Matrix products",
    "kernels": "Kernels",
    "loops": "Loops and branches",
    "made": "Tests in a run",
}


@contextmanager
def _counting_tests() -> Iterator[list[None]]:
    """A context in which traced loops and branches note each test that they make as they run."""
    made: list[None] = []

    def noted(value: Any) -> Any:
        jax.debug.callback(lambda _: made.append(None), value)
        return value

    loop, cond, switch = jax.lax.while_loop, jax.lax.cond, jax.lax.switch
    counted = jax.lax.fori_loop

    def fori_loop(first: Any, end: Any, body: Callable, *rest: Any, **options: Any) -> Any:
        note = noted if isinstance(end, jax.core.Tracer) else lambda index: index
        return counted(first, end, lambda index, carry: body(note(index), carry), *rest, **options)

    counting = {
        "fori_loop": fori_loop,
        "while_loop": lambda test, *rest: loop(lambda carry: noted(test(carry)), *rest),
        "cond": lambda test, *rest: cond(noted(test), *rest),
        "switch": lambda index, *rest: switch(noted(index), *rest),
    }
    with ExitStack() as stack:
        for name, function in counting.items():
            stack.enter_context(patch.object(jax.lax, name, function))
        yield made


def _counts(function: Callable, H: Any, chosen: device.Choices, is_run: bool) -> Row:
    with device.forcing(chosen), nm.failures_as_nan():
        counts = dict(contents_of(jax.jit(function).trace(H)).counts)
    if is_run:
        # Another memory makes these other choices, so that no trace without the notes is reused.
        with device.forcing(chosen._replace(memory=2**33)), nm.failures_as_nan():
            with _counting_tests() as made:
                program = jax.jit(function).lower(H)
            quickly = {"xla_backend_optimization_level": 1}
            jax.block_until_ready(program.compile(quickly)(H))
            jax.effects_barrier()
        counts["made"] = len(made)
    return counts


def _rows(name: str, method: nm.Method) -> Iterator[Row]:
    H, *rest = standard_model(name, times=100)

    def population(H: jax.Array) -> jax.Array:
        return nm.solve(H, *rest, method).states[:, 0, 0].real.mean()

    for label, function in (("", population), (", gradient", jax.grad(population))):
        pair = [_counts(function, H, chosen, is_run=not label) for chosen in _CHOICES]
        yield {"job": f"{STANDARD[name]}, `{method.name}`{label}", "counts": pair}


def measure() -> list[Row]:
    return [row for job in _JOBS for row in _rows(*job)]


def table(rows: list[Row]) -> str:
    def cell(pair: list[Row], key: str) -> str:
        is_counted = key != "made" or key in pair[0]
        return " → ".join(f"{counts.get(key, 0):,}" for counts in pair) if is_counted else ""

    cells = ([row["job"], *(cell(row["counts"], key) for key in _COLUMNS)] for row in rows)
    return markdown(["Program", *_COLUMNS.values()], cells)
