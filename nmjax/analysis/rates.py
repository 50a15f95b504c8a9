"""Rates and Lamb shifts of a sum of exponentials. `nmjax.rates` publishes them."""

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
    return _G(_as_exponents(bath), _as_frequency(w, "w"), _as_time(t))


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
    rate, _ = redfield_rate_and_shift(bath, w, w2, t)
    return rate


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
    _, shift = redfield_rate_and_shift(bath, w, w2, t)
    return shift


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
    rate, _ = cumulant_rate_and_shift(bath, w, w2, t)
    return rate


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
    _, shift = cumulant_rate_and_shift(bath, w, w2, t)
    return shift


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
    return _redfield(
        _as_exponents(bath), _as_frequency(w, "w"), _as_frequency(w2, "w2"), _as_time(t)
    )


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
    return _cumulant(
        _as_exponents(bath), _as_frequency(w, "w"), _as_frequency(w2, "w2"), _as_time(t)
    )


def _as_exponents(bath: object) -> ExponentSum:
    if not isinstance(bath, ExponentSum):
        raise TypeError(
            f"`bath` must be an ExponentSum, but got {type(bath).__name__}. Fit it first, or use "
            "`nm.quadrature` for an exact environment."
        )
    return bath


def _as_frequency(value: ArrayLike, name: str) -> Array:
    w = as_array(value, name, float)
    return require(w, abs(w) < jnp.inf, f"`{name}` must be finite.")


def _as_time(value: ArrayLike) -> Array:
    t = as_array(value, "t", float)
    message = "`t` must be finite and not negative. For t → ∞ use `bath.half_fourier(w)`."
    return require(t, (t >= 0) & (t < jnp.inf), message)


def _terms(bath: ExponentSum, *arrays: Array) -> tuple[Array, Array]:
    """c and ν with the terms first and room for the axes of `arrays`, so times stay innermost."""
    rank = max(array.ndim for array in arrays)

    def arranged(x: Array) -> Array:
        return jnp.expand_dims(jnp.moveaxis(x, -1, 0), range(-rank, 0))

    c, nu = jnp.broadcast_arrays(bath.c, bath.nu)
    return arranged(c), arranged(nu)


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
    y = (1j * w - nu) * t
    y2 = (1j * w2 - nu) * t
    # The barriers keep the compiler from computing each exponential again wherever it is used.
    at_y = fusion_barrier(phi(y, decay * fusion_barrier(cis(w * t))))
    at_y2 = fusion_barrier(phi(y2, decay * fusion_barrier(cis(w2 * t))))
    forward = nested_phi(1j * (w - w2) * t, y, y2, (at_y, at_y2))
    backward = nested_phi(1j * (w2 - w) * t, y2, y, (at_y2, at_y))

    def total(chi: Array) -> Array:
        return t**2 * fusion_barrier(c * chi).sum(axis=0)

    return _rate_and_shift(total(forward), total(backward))
