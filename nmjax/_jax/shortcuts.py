"""Values that have a quick way, which JAX cannot differentiate, beside a plain one that it can."""

from collections.abc import Callable
from functools import partial
from math import ceil, log
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from nmjax._jax.primitives import unvmap_max
from nmjax._util.precision import full_precision

Given = TypeVar("Given")
Carry = TypeVar("Carry")

# Reverse mode stores up to this many passes. A longer loop becomes loops within loops.
_MOST_STORED = 64


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def shortcut(quick: Callable, plain: Callable, *args: PyTree) -> PyTree:
    """`quick(*args)`, with the derivatives of `plain`, which has the same value.

    Neither may close over a value that is batched or differentiated.
    """
    return quick(*args)


@partial(shortcut.defjvp, symbolic_zeros=True)
@full_precision()
def _shortcut_jvp(_: Callable, plain: Callable, primals: tuple, tangents: tuple) -> PyTree:
    leaves, structure = jax.tree.flatten(primals)
    changes = dict(enumerate(jax.tree.leaves(tangents)))
    changes = {k: x for k, x in changes.items() if not isinstance(x, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> PyTree:
        return plain(*structure.unflatten(moving.get(k, x) for k, x in enumerate(leaves)))

    return jax.jvp(of_moving, ({k: leaves[k] for k in changes},), (changes,))


def bounded_while(
    goes_on: Callable[[Given, Carry], Bool[Array, ""]],
    body: Callable[[Given, Carry], Carry],
    given: Given,
    first: Carry,
    most: int,
) -> Carry:
    """`while_loop` with both modes of differentiation, for one that ends within `most` passes.

    A batch goes on for as long as any member does. All that they read must be in `given`.
    """
    levels = max(ceil(log(most, _MOST_STORED)), 1)
    length = ceil(most ** (1 / levels))

    def is_needed(given: Given, carry: Carry) -> Bool[Array, ""]:
        return unvmap_max(goes_on(given, carry))

    def looped(given: Given, first: Carry) -> Carry:
        return jax.lax.while_loop(partial(is_needed, given), partial(body, given), first)

    def scanned(given: Given, first: Carry, level: int = levels) -> Carry:
        if not level:
            return body(given, first)

        @partial(jax.checkpoint, prevent_cse=False)
        def one_pass(carry: Carry, _: None) -> tuple[Carry, None]:
            inner = partial(scanned, given, level=level - 1)
            return jax.lax.cond(is_needed(given, carry), inner, lambda same: same, carry), None

        return jax.lax.scan(one_pass, first, length=length)[0]

    return shortcut(looped, scanned, given, first)
