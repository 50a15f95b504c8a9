"""Jobs that are drawn from a seed, so that nothing can be tuned to them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import nmjax as nm

EQUATIONS = "closed", "Lindblad", "Redfield", "hierarchy"
DRIVES = "constant", "piecewise", "smooth"


class GridJob(NamedTuple):
    """H = H0 + Σ u_k(t) controls[k], with the mean of one observable at the times `ts`.

    Attributes:
        amplitudes: For each control: its value, its pieces, or the weights of its sines.
        is_function: Whether nmjax gets a smooth drive as a function, and not as a pulse.
        operators: The jump operators, or the couplings to `bath`.
    """

    equation: str
    drive: str
    is_banded: bool
    is_gradient: bool
    H0: np.ndarray
    controls: np.ndarray
    amplitudes: np.ndarray
    is_function: bool
    operators: np.ndarray
    bath: nm.ExponentSum
    depth: int
    ket: np.ndarray
    observable: np.ndarray
    ts: np.ndarray

    @property
    def levels(self) -> int:
        return len(self.H0)

    def __str__(self) -> str:
        structure = "banded" if self.is_banded else "dense"
        kind = "gradient" if self.is_gradient else "value"
        return f"{self.equation}, {self.drive}, {structure}, {self.levels} levels, {kind}"

    def sines(self, weights: Any, xp: Any = jnp) -> Callable:
        harmonics = np.pi * np.arange(1, len(weights) + 1) / self.ts[-1]
        return lambda t: xp.sum(weights * xp.sin(harmonics * t))

    def model(self, amplitudes: Any) -> tuple:
        """The first four arguments of `solve`."""
        if self.drive == "constant":
            H = self.H0 + (amplitudes[:, :, None] * self.controls).sum(axis=0)
        else:
            pairs = zip(self.controls, amplitudes, strict=True)
            H = [self.H0, *([control, self._signal(u)] for control, u in pairs)]
        if self.equation in ("closed", "Lindblad"):
            return H, [nm.Lindblad(L) for L in self.operators], self.ket, self.ts
        return H, [nm.Coupling(Q, self.bath) for Q in self.operators], self.ket, self.ts

    def method(self, **options: Any) -> nm.Method:
        if self.equation == "hierarchy":
            return nm.HEOM(self.depth, **options)
        return nm.Redfield(**options)

    def _signal(self, amplitudes: Any) -> Any:
        if self.drive == "piecewise":
            return nm.PiecewiseConstant(amplitudes, self.ts[-1])
        return self.sines(amplitudes) if self.is_function else nm.Fourier(amplitudes, self.ts[-1])


def drawn(seed: int) -> list[GridJob]:
    """One job for each equation and drive, as a value and as a gradient. The rest is chance."""
    rng = np.random.default_rng(seed)
    jobs = []
    for equation in EQUATIONS:
        # Each equation gets one size from each sixth of the range from 2 to 64.
        sizes = np.rint(2 * 32 ** ((rng.permutation(6) + rng.uniform(size=6)) / 6)).astype(int)
        kinds = itertools.product(DRIVES, (False, True))
        jobs += [_job(rng, equation, *kind, size) for kind, size in zip(kinds, sizes, strict=True)]
    return jobs


def _job(
    rng: np.random.Generator, equation: str, drive: str, is_gradient: bool, size: int
) -> GridJob:
    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def normalised(x: np.ndarray) -> np.ndarray:
        return x / np.linalg.norm(x, 2) + 0j

    def dense() -> np.ndarray:
        x = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
        return normalised(x + x.conj().T)

    is_banded = bool(rng.integers(2))
    a = np.diag(np.sqrt(np.arange(1.0, size)), 1)
    n = a.T @ a
    if is_banded:
        H0 = 2 * normalised(n + rng.uniform(0, 0.3) * n @ n)
        controls = [normalised(a + a.T), normalised(1j * (a.T - a))]
        hermitian = [controls[0], normalised(n)]
        jumps = [normalised(a), normalised(n)]
    else:
        H0 = dense()
        controls = [dense(), dense()]
        hermitian = [dense(), dense()]
        jumps = [normalised(dense() + 1j * dense()) for _ in range(2)]
    # The peers would take minutes for a long run of a large model with baths.
    has_baths = equation in ("Redfield", "hierarchy")
    duration = between(15, 150) * (min(1, 12 / size) if has_baths else 1)
    count = {"constant": 1, "piecewise": int(between(8, 150)), "smooth": int(between(3, 12))}[drive]
    amplitudes = between(0.05, 0.7) * rng.normal(size=(2, count))
    amplitudes /= count**0.5 if drive == "smooth" else 1
    strength = between(0.1, 3) / duration
    terms = int(between(3, 10)) if equation == "Redfield" else 2
    nu = np.geomspace(0.3, between(1, 20), terms) + 0j
    nu[0] += 1j * rng.uniform(0.3, 1.5)
    c = strength * nu.real * rng.uniform(0.3, 1, terms) / terms
    number = int(rng.integers(1, 3)) if equation != "hierarchy" or size < 12 else 1
    depth = int(rng.integers(2, 6 if size < 8 else 4 if size < 32 else 3))
    ket = rng.normal(size=size) + 1j * rng.normal(size=size)
    unit = between(0.01, 100)  # Of frequency.
    operators = np.array(hermitian) if has_baths else (unit * strength) ** 0.5 * np.array(jumps)
    return GridJob(
        equation=equation,
        drive=drive,
        is_banded=is_banded,
        is_gradient=is_gradient,
        H0=unit * H0,
        controls=np.array(controls),
        amplitudes=unit * amplitudes,
        is_function=bool(rng.integers(2)),
        operators=operators[: 0 if equation == "closed" else number],
        bath=nm.ExponentSum(unit**2 * c, unit * nu),
        depth=depth,
        ket=ket / np.linalg.norm(ket),
        observable=hermitian[0],
        ts=np.linspace(0, duration / unit, int(between(2, 200))),
    )
