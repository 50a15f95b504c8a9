"""Builds the tensors of a job: on the host for concrete baths, and otherwise in its program."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._jax.compiling import is_staged
from nmjax._util.fields import assembled
from nmjax._util.limits import require_memory_per_member
from nmjax._util.precision import is_double
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, as_jax
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.superoperators import usable_structure
from nmjax.methods.process_tensor.compression import concrete_tensor, traced_tensor
from nmjax.methods.process_tensor.equation import Compressed
from nmjax.methods.process_tensor.generator import Structures
from nmjax.methods.process_tensor.groups import distinct, groups_of
from nmjax.methods.process_tensor.influence import JoinedBath
from nmjax.methods.process_tensor.modes import entries_of, modes_of
from nmjax.methods.process_tensor.sample import KEPT_TENSORS, Key, Sample
from nmjax.methods.process_tensor.tensor import Tensor
from nmjax.methods.workload import LARGEST_UNSPECIALISED
from nmjax.problem.job import Job

# A tensor that grows by the exponential of this over its horizon is of no use.
UNSTABLE_GROWTH = 1.0
# A program holds about this many matrices of the size of 𝓗 for each traced bath.
_HANKEL_COPIES = 12


class Recipe(NamedTuple):
    """All that a tensor depends on, beside its bath.

    Attributes:
        trial_bond: In a trial of a search, the size of the stack, which may have spare directions.
        levels, multiplicities: If the modes are wanted, the distinct eigenvalues of Q.
    """

    sample: Sample
    bond: int
    trial_bond: int | None
    levels: tuple[float, ...] = ()
    multiplicities: tuple[int, ...] = ()


def compressed_for(
    job: Job, samples: Sequence[Sample], bond: int, trial_bond: int | None, has_modes: bool
) -> Compressed:
    problem = job.problem.with_dense_operators()
    groups = groups_of(problem)
    recipes = [Recipe(sample, bond, trial_bond) for sample in samples]
    basis = None
    if has_modes:
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(groups[0].operator(problem)))
        levels, multiplicities = (tuple(x.tolist()) for x in distinct(eigenvalues))
        recipes = [recipes[0]._replace(levels=levels, multiplicities=multiplicities)]
        basis = as_jax(vectors + 0j)
    baths = [group.bath(problem) for group in groups]
    built = [x for pair in zip(baths, recipes, strict=True) for x in _built(*pair)]
    return assembled(
        Compressed,
        arrays=[x.flat for x in built],
        shapes=tuple(x.shape for x in built),
        groups=groups,
        structures=None if has_modes else _structures(job),
        basis=basis,
        multiplicities=recipes[0].multiplicities,
        is_traced=is_traced(baths),
    )


class _Flat(NamedTuple):
    """An array with its own axes as one, after those of a batch."""

    flat: Values
    shape: tuple[int, ...]


def _flattened(array: Values, batch: tuple[int, ...]) -> _Flat:
    return _Flat(as_jax(array.reshape(*batch, -1)), array.shape[bool(batch) :])


def _built(bath: JoinedBath, recipe: Recipe) -> list[_Flat]:
    if not is_traced(bath):
        return _kept(Key(bath), recipe, is_double())
    batch = bath.c.shape[:-1]
    size = 2 * len(recipe.sample.pasts.lengths)
    if is_staged() or not batch:
        what = "The process tensors of traced baths"
        require_memory_per_member((bath.c, bath.nu), _HANKEL_COPIES * size**2, what)

    def of_member(terms: tuple[Values, Values]) -> list[Values]:
        tensor = traced_tensor(JoinedBath(*terms, bath.belongs), recipe.sample, recipe.bond)
        return _with_modes(tensor, recipe)

    if not batch:
        return [_flattened(x, ()) for x in of_member((bath.c, bath.nu))]
    members = tuple(x.reshape(prod(batch), -1) for x in (bath.c, bath.nu))
    return [_flattened(x, batch) for x in in_blocks(jax.vmap(of_member), members, 1)]


@lru_cache(KEPT_TENSORS)
def _kept(key: Key, recipe: Recipe, is_double: bool) -> list[_Flat]:
    c, nu, belongs = key.arrays
    batch = c.shape[:-1]
    members = [_on_host(JoinedBath(c[k], nu[k], belongs), recipe) for k in np.ndindex(batch)]
    arrays = map(np.stack, zip(*members, strict=True)) if batch else members[0]
    return [_flattened(x, batch) for x in arrays]


def _on_host(bath: JoinedBath, recipe: Recipe) -> list[Values]:
    tensor = concrete_tensor(bath, recipe.sample, recipe.bond)
    if recipe.trial_bond is None:
        return _with_modes(tensor, recipe)
    horizon = recipe.sample.scales.horizon
    if tensor.spectrum.real.max() * horizon > UNSTABLE_GROWTH:
        # A trial raises no doubts, so it must fail for the search to pass it over.
        tensor = tensor._replace(free=tensor.free * np.nan)
    return _with_modes(tensor.widened(recipe.trial_bond, horizon), recipe)


def _with_modes(tensor: Tensor, recipe: Recipe) -> list[Values]:
    if not recipe.levels:
        return list(tensor)
    xp = jnp if is_traced(tensor) else np
    entries = entries_of(recipe.multiplicities)
    return [*tensor, *modes_of(xp, tensor, np.array(recipe.levels), entries)]


def _structures(job: Job) -> Structures | None:
    if job.problem.dimension <= LARGEST_UNSPECIALISED:
        return None
    jumps = job.structure.all_jumps.symmetrised()
    found = job.structure.H, job.structure.on_baths, jumps | jumps @ jumps
    return Structures(*(usable_structure(each.symmetrised()) for each in found))
