"""What is reported of kets, and of the white noise behind a Lindblad operator."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.sparse import expectation_in, values_of, with_values
from nmjax.methods.readout import Final, SavedValues
from nmjax.problem.problem import Problem


def of_kets(problem: Problem, kets: Complex[Array, "d times"], known: SavedValues) -> SavedValues:
    """Complete `known` from the kets."""
    states = kets[:, None] * kets.conj() if problem.store_states else None
    lost = abs(squared_modulus(jax.lax.stop_gradient(kets)).sum(axis=0) - 1)
    known = known._replace(
        states=states, defect=lost, kets=None if problem.inputs is None else kets
    )
    if (operators := problem.e_ops) is not None:
        means = jax.lax.map(
            lambda values: expectation_in(with_values(operators, values), kets),
            values_of(operators),
        )
        known = known._replace(expectations=means)
    none = jnp.zeros((1, 0, kets.shape[-1]))
    known = known._replace(currents=none) if problem.has_currents else known
    return known._replace(integrated_currents=none) if problem.is_driven else known


def final_of_ket(problem: Problem, ket: Complex[Array, " d"]) -> Final | None:
    return Final(ket[:, None] * ket.conj(), {}) if problem.store_final else None


def with_bath_heat(problem: Problem, saved: SavedValues) -> SavedValues:
    """White noise holds no energy in its coupling, so it loses just what the system gains."""
    if not (problem.currents and problem.couplings):
        return saved
    integrated = saved.integrated_currents
    return saved._replace(
        bath_currents=saved.currents[0],
        interaction=jnp.zeros_like(saved.currents[0]),
        integrated_bath_currents=None if integrated is None else integrated[0],
    )
