"""Steps through a linear equation whose coefficients are constant between edges.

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
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, times_matrix
from nmjax._util.precision import epsilon
from nmjax.integrate.ode import Cascade, LinearODE, SolverOptions, SpectralBounds, State, Values
from nmjax.integrate.stepper import MIN_FACTOR, StepInterval, StepOutcome, Stepper

# The error in a mode that the solution does not hold may be ten times that of the solution. It
# matters to derivatives, and keeps rounding from growing.
_PROBE_SIZE = 0.1
_STEPS_FORGIVEN = 10
# The error of a polynomial of high degree rises so steeply that a step needs little margin.
_SAFETY = 0.96
_MAX_FACTOR = 2.0


class Ellipse(NamedTuple):
    """The ellipse of one step.

    Attributes:
        a, r, q: The constants of z(w) = −a + r (w + q/w).
        radius, angle: Those of its corner, the w of the fastest oscillation that hardly decays.
    """

    a: Float[Array, ""]
    r: Float[Array, ""]
    q: Float[Array, ""]
    radius: Float[Array, ""]
    angle: Float[Array, ""]

    @classmethod
    def around(cls, bounds: SpectralBounds, length: Float[Array, ""], degree: int) -> "Ellipse":
        a = stop_gradient(bounds.decay * length / 2)
        b = stop_gradient(bounds.frequency * length)
        phase = stop_gradient(bounds.slow_frequency * length)
        # A short step gets a wider ellipse, which leaves no mode far outside it.
        b = jnp.maximum(b, degree / 8)
        r = (a + b) / 2
        q = (a - b) / (a + b)
        # The root of w² − 2(x + iy)w + q. In complex numbers it would take far longer to compile.
        x = a / (2 * r)
        y = phase / (2 * r)
        real = x**2 - y**2 - q
        modulus = jnp.sqrt(real**2 + (2 * x * y) ** 2)
        x += jnp.sqrt(abs(modulus + real) / 2)
        y += jnp.sqrt(abs(modulus - real) / 2)
        return cls(a, r, q, jnp.sqrt(x**2 + y**2), jnp.arctan2(y, x))

    def coefficients(
        self, degree: int, fractions: Float[Array, " points"]
    ) -> Float[Array, "degree+1 points"]:
        """Those of exp(fraction z). A circle through the corner gives each the digits it needs."""
        angles = np.pi * (np.arange(degree + 8) + 0.5) / (degree + 8)
        orders = np.arange(degree + 1)
        radius = jnp.maximum(self.radius, 1)
        real = self.r * (radius + self.q / radius) * np.cos(angles) - self.a
        phase = fractions[:, None] * self.r * (radius - self.q / radius) * np.sin(angles)
        sizes = jnp.exp(fractions[:, None] * real)
        values = jnp.hstack([sizes * jnp.cos(phase), sizes * jnp.sin(phase)])
        waves = np.vstack([f(angles[:, None] * orders) for f in (np.cos, np.sin)]) / len(angles)
        found = matmul(values, jnp.asarray(waves)) * radius ** (-1.0 * orders)
        # The steady state lasts for ever, so any error at z = 0 would add up over all the steps.
        at_zero = jnp.where(orders > 0, self.at_zero(degree), 0)
        return jnp.where(orders[:, None] == 0, 1 - jnp.sum(found * at_zero, axis=1), found.T)

    def at_zero(self, degree: int) -> Float[Array, " degree+1"]:
        """Each F_k(0)."""
        orders = np.arange(degree + 1.0)
        # z = 0 at w = 1. F_0 is one, and not the two of the general formula.
        return self.q**orders + np.where(orders > 0, 1, 0)

    def miss_at_corner(self, coefficients: Float[Array, " degree+1"]) -> Float[Array, ""]:
        """How far this series lies from exp(z) at the corner."""
        a, r, q, radius, angle = self
        orders = np.arange(len(coefficients), dtype=float)
        outer = radius**orders
        inner = jnp.where(orders > 0, (q / radius) ** orders, 0)
        size = jnp.exp(r * (radius + q / radius) * jnp.cos(angle) - a)
        phase = r * (radius - q / radius) * jnp.sin(angle)
        real = jnp.sum(coefficients * (outer + inner) * jnp.cos(orders * angle))
        imaginary = jnp.sum(coefficients * (outer - inner) * jnp.sin(orders * angle))
        return abs(real - size * jnp.cos(phase)) + abs(imaginary - size * jnp.sin(phase))


class Series(NamedTuple):
    """What a cascade returns for each F_k(hL) y, along the last axis."""

    ellipse: Ellipse
    terms: PyTree

    def at(self, fractions: Float[Array, " points"]) -> PyTree:
        degree = jax.tree.leaves(self.terms)[0].shape[-1] - 1
        coefficients = stop_gradient(self.ellipse).coefficients(degree, fractions)
        return jax.tree.map(lambda x: times_matrix(x, coefficients), self.terms)


@dataclass(frozen=True)
class Faber(Stepper):
    """The series, for a cascade whose first block has `bounds`, and whose others are integrals.

    Attributes:
        degree: The degree of the polynomial, which is even.
        bounds: Those of a run with one segment, which are the same in every step.
    """

    degree: int
    bounds: SpectralBounds | None = None

    # Its steps run close to their limit, so a length that is rounded down is simply lost.
    stride: ClassVar[int] = 1

    @property
    def nodes(self) -> np.ndarray:
        return np.array([0.0, 1.0])

    def beginning(self, ode: Cascade) -> tuple["Faber", State, Float[Array, ""]]:
        blocks = ode.blocks()
        bounds = next(block.bounds for block in blocks.values() if block.bounds)()
        # About the longest step of this degree, for a tolerance of 1e-8.
        first = 1 / (3.5 * bounds.frequency / self.degree + 40 * bounds.decay / self.degree**2)
        known = replace(self, bounds=bounds) if len(ode.edges) == 2 else self
        return known, ode.initial(blocks), first

    def step(
        self,
        ode: Cascade,
        options: SolverOptions,
        state: State,
        segment: Int[Array, ""],
        interval: StepInterval,
        **_: Any,
    ) -> StepOutcome:
        step = _FaberStep(self.degree, ode, state, segment, interval.length, self.bounds)
        ((name, missed),) = step.errors.items()
        size = jnp.maximum(abs(state[name]), abs(step.ends[name]))
        error = (missed / (options.atol + options.rtol * size)).max()
        error = stop_gradient(fusion_barrier(jnp.fmax(error, step.probe_error() / options.atol)))
        factor = jnp.clip(_SAFETY * error ** (-2 / self.degree), MIN_FACTOR, _MAX_FACTOR)
        nodes = {name: jnp.stack([state[name], y], axis=-1) for name, y in step.ends.items()}
        # A step that passes is not shortened, not even by rounding its length down.
        factor = jnp.where(error <= 1, jnp.maximum(factor, 1.01), factor)
        return StepOutcome(nodes, step.series, error > 1, factor)


class _Recursion(NamedTuple):
    """F_k(hL) y, its change from the term before, and the weighted sum of the terms so far.

    XLA updates a term and its change in place, as it would not two terms. They lie flat, since it
    does not vectorise such an update along a short last axis.
    """

    change: Array
    term: Array
    total: Array


class _FaberStep:
    """One step.

    Attributes:
        ends: Each block at the end.
        errors: The estimated error in the entries of the first block, under its name.
    """

    ellipse: Ellipse
    coefficients: Array

    def __init__(
        self,
        degree: int,
        ode: Cascade,
        start: State,
        segment: Int[Array, ""],
        length: Float[Array, ""],
        bounds: SpectralBounds | None = None,
    ) -> None:
        self.degree = degree
        self.start = start
        self.length = length
        self.bounds = bounds
        self.ends = {}
        self.errors = {}
        self.steps = stop_gradient(ode.edges[-1] / length)
        middle = (ode.edges[segment] + ode.edges[segment + 1])[None] / 2
        terms = ode.right_hand_side(middle, segment, self._solve_block)
        self.series = Series(self.ellipse, terms)

    def _solve_block(self, name: str, block: LinearODE) -> Values:
        if block.bounds is not None:
            self.ellipse = Ellipse.around(self.bounds or block.bounds(), self.length, self.degree)
            self.coefficients = self.ellipse.coefficients(self.degree, jnp.ones(1))[:, 0]
            return self._series(name, lambda y, _: block.linear_part(y), None, block.observed)
        assert block.is_quadrature and block.source is not None
        if block.source.shape[-1] == 1:
            # This source does not depend on the state, so its integral is taken as a constant.
            self.ends[name] = self.start[name] + self.length * block.source[..., 0]
            return self.ends[name][..., None] * self.ellipse.at_zero(self.degree)
        sources = jnp.moveaxis(block.source[..., :-1, None], -2, 0)
        return self._series(name, lambda _, source: source, sources, None)

    def _series(
        self, name: str, slope: Callable, inputs: Array | None, observed: Callable | None
    ) -> PyTree:
        """What is observed of each F_k(hL) y, along the last axis."""
        observed = observed or (lambda y: y)
        a, r, q, *_ = self.ellipse
        first = self.start[name][..., None]
        weights = self.coefficients
        lags = q * np.r_[0, 2, np.ones(self.degree - 2)]
        gain = self.length / r
        shift = a / r

        def next_term(last: _Recursion, item: tuple) -> tuple[_Recursion, PyTree]:
            lag, weight, given = item
            moved = fusion_barrier(slope(last.term.reshape(first.shape), given)).ravel()
            change = gain * moved + (shift - 1 - lag) * last.term + lag * last.change
            change = fusion_barrier(change)
            term = fusion_barrier(last.term + change)
            total = last.total + weight * term
            return _Recursion(change, term, total), observed(term.reshape(first.shape))

        flat = first.ravel()
        shape = first.shape[:-1]
        last, terms = jax.lax.scan(
            jax.checkpoint(next_term, prevent_cse=False),
            _Recursion(change=flat, term=flat, total=weights[0] * flat),
            (lags, weights[1:], inputs),
        )
        # The last two terms bound those that are left out.
        error = abs(weights[-2] * (last.term - last.change)) + abs(weights[-1] * last.term)
        self.ends[name] = last.total.reshape(shape)
        self.errors = self.errors or {name: error.reshape(shape)}
        return jax.tree.map(
            lambda one, rest: jnp.concatenate([one, jnp.moveaxis(rest[..., 0], 0, -1)], axis=-1),
            observed(first),
            terms,
        )

    def probe_error(self) -> Float[Array, ""]:
        """The error for the eigenvalues at the corner and on the ellipse, over a whole run."""
        missed = self.ellipse.miss_at_corner(self.coefficients)
        # A mode that hardly decays errs alike in every step. Shorter steps do not lessen rounding.
        lasting = jnp.maximum(missed - 1e3 * epsilon(), 0) * jnp.fmin(
            self.steps / _STEPS_FORGIVEN, 1e4
        )
        missed += lasting + abs(self.coefficients[-2:]).sum()
        # NaN comes from a step so long that the exponential overflows, or else from bad input.
        # The first rejects the step. The second must not, or the run would never end.
        in_place_of_nan = jnp.where(jnp.isfinite(self.ellipse.r), 1.0, 0.0)
        return _PROBE_SIZE * jnp.where(jnp.isfinite(missed), missed, in_place_of_nan)
