"""Ideal rotations that take no time, and the usual echo sequences of them."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from nmjax._util.aliases import NumbersLike
from nmjax._util.fields import batch_field
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Values, as_jax, namespace, numbers
from nmjax.problem.pulses import Pulse

NO_VALUE = (
    "`Kicks` have no value at a time, so they can only be a term of `H`, as in "
    "[H0, [X / 2, kicks]]. For a pulse of finite length use nm.PiecewiseConstant or nm.Gaussian."
)

Spacing = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From k and n to the time of the k-th of n pulses, as a share of the sequence's length."""


def _finite(value: NumbersLike, name: str) -> Values:
    array = numbers(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or inf. Pass finite values.")
    return array


def _broadcast_shape(remedy: str, **arrays: Values) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(x.shape for x in arrays.values()))
    except ValueError:
        found = " and ".join(f"`{name}` has {x.shape}" for name, x in arrays.items())
        raise ValueError(f"The shapes must broadcast, but {found}. {remedy}") from None


class Kicks(Pulse):
    """u(t) = Σₖ θₖ δ(t − tₖ). As the term `[G, kicks]` of H, it applies exp(−iθₖG) at each tₖ.

    The baths are not kicked, and keep their memory. A run applies every kick from its start to its
    last time, both included, and an output at a kick's time shows the state after it. Kicks of
    several terms at one time make one rotation, exp(−i Σ θG).

    Args:
        angles: The θₖ, `(..., kicks)`, or one number for all. A zero is no kick, so zeros can pad
            a short sequence. Leading axes are a batch.
        times: The tₖ, `(..., kicks)`, in any order.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> H = [sz / 2, [sx / 2, nm.Kicks(np.pi, [1.0, 3.0])]]
        >>> nm.solve(H, [], [1, 0], [0.5, 1.0, 2.0, 4.0]).expect(sz).round(6).tolist()
        [1.0, -1.0, -1.0, 1.0]
    """

    angles: Float[Array, "*batch kicks"] = batch_field(1)
    times: Float[Array, "*batch kicks"] = batch_field(1)

    def __init__(self, angles: NumbersLike, times: NumbersLike) -> None:
        theta = _finite(angles, "angles")
        t = _finite(times, "times")
        remedy = "Give one angle for each time, or one for all."
        shape = _broadcast_shape(remedy, angles=theta, times=t)
        count = shape[-1] if shape else 1
        if not count:
            raise ValueError("`times` is empty. For a sequence of no kicks, give one of angle 0.")
        # Each keeps its own batch axes, so that what a batch shares is computed once.
        self.angles = as_jax(namespace(theta).broadcast_to(theta, (*theta.shape[:-1], count)))
        self.times = as_jax(namespace(t).broadcast_to(t, (*t.shape[:-1], count)))

    @classmethod
    def cpmg(cls, pulses: NumbersLike, length: NumbersLike, angle: NumbersLike = np.pi) -> "Kicks":
        """Evenly spaced kicks, at tₖ = `length` (k − 1/2)/n for k = 1, …, n.

        Arrays broadcast to a batch, in which zero angles pad the sequences of fewer pulses.

        Args:
            pulses: The number n. Zero is free decay, and one is Hahn's echo.
            length: The time from the start, at t = 0, to the echo.
            angle: The angle of each kick.

        References:
            Meiboom and Gill, Rev. Sci. Instrum. 29, 688 (1958).

        Examples:
            >>> nm.Kicks.cpmg(2, length=4.0).times.tolist()
            [1.0, 3.0]
            >>> nm.Kicks.cpmg([[1], [8]], length=[1.0, 2.0, 3.0]).times.shape
            (2, 3, 8)
        """
        return cls._sequence(lambda k, n: (k - 0.5) / n, pulses, length, angle)

    @classmethod
    def uhrig(cls, pulses: NumbersLike, length: NumbersLike, angle: NumbersLike = np.pi) -> "Kicks":
        """Kicks at tₖ = `length` sin²(πk/(2n + 2)), which suit noise with a sharp cutoff.

        The arguments are those of `cpmg`.

        References:
            Uhrig, Phys. Rev. Lett. 98, 100504 (2007).
        """
        return cls._sequence(
            lambda k, n: np.sin(np.pi * k / (2 * n + 2)) ** 2, pulses, length, angle
        )

    @classmethod
    def _sequence(
        cls, spacing: Spacing, pulses: NumbersLike, length: NumbersLike, angle: NumbersLike
    ) -> "Kicks":
        counts = _as_counts(pulses)
        total = _finite(length, "length")
        total = require(total, total >= 0, "`length` must not be negative.")
        theta = _finite(angle, "angle")
        remedy = "For every combination, give each its own axis, as in pulses[:, None]."
        _broadcast_shape(remedy, pulses=counts, length=total, angle=theta)
        n = counts[..., None]
        k = np.arange(1, max(counts.max(), 1) + 1)
        shares = np.where(k <= n, spacing(k, np.maximum(n, 1)), 1)
        return cls(theta[..., None] * (k <= n), total[..., None] * shares)

    def split(self, pattern: str) -> tuple["Kicks", ...]:
        """Deal the kicks out among several operators, by a pattern of letters that repeats.

        Args:
            pattern: Such as "XY" for XY4, or "XYXYYXYX" for XY8.

        Returns:
            The kicks of each distinct letter, in alphabetical order.

        Examples:
            >>> about_x, about_y = nm.Kicks.cpmg(4, length=8.0).split("XY")
            >>> about_x.times.tolist(), about_y.times.tolist()
            ([1.0, 5.0], [3.0, 7.0])
        """
        if not (isinstance(pattern, str) and pattern.isalpha()):
            raise TypeError(f'`pattern` must be letters such as "XY", but got {pattern!r}.')
        letters = np.resize(list(pattern), self.times.shape[-1])
        angles = numbers(self.angles, "angles")
        times = numbers(self.times, "times")

        def of_letter(letter: str) -> Kicks:
            if letter not in letters:
                return Kicks(0.0, times[..., :1])
            places = np.flatnonzero(letters == letter)
            return Kicks(angles[..., places], times[..., places])

        return tuple(map(of_letter, sorted(set(pattern))))

    @property
    def edges(self) -> Float[Array, " edges"]:
        return namespace(self.times).sort(self.times)

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> NoReturn:
        raise ValueError(NO_VALUE)

    def __call__(self, t: ArrayLike) -> NoReturn:
        raise ValueError(NO_VALUE)


def _as_counts(pulses: NumbersLike) -> Int[np.ndarray, "..."]:
    if is_traced(pulses):
        raise TypeError("`pulses` sets a shape, so it cannot be traced. Pass an array for a batch.")
    counts = np.asarray(pulses)
    if counts.dtype.kind not in "iu" or not counts.size or counts.min() < 0:
        raise ValueError(f"`pulses` must be integers of at least 0, but got {pulses!r:.80}.")
    return counts.astype(int)
