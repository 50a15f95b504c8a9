"""A `DerivativeRule` gives every mode of differentiation to a loop that JAX cannot reverse."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference, distance

from nmjax._jax.derivatives import (
    DerivativeRule,
    FirstOrderRule,
    expecting_derivative_in,
    expects_derivative,
)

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


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (jax.grad, True),
        (jax.jacfwd, True),
        (lambda f: jax.jit(jax.grad(f)), True),
        (lambda f: jax.grad(lambda x: jax.vmap(f)(x[None])[0]), True),
        (jax.jit, False),
        (jax.vmap, False),
        (lambda f: jax.grad(lambda x: f(jax.lax.stop_gradient(x))), False),
    ],
)
def test_code_behind_a_jit_learns_that_a_derivative_will_follow(transform, expected):
    seen = []

    @jax.jit
    def inner(x):
        seen.append(expects_derivative())
        return x.sum()

    def outer(x):
        with expecting_derivative_in(x):
            return inner(x)

    transform(outer)(X)
    assert seen == [expected] and not expects_derivative()


def test_a_rule_learns_which_outputs_have_a_cotangent():
    class Powers(DerivativeRule):
        def __init__(self, is_used=None):
            self.is_used = is_used

        def value(self, x):
            return x**2, x**3

        def for_cotangent(self, is_used):
            return Powers(is_used)

        def vjp(self, x, perturbed, residuals, cotangent):
            seen.append(self.is_used)
            return 2 * x * cotangent[0] + 3 * x**2 * cotangent[1]

    seen = []
    assert distance(jax.grad(lambda x: jax.vmap(Powers())(x)[1].sum())(X), 3 * X**2) < 1e-14
    assert set(seen) == {(False, True)}


@pytest.mark.parametrize("is_moving", [True, False])
def test_a_value_of_known_forms_is_traced_once_whether_or_not_its_derivative_follows(is_moving):
    traces = []

    class Counted(Power):
        def value(self, args):
            traces.append(1)
            return super().value(args)

        def forms(self, args):
            return jax.ShapeDtypeStruct((), float)

    def outer(x):
        inner = jax.jit(lambda x: x[0] * Counted()((1.0, x[1] if is_moving else X[1], 4)))
        with expecting_derivative_in(x):
            return inner(x)

    value, slope = jax.value_and_grad(outer)(X)
    assert distance(value, closed_form(X)) < 1e-14 and len(traces) == 1
    assert distance(slope, central_difference(closed_form, X) * [1, is_moving]) < 1e-9
