"""The findings as Markdown, and whether they are right."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nmjax import __version__
from nmjax.gpu_check.checks import CHECKS, GRADIENT_TOLERANCE
from nmjax.gpu_check.jobs import JOBS

Finding = dict[str, Any]
"""One line that a worker has printed."""

_OUT_OF_TIME = "out of time"


class Row(NamedTuple):
    """The cells of a table's row, what is wrong in it, and whether any of it was left out."""

    cells: list[str]
    faults: list[str]
    is_whole: bool


def cores() -> int:
    """The cores that this process may use, which under a batch system are not all."""
    if affinity := getattr(os, "sched_getaffinity", None):
        return len(affinity(0))
    return os.cpu_count() or 1


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text("utf-8") if info.exists() else ""
    names = re.findall(r"model name\s*:\s*(.*)", text)
    return names[0] if names else platform.processor() or platform.machine()


def _markdown(header: Sequence[str], rows: Iterable[Row], text_columns: int) -> str:
    rule = ["---"] * text_columns + ["---:"] * (len(header) - text_columns)
    lines = [header, rule, *(row.cells for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1e3 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 999 else f"{seconds:,.0f} s"


def _ratio(value: float) -> str:
    return f"**{value:.2g}**" if value < 99 else f"**{value:,.0f}**"


def _time_cell(finding: Finding) -> str:
    if "seconds" in finding:
        return _duration(finding["seconds"])
    if "estimate" in finding:
        return f"skipped: about {finding['estimate']:,.0f} s"
    return "**failed**" if "failure" in finding else _OUT_OF_TIME


def _judged(what: str, error: float, tolerance: float, faults: list[str]) -> str:
    """The cell for an error, which is added to `faults` if it is too large or NaN."""
    if error <= tolerance:
        return f"{error:.0e}"
    faults.append(f"{what} is off by {error:.1e}, where {tolerance:.0e} is allowed.")
    return f"**{error:.0e}, wrong**"


@dataclass
class Report:
    """What has been found so far.

    Attributes:
        device: The name of the device under test.
        checks: By the place in `CHECKS`.
        timings: By the job's name and size, and then by "GPU" or "CPU".
    """

    device: str
    checks: dict[int, Finding] = field(default_factory=dict)
    timings: dict[tuple[str, int], dict[str, Finding]] = field(default_factory=dict)

    def check_row(self, number: int) -> Row:
        """The row of one reference model and method."""
        check = CHECKS[number]
        found = self.checks[number]
        name = f"{check.model} under {check.title}"
        cells = [f"`{check.model}`", check.title]
        faults = []
        if "value" in found:
            cells.append(_judged(name, found["value"], check.tolerance, faults))
            what = f"The gradient of {name}"
            cells.append(_judged(what, found["gradient"], GRADIENT_TOLERANCE, faults))
        else:
            cells += [_time_cell(found), ""]
        if "failure" in found:
            faults.append(f"{name} failed. {found['failure']}")
        return Row(cells, faults, "value" in found)

    def timing_row(self, name: str, size: int) -> Row:
        """The row of one job at one size."""
        job = JOBS[name]
        title = job.title(size)
        sides = {side: self.timings[name, size].get(side, {}) for side in ("GPU", "CPU")}
        gpu, cpu = sides.values()
        faults = []
        compiling = []
        errors = []
        for side, found in sides.items():
            if "failure" in found:
                faults.append(f"{title} failed on the {side}. {found['failure']}")
            if "sample" not in found:
                compiling.append("")
                errors.append("")
                continue
            compiling.append(f"{found['compile_seconds']:.1f} s")
            right = found["expected"] or cpu.get("sample")
            if right is None or right is found["sample"]:
                errors.append("not checked" if side == "GPU" else "")
            else:
                error = float(np.abs(np.subtract(found["sample"], right)).max())
                errors.append(_judged(f"{title} on the {side}", error, job.tolerance, faults))
        is_whole = "seconds" in gpu and "seconds" in cpu
        ratio = _ratio(cpu["seconds"] / gpu["seconds"]) if is_whole else ""
        cells = [title, _time_cell(gpu), _time_cell(cpu), ratio, *compiling, *errors]
        return Row(cells, faults, is_whole)

    def _check_rows(self) -> list[Row]:
        return [self.check_row(k) for k in sorted(self.checks, key=lambda k: CHECKS[k].model)]

    def _timing_rows(self) -> list[Row]:
        return [self.timing_row(*key) for key in self.timings]

    def rows(self) -> list[Row]:
        """The rows of both tables."""
        return self._check_rows() + self._timing_rows()

    def markdown(self) -> str:
        """The machine and the tables, as the manual has them."""
        parts = [
            f"Measured on {self.device}, beside {cores()} cores of {_processor()}, in double "
            f"precision. Python {platform.python_version()}, JAX {version('jax')}, "
            f"nmjax {__version__}."
        ]
        if self.timings:
            header = ["Job", "GPU", "CPU", "CPU time over GPU time", "Compile, GPU"]
            header += ["Compile, CPU", "Error, GPU", "Error, CPU"]
            parts.append(_markdown(header, self._timing_rows(), text_columns=1))
        if self.checks:
            header = ["Reference model", "Method", "Error", "Relative error of the gradient"]
            parts.append(_markdown(header, self._check_rows(), text_columns=2))
        return "\n\n".join(parts) + "\n"
