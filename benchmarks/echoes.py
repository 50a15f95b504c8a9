"""The 140 CPMG sequences of a noise spectroscopy, beside filter functions in NumPy."""

from collections.abc import Callable

import jax
import numpy as np

from benchmarks.common import Row, duration, markdown, race
from tests import echo_jobs as job

# The coarsest grid that was found to match the error of nmjax, which is that of `OneOverF`.
_W, _WEIGHTS = job.frequencies(spacing=0.3, highest=500)
_FINE_W, _FINE_WEIGHTS = job.frequencies(spacing=0.1, highest=6000)
_STEP = 1e-6


def _row(name: str, ours: Callable, theirs: Callable, exact: np.ndarray) -> Row:
    timed = race(ours, theirs)
    errors = [abs(np.asarray(x.value) - exact).max() for x in timed]
    return {"job": name, "ours": timed[0], "theirs": timed[1], "errors": errors}


def _jacobian(filters: np.ndarray, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By a complex step in each parameter of the noise, with one set of filter functions."""
    moved = job.NOISE + 1j * _STEP * np.eye(len(job.NOISE))
    slopes = np.array([job.spectrum(w, x).imag / _STEP for x in moved]).T
    return (
        -job.decay(filters, w, weights)[..., None]
        * (filters @ (slopes.T * weights).T)
        / (2 * np.pi)
    )


def measure() -> list[Row]:
    fine = job.closed_cpmg_filters(_FINE_W), _FINE_W, _FINE_WEIGHTS
    exact = job.decay(*fine)
    jacobian = jax.jit(jax.jacfwd(job.coherences))
    return [
        _row(
            "140 echoes, filter functions summed over the pulses",
            job.coherences,
            lambda: job.decay(job.cpmg_filters(_W), _W, _WEIGHTS),
            exact,
        ),
        _row(
            "Their derivatives in five parameters of the noise",
            lambda: jacobian(job.NOISE),
            lambda: _jacobian(job.cpmg_filters(_W), _W, _WEIGHTS),
            _jacobian(*fine),
        ),
        _row(
            "140 echoes, the filter function's formula for CPMG alone",
            job.coherences,
            lambda: job.decay(job.closed_cpmg_filters(_W), _W, _WEIGHTS),
            exact,
        ),
    ]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ours, theirs = row["ours"], row["theirs"]
        times = (duration(x.seconds) for x in (ours, theirs))
        errors = (f"{x:.0e}" for x in row["errors"])
        ratio = f"**{ours.seconds / theirs.seconds:.2g}**"
        return [row["job"], *times, ratio, *errors, duration(ours.compile_seconds)]

    header = ["Job", "nmjax", "NumPy", "Ratio", "Error", "NumPy's error", "Compiling"]
    return markdown(header, map(cells, rows))
