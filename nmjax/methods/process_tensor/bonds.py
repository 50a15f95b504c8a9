"""The bonds of a process tensor, as the search for a tolerance climbs them."""

from typing import ClassVar, Generic, TypeVar

import numpy as np

from nmjax._util.fields import with_fields
from nmjax.baths.backend import namespace, readable
from nmjax.methods.method import Method
from nmjax.methods.process_tensor.equation import BOND
from nmjax.methods.process_tensor.groups import groups_of
from nmjax.methods.process_tensor.sampling import Sampling, remembered_samples
from nmjax.methods.process_tensor.workload import product_time
from nmjax.methods.truncations import Truncations
from nmjax.problem.batches import batch_shape
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.problem import Problem

Compressing = TypeVar("Compressing", bound=Method)

# The error does not fall with every step of the bond, so those that are compared lie well apart.
_LADDER = 8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450
# Two tensors multiply their sizes, and a run would take hours beyond this.
_LARGEST_OF_TWO = 135
# Trials whose products take less than this, in nanoseconds, cost less than another program would.
_SHARED_PRODUCT = 5e4
_RUNS_IN_A_REQUEST = 4


class Bonds(Truncations[Compressing], Generic[Compressing]):
    subject: ClassVar[str] = "process tensor"
    order_name: ClassVar[str] = "bond"
    is_random: ClassVar[bool] = True
    remedy: ClassVar[str] = (
        "Baths with sharp, slow modes do this. Use nm.HEOM(tol=...) for them, or loosen `tol`."
    )

    def __init__(self, method: Compressing, sampling: Sampling, problem: Problem) -> None:
        self._method = method
        self._sampling = sampling
        self._problem = problem
        self._operators = len(groups_of(problem))
        remembered = remembered_samples(problem)
        largest = _LARGEST_OF_TWO if self._operators > 1 else _LADDER[-1]
        largest = min([largest, *(sample.largest_bond for sample in remembered)])
        self._ladder = [bond for bond in _LADDER if bond <= largest]
        self._continues = bool(remembered)
        brought = None if problem.start is None else self.order_of(problem.start)
        self.first = brought or _LADDER[2 if self._operators > 1 else 4]

    def finer(self, order: int) -> int | None:
        return min((bond for bond in self._ladder if bond > 1.2 * order), default=None)

    def coarser(self, order: int) -> int | None:
        return max((bond for bond in self._ladder if 1.2 * bond < order), default=None)

    def numbers(self, order: int) -> float:
        return order**self._operators * self._problem.dimension**2

    def is_exact(self, order: int) -> bool:
        return not self._operators

    def method_at(self, order: int) -> Compressing:
        """It holds the paths of the bond before too, which judges any later run."""
        bonds = [bond for bond in (order, self.coarser(order)) if bond is not None]
        is_held = order in dict(self._sampling.by_bond) and not self._continues
        sampling = self._sampling if is_held else self._sampling.holding(self._problem, *bonds)
        return with_fields(self._method, bond=order, tol=None, _sampling=sampling)

    def trial_at(self, order: int) -> Compressing:
        """The small bonds take the shape of a larger one, and share its program."""
        runs = np.prod(batch_shape(self._problem))
        runs *= 1 if self._problem.request is None else _RUNS_IN_A_REQUEST
        size = self._problem.dimension
        shared = [
            bond
            for bond in self._ladder
            if runs * product_time(bond, self._operators, size) <= _SHARED_PRODUCT
        ]
        widest = order if self._continues else max([order, *shared])
        sampling = self._sampling.holding(self._problem, order)
        changes = {"bond": order, "tol": None, "_sampling": sampling, "_trial_bond": widest}
        return with_fields(self._method, **changes)

    def order_of(self, start: ExtendedState) -> int | None:
        if BOND not in start.memory:
            return None
        return round((start.memory[BOND].shape[-3] + 1) ** (1 / max(self._operators, 1)))

    def start_at(self, order: int, start: ExtendedState) -> ExtendedState:
        """On the same paths, the directions of a smaller bond are the first of a larger one."""
        old = self.order_of(start)
        if old is None:
            return start
        places = np.indices([order] * self._operators).reshape(self._operators, -1)[:, 1:]
        sources = np.ravel_multi_index(tuple(places), [old] * self._operators, mode="clip") - 1
        memory = namespace(start.memory).take(readable(start.memory[BOND]), sources, axis=-3)
        memory = memory * (places.max(axis=0) < old)[:, None, None]
        label = with_fields(self._method, bond=order).memory_label
        return with_fields(start, memory={BOND: memory}, method=label)
