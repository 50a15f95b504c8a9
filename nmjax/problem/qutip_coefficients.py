"""QuTiP's `QobjEvo` and `Coefficient`, as the terms and the signals of a list form.

QuTiP has no accessors for the parts of a coefficient, so they are read from what it gives `pickle`.
"""

import operator
from collections.abc import Callable, Iterator
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import is_qobj
from nmjax.problem.pulses import Pulse, Sampled
from nmjax.problem.pulses.carrier import as_pulse
from nmjax.problem.pulses.interpolant import from_polynomials

_COMBINATIONS: dict[str, Callable] = {
    "SumCoefficient": lambda *parts: reduce(operator.add, parts),
    "MulCoefficient": lambda *parts: reduce(operator.mul, parts),
    "ConjCoefficient": jnp.conj,
    "NormCoefficient": lambda part: part * jnp.conj(part),
}


def _kinds(value: object) -> list[str]:
    return [kind.__name__ for kind in type(value).__mro__]


def is_qobjevo(value: object) -> bool:
    return "QobjEvo" in _kinds(value)


def is_coefficient(value: object) -> bool:
    return "Coefficient" in _kinds(value) and hasattr(value, "replace_arguments")


def terms_of_qobjevo(value: Unchecked, name: str) -> list:
    """The list [H0, [H1, coefficient], ...]."""
    terms = value.to_list()
    if not all(is_qobj(term) or is_qobj(term[0]) for term in terms):
        raise TypeError(
            f"`{name}` is a QobjEvo of a function that returns a Qobj, which JAX cannot trace. "
            "Write it as [H0, [H1, f], ...], with each f a pulse, samples or a jax.numpy function."
        )
    return terms


def from_coefficient(coefficient: Unchecked, name: str) -> Callable:
    """A pulse with the same values, or else a function of t for JAX to trace."""
    kinds = _kinds(coefficient)
    if "InterCoefficient" in kinds:
        _, (times, polynomials, *_) = coefficient.__reduce__()
        return _interpolated(np.array(times), np.array(polynomials), name)
    if "ConstantCoefficient" in kinds:
        return as_pulse(_real_if_possible(np.asarray(coefficient(0))))
    if "FunctionCoefficient" in kinds:
        return lambda t: coefficient(t)
    if kinds[0] in _COMBINATIONS:
        parts = [from_coefficient(x, name) for x in _coefficients_in(coefficient.__reduce__())]
        return lambda t: _COMBINATIONS[kinds[0]](*(part(t) for part in parts))
    raise TypeError(
        f"`{name}` is a QuTiP coefficient from a string, or of an unknown kind, which JAX cannot "
        "trace. Write it as a function with jax.numpy, or pass its samples."
    )


def _coefficients_in(state: object) -> Iterator:
    if is_coefficient(state):
        yield state
    elif isinstance(state, tuple):
        for item in state:
            yield from _coefficients_in(item)


def _real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if np.imag(values).any() else np.real(values)


def _interpolated(
    times: Float[np.ndarray, " samples"],
    polynomials: Complex[np.ndarray, "powers intervals"],
    name: str,
) -> Pulse:
    """QuTiP's polynomials are in the time since each sample, with the highest power first."""
    powers = _real_if_possible(polynomials[::-1].T)
    if not np.isfinite(powers).all() or not (np.diff(times) > 0).all():
        raise ValueError(f"`{name}` needs finite samples, and a `tlist` that increases.")
    if len(times) == 1:
        return as_pulse(powers[0, 0])
    if powers.shape == (len(times), 1):
        return Sampled(powers[:, 0], times, interpolation="held")
    scaled = powers[: len(times) - 1] * np.diff(times)[:, None] ** np.arange(powers.shape[1])
    return from_polynomials(times, scaled, last=powers[-1, 0])
