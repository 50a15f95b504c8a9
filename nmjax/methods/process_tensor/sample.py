"""The paths of one tensor. They are a function of its bath, its Q, its bond and its horizon."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax._util.threads import one_thread
from nmjax.methods.process_tensor.influence import (
    JoinedBath,
    decay_integrals,
    futures_of,
    pasts_of,
)
from nmjax.methods.process_tensor.paths import Paths, PathScales, drawn_paths, resting_paths
from nmjax.methods.process_tensor.selection import least_explained

KEPT_TENSORS = 32
# A longer path adds nothing new to the memory than this many lifetimes of the slowest exponent.
# Large amplitudes that cancel make a memory outlast the first few.
_LIFETIMES = 16
_LEAST_POOL = 1000
_POOL_PER_PATH = 5
_LEAST_SELECTED = 32
# A coherence has begun to decay once it has fallen by the exponential of this.
_DEPHASED = 0.3


@dataclass(frozen=True, eq=False)
class ByValue:
    """A dataclass of NumPy arrays that compares by their numbers, and can be a static field."""

    @cached_property
    def _digest(self) -> bytes:
        fields = [getattr(self, name) for name in self.__dataclass_fields__]
        arrays = map(np.asarray, jax.tree.leaves(fields))
        return hashlib.blake2b(
            b"".join(str(x.shape).encode() + x.tobytes() for x in arrays)
        ).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


@dataclass(frozen=True, eq=False)
class Key(ByValue):
    """Concrete arrays as the key of a cache."""

    arrays: PyTree


@dataclass(frozen=True, eq=False)
class Sample(ByValue):
    """The pasts and the futures on which a bath is compressed.

    Attributes:
        levels: The eigenvalues of Q that they visit.
        scales: The times and rates that they span.
        reach: For how long a run they serve, which is for ever if they outlast the bath's memory.
        factors: Those of the `Group` that they were last used for, which a memory depends on.
    """

    pasts: Paths
    futures: Paths
    levels: np.ndarray
    scales: PathScales
    reach: float
    factors: tuple[float, ...] = ()

    def for_factors(self, factors: tuple[float, ...]) -> "Sample":
        return self if factors == self.factors else replace(self, factors=factors)

    @property
    def largest_bond(self) -> int:
        """Beyond this, the tensor would follow its paths and no others."""
        return len(self.pasts.lengths)


def power_of_two(value: float) -> float:
    """The next one. Scales that are rounded to it are the same for nearby models."""
    return float(2.0 ** np.ceil(np.log2(value))) if 0 < value < np.inf else value


def sample_for(bath: JoinedBath, levels: np.ndarray, duration: float, bond: int) -> Sample:
    """The paths for a concrete bath. Each bond has its own, so that two can judge each other."""
    slowest = bath.nu.real.min()
    memory = power_of_two(_LIFETIMES / slowest) if slowest > 0 else np.inf
    horizon = min(memory, duration)
    if horizon == np.inf:
        raise ValueError(
            "A bath in `couplings` has an exponent that never decays, so ProcessTensor needs the "
            "length of the run. Give it Re nu > 0, or `solve` over times `ts` that are not traced."
        )
    reach = duration if duration < memory else np.inf
    return _kept_sample(Key((bath, levels)), horizon, reach, bond)


@lru_cache(KEPT_TENSORS)
@one_thread()
def _kept_sample(key: Key, horizon: float, reach: float, bond: int) -> Sample:
    bath, levels = key.arrays
    fastest = power_of_two(float(abs(bath.nu).max()))
    scales = PathScales(horizon, fastest, _dephasing_rate(bath, np.ptp(levels), horizon))
    rng = np.random.default_rng(bond)
    count = max(bond, _LEAST_SELECTED)
    size = max(_LEAST_POOL, _POOL_PER_PATH * count)
    pasts = drawn_paths(rng, size, levels, scales, len(bath.belongs))
    futures = drawn_paths(rng, size, levels, scales, len(bath.belongs))
    with np.errstate(all="ignore"):
        pool = futures_of(np, futures, bath), pasts_of(np, pasts, bath)
        picked_futures, picked_pasts = least_explained(rng, *pool, count)

    def with_typical(picked: list[int]) -> np.ndarray:
        """The extreme paths bound the error, and as many typical ones make it small on average."""
        others = np.delete(np.arange(size), picked)
        return np.append(picked, others).astype(int)[: 2 * count]

    resting = resting_paths(levels, horizon, len(bath.belongs))
    pasts = resting.joined(pasts.among(with_typical(picked_pasts)))
    futures = resting.joined(futures.among(with_typical(picked_futures)))
    return Sample(pasts, futures, levels, scales, reach)


def _dephasing_rate(bath: JoinedBath, width: float, horizon: float) -> float:
    times = horizon * 2.0 ** np.arange(-40, 0.5, 0.5)
    _, twice = decay_integrals(np, times[:, None] * bath.nu)
    decay = (width * times) ** 2 * (twice @ bath.c).real
    return float(1 / times[decay > _DEPHASED].min(initial=horizon))
