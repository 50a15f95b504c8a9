"""A `DerivativeRule` gives every mode of differentiation to a loop that JAX cannot reverse."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference, distance

from nmjax._jax.derivatives import DerivativeRule, FirstOrderRule

MODES = [jax.jacfwd, jax.jacrev]
X = np.array([0.7, 1.3])


def power(x, n):
    return jax.lax.while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]


class Power(DerivativeRule):
    """a xⁿ, of the arguments (a, x, n)."""

    def value(self, args):
        a, x, n = args
        return a * power(x, n)

    def vjp(self, args, perturbed, residuals, cotangent):
        a, x, n = args
        slopes = power(x, n), a * n * power(x, n - 1), None
        return tuple(cotangent * s if p else None for s, p in zip(slopes, perturbed, strict=True))


def with_rule(x):
    return Power()((x[0], x[1], 4))


def closed_form(x):
    return x[0] * x[1] ** 4


@pytest.mark.parametrize("mode", MODES)
def test_first_derivatives(mode):
    assert distance(jax.jit(mode(with_rule))(X), central_difference(closed_form, X)) < 1e-9


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, repeat=2)))
def test_second_derivatives(outer, inner):
    expected = central_difference(lambda x: central_difference(closed_form, x), X)
    assert distance(jax.jit(outer(inner(with_rule)))(X), expected) < 1e-7


def test_a_batch_in_an_argument_that_is_not_differentiated():
    ns = np.array([2, 3, 5])

    def slope(n):
        return jax.grad(lambda x: Power()((2.0, x, n)))(1.3)

    total = jax.grad(lambda x: jax.vmap(lambda n: Power()((2.0, x, n)))(ns).sum())
    assert distance(jax.jit(jax.vmap(slope))(ns), 2 * ns * 1.3 ** (ns - 1)) < 1e-12
    assert distance(jax.jit(total)(1.3), np.sum(2 * ns * 1.3 ** (ns - 1))) < 1e-12


def test_jax_alone_gives_one_mode_or_the_other():
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.grad(power)(1.3, 4)
    reversible = jax.custom_vjp(lambda x: power(x, 4))
    reversible.defvjp(lambda x: (power(x, 4), x), lambda x, cotangent: (4 * x**3 * cotangent,))
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(reversible)(1.3)


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, repeat=2)))
def test_a_first_order_rule_takes_second_derivatives_from_the_general_form(outer, inner):
    def linearised(x):
        frozen = jax.lax.stop_gradient(x)
        return jnp.sin(frozen) + jnp.cos(frozen) * (x - frozen)

    rule = FirstOrderRule(linearised, jnp.sin)
    found = jax.jit(lambda x: [inner(rule)(x), *(outer(inner(f))(x) for f in (rule, linearised))])
    assert distance(found(0.7), [np.cos(0.7), -np.sin(0.7), 0]) < 1e-14
