"""A diffrax solver for a large linear equation whose coefficients are constant between edges.

A step applies exp(hL) as a polynomial in L, at one product with L for each degree. The spectrum of
hL lies near an ellipse through zero, z(w) = −a + r (w + q/w) with |w| = 1. The polynomials that
suit such a set are its Faber polynomials, F_k(z(w)) = w^k + (q/w)^k, which obey

    F_{k+1} = (z + a)/r F_k − q F_{k−1},    with 2q in place of q at k = 1.

They are Chebyshev's for a flat ellipse and powers for a circle. The coefficients of exp(z) are its
Fourier coefficients in w. They fall like a Gaussian, so the degree grows only as the square root of
the fastest decay, and with about 1.5 times the phase. See Huisinga, Pesce, Kosloff and Saalfrank,
J. Chem. Phys. 110, 5538 (1999).

Whatever a cascade returns is linear in its block. So it is computed for all the F_k(hL) y at once,
as if they were the nodes of a step, and any time within the step is another sum of these.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, times_matrix
from nmjax._util.precision import epsilon
from nmjax.integrate.ode import Cascade, LinearODE, SpectralBounds, State, Values

# The error in a mode that the solution does not hold may be ten times that of the solution. It
# matters to derivatives, and keeps rounding from growing.
_PROBE_SIZE = 0.1
_STEPS_FORGIVEN = 10


class Ellipse(NamedTuple):
    """The ellipse of one step. `corner` is the w of the fastest oscillation that hardly decays."""

    a: Float[Array, ""]
    r: Float[Array, ""]
    q: Float[Array, ""]
    corner: Array

    @classmethod
    def around(cls, bounds: SpectralBounds, length: Float[Array, ""], degree: int) -> "Ellipse":
        a, b, phase = stop_gradient(
            (bounds.decay * length / 2, bounds.frequency * length, bounds.slow_frequency * length)
        )
        # A short step gets a wider ellipse, which leaves no mode far outside it.
        b = jnp.maximum(b, degree / 8)
        r, q = (a + b) / 2, (a - b) / (a + b)
        middle = (a + 1j * phase) / (2 * r)
        return cls(a, r, q, middle + jnp.sqrt(middle**2 - q))

    def coefficients(self, degree: int, fraction: Float[Array, ""]) -> Float[Array, " degree+1"]:
        """Those of exp(fraction z). A circle through the corner gives each the digits it needs."""
        angles, orders = np.pi * (np.arange(degree + 8) + 0.5) / (degree + 8), np.arange(degree + 1)
        radius = jnp.maximum(abs(self.corner), 1)
        real = self.r * (radius + self.q / radius) * np.cos(angles) - self.a
        phase = fraction * self.r * (radius - self.q / radius) * np.sin(angles)
        values = jnp.exp(fraction * real) * jnp.stack([jnp.cos(phase), jnp.sin(phase)])
        waves = np.vstack([f(angles[:, None] * orders) for f in (np.cos, np.sin)]) / len(angles)
        found = matmul(values.reshape(1, -1), jnp.asarray(waves))[0] * radius ** (-1.0 * orders)
        # The steady state lasts for ever, so any error at z = 0 would add up over all the steps.
        at_zero = 1 + jnp.cumprod(jnp.full(degree, self.q))
        return jnp.append(1 - jnp.sum(found[1:] * at_zero), found[1:])

    def polynomials(self, degree: int, w: Array) -> Array:
        """Each F_k(z(w))."""
        orders = np.arange(degree + 1)
        powers = jnp.exp(jnp.log(jnp.stack([w, self.q / w + 1e-30]) + 0j)[:, None] * orders)
        return jnp.where(orders == 0, 1, powers.sum(axis=0))


class _Dense(diffrax.AbstractLocalInterpolation):
    """The values within a step. The blocks themselves are known only at its end."""

    t0: Any
    t1: Any
    ellipse: Ellipse
    terms: PyTree
    end: dict[str, Any]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> dict[str, Any]:
        fraction = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        degree = jax.tree.leaves(self.terms)[0].shape[-1] - 1
        return self.end | {
            "values": _summed(self.terms, self.ellipse.coefficients(degree, fraction))
        }


def _summed(terms: PyTree, coefficients: Array) -> PyTree:
    return jax.tree.map(lambda x: times_matrix(x, coefficients[:, None])[..., 0], terms)


class Faber(diffrax.AbstractAdaptiveSolver):
    """The solver. It needs the cascade itself, and never calls the vector field of its term.

    Attributes:
        degree: The degree of the polynomial, which is even.
        locate: Gives the cascade, the segment and the length of a step between two times.
    """

    degree: int = eqx.field(static=True)
    locate: Callable[[Any, Any], tuple[Cascade, Int[Array, ""], Array]] | None = None

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Dense

    def order(self, terms: Any) -> int:
        return self.degree // 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def first_step(self, bounds: SpectralBounds) -> Float[Array, ""]:
        """About the longest step of this degree, for a tolerance of 1e-8."""
        return 1 / (3.5 * bounds.frequency / self.degree + 40 * bounds.decay / self.degree**2)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        assert self.locate is not None
        ode, segment, length = self.locate(t0, t1)
        step = _Step(self.degree, length, y0["blocks"])
        middle = (ode.edges[segment] + ode.edges[segment + 1])[None] / 2
        values = ode.right_hand_side(middle, segment, step.solve_block)
        y1 = {
            "blocks": step.ends,
            "values": _summed(values, step.coefficients),
            "probe": y0["probe"],
        }
        unchecked = jax.tree.map(jnp.zeros_like, y1)
        errors = unchecked | {
            "blocks": unchecked["blocks"] | step.errors,
            "probe": step.probe_error(stop_gradient(ode.edges[-1] / length)),
        }
        dense = {"ellipse": step.ellipse, "terms": values, "end": y1}
        return y1, stop_gradient(errors), dense, None, diffrax.RESULTS.successful


class _Step:
    """One step through a cascade whose first block has `bounds`, and whose others are integrals."""

    ellipse: Ellipse
    coefficients: Array

    def __init__(self, degree: int, length: Array, start: State) -> None:
        self.degree, self.length, self.start, self.ends, self.errors = degree, length, start, {}, {}

    def solve_block(self, name: str, block: LinearODE) -> Values:
        if block.bounds is not None:
            self.ellipse = Ellipse.around(block.bounds(), self.length, self.degree)
            self.coefficients = self.ellipse.coefficients(self.degree, jnp.ones(()))
            return self._series(name, lambda y, _: block.linear_part(y), None, block.observed)
        assert block.is_quadrature and block.source is not None
        if block.source.shape[-1] == 1:
            # This source does not depend on the state, so its integral is taken as a constant.
            self.ends[name] = self.start[name] + self.length * block.source[..., 0]
            return (
                self.ends[name][..., None]
                * self.ellipse.polynomials(self.degree, jnp.ones(())).real
            )
        sources = jnp.moveaxis(block.source[..., :-1, None], -2, 0)
        return self._series(name, lambda _, source: source, sources, None)

    def _series(self, name: str, slope: Callable, inputs: Any, observed: Callable | None) -> PyTree:
        """What is observed of each F_k(hL) y, along the last axis."""
        observed = observed or (lambda y: y)
        a, r, q, _ = self.ellipse
        first, weights = self.start[name][..., None], self.coefficients
        lags = q * np.r_[0, 2, np.ones(self.degree - 2)]
        gain, shift = self.length / r, a / r

        # The recursion is carried as a term and its change, which XLA updates in place. They lie
        # flat, since it does not vectorise such an update along a short last axis.
        def next_term(carry: tuple[Array, ...], item: tuple) -> tuple[tuple[Array, ...], Array]:
            (change, now, total), (lag, weight, given) = carry, item
            moved = fusion_barrier(slope(now.reshape(first.shape), given)).ravel()
            change = fusion_barrier(gain * moved + (shift - 1 - lag) * now + lag * change)
            after = fusion_barrier(now + change)
            return (change, after, total + weight * after), observed(after.reshape(first.shape))

        flat, shape = first.ravel(), first.shape[:-1]
        (change, last, total), terms = jax.lax.scan(
            jax.checkpoint(next_term, prevent_cse=False),
            (flat, flat, weights[0] * flat),
            (lags, weights[1:], inputs),
        )
        error = abs(weights[-2] * (last - change)) + abs(weights[-1] * last)
        self.ends[name], self.errors[name] = total.reshape(shape), error.reshape(shape)
        return jax.tree.map(
            lambda one, rest: jnp.concatenate([one, jnp.moveaxis(rest[..., 0], 0, -1)], axis=-1),
            observed(first),
            terms,
        )

    def probe_error(self, steps: Float[Array, ""]) -> Float[Array, ""]:
        """The error for the eigenvalue at the corner and those on the ellipse, in such a run."""
        a, r, q, w = self.ellipse
        value = jnp.sum(self.coefficients * self.ellipse.polynomials(self.degree, w))
        missed = abs(value - jnp.exp(r * (w + q / w) - a))
        # A mode that hardly decays errs alike in every step. Shorter steps do not lessen rounding.
        lasting = jnp.maximum(missed - 1e3 * epsilon(), 0) * jnp.fmin(steps / _STEPS_FORGIVEN, 1e4)
        missed += lasting + abs(self.coefficients[-2:]).sum()
        # NaN comes from a step so long that the exponential overflows, or else from bad input.
        return _PROBE_SIZE * jnp.where(jnp.isfinite(r), jnp.nan_to_num(missed, nan=1, posinf=1), 0)
