"""A process that does a part of the work, and prints each finding at once as a line of JSON.

JAX chooses its devices once for a process, and only a process can be stopped in mid-computation.
"""

import json
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._util.errors import AccuracyWarning
from nmjax.gpu_check.checks import CHECKS, errors_of
from nmjax.gpu_check.jobs import JOBS, Job
from nmjax.gpu_check.report import Finding


def machine() -> Finding:
    """The default device."""
    device = jax.devices()[0]
    return {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()}


def _failure(error: Exception) -> Finding:
    traceback.print_exception(error)
    first_line, _, _ = str(error).partition("\n")
    return {"failure": f"{type(error).__name__}: {first_line[:200]}"}


def checked(numbers: Sequence[int]) -> Iterator[Finding]:
    """The errors of these entries of `CHECKS`."""
    for number in numbers:
        try:
            yield {"number": number} | errors_of(CHECKS[number])._asdict()
        except Exception as error:  # Whatever breaks on this device is a finding.
            yield {"number": number} | _failure(error)


def estimate(seconds_by_work: dict[float, float], work: float) -> float:
    """The seconds for more work, on the line through the last two timings, or through zero."""
    *_, (less_work, less_time), (last_work, last_time) = [(0, 0), *seconds_by_work.items()]
    slope = max(last_time - less_time, 0) / (last_work - less_work)
    return last_time + slope * (work - last_work)


def timed(job: Job, sizes: Sequence[int], deadline: float) -> Iterator[Finding]:
    """The timing at each size, or its estimate if it would end after the `time.time()` given."""
    seconds_by_work = {}
    last = None
    expected = job.expected and job.expected().tolist()
    for size in sizes:
        if last is not None:
            seconds = estimate(seconds_by_work, job.work(size))
            if time.time() + last.compile_seconds + last.least_runs * seconds > deadline:
                yield {"number": size, "estimate": seconds}
                continue
        try:
            last = job.run(size)
        except Exception as error:
            yield {"number": size} | _failure(error)
            continue
        seconds_by_work[job.work(size)] = last.seconds
        numbers = {"sample": last.sample.tolist(), "expected": expected}
        yield {"number": size} | last._asdict() | numbers


def _load_libraries() -> None:
    """A GPU's libraries load at their first use, which belongs to no job."""
    matrices = np.ones((2, 2, 2), complex)
    jax.block_until_ready(jax.jit(lambda a: jnp.matmul(a, a))(matrices))


def main(task: str, deadline: str, *numbers: str) -> None:
    """`task` is "machine", "models" or the name of a job, and `numbers` are its checks or sizes."""
    # The reference models are solved by every method, also by those that are too crude for them.
    warnings.simplefilter("ignore", AccuracyWarning)
    if task == "machine":
        findings = [machine()]
    elif task == "models":
        findings = checked([int(number) for number in numbers])
    else:
        _load_libraries()
        findings = timed(JOBS[task], [int(size) for size in numbers], float(deadline))
    for finding in findings:
        print(json.dumps(finding), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
