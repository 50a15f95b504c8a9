"""G(ω, ∞) of all the baths, for a run that needs it at ever new frequencies."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax.methods.adiabatic.shift_table import tabulated
from nmjax.methods.markov_limit import markov_coefficient
from nmjax.problem.couplings import CouplingTerm


class Coefficients(eqx.Module):
    """Baths of one kind and shape are stacked, so that a program does not grow with their number.

    Attributes:
        stacks: For each kind, its terms without their operators, along a first axis.
        places: Where those stand among the terms that have a bath.
        principal_part: Whether G keeps its imaginary part.
    """

    stacks: list[CouplingTerm]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    principal_part: bool = eqx.field(static=True)

    @classmethod
    def of(cls, terms: list[CouplingTerm], principal_part: bool) -> "Coefficients":
        baths = [term._replace(A=None, B=None) for term in terms if term.bath is not None]
        kinds: dict[tuple, list[int]] = {}
        for place, term in enumerate(baths):
            leaves, structure = jax.tree.flatten(term)
            kinds.setdefault((structure, *map(jnp.shape, leaves)), []).append(place)

        def with_table(term: CouplingTerm) -> CouplingTerm:
            assert term.bath is not None
            return term._replace(bath=tabulated(term.bath)) if principal_part else term

        stacks = []
        for places in kinds.values():
            stack = jax.tree.map(lambda *x: jnp.stack(x), *(baths[place] for place in places))
            stacks.append(jax.vmap(with_table, axis_size=len(places))(stack))
        return cls(stacks, tuple(map(tuple, kinds.values())), principal_part)

    def at(
        self, w: Float[Array, "d d *times"], elements: Complex[Array, "terms d d *times"]
    ) -> Complex[Array, "terms d d *times"]:
        """The factors that turn the `elements` of each B into those of its Λ."""

        def of_term(term: CouplingTerm, elements: Array) -> Array:
            return markov_coefficient(term, w, elements, self.principal_part)

        pairs = zip(self.stacks, self.places, strict=True)
        each = [jax.vmap(of_term)(stack, elements[np.array(own)]) for stack, own in pairs]
        if len(each) == 1:
            return each[0]
        return jnp.concatenate(each)[np.argsort(np.concatenate(self.places))]
