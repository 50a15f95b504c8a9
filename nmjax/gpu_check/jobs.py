"""The jobs that are timed on both devices. A new one is a function and an entry of `JOBS`."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float

import nmjax as nm
from nmjax.gpu_check.references import PlainRedfield, reference

Sample = Float[np.ndarray, "..."]

_SX = np.array([[0.0, 1.0], [1.0, 0.0]])
_SZ = np.diag([1.0, -1.0])
# A quick call is repeated for about this many seconds.
_REPEATING = 0.5
# The members that are checked lie evenly from the first to the last. One less than a power of ten
# divides by three, so every size has the same ones.
_PROBES = 4


class Timing(NamedTuple):
    """The seconds to run and to compile, numbers to check, and the runs that timing takes."""

    seconds: float
    compile_seconds: float
    sample: Sample
    least_runs: int = 1


class Job(NamedTuple):
    """A computation at several sizes.

    Attributes:
        title: Its name in the table, at a size.
        sizes: In rising order.
        run: Times it at a size, on the default device.
        tolerance: The largest error allowed in the sample.
        trial_size: The size at which the command is tried on a CPU.
        expected: The right sample at any size. Without it, the GPU must agree with the CPU.
        work: A number to which the time at a size is proportional.
    """

    title: Callable[[int], str]
    sizes: tuple[int, ...]
    run: Callable[[int], Timing]
    tolerance: float
    trial_size: int
    expected: Callable[[], Sample] | None = None
    work: Callable[[int], float] = float


def timed_call(function: Callable[[], ArrayLike]) -> Timing:
    """The median of the warm calls, up to their result on the host, and what the first adds."""
    seconds = []
    while True:
        began = perf_counter()
        sample = np.asarray(function())
        seconds.append(perf_counter() - began)
        if sum(seconds[1:]) > _REPEATING:
            warm = float(np.median(seconds[1:]))
            return Timing(warm, max(seconds[0] - warm, 0), sample, least_runs=2)


def timed_sweep(function: Callable[[Array], Array], values: Sample, grad: bool = False) -> Timing:
    """One sweep with the default chunks. The sample has the probes, and then their derivatives."""
    began = perf_counter()
    scan = nm.sweep(lambda x: function(x), {"x": values}, grad=grad, progress=False)
    seconds = perf_counter() - began - scan.compile_seconds
    if scan.failures:
        cause = next(iter(scan.failures.values()))
        raise nm.SolverError(f"{len(scan.failures)} members failed. The first: {cause}")
    probes = np.linspace(0, len(values) - 1, _PROBES).round().astype(int)
    outputs = [scan.values, *scan.gradients.values()]
    return Timing(seconds, scan.compile_seconds, np.concatenate([x[probes] for x in outputs]))


def _scales(members: int) -> Sample:
    return np.linspace(0.5, 1.5, members)


_TIMES = np.linspace(0, 100, 100)


def _polarisation(scale: ArrayLike) -> Array:
    model = reference("spin_boson")
    return nm.solve(scale * model.H, model.couplings, model.rho0, _TIMES, nm.Redfield()).expect(_SZ)


def _plain_polarisation(scale: float) -> Sample:
    model = reference("spin_boson")
    return PlainRedfield(scale * model.H, model.couplings).expect(_SZ, model.rho0, _TIMES)


def _junction(scale: ArrayLike) -> ArrayLike:
    """The two qubits of `heat_transport`, with their coupling scaled."""
    return reference("heat_transport").H + (scale - 1) * np.kron(_SX, _SX) / 2


def _hot_current(scale: Array) -> Array:
    couplings = reference("heat_transport").couplings
    return nm.steady_state(_junction(scale), couplings, nm.BlochRedfield()).heat_currents[1]


def _plain_currents_and_slopes() -> Sample:
    couplings = reference("heat_transport").couplings

    def currents(shift: float) -> Sample:
        junctions = (np.asarray(_junction(scale + shift)) for scale in _scales(_PROBES))
        return np.array([PlainRedfield(H, couplings).steady_current(1) for H in junctions])

    step = 1e-5
    return np.concatenate([currents(0), (currents(step) - currents(-step)) / (2 * step)])


# Ishizaki and Fleming's FMO at 300 K, in cm⁻¹, for 1 ps.
_FMO = np.array(
    [
        [200.0, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
        [-87.7, 320.0, 30.8, 8.2, 0.7, 11.8, 4.3],
        [5.5, 30.8, 0.0, -53.5, -2.2, -9.6, 6.0],
        [-5.9, 8.2, -53.5, 110.0, -70.7, -17.0, -63.3],
        [6.7, 0.7, -2.2, -70.7, 270.0, 81.1, -1.3],
        [-13.7, 11.8, -9.6, -17.0, 81.1, 420.0, 39.7],
        [-9.9, 4.3, 6.0, -63.3, -1.3, 39.7, 230.0],
    ]
)
_FMO_EXPONENTS = 2 * len(_FMO)


def _fmo_ados(depth: int) -> int:
    return math.comb(_FMO_EXPONENTS + depth, depth)


def _time_fmo(depth: int) -> Timing:
    """Each site has a Drude bath, with its first Matsubara term."""
    T = 208.47
    lam = 35.0
    gamma = 31.96
    matsubara = 2 * math.pi * T
    c = [
        lam * gamma * (1 / math.tan(gamma / (2 * T)) - 1j),
        4 * lam * gamma * T * matsubara / (matsubara**2 - gamma**2),
    ]
    bath = nm.ExponentSum(c, [gamma, matsubara])
    sites = [np.diag(site) for site in np.eye(len(_FMO))]
    couplings = [nm.Coupling(site, bath) for site in sites]
    ts = np.linspace(0, 0.188365, 201)

    def populations() -> Sample:
        states = nm.solve(_FMO, couplings, sites[0], ts, nm.HEOM(depth)).states
        return np.einsum("taa->ta", np.asarray(states)).real

    return timed_call(populations)


# The upper population at zero bias, at t = 0, 1, ..., 15. It is from a process tensor in plain
# NumPy, with which a hierarchy agrees to 2e-4.
_SUB_OHMIC = np.array(
    [1.0, 0.86288, 0.71672, 0.65182, 0.63505, 0.63386, 0.63422, 0.63316]
    + [0.63125, 0.62929, 0.62762, 0.62629, 0.62522, 0.62434, 0.62360, 0.62299]
)
_BOND = 80


def _time_process_tensor(members: int) -> Timing:
    """A strong sub-Ohmic bath at T = 0. Building the tensor counts as compiling."""
    couplings = [nm.Coupling(_SZ / 2, nm.Ohmic(T=0.0, alpha=0.3 * math.pi, wc=10.0, s=0.5))]
    ts = np.arange(len(_SUB_OHMIC), dtype=float)

    def solved(bias: ArrayLike, method: nm.Method) -> nm.Result:
        return nm.solve((_SX + bias * _SZ) / 2, couplings, [1, 0], ts, method)

    began = perf_counter()
    chosen = cast(nm.Method, solved(0.0, nm.ProcessTensor(_BOND)).chosen)
    building = perf_counter() - began
    biases = np.linspace(1, 0, members)
    timing = timed_sweep(lambda bias: solved(bias, chosen).expect(np.diag([1.0, 0.0])), biases)
    return Timing(timing.seconds, timing.compile_seconds + building, timing.sample[-1])


JOBS = {
    "qubit": Job(
        title=lambda _: "One qubit under `Redfield`",
        sizes=(1,),
        run=lambda _: timed_call(partial(_polarisation, 1.0)),
        tolerance=1e-7,
        trial_size=1,
        expected=partial(_plain_polarisation, 1.0),
    ),
    "redfield": Job(
        title="Sweep of {:,} such qubits".format,
        sizes=(1_000, 10_000, 100_000, 1_000_000),
        run=lambda members: timed_sweep(_polarisation, _scales(members)),
        tolerance=1e-7,
        trial_size=100,
        expected=lambda: np.array([_plain_polarisation(scale) for scale in _scales(_PROBES)]),
    ),
    "currents": Job(
        title="Sweep of {:,} steady heat currents, with their derivatives".format,
        sizes=(10_000, 1_000_000),
        run=lambda members: timed_sweep(_hot_current, _scales(members), grad=True),
        tolerance=1e-9,
        trial_size=100,
        expected=_plain_currents_and_slopes,
    ),
    "hierarchy": Job(
        title=lambda depth: f"FMO under `HEOM({depth})`, {_fmo_ados(depth):,} ADOs",
        sizes=(3, 6, 8),
        run=_time_fmo,
        tolerance=1e-7,
        trial_size=2,
        work=lambda depth: depth * _fmo_ados(depth),
    ),
    "tensor": Job(
        title=lambda members: f"Sweep of {members:,} biases under `ProcessTensor({_BOND})`",
        sizes=(1_024,),
        run=_time_process_tensor,
        tolerance=1e-3,
        trial_size=4,
        expected=lambda: _SUB_OHMIC,
    ),
}
