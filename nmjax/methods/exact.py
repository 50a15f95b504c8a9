"""The exact method that leaves the choice between the hierarchy and the process tensor to nmjax."""

from typing import ClassVar

import equinox as eqx

from nmjax.methods.bath_method import as_python, require_tolerance
from nmjax.methods.exact_base import ExactMethod
from nmjax.methods.heom.method import HEOM
from nmjax.methods.process_tensor.method import ProcessTensor


class Exact(ExactMethod):
    """The result to a tolerance at any coupling, by `HEOM` or `ProcessTensor`.

    It takes the hierarchy if that is likely to be small, or if a process tensor cannot take the
    couplings. Otherwise it takes the tensor. If the first does not converge, it tries the other.

    Attributes:
        tol: The error allowed in the entries of the states, and in each steady current relative
            to its size. The result has an `error_estimate`. Its `chosen` is the method that won,
            and repeats the run with no search, also under `jit`.
        progress: Whether a search that takes a while shows its progress.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> model = sz, [nm.Coupling(sz, bath)], np.full((2, 2), 0.5), [5.0]
        >>> result = nm.solve(*model, nm.Exact(tol=1e-4))
        >>> round(float(abs(result.states[0, 0, 1])), 4), type(result.chosen).__name__
        (0.2033, 'HEOM')
    """

    _follows_the_model: ClassVar[bool] = True

    tol: float = eqx.field(default=1e-3, static=True, converter=as_python)
    progress: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_tolerance(self.tol)

    @property
    def name(self) -> str:
        return f"{type(self).__name__}(tol={self.tol:g})"

    @property
    def accuracy_rank(self) -> tuple[float, ...]:
        return 7, -self.tol

    @property
    def is_lindblad_without_baths(self) -> bool:
        return self._keeps_structure

    @property
    def _carries_parity(self) -> bool:
        return True

    @property
    def _tolerance(self) -> float:
        return self.tol

    @property
    def _hierarchy(self) -> HEOM:
        return HEOM(tol=self.tol, progress=self.progress, **self.options)

    @property
    def _tensor(self) -> ProcessTensor:
        return ProcessTensor(tol=self.tol, progress=self.progress, **self.options)
