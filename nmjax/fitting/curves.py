"""An exact function beside its fit."""

from typing import NamedTuple

import numpy as np


class Curves(NamedTuple):
    """An exact and a fitted function on a common grid."""

    x: np.ndarray
    exact: np.ndarray
    fitted: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.abs(self.fitted - self.exact)
