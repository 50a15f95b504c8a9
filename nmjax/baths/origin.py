"""What a fit stands for, on the host."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from jaxtyping import PyTree

from nmjax.baths.backend import Values


@dataclass(frozen=True, eq=False)
class FitOrigin:
    """What a fit stands for, from which the solvers tell whether it serves a job.

    Attributes:
        sources: The exact baths, one for each row of `c`.
        c: The amplitudes of the fit.
        nu: Its exponents. They have rows too, if several fits were stacked.
        t_max: The end of the window of the fit, or zero if it had none.
        error: The largest |ΔC| in the window, relative to C at its start.
        area: ∫ |ΔC| dt over the window.
        samples: For a fit of G(z), the points −iz and their weights.
        tolerated: An estimate of its effect up to which the fit has been seen to serve.
        cache: Tables that have been computed from the rest.
    """

    sources: tuple[PyTree, ...]
    c: Values
    nu: Values
    t_max: Values = 0.0
    error: Values = math.inf
    area: Values = math.inf
    samples: tuple[np.ndarray, np.ndarray] | None = None
    tolerated: float = 0.0
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple:
        # The cache holds closures, which cannot be pickled.
        return FitOrigin, tuple(getattr(self, x.name) for x in fields(self) if x.init)
