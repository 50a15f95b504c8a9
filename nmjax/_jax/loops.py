"""Loops and branches that depend on the data, with few tests on a device where each one waits."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nmjax._jax.primitives import unvmap_max
from nmjax._util.device import choices

Carry = TypeVar("Carry")
Test = Callable[[Carry], Bool[Array, ""]]


def select(condition: Bool[Array, ""], if_true: Carry, if_false: Carry) -> Carry:
    """`jnp.where` for two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def while_in_rounds(goes_on: Test, body: Callable[[Carry], Carry], first: Carry) -> Carry:
    """`while_loop`, for a body whose passes do no harm after the end."""
    passes = choices().passes_per_test

    def one_round(carry: Carry) -> Carry:
        return jax.lax.fori_loop(0, passes, lambda _, carry: body(carry), carry)

    return jax.lax.while_loop(goes_on, body if passes == 1 else one_round, first)


def short_while(goes_on: Test, body: Callable[[Carry], Carry], first: Carry, most: int) -> Carry:
    """`while_loop`, for a cheap body that never runs more than `most` times."""
    if choices().tests_freely:
        return jax.lax.while_loop(goes_on, body, first)
    return jax.lax.fori_loop(
        0, most, lambda _, x: select(goes_on(x), body(x), x), first, unroll=True
    )


def skipped_unless(
    is_needed: Bool[Array, ""], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`body(carry)`, for a body that returns `carry` itself where it is not needed."""
    if not choices().tests_freely:
        return body(carry)
    return jax.lax.cond(unvmap_max(is_needed), body, lambda same: same, carry)
