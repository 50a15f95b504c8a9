"""Doubts about a process tensor: that it is unstable, or used beyond what it was made for."""

import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import eigh
from nmjax._util.tracing import is_traced
from nmjax.accuracy.doubts import Doubt
from nmjax.baths.backend import Values
from nmjax.methods.method import Method
from nmjax.methods.process_tensor.building import UNSTABLE_GROWTH
from nmjax.methods.process_tensor.groups import eigenvalues_of, groups_of
from nmjax.methods.process_tensor.method import ProcessTensor
from nmjax.methods.process_tensor.sample import Sample
from nmjax.problem.job import Job, frozen
from nmjax.runtime.status import Status

# How many times longer a run may be than its paths, which are rounded up already.
_LONGER = 4
# How many times wider the energies may spread than those of the search.
_STRONGER = 8
# How far Q may reach past the eigenvalues of the paths, as a share of their range.
_FURTHER = 0.5

_UNSTABLE = (
    "This process tensor is unstable: a mode of it grows by the exponential of {size} within the "
    "bath's memory. Change `bond`, or use nm.Exact(tol=...). A bath whose S(w) is negative does "
    "this too."
)
_SEARCH_AGAIN = "Solve afresh with nm.Exact(tol=...), at the hardest point that you need."
_TOO_LONG = (
    "This run is far longer than the one for which its process tensor was made. " + _SEARCH_AGAIN
)
_TOO_STRONG = (
    "`H` is far stronger than that for which the process tensor of `chosen` was checked: its "
    "energies spread {size} times as wide. " + _SEARCH_AGAIN
)
_OTHER_OPERATOR = (
    "An operator in `couplings` has eigenvalues far outside those for which its process tensor was "
    "made. " + _SEARCH_AGAIN
)


def tensor_doubts(method: Method, planned: Method, job: Job) -> list[Doubt]:
    """Those of a run, for the method that holds the paths and the one that holds the tensors."""
    if not (isinstance(method, ProcessTensor) and isinstance(planned, ProcessTensor)):
        return []
    assert method._sampling is not None and planned._compressed is not None
    problem = job.problem.with_dense_operators()
    width = method._sampling.width
    duration = job.age + job.elapsed[-1]
    doubts = []
    for group, sample, spectrum in zip(
        groups_of(problem), method._host_layout, planned._compressed.spectra, strict=True
    ):
        growth = frozen(spectrum).real.max(axis=-1) * sample.scales.horizon
        doubts.append(Doubt(growth, UNSTABLE_GROWTH, Status.NOT_CONVERGED, _UNSTABLE))
        # What a search has vouched for is only the run that it saw.
        reach = sample.reach if width is None else min(sample.reach, method._sampling.duration)
        if reach < np.inf:
            doubts.append(Doubt(duration / reach, _LONGER, Status.NOT_CONVERGED, _TOO_LONG))
        excess = _excess(frozen(group.operator(problem)), sample)
        doubts.append(Doubt(excess, _FURTHER, Status.NOT_CONVERGED, _OTHER_OPERATOR))
    if width is not None:
        slowest = max(1 / sample.scales.horizon for sample in method._host_layout)
        ratio = job.energy_width / max(width, 2 * np.pi * slowest)
        doubts.append(Doubt(ratio, _STRONGER, Status.NOT_CONVERGED, _TOO_STRONG))
    return doubts


def _excess(operator: Values, sample: Sample) -> Values:
    """How far the eigenvalues of each member lie outside the sample's, over the range of those."""
    xp = jnp if is_traced(operator) else np
    eigenvalues = eigh(operator)[0] if xp is jnp else eigenvalues_of(operator)
    lowest, *_, highest = sample.levels
    outside = xp.maximum(lowest - eigenvalues[..., 0], eigenvalues[..., -1] - highest)
    return outside / (highest - lowest)
