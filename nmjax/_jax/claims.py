"""Memory that each member of a `vmap` needs, which only the `vmap` itself can add up."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from nmjax._util.limits import require_memory
from nmjax._util.tracing import is_traced

Tree = TypeVar("Tree")

_REMEDY = "Use `nm.sweep` or batch axes, which take the members in blocks, or `vmap` over fewer."


def with_claim(tree: Tree, numbers: float, what: str) -> Tree:
    """`tree`, whose `vmap` is refused unless this many complex numbers fit for each member."""
    traced, rest = eqx.partition(tree, is_traced)
    leaves, structure = jax.tree.flatten(traced)
    if not leaves:
        return tree
    leaves = _claim.bind(*leaves, numbers=float(numbers), what=what, members=1)
    return eqx.combine(structure.unflatten(leaves), rest)


def _batch(
    values: Sequence[Array], axes: Sequence[int | None], *, numbers: float, what: str, members: int
) -> Any:
    members *= next(x.shape[axis] for x, axis in zip(values, axes, strict=True) if axis is not None)
    require_memory(members * numbers, f"{what} of {members:,} members at once", _REMEDY)
    return _claim.bind(*values, numbers=numbers, what=what, members=members), axes


_claim = Primitive("claim_memory")
_claim.multiple_results = True
_claim.def_impl(lambda *values, **_: values)
_claim.def_abstract_eval(lambda *values, **_: values)
mlir.register_lowering(_claim, lambda _context, *values, **_: values)
ad.primitive_jvps[_claim] = lambda values, tangents, **size: (
    _claim.bind(*values, **size),
    tangents,
)
batching.primitive_batchers[_claim] = _batch
