"""The linear solver of diffrax's implicit steps, through the guarded LU factorisation."""

from typing import Any

import equinox as eqx
import lineax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from nmjax._jax.factorisations import lu_factor, lu_solve


class _Factors(eqx.Module):
    factors: tuple[Array, Array]
    is_transposed: bool = eqx.field(static=True)


class GuardedLU(lineax.AbstractLinearSolver):
    """`lineax.LU`, for a real operator from a pytree to one of the same structure."""

    def init(self, operator: lineax.AbstractLinearOperator, options: dict[str, Any]) -> _Factors:
        return _Factors(lu_factor(operator.as_matrix()), is_transposed=False)

    def compute(self, state: _Factors, vector: PyTree, options: dict[str, Any]) -> tuple:
        flat, unravel = ravel_pytree(vector)
        solution = lu_solve(state.factors, flat, state.is_transposed)
        return unravel(solution), lineax.RESULTS.successful, {}

    def transpose(self, state: _Factors, options: dict[str, Any]) -> tuple:
        return _Factors(state.factors, not state.is_transposed), options

    def conj(self, state: _Factors, options: dict[str, Any]) -> tuple:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
