"""Piecewise polynomials, and their Fourier and Hilbert transforms in closed form.

The transforms integrate the polynomials exactly, so neither a long time nor a pole on the axis
needs a finer mesh than the function itself does.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import legendre

from nmjax.baths.backend import Namespace, Values, constant, map_entries
from nmjax.baths.nonuniform_fft import BIN_WIDTH, exponential_sum

ORDER = 16
NODES, WEIGHTS = legendre.leggauss(ORDER)

# The Taylor series of exp(-i k x) serves up to this k, and integration by parts beyond it.
_TAYLOR_REACH = 3.0
_TAYLOR_TERMS = 28
# Gauss's rule handles a pole this far from a panel's middle, in half-widths.
_FAR = 1.5
# A pole is nearer than that to its own panel and the next ones, and rarely to more.
_MOST_NEAR = 5
# A graded stretch has panels of this size in asinh(distance / width), or this many if traced.
_STEP = 0.65
_TRACED_PANELS = 48

_TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T
# A finer rule, which integrates a panel times exp(-i k x) up to this k.
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(48)
_FINE_REACH = 40.0
_TO_FINE = _TO_LEGENDRE @ legendre.legvander(_FINE_NODES, ORDER - 1).T * _FINE_WEIGHTS
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(row), (0, ORDER - 1 - k)) for k, row in enumerate(np.eye(ORDER))]
)
_FACTORIALS = np.array([float(math.factorial(j)) for j in range(_TAYLOR_TERMS)])
_POWER_INTEGRALS = np.array([2 / (n + 1) * (n % 2 == 0) for n in range(ORDER + _TAYLOR_TERMS)])
_k, _j = np.ogrid[:ORDER, :_TAYLOR_TERMS]
_MOMENTS = _POWER_INTEGRALS[_k + _j] / _FACTORIALS
_j = _j[:, :ORDER]
# The polynomial in z that is the integral of (z^k - x^k) / (z - x).
_QUOTIENTS = np.where(_j < _k, _POWER_INTEGRALS[_k - 1 - _j], 0.0)
_RIGHT_DERIVATIVES = np.vectorize(math.perm)(_k, _j).astype(float)
_LEFT_DERIVATIVES = _RIGHT_DERIVATIVES * (-1.0) ** (_k + _j)
# Over one denominator, Σ a_k / (z − x_k) = u Σ a_k Π_{j≠k} (1 − x_j u) / Π (1 − x_j u), at u = 1/z.
_NUMERATORS = np.array([np.poly(np.delete(NODES, k)) for k in range(ORDER)])
_DENOMINATOR = np.poly(NODES)[::2]


def _horner(coefficients: Values, x: Values) -> Values:
    total = coefficients[..., -1]
    for k in range(coefficients.shape[-1] - 2, -1, -1):
        total = total * x + coefficients[..., k]
    return total


def _rotating_series(coefficients: Values, x: Values) -> Values:
    """Σ a_j (−ix)^j, in real arithmetic as far as possible."""
    square = -x * x
    even = _horner(coefficients[..., ::2], square)
    odd = _horner(coefficients[..., 1::2], square)
    return even - 1j * (x * odd)


def gauss_nodes(left: Values, right: Values) -> Values:
    """The nodes of each panel, along a new last axis."""
    return ((left + right) / 2)[:, None] + ((right - left) / 2)[:, None] * NODES


class Panels(NamedTuple):
    """A function given by its `values` at the Gauss nodes of sorted panels, and zero outside."""

    left: Values
    right: Values
    values: Values

    @classmethod
    def sample(cls, f: Callable[[Values], Values], edges: Values) -> "Panels":
        """Interpolate `f` between consecutive `edges`."""
        return cls(edges[:-1], edges[1:], f(gauss_nodes(edges[:-1], edges[1:])))

    @property
    def nodes(self) -> Values:
        return gauss_nodes(self.left, self.right)

    @property
    def middle(self) -> Values:
        return (self.left + self.right) / 2

    @property
    def half(self) -> Values:
        return (self.right - self.left) / 2

    @property
    def integrals(self) -> Values:
        """The integral over each panel."""
        return self.half * (self.values @ WEIGHTS)

    @property
    def roughness(self) -> Values:
        """An estimate of each panel's interpolation error."""
        return abs(self.values @ _TO_LEGENDRE[:, -2:]).sum(-1)

    @property
    def powers(self) -> Values:
        """Each panel's coefficients in powers of (x − middle) / half."""
        # Two products, since their rounding is harmless and that of the joint matrix is not.
        return (self.values @ _TO_LEGENDRE) @ _TO_POWERS

    def select(self, which: Values) -> "Panels":
        """Some of the panels."""
        return Panels(self.left[which], self.right[which], self.values[..., which, :])

    def locate(self, xp: Namespace, x: Values) -> Values:
        """The index of the panel that holds each `x`, or of the nearest one."""
        return xp.clip(xp.searchsorted(self.left, x, side="right") - 1, 0, self.left.size - 1)

    def at(self, xp: Namespace, x: Values, derivative: bool = False) -> Values:
        """The function or its derivative. Leading axes of `values` lead the result."""
        index = self.locate(xp, x)
        powers = self.powers
        if derivative:
            powers = powers[..., 1:] * np.arange(1, ORDER) / self.half[:, None]
        inside = (x >= self.left[0]) & (x <= self.right[-1])
        local = xp.where(inside, (x - self.middle[index]) / self.half[index], 0.0)
        return _horner(powers[..., index, :], local) * inside

    def fourier(self, xp: Namespace, t: Values) -> Values:
        """∫ f(x) exp(−ixt) dx."""
        if xp is not np:
            return self.fourier_by_panel(xp, t)
        size = np.abs(self.values).max(-1) * self.half
        panels = self.select(~(size <= 1e-18 * size.sum()))
        longest = np.abs(t).max(initial=0.0)
        narrow = panels.half * longest <= _FINE_REACH
        # A long table has so many panels that an FFT over all of them is cheaper. The test below
        # compares rough costs, in units of one panel at one time; both ways give the same value.
        bins = np.ptp(panels.middle[narrow]) * longest / BIN_WIDTH if narrow.any() else 0.0
        if not (longest > 0 and narrow.sum() * (t.size - 12) > 20 * bins + 5000):
            return panels.fourier_by_panel(np, t)
        pooled = exponential_sum(*panels.select(narrow)._point_masses(longest), t)
        return pooled + panels.select(~narrow).fourier_by_panel(np, t)

    def _point_masses(self, longest: float) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that stand for f against exp(−ixt), up to the `longest` time."""
        is_fine = self.half * longest > 1
        plain = self.select(~is_fine)
        fine = self.select(is_fine)
        nodes = plain.nodes, fine.middle[:, None] + fine.half[:, None] * _FINE_NODES
        masses = (
            plain.half[:, None] * plain.values * WEIGHTS,
            fine.half[:, None] * fine.values @ _TO_FINE,
        )
        return np.concatenate(nodes, axis=None), np.concatenate(masses, axis=None)

    def fourier_by_panel(self, xp: Namespace, t: Values) -> Values:
        """`fourier` with no FFT, which also takes complex `t`."""
        # On a panel, x = middle + half·u and k = half·t, and the integrand is p(u) exp(−iku).
        # For small k it is the series Σ_j (−ik)^j ∫ p u^j du / j!. For large k, integrating by
        # parts until p runs out gives (i/k) Σ_j (−i/k)^j [p^(j)(u) exp(−iku)] between u = ±1.
        half = self.half
        powers = self.powers
        moments, at_left, at_right = (
            half[:, None] * (powers @ table)
            for table in (_MOMENTS, _LEFT_DERIVATIVES, _RIGHT_DERIVATIVES)
        )

        def block(t: Values) -> Values:
            t = t[:, None]
            slow = abs(half * t) <= _TAYLOR_REACH
            inverse = 1 / xp.where(slow, 1.0, half * t)
            # Neighbours share the rounding of an edge's phase, so that their terms there cancel.
            phase = xp.exp(-1j * (xp.where(slow, self.middle, self.right) * t))
            taylor = _rotating_series(moments, xp.where(slow, half * t, 0.0)) * phase
            ends = _rotating_series(at_right, inverse) * phase
            ends -= _rotating_series(at_left, inverse) * xp.exp(-1j * (self.left * t))
            return xp.where(slow, taylor, 1j * inverse * ends).sum(-1)

        return map_entries(xp, block, t, 16 * half.size)

    def hilbert(self, xp: Namespace, w: Values) -> Values:
        """The principal value of ∫ f(x) / (w − x) dx, for panels without gaps."""
        # With the pole at z in a panel's own coordinate u, adding and subtracting p(z) gives
        #     ∫ p(u)/(z − u) du = p(z) log|(z + 1)/(z − 1)| − ∫ (p(z) − p(u))/(z − u) du,
        # whose last term is a polynomial in z. A far pole makes it cancel, and takes Gauss's rule.
        empty = self.half <= 0
        half = xp.where(empty, 1.0, self.half)
        powers = self.powers
        quotients = powers @ _QUOTIENTS
        numerators = self.values * WEIGHTS @ _NUMERATORS
        # The logarithms of two neighbours cancel at their edge. Blurring both alike keeps the
        # rounding error between their polynomials out of the derivative.
        beside = xp.concatenate([half[:1], half, half[-1:]])
        blur = 1e-6 * xp.minimum(beside[:-1], beside[1:])
        sides = (self.left, blur[:-1] / half), (self.right, blur[1:] / half)

        # With the points on the last axis, a panel's coefficients stay in registers.
        def block(w: Values) -> Values:
            z = (w - self.middle[:, None]) / half[:, None]
            near, far = (test & ~empty[:, None] for test in (abs(z) < _FAR, ~(abs(z) < _FAR)))
            u = 1 / xp.where(far, z, 2.0)
            z = xp.where(near, z, 0.0)
            gauss = u * _horner(numerators[:, None], u) / _horner(_DENOMINATOR, u * u)
            to_left, to_right = (
                xp.where(near, (w - edge[:, None]) / half[:, None], 1.0) ** 2 + width[:, None] ** 2
                for edge, width in sides
            )
            close = _horner(powers[:, None], z) * xp.log(to_left / to_right) / 2
            close -= _horner(quotients[:, None], z)
            return xp.where(near, close, xp.where(far, gauss, 0.0)).sum(0)

        return map_entries(xp, block, w, ORDER * half.size)

    def cauchy(self, xp: Namespace, z: Values) -> Values:
        """∫ f(x) / (z − x) dx for Im z > 0, in the way of `hilbert`."""
        empty = self.half <= 0
        half = xp.where(empty, 1.0, self.half)
        powers = self.powers
        quotients = powers @ _QUOTIENTS
        weighted = xp.where(empty[:, None], 0.0, self.values * WEIGHTS)

        def block(z: Values) -> Values:
            x = (z.real[:, None] - self.middle) / half
            y = z.imag[:, None] / half
            point, panel, near = _near_pairs(xp, (x**2 + y**2 < _FAR**2) & ~empty)
            far = _by_gauss(xp, weighted, xp.where(near, 2.0, x), y, near)
            is_near = panel < len(half)
            panel = xp.where(is_near, panel, 0)
            local = xp.where(is_near, (z[point] - self.middle[panel]) / half[panel], 1j)
            logarithm = xp.log((z[point] - self.left[panel]) / (z[point] - self.right[panel]))
            close = _horner(powers[panel], local) * logarithm - _horner(quotients[panel], local)
            if xp is np:
                np.add.at(far, point, close)
                return far
            return far + xp.where(is_near, close, 0.0).sum(0)

        return map_entries(xp, block, z, (4 if xp is np else 1) * ORDER * half.size)


def _near_pairs(xp: Namespace, near: Values) -> tuple[Values, Values, Values]:
    """The places of the few pairs of a point and a panel that are `near`, and a mask of them.

    A program has room for the same number at each point. A place past the last panel is unused.
    """
    if xp is np:
        point, panel = np.nonzero(near)
        return point, panel, near
    count = near.shape[1]
    panels = np.arange(count, dtype=np.int32)
    found = [xp.full(len(near), -1, np.int32)]
    for _ in range(_MOST_NEAR):
        found.append(xp.where(near & (panels > found[-1][:, None]), panels, count).min(axis=1))
    return np.arange(len(near)), xp.stack(found[1:]), near & (panels <= found[-1][:, None])


def _by_gauss(xp: Namespace, weighted: Values, x: Values, y: Values, is_left_out: Values) -> Values:
    """Σ weighted / (x + iy − node) over all nodes, for each point's place in each panel."""
    if xp is np:
        gaps = x[..., None] - NODES
        shares = weighted / (gaps**2 + y[..., None] ** 2)
        each = (shares * gaps).sum(-1) - 1j * y * shares.sum(-1)
        return np.where(is_left_out, 0.0, each).sum(-1)
    # Written out, the sum over a panel's nodes is one pass that stores nothing.
    real = 0.0
    imaginary = 0.0
    for k, node in enumerate(NODES):
        share = weighted[:, k] / ((x - node) ** 2 + y**2)
        real = real + share * (x - node)
        imaginary = imaginary - share * y
    return xp.where(is_left_out, 0.0, jax.lax.complex(real, imaginary)).sum(-1)


def graded_edges(xp: Namespace, features: Sequence[tuple[Values, Values]], reach: Values) -> Values:
    """Edges that crowd towards sorted `(centre, width)` features, and go `reach` past them."""

    def stretch(width: Values, length: Values) -> Values:
        extent = xp.arcsinh(length / width)
        count = math.ceil(extent / _STEP) if xp is np else _TRACED_PANELS
        return width * xp.sinh(extent * np.arange(1, count + 1) / count)

    pairs = zip(features[:-1], features[1:], strict=True)
    room = [reach, *((after[0] - before[0]) / 2 for before, after in pairs), reach]
    parts = []
    for k, (centre, width) in enumerate(features):
        below = stretch(width, room[k])[::-1]
        parts += [centre - below[min(k, 1) :], centre[None], centre + stretch(width, room[k + 1])]
    return constant(xp, xp.concatenate(parts))
