"""The damped Jaynes-Cummings model. `nmjax.jaynes_cummings` publishes it, and has its equation."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_array, as_count
from nmjax._util.precision import epsilon
from nmjax._util.tracing import require
from nmjax.analysis.volterra import any_order_times, require_exponents, solution_and_slope, volterra
from nmjax.baths.backend import parameter
from nmjax.baths.exponents import ExponentSum
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, Cascade, LinearODE, SolverOptions
from nmjax.linalg.integrals import phi

MAX_ORDER = 20
_MAX_STEPS = 100_000

Series = Float[Array, "*batch times"]


class _Decay(NamedTuple):
    """At each time, (γ + iS)/2 and the excited amplitude."""

    rate: Complex[Array, "*batch times"]
    amplitude: Complex[Array, "*batch times"]


def _kernel(bath: ExponentSum, w0: ArrayLike) -> ExponentSum:
    """f(t) = C(t) exp(iω₀t), whose rates are z = ν − iω₀."""
    require_exponents(bath, "bath")
    frequency = as_array(w0, "w0", float)
    frequency = require(frequency, abs(frequency) < np.inf, "`w0` holds NaN or inf.")[..., None]
    try:
        np.broadcast_shapes(bath.c.shape, bath.nu.shape, frequency.shape)
    except ValueError:
        raise ValueError(
            f"`w0`, of shape {frequency.shape[:-1]}, must broadcast with the leading axes of "
            f"`bath`, whose `c` and `nu` have the shapes {bath.c.shape} and {bath.nu.shape}."
        ) from None
    return ExponentSum(bath.c, bath.nu - 1j * frequency)


class _Expansion(Cascade):
    """ṙ_k = c_k − z_k r_k + r_k Σ r, power by power in c. The sum of all r is (γ + iS)/2."""

    c: Complex[Array, " terms"]
    z: Complex[Array, " terms"]
    end: Float[Array, ""]
    powers: int = eqx.field(static=True)

    @property
    def edges(self) -> Array:
        return jnp.stack([0 * self.end, self.end])

    @property
    def first_step(self) -> Array:
        return 1 / abs(self.z).max()

    def frequency(self, t: Array) -> Array:
        # A term that has fallen to exp(−20) = 2e-9 is below the tolerance.
        is_alive = self.z.real * t < 20
        return jnp.max(jnp.where(is_alive, abs(self.z.imag), 0))

    def right_hand_side(
        self, t: Array, segment: Array, solve_block: BlockSolver
    ) -> tuple[Array, Array]:
        # With r_k = c_k ∫₀^t exp(−z_k (t − s)) a(s) ds / a(t), the amplitude obeys ȧ/a = −Σ r, and
        # differentiating r_k gives the equation above. Its part of order n + 1 in c is linear, with
        # the source Σ_m r_k^(m) Σ r^(n − m) from the lower orders, and is TCL's order 2(n + 1).
        block = partial(
            LinearODE, jnp.zeros_like(self.c), diagonal=self.z[:, None], unit=1 / self.end
        )
        parts = [solve_block("power 0", block(source=self.c[:, None]))]
        totals = [parts[0].sum(0)]
        for power in range(1, self.powers):
            source = (jnp.stack(parts) * jnp.stack(totals[::-1])[:, None]).sum(0)
            parts.append(solve_block(f"power {power}", block(source=source)))
            totals.append(parts[-1].sum(0))
        rate = jnp.stack(totals).sum(0)
        return rate, solve_block("exponent", LinearODE(jnp.zeros((), complex), source=rate))


@partial(jax.jit, static_argnames="powers")
def _expand(
    kernel: ExponentSum, ts: Array, options: SolverOptions, powers: int
) -> tuple[_Decay, Array]:
    """The expansion to this many powers of the coupling, and whether every run finished."""
    order = jnp.argsort(ts)
    last = jax.lax.stop_gradient(ts.max())
    # The end is also the unit of time, so it must not be zero if all the times are.
    end = jnp.where(last > 0, last, 1 / jax.lax.stop_gradient(abs(kernel.nu).max()))

    @partial(jnp.vectorize, signature="(m),(m)->(t),(t),()")
    def one(c: Array, z: Array) -> tuple[Array, ...]:
        solution = integrate(_Expansion(c, z, end, powers), ts[order], options)
        return *solution.outputs, solution.unfinished

    rate, exponent, unfinished = one(kernel.c, kernel.nu)
    unsorted = jnp.argsort(order)
    decay = _Decay(rate[..., unsorted], jnp.exp(-exponent[..., unsorted]))
    return decay, (unfinished == 0).all()


def _tcl(kernel: ExponentSum, ts: NumbersLike, order: int, rtol: float, atol: float) -> _Decay:
    """The decay by the TCL equation of the given order."""
    if as_count(order, "order", 2, MAX_ORDER) % 2:
        raise ValueError(f"`order` must be even, or None for the exact solution, but got {order}.")
    rtol_ = parameter(rtol, "rtol", "> 0")
    atol_ = parameter(atol, "atol", "> 0")
    options = SolverOptions(jnp.maximum(rtol_, 100 * epsilon()), atol_, np.inf, _MAX_STEPS)
    decay, is_finished = _expand(kernel, any_order_times(ts), options, int(order) // 2)
    message = f"The TCL rate needs over {_MAX_STEPS:,} steps. Loosen `rtol`, or shorten `ts`."
    return require(decay, is_finished, message)


def amplitude(
    bath: ExponentSum,
    w0: ArrayLike,
    ts: NumbersLike,
    *,
    order: int | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
) -> Complex[Array, "*batch times"]:
    """The excited amplitude a(t), from ȧ = −∫₀^t C(t − s) exp(iω₀(t − s)) a(s) ds and a(0) = 1.

    It gives every state: ρ_ee(t) = |a|² ρ_ee(0), and ρ_eg(t) = a exp(−iω₀t) ρ_eg(0) in the
    Schrödinger picture.

    Args:
        bath: The exponents of C(t) = ⟨B(t) B†(0)⟩. Leading axes are a batch.
        w0: The qubit's frequency. Its axes broadcast with that batch.
        ts: Times ≥ 0, in any order.
        order: None for the exact solution, or an even TCL order up to 20. Order 2 is Redfield.
        rtol: The relative tolerance of the TCL integration. The exact solution needs none.
        atol: Its absolute tolerance, in the logarithm of a.

    Returns:
        The complex amplitude, of shape `(..., times)`.

    References:
        H.-P. Breuer and F. Petruccione, The Theory of Open Quantum Systems (Oxford, 2002),
        chapter 10.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=2.0 + 5.0j)  # a = (1 + t) exp(−t)
        >>> round(nm.jaynes_cummings.amplitude(bath, 5.0, [1.0]).real.item(), 6)
        0.735759
    """
    kernel = _kernel(bath, w0)
    if order is None:
        return volterra(kernel, 1.0, ts)
    value = _tcl(kernel, ts, order, rtol, atol).amplitude
    message = "The TCL amplitude overflows: the coupling is too strong. Pass `order=None`."
    return require(value, abs(value) < np.inf, message)


def population(
    bath: ExponentSum,
    w0: ArrayLike,
    ts: NumbersLike,
    *,
    order: int | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
) -> Series:
    """ρ_ee(t) = |a(t)|² of a qubit that starts excited.

    Args:
        bath: The exponents of C(t) = ⟨B(t) B†(0)⟩. Leading axes are a batch.
        w0: The qubit's frequency. Its axes broadcast with that batch.
        ts: Times ≥ 0, in any order.
        order: None for the exact solution, or an even TCL order up to 20. Order 2 is
            Redfield.
        rtol: The relative tolerance of the TCL integration. The exact solution needs none.
        atol: Its absolute tolerance, in the logarithm of the amplitude.

    Returns:
        The excited population, of shape `(..., times)`.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=2.0 + 5.0j)
        >>> round(nm.jaynes_cummings.population(bath, 5.0, [1.0]).item(), 6)
        0.541341
    """
    value = amplitude(bath, w0, ts, order=order, rtol=rtol, atol=atol)
    return value.real**2 + value.imag**2


def rate_and_shift(
    bath: ExponentSum,
    w0: ArrayLike,
    ts: NumbersLike,
    *,
    order: int | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
) -> tuple[Series, Series]:
    """γ(t) and S(t), where γ + iS = −2 ȧ/a.

    With `order`, they are the sums of all TCL terms up to it. The exact ones have a pole wherever
    the amplitude passes through zero.

    Args:
        bath: The exponents of C(t) = ⟨B(t) B†(0)⟩. Leading axes are a batch.
        w0: The qubit's frequency. Its axes broadcast with that batch.
        ts: Times ≥ 0, in any order.
        order: None for the exact solution, or an even TCL order up to 20. Order 2 is
            Redfield.
        rtol: The relative tolerance of the TCL integration. The exact solution needs none.
        atol: Its absolute tolerance, in the logarithm of the amplitude.

    Returns:
        The decay rate γ and the Lamb shift S, each real and of shape `(..., times)`.

    References:
        H.-P. Breuer and F. Petruccione, The Theory of Open Quantum Systems (Oxford, 2002),
        chapter 10.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=2.0 + 5.0j)
        >>> rate, shift = nm.jaynes_cummings.rate_and_shift(bath, 5.0, [1.0, 3.0])
        >>> np.asarray(rate).round(6).tolist()
        [1.0, 1.5]
    """
    kernel = _kernel(bath, w0)
    if order is None:
        value, slope = solution_and_slope(kernel, y0=1.0, ts=ts, A=0.0)
        size = jax.lax.stop_gradient(abs(value))
        message = "The amplitude has decayed to zero, so its rate is lost. Shorten `ts`."
        value = require(value, size > jnp.finfo(size.dtype).tiny / epsilon(), message)
        rate = -(slope / size) / (value / size)  # Scaled, since the derivative squares the divisor.
    else:
        rate = _tcl(kernel, ts, order, rtol, atol).rate
    return 2 * rate.real, 2 * rate.imag


@jax.jit
def _fourth_order(kernel: ExponentSum, ts: Array) -> tuple[Array, Array]:
    """(γ₄ + iS₄)/2, and Σ |c/z²|, which says how large the terms are that cancel in it."""
    c, z = jnp.broadcast_arrays(kernel.c, kernel.nu)
    markov = c / z
    gap = z[..., :, None] - z[..., None, :]
    row_is_slower = gap.real < 0

    def at(t: Array) -> Array:
        decay = jnp.exp(-z * t)
        rise = t * phi(-z * t)
        # (exp(−z_l t) − exp(−z_k t)) / (z_k − z_l), written so that nothing grows or divides.
        slower = jnp.where(row_is_slower, decay[..., :, None], decay[..., None, :])
        mixed = t * slower * phi(jnp.where(row_is_slower, gap, -gap) * t)
        pairs = (rise - t * decay)[..., :, None] + decay[..., :, None] * rise[..., None, :] - mixed
        return jnp.sum(markov[..., :, None] * markov[..., None, :] * pairs, axis=(-2, -1))

    # 2¹⁸ pairs of terms at a time are 4 MB, which bounds the memory for any number of times.
    values = jax.lax.map(jax.checkpoint(at), ts, batch_size=max(1, 2**18 // gap.size))
    return jnp.moveaxis(values, 0, -1), abs(markov / z).sum(-1)


def fourth_order_term(bath: ExponentSum, w0: ArrayLike, ts: NumbersLike) -> tuple[Series, Series]:
    """What the fourth order adds to γ(t) and S(t), in closed form.

    With f(t) = C(t) exp(iω₀t), z = ν − iω₀ and e_k = exp(−z_k t),

        (γ₄ + iS₄)/2 = ∫₀^t dt₁ ∫₀^t₁ dt₂ ∫₀^t₂ dt₃ [f(t − t₂) f(t₁ − t₃) + f(t − t₃) f(t₁ − t₂)]
            = Σ c_k c_l/(z_k z_l) [(1 − e_k)/z_k − t e_k + e_k (1 − e_l)/z_l
                                   − (e_l − e_k)/(z_k − z_l)].

    This corrects the terms with k ≠ l in Suárez and Horodecki, arXiv:2506.22346.

    Args:
        bath: The exponents of C(t) = ⟨B(t) B†(0)⟩. Leading axes are a batch.
        w0: The qubit's frequency. Its axes broadcast with that batch.
        ts: Times ≥ 0, in any order.

    Returns:
        γ₄ and S₄, each real and of shape `(..., times)`.

    Raises:
        ValueError: If a term is so nearly undamped and resonant that the formula loses its
            digits.

    Examples:
        >>> bath = nm.ExponentSum(c=1.0, nu=2.0 + 5.0j)
        >>> round(nm.jaynes_cummings.fourth_order_term(bath, 5.0, [50.0])[0].item(), 6)
        0.25
    """
    value, strength = _fourth_order(_kernel(bath, w0), any_order_times(ts))
    value = require(
        value,
        strength < epsilon() ** -0.5,
        "A term of `bath` is so nearly undamped and resonant that the closed form cancels. Take "
        "the difference of `rate_and_shift` at orders 4 and 2.",
    )
    return 2 * value.real, 2 * value.imag
