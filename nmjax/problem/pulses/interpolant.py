"""The line or the cubic spline through samples, and the knots at which a step must end."""

from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from nmjax._util.fields import assembled, batch_field
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Values, as_jax, constant
from nmjax.problem.pulses.base import Pulse, declares_order, far_time

# A step may cross knots that take the curve no farther than this from a smooth one, relative to
# its largest sample. That is about the integrator's default tolerance.
_RIPPLE = 1e-7
# For each degree, the ripple of a curve whose highest derivative jumps by one at unit spacing.
_RIPPLE_OF_A_JUMP = {1: 1 / 8, 3: 1 / 384}
# The nodes of one step see a feature as narrow as this share of its length.
_NARROWEST_SEEN = 1 / 32


class Interpolant(Pulse):
    """A polynomial between each two `times`, and a constant before the first and after the last.

    Attributes:
        coefficients: Those of each of these rows, in powers of the fraction of its interval.
        knots: The places among `times` of the edges, in order. Spare ones lie past the last.
    """

    times: Float[Array, "*#batch samples"] = batch_field(1)
    coefficients: Inexact[Array, "*#batch samples+1 powers"] = batch_field(2)
    knots: Int[Array, " samples"]

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return jnp.take(self.times, self.knots, axis=-1, mode="fill", fill_value=far_time())

    @property
    def _span(self) -> tuple[Array, Array]:
        return self.times[..., 0], self.times[..., -1]

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        samples = len(self.times)
        fence = jnp.pad(self.knots, 1, constant_values=(-1, samples))
        row = jnp.searchsorted(self.times, t, side="right", method="scan_unrolled")
        row = jnp.minimum(jnp.maximum(row, fence[index] + 1), fence[jnp.asarray(index) + 1])
        return self.on_row(row, t)

    def on_row(self, row: Int[Array, "..."], t: ArrayLike) -> Inexact[Array, "..."]:
        """The polynomial that holds once `row` of the times have passed."""
        left = jnp.clip(row - 1, 0, len(self.times) - 2)
        width = self.times[left + 1] - self.times[left]
        fraction = (t - self.times[left]) / jnp.where(width > 0, width, 1)
        *lower, value = jnp.moveaxis(self.coefficients[row], -1, 0)
        for coefficient in reversed(lower):
            value = value * fraction + coefficient
        return value


def interpolant(times: Values, values: Values, degree: int) -> Interpolant:
    """The curve of degree 1 or 3 through samples, whose leading axes are a batch."""
    if is_traced(times, values):
        coefficients = _compiled_coefficients(jnp, times, values, degree)
        # The derivative in one sample is a narrow bump, which the steps must follow.
        knots = np.arange(values.shape[-1], dtype=np.int32)
    else:
        times = np.asarray(times)
        coefficients = _coefficients(np, times, np.asarray(values), degree)
        knots = _places(np, _is_edge(np, times, coefficients))
    return assembled(
        Interpolant, times=as_jax(times), coefficients=as_jax(coefficients), knots=as_jax(knots)
    )


def from_polynomials(times: np.ndarray, polynomials: np.ndarray, last: complex) -> Interpolant:
    """The curve of one row of coefficients for each interval, and of the value `last` after."""
    degree = polynomials.shape[-1] - 1
    is_constant = np.arange(degree + 1) == 0
    coefficients = np.vstack([polynomials[0, 0] * is_constant, polynomials, last * is_constant])
    is_edge = np.ones(len(times), bool)
    if degree in _RIPPLE_OF_A_JUMP:
        # Steps may cross knots only if it is as smooth as the spline through its own samples.
        spline = _coefficients(np, times, coefficients[1:, 0], degree)
        if abs(spline - coefficients).max() <= _RIPPLE**1.5 * abs(coefficients).max():
            is_edge = _is_edge(np, times, spline)
    knots = as_jax(_places(np, is_edge))
    return assembled(
        Interpolant, times=as_jax(times), coefficients=as_jax(coefficients), knots=knots
    )


def _coefficients(xp: Namespace, times: Values, values: Values, degree: int) -> Values:
    times, values = xp.broadcast_arrays(times, values)
    rises = xp.diff(values)
    powers = [values[..., :-1], rises]
    if degree == 3:
        # In units of the mean spacing, so that no unit of time can overflow.
        widths = xp.diff(times)
        widths = widths / widths.mean(axis=-1, keepdims=True)
        bends = _second_derivatives(xp, widths, rises / widths)
        left = bends[..., :-1] * widths**2 / 6
        right = bends[..., 1:] * widths**2 / 6
        powers = [values[..., :-1], rises - 2 * left - right, 3 * left, right - left]
    is_constant = np.arange(degree + 1) == 0
    before = values[..., :1, None] * is_constant
    after = values[..., -1:, None] * is_constant
    return xp.concatenate([before, xp.stack(powers, axis=-1), after], axis=-2)


_compiled_coefficients = jax.jit(_coefficients, static_argnums=(0, 3))


class _Rows(NamedTuple):
    """The equations below·x[k−1] + diagonal·x[k] + above·x[k+1] = known."""

    below: Values
    diagonal: Values
    above: Values
    known: Values


