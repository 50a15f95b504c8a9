"""Rates and Lamb shifts by quadrature of the exact C(t): the baseline to check a fit against.

The functions mirror `nmjax.rates`, but take an exact environment. `w`, `w2` and `t` broadcast.
They adapt their mesh on the host, to about ten digits, and so cannot be traced.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from nmjax._util.tracing import is_traced
from nmjax.baths.adaptive import UnresolvedError, resolve
from nmjax.baths.backend import as_jax, numbers, on_host
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.panels import Panels, gauss_nodes
from nmjax.baths.sources import Source, correlator, has_revivals

__all__ = [
    "G",
    "cumulant_rate",
    "cumulant_rate_and_shift",
    "cumulant_shift",
    "redfield_rate",
    "redfield_rate_and_shift",
    "redfield_shift",
]

Pair = tuple[Complex[Array, "..."], Complex[Array, "..."]]

_MAX_PANELS = 20_000


def _arguments(bath: Source, **arrays: ArrayLike) -> list[np.ndarray]:
    if not isinstance(bath, Environment | ExponentSum):
        raise TypeError(
            f"`bath` must be an environment, but got {type(bath).__name__}. For a lead, pass its "
            "`.emission` or `.absorption`."
        )
    if isinstance(bath, ExponentSum) and max(bath.c.ndim, bath.nu.ndim) > 1:
        raise ValueError("`bath` has batch axes. Quadrature takes one bath at a time.")
    if is_traced(bath, arrays):
        raise TypeError("Quadrature cannot be traced. Use `nmjax.rates` on a fit of the bath.")
    values = {name: numbers(value, name) for name, value in arrays.items()}
    for name, value in values.items():
        is_finite = np.isfinite(value).all()
        if name == "t" and not (is_finite and (value >= 0).all()):
            raise ValueError("`t` must be finite and >= 0.")
        if not is_finite:
            raise ValueError(f"`{name}` must be finite.")
    return list(np.broadcast_arrays(*values.values()))


def _resolved(bath: Source, t: np.ndarray) -> Panels:
    """C on [0, max t], on a mesh that reaches far enough towards 0 for a logarithm there."""
    bath = on_host(bath)
    last = t.max()
    C = correlator(np, bath)
    t_min = float(bath._t_min(np)) if isinstance(bath, Environment) else 0.0
    # The first panel cannot resolve a logarithm, so it is made too short to matter.
    first = 1e-13 * min(t[t > 0].min(), t_min or np.inf)
    edges = np.r_[0, np.geomspace(first, last, math.ceil(math.log2(last / first)))]
    scale = np.abs(C(np.maximum(edges, t_min))).max()
    # A late echo could fall between the nodes of the long panels, so it is looked for.
    probes = np.linspace(0, last, 2001)[1:] if has_revivals(bath) else np.empty(0)

    def allowed_error(panels: Panels) -> np.ndarray:
        """More in the short panels near 0, which add little to an integral."""
        return 1e-12 * scale * np.maximum(1, 1e3 * t_min / panels.half)

    try:
        return resolve(
            C,
            edges,
            allowed_error,
            probes=probes,
            at_probes=C(probes),
            limit=_MAX_PANELS,
            noise=1e-9,
        )
    except UnresolvedError as error:
        raise ValueError(f"C(t) cannot be integrated to {last:g}: {error}. Lower `t`.") from None


def _at_each_time(
    bath: Source, t: np.ndarray, integrate: Callable[[Panels, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Fill a pair of arrays with `integrate(C on [0, time], where t is that time)`."""
    pair = np.zeros((2, *t.shape), complex)
    if t.any():
        whole = _resolved(bath, t)
        for time in np.unique(t[t > 0]):
            left, right, values = whole.select(whole.left < time)
            # The last panel is cut off at this time, and C is interpolated onto its new nodes.
            right[-1] = time
            values[-1:] = whole.at(np, gauss_nodes(left[-1:], right[-1:]))
            pair[:, t == time] = integrate(Panels(left, right, values), t == time)
    return pair


