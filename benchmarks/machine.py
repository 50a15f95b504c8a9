"""The hardware, the versions, and how much of its matrix-product rate the largest cases reach."""

import os
import platform
import re
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.common import Row, markdown, race
from benchmarks.scaling import dense_model


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*:\s*(.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.processor()


def _operations(run: Callable[[], Any]) -> float:
    """The floating-point operations in the dense products of `run`, counted as it executes."""
    counted = []

    def counting(original: Callable) -> Callable:
        def product(a: jax.Array, b: jax.Array, **options: Any) -> jax.Array:
            result = original(a, b, **options)
            # Passing on a piece of the result ties the count to the loop that it is in.
            operations = 2 * result.size * a.shape[-1]
            jax.debug.callback(lambda _: counted.append(operations), result.ravel()[0])
            return result

        return product

    jax.clear_caches()
    with (
        mock.patch.object(jnp, "matmul", counting(jnp.matmul)),
        mock.patch.object(jnp, "dot", counting(jnp.dot)),
    ):
        jax.block_until_ready(run())
        jax.effects_barrier()
    jax.clear_caches()
    return sum(counted)


def measure() -> list[Row]:
    size = 2048
    matrix = np.random.default_rng(0).normal(size=(size, size))
    on_device = jnp.asarray(matrix)
    products = race(lambda: matrix @ matrix, lambda: on_device @ on_device)
    peak = 2 * size**3 / min(timed.seconds for timed in products)
    packages = ("jax", "diffrax", "qutip", "dynamiqs", "scipy")
    facts = {
        "Processor": f"{_processor()}, {os.cpu_count()} cores",
        "JAX devices": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
        "Software": ", ".join(
            [f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages)]
        ),
        "Real matrix product, n = 2,048, the faster of NumPy and XLA": f"{peak / 1e9:.0f} GFLOP/s",
    }
    for method, d in ((nm.Redfield(), 256), (nm.Cumulant(), 32)):
        model = dense_model(d)
        run = partial(nm.solve, *model, method, [model[0]])
        rate = _operations(run) / race(run, seconds=0.1)[0].seconds
        facts[f"{method.name} at d = {d}"] = f"{rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of that"
    return [{"name": name, "value": value} for name, value in facts.items()]


def table(rows: list[Row]) -> str:
    return markdown(["Machine", ""], ([row["name"], row["value"]] for row in rows), text_columns=2)