def _second_derivatives(xp: Namespace, widths: Values, slopes: Values) -> Values:
    """At each sample, those of the spline whose first two and last two pieces are each one cubic.

    That is de Boor's not-a-knot condition, and the default of SciPy and of QuTiP. Through three
    samples it gives a parabola, and through two a line.
    """
    inner = widths.shape[-1] - 1
    if inner == 0:
        return xp.zeros((*slopes.shape[:-1], 2), slopes.dtype)
    before = widths[..., :-1]
    after = widths[..., 1:]
    if inner == 1:
        return xp.repeat(2 * xp.diff(slopes) / (before + after), 3, axis=-1)
    # The outermost two are extrapolated from their neighbours, and put into those rows.
    first = before / after * (np.arange(inner) == 0)
    last = after / before * (np.arange(inner) == inner - 1)
    rows = _Rows(
        below=before * (np.arange(inner) > 0) - after * last,
        diagonal=2 * (before + after) + _end_weight(before, first) + _end_weight(after, last),
        above=after * (np.arange(inner) < inner - 1) - before * first,
        known=6 * xp.diff(slopes),
    )
    x = _solved_on_host(rows) if xp is np else _solved(rows)
    start = x[..., :1] + first[..., :1] * (x[..., :1] - x[..., 1:2])
    end = x[..., -1:] + last[..., -1:] * (x[..., -1:] - x[..., -2:-1])
    return xp.concatenate([start, x, end], axis=-1)


def _end_weight(width: Values, ratio: Values) -> Values:
    return width * (1 + ratio) * (ratio > 0)


def _solved_on_host(rows: _Rows) -> np.ndarray:
    from scipy.linalg import solve_banded  # It is slow to import.

    # The members of a batch do not touch, so end to end they are one system.
    below, diagonal, above, known = (x.ravel() for x in rows)
    bands = np.stack([np.roll(above, 1), diagonal, np.roll(below, -1)])
    return solve_banded((1, 1), bands, known, check_finite=False).reshape(rows.known.shape)


def _solved(rows: _Rows) -> Array:
    """Thomas's algorithm, which needs no pivots since the diagonal dominates."""

    def eliminate(earlier: _Rows, row: _Rows) -> tuple[_Rows, _Rows]:
        pivot = row.diagonal - row.below * earlier.above
        known = (row.known - row.below * earlier.known) / pivot
        reduced = earlier._replace(above=row.above / pivot, known=known)
        return reduced, reduced

    def substitute(later: Array, row: _Rows) -> tuple[Array, Array]:
        x = row.known - row.above * later
        return x, x

    rows = _Rows(*(jnp.moveaxis(x, -1, 0) for x in rows))
    nothing = _Rows(None, None, jnp.zeros_like(rows.above[0]), jnp.zeros_like(rows.known[0]))
    _, reduced = jax.lax.scan(eliminate, nothing, rows)
    _, x = jax.lax.scan(substitute, nothing.known, reduced, reverse=True)
    return jnp.moveaxis(x, 0, -1)


def _is_edge(xp: Namespace, times: Values, coefficients: Values) -> Bool[Values, " samples"]:
    """The samples at which steps must end, in any member of a batch.

    The samples are halved again and again, until no block holds a knot that is too rough for it.
    A knot's ripple may belong to a feature of any width w, whose height is then larger by
    (w/spacing)^(degree + 1). So the longer a block, the smoother its knots must be.
    """
    times, coefficients = constant(xp, (times, coefficients))
    degree = coefficients.shape[-1] - 1
    samples = times.shape[-1]
    widths = xp.diff(times)
    before = widths[..., :-1]
    after = widths[..., 1:]
    spacing = xp.maximum(before, after)
    highest = coefficients[..., 1:-1, -1] * factorial(degree)
    jumps = highest[..., 1:] * (spacing / after) ** degree
    jumps = jumps - highest[..., :-1] * (spacing / before) ** degree
    ripples = abs(jumps) * _RIPPLE_OF_A_JUMP[degree]
    allowed = _RIPPLE * abs(coefficients[..., 0]).max(axis=-1)[..., None, None]

    # One row for each size of block, and one column for each inner knot.
    knots = np.arange(1, samples - 1)
    sizes = 2 ** np.arange(1, (samples - 1).bit_length() + 1)[:, None]
    starts = knots // sizes * sizes
    lengths = times[..., np.minimum(starts + sizes, samples - 1)] - times[..., starts]
    widest_missed = xp.maximum(_NARROWEST_SEEN * lengths / spacing[..., None, :], 1)
    is_rough = ripples[..., None, :] * widest_missed ** (degree + 1) > allowed
    is_rough = is_rough.any(axis=tuple(range(is_rough.ndim - 2)))
    middles = np.minimum(starts + sizes // 2, samples - 1)
    votes = xp.bincount(xp.where(is_rough, middles, 0).ravel(), minlength=samples)
    return (votes > 0) | np.isin(np.arange(samples), [0, samples - 1])


def _places(xp: Namespace, is_edge: Values) -> Values:
    samples = len(is_edge)
    return xp.sort(xp.where(is_edge, np.arange(samples), samples)).astype(np.int32)
