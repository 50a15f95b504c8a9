"""Refusals of work that is too large, made before anything is allocated."""

import os

MAX_SUPEROPERATOR_DIMENSION = 64
_DEFAULT_GIB = 8.0


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs this many complex numbers at once and they would not fit."""
    needed, limit = 16 * numbers / 2**30, float(os.environ.get("NMJAX_MEMORY_GIB", _DEFAULT_GIB))
    if needed > limit:
        raise ValueError(
            f"{what} would need about {needed:,.3g} GiB of memory, past the limit of {limit:g} "
            f"GiB. {remedy} If the machine has more, set NMJAX_MEMORY_GIB."
        )


def require_superoperator(dimension: int, what: str) -> None:
    if dimension > MAX_SUPEROPERATOR_DIMENSION:
        raise ValueError(
            f"{what} builds a d² by d² matrix, and `H` has dimension {dimension}, past its limit "
            f"of {MAX_SUPEROPERATOR_DIMENSION}. Truncate the system, or evolve it with Redfield "
            "or BlochRedfield, which build none."
        )
