"""Rates and Lamb shifts of a sum of exponentials. `nmjax.rates` publishes them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from nmjax._jax.barriers import fusion_barrier
from nmjax._util.arrays import as_array
from nmjax._util.tracing import require
from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.integrals import nested_phi, phi
from nmjax.linalg.waves import cis

Pair = tuple[Complex[Array, "..."], Complex[Array, "..."]]


def G(bath: ExponentSum, w: ArrayLike, t: ArrayLike) -> Complex[Array, "..."]:
    """G(ω, t) = ∫₀^t exp(iωs) C(s) ds.

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The frequency ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the bath's batch axes, then the broadcast shape of the other
        arguments.

    Examples:
        >>> bath = nm.ExponentSum(c=[1.0], nu=[2.0])
        >>> complex(nm.rates.G(bath, w=0.0, t=100.0))
        (0.5+0j)
    """
    return _G(*_checked(bath, t, w=w))


def redfield_rate(
    bath: ExponentSum, w: ArrayLike, w2: ArrayLike, t: ArrayLike
) -> Complex[Array, "..."]:
    """The rate of the time-dependent Redfield equation, in the interaction picture.

        γ(ω, ω′, t) = exp(i(ω − ω′)t) [G(ω′, t) + conj G(ω, t)]

    At ω = ω′ it tends to S(ω) at late times.

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the bath's batch axes, then the broadcast shape of the other
        arguments.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.rates.redfield_rate(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        1.0
    """
    return redfield_rate_and_shift(bath, w, w2, t)[0]


def redfield_shift(
    bath: ExponentSum, w: ArrayLike, w2: ArrayLike, t: ArrayLike
) -> Complex[Array, "..."]:
    """The Lamb shift of the time-dependent Redfield equation, in the interaction picture.

        exp(i(ω − ω′)t) [G(ω′, t) − conj G(ω, t)] / 2i

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the bath's batch axes, then the broadcast shape of the other
        arguments.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.rates.redfield_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        0.5
    """
    return redfield_rate_and_shift(bath, w, w2, t)[1]


def cumulant_rate(
    bath: ExponentSum, w: ArrayLike, w2: ArrayLike, t: ArrayLike
) -> Complex[Array, "..."]:
    """The rate of the cumulant equation, which is the integral of `redfield_rate`.

        Γ(ω, ω′, t) = ∫₀^t γ(ω, ω′, s) ds

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the bath's batch axes, then the broadcast shape of the other
        arguments.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.rates.cumulant_rate(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        20.0
    """
    return cumulant_rate_and_shift(bath, w, w2, t)[0]


def cumulant_shift(
    bath: ExponentSum, w: ArrayLike, w2: ArrayLike, t: ArrayLike
) -> Complex[Array, "..."]:
    """The Lamb shift ξ(ω, ω′, t) of the cumulant equation.

    It is the integral of `redfield_shift` from 0 to t.

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the bath's batch axes, then the broadcast shape of the other
        arguments.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.rates.cumulant_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        9.5
    """
    return cumulant_rate_and_shift(bath, w, w2, t)[1]


def redfield_rate_and_shift(bath: ExponentSum, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> Pair:
    """`redfield_rate` and `redfield_shift`, for the cost of one.

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        The rate and the shift: two complex arrays, each with the bath's batch axes, then the
        broadcast shape of the other arguments.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.rates.redfield_rate_and_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        [1.0, 0.5]
    """
    return _redfield(*_checked(bath, t, w=w, w2=w2))


def cumulant_rate_and_shift(bath: ExponentSum, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> Pair:
    """`cumulant_rate` and `cumulant_shift`, for the cost of one.

    Args:
        bath: The exponents of C(t). Leading axes are a batch.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        The rate and the shift: two complex arrays, each with the bath's batch axes, then the
        broadcast shape of the other arguments.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.rates.cumulant_rate_and_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        [20.0, 9.5]
    """
    return _cumulant(*_checked(bath, t, w=w, w2=w2))


def _checked(bath: Any, t: Any, **frequencies: Any) -> list:
    if not isinstance(bath, ExponentSum):
        raise TypeError(
            f"`bath` must be an ExponentSum, but got {type(bath).__name__}. Fit it first, or use "
            "`nm.quadrature` for an exact environment."
        )
    checked: list = [bath]
    for name, value in frequencies.items():
        w = as_array(value, name, float)
        checked.append(require(w, abs(w) < jnp.inf, f"`{name}` must be finite."))
    t = as_array(t, "t", float)
    message = "`t` must be finite and not negative. For t → ∞ use `bath.half_fourier(w)`."
    return [*checked, require(t, (t >= 0) & (t < jnp.inf), message)]


def _terms(bath: ExponentSum, *arrays: Array) -> tuple[Array, ...]:
    """c, ν and the arrays, with the terms on the first axis, so that the times stay innermost."""
    rank = max(array.ndim for array in arrays)
    c, nu = jnp.broadcast_arrays(bath.c, bath.nu)
    return tuple(jnp.moveaxis(x, -1, 0)[(..., *(None,) * rank)] for x in (c, nu))


@jax.jit
def _G(bath: ExponentSum, w: Array, t: Array) -> Array:
    c, nu = _terms(bath, w, t)
    return t * jnp.sum(c * phi((1j * w - nu) * t), axis=0)


def _rate_and_shift(forward: Array, backward: Array) -> tuple[Array, Array]:
    return forward + backward.conj(), (forward - backward.conj()) / 2j


@jax.jit
def _redfield(bath: ExponentSum, w: Array, w2: Array, t: Array) -> tuple[Array, Array]:
    w, w2, t = jnp.broadcast_arrays(w, w2, t)
    phase = jnp.exp(1j * (w - w2) * t)
    return _rate_and_shift(phase * _G(bath, w2, t), phase.conj() * _G(bath, w, t))


@jax.jit
def _cumulant(bath: ExponentSum, w: Array, w2: Array, t: Array) -> tuple[Array, Array]:
    c, nu = _terms(bath, w, w2, t)

    # One term has G(ω′, s) = c s φ((iω′ − ν)s), with φ(z) = (e^z − 1)/z. Its integral against
    # exp(i(ω − ω′)s) is c t² times the divided difference of φ between (iω − ν)t and (iω′ − ν)t.
    # exp(−νt) and exp(iωt) are made apart, since each needs fewer axes than their product.
    decay = fusion_barrier(jnp.exp(-nu * t))
    y, y2 = ((1j * x - nu) * t for x in (w, w2))
    at_y, at_y2 = (
        fusion_barrier(phi(z, decay * fusion_barrier(cis(x * t)))) for z, x in ((y, w), (y2, w2))
    )
    forward = nested_phi(1j * (w - w2) * t, y, y2, (at_y, at_y2))
    backward = nested_phi(1j * (w2 - w) * t, y2, y, (at_y2, at_y))
    return _rate_and_shift(
        *(t**2 * fusion_barrier(c * chi).sum(axis=0) for chi in (forward, backward))
    )
