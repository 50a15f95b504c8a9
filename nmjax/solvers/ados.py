"""The auxiliary density operators of a hierarchy's final or steady state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Int

from nmjax.methods.heom.equation import ADOS, SCALES
from nmjax.methods.heom.exponents import HierarchyExponent
from nmjax.methods.heom.tables import ado_tables
from nmjax.problem.extended_state import ExtendedState
from nmjax.solvers.result import Result, SteadyState


class AuxiliaryOperators(NamedTuple):
    """The ADOs of a hierarchy, without the scaling that its solver uses.

    Attributes:
        labels: How often each exponent occurs in each ADO. The first is the state itself.
        operators: The ADOs σ_n of `HEOM`'s equation, in the user's basis. Those with an odd number
            of fermionic exponents are multiplied from the right by the system's parity.
        nu: The exponent of each column of `labels`.
        terms: The coupling term of each. Most couplings are one term, and a lead is two.
    """

    labels: Int[np.ndarray, "ados exponents"]
    operators: Complex[Array, "*batch ados d d"]
    nu: Complex[Array, "*batch exponents"]
    terms: Int[np.ndarray, " exponents"]


def auxiliary_operators(state: ExtendedState | Result | SteadyState) -> AuxiliaryOperators:
    """The auxiliary density operators (ADOs) that a hierarchy has left.

    Those of the first level give moments of the bath: Σ_k Tr[O σ_k] = ⟨O ⊗ B⟩.

    Args:
        state: A steady state of `HEOM`, or a result of it with `store_final=True`, or its `final`.

    Returns:
        A named tuple of `labels` `(ADOs, exponents)`, `operators` `(..., ADOs, d, d)`, and the
        `nu` and coupling `terms` of the exponents.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> couplings = [nm.Coupling(sz, bath)]
        >>> result = nm.solve(sz, couplings, [1, 0], [5.0], nm.HEOM(2), store_final=True)
        >>> nm.auxiliary_operators(result).labels.tolist()
        [[0], [1], [2]]
    """
    final = getattr(state, "final", getattr(state, "extended", state))
    if not isinstance(final, ExtendedState) or ADOS not in final.memory:
        raise ValueError(
            "`state` holds no hierarchy. Pass a steady state of HEOM, or solve with HEOM and "
            "`store_final=True`."
        )
    exponents = tuple(HierarchyExponent(*x) for x in final.layout[0])
    labels = ado_tables(exponents, final.layout[1]).occupations.astype(int)
    logarithm = (
        labels * jnp.log(final.memory[SCALES])[..., None, :] + gammaln(labels + 1) / 2
    ).sum(-1)
    scaled = jnp.concatenate([final.state[..., None, :, :], final.memory[ADOS]], axis=-3)
    terms, _, left, right = np.array(exponents, int).reshape(-1, 6).T[:4]
    nu = jnp.where(left >= 0, final.nu[..., left], final.nu[..., right].conj())
    return AuxiliaryOperators(labels, jnp.exp(logarithm)[..., None, None] * scaled, nu, terms)