def _redfield_terms(bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> np.ndarray:
    """exp(i(ω − ω′)t) times G(ω′, t), and times conj G(ω, t)."""
    w, w2, t = _arguments(bath, w=w, w2=w2, t=t)

    def both(C: Panels, now: np.ndarray) -> np.ndarray:
        return C.fourier(np, -np.array([w2[now], w[now]]))

    at_w2, at_w = _at_each_time(bath, t, both)
    return np.exp(1j * (w - w2) * t) * np.array([at_w2, at_w.conj()])


def _chi(C: Panels, w: np.ndarray, w2: np.ndarray) -> np.ndarray:
    """∫₀^t exp(i(ω − ω′)s) G(ω′, s) ds, where t is the end of `C`."""
    t = C.right[-1]
    gaps = w - w2
    # By parts, χ = [exp(i(ω − ω′)t) G(ω′, t) − G(ω, t)] / i(ω − ω′). It loses a digit at 0.1.
    close = np.abs(gaps * t) < 0.1
    chi = np.exp(1j * gaps * t) * C.fourier(np, -w2) - C.fourier(np, -w)
    chi /= 1j * np.where(close, 1.0, gaps)
    # That difference cancels at close frequencies, where the integral over s is done first.
    for gap in np.unique(gaps[close]):
        rest = t - C.nodes
        same = gaps == gap
        weighted = C._replace(values=C.values * rest * np.sinc(gap * rest / (2 * np.pi)))
        chi[same] = np.exp(0.5j * gap * t) * weighted.fourier(np, -(w + w2)[same] / 2)
    return chi


def _cumulant_terms(bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> np.ndarray:
    """χ(ω, ω′, t) and conj χ(ω′, ω, t)."""
    w, w2, t = _arguments(bath, w=w, w2=w2, t=t)

    def both(C: Panels, now: np.ndarray) -> np.ndarray:
        return np.array([_chi(C, w[now], w2[now]), _chi(C, w2[now], w[now]).conj()])

    return _at_each_time(bath, t, both)


def G(bath: Source, w: ArrayLike, t: ArrayLike) -> Complex[Array, "..."]:
    """G(ω, t) = ∫₀^t exp(iωs) C(s) ds.

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The frequency ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the broadcast shape of the frequencies and times.

    Examples:
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0, s=1.0)
        >>> fitted = nm.rates.G(nm.fit(env, t_max=10), 1.0, 5.0)
        >>> bool(abs(nm.quadrature.G(env, 1.0, 5.0) - fitted) < 1e-6)
        True
    """
    value, _conjugate = _redfield_terms(bath, w, w, t)
    return as_jax(value)


def redfield_rate(bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> Complex[Array, "..."]:
    """The rate of the time-dependent Redfield equation, in the interaction picture.

        γ(ω, ω′, t) = exp(i(ω − ω′)t) [G(ω′, t) + conj G(ω, t)]

    At ω = ω′ it tends to S(ω) at late times.

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the broadcast shape of the frequencies and times.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.quadrature.redfield_rate(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        1.0
    """
    rate, _ = redfield_rate_and_shift(bath, w, w2, t)
    return rate


def redfield_shift(
    bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike
) -> Complex[Array, "..."]:
    """The Lamb shift of the time-dependent Redfield equation, in the interaction picture.

        exp(i(ω − ω′)t) [G(ω′, t) − conj G(ω, t)] / 2i

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the broadcast shape of the frequencies and times.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.quadrature.redfield_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        0.5
    """
    _, shift = redfield_rate_and_shift(bath, w, w2, t)
    return shift


def cumulant_rate(bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> Complex[Array, "..."]:
    """The rate of the cumulant equation, which is the integral of `redfield_rate`.

        Γ(ω, ω′, t) = ∫₀^t γ(ω, ω′, s) ds

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the broadcast shape of the frequencies and times.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.quadrature.cumulant_rate(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        20.0
    """
    rate, _ = cumulant_rate_and_shift(bath, w, w2, t)
    return rate


def cumulant_shift(
    bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike
) -> Complex[Array, "..."]:
    """The Lamb shift ξ(ω, ω′, t) of the cumulant equation.

    It is the integral of `redfield_shift` from 0 to t.

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        A complex array with the broadcast shape of the frequencies and times.

    References:
        G. Suárez and M. Horodecki, arXiv:2506.22346.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.quadrature.cumulant_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        9.5
    """
    _, shift = cumulant_rate_and_shift(bath, w, w2, t)
    return shift


def redfield_rate_and_shift(bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> Pair:
    """`redfield_rate` and `redfield_shift`, for the cost of one.

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        The rate and the shift: two complex arrays, each with the broadcast shape of the
        frequencies and times.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.quadrature.redfield_rate_and_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        [1.0, 0.5]
    """
    return _rate_and_shift(*_redfield_terms(bath, w, w2, t))


def cumulant_rate_and_shift(bath: Source, w: ArrayLike, w2: ArrayLike, t: ArrayLike) -> Pair:
    """`cumulant_rate` and `cumulant_shift`, for the cost of one.

    Args:
        bath: An exact environment, or one sum of exponentials.
        w: The Bohr frequency ω.
        w2: The second Bohr frequency ω′. The secular terms have ω′ = ω.
        t: Times ≥ 0 since the bath was joined.

    Returns:
        The rate and the shift: two complex arrays, each with the broadcast shape of the
        frequencies and times.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=1.0)
        >>> value = nm.quadrature.cumulant_rate_and_shift(bath, w=1.0, w2=1.0, t=20.0)
        >>> np.real(np.array(value)).round(6).tolist()
        [20.0, 9.5]
    """
    return _rate_and_shift(*_cumulant_terms(bath, w, w2, t))


def _rate_and_shift(forward: np.ndarray, backward: np.ndarray) -> Pair:
    return as_jax(forward + backward), as_jax((forward - backward) / 2j)
